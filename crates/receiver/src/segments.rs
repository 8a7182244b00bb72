//! A reception as a sequence of clear segments.

use crate::{Error, ErrorKind, Item, Monitor, Receiver, Sink};
use bcast_terminal::Output;
use std::thread;
use tokio::sync::mpsc;

/// How many segments are decrypted ahead of the caller.
const AHEAD: usize = 2;

/// Clear bytes: an MPD, a segment, or the next piece of a Representation that is one large file.
#[derive(Clone)]
#[non_exhaustive]
pub struct Segment {
    /// What they are, and their usage rule.
    pub item: Item,
    /// The bytes.
    pub data: Vec<u8>,
}

impl std::fmt::Debug for Segment {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Segment").field("item", &self.item).field("length", &self.data.len()).finish()
    }
}

/// The segments of a [`Receiver`]: iterate to block, or call [`Segments::recv`] on any async runtime.
///
/// An error stands for one segment or service, and the others go on. Dropping it stops reception.
#[derive(Debug)]
pub struct Segments {
    channel: mpsc::Receiver<Result<Segment, Error>>,
    monitor: Monitor,
}

struct Channel(mpsc::Sender<Result<Segment, Error>>, Output);

impl Sink for Channel {
    fn output(&self) -> Output {
        self.1
    }

    fn write(&mut self, item: &Item, bytes: &[u8]) -> Result<(), Error> {
        // A reader that has gone has also stopped reception.
        let _ = self.0.blocking_send(Ok(Segment { item: item.clone(), data: bytes.into() }));
        Ok(())
    }

    fn withhold(&mut self, _: &Item, why: &Error) {
        let _ = self.0.blocking_send(Err(why.clone()));
    }
}

impl Segments {
    pub(crate) fn start(receiver: Receiver, output: Output) -> Self {
        let ((sender, channel), monitor) = (mpsc::channel(AHEAD), receiver.monitor());
        let (receiver, failures) = (receiver.sink(Channel(sender.clone(), output)), sender.clone());
        let run = move || {
            if let Err(error) = receiver.run() {
                let _ = failures.blocking_send(Err(error));
            }
        };
        if let Err(error) = thread::Builder::new().name("receive".into()).spawn(run) {
            let _ = sender
                .try_send(Err(Error::new(ErrorKind::NotDelivered, format_args!("cannot start a thread: {error}"))));
        }
        Self { channel, monitor }
    }

    /// The next segment, or `None` at the end. It is safe to cancel.
    pub async fn recv(&mut self) -> Option<Result<Segment, Error>> {
        self.channel.recv().await
    }
}

impl Iterator for Segments {
    type Item = Result<Segment, Error>;

    /// Blocks, so inside an async runtime use [`Segments::recv`].
    fn next(&mut self) -> Option<Self::Item> {
        self.channel.blocking_recv()
    }
}

impl Drop for Segments {
    fn drop(&mut self) {
        self.monitor.stop();
    }
}
