//! Walks an MPD's Representations with those of their segments that are files.

use std::collections::{BTreeMap, HashSet};
use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::ops::Range;
use std::path::PathBuf;
use std::time::Duration;

use bcast_dash::{Mpd, Representation, Resource, Segment, Url};
use bcast_media::boxes::is_iso_bmff;
use bcast_mikey::Kid;

use super::rules;
use super::sea::Nonces;
use crate::inspector::Inspector;
use crate::limits::{MAX_CHECKED_SEGMENTS, MAX_MISSING_SEGMENTS};
use crate::media::Scan;
use crate::show::short_url;

const TS_PACKET: usize = 188;
const TS_SYNC: u8 = 0x47;

/// The ordinary file that a URL names, if the MPD is a file too.
pub(super) fn local_file(mpd: &Mpd, url: &Url) -> Option<PathBuf> {
    (mpd.url.scheme() == "file" && url.scheme() == "file")
        .then(|| url.to_file_path().ok())?
        .filter(|path| path.is_file())
}

pub(super) struct Opened {
    file: File,
    pub span: Range<u64>,
    is_mp4: bool,
    /// `None` for media that is neither MP4 nor MPEG-2 TS.
    pub looks_clear: Option<bool>,
}

fn open(path: PathBuf, resource: &Resource, mime_type: &str) -> io::Result<Opened> {
    let mut file = File::open(path)?;
    let length = file.metadata()?.len();
    let span = resource.range.map_or(0..length, |range| range.first..range.last.map_or(length, |last| last + 1));
    if span.start > span.end || span.end > length {
        return Err(io::Error::other(format!("its byte range goes past the end of the file's {length} bytes")));
    }
    let mut start = Vec::new();
    file.seek(SeekFrom::Start(span.start))?;
    (&mut file).take((span.end - span.start).min(TS_PACKET as u64 + 1)).read_to_end(&mut start)?;
    let is_mp4 = is_iso_bmff(&start);
    let is_ts = start.first() == Some(&TS_SYNC)
        && start.get(TS_PACKET).is_none_or(|byte| *byte == TS_SYNC)
        && start.len() >= TS_PACKET;
    let looks_clear = match mime_type.rsplit('/').next() {
        _ if is_mp4 => Some(true),
        Some("mp4") => Some(false),
        Some("mp2t") => Some(is_ts),
        _ => None,
    };
    Ok(Opened { file, span, is_mp4, looks_clear })
}

/// One Representation's check in progress.
struct Walk<'a> {
    mpd: &'a Mpd,
    representation: &'a Representation,
    scan: Scan,
    in_use: BTreeMap<Kid, Duration>,
    dcf_keys: HashSet<String>,
    missing: u64,
    first_missing: Option<String>,
}

impl Inspector<'_> {
    pub fn check_presentation(&mut self, mpd: &Mpd) {
        for period in &mpd.periods {
            let mut nonces = Nonces::default();
            for representation in &period.representations {
                let place = format!("the Representation of line {}", representation.line());
                if !self.may_go_on(representation) {
                    return self.findings.unchecked(format_args!(
                        "what comes after {place}: one check looks at {MAX_CHECKED_SEGMENTS} segments"
                    ));
                }
                self.check_representation(mpd, representation, &mut nonces, &place);
            }
        }
    }

    /// Inherited descriptors are read again for each Representation, so large ones count as segments.
    fn may_go_on(&mut self, representation: &Representation) -> bool {
        let protection = representation.protection();
        let smartcard =
            protection.smartcard().map(|found| 16 * found.kids.len() + found.pssh_data.as_ref().map_or(0, Vec::len));
        let others = protection
            .descriptors()
            .map(|found| 16 * found.default_kids.len() + found.pssh.as_ref().map_or(0, Vec::len));
        self.findings.effort += smartcard.chain(others).sum::<usize>() as u64 / 1024;
        self.findings.effort < MAX_CHECKED_SEGMENTS
    }

    fn check_representation(&mut self, mpd: &Mpd, representation: &Representation, nonces: &mut Nonces, place: &str) {
        let protection = representation.protection();
        let (in_use, dcf_keys) = Default::default();
        let mut walk =
            Walk { mpd, representation, scan: Scan::default(), in_use, dcf_keys, missing: 0, first_missing: None };
        for descriptor in protection.descriptors() {
            self.descriptor(descriptor, protection, &mut walk.scan, &mpd.url);
        }
        walk.scan.stkms_for_all.append(&mut walk.scan.chain.recent_stkms);
        walk.scan.is_for_playready = protection.playready().is_some();
        self.check_sea_descriptors(representation, place);

        let whole_file =
            representation.segment(0).filter(|_| representation.is_whole_file()).map(|file| file.resource.url);
        for resource in
            [representation.init(), representation.index(), representation.bitstream_switching()].iter().flatten()
        {
            if Some(&resource.url) != whole_file.as_ref() {
                walk.read(self, resource, None, false);
            }
        }
        // An MPD that is no file has no segments here, and one note says so for them all.
        let is_file = mpd.url.scheme() == "file";
        let mut missing_in_a_row = 0;
        for segment in representation.segments() {
            self.findings.effort += 1;
            let period = representation.cryptoperiod(&segment).unwrap_or_else(|cause| {
                self.findings.add(&rules::READABLE, "", cause);
                None
            });
            period.iter().for_each(|period| self.check_cryptoperiod(mpd, representation, &segment, period, nonces));
            let was_read = walk.read(self, &segment.resource, Some(&segment), period.is_some());
            missing_in_a_row = if was_read { 0 } else { missing_in_a_row + 1 };
            if missing_in_a_row > MAX_MISSING_SEGMENTS || self.findings.effort >= MAX_CHECKED_SEGMENTS {
                if is_file {
                    self.findings.unchecked(format_args!("the segments after number {} of {place}", segment.number));
                }
                break;
            }
        }
        if !is_file {
            self.findings.unchecked("the MPD against its segments, which takes an MPD on disk");
        } else if let Some(first) = &walk.first_missing {
            self.findings.unchecked(format_args!(
                "{} segments of {place}, the first {first}: they are not files here",
                walk.missing
            ));
        }
        walk.scan.finish(self);
        self.check_generic(protection, &walk.scan);
        self.check_smartcard(mpd, representation, &walk.scan, &walk.in_use, place);
        self.check_playready(protection, &walk.scan, place);
    }
}

impl Walk<'_> {
    /// Checks one resource, and says whether it is a file here.
    fn read(
        &mut self,
        inspector: &mut Inspector,
        resource: &Resource,
        segment: Option<&Segment>,
        is_encrypted: bool,
    ) -> bool {
        let name = short_url(&resource.url, &self.mpd.url);
        inspector.findings.segments_tried += u64::from(self.mpd.url.scheme() == "file");
        let Some(path) =
            std::iter::once(&resource.url).chain(&resource.alternatives).find_map(|url| local_file(self.mpd, url))
        else {
            self.missing += 1;
            self.first_missing.get_or_insert(name);
            return false;
        };
        inspector.findings.segments_read += 1;
        inspector.check_tags(self.mpd, self.representation, resource, segment);
        inspector.findings.file = Some(name);
        let opened = open(path, resource, self.representation.mime_type().unwrap_or_default());
        if let Err(error) = opened.and_then(|opened| self.judge(inspector, opened, resource, segment, is_encrypted)) {
            inspector.damaged("", bcast_files::explain(&error));
        }
        inspector.findings.file = None;
        true
    }

    fn judge(
        &mut self,
        inspector: &mut Inspector,
        mut opened: Opened,
        resource: &Resource,
        segment: Option<&Segment>,
        is_encrypted: bool,
    ) -> io::Result<()> {
        let protection = self.representation.protection();
        match (protection.sea(), segment) {
            (Some(sea), Some(_)) => inspector.check_sea_segment(sea, is_encrypted, resource, &opened),
            (Some(_), None) if opened.looks_clear == Some(false) => {
                inspector.findings.add(&rules::SEA_INIT_CLEAR, "", "it is not readable as media")
            }
            (None, _) if opened.looks_clear == Some(false) => {
                drop(inspector.damaged("", "it is not of the Representation's MIME type"))
            }
            _ => {}
        }
        if !opened.is_mp4 {
            return Ok(());
        }
        self.scan.read(inspector, &mut opened.file, opened.span, None)?;

        let Some(segment) = segment else { return Ok(()) };
        if let Some(kid) = self.scan.just_used.first().filter(|_| self.scan.just_used.len() == 1) {
            let total = self.in_use.entry(*kid).or_default();
            *total = total.saturating_add(segment.duration);
        }
        if let Some(key) = &self.scan.dcf {
            if !self.scan.has_styp && !self.representation.is_whole_file() {
                inspector.findings.add(&rules::DCF_STYP, "", "it has no styp");
            }
            if let Some(key) = key.as_ref().filter(|key| !self.dcf_keys.insert(key.to_string())) {
                inspector.findings.add(&rules::DCF_OWN_KEY, "", format_args!("an earlier segment has {key} too"));
            }
            if let Some(descriptor) = protection.descriptors().next() {
                inspector.findings.add(
                    &rules::DCF_NOT_IN_MPD,
                    "",
                    format_args!("line {} of the MPD has a descriptor for it", descriptor.line),
                );
            }
        }
        Ok(())
    }
}
