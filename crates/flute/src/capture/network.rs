//! From a frame to its UDP datagram: link headers, IP, and IP fragments.

use std::collections::VecDeque;
use std::net::{IpAddr, SocketAddr};
use std::ops::Range;
use std::time::{Duration, SystemTime};

use etherparse::{IpNumber, IpSlice, Ipv6ExtensionSlice};

use crate::limits::MAX_FRAGMENTED_DATAGRAMS;

pub(super) const ETHERNET: u16 = 1;
/// How long fragments wait for the rest (RFC 8200, 4.5, allows 60 s; IPv4's 16-bit IDs come round sooner).
const FRAGMENT_LIFETIME: Duration = Duration::from_secs(15);
const UDP_HEADER: usize = 8;

pub(super) struct UnknownLink;

/// The end of a frame from its IP header on, if it holds an IP packet.
pub(super) fn ip_packet(link: u16, frame: &[u8]) -> Result<Option<&[u8]>, UnknownLink> {
    let (mut type_at, mut header) = match link {
        ETHERNET => (12, 14),
        113 => (14, 16),                                     // Linux cooked
        276 => (0, 20),                                      // Linux cooked, version 2
        0 | 108 => return Ok(frame.get(4..)),                // BSD loopback
        12 | 14 | 101 | 228 | 229 => return Ok(Some(frame)), // raw IP
        _ => return Err(UnknownLink),
    };
    loop {
        match frame.get(type_at..type_at + 2) {
            Some([0x08, 0x00] | [0x86, 0xDD]) => return Ok(frame.get(header..)),
            Some([0x81, 0x00] | [0x88, 0xA8] | [0x91, 0x00]) => (type_at, header) = (header + 2, header + 4), // VLAN tags
            _ => return Ok(None),
        }
    }
}

pub(super) enum Payload {
    InPacket(Range<usize>),
    Reassembled(Range<usize>),
}

pub(super) struct Udp {
    pub source: SocketAddr,
    pub destination: SocketAddr,
    pub payload: Payload,
}

struct Partial {
    key: (IpAddr, IpAddr, u32),
    started: SystemTime,
    data: Vec<u8>,
    /// For each eight bytes, whether they have come.
    filled: Vec<bool>,
    missing: usize,
    has_last: bool,
}

#[derive(Default)]
pub(super) struct Network {
    partials: VecDeque<Partial>,
    whole: Vec<u8>,
}

impl Network {
    pub fn reassembled(&self, range: Range<usize>) -> &[u8] {
        &self.whole[range]
    }

    pub fn udp(&mut self, time: SystemTime, packet: &[u8]) -> Option<Udp> {
        let ip = IpSlice::from_slice(packet).ok()?;
        let (source, destination, content) = (ip.source_addr(), ip.destination_addr(), ip.payload());
        if content.ip_number != IpNumber::UDP {
            return None;
        }
        let bytes = if content.fragmented {
            let (id, offset, more) = match &ip {
                IpSlice::Ipv4(v4) => {
                    (v4.header().identification().into(), v4.header().fragments_offset(), v4.header().more_fragments())
                }
                IpSlice::Ipv6(v6) => v6.extensions().clone().into_iter().find_map(|extension| match extension {
                    Ipv6ExtensionSlice::Fragment(part) => {
                        Some((part.identification(), part.fragment_offset(), part.more_fragments()))
                    }
                    _ => None,
                })?,
            };
            self.whole =
                self.add_fragment(time, (source, destination, id), offset.value().into(), more, content.payload)?;
            &self.whole[..]
        } else {
            content.payload
        };
        let header: &[u8; UDP_HEADER] = bytes.first_chunk()?;
        let field = |at: usize| u16::from_be_bytes([header[at], header[at + 1]]);
        let end = Some(usize::from(field(4))).filter(|length| (UDP_HEADER..=bytes.len()).contains(length))?;
        let payload = if content.fragmented {
            Payload::Reassembled(UDP_HEADER..end)
        } else {
            let start = bytes.as_ptr().addr() - packet.as_ptr().addr();
            Payload::InPacket(start + UDP_HEADER..start + end)
        };
        Some(Udp {
            source: SocketAddr::new(source, field(0)),
            destination: SocketAddr::new(destination, field(2)),
            payload,
        })
    }

    /// `unit` counts eight bytes. Returns the whole datagram when this was the last piece missing.
    fn add_fragment(
        &mut self,
        time: SystemTime,
        key: (IpAddr, IpAddr, u32),
        unit: usize,
        more: bool,
        bytes: &[u8],
    ) -> Option<Vec<u8>> {
        self.partials.retain(|partial| time.duration_since(partial.started).unwrap_or_default() < FRAGMENT_LIFETIME);
        let end = Some(8 * unit + bytes.len()).filter(|end| *end <= 0xFFFF && (!more || end.is_multiple_of(8)))?;
        let place = self.partials.iter().position(|partial| partial.key == key).unwrap_or_else(|| {
            if self.partials.len() >= MAX_FRAGMENTED_DATAGRAMS {
                self.partials.pop_front();
            }
            self.partials.push_back(Partial {
                key,
                started: time,
                data: Vec::new(),
                filled: Vec::new(),
                missing: 0,
                has_last: false,
            });
            self.partials.len() - 1
        });
        let partial = &mut self.partials[place];
        let mut consistent = (!partial.has_last || end <= partial.data.len()) && (more || end >= partial.data.len());
        if end > partial.data.len() {
            partial.missing += end.div_ceil(8) - partial.filled.len();
            partial.data.resize(end, 0);
            partial.filled.resize(end.div_ceil(8), false);
        }
        for ((old, new), filled) in
            partial.data[8 * unit..end].chunks_mut(8).zip(bytes.chunks(8)).zip(&mut partial.filled[unit..])
        {
            consistent &= !*filled || old == new;
            partial.missing -= usize::from(!std::mem::replace(filled, true));
            old.copy_from_slice(new);
        }
        partial.has_last |= !more;
        // Fragments that contradict one another spoil the datagram (RFC 5722).
        if !consistent || partial.has_last && partial.missing == 0 {
            return self.partials.remove(place).map(|partial| partial.data).filter(|_| consistent);
        }
        None
    }
}
