//! A clear clip, played over and over as a live service, and protected as it goes.

mod length;
mod manifest;

use std::num::NonZero;
use std::time::{Duration, SystemTime};

use bcast_dash::{Layout, Representation, Resource, Url};
use bcast_packager::{Carrier, Clear, DcfKeyId, Encryption, Ladder, Protector, SeaKeys, Shift, StkmDelivery};

use crate::programme::{BYTES_TYPE, File, KeyPath, MPD_TYPE, Programme, Segment};
use crate::{Error, Route, Subscriber};

/// How long before its first TEK an SEK is pushed.
const SEK_NOTICE: Duration = Duration::from_secs(5);

/// A live service without end, with a dynamic MPD.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Looped {
    /// The media: one Period, cut into segments.
    pub clip: Clear,
    /// How it is protected. Without a `rotation`, each key lasts two segments.
    ///
    /// [`StkmDelivery::Files`] stands for the SDP's STKM stream. For STKMs over HTTP, or LTKMs on request, set a
    /// `seed`: a [`Ladder`] with the same options then gives a server the same keys.
    pub protection: bcast_packager::Options,
    /// The MPD's `@timeShiftBufferDepth`. The default is 30 s.
    pub time_shift: Duration,
    /// Starts a new Period, and so updates the MPD, each time that the clip has played this often.
    pub loops_per_period: Option<NonZero<u32>>,
}

impl Looped {
    /// A service with the defaults.
    pub fn new(clip: Clear, protection: bcast_packager::Options) -> Self {
        Self { clip, protection, time_shift: Duration::from_secs(30), loops_per_period: None }
    }

    /// Makes this the service at `place` (from 0) among several for one card: its keys and its issuer are its own.
    /// The card needs the `smks` of every [`Subscriber::card`].
    pub fn among_several(mut self, place: u16) -> Self {
        let protection = &mut self.protection;
        if place > 0 {
            protection.issuer = format!("{}.{}", u32::from(place) + 1, protection.issuer);
            protection.key_group = protection.key_group.wrapping_add(place.wrapping_mul(256));
            protection.seed = protection.seed.map(|seed| seed.wrapping_add(u64::from(place) << 32));
        }
        self
    }

    fn check(&self) -> Result<(), Error> {
        let protection = &self.protection;
        let is_sea = sea_keys(protection.encryption).is_some();
        let refusals = [
            (
                protection.encryption == Encryption::None || protection.authentication.is_some(),
                "a looped service has no authenticity tags; send a folder from `sim protect`",
            ),
            (
                protection.carrier == Carrier::PsshData,
                "a looped service's MPD cannot list its keys; leave obpd in the pssh",
            ),
            (
                sea_keys(protection.encryption) == Some(SeaKeys::Kid),
                "a looped service's MPD cannot list its keys; take SEA keys from licences",
            ),
            (is_sea && self.loops_per_period.is_some(), "a looped SEA service has one Period"),
            (
                protection.stkms == StkmDelivery::AlternativeUrl,
                "alternativeUrl names one STKM, but a looped service changes its key",
            ),
            (self.time_shift > Duration::from_secs(86_400), "the time shift is at most a day"),
        ];
        refusals.into_iter().find(|(applies, _)| *applies).map_or(Ok(()), |(_, why)| Err(Error::Options(why)))
    }

    pub(crate) fn programme(mut self, route: &Route, start: SystemTime) -> Result<(Live, Subscriber), Error> {
        self.check()?;
        let one_each = matches!(self.protection.encryption, Encryption::SeaGcm(_) | Encryption::Dcf(..));
        let rotation = *self.protection.rotation.get_or_insert(NonZero::<u32>::MIN.saturating_add((!one_each).into()));
        let ladder = Ladder::new(&self.protection)?;
        let unsuitable = |why| Error::unsuitable(self.clip.mpd_path(), why);
        let [period] = &self.clip.mpd().periods[..] else {
            return Err(unsuitable("only a clip of one Period can be looped"));
        };
        let ends = period
            .representations
            .iter()
            .filter_map(|found| found.segments().last())
            .map(|last| last.start.saturating_add(last.duration));
        let millis = period.duration.or(ends.max()).unwrap_or_default().as_millis();
        let millis = u64::try_from(millis).ok().filter(|millis| (100..=86_400_000).contains(millis));
        let millis = millis.ok_or_else(|| unsuitable("a clip to loop must last from 0.1 s to a day"))?;

        let base = route.base_url.clone();
        let mut live = Live {
            tracks: Vec::new(),
            ladder,
            rotation: rotation.get().into(),
            millis,
            start,
            base,
            service: self.clone(),
        };
        for (place, representation) in period.representations.iter().enumerate() {
            live.tracks.push(live.track(place, representation)?);
        }
        // More than a second over is not rounding: the MPD cuts the clip short on purpose.
        let lengths = live.tracks.iter().filter_map(|track| track.millis).filter(|own| *own <= millis + 1000);
        live.millis = lengths.fold(millis, u64::max);
        let mut subscriber = Subscriber { card: live.ladder.card()?, ltkms: Vec::new() };
        if self.protection.encryption.uses_card() {
            subscriber.ltkms = live.ladder.sek(0)?.ltkms;
        }
        Ok((live, subscriber))
    }
}

fn sea_keys(encryption: Encryption) -> Option<SeaKeys> {
    match encryption {
        Encryption::SeaCbc(keys) | Encryption::SeaGcm(keys) => Some(keys),
        _ => None,
    }
}

struct Track {
    representation: Representation,
    name: String,
    protector: Protector,
    init: File,
    /// The CENC descriptors.
    descriptors: String,
    clear: Vec<Vec<u8>>,
    /// Movie fragments in the clip.
    fragments: u64,
    /// How long its samples last.
    millis: Option<u64>,
    /// Segments sent so far.
    sent: u64,
}

pub(crate) struct Live {
    service: Looped,
    ladder: Ladder,
    tracks: Vec<Track>,
    rotation: u64,
    /// The clip's length. Each track's segments count as equal parts of it.
    millis: u64,
    start: SystemTime,
    base: Url,
}

impl Live {
    fn file(&self, name: &str, content_type: &str, data: Vec<u8>) -> Result<File, Error> {
        let url = self.base.join(name).map_err(|_| Error::Options("the base URL needs a path"))?;
        Ok(File { url, content_type: content_type.into(), data })
    }

    fn track(&self, place: usize, representation: &Representation) -> Result<Track, Error> {
        let clip = &self.service.clip;
        let layout = Layout::new(clip.mpd())?;
        let bytes = |resource: Resource| {
            let file = clip.files().get(&layout.path(&resource.url))?;
            let (first, last) = resource.range.map_or((0, None), |range| (range.first as usize, range.last));
            file.get(first..last.map_or(file.len(), |last| last as usize + 1)).map(<[u8]>::to_vec)
        };
        let clear: Option<Vec<_>> = representation.segments().map(|segment| bytes(segment.resource)).collect();
        let clear = clear.filter(|segments| {
            !representation.is_whole_file() && (1..=self.millis as usize / 10).contains(&segments.len())
        });
        let (Some(init), Some(mut clear)) = (representation.init().and_then(bytes), clear) else {
            let place = format!("the Representation on line {}", representation.line());
            return Err(Error::unsuitable(
                place,
                "to be looped it needs an init segment, and media segments of 10 ms or more",
            ));
        };
        // The live MPD gives all segments one duration, so the remnant that encoders leave at the end joins its neighbour.
        let ticks = |back| representation.segment((clear.len() as u64).checked_sub(back)?).map(|segment| segment.ticks);
        if ticks(1).zip(ticks(2)).is_some_and(|(last, before)| last < before / 2) {
            let joined = clear.split_off(clear.len() - 2).concat();
            clear.push(joined);
        }
        let id = representation.id();
        let is_plain = id.starts_with(|letter: char| letter.is_ascii_alphabetic())
            && id.bytes().all(|byte| byte.is_ascii_alphanumeric());
        let name = if is_plain && self.tracks.iter().all(|other| other.name != id) {
            id.into()
        } else {
            format!("track_{}", place + 1)
        };
        let boxes = clear.iter().flat_map(|segment| bcast_media::boxes::Boxes::new(segment, 0).flatten());
        let fragments = boxes.filter(|found| found.kind == b"moof").count() as u64;

        let millis = length::millis(&init, &clear);
        let (mut protector, tek) = (Protector::new(&self.ladder, &name), self.ladder.tek(self.key_index(place, 0, 0))?);
        let init = self.file(
            &format!("{name}-init.mp4"),
            representation.mime_type().unwrap_or(BYTES_TYPE),
            protector.init(&init, &tek)?,
        )?;
        let descriptors = protector.descriptors(&tek)?;
        Ok(Track {
            representation: representation.clone(),
            name,
            protector,
            init,
            descriptors,
            clear,
            fragments,
            millis,
            sent: 0,
        })
    }

    /// When a track's segment starts, counted from 0.
    fn time(&self, track: &Track, segment: u64) -> Duration {
        let nanos = u128::from(segment) * u128::from(self.millis) * 1_000_000 / track.clear.len() as u128;
        Duration::from_nanos(nanos as u64)
    }

    /// How many keys are in use side by side. Under SEA and DCF two tracks must not share one.
    fn lanes(&self) -> u64 {
        let protection = &self.service.protection;
        let is_cenc =
            sea_keys(protection.encryption).is_none() && !matches!(protection.encryption, Encryption::Dcf(..));
        if is_cenc && !protection.separate_keys { 1 } else { self.service.clip.mpd().representations().count() as u64 }
    }

    /// The key of a track's segment, which is `paced` segments of the first track in. Tracks that share keys keep its pace.
    fn key_index(&self, place: usize, segment: u64, paced: u64) -> u64 {
        match self.lanes() {
            1 => paced / self.rotation,
            lanes => segment / self.rotation * lanes + place as u64,
        }
    }

    /// The index of the SEK of each track's key at `time`.
    fn seks_at(&self, time: Duration) -> impl Iterator<Item = u64> {
        let segment =
            move |track: &Track| (time.as_millis() * track.clear.len() as u128 / u128::from(self.millis)) as u64;
        let per_sek = u64::from(self.service.protection.teks_per_sek.get());
        self.tracks
            .iter()
            .enumerate()
            .map(move |(place, track)| self.key_index(place, segment(track), segment(&self.tracks[0])) / per_sek)
    }

    fn next_track(&self) -> Option<(Duration, usize)> {
        self.tracks.iter().enumerate().map(|(place, track)| (self.time(track, track.sent), place)).min()
    }
}

impl Programme for Live {
    fn key_path(&self) -> Option<KeyPath> {
        let protection = &self.service.protection;
        match &protection.stkms {
            _ if sea_keys(protection.encryption).is_some() => None,
            StkmDelivery::Udp(destination) => Some(KeyPath::Udp(*destination)),
            StkmDelivery::Flute { destination, tsi, toi, content_location } => {
                let location = content_location.as_ref().and_then(|location| self.base.join(location).ok());
                Some(KeyPath::Flute {
                    destination: *destination,
                    tsi: (*tsi).into(),
                    toi: (*toi).max(1).into(),
                    location,
                })
            }
            StkmDelivery::Files => Some(KeyPath::Unsignalled),
            _ => matches!(protection.encryption, Encryption::Dcf(_, DcfKeyId::MbmsUrl)).then_some(KeyPath::Unsignalled),
        }
    }

    fn next_start(&self) -> Option<Duration> {
        self.next_track().map(|(start, _)| start)
    }

    fn next_segment(&mut self) -> Result<Option<Segment>, Error> {
        let Some((start, place)) = self.next_track() else { return Ok(None) };
        let track = &self.tracks[place];
        let (segment, count) = (track.sent, track.clear.len() as u64);
        let duration = self.time(track, segment + 1) - start;
        let index = self.key_index(place, segment, segment * self.tracks[0].clear.len() as u64 / count);
        let (tek, loops, first_number) =
            (self.ladder.tek(index)?, segment / count, segment - segment % self.rotation + 1);
        let shift =
            Shift { time: Duration::from_millis(loops * self.millis), sequence: (loops * track.fragments) as u32 };

        let track = &mut self.tracks[place];
        track.sent += 1;
        let data = track.protector.segment(&track.clear[(segment % count) as usize], &tek, first_number, shift)?;
        let Track { name, init, .. } = &self.tracks[place];
        let companion = match sea_keys(self.service.protection.encryption) {
            Some(SeaKeys::Baseline) => {
                Some(self.file(&format!("{name}-{first_number}.key"), BYTES_TYPE, tek.key.expose().to_vec())?)
            }
            Some(_) => Some(self.file(&format!("{name}-{first_number}.mikey"), BYTES_TYPE, tek.stkm.clone())?),
            None => None,
        };
        let file = self.file(&format!("{name}-{}.m4s", segment + 1), &init.content_type, data)?;
        Ok(Some(Segment {
            start,
            duration,
            file,
            companions: companion.into_iter().collect(),
            stkms: vec![(index, tek.stkm)],
        }))
    }

    fn carousel(&mut self, time: Duration) -> Result<Vec<File>, Error> {
        let mpd = self.file("manifest.mpd", MPD_TYPE, self.manifest(time).into_bytes())?;
        Ok(std::iter::once(mpd).chain(self.tracks.iter().map(|track| track.init.clone())).collect())
    }

    fn ltkms(&mut self, time: Duration) -> Result<Vec<Vec<u8>>, Error> {
        let (first, last) =
            (self.seks_at(time).min().unwrap_or_default(), self.seks_at(time + SEK_NOTICE).max().unwrap_or_default());
        let seks = (first..=last).filter(|_| self.service.protection.encryption.uses_card());
        Ok(seks.map(|index| self.ladder.sek(index).map(|sek| sek.ltkms)).collect::<Result<Vec<_>, _>>()?.concat())
    }
}
