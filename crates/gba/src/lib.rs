//! From a blank card to a service key: bootstrapping with the BSF (GBA, 3GPP TS 33.220 and 24.109), then registration
//! and key requests at the issuer (TS 33.246). Everything blocks; the caller supplies the HTTP client.
//!
//! An [`Issuer`] learns the subscriber's B-TID and the BSF learns the IMSI, so name only those that the user trusts.
//!
//! ```
//! use bcast_card::{Card, Transport};
//! use bcast_gba::{Error, Http, Issuer};
//! use bcast_mikey::StkmKid;
//!
//! fn fetch(card: &mut Card<impl Transport>, http: &dyn Http, wanted: StkmKid) -> Result<usize, Error> {
//!     let issuer = Issuer::new("https://bsm.bcast.example")?;
//!     Ok(issuer.session(card, http).subscribe(wanted.domain, wanted.sek)?.len())
//! }
//!
//! assert_eq!(Issuer::new("bsm.bcast.example")?.url(), "http://bsm.bcast.example/keymanagement");
//! # Ok::<(), Error>(())
//! ```

mod bootstrap;
mod error;
mod http;
mod issuer;
mod push;
mod session;
pub mod wire;

pub use bootstrap::bootstrap;
pub use error::{Error, ErrorClass, Party};
pub use http::{Http, MAX_BODY, Request, Response};
pub use issuer::Issuer;
pub use push::{LTKM_PORT, LtkmListener, Pushed};
pub use session::{Installed, Session, Verified};
