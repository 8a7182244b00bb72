//! Broadcast reception: datagrams to FLUTE objects and key messages, from sockets or from a capture.

mod carousel;
mod programme;
mod session;

use crate::{
    BroadcastStatus, Error, Source,
    engine::Event,
    pipeline::Pipeline,
    udp::{Interface, Listener},
};
use bcast_dash::Representation;
use bcast_flute::{
    Config, Receiver,
    capture::Datagram,
    sdp::{Description, Endpoint},
};
use bcast_mikey::{Ltkm, Stkm};
use bcast_terminal::Origin;
use session::Session;
use std::{
    collections::VecDeque,
    net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket},
    path::PathBuf,
    sync::{Arc, mpsc::SyncSender},
    time::{Duration, SystemTime},
};

/// The most streams listened to, however many MPDs name.
const MAX_STREAMS: usize = 512;
/// The longest key message.
const MAX_KEY_MESSAGE: usize = 2048;
/// How many of a capture's other datagrams are kept, in case an MPD still to come names their stream.
const MAX_UNCLAIMED: usize = 1024;
/// The cap on FLUTE's incomplete objects, and so the largest object.
const FLUTE_MEMORY: usize = 256 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Carries {
    /// FLUTE. The channel is a session's index, or a later number for a stream that brings only keys.
    Flute(usize),
    KeyMessages,
}

pub(crate) struct Air {
    flute: Receiver<usize>,
    streams: Vec<(Endpoint, Carries)>,
    sessions: Vec<Session>,
    /// `None` when a capture stands in for the network.
    events: Option<SyncSender<Event>>,
    listeners: Vec<Listener>,
    interface: Interface,
    unclaimed: VecDeque<(SystemTime, SocketAddr, SocketAddr, Vec<u8>)>,
    replayed_to: Option<SystemTime>,
    /// The user asked for pushed LTKMs, or an SDP or MPD has named a stream.
    is_listening: bool,
}

impl Air {
    pub fn new(events: Option<SyncSender<Event>>, interface: Interface) -> Self {
        let mut config = Config::default();
        (config.memory, config.keep_incomplete) = (FLUTE_MEMORY, Duration::from_secs(60));
        // A capture shows what was pushed to any address.
        let pushed =
            [Ipv4Addr::UNSPECIFIED.into(), Ipv6Addr::UNSPECIFIED.into()].into_iter().filter(|_| events.is_none());
        let streams = pushed
            .map(|any| (Endpoint::new(SocketAddr::new(any, bcast_gba::LTKM_PORT)), Carries::KeyMessages))
            .collect();
        let (sessions, listeners, unclaimed, replayed_to, is_listening) = Default::default();
        Self {
            flute: Receiver::new(config),
            streams,
            sessions,
            events,
            listeners,
            interface,
            unclaimed,
            replayed_to,
            is_listening,
        }
    }

    pub fn is_listening(&self) -> bool {
        self.is_listening
    }

    pub fn has_sessions(&self) -> bool {
        !self.sessions.is_empty()
    }

    /// Whether every session has been closed, or has brought all that its static MPDs list.
    pub fn is_over(&self) -> bool {
        self.sessions.iter().all(Session::is_over)
    }

    pub fn tune(
        &mut self,
        name: String,
        description: &Description,
        prefix: String,
        source: Arc<dyn Source>,
        record: Option<PathBuf>,
    ) -> Result<(), Error> {
        if description.flute.is_empty() {
            return Err(Error::malformed(
                "it has no `m=application PORT FLUTE/UDP 0` line, so there is nothing to receive",
            )
            .at(name));
        }
        let channel = Carries::Flute(self.sessions.len());
        description.flute.iter().try_for_each(|flute| self.listen(flute.endpoint.clone(), channel))?;
        description.stkm.iter().try_for_each(|stkm| self.listen(stkm.endpoint.clone(), Carries::KeyMessages))?;
        self.sessions.push(Session::new(name, description, prefix, source, record));
        Ok(())
    }

    pub fn listen_for_ltkms(&mut self, address: SocketAddr) -> Result<(), Error> {
        self.listen(Endpoint::new(address), Carries::KeyMessages)
    }

    fn listen(&mut self, endpoint: Endpoint, carries: Carries) -> Result<(), Error> {
        if self.streams.len() >= MAX_STREAMS {
            return Err(Error::malformed(format_args!(
                "more than {MAX_STREAMS} streams are named, which is the limit"
            )));
        }
        // A stream that cannot be opened stays listed, so that it is not tried again.
        self.streams.push((endpoint.clone(), carries));
        let is_open = |other: &Endpoint| {
            other.destination == endpoint.destination
                && (other.sources == endpoint.sources || !other.destination.ip().is_multicast())
        };
        if let Some(events) =
            self.events.clone().filter(|_| !self.listeners.iter().any(|listener| is_open(&listener.endpoint)))
        {
            self.listeners.push(Listener::open(endpoint, self.interface, events)?);
        }
        self.is_listening = true;
        Ok(())
    }

    /// Listens where a Representation's `STKMLocation` says.
    pub fn join_key_streams(&mut self, pipeline: &mut Pipeline, track: &Representation) {
        let known = self.streams.len();
        for signalling in track.protection().smartcard() {
            let find = |streams: &[(Endpoint, Carries)], destination, is_flute| {
                let matches = |(endpoint, carries): &&(Endpoint, Carries)| {
                    endpoint.destination == destination && is_flute == (*carries != Carries::KeyMessages)
                };
                streams.iter().find(matches).map(|(_, carries)| *carries)
            };
            let mut outcome = Ok(());
            if let Some(destination) = signalling.udp.filter(|&udp| find(&self.streams, udp, false).is_none()) {
                outcome = self.listen(Endpoint::new(destination), Carries::KeyMessages);
            }
            if let Some(flute) = &signalling.flute {
                let carries = find(&self.streams, flute.destination, true).unwrap_or_else(|| {
                    let (mut endpoint, carries) =
                        (Endpoint::new(flute.destination), Carries::Flute(MAX_STREAMS + self.streams.len()));
                    endpoint.sources.extend(flute.source);
                    outcome = self.listen(endpoint, carries);
                    carries
                });
                if let (Carries::Flute(channel), false) = (carries, flute.has_fdt) {
                    self.flute.expect_no_fdt(bcast_flute::Session { channel, tsi: flute.tsi });
                }
            }
            outcome.unwrap_or_else(|error| {
                pipeline.warnings.warn(format!("the MPD's key stream is not received: {error}"))
            });
        }
        if self.streams.len() > known {
            for (time, source, destination, payload) in std::mem::take(&mut self.unclaimed) {
                self.receive(pipeline, &Datagram { time, source, destination, payload: &payload }, None);
            }
        }
        self.take_events(pipeline);
    }

    /// As [`Air::receive`], on the capture's clock.
    pub fn replay(&mut self, pipeline: &mut Pipeline, datagram: &Datagram<'_>) -> bool {
        let last = *self.replayed_to.get_or_insert(datagram.time);
        match datagram.time.duration_since(last) {
            Ok(passed) => pipeline.keyring.with_clock(|clock| clock.catch_up(passed)),
            // Packets are stamped a little out of order; a longer step back is the clock being set.
            Err(back) if back.duration() < Duration::from_secs(10) => return self.receive(pipeline, datagram, None),
            Err(_) => {}
        }
        self.replayed_to = Some(datagram.time);
        self.receive(pipeline, datagram, None)
    }

    /// Says whether the datagram may have changed anything for the pipeline.
    pub fn receive(
        &mut self,
        pipeline: &mut Pipeline,
        datagram: &Datagram<'_>,
        socket: Option<&Arc<UdpSocket>>,
    ) -> bool {
        let (&Datagram { time, source, destination, payload }, mut is_claimed, mut has_news) = (datagram, false, false);
        let mut last = None;
        for (_, carries) in self.streams.iter().filter(|(endpoint, _)| endpoint.accepts(source.ip(), destination)) {
            is_claimed = true;
            match *carries {
                _ if last.replace(*carries) == Some(*carries) => {}
                // The receiver counts a bad packet, which concerns no other.
                Carries::Flute(channel) => drop(self.flute.handle_packet(time, channel, payload)),
                Carries::KeyMessages => {
                    has_news |= take_key_message(pipeline, payload, socket.map(|socket| (socket.clone(), source)))
                }
            }
        }
        if !is_claimed && self.events.is_none() && payload.len() <= MAX_KEY_MESSAGE {
            if self.unclaimed.len() == MAX_UNCLAIMED {
                self.unclaimed.pop_front();
            }
            self.unclaimed.push_back((time, source, destination, payload.to_vec()));
        }
        self.take_events(pipeline) || has_news
    }

    fn take_events(&mut self, pipeline: &mut Pipeline) -> bool {
        let mut has_news = false;
        while let Some(event) = self.flute.poll_event() {
            has_news = true;
            if let bcast_flute::Event::Object(object) = &event
                && take_key_message(pipeline, &object.data, None)
                && object.location.is_none()
            {
                continue;
            }
            let (bcast_flute::Event::Object(bcast_flute::Object { session, .. })
            | bcast_flute::Event::Lost(bcast_flute::Loss { session, .. })
            | bcast_flute::Event::Closed(session)) = &event
            else {
                continue;
            };
            let tsi = session.tsi;
            let Some(session) = self.sessions.get_mut(session.channel).filter(|session| session.has(tsi)) else {
                continue;
            };
            if let Some(mpd) = session.take(pipeline, event) {
                mpd.representations().for_each(|track| self.join_key_streams(pipeline, track));
            }
        }
        has_news
    }

    pub fn tick(&mut self, pipeline: &mut Pipeline, now: Option<SystemTime>) {
        now.or(self.replayed_to).into_iter().for_each(|now| self.flute.handle_timeout(now));
        self.take_events(pipeline);
        self.sessions.iter_mut().for_each(|session| session.report_overdue(pipeline));
    }

    /// No more packets will come.
    pub fn drain(&mut self, pipeline: &mut Pipeline) {
        self.listeners.clear();
        self.events = None;
        self.sessions.iter_mut().for_each(|session| session.is_draining = true);
        self.flute.finish();
        self.take_events(pipeline);
    }

    pub fn report_missing(&mut self, pipeline: &mut Pipeline) {
        let packets = self.flute.stats().packets;
        self.sessions.iter_mut().for_each(|session| session.report_missing(pipeline, packets));
    }

    pub fn status(&self) -> Option<BroadcastStatus> {
        let stats = self.flute.stats();
        self.has_sessions().then_some(BroadcastStatus {
            packets: stats.packets,
            objects: stats.objects,
            objects_repaired: stats.repaired_objects,
            symbols_repaired: stats.repaired_symbols,
            symbols_lost: stats.lost_symbols,
            objects_lost: stats.lost_objects,
        })
    }
}

/// Says whether it was a key message. An LTKM's verification goes back to `sender`.
fn take_key_message(pipeline: &Pipeline, message: &[u8], sender: Option<(Arc<UdpSocket>, SocketAddr)>) -> bool {
    if message.len() > MAX_KEY_MESSAGE {
        return false;
    }
    if Stkm::peek_id(message).is_ok() {
        // The terminal counts one that it cannot use, and names it if its key is missed.
        let _ = pipeline.keyring.with_terminal(|terminal, now| terminal.push_stkm(now, message, Origin::Broadcast));
    } else if Ltkm::parse(message).is_ok() {
        let reply =
            move |verification: &[u8]| drop(sender.map(|(socket, address)| socket.send_to(verification, address)));
        pipeline.keyring.push_ltkm(message, Box::new(reply));
    } else {
        return false;
    }
    true
}
