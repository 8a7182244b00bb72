//! A whole presentation, from clear to protected.

use crate::{
    Authentication, Clear, Digest, Ladder, Options, Part, Protector, SeaKeys, Segment, Service, Shift, Stream, Tek,
    authentication::MAC_KEY_PATH,
    clear::{resources, slice},
    descriptors::{Site, key_path, licence_path},
    error::{Error, Result},
    manifest::{self, Additions},
    protector::as_decrypted,
    remux::Remux,
    schedule::{Schedule, Scheduled},
    service::stkm_path,
};
use bcast_dash::{ByteRange, Layout, Representation, Resource};
use bcast_media::{boxes::Boxes, fragment::Sidx};
use std::collections::{BTreeMap, HashMap};

/// Protects a presentation.
pub fn protect(clear: &Clear, options: &Options) -> Result<Service> {
    let mut ladder = Ladder::new(options)?;
    let schedule = Schedule::new(clear, &ladder.options)?;
    if schedule.spans.is_empty() && options.encryption != crate::Encryption::None {
        return Err(Error::unsuitable(clear.mpd_path(), "it has no audio or video to encrypt; choose SEA or DCF"));
    }
    ladder.options.lifetime_exponent.get_or_insert(schedule.lifetime_exponent());
    let teks = (0..schedule.spans.len() as u64).map(|index| ladder.tek(index)).collect::<Result<Vec<_>>>()?;
    let last_sek = teks.last().filter(|_| options.encryption.uses_card()).map(|tek| tek.sek);
    let seks = last_sek.into_iter().flat_map(|last| 0..=last).map(|index| ladder.sek(index)).collect::<Result<_>>()?;

    let mut job = Job {
        clear,
        ladder: &ladder,
        teks: &teks,
        media: BTreeMap::new(),
        defaults: HashMap::new(),
        extras: BTreeMap::new(),
    };
    if options.encryption.scheme().is_some() {
        schedule.streams.iter().try_for_each(|stream| job.encrypt_samples(stream))?;
    } else {
        job.encrypt_segments(&schedule)?;
    }
    let text = job.manifest(&schedule)?;
    if let Some(authentication) = options.authentication {
        job.add_tags(authentication, &schedule, &text)?;
    }
    if options.encryption.uses_card() {
        job.extras.extend(teks.iter().enumerate().map(|(index, tek)| (stkm_path(index), tek.stkm.clone())));
    }
    let streams = schedule.streams.iter().map(|stream| job.describe(stream)).collect();

    let (mpd_path, Job { mut media, extras: mut files, .. }) = (clear.mpd_path(), job);
    media.insert(mpd_path.clone(), Remux::of(text.into_bytes()));
    for (path, bytes) in clear.files() {
        let bytes = media.remove(path).map_or_else(|| bytes.clone(), |new| new.bytes);
        if files.insert(path.clone(), bytes).is_some()
            || path.starts_with("ltkm/")
            || path == "card.toml"
            || path == "network.toml"
        {
            return Err(Error::unsuitable(path, "the service needs this name for a file of its own; rename it"));
        }
    }
    Ok(Service { mpd_path, files, streams, teks, seks, card: ladder.card()? })
}

struct Job<'a> {
    clear: &'a Clear,
    ladder: &'a Ladder,
    teks: &'a [Tek],
    /// The files that have changed.
    media: BTreeMap<String, Remux>,
    /// The key that each file's `tenc` names.
    defaults: HashMap<String, usize>,
    /// Files that the clear presentation does not have.
    extras: BTreeMap<String, Vec<u8>>,
}

impl Job<'_> {
    fn path(&self, resource: &Resource) -> String {
        self.clear.layout.path(&resource.url)
    }

    fn moved(&self, resource: &Resource) -> Option<ByteRange> {
        resource.range.map(|range| self.media.get(&self.path(resource)).map_or(range, |new| new.moved_range(range)))
    }

    /// The file that holds a stream's `moov`.
    fn init_path(&self, stream: &Scheduled<'_>) -> Option<String> {
        Some(self.path(stream.representation.init().as_ref().or(stream.segments.first().map(|first| &first.resource))?))
    }

    /// Common Encryption, a file at a time.
    fn encrypt_samples(&mut self, stream: &Scheduled<'_>) -> Result<()> {
        let (Some(first), Some(init)) = (stream.units.first(), self.init_path(stream)) else { return Ok(()) };
        let representation = stream.representation;
        let mut starts: BTreeMap<String, Vec<(u64, usize)>> = BTreeMap::new();
        for unit in &stream.units {
            starts.entry(self.path(&stream.segments[unit.segment].resource)).or_default().push((unit.offset, unit.tek));
        }
        let indexes = representation
            .index()
            .into_iter()
            .chain(stream.segments.iter().filter_map(|segment| segment.index.clone()));
        if let Some(path) = indexes.map(|index| self.path(&index)).find(|path| !starts.contains_key(path)) {
            return Err(Error::unsuitable(
                path,
                "an index in a file of its own cannot be kept true; put the 'sidx' in the media",
            ));
        }
        let default = &self.teks[*self.defaults.entry(init.clone()).or_insert(first.tek)];
        let switching = representation.bitstream_switching().map(|resource| self.path(&resource));
        for path in [&init].into_iter().chain(&switching).chain(starts.keys()) {
            if self.media.contains_key(path) {
                continue;
            }
            let mut starts = starts.get(path).cloned().unwrap_or_default();
            starts.sort_unstable();
            let teks = self.teks;
            let tek_at = |offset| {
                starts[..starts.partition_point(|start| start.0 <= offset)]
                    .last()
                    .map_or(default, |start| &teks[start.1])
            };
            let mut protector = Protector::new(self.ladder, path);
            protector.learn(&self.clear.files()[&init]).map_err(|error| error.in_file(&init))?;
            let new = protector.remux(&self.clear.files()[path], default, &tek_at, Shift::default());
            self.media.insert(path.clone(), new.map_err(|error| error.in_file(path))?);
        }
        Ok(())
    }

    /// SEA and DCF. What lies between the segments of a file stays clear.
    fn encrypt_segments(&mut self, schedule: &Schedule<'_>) -> Result<()> {
        let mut by_file: BTreeMap<String, BTreeMap<u64, _>> = BTreeMap::new();
        for stream in &schedule.streams {
            for unit in &stream.units {
                let resource = &stream.segments[unit.segment].resource;
                let start = resource.range.map_or(0, |range| range.first);
                by_file.entry(self.path(resource)).or_default().entry(start).or_insert((stream, unit, resource));
            }
        }
        for (path, segments) in by_file {
            let (file, mut protector) = (&self.clear.files()[&path], Protector::new(self.ladder, &path));
            let (mut new, mut at) = (Remux::default(), 0);
            for (start, (stream, unit, resource)) in segments {
                let gap = file
                    .get(at..start as usize)
                    .ok_or(Error::unsuitable(&path, "its segments overlap; correct the MPD's ranges"))?;
                let (clear, mime_type) =
                    (self.clear.bytes(resource), stream.representation.mime_type().unwrap_or("application/mp4"));
                let sealed = protector.seal(clear.to_vec(), &self.teks[unit.tek], unit.first_number, mime_type);
                new.mark(at as u64);
                new.bytes.extend(gap);
                new.mark(start);
                new.bytes.append(&mut sealed.map_err(|error| error.in_file(&path))?);
                at = start as usize + clear.len();
            }
            new.mark(at as u64);
            new.bytes.extend(&file[at..]);
            self.media.insert(path, new);
        }
        Ok(())
    }

    /// The protected MPD. SEA's keys and licences are added to the files on the way.
    fn manifest(&mut self, schedule: &Schedule<'_>) -> Result<String> {
        let text = self
            .clear
            .mpd
            .rewrite(&|url| self.clear.layout.path(url))
            .ranges(&|resource| self.moved(resource))
            .finish()?;
        let local = manifest::parse(&self.clear.mpd_path(), &text)?;
        let mut additions = Vec::new();
        for (number, (stream, local)) in (1..).zip(schedule.streams.iter().zip(local.representations())) {
            let to_root = manifest::to_root(local);
            let mut descriptors = self.descriptors(stream, &format!("stream{number}"), &to_root)?;
            if let Some(authentication) = self.ladder.options.authentication {
                let has_ranges = local.is_whole_file() || resources(local).any(|resource| resource.range.is_some());
                descriptors.push(authentication.descriptor(has_ranges, &to_root));
            }
            let file = stream.segments.first().and_then(|first| self.media.get(&self.path(&first.resource)));
            let old = stream.representation.index_range().filter(|_| local.is_whole_file());
            additions
                .push(Additions { descriptors, index_range: old.zip(file).map(|(old, file)| file.moved_range(old)) });
        }
        manifest::extend(&text, &additions)
    }

    fn descriptors(&mut self, stream: &Scheduled<'_>, name: &str, to_root: &str) -> Result<Vec<String>> {
        let Some(first) = stream.units.first() else { return Ok(Vec::new()) };
        let site = Site { to_root, stkm_path: &stkm_path(first.tek) };
        let periods =
            stream.units.chunk_by(|a, b| a.tek == b.tek).map(|units| (units[0].first_number, &self.teks[units[0].tek]));
        let periods: Vec<_> = periods.collect();
        let encryption = self.ladder.options.encryption;
        if let Some(scheme) = encryption.scheme() {
            let default = &self.teks
                [self.init_path(stream).and_then(|path| self.defaults.get(&path).copied()).unwrap_or(first.tek)];
            let teks: Vec<_> = periods.iter().map(|(_, tek)| *tek).collect();
            return self.ladder.cenc_descriptors(scheme, default, &teks, &site);
        }
        let Some(keys) = encryption.sea_keys() else { return Ok(Vec::new()) };
        self.extras.extend(periods.iter().filter_map(|(number, tek)| match keys {
            SeaKeys::Baseline => Some((key_path(name, number), tek.key.expose().to_vec())),
            SeaKeys::Licence => Some((licence_path(name, number), tek.stkm.clone())),
            SeaKeys::Kid => None,
        }));
        self.ladder.sea_descriptors(keys, name, &periods, &site)
    }

    fn add_tags(&mut self, authentication: Authentication, schedule: &Schedule<'_>, text: &str) -> Result<()> {
        let key = self.ladder.seed.secret("MAC key", 0);
        if authentication.digest == Digest::HmacSha1 {
            self.extras.insert(MAC_KEY_PATH.into(), key.expose().to_vec());
        }
        let mpd = manifest::parse(&self.clear.mpd_path(), text)?;
        let (layout, is_cenc) = (Layout::new(&mpd)?, self.ladder.options.encryption.scheme().is_some());
        for (stream, local) in schedule.streams.iter().zip(mpd.representations()) {
            let Some(authenticity) = local.protection().authenticity().next() else { continue };
            let init = self.init_path(stream).and_then(|path| self.media.get(&path)).map(|init| &init.bytes[..]);
            let mut decrypted = (String::new(), Vec::new());
            let protected_in_place = is_cenc && !stream.units.is_empty();
            for (old, new) in resources(stream.representation).zip(resources(local)) {
                let path = self.path(&old);
                if protected_in_place && decrypted.0 != path {
                    let file = self.media.get(&path).map_or(&self.clear.files()[&path], |new| &new.bytes);
                    decrypted =
                        (path.clone(), as_decrypted(init, file, self.teks).map_err(|error| error.in_file(&path))?);
                }
                let clear = if protected_in_place {
                    slice(&decrypted.1, &new).unwrap_or_default()
                } else {
                    self.clear.bytes(&old)
                };
                let parts = if local.is_whole_file() && new.range.is_none() {
                    subsegments(local, &new, clear)
                } else {
                    Vec::new()
                };
                let parts = parts.into_iter().filter_map(|part| slice(clear, &part).map(|bytes| (part, bytes)));
                for (part, bytes) in parts.chain([(new, clear)]) {
                    self.extras.insert(
                        layout.path(&authenticity.urls(local, &part, None)?.tag),
                        authentication.tag(&key, bytes),
                    );
                }
            }
        }
        Ok(())
    }

    fn describe(&self, stream: &Scheduled<'_>) -> Stream {
        let part = |resource: &Resource| Part { path: self.path(resource), range: self.moved(resource) };
        let mut units = stream.units.chunk_by(|a, b| a.segment == b.segment);
        let segments = stream.segments.iter().map(|segment| {
            let mut teks: Vec<_> = units.next().unwrap_or_default().iter().map(|unit| unit.tek).collect();
            teks.dedup();
            Segment {
                part: part(&segment.resource),
                number: segment.number,
                start: segment.start,
                duration: segment.duration,
                teks,
            }
        });
        let representation = stream.representation;
        Stream {
            period: stream.period,
            id: representation.id().into(),
            init: representation.init().as_ref().map(part),
            segments: segments.collect(),
        }
    }
}

/// The index and the subsegments of a whole `file`, which a client may fetch one by one.
fn subsegments(representation: &Representation, whole: &Resource, file: &[u8]) -> Vec<Resource> {
    let indexes =
        Boxes::new(file, 0).flatten().filter(|found| found.kind == b"sidx").flat_map(|sidx| Sidx::parse(&sidx));
    let ranges = indexes.flat_map(|sidx| sidx.references).map(|reference| ByteRange {
        first: reference.offset,
        last: Some((reference.offset + u64::from(reference.size)).saturating_sub(1)),
    });
    let part = |range| {
        let mut part = whole.clone();
        part.range = Some(range);
        part
    };
    ranges.chain(representation.index_range()).map(part).collect()
}
