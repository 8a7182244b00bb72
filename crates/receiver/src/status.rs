//! How reception is going, and how it went.

use crate::{Error, Item};
use serde::Serialize;
use std::{
    sync::{
        Arc, Mutex, MutexGuard, PoisonError,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

/// The most failures that a [`Summary`] lists; all are counted.
const MAX_LISTED: usize = 1000;

/// A panic elsewhere leaves these tables usable, and must not spread.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The figures of a reception.
#[derive(Debug, Clone, Default, Serialize)]
#[non_exhaustive]
pub struct Status {
    /// Segments delivered, initialization and index segments included.
    pub delivered: u64,
    /// Their clear bytes.
    pub bytes: u64,
    /// Segments and MPDs that were not delivered.
    pub failed: u64,
    /// Segments that wait for a key or an initialization segment.
    pub waiting: u64,
    /// How many segments there are in all; `None` for a live service.
    pub expected: Option<u64>,
    /// While a Representation's one large file is on its way: the bytes done, and its length.
    pub file_progress: Option<(u64, u64)>,
    /// The last thing that went wrong, until a media segment is next delivered.
    pub trouble: Option<String>,
    /// Whether reception is over.
    pub finished: bool,
    /// The card's work.
    pub card: CardStatus,
    /// FLUTE reception, if there is any.
    pub broadcast: Option<BroadcastStatus>,
}

/// What the card has been asked.
#[derive(Debug, Clone, Default, Serialize)]
#[non_exhaustive]
pub struct CardStatus {
    /// The kind of card, if there is one.
    pub kind: Option<String>,
    /// Why it is out of reach, while it is.
    pub trouble: Option<String>,
    /// LTKMs sent to it.
    pub ltkms: u64,
    /// STKMs sent to it.
    pub stkms: u64,
    /// TEKs that it gave.
    pub teks: u64,
    /// Commands sent to it, T=0's own exchanges aside.
    pub apdus: u64,
    /// STKMs that were repeats, and stayed in the terminal.
    pub repeats: u64,
    /// STKMs that were unreadable or of another protocol version.
    pub ignored: u64,
    /// TEKs that the terminal now holds.
    pub keys_held: u64,
}

/// What has come over FLUTE.
#[derive(Debug, Clone, Default, Serialize)]
#[non_exhaustive]
pub struct BroadcastStatus {
    /// Packets received.
    pub packets: u64,
    /// Objects completed.
    pub objects: u64,
    /// Of those, the ones that needed FEC.
    pub objects_repaired: u64,
    /// Source symbols that FEC restored.
    pub symbols_repaired: u64,
    /// Source symbols that were missing from the objects given up.
    pub symbols_lost: u64,
    /// Objects given up.
    pub objects_lost: u64,
}

/// A segment or MPD that was not delivered.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Undelivered {
    /// Its path in the output.
    pub path: String,
    /// Why not.
    pub error: Error,
    start: Duration,
}

/// How a reception went.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Summary {
    /// The final figures.
    pub status: Status,
    /// The first thousand failures, in presentation order.
    pub undelivered: Vec<Undelivered>,
}

impl Summary {
    /// Success if everything was delivered, and otherwise the error of the first segment that was not.
    pub fn result(&self) -> Result<(), Error> {
        self.undelivered.first().map_or(Ok(()), |first| Err(first.error.clone()))
    }
}

/// Watches and stops a [`Receiver`](crate::Receiver) from another thread.
#[derive(Debug, Clone, Default)]
pub struct Monitor(Arc<Shared>);

#[derive(Debug, Default)]
struct Shared {
    summary: Mutex<Summary>,
    stopped: AtomicBool,
}

impl Monitor {
    /// The figures so far.
    pub fn status(&self) -> Status {
        lock(&self.0.summary).status.clone()
    }

    /// Asks reception to finish. Files that are complete are kept.
    pub fn stop(&self) {
        self.0.stopped.store(true, Ordering::Relaxed);
    }

    /// Whether [`Monitor::stop`] was called.
    pub fn is_stopped(&self) -> bool {
        self.0.stopped.load(Ordering::Relaxed)
    }

    pub(crate) fn update(&self, change: impl FnOnce(&mut Status)) {
        change(&mut lock(&self.0.summary).status);
    }

    pub(crate) fn summary(&self) -> Summary {
        lock(&self.0.summary).clone()
    }

    /// Counts `count` segments, from `item` on, as not delivered.
    pub(crate) fn fail(&self, item: &Item, error: &Error, count: u64) {
        let summary = &mut *lock(&self.0.summary);
        summary.status.failed += count;
        summary.status.trouble = Some(error.to_string());
        let place = summary.undelivered.partition_point(|earlier| earlier.start <= item.start);
        summary
            .undelivered
            .insert(place, Undelivered { path: item.path.clone(), error: error.clone(), start: item.start });
        summary.undelivered.truncate(MAX_LISTED);
    }

    pub(crate) fn has_failed(&self, path: &str) -> bool {
        lock(&self.0.summary).undelivered.iter().any(|failure| failure.path == path)
    }

    /// A file that had failed has come after all.
    pub(crate) fn forgive(&self, path: &str) {
        let summary = &mut *lock(&self.0.summary);
        if let Some(place) = summary.undelivered.iter().position(|failure| failure.path == path) {
            summary.undelivered.remove(place);
            summary.status.failed = summary.status.failed.saturating_sub(1);
        }
    }
}
