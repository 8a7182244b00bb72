//! The keys that a card's case is run with. Each case has an SEK of its own, which is withdrawn afterwards.

use bcast_card::{
    Transport,
    gba::{Bootstrap, ChallengeAnswer, naf_id},
    wire::files,
};
use bcast_mikey::{
    Key, KeyDomain, Ltkm, LtkmData, ParentalRating, Policy, PolicyGrant, SekId, ServiceKey, Stkm, StkmData, StkmKid,
    TrafficProtocol, Validity, Verification,
};
use bcast_uicc::{
    ProfileSmk,
    aka::{Subscriber, Variant, Vector},
};

use super::{
    Answer, Bench,
    case::{Challenge, LtkmStep, Step, StkmStep},
};
use crate::{Check, error::Mistake, message::derive};

/// A key group that no service of a test card is likely to have.
const GROUP: u16 = 0xC0F0;
const ISSUER: &str = "conformance.bcast.example";
const BSF: &str = "@bsf.conformance.bcast.example";
const SQN_STEP: u64 = 32;

#[derive(Default)]
pub(super) struct Ladder {
    /// With the last counter used under it.
    smk: Option<(ProfileSmk, u32)>,
    sek: Option<Sek>,
    is_plain: bool,
    /// The card has taken an LTKM for the SEK.
    is_stored: bool,
}

#[derive(Clone)]
struct Sek {
    domain: KeyDomain,
    id: SekId,
    key: Key,
    rand: [u8; 16],
}

impl<T: Transport> Bench<T> {
    /// Whether bootstrapping would replace a key that is not the laboratory's.
    pub(super) fn has_other_bootstrap(&mut self) -> bool {
        !self
            .card
            .gba_bootstrap()
            .is_ok_and(|last| last.is_none_or(|last| last.btid.is_empty() || last.btid.ends_with(BSF)))
    }

    fn key_command(&mut self, mode: u8, data: &[u8]) -> Result<Answer, Mistake> {
        let (data, status) = self.card.key_command(mode, data)?;
        Ok(Answer { data: data.expose().into(), status: status.0.to_be_bytes() })
    }

    /// The case's SMK and SEK, chosen at first need so that they are fresh to this card.
    fn keys(&mut self, ladder: &mut Ladder) -> Result<(ProfileSmk, Sek), Mistake> {
        if let (Some((smk, _)), Some(sek)) = (&ladder.smk, &ladder.sek) {
            return Ok((smk.clone(), sek.clone()));
        }
        if ladder.smk.is_none() && self.profile.smks.is_empty() {
            let check = self.bootstrap(Challenge::Good, ladder)?;
            if !check.passed {
                return Err(format!("bootstrapping for an SMK gave {}", check.happened).into());
            }
        }
        let held = self.card.keys()?;
        let smk = ladder.smk.as_ref().map(|(smk, _)| smk).or(self.profile.smks.first()).ok_or("no SMK")?.clone();
        let counter =
            held.smks.iter().find(|it| it.issuer == smk.issuer && it.btid == smk.btid).map_or(0, |it| it.counter);
        let last = held.seks.iter().filter(|sek| sek.id.group == GROUP).map(|sek| sek.id.number).max();
        let secret = |name| derive(self.seed, format_args!("{name} {} {counter}", smk.btid));
        let sek = Sek {
            domain: self.profile.identity.key_domain(),
            id: SekId { group: GROUP, number: last.unwrap_or(0) % u16::MAX + 1 },
            key: Key::new(secret("SEK")),
            rand: secret("RAND"),
        };
        (ladder.smk, ladder.sek) = (Some((smk.clone(), counter)), Some(sek.clone()));
        Ok((smk, sek))
    }

    fn make_ltkm(&mut self, order: &LtkmStep, ladder: &mut Ladder) -> Result<(Ltkm, Vec<u8>), Mistake> {
        let (smk, sek) = self.keys(ladder)?;
        let (_, counter) = ladder.smk.as_mut().ok_or("no SMK")?;
        *counter = counter.wrapping_add((!order.stale).into());
        let btid = if order.unknown_smk { "unknown@bsf.bcast.example" } else { &smk.btid };
        let mut ltkm = Ltkm::new(sek.domain, sek.id, *counter, &sek.rand, &smk.issuer, btid);
        ltkm.bcast = order.grant.clone().map(LtkmData::granting);
        ladder.is_plain = ltkm.bcast.is_none();
        let LtkmStep { low, high, .. } = *order;
        let validity = match ladder.is_plain {
            true => Validity::TekIds { low, high },
            false => Validity::Timestamps { low: low.into(), high: high.into() },
        };
        let message = order.craft.ltkm(ltkm.clone(), &smk.key, Some(&ServiceKey::new(sek.key, validity)))?;
        Ok((ltkm, message))
    }

    pub(super) fn send_ltkm(&mut self, step: &Step, order: &LtkmStep, ladder: &mut Ladder) -> Result<Check, Mistake> {
        let (ltkm, message) = self.make_ltkm(order, ladder)?;
        let answer = self.key_command(0x01, &message)?;
        ladder.is_stored |= answer.is_success();
        let mut check = step.judge(&answer, None);
        if step.expects_success() && Ltkm::parse(&message).is_ok_and(|sent| sent.wants_verification) {
            let smk = self.keys(ladder)?.0.key;
            let verified = answer.value(0x8C).map(|reply| Verification::parse(reply)?.verify(&ltkm, &smk));
            check.expected += ", a verification message";
            check.passed &= matches!(verified, Some(Ok(())));
            check.happened += &match verified {
                Some(Ok(())) => ", a verification message".into(),
                Some(Err(error)) => format!(", a bad verification message: {error}"),
                None => ", no verification message".into(),
            };
        }
        Ok(check)
    }

    pub(super) fn send_stkm(&mut self, step: &Step, order: &StkmStep, ladder: &mut Ladder) -> Result<Check, Mistake> {
        let (_, sek) = self.keys(ladder)?;
        let mut stkm = Stkm::new(StkmKid { domain: sek.domain, sek: sek.id, tek: order.tek }, order.timestamp);
        stkm.bcast =
            (!ladder.is_plain && self.profile.kind.is_bcast()).then(|| StkmData::new(TrafficProtocol::CencCtr));
        let mut craft = order.craft.clone();
        if let (Some(above), Some((kind, level))) = (order.above_level, self.level()) {
            craft.rating = Some(ParentalRating::new(kind, level.saturating_add(above)));
        }
        let tek = Key::new(derive(self.seed, format_args!("TEK {}", order.tek)));
        let answer = self.key_command(0x02, &craft.stkm(stkm, &sek.key, &sek.rand, &tek)?)?;
        Ok(step.judge(&answer, Some(&tek)))
    }

    pub(super) fn delete_group(&mut self, ladder: &mut Ladder) -> Result<Answer, Mistake> {
        let (_, sek) = self.keys(ladder)?;
        self.key_command(0x03, &[&sek.domain.0[..], &GROUP.to_be_bytes()].concat())
    }

    /// Only an SMK that the laboratory has made is ever deleted.
    pub(super) fn delete_smk(&mut self, ladder: &mut Ladder) -> Result<Answer, Mistake> {
        let (smk, _) = self.keys(ladder)?;
        if smk.issuer != ISSUER {
            return Err("the profile's SMK is not deleted; begin the case with `bootstrap`".into());
        }
        self.key_command(0x04, &files::smk_name(&smk.issuer, &smk.btid))
    }

    /// Takes the case's own SEK off the card again, so that its memory does not fill.
    pub(super) fn withdraw(&mut self, ladder: &mut Ladder) {
        let grant = (!ladder.is_plain).then(|| PolicyGrant::new(Policy::LIVE_SUBSCRIPTION));
        let order = LtkmStep { grant, low: 1, high: 0, stale: false, unknown_smk: false, craft: Default::default() };
        if let Some(Ok((_, message))) = ladder.is_stored.then(|| self.make_ltkm(&order, ladder)) {
            // Whether a card obeys this is a case of its own.
            let _ = self.key_command(0x01, &message);
        }
    }

    /// A challenge that the card has taken, after a resynchronisation if it asked for one, and its answer.
    fn challenge(&mut self, subscriber: &Subscriber) -> Result<(Vector, ChallengeAnswer), Mistake> {
        let mut attempt = |sqn| -> Result<_, Mistake> {
            let rand = derive(self.seed, format_args!("challenge {sqn}"));
            let vector = subscriber.vector(&rand, sqn, [0; 2], Variant::GbaU);
            let answer = self.card.gba_challenge(&rand, &vector.autn)?;
            Ok((vector, answer))
        };
        match attempt(SQN_STEP)? {
            (vector, ChallengeAnswer::Resynchronise(auts)) => {
                let sqn = subscriber
                    .resynchronise(&vector.master.rand, &auts)
                    .ok_or("an AUTS that does not follow from K")?;
                attempt((sqn / SQN_STEP + 1) * SQN_STEP)
            }
            taken => Ok(taken),
        }
    }

    pub(super) fn bootstrap(&mut self, challenge: Challenge, ladder: &mut Ladder) -> Result<Check, Mistake> {
        let subscriber = Subscriber::new(self.profile.k.clone(), self.profile.opc.clone());
        let (Vector { mut autn, res, master, .. }, answer) = self.challenge(&subscriber)?;
        let expected = challenge.expectation();
        if !matches!(answer, ChallengeAnswer::Response(given) if given.expose() == res.expose()) {
            return Ok(Check::new(expected, "a wrong RES, or none, for a good challenge", false));
        }
        let btid = bcast_text::to_base64(&master.rand) + BSF;
        self.card.gba_store(&Bootstrap {
            rand: master.rand,
            btid: btid.clone(),
            lifetime: "2099-01-01T00:00:00Z".into(),
        })?;
        let happened = match challenge {
            Challenge::Good => {
                let (impi, naf) = (self.profile.identity.impi(), naf_id(ISSUER));
                let is_right = self.card.gba_request_key(ISSUER)? == master.external(impi.as_bytes(), &naf);
                let key = master.internal(impi.as_bytes(), &naf);
                (ladder.smk, ladder.sek) = (Some((ProfileSmk { issuer: ISSUER.into(), btid, key }, 0)), None);
                if is_right { expected } else { "the right RES, and a wrong NAF key" }.into()
            }
            Challenge::WrongMac | Challenge::Replayed => {
                autn[15] ^= u8::from(challenge == Challenge::WrongMac);
                let answer =
                    self.transmit([&[0x00, 0x88, 0x00, 0x84, 35, 0xDD, 16], &master.rand[..], &[16], &autn].concat())?;
                let auts = answer.data.strip_prefix(&[0xDC, 14]).and_then(|auts| auts.try_into().ok());
                match (answer.status, auts.and_then(|auts| subscriber.resynchronise(&master.rand, auts))) {
                    ([0x90, 0x00], Some(_)) => Challenge::Replayed.expectation().into(),
                    (status, _) => format!("{:04X}", u16::from_be_bytes(status)),
                }
            }
        };
        Ok(Check::new(expected, &happened, happened == expected))
    }
}
