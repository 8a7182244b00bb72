//! The PlayReady Object and its header.
#![no_main]

use bcast_dash::playready::{Header, Object, checksum};
use bcast_fuzz::accepted;
use bcast_mikey::Key;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    if let Some(object) = accepted(Object::parse(input)) {
        assert!(object.licence_store.is_none_or(|length| length < input.len()));
        object.header.iter().for_each(check);
    }
    let Some(header) = accepted(Header::parse(input)) else { return };
    check(&header);

    // Mutations seldom keep UTF-16 and two lengths intact, so a header in ASCII is also tried inside an object.
    if input.iter().all(|byte| matches!(byte, b'\n' | b' '..=b'~')) {
        let record: Vec<u8> = input.iter().flat_map(|byte| [*byte, 0]).collect();
        let (total, length) = (record.len() as u32 + 10, record.len() as u16);
        let object = [&total.to_le_bytes()[..], &[1, 0, 1, 0], &length.to_le_bytes(), &record].concat();
        assert_eq!(Object::parse(&object).unwrap().header, Some(header));
    }
});

fn check(header: &Header) {
    let key = Key::new([1; 16]);
    for kid in header.keys.iter().map(|named| named.kid) {
        let sum = checksum(kid, &key);
        let is_there = header.keys.iter().any(|named| named.checksum.as_deref() == Some(&sum[..]));
        assert!(header.check_key(kid, &key) != Some(true) || is_there, "a wrong key was confirmed");
    }
}
