//! What one service may fetch, and what it has fetched already.

use crate::{Body, Error, ErrorKind, Source, recording::Extras, source::shown, status::lock};
use bcast_dash::Resource;
use bcast_mikey::SecretBytes;
use std::{
    collections::{HashMap, VecDeque},
    ops::Range,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};
use url::Url;

/// The largest segment that is held in memory.
pub(crate) const MAX_SEGMENT: u64 = 512 << 20;
/// The largest key, IV, tag, licence or STKM.
pub(crate) const MAX_SMALL: u64 = 64 << 10;
const MAX_REMEMBERED: usize = 4096;
const MAX_REMEMBERED_BYTES: usize = 4 << 20;
/// On a live service, how soon something that was not there is asked for again.
const ASK_AGAIN_AFTER: Duration = Duration::from_millis(500);

#[derive(Clone)]
pub(crate) struct Fetcher {
    source: Arc<dyn Source>,
    /// Only an MPD that is itself a local file may name local files.
    may_read_files: bool,
    remembered: Arc<Mutex<Remembered>>,
    pub extras: Extras,
}

type Name = (Url, Option<u128>);

#[derive(Default)]
struct Remembered {
    /// With the time of a failure, or of an answer that was not the one needed.
    answers: HashMap<Name, (Result<SecretBytes, Error>, Option<Instant>)>,
    order: VecDeque<(Name, usize)>,
    bytes: usize,
}

/// A key, IV, tag, licence or STKM.
pub(crate) struct Small<'a> {
    pub url: &'a Url,
    /// Set if the same URL may give something else under another version.
    pub version: Option<u128>,
    /// It may not be there yet.
    pub live: bool,
}

pub(crate) fn range_of(resource: &Resource) -> Option<Range<u64>> {
    resource.range.map(|range| range.first..range.last.map_or(u64::MAX, |last| last.saturating_add(1)))
}

impl Fetcher {
    pub fn new(source: Arc<dyn Source>, mpd: &Url) -> Self {
        Self { source, may_read_files: mpd.scheme() == "file", remembered: Arc::default(), extras: Extras::None }
    }

    fn check(&self, url: &Url) -> Result<(), Error> {
        if url.scheme() == "file" && !self.may_read_files {
            return Err(Error::malformed("a remote MPD may not name a local file, so it is not read").at(url));
        }
        Ok(())
    }

    /// Tries each base URL in turn, and gives the first one's error if all fail.
    fn first_of<T>(&self, resource: &Resource, mut fetch: impl FnMut(&Url) -> Result<T, Error>) -> Result<T, Error> {
        let mut checked = |url| self.check(url).and_then(|()| fetch(url));
        checked(&resource.url)
            .or_else(|error| resource.alternatives.iter().find_map(|url| checked(url).ok()).ok_or(error))
    }

    pub fn open(&self, resource: &Resource) -> Result<Body, Error> {
        self.first_of(resource, |url| self.source.open(url, range_of(resource)))
    }

    pub fn read(
        &self,
        resource: &Resource,
        range: Option<Range<u64>>,
        limit: u64,
        into: &mut Vec<u8>,
    ) -> Result<(), Error> {
        self.first_of(resource, |url| {
            self.source.read(url, range.clone(), limit, into)?;
            match &range {
                Some(Range { start, end }) if *end != u64::MAX && into.len() as u64 != end.saturating_sub(*start) => {
                    let cause = format_args!(
                        "the MPD names bytes {start}-{}, but the file ends before that",
                        end.saturating_sub(1)
                    );
                    Err(Error::malformed(cause).at(shown(url)))
                }
                _ => Ok(()),
            }
        })
    }

    /// An MPD's bytes, and the URL that they came from.
    pub fn manifest(&self, url: &Url) -> Result<(Vec<u8>, Url), Error> {
        self.check(url)?;
        let mut bytes = Vec::new();
        let location = self.source.read(url, None, bcast_text::xml::MAX_BYTES as u64, &mut bytes)?;
        Ok((bytes, location))
    }

    /// Fetches it once, and keeps it with a recording that is being made. `label` names it there.
    pub fn small(&self, small: &Small<'_>, label: &str) -> Result<SecretBytes, Error> {
        let bytes = self.extras.recorded(label).map_or_else(|| self.secret(small), Ok)?;
        self.extras.record(label, bytes.expose())?;
        Ok(bytes)
    }

    /// As [`Fetcher::small`], for a key that opens the media and so must stay out of a recording.
    pub fn secret(&self, small: &Small<'_>) -> Result<SecretBytes, Error> {
        let name = (self.extras.original_url(small.url), small.version);
        match lock(&self.remembered).answers.get(&name) {
            Some((Err(error), _)) if error.may_pass() => {}
            Some((_, Some(doubted))) if small.live && doubted.elapsed() >= ASK_AGAIN_AFTER => {}
            Some((answer, _)) => return answer.clone().map_err(|error| passing_if(small.live, error)),
            None => {}
        }
        let mut bytes = Vec::new();
        let fetched = self.check(&name.0).and_then(|()| self.source.read(&name.0, None, MAX_SMALL, &mut bytes));
        let bytes = SecretBytes::from(bytes);
        let answer = fetched.and_then(|url| match is_web_page(bytes.expose()) {
            true => Err(Error::malformed(
                "the answer is an HTML page, probably an error or a login form; check the URL and your access",
            )
            .at(shown(&url))),
            false => Ok(bytes),
        });
        lock(&self.remembered).keep(name, answer.clone());
        answer.map_err(|error| passing_if(small.live, error))
    }

    /// The answer was not the one needed, so a live service is asked again before long.
    pub fn doubt(&self, small: &Small<'_>) {
        if let Some((_, doubted)) = lock(&self.remembered).answers.get_mut(&(small.url.clone(), small.version)) {
            doubted.get_or_insert_with(Instant::now);
        }
    }
}

fn passing_if(live: bool, error: Error) -> Error {
    if live && error.kind() == ErrorKind::NotDelivered { error.passing() } else { error }
}

pub(crate) fn is_web_page(bytes: &[u8]) -> bool {
    let start = bytes.strip_prefix(b"\xEF\xBB\xBF").unwrap_or(bytes).trim_ascii_start();
    let starts = |tag: &&str| start.get(..tag.len()).is_some_and(|start| start.eq_ignore_ascii_case(tag.as_bytes()));
    ["<!doctype html", "<html", "<head>", "<body", "<title>"].iter().any(starts)
}

impl Remembered {
    fn keep(&mut self, name: Name, answer: Result<SecretBytes, Error>) {
        let size = name.0.as_str().len() + answer.as_ref().map_or(0, |bytes| bytes.expose().len());
        let doubted = answer.is_err().then(Instant::now);
        if self.answers.insert(name.clone(), (answer, doubted)).is_none() {
            self.order.push_back((name, size));
            self.bytes += size;
        }
        while (self.order.len() > MAX_REMEMBERED || self.bytes > MAX_REMEMBERED_BYTES)
            && let Some((oldest, size)) = self.order.pop_front()
        {
            self.answers.remove(&oldest);
            self.bytes -= size;
        }
    }
}

#[test]
fn the_oldest_answer_is_forgotten_above_either_limit() {
    let name = |number: usize| (Url::parse(&format!("key:{number:04}")).unwrap(), None);
    let remembers_the_first = |count, size: usize| {
        let mut remembered = Remembered::default();
        (0..count).for_each(|number| remembered.keep(name(number), Ok(vec![0; size - "key:0000".len()].into())));
        assert!(remembered.answers.contains_key(&name(1)));
        remembered.answers.contains_key(&name(0))
    };
    assert!(remembers_the_first(4096, 24) && !remembers_the_first(4097, 24));
    assert!(remembers_the_first(64, 64 << 10) && !remembers_the_first(65, 64 << 10));
}
