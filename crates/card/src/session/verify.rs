//! Presenting a PIN without ever spending a try unasked.

use alloc::vec::Vec;

use crate::{
    Error, Pin, PinKind, PinRequest,
    link::Link,
    wire::{StatusWord, ins},
};

/// More wrong values than `63Cx` can count; a card that takes so many gets no further one.
const MAX_WRONG_VALUES: usize = 16;

/// What is known about one of the card's PINs.
#[derive(Default)]
pub(super) struct PinHistory {
    /// The card's own PIN once it has worked, for use after a reset. The parental PIN is always asked for.
    accepted: Option<Pin>,
    wrong: Vec<Pin>,
    /// A value whose answer was lost, and the tries that were left before it.
    unanswered: Option<(Pin, Option<u8>)>,
}

impl PinHistory {
    /// Returns false if the source has no PIN to give. With `demanded`, the card has refused a command for want of it.
    pub(super) async fn verify(
        &mut self,
        link: &mut Link<'_>,
        kind: PinKind,
        reference: u8,
        demanded: bool,
    ) -> Result<bool, Error> {
        let header = [ins::VERIFY, 0, reference];
        let blocked = if kind == PinKind::Card { Error::PinBlocked } else { Error::ParentalPinBlocked };
        let status = link.command(header, &[], None).await?.status;
        let tries_left = status.tries_left();
        if status == StatusWord::PIN_BLOCKED || tries_left == Some(0) {
            return Err(blocked);
        }
        // Already verified, by us or by another program.
        if status == StatusWord::OK && !demanded {
            return Ok(true);
        }
        if let Some((pin, before)) = self.unanswered.take()
            && status != StatusWord::OK
            && (before.is_none() || tries_left < before)
        {
            self.wrong.push(pin);
        }

        let known = self.accepted.take();
        let pin = match &known {
            Some(pin) => pin.clone(),
            None => match link.ask_pin(PinRequest { kind, tries_left }).await {
                Some(pin) => pin,
                None => return Ok(false),
            },
        };
        if self.wrong.contains(&pin) || self.wrong.len() >= MAX_WRONG_VALUES {
            return Err(Error::WrongPin { kind, tries_left });
        }
        let status = match link.command(header, pin.expose(), None).await {
            Ok(response) => response.status,
            Err(error) => {
                self.accepted = known;
                self.unanswered = link.sent.then_some((pin, tries_left));
                return Err(error);
            }
        };
        if status == StatusWord::OK {
            self.accepted = (kind == PinKind::Card).then_some(pin);
            return Ok(true);
        }
        match status.tries_left() {
            None if status == StatusWord::PIN_BLOCKED => Err(blocked),
            None => {
                self.unanswered = Some((pin, tries_left));
                Err(Error::Status { command: "VERIFY", status })
            }
            tries_left => {
                self.wrong.push(pin);
                Err(if tries_left == Some(0) { blocked } else { Error::WrongPin { kind, tries_left } })
            }
        }
    }
}
