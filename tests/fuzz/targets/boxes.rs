//! ISO BMFF: the decryptor, the streaming decryptor beside it, and the box readers that other crates call.
#![no_main]

use bcast_fuzz::media::{check_stream_agrees, in_memory};
use bcast_media::boxes::Boxes;
use bcast_media::fragment::Sidx;
use bcast_media::{Limits, dcf};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    for found in Boxes::new(input, 0).flatten().filter(|found| found.kind == b"sidx") {
        let references = Sidx::parse(&found).map_or(Vec::new(), |index| index.references);
        assert!(references.len() <= found.body.len() / 12);
        assert!(references.is_sorted_by_key(|reference| reference.offset));
    }
    let clear = in_memory(input, Limits::HOST);
    if let Some(small) = in_memory(input, Limits::FIRMWARE) {
        assert!(Some(small) == clear, "the limits changed the output");
    }
    if let Some(clear) = clear.as_ref().filter(|_| !dcf::is_dcf(input)) {
        assert_eq!(clear.len(), input.len());
        assert!(in_memory(clear, Limits::HOST).is_none_or(|twice| twice == *clear), "protection was left in it");
    }
    // A stream starts a thread, which costs as much as a hundred early refusals.
    if clear.is_some() || input.len().is_multiple_of(4) {
        check_stream_agrees(input, clear.as_deref());
    }
});
