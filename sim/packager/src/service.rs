//! A protected service in memory, and as a folder.

use crate::{
    Sek, Tek,
    error::{Error, Result},
};
use bcast_dash::ByteRange;
use bcast_text::Hex;
use bcast_uicc::Profile;
use std::{collections::BTreeMap, fs, io, path::Path, time::Duration};

/// A file of the service, or part of one.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Part {
    /// Its key in [`Service::files`].
    pub path: String,
    /// The bytes meant; `None` is all.
    pub range: Option<ByteRange>,
}

/// A media segment.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Segment {
    /// Where it is.
    pub part: Part,
    /// `$Number$`.
    pub number: u64,
    /// Its start in the presentation.
    pub start: Duration,
    /// Its duration.
    pub duration: Duration,
    /// Its keys, as indexes into [`Service::teks`]: one, or none if it is clear, or several in a whole file.
    pub teks: Vec<usize>,
}

/// A Representation.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stream {
    /// Its Period's place in the MPD, from 0.
    pub period: usize,
    /// Its ID.
    pub id: String,
    /// Its init segment.
    pub init: Option<Part>,
    /// Its media segments.
    pub segments: Vec<Segment>,
}

/// What [`protect`](crate::protect) makes.
#[derive(Clone)]
#[non_exhaustive]
pub struct Service {
    /// The MPD's key in [`Service::files`].
    pub mpd_path: String,
    /// What a server would hold, by path: the MPD, the segments, `stkm/`, and SEA's keys, licences and tags.
    pub files: BTreeMap<String, Vec<u8>>,
    /// The Representations, in the MPD's order.
    pub streams: Vec<Stream>,
    /// The traffic keys, in order of first use.
    pub teks: Vec<Tek>,
    /// The service keys, in order. There are none if the card plays no part.
    pub seks: Vec<Sek>,
    /// A card that can open the LTKMs. `card.to_toml()` is its profile's text.
    pub card: Profile,
}

pub(crate) fn stkm_path(index: usize) -> String {
    message_path("stkm", index)
}

fn message_path(folder: &str, index: usize) -> String {
    format!("{folder}/{:05}.mikey", index + 1)
}

impl Service {
    /// The MPD's text.
    pub fn mpd(&self) -> &str {
        self.files.get(&self.mpd_path).and_then(|text| str::from_utf8(text).ok()).unwrap_or_default()
    }

    /// The LTKMs, in the order that the card must get them.
    pub fn ltkms(&self) -> impl Iterator<Item = &[u8]> {
        self.seks.iter().flat_map(|sek| &sek.ltkms).map(Vec::as_slice)
    }

    /// The STKM that a server gives for `?ID=id`, where `id` is an STKM_KID or a KID in hex.
    pub fn stkm(&self, id: &str) -> Option<&[u8]> {
        let is_named = |tek: &&Tek| {
            [&tek.id.to_bytes()[..], &tek.kid.0].iter().any(|name| Hex(name).to_string().eq_ignore_ascii_case(id))
        };
        self.teks.iter().find(is_named).map(|tek| &tek.stkm[..])
    }

    /// Writes the files into `folder`, with `ltkm/` and `card.toml` if the card plays a part.
    ///
    /// An earlier MPD there is removed first and the new one written last, so a folder with an MPD is complete.
    /// An earlier service's numbered messages are removed too, since a card would refuse them.
    pub fn write_to(&self, folder: impl AsRef<Path>) -> Result<()> {
        let folder = folder.as_ref();
        let at = |path: &str, step: &dyn Fn(&Path) -> io::Result<()>| {
            step(Path::new(path)).map_err(|cause| Error::File { path: folder.join(path), cause })
        };
        let remove = |path: &Path| match fs::remove_file(folder.join(path)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            other => other,
        };
        let write = |path: &str, bytes: &[u8]| {
            at(path, &|path| bcast_files::write(bcast_files::place_inside(folder, path)?, bytes))
        };
        at(&self.mpd_path, &remove)?;
        for messages in ["stkm", "ltkm"].into_iter().filter(|messages| !folder.join(messages).is_symlink()) {
            let mut earlier =
                (0..).map(|index| message_path(messages, index)).take_while(|path| folder.join(path).exists());
            earlier.try_for_each(|path| at(&path, &remove))?;
        }
        self.files
            .iter()
            .filter(|(path, _)| **path != self.mpd_path)
            .try_for_each(|(path, bytes)| write(path, bytes))?;
        self.ltkms().enumerate().try_for_each(|(index, ltkm)| write(&message_path("ltkm", index), ltkm))?;
        if !self.seks.is_empty() {
            let profile = self.card.to_toml();
            at("card.toml", &|path| {
                bcast_files::write_private(bcast_files::place_inside(folder, path)?, profile.as_bytes())
            })?;
        }
        write(&self.mpd_path, self.mpd().as_bytes())
    }
}

/// Shows the files' names only: SEA's keys are among their contents.
impl std::fmt::Debug for Service {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Service").field("files", &self.files.keys()).finish_non_exhaustive()
    }
}
