//! AUTHENTICATE: AKA and GBA_U in one APDU, key commands in a chain (TS 31.102, 7.1; TS 102 221, 11.1.16).

use std::mem;

use bcast_card::{
    MAX_MESSAGE,
    gba::{Bootstrap, MasterKey, naf_id},
    wire::{Command, StatusWord, block, context, mode, tag, tlv},
};
use zeroize::Zeroizing;

use super::{Os, Outcome, Reply, contents::Directory};
use crate::{
    aka::{Subscriber, Variant},
    keys::{KeyFunctions, ParentalPin},
    state::{Master, PIN_TRIES, SubscriberKey},
};

/// How far a channel's chained command has come.
#[derive(Default)]
pub(super) enum Chain {
    #[default]
    Idle,
    Receiving(Vec<u8>),
    Answering {
        answer: Zeroizing<Vec<u8>>,
        /// How much of it has been fetched.
        position: usize,
    },
    Endless,
}

fn two_values(data: &[u8]) -> Result<(&[u8], &[u8]), StatusWord> {
    let (first, rest) = tlv::split_lv(data).ok_or(StatusWord::WRONG_LENGTH)?;
    tlv::split_lv(rest)
        .filter(|(_, rest)| rest.is_empty())
        .map(|(second, _)| (first, second))
        .ok_or(StatusWord::WRONG_LENGTH)
}

fn tagged(tag: u8, values: &[&[u8]]) -> Reply {
    let mut data = Vec::with_capacity(64);
    data.push(tag);
    values.iter().for_each(|value| tlv::push_lv(&mut data, value));
    Reply::ok(data)
}

impl Os {
    /// The application, which must be the current directory and unlocked.
    fn application(&mut self) -> Result<Directory, StatusWord> {
        match self.channel().directory {
            Directory::Master => Err(StatusWord::CONDITIONS_UNMET),
            application => self.require_pin().and(Ok(application)),
        }
    }

    pub(super) fn authenticate(&mut self, command: Command<'_>) -> Outcome {
        if command.p1 != 0 {
            return Err(StatusWord::WRONG_P1_P2);
        }
        match (self.application()?, command.p2, command.data) {
            (Directory::Usim, context::AKA, data) => self.challenge(data, Variant::Plain),
            (Directory::Usim, context::GBA, data) if self.has_gba_u() => match data {
                [tag::BOOTSTRAP, data @ ..] => self.challenge(data, Variant::GbaU),
                [tag::DERIVE, data @ ..] => self.derive(data),
                _ => Err(StatusWord::WRONG_DATA),
            },
            _ => Err(StatusWord::CONTEXT_UNSUPPORTED),
        }
    }

    fn challenge(&mut self, data: &[u8], variant: Variant) -> Outcome {
        let (rand, autn) = two_values(data)?;
        let (Ok(rand), Ok(autn)) = (rand.try_into(), autn.try_into()) else { return Err(StatusWord::WRONG_LENGTH) };
        let subscriber = Subscriber::new(self.profile.k.clone(), self.profile.opc.clone());
        let vector = subscriber.verify(rand, autn, variant).ok_or(StatusWord::WRONG_MAC)?;
        if vector.sqn <= self.state.sqn {
            return Ok(tagged(tag::RESYNCHRONISE, &[&subscriber.auts(rand, self.state.sqn)]));
        }
        self.state.sqn = vector.sqn;
        if variant == Variant::Plain {
            let (ck, ik) = vector.master.ks.expose().split_at(16);
            return Ok(tagged(tag::SUCCESS, &[vector.res.expose(), ck, ik]));
        }
        // The old B-TID does not name the new key; the terminal writes the one that does.
        self.state.bootstrap = [&[16], &rand[..], &[0, 0]].concat();
        self.state.master = Some(Master { ks: vector.master.ks, rand: *rand });
        Ok(tagged(tag::SUCCESS, &[vector.res.expose()]))
    }

    fn derive(&mut self, data: &[u8]) -> Outcome {
        let (naf, impi) = two_values(data)?;
        let (Some(Master { ks, rand }), Some(Bootstrap { btid, .. })) =
            (self.state.master.clone(), Bootstrap::parse(&self.state.bootstrap))
        else {
            return Err(StatusWord::CONDITIONS_UNMET);
        };
        let master = MasterKey { ks, rand };
        // Only a NAF that speaks MBMS gets an SMK. That the SMK is Ks_int_NAF is unconfirmed.
        if let Some(Ok(issuer)) = naf.strip_suffix(naf_id("").as_slice()).map(str::from_utf8) {
            let smk = SubscriberKey { issuer: issuer.into(), btid, key: master.internal(impi, naf), counter: None };
            self.key_functions().install_smk(smk)?;
        }
        Ok(tagged(tag::SUCCESS, &[master.external(impi, naf).expose()]))
    }

    fn key_functions(&mut self) -> KeyFunctions<'_> {
        let parental_pin = match self.profile.parental.pin {
            None => ParentalPin::Absent,
            Some(_) if self.volatile.parental_verified => ParentalPin::Verified,
            Some(_) if self.state.parental_pin.wrong_tries >= PIN_TRIES => ParentalPin::Blocked,
            Some(_) => ParentalPin::Unverified,
        };
        let (bcast, levels) = (self.profile.kind.is_bcast(), &self.profile.parental.levels);
        KeyFunctions { state: &mut self.state, bcast, levels, parental_pin, full: self.quirks.full }
    }

    pub(super) fn authenticate_chained(&mut self, command: Command<'_>) -> Outcome {
        let chain = mem::take(&mut self.volatile.chains[self.current]);
        let application = self.application()?;
        if command.p2 != context::MBMS || !self.takes_key_messages(application) {
            return Err(StatusWord::CONTEXT_UNSUPPORTED);
        }
        let size = self.quirks.block_size.min(command.le.filter(|&le| le != 0).map_or(256, usize::from));
        let (reply, next) = match (command.p1, chain) {
            (block::FIRST, _) => self.receive(Vec::new(), command.data)?,
            (block::NEXT, Chain::Receiving(received)) => self.receive(received, command.data)?,
            (block::FIRST_ANSWER, Chain::Answering { answer, position: position @ 0 })
            | (block::NEXT_ANSWER, Chain::Answering { answer, position: position @ 1.. }) => {
                let end = answer.len().min(position + size);
                let part = answer[position..end].to_vec();
                match end == answer.len() {
                    true => (Reply::ok(part), Chain::Idle),
                    false => (Reply::new(part, StatusWord::MORE_ANSWER), Chain::Answering { answer, position: end }),
                }
            }
            (block::FIRST_ANSWER | block::NEXT_ANSWER, Chain::Endless) => {
                (Reply::new(vec![0; size], StatusWord::MORE_ANSWER), Chain::Endless)
            }
            (block::NEXT | block::FIRST_ANSWER | block::NEXT_ANSWER, _) => return Err(StatusWord::CONDITIONS_UNMET),
            _ => return Err(StatusWord::WRONG_P1_P2),
        };
        self.volatile.chains[self.current] = next;
        Ok(reply)
    }

    fn receive(&mut self, mut received: Vec<u8>, block: &[u8]) -> Result<(Reply, Chain), StatusWord> {
        if block.is_empty() {
            return Err(StatusWord::WRONG_LENGTH);
        }
        received.extend_from_slice(block);
        let (mode, data) = match tlv::split_header(&received) {
            Some((tag::PLAIN, length, _)) if length > MAX_MESSAGE + 1 => return Err(StatusWord::NO_MEMORY),
            Some((tag::PLAIN, length, value)) if value.len() > length => return Err(StatusWord::WRONG_LENGTH),
            Some((tag::PLAIN, length, value)) if value.len() == length => {
                value.split_first().ok_or(StatusWord::WRONG_DATA)?
            }
            Some((tag::PLAIN, ..)) => return Ok((StatusWord::MORE_EXPECTED.into(), Chain::Receiving(received))),
            // A block may end inside the tag and length.
            None if received[0] == tag::PLAIN && received.len() < 4 => {
                return Ok((StatusWord::MORE_EXPECTED.into(), Chain::Receiving(received)));
            }
            _ => return Err(StatusWord::WRONG_DATA),
        };
        let answer = match *mode {
            mode::STKM if self.quirks.endless => return Ok((StatusWord::ANSWER_READY.into(), Chain::Endless)),
            mode::LTKM => self.key_functions().ltkm(data),
            mode::STKM => self.key_functions().stkm(data),
            mode::DELETE_GROUP => self.key_functions().delete_group(data),
            mode::DELETE_SMK => self.key_functions().delete_smk(data),
            _ => Err(StatusWord::WRONG_DATA),
        }?;
        Ok((StatusWord::ANSWER_READY.into(), Chain::Answering { answer, position: 0 }))
    }
}
