use bcast_flute::capture::{Datagram, Error, Reader, Writer};
use bcast_flute::limits::*;
use bcast_text::hex;

use crate::*;

const UDP: &str = "1388 0fa0 0012 0000 30313233343536373839";
const MACS: &str = "01005e000001 020000000001";

fn ipv4(id: usize, fragment: &str, content: &str) -> String {
    format!("4500 {:04x} {id:04x} {fragment} 40 11 0000 c0000201 ef000001 {content}", 20 + hex(content).unwrap().len())
}

fn ipv6(next: &str, content: &str) -> String {
    let addresses = "20010db8000000000000000000000001 ff3e0000000000000000000000000001";
    format!("60000000 {:04x} {next} 40 {addresses} {content}", hex(content).unwrap().len())
}

/// Big-endian, with nanoseconds: the opposite of what the writer makes.
fn pcap(link: u32, frames: &[String]) -> Vec<u8> {
    let record = |frame: &String| format!("00000007 00000009 {0:08x} {0:08x} {frame}", hex(frame).unwrap().len());
    hex(&format!(
        "a1b23c4d 00020004 00000000 00000000 0000ffff {link:08x} {}",
        frames.iter().map(record).collect::<String>()
    ))
    .unwrap()
}

fn block(kind: u32, body: &str) -> Vec<u8> {
    let mut body = hex(body).unwrap();
    body.resize(body.len().next_multiple_of(4), 0);
    let length = (12 + body.len() as u32).to_le_bytes();
    [&kind.to_le_bytes()[..], &length, &body, &length].concat()
}

fn section() -> Vec<u8> {
    block(0x0A0D_0D0A, "4d3c2b1a 01000000 ffffffffffffffff")
}

fn read(file: &[u8]) -> Result<Vec<String>, Error> {
    let (mut reader, mut seen) = (Reader::new(file)?, Vec::new());
    while let Some(Datagram { time, source, destination, payload }) = reader.next_datagram()? {
        let time = time.duration_since(SystemTime::UNIX_EPOCH).unwrap();
        seen.push(format!("{time:?} {source} {destination} {}", String::from_utf8_lossy(payload)));
    }
    Ok(seen)
}

const OVER_IPV4: &str = "7.000000009s 192.0.2.1:5000 239.0.0.1:4000 0123456789";

#[test]
fn every_link_type_gives_the_same_datagram() {
    let ip = ipv4(1, "4000", UDP);
    for (link, frame) in [
        (1, format!("{MACS} 0800 {ip} 0000000000000000")),
        (1, format!("{MACS} 88a8 0001 8100 0002 0800 {ip}")),
        (113, format!("0000 0304 0006 0000000000000000 0800 {ip}")),
        (276, format!("0800 0000 00000001 0304 00 06 0000000000000000 {ip}")),
        (0, format!("02000000 {ip}")),
        (101, ip.clone()),
    ] {
        assert_eq!(read(&pcap(link, &["0000".into(), frame])).unwrap(), [OVER_IPV4], "{link}");
    }
    assert!(matches!(read(&pcap(105, &[ip])), Err(Error::LinkType(105))));
}

#[test]
fn fragments_are_joined_in_any_order_unless_they_contradict() {
    let (head, tail) = ("1388 0fa0 0012 0000 3031323334353637", "3839");
    let (first, last) = (ipv4(1, "2000", head), ipv4(1, "0002", tail));
    assert_eq!(
        read(&pcap(101, &[last.clone(), ipv4(2, "2000", head), last.clone(), first.clone()])).unwrap(),
        [OVER_IPV4]
    );
    assert!(read(&pcap(101, &[last, ipv4(1, "0002", "0000"), first])).unwrap().is_empty());
    let frames =
        [ipv6("2c", &format!("11 00 0010 00000005 {tail}")), ipv6("2c", &format!("11 00 0001 00000005 {head}"))];
    assert_eq!(read(&pcap(101, &frames)).unwrap(), ["7.000000009s [2001:db8::1]:5000 [ff3e::1]:4000 0123456789"]);
}

#[test]
fn pcapng_interfaces_have_their_own_link_and_clock() {
    let ip = ipv4(1, "0000", UDP);
    let file = [
        section(),
        block(1, "0100 0000 00000000"),
        block(1, "6500 0000 00000000 0900 0100 03000000 0e00 0800 0500000000000000"),
        block(0xBAD, "00"),
        block(6, &format!("01000000 00000000 d0070000 26000000 26000000 {ip}")),
        block(3, &format!("34000000 {MACS} 0800 {ip}")),
    ];
    assert_eq!(read(&file.concat()).unwrap(), ["7s 192.0.2.1:5000 239.0.0.1:4000 0123456789"; 2]);
    assert!(matches!(read(&[&file[..2], &file[4..]].concat().concat()), Err(Error::Damaged { offset: 48, .. })));
}

#[test]
fn a_cut_file_and_a_cut_frame_are_told_apart() {
    let mut file = pcap(101, &[ipv4(1, "0000", UDP)]);
    assert!(matches!(read(&file[..file.len() - 1]), Err(Error::CutOff { offset: 24 })));
    assert!(matches!(read(b"v=0\n"), Err(Error::NotCapture)));
    file.pop();
    file[35] -= 1;
    let mut reader = Reader::new(&file[..]).unwrap();
    assert_eq!(reader.next_datagram().unwrap(), None);
    assert_eq!(reader.stats().truncated, 1);
}

#[test]
fn limits_admit_their_value_and_refuse_one_more() {
    for extra in [0, 1] {
        let length = MAX_CAPTURE_RECORD - 16 + extra;
        let long =
            [pcap(101, &[]), hex(&format!("0000000000000000 {length:08x} {length:08x}")).unwrap(), vec![0; length]]
                .concat();
        let interfaces = [section(), block(1, "0100 0000 00000000").repeat(MAX_CAPTURE_INTERFACES + extra)].concat();
        assert_eq!([long, interfaces].map(|file| matches!(read(&file), Err(Error::Limit { .. }))), [extra == 1; 2]);
        let mut frames: Vec<_> =
            (0..MAX_FRAGMENTED_DATAGRAMS + extra).map(|id| ipv4(id, "2000", "1388 0fa0 0009 0000")).collect();
        frames.push(ipv4(0, "0001", "78"));
        assert_eq!(read(&pcap(101, &frames)).unwrap().len(), 1 - extra);
    }
}

#[test]
#[ignore = "needs tshark"]
fn tshark_reads_what_is_written() {
    let mut writer = Writer::new(Vec::new()).unwrap();
    for (source, destination) in [("192.0.2.1:1", "239.255.0.1:2"), ("[2001:db8::1]:1", "[ff3e::7]:2")] {
        let (source, destination) = (source.parse().unwrap(), destination.parse().unwrap());
        writer
            .write(&Datagram { time: start() + Duration::from_micros(5), source, destination, payload: b"hi" })
            .unwrap();
    }
    let fields = "-r - -o udp.check_checksum:TRUE -T fields -e frame.time_epoch -e eth.dst -e udp.checksum.status -e udp.payload";
    let pipe = std::process::Stdio::piped;
    let mut tshark =
        std::process::Command::new("tshark").args(fields.split(' ')).stdin(pipe()).stdout(pipe()).spawn().unwrap();
    tshark.stdin.take().unwrap().write_all(&writer.into_inner()).unwrap();
    assert_eq!(
        String::from_utf8(tshark.wait_with_output().unwrap().stdout).unwrap(),
        "1791011200.000005000\t01:00:5e:7f:00:01\t1\t6869\n1791011200.000005000\t33:33:00:00:00:07\t1\t6869\n"
    );
}
