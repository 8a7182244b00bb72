//! A head end for laboratories: turns clear DASH into a Smartcard Profile service, with its STKMs, LTKMs and a card.
//!
//! [`protect`] does a whole presentation in memory. For a service without end, a [`Ladder`] gives the nth key and a
//! [`Protector`] does one segment at a time.
//!
//! ```
//! use bcast_packager::{Encryption, Options, clip, protect};
//!
//! let mut options = Options::default();
//! options.encryption = Encryption::Cbc1;
//! options.rotation = std::num::NonZero::new(2);
//! options.seed = Some(1);
//! let service = protect(&clip(), &options)?;
//! assert_eq!(service.teks.len(), 4);
//! assert!(service.mpd().contains("OMA_BCAST_SCP:v1.3"));
//! assert!(service.files.contains_key("video-8.m4s") && service.files.contains_key("stkm/00004.mikey"));
//! # Ok::<(), bcast_packager::Error>(())
//! ```

mod authentication;
mod clear;
mod descriptors;
mod error;
mod init;
mod ladder;
mod manifest;
mod moof;
mod nal;
mod options;
mod package;
mod protector;
mod remux;
mod schedule;
mod seed;
mod service;

pub use clear::{Clear, clip};
pub use error::Error;
pub use ladder::{Ladder, Sek, Tek};
pub use options::{
    Authentication, Carrier, DcfKeyId, Digest, Encryption, KidType, Mapping, Options, SeaKeys, StkmDelivery, Tbk,
};
pub use package::protect;
pub use protector::{Protector, Shift};
pub use service::{Part, Segment, Service, Stream};
