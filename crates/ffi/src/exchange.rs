//! Moves the terminal's messages through the card driver. A blocking terminal is a loop over the same steps.

use crate::{
    BCAST_MAX_RESPONSE, BCAST_PIN_CARD, BCAST_PIN_PARENTAL, BCAST_PIN_SIZE,
    bcast_status::*,
    codes,
    failure::Failure,
    terminal::{Done, State},
};
use alloc::boxed::Box;
use bcast_card::{
    CardInfo, Driver, Error, Job, LtkmReceipt, Outcome, Pin, PinKind, PinRequest, Protocol, Step, TransportError,
};
use bcast_mikey::SecretBytes;
use bcast_terminal::CardRequest;
use core::{mem, ptr, time::Duration};
use zeroize::Zeroizing;

#[derive(Clone, Copy)]
enum Running {
    Open,
    Ltkm,
    Stkm,
}

/// Whose move it is.
pub(crate) enum Turn {
    Idle,
    Send(SecretBytes),
    AskPin(PinRequest),
    AwaitResponse,
    AwaitPin,
}

/// How far `bcast_card_identify` has come.
#[derive(Default)]
pub(crate) enum Identity {
    #[default]
    Unasked,
    Wanted,
    Known(Box<Result<CardInfo, Error>>),
}

pub(crate) struct Exchange {
    pub driver: Driver,
    pub identity: Identity,
    pub last_ltkm: Option<Result<(), Error>>,
    running: Running,
    turn: Turn,
}

impl Exchange {
    pub fn new(protocol: Protocol) -> Self {
        let driver = Driver::new(protocol);
        Self { driver, identity: Identity::Unasked, last_ltkm: None, running: Running::Open, turn: Turn::Idle }
    }
}

/// The kind and the tries left, as C has them.
pub(crate) fn pin_arguments(request: PinRequest) -> (u32, i32) {
    let kind = if request.kind == PinKind::Card { BCAST_PIN_CARD } else { BCAST_PIN_PARENTAL };
    (kind, request.tries_left.map_or(-1, i32::from))
}

pub(crate) fn parse_pin(text: &[u8]) -> Result<Pin, Failure> {
    str::from_utf8(text).ok().and_then(|digits| Pin::new(digits).ok()).ok_or(BCAST_ERR_PIN_FORMAT.into())
}

impl State {
    /// What the caller must do next. A command or a PIN request is handed out once.
    pub fn next_turn(&mut self) -> Result<Turn, Failure> {
        while let Turn::Idle = self.card.turn {
            let (running, job) = match self.card.identity {
                Identity::Wanted => (Running::Open, Job::Open),
                _ => match self.keys.poll_card(self.now) {
                    Some(CardRequest::Ltkm(message)) => (Running::Ltkm, Job::Ltkm(message)),
                    Some(CardRequest::Stkm(message)) => (Running::Stkm, Job::Stkm(message)),
                    None => return Ok(Turn::Idle),
                },
            };
            self.card.running = running;
            let step = self.card.driver.start(job)?;
            self.take(step);
        }
        let waiting = match self.card.turn {
            Turn::AskPin(_) | Turn::AwaitPin => Turn::AwaitPin,
            _ => Turn::AwaitResponse,
        };
        Ok(mem::replace(&mut self.card.turn, waiting))
    }

    pub fn card_due(&self) -> Option<Duration> {
        match (&self.card.turn, &self.card.identity) {
            (Turn::AwaitResponse | Turn::AwaitPin, _) => None,
            (Turn::Send(_) | Turn::AskPin(_), _) | (_, Identity::Wanted) => Some(self.now),
            (Turn::Idle, _) => self.keys.poll_timeout(),
        }
    }

    pub fn respond(&mut self, response: Result<&[u8], TransportError>) -> Done {
        let Turn::AwaitResponse = self.card.turn else { return Err(BCAST_ERR_OUT_OF_TURN.into()) };
        let step = self.card.driver.respond(response)?;
        self.take(step);
        Ok(())
    }

    pub fn supply_pin(&mut self, pin: Option<Pin>) -> Done {
        let Turn::AwaitPin = self.card.turn else { return Err(BCAST_ERR_OUT_OF_TURN.into()) };
        let step = self.card.driver.supply_pin(pin)?;
        self.take(step);
        Ok(())
    }

    /// Answers a PIN request from the callback. A malformed PIN ends the operation as if there were none.
    pub fn ask_pin(&mut self, request: PinRequest) -> Done {
        let ((kind, tries_left), mut text) = (pin_arguments(request), Zeroizing::new([0u8; BCAST_PIN_SIZE]));
        let context = self.config.context;
        // SAFETY: the callback is valid by the contract, and gets the room that it was promised.
        let given =
            self.config.ask_pin.is_some_and(|ask| unsafe { ask(context, kind, tries_left, text.as_mut_ptr().cast()) });
        let pin = given.then(|| parse_pin(text.split(|&byte| byte == 0).next().unwrap_or_default())).transpose();
        self.supply_pin(pin.clone().unwrap_or(None))?;
        pin.map(drop)
    }

    /// Lets a blocking terminal send all that waits.
    pub fn serve(&mut self) -> Done {
        let Some(transmit) = self.config.transmit else { return Ok(()) };
        loop {
            match self.next_turn()? {
                Turn::Send(command) => {
                    let (command, context) = (command.expose(), self.config.context);
                    let (mut response, mut length) = (Zeroizing::new([0; BCAST_MAX_RESPONSE]), 0);
                    // SAFETY: as in `ask_pin`.
                    let code = unsafe {
                        transmit(context, command.as_ptr(), command.len(), response.as_mut_ptr(), &mut length)
                    };
                    // An impossible length becomes an empty answer, which the client refuses as malformed.
                    let response = response.get(..length).unwrap_or_default();
                    self.respond(if code == BCAST_OK as i32 { Ok(response) } else { Err(codes::to_transport(code)) })?;
                }
                Turn::AskPin(request) => self.ask_pin(request)?,
                _ => return Ok(()),
            }
        }
    }

    fn take(&mut self, step: Step) {
        self.card.turn = match step {
            Step::Transmit(command) => Turn::Send(command),
            Step::Pin(request) => Turn::AskPin(request),
            Step::Done(result) => {
                self.finish(result);
                Turn::Idle
            }
        };
    }

    fn finish(&mut self, result: Result<Outcome, Error>) {
        let error = match result {
            Ok(Outcome::Open(info)) => return self.card.identity = Identity::Known(Box::new(Ok(info))),
            Ok(Outcome::Ltkm(receipt)) => return self.finish_ltkm(Ok(receipt)),
            Ok(Outcome::Stkm(material)) => return self.keys.handle_stkm_answer(self.now, Ok(material)),
            Ok(_) => Error::Unsupported,
            Err(error) => error,
        };
        match self.card.running {
            Running::Open => self.card.identity = Identity::Known(Box::new(Err(error))),
            Running::Ltkm => self.finish_ltkm(Err(error)),
            Running::Stkm => self.keys.handle_stkm_answer(self.now, Err(error)),
        }
    }

    fn finish_ltkm(&mut self, answer: Result<LtkmReceipt, Error>) {
        self.keys.handle_ltkm_answer(self.now, answer.as_ref());
        if let Some(done) = self.config.ltkm_done.filter(|_| !answer.as_ref().is_err_and(Error::is_transient)) {
            let status = answer.as_ref().map_or_else(codes::of_card, |_| BCAST_OK);
            let reply = answer.as_ref().ok().and_then(|receipt| receipt.message.as_deref());
            let (reply, length) = reply.map_or((ptr::null(), 0), |reply| (reply.as_ptr(), reply.len()));
            // SAFETY: the callback is valid by the contract, and the reply outlives the call.
            unsafe { done(self.config.context, status, reply, length) };
        }
        self.card.last_ltkm = Some(answer.map(drop));
    }
}
