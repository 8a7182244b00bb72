//! Objects that no MPD has claimed yet: early segments, and keys, IVs and tags that are broadcast as files.

use crate::{Body, Error, ErrorKind, Source, source::shown, status::lock};
use std::{
    collections::VecDeque,
    ops::Range,
    sync::{Arc, Mutex},
};
use url::Url;

/// Above either, the oldest object goes.
const MAX_BYTES: usize = 32 << 20;
const MAX_OBJECTS: usize = 4096;

/// What a relative Content-Location is taken to be under. No request is ever made to it.
pub(super) const BASE: &str = "http://broadcast.invalid/";

pub(super) struct Unclaimed {
    /// Content-Location, as written and as a URL.
    pub location: String,
    pub url: Url,
    /// Its content, or why it was lost.
    pub content: Result<Vec<u8>, Error>,
}

impl Unclaimed {
    fn size(&self) -> usize {
        2 * self.location.len() + self.content.as_ref().map_or(0, Vec::len)
    }
}

/// As a [`Source`], it gives what was broadcast, and asks the network for the rest.
pub(super) struct Carousel {
    objects: Mutex<(VecDeque<Unclaimed>, usize)>,
    network: Arc<dyn Source>,
}

impl Carousel {
    pub fn new(network: Arc<dyn Source>) -> Self {
        Self { objects: Mutex::default(), network }
    }

    pub fn keep(&self, object: Unclaimed) {
        let (objects, bytes) = &mut *lock(&self.objects);
        *bytes += object.size();
        objects.push_back(object);
        while objects.len() > 1 && (*bytes > MAX_BYTES || objects.len() > MAX_OBJECTS) {
            *bytes -= objects.pop_front().map_or(0, |oldest| oldest.size());
        }
    }

    pub fn take_all(&self) -> VecDeque<Unclaimed> {
        std::mem::take(&mut *lock(&self.objects)).0
    }
}

impl Source for Carousel {
    fn open(&self, url: &Url, range: Option<Range<u64>>) -> Result<Body, Error> {
        let is_it =
            |object: &&Unclaimed| object.url == *url || url.join(&object.location).is_ok_and(|beside| beside == *url);
        if let Some(bytes) =
            lock(&self.objects).0.iter().rev().filter(is_it).find_map(|object| object.content.clone().ok())
        {
            return Ok(Body::from_bytes(bytes, range));
        }
        if !matches!(url.scheme(), "http" | "https") || url.as_str().starts_with(BASE) {
            return Err(Error::new(ErrorKind::NotDelivered, "it has not come over the broadcast")
                .at(shown(url))
                .passing());
        }
        self.network.open(url, range)
    }
}

#[test]
fn the_oldest_object_goes_above_either_limit() {
    let kept = |count: usize, size: usize| {
        let (carousel, url) = (Carousel::new(Arc::new(crate::Http::default())), Url::parse(BASE).unwrap());
        (0..count).for_each(|_| {
            carousel.keep(Unclaimed { location: String::new(), url: url.clone(), content: Ok(vec![0; size]) })
        });
        carousel.take_all().len()
    };
    assert_eq!([kept(MAX_OBJECTS, 1), kept(MAX_OBJECTS + 1, 1)], [MAX_OBJECTS; 2]);
    assert_eq!([kept(2, MAX_BYTES / 2), kept(2, MAX_BYTES / 2 + 1)], [2, 1]);
}
