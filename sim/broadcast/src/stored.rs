//! A service that the packager made, sent once from its first segment to its last.

use std::collections::{BTreeMap, HashMap, HashSet, VecDeque};
use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use bcast_dash::sea::Iv;
use bcast_dash::{Layout, Mpd, Representation, Url};
use bcast_media::boxes::is_iso_bmff;
use bcast_media::{Decryptor, KeyId, Limits, Obpd, Signal};
use bcast_mikey::{Key, Kid, Stkm, StkmKid};

use crate::programme::{BYTES_TYPE, File, KeyPath, MIKEY_TYPE, MPD_TYPE, Programme, Segment};
use crate::{Error, Route};

/// The largest file, and the most segments and the longest time of a service.
const MAX_FILE: u64 = 1 << 30;
const MAX_SEGMENTS: u64 = 1_000_000;
const MAX_LENGTH: Duration = Duration::from_secs(366 * 86_400);

#[derive(Clone)]
enum Files {
    Folder(PathBuf),
    Memory(BTreeMap<String, Vec<u8>>),
}

impl Files {
    fn read(&self, path: &str) -> Result<Vec<u8>, Error> {
        let (path, read) = match self {
            Self::Folder(folder) => (folder.join(path), bcast_files::read(folder.join(path), MAX_FILE)),
            Self::Memory(files) => (path.into(), files.get(path).cloned().ok_or(io::ErrorKind::NotFound.into())),
        };
        read.map_err(|cause| Error::File { path, cause })
    }

    /// The packager's numbered messages in one of its folders.
    fn messages(&self, folder: &str) -> Result<Vec<Vec<u8>>, Error> {
        let is_absent = |read: &Result<_, _>| matches!(read, Err(Error::File { cause, .. }) if cause.kind() == io::ErrorKind::NotFound);
        (1..)
            .map(|number| self.read(&format!("{folder}/{number:05}.mikey")))
            .take_while(|read| !is_absent(read))
            .collect()
    }
}

/// A protected service with a static MPD, and its STKMs under `stkm/`.
///
/// STKMs go where the MPD says. If it does not, and the media does not hold them, they go in the SDP's STKM stream.
/// SEA's licences, keys and tags go as objects just before the segments that need them.
#[derive(Clone)]
pub struct Stored {
    files: Files,
    mpd: String,
}

/// Shows no file: SEA's keys are among them.
impl std::fmt::Debug for Stored {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Stored").field("mpd", &self.mpd).finish_non_exhaustive()
    }
}

impl From<bcast_packager::Service> for Stored {
    fn from(service: bcast_packager::Service) -> Self {
        let ltkms: Vec<_> = (1..)
            .zip(service.ltkms())
            .map(|(number, ltkm)| (format!("ltkm/{number:05}.mikey"), ltkm.to_vec()))
            .collect();
        Self { files: Files::Memory(service.files.into_iter().chain(ltkms).collect()), mpd: service.mpd_path }
    }
}

impl Stored {
    /// Takes an MPD, or a folder with exactly one. Segments are read when their time comes.
    pub fn open(path: &Path) -> Result<Self, Error> {
        let unreadable = |cause| Error::File { path: path.into(), cause };
        let mut mpds = vec![path.to_owned()];
        if path.metadata().map_err(unreadable)?.is_dir() {
            mpds = path
                .read_dir()
                .and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect())
                .map_err(unreadable)?;
            mpds.retain(|file| file.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("mpd")));
        }
        let [mpd] = &mpds[..] else {
            return Err(Error::unsuitable(
                path.display(),
                format_args!("it has {} MPDs; name the one to send", mpds.len()),
            ));
        };
        let name = mpd.file_name().unwrap_or_default().to_string_lossy().into();
        Ok(Self { files: Files::Folder(mpd.parent().unwrap_or(path).into()), mpd: name })
    }

    pub(crate) fn programme(self, route: &Route) -> Result<Playout, Error> {
        let mut url = route.base_url.clone();
        url.path_segments_mut()
            .map_err(|()| Error::Options("the base URL needs a path"))?
            .pop_if_empty()
            .push(&self.mpd);
        let text = self.files.read(&self.mpd)?;
        let mpd = Mpd::parse(&text, &url)?;
        let count = mpd.representations().try_fold(0u64, |sum, next| sum.checked_add(next.segment_count()?));
        if mpd.dynamic
            || !mpd.remote_elements.is_empty()
            || !count.is_some_and(|count| (1..=MAX_SEGMENTS).contains(&count))
        {
            return Err(Error::unsuitable(
                &self.mpd,
                "it must be static, without xlink, and have 1 to 1,000,000 segments",
            ));
        }
        let named = |(place, stkm): (u64, Vec<u8>)| Some((Stkm::peek_id(&stkm).ok()?, (place, stkm)));
        let mut playout = Playout {
            layout: Layout::new(&mpd)?,
            stkms: (0..).zip(self.files.messages("stkm")?).filter_map(named).collect(),
            files: self.files,
            manifest: File { url, content_type: MPD_TYPE.into(), data: text },
            tracks: Vec::new(),
            queue: VecDeque::new(),
            key_path: None,
        };
        mpd.representations().try_for_each(|representation| playout.add_track(representation))?;
        playout.queue.make_contiguous().sort_by_key(|(_, parts)| parts[0].start);
        playout.key_path = playout.find_key_path(&mpd)?;
        Ok(playout)
    }
}

struct Track {
    representation: Representation,
    /// Its files other than media segments.
    fixed: Vec<File>,
    decryptor: Decryptor,
    explicit: HashMap<Kid, StkmKid>,
    /// The keys whose STKM the MPD or the media holds.
    embedded: HashSet<StkmKid>,
    /// When its first segment starts and its last one ends.
    span: (Duration, Duration),
}

impl Track {
    fn learn(&mut self, kids: impl Iterator<Item = Kid>, obpd: &Obpd) {
        let table = kids.zip(obpd.stkm_kids.iter().flat_map(|table| table.iter()));
        self.explicit.extend(table.filter_map(|(kid, id)| Some((kid, id?))));
        self.embedded.extend(obpd.access.stkm.and_then(|stkm| Stkm::peek_id(stkm).ok()));
    }

    fn stkm_kid(&self, kid: Kid) -> Option<StkmKid> {
        self.explicit.get(&kid).copied().or(kid.implicit_stkm_kid())
    }

    /// The keys that a file of CENC or DCF needs, and does not bring itself.
    fn keys_of(&mut self, file: &File) -> Result<Vec<StkmKid>, Error> {
        if !is_iso_bmff(&file.data) {
            return Ok(Vec::new());
        }
        let survey = self.decryptor.survey(&file.data).map_err(|fault| Error::unsuitable(&file.url, fault))?;
        for signal in &survey.signals {
            match signal {
                Signal::Pssh(pssh) => pssh.obpd().into_iter().flatten().for_each(|obpd| self.learn(pssh.kids(), &obpd)),
                Signal::KeyInfo(info) => self.embedded.extend(info.access.stkm.and(info.stkm_kid())),
                _ => {}
            }
        }
        let ids = survey.requests.iter().filter_map(|request| match request.id {
            KeyId::Kid(kid) => self.stkm_kid(kid),
            KeyId::Stkm(id) => Some(id),
            _ => None,
        });
        Ok(ids.filter(|id| !self.embedded.contains(id)).collect())
    }
}

pub(crate) struct Playout {
    files: Files,
    layout: Layout,
    manifest: File,
    stkms: HashMap<StkmKid, (u64, Vec<u8>)>,
    tracks: Vec<Track>,
    /// The files still to send, each as its track and the segments that are parts of it.
    queue: VecDeque<(usize, Vec<bcast_dash::Segment>)>,
    key_path: Option<KeyPath>,
}

impl Playout {
    /// Whether the URL is of a file beside or below the MPD.
    fn is_ours(&self, url: &Url) -> bool {
        self.manifest.url.join(".").is_ok_and(|folder| url.as_str().starts_with(folder.as_str()))
    }

    fn file(&self, url: &Url, content_type: &str) -> Result<File, Error> {
        if !self.is_ours(url) {
            return Err(Error::unsuitable(
                url,
                "it is not under the MPD's folder; make the service with `bcast sim protect`",
            ));
        }
        Ok(File { url: url.clone(), content_type: content_type.into(), data: self.files.read(&self.layout.path(url))? })
    }

    fn add_track(&mut self, representation: &Representation) -> Result<(), Error> {
        let segments: Vec<_> = representation.segments().collect();
        let (Some(first), Some(last)) = (segments.first(), segments.last()) else { return Ok(()) };
        let span = (first.start, last.start.saturating_add(last.duration));
        if span.1 > MAX_LENGTH {
            return Err(Error::unsuitable(self.layout.mpd_path(), "it lasts more than a year; shorten it"));
        }
        let (fixed, explicit, embedded) = Default::default();
        let decryptor = Decryptor::new(Limits::HOST);
        let mut track = Track { representation: representation.clone(), fixed, decryptor, explicit, embedded, span };
        for found in representation.protection().smartcard() {
            found
                .pssh_data
                .iter()
                .flat_map(|bytes| Obpd::parse(bytes))
                .for_each(|obpd| track.learn(found.kids.iter().copied(), &obpd));
            let url =
                found.http.as_ref().and_then(|http| http.alternative_url.as_ref()).filter(|url| self.is_ours(url));
            track.fixed.extend(url.map(|url| self.file(url, MIKEY_TYPE)).transpose()?);
        }
        let others = [representation.init(), representation.index(), representation.bitstream_switching()];
        for resource in others.iter().flatten() {
            track.fixed.extend(self.tags(representation, resource, None)?);
            if resource.url != first.resource.url {
                let file = self.file(&resource.url, representation.mime_type().unwrap_or(BYTES_TYPE))?;
                if Some(resource) == others[0].as_ref() && is_iso_bmff(&file.data) {
                    track.keys_of(&file)?;
                    // Any key will do: this only shows the decryptor the tracks.
                    let _ = track.decryptor.decrypt(&mut file.data.clone(), 0, &mut Key::new([0; 16]));
                }
                track.fixed.push(file);
            }
        }
        self.queue.extend(
            segments.chunk_by(|a, b| a.resource.url == b.resource.url).map(|parts| (self.tracks.len(), parts.to_vec())),
        );
        self.tracks.push(track);
        Ok(())
    }

    fn tags(
        &self,
        representation: &Representation,
        resource: &bcast_dash::Resource,
        segment: Option<&bcast_dash::Segment>,
    ) -> Result<Vec<File>, Error> {
        let mut urls = Vec::new();
        for element in representation.protection().authenticity() {
            let found = element.urls(representation, resource, segment)?;
            urls.extend(found.key.into_iter().chain([found.tag]));
        }
        urls.iter().filter(|url| self.is_ours(url)).map(|url| self.file(url, BYTES_TYPE)).collect()
    }

    fn find_key_path(&mut self, mpd: &Mpd) -> Result<Option<KeyPath>, Error> {
        for found in mpd.representations().flat_map(|representation| representation.protection().smartcard()) {
            if let Some(flute) = &found.flute {
                let location = flute
                    .has_fdt
                    .then(|| mpd.url.join(flute.content_location.as_deref().unwrap_or("stkm")).ok())
                    .flatten();
                let toi = flute.toi.filter(|toi| (1..1 << 112).contains(toi)).unwrap_or(1);
                return Ok(Some(KeyPath::Flute { destination: flute.destination, tsi: flute.tsi, toi, location }));
            } else if found.udp.is_some() || found.http.is_some() {
                return Ok(found.udp.map(KeyPath::Udp));
            }
        }
        // The first segment shows whether the media brings its own.
        let first = self.queue.front().cloned().map(|(track, parts)| self.make(track, &parts)).transpose()?;
        Ok(first.filter(|segment| !segment.stkms.is_empty()).map(|_| KeyPath::Unsignalled))
    }

    fn make(&mut self, place: usize, parts: &[bcast_dash::Segment]) -> Result<Segment, Error> {
        let representation = self.tracks[place].representation.clone();
        let file = self.file(&parts[0].resource.url, representation.mime_type().unwrap_or(BYTES_TYPE))?;
        let (mut companions, mut ids) = (Vec::new(), Vec::new());
        for part in parts {
            companions.extend(self.tags(&representation, &part.resource, Some(part))?);
            companions.extend(
                part.index
                    .iter()
                    .filter(|index| index.url != file.url)
                    .map(|index| self.file(&index.url, BYTES_TYPE))
                    .next()
                    .transpose()?,
            );
            let Some(period) = representation.cryptoperiod(part)? else { continue };
            let iv = if let Iv::Fetched(url) = &period.iv { Some(url) } else { None };
            for url in
                period.licence_urls.iter().flatten().chain([&period.key_url]).chain(iv).filter(|url| self.is_ours(url))
            {
                companions.push(self.file(url, BYTES_TYPE)?);
            }
            ids.extend(period.kid().and_then(|kid| self.tracks[place].stkm_kid(kid)));
        }
        if representation.protection().sea().is_none() {
            ids = self.tracks[place].keys_of(&file)?;
        }
        let mut seen = HashSet::new();
        companions.retain(|companion| seen.insert(companion.url.clone()));
        let stkms = ids.iter().filter_map(|id| self.stkms.get(id).cloned()).collect();
        Ok(Segment {
            start: parts[0].start,
            duration: parts.iter().map(|part| part.duration).sum(),
            file,
            companions,
            stkms,
        })
    }
}

impl Programme for Playout {
    fn key_path(&self) -> Option<KeyPath> {
        self.key_path.clone()
    }

    fn next_start(&self) -> Option<Duration> {
        self.queue.front().map(|(_, parts)| parts[0].start)
    }

    fn next_segment(&mut self) -> Result<Option<Segment>, Error> {
        self.queue.pop_front().map(|(track, parts)| self.make(track, &parts)).transpose()
    }

    fn carousel(&mut self, time: Duration) -> Result<Vec<File>, Error> {
        // Those of the Periods on the air, and of the next to come.
        let next = self.tracks.iter().map(|track| track.span.0).filter(|start| *start > time).min().unwrap_or(time);
        let current = self.tracks.iter().filter(|track| track.span.0 <= next && time <= track.span.1);
        let mut seen = HashSet::new();
        let fixed = current.flat_map(|track| &track.fixed).filter(|file| seen.insert(&file.url));
        Ok(std::iter::once(&self.manifest).chain(fixed).cloned().collect())
    }

    fn ltkms(&mut self, _: Duration) -> Result<Vec<Vec<u8>>, Error> {
        self.files.messages("ltkm")
    }
}
