//! From a segment as it came to its clear bytes: SEA, then DCF, then CENC or PDCF, then the authenticity tags.
//!
//! A step that lacks a key leaves the segment as it was, so the job can simply be tried again.

mod authenticity;
mod media_keys;
mod segment_encryption;

use crate::{
    Error, ErrorKind, Item, Keyring, Role,
    fetch::{Fetcher, is_web_page},
    part::Part,
    recording::Extras,
};
use bcast_media::{Decryptor, KeyRequest, Keys, boxes, dcf};
use bcast_mikey::{Key, Protection, StkmKid};
use bcast_terminal::Output;
pub(crate) use media_keys::{BlockingKeys, MediaKeys};
pub(crate) use segment_encryption::{GcmUses, prefetch};
use std::{collections::HashMap, ops::Range, sync::Arc};

/// What opening needs of its service and its receiver.
#[derive(Clone, Copy)]
pub(crate) struct Context<'a> {
    pub keyring: &'a Keyring,
    pub fetcher: Option<&'a Fetcher>,
    pub output: Output,
    /// What is missing now may come later.
    pub live: bool,
    /// STKMs may come on air too.
    pub on_air: bool,
    pub warn: &'a dyn Fn(String),
}

/// The card's keys that something needed, and their strictest rule.
#[derive(Debug, Clone)]
pub(crate) struct Used {
    pub keys: Vec<StkmKid>,
    pub protection: Protection,
}

impl Default for Used {
    fn default() -> Self {
        Self { keys: Vec::new(), protection: Protection::Service }
    }
}

impl Used {
    pub fn describe(&self, item: &mut Item) {
        (item.keys, item.protection) = (self.keys.clone(), self.protection);
    }
}

/// What one Representation's segments share.
pub(crate) struct Track {
    pub decryptor: Decryptor,
    pub keys: MediaKeys,
    /// The initialization segment that `decryptor` has seen, still with its protection boxes.
    pub init: Option<Arc<[u8]>>,
}

impl Track {
    pub fn new() -> Self {
        Self { decryptor: Decryptor::default(), keys: MediaKeys::new(), init: None }
    }

    /// Takes an initialization segment that was opened for another Representation or Period.
    pub fn prime(&mut self, context: Context<'_>, init: &Arc<[u8]>) -> Result<(), Error> {
        if self.init.as_ref().is_some_and(|own| Arc::ptr_eq(own, init)) {
            return Ok(());
        }
        if boxes::is_iso_bmff(init) {
            self.decryptor.survey(init)?.signals.iter().for_each(|signal| self.keys.signal(context.keyring, signal));
            self.decryptor.decrypt(&mut init.to_vec(), 0, &mut Fetched::default())?;
        }
        self.init = Some(init.clone());
        Ok(())
    }
}

/// A segment on its way to being clear.
pub(crate) struct Opening {
    pub data: Vec<u8>,
    /// The part of `data` that counts.
    pub clear: Range<usize>,
    pub used: Used,
    layer: Layer,
    /// The keys that the current layer needs, once it has been surveyed.
    requests: Option<Vec<KeyRequest>>,
    tags: Option<authenticity::Unmatched>,
    /// Whether SEA or a DCF has been taken off, so that bytes which make no sense mean a wrong key.
    unwrapped: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Layer {
    Sea,
    Dcf,
    Samples,
}

#[derive(Default)]
struct Fetched(HashMap<KeyRequest, Key>);

impl Keys for Fetched {
    type Error = Error;

    fn key(&mut self, request: &KeyRequest) -> Result<Key, Error> {
        self.0
            .get(request)
            .cloned()
            .ok_or_else(|| Error::malformed("an initialization segment holds encrypted samples"))
    }
}

impl Opening {
    pub fn new(data: Vec<u8>) -> Self {
        let clear = 0..data.len();
        Self { data, clear, used: Used::default(), layer: Layer::Sea, requests: None, tags: None, unwrapped: false }
    }

    pub fn bytes(&self) -> &[u8] {
        &self.data[self.clear.clone()]
    }

    pub fn advance(
        &mut self,
        context: Context<'_>,
        part: &Part,
        path: &str,
        track: &mut Track,
        gcm: &mut GcmUses,
    ) -> Result<(), Error> {
        track.keys.follow(context.keyring, &part.track);
        if let Some(gap) = &part.gap {
            self.fill(track, gap);
            return Ok(());
        }
        if self.layer == Layer::Sea {
            let name = format!("{path} {}", part.position());
            let opened =
                segment_encryption::open(context, part, &name, &track.keys, &mut self.used, gcm, &mut self.data);
            if opened.is_err()
                && context.fetcher.is_some_and(|fetcher| matches!(fetcher.extras, Extras::Recording { .. }))
            {
                // A segment is recorded even without its key, and its playback will need the tags.
                authenticity::check(context, part, path, &self.data)?;
            }
            let length = opened?;
            (self.clear.end, self.unwrapped, self.layer) =
                (length.unwrap_or(self.data.len()), length.is_some(), Layer::Dcf);
        }
        if self.layer == Layer::Dcf {
            if dcf::is_dcf(self.bytes()) {
                if dcf::Dcf::parse(self.bytes(), 0)?.has_signature {
                    (context.warn)(
                        "the DCFs carry a signature, which is not verified: how it is keyed is unknown".into(),
                    );
                }
                self.decrypt(context, track, 0)?;
                self.unwrapped = true;
            }
            self.layer = Layer::Samples;
        }
        if self.tags.is_none() {
            self.tags = Some(authenticity::check(context, part, path, self.bytes())?);
        }
        let init = (part.role == Role::Init).then(|| Arc::from(self.bytes()));
        let opened = match holds_boxes(self.bytes(), part, track, self.unwrapped) {
            Ok(true) if part.role == Role::Other => {
                let mut aside = Track { decryptor: track.decryptor.clone(), keys: track.keys.clone(), init: None };
                self.decrypt(context, &mut aside, part.position())
            }
            Ok(true) => self.decrypt(context, track, part.position()),
            other => other.map(drop),
        };
        // Bytes that were altered often make no sense either; the tag is then the cause to name.
        if opened.as_ref().err().is_none_or(|error| error.kind() == ErrorKind::Malformed) {
            self.tags.iter().try_for_each(|tags| tags.recheck(self.bytes()))?;
        }
        opened?;
        track.init = init.or(track.init.take());
        Ok(())
    }

    /// Takes off one layer of boxes.
    fn decrypt(&mut self, context: Context<'_>, track: &mut Track, position: u64) -> Result<(), Error> {
        let bytes = &mut self.data[self.clear.clone()];
        if self.requests.is_none() {
            let survey = track.decryptor.survey_at(bytes, position)?;
            survey.signals.iter().for_each(|signal| track.keys.signal(context.keyring, signal));
            self.requests = Some(survey.requests);
        }
        // Every key is asked for before any refusal counts, so that the card gets their STKMs in order.
        let ask = |request: &KeyRequest| Ok((request.clone(), track.keys.key(context, request, &mut self.used)?));
        let keys: Vec<Result<_, Error>> = self.requests.iter().flatten().map(ask).collect();
        let mut keys = Fetched(keys.into_iter().collect::<Result<_, _>>()?);
        let clear = track.decryptor.decrypt(bytes, position, &mut keys);
        track.decryptor.forget_keys();
        let clear = clear?;
        (self.clear, self.requests) = (self.clear.start + clear.start..self.clear.start + clear.end, None);
        Ok(())
    }

    /// Bytes between segments stay if they are clear boxes, such as a `sidx`. Anything else is blanked.
    fn fill(&mut self, track: &mut Track, gap: &Range<u64>) {
        if !dcf::is_dcf(&self.data)
            && track.decryptor.decrypt(&mut self.data, gap.start, &mut Fetched::default()).is_ok()
        {
            return;
        }
        let length = if gap.end == u64::MAX { 0 } else { self.data.len() };
        self.data.fill(0);
        if let Some(header) = self.data.first_chunk_mut::<8>() {
            header.copy_from_slice([(length as u32).to_be_bytes(), *b"free"].as_flattened());
        }
        self.clear = 0..length;
    }
}

/// Whether there are boxes to decrypt. Other formats pass as they are, unless they cannot be what the MPD says.
pub(crate) fn holds_boxes(bytes: &[u8], part: &Part, track: &Track, unwrapped: bool) -> Result<bool, Error> {
    let protection = part.track.protection();
    let is = |format| part.track.mime_type().is_some_and(|mime| mime.to_ascii_lowercase().contains(format));
    let has_boxes = match &track.init {
        Some(init) if part.role == Role::Media => boxes::is_iso_bmff(init),
        _ => is("mp4") && (part.role == Role::Init || !unwrapped),
    };
    let by_samples =
        protection.scheme().is_some() || (protection.sea().is_none() && protection.descriptors().next().is_some());
    if dcf::is_dcf(bytes) && unwrapped {
        Err(Error::malformed("a DCF inside a DCF is not supported; package the segment once"))
    } else if boxes::is_iso_bmff(bytes)
        && (has_boxes || by_samples || !unwrapped || boxes::Boxes::new(bytes, 0).all(|it| it.is_ok()))
    {
        Ok(true)
    } else if is_web_page(bytes) {
        Err(Error::malformed(
            "it is an HTML page, probably a server's error, and no segment; check the URL and your access",
        ))
    } else if unwrapped && (has_boxes || (is("mp2t") && bytes.first() != Some(&0x47))) {
        Err(Error::new(ErrorKind::Integrity, "it decrypts to something that is no segment; the key or the IV is wrong"))
    } else if bytes.is_empty() {
        Err(bcast_media::Reason::Truncated.into())
    } else if has_boxes {
        Err(bcast_media::Reason::NotIsoBmff.into())
    } else if by_samples && !unwrapped && !(is("vtt") || is("ttml") || is("image/")) {
        Err(Error::malformed(
            "the MPD says that it is encrypted, but it is not MP4; encrypted WebM and MPEG-2 TS samples are not supported",
        ))
    } else {
        Ok(false)
    }
}
