//! Decrypting a whole buffer in place.
//!
//! A first pass reads and checks everything and fetches the keys; only then does a second one write.

use crate::blank::blank;
use crate::boxes::{Boxes, Mp4Box, check_start, span};
use crate::dcf::{self, Dcf};
use crate::engine::{Engine, FIRMWARE};
use crate::error::{Error, Fault, Reason, Result};
use crate::keys::{KeyRequest, Keys, Signal};
use crate::limits::{Limits, NO_DCF, WITH_DCF, within};
use crate::movie::{Movie, signal_pssh};
use crate::pdcf::Patches;
use crate::ring::{Ring, Supply, with_keys};
use crate::sample::Subsample;
use crate::walk::{Claims, Coding, ReadAt, Sample, Visitor, WholeSamples, walk};
use alloc::vec::Vec;
use bcast_mikey::Key;
use core::ops::Range;

/// What a buffer signals and which keys it needs.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Survey<'a> {
    /// Its `pssh` boxes and `obki` entries, in file order.
    pub signals: Vec<Signal<'a>>,
    /// The distinct keys that its samples use, in order of first use.
    pub requests: Vec<KeyRequest>,
}

impl<'a> Supply<'a> for Survey<'a> {
    fn signal(&mut self, signal: Signal<'a>) {
        self.signals.push(signal);
    }

    fn key(&mut self, request: &KeyRequest) -> Option<Key> {
        self.requests.push(request.clone());
        Some(Key::new([0; 16]))
    }
}

/// Decrypts the segments of one stream in place. It remembers the last `moov`, and the last few key schedules.
#[derive(Clone, Default)]
pub struct Decryptor {
    limits: Limits,
    movie: Option<Movie>,
    engine: Engine,
}

impl Decryptor {
    /// A decryptor that has seen no init segment.
    pub fn new(limits: Limits) -> Self {
        Self { limits, ..Self::default() }
    }

    /// The tracks of the last `moov`.
    pub fn movie(&self) -> Option<&Movie> {
        self.movie.as_ref()
    }

    /// Wipes the key schedules kept from earlier calls.
    pub fn forget_keys(&mut self) {
        self.engine = Engine::default();
    }

    /// Reports what [`decrypt`](Self::decrypt) would signal and ask for, for a buffer at the start of its file.
    pub fn survey<'a>(&self, buffer: &'a [u8]) -> Result<Survey<'a>> {
        self.survey_at(buffer, 0)
    }

    /// As [`survey`](Self::survey), for a buffer that lies at `position` in its file.
    pub fn survey_at<'a>(&self, buffer: &'a [u8], position: u64) -> Result<Survey<'a>> {
        self.look(buffer, position, &mut None)
    }

    /// As [`survey_at`](Self::survey_at), and remembers the buffer's init segment: for media decrypted elsewhere.
    pub fn scan<'a>(&mut self, buffer: &'a [u8], position: u64) -> Result<Survey<'a>> {
        let mut movie = None;
        let survey = self.look(buffer, position, &mut movie)?;
        if movie.is_some() {
            self.movie = movie;
        }
        Ok(survey)
    }

    fn look<'a>(&self, buffer: &'a [u8], position: u64, movie: &mut Option<Movie>) -> Result<Survey<'a>> {
        check_buffer(buffer, position)?;
        let mut survey = Survey::default();
        if WITH_DCF && dcf::is_dcf(buffer) {
            Dcf::parse(buffer, position)?.container.fetch_key(&mut survey)?;
        } else {
            let mut check = Check::new(buffer, position, &self.limits, &mut survey, None);
            check.run(self.movie.as_ref())?;
            *movie = check.movie;
        }
        Ok(survey)
    }

    /// Decrypts an init segment, media segments, both, an unfragmented file or a DCF, and returns where the clear
    /// bytes are: all of `buffer`, unless it was a DCF. `position` is where the buffer lies in its file.
    ///
    /// A DCF's content is handed back as it is, even if that is protected in turn.
    ///
    /// On failure the buffer is untouched and the next segment can follow. If the buffer began with a sound init
    /// segment and only a key was missing, that init segment is remembered.
    pub fn decrypt<K: Keys>(
        &mut self,
        buffer: &mut [u8],
        position: u64,
        keys: &mut K,
    ) -> core::result::Result<Range<usize>, Error<K::Error>> {
        with_keys(keys, |supply| self.decrypt_with(buffer, position, supply))
    }

    fn decrypt_with(
        &mut self,
        buffer: &mut [u8],
        position: u64,
        supply: &mut dyn for<'a> Supply<'a>,
    ) -> Result<Range<usize>> {
        check_buffer(buffer, position)?;
        self.engine.abandon();
        if WITH_DCF && dcf::is_dcf(buffer) {
            let container = Dcf::parse(buffer, position)?.container;
            let mut cursor = container.start(supply, &mut self.engine)?;
            let (start, end) = ((container.data.start - position) as usize, (container.data.end - position) as usize);
            return Ok(start..start + cursor.decrypt(&mut self.engine, &mut buffer[start..end])?);
        }
        let mut check = Check::new(buffer, position, &self.limits, supply, Some(&mut self.engine));
        if let Err(fault) = check.run(self.movie.as_ref()) {
            if fault.reason == crate::ring::REFUSED && !check.used_earlier_movie && check.movie.is_some() {
                self.movie = check.movie;
            }
            return Err(fault);
        }
        let Check { ring, patches, .. } = check;
        self.write(buffer, position, &ring, &patches)?;
        Ok(0..buffer.len())
    }

    fn write(&mut self, buffer: &mut [u8], position: u64, ring: &Ring, patches: &Patches) -> Result<()> {
        let (mut at, mut origins) = (0, [0, position]);
        while at < buffer.len() {
            let offset = position + at as u64;
            let (before, rest) = buffer.split_at_mut(at);
            let len = Mp4Box::parse(rest, offset)?.bytes.len();
            let (bytes, after) = rest.split_at_mut(len);
            let header = Mp4Box::parse(bytes, offset)?;
            note_origin(&header, &mut origins);
            if header.kind == b"moov" {
                self.movie = Some(Movie::parse(&header, &self.limits)?);
            }
            if let (b"moov" | b"moof", Some(movie)) = (&header.kind.0, &self.movie) {
                let (engine, sides) = (&mut self.engine, [(position, before), (header.end(), after)]);
                let mut writer = Writer { engine, ring, header: &header, sides, side: 1, gap: 0 };
                walk(&header, movie, &origins, &self.limits, &mut writer)?;
                writer.engine.flush(writer.sides[writer.side].1);
            }
            blank(bytes, self.movie.as_ref());
            at += len;
        }
        if WITH_DCF {
            patches.apply(buffer, position);
        }
        Ok(())
    }
}

impl core::fmt::Debug for Decryptor {
    fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
        f.debug_struct("Decryptor").field("movie", &self.movie).finish_non_exhaustive()
    }
}

fn check_buffer(buffer: &[u8], position: u64) -> Result<()> {
    if position.checked_add(buffer.len() as u64).is_none() {
        return Err(Fault::new(position, None, Reason::BadField("position")));
    }
    check_start(buffer, position)
}

/// Absolute offsets count from the file's start, or else from that of a segment joined to it.
fn note_origin(found: &Mp4Box<'_>, origins: &mut [u64; 2]) {
    if matches!(&found.kind.0, b"styp" | b"ftyp") {
        origins[1] = found.offset;
    }
}

/// Bytes with their position in the file.
struct Placed<'a>(u64, &'a [u8]);

impl ReadAt for Placed<'_> {
    fn read_at(&mut self, position: u64, out: &mut [u8]) -> bool {
        span(self.0, position, out.len())
            .and_then(|range| self.1.get(range))
            .map(|bytes| out.copy_from_slice(bytes))
            .is_some()
    }
}

/// The first pass.
struct Check<'c, 'a> {
    file: Placed<'a>,
    limits: &'c Limits,
    supply: &'c mut dyn Supply<'a>,
    /// Absent in a survey, whose keys are not real.
    engine: Option<&'c mut Engine>,
    ring: Ring,
    slot: u32,
    /// The bodies of the `mdat` boxes.
    media: Vec<Range<u64>>,
    claims: Claims,
    /// Protected bytes not yet claimed: a bound on the work, since claims are compared only afterwards.
    unclaimed: u64,
    patches: Patches,
    movie: Option<Movie>,
    used_earlier_movie: bool,
}

impl<'c, 'a> Check<'c, 'a> {
    fn new(
        buffer: &'a [u8],
        position: u64,
        limits: &'c Limits,
        supply: &'c mut dyn Supply<'a>,
        engine: Option<&'c mut Engine>,
    ) -> Self {
        Self {
            file: Placed(position, buffer),
            limits,
            supply,
            engine,
            ring: Ring::default(),
            slot: u32::MAX,
            media: Vec::new(),
            claims: Claims::default(),
            unclaimed: buffer.len() as u64,
            patches: Patches::default(),
            movie: None,
            used_earlier_movie: false,
        }
    }

    fn run(&mut self, earlier: Option<&Movie>) -> Result<()> {
        let boxes = Boxes::new(self.file.1, self.file.0);
        let (mut described, mut first_media) = (false, None);
        for found in boxes.clone() {
            let found = found?;
            match &found.kind.0 {
                b"moov" | b"moof" => described = true,
                b"odrm" => return Err(found.fault(if WITH_DCF { dcf::MULTIPART } else { NO_DCF })),
                b"mdat" if !found.body.is_empty() => {
                    within(self.media.len() + 1, self.limits.chunks, "'mdat' boxes")
                        .map_err(|reason| found.fault(reason))?;
                    first_media.get_or_insert(found);
                    self.media.push(found.reader().position()..found.end());
                }
                _ => {}
            }
        }
        if let (false, Some(mdat)) = (described, first_media) {
            return Err(mdat.fault(Reason::UndescribedMedia));
        }
        let mut origins = [0, self.file.0];
        for found in boxes {
            let found = found?;
            note_origin(&found, &mut origins);
            let signal = &mut |signal| self.supply.signal(signal);
            match &found.kind.0 {
                b"moov" => self.movie = Some(Movie::parse_signalling(&found, self.limits, signal)?),
                b"moof" => found.children().try_for_each(|child| signal_pssh(&child?, signal))?,
                _ => {
                    signal_pssh(&found, signal)?;
                    continue;
                }
            }
            let own = self.movie.take();
            self.used_earlier_movie |= own.is_none();
            let movie = own.as_ref().or(earlier).ok_or(found.fault(Reason::NoInitSegment))?;
            let walked = walk(&found, movie, &origins, self.limits, self);
            self.movie = own;
            walked?;
            self.claims.settle(&found)?;
        }
        Ok(())
    }
}

impl ReadAt for Check<'_, '_> {
    fn read_at(&mut self, position: u64, out: &mut [u8]) -> bool {
        self.file.read_at(position, out)
    }
}

impl Visitor for Check<'_, '_> {
    fn extent(&mut self, bytes: Range<u64>, protected: bool) -> core::result::Result<(), Reason> {
        let mdat = self.media.get(self.media.partition_point(|mdat| mdat.end <= bytes.start));
        if !mdat.is_some_and(|mdat| mdat.start <= bytes.start && bytes.end <= mdat.end) {
            return Err(Reason::SamplesOutsideMedia);
        }
        if protected {
            self.unclaimed = self.unclaimed.checked_sub(bytes.end - bytes.start).ok_or(Reason::SamplesOverlap)?;
            self.claims.add(&bytes, self.limits)?;
        }
        Ok(())
    }

    fn key(&mut self, request: KeyRequest) -> core::result::Result<(), Reason> {
        self.slot = self.ring.fetch(request, self.supply, self.limits.keys)?;
        Ok(())
    }

    fn sample(&mut self, sample: &Sample<'_>) -> Result<()> {
        if WITH_DCF && let (Coding::Pdcf { format, .. }, Some(engine)) = (sample.coding, &mut self.engine) {
            if let Some(key) = self.ring.get(self.slot) {
                engine.select(key, &mut []);
            }
            self.patches.push(sample, format.measure(sample, engine, &mut self.file)?)?;
        }
        Ok(())
    }
}

/// The second pass, for one `moov` or `moof`.
struct Writer<'w> {
    engine: &'w mut Engine,
    ring: &'w Ring,
    header: &'w Mp4Box<'w>,
    /// The buffer before and after the header, each with its position.
    sides: [(u64, &'w mut [u8]); 2],
    /// The side that the engine's queue is about.
    side: usize,
    /// How far PDCF samples of this chunk have moved down.
    gap: usize,
}

impl Writer<'_> {
    /// The side that holds `position`, with nothing of the other left in the queue.
    fn turn_to(&mut self, position: u64) -> usize {
        let side = usize::from(position >= self.header.offset);
        if side != self.side {
            self.engine.flush(self.sides[self.side].1);
            self.side = side;
        }
        side
    }
}

impl ReadAt for Writer<'_> {
    fn read_at(&mut self, position: u64, out: &mut [u8]) -> bool {
        Placed(self.header.offset, self.header.bytes).read_at(position, out)
            || self.sides.iter().any(|(start, bytes)| Placed(*start, bytes).read_at(position, out))
    }
}

impl Visitor for Writer<'_> {
    fn key(&mut self, request: KeyRequest) -> core::result::Result<(), Reason> {
        let key = self.ring.find(&request).ok_or(Reason::SamplesOverlap)?;
        self.engine.select(key, self.sides[self.side].1);
        Ok(())
    }

    fn whole_samples(&mut self, samples: &WholeSamples<'_>) -> core::result::Result<(), Reason> {
        if FIRMWARE {
            return Ok(());
        }
        let side = self.turn_to(samples.start);
        let (start, data) = &mut self.sides[side];
        for (at, size, iv) in samples.iter().filter(|sample| sample.1 > 0) {
            let range = span(*start, at, size as usize).filter(|range| range.end <= data.len());
            samples.cipher.queue_whole(
                self.engine,
                data,
                range.ok_or(Reason::SamplesOutsideMedia)?.start,
                size as usize,
                iv,
            );
        }
        Ok(())
    }

    fn sample(&mut self, sample: &Sample<'_>) -> Result<()> {
        let side = self.turn_to(sample.at);
        let (start, data) = &mut self.sides[side];
        let range = span(*start, sample.at, sample.size as usize).filter(|range| range.end <= data.len());
        let range = range.ok_or(self.header.fault(Reason::SamplesOutsideMedia))?;
        match sample.coding {
            Coding::Cenc(cipher) => {
                let subsamples = sample.subsamples.iter().map(Subsample::from_entry);
                cipher.queue(self.engine, data, range.start, range.len(), sample.iv, subsamples);
            }
            Coding::Pdcf { .. } if !WITH_DCF => {}
            Coding::Pdcf { format, follows } => {
                self.gap *= usize::from(follows);
                format.decrypt(self.engine, data, range, &mut self.gap);
            }
        }
        Ok(())
    }
}
