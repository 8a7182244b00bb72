//! LTKMs and STKMs.

use bcast_mikey::{Criterion, KeyMaterial, Ltkm, Policy, Sealed, Stkm};

use super::{Session, discovery::Target};
use crate::{
    CardKind, Error, LtkmReceipt, PinKind,
    answer::Answer,
    link::{Link, MAX_MESSAGE, Response},
    mailbox::Bytes,
    terminal_keys::push_bounded,
    wire::{StatusWord, mode},
};

const OPENS_IN_TERMINAL: bool = cfg!(any(not(target_os = "none"), feature = "plain-usim"));
const MAX_UNANSWERED: usize = 16;
const MAX_FREE_PLAYBACK: usize = 32;

/// Whether the card may have acted on a command that ended in this error.
fn hides_the_outcome(error: &Error) -> bool {
    matches!(error, Error::Transport(_) | Error::MalformedAnswer(_) | Error::AnswerTooLong)
}

fn check_length(message: &[u8]) -> Result<(), Error> {
    if message.len() > MAX_MESSAGE { Err(Error::TooLong { length: message.len(), limit: MAX_MESSAGE }) } else { Ok(()) }
}

/// The answer's data, or the refusal in its status word. Two of those depend on the kind of message.
fn accepted(response: Response, unknown_key: Error, not_fresh: Error) -> Result<Bytes, Error> {
    match response.status {
        status if status != StatusWord::OK && !response.data.is_empty() => {
            Err(Error::MalformedAnswer("it has data with a refusal"))
        }
        StatusWord::UNKNOWN_KEY => Err(unknown_key),
        StatusWord::NOT_FRESH => Err(not_fresh),
        StatusWord::WRONG_MAC => Err(Error::WrongMac),
        StatusWord::WRONG_DATA => Err(Error::MessageRejected),
        _ => response.ok("the key message"),
    }
}

impl Session {
    pub(crate) async fn send_ltkm(&mut self, link: &mut Link<'_>, message: &[u8]) -> Result<LtkmReceipt, Error> {
        link.counters.ltkms += 1;
        check_length(message)?;
        self.begin();
        loop {
            let result = self.try_ltkm(link, message).await;
            if !self.goes_again(link, result.as_ref().err()) {
                return result;
            }
        }
    }

    async fn try_ltkm(&mut self, link: &mut Link<'_>, message: &[u8]) -> Result<LtkmReceipt, Error> {
        // An LTKM is the card's business, so one that we cannot read is sent all the same.
        let ltkm = match Ltkm::parse(message) {
            Err(error @ bcast_mikey::Error::Version(_)) => return Err(error.into()),
            parsed => parsed,
        };
        let kind = self.classify(link).await?;
        if kind == CardKind::Usim {
            self.operation.selected = true;
            return if OPENS_IN_TERMINAL { self.own_keys()?.take_ltkm(&ltkm?) } else { Err(Error::Unsupported) };
        }
        self.enter(link, Target::for_keys(kind)).await?;
        let result = link.chain(mode::LTKM, message).await.and_then(|response| {
            let data = accepted(response, Error::UnknownSmk, Error::StaleLtkm)?;
            if data.is_empty() { Ok(LtkmReceipt::default()) } else { Answer::parse(&data)?.receipt() }
        });
        let receipt = match (result, &ltkm) {
            (Ok(receipt), _) => receipt,
            // The first sending took, and the card's counter has kept it from counting twice.
            (Err(Error::StaleLtkm), _) if self.operation.ltkm_unanswered => LtkmReceipt::default(),
            (Err(Error::MessageRejected), Err(cause)) => return Err(cause.clone().into()),
            (Err(Error::MessageRejected), Ok(ltkm)) if ltkm.bcast.is_some() && !kind.is_bcast() => {
                return Err(Error::Unsupported);
            }
            (Err(error), _) => {
                self.operation.ltkm_unanswered |= link.chain_delivered && hides_the_outcome(&error);
                return Err(error);
            }
        };
        if let Ok(ltkm) = ltkm {
            let key = (ltkm.domain, ltkm.sek);
            match ltkm.bcast.as_ref().and_then(|data| data.grant.as_ref()).map(|grant| grant.policy) {
                Some(Policy::PLAYBACK_SUBSCRIPTION) => push_bounded(&mut self.free_playback, key, MAX_FREE_PLAYBACK),
                Some(Policy::LIVE_SUBSCRIPTION) => {}
                _ => self.free_playback.retain(|free| *free != key),
            }
        }
        Ok(receipt)
    }

    pub(crate) async fn send_stkm(&mut self, link: &mut Link<'_>, message: &[u8]) -> Result<KeyMaterial, Error> {
        link.counters.stkms += 1;
        check_length(message)?;
        let stkm = Stkm::parse(message)?;
        // Refused before the card can charge for what we could not use.
        if let Some(access) = stkm.bcast.as_ref().and_then(|data| data.access.as_ref()) {
            if access.secure_channel {
                return Err(Error::SecureChannelRequired);
            }
            if access.criteria.iter().any(|criterion| matches!(criterion, Criterion::Location(_))) {
                return Err(Error::LocationCheckRequired);
            }
        }
        self.begin();
        loop {
            let result = self.try_stkm(link, &stkm, message).await;
            if !self.goes_again(link, result.as_ref().err()) {
                link.counters.teks += u64::from(result.is_ok());
                return result;
            }
        }
    }

    async fn try_stkm(
        &mut self,
        link: &mut Link<'_>,
        stkm: &Sealed<'_, Stkm>,
        message: &[u8],
    ) -> Result<KeyMaterial, Error> {
        let target = match self.classify(link).await? {
            CardKind::Usim if OPENS_IN_TERMINAL => return self.own_keys()?.take_stkm(stkm),
            CardKind::Usim => return Err(Error::Unsupported),
            kind => Target::for_keys(kind),
        };
        if self.unanswered.contains(&stkm.id) {
            self.clear_to_resend(link, target, stkm).await?;
        }
        self.enter(link, target).await?;
        let mut pin_given = false;
        loop {
            let mut reference = 0;
            let result = link.chain(mode::STKM, message).await.and_then(|response| {
                let data = accepted(response, Error::NotSubscribed, Error::KeyNotValid)?;
                let answer = Answer::parse(&data)?;
                reference = answer.parental_pin_reference();
                answer.traffic_key()
            });
            match result {
                Err(needed @ Error::ParentalPinNeeded(_)) if !pin_given => {
                    pin_given = self.parental_pin.verify(link, PinKind::Parental, reference, true).await?;
                    if !pin_given {
                        return Err(needed);
                    }
                }
                Err(error) if link.chain_delivered && hides_the_outcome(&error) => {
                    push_bounded(&mut self.unanswered, stkm.id, MAX_UNANSWERED);
                    return Err(error);
                }
                result => return result,
            }
        }
    }

    /// A card that did accept the STKM would take it for playback now, and might charge again.
    /// So it goes again only if playback is free, or if EF_MSK shows that the card never accepted it.
    async fn clear_to_resend(&mut self, link: &mut Link<'_>, target: Target, stkm: &Stkm) -> Result<(), Error> {
        let key = (stkm.id.domain, stkm.id.sek);
        if !self.free_playback.contains(&key) {
            self.enter_afresh(link, target).await?;
            let held = link.read_seks().await?;
            if !held.iter().any(|sek| (sek.domain, sek.id) == key && sek.counter < stkm.timestamp) {
                return Err(Error::AnswerLost);
            }
        }
        self.unanswered.retain(|id| *id != stkm.id);
        Ok(())
    }

    /// One key command as it is, with nothing checked and nothing repeated.
    pub(crate) async fn key_command(&mut self, link: &mut Link<'_>, mode: u8, data: &[u8]) -> Result<Response, Error> {
        let prepare = async |session: &mut Self, link: &mut Link<'_>| {
            let kind = session.classify(link).await?;
            session.enter_afresh(link, Target::for_keys(kind)).await
        };
        self.run(link, prepare).await?;
        self.free_playback.clear();
        link.chain(mode, data).await.inspect_err(|_| self.disconnect())
    }
}
