//! SEA's rules about cryptoperiods, and about the files that they name.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};

use bcast_dash::sea::{Algorithm, Cipher, Cryptoperiod, Encryption, Iv, KeySystem};
use bcast_dash::{Mpd, Representation, Resource, Segment, Url};

use super::presentation::{Opened, local_file};
use super::rules;
use crate::inspector::Inspector;
use crate::show::short_url;

/// The longest tag is 64 hex digits; this leaves room for a byte-order mark, UTF-16 and line ends.
const MAX_TAG_FILE: u64 = 1024;

/// The GCM keys and IVs of a Period so far, by their hash, with the line and the number of the segment that had each.
#[derive(Default)]
pub(super) struct Nonces {
    hasher: RandomState,
    seen: HashMap<u64, (usize, u64)>,
}

impl Inspector<'_> {
    pub(super) fn check_sea_descriptors(&mut self, representation: &Representation, place: &str) {
        let protection = representation.protection();
        if let Some(sea) = protection
            .sea()
            .filter(|sea| sea.cipher == Cipher::Aes128Gcm && (sea.iv_length, sea.tag_length) != (12, 16))
        {
            self.findings.add(
                &rules::SEA_GCM_LENGTHS,
                place,
                format_args!("they have {} and {} bits", 8 * sea.iv_length, 8 * sea.tag_length),
            );
        }
        let Some(segment) = representation.segment(0) else { return };
        for element in protection.authenticity().filter(|element| element.algorithm == Algorithm::HmacSha1) {
            match element.urls(representation, &segment.resource, Some(&segment)).map(|urls| urls.key) {
                Ok(None) => self.findings.add(
                    &rules::SEA_HMAC_KEY,
                    &format!("line {}", element.line),
                    "it has no keyUrlTemplate",
                ),
                Ok(Some(url)) if url.scheme() == "http" => {
                    self.findings.add(&rules::SEA_HTTPS, &format!("line {}", element.line), url)
                }
                _ => {}
            }
        }
    }

    pub(super) fn check_cryptoperiod(
        &mut self,
        mpd: &Mpd,
        representation: &Representation,
        segment: &Segment,
        period: &Cryptoperiod,
        nonces: &mut Nonces,
    ) {
        let protection = representation.protection();
        let Some(sea) = protection.sea() else { return };
        let place = format!("segment {} of the Representation of line {}", segment.number, representation.line());
        if sea.cipher == Cipher::Aes128Gcm {
            if period.length.is_none() && segment.number > period.first_number {
                self.findings.add(
                    &rules::SEA_GCM_PERIOD,
                    &place,
                    format_args!("it shares the open cryptoperiod of segment {}", period.first_number),
                );
            }
            let hash = nonces.hasher.hash_one((&period.key_url, &period.iv));
            if let Some((line, number)) = nonces.seen.insert(hash, (representation.line(), segment.number)) {
                self.findings.add(
                    &rules::SEA_GCM_REUSE,
                    &place,
                    format_args!("segment {number} of the Representation of line {line} has the same"),
                );
            }
        }
        if segment.number != period.first_number && segment.position > 0 {
            return;
        }
        let iv_url = if let Iv::Fetched(url) = &period.iv { Some((url, "IV", sea.iv_length)) } else { None };
        let is_baseline = sea.licences.iter().all(|licence| protection.key_system(licence) == KeySystem::Baseline);
        for (url, what, length) in [(&period.key_url, "key", sea.key_length)].into_iter().chain(iv_url) {
            let shown = short_url(url, &mpd.url);
            // A relative URL in a folder will be HTTP once the folder is served.
            if sea.licences.is_empty() && !["http", "https", mpd.url.scheme()].contains(&url.scheme()) {
                self.findings.add(&rules::SEA_HTTP_WITHOUT_LICENCE, &place, format_args!("its {what} URI is {shown}"));
            }
            if what == "key" && url.scheme() == "http" {
                self.findings.add(&rules::SEA_HTTPS, &place, format_args!("its key URI is {shown}"));
            }
            let size = local_file(mpd, url)
                .filter(|_| is_baseline && url.query().is_none())
                .and_then(|path| path.metadata().ok());
            if let Some(size) = size.map(|file| file.len()).filter(|size| *size != length as u64) {
                self.findings.add(
                    &rules::SEA_KEY_AND_IV_FILES,
                    &shown,
                    format_args!("the {what} has {size} bytes, not {length}"),
                );
            }
        }
    }

    /// Judges a segment's bytes, which are encrypted if it is in a cryptoperiod.
    pub(super) fn check_sea_segment(
        &mut self,
        sea: &Encryption,
        is_encrypted: bool,
        resource: &Resource,
        opened: &Opened,
    ) {
        match (is_encrypted, opened.looks_clear) {
            (true, Some(true)) => self.findings.add(&rules::SEA_ENCRYPTED_INSIDE, "", "it is clear"),
            (false, Some(false)) => self.findings.add(&rules::SEA_CLEAR_OUTSIDE, "", "it is not readable as media"),
            _ => {}
        }
        let (start, length) = (resource.range.map_or(0, |range| range.first), opened.span.end - opened.span.start);
        if is_encrypted
            && sea.cipher == Cipher::Aes128Cbc
            && (length == 0 || !length.is_multiple_of(16) || !start.is_multiple_of(16))
        {
            self.findings.add(&rules::SEA_CBC_BLOCKS, "", format_args!("it has {length} bytes from byte {start}"));
        }
    }

    pub(super) fn check_tags(
        &mut self,
        mpd: &Mpd,
        representation: &Representation,
        resource: &Resource,
        segment: Option<&Segment>,
    ) {
        for element in representation.protection().authenticity() {
            let digits = match element.algorithm {
                Algorithm::Sha256 => 64,
                Algorithm::HmacSha1 => 40,
                _ => continue,
            };
            let url: Option<Url> = element
                .urls(representation, resource, segment)
                .ok()
                .map(|urls| urls.tag)
                .filter(|url| url.query().is_none());
            let Some((url, path)) = url.and_then(|url| Some((url.clone(), local_file(mpd, &url)?))) else { continue };
            let file = bcast_files::read(path, MAX_TAG_FILE).unwrap_or_default();
            let text = bcast_text::decode(&file).unwrap_or_default();
            let number = text.trim().trim_start_matches("0x");
            if !(1..=digits).contains(&number.len()) || !number.bytes().all(|digit| digit.is_ascii_hexdigit()) {
                self.findings.add(
                    &rules::SEA_TAG_FORMAT,
                    &short_url(&url, &mpd.url),
                    format_args!("it is not 1 to {digits} hex digits"),
                );
            }
        }
    }
}
