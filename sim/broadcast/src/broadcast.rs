//! All services' datagrams, merged in time and put through the channel.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::{Duration, SystemTime};

use bcast_flute::sdp::Description;
use bcast_uicc::Profile;

use crate::channel::Channel;
use crate::programme::Programme;
use crate::service::{Desk, Service};
use crate::{Error, Looped, Options, Route, Stored};

/// One UDP datagram.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Transmission {
    /// When, after [`Broadcast::start`].
    pub time: Duration,
    /// Where to.
    pub destination: SocketAddr,
    /// What.
    pub payload: Vec<u8>,
}

/// What a terminal needs to receive a looped service from its start.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Subscriber {
    /// A card that can open the LTKMs.
    pub card: Profile,
    /// The LTKMs of the first SEK, in order. Later ones are pushed to [`Route::ltkms`].
    pub ltkms: Vec<Vec<u8>>,
}

/// A broadcast's counters.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Datagrams that came through.
    pub datagrams: u64,
    /// Their bytes.
    pub bytes: u64,
    /// Datagrams that were lost on purpose.
    pub lost: u64,
    /// The time of the last one.
    pub time: Duration,
}

/// The datagrams of any number of services, in order of time. It ends after the first error.
pub struct Broadcast {
    start: SystemTime,
    pub(crate) options: Options,
    services: Vec<Service>,
    channel: Channel,
    /// By time and then order of making, each with whether the channel has yet to judge it.
    queue: BTreeMap<(Duration, u64), (Transmission, bool)>,
    made: u64,
    stats: Stats,
}

impl std::fmt::Debug for Broadcast {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Broadcast").field("options", &self.options).field("stats", &self.stats).finish_non_exhaustive()
    }
}

impl Broadcast {
    /// A broadcast without services. `start` is the wall time of its first datagram, for FDTs and dynamic MPDs.
    pub fn new(start: SystemTime, options: Options) -> Result<Self, Error> {
        options.check()?;
        let channel = Channel::new(&options);
        Ok(Self {
            start,
            options,
            services: Vec::new(),
            channel,
            queue: BTreeMap::new(),
            made: 0,
            stats: Stats::default(),
        })
    }

    /// Adds a service that is sent once, as it is.
    pub fn add_stored(&mut self, service: Stored, route: Route) -> Result<(), Error> {
        self.add(Box::new(service.programme(&route)?), route)
    }

    /// Adds a service without end.
    pub fn add_looped(&mut self, service: Looped, route: Route) -> Result<Subscriber, Error> {
        let (programme, subscriber) = service.programme(&route, self.start)?;
        self.add(Box::new(programme), route).map(|()| subscriber)
    }

    fn add(&mut self, programme: Box<dyn Programme>, route: Route) -> Result<(), Error> {
        if self.made > 0 {
            return Err(Error::Options("services must be added before the broadcast starts"));
        }
        if self.services.iter().any(|other| (other.route().media, other.route().tsi) == (route.media, route.tsi)) {
            return Err(Error::Options("two services have the same address, port and TSI; change one"));
        }
        self.services.push(Service::new(programme, route)?);
        Ok(())
    }

    /// The wall time that [`Transmission::time`] counts from.
    pub fn start(&self) -> SystemTime {
        self.start
    }

    /// The SDP of all its services.
    pub fn description(&self) -> Description {
        let mut description = Description::default();
        (description.name, description.bcast_version) = (Some("Simulated broadcast".into()), Some("1.3".into()));
        self.services.iter().for_each(|service| service.describe(&mut description, &self.options));
        description
    }

    /// Every address that it sends to, those named by the services' MPDs included.
    pub fn destinations(&self) -> Vec<SocketAddr> {
        let of = |service: &Service| [Some(service.route().media), service.key_destination(), service.route().ltkms];
        let mut all: Vec<_> = self.services.iter().flat_map(of).flatten().collect();
        all.sort();
        all.dedup();
        all
    }

    /// The counters so far.
    pub fn stats(&self) -> Stats {
        self.stats
    }

    fn enqueue(&mut self, transmission: Transmission, is_exposed: bool) {
        self.made += 1;
        self.queue.insert((transmission.time, self.made), (transmission, is_exposed));
    }

    /// Lets the services work until none can have a datagram before the first in the queue.
    fn fill(&mut self) -> Result<(), Error> {
        loop {
            let due = self.services.iter_mut().filter_map(|service| Some((service.next_step(&self.options)?, service)));
            let first = self.queue.first_key_value().map(|((time, _), _)| *time);
            let Some((_, service)) =
                due.min_by_key(|(time, _)| *time).filter(|(time, _)| first.is_none_or(|first| *time < first))
            else {
                return Ok(());
            };
            let mut desk = Desk { options: &self.options, start: self.start, out: Vec::new() };
            service.step(&mut desk)?;
            desk.out.into_iter().for_each(|(transmission, is_exposed)| self.enqueue(transmission, is_exposed));
        }
    }

    /// The next datagram that comes through, or `None` for one that does not.
    pub(crate) fn advance(&mut self) -> Option<Result<Option<Transmission>, Error>> {
        if let Err(error) = self.fill() {
            (self.services, self.queue) = Default::default();
            return Some(Err(error));
        }
        let (_, (transmission, is_exposed)) = self.queue.pop_first()?;
        self.stats.time = transmission.time;
        if is_exposed && self.channel.loses() {
            self.stats.lost += 1;
        } else if let Some(delay) = is_exposed.then(|| self.channel.delay()).flatten() {
            self.enqueue(Transmission { time: transmission.time + delay, ..transmission }, false);
        } else {
            self.stats.datagrams += 1;
            self.stats.bytes += transmission.payload.len() as u64;
            return Some(Ok(Some(transmission)));
        }
        Some(Ok(None))
    }
}

impl Iterator for Broadcast {
    type Item = Result<Transmission, Error>;

    fn next(&mut self) -> Option<Self::Item> {
        std::iter::from_fn(|| self.advance()).find_map(Result::transpose)
    }
}
