use bcast_flute::limits::*;
use bcast_flute::sdp::{Description, Error};

const SERVICE: &str = "v=0
o=- 1 1 IN IP4 192.0.2.1
s=Télé
c=IN IP4 239.255.0.1/8
a=bcastversion:1.3
a=source-filter: incl IN IP4 * 192.0.2.1 192.0.2.2
a=flute-tsi:16
m=application 4000/2 FLUTE/UDP 0
a=stkmstream:1
m=application 4010 FLUTE/UDP 0
c=IN IP6 FF3E::1/1
a=flute-tsi:17
a=source-filter: excl IN IP6 ff3e::1 2001:db8::9
m=application 4020 udp vnd.oma.bcast.stkm
a=fmtp:vnd.oma.bcast.stkm streamid=1; kmstype=oma-bcast-gba_u-mbms
m=video 4030 RTP/AVP 96
";

fn parse(text: &str) -> Result<Description, Error> {
    Description::parse(text.as_bytes())
}

#[test]
fn streams_inherit_from_the_session_unless_they_say_otherwise() {
    let found = parse(SERVICE).unwrap();
    let channels: Vec<_> = found
        .flute
        .iter()
        .map(|it| format!("{} {:?} {:?}", it.endpoint.destination, it.tsi, it.stkm_streams))
        .collect();
    assert_eq!(
        channels,
        ["239.255.0.1:4000 Some(16) [1]", "239.255.0.1:4001 Some(16) [1]", "[ff3e::1]:4010 Some(17) []"]
    );
    assert_eq!((found.stkm[0].id, found.stkm[0].kms_type.as_deref()), (Some(1), Some("oma-bcast-gba_u-mbms")));
    assert_eq!(found.other_media, ["video 4030 RTP/AVP 96"]);
    let accepts = |at: usize, source: &str| {
        found.flute[at].endpoint.accepts(source.parse().unwrap(), found.flute[at].endpoint.destination)
    };
    assert_eq!(
        [accepts(0, "192.0.2.2"), accepts(0, "192.0.2.3"), accepts(2, "2001:db8::1"), accepts(2, "2001:db8::9")],
        [true, false, true, false]
    );
}

#[test]
fn what_is_written_reads_back() {
    let mut found = parse(SERVICE).unwrap();
    found.other_media.clear();
    assert_eq!(parse(&found.to_string()).unwrap(), found);
}

#[test]
fn a_file_as_people_save_it_reads_like_the_clean_one() {
    let clean = parse(SERVICE).unwrap();
    let utf16: Vec<u8> = format!("\u{FEFF}{SERVICE}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let latin1: Vec<u8> = SERVICE.chars().map(|letter| letter as u8).collect();
    let spaced = SERVICE.replace('\n', " \r\n\r\n  ").replace('=', " = ").into_bytes();
    for bytes in [utf16, latin1, spaced, SERVICE.to_uppercase().into_bytes(), SERVICE.to_lowercase().into_bytes()] {
        let found = Description::parse(&bytes).unwrap();
        assert_eq!((&found.flute, &found.stkm), (&clean.flute, &clean.stkm));
    }
}

#[test]
fn faults_are_named_by_line() {
    for (from, to, words) in [
        ("v=0", "<MPD/>", "no session description"),
        ("tsi:16", "tsi:x", "line 7: expected a=flute-tsi"),
        ("4010", "99999", "line 10: expected a port"),
        ("239.255.0.1/8", "tv.example", "line 4: expected c=IN"),
        ("c=IN IP4", "i=", "line 8: this stream has no address"),
        ("incl IN IP4 *", "incl", "line 6: expected a=source-filter"),
    ] {
        let message = parse(&SERVICE.replace(from, to)).unwrap_err().to_string();
        assert!(message.contains(words), "{message}");
    }
}

#[test]
fn a_count_of_ports_or_addresses_stays_in_its_range() {
    let last =
        |address: &str, ports: &str| match parse(&format!("v=0\nc=IN {address}\nm=application {ports} FLUTE/UDP 0")) {
            Ok(description) => description.flute.last().unwrap().endpoint.destination.to_string(),
            Err(error) => error.to_string(),
        };
    assert_eq!(last("IP4 239.255.255.254/1/2", "65534/2"), "239.255.255.255:65535");
    for (address, ports, words) in [
        ("IP4 239.0.0.1/1", "65535/2", "line 3: expected fewer ports"),
        ("IP4 239.255.255.255/1/2", "4000", "line 2: expected fewer addresses"),
        ("IP4 255.255.255.255/1/2", "4000", "line 2: expected fewer addresses"),
        ("IP6 ffff:ffff:ffff:ffff:ffff:ffff:ffff:ffff/2", "4000/2", "line 2: expected fewer addresses"),
        ("IP4 239.0.0.1/1/3", "4000/2", "line 3: expected as many ports"),
    ] {
        assert!(last(address, ports).starts_with(words), "{}", last(address, ports));
    }
}

#[test]
fn limits_admit_their_value_and_refuse_one_more() {
    for extra in [0, 1] {
        let streams =
            format!("v=0\nc=IN IP4 10.0.0.1\n{}", "m=application 1 FLUTE/UDP 0\n".repeat(MAX_SDP_STREAMS + extra));
        let long = format!("v=0{}", " ".repeat(MAX_SDP_LENGTH - 3 + extra));
        assert_eq!([streams, long].map(|text| matches!(parse(&text), Err(Error::Limit { .. }))), [extra == 1; 2]);
    }
}
