//! MIKEY key messages (RFC 3830, 4563, 5410) as MBMS and the OMA BCAST Smartcard Profile use them.
//!
//! An [`Ltkm`] brings a service key (SEK) under the subscriber's key (SMK); an [`Stkm`] brings a traffic key (TEK)
//! under the SEK. Anyone can `parse` one to see which key it is about; only the holder of the key above can `open` it.
//! [`wire`] has the payloads beneath them. The crate is `no_std`.
//!
//! ```
//! use bcast_mikey::{Key, KeyMaterial, SealingKey, Stkm, StkmKid};
//!
//! let (sek, rand) = (Key::new([1; 16]), [2; 16]);
//! let id: StkmKid = "00f110 00010001 0007".parse()?;
//! let tek = KeyMaterial::new(Key::new([3; 16]));
//! let message = Stkm::new(id, 101).seal(SealingKey::new(&sek, &rand), Some(&tek))?;
//!
//! let received = Stkm::parse(&message)?;
//! assert_eq!(received.id.tek, 7);
//! assert_eq!(received.open(SealingKey::new(&sek, &rand))?, Some(tek));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
#![no_std]

extern crate alloc;

mod crypto;
mod envelope;
mod error;
mod ids;
mod ltkm;
mod ltkm_data;
mod reader;
mod secret;
mod stkm;
mod stkm_data;
mod verification;
pub mod wire;

pub use crypto::{SealingKey, bind_to_terminal, unbind_from_terminal};
pub use envelope::{KeyMaterial, Sealed, counter_is_after};
pub use error::Error;
pub use ids::{KeyDomain, Kid, SekId, StkmKid};
pub use ltkm::{Ltkm, ServiceKey, Validity};
pub use ltkm_data::{Credit, LtkmData, Policy, PolicyGrant, TerminalBinding};
pub use secret::{Key, Secret, SecretBytes, Smk};
pub use stkm::Stkm;
pub use stkm_data::{AccessCriteria, Criterion, ParentalRating, Protection, StkmData, TrafficProtocol};
pub use verification::Verification;
