//! The operator's side, simulated: the BSF, the key issuer and the STKM server, over real HTTP.
//!
//! ```
//! use bcast_card::{Card, CardKind, FixedPins};
//! use bcast_mikey::Key;
//! use bcast_network::{Config, Network, Service};
//! use bcast_uicc::{Profile, Uicc};
//!
//! let profile = Profile::new(CardKind::BcastUsim, "001010000000001", Key::new([1; 16]), Key::new([2; 16]))?;
//! let mut config = Config::new(Service::new("bsm.bcast.example"));
//! config.subscribers.push(profile.clone());
//! let network = Network::start(config, |event| println!("{event}"))?;
//!
//! // Any HTTP client reaches it at `network.url()`. The handle itself is one that needs no socket.
//! let mut card = Card::new(Uicc::new(&profile), FixedPins::default());
//! let bootstrap = bcast_gba::bootstrap(&mut card, &network, Some(&network.url()))?;
//! assert!(bootstrap.btid.ends_with("@bsf.bcast.example"));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod bsf;
mod config;
mod event;
mod issuer;
mod operator;
mod server;
mod service;

pub use config::{Config, Delivery};
pub use event::Event;
pub use server::Network;
pub use service::{OfferedKey, Service};
