//! DCF: its headers, and its content whole, piece by piece and as a stream.
#![no_main]

use bcast_fuzz::accepted;
use bcast_fuzz::media::{KEY, check_stream_agrees, in_memory};
use bcast_media::Limits;
use bcast_media::boxes::Mp4Box;
use bcast_media::dcf::{self, Container, Dcf, Headers};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    if !dcf::is_dcf(input) {
        return;
    }
    let clear = in_memory(input, Limits::HOST);
    if input.len().is_multiple_of(4) {
        check_stream_agrees(input, clear.as_deref());
    }
    let Some(file) = accepted(Dcf::parse(input, 0)) else { return assert_eq!(clear, None) };
    let Container { headers, data, iv, .. } = &file.container;
    let ohdr = headers.emit().unwrap();
    assert_eq!(Headers::parse(&Mp4Box::parse(&ohdr, 0).unwrap()).as_ref(), Ok(headers));

    let data = input[data.start as usize..data.end as usize].to_vec();
    let Some(clear) = clear else { return };
    assert!(headers.clear_len == 0 || headers.clear_len == clear.len() as u64, "the length is not the one announced");
    assert_eq!(in_pieces(&file.container, data), clear);
    let again = dcf::encrypt(&clear, "video/mp4", file.is_segment, headers, &KEY, iv).unwrap();
    assert_eq!(in_memory(&again, Limits::HOST), Some(clear));
});

fn in_pieces(container: &Container, mut data: Vec<u8>) -> Vec<u8> {
    let (mut cipher, mut clear) = (container.open(&mut { KEY }).unwrap(), Vec::new());
    for piece in data.chunks_mut(48) {
        let length = cipher.decrypt(piece).unwrap();
        clear.extend_from_slice(&piece[..length]);
    }
    clear
}
