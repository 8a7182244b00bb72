//! A UICC in software, with the GBA, MBMS and BCAST key functions: APDU in, APDU out. No SEK ever leaves it.
//!
//! Use a [`Uicc`] in process as a [`Transport`](bcast_card::Transport), or put it into a virtual reader with [`vpcd`].
//! It misbehaves on request: see [`Fault`].
//!
//! ```
//! use bcast_card::{Card, CardKind, FixedPins};
//! use bcast_mikey::Key;
//! use bcast_uicc::{Profile, Uicc};
//!
//! let profile = Profile::new(CardKind::Bsim, "001010000000001", Key::new([1; 16]), Key::new([2; 16]))?;
//! let mut card = Card::open(Uicc::new(&profile), FixedPins::default())?;
//! assert_eq!(card.info()?.kind, CardKind::Bsim);
//! assert!(card.keys()?.seks.is_empty());
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

pub mod aka;
mod fault;
mod keys;
mod os;
mod profile;
#[doc(hidden)]
pub mod settings;
mod state;
mod store;
mod uicc;
pub mod vpcd;

pub use fault::{Fault, Trigger, UnknownFault};
pub use keys::Report;
pub use profile::{Parental, Profile, ProfileSmk};
pub use settings::SettingsError;
pub use store::{StateError, StateFile};
pub use uicc::{Balances, SharedUicc, Uicc};
