//! Where MPDs, segments and keys are fetched from.

use crate::{Error, ErrorKind, Http};
use std::{
    fs::File,
    io::{self, Read, Seek, SeekFrom},
    ops::Range,
};
use url::Url;

/// Fetches resources by URL. Implement it to receive from a cache, a tuner's middleware or memory.
pub trait Source: Send + Sync {
    /// Opens a resource, or a range of it. A range that ends at `u64::MAX` runs to the resource's end.
    fn open(&self, url: &Url, range: Option<Range<u64>>) -> Result<Body, Error>;

    /// Replaces the contents of `into` with at most `limit` bytes, and gives the URL that they came from.
    fn read(&self, url: &Url, range: Option<Range<u64>>, limit: u64, into: &mut Vec<u8>) -> Result<Url, Error> {
        self.open(url, range)?.read_into(url, limit, into)
    }
}

/// An opened resource.
#[non_exhaustive]
pub struct Body {
    /// Its bytes.
    pub reader: Box<dyn Read + Send>,
    /// How many there are, if that is known.
    pub length: Option<u64>,
    /// Where it was found, if a redirect led elsewhere.
    pub location: Option<Url>,
}

impl Body {
    /// A resource that is read from `reader`.
    pub fn new(reader: impl Read + Send + 'static, length: Option<u64>) -> Self {
        Self { reader: Box::new(reader), length, location: None }
    }

    /// A resource in memory, or the given range of it.
    pub fn from_bytes(bytes: impl AsRef<[u8]> + Send + 'static, range: Option<Range<u64>>) -> Self {
        let range = range.unwrap_or(0..u64::MAX);
        let length = range.end.min(bytes.as_ref().len() as u64).saturating_sub(range.start);
        let mut cursor = io::Cursor::new(bytes);
        cursor.set_position(range.start);
        Self::new(cursor.take(length), Some(length))
    }

    pub(crate) fn read_into(self, url: &Url, limit: u64, into: &mut Vec<u8>) -> Result<Url, Error> {
        let too_long = || {
            Error::new(ErrorKind::Malformed, format_args!("it is longer than the limit of {limit} bytes for its kind"))
                .at(shown(url))
        };
        let failed = |error| Error::io(shown(url), &error);
        let mut reader = self.reader;
        match self.length {
            Some(length) if length > limit => return Err(too_long()),
            Some(length) => {
                // Reusing the old contents as room spares zeroing a recycled buffer.
                into.resize(length as usize, 0);
                reader.read_exact(into).map_err(failed)?;
            }
            None => {
                into.clear();
                if reader.take(limit.saturating_add(1)).read_to_end(into).map_err(failed)? as u64 > limit {
                    return Err(too_long());
                }
            }
        }
        Ok(self.location.unwrap_or_else(|| url.clone()))
    }
}

impl std::fmt::Debug for Body {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Body").field("length", &self.length).finish_non_exhaustive()
    }
}

/// A URL for a message: a file as its path, and never a password.
pub(crate) fn shown(url: &Url) -> String {
    if let Some(path) = url.to_file_path().ok().filter(|_| url.scheme() == "file") {
        return path.display().to_string();
    }
    let mut url = url.clone();
    let _ = url.set_password(None);
    url.into()
}

/// The default source: local files, and HTTP(S).
pub(crate) struct FilesAndHttp(pub Http);

impl Source for FilesAndHttp {
    fn open(&self, url: &Url, range: Option<Range<u64>>) -> Result<Body, Error> {
        if url.scheme() != "file" {
            return self.0.open(url, range);
        }
        open_file(url, range.unwrap_or(0..u64::MAX)).map_err(|error| Error::io(shown(url), &error))
    }

    fn read(&self, url: &Url, range: Option<Range<u64>>, limit: u64, into: &mut Vec<u8>) -> Result<Url, Error> {
        match url.scheme() {
            "file" => self.open(url, range)?.read_into(url, limit, into),
            _ => self.0.read(url, range, limit, into),
        }
    }
}

fn open_file(url: &Url, range: Range<u64>) -> io::Result<Body> {
    let path = url.to_file_path().map_err(|()| io::Error::other("it is not a path on this machine"))?;
    // Opening a pipe could wait for ever, and a device may never end.
    let metadata = path.metadata()?;
    if !metadata.is_file() {
        return Err(if metadata.is_dir() {
            io::ErrorKind::IsADirectory.into()
        } else {
            io::Error::other("it is not a plain file")
        });
    }
    let mut file = File::open(path)?;
    file.seek(SeekFrom::Start(range.start))?;
    let length = range.end.min(metadata.len()).saturating_sub(range.start);
    Ok(Body::new(file.take(length), Some(length)))
}
