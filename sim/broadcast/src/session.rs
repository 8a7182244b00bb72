//! One FLUTE session: files in, ALC packets out.
//!
//! Each object gets a sender of its own from the `flute` crate, and an FDT instance that lists it alone. The schedule
//! is then ours, and nothing piles up however long the session runs.

use std::net::SocketAddr;
use std::time::{Duration, SystemTime};

use bcast_flute::Packet;
use flute::core::lct::Cenc;
use flute::core::{Oti, UDPEndpoint};
use flute::sender::{Config, FdtXmlProfile, ObjectDesc, Profile, Sender, TransferConfig};

use crate::programme::{File, MIKEY_TYPE, MPD_TYPE};
use crate::{Error, Fec, Options};

/// Larger blocks repair hardly better, and decode more slowly.
const BLOCK_SYMBOLS: u16 = 2048;
const SYMBOL_ALIGNMENT: u8 = 4;
const FDT_LIFETIME: Duration = Duration::from_secs(300);
const CLOSE_OBJECT_FLAG: u8 = 1;

/// An object's packets, and those of its FDT.
#[derive(Default)]
pub(crate) struct Packets {
    pub fdt: Vec<Vec<u8>>,
    pub object: Vec<Vec<u8>>,
}

impl Packets {
    /// The object's packets with its FDT first, and spread among them until it has come `copies` times.
    pub fn with_fdt(self, copies: usize) -> Vec<Vec<u8>> {
        let (count, mut object, mut packets) = (self.object.len(), self.object.into_iter(), Vec::new());
        for copy in 0..copies {
            packets.extend_from_slice(&self.fdt);
            packets.extend(object.by_ref().take((copy + 1) * count / copies - copy * count / copies));
        }
        packets.extend(object);
        packets
    }
}

pub(crate) struct Session {
    pub destination: SocketAddr,
    tsi: u64,
    next_instance: u32,
}

impl Session {
    pub fn new(destination: SocketAddr, tsi: u64) -> Self {
        Self { destination, tsi, next_instance: 1 }
    }

    fn sender(&self, toi: u128, options: &Options) -> Sender {
        let config = Config {
            profile: Profile::RFC3926,
            fdt_xml_profile: FdtXmlProfile::Ts26346L6,
            fdt_inband_sct: false,
            fdt_duration: FDT_LIFETIME,
            fdt_start_id: self.next_instance,
            toi_initial_value: Some(toi),
            ..Config::default()
        };
        let endpoint = UDPEndpoint::new(None, self.destination.ip().to_string(), self.destination.port());
        Sender::new(endpoint, self.tsi, &Oti::new_no_code(options.symbol_length, BLOCK_SYMBOLS), &config)
    }

    /// `comes_again` is for an object of a carousel, which must not be closed.
    pub fn packets(
        &mut self,
        file: File,
        toi: u128,
        comes_again: bool,
        now: SystemTime,
        options: &Options,
    ) -> Result<Packets, Error> {
        let File { url, content_type, data } = file;
        let refused = |cause: flute::error::FluteError| {
            Error::unsuitable(&url, format_args!("FLUTE cannot carry it: {}", cause.0))
        };
        let (is_mpd, is_key) = (content_type == MPD_TYPE, content_type == MIKEY_TYPE);
        // What is compressed or fits one symbol is small, and is repeated instead.
        let fec = if is_mpd || data.len() <= options.symbol_length.into() { Fec::None } else { options.fec };
        let oti = oti(fec, data.len(), options).map_err(refused)?;
        let config = TransferConfig {
            cenc: if is_mpd { Cenc::Gzip } else { Cenc::Null },
            oti: Some(oti),
            ..TransferConfig::default()
        };
        // Only its digest tells one STKM from the next under the same TOI.
        let object = ObjectDesc::create_from_buffer(data, &content_type, &url, options.md5 || is_key, config)
            .map_err(refused)?;
        let mut sender = self.sender(toi, options);
        sender.add_object(0, object).and_then(|_| sender.publish(now)).map_err(refused)?;
        self.next_instance = (self.next_instance + 1) & 0xF_FFFF;

        let mut packets = Packets::default();
        while let Some(mut packet) = sender.read(now) {
            if Packet::parse(&packet).is_ok_and(|packet| packet.toi == 0) {
                packets.fdt.push(packet);
            } else {
                packet[1] &= if comes_again { !CLOSE_OBJECT_FLAG } else { u8::MAX };
                packets.object.push(packet);
            }
        }
        Ok(packets)
    }

    pub fn closing(&self, now: SystemTime, options: &Options) -> Vec<u8> {
        self.sender(1, options).read_close_session(now)
    }
}

fn oti(fec: Fec, length: usize, options: &Options) -> flute::error::Result<Oti> {
    let symbols = length.div_ceil(options.symbol_length.into()).max(1);
    let in_block = symbols.div_ceil(symbols.div_ceil(BLOCK_SYMBOLS.into()));
    let repair =
        ((in_block * usize::from(options.repair_percent)).div_ceil(100) as u16).max(options.min_repair_symbols);
    match fec {
        Fec::None => Ok(Oti::new_no_code(options.symbol_length, BLOCK_SYMBOLS)),
        Fec::Raptor => Oti::new_raptor(options.symbol_length, BLOCK_SYMBOLS, repair, 1, SYMBOL_ALIGNMENT),
        Fec::RaptorQ => Oti::new_raptorq(options.symbol_length, BLOCK_SYMBOLS, repair, 1, SYMBOL_ALIGNMENT),
    }
}
