use bcast_card::{Card, FixedPins, Transport};
use bcast_media::boxes::Boxes;
use bcast_packager::{Options, Service, clip, protect};
use bcast_receiver::*;
use bcast_uicc::Uicc;
use std::{
    collections::BTreeMap,
    num::NonZero,
    sync::{Arc, Mutex},
};

pub type Files = BTreeMap<String, Vec<u8>>;

/// The built-in clip under four keys.
pub fn service(change: impl FnOnce(&mut Options)) -> Service {
    let mut options = Options::default();
    (options.seed, options.rotation) = (Some(7), NonZero::new(2));
    change(&mut options);
    protect(&clip(), &options).unwrap()
}

pub fn keyring_on(transport: impl Transport + Send + 'static) -> Keyring {
    Keyring::new(Card::open(Box::new(transport) as _, FixedPins::default()).unwrap())
}

pub fn subscribed(service: &Service) -> Keyring {
    let keyring = keyring_on(Uicc::new(&service.card));
    service.ltkms().for_each(|ltkm| drop(keyring.send_ltkm(ltkm).unwrap()));
    keyring
}

pub fn edit_mpd(files: &mut Files, from: &str, to: &str) {
    let text = String::from_utf8(files["manifest.mpd"].clone()).unwrap();
    assert!(text.contains(from), "no {from} in {text}");
    files.insert("manifest.mpd".into(), text.replace(from, to).into());
}

/// Files by their path and query under `http://memory.invalid/`.
pub struct Memory(pub Files);

impl Source for Memory {
    fn open(&self, url: &Url, range: Option<std::ops::Range<u64>>) -> Result<Body, Error> {
        let file = self.0.get(&url[url::Position::BeforePath..][1..]).cloned();
        file.map(|file| Body::from_bytes(file, range))
            .ok_or_else(|| Error::new(ErrorKind::NotDelivered, "not there").at(url))
    }
}

/// Keeps the files that were committed.
#[derive(Clone, Default)]
struct Collector {
    open: Files,
    files: Arc<Mutex<Files>>,
}

impl Sink for Collector {
    fn is_archive(&self) -> bool {
        true
    }

    fn write(&mut self, item: &Item, bytes: &[u8]) -> Result<(), Error> {
        self.open.entry(item.path.clone()).or_default().extend(bytes);
        Ok(())
    }

    fn commit(&mut self, item: &Item) -> Result<(), Error> {
        self.files.lock().unwrap().extend(self.open.remove_entry(&item.path));
        Ok(())
    }
}

pub struct Received {
    pub files: Files,
    pub summary: Summary,
    pub warnings: Vec<String>,
}

pub fn run(receiver: Receiver) -> Received {
    let (collector, (warn, warnings)) = (Collector::default(), std::sync::mpsc::channel());
    let summary =
        receiver.sink(collector.clone()).on_warning(move |text| warn.send(text.to_owned()).unwrap()).run().unwrap();
    let files = collector.files.lock().unwrap().clone();
    Received { files, summary, warnings: warnings.try_iter().collect() }
}

pub fn from_memory(keyring: Keyring, files: &Files) -> Receiver {
    Receiver::new(keyring).source(Memory(files.clone())).service("http://memory.invalid/manifest.mpd")
}

pub fn samples(file: &[u8]) -> Vec<u8> {
    Boxes::new(file, 0)
        .map(Result::unwrap)
        .filter(|found| found.kind == b"mdat")
        .flat_map(|mdat| mdat.body.to_vec())
        .collect()
}

/// The samples of the clip's first `count` segments of a track.
pub fn clip_samples(track: &str, count: usize) -> Vec<u8> {
    let clip = clip();
    (1..=count).flat_map(|number| samples(&clip.files()[&format!("{track}-{number}.m4s")])).collect()
}

impl Received {
    #[track_caller]
    pub fn assert_is_the_clip(&self) {
        self.summary.result().unwrap();
        for (name, original) in clip().files().iter().filter(|(name, _)| name.ends_with(".m4s")) {
            assert!(samples(&self.files[name]) == samples(original), "{name} differs");
        }
        assert!(!self.mpd().contains("ContentProtection"));
        assert_eq!((self.summary.status.delivered, self.summary.status.failed), (18, 0));
    }

    pub fn mpd(&self) -> &str {
        str::from_utf8(&self.files["manifest.mpd"]).unwrap()
    }

    /// The first failure is of this kind and says this; and no failed file was written.
    #[track_caller]
    pub fn assert_fails(&self, kind: ErrorKind, words: &str) {
        let error = self.summary.result().unwrap_err();
        assert!(error.kind() == kind && error.to_string().contains(words), "{:?}: {error}", error.kind());
        assert!(self.summary.undelivered.iter().all(|failure| !self.files.contains_key(&failure.path)));
    }

    pub fn failed(&self) -> Vec<&str> {
        self.summary.undelivered.iter().map(|failure| failure.path.as_str()).collect()
    }
}
