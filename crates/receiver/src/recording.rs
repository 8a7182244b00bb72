//! What a recording holds beside its MPD and its still encrypted segments.
//!
//! `recording.json` has the format's version and the MPD's first URL; `stkm/` has the STKMs; `extra/` has fetched IVs,
//! licences and authenticity tags, each named by the SHA-256 of its label. No key that opens media is stored.

use crate::{Error, Keyring, fetch::MAX_SMALL};
use bcast_mikey::{SecretBytes, StkmKid};
use bcast_text::Hex;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use std::{
    fs, io,
    path::{Path, PathBuf},
};
use url::Url;

const FORMAT: u32 = 1;
pub(crate) const HEADER: &str = "recording.json";

#[derive(Serialize, Deserialize)]
struct Header {
    format: u32,
    #[serde(default)]
    origin: String,
}

/// How a service stands to a recording.
#[derive(Debug, Clone)]
pub(crate) enum Extras {
    None,
    Recording { folder: PathBuf },
    Playing { folder: PathBuf, mpd: Url, origin: Box<Url> },
}

fn extra_path(label: &str) -> String {
    format!("extra/{}", Hex(&Sha256::digest(label)[..16]))
}

fn write_once(folder: &Path, name: &str, bytes: &[u8]) -> Result<(), Error> {
    let write = |path: PathBuf| match bcast_files::read(&path, MAX_SMALL) {
        Ok(old) if old == bytes => Ok(()),
        _ => bcast_files::write(path, bytes),
    };
    bcast_files::place_inside(folder, name)
        .and_then(write)
        .map_err(|error| Error::io(folder.join(name).display(), &error))
}

impl Extras {
    /// Starts a recording in `folder`, which will hold the MPD that was at `origin`.
    pub fn start(folder: PathBuf, origin: &Url) -> Result<Self, Error> {
        let mut origin = origin.clone();
        let _ = origin.set_password(None);
        let header =
            serde_json::to_vec_pretty(&Header { format: FORMAT, origin: origin.into() }).map_err(Error::malformed)?;
        write_once(&folder, HEADER, &header)?;
        Ok(Self::Recording { folder })
    }

    /// If this MPD is a recording's, gives `keyring` its STKMs.
    pub fn play(mpd: &Url, keyring: &Keyring) -> Result<Self, Error> {
        let path = mpd.to_file_path().ok().filter(|_| mpd.scheme() == "file").map(|path| path.with_file_name(HEADER));
        let Some(path) = path.filter(|path| path.is_file()) else { return Ok(Self::None) };
        let damaged = |cause: &dyn std::fmt::Display| {
            Error::malformed(format_args!("{cause}; restore the file")).at(path.display())
        };
        let bytes = bcast_files::read(&path, MAX_SMALL).map_err(|error| Error::io(path.display(), &error))?;
        let text = bcast_text::decode(&bytes).map_err(|error| damaged(&error))?;
        let header: Header = serde_json::from_str(&text).map_err(|error| damaged(&error))?;
        if header.format != FORMAT {
            let cause = format_args!(
                "the recording has format {}, and this release reads {FORMAT}; use a newer bcast",
                header.format
            );
            return Err(Error::malformed(cause).at(path.display()));
        }
        let origin = header.origin.parse().map_err(|error| damaged(&format_args!("origin: {error}")))?;
        let stkms = path.with_file_name("stkm");
        load_stkms(&stkms, keyring).map_err(|error| Error::io(stkms.display(), &error))?;
        Ok(Self::Playing { folder: path.with_file_name(""), mpd: mpd.clone(), origin: Box::new(origin) })
    }

    pub fn recorded(&self, label: &str) -> Option<SecretBytes> {
        let Self::Playing { folder, .. } = self else { return None };
        bcast_files::read(folder.join(extra_path(label)), MAX_SMALL).ok().map(SecretBytes::from)
    }

    pub fn record(&self, label: &str, bytes: &[u8]) -> Result<(), Error> {
        let Self::Recording { folder } = self else { return Ok(()) };
        write_once(folder, &extra_path(label), bytes)
    }

    /// Stores the STKMs of these keys, and says whether each key has one.
    pub fn record_stkms(&self, keys: &[StkmKid], keyring: &Keyring) -> Result<bool, Error> {
        let Self::Recording { folder } = self else { return Ok(false) };
        for &id in keys {
            let stkms: Vec<Vec<u8>> =
                keyring.with_terminal(|terminal, _| terminal.stkms_for(id).map(Vec::from).collect());
            if stkms.is_empty() {
                return Ok(false);
            }
            for stkm in stkms {
                write_once(folder, &format!("stkm/{id}-{}.mikey", Hex(&Sha256::digest(&stkm)[..4])), &stkm)?;
            }
        }
        Ok(true)
    }

    /// A descriptor's URL as it was when recorded. So a remote MPD names no local file just for having been stored.
    pub fn original_url(&self, url: &Url) -> Url {
        let Self::Playing { mpd, origin, .. } = self else { return url.clone() };
        if url.scheme() != "file" {
            return url.clone();
        }
        let relative = mpd.make_relative(url).and_then(|relative| origin.join(&format!("./{relative}")).ok());
        relative.unwrap_or_else(|| (**origin).clone())
    }
}

fn load_stkms(folder: &Path, keyring: &Keyring) -> io::Result<()> {
    if !folder.exists() {
        return Ok(());
    }
    let mut files = fs::read_dir(folder)?.map(|entry| Ok(entry?.path())).collect::<io::Result<Vec<_>>>()?;
    files.retain(|file| file.extension().is_some_and(|extension| extension == "mikey") && file.is_file());
    files.sort();
    for file in files {
        // The keyring remembers a damaged one, and names it if its key is missed.
        let _ = keyring.add_stkm(&bcast_files::read(file, MAX_SMALL)?);
    }
    Ok(())
}

#[test]
fn a_recorded_remote_mpd_still_names_no_local_file() {
    let url = |text: &str| Url::parse(text).unwrap();
    let (mpd, origin) = (url("file:///home/tv/a.mpd"), Box::new(url("https://example.com/live/a.mpd")));
    let extras = Extras::Playing { folder: PathBuf::new(), mpd, origin };
    assert_eq!(extras.original_url(&url("file:///home/tv/keys/1?x=2")), url("https://example.com/live/keys/1?x=2"));
    for local in ["file:///etc/passwd", "file://host/share", "file:///home/tv/file:///etc/passwd"] {
        assert_eq!(extras.original_url(&url(local)).scheme(), "https");
    }
}
