//! Media of any length, decrypted as it is read.

use crate::{
    Body, Error, ErrorKind, Item, Keyring, Monitor,
    opening::{BlockingKeys, Context, MediaKeys, Track, Used},
    outlet::Outlet,
    part::Part,
    receiver::KEY_WAIT,
    source::shown,
    status::lock,
};
use bcast_stream::{Input, Options, Summary};
use bcast_terminal::Output;
use std::{
    io::{self, Write},
    ops::ControlFlow,
    sync::Mutex,
    time::Duration,
};

/// Decrypts `inputs`, as one stream, to `output`, in flat memory. Content that may not be exported is refused.
///
/// After a failure `output` is incomplete, so give it a [`bcast_files::WholeFile`] and commit that on success.
/// `progress` is called as the work goes on, and can stop it.
pub fn decrypt<'a>(
    keyring: &Keyring,
    inputs: impl IntoIterator<Item = Input<'a>>,
    output_name: &str,
    output: impl Write + Send,
    progress: impl FnMut(&Summary) -> ControlFlow<()>,
) -> Result<Summary, Error> {
    let context = Context { keyring, fetcher: None, output: Output::Export, live: false, on_air: false, warn: &drop };
    let mut keys = BlockingKeys { context, keys: &mut MediaKeys::new(), used: &Mutex::default(), patience: KEY_WAIT };
    bcast_stream::decrypt(inputs, output, &mut keys, &Options::default(), progress).map_err(|error| match error {
        bcast_stream::Error::Write(cause) => Error::io(output_name, &cause),
        other => other.into(),
    })
}

/// Streams a Representation's one file to the outlets, and gives its clear length.
pub(crate) fn decrypt_file(
    context: Context<'_>,
    track: &mut Track,
    part: &Part,
    item: &mut Item,
    outlets: &mut [Outlet],
    patience: Duration,
    monitor: &Monitor,
) -> Result<u64, Error> {
    let Some(fetcher) = context.fetcher else { return Ok(0) };
    let (Body { reader: mut body, length, .. }, name) = (fetcher.open(&part.resource)?, shown(&part.resource.url));
    let mut start = Vec::new();
    io::copy(&mut io::Read::take(&mut body, 4096), &mut start).map_err(|error| Error::io(&name, &error))?;
    let is_plain = !crate::opening::holds_boxes(&start, part, track, false)?;
    let mut body = io::Read::chain(io::Cursor::new(start), body);
    let init = track.init.clone().filter(|_| !is_plain).unwrap_or_default();
    let used = Mutex::default();
    let mut pieces = Pieces { outlets, item, used: &used, skip: init.len(), written: 0, failure: None };
    let outcome = if is_plain {
        io::copy(&mut body, &mut pieces).map(drop).map_err(|error| Error::io(&name, &error))
    } else {
        let inputs = (!init.is_empty())
            .then(|| Input::reader("the initialization segment", &*init))
            .into_iter()
            .chain([Input::reader(name, body)]);
        let mut keys = BlockingKeys { context, keys: &mut track.keys, used: &used, patience };
        let go_on = |done: &Summary| {
            monitor.update(|status| status.file_progress = length.map(|length| (done.bytes_read, length)));
            if monitor.is_stopped() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        };
        bcast_stream::decrypt(inputs, &mut pieces, &mut keys, &Options::default(), go_on).map(drop).map_err(Error::from)
    };
    monitor.update(|status| status.file_progress = None);
    pieces.failure.map_or(outcome, Err).map(|()| pieces.written)
}

struct Pieces<'a> {
    outlets: &'a mut [Outlet],
    item: &'a mut Item,
    used: &'a Mutex<Used>,
    /// A separate initialization segment goes through the decryptor first, but is not part of this file.
    skip: usize,
    written: u64,
    failure: Option<Error>,
}

impl Write for Pieces<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let (skipped, piece) = bytes.split_at(self.skip.min(bytes.len()));
        self.skip -= skipped.len();
        self.written += piece.len() as u64;
        lock(self.used).describe(self.item);
        self.failure = self
            .outlets
            .iter_mut()
            .filter(|_| !piece.is_empty())
            .find_map(|outlet| outlet.write(self.item, piece).err());
        if self.failure.is_some() { Err(io::ErrorKind::Other.into()) } else { Ok(bytes.len()) }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl From<bcast_stream::Error<Error>> for Error {
    fn from(error: bcast_stream::Error<Error>) -> Self {
        match error {
            bcast_stream::Error::Media { input, fault } => Self::from(fault).at(input),
            bcast_stream::Error::Key { input, offset, cause, .. } => cause.at(format_args!("{input}: byte {offset}")),
            other => Self::new(ErrorKind::NotDelivered, other),
        }
    }
}
