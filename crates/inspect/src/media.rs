//! Walks an MP4 or a DCF from box to box, seeking over the media, and keeps what the checks need.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, Read, SeekFrom};
use std::ops::Range;

use bcast_dash::playready;
use bcast_media::boxes::{Header, Mp4Box};
use bcast_media::dcf::{self, Container, Dcf, Headers, Method};
use bcast_media::movie::{Movie, Protection, Track, sample_table};
use bcast_media::{Encryption, Fault, KeyId, Limits, Reason, Scheme};
use bcast_mikey::Kid;
use bcast_text::Hex;

use crate::chain::Chain;
use crate::inspector::Inspector;
use crate::limits::MAX_IN_MEMORY;
use crate::show::encryption;
use crate::tree::{lossy, shown};
use crate::{Input, Node};

/// The boxes that are read; of any other only the header is.
const READ: &[u8] = b"ftypstypmoovmoofsidxpsshmdri";
/// Enough of an `odrm` for its headers, whose lengths have 16 bits.
const DCF_HEADERS: u64 = 1 << 20;

/// What is known of a Representation, or of a file, from the boxes read so far.
#[derive(Default)]
pub(crate) struct Scan {
    pub chain: Chain,
    pub movie: Option<Movie>,
    /// Each track's `seig` entries in the `moov`.
    pub groups: BTreeMap<u32, Vec<Encryption>>,
    /// The KIDs that samples are encrypted under.
    pub used: BTreeSet<Kid>,
    /// Those of the last call of [`Scan::read`].
    pub just_used: BTreeSet<Kid>,
    /// The places of STKMs that are embedded for all the media, and not for one fragment.
    pub stkms_for_all: Vec<String>,
    pub moov_has_obpd: bool,
    pub has_other_system: bool,
    /// The first PlayReady Object in the media, and its place.
    pub playready: Option<(String, playready::Object)>,
    pub moov_has_playready: bool,
    /// Whether the last read was of a DCF, and the key that it names.
    pub dcf: Option<Option<KeyId>>,
    pub has_styp: bool,
    /// Whether the MPD has a PlayReady descriptor.
    pub is_for_playready: bool,
    fragments: u64,
}

impl Scan {
    /// Reads the boxes in `span`. With a limit, it returns their nodes: all up to that many fragments.
    pub fn read(
        &mut self,
        inspector: &mut Inspector,
        input: &mut dyn Input,
        span: Range<u64>,
        limit: Option<usize>,
    ) -> io::Result<Vec<Node>> {
        (self.dcf, self.has_styp) = (None, false);
        self.just_used.clear();
        let (mut nodes, mut left_out, mut at) = (Vec::new(), 0u64, span.start);
        while at < span.end {
            let mut bytes = Vec::new();
            input.seek(SeekFrom::Start(at))?;
            input.take((span.end - at).min(16)).read_to_end(&mut bytes)?;
            let sized =
                Header::parse_top_level(&bytes, at).and_then(|header| match header.size.unwrap_or(span.end - at) {
                    size if size > span.end - at => Err(Fault::new(at, Some(header.kind), Reason::Truncated)),
                    size if size > MAX_IN_MEMORY && READ.as_chunks().0.contains(&header.kind.0) => Err(Fault::new(
                        at,
                        Some(header.kind),
                        Reason::OverLimit { what: "bytes", limit: MAX_IN_MEMORY },
                    )),
                    size => Ok((header.kind, size)),
                });
            let (kind, size) = match sized {
                Ok(sized) => sized,
                Err(fault) => {
                    nodes.extend((left_out > 0).then(|| Node::new("not_shown").with("count", left_out)));
                    nodes.push(inspector.damaged("", fault));
                    return Ok(nodes);
                }
            };
            let is_read = READ.as_chunks().0.contains(&kind.0);
            let length = if kind == b"odrm" {
                size.min(DCF_HEADERS)
            } else if is_read {
                size
            } else {
                0
            };
            input.take(length.saturating_sub(bytes.len() as u64)).read_to_end(&mut bytes)?;
            self.fragments += u64::from(kind == b"moof");
            let wanted =
                inspector.has_room() && limit.is_some_and(|limit| self.fragments <= limit as u64 || kind == b"moov");
            let bare = Node::named("box", kind).with("at", at).with("bytes", size);
            let node = match &kind.0 {
                b"odrm" => self.dcf(inspector, &bytes, at..at + size, bare),
                _ if is_read => Mp4Box::parse(&bytes, at).map(|found| self.top_level(inspector, &found, wanted)),
                _ => Ok(bare),
            };
            let node = node.unwrap_or_else(|fault| inspector.damaged("", fault));
            if wanted {
                inspector.spend(&node);
                nodes.push(node);
            } else {
                left_out += 1;
            }
            at += size;
        }
        nodes.extend((left_out > 0).then(|| Node::new("not_shown").with("count", left_out)));
        Ok(nodes)
    }

    fn top_level(&mut self, inspector: &mut Inspector, found: &Mp4Box, wanted: bool) -> Node {
        self.stkms_for_all.append(&mut self.chain.recent_stkms);
        let node = self.describe(inspector, found, 0, wanted);
        let understood = match &found.kind.0 {
            b"moov" => self.moov(inspector, found),
            b"moof" => self.check_fragment(inspector, found),
            b"mdri" => {
                return node.with("signature", if has_signature(found) { "present, not verified" } else { "none" });
            }
            kind => {
                self.has_styp |= kind == b"styp";
                Ok(())
            }
        };
        node.holding(understood.err().map(|fault| inspector.damaged("", fault)))
    }

    fn moov(&mut self, inspector: &mut Inspector, moov: &Mp4Box) -> Result<(), Fault> {
        let psshs = || moov.children().flatten().filter_map(|child| bcast_media::Pssh::from_box(&child)?.ok());
        self.moov_has_obpd |= psshs().any(|pssh| pssh.obpd().is_some());
        self.moov_has_playready |= psshs().any(|pssh| pssh.system_id == playready::SYSTEM_ID);
        let movie = Movie::parse(moov, &Limits::default())?;
        let is_fragmented = moov.child(b"mvex")?.is_some();
        for (track, trak) in movie.tracks.iter().zip(moov.children().flatten().filter(|child| child.kind == b"trak")) {
            let groups = seig_entries(&sample_table(&trak)?)?;
            for (scheme, defaults) in encrypted_entries(track) {
                for parameters in groups.iter().chain([defaults]) {
                    if key_of(parameters).is_some() {
                        inspector.check_iv_size(scheme, parameters, &format!("track {}", track.id));
                    }
                    self.used.extend(key_of(parameters).filter(|_| !is_fragmented));
                }
            }
            self.groups.insert(track.id, groups);
        }
        self.movie = Some(movie);
        Ok(())
    }

    fn dcf(&mut self, inspector: &mut Inspector, start: &[u8], span: Range<u64>, node: Node) -> Result<Node, Fault> {
        let container = Container::parse(start, span.start)?;
        if container.data.end > span.end {
            return Err(Fault::new(span.start, Some(bcast_media::FourCc(*b"odrm")), Reason::Truncated));
        }
        let is_encrypted = container.headers.method != Method::Null;
        self.dcf = Some(container.headers.key_id().filter(|_| is_encrypted));
        let node = node
            .with("content_type", lossy(container.content_type))
            .with("data_bytes", container.data.end - container.data.start)
            .maybe("IV", is_encrypted.then(|| shown(Hex(&container.iv))));
        let place = format!("the odrm at byte {}", span.start);
        let node = inspector.dcf_headers(node, &container.headers, &place, &mut self.chain);
        self.chain.recent_stkms.clear();
        if let Some(Some(KeyId::Stkm(id))) = &self.dcf {
            inspector.check_protocol(&self.chain, *id, bcast_mikey::TrafficProtocol::Dcf);
        }
        Ok(node)
    }

    /// The scheme and defaults of every encrypted sample entry, with its track's ID.
    pub fn encrypted(&self) -> impl Iterator<Item = (u32, Scheme, &Encryption)> {
        let tracks = self.movie.iter().flat_map(|movie| &movie.tracks);
        tracks.flat_map(|track| encrypted_entries(track).map(|(scheme, defaults)| (track.id, scheme, defaults)))
    }

    /// Every KID that the media names.
    pub fn kids(&self) -> Vec<Kid> {
        let defaults = self.encrypted().filter_map(|(_, _, defaults)| key_of(defaults));
        defaults
            .chain(self.used.iter().copied())
            .chain(self.chain.listed_kids())
            .collect::<BTreeSet<_>>()
            .into_iter()
            .collect()
    }

    /// The file's own node, with its tracks and keys.
    pub fn summary(&self, inspector: &mut Inspector) -> Node {
        let tracks = self.movie.as_ref().map_or(&[][..], |movie| &movie.tracks);
        let tracks = inspector.all(tracks.iter(), |inspector, track| {
            let entries = inspector.some(track.entries.iter(), |_, entry| {
                let node = Node::named("sample_entry", entry.format);
                match &entry.protection {
                    Protection::Cenc { scheme, defaults } => encryption(node.with("scheme", shown(scheme)), defaults),
                    Protection::Pdcf { key, .. } => node.with("scheme", "PDCF").with("key", shown(key)),
                    _ => node.with("protected", false),
                }
            });
            Node::named("track", track.id)
                .with("handler", shown(track.handler))
                .with("timescale", track.timescale)
                .holding(entries)
        });
        Node::new(if self.dcf.is_some() { "DCF" } else { "MP4" })
            .maybe("fragments", (self.fragments > 0).then_some(self.fragments))
            .holding(tracks)
            .holding(self.chain.nodes(inspector, self.kids(), &[], None))
    }
}

fn encrypted_entries(track: &Track) -> impl Iterator<Item = (Scheme, &Encryption)> {
    track.entries.iter().filter_map(|entry| match &entry.protection {
        Protection::Cenc { scheme, defaults } => Some((*scheme, defaults)),
        _ => None,
    })
}

/// The key of samples with these parameters. Under key rotation the default KID may be zero, which names none.
pub(crate) fn key_of(parameters: &Encryption) -> Option<Kid> {
    (parameters.is_protected != 0 && parameters.kid.0 != [0; 16]).then_some(parameters.kid)
}

/// The `seig` entries of an `stbl` or a `traf`.
pub(crate) fn seig_entries(parent: &Mp4Box) -> Result<Vec<Encryption>, Fault> {
    let mut entries = Vec::new();
    for sgpd in parent.children().flatten().filter(|child| child.kind == b"sgpd") {
        entries.extend(Encryption::parse_sgpd(&sgpd)?.unwrap_or_default());
    }
    Ok(entries)
}

/// What counts as a signature is the DCF reader's to say. It wants a whole file, so this `mdri` gets an empty one.
fn has_signature(mdri: &Mp4Box) -> bool {
    let headers = Headers {
        method: Method::Null,
        padded: false,
        clear_len: 0,
        content_id: &[],
        issuer_url: &[],
        text_headers: &[],
        key_info: Vec::new(),
    };
    let empty = dcf::encrypt(&[], "", false, &headers, &bcast_mikey::Key::new([0; 16]), &[0; 16]).unwrap_or_default();
    Dcf::parse(&[&empty, mdri.bytes].concat(), 0).is_ok_and(|file| file.has_signature)
}
