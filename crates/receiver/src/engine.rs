//! The loop of one reception. Other threads fetch, read sockets and serve the card; all else happens here.

use crate::{
    Error, ErrorKind, Item, Keyring, Source, Summary,
    air::Air,
    fetch::Fetcher,
    part::Part,
    pipeline::{Outlook, Pipeline},
    pull::{Credit, Payload, Puller},
    recording::Extras,
    service::Service,
    source::shown,
};
use bcast_dash::{Layout, Mpd};
use bcast_flute::capture;
use std::{
    io::Read,
    net::{SocketAddr, UdpSocket},
    path::PathBuf,
    sync::{Arc, mpsc},
    thread,
    time::{Duration, SystemTime},
};
use url::Url;

const TICK: Duration = Duration::from_millis(100);
/// Datagrams and rounds that may wait for the engine.
const BACKLOG: usize = 1024;

pub(crate) enum Event {
    /// A fetched MPD or its update. The puller goes on only if `accepted` is answered.
    Manifest {
        input: usize,
        mpd: Arc<Mpd>,
        total: Option<u64>,
        accepted: mpsc::Sender<()>,
    },
    Round {
        input: usize,
        parts: Vec<(Part, Result<Payload, Error>)>,
        credit: Option<Arc<Credit>>,
    },
    /// Live segments left the server's window before they were fetched.
    Missed {
        input: usize,
        first: Box<Part>,
        count: u64,
    },
    Ended {
        input: usize,
        outcome: Result<(), Error>,
    },
    Warning(String),
    Datagram {
        source: SocketAddr,
        destination: SocketAddr,
        payload: Vec<u8>,
        socket: Arc<UdpSocket>,
    },
    CardAnswered,
}

struct Pulled {
    url: Url,
    prefix: String,
    fetcher: Fetcher,
    service: Option<usize>,
    has_ended: bool,
}

/// A capture that stands in for the network.
pub(crate) struct Capture {
    pub name: String,
    pub reader: capture::Reader<Box<dyn Read + Send>>,
}

pub(crate) struct Engine {
    pub pipeline: Pipeline,
    pub air: Air,
    pulled: Vec<Pulled>,
    capture: Option<Capture>,
    record: Option<PathBuf>,
    events: (mpsc::SyncSender<Event>, mpsc::Receiver<Event>),
    /// Wakes the thread that serves the card, and ends it when dropped.
    card_thread: Option<(mpsc::SyncSender<()>, thread::JoinHandle<()>)>,
    next_tick: Duration,
}

/// What starting a service needs of the engine.
pub(crate) fn start_service(
    pipeline: &mut Pipeline,
    record: Option<&PathBuf>,
    origin: &Url,
    mut service: Service,
) -> Result<usize, Error> {
    if let Some(root) = record {
        service.fetcher.extras = Extras::start(root.join(&service.prefix), origin)?;
    }
    Ok(pipeline.add_service(service))
}

impl Engine {
    pub fn new(
        pipeline: Pipeline,
        capture: Option<Capture>,
        record: Option<PathBuf>,
        air: impl FnOnce(Option<mpsc::SyncSender<Event>>) -> Air,
    ) -> Self {
        let events = mpsc::sync_channel(BACKLOG);
        let air = air(capture.is_none().then(|| events.0.clone()));
        Self {
            pipeline,
            air,
            pulled: Vec::new(),
            capture,
            record,
            events,
            card_thread: None,
            next_tick: Duration::ZERO,
        }
    }

    pub fn pull(&mut self, url: Url, prefix: String, source: Arc<dyn Source>) -> Result<(), Error> {
        let mut fetcher = Fetcher::new(source, &url);
        fetcher.extras = Extras::play(&url, &self.pipeline.keyring)?;
        let puller = Puller {
            input: self.pulled.len(),
            fetcher: fetcher.clone(),
            events: self.events.0.clone(),
            monitor: self.pipeline.monitor.clone(),
            buffers: self.pipeline.buffers.clone(),
            holds_whole: self.record.is_some(),
        };
        self.pulled.push(Pulled { url: url.clone(), prefix, fetcher, service: None, has_ended: false });
        thread::Builder::new()
            .name("fetch".into())
            .spawn(move || puller.run(url))
            .map(drop)
            .map_err(|error| Error::io("a thread", &error))
    }

    pub fn run(mut self) -> Summary {
        let is_replay = self.capture.is_some();
        while !self.pipeline.monitor.is_stopped() && !self.is_done(is_replay) {
            let is_pulling = self.pulled.iter().any(|pulled| !pulled.has_ended);
            let has_news = match is_replay && !(is_pulling && self.pipeline.is_idle()) {
                true => self.replay(),
                false => self.events.1.recv_timeout(TICK).map_or(true, |event| self.handle(event)),
            };
            let is_due = self.pipeline.keyring.now() >= self.next_tick;
            if is_due || (has_news && !is_replay && !self.air.is_listening()) {
                self.tick(is_replay, is_due);
            }
            if has_news || is_due {
                self.work(is_replay);
            }
        }
        self.finish()
    }

    fn is_air_over(&self, is_replay: bool) -> bool {
        if is_replay { self.capture.is_none() || !self.air.has_sessions() } else { self.air.is_over() }
    }

    fn is_done(&self, is_replay: bool) -> bool {
        self.is_air_over(is_replay) && self.pipeline.is_idle() && self.pulled.iter().all(|pulled| pulled.has_ended)
    }

    /// Reads the capture's next datagram, and says whether it changed anything. After the last, only time passes.
    fn replay(&mut self) -> bool {
        let Some(Capture { name, reader }) = &mut self.capture else {
            self.pipeline.keyring.with_clock(|clock| clock.catch_up(TICK));
            return true;
        };
        match reader.next_datagram() {
            Ok(Some(datagram)) => return self.air.replay(&mut self.pipeline, &datagram),
            Ok(None) => {}
            Err(error @ capture::Error::CutOff { .. }) => self.pipeline.warnings.warn(format!("{name}: {error}")),
            Err(error) => self.pipeline.fail_manifest(&Item::manifest(name), &Error::from(error).at(&name)),
        }
        self.capture = None;
        self.air.drain(&mut self.pipeline);
        true
    }

    fn handle(&mut self, event: Event) -> bool {
        match event {
            Event::Datagram { source, destination, payload, socket } => {
                let datagram = capture::Datagram { time: SystemTime::now(), source, destination, payload: &payload };
                return self.air.receive(&mut self.pipeline, &datagram, Some(&socket));
            }
            Event::Manifest { input, mpd, total, accepted } => match self.take_manifest(input, mpd, total) {
                Ok(()) => accepted.send(()).unwrap_or(()),
                Err(error) => self.fail_input(input, &error.at(shown(&self.pulled[input].url))),
            },
            Event::Round { input, parts, credit } => {
                let service = self.pulled[input].service.unwrap_or_default();
                parts
                    .into_iter()
                    .for_each(|(part, payload)| self.pipeline.submit(service, part, payload, credit.clone()));
            }
            Event::Missed { input, first, count } => {
                let error = Error::new(
                    ErrorKind::NotDelivered,
                    "it left the server's time-shift window before it was fetched; the connection is too slow",
                );
                self.pipeline.report_lost(self.pulled[input].service.unwrap_or_default(), &first, &error, count);
            }
            Event::Ended { input, outcome } => {
                self.pulled[input].has_ended = true;
                outcome.unwrap_or_else(|error| self.fail_input(input, &error));
            }
            Event::Warning(text) => self.pipeline.warnings.warn(text),
            Event::CardAnswered => {}
        }
        true
    }

    fn fail_input(&mut self, input: usize, error: &Error) {
        let Pulled { url, prefix, .. } = &self.pulled[input];
        self.pipeline.fail_manifest(&Item::manifest(&format!("{prefix}{}", Layout::under(url).mpd_path())), error);
    }

    fn take_manifest(&mut self, input: usize, mpd: Arc<Mpd>, total: Option<u64>) -> Result<(), Error> {
        let pulled = &mut self.pulled[input];
        if mpd.dynamic {
            mpd.representations().for_each(|track| self.air.join_key_streams(&mut self.pipeline, track));
        }
        if let Some(service) = pulled.service {
            self.pipeline.update_service(service, mpd);
            return Ok(());
        }
        let origin = pulled.fetcher.extras.original_url(&mpd.url);
        let service = Service::new(mpd, &pulled.url, pulled.prefix.clone(), pulled.fetcher.clone(), false)?;
        pulled.service = Some(start_service(&mut self.pipeline, self.record.as_ref(), &origin, service)?);
        self.pipeline
            .monitor
            .update(|status| status.expected = total.map(|total| total + status.expected.unwrap_or(0)));
        Ok(())
    }

    fn work(&mut self, is_replay: bool) {
        loop {
            if self.air.is_listening() && !is_replay && self.card_thread.is_none() {
                self.card_thread = serve_card(self.pipeline.keyring.clone(), self.events.0.clone());
                self.pipeline.card_is_served = self.card_thread.is_some();
            }
            self.pipeline.advance();
            // A stored presentation joins a key stream only when it finds that it needs one.
            let lacking: Vec<_> = self.pipeline.lacking_keys().map(|part| part.track.clone()).collect();
            if !self.pulled.iter().any(|pulled| matches!(pulled.fetcher.extras, Extras::Playing { .. })) {
                lacking.iter().for_each(|track| self.air.join_key_streams(&mut self.pipeline, track));
            }
            let outlook = match self.air.is_listening() {
                true if self.is_air_over(is_replay) => Outlook::Closed,
                true => Outlook::Keys,
                false => Outlook::Card,
            };
            if !self.pipeline.give_up(outlook) {
                break;
            }
        }
        let is_live = self.air.has_sessions() || self.pipeline.services.iter().any(|service| service.is_live);
        self.pipeline
            .keyring
            .with_clock(|clock| clock.set_running(!is_replay && (is_live || !self.pipeline.is_idle())));
        self.card_thread.iter().for_each(|(wake, _)| wake.try_send(()).unwrap_or(()));
    }

    fn tick(&mut self, is_replay: bool, is_due: bool) {
        if is_due {
            self.next_tick = self.pipeline.keyring.now().saturating_add(TICK);
            self.air.tick(&mut self.pipeline, (!is_replay).then(SystemTime::now));
            self.pipeline.keyring.with_terminal(|terminal, now| terminal.handle_timeout(now));
            self.pipeline.checkpoint();
        }
        self.publish_figures();
    }

    fn publish_figures(&self) {
        let (card, broadcast) = (self.pipeline.keyring.status(), self.air.status());
        self.pipeline.monitor.update(|status| (status.card, status.broadcast) = (card, broadcast));
    }

    fn finish(mut self) -> Summary {
        let stopped = self.pipeline.monitor.is_stopped();
        if let Some((wake, thread)) = self.card_thread.take() {
            drop(wake);
            let _ = thread.join();
        }
        self.pipeline.card_is_served = false;
        self.air.drain(&mut self.pipeline);
        self.pipeline.advance();
        self.pipeline.finish(stopped);
        self.air.report_missing(&mut self.pipeline);
        let status = self.pipeline.monitor.status();
        let unfetched = status.expected.unwrap_or(0).saturating_sub(status.delivered + status.failed);
        if stopped && unfetched > 0 {
            let error = Error::new(
                ErrorKind::NotDelivered,
                "reception was stopped before the end; run it again to get the rest",
            );
            self.pipeline.monitor.fail(&Item { start: Duration::MAX, ..Item::manifest("the rest") }, &error, unfetched);
        }
        if status.delivered + status.failed + unfetched == 0 {
            let error = Error::new(
                ErrorKind::NotDelivered,
                "reception ended before any segment came; check that the service is on, or wait longer",
            );
            self.pipeline.monitor.fail(&Item::manifest("the service"), &error, 1);
        }
        self.publish_figures();
        self.pipeline.keyring.with_clock(|clock| clock.set_running(false));
        self.pipeline.monitor.update(|status| status.finished = true);
        self.pipeline.close();
        self.pipeline.monitor.summary()
    }
}

/// While packets flow, a slow card must not hold them up.
fn serve_card(
    keyring: Keyring,
    events: mpsc::SyncSender<Event>,
) -> Option<(mpsc::SyncSender<()>, thread::JoinHandle<()>)> {
    let (wake, woken) = mpsc::sync_channel(1);
    let serve = move || {
        let mut pause = TICK;
        while woken.recv_timeout(pause) != Err(mpsc::RecvTimeoutError::Disconnected) {
            pause = if keyring.serve() { Duration::ZERO } else { TICK };
            if pause.is_zero() {
                // A full channel wakes the engine anyway.
                let _ = events.try_send(Event::CardAnswered);
            }
        }
    };
    thread::Builder::new().name("card".into()).spawn(serve).ok().map(|thread| (wake, thread))
}

impl From<capture::Error> for Error {
    fn from(error: capture::Error) -> Self {
        match &error {
            capture::Error::Io(cause) => Self::new(ErrorKind::NotDelivered, bcast_files::explain(cause)),
            _ => Self::malformed(error),
        }
    }
}
