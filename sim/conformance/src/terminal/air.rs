//! A case's broadcast: FLUTE version 1 without FEC or loss, in an order that the case controls packet by packet.

use std::{
    io::{self, Read},
    net::{IpAddr, Ipv4Addr, SocketAddr},
    time::{Duration, SystemTime},
};

use bcast_flute::capture::{Datagram, Writer};
use bcast_packager::StkmDelivery;

use super::{
    case::Stkms,
    stage::{MPD, Stage},
};

const GROUP: IpAddr = IpAddr::V4(Ipv4Addr::new(239, 255, 0, 1));
const SENDER: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 40084);
const TSI: u16 = 16;
const TSI_WITHOUT_FDT: u16 = 17;
const STKM_TOI: u16 = 1000;
const STKM_OBJECT: &str = "stkm/00001.mikey";
const EXT_FDT: [u8; 4] = [192, 0x10, 0, 1];
const EXT_CENC_GZIP: [u8; 4] = [193, 3, 0, 0];
const SYMBOL: usize = 1400;
/// In symbols; every object fits one source block.
const BLOCK: u32 = 65_535;
/// The capture starts with 2026, and its FDT is good until 2034, in NTP seconds.
const START: Duration = Duration::from_secs(1_767_225_600);
const EXPIRES: u32 = 4_250_000_000;
/// How often each STKM is sent before a segment, and again after it.
const REPEATS: usize = 3;

/// Where a broadcast goes.
#[derive(Clone, Copy)]
pub(crate) struct Channels {
    pub session: SocketAddr,
    pub stkms: SocketAddr,
}

impl Channels {
    /// These appear in captures only; nothing is ever sent to them.
    pub const MULTICAST: Self = Self { session: SocketAddr::new(GROUP, 40085), stkms: SocketAddr::new(GROUP, 40086) };

    /// The STKM as a FLUTE object: in the session's FDT if it has an `origin`, and otherwise in a session without.
    pub fn stkm_object(self, origin: Option<&str>) -> StkmDelivery {
        StkmDelivery::Flute {
            destination: self.session,
            tsi: if origin.is_some() { TSI } else { TSI_WITHOUT_FDT },
            toi: STKM_TOI.into(),
            content_location: origin.map(|origin| format!("{origin}/{STKM_OBJECT}")),
        }
    }
}

pub(crate) struct Packet {
    /// From the start.
    pub time: Duration,
    pub destination: SocketAddr,
    pub payload: Vec<u8>,
    /// What it is the last packet of, in words.
    pub ends: Option<String>,
}

pub(crate) struct Broadcast {
    pub sdp: String,
    pub packets: Vec<Packet>,
    channels: Channels,
    now: Duration,
}

impl Broadcast {
    pub fn of(stage: &Stage) -> Self {
        let (setup, service) = (&stage.case.service, &stage.service);
        let (channels, sdp) = (stage.channels, description(stage.channels, setup.stkms == Stkms::Sdp));
        let mut air = Self { sdp, packets: Vec::new(), channels, now: Duration::ZERO };
        let inits = service.streams.iter().filter_map(|stream| stream.init.as_ref()).map(|init| init.path.as_str());
        let mut rounds = vec![[MPD].into_iter().chain(inits).collect::<Vec<_>>()];
        rounds.extend((0..setup.segments as usize).map(|place| {
            let segments = service.streams.iter().filter_map(|stream| stream.segments.get(place));
            segments.map(|segment| segment.part.path.as_str()).collect()
        }));
        rounds.iter_mut().for_each(|paths| paths.retain(|path| service.files.contains_key(*path)));
        let listed: Vec<_> = (1..).zip(rounds.concat()).collect();

        let stkm = Some((STKM_TOI, STKM_OBJECT)).filter(|_| setup.stkms == Stkms::Flute);
        air.send_object("the FDT", TSI, 0, &EXT_FDT, fdt(stage, listed.iter().copied().chain(stkm)).as_bytes());
        for (number, paths) in (0..).zip(&rounds) {
            if !setup.late {
                air.send_stkms(stage, number, true);
            }
            for (toi, path) in listed.iter().filter(|(_, path)| paths.contains(path)) {
                air.send_object(path, TSI, *toi, &[], &service.files[*path]);
            }
            air.send_stkms(stage, number, setup.late);
            air.now = Duration::from_millis(1024 * u64::from(number + 1));
        }
        air
    }

    fn send(&mut self, destination: SocketAddr, payload: Vec<u8>) {
        self.now += Duration::from_millis(2);
        self.packets.push(Packet { time: self.now, destination, payload, ends: None });
    }

    fn announce(&mut self, what: String) {
        if let Some(last) = self.packets.last_mut() {
            last.ends = Some(what);
        }
    }

    /// RFC 3451, 5.1, with a 16-bit TSI and TOI; RFC 3926, 3.4.1 and 5.1.
    fn send_object(&mut self, name: &str, tsi: u16, toi: u16, extension: &[u8], bytes: &[u8]) {
        let length = ((bytes.len() as u64) << 16).to_be_bytes();
        let extensions = [extension, &[64, 4], &length, &(SYMBOL as u16).to_be_bytes(), &BLOCK.to_be_bytes()].concat();
        let start = [0x10, 0x10, 3 + extensions.len() as u8 / 4, 0, 0, 0, 0, 0];
        let header = [&start[..], &tsi.to_be_bytes(), &toi.to_be_bytes(), &extensions].concat();
        for (id, symbol) in (0u32..).zip(bytes.chunks(SYMBOL)) {
            self.send(self.channels.session, [&header, &id.to_be_bytes()[..], symbol].concat());
        }
        self.announce(format!("FLUTE {tsi}/{toi}: {name}, {} bytes", bytes.len()));
    }

    /// The STKMs that go with a segment. The bad ones that a case puts first come only the `first` time.
    fn send_stkms(&mut self, stage: &Stage, number: u32, first: bool) {
        let current = stage.teks_of(Some(number));
        let replays =
            (1..number).flat_map(|earlier| stage.teks_of(Some(earlier))).filter(|&tek| stage.keys[tek].replayed);
        for tek in current.iter().copied().chain(replays) {
            let key = &stage.keys[tek];
            match stage.case.service.stkms {
                Stkms::Flute if first => self.send_object("the STKM", TSI, STKM_TOI, &[], &key.stkm),
                Stkms::FluteWithoutFdt if first && stage.case.service.gzip => {
                    self.send_object("the STKM in gzip", TSI_WITHOUT_FDT, STKM_TOI, &EXT_CENC_GZIP, &gzip(&key.stkm));
                }
                Stkms::FluteWithoutFdt if first => {
                    self.send_object("the STKM", TSI_WITHOUT_FDT, STKM_TOI, &[], &key.stkm)
                }
                Stkms::Udp | Stkms::Sdp => {
                    for message in key.before.iter().filter(|_| first && current.contains(&tek)) {
                        self.send(self.channels.stkms, message.clone());
                        self.announce(format!("UDP: another STKM for {}", key.id));
                    }
                    (0..REPEATS).for_each(|_| self.send(self.channels.stkms, key.stkm.clone()));
                    self.announce(format!("UDP: the STKM of {}, {REPEATS} times", key.id));
                }
                _ => {}
            }
        }
    }

    pub fn capture(&self) -> io::Result<Vec<u8>> {
        let mut writer = Writer::new(Vec::new())?;
        for Packet { time, destination, payload, .. } in &self.packets {
            let time = SystemTime::UNIX_EPOCH + START + *time;
            writer.write(&Datagram { time, source: SENDER, destination: *destination, payload })?;
        }
        Ok(writer.into_inner())
    }
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut packed = Vec::new();
    let encoded = flate2::read::GzEncoder::new(bytes, flate2::Compression::default()).read_to_end(&mut packed);
    encoded.expect("memory can be read");
    packed
}

fn fdt<'a>(stage: &Stage, objects: impl Iterator<Item = (u16, &'a str)>) -> String {
    let file = |(toi, path)| {
        let kind = match path {
            MPD => "application/dash+xml",
            STKM_OBJECT => "application/vnd.oma.bcast.stkm",
            _ => "application/mp4",
        };
        let (origin, length) = (&stage.origin, stage.service.files.get(path).map_or(0, Vec::len));
        format!(
            r#"<File TOI="{toi}" Content-Location="{origin}/{path}" Content-Length="{length}" Content-Type="{kind}"/>"#
        )
    };
    format!(
        r#"<?xml version="1.0" encoding="UTF-8"?><FDT-Instance xmlns="urn:IETF:metadata:2005:FLUTE:FDT" Expires="{EXPIRES}" FEC-OTI-FEC-Encoding-ID="0" FEC-OTI-Encoding-Symbol-Length="{SYMBOL}" FEC-OTI-Maximum-Source-Block-Length="{BLOCK}">{}</FDT-Instance>"#,
        objects.map(file).collect::<String>()
    )
}

fn description(channels: Channels, with_stkm_stream: bool) -> String {
    let host = channels.session.ip();
    let ttl = if host.is_multicast() { "/1" } else { "" };
    let (sender, port, stkm_port) = (SENDER.ip(), channels.session.port(), channels.stkms.port());
    let mut text = format!(
        "v=0\r\no=- 1 1 IN IP4 {sender}\r\ns=Conformance\r\nt=0 0\r\na=bcastversion:1.3\r\n\
         a=source-filter: incl IN IP4 * {sender}\r\na=flute-tsi:{TSI}\r\n\
         m=application {port} FLUTE/UDP 0\r\nc=IN IP4 {host}{ttl}\r\n"
    );
    if with_stkm_stream {
        text += &format!(
            "a=stkmstream:1\r\nm=application {stkm_port} udp vnd.oma.bcast.stkm\r\nc=IN IP4 {host}{ttl}\r\n\
             a=fmtp:vnd.oma.bcast.stkm streamid=1; kmstype=oma-bcast-gba_u-mbms\r\n"
        );
    }
    text
}
