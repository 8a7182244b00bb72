//! The thread that writes, and the few buffers that go back and forth to it.

use crate::error::{Error, Failure};
use std::{
    io::{self, Write},
    sync::mpsc::{Receiver, Sender, channel},
    thread,
};

/// The size of a buffer: small enough to stay in a core's cache from reading to writing.
pub(crate) const BUFFER: usize = 256 << 10;
/// Buffers that may be with the writer at once.
const IN_FLIGHT: usize = 6;

/// The decrypting side's end.
pub(crate) struct Outlet {
    full: Sender<(Vec<u8>, usize)>,
    empty: Receiver<Vec<u8>>,
    made: usize,
}

impl Outlet {
    /// A buffer to fill, as soon as there is one.
    pub fn take(&mut self) -> Result<Vec<u8>, Failure> {
        let mut buffer = match self.empty.try_recv() {
            Ok(buffer) => buffer,
            Err(_) if self.made < IN_FLIGHT => {
                self.made += 1;
                vec![0; BUFFER]
            }
            Err(_) => self.empty.recv().map_err(|_| Failure::Stopped)?,
        };
        // One large sample must not leave every buffer large.
        if buffer.len() > 4 * BUFFER {
            buffer = vec![0; BUFFER];
        }
        Ok(buffer)
    }

    /// Has the first `len` bytes of `buffer` written.
    pub fn send(&mut self, buffer: Vec<u8>, len: usize) -> Result<(), Failure> {
        self.full.send((buffer, len)).map_err(|_| Failure::Stopped)
    }
}

/// Runs `work` while another thread writes what it sends to `output`.
pub(crate) fn with_writer<T, E>(
    mut output: impl Write + Send,
    work: impl FnOnce(Outlet) -> Result<T, Error<E>>,
) -> Result<T, Error<E>> {
    let ((full, to_write), (written, empty)) = (channel::<(Vec<u8>, usize)>(), channel());
    let write = move || -> io::Result<()> {
        for (buffer, len) in to_write {
            output.write_all(&buffer[..len])?;
            output.flush()?;
            // The other side has gone once it has sent its last.
            _ = written.send(buffer);
        }
        Ok(())
    };
    thread::scope(|scope| {
        let writer = thread::Builder::new().name("write".into()).spawn_scoped(scope, write).map_err(Error::Write)?;
        let done = work(Outlet { full, empty, made: 0 });
        writer.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)).map_err(Error::Write)?;
        done
    })
}
