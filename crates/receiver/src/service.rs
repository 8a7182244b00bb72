//! One MPD, and the state of its Representations.

use crate::{
    Error, ErrorKind, Item, Role,
    fetch::Fetcher,
    opening::{Context, GcmUses, Opening, Track},
    part::{Part, separate_init},
};
use bcast_dash::{ByteRange, Layout, Mpd, RepresentationKey, Resource};
use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
    time::Duration,
};
use url::Url;

pub(crate) struct Service {
    pub mpd: Arc<Mpd>,
    pub layout: Layout,
    pub fetcher: Fetcher,
    /// Its segments come as the broadcaster sends them, not as we ask.
    pub is_broadcast: bool,
    /// Its MPD is or was dynamic.
    pub is_live: bool,
    /// Its folder in the output: empty, or ending in `/`.
    pub prefix: String,
    /// A media segment of it has been opened.
    pub has_delivered: bool,
    manifest: String,
    tracks: HashMap<RepresentationKey, Track>,
    /// Periods and Representations may share one.
    inits: HashMap<Name, Result<Arc<[u8]>, Error>>,
    gcm: GcmUses,
}

type Name = (Url, Option<ByteRange>);

fn name_of(resource: &Resource) -> Name {
    (resource.url.clone(), resource.range)
}

impl Service {
    /// `asked_for` names the MPD in the output, even if a redirect led to another name.
    pub fn new(
        mpd: Arc<Mpd>,
        asked_for: &Url,
        prefix: String,
        fetcher: Fetcher,
        is_broadcast: bool,
    ) -> Result<Self, Error> {
        let layout = Layout::new(&mpd)?;
        let is_named = asked_for.path().to_ascii_lowercase().ends_with(".mpd");
        let name = if is_named { Layout::under(asked_for).mpd_path() } else { layout.mpd_path() };
        let (manifest, is_live) = (format!("{prefix}{name}"), mpd.dynamic);
        let (has_delivered, tracks, inits, gcm) = Default::default();
        Ok(Self { mpd, layout, fetcher, is_broadcast, is_live, prefix, has_delivered, manifest, tracks, inits, gcm })
    }

    /// Takes an update, and forgets what neither it nor a waiting segment has.
    pub fn update<'a>(&mut self, mpd: Arc<Mpd>, waiting: impl Iterator<Item = &'a Part>) {
        let tracks: Vec<_> = mpd
            .representations()
            .chain(self.mpd.representations())
            .cloned()
            .chain(waiting.map(|part| part.track.clone()))
            .collect();
        let keys: HashSet<_> = tracks.iter().map(|track| track.key()).collect();
        let inits: HashSet<_> = tracks.iter().filter_map(|track| Some(name_of(&track.init()?))).collect();
        self.tracks.retain(|key, _| keys.contains(key));
        self.inits.retain(|name, _| inits.contains(name));
        self.is_live |= mpd.dynamic;
        self.mpd = mpd;
    }

    pub fn path(&self, url: &Url) -> String {
        format!("{}{}", self.prefix, self.layout.path(url))
    }

    pub fn manifest_item(&self) -> Item {
        Item::manifest(&self.manifest)
    }

    pub fn item(&self, part: &Part) -> Item {
        let (track, segment) = (&part.track, part.segment.as_ref());
        let in_media = |time: u64| time as f64 / track.timescale().max(1) as f64;
        Item {
            path: self.path(&part.resource.url),
            role: part.role,
            init: track.init().map(|init| self.path(&init.url)),
            representation: track.id().into(),
            mime_type: track.mime_type().unwrap_or_default().into(),
            codecs: track.codecs().unwrap_or_default().into(),
            number: segment.map_or(0, |segment| segment.number),
            start: part.start(),
            duration: segment.map_or(Duration::ZERO, |segment| segment.duration),
            timestamp_offset: segment.map_or(0.0, |segment| segment.start.as_secs_f64() - in_media(segment.time)),
            time_shift: self.is_live.then(|| track.time_shift_buffer_depth().unwrap_or(Duration::MAX)),
            ..self.manifest_item()
        }
    }

    /// The part's Representation, having seen its initialization segment.
    pub fn track(&mut self, context: Context<'_>, part: &Part) -> Result<(&mut Track, &mut GcmUses), Error> {
        let init = separate_init(&part.track).filter(|_| part.role == Role::Media);
        let path =
            |init: &Resource| format!("its initialization segment {}{}", self.prefix, self.layout.path(&init.url));
        let track = self.tracks.entry(part.track.key().clone()).or_insert_with(Track::new);
        track.keys.follow(context.keyring, &part.track);
        match init.as_ref().map(|init| (init, self.inits.get(&name_of(init)))) {
            Some((_, Some(Ok(bytes)))) => track.prime(context, bytes)?,
            Some((init, Some(Err(error)))) => {
                return Err(Error::new(error.kind(), format_args!("{} was not delivered", path(init))).passing());
            }
            Some((init, None)) => {
                return Err(Error::new(ErrorKind::NotDelivered, format_args!("{} has not come", path(init))).passing());
            }
            None => {}
        }
        Ok((track, &mut self.gcm))
    }

    pub fn open(&mut self, context: Context<'_>, part: &Part, opening: &mut Opening) -> Result<(), Error> {
        let path = self.layout.path(&part.resource.url);
        let (track, gcm) = self.track(context, part)?;
        opening.advance(context, part, &path, track, gcm)?;
        if let Some(init) = track.init.clone().filter(|_| part.role == Role::Init) {
            self.inits.insert(name_of(&part.resource), Ok(init));
        }
        self.has_delivered |= part.role == Role::Media;
        Ok(())
    }

    pub fn failed(&mut self, part: &Part, error: &Error) {
        if part.role == Role::Init {
            self.inits.entry(name_of(&part.resource)).or_insert_with(|| Err(error.clone()));
        }
    }
}
