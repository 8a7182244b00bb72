//! The key logic of a Smartcard Profile terminal: from a KID to its STKM, to the card, to a key with its rules.
//!
//! [`Terminal`] asks the card once for each TEK, in an order that a live-only card accepts, holds the key for its
//! lifetime, and gives it out only for uses that its STKM allows. [`Stream`] decrypts one Representation's segments
//! with it. Nothing here does I/O or reads a clock, and the crate is `no_std`.
//!
//! ```
//! use bcast_mikey::{Key, KeyMaterial, SealingKey, Stkm};
//! use bcast_terminal::{CardRequest, Need, Origin, Output, Refusal, Terminal};
//! # let (id, tek) = ("00f110 00010001 0001".parse()?, KeyMaterial::new(Key::new([3; 16])));
//! # let (sek, now) = (Key::new([1; 16]), core::time::Duration::ZERO);
//! # let stkm = Stkm::new(id, 1).seal(SealingKey::new(&sek, &[]), Some(&tek))?;
//! # let card = |message: &[u8]| Ok(Stkm::parse(message)?.open(SealingKey::new(&sek, &[]))?.unwrap());
//!
//! let mut terminal = Terminal::default();
//! let id = terminal.push_stkm(now, &stkm, Origin::Given)?;
//! let need = Need::new(id, Output::Renderer);
//! assert_eq!(terminal.key(now, &need), Err(Refusal::Pending(id)));
//!
//! // With a blocking card, `terminal.serve(now, &mut card)` is this loop.
//! while let Some(CardRequest::Stkm(message)) = terminal.poll_card(now) {
//!     terminal.handle_stkm_answer(now, card(&message));
//! }
//! assert_eq!(terminal.key(now, &need)?.key, tek.key);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
#![no_std]

extern crate alloc;

mod exchange;
mod flood;
mod key_map;
mod limits;
mod refusal;
mod rules;
mod slot;
mod stream;
mod table;
mod terminal;

pub use exchange::CardRequest;
pub use key_map::KeyMap;
pub use limits::Limits;
pub use refusal::Refusal;
pub use rules::{Need, Output, Rules, TrafficKey};
pub use stream::{Clear, Stream};
pub use terminal::{Counters, Origin, Terminal};
