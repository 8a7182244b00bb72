//! A broadcaster for laboratories: protected DASH over FLUTE, with its key messages, and loss to order.
//!
//! A [`Broadcast`] is an iterator of [`Transmission`]s on virtual time. [`Broadcast::send`] puts them on the network
//! at their times, and [`Broadcast::write_capture`] into a file. It carries any number of services, each either
//! [`Stored`] by the packager or a clear clip [`Looped`] without end. The FLUTE packets are the `flute` crate's.
//!
//! ```
//! use bcast_broadcast::{Broadcast, Looped, Options, Route};
//! use std::time::{Duration, SystemTime};
//!
//! let mut options = Options::default();
//! options.duration = Some(Duration::from_secs(3));
//! let mut broadcast = Broadcast::new(SystemTime::now(), options)?;
//! let service = Looped::new(bcast_packager::clip(), bcast_packager::Options::default());
//! let subscriber = broadcast.add_looped(service, Route::new("127.0.0.1:4000".parse()?, 1))?;
//! assert_eq!(subscriber.ltkms.len(), 2);
//! assert!(broadcast.description().to_string().contains("m=application 4000 FLUTE/UDP 0"));
//! let capture = broadcast.write_capture(Vec::new())?;
//! assert!(capture.len() > 50_000);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod broadcast;
mod channel;
mod error;
mod looped;
mod options;
mod outlet;
mod programme;
mod service;
mod session;
mod stored;

pub use broadcast::{Broadcast, Stats, Subscriber, Transmission};
pub use error::Error;
pub use looped::Looped;
pub use options::{Fec, Options, Route};
pub use outlet::Network;
pub use stored::Stored;
