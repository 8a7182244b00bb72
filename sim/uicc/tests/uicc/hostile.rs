//! The client against any card, and the card against any terminal.

use bcast_card::{
    Card, Error, MAX_ANSWER, MAX_RESPONSE, Protocol, ResponseBuffer, Transport, TransportError, trace::Traced,
    wire::mode,
};
use bcast_uicc::Uicc;
use proptest::{collection::vec, prelude::*, sample::select};

use crate::kit::*;

/// A card whose answer to each command, given with its number, may be replaced.
struct Tampered<F>(Uicc, usize, F);

impl<F: FnMut(usize, &[u8]) -> Option<Vec<u8>>> Transport for Tampered<F> {
    fn transmit(&mut self, command: &[u8], response: &mut ResponseBuffer) -> Result<usize, TransportError> {
        self.1 += 1;
        assert!(self.1 < 100_000, "the client does not give up");
        let Some(answer) = self.2(self.1, command) else { return self.0.transmit(command, response) };
        response[..answer.len()].copy_from_slice(&answer);
        Ok(answer.len())
    }
}

fn tampered<F: FnMut(usize, &[u8]) -> Option<Vec<u8>>>(replace: F) -> Card<impl Transport> {
    Card::new(
        Traced::new(Tampered(Uicc::new(&locked_profile()), 0, replace), |event| drop(event.to_string())),
        pins("4711", "2580"),
    )
}

#[test]
fn no_answer_repeated_for_ever_holds_the_client() {
    let answers: [&[u8]; 10] = [
        b"",
        b"\x90",
        b"\x61\x00",
        b"\x00\x61\x01",
        b"\x6C\x10",
        b"\x62\xF1",
        b"\x00\x62\xF1",
        b"\x62\xF3",
        b"\x63\xF1",
        b"\x69\x82",
    ];
    for answer in answers {
        for from in 1..30 {
            let mut card = tampered(|number, _| (number >= from).then(|| answer.to_vec()));
            let _ = card.send_ltkm(&seal_ltkm(&ltkm(1, Some(free(0x04))), VALID));
            assert!((1..9).map(|number| card.send_stkm(&seal(&padded(number)))).last().unwrap().is_err());
        }
    }
}

#[test]
fn an_answer_may_have_1024_bytes_and_no_more() {
    for (length, expected) in [(MAX_ANSWER, Ok(MAX_ANSWER)), (MAX_ANSWER + 1, Err(Error::AnswerTooLong))] {
        let mut left = length;
        let mut card = tampered(|_, command| {
            left -= usize::from(command[1] == 0x89);
            (command[1] == 0x89).then(|| if left == 0 { vec![0, 0x90, 0x00] } else { vec![0, 0x62, 0xF1] })
        });
        assert_eq!(card.key_command(mode::STKM, &[]).map(|answer| answer.0.expose().len()), expected);
    }
}

#[test]
fn a_card_that_is_no_uicc_is_called_so() {
    assert_eq!(tampered(|_, _| Some(vec![0x6E, 0x00])).info(), Err(Error::NoApplication));
}

fn any_bytes(most: usize) -> impl Strategy<Value = Vec<u8>> {
    let telling = select(
        b"\x00\x01\x02\x04\x10\x3F\x53\x61\x62\x6F\x73\x7F\x80\x81\x82\x86\xA0\xAE\xC6\xDB\xDC\xDD\xDE\xFF".to_vec(),
    );
    vec(prop_oneof![3 => telling, 1 => any::<u8>()], 0..most)
}

proptest! {
    #[test]
    fn no_answers_make_the_client_panic(
        answers in vec((1..70_usize, any_bytes(40), select(vec![0x9000_u16, 0x9000, 0x6102, 0x6C01, 0x62F1, 0x62F3, 0x63C1, 0x6982, 0x9110])), 1..12),
    ) {
        let mut card = tampered(|number, _| answers.iter().find(|it| it.0 == number).map(|it| [&it.1[..], &it.2.to_be_bytes()].concat()));
        let _ = card.send_ltkm(&seal_ltkm(&ltkm(1, Some(free(0x04))), VALID));
        if let Ok(material) = card.send_stkm(&seal(&rated(1, 9, 5))) {
            prop_assert_eq!(material.key, tek(1));
        }
        let _ = (card.keys(), card.gba_challenge(&RAND, &RAND), card.gba_bootstrap(), card.gba_request_key(ISSUER));
    }

    #[test]
    fn no_commands_make_the_card_panic_or_show_a_key(
        t0: bool,
        commands in vec((select(b"\x20\x24\x2C\x70\x88\x89\xA4\xA4\xB0\xB2\xC0\xD6\xDC\xF2".to_vec()), any_bytes(4), any_bytes(20), any::<Option<u8>>()), 1..40),
    ) {
        let mut uicc = Bench::holding([free(0x04)]).uicc;
        uicc.lock().set_protocol(if t0 { Protocol::T0 } else { Protocol::T1 });
        for (ins, mut header, data, le) in commands {
            header.resize(3, 0);
            let mut command = vec![header[2] & 0x81, ins, header[0], header[1]];
            command.extend((!data.is_empty()).then_some(data.len() as u8).into_iter().chain(data).chain(le));
            let mut response = [0; MAX_RESPONSE];
            let length = uicc.transmit(&command, &mut response).unwrap();
            prop_assert!(matches!(response[length - 2] >> 4, 6 | 9));
            prop_assert!(!response.windows(16).any(|bytes| bytes == SEK.expose() || bytes == &SMK.expose()[..16]));
        }
    }
}
