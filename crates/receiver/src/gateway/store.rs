//! What the gateway holds.

use crate::{Error, Item, Role};
use bcast_dash::Mpd;
use bytes::Bytes;
use std::{
    collections::{BTreeMap, HashMap, VecDeque},
    time::Duration,
};
use url::Url;

/// What an entry costs beside its bytes, so that endless empty or withheld segments are bounded too.
const OVERHEAD: usize = 1024;
/// How many paths that have left the window are remembered, to tell them from ones to come.
const REMEMBERED: usize = 1024;

#[derive(Debug, Clone)]
pub(super) enum State {
    Ready(Bytes),
    Waiting(Error),
    Withheld(Error),
}

#[derive(Debug)]
pub(super) struct Entry {
    pub item: Item,
    pub state: State,
    serial: u64,
}

impl Entry {
    fn cost(&self) -> usize {
        OVERHEAD + if let State::Ready(bytes) = &self.state { bytes.len() } else { 0 }
    }
}

/// A track is one Representation ID of one service, through all its Periods.
pub(super) type TrackName = (String, String);

#[derive(Debug, Default)]
pub(super) struct Store {
    files: HashMap<String, Entry>,
    /// Each track's media segments by their start.
    pub tracks: BTreeMap<TrackName, BTreeMap<Duration, String>>,
    pub manifests: BTreeMap<String, Mpd>,
    /// Every file, in the order of leaving: media first, and then the oldest.
    queue: BTreeMap<(bool, u64), String>,
    gone: VecDeque<String>,
    serial: u64,
    pub bytes: usize,
    memory: usize,
    time_shift: Option<Duration>,
    pub finished: bool,
}

/// A path as a URL, for asking an MPD about it.
fn url_of(path: &str) -> Option<Url> {
    let mut url = Url::parse("http://gateway.invalid").ok()?;
    url.path_segments_mut().ok()?.extend(path.split('/'));
    Some(url)
}

fn track_of(item: &Item) -> TrackName {
    (item.manifest.clone(), item.representation.clone())
}

impl Store {
    pub fn new(memory: usize, time_shift: Option<Duration>) -> Self {
        Self { memory, time_shift, ..Self::default() }
    }

    pub fn get(&self, path: &str) -> Option<&Entry> {
        self.files.get(path)
    }

    pub fn has_left(&self, path: &str) -> bool {
        self.gone.iter().any(|gone| gone == path)
    }

    /// Whether a file may yet come: an MPD names it, or there is no MPD to ask.
    pub fn expects(&self, path: &str) -> bool {
        let names = |mpd: &Mpd| {
            url_of(path).is_some_and(|url| mpd.representations().any(|track| !track.locate(&url).is_empty()))
        };
        !self.finished && (self.manifests.is_empty() || self.manifests.values().any(names))
    }

    pub fn put(&mut self, item: Item, state: State) {
        match (&state, self.get(&item.path).map(|entry| &entry.state)) {
            (State::Waiting(_) | State::Withheld(_), Some(State::Ready(_))) => return,
            (State::Ready(text), _) if item.role == Role::Manifest => {
                let mpd = url_of(&item.path).and_then(|url| Mpd::parse(text, &url).ok());
                self.manifests.extend(mpd.map(|mpd| (item.path.clone(), mpd)));
            }
            _ => {}
        }
        self.remove(&item.path);
        if item.role == Role::Media {
            self.leave_window(&item);
            self.tracks.entry(track_of(&item)).or_default().insert(item.start, item.path.clone());
        }
        self.serial += 1;
        self.queue.insert((item.role != Role::Media, self.serial), item.path.clone());
        let entry = Entry { item, state, serial: self.serial };
        self.bytes += entry.cost();
        // The newcomer is not yet among the files, so it stays even if it alone is over the limit.
        while self.bytes > self.memory
            && let Some(oldest) = self.queue.values().find(|path| **path != entry.item.path).cloned()
        {
            self.evict(oldest);
        }
        self.files.insert(entry.item.path.clone(), entry);
    }

    /// Drops the service's segments that ended a window or more before `newest` began.
    fn leave_window(&mut self, newest: &Item) {
        let Some(window) = newest.time_shift.zip(self.time_shift).map(|(promised, kept)| promised.min(kept)) else {
            return;
        };
        let edge = newest.start.saturating_sub(window);
        let tracks = self.tracks.iter().filter(|((manifest, _), _)| *manifest == newest.manifest);
        let old = tracks.flat_map(|(_, segments)| segments.range(..edge)).filter_map(|(_, path)| self.get(path));
        let old: Vec<String> = old
            .filter(|entry| entry.item.start.saturating_add(entry.item.duration) < edge)
            .map(|entry| entry.item.path.clone())
            .collect();
        old.into_iter().for_each(|path| self.evict(path));
    }

    fn evict(&mut self, path: String) {
        self.remove(&path);
        self.gone.push_back(path);
        if self.gone.len() > REMEMBERED {
            self.gone.pop_front();
        }
    }

    fn remove(&mut self, path: &str) {
        let Some(entry) = self.files.remove(path) else { return };
        self.bytes -= entry.cost();
        self.queue.remove(&(entry.item.role != Role::Media, entry.serial));
        let name = track_of(&entry.item);
        if let Some(segments) = self.tracks.get_mut(&name) {
            if segments.get(&entry.item.start).is_some_and(|listed| listed == path) {
                segments.remove(&entry.item.start);
            }
            if segments.is_empty() {
                self.tracks.remove(&name);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn put(store: &mut Store, second: u64, time_shift: Option<u64>) {
        let (start, duration) = (Duration::from_secs(second), Duration::from_secs(1));
        let (path, time_shift) = (format!("{second}.m4s"), time_shift.map(Duration::from_secs));
        let item = Item { path, role: Role::Media, start, duration, time_shift, ..Item::manifest("a.mpd") };
        store.put(item, State::Ready(vec![0; 1000].into()));
    }

    #[test]
    fn a_live_segment_leaves_with_the_shorter_of_the_two_windows() {
        for (promised, kept) in [(5, 60), (60, 5)] {
            let mut store = Store::new(1 << 20, Some(Duration::from_secs(kept)));
            (0..=20).for_each(|second| put(&mut store, second, Some(promised)));
            assert!(store.get("14.m4s").is_some() && store.get("13.m4s").is_none() && store.has_left("13.m4s"));
            assert_eq!(store.bytes, 7 * (1000 + OVERHEAD));
        }
    }

    #[test]
    fn full_memory_drops_the_oldest_media_and_keeps_the_init_segment() {
        let mut store = Store::new(3 * (1000 + OVERHEAD), None);
        let init = Item { path: "init.mp4".into(), role: Role::Init, ..Item::manifest("a.mpd") };
        store.put(init, State::Ready(vec![0; 1000].into()));
        (0..3).for_each(|second| put(&mut store, second, None));
        assert_eq!(
            ["init.mp4", "0.m4s", "1.m4s", "2.m4s"].map(|path| store.get(path).is_some()),
            [true, false, true, true]
        );
    }
}
