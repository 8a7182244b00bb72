//! MIKEY: the payloads, LTKMs, STKMs, verification messages, and the key data behind the MAC.
#![no_main]

use bcast_fuzz::accepted;
use bcast_fuzz::mikey::{RAND, SEK, SMK, with_true_mac};
use bcast_mikey::wire::Message;
use bcast_mikey::{Key, Ltkm, LtkmData, SealingKey, Stkm, StkmData, StkmKid, Verification};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    extensions(input);
    let Some(message) = accepted(Message::parse(input)) else {
        assert!(Ltkm::parse(input).is_err() && Stkm::parse(input).is_err() && Verification::parse(input).is_err());
        return;
    };
    let bytes = message.emit().unwrap();
    let padding = input.strip_prefix(&bytes[..]).expect("other bytes were written than were read");
    assert!(padding.iter().all(|byte| *byte == 0));
    ltkm(&bytes);
    stkm(&bytes);
    verification(&bytes);
});

/// A URI that is not UTF-8 is read with replacement characters, and may then be too long to write.
fn is_lossless(data: &LtkmData) -> bool {
    data.terminal_binding.as_ref().is_none_or(|binding| !binding.issuer_uri.contains(char::REPLACEMENT_CHARACTER))
}

fn extensions(bytes: &[u8]) {
    if let Some(data) = accepted(LtkmData::parse(bytes)).filter(is_lossless) {
        assert_eq!(LtkmData::parse(&data.emit().unwrap()), Ok(data));
    }
    if let Some(data) = accepted(StkmData::parse(bytes)) {
        assert!(data.lifetime().as_secs() <= 1 << 15);
        assert_eq!(StkmData::parse(&data.emit().unwrap()), Ok(data));
    }
}

fn ltkm(bytes: &[u8]) {
    let Some(received) = accepted(Ltkm::parse(bytes)) else { return };
    let authentic = with_true_mac(bytes, SMK.expose(), &received.rand).unwrap();
    assert!(authentic == bytes || received.open(&SMK).is_err(), "a false MAC was accepted");
    let Some(sek) = accepted(Ltkm::parse(&authentic).unwrap().open(&SMK)) else { return };
    if !received.bcast.as_ref().is_none_or(is_lossless) {
        return;
    }

    let sealed = received.seal(&SMK, sek.as_ref()).unwrap();
    let again = Ltkm::parse(&sealed).unwrap();
    assert_eq!((&*again, again.open(&SMK)), (&*received, Ok(sek)));
    let answer = Verification::seal(&received, &SMK, None).unwrap();
    assert_eq!(Verification::parse(&answer).unwrap().verify(&received, &SMK), Ok(()));
}

fn stkm(bytes: &[u8]) {
    let peeked = Stkm::peek_id(bytes);
    let Some(received) = accepted(Stkm::parse(bytes)) else { return };
    assert_eq!(peeked, Ok(received.id));
    let (sek, other) = (SEK, Key::new([0; 16]));
    let key = SealingKey::new(&sek, &RAND);
    let authentic = with_true_mac(bytes, sek.expose(), &RAND).unwrap();
    assert!(authentic == bytes || received.open(key).is_err(), "a false MAC was accepted");
    let authentic = Stkm::parse(&authentic).unwrap();
    assert!(authentic.open(SealingKey::new(&other, &RAND)).is_err(), "another key opened it");
    let Some(tek) = accepted(authentic.open(key)) else { return };

    let sealed = received.seal(key, tek.as_ref()).unwrap();
    let again = Stkm::parse(&sealed).unwrap();
    assert_eq!((&*again, again.open(key)), (&*received, Ok(tek)));
}

fn verification(bytes: &[u8]) {
    let Some(answer) = accepted(Verification::parse(bytes)) else { return };
    let id = StkmKid::from_bytes([1; 9]);
    let mut unsent = Ltkm::new(id.domain, id.sek, answer.counter, b"never sent", "a", answer.btid.unwrap_or("b"));
    unsent.csb_id = answer.csb_id;
    assert!(answer.verify(&unsent, &SMK).is_err(), "it answers an LTKM that was never sent");
}
