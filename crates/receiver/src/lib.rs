//! From a protected DASH service and a smartcard to clear segments.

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
