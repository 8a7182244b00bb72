//! The thread that writes, and the few buffers that go back and forth to it.
//!
//! Decryption falls to the thread that has time for it: to this one while it keeps up, and otherwise to the reader.

use crate::error::{Error, Failure};
use bcast_media::{SampleCipher, plan::Batch};
use std::{
    io::{self, Write},
    sync::mpsc::{Receiver, Sender, channel},
    thread,
};

/// The size of a buffer: small enough to stay in a core's cache from reading to writing.
pub(crate) const BUFFER: usize = 256 << 10;
/// Buffers that may be with the writer at once.
const IN_FLIGHT: usize = 6;
/// With this many, the writer has enough to do.
const BEHIND: usize = 2;

/// Bytes, and the samples among them that are still encrypted.
pub(crate) struct Buffer {
    pub bytes: Vec<u8>,
    pub batch: Batch,
}

impl Buffer {
    pub fn new() -> Self {
        Self { bytes: vec![0; BUFFER], batch: Batch::default() }
    }
}

/// The reading side's end.
pub(crate) struct Outlet {
    full: Sender<(Buffer, usize)>,
    written: Receiver<Buffer>,
    spare: Vec<Buffer>,
    in_flight: usize,
    cipher: SampleCipher,
}

impl Outlet {
    /// A buffer to fill, as soon as there is one.
    pub fn take(&mut self) -> Result<Buffer, Failure> {
        let awaited = (self.in_flight == IN_FLIGHT).then(|| self.written.recv()).transpose();
        for buffer in awaited.map_err(|_| Failure::Stopped)?.into_iter().chain(self.written.try_iter()) {
            self.in_flight -= 1;
            // One large sample must not leave every buffer large.
            self.spare.extend((buffer.bytes.len() <= 4 * BUFFER).then_some(buffer));
        }
        Ok(self.spare.pop().unwrap_or_else(Buffer::new))
    }

    /// Has the first `len` bytes of `buffer` decrypted and written.
    pub fn send(&mut self, mut buffer: Buffer, len: usize) -> Result<(), Failure> {
        if self.in_flight >= BEHIND {
            buffer.batch.decrypt(&mut buffer.bytes[..len], &mut self.cipher);
        }
        self.in_flight += 1;
        self.full.send((buffer, len)).map_err(|_| Failure::Stopped)
    }
}

/// Runs `work` while another thread writes what it sends to `output`.
pub(crate) fn with_writer<T, E>(
    mut output: impl Write + Send,
    work: impl FnOnce(Outlet) -> Result<T, Error<E>>,
) -> Result<T, Error<E>> {
    let ((full, to_write), (give_back, written)) = (channel::<(Buffer, usize)>(), channel());
    let write = move || -> io::Result<()> {
        let mut cipher = SampleCipher::new();
        for (mut buffer, len) in to_write {
            buffer.batch.decrypt(&mut buffer.bytes[..len], &mut cipher);
            output.write_all(&buffer.bytes[..len])?;
            output.flush()?;
            // The other side has gone once it has sent its last.
            _ = give_back.send(buffer);
        }
        Ok(())
    };
    thread::scope(|scope| {
        let writer = thread::Builder::new().name("write".into()).spawn_scoped(scope, write).map_err(Error::Write)?;
        let done = work(Outlet { full, written, spare: Vec::new(), in_flight: 0, cipher: SampleCipher::new() });
        writer.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)).map_err(Error::Write)?;
        done
    })
}
