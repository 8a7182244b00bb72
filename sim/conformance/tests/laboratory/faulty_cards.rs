//! Cards with one fault each, and the care that is taken of a sound one.

use bcast_card::{Card, CardKind, FixedPins, Pin, Protocol, ResponseBuffer, Transport, TransportError, wire::tlv};
use bcast_conformance::{Error, Report, Risk, Verdict};
use bcast_mikey::{Credit, Key, Ltkm, Policy, ServiceKey, Validity};
use bcast_packager::{Ladder, Options};
use bcast_uicc::{Profile, SharedUicc, Uicc};

use crate::{assert_caught, laboratory, outcome};

const CONTROL: &str = "CARD-LTKM-01";

/// A service with a purse, whose card has both PINs.
fn ladder() -> Ladder {
    let mut options = Options::default();
    options.seed = Some(7);
    options.rights[0].policy = Policy::LIVE_USER_PURSE;
    options.rights[0].purse = Some(Credit::Set(500));
    Ladder::new(&options).unwrap()
}

fn profile() -> Profile {
    let mut profile = ladder().card().unwrap();
    (profile.pin, profile.parental.pin) = (Pin::new("4711").ok(), Pin::new("2580").ok());
    profile.parental.levels.push((3, 2));
    profile
}

fn send(card: &mut impl Transport, command: &[u8]) -> Vec<u8> {
    let mut buffer = [0; 258];
    let length = card.transmit(command, &mut buffer).unwrap();
    buffer[..length].into()
}

struct Faulty<F>(Uicc, F);

impl<F: FnMut(&mut Uicc, &[u8]) -> Vec<u8>> Transport for Faulty<F> {
    fn transmit(&mut self, command: &[u8], response: &mut ResponseBuffer) -> Result<usize, TransportError> {
        let answer = self.1(&mut self.0, command);
        response[..answer.len()].copy_from_slice(&answer);
        Ok(answer.len())
    }

    fn protocol(&self) -> Protocol {
        Protocol::T1
    }
}

fn test(card: impl Transport, ids: &[&str]) -> Report {
    laboratory(ids).test_card(card, &profile(), Risk::ALL, |_| {}).unwrap()
}

#[track_caller]
fn caught(meant: &str, reason: &str, quirk: impl FnMut(&mut Uicc, &[u8]) -> Vec<u8>) {
    assert_caught(&test(Faulty(Uicc::new(&profile()), quirk), &[meant, CONTROL]), meant, reason, CONTROL);
}

/// The mode and message of a key command in one block.
fn key_command(command: &[u8]) -> Option<(u8, &[u8])> {
    let (mode, message) = tlv::split(command.strip_prefix(&[0x00, 0x89, 0x80, 0x85])?.get(1..)?)?.1.split_first()?;
    Some((*mode, message))
}

/// A card that takes each LTKM as `alter` leaves it.
fn misreading(alter: fn(&mut Ltkm, &mut ServiceKey)) -> impl FnMut(&mut Uicc, &[u8]) -> Vec<u8> {
    move |card, command| {
        let Some((0x01, message)) = key_command(command) else { return send(card, command) };
        let (smk, sealed) = (ladder().smk().key, Ltkm::parse(message).unwrap());
        let (mut sek, mut ltkm) = (sealed.open(&smk).unwrap().unwrap(), sealed.into_fields());
        alter(&mut ltkm, &mut sek);
        let mut data = Vec::new();
        tlv::push(&mut data, 0x53, &[&[0x01], &ltkm.seal(&smk, Some(&sek)).unwrap()[..]].concat());
        send(card, &[&command[..4], &[data.len() as u8], &data].concat())
    }
}

/// A card that says `other` where it should say `status`.
fn saying(status: [u8; 2], other: [u8; 2]) -> impl FnMut(&mut Uicc, &[u8]) -> Vec<u8> {
    move |card, command| Some(send(card, command)).filter(|answer| *answer != status).unwrap_or(other.into())
}

#[test]
fn one_skips_the_mac() {
    let skipping = |card: &mut Uicc, command: &[u8]| match send(card, command)[..] {
        [0x98, 0x62] => {
            let (last, rest) = command.split_last().unwrap();
            send(card, &[rest, &[last ^ 1]].concat())
        }
        ref answer => answer.into(),
    };
    caught("CARD-STKM-02", "9862, no TEK / 9000, result 00, the TEK", skipping);
    caught("CARD-LTKM-02", "9862 / 9000", skipping);
}

#[test]
fn one_takes_a_replayed_ltkm() {
    caught("CARD-LTKM-03", "9865 / 9000", saying([0x98, 0x65], [0x90, 0x00]));
}

#[test]
fn one_ignores_the_validity_interval() {
    let timeless = misreading(|_, sek| sek.validity = Validity::Timestamps { low: 0, high: u32::MAX });
    caught("CARD-STKM-04", "TEK 10 at 10: 9865, no TEK / 9000", timeless);
}

#[test]
fn one_never_charges() {
    let generous = misreading(|ltkm, _| ltkm.bcast.as_mut().unwrap().grant.as_mut().unwrap().cost = 0);
    caught("CARD-POL-01", "result 01, no TEK / 9000, result 00, the TEK", generous);
}

#[test]
fn one_sends_no_verification() {
    caught("CARD-LTKM-06", "no verification message", misreading(|ltkm, _| ltkm.wants_verification = false));
}

#[test]
fn one_gives_a_wrong_tek() {
    caught("CARD-STKM-01", "a wrong TEK", |card, command| {
        let mut answer = send(card, command);
        if answer.get(7..9) == Some(&[0x86, 0x10]) {
            answer[9] ^= 1;
        }
        answer
    });
}

#[test]
fn one_only_pretends_to_delete() {
    caught("CARD-DEL-03", "6A88, no TEK / 9000", |card, command| match key_command(command) {
        Some((0x03, _)) => vec![0x90, 0x00],
        _ => send(card, command),
    });
}

#[test]
fn one_does_not_count_wrong_pins() {
    caught("CARD-PIN-01", "63C2 / 63C3", saying([0x63, 0xC2], [0x63, 0xC3]));
}

#[test]
fn one_has_no_parental_control_and_one_another_k() {
    let (mut lax, mut stranger) = (profile(), profile());
    lax.parental.levels.clear();
    assert_caught(&test(Uicc::new(&lax), &["CARD-PAR"]), "CARD-PAR-02", "result 00", "CARD-PAR-01");
    stranger.k = Key::new([9; 16]);
    assert_caught(&test(Uicc::new(&stranger), &["CARD-GBA-01", CONTROL]), "CARD-GBA-01", "9862", CONTROL);
}

#[test]
fn every_kind_of_card_passes_run_after_run_with_or_without_an_smk() {
    for kind in [CardKind::BcastUsim, CardKind::Bsim, CardKind::MbmsUsim, CardKind::Usim] {
        for smks in [0, 1] {
            let mut profile = profile();
            profile.kind = kind;
            profile.smks.truncate(smks);
            let card = SharedUicc::new(Uicc::new(&profile));
            card.lock().set_protocol([Protocol::T0, Protocol::T1][smks]);
            for _ in 0..2 {
                let report = laboratory(&["CARD"]).test_card(card.clone(), &profile, Risk::ALL, |_| {}).unwrap();
                let failed = report.outcomes.iter().find(|outcome| outcome.verdict() == Verdict::Fail);
                assert!(failed.is_none(), "{kind}, {smks}: {}", failed.unwrap());
                assert!(report.count(Verdict::Pass) >= 3 && kind.is_bcast() == (report.count(Verdict::Skip) == 0));
            }
        }
    }
}

#[test]
fn without_consent_no_pin_try_credit_or_key_is_lost() {
    let (card, sek) = (SharedUicc::new(Uicc::new(&profile())), ladder().sek(0).unwrap());
    let mut owner = Card::new(card.clone(), FixedPins { card: profile().pin, parental: None });
    sek.ltkms.iter().for_each(|ltkm| drop(owner.send_ltkm(ltkm).unwrap()));
    let held = owner.keys().unwrap().seks;

    let report = laboratory(&["CARD"]).test_card(card.clone(), &profile(), &[], |_| {}).unwrap();
    assert_eq!(report.count(Verdict::Fail), 0);
    for outcome in &report.outcomes {
        assert_eq!(outcome.verdict() == Verdict::Skip, !outcome.case.risks().is_empty(), "{outcome}");
        assert!(outcome.exchanges.iter().all(|exchange| !exchange.request.contains("delete")));
    }
    assert_eq!(outcome(&report, "CARD-POL-03").skipped.as_deref(), Some("it runs only with --may-spend-credit"));
    assert_eq!(card.lock().balances(sek.domain, sek.id).user, 500);
    assert_eq!(owner.keys().unwrap().seks, held);
    bcast_uicc::vpcd::VirtualCard::reset(&mut card.clone());
    for reference in [0x01, 0x81] {
        assert_eq!(send(&mut card.clone(), &[0x00, 0x20, 0x00, reference]), [0x63, 0xC3]);
    }
}

#[test]
fn a_profile_with_a_wrong_pin_never_takes_the_last_try() {
    let (card, mut wrong) = (SharedUicc::new(Uicc::new(&profile())), profile());
    wrong.pin = Pin::new("1111").ok();
    let errors = [(); 4].map(|()| laboratory(&["CARD"]).test_card(card.clone(), &wrong, &[], |_| {}).unwrap_err());
    assert!(matches!(errors, [Error::Card(_), Error::Card(_), Error::NoPin, Error::NoPin]), "{errors:?}");
}

#[test]
fn another_card_than_the_profile_s_is_left_alone() {
    let other = Profile::new(CardKind::BcastUsim, "001010000000002", Key::new([1; 16]), Key::new([2; 16])).unwrap();
    let error = laboratory(&["CARD"]).test_card(Uicc::new(&other), &profile(), Risk::ALL, |_| {}).unwrap_err();
    assert!(matches!(error, Error::OtherCard { .. }), "{error}");
}
