//! One SDP file's FLUTE sessions: finds the MPDs among the objects, and gives each other object to its service.

use super::{
    carousel::{BASE, Carousel, Unclaimed},
    programme::Programme,
};
use crate::{
    Error, ErrorKind, Item, Source, engine::start_service, fetch::Fetcher, pipeline::Pipeline, service::Service,
};
use bcast_dash::{Layout, Mpd};
use bcast_flute::{Event, Object, sdp::Description};
use std::{path::PathBuf, sync::Arc};
use url::Url;

/// The most MPDs in one SDP file's sessions.
const MAX_SERVICES: usize = 32;

pub(super) struct Session {
    name: String,
    /// Each TSI that the SDP names, and whether its sender has closed it. `None` stands for any.
    tsis: Vec<(Option<u64>, bool)>,
    prefix: String,
    record: Option<PathBuf>,
    carousel: Arc<Carousel>,
    programmes: Vec<Programme>,
    /// Why the last MPD was of no use.
    bad_manifest: Option<Error>,
    /// Reception is ending, so an object that is still incomplete was cut off, not lost.
    pub is_draining: bool,
}

fn is_manifest(url: &Url, object: &Object<usize>) -> bool {
    let start = &object.data[..object.data.len().min(1024)];
    object.content_type.as_ref().is_some_and(|name| name.to_ascii_lowercase().contains("dash+xml"))
        || url.path().to_ascii_lowercase().ends_with(".mpd")
        || (start.starts_with(b"<")
            && start.windows(5).any(|text| text.starts_with(b"<MPD") && text[4].is_ascii_whitespace()))
}

impl Session {
    pub fn new(
        name: String,
        description: &Description,
        prefix: String,
        network: Arc<dyn Source>,
        record: Option<PathBuf>,
    ) -> Self {
        let tsis = description.flute.iter().map(|channel| (channel.tsi, false)).collect();
        let carousel = Arc::new(Carousel::new(network));
        Self { name, tsis, prefix, record, carousel, programmes: Vec::new(), bad_manifest: None, is_draining: false }
    }

    pub fn has(&self, tsi: u64) -> bool {
        self.tsis.iter().any(|(own, _)| own.is_none_or(|own| own == tsi))
    }

    pub fn is_over(&self) -> bool {
        self.tsis.iter().all(|(_, is_closed)| *is_closed)
            || (!self.programmes.is_empty() && self.programmes.iter().all(Programme::is_complete))
    }

    /// Gives the MPD, if the event brought a new one.
    pub fn take(&mut self, pipeline: &mut Pipeline, event: Event<usize>) -> Option<Arc<Mpd>> {
        let locate = |location: &str| Url::parse(BASE).and_then(|base| base.join(location)).ok();
        match event {
            Event::Object(object) => {
                let location = object.location.clone()?;
                let url = locate(&location)?;
                if is_manifest(&url, &object) {
                    return self.take_manifest(pipeline, &url, &object.data).unwrap_or_else(|error| {
                        let error = error.at(&location);
                        pipeline.warnings.warn(format!("an MPD was not used: {error}"));
                        self.bad_manifest = Some(error);
                        None
                    });
                }
                self.offer(pipeline, Unclaimed { location, url, content: Ok(object.data) });
            }
            Event::Lost(loss) => {
                let kind = match &loss.cause {
                    cause if cause.is_corruption() => ErrorKind::Integrity,
                    cause if cause.is_refusal() => ErrorKind::Malformed,
                    _ => ErrorKind::NotDelivered,
                };
                let (location, error) =
                    (loss.location?, Error::new(kind, format_args!("it was lost in the broadcast: {}", loss.cause)));
                self.offer(pipeline, Unclaimed { url: locate(&location)?, location, content: Err(error) });
            }
            Event::Closed(closed) => {
                self.tsis.iter_mut().for_each(|(tsi, is_closed)| *is_closed |= tsi.is_none_or(|tsi| tsi == closed.tsi))
            }
            _ => {}
        }
        None
    }

    fn offer(&mut self, pipeline: &mut Pipeline, object: Unclaimed) {
        let claims = self.programmes.iter_mut().map(|programme| (programme.claim(pipeline, &object), programme));
        let mut claims: Vec<_> = claims.filter(|(parts, _)| !parts.is_empty()).collect();
        let Some((parts, last)) = claims.pop() else { return self.carousel.keep(object) };
        claims
            .into_iter()
            .for_each(|(parts, programme)| programme.take(pipeline, parts, object.content.clone(), self.is_draining));
        last.take(pipeline, parts, object.content, self.is_draining);
    }

    fn take_manifest(&mut self, pipeline: &mut Pipeline, url: &Url, bytes: &[u8]) -> Result<Option<Arc<Mpd>>, Error> {
        let mpd = Arc::new(Mpd::parse(bytes, url)?);
        match self.programmes.iter_mut().find(|programme| pipeline.services[programme.service].mpd.url == *url) {
            Some(programme) => {
                let old = &pipeline.services[programme.service].mpd;
                if old.text() == mpd.text()
                    || mpd.publish_time.zip(old.publish_time).is_some_and(|(new, old)| new < old)
                {
                    return Ok(None);
                }
                programme.expected = Programme::count(&mpd)?;
                pipeline.update_service(programme.service, mpd.clone());
            }
            None => self.add_programme(pipeline, &mpd)?,
        }
        self.carousel.take_all().into_iter().for_each(|object| self.offer(pipeline, object));
        Ok(Some(mpd))
    }

    fn add_programme(&mut self, pipeline: &mut Pipeline, mpd: &Arc<Mpd>) -> Result<(), Error> {
        if self.programmes.len() == MAX_SERVICES {
            return Err(Error::malformed(format_args!(
                "the session has more than {MAX_SERVICES} MPDs, which is the limit"
            )));
        }
        let expected = Programme::count(mpd)?;
        // Further services lie where they do from the first.
        let path = self
            .programmes
            .first()
            .map(|first| Layout::under(&pipeline.services[first.service].mpd.url).path(&mpd.url));
        let folder = path.as_deref().and_then(|path| path.get(..path.rfind('/')? + 1)).unwrap_or_default();
        let fetcher = Fetcher::new(self.carousel.clone(), &mpd.url);
        let service = Service::new(mpd.clone(), &mpd.url, format!("{}{folder}", self.prefix), fetcher, true)?;
        // A broadcast's file: URLs are only names, and must not become local files when a recording is played.
        let origin = Url::parse(BASE).ok().filter(|_| mpd.url.scheme() == "file").unwrap_or_else(|| mpd.url.clone());
        self.programmes
            .push(Programme::new(start_service(pipeline, self.record.as_ref(), &origin, service)?, expected));
        Ok(())
    }

    pub fn report_overdue(&mut self, pipeline: &mut Pipeline) {
        let now = pipeline.keyring.now();
        self.programmes.iter_mut().for_each(|programme| programme.report_overdue(pipeline, now));
    }

    pub fn report_missing(&mut self, pipeline: &mut Pipeline, packets: u64) {
        self.programmes.iter_mut().for_each(|programme| programme.report_missing(pipeline));
        if self.programmes.is_empty() {
            let lost = self.carousel.take_all().into_iter().find(|object| object.url.path().ends_with(".mpd"));
            let lost = lost.and_then(|object| Some(object.content.err()?.at(object.location)));
            let cause = match packets {
                0 => "no packet of this session came; check its address, port and source filter, and the interface",
                _ => "no MPD came in this session; check its TSI, or listen for longer",
            };
            let error = self
                .bad_manifest
                .take()
                .or(lost)
                .unwrap_or_else(|| Error::new(ErrorKind::NotDelivered, cause).at(&self.name));
            pipeline.fail_manifest(&Item::manifest(&self.name), &error);
        }
    }
}
