//! Serves clear DASH over HTTP to unmodified players.

mod answers;
mod figures;
mod server;
mod store;

use crate::{Error, ErrorKind, Item, Monitor, Role, Sink, status::lock};
use bcast_text::xml::Document;
use std::{
    collections::HashMap,
    net::{SocketAddr, TcpListener},
    sync::{Arc, Mutex},
    thread::JoinHandle,
    time::Duration,
};
use store::{State, Store};
use tokio::sync::{Notify, oneshot};

/// Who may use a [`Gateway`], and how much it keeps.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct GatewayOptions {
    /// Names that a request's `Host` may have, beside `localhost`, loopback addresses and the gateway's own.
    pub hosts: Vec<String>,
    /// Origins whose pages may read from the gateway, such as `https://player.example`; `*` is any.
    pub origins: Vec<String>,
    /// The longest time-shift window; a live MPD that promises more is cut to it.
    /// `None` keeps all that `memory` allows, and lists it in a static MPD once reception is over.
    pub time_shift: Option<Duration>,
    /// The most bytes of media kept. The oldest segment goes first.
    pub memory: usize,
    /// How long a request waits for a segment that is on its way.
    pub wait: Duration,
}

impl Default for GatewayOptions {
    fn default() -> Self {
        let (time_shift, wait) = (Some(Duration::from_secs(120)), Duration::from_secs(5));
        Self { hosts: Vec::new(), origins: Vec::new(), time_shift, memory: 1 << 30, wait }
    }
}

/// An HTTP server for the clear MPD and segments, with a player at `/`, JSON at `/status` and Prometheus at `/metrics`.
///
/// It runs on a thread of its own until it is dropped.
#[derive(Debug)]
pub struct Gateway {
    address: SocketAddr,
    shared: Arc<Shared>,
    running: Option<(oneshot::Sender<()>, JoinHandle<()>)>,
}

#[derive(Debug)]
struct Shared {
    options: GatewayOptions,
    monitor: Monitor,
    store: Mutex<Store>,
    changed: Notify,
}

impl Gateway {
    /// Starts serving. `monitor` is that of the receiver that will feed [`Gateway::sink`].
    pub fn bind(address: SocketAddr, options: GatewayOptions, monitor: Monitor) -> Result<Self, Error> {
        let failed = |error| {
            Error::new(
                ErrorKind::NotDelivered,
                format_args!("cannot serve on {address}: {error}; choose another address or port"),
            )
        };
        let listener = TcpListener::bind(address).map_err(failed)?;
        let address = listener.local_addr().map_err(failed)?;
        let store = Mutex::new(Store::new(options.memory, options.time_shift));
        let shared = Arc::new(Shared { options, monitor, store, changed: Notify::new() });
        let running = server::start(listener, shared.clone()).map_err(failed)?;
        Ok(Self { address, shared, running: Some(running) })
    }

    /// Where it listens.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// The sink that feeds it.
    pub fn sink(&self) -> impl Sink + use<> {
        Feed { shared: self.shared.clone(), open: HashMap::new() }
    }
}

impl Drop for Gateway {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.running.take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}

struct Feed {
    shared: Arc<Shared>,
    open: HashMap<String, (Item, Vec<u8>)>,
}

impl Feed {
    fn publish(&self, change: impl FnOnce(&mut Store)) {
        change(&mut lock(&self.shared.store));
        self.shared.changed.notify_waiters();
    }
}

impl Sink for Feed {
    fn is_archive(&self) -> bool {
        self.shared.options.time_shift.is_none()
    }

    fn write(&mut self, item: &Item, bytes: &[u8]) -> Result<(), Error> {
        let limit = self.shared.options.memory;
        if self.open.values().map(|(_, file)| file.len()).sum::<usize>() + bytes.len() > limit {
            let cause =
                format_args!("it is over the gateway's memory of {limit} bytes; write it to a folder with --out");
            return Err(Error::new(ErrorKind::Malformed, cause).at(&item.path));
        }
        let (whole, file) = self.open.entry(item.path.clone()).or_insert_with(|| (item.clone(), Vec::new()));
        // A file of several segments is listed as one that spans them.
        match (whole.role, item.role) {
            (Role::Media, Role::Media) => {
                whole.duration = item.start.saturating_add(item.duration).saturating_sub(whole.start)
            }
            (_, Role::Media) => *whole = item.clone(),
            _ => {}
        }
        file.extend_from_slice(bytes);
        Ok(())
    }

    fn commit(&mut self, item: &Item) -> Result<(), Error> {
        let Some((mut whole, mut file)) = self.open.remove(&item.path) else { return Ok(()) };
        whole.keys.clone_from(&item.keys);
        if let (Role::Manifest, Some(promised), Some(kept)) =
            (item.role, item.time_shift, self.shared.options.time_shift)
            && promised > kept
        {
            file = with_time_shift(&file, kept).unwrap_or(file);
        }
        self.publish(|store| store.put(whole, State::Ready(file.into())));
        Ok(())
    }

    fn withhold(&mut self, item: &Item, why: &Error) {
        self.open.remove(&item.path);
        self.publish(|store| store.put(item.clone(), State::Withheld(why.clone())));
    }

    fn delay(&mut self, item: &Item, why: &Error) {
        // The segment still waits for an LTKM that may lift the card's refusal, but a player should not.
        let is_refused = why.card_error().is_some_and(|error| error.class() == bcast_card::ErrorClass::NoKey);
        self.publish(|store| {
            store.put(item.clone(), if is_refused { State::Withheld } else { State::Waiting }(why.clone()))
        });
    }

    fn finish(&mut self) {
        self.publish(|store| store.finished = true);
    }
}

/// The MPD, promising no longer a window than is kept.
fn with_time_shift(mpd: &[u8], depth: Duration) -> Option<Vec<u8>> {
    const NAME: &str = "timeShiftBufferDepth";
    let mut document = Document::parse(mpd).ok()?;
    let end = document.root.attributes.last()?.span.end;
    let span = document.root.find_attribute(NAME).map_or(end..end, |attribute| attribute.span.clone());
    document.source.replace_range(span, &format!(" {NAME}=\"PT{}S\"", depth.as_secs_f64()));
    Some(document.source.into())
}
