//! Plain MBMS messages, which every kind of card takes: a plain USIM through the terminal.

use std::sync::mpsc;

use bcast_card::{Card, CardKind, Error, FixedPins, TerminalKeys, UnreadableKeys};
use bcast_mikey::{KeyMaterial, SealingKey, Validity, Verification};
use bcast_uicc::{Profile, Uicc};

use crate::kit::*;

fn open(profile: &Profile, saved: Option<TerminalKeys>) -> (Card<Uicc>, mpsc::Receiver<Vec<u8>>) {
    let mut card = Card::new(Uicc::new(profile), FixedPins::default());
    let (mut keys, (save, saves)) = (saved.unwrap_or_default(), mpsc::channel());
    profile.add_terminal_keys(&mut keys);
    card.keep_keys(keys, move |bytes| save.send(bytes.to_vec()).map_err(|_| "nowhere to save".into()));
    (card, saves)
}

fn salted(number: u16) -> KeyMaterial {
    let mut material = KeyMaterial::new(tek(number));
    material.salt = Some(vec![0x5A; 14].into());
    material
}

fn plain_stkm(number: u16) -> Vec<u8> {
    let mut message = stkm(number);
    message.bcast = None;
    message.seal(SealingKey::new(&SEK, &RAND), Some(&salted(number))).unwrap()
}

fn plain_ltkm() -> Vec<u8> {
    seal_ltkm(&ltkm(1, None), Validity::TekIds { low: 1, high: 4 })
}

#[test]
fn every_kind_runs_the_same_checks() {
    for kind in KINDS {
        let (mut card, _saves) = open(&profile(kind), None);
        assert_eq!(card.send_stkm(&plain_stkm(2)), Err(Error::NotSubscribed));
        let mut request = ltkm(1, None);
        request.wants_verification = true;
        let message = seal_ltkm(&request, Validity::TekIds { low: 1, high: 4 });
        let verification = card.send_ltkm(&message).unwrap().message.unwrap();
        Verification::parse(&verification).unwrap().verify(&request, &SMK).unwrap();
        assert_eq!(card.send_ltkm(&message), Err(Error::StaleLtkm));

        let mut altered = plain_stkm(4);
        *altered.last_mut().unwrap() ^= 1;
        assert_eq!(card.send_stkm(&altered), Err(Error::WrongMac));
        for (number, valid) in [(1, false), (5, false), (3, true), (3, false), (2, false), (4, true)] {
            assert_eq!(
                card.send_stkm(&plain_stkm(number)),
                if valid { Ok(salted(number)) } else { Err(Error::KeyNotValid) },
                "{kind}"
            );
        }

        let held = card.keys().unwrap();
        assert_eq!(
            (held.seks[0].id, held.seks[0].counter, held.smks[0].issuer.as_str(), held.smks[0].counter),
            (SEK_ID, 4, ISSUER, 1)
        );
        card.delete_key_group(DOMAIN, 1).and(card.delete_smk(ISSUER, BTID)).unwrap();
        assert_eq!(card.keys().unwrap(), Default::default());
    }
}

#[test]
fn a_bcast_ltkm_needs_a_bcast_card() {
    for kind in [CardKind::MbmsUsim, CardKind::Usim] {
        let (mut card, _saves) = open(&profile(kind), None);
        assert_eq!(card.send_ltkm(&seal_ltkm(&ltkm(1, Some(free(0x04))), VALID)), Err(Error::Unsupported));
    }
}

#[test]
fn a_plain_stkm_does_not_get_round_a_policy() {
    let mut bench = Bench::holding([grant(0x0C, 0, 1, None)]);
    assert_eq!([1, 2].map(|number| bench.card.send_stkm(&plain_stkm(number))), [Ok(salted(1)), Err(Error::NoKeysLeft)]);
}

/// Written after `plain_ltkm` and `plain_stkm(2)`.
const SAVED: &[u8] = include_bytes!("data/terminal-keys-1.bin");

#[test]
fn terminal_keys_of_format_1_load_with_their_counters() {
    let (mut card, saves) = open(&profile(CardKind::Usim), None);
    card.send_ltkm(&plain_ltkm()).and(card.send_stkm(&plain_stkm(2))).unwrap();
    let written = saves.try_iter().last().unwrap();
    assert_eq!(TerminalKeys::from_bytes(&written), TerminalKeys::from_bytes(SAVED));

    let (mut card, _saves) = open(&profile(CardKind::Usim), TerminalKeys::from_bytes(SAVED).ok());
    assert_eq!(card.send_ltkm(&plain_ltkm()), Err(Error::StaleLtkm));
    assert_eq!([2, 3].map(|number| card.send_stkm(&plain_stkm(number))), [Err(Error::KeyNotValid), Ok(salted(3))]);
}

#[test]
fn terminal_keys_that_are_cut_off_foreign_or_unsaved_are_not_used() {
    assert!((0..SAVED.len()).all(|length| TerminalKeys::from_bytes(&SAVED[..length]) == Err(UnreadableKeys::Damaged)));
    assert_eq!(TerminalKeys::from_bytes(b"bcast terminal keys\n\x02"), Err(UnreadableKeys::Format(2)));

    let other = Profile::new(CardKind::Usim, "001019", SEK, SEK).unwrap();
    assert_eq!(open(&other, TerminalKeys::from_bytes(SAVED).ok()).0.send_stkm(&plain_stkm(3)), Err(Error::ForeignKeys));
    let mut unsaved = open(&profile(CardKind::Usim), None).0;
    assert!(matches!(unsaved.send_ltkm(&plain_ltkm()), Err(Error::KeysNotSaved(_))));
}

#[test]
fn the_terminal_keeps_its_newest_16_smks_and_64_seks() {
    let mut profile = profile(CardKind::Usim);
    let older = |number| bcast_uicc::ProfileSmk { issuer: ISSUER.into(), btid: format!("{number}"), key: SMK };
    profile.smks.splice(..0, (1..=16).map(older));
    let (mut card, _saves) = open(&profile, None);
    for number in 1..=65 {
        let mut message = ltkm(number.into(), None);
        message.sek.number = number;
        card.send_ltkm(&seal_ltkm(&message, Validity::TekIds { low: 0, high: 9 })).unwrap();
    }
    let held = card.keys().unwrap();
    assert_eq!(
        (held.smks.len(), held.smks[0].btid.as_str(), held.seks.len(), held.seks[0].id.number),
        (16, "2", 64, 2)
    );
}
