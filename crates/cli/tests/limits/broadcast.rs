//! Captures: gzip bombs, objects that never end, and vast claims.

use crate::{
    Capped,
    manifests::{LIVE, SEGMENT, laughs, mpd},
};
use bcast_flute::capture::{Datagram, Writer};
use std::{
    io::Write,
    time::{Duration, SystemTime},
};

const SDP: &str = "v=0\nc=IN IP4 127.0.0.1\na=flute-tsi:1\nm=application 4000 FLUTE/UDP 0\n";
const EXTRACT: &str = "bcast extract a.pcap --out objects";
const RECEIVE: &str = "bcast receive a.sdp --pcap a.pcap --out out";
const TOO_LARGE: &str = "bytes that reception may use";

const SYMBOL: usize = 1400;
const MIB: usize = 1 << 20;
const GZIP: u8 = 3;
const NOW: u64 = 1_800_000_000;

/// A capture of one session, whose clock stands still unless a test moves it.
struct Air {
    capture: Writer<Vec<u8>>,
    fdts: u8,
    seconds: u64,
}

impl Air {
    fn new() -> Self {
        Self { capture: Writer::new(Vec::new()).unwrap(), fdts: 0, seconds: NOW }
    }

    /// Sends `data` as the start of an object of `length` bytes.
    fn begin(&mut self, toi: u32, encoding: u8, length: usize, data: &[u8]) -> &mut Self {
        let (length, address) = ((length as u64) << 16, "127.0.0.1:4000".parse().unwrap());
        let mut extensions =
            [&[64, 4][..], &length.to_be_bytes(), &(SYMBOL as u16).to_be_bytes(), &[0, 1, 0, 0]].concat();
        extensions.extend([193, encoding, 0, 0]);
        extensions.extend((toi == 0).then_some([192, 0x10, 0, self.fdts]).into_iter().flatten());
        let fixed = [0x10, 0xA0, 4 + extensions.len() as u8 / 4, 0, 0, 0, 0, 0, 0, 0, 0, 1];
        for (id, symbol) in (0u32..).zip(data.chunks(SYMBOL)) {
            let payload = &[&fixed[..], &toi.to_be_bytes(), &extensions, &id.to_be_bytes(), symbol].concat();
            let time = SystemTime::UNIX_EPOCH + Duration::from_secs(self.seconds);
            self.capture.write(&Datagram { time, source: address, destination: address, payload }).unwrap();
        }
        self
    }

    fn fdt(&mut self, encoding: u8, data: &[u8]) -> &mut Self {
        self.fdts += 1;
        self.begin(0, encoding, data.len(), data)
    }

    fn file(&mut self, toi: u32, name: &str, encoding: u8, data: &[u8]) -> &mut Self {
        self.fdt(0, table(toi, name).as_bytes()).begin(toi, encoding, data.len(), data)
    }

    /// A service of one segment, `1.m4s`, which is not sent.
    fn manifest(&mut self) -> &mut Self {
        self.file(1, "a.mpd", 0, mpd("", 1, "<S d='1'/>", "").as_bytes())
    }

    fn save(&mut self, capped: &Capped) {
        capped.write("a.pcap", std::mem::replace(self, Self::new()).capture.into_inner());
        capped.write("a.sdp", SDP);
    }
}

fn table(toi: u32, name: &str) -> String {
    format!(
        "<FDT-Instance Expires='4100000000'><File TOI='{toi}' Content-Location='http://tv.example/{name}'/></FDT-Instance>"
    )
}

fn gzip(data: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::best());
    encoder.write_all(data).unwrap();
    encoder.finish().unwrap()
}

/// Gzip for a gibibyte of blanks, in about a mebibyte.
fn bomb() -> Vec<u8> {
    gzip(&vec![b' '; MIB]).repeat(1024)
}

#[test]
fn an_object_may_inflate_to_the_memory_given_and_no_further() {
    let (capped, full) = (Capped::new(), gzip(&vec![b' '; MIB]).repeat(4));
    Air::new().file(1, "a", GZIP, &full).save(&capped);
    capped.run(&format!("{EXTRACT} --memory 4"), 0, "4194304 bytes");
    for too_much in [[full, gzip(b" ")].concat(), bomb()] {
        Air::new().file(1, "b", GZIP, &too_much).save(&capped);
        capped.run(&format!("{EXTRACT} --memory 4"), 3, TOO_LARGE);
        assert_eq!(capped.lab.names_in("objects"), ["a"]);
    }
}

#[test]
fn a_gzip_bomb_for_a_segment_is_stopped_at_256_mib() {
    let capped = Capped::with(320, 30);
    Air::new().manifest().file(2, "1.m4s", GZIP, &bomb()).save(&capped);
    capped.run(RECEIVE, 3, TOO_LARGE);
    capped.run("bcast inspect a.pcap", 0, TOO_LARGE);
}

#[test]
fn an_fdt_that_is_a_bomb_of_any_kind_is_ignored_and_the_next_is_read() {
    let capped = Capped::new();
    let (entities, nested) = (laughs() + &table(3, "&e9;"), "<FDT-Instance>".repeat(100_000));
    let mut air = Air::new();
    air.fdt(GZIP, &bomb()).fdt(0, entities.as_bytes()).fdt(0, nested.as_bytes());
    air.manifest().file(2, "1.m4s", 0, SEGMENT).save(&capped);
    capped.run(EXTRACT, 0, "2 objects");
    capped.run(RECEIVE, 0, "Delivered 1 segment");
}

#[test]
fn an_object_that_claims_gigabytes_is_refused_at_its_first_packet() {
    let capped = Capped::new();
    Air::new().manifest().fdt(0, table(2, "1.m4s").as_bytes()).begin(2, 0, 1 << 40, &[0; SYMBOL]).save(&capped);
    capped.run(EXTRACT, 3, TOO_LARGE);
    capped.run(RECEIVE, 3, TOO_LARGE);
}

#[test]
fn endless_incomplete_objects_stay_within_the_cap_and_the_service_gets_through() {
    let (capped, mut air) = (Capped::with(384, 30), Air::new());
    // Five gibibytes in large objects, then more small ones than are kept track of.
    for toi in 10..5000 {
        air.begin(toi, 0, MIB, &[0; SYMBOL]);
    }
    for toi in 5000..110_000 {
        air.begin(toi, 0, SYMBOL + 1, &[0]);
    }
    air.manifest().file(2, "1.m4s", 0, SEGMENT).save(&capped);
    capped.run(&format!("{EXTRACT} --memory 64"), 1, "2 objects");
    capped.run(RECEIVE, 0, "Delivered 1 segment");
}

#[test]
fn hours_of_incomplete_objects_do_not_slow_the_packets_after_them() {
    let (capped, mut air) = (Capped::with(128, 10), Air::new());
    for toi in 10..30_000 {
        air.begin(toi, 0, SYMBOL + 1, &[0]).seconds += 1;
    }
    air.manifest().save(&capped);
    capped.run(EXTRACT, 1, "1 object (");
}

#[test]
fn a_gap_of_a_billion_live_segments_is_counted_and_not_walked() {
    let (capped, mut air) = (Capped::new(), Air::new());
    air.file(1, "a.mpd", 0, mpd(LIVE, 1, "<S d='1' r='999999999999'/>", "").as_bytes());
    air.file(2, "1.m4s", 0, SEGMENT).file(3, &format!("{NOW}.m4s"), 0, SEGMENT).save(&capped);
    capped.run(RECEIVE, 1, &(NOW - 2).to_string());
}

#[test]
fn a_static_timeline_over_the_air_has_the_same_limit() {
    let capped = Capped::new();
    for (repeats, status, words) in [(2_999_999, 1, "2999999"), (3_000_000, 3, "more than 3000000 segments")] {
        let text = mpd("", 1, &format!("<S d='1' r='{repeats}'/>"), "");
        Air::new().file(1, "a.mpd", 0, text.as_bytes()).file(2, "1.m4s", 0, SEGMENT).save(&capped);
        capped.run(RECEIVE, status, words);
    }
}

#[test]
fn a_capture_record_that_claims_gigabytes_is_refused() {
    let capped = Capped::new();
    Air::new().save(&capped);
    capped.write("a.pcap", [capped.lab.read("a.pcap"), vec![0; 8], vec![0xFF; 8]].concat());
    for line in [EXTRACT, RECEIVE, "bcast inspect a.pcap"] {
        capped.run(line, 3, "limit");
    }
}
