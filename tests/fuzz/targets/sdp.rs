//! Session descriptions.
#![no_main]

use bcast_flute::limits::MAX_SDP_STREAMS;
use bcast_flute::sdp::Description;
use bcast_fuzz::accepted;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some(read) = accepted(Description::parse(input)) else { return };
    assert!(read.flute.len() + read.stkm.len() <= MAX_SDP_STREAMS);
    let endpoints = read.flute.iter().map(|channel| &channel.endpoint);
    for endpoint in endpoints.chain(read.stkm.iter().map(|stream| &stream.endpoint)) {
        assert!(endpoint.destination.port() != 0 && endpoint.sources.len() <= MAX_SDP_STREAMS);
        assert!(endpoint.excluded.iter().all(|source| !endpoint.accepts(*source, endpoint.destination)));
    }
    let written = Description::parse(read.to_string().as_bytes()).unwrap();
    assert_eq!(written.flute, read.flute);
    // The writer blanks control characters.
    if read.stkm.iter().flat_map(|stream| &stream.kms_type).all(|name| !name.contains(char::is_control)) {
        assert_eq!(written.stkm, read.stkm);
    }

    if input.iter().all(|byte| matches!(byte, b'\n' | b' '..=b'~')) {
        let windows = format!("\u{FEFF}{}", String::from_utf8_lossy(input).replace('\n', "\r\n"));
        let windows: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
        assert_eq!(Description::parse(&windows).unwrap(), read);
    }
});
