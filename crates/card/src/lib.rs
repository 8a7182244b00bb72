//! The terminal's side of a USIM or BSIM: it finds the application, presents PINs, and turns key messages into keys.
//!
//! Give [`Card`] a [`Transport`], which exchanges one APDU; or, where nothing may block, feed a [`Driver`].
//! Either survives a reset, and is bounded in time and memory against any card. The crate is `no_std`; the feature
//! `pcsc` adds real readers.
//!
//! ```
//! use bcast_card::{Card, ErrorClass, FixedPins, ResponseBuffer, Transport, TransportError};
//!
//! struct EmptySlot;
//!
//! impl Transport for EmptySlot {
//!     fn transmit(&mut self, _: &[u8], _: &mut ResponseBuffer) -> Result<usize, TransportError> {
//!         Err(TransportError::NoCard)
//!     }
//! }
//!
//! let mut card = Card::new(EmptySlot, FixedPins::default());
//! // With a card: `card.send_ltkm(ltkm)?`, then `card.send_stkm(stkm)?.key` is the TEK.
//! let error = card.info().unwrap_err();
//! assert_eq!(error.to_string(), "there is no card in the reader; insert one");
//! assert!(error.class() == ErrorClass::Card && error.is_transient());
//! ```
#![no_std]

extern crate alloc;
#[cfg(feature = "std")]
extern crate std;

mod answer;
mod card;
mod driver;
mod error;
pub mod gba;
mod info;
mod link;
mod mailbox;
#[cfg(feature = "pcsc")]
pub mod pcsc;
mod pin;
mod session;
mod terminal_keys;
pub mod trace;
mod transport;
pub mod wire;

pub use answer::LtkmReceipt;
pub use card::{AnyCard, Card};
pub use driver::{Driver, Job, OutOfTurn, Outcome, Step};
pub use error::{Error, ErrorClass, Purse, Rated, RawStatus};
pub use info::{Application, CardInfo, CardKind, Counters, HeldKeys, HeldSek, HeldSmk};
pub use link::{MAX_ANSWER, MAX_MESSAGE};
pub use pin::{FixedPins, InvalidPin, Pin, PinKind, PinRequest, Pins};
pub use terminal_keys::{TerminalKeys, UnreadableKeys};
pub use transport::{Cause, Exchange, MAX_RESPONSE, Protocol, ResponseBuffer, Transport, TransportError};
