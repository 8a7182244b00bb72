//! Sessions, the FDT, time and the memory cap.

mod held;
mod transfer;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::{Duration, SystemTime};

use self::transfer::{Context, Description, Outcome, REORDERING, Transfer};
use crate::fdt::Fdt;
use crate::limits::{MAX_FDT_LENGTH, MAX_OBJECTS};
use crate::{Cause, Event, Loss, Object, Packet, PacketError, Session, Stats, content};

/// How often the passing of time is acted on.
const TICK: Duration = Duration::from_millis(250);
/// A clock that goes back further than this has been set; by less, packets were stamped out of order.
const CLOCK_STEP: Duration = Duration::from_secs(10);
/// Seconds from 1900, where NTP starts, to 1970.
const NTP_TO_UNIX: u64 = 2_208_988_800;

/// A receiver's bounds.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    /// The most bytes held over all sessions, and so also the largest object. The default is 256 MiB.
    pub memory: usize,
    /// How long an incomplete object may go without packets before it is reported lost; after its close flag, one
    /// second is enough. The default is 10 s.
    pub patience: Duration,
    /// How long an incomplete object is kept for the carousel's next round, and how long packets wait for their FDT.
    /// The default is 60 s.
    pub keep_incomplete: Duration,
}

impl Default for Config {
    fn default() -> Self {
        Self { memory: 256 << 20, patience: Duration::from_secs(10), keep_incomplete: Duration::from_secs(60) }
    }
}

/// An object's session and TOI, and for the FDT its instance.
type Key<C> = (Session<C>, u128, u32);

struct Entry {
    transfer: Transfer,
    /// Whether it is under way, and its place in that queue for eviction.
    turn: (bool, u64),
    /// Its place in `deadlines`. It may be early, since a packet that puts it off does not move it.
    deadline: Option<Duration>,
    memory: usize,
}

enum Queued<C> {
    Outcome(Key<C>, Box<Outcome>),
    Closed(Session<C>),
}

/// Receives any number of FLUTE sessions within one memory cap.
///
/// `C` is the caller's name for where packets come from. Packets with the same channel and TSI are one session, so a
/// session that is spread over several addresses needs one name for them all.
///
/// Objects that no FDT describes are delivered without a location: at once after [`Receiver::expect_no_fdt`], and
/// otherwise when they have waited for one in vain. Poll for events after each call: they are outside the cap.
pub struct Receiver<C = ()> {
    config: Config,
    entries: BTreeMap<Key<C>, Entry>,
    /// Idle entries, the longest unheard first; then those under way, the oldest first.
    turns: BTreeMap<(bool, u64), Key<C>>,
    next_turn: u64,
    /// When each entry is next looked at, so that a tick does not cost more for all that is only remembered.
    deadlines: BTreeSet<(Duration, Key<C>)>,
    memory: usize,
    idle_memory: usize,
    without_fdt: BTreeSet<Session<C>>,
    /// When each closing session last said so.
    closing: BTreeMap<Session<C>, Duration>,
    queue: VecDeque<Queued<C>>,
    /// Time that never goes back, and the caller's time at that moment.
    clock: Duration,
    now: Option<SystemTime>,
    next_tick: Duration,
    stats: Stats,
}

impl<C> std::fmt::Debug for Receiver<C> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Receiver").field("config", &self.config).field("stats", &self.stats).finish_non_exhaustive()
    }
}

impl<C: Clone + Ord> Receiver<C> {
    /// A receiver that has heard nothing yet.
    pub fn new(config: Config) -> Self {
        Self {
            config,
            entries: BTreeMap::new(),
            turns: BTreeMap::new(),
            next_turn: 0,
            deadlines: BTreeSet::new(),
            memory: 0,
            idle_memory: 0,
            without_fdt: BTreeSet::new(),
            closing: BTreeMap::new(),
            queue: VecDeque::new(),
            clock: Duration::ZERO,
            now: None,
            next_tick: Duration::ZERO,
            stats: Stats::default(),
        }
    }

    /// Says that a session has no FDT, so that its objects are delivered by EXT_FTI and EXT_CENC alone.
    /// Those that came before the call are delivered too.
    pub fn expect_no_fdt(&mut self, session: Session<C>) {
        if self.without_fdt.insert(session.clone()) {
            for key in self.keys_of(&session) {
                self.update(&key, Transfer::stop_waiting);
            }
        }
    }

    /// Takes a UDP datagram's payload. An error is about this datagram alone, and is counted too.
    pub fn handle_packet(&mut self, now: SystemTime, channel: C, datagram: &[u8]) -> Result<(), PacketError> {
        self.handle_timeout(now);
        self.stats.packets += 1;
        self.stats.bytes += datagram.len() as u64;
        let packet = Packet::parse(datagram).inspect_err(|_| self.stats.bad_packets += 1)?;
        let session = Session { channel, tsi: packet.tsi };
        let instance = packet.fdt.filter(|_| packet.toi == 0).map_or(0, |(_, instance)| instance);
        let key = (session.clone(), packet.toi, instance);
        if !packet.payload.is_empty() || packet.close_object && self.entries.contains_key(&key) {
            for complete in self.update(&key, |transfer, context| transfer.packet(&packet, context)) {
                self.read_fdt(&key, complete, packet.sender_time);
            }
        }
        if packet.close_session && self.range(&session).next().is_some() {
            self.closing.insert(session, self.clock);
        }
        Ok(())
    }

    /// Lets time pass without a packet.
    pub fn handle_timeout(&mut self, now: SystemTime) {
        match now.duration_since(*self.now.get_or_insert(now)) {
            Ok(elapsed) => (self.clock, self.now) = (self.clock.saturating_add(elapsed), Some(now)),
            Err(back) if back.duration() > CLOCK_STEP => self.now = Some(now),
            Err(_) => {}
        }
        if self.clock < self.next_tick {
            return;
        }
        self.next_tick = self.clock.saturating_add(TICK);
        for (session, since) in std::mem::take(&mut self.closing) {
            if self.clock - since >= REORDERING {
                self.close(session);
            } else {
                self.closing.insert(session, since);
            }
        }
        let mut due = BTreeSet::new();
        while self.deadlines.first().is_some_and(|(deadline, _)| *deadline <= self.clock) {
            due.extend(self.deadlines.pop_first().map(|(_, key)| key));
        }
        for key in due {
            let mut wanted = true;
            if let Some(entry) = self.entries.get_mut(&key) {
                // An eviction earlier in this loop may have filed it again.
                if let Some(deadline) = entry.deadline.take() {
                    self.deadlines.remove(&(deadline, key.clone()));
                }
                self.update(&key, |transfer, context| wanted = transfer.tick(context));
            }
            if !wanted {
                self.remove(&key);
            }
        }
    }

    /// When [`Receiver::handle_timeout`] should next be called, if no packet comes first.
    pub fn poll_timeout(&self) -> Option<SystemTime> {
        self.now.filter(|_| !self.entries.is_empty())?.checked_add(self.next_tick.saturating_sub(self.clock))
    }

    /// Ends reception: delivers what only lacked an FDT, and reports all that was announced or begun but never
    /// completed. Poll for the events afterwards.
    pub fn finish(&mut self) {
        for session in std::mem::take(&mut self.closing).into_keys() {
            self.close(session);
        }
        self.finish_all(self.entries.keys().cloned().collect());
    }

    /// The next event. An object is decompressed and checked here.
    pub fn poll_event(&mut self) -> Option<Event<C>> {
        let (key, outcome) = match self.queue.pop_front()? {
            Queued::Closed(session) => return Some(Event::Closed(session)),
            Queued::Outcome(key, outcome) => (key, *outcome),
        };
        let (session, toi) = (key.0.clone(), key.1);
        let (location, cause) = match outcome {
            Outcome::Lost(location, cause) => (location, cause),
            Outcome::Complete(transfer::Complete { data, encoding, file, scheme, repaired }) => {
                let opened = content::open(data, encoding, file.as_ref(), self.config.memory);
                let (location, content_type) =
                    file.map_or((None, None), |file| (Some(file.location), file.content_type));
                match opened {
                    Ok(data) => {
                        self.stats.objects += 1;
                        self.stats.repaired_objects += u64::from(repaired > 0);
                        let object =
                            Object { session, toi, location, content_type, data, scheme, repaired_symbols: repaired };
                        return Some(Event::Object(object));
                    }
                    Err(cause) => {
                        if cause.is_corruption() && self.entries.contains_key(&key) {
                            self.update(&key, |transfer, _| transfer.undeliver());
                        }
                        (location, cause)
                    }
                }
            }
        };
        self.stats.lost_objects += 1;
        if let Cause::Incomplete { missing, total } = cause {
            self.stats.lost_symbols += missing;
            self.stats.source_symbols += total;
        }
        Some(Event::Lost(Loss { session, toi, location, cause }))
    }

    /// The counters so far.
    pub fn stats(&self) -> Stats {
        Stats { memory: self.memory as u64, ..self.stats }
    }

    fn range(&self, session: &Session<C>) -> impl Iterator<Item = &Key<C>> {
        self.entries.range((session.clone(), 0, 0)..=(session.clone(), u128::MAX, u32::MAX)).map(|(key, _)| key)
    }

    fn keys_of(&self, session: &Session<C>) -> Vec<Key<C>> {
        self.range(session).cloned().collect()
    }

    fn close(&mut self, session: Session<C>) {
        self.finish_all(self.keys_of(&session));
        self.queue.push_back(Queued::Closed(session));
    }

    fn finish_all(&mut self, keys: Vec<Key<C>>) {
        for key in keys {
            self.apply(&key, Transfer::finish);
            self.remove(&key);
        }
    }

    fn read_fdt(&mut self, key: &Key<C>, complete: transfer::Complete, sender_time: Option<u32>) {
        let xml = content::open(complete.data, complete.encoding, None, MAX_FDT_LENGTH).ok();
        let Some(fdt) = xml.filter(|xml| xml.len() <= MAX_FDT_LENGTH).and_then(|xml| Fdt::parse(&xml)) else {
            self.stats.bad_fdts += 1;
            return;
        };
        self.stats.fdts += 1;
        let unix = self.now.and_then(|now| now.duration_since(SystemTime::UNIX_EPOCH).ok()).unwrap_or_default();
        let ntp = sender_time.unwrap_or(unix.as_secs().wrapping_add(NTP_TO_UNIX) as u32);
        // NTP seconds wrap in 2036, so only their difference has a meaning. The last second counts whole.
        let expires = match fdt.expires().map(|expires| u64::try_from(expires.wrapping_sub(ntp) as i32)) {
            None => Some(Duration::MAX),
            Some(left) => left.ok().map(|seconds| self.clock.saturating_add(Duration::from_secs(seconds + 1))),
        };
        self.stats.expired_fdts += u64::from(expires.is_none());
        for (toi, file) in fdt.files() {
            let description = Description { file, instance: key.2, received: self.clock, expires };
            self.update(&(key.0.clone(), toi, 0), |transfer, context| transfer.describe(description, context));
        }
    }

    /// Runs `change` on an entry, keeps within the cap, and returns any FDT instances that were completed.
    fn update(&mut self, key: &Key<C>, change: impl FnOnce(&mut Transfer, &mut Context)) -> Vec<transfer::Complete> {
        let fdts = self.apply(key, change);
        while self.memory > self.config.memory || self.entries.len() > MAX_OBJECTS {
            // What was delivered or only announced may take an eighth of whichever room has run out.
            let is_full = self.entries.len() > MAX_OBJECTS;
            let room = if is_full { MAX_OBJECTS * transfer::ENTRY_OVERHEAD } else { self.config.memory };
            let crowded = self.idle_memory > room / 8;
            let mut under_way = self.turns.range((true, 0)..);
            // The last object under way may have all the room.
            let under_way = under_way.next().filter(|_| !crowded && under_way.next().is_some());
            let Some((&(is_under_way, _), victim)) = under_way.or(self.turns.first_key_value()) else { break };
            let victim = victim.clone();
            self.apply(&victim, if is_under_way { Transfer::evict } else { Transfer::finish });
            if !is_under_way {
                self.remove(&victim);
            }
        }
        fdts
    }

    fn apply(&mut self, key: &Key<C>, change: impl FnOnce(&mut Transfer, &mut Context)) -> Vec<transfer::Complete> {
        let fresh = || Entry { transfer: Transfer::default(), turn: (false, u64::MAX), deadline: None, memory: 0 };
        let entry = self.entries.entry(key.clone()).or_insert_with(fresh);
        let needs_fdt = key.1 != 0 && !self.without_fdt.contains(&key.0);
        let mut context = Context {
            clock: self.clock,
            config: &self.config,
            needs_fdt,
            is_fdt: key.1 == 0,
            stats: &mut self.stats,
            outcomes: Vec::new(),
        };
        change(&mut entry.transfer, &mut context);

        let (memory, under_way) = (entry.transfer.memory(), entry.transfer.is_under_way());
        self.memory = self.memory - entry.memory + memory;
        self.idle_memory =
            self.idle_memory - if entry.turn.0 { 0 } else { entry.memory } + if under_way { 0 } else { memory };
        entry.memory = memory;
        if !(under_way && entry.turn.0) {
            self.turns.remove(&entry.turn);
            (entry.turn, self.next_turn) = ((under_way, self.next_turn), self.next_turn + 1);
            self.turns.insert(entry.turn, key.clone());
        }
        let deadline = entry.transfer.deadline(&self.config, key.1 == 0);
        if entry.deadline.is_none_or(|filed| deadline < filed) {
            if let Some(filed) = entry.deadline.replace(deadline) {
                self.deadlines.remove(&(filed, key.clone()));
            }
            self.deadlines.insert((deadline, key.clone()));
        }
        let mut fdts = Vec::new();
        for outcome in context.outcomes {
            match outcome {
                outcome if key.1 != 0 => self.queue.push_back(Queued::Outcome(key.clone(), Box::new(outcome))),
                Outcome::Complete(fdt) => fdts.push(fdt),
                Outcome::Lost(..) => {}
            }
        }
        fdts
    }

    fn remove(&mut self, key: &Key<C>) {
        if let Some(entry) = self.entries.remove(key) {
            self.turns.remove(&entry.turn);
            self.deadlines.remove(&(entry.deadline.unwrap_or_default(), key.clone()));
            self.memory -= entry.memory;
            self.idle_memory -= if entry.turn.0 { 0 } else { entry.memory };
            if self.range(&key.0).next().is_none() && self.closing.remove(&key.0).is_some() {
                self.queue.push_back(Queued::Closed(key.0.clone()));
            }
        }
    }
}
