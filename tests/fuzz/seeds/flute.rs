//! Session descriptions, FDTs, packets and captures.

use std::time::SystemTime;

use bcast_flute::capture::{Datagram, Writer};
use bcast_fuzz::flute::{OBJECTS, fdt_packet, no_code_fti, packet};
use bcast_fuzz::join;
use bcast_text::hex;

use crate::Seeds;
use crate::build::content;

pub fn descriptions() -> Seeds {
    let session = "v=0\ns=TV\nc=IN IP4 239.255.0.1/8/2\na=bcastversion:1.3\na=flute-tsi:16\n";
    let streams = [
        "a=source-filter: incl IN IP4 * 192.0.2.1 192.0.2.2\nm=application 4000/2 FLUTE/UDP 0\na=stkmstream:1\n",
        "m=application 4010 FLUTE/UDP 0\nc=IN IP6 FF3E::1/1\na=source-filter: excl IN IP6 ff3e::1 2001:db8::9\n",
        "m=application 4020 udp vnd.oma.bcast.stkm\na=fmtp:vnd.oma.bcast.stkm streamid=1; kmstype=a\nm=video 4 RTP/AVP 96\n",
    ];
    streams.map(|stream| format!("{session}{stream}").into_bytes()).into()
}

fn table(fec: u8, files: &str) -> Vec<u8> {
    let fec = format!(
        "FEC-OTI-FEC-Encoding-ID='{fec}' FEC-OTI-Encoding-Symbol-Length='16' \
         FEC-OTI-Maximum-Source-Block-Length='9' FEC-OTI-Scheme-Specific-Info='AAEBBA=='"
    );
    format!("<FDT-Instance Expires='4100000000' {fec}>{files}</FDT-Instance>").into_bytes()
}

pub fn tables() -> Seeds {
    let files = [
        "<File TOI='1' Content-Location='a/b.txt' Content-Length='43' Content-Type='text/plain' File-ETag='1'/>",
        "<File TOI='2' Content-Location='c' Content-Length='3' Content-MD5='kAFQmDzST7DWlj99KOF/cg=='/>",
        "<File TOI='3' Content-Location='d' Transfer-Length='23' Content-Length='3' Content-Encoding='gzip'/>",
    ];
    let each = files.map(|file| table(0, file));
    [&each[..], &[join(&each), table(1, &files.concat())]].concat()
}

/// A block of eight symbols without its first two, and with repair symbols for them.
fn repaired(codepoint: u8) -> Seeds {
    let data = content(128, 1);
    let symbols: Seeds = if codepoint == 1 {
        raptor_code::encode_source_block(&data, 8, 6).unwrap().0
    } else {
        let encoder = raptorq::Encoder::new(&data, raptorq::ObjectTransmissionInformation::new(128, 16, 1, 1, 4));
        encoder.get_encoded_packets(6).iter().map(|packet| packet.data().to_vec()).collect()
    };
    let fti =
        if codepoint == 1 { "4004 000000000080 0000 0010 00010104" } else { "4004 0000000080 00 0010 01000104 0000" };
    (0..).zip(symbols).skip(2).map(|(id, symbol)| packet(2, 1, codepoint, &hex(fti).unwrap(), id, &symbol)).collect()
}

pub fn transmissions() -> Seeds {
    let text: Seeds = (0..).zip(OBJECTS[0].chunks(16)).map(|(id, symbol)| packet(1, 1, 0, &[], id, symbol)).collect();
    let described = [vec![fdt_packet(1, 0, &tables()[0])], text].concat();
    let late = described.iter().rev().cloned().chain([vec![100]]).collect();
    let compressed = vec![packet(2, 1, 0, &[&[193, 3, 0, 0][..], &no_code_fti(23, 23)].concat(), 0, OBJECTS[2])];
    let mut seeds: Seeds = [described, late, repaired(1), repaired(6), compressed.clone()].map(|all| join(&all)).into();

    let mut capture = Writer::new(Vec::new()).unwrap();
    for (source, destination) in [("192.0.2.1:1", "239.255.0.1:2"), ("[2001:db8::1]:1", "[ff3e::7]:2")] {
        let (source, destination) = (source.parse().unwrap(), destination.parse().unwrap());
        capture
            .write(&Datagram { time: SystemTime::UNIX_EPOCH, source, destination, payload: &compressed[0] })
            .unwrap();
    }
    seeds.extend([capture.into_inner(), fragments_in_pcapng()]);
    seeds
}

fn fragments_in_pcapng() -> Vec<u8> {
    let block = |kind: u32, body: &str| {
        let body = hex(body).unwrap();
        let length = (12 + body.len() as u32).to_le_bytes();
        [&kind.to_le_bytes()[..], &length, &body, &length].concat()
    };
    let fragment = |place: &str, data: &str| {
        let ip = format!("4500 001c 0001 {place} 40 11 0000 c0000201 ef000001 {data}");
        block(6, &format!("00000000 00000000 d0070000 1c000000 1c000000 {ip}"))
    };
    [
        block(0x0A0D_0D0A, "4d3c2b1a 01000000 ffffffffffffffff"),
        block(1, "6500 0000 00000000 0900 0100 03000000 0e00 0800 0500000000000000"),
        fragment("0001", "3031323334353637"),
        fragment("2000", "1388 0fa0 0010 0000"),
    ]
    .concat()
}
