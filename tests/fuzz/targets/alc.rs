//! ALC packets into the receiver, with FEC; bare, or in a pcap or pcapng capture.
#![no_main]

use bcast_flute::capture::{Reader, is_capture};
use bcast_fuzz::flute::Listener;
use bcast_fuzz::{accepted, split};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let mut listener = Listener::default();
    if !is_capture(input) {
        split(input).into_iter().for_each(|datagram| listener.hear(datagram));
    } else if let Some(mut capture) = accepted(Reader::new(input)) {
        let mut carried = 0;
        while let Some(Some(datagram)) = accepted(capture.next_datagram()) {
            carried += datagram.payload.len();
            listener.hear_at(datagram.time, datagram.payload);
        }
        let stats = capture.stats();
        assert!(carried <= input.len() && stats.bytes <= input.len() as u64 && stats.datagrams <= stats.frames);
    }
    listener.finish();
});
