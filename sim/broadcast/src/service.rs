//! One service's timetable.
//!
//! A segment is sent during its own stretch of the presentation, and is complete a little before its end: that is when
//! a dynamic MPD makes it available. Its STKM starts just before it, and is repeated until that end.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::{Duration, SystemTime};

use bcast_flute::sdp::{Description, Endpoint, FluteChannel, StkmStream};

use crate::programme::{File, KeyPath, MIKEY_TYPE, Programme, Segment};
use crate::session::Session;
use crate::{Error, Fec, Options, Route, Transmission};

/// The share of a segment's duration over which its packets are spread.
const SPREAD: f64 = 0.8;
/// The gap between the packets of a small object, so that a receiver's buffer is not flooded.
const PACKET_GAP: Duration = Duration::from_micros(100);
const CLOSING_COPIES: u32 = 3;

/// Where the timetable puts datagrams.
pub(crate) struct Desk<'a> {
    pub options: &'a Options,
    pub start: SystemTime,
    /// Each with whether it goes over the air.
    pub out: Vec<(Transmission, bool)>,
}

impl Desk<'_> {
    fn spread(&mut self, destination: SocketAddr, packets: Vec<Vec<u8>>, from: Duration, gap: Duration) {
        let timed =
            (0..).zip(packets).map(|(place, payload)| Transmission { time: from + gap * place, destination, payload });
        self.out.extend(timed.map(|transmission| (transmission, true)));
    }

    /// FDTs and small files have no repair symbols, so they are repeated; more often where FEC says that loss is expected.
    fn copies(&self) -> usize {
        if self.options.fec == Fec::None { 2 } else { 6 }
    }
}

pub(crate) struct Service {
    programme: Box<dyn Programme>,
    route: Route,
    key_path: Option<KeyPath>,
    media: Session,
    /// The session of the STKMs, if they have one to themselves.
    keys: Option<Session>,
    next_toi: u128,
    /// What is going round, with its TOI.
    carousel: Vec<(File, u128)>,
    next_carousel: Duration,
    /// The STKMs on the air, in the order of their keys, each until a time.
    stkms: BTreeMap<u64, (Vec<u8>, Duration)>,
    next_stkms: Duration,
    /// The end of the last segment so far.
    end: Duration,
    is_closed: bool,
}

impl Service {
    pub fn new(programme: Box<dyn Programme>, route: Route) -> Result<Self, Error> {
        let key_path = programme.key_path();
        let keys = match &key_path {
            Some(KeyPath::Flute { tsi, .. }) if *tsi >= 1 << 48 => {
                return Err(Error::Options("a TSI has at most 48 bits"));
            }
            Some(KeyPath::Flute { destination, tsi, .. })
                if (*destination, *tsi) != (route.media, route.tsi.into()) =>
            {
                Some(Session::new(*destination, *tsi))
            }
            Some(KeyPath::Flute { location: None, .. }) => {
                return Err(Error::Options(
                    "STKMs without an FDT need a session of their own; give them another TSI than the media's",
                ));
            }
            _ => None,
        };
        let (media, zero) = (Session::new(route.media, route.tsi.into()), Duration::ZERO);
        let (carousel, stkms) = Default::default();
        Ok(Self {
            programme,
            route,
            key_path,
            media,
            keys,
            next_toi: 0,
            carousel,
            next_carousel: zero,
            stkms,
            next_stkms: zero,
            end: zero,
            is_closed: false,
        })
    }

    pub fn route(&self) -> &Route {
        &self.route
    }

    /// Where its STKMs go.
    pub fn key_destination(&self) -> Option<SocketAddr> {
        Some(match self.key_path.as_ref()? {
            KeyPath::Unsignalled => self.route.stkms,
            KeyPath::Udp(destination) | KeyPath::Flute { destination, .. } => *destination,
        })
    }

    pub fn describe(&self, description: &mut Description, options: &Options) {
        let endpoint = |destination: SocketAddr| {
            let mut endpoint = Endpoint::new(destination);
            endpoint.ttl = destination.ip().is_multicast().then_some(1);
            endpoint.sources.extend(options.source);
            endpoint
        };
        let mut channel = FluteChannel::new(endpoint(self.route.media), self.route.tsi.into());
        if let Some(destination) =
            self.key_destination().filter(|_| !matches!(self.key_path, Some(KeyPath::Flute { .. })))
        {
            let id = description.stkm.len() as u32 + 1;
            channel.stkm_streams.push(id);
            description.stkm.push(StkmStream::new(endpoint(destination), id));
        }
        description.flute.push(channel);
    }

    fn next_segment(&self, options: &Options) -> Option<Duration> {
        self.programme.next_start().filter(|start| options.duration.is_none_or(|limit| *start < limit))
    }

    /// When it next has something to do. Nothing that it sends from then on is timed earlier.
    pub fn next_step(&self, options: &Options) -> Option<Duration> {
        let segment_or_end = self.next_segment(options).unwrap_or(self.end);
        let stkms = if self.stkms.is_empty() { Duration::MAX } else { self.next_stkms };
        (!self.is_closed).then(|| segment_or_end.min(self.next_carousel).min(stkms))
    }

    pub fn step(&mut self, desk: &mut Desk) -> Result<(), Error> {
        let Some(time) = self.next_step(desk.options) else { return Ok(()) };
        let segment = self.next_segment(desk.options);
        if segment.is_none() && time >= self.end {
            self.close(time, desk);
        } else if time == self.next_carousel {
            self.next_carousel += desk.options.carousel;
            self.turn_carousel(time, desk)?;
        } else if segment == Some(time) {
            self.programme.next_segment()?.map_or(Ok(()), |segment| self.send_segment(segment, desk))?;
        } else {
            self.next_stkms = time + desk.options.stkm_interval;
            self.stkms.retain(|_, (_, until)| *until > time);
            let stkms: Vec<_> = self.stkms.values().map(|(stkm, _)| stkm.clone()).collect();
            stkms.into_iter().try_for_each(|stkm| self.send_stkm(stkm, time, desk))?;
        }
        Ok(())
    }

    fn new_toi(&mut self) -> u128 {
        let reserved = match &self.key_path {
            Some(KeyPath::Flute { toi, .. }) if self.keys.is_none() => *toi,
            _ => 0,
        };
        self.next_toi += if self.next_toi + 1 == reserved { 2 } else { 1 };
        self.next_toi
    }

    fn turn_carousel(&mut self, time: Duration, desk: &mut Desk) -> Result<(), Error> {
        if let Some(destination) = self.route.ltkms {
            desk.out.extend(
                self.programme
                    .ltkms(time)?
                    .into_iter()
                    .map(|payload| (Transmission { time, destination, payload }, false)),
            );
        }
        let before = std::mem::take(&mut self.carousel);
        let mut packets = Vec::new();
        for file in self.programme.carousel(time)? {
            let toi =
                before.iter().find(|(old, _)| *old == file).map(|(_, toi)| *toi).unwrap_or_else(|| self.new_toi());
            packets.extend(self.media.packets(file.clone(), toi, true, desk.start + time, desk.options)?.with_fdt(1));
            self.carousel.push((file, toi));
        }
        desk.spread(self.media.destination, packets, time, Duration::ZERO);
        Ok(())
    }

    fn send_segment(&mut self, segment: Segment, desk: &mut Desk) -> Result<(), Error> {
        let Segment { start, duration, file, companions, stkms } = segment;
        let (now, end) = (desk.start + start, start + duration);
        self.end = self.end.max(end);
        if self.stkms.is_empty() {
            self.next_stkms = start + desk.options.stkm_interval;
        }
        for (place, stkm) in stkms {
            let earlier = self.stkms.get(&place).map(|(_, until)| *until);
            if earlier.is_none() {
                self.send_stkm(stkm.clone(), start, desk)?;
            }
            self.stkms.insert(place, (stkm, end.max(earlier.unwrap_or_default())));
        }
        let mut packets = Vec::new();
        for file in companions.into_iter().chain([file]) {
            let (toi, has_no_repair) = (self.new_toi(), file.data.len() <= desk.options.symbol_length.into());
            let mut made = self.media.packets(file, toi, false, now, desk.options)?;
            if has_no_repair {
                made.object = vec![made.object; desk.copies()].concat();
            }
            packets.extend(made.with_fdt(desk.copies()));
        }
        let gap = duration.mul_f64(SPREAD / packets.len().max(1) as f64);
        self.end = self.end.max(start + PACKET_GAP + gap * packets.len() as u32);
        desk.spread(self.media.destination, packets, start + PACKET_GAP, gap);
        Ok(())
    }

    fn send_stkm(&mut self, stkm: Vec<u8>, time: Duration, desk: &mut Desk) -> Result<(), Error> {
        let Some(destination) = self.key_destination() else { return Ok(()) };
        let packets = match &self.key_path {
            Some(KeyPath::Flute { toi, location, .. }) => {
                let url = location.clone().unwrap_or_else(|| self.route.base_url.clone());
                let file = File { url, content_type: MIKEY_TYPE.into(), data: stkm };
                let made = self.keys.as_mut().unwrap_or(&mut self.media).packets(
                    file,
                    *toi,
                    true,
                    desk.start + time,
                    desk.options,
                )?;
                made.with_fdt(location.is_some().into())
            }
            _ => vec![stkm],
        };
        desk.spread(destination, packets, time, Duration::ZERO);
        Ok(())
    }

    fn close(&mut self, time: Duration, desk: &mut Desk) {
        self.is_closed = true;
        for session in self.keys.iter().chain([&self.media]) {
            let packets = vec![session.closing(desk.start + time, desk.options); CLOSING_COPIES as usize];
            desk.spread(session.destination, packets, time, PACKET_GAP);
        }
    }
}
