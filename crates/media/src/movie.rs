//! What a `moov` says about its tracks' protection.

use crate::boxes::{Boxes, FourCc, Mp4Box};
use crate::error::{Reason, Result};
use crate::keys::{KeyId, Scheme, Signal};
use crate::limits::{Limits, NO_DCF, WITH_DCF, within};
use crate::pdcf::{self, PdcfFormat};
use crate::protection::{Encryption, Groups, PIFF_TENC, is_seig};
use crate::signalling::Pssh;
use alloc::vec::Vec;

/// The tracks of a `moov`.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Movie {
    /// The tracks, in file order.
    pub tracks: Vec<Track>,
}

/// One track.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Track {
    /// Its ID.
    pub id: u32,
    /// Its handler type, such as `vide` or `soun`.
    pub handler: FourCc,
    /// Its time units per second.
    pub timescale: u32,
    /// Its sample entries. Fragments count them from 1.
    pub entries: Vec<SampleEntry>,
    /// The sample entry of fragments that name none (`trex`).
    pub default_entry: u32,
    /// The sample duration of fragments that give none.
    pub default_duration: u32,
    /// The sample size of fragments that give none.
    pub default_size: u32,
    pub(crate) groups: Groups,
}

/// One entry of `stsd`.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct SampleEntry {
    /// The codec's type, such as `avc1`: for a protected entry, the original one.
    pub format: FourCc,
    /// How its samples are protected.
    pub protection: Protection,
}

/// How the samples of a sample entry are protected.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Protection {
    /// They are not.
    Clear,
    /// By CENC or PIFF.
    Cenc {
        /// The scheme.
        scheme: Scheme,
        /// The contents of `tenc`.
        defaults: Encryption,
    },
    /// By OMA PDCF.
    Pdcf {
        /// The samples' layout and cipher.
        format: PdcfFormat,
        /// The key.
        key: KeyId,
    },
}

impl Movie {
    /// Reads a `moov` box.
    pub fn parse(moov: &Mp4Box<'_>, limits: &Limits) -> Result<Self> {
        Self::parse_signalling(moov, limits, &mut |_| {})
    }

    /// The track with this ID.
    pub fn track(&self, id: u32) -> Option<&Track> {
        self.tracks.iter().find(|track| track.id == id)
    }

    pub(crate) fn parse_signalling<'a>(
        moov: &Mp4Box<'a>,
        limits: &Limits,
        signal: &mut dyn FnMut(Signal<'a>),
    ) -> Result<Self> {
        let mut tracks = Vec::<Track>::new();
        for child in moov.children() {
            let child = child?;
            signal_pssh(&child, signal)?;
            if child.kind == b"trak" {
                within(tracks.len() + 1, limits.tracks, "tracks").map_err(|reason| moov.fault(reason))?;
                let track = Track::parse(&child, limits, signal)?;
                if tracks.iter().any(|other| other.id == track.id) {
                    return Err(child.fault(Reason::BadField("track ID, which another track has too,")));
                }
                tracks.reserve_exact(1);
                tracks.push(track);
            }
        }
        if tracks.is_empty() {
            return Err(moov.missing(b"trak"));
        }
        for trex in moov.child(b"mvex")?.iter().flat_map(Mp4Box::children) {
            let trex = trex?;
            if trex.kind == b"trex" {
                let mut reader = trex.full()?.2;
                let id = reader.u32()?;
                if let Some(track) = tracks.iter_mut().find(|track| track.id == id) {
                    track.default_entry = reader.u32()?;
                    track.default_duration = reader.u32()?;
                    track.default_size = reader.u32()?;
                }
            }
        }
        Ok(Self { tracks })
    }
}

/// Signals `found` if it is a `pssh`.
pub(crate) fn signal_pssh<'a>(found: &Mp4Box<'a>, signal: &mut dyn FnMut(Signal<'a>)) -> Result<()> {
    match Pssh::from_box(found) {
        Some(Ok(pssh)) => signal(Signal::Pssh(pssh)),
        // A later version is some other system's business.
        Some(Err(fault)) if !matches!(fault.reason, Reason::UnsupportedVersion(_)) => return Err(fault),
        _ => {}
    }
    Ok(())
}

/// The `stbl` of a `trak`.
pub fn sample_table<'a>(trak: &Mp4Box<'a>) -> Result<Mp4Box<'a>> {
    trak.require(b"mdia")?.require(b"minf")?.require(b"stbl")
}

/// The field of `tkhd` or `mdhd` that follows the two times.
fn after_times(header: &Mp4Box<'_>) -> Result<u32> {
    let (version, _, mut reader) = header.full()?;
    reader.take(if version == 0 { 8 } else { 16 })?;
    reader.u32()
}

impl Track {
    fn parse<'a>(trak: &Mp4Box<'a>, limits: &Limits, signal: &mut dyn FnMut(Signal<'a>)) -> Result<Self> {
        let (mdia, stbl) = (trak.require(b"mdia")?, sample_table(trak)?);
        let handler = mdia.child(b"hdlr")?.and_then(|hdlr| hdlr.body.get(8..)?.first_chunk().copied());
        let mut track = Self {
            id: after_times(&trak.require(b"tkhd")?)?,
            handler: FourCc(handler.unwrap_or_default()),
            timescale: mdia.child(b"mdhd")?.map_or(Ok(0), |mdhd| after_times(&mdhd))?,
            entries: Vec::new(),
            default_entry: 1,
            default_duration: 0,
            default_size: 0,
            groups: Groups::default(),
        };
        let stsd = stbl.require(b"stsd")?;
        for entry in stsd.children_after(8)? {
            within(track.entries.len() + 1, limits.sample_entries, "sample entries")
                .map_err(|reason| stsd.fault(reason))?;
            track.entries.reserve_exact(1);
            track.entries.push(SampleEntry::parse(&entry?, signal)?);
        }
        for child in stbl.children() {
            let child = child?;
            if child.kind == b"sgpd" && is_seig(&child) {
                track.groups.read(&child, limits.groups)?;
            }
        }
        Ok(track)
    }

    /// Whether any of its sample entries is protected.
    pub fn is_protected(&self) -> bool {
        self.entries.iter().any(|entry| !matches!(entry.protection, Protection::Clear))
    }

    /// The `seig` entries in its `stbl`.
    pub fn groups(&self) -> &[Encryption] {
        &self.groups.entries
    }

    /// The sample entry with this number, counted from 1.
    pub fn entry(&self, number: u32) -> Option<&SampleEntry> {
        self.entries.get((number as usize).checked_sub(1)?)
    }
}

/// The `sinf` boxes of a sample entry.
///
/// Where an entry's child boxes start depends on its codec, so they are found by their shape: a `sinf` that fits, with
/// a `frma` among its first children.
pub fn scheme_boxes<'a>(entry: &Mp4Box<'a>) -> impl Iterator<Item = Mp4Box<'a>> + use<'a> {
    let (bytes, offset, mut at) = (entry.bytes, entry.offset, 8);
    core::iter::from_fn(move || {
        loop {
            at += bytes.get(at + 4..)?.windows(4).position(|kind| kind == b"sinf")?;
            let sinf = Boxes::new(&bytes[at..], offset.saturating_add(at as u64)).next()?.ok();
            let sinf = sinf.filter(|sinf| sinf.children().take(8).flatten().any(|child| child.kind == b"frma"));
            at += sinf.map_or(1, |sinf| sinf.bytes.len());
            if sinf.is_some() {
                return sinf;
            }
        }
    })
}

pub(crate) fn original_format(sinf: &Mp4Box<'_>) -> Result<FourCc> {
    sinf.require(b"frma")?.reader().array().map(FourCc)
}

impl SampleEntry {
    fn parse<'a>(entry: &Mp4Box<'a>, signal: &mut dyn FnMut(Signal<'a>)) -> Result<Self> {
        let mut refusal = entry.kind.0.starts_with(b"enc").then(|| entry.missing(b"sinf"));
        for sinf in scheme_boxes(entry) {
            match Protection::parse(&sinf, signal) {
                Ok(protection) => return Ok(Self { format: original_format(&sinf)?, protection }),
                Err(fault) if matches!(fault.reason, Reason::UnsupportedScheme(_)) => refusal = Some(fault),
                Err(fault) => return Err(fault),
            }
        }
        refusal.map_or(Ok(Self { format: entry.kind, protection: Protection::Clear }), Err)
    }
}

impl Protection {
    fn parse<'a>(sinf: &Mp4Box<'a>, signal: &mut dyn FnMut(Signal<'a>)) -> Result<Self> {
        let name = sinf.child(b"schm")?.map_or(Ok(*b"cenc"), |schm| schm.full()?.2.array())?;
        let scheme = match &name {
            b"cenc" => Scheme::Cenc,
            b"cbc1" => Scheme::Cbc1,
            b"cens" => Scheme::Cens,
            b"cbcs" => Scheme::Cbcs,
            b"piff" => Scheme::PiffCtr,
            b"odkm" if WITH_DCF => Scheme::Pdcf,
            b"odkm" => return Err(sinf.fault(NO_DCF)),
            _ => return Err(sinf.fault(Reason::UnsupportedScheme(FourCc(name)))),
        };
        let schi = sinf.require(b"schi")?;
        if WITH_DCF && scheme == Scheme::Pdcf {
            let (format, key, headers) = pdcf::parse(&schi.require(b"odkm")?)?;
            headers.key_info.into_iter().for_each(|entry| signal(Signal::KeyInfo(entry)));
            return Ok(Self::Pdcf { format, key });
        }
        let piff = || schi.children().flatten().find(|child| child.uuid() == Some(&PIFF_TENC));
        let defaults = Encryption::parse_tenc(&schi.child(b"tenc")?.or_else(piff).ok_or(schi.missing(b"tenc"))?)?;
        Ok(Self::Cenc { scheme: defaults.scheme(scheme), defaults })
    }
}
