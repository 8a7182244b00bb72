//! From a protected DASH service and a smartcard to clear segments: from a folder, over HTTP(S) or from a broadcast.
//!
//! A [`Keyring`] holds the card. A [`Receiver`] takes services through it, and yields their [`Segments`] or runs them
//! into [`Sink`]s such as a [`Folder`] or a [`Gateway`]. [`decrypt`] does bare files.
//!
//! ```
//! use bcast_card::{Card, FixedPins};
//! use bcast_receiver::{Keyring, Output, Receiver};
//! # let service = bcast_packager::protect(&bcast_packager::clip(), &Default::default())?;
//! # let folder = tempfile::tempdir()?;
//! # service.write_to(&folder)?;
//! # let (mpd, ltkm) = (folder.path().join("manifest.mpd"), service.ltkms().next().unwrap());
//! # let transport = bcast_uicc::Uicc::new(&service.card);
//!
//! // The transport is PC/SC, the simulator, or your own driver.
//! let keyring = Keyring::new(Card::open(Box::new(transport) as _, FixedPins::default())?);
//! keyring.send_ltkm(ltkm)?;
//! for segment in Receiver::new(keyring).service(&mpd).segments(Output::Renderer) {
//!     let segment = segment?;
//!     println!("{}: {} clear bytes, {}", segment.item.path, segment.data.len(), segment.item.protection);
//! }
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! In async code, on any runtime, the loop is `while let Some(segment) = segments.recv().await`: the card, the network
//! and the ciphers work on the receiver's own threads.
//!
//! | To swap | Implement | And give it to |
//! |---|---|---|
//! | the card's driver | [`bcast_card::Transport`] | [`bcast_card::Card::open`] |
//! | where segments come from | [`Source`] | [`Receiver::source`] |
//! | where keys come from | [`KeySystem`] | [`Keyring::add_key_system`] |
//! | where clear media goes | [`Sink`] | [`Receiver::sink`] |

mod air;
mod decrypt;
mod engine;
mod error;
mod fetch;
mod gateway;
mod http;
mod key_system;
mod keyring;
mod opening;
mod outlet;
mod part;
mod pipeline;
mod pull;
mod receiver;
mod recording;
mod segments;
mod service;
mod sink;
mod source;
mod status;
mod udp;
mod warnings;

pub use bcast_terminal::{Output, Refusal};
pub use decrypt::decrypt;
pub use error::{Error, ErrorKind};
pub use gateway::{Gateway, GatewayOptions};
pub use http::{Http, HttpOptions};
pub use key_system::{KeyQuery, KeySystem, KnownKey, KnownKeys};
pub use keyring::{Keyring, Subscription};
pub use receiver::Receiver;
pub use segments::{Segment, Segments};
pub use sink::{Folder, Item, Role, Sink};
pub use source::{Body, Source};
pub use status::{BroadcastStatus, CardStatus, Monitor, Status, Summary, Undelivered};
pub use url::Url;

/// Compiles the guide's examples.
#[cfg(doctest)]
#[doc = include_str!("../../../docs/library.md")]
struct Guide;
