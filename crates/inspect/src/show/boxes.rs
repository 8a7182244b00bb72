//! The box tree, with the fields that matter for protection.

use bcast_dash::{playready, system_name};
use bcast_media::boxes::{Boxes, Mp4Box};
use bcast_media::dcf::Headers;
use bcast_media::fragment::{Sidx, Tfhd, Trun};
use bcast_media::{Encryption, Fault, FourCc, Pssh};
use bcast_mikey::Kid;
use bcast_text::Hex;

use crate::Node;
use crate::inspector::Inspector;
use crate::limits::MAX_BOX_DEPTH;
use crate::media::Scan;
use crate::tree::shown;

const CONTAINERS: &[u8] = b"moovtrakmdiaminfstblmvexedtsmooftrafsinfschimdri";
/// The fixed fields of a visual and of an audio sample entry.
const VISUAL_FIELDS: usize = 78;
const AUDIO_FIELDS: usize = 28;

pub(crate) fn encryption(node: Node, found: &Encryption) -> Node {
    let pattern = found.pattern;
    node.with("protected", found.is_protected != 0)
        .with("KID", shown(found.kid))
        .with("IV_size", found.iv_size)
        .maybe("constant_IV", found.constant_iv().map(|iv| shown(Hex(iv))))
        .maybe("pattern", (pattern.crypt > 0).then(|| format!("{}:{}", pattern.crypt, pattern.skip)))
}

fn children<'a>(found: &Mp4Box<'a>) -> Result<Option<Boxes<'a>>, Fault> {
    Ok(Some(match &found.kind.0 {
        kind if CONTAINERS.as_chunks().0.contains(kind) => found.children(),
        b"odkm" => found.children_after(4)?,
        b"stsd" => found.children_after(8)?,
        b"encv" => found.children_after(VISUAL_FIELDS)?,
        // QuickTime's later versions of the entry have more fields.
        b"enca" if found.body.get(8..10) == Some(&[0, 0]) => found.children_after(AUDIO_FIELDS)?,
        _ => return Ok(None),
    }))
}

impl Scan {
    /// Reads a box and those inside it. Nodes are only kept if `wanted`, but signalling is always noted.
    pub fn describe(&mut self, inspector: &mut Inspector, found: &Mp4Box, depth: usize, wanted: bool) -> Node {
        let bare = || Node::named("box", found.kind).with("at", found.offset).with("bytes", found.bytes.len());
        let read = self.fields(inspector, found, bare()).and_then(|node| Ok((node, children(found)?)));
        let (mut node, inside) = read.unwrap_or_else(|fault| (bare().holding([inspector.damaged("", fault)]), None));
        let mut left_out = 0u64;
        for child in inside.into_iter().flatten().take_while(|_| depth + 1 < MAX_BOX_DEPTH) {
            let child = match child {
                Ok(child) => self.describe(inspector, &child, depth + 1, wanted),
                Err(fault) => inspector.damaged("", fault),
            };
            if wanted && inspector.has_room() {
                inspector.spend(&child);
                node.children.push(child);
            } else {
                left_out += 1;
            }
        }
        node.holding((left_out > 0).then(|| Node::new("not_shown").with("count", left_out)))
    }

    fn fields(&mut self, inspector: &mut Inspector, found: &Mp4Box, node: Node) -> Result<Node, Fault> {
        let place = || format!("the {} at byte {}", found.kind, found.offset);
        if let Some(pssh) = Pssh::from_box(found) {
            let Node { fields, children, .. } = self.pssh(inspector, &pssh?, &place());
            return Ok(Node { fields: [node.fields, fields].concat(), children, ..node });
        }
        let code = |at: usize| found.body.get(at..).and_then(<[u8]>::first_chunk).map(|code| shown(FourCc(*code)));
        Ok(match &found.kind.0 {
            b"ftyp" | b"styp" => node.maybe("brand", code(0)),
            b"frma" => node.maybe("format", code(0)),
            b"schm" => node.maybe("scheme", code(4)),
            b"hdlr" => node.maybe("handler", code(8)),
            b"sbgp" => node.maybe("grouping", code(4)),
            b"uuid" => node.maybe("UUID", found.uuid().map(|id| shown(Kid(*id)))),
            b"tenc" => encryption(node, &Encryption::parse_tenc(found)?),
            b"sgpd" => {
                let entries = Encryption::parse_sgpd(found)?.unwrap_or_default();
                let entry = |_: &mut Inspector, (at, entry): (usize, &Encryption)| {
                    encryption(Node::named("seig", at + 1), entry)
                };
                node.maybe("grouping", code(4)).holding(inspector.some(entries.iter().enumerate(), entry))
            }
            b"mfhd" => node.with("sequence", found.full()?.2.u32()?),
            b"tfhd" => {
                Tfhd::parse(found).map(|tfhd| node.with("track", tfhd.track).maybe("sample_entry", tfhd.entry))?
            }
            b"tfdt" => {
                found.full().and_then(|(version, _, mut fields)| Ok(node.with("time", fields.by_version(version)?)))?
            }
            b"trun" => node.with("samples", Trun::parse(found)?.count),
            b"senc" => {
                let (_, flags, mut fields) = found.full()?;
                node.with("samples", fields.u32()?).with("subsamples", flags & 2 != 0)
            }
            b"sidx" => Sidx::parse(found)
                .map(|sidx| node.with("timescale", sidx.timescale).with("references", sidx.references.len()))?,
            b"ohdr" => inspector.dcf_headers(node, &Headers::parse(found)?, &place(), &mut self.chain),
            _ => node,
        })
    }

    pub fn pssh(&mut self, inspector: &mut Inspector, pssh: &Pssh, place: &str) -> Node {
        let (id, kids) = (shown(Kid(pssh.system_id)), pssh.kids().collect::<Vec<_>>());
        let obpd = pssh.obpd();
        let node = Node::new("pssh")
            .with("version", pssh.version)
            .maybe("system", if obpd.is_some() { Some("OMA BCAST Smartcard Profile") } else { system_name(&id) })
            .with("system_ID", &*id)
            .maybe("KID_count", (kids.len() > inspector.options.limit).then_some(kids.len()))
            .list("KIDs", kids.iter().take(inspector.options.limit))
            .with("data_bytes", pssh.data.len());
        self.has_other_system |= obpd.is_none();
        let data = match obpd {
            Some(Ok(obpd)) => inspector.obpd(&obpd, Some(&kids), place, &mut self.chain),
            Some(Err(fault)) => inspector.damaged(place, fault),
            None if system_name(&id) == Some("PlayReady") => match playready::Object::parse(pssh.data) {
                Ok(object) => {
                    let node = inspector.playready(&object);
                    self.playready.get_or_insert_with(|| (inspector.findings.locate(place), object));
                    node
                }
                Err(cause) => inspector.damaged(place, cause),
            },
            None => return node,
        };
        node.holding([data])
    }
}
