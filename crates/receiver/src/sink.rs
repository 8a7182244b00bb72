//! Where clear media goes.

use crate::Error;
use bcast_files::WholeFile;
use bcast_mikey::{Protection, StkmKid};
use bcast_terminal::Output;
use std::{
    collections::HashMap,
    io::Write,
    path::{Path, PathBuf},
    time::Duration,
};

/// What a file is to its presentation.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Role {
    /// The MPD, without its protection descriptors. A live service's comes again with each update.
    Manifest,
    /// An initialization segment.
    Init,
    /// An index or bitstream switching segment, or what lies between the segments that share a file.
    Other,
    /// A media segment.
    Media,
}

/// Says what some bytes are.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Item {
    /// The file that they belong in: a relative path with `/`, which never leads upwards.
    pub path: String,
    /// What they are.
    pub role: Role,
    /// The path of their service's MPD.
    pub manifest: String,
    /// The path of their initialization segment.
    pub init: Option<String>,
    /// The Representation's ID.
    pub representation: String,
    /// The Representation's `@mimeType`, as the MPD has it.
    pub mime_type: String,
    /// The Representation's `@codecs`.
    pub codecs: String,
    /// A media segment's number.
    pub number: u64,
    /// Its start on the presentation timeline.
    pub start: Duration,
    /// Its duration.
    pub duration: Duration,
    /// The seconds to add to a timestamp in the media to get presentation time.
    pub timestamp_offset: f64,
    /// For a live service, how long a segment stays available; [`Duration::MAX`] is for ever.
    pub time_shift: Option<Duration>,
    /// The strictest usage rule of its keys. A renderer must obey it.
    pub protection: Protection,
    /// The card's keys that it needs.
    pub keys: Vec<StkmKid>,
}

impl Item {
    pub(crate) fn manifest(path: &str) -> Self {
        Self {
            path: path.into(),
            role: Role::Manifest,
            manifest: path.into(),
            init: None,
            representation: String::new(),
            mime_type: "application/dash+xml".into(),
            codecs: String::new(),
            number: 0,
            start: Duration::ZERO,
            duration: Duration::ZERO,
            timestamp_offset: 0.0,
            time_shift: None,
            protection: Protection::Service,
            keys: Vec::new(),
        }
    }
}

/// Takes clear media. Each file gets one or more calls of `write`, and then `commit` or `withhold`.
///
/// Most files come in one piece. One that holds several segments comes in several, between other files' pieces.
pub trait Sink: Send {
    /// Where the content is going, which the usage rules must allow. A renderer says [`Output::Renderer`].
    fn output(&self) -> Output {
        Output::Export
    }

    /// Whether this is an archive, whose MPD should come last and list what it holds of a live service.
    fn is_archive(&self) -> bool {
        false
    }

    /// The folder that it writes to, if any. A receiver refuses to write into the one that it reads from.
    fn folder(&self) -> Option<&Path> {
        None
    }

    /// The next bytes of the file `item.path`.
    fn write(&mut self, item: &Item, bytes: &[u8]) -> Result<(), Error>;

    /// The file is complete.
    fn commit(&mut self, _item: &Item) -> Result<(), Error> {
        Ok(())
    }

    /// The file will not be complete. Over a broadcast, a later round may still bring it.
    fn withhold(&mut self, _item: &Item, _why: &Error) {}

    /// The segment has come, and waits for its key or its initialization segment.
    fn delay(&mut self, _item: &Item, _why: &Error) {}

    /// Reception is over.
    fn finish(&mut self) {}
}

/// Writes each file into a folder, whole or not at all.
#[derive(Debug)]
pub struct Folder {
    root: PathBuf,
    open: HashMap<String, WholeFile>,
}

impl Folder {
    /// A sink for this folder, which is made when the first file comes.
    pub fn new(path: impl Into<PathBuf>) -> Self {
        Self { root: path.into(), open: HashMap::new() }
    }

    fn failed(&self, item: &Item, error: &std::io::Error) -> Error {
        Error::io(self.root.join(&item.path).display(), error)
    }
}

impl Sink for Folder {
    fn is_archive(&self) -> bool {
        true
    }

    fn folder(&self) -> Option<&Path> {
        Some(&self.root)
    }

    fn write(&mut self, item: &Item, bytes: &[u8]) -> Result<(), Error> {
        let file = match self.open.remove(&item.path) {
            Some(file) => Ok(file),
            None => bcast_files::place_inside(&self.root, &item.path).and_then(WholeFile::create),
        };
        let file = file.and_then(|mut file| file.write_all(bytes).map(|()| file));
        self.open.insert(item.path.clone(), file.map_err(|error| self.failed(item, &error))?);
        Ok(())
    }

    fn commit(&mut self, item: &Item) -> Result<(), Error> {
        self.open.remove(&item.path).map_or(Ok(()), WholeFile::commit).map_err(|error| self.failed(item, &error))
    }

    fn withhold(&mut self, item: &Item, _: &Error) {
        self.open.remove(&item.path);
    }
}
