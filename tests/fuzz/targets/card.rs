//! The card client and its trace, against a card that gives the input's answers in turn, and then the last for ever.
#![no_main]

use bcast_card::trace::{Event, Traced};
use bcast_card::wire::ins;
use bcast_card::{MAX_RESPONSE, Protocol, ResponseBuffer, Transport, TransportError};
use bcast_fuzz::card::{PARENTAL_PIN, PIN, client, protocol, tidy, watch};
use bcast_fuzz::split;

/// More than the conversation needs even if each answer comes a byte at a time.
const MAX_EXCHANGES: usize = 100_000;

struct Script<'a> {
    answers: Vec<&'a [u8]>,
    protocol: Protocol,
    exchanges: usize,
    wrong_pins: Vec<Vec<u8>>,
}

impl Transport for Script<'_> {
    fn transmit(&mut self, command: &[u8], response: &mut ResponseBuffer) -> Result<usize, TransportError> {
        assert!((4..=261).contains(&command.len()));
        assert!(self.exchanges < MAX_EXCHANGES, "the client does not give up");
        assert!(!self.wrong_pins.iter().any(|wrong| wrong == command), "a wrong PIN was presented again");
        let answer = self.answers[self.exchanges.min(self.answers.len() - 1)];
        self.exchanges += 1;
        match *answer {
            [1] => return Err(TransportError::Reset),
            [2] => return Err(TransportError::Removed),
            [0x63, 0xC0..=0xCF] if command[1] == ins::VERIFY && command.len() > 5 => {
                self.wrong_pins.push(command.into())
            }
            _ => {}
        }
        // A faulty driver may claim more than the buffer holds.
        let stored = answer.len().min(MAX_RESPONSE);
        response[..stored].copy_from_slice(&answer[..stored]);
        Ok(answer.len())
    }

    fn protocol(&self) -> Protocol {
        self.protocol
    }
}

fn check_no_pin(event: &Event) {
    let is_pin = |bytes: &[u8]| bytes == PIN.as_bytes() || bytes == PARENTAL_PIN.as_bytes();
    assert!(!event.command.windows(PIN.len()).any(is_pin), "the trace shows a PIN");
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((&choice, answers)) = input.split_first() else { return };
    let script = Script { answers: split(answers), protocol: protocol(choice), exchanges: 0, wrong_pins: Vec::new() };
    let mut card = client(Traced::new(script, check_no_pin));
    let teks = watch(&mut card);
    tidy(&mut card);
    assert_eq!(card.counters().teks, teks.len() as u64);
});
