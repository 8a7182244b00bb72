//! Decrypts one input in memory and as a stream, and compares.

use std::convert::Infallible;
use std::io::Read;
use std::ops::ControlFlow;

use bcast_media::{Decryptor, Key, KeyId, KeyRequest, Keys, Limits};
use bcast_stream::{Input, Options};

use crate::accepted;

/// The key of every name but a KID, so that seeds' padding is right.
pub const KEY: Key = Key::new([1; 16]);

/// A key for each KID, so that a mix-up of keys shows in the output.
#[derive(Default)]
struct Asked(Vec<KeyRequest>);

impl Keys for Asked {
    type Error = Infallible;

    fn key(&mut self, request: &KeyRequest) -> Result<Key, Infallible> {
        self.0.push(request.clone());
        Ok(if let KeyId::Kid(kid) = request.id { Key::new(kid.0) } else { KEY })
    }
}

/// A pipe that gives a few bytes at a time.
struct Pipe<'a>(&'a [u8], usize);

impl Read for Pipe<'_> {
    fn read(&mut self, out: &mut [u8]) -> std::io::Result<usize> {
        let most = out.len().min(self.1);
        self.0.read(&mut out[..most])
    }
}

/// The clear bytes. The survey must name the keys that are then asked for, and a refusal must change nothing.
pub fn in_memory(input: &[u8], limits: Limits) -> Option<Vec<u8>> {
    let (mut decryptor, mut asked, mut buffer) = (Decryptor::new(limits), Asked::default(), input.to_vec());
    let survey = decryptor.survey(input);
    let Some(clear) = accepted(decryptor.decrypt(&mut buffer, 0, &mut asked)) else {
        assert!(buffer == input, "a refused buffer was changed");
        return None;
    };
    assert_eq!(survey.expect("the survey refused what was decrypted").requests, asked.0);
    Some(buffer[clear].to_vec())
}

/// Checks that a stream gives the bytes that `in_memory` gave, where both give any.
pub fn check_stream_agrees(input: &[u8], in_memory: Option<&[u8]>) {
    let (mut output, pipe) = (Vec::new(), Input::reader("pipe", Pipe(input, 1 << (input.len() % 16))));
    let go_on = |_: &_| ControlFlow::Continue(());
    let streamed = bcast_stream::decrypt([pipe], &mut output, &mut Asked::default(), &Options::default(), go_on);
    let Some(summary) = accepted(streamed) else { return };
    assert_eq!((summary.bytes_read, summary.bytes_written), (input.len() as u64, output.len() as u64));
    assert!(output.len() <= input.len());
    assert!(in_memory.is_none_or(|clear| clear == output), "the stream and the decryptor disagree");
}
