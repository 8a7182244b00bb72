//! FDT instances, with the same three objects sent after each.
#![no_main]

use bcast_flute::limits::MAX_FDT_TEXT;
use bcast_fuzz::flute::{Listener, OBJECTS, fdt_packet, packet};
use bcast_fuzz::split;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let mut listener = Listener::default();
    for (instance, content) in (1..=8).zip(split(input)) {
        let encoding = if content.starts_with(&[0x1F, 0x8B]) { 3 } else { 0 };
        listener.hear(&fdt_packet(instance, encoding, content));
        for (toi, object) in (1..).zip(OBJECTS) {
            (0..).zip(object.chunks(16)).for_each(|(id, symbol)| listener.hear(&packet(1, toi, 0, &[], id, symbol)));
        }
    }
    for object in listener.finish() {
        assert!([&object.location, &object.content_type].into_iter().flatten().all(|text| text.len() <= MAX_FDT_TEXT));
        // An FDT can cut an object short or into other symbols. It cannot make bytes that were not sent.
        let sent = |byte: &u8| *byte == 0 || OBJECTS[object.toi as usize - 1].contains(byte) || b"abc".contains(byte);
        assert!(object.repaired_symbols > 0 || object.data.iter().all(sent));
    }
});
