//! What a service has to send, whether it is stored or made as it goes.

use std::net::SocketAddr;
use std::time::Duration;

use bcast_dash::Url;

use crate::Error;

pub(crate) const MPD_TYPE: &str = "application/dash+xml";
pub(crate) const MIKEY_TYPE: &str = "application/mikey";
pub(crate) const BYTES_TYPE: &str = "application/octet-stream";

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct File {
    pub url: Url,
    pub content_type: String,
    pub data: Vec<u8>,
}

pub(crate) struct Segment {
    pub start: Duration,
    pub duration: Duration,
    pub file: File,
    /// What a terminal needs beside it: licences, keys and tags.
    pub companions: Vec<File>,
    /// The STKMs to repeat while it is on the air, each after its place in the order of the keys.
    pub stkms: Vec<(u64, Vec<u8>)>,
}

/// How STKMs are sent, if not inside the media or on request.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum KeyPath {
    /// The MPD does not say, so the SDP does.
    Unsignalled,
    Udp(SocketAddr),
    /// Without a location, the session has no FDT.
    Flute {
        destination: SocketAddr,
        tsi: u64,
        toi: u128,
        location: Option<Url>,
    },
}

pub(crate) trait Programme: Send {
    fn key_path(&self) -> Option<KeyPath>;

    /// When the next segment starts; `None` after the last.
    fn next_start(&self) -> Option<Duration>;

    fn next_segment(&mut self) -> Result<Option<Segment>, Error>;

    /// What a terminal that joins at `time` needs first: the MPD, then the init segments.
    fn carousel(&mut self, time: Duration) -> Result<Vec<File>, Error>;

    /// The LTKMs for `time` and soon after, in the order that a card must get them.
    fn ltkms(&mut self, time: Duration) -> Result<Vec<Vec<u8>>, Error>;
}
