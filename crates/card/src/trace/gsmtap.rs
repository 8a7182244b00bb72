//! APDUs as a pcap capture of GSMTAP packets, which Wireshark dissects.

use std::{
    io::{self, Write},
    time::{SystemTime, UNIX_EPOCH},
    vec::Vec,
};

use super::Event;
use crate::wire::Command;

const LINKTYPE_IPV4: u32 = 228;
const GSMTAP_PORT: u16 = 4729;
/// Version 2, four words long, type SIM, subtype APDU.
const GSMTAP_HEADER: [u8; 16] = [2, 4, 4, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];

/// Writes a capture. Each packet is flushed, so the file can be read however the program ends.
pub struct Gsmtap<W> {
    out: W,
}

impl<W: Write> Gsmtap<W> {
    /// Writes the capture's header.
    pub fn new(mut out: W) -> io::Result<Self> {
        let words = [0xA1B2_C3D4, 0x0002_0004, 0, 0, 0xFFFF, LINKTYPE_IPV4];
        out.write_all(words.map(u32::to_be_bytes).as_flattened())?;
        out.flush()?;
        Ok(Self { out })
    }

    /// Adds one exchange, with its secrets as zeros. One that got no answer is left out.
    pub fn write(&mut self, event: &Event, time: SystemTime) -> io::Result<()> {
        let (Some(command), Some(_)) = (Command::parse(&event.command), event.status) else {
            return Ok(());
        };
        // GSMTAP carries what T=0 puts on the wire: five header bytes, the data of either direction, the status.
        let answered = event.response.len().saturating_sub(2);
        let p3 = match (command.data.len(), answered) {
            (0, 0) => command.le.unwrap_or(0),
            (0, length) | (length, _) => length as u8,
        };
        let header = [command.cla, command.ins, command.p1, command.p2, p3];
        if command.data.is_empty() || answered == 0 {
            return self.packet(&[&header, command.data, &event.response], time);
        }
        // An APDU with data both ways is shown as T=0 would have split it.
        self.packet(&[&header, command.data, &[0x61, answered as u8]], time)?;
        self.packet(&[&[command.cla, crate::wire::ins::GET_RESPONSE, 0, 0, answered as u8], &event.response], time)
    }

    fn packet(&mut self, parts: &[&[u8]], time: SystemTime) -> io::Result<()> {
        let apdu = parts.concat();
        let udp_length = u16::try_from(8 + GSMTAP_HEADER.len() + apdu.len()).unwrap_or(u16::MAX).min(u16::MAX - 20);
        let ip_length = udp_length + 20;
        let mut ip = [0x4500, ip_length, 0, 0, 0x4011, 0, 0x7F00, 1, 0x7F00, 1];
        let sum: u32 = ip.iter().map(|&word| u32::from(word)).sum();
        ip[5] = !(sum % 0xFFFF) as u16;

        let since = time.duration_since(UNIX_EPOCH).unwrap_or_default();
        let record = [since.as_secs() as u32, since.subsec_micros(), ip_length.into(), ip_length.into()];
        let mut packet = Vec::from(record.map(u32::to_be_bytes).as_flattened());
        packet.extend(ip.map(u16::to_be_bytes).as_flattened());
        packet.extend([GSMTAP_PORT, GSMTAP_PORT, udp_length, 0].map(u16::to_be_bytes).as_flattened());
        packet.extend(GSMTAP_HEADER);
        packet.extend(apdu);
        packet.truncate(16 + usize::from(ip_length));
        self.out.write_all(&packet)?;
        self.out.flush()
    }
}
