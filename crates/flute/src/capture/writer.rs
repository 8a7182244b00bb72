//! Writes datagrams as Ethernet frames in a pcap file.

use std::io::{self, Write};
use std::net::IpAddr;
use std::time::SystemTime;

use etherparse::PacketBuilder;

use super::Datagram;
use super::container::MICROSECOND_MAGIC;
use super::network::ETHERNET;

const SNAP_LENGTH: u32 = 262_144;
const HOP_LIMIT: u8 = 64;

/// Writes a pcap file. Give it a buffered output.
#[derive(Debug)]
pub struct Writer<W> {
    output: W,
    frame: Vec<u8>,
}

impl<W: Write> Writer<W> {
    /// Writes the file's header.
    pub fn new(mut output: W) -> io::Result<Self> {
        let version = 4 << 16 | 2;
        let header = [MICROSECOND_MAGIC, version, 0, 0, SNAP_LENGTH, ETHERNET.into()];
        output.write_all(header.map(u32::to_le_bytes).as_flattened())?;
        Ok(Self { output, frame: Vec::new() })
    }

    /// Adds a datagram, with its time cut to microseconds.
    pub fn write(&mut self, datagram: &Datagram) -> io::Result<()> {
        let invalid = |cause: &str| io::Error::new(io::ErrorKind::InvalidInput, cause);
        let link = PacketBuilder::ethernet2([2, 0, 0, 0, 0, 1], hardware_address(datagram.destination.ip()));
        let network = match (datagram.source.ip(), datagram.destination.ip()) {
            (IpAddr::V4(from), IpAddr::V4(to)) => link.ipv4(from.octets(), to.octets(), HOP_LIMIT),
            (IpAddr::V6(from), IpAddr::V6(to)) => link.ipv6(from.octets(), to.octets(), HOP_LIMIT),
            _ => return Err(invalid("a datagram's two addresses must both be IPv4 or both IPv6")),
        };
        self.frame.clear();
        let udp = network.udp(datagram.source.port(), datagram.destination.port());
        udp.write(&mut self.frame, datagram.payload).map_err(|_| invalid("a datagram is too long for IP"))?;
        let time = datagram.time.duration_since(SystemTime::UNIX_EPOCH).ok();
        let time = time.and_then(|time| Some((u32::try_from(time.as_secs()).ok()?, time.subsec_micros())));
        let (seconds, micros) = time.ok_or_else(|| invalid("pcap holds only times from 1970 to 2106"))?;
        let length = self.frame.len() as u32;
        self.output.write_all([seconds, micros, length, length].map(u32::to_le_bytes).as_flattened())?;
        self.output.write_all(&self.frame)
    }

    /// The output, to be flushed or closed.
    pub fn into_inner(self) -> W {
        self.output
    }
}

/// A group's Ethernet address (RFC 1112 and 2464), so that a replay of the file reaches its members.
fn hardware_address(destination: IpAddr) -> [u8; 6] {
    match destination {
        IpAddr::V4(group) if group.is_multicast() => {
            let [_, a, b, c] = group.octets();
            [0x01, 0x00, 0x5E, a & 0x7F, b, c]
        }
        IpAddr::V6(group) if group.is_multicast() => {
            let [.., a, b, c, d] = group.octets();
            [0x33, 0x33, a, b, c, d]
        }
        _ => [2, 0, 0, 0, 0, 2],
    }
}
