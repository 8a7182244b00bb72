//! Decrypts MP4 media in place: CENC (`cenc`, `cbc1`, `cens`, `cbcs`), PIFF, OMA DCF and PDCF, and the ciphers of SEA.
//! It also reads and writes the boxes that signal keys: `pssh`, `obpd` and `obki`.
//!
//! The crate is `no_std` with `alloc`, does no I/O, and allocates nothing per CENC sample. Protection boxes become
//! zeroed `free` boxes, so no offset moves and `sidx` boxes and byte ranges stay true.
//!
//! Give a [`Decryptor`] a stream's segments in order, with something that implements [`Keys`]:
//!
//! ```
//! use bcast_media::{Decryptor, Key, KeyRequest, Keys, Limits};
//!
//! struct Laboratory;
//!
//! impl Keys for Laboratory {
//!     type Error = &'static str;
//!
//!     fn key(&mut self, request: &KeyRequest) -> Result<Key, Self::Error> {
//!         println!("asked for {request}");
//!         Ok(Key::new([7; 16]))
//!     }
//! }
//!
//! # use bcast_media::dcf;
//! # let headers = dcf::Headers { method: dcf::Method::Cbc, padded: true, clear_len: 0, content_id: b"cid:a@example",
//! #     issuer_url: b"", text_headers: b"", key_info: vec![] };
//! # let mut segment = dcf::encrypt(b"clear", "text/plain", true, &headers, &Key::new([7; 16]), &[1; 16])?;
//! let mut decryptor = Decryptor::new(Limits::HOST);
//! let clear = decryptor.decrypt(&mut segment, 0, &mut Laboratory)?;
//! assert_eq!(&segment[clear], b"clear");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! [`SampleCipher`] does single samples. [`boxes`], [`movie`], [`fragment`] and [`dcf`] give read-only access to a
//! file's structure.

#![no_std]

extern crate alloc;

mod auxiliary;
mod blank;
pub mod boxes;
pub mod dcf;
mod decryptor;
mod engine;
mod error;
pub mod fragment;
mod keys;
mod limits;
pub mod movie;
mod pdcf;
#[doc(hidden)]
pub mod plan;
mod protection;
mod ring;
mod runs;
mod sample;
pub mod sea;
mod signalling;
mod walk;

pub use bcast_mikey::{Key, Kid, StkmKid};
pub use boxes::FourCc;
pub use decryptor::{Decryptor, Survey};
pub use error::{Class, Error, Fault, Reason};
pub use keys::{KeyId, KeyRequest, Keys, Scheme, Signal};
pub use limits::Limits;
pub use pdcf::PdcfFormat;
pub use protection::Encryption;
pub use sample::{Pattern, SampleCipher, SampleInfo, Subsample};
pub use signalling::{
    Access, KEY_ID_DRM_PROFILE, KEY_ID_SMARTCARD_PROFILE, KeyInfo, Obpd, Pssh, SYSTEM_ID, StkmKidList,
};
