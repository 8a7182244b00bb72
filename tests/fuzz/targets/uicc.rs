//! The simulated card: APDUs, key messages with a true MAC, and by the first byte its profile and state files.
#![no_main]

use std::sync::LazyLock;

use bcast_card::wire::mode;
use bcast_card::{MAX_RESPONSE, TerminalKeys, Transport};
use bcast_fuzz::card::{K, client, profile, protocol, watch};
use bcast_fuzz::media::KEY;
use bcast_fuzz::mikey::{RAND, SEK, SMK, TEK_ID, with_true_mac};
use bcast_fuzz::{accepted, split};
use bcast_mikey::{Ltkm, SealingKey, Stkm};
use bcast_uicc::{Profile, SharedUicc, Uicc};

libfuzzer_sys::fuzz_target!(|input: &[u8]| match input {
    [b'P', file @ ..] => profile_file(file),
    [b'S', file @ ..] => state_file(file),
    [b'K', file @ ..] => terminal_keys(file),
    [b'M', choice, messages @ ..] => key_messages(*choice, messages),
    [choice, commands @ ..] => apdus(*choice, commands),
    [] => {}
});

fn apdus(choice: u8, commands: &[u8]) {
    let mut uicc = Uicc::new(&profile(choice));
    uicc.set_protocol(protocol(choice));
    let secrets = [*K.expose(), *SEK.expose(), *SMK.expose().first_chunk().unwrap()];
    let is_secret = |bytes: &[u8]| secrets.iter().any(|secret| secret == bytes);
    // A file gives back what was written to it, which a mutation may have made equal to a key.
    let may_echo = secrets.iter().any(|secret| commands.windows(4).any(|bytes| bytes == &secret[..4]));
    for command in split(commands) {
        let mut response = [0; MAX_RESPONSE];
        let length = uicc.transmit(command, &mut response).unwrap();
        assert!(matches!(response[length - 2] >> 4, 6 | 9), "there is no status word");
        assert!(may_echo || !response[..length].windows(16).any(is_secret), "a key left the card");
    }
}

/// Any key that comes is the one in its STKM, and no STKM brings credit.
fn key_messages(choice: u8, messages: &[u8]) {
    let uicc = SharedUicc::new(Uicc::new(&profile(choice)));
    let mut card = client(uicc.clone());
    let purses = || {
        let balances = uicc.lock().balances(TEK_ID.domain, TEK_ID.sek);
        u64::from(balances.user) + u64::from(balances.live) + u64::from(balances.playback)
    };
    for message in split(messages) {
        if let Ok(ltkm) = Ltkm::parse(message) {
            accepted(card.send_ltkm(&with_true_mac(message, SMK.expose(), &ltkm.rand).unwrap()));
        } else if let Some(stkm) = with_true_mac(message, SEK.expose(), &RAND) {
            let before = purses();
            if let Some(material) = accepted(card.send_stkm(&stkm)) {
                assert_eq!(Stkm::parse(&stkm).unwrap().open(SealingKey::new(&SEK, &RAND)), Ok(Some(material)));
            } else {
                accepted(card.key_command(mode::STKM, &stkm));
            }
            assert!(purses() <= before);
        }
    }
}

fn profile_file(file: &[u8]) {
    let Some(profile) = accepted(Profile::parse(file)) else { return };
    let text = profile.to_toml();
    assert_eq!(*Profile::parse(text.as_bytes()).unwrap().to_toml(), *text);
    assert!(watch(&mut client(Uicc::new(&profile))).iter().all(|tek| *tek == KEY));
}

/// A state that loads must work, and what the card then saves must load.
fn state_file(file: &[u8]) {
    static FOLDER: LazyLock<tempfile::TempDir> = LazyLock::new(|| tempfile::tempdir().unwrap());
    let path = FOLDER.path().join("state.json");
    std::fs::write(&path, file).unwrap();
    let Some(uicc) = accepted(Uicc::with_state(&profile(8), &path)) else { return };
    assert!(watch(&mut client(uicc)).iter().all(|tek| *tek == KEY));
    Uicc::with_state(&profile(8), &path).unwrap();
}

fn terminal_keys(file: &[u8]) {
    let Some(keys) = accepted(TerminalKeys::from_bytes(file)) else { return };
    assert_eq!(TerminalKeys::from_bytes(keys.to_bytes().expose()).unwrap().to_bytes(), keys.to_bytes());
    let mut card = client(Uicc::new(&profile(3)));
    card.keep_keys(keys, |saved| TerminalKeys::from_bytes(saved).map(drop).map_err(|error| panic!("{error}")));
    assert!(watch(&mut card).iter().all(|tek| *tek == KEY));
}
