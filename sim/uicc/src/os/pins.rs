//! VERIFY, CHANGE and UNBLOCK PIN (TS 102 221, 11.1.9, 11.1.10 and 11.1.13).

use bcast_card::{
    Pin,
    wire::{CARD_PIN, Command, PARENTAL_PIN, StatusWord},
};
use bcast_mikey::Secret;

use super::{Os, Outcome};
use crate::state::{ChangedPin, PIN_TRIES, PUK_TRIES, PinState};

fn tries_left(tries: u8, wrong: u8) -> StatusWord {
    StatusWord(0x63C0 | u16::from(tries.saturating_sub(wrong)))
}

/// Counts a try at a secret.
fn attempt(expected: &Secret<8>, given: &[u8], tries: u8, wrong: &mut u8) -> Result<(), StatusWord> {
    if *wrong >= tries {
        return Err(StatusWord::PIN_BLOCKED);
    }
    if Secret::from_slice(given).as_ref() == Some(expected) {
        *wrong = 0;
        return Ok(());
    }
    *wrong += 1;
    Err(tries_left(tries, *wrong))
}

/// The code presented and the new PIN, from the data of CHANGE or UNBLOCK.
fn code_and_new_pin(data: &[u8]) -> Result<(&[u8], ChangedPin), StatusWord> {
    let (code, new) = data.split_at_checked(8).filter(|_| data.len() == 16).ok_or(StatusWord::WRONG_LENGTH)?;
    let digits = new.split(|&byte| byte == 0xFF).next().and_then(|digits| str::from_utf8(digits).ok());
    let pin = digits.and_then(|digits| Pin::new(digits).ok()).filter(|pin| pin.expose() == new);
    Ok((code, ChangedPin(Secret::new(*pin.ok_or(StatusWord::WRONG_DATA)?.expose()))))
}

impl Os {
    pub(super) fn require_pin(&self) -> Result<(), StatusWord> {
        if self.profile.pin.is_none() || self.volatile.pin_verified { Ok(()) } else { Err(StatusWord::PIN_NEEDED) }
    }

    /// The PIN that the command names: its value, its counters, and whether it is verified.
    fn pin(&mut self, command: Command<'_>) -> Result<(Secret<8>, &mut PinState, &mut bool), StatusWord> {
        let (first, state, verified) = match (command.p1, command.p2) {
            (0, CARD_PIN) => (&self.profile.pin, &mut self.state.pin, &mut self.volatile.pin_verified),
            (0, PARENTAL_PIN) => {
                (&self.profile.parental.pin, &mut self.state.parental_pin, &mut self.volatile.parental_verified)
            }
            (0, _) => return Err(StatusWord::UNKNOWN_KEY),
            _ => return Err(StatusWord::WRONG_P1_P2),
        };
        let first = Secret::new(*first.as_ref().ok_or(StatusWord::PIN_DISABLED)?.expose());
        Ok((state.changed.clone().map_or(first, |changed| changed.0), state, verified))
    }

    /// Saves whether or not the try was right, so that a failing disk tells a guesser nothing.
    fn conclude(&mut self, command: Command<'_>, result: Result<(), StatusWord>) -> Outcome {
        let result = self.commit().and(result);
        *self.pin(command)?.2 = result.is_ok();
        result.map(|()| StatusWord::OK.into())
    }

    pub(super) fn verify(&mut self, command: Command<'_>) -> Outcome {
        let (value, state, verified) = self.pin(command)?;
        let result = match command.data.len() {
            0 if *verified => return Ok(StatusWord::OK.into()),
            0 => return Err(tries_left(PIN_TRIES, state.wrong_tries)),
            8 => attempt(&value, command.data, PIN_TRIES, &mut state.wrong_tries),
            _ => return Err(StatusWord::WRONG_LENGTH),
        };
        self.conclude(command, result)
    }

    pub(super) fn change_pin(&mut self, command: Command<'_>) -> Outcome {
        let (old, new) = code_and_new_pin(command.data)?;
        let (value, state, _) = self.pin(command)?;
        let result = attempt(&value, old, PIN_TRIES, &mut state.wrong_tries).map(|()| state.changed = Some(new));
        self.conclude(command, result)
    }

    pub(super) fn unblock(&mut self, command: Command<'_>) -> Outcome {
        let puk = Secret::new(*self.profile.puk.as_ref().ok_or(StatusWord::UNKNOWN_KEY)?.expose());
        let (_, state, _) = self.pin(command)?;
        if command.data.is_empty() {
            return Err(tries_left(PUK_TRIES, state.wrong_puk_tries));
        }
        let (code, new) = code_and_new_pin(command.data)?;
        let result = attempt(&puk, code, PUK_TRIES, &mut state.wrong_puk_tries);
        let result = result.map(|()| *state = PinState { changed: Some(new), ..PinState::default() });
        self.conclude(command, result)
    }
}
