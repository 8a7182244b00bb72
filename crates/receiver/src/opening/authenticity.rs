//! Segment authentication (ISO/IEC 23009-4, clause 7).
//!
//! A tag is over "the unencrypted segment". For CENC that can mean the segment before or after its samples are
//! decrypted, so a tag that matches either is good: both prove what the sender made.

use super::Context;
use crate::{
    Error, ErrorKind,
    fetch::{Fetcher, Small},
    part::Part,
    source::shown,
};
use bcast_dash::{
    ByteRange,
    sea::{Algorithm, Authenticity},
};
use bcast_media::boxes::Boxes;
use bcast_mikey::SecretBytes;
use hmac::{Hmac, KeyInit, Mac};
use sha2::Digest;
use std::ops::Range;
use subtle::ConstantTimeEq;

/// The tags that did not match the segment as it came.
pub(super) struct Unmatched(Vec<Tag>);

struct Tag {
    range: Range<usize>,
    /// The HMAC-SHA-1 key; SHA-256 has none.
    key: Option<SecretBytes>,
    /// As a number of `bits` bits, without its leading zero bytes.
    value: Vec<u8>,
    bits: usize,
}

impl Unmatched {
    pub fn recheck(&self, bytes: &[u8]) -> Result<(), Error> {
        let Some(Tag { range, key, .. }) = self.0.iter().find(|tag| !tag.matches(bytes)) else { return Ok(()) };
        let algorithm = if key.is_some() { "HMAC-SHA1" } else { "SHA-256" };
        let error = Error::new(
            ErrorKind::Integrity,
            format_args!("the {algorithm} authenticity tag does not match: the segment or its tag was altered"),
        );
        Err(if range.len() == bytes.len() {
            error
        } else {
            error.at(format_args!("bytes {}-{}", range.start, range.end.saturating_sub(1)))
        })
    }
}

impl Tag {
    fn matches(&self, bytes: &[u8]) -> bool {
        let Some(bytes) = bytes.get(self.range.clone()) else { return false };
        let digest = match self.key.as_ref().map(|key| Hmac::<sha1::Sha1>::new_from_slice(key.expose())) {
            Some(Ok(mac)) => mac.chain_update(bytes).finalize().into_bytes().to_vec(),
            Some(Err(_)) => return false,
            None => sha2::Sha256::digest(bytes).to_vec(),
        };
        // A server may send the whole tag although the MPD asks for less.
        let length = self.value.len().max(self.bits.div_ceil(8));
        let padded = [&vec![0; length - self.value.len()][..], &self.value].concat();
        digest.get(..length).is_some_and(|digest| digest.ct_eq(&padded).into())
    }
}

pub(super) fn check(context: Context<'_>, part: &Part, path: &str, bytes: &[u8]) -> Result<Unmatched, Error> {
    let (mut unmatched, mut unsupported, mut checked) = (Vec::new(), None, false);
    let Some(fetcher) = context.fetcher else { return Ok(Unmatched(unmatched)) };
    for scheme in part.track.protection().authenticity() {
        if let Algorithm::Other(uri) = &scheme.algorithm {
            let error = Error::malformed(format_args!(
                "the authentication scheme {uri} is not supported; SHA-256 and HMAC-SHA1 are"
            ));
            unsupported = unsupported.or(scheme.essential.then(|| error.clone()));
            (context.warn)(error.to_string());
            continue;
        }
        for tag in (Fetch { context, fetcher, scheme, part, path }).tags(bytes) {
            match tag {
                Ok(tag) => unmatched.extend((!tag.matches(bytes)).then_some(tag)),
                Err(error) if scheme.essential => {
                    return Err(error.with_remark("the MPD makes this authenticity tag essential"));
                }
                Err(error) => (context.warn)(format!("{path} is not authenticated, as its tag cannot be had: {error}")),
            }
        }
        checked |= scheme.essential;
    }
    // Essential descriptors of one scheme are alternatives: understanding one is enough (ISO/IEC 23009-1, 5.8.4.8).
    unsupported.filter(|_| !checked).map_or(Ok(Unmatched(unmatched)), Err)
}

struct Fetch<'a> {
    context: Context<'a>,
    fetcher: &'a Fetcher,
    scheme: &'a Authenticity,
    part: &'a Part,
    path: &'a str,
}

impl Fetch<'_> {
    /// One for each subsegment of a Representation's one file if the server has those, and otherwise one for it all.
    fn tags(&self, bytes: &[u8]) -> Vec<Result<Tag, Error>> {
        let url_for = |range| self.urls(range).ok().map(|urls| urls.tag);
        let pieces = if self.part.is_whole_file() { self.pieces(bytes) } else { Vec::new() };
        let piece = |range: &Range<usize>| self.tag(range.clone(), Some(inclusive(range)));
        match pieces.last() {
            Some(last) if url_for(Some(inclusive(last))) != url_for(None) && piece(last).is_ok() => {
                pieces.iter().map(piece).collect()
            }
            _ => vec![self.tag(0..bytes.len(), self.part.resource.range)],
        }
    }

    /// The initialization range and the subsegments, if they cover all the file's movie and media boxes.
    fn pieces(&self, bytes: &[u8]) -> Vec<Range<usize>> {
        let init = self.part.track.init().filter(|init| init.url == self.part.resource.url).and_then(|init| init.range);
        let mut pieces: Vec<Range<u64>> =
            init.and_then(|range| Some(range.first..range.last?.saturating_add(1))).into_iter().collect();
        let has_init = !pieces.is_empty();
        let boxes: Vec<_> = Boxes::new(bytes, 0).map_while(Result::ok).collect();
        for index in boxes
            .iter()
            .filter(|found| found.kind == b"sidx")
            .filter_map(|sidx| bcast_media::fragment::Sidx::parse(sidx).ok())
        {
            let listed_to = pieces.last().map_or(0, |last| last.end);
            pieces.extend(
                index
                    .references
                    .iter()
                    .filter(|it| !it.is_index && it.offset >= listed_to)
                    .map(|it| it.offset..it.offset.saturating_add(it.size.into())),
            );
        }
        let mut vital =
            boxes.iter().filter(|it| it.kind == b"moof" || it.kind == b"mdat" || (has_init && it.kind == b"moov"));
        let covered = vital.all(|it| {
            let piece = pieces.get(pieces.partition_point(|piece| piece.end <= it.offset));
            piece.is_some_and(|piece| piece.start <= it.offset && it.end() <= piece.end)
        });
        let fits = pieces.iter().all(|piece| !piece.is_empty() && piece.end <= bytes.len() as u64);
        pieces.into_iter().filter(|_| covered && fits).map(|piece| piece.start as usize..piece.end as usize).collect()
    }

    fn urls(&self, range: Option<ByteRange>) -> Result<bcast_dash::sea::TagUrls, Error> {
        let mut resource = self.part.resource.clone();
        resource.range = range;
        Ok(self.scheme.urls(&self.part.track, &resource, self.part.segment.as_ref())?)
    }

    fn tag(&self, range: Range<usize>, named: Option<ByteRange>) -> Result<Tag, Error> {
        let (urls, live) = (self.urls(named)?, self.context.live);
        let algorithm = if self.scheme.algorithm == Algorithm::Sha256 { "SHA-256" } else { "HMAC-SHA1" };
        let name = format!("{algorithm} {} {}", self.path, named.map(|it| it.to_string()).unwrap_or_default());
        let fetch = |url, what| self.fetcher.small(&Small { url, version: None, live }, &format!("{what} {name}"));
        let (key, full_bits) = match (&self.scheme.algorithm, &urls.key) {
            (Algorithm::Sha256, _) => (None, 256),
            (_, Some(url)) => (Some(fetch(url, "MAC key")?), 160),
            (_, None) => {
                return Err(Error::malformed("HMAC-SHA1 needs a keyUrlTemplate")
                    .at(format_args!("MPD line {}", self.scheme.line)));
            }
        };
        let bits = self.scheme.tag_bits.filter(|&bits| bits > 0).unwrap_or(full_bits);
        let body = fetch(&urls.tag, "tag")?;
        // The standard writes a number in hex, which may lack its leading zeros; some servers send the bytes.
        let text = bcast_text::decode(body.expose()).unwrap_or_default();
        let hex =
            bcast_text::hex(&text).or_else(|_| bcast_text::hex(&format!("0{}", text.trim().trim_start_matches("0x"))));
        let raw = Some(body.expose().to_vec()).filter(|raw| [bits, full_bits].contains(&(8 * raw.len())));
        let value = hex.ok().filter(|value| !value.is_empty()).or(raw);
        let value = value.ok_or_else(|| {
            Error::malformed("the authenticity tag is not hex; check what the server sends").at(shown(&urls.tag))
        })?;
        Ok(Tag { range, key, value, bits })
    }
}

fn inclusive(range: &Range<usize>) -> ByteRange {
    ByteRange { first: range.start as u64, last: (range.end as u64).checked_sub(1) }
}
