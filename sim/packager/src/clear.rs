//! A clear presentation in memory.

use crate::error::{Error, Result};
use bcast_dash::{Layout, Mpd, Representation, Resource, Url};
use std::{
    collections::{BTreeMap, HashSet},
    io,
    path::{Path, PathBuf},
};

/// The most segments in a presentation.
const MAX_SEGMENTS: u64 = 1_000_000;
/// The largest MPD and the largest file of media, in bytes.
const MAX_MPD: u64 = 64 << 20;
const MAX_FILE: u64 = 4 << 30;

/// A static, unprotected MPD with every file that it names.
#[derive(Debug, Clone)]
pub struct Clear {
    pub(crate) mpd: Mpd,
    pub(crate) layout: Layout,
    files: BTreeMap<String, Vec<u8>>,
    /// The real paths of the files that were read.
    sources: HashSet<PathBuf>,
}

impl Clear {
    /// Reads an MPD and its segments from the disk. Nothing is fetched from a network.
    pub fn open(mpd: impl AsRef<Path>) -> Result<Self> {
        let failure = |path: &Path, cause| Error::File { path: path.into(), cause };
        let mut sources = HashSet::new();
        let mut read = |path: &Path, limit| {
            sources.extend(std::fs::canonicalize(path));
            bcast_files::read(path, limit).map_err(|cause| failure(path, cause))
        };
        let mpd = mpd.as_ref();
        let text = read(mpd, MAX_MPD)?;
        let url = std::path::absolute(mpd).ok().and_then(|path| Url::from_file_path(path).ok());
        // Parsing takes `..` out, as it does from the segments' URLs.
        let url = url.and_then(|url| Url::parse(url.as_str()).ok());
        let clear =
            Self::load(text, &url.ok_or_else(|| failure(mpd, io::ErrorKind::InvalidFilename.into()))?, |url, _| {
                let path = url.to_file_path().ok().filter(|_| url.scheme() == "file");
                let remote = || {
                    Error::unsuitable(
                        url.as_str(),
                        "it is not on this disk; copy the presentation with `bcast receive` first",
                    )
                };
                let path = path.ok_or_else(remote)?;
                if path.exists() && !path.is_file() {
                    return Err(Error::unsuitable(
                        path.display().to_string(),
                        "it is not a regular file; check the MPD's URLs",
                    ));
                }
                read(&path, MAX_FILE)
            })?;
        Ok(Self { sources, ..clear })
    }

    /// Whether `path` is one of the files that [`Clear::open`] read, under any name but a hard link's.
    pub fn was_read_from(&self, path: &Path) -> bool {
        std::fs::canonicalize(path).is_ok_and(|path| self.sources.contains(&path))
    }

    /// Takes files by their paths relative to the MPD, which is the one named `mpd`.
    pub fn from_files(mpd: &str, mut files: BTreeMap<String, Vec<u8>>) -> Result<Self> {
        let mut take = |path: &str| {
            files.remove(path).ok_or_else(|| Error::File { path: path.into(), cause: io::ErrorKind::NotFound.into() })
        };
        let text = take(mpd)?;
        Self::load(text, &memory_url(mpd), |_, path| take(path))
    }

    /// The MPD's name among [`Clear::files`].
    pub fn mpd_path(&self) -> String {
        self.layout.mpd_path()
    }

    /// The MPD and its segments, by their paths relative to the MPD.
    pub fn files(&self) -> &BTreeMap<String, Vec<u8>> {
        &self.files
    }

    /// The MPD.
    pub fn mpd(&self) -> &Mpd {
        &self.mpd
    }

    fn load(text: Vec<u8>, url: &Url, mut read: impl FnMut(&Url, &str) -> Result<Vec<u8>>) -> Result<Self> {
        let mpd = Mpd::parse(&text, url)?;
        let layout = Layout::new(&mpd)?;
        let segments = mpd.representations().try_fold(0u64, |sum, next| sum.checked_add(next.segment_count()?));
        let refusals = [
            (mpd.dynamic || segments.is_none(), "it is live or has no end; record it with `bcast receive` first"),
            (segments > Some(MAX_SEGMENTS), "it has more than 1,000,000 segments; split it"),
            (segments == Some(0), "it has no segments; check that it is the right MPD"),
            (!mpd.remote_elements.is_empty(), "it has xlink elements; put their content in their place"),
            (
                mpd.representations().any(|next| next.protection().descriptors().next().is_some()),
                "it is protected already; give the clear MPD",
            ),
        ];
        if let Some((_, why)) = refusals.into_iter().find(|(applies, _)| *applies) {
            return Err(Error::unsuitable(layout.mpd_path(), why));
        }
        let mut files = BTreeMap::from([(layout.mpd_path(), text)]);
        for resource in mpd.representations().flat_map(resources) {
            let path = layout.path(&resource.url);
            if !files.contains_key(&path) {
                files.insert(path.clone(), read(&resource.url, &path)?);
            }
            slice(&files[&path], &resource)
                .ok_or(Error::unsuitable(path, "the MPD names bytes beyond its end; check that it is whole"))?;
        }
        Ok(Self { mpd, layout, files, sources: HashSet::new() })
    }

    /// The bytes of one of the MPD's resources.
    pub(crate) fn bytes(&self, resource: &Resource) -> &[u8] {
        self.files.get(&self.layout.path(&resource.url)).and_then(|file| slice(file, resource)).unwrap_or_default()
    }
}

/// A URL for an MPD that is nowhere.
pub(crate) fn memory_url(name: &str) -> Url {
    let mut url = Url::parse("https://packager.invalid/").expect("it is a URL");
    url.path_segments_mut().expect("it has a path").push(name);
    url
}

/// Every resource of a Representation.
pub(crate) fn resources(representation: &Representation) -> impl Iterator<Item = Resource> + use<> {
    let fixed = [representation.init(), representation.index(), representation.bitstream_switching()];
    let media = representation.segments().flat_map(|segment| [Some(segment.resource), segment.index]);
    fixed.into_iter().chain(media).flatten()
}

/// The part of `file` that is `resource`.
pub(crate) fn slice<'a>(file: &'a [u8], resource: &Resource) -> Option<&'a [u8]> {
    let Some(range) = resource.range else { return Some(file) };
    let rest = file.get(usize::try_from(range.first).ok()?..)?;
    range.length().map_or(Some(rest), |length| rest.get(..usize::try_from(length).ok()?))
}

macro_rules! embedded {
    ($($name:literal)*) => { [$(($name, &include_bytes!(concat!("../clip/", $name))[..])),*] };
}

/// The built-in clip: 8.192 s of ffmpeg's test picture (H.264, 320x180) and tone (AAC), in the Representations `video`
/// and `audio`. Each has eight segments of exactly 1.024 s, so the clip loops without a gap.
pub fn clip() -> Clear {
    let files = embedded!(
        "manifest.mpd" "video-init.mp4" "audio-init.mp4"
        "video-1.m4s" "video-2.m4s" "video-3.m4s" "video-4.m4s" "video-5.m4s" "video-6.m4s" "video-7.m4s" "video-8.m4s"
        "audio-1.m4s" "audio-2.m4s" "audio-3.m4s" "audio-4.m4s" "audio-5.m4s" "audio-6.m4s" "audio-7.m4s" "audio-8.m4s"
    );
    let files = files.into_iter().map(|(name, bytes)| (name.into(), bytes.into())).collect();
    Clear::from_files("manifest.mpd", files).expect("the built-in clip is whole")
}
