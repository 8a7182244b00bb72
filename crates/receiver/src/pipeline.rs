//! Segments between their arrival and the sinks: what can be opened is delivered, and the rest waits within bounds.

use crate::{
    Error, ErrorKind, Item, Keyring, Monitor, Role,
    decrypt::decrypt_file,
    opening::{Context, Opening},
    outlet::{Outlet, Tally},
    part::Part,
    pull::{Buffers, Credit, Payload},
    service::Service,
    warnings::Warnings,
};
use bcast_dash::Mpd;
use bcast_terminal::Output;
use std::{
    collections::{HashSet, VecDeque},
    sync::Arc,
    time::Duration,
};

/// The most that waits for keys. Above it, the segment that has waited longest is given up.
const MAX_WAITING_BYTES: usize = 128 << 20;
const MAX_WAITING: usize = 1024;

struct Job {
    service: usize,
    part: Part,
    item: Item,
    /// `None` for a file that is streamed.
    opening: Result<Option<Opening>, Error>,
    /// The bytes as they came, for a recording.
    raw: Vec<u8>,
    arrived: Duration,
    /// Why it waits, and whether the sinks have been told.
    obstacle: Option<(Error, bool)>,
    _credit: Option<Arc<Credit>>,
}

impl Job {
    fn size(&self) -> usize {
        self.raw.len() + self.opening.iter().flatten().map(|opening| opening.data.len()).sum::<usize>()
    }
}

/// What may still come that could lift an obstacle.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Outlook {
    /// Only the card, if it is away.
    Card,
    /// Key messages too.
    Keys,
    /// The broadcasts have closed, so at most key messages.
    Closed,
    /// Reception is over.
    Nothing,
}

pub(crate) struct Pipeline {
    pub keyring: Keyring,
    pub monitor: Monitor,
    pub warnings: Warnings,
    pub services: Vec<Service>,
    pub buffers: Buffers,
    /// Another thread serves the card.
    pub card_is_served: bool,
    outlets: Vec<Outlet>,
    output: Output,
    jobs: VecDeque<Job>,
    key_wait: Duration,
    /// A stored presentation has waited in vain once, and does not wait again for each segment.
    has_given_up: bool,
}

impl Pipeline {
    pub fn new(
        keyring: Keyring,
        monitor: Monitor,
        warnings: Warnings,
        outlets: Vec<Outlet>,
        key_wait: Duration,
    ) -> Self {
        let output = outlets.iter().map(Outlet::output).max().unwrap_or(Output::Export);
        let (services, buffers, jobs, card_is_served, has_given_up) = Default::default();
        Self {
            keyring,
            monitor,
            warnings,
            services,
            buffers,
            card_is_served,
            outlets,
            output,
            jobs,
            key_wait,
            has_given_up,
        }
    }

    pub fn is_idle(&self) -> bool {
        self.jobs.is_empty()
    }

    /// Whether the file is among those reported as not delivered.
    pub fn has_failed(&self, service: usize, url: &url::Url) -> bool {
        self.monitor.has_failed(&self.services[service].path(url))
    }

    fn is_recording(&self) -> bool {
        self.outlets.iter().any(|outlet| outlet.is_recording)
    }

    /// The parts that wait for a key.
    pub fn lacking_keys(&self) -> impl Iterator<Item = &Part> {
        let lacks = |job: &&Job| {
            job.obstacle.as_ref().is_some_and(|(error, _)| error.refusal().is_some() && !error.awaits_card())
        };
        self.jobs.iter().filter(lacks).map(|job| &job.part)
    }

    pub fn add_service(&mut self, service: Service) -> usize {
        self.services.push(service);
        let index = self.services.len() - 1;
        let (mpd, item) = (self.services[index].mpd.clone(), self.services[index].manifest_item());
        for link in &mpd.remote_elements {
            self.fail_manifest(
                &Item::manifest(&format!("{} line {}", item.path, link.line)),
                &Error::malformed(link).at(&item.path),
            );
        }
        if mpd.representations().next().is_none() && !mpd.dynamic && mpd.remote_elements.is_empty() {
            self.fail_manifest(
                &item,
                &Error::malformed("the MPD has no Representation, so there is nothing to receive").at(&item.path),
            );
        }
        self.announce(index);
        index
    }

    pub fn update_service(&mut self, index: usize, mpd: Arc<Mpd>) {
        self.services[index].update(mpd, self.jobs.iter().filter(|job| job.service == index).map(|job| &job.part));
        self.announce(index);
    }

    fn announce(&mut self, index: usize) {
        let service = &self.services[index];
        service
            .mpd
            .warnings
            .iter()
            .for_each(|warning| self.warnings.warn(format!("{}: {warning}", service.manifest_item().path)));
        self.for_manifest(index, |outlet, service| outlet.announce(index, service));
    }

    fn for_manifest(&mut self, index: usize, mut publish: impl FnMut(&mut Outlet, &Service) -> Result<(), Error>) {
        let (service, monitor) = (&self.services[index], &self.monitor);
        for error in self.outlets.iter_mut().filter_map(|outlet| publish(outlet, service).err()) {
            // It comes last, so that a segment's failure decides the exit status.
            monitor.fail(&Item { start: Duration::MAX, ..service.manifest_item() }, &error, 1);
        }
    }

    /// A service, or a whole input, has failed.
    pub fn fail_manifest(&mut self, item: &Item, error: &Error) {
        self.withhold(item, error, 1);
    }

    pub fn submit(&mut self, service: usize, part: Part, payload: Result<Payload, Error>, credit: Option<Arc<Credit>>) {
        let opening = payload.map(|payload| match payload {
            Payload::Bytes(bytes) => Some(Opening::new(bytes)),
            Payload::Streamed => None,
        });
        let raw = opening
            .iter()
            .flatten()
            .filter(|_| self.is_recording())
            .map(|opening| opening.data.clone())
            .next()
            .unwrap_or_default();
        let (item, arrived) = (self.services[service].item(&part), self.keyring.now());
        self.jobs.push_back(Job { service, part, item, opening, raw, arrived, obstacle: None, _credit: credit });
    }

    /// Reports `count` segments, from `part` on, that never came.
    pub fn report_lost(&mut self, service: usize, part: &Part, error: &Error, count: u64) {
        let item = self.services[service].item(part);
        self.withhold(&item, &error.clone().at(&item.path), count);
    }

    fn withhold(&mut self, item: &Item, error: &Error, count: u64) {
        for outlet in &mut self.outlets {
            outlet.withhold(true, item, error);
        }
        self.monitor.fail(item, error, count);
    }

    /// Delivers all that can be opened.
    pub fn advance(&mut self) {
        loop {
            let has_moved = self.try_each();
            let mut has_served = false;
            while !self.card_is_served && self.keyring.serve() {
                has_served = true;
            }
            if self.jobs.is_empty() || !(has_moved || has_served) {
                return;
            }
        }
    }

    /// After [`Pipeline::advance`]: gives up what has no hope or has waited long enough, and says whether there was any.
    pub fn give_up(&mut self, outlook: Outlook) -> bool {
        let (now, before) = (self.keyring.now(), self.jobs.len());
        let mut bytes: usize = self.jobs.iter().map(Job::size).sum();
        for (index, mut job) in std::mem::take(&mut self.jobs).into_iter().enumerate() {
            let service = &self.services[job.service];
            let goes_on = service.is_live || service.is_broadcast;
            let is_over_limit = goes_on && (bytes > MAX_WAITING_BYTES || before - index > MAX_WAITING);
            let size = job.size();
            if let Some((error, is_told)) = &mut job.obstacle {
                let may_come = goes_on
                    || (!self.has_given_up
                        && (error.awaits_card() || (outlook != Outlook::Card && error.refusal().is_some())));
                // A carousel may take any time to come round to a static service's initialization segment.
                let has_deadline = service.is_live || outlook == Outlook::Closed || error.refusal().is_some();
                let is_late = has_deadline && now.saturating_sub(job.arrived) >= self.key_wait;
                if !may_come || is_late || is_over_limit || outlook == Outlook::Nothing {
                    self.has_given_up |= is_late;
                    bytes -= size;
                    let error = error.clone();
                    self.settle(job, Err(error));
                    continue;
                }
                if !std::mem::replace(is_told, true) {
                    self.outlets.iter_mut().for_each(|outlet| outlet.delay(&job.item, error));
                }
            }
            self.jobs.push_back(job);
        }
        self.monitor.update(|status| status.waiting = self.jobs.len() as u64);
        self.jobs.len() < before
    }

    /// Says whether any job was settled. Fetched segments stay in order within a Representation and within a file.
    fn try_each(&mut self) -> bool {
        let (before, mut tracks, mut files) = (self.jobs.len(), HashSet::new(), HashSet::new());
        self.gather_for_streamed();
        for mut job in std::mem::take(&mut self.jobs) {
            let (track, is_broadcast) =
                ((job.service, job.part.track.key().clone()), self.services[job.service].is_broadcast);
            let is_shared = job.part.range().is_some();
            if (is_broadcast || !tracks.contains(&track)) && !(is_shared && files.contains(&job.item.path)) {
                match self.attempt(&mut job) {
                    Err(error) if error.may_pass() && matches!(job.opening, Ok(Some(_))) => {
                        job.obstacle = job.obstacle.filter(|(old, _)| *old == error).or(Some((error, false)));
                    }
                    outcome => {
                        self.settle(job, outcome);
                        continue;
                    }
                }
            }
            tracks.insert(track);
            files.extend(is_shared.then(|| job.item.path.clone()));
            self.jobs.push_back(job);
        }
        self.jobs.len() < before
    }

    /// Streamed files go one after the other, so the STKMs of those to come must be at hand for the first.
    fn gather_for_streamed(&mut self) {
        let streamed: Vec<_> = self
            .jobs
            .iter()
            .filter(|job| matches!(job.opening, Ok(None)))
            .map(|job| (job.service, job.part.clone()))
            .collect();
        for (service, part) in streamed {
            let _ = self.with_context(service, |service, context, _| {
                service.track(context, &part).map(|(track, _)| track.keys.gather_default_stkms(context))
            });
        }
    }

    fn with_context<T>(&mut self, index: usize, work: impl FnOnce(&mut Service, Context<'_>, &mut [Outlet]) -> T) -> T {
        let service = &mut self.services[index];
        let (fetcher, live, on_air) = (service.fetcher.clone(), service.is_live, service.is_broadcast);
        let warn = |text| self.warnings.warn(text);
        work(
            service,
            Context { keyring: &self.keyring, fetcher: Some(&fetcher), output: self.output, live, on_air, warn: &warn },
            &mut self.outlets,
        )
    }

    /// Opens the job, and gives how many bytes of it the sinks already have.
    fn attempt(&mut self, job: &mut Job) -> Result<u64, Error> {
        let (patience, monitor) = (self.key_wait, self.monitor.clone());
        let Job { part, item, opening, .. } = job;
        self.with_context(job.service, |service, context, outlets| match opening {
            Ok(Some(opening)) => {
                let outcome = service.open(context, part, opening);
                opening.used.describe(item);
                outcome.map(|()| 0)
            }
            Ok(None) => decrypt_file(context, service.track(context, part)?.0, part, item, outlets, patience, &monitor),
            Err(error) => Err(error.clone()),
        })
    }

    fn settle(&mut self, job: Job, outcome: Result<u64, Error>) {
        let Job { service, part, item, opening, raw, .. } = job;
        let opening = opening.ok().flatten();
        let clear = opening.as_ref().map_or(&[][..], Opening::bytes);
        let recordable = self.is_recording().then(|| self.keep_keys(service, &item, &outcome));
        let (mut delivered, mut failure, mut lost) = (None, None, 0);
        for outlet in &mut self.outlets {
            let (bytes, outcome) = match &recordable {
                Some(recordable) if outlet.is_recording => (&raw[..], recordable.clone().map(|()| 0)),
                _ => (clear, outcome.clone()),
            };
            let written = outcome.and_then(|streamed| {
                if !bytes.is_empty() {
                    outlet.write(&item, bytes)?;
                }
                outlet.end_part(service, &part, &item, streamed + bytes.len() as u64)
            });
            match written {
                Ok(tally) => delivered = delivered.or(Some(tally)),
                Err(error) => {
                    let error = if error.names(&item.path) { error } else { error.at(&item.path) };
                    lost = lost.max(outlet.withhold(part.ends_file, &item, &error));
                    failure = failure.or(Some(error));
                }
            }
        }
        match failure {
            None => self.count(&item, delivered.unwrap_or_default()),
            Some(error) => {
                self.services[service].failed(&part, &error);
                let count = lost + u64::from(part.gap.is_none());
                // A broadcast may bring a file again, which then fails again.
                let may_repeat = self.services[service].is_broadcast && part.range().is_none();
                if count > 0 && !(may_repeat && self.monitor.has_failed(&item.path)) {
                    self.monitor.fail(&item, &error, count);
                }
            }
        }
        self.buffers.give_back(opening.map(|opening| opening.data).unwrap_or_default());
    }

    /// A segment can be recorded if it opened, or if its STKMs are there for a card that has the rights.
    fn keep_keys(&self, service: usize, item: &Item, outcome: &Result<u64, Error>) -> Result<(), Error> {
        let has_stkms = self.services[service].fetcher.extras.record_stkms(&item.keys, &self.keyring)?;
        match outcome {
            Err(error)
                if has_stkms
                    && !item.keys.is_empty()
                    && matches!(error.kind(), ErrorKind::NoKey | ErrorKind::Card | ErrorKind::Forbidden) =>
            {
                if self.keyring.has_card() && self.output == Output::Renderer {
                    self.warnings.warn(format!("{} is recorded, but the card gave no key for it: {error}", item.path));
                }
                Ok(())
            }
            other => other.clone().map(drop),
        }
    }

    fn count(&mut self, item: &Item, tally: Tally) {
        self.has_given_up &= item.keys.is_empty();
        if self.services.iter().any(|service| service.is_broadcast) {
            self.monitor.forgive(&item.path);
        }
        self.monitor.update(|status| {
            status.delivered += tally.segments;
            status.bytes += tally.bytes;
            status.trouble.take_if(|_| item.role == Role::Media);
        });
    }

    pub fn checkpoint(&mut self) {
        let now = self.keyring.now();
        (0..self.services.len())
            .for_each(|index| self.for_manifest(index, |outlet, service| outlet.checkpoint(index, service, now)));
    }

    /// Ends reception. `stopped` says that it ends early, at the user's wish.
    pub fn finish(&mut self, stopped: bool) {
        if stopped {
            // A live segment whose key is simply next to come has not failed.
            let is_refused = |job: &Job| job.obstacle.as_ref().is_some_and(|(error, _)| error.card_error().is_some());
            let is_playing =
                self.monitor.status().trouble.is_none() && self.services.iter().any(|service| service.has_delivered);
            self.jobs.retain(|job| is_refused(job) || !(is_playing && self.services[job.service].is_live));
        }
        while self.give_up(Outlook::Nothing) {
            self.try_each();
        }
        let unfinished = Error::new(ErrorKind::NotDelivered, "reception ended before the file was complete");
        let closed: Vec<_> = self.outlets.iter_mut().map(|outlet| outlet.close_files(&unfinished)).collect();
        for (item, tally, outcome) in closed.into_iter().next().unwrap_or_default() {
            outcome.map_or_else(
                |error| self.monitor.fail(&item, &error, tally.segments),
                |()| self.monitor.update(|status| status.delivered += tally.segments),
            );
        }
        (0..self.services.len())
            .for_each(|index| self.for_manifest(index, |outlet, service| outlet.conclude(index, service)));
    }

    pub fn close(&mut self) {
        self.outlets.iter_mut().for_each(Outlet::finish);
    }
}
