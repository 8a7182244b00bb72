//! What a simulated network is made of.

use std::{
    net::{Ipv4Addr, SocketAddr},
    time::Duration,
};

use bcast_uicc::Profile;

use crate::Service;

/// How the issuer delivers the LTKMs that are asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Delivery {
    /// In its reply.
    Reply,
    /// Over UDP, to this port at the address that asked.
    Push(u16),
}

/// A network's data and settings.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    /// The issuer and its keys.
    pub service: Service,
    /// The cards that the BSF knows. Each may have every key.
    pub subscribers: Vec<Profile>,
    /// The STKMs to serve. Of several for one TEK, the last is served.
    pub stkms: Vec<Vec<u8>>,
    /// Where all three servers listen; by default a free port on loopback.
    pub listen: SocketAddr,
    /// The name after the `@` of a B-TID.
    pub bsf_name: String,
    /// How long a bootstrapped key lasts; by default an hour.
    pub key_lifetime: Duration,
    /// By default in the reply.
    pub delivery: Delivery,
    /// Whether LTKMs ask for a verification, as they do by default.
    pub verification: bool,
}

impl Config {
    /// A network for this service, with no subscribers or STKMs yet.
    pub fn new(service: Service) -> Self {
        Self {
            service,
            subscribers: Vec::new(),
            stkms: Vec::new(),
            listen: (Ipv4Addr::LOCALHOST, 0).into(),
            bsf_name: "bsf.bcast.example".into(),
            key_lifetime: Duration::from_secs(3600),
            delivery: Delivery::Reply,
            verification: true,
        }
    }
}
