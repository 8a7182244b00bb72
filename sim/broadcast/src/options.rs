//! How services are carried, and where to.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use bcast_dash::Url;

use crate::Error;

/// The FEC scheme of the media.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Fec {
    /// Compact No-Code: no repair.
    None,
    /// Raptor, the code of MBMS.
    Raptor,
    /// RaptorQ.
    RaptorQ,
}

/// What all services of a broadcast share. The default is lossless, without FEC, and without end.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// No segment starts at or after this time, and then the sessions are closed.
    pub duration: Option<Duration>,
    /// The FEC scheme.
    pub fec: Fec,
    /// Repair symbols for every hundred source symbols. The default is 25.
    pub repair_percent: u16,
    /// The fewest repair symbols for a block: a percentage is too little for a small object. The default is 16.
    pub min_repair_symbols: u16,
    /// Bytes in a symbol: a multiple of 4, from 64. The default is 1400.
    pub symbol_length: u16,
    /// Whether FDTs give each segment's Content-MD5.
    pub md5: bool,
    /// How often the MPD, the init segments and any pushed LTKMs come round. The default is 1 s.
    pub carousel: Duration,
    /// How often an STKM is repeated while segments under its key are on the air. The default is 100 ms.
    pub stkm_interval: Duration,
    /// The share of broadcast packets that is lost, from 0 to 1.
    pub loss: f64,
    /// The mean number of packets lost in a row; at 1, the default, losses are independent.
    pub burst: f64,
    /// The share of broadcast packets that is delayed by up to 50 ms, and so overtaken.
    pub reorder: f64,
    /// Decides which packets those are.
    pub seed: u64,
    /// The sender's address. It goes into the SDP's source filter.
    pub source: Option<IpAddr>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            duration: None,
            fec: Fec::None,
            repair_percent: 25,
            min_repair_symbols: 16,
            symbol_length: 1400,
            md5: false,
            carousel: Duration::from_secs(1),
            stkm_interval: Duration::from_millis(100),
            loss: 0.0,
            burst: 1.0,
            reorder: 0.0,
            seed: 1,
            source: None,
        }
    }
}

impl Options {
    pub(crate) fn check(&self) -> Result<(), Error> {
        let is_share = |share: f64| (0.0..=1.0).contains(&share);
        let is_interval = |interval| (Duration::from_millis(10)..=Duration::from_secs(3600)).contains(&interval);
        let demands = [
            (is_share(self.loss) && is_share(self.reorder), "loss and reordering must be from 0 to 100%"),
            ((1.0..=1e6).contains(&self.burst), "a burst must be 1 to 1,000,000 packets"),
            (
                self.burst == 1.0 || self.loss <= self.burst / (self.burst + 1.0),
                "bursts so short cannot make so much loss; lengthen them",
            ),
            (
                self.repair_percent <= 400 && self.min_repair_symbols <= 8000,
                "repair must be at most 400%, and 8000 symbols",
            ),
            (
                (64..=65_000).contains(&self.symbol_length) && self.symbol_length.is_multiple_of(4),
                "a symbol must be 64 to 65,000 bytes, and a multiple of 4",
            ),
            (is_interval(self.carousel) && is_interval(self.stkm_interval), "repeats must be 10 ms to an hour apart"),
        ];
        demands.into_iter().find(|(holds, _)| !holds).map_or(Ok(()), |(_, why)| Err(Error::Options(why)))
    }
}

/// Where one service is sent.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Route {
    /// The FLUTE session's address and port.
    pub media: SocketAddr,
    /// Its TSI.
    pub tsi: u16,
    /// The SDP's STKM stream, for a service whose STKMs have no other way. The default is the next port.
    pub stkms: SocketAddr,
    /// Where LTKMs are pushed, without loss, as an issuer would. By default they are not.
    pub ltkms: Option<SocketAddr>,
    /// The folder that Content-Locations are in. The default is `http://bcast.example/TSI/`.
    pub base_url: Url,
}

impl Route {
    /// A route with the defaults.
    pub fn new(media: SocketAddr, tsi: u16) -> Self {
        let base_url = Url::parse(&format!("http://bcast.example/{tsi}/")).expect("it is a URL for any number");
        Self {
            media,
            tsi,
            stkms: SocketAddr::new(media.ip(), media.port().wrapping_add(1).max(1)),
            ltkms: None,
            base_url,
        }
    }
}
