//! A card profile for each first byte of an input, and one conversation that uses all of the client.

use std::sync::LazyLock;

use bcast_card::gba::Bootstrap;
use bcast_card::{Card, CardKind, FixedPins, Pin, PinKind, Protocol, TerminalKeys, Transport};
use bcast_mikey::Key;
use bcast_uicc::aka::{Subscriber, Variant};
use bcast_uicc::{Profile, ProfileSmk};

use crate::accepted;
use crate::mikey::{BTID, ISSUER, RAND, SMK, TEK_ID, ltkms, stkms};

/// The subscriber's long-term key.
pub const K: Key = Key::new([0x44; 16]);
/// The card's PIN.
pub const PIN: &str = "47114711";
/// The parental PIN.
pub const PARENTAL_PIN: &str = "25802580";
/// How many values of `choice` differ: four kinds of card, two protocols, and with PINs or without.
pub const CHOICES: u8 = 16;

const OPC: Key = Key::new([0x55; 16]);

static LTKMS: LazyLock<Vec<Vec<u8>>> = LazyLock::new(ltkms);
static STKMS: LazyLock<Vec<Vec<u8>>> = LazyLock::new(stkms);
static AUTN: LazyLock<[u8; 16]> =
    LazyLock::new(|| Subscriber::new(K, OPC).vector(&RAND, 32, [0; 2], Variant::GbaU).autn);

/// The card that `choice` stands for.
pub fn profile(choice: u8) -> Profile {
    let kind = [CardKind::BcastUsim, CardKind::Bsim, CardKind::MbmsUsim, CardKind::Usim][usize::from(choice % 4)];
    let mut profile = Profile::new(kind, "001010123456789", K, OPC).unwrap();
    profile.smks.push(ProfileSmk { issuer: ISSUER.into(), btid: BTID.into(), key: SMK });
    if choice & 8 != 0 {
        [profile.pin, profile.parental.pin, profile.puk] =
            [PIN, PARENTAL_PIN, "12345678"].map(|pin| Pin::new(pin).ok());
        profile.parental.levels = vec![(9, 3)];
    }
    profile
}

/// The protocol that `choice` stands for.
pub fn protocol(choice: u8) -> Protocol {
    if choice & 4 == 0 { Protocol::T1 } else { Protocol::T0 }
}

/// A client that knows the PINs, and the SMK in case the card is a plain USIM.
pub fn client<T: Transport>(transport: T) -> Card<T> {
    let mut card = Card::new(transport, FixedPins { card: Pin::new(PIN).ok(), parental: Pin::new(PARENTAL_PIN).ok() });
    let mut keys = TerminalKeys::default();
    keys.add_smk(ISSUER, BTID, SMK);
    card.keep_keys(keys, |_| Ok(()));
    card
}

/// Subscribes, watches and bootstraps, going on after any refusal. Returns the TEKs that came.
pub fn watch<T: Transport>(card: &mut Card<T>) -> Vec<Key> {
    let is_bcast = accepted(card.info()).is_some_and(|info| info.kind.is_bcast());
    accepted(card.send_ltkm(&LTKMS[usize::from(is_bcast)]));
    let teks = STKMS.iter().filter_map(|stkm| accepted(card.send_stkm(stkm))).map(|material| material.key).collect();
    accepted(card.keys());
    accepted(card.identity()).map(|identity| (identity.impi(), identity.bsf_host(), identity.key_domain()));
    accepted(card.gba_challenge(&RAND, &AUTN));
    accepted(card.gba_store(&Bootstrap { rand: RAND, btid: "b@bsf.example".into(), lifetime: "2030".into() }));
    accepted(card.gba_bootstrap());
    accepted(card.gba_request_key(ISSUER));
    teks
}

/// Deletes the keys and unblocks the parental PIN.
pub fn tidy<T: Transport>(card: &mut Card<T>) {
    accepted(card.delete_key_group(TEK_ID.domain, TEK_ID.sek.group));
    accepted(card.delete_smk(ISSUER, BTID));
    accepted(card.unblock(PinKind::Parental, &Pin::new("12345678").unwrap(), &Pin::new("0000").unwrap()));
}
