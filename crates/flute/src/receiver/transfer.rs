//! One TOI through time: packets that wait for their FDT, assembly, repeats, and reuse for new content.

use std::time::Duration;

use super::held::{Delivered, Held, Piece};
use crate::assembler::{Assembler, Verdict};
use crate::content::Encoding;
use crate::fdt::File;
use crate::oti::{Oti, Parameters};
use crate::{Cause, Config, Packet, Scheme, Stats};

/// How long packets may come out of order, as after a close flag.
pub(super) const REORDERING: Duration = Duration::from_secs(1);
/// How long a delivered object is remembered after its last packet or mention.
const REMEMBERED: Duration = Duration::from_secs(600);
/// What an entry costs beside its data.
pub(super) const ENTRY_OVERHEAD: usize = 1024;

/// An object's bytes as sent, before decoding and checks.
pub(super) struct Complete {
    pub data: Vec<u8>,
    pub encoding: Encoding,
    pub file: Option<File>,
    pub scheme: Scheme,
    pub repaired: u64,
}

pub(super) enum Outcome {
    Complete(Complete),
    Lost(Option<String>, Cause),
}

/// What a transfer needs from its receiver, and where it leaves its results.
pub(super) struct Context<'a> {
    pub clock: Duration,
    pub config: &'a Config,
    /// Whether an object needs an FDT's description. The FDT itself does not.
    pub needs_fdt: bool,
    pub is_fdt: bool,
    pub stats: &'a mut Stats,
    pub outcomes: Vec<Outcome>,
}

pub(super) struct Description {
    pub file: File,
    pub instance: u32,
    pub received: Duration,
    /// On the receiver's clock; `None` if it had expired on arrival.
    pub expires: Option<Duration>,
}

impl Description {
    fn holds_at(&self, clock: Duration) -> bool {
        Some(clock) <= self.expires
    }
}

#[derive(Default)]
pub(super) struct Transfer {
    description: Option<Description>,
    /// The description is of what this TOI carried before, and may not be of what it carries now.
    doubtful: bool,
    /// A new FDT instance repeated the description after delivery, so new content may well go by it.
    announced_again: bool,
    /// Something has been delivered under the description.
    reused: bool,
    held: Held,
    assembler: Option<Assembler>,
    encoding: Option<u8>,
    delivered: Option<Delivered>,
    /// A loss has been reported, and nothing has been delivered since.
    reported: bool,
    closing: bool,
    /// It was evicted. The rest of that round is ignored, or it would evict the next oldest in its turn.
    shunned: bool,
    last_packet: Duration,
    last_heard: Duration,
}

impl Transfer {
    pub fn memory(&self) -> usize {
        ENTRY_OVERHEAD
            + self.held.memory()
            + self.description.as_ref().map_or(0, |description| description.file.memory())
            + self.assembler.as_ref().map_or(0, Assembler::memory)
            + self.delivered.as_ref().map_or(0, Delivered::memory)
    }

    /// Whether it holds data that is on its way to being an object.
    pub fn is_under_way(&self) -> bool {
        self.assembler.is_some() || !self.held.is_empty()
    }

    pub fn packet(&mut self, packet: &Packet, context: &mut Context) {
        let starts_again =
            packet.payload.starts_with(&[0; 4]) || context.clock - self.last_packet >= context.config.patience;
        self.shunned &= !starts_again;
        (self.last_packet, self.last_heard) = (context.clock, context.clock);
        self.closing |= packet.close_object;
        if !packet.payload.is_empty() && !self.shunned {
            self.piece(Piece::of(packet), false, context);
        }
    }

    /// What was delivered proved corrupt, so the carousel's next round is wanted after all.
    pub fn undeliver(&mut self) {
        self.reported |= self.delivered.take().is_some();
    }

    /// With `settling`, nothing more is waited for: the piece is used with whatever is known.
    fn piece(&mut self, piece: Piece<&[u8]>, settling: bool, context: &mut Context) {
        // Each repeat of an FDT is read afresh: it keeps its files in mind, and a sender that restarts reuses its ID.
        self.delivered.take_if(|done| context.is_fdt && !done.is_repair(piece));
        if let Some(done) = &mut self.delivered {
            if done.repeats(piece, context.clock) {
                context.stats.redundant_packets += 1;
                return;
            }
            let (round, instance) = (done.take_round(), done.instance);
            self.announced_again = self.description.as_ref().map(|description| description.instance) != instance;
            (self.delivered, self.encoding, self.doubtful, self.reused) = (None, None, true, true);
            round.iter().for_each(|earlier| self.piece(earlier, settling, context));
            return self.piece(piece, settling, context);
        }
        let description = self.description.as_ref().filter(|found| settling || found.holds_at(context.clock));
        let announced = description.map(|found| found.file.fec);
        let other_length =
            announced.zip(piece.fti).is_some_and(|(fdt, own)| fdt.length.is_some() && fdt.length != own.length);
        self.doubtful |= other_length;
        let parameters = piece.fti.or(announced);
        let waits = !settling && context.needs_fdt && (description.is_none() || self.doubtful);
        let oti = parameters
            .map(|given| Oti::new(given, piece.codepoint, context.config.memory.saturating_sub(ENTRY_OVERHEAD)));
        let oti = match (&self.assembler, oti) {
            _ if waits => return self.hold(piece, context),
            (_, Some(Ok(oti))) if piece.fti.is_some() => oti,
            (Some(assembler), _) => assembler.oti,
            (None, Some(Ok(oti))) => oti,
            // A later packet's EXT_FTI may yet bring what is missing.
            (None, None | Some(Err(Cause::Parameters(_)))) if !settling && piece.fti.is_none() => {
                return self.hold(piece, context);
            }
            (None, Some(Err(Cause::TooLarge { .. }))) => {
                return self.report(Cause::TooLarge { limit: context.config.memory }, context);
            }
            (None, Some(Err(cause))) => return self.report(cause, context),
            (None, None) => return self.report(Cause::NoFdt, context),
        };
        let starts = self.assembler.is_none();
        let assembler = self.assembler.get_or_insert_with(|| Assembler::new(oti));
        match if assembler.oti == oti { assembler.add(piece.payload) } else { Verdict::Conflict } {
            Verdict::New => {}
            Verdict::Redundant => context.stats.redundant_packets += 1,
            Verdict::Misfit => context.stats.bad_packets += u64::from(oti.length > 0),
            Verdict::Conflict => {
                self.abandon(context);
                self.doubtful = self.description.as_ref().is_some_and(|found| found.file.md5.is_none());
                return self.piece(piece, settling, context);
            }
        }
        self.encoding = piece.encoding.or(self.encoding);
        if self.assembler.as_ref().is_some_and(Assembler::is_complete) {
            self.complete(context);
        }
        if starts {
            self.release(settling, context);
        }
    }

    fn hold(&mut self, piece: Piece<&[u8]>, context: &mut Context) {
        let before = self.held.symbol_bytes() as u64;
        self.held.push(piece, context.clock);
        let length = piece.fti.or(self.description.as_ref().map(|found| found.file.fec)).and_then(|given| given.length);
        let just_enough = length.is_some_and(|length| before < length && length <= self.held.symbol_bytes() as u64);
        if self.announced_again && just_enough {
            self.resolve_doubt(context);
        }
    }

    /// Lets new content go by the old description, if it is exactly such an object. That is how STKMs are sent, whose
    /// TOI the MPD fixes. With a digest in the description, it cannot be.
    fn resolve_doubt(&mut self, context: &mut Context) {
        let usable =
            |found: &&Description| self.doubtful && found.holds_at(self.held.since) && found.file.md5.is_none();
        if self
            .description
            .as_ref()
            .filter(usable)
            .is_some_and(|found| self.held.make(found.file.fec, context.config.memory))
        {
            self.trust(context);
        }
    }

    /// Uses all that is held, even if the content changed more than once meanwhile.
    fn trust(&mut self, context: &mut Context) {
        self.release(true, context);
        self.doubtful = false;
    }

    fn release(&mut self, settling: bool, context: &mut Context) {
        std::mem::take(&mut self.held).iter().for_each(|piece| self.piece(piece, settling, context));
    }

    fn complete(&mut self, context: &mut Context) {
        let Some(assembler) = self.assembler.take() else { return };
        if self.reused && self.description.is_some() && assembler.overflows() {
            return context.outcomes.push(Outcome::Lost(None, Cause::NoFdt));
        }
        let (scheme, repaired) = (assembler.oti.scheme, assembler.repaired as u64);
        if !context.is_fdt {
            context.stats.source_symbols += assembler.oti.symbols() as u64;
            context.stats.repaired_symbols += repaired;
        }
        let (data, fingerprint) = assembler.finish();
        let file = self.description.as_ref().map(|description| description.file.clone());
        let named = file.as_ref().and_then(|file| file.encoding);
        let encoding = named.or(self.encoding.map(Encoding::from_number)).unwrap_or(Encoding::Identity);
        context.outcomes.push(Outcome::Complete(Complete { data, encoding, file, scheme, repaired }));
        let instance = self.description.as_ref().map(|description| description.instance);
        self.delivered = Some(Delivered::new(fingerprint, instance));
        (self.reported, self.closing, self.doubtful, self.announced_again) = (false, false, false, false);
    }

    pub fn describe(&mut self, new: Description, context: &mut Context) {
        self.last_heard = context.clock;
        let mut confirmed = false;
        match &self.description {
            Some(old) if old.file.agrees_with(&new.file) => {
                let expires = new.expires.max(old.expires);
                confirmed = self.doubtful && new.file.md5.is_none();
                self.description = Some(Description { expires, ..new });
            }
            // An instance that was overtaken on the way. After longer, it is a sender that has started again.
            Some(old) if is_before(new.instance, old.instance) && context.clock <= old.received + REORDERING => return,
            _ if new.expires.is_none() && self.description.is_some() => return,
            old => {
                if old.is_some() {
                    self.abandon(context);
                }
                let (held, assembler) = (std::mem::take(&mut self.held), self.assembler.take());
                *self = Self {
                    description: Some(new),
                    held,
                    assembler,
                    last_packet: self.last_packet,
                    last_heard: context.clock,
                    ..Self::default()
                };
            }
        }
        let Some(description) = self.description.as_ref().filter(|found| found.holds_at(context.clock)) else { return };
        if description.file.fec.length == Some(0) && self.delivered.is_none() {
            let empty = Parameters {
                encoding_id: Some(0),
                length: Some(0),
                symbol_length: Some(1),
                max_block_length: Some(1),
                specific: None,
            };
            self.assembler = Oti::new(empty, 0, 0).ok().map(Assembler::new);
            self.held = Held::default();
            self.complete(context);
        } else if confirmed {
            self.trust(context);
        } else if !self.doubtful {
            self.release(false, context);
        }
    }

    /// The session turns out to have no FDT.
    pub fn stop_waiting(&mut self, context: &mut Context) {
        self.release(false, context);
    }

    /// Uses held packets with whatever is known by now.
    fn settle(&mut self, context: &mut Context) {
        if self.held.is_empty() {
            return;
        }
        if let Some(Description { file, expires, .. }) = &self.description {
            let lengths = file.fec.length.zip(self.held.stated_length()).filter(|(fdt, own)| fdt != own);
            if *expires < Some(self.held.since) {
                self.held = Held::default();
                self.report(Cause::FdtExpired, context);
            } else if self.doubtful && (file.md5.is_some() || !self.held.make(file.fec, context.config.memory)) {
                // Whatever this is, the description is not of it.
                if let Some((announced, found)) = lengths.filter(|_| !self.reused) {
                    self.report(Cause::Length { announced, found }, context);
                }
                self.description = None;
            }
        }
        self.trust(context);
    }

    fn report(&mut self, cause: Cause, context: &mut Context) {
        if !std::mem::replace(&mut self.reported, true) {
            let location = self.description.as_ref().map(|description| description.file.location.clone());
            context.outcomes.push(Outcome::Lost(location, cause));
        }
    }

    /// Reports what is being assembled or awaited as lost, and drops it.
    fn abandon(&mut self, context: &mut Context) {
        match self.assembler.take() {
            Some(assembler) => self.report(assembler.shortfall(), context),
            None if self.delivered.is_none() && self.description.is_some() && !self.doubtful => {
                self.report(Cause::NothingReceived, context)
            }
            None => {}
        }
    }

    /// Nothing more will come.
    pub fn finish(&mut self, context: &mut Context) {
        self.settle(context);
        self.abandon(context);
    }

    /// Frees the data of an object under way.
    pub fn evict(&mut self, context: &mut Context) {
        (self.assembler, self.held, self.shunned) = (None, Held::default(), true);
        self.report(Cause::Evicted, context);
    }

    /// From when [`Transfer::tick`] may have anything to do, unless a packet or an FDT comes first.
    pub fn deadline(&self, config: &Config, is_fdt: bool) -> Duration {
        let Config { patience, keep_incomplete, .. } = *config;
        let unless_heard = match self.delivered.is_none() && !self.reported {
            _ if is_fdt => REORDERING,
            true => keep_incomplete,
            false => REMEMBERED.max(keep_incomplete),
        };
        let (is_held, is_assembling) = (!self.held.is_empty(), self.assembler.is_some());
        let waits = [
            (!self.is_under_way(), self.last_heard, unless_heard),
            (is_held, self.held.since, keep_incomplete),
            (is_held && self.doubtful, self.held.since, REORDERING),
            (is_assembling, self.last_packet, keep_incomplete),
            (is_assembling && !self.reported, self.last_packet, if self.closing { REORDERING } else { patience }),
            (self.delivered.as_ref().is_some_and(Delivered::is_mid_round), self.last_packet, patience),
        ];
        let ends =
            waits.into_iter().filter(|(applies, ..)| *applies).map(|(_, since, wait)| since.saturating_add(wait));
        ends.min().unwrap_or_default()
    }

    /// Acts on the time that has passed. Returns whether the entry is still of use.
    pub fn tick(&mut self, context: &mut Context) -> bool {
        let Config { patience, keep_incomplete, .. } = *context.config;
        let (silence, waited) = (context.clock - self.last_packet, context.clock - self.held.since);
        if waited >= keep_incomplete {
            self.settle(context);
        } else if waited >= REORDERING && self.doubtful && self.held.has_grown() {
            self.resolve_doubt(context);
        }
        if let Some(done) = self.delivered.as_mut().filter(|_| silence >= patience) {
            done.take_round();
        }
        if let Some(assembler) =
            self.assembler.as_ref().filter(|_| silence >= if self.closing { REORDERING } else { patience })
        {
            self.report(assembler.shortfall(), context);
        }
        let unheard = context.clock - self.last_heard;
        if self.held.is_empty() && if self.assembler.is_some() { silence } else { unheard } >= keep_incomplete {
            self.abandon(context);
        }
        self.is_under_way() || unheard < if context.is_fdt { REORDERING } else { REMEMBERED.max(keep_incomplete) }
    }
}

/// Whether one FDT Instance ID comes before another. They have 20 bits, and wrap.
fn is_before(instance: u32, other: u32) -> bool {
    instance.wrapping_sub(other) & 0xF_FFFF >= 0x8_0000
}
