//! Literal packets, another implementation's packets, session descriptions and captures.

mod capture;
mod carousel;
mod limits;
mod other_sender;
mod packets;
mod sdp;

use std::io::Write;
use std::time::{Duration, SystemTime};

use bcast_flute::{Cause, Config, Event, Receiver};

/// The symbol length and source block length of the hand-made sessions.
const SYMBOL: usize = 4;
const BLOCK: usize = 1000;
/// When they start, in NTP seconds.
const START: u64 = 4_000_000_000;

fn start() -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_secs(START - 2_208_988_800)
}

/// A packet with TSI 1, a 16-bit TOI and one source block.
fn packet(toi: u16, extensions: &[u8], id: u16, symbols: &[u8]) -> Vec<u8> {
    let fixed = [0x10, 0x10, 3 + extensions.len() as u8 / 4, 0, 0, 0, 0, 0, 0, 1];
    [&fixed[..], &toi.to_be_bytes(), extensions, &[0, 0], &id.to_be_bytes(), symbols].concat()
}

fn fti(length: usize, symbol: usize) -> Vec<u8> {
    let length = (length as u64) << 16;
    [&[64, 4][..], &length.to_be_bytes(), &(symbol as u16).to_be_bytes(), &(BLOCK as u32).to_be_bytes()].concat()
}

fn object(toi: u16, extensions: &[u8], data: &[u8]) -> Vec<Vec<u8>> {
    (0..).zip(data.chunks(SYMBOL)).map(|(id, symbol)| packet(toi, extensions, id, symbol)).collect()
}

fn raw_fdt(instance: u32, extensions: &[u8], xml: &[u8]) -> Vec<Vec<u8>> {
    let extensions = [&(0xC010_0000 | instance).to_be_bytes()[..], &fti(xml.len(), 60_000), extensions].concat();
    (0..).zip(xml.chunks(60_000)).map(|(id, symbol)| packet(0, &extensions, id, symbol)).collect()
}

fn fdt_xml(expires: u64, files: &str) -> String {
    format!(
        "<FDT-Instance Expires='{expires}' FEC-OTI-FEC-Encoding-ID='0' FEC-OTI-Encoding-Symbol-Length='{SYMBOL}'
           FEC-OTI-Maximum-Source-Block-Length='{BLOCK}'>{files}</FDT-Instance>"
    )
}

fn fdt(instance: u32, files: &str) -> Vec<Vec<u8>> {
    raw_fdt(instance, &[], fdt_xml(START + 1_000_000, files).as_bytes())
}

fn file(toi: u16, name: &str, length: usize) -> String {
    format!("<File TOI='{toi}' Content-Location='{name}' Content-Length='{length}'/>")
}

fn gzip(data: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(data).unwrap();
    encoder.finish().unwrap()
}

/// An event, as the tests compare it. An object without a name is called `?`.
#[derive(Debug, PartialEq)]
enum Seen {
    Got(String, Vec<u8>),
    Lost(String, Cause),
    Closed,
}

fn got(name: &str, data: impl AsRef<[u8]>) -> Seen {
    Seen::Got(name.into(), data.as_ref().into())
}

fn lost(name: &str, cause: Cause) -> Seen {
    Seen::Lost(name.into(), cause)
}

/// A receiver on virtual time.
struct Terminal {
    receiver: Receiver,
    now: SystemTime,
}

impl Terminal {
    fn new() -> Self {
        Self::with_memory(Config::default().memory)
    }

    fn with_memory(memory: usize) -> Self {
        let mut config = Config::default();
        config.memory = memory;
        Self { receiver: Receiver::new(config), now: start() }
    }

    fn events(&mut self) -> Vec<Seen> {
        let name = |location: Option<String>| location.unwrap_or("?".into());
        let seen = std::iter::from_fn(|| self.receiver.poll_event()).map(|event| match event {
            Event::Object(object) => Seen::Got(name(object.location), object.data),
            Event::Lost(loss) => Seen::Lost(name(loss.location), loss.cause),
            _ => Seen::Closed,
        });
        seen.collect()
    }

    fn hear(&mut self, packets: &[Vec<u8>]) -> Vec<Seen> {
        let mut seen = Vec::new();
        for packet in packets {
            let _ = self.receiver.handle_packet(self.now, (), packet);
            seen.extend(self.events());
        }
        seen
    }

    fn wait(&mut self, seconds: u64) -> Vec<Seen> {
        self.now += Duration::from_secs(seconds);
        self.receiver.handle_timeout(self.now);
        self.events()
    }

    fn finish(&mut self) -> Vec<Seen> {
        self.receiver.finish();
        assert_eq!(self.receiver.stats().memory, 0);
        self.events()
    }
}
