//! UDP datagrams in packet captures: pcap and pcapng are read as a stream, and pcap is written.
//!
//! ```
//! use bcast_flute::capture::{Datagram, Reader, Writer};
//!
//! let sent = Datagram {
//!     time: std::time::UNIX_EPOCH,
//!     source: "192.0.2.1:5000".parse()?,
//!     destination: "239.255.0.1:4000".parse()?,
//!     payload: b"hello",
//! };
//! let mut writer = Writer::new(Vec::new())?;
//! writer.write(&sent)?;
//! let file = writer.into_inner();
//! assert_eq!(Reader::new(&file[..])?.next_datagram()?, Some(sent));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod container;
mod network;
mod writer;

use std::io::{self, Read};
use std::net::SocketAddr;
use std::time::SystemTime;

use self::container::Container;
use self::network::{Network, Payload};
pub use self::writer::Writer;

/// A UDP datagram.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Datagram<'a> {
    /// When it was captured; for a fragmented one, its last fragment.
    pub time: SystemTime,
    /// Who sent it.
    pub source: SocketAddr,
    /// Where to.
    pub destination: SocketAddr,
    /// What follows the UDP header.
    pub payload: &'a [u8],
}

/// Why a capture could not be read to its end.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// Reading failed.
    #[error(transparent)]
    Io(#[from] io::Error),
    /// The file is of another kind.
    #[error("it is neither pcap nor pcapng; if it is compressed, decompress it first")]
    NotCapture,
    /// The file ends inside a record, as when a capture is killed. All before it is good.
    #[error("the capture is cut off in the record at byte {offset}; what came before it was read")]
    CutOff {
        /// Where the record starts.
        offset: u64,
    },
    /// A record contradicts itself or the file.
    #[error("the record at byte {offset} is damaged: {cause}; capture again, or mend the file with pcapfix")]
    Damaged {
        /// Where the record starts.
        offset: u64,
        /// What is wrong with it.
        cause: &'static str,
    },
    /// The file is over one of the [`limits`](crate::limits).
    #[error("the record at byte {offset} passes the limit of {limit} {what}; the file is probably damaged")]
    Limit {
        /// Where the record starts.
        offset: u64,
        /// What was counted.
        what: &'static str,
        /// How many are allowed.
        limit: usize,
    },
    /// No frame of the capture is of a link type that is read.
    #[error("link type {0} is not supported; capture as Ethernet, Linux cooked, loopback or raw IP")]
    LinkType(u16),
}

/// What a [`Reader`] has met so far.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Bytes of the file.
    pub bytes: u64,
    /// Frames of any kind.
    pub frames: u64,
    /// UDP datagrams.
    pub datagrams: u64,
    /// Those of them that were put together from IP fragments.
    pub reassembled: u64,
    /// Frames that were skipped because the capture kept only their start (its snap length).
    pub truncated: u64,
    /// Frames that were skipped because their link type is not read.
    pub unsupported: u64,
}

/// Whether a file that starts with these bytes is a capture.
pub fn is_capture(start: &[u8]) -> bool {
    container::recognises(start)
}

/// Reads the UDP datagrams of a capture, in constant memory. It buffers its input itself.
///
/// Checksums are not verified: a sender's own capture has none yet when its network card computes them.
pub struct Reader<R> {
    container: Container<R>,
    network: Network,
    stats: Stats,
    unsupported_link: u16,
}

impl<R> std::fmt::Debug for Reader<R> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Reader").field("stats", &self.stats).finish_non_exhaustive()
    }
}

impl<R: Read> Reader<R> {
    /// Reads the file's header.
    pub fn new(input: R) -> Result<Self, Error> {
        Ok(Self {
            container: Container::new(input)?,
            network: Network::default(),
            stats: Stats::default(),
            unsupported_link: 0,
        })
    }

    /// The next datagram, or `None` at the file's end. Frames of other protocols are skipped.
    pub fn next_datagram(&mut self) -> Result<Option<Datagram<'_>>, Error> {
        while let Some(frame) = self.container.next_frame()? {
            self.stats.frames += 1;
            let bytes = self.container.bytes(frame.range.clone());
            let Ok(packet) = network::ip_packet(frame.link, bytes) else {
                (self.stats.unsupported, self.unsupported_link) = (self.stats.unsupported + 1, frame.link);
                continue;
            };
            let Some(udp) = packet.and_then(|packet| self.network.udp(frame.time, packet)) else {
                self.stats.truncated += u64::from(frame.truncated);
                continue;
            };
            self.stats.datagrams += 1;
            let payload = match udp.payload {
                Payload::InPacket(range) => {
                    let start = frame.range.end - packet.map_or(0, <[u8]>::len);
                    self.container.bytes(start + range.start..start + range.end)
                }
                Payload::Reassembled(range) => {
                    self.stats.reassembled += 1;
                    self.network.reassembled(range)
                }
            };
            return Ok(Some(Datagram { time: frame.time, source: udp.source, destination: udp.destination, payload }));
        }
        if self.stats.frames > 0 && self.stats.unsupported == self.stats.frames {
            return Err(Error::LinkType(self.unsupported_link));
        }
        Ok(None)
    }

    /// The counters so far.
    pub fn stats(&self) -> Stats {
        Stats { bytes: self.container.offset(), ..self.stats }
    }
}
