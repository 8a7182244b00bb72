//! The client's logic, free of any transport: what it knows of the card, and how it recovers.

mod bootstrap;
mod discovery;
mod files;
mod messages;
mod stored;
mod verify;

use alloc::vec::Vec;

use bcast_mikey::{KeyDomain, SekId, StkmKid};

use crate::{CardInfo, CardKind, Error, TerminalKeys, TransportError, link::Link, wire::StatusWord};
use discovery::Target;
use verify::PinHistory;

/// How often one operation is begun before its failure is reported.
const MAX_ATTEMPTS: usize = 4;

/// What the card is believed to be in the middle of. A reset makes all of it untrue.
#[derive(Default)]
struct Connection {
    /// The ICCID has been compared with the one first seen.
    recognised: bool,
    selected: Option<Target>,
    /// The reference of the PIN that has been verified.
    unlocked: Option<u8>,
}

/// What has happened in the present operation.
#[derive(Default)]
struct Operation {
    attempts: usize,
    selected: bool,
    verified: bool,
    directory_reread: bool,
    /// The card refused a command for want of its PIN.
    pin_demanded: bool,
    /// An LTKM may have been taken though its answer never came.
    ltkm_unanswered: bool,
}

#[derive(Default)]
pub(crate) struct Session {
    info: Option<CardInfo>,
    /// EF_UST has been read, so `info.kind` is final.
    classified: bool,
    connection: Connection,
    operation: Operation,
    card_pin: PinHistory,
    parental_pin: PinHistory,
    /// STKMs that the card may have charged for, though its answer never came.
    pub(crate) unanswered: Vec<StkmKid>,
    /// Keys that this session gave a playback subscription, under which a second sending costs nothing.
    free_playback: Vec<(KeyDomain, SekId)>,
    pub(crate) terminal_keys: TerminalKeys,
    /// `terminal_keys` may differ from what was last saved.
    pub(crate) keys_changed: bool,
}

impl Session {
    /// Runs one operation, and begins it again where that is both safe and likely to help.
    pub(crate) async fn run<T>(
        &mut self,
        link: &mut Link<'_>,
        mut attempt: impl AsyncFnMut(&mut Self, &mut Link<'_>) -> Result<T, Error>,
    ) -> Result<T, Error> {
        self.begin();
        loop {
            let result = attempt(self, link).await;
            if !self.goes_again(link, result.as_ref().err()) {
                return result;
            }
        }
    }

    /// The jobs that firmware runs spell out the loop of [`Session::run`], whose layers of futures cost flash.
    pub(crate) fn begin(&mut self) {
        self.operation = Operation::default();
    }

    pub(crate) fn goes_again(&mut self, link: &mut Link<'_>, failure: Option<&Error>) -> bool {
        self.operation.attempts += 1;
        let again = failure.is_some_and(|error| self.recover(error)) && self.operation.attempts < MAX_ATTEMPTS;
        link.counters.recoveries += u64::from(again);
        again
    }

    /// Forgets what the failure casts doubt on, and says whether to begin again.
    fn recover(&mut self, error: &Error) -> bool {
        let has_bsim = self.kind() == Some(CardKind::Bsim);
        let again = match error {
            Error::Transport(cause) => matches!(cause, TransportError::Reset | TransportError::Unresponsive),
            Error::MalformedAnswer(_) => true,
            Error::AnswerTooLong => false,
            Error::PinNeeded if !self.operation.verified => {
                self.operation.pin_demanded = true;
                true
            }
            // Another program may have selected something else since our last transaction.
            Error::Unsupported | Error::Status { status: StatusWord(0x6985 | 0x6D00 | 0x6E00), .. }
                if !self.operation.selected =>
            {
                true
            }
            Error::NotSubscribed | Error::UnknownSmk if has_bsim && !self.operation.selected => {
                self.connection.selected = None;
                return true;
            }
            _ => return false,
        };
        self.connection = Connection::default();
        again
    }

    /// For use when someone else has had the transport.
    pub(crate) fn disconnect(&mut self) {
        self.connection = Connection::default();
    }

    fn kind(&self) -> Option<CardKind> {
        self.info.as_ref().filter(|_| self.classified).map(|info| info.kind)
    }

    /// The terminal's own keys, for changing. They must be this card's.
    fn own_keys(&mut self) -> Result<&mut TerminalKeys, Error> {
        let iccid = self.info.as_ref().map(|info| info.iccid.as_str()).unwrap_or_default();
        if self.terminal_keys.owner.is_empty() {
            self.terminal_keys.owner = iccid.into();
        }
        if self.terminal_keys.owner != iccid {
            return Err(Error::ForeignKeys);
        }
        self.keys_changed = true;
        Ok(&mut self.terminal_keys)
    }
}
