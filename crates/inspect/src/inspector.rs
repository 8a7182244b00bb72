//! One inspection: what kind of file it is, and what is kept while it is read.

use std::fmt::Display;
use std::io::{Cursor, Read, SeekFrom};

use bcast_dash::{Url, playready};
use bcast_media::boxes::is_iso_bmff;
use bcast_media::{Obpd, Pssh};
use bcast_text::xml::Document;

use crate::check::{Findings, rules};
use crate::limits::{MAX_IN_MEMORY, MAX_REPORT};
use crate::media::Scan;
use crate::{Error, Input, Node, Options, Report};

pub(crate) struct Inspector<'a> {
    pub options: &'a Options,
    pub findings: Findings,
    damage: Option<String>,
    spent: usize,
}

impl<'a> Inspector<'a> {
    pub fn new(options: &'a Options) -> Self {
        Self { options, findings: Findings::default(), damage: None, spent: 0 }
    }

    pub fn run(mut self, input: &mut dyn Input, url: &Url) -> Result<Report, Error> {
        let mut tree = match self.large_formats(input)? {
            Some(tree) => tree,
            None => {
                let length = input.seek(SeekFrom::End(0))?;
                input.rewind()?;
                let bytes = bcast_files::read_from(input, Some(length), MAX_IN_MEMORY);
                self.small_formats(
                    &bytes.map_err(|error| if length > MAX_IN_MEMORY { Error::Unknown } else { error.into() })?,
                    url,
                )?
            }
        };
        if !self.options.check {
            return Ok(Report { tree, findings: Vec::new(), damage: self.damage });
        }
        tree.children.push(self.findings.node());
        Ok(Report { tree, findings: self.findings.into_list(), damage: self.damage })
    }

    /// The formats that are read piece by piece.
    fn large_formats(&mut self, input: &mut dyn Input) -> Result<Option<Node>, Error> {
        let mut start = Vec::new();
        input.take(8).read_to_end(&mut start)?;
        let length = input.seek(SeekFrom::End(0))?;
        input.rewind()?;
        let is_lone_pssh = start.ends_with(b"pssh")
            && start.first_chunk().is_some_and(|size| u64::from(u32::from_be_bytes(*size)) >= length);
        if bcast_flute::capture::is_capture(&start) {
            self.capture(input).map(Some)
        } else if is_iso_bmff(&start) && !is_lone_pssh && !start[..4].iter().all(|byte| (b' '..=b'~').contains(byte)) {
            let mut scan = Scan::default();
            let boxes = scan.read(self, input, 0..length, Some(self.options.limit))?;
            scan.finish(self);
            Ok(Some(scan.summary(self).with("bytes", length).holding(boxes)))
        } else {
            Ok(None)
        }
    }

    fn small_formats(&mut self, bytes: &[u8], url: &Url) -> Result<Node, Error> {
        if let Some(node) = self.binary_formats(bytes)? {
            return Ok(node);
        }
        let text = bcast_text::decode(bytes);
        let start: String =
            text.iter().flat_map(|text| text.chars()).filter(|letter| !letter.is_whitespace()).take(2).collect();
        match &*start.to_ascii_lowercase() {
            "" if text.is_ok() => return Err(Error::Empty),
            "v=" => return Ok(crate::show::sdp(&bcast_flute::sdp::Description::parse(bytes)?)),
            _ => drop(text),
        }
        if start.starts_with('<') || bytes.starts_with(b"<?xml") {
            let document = Document::parse(bytes).map_err(bcast_dash::Error::from)?;
            if document.root.is("WRMHEADER") {
                return Ok(self.playready_header(&playready::Header::parse(bytes)?));
            }
            return self.mpd(&document, bytes, url);
        }
        let decoded = bcast_text::binary(bytes)?;
        match self.large_formats(&mut Cursor::new(&decoded))? {
            Some(node) => Ok(node),
            None => self.binary_formats(&decoded)?.ok_or(Error::Unknown),
        }
    }

    fn binary_formats(&mut self, bytes: &[u8]) -> Result<Option<Node>, Error> {
        let mut scan = Scan::default();
        let node = match *bytes {
            [0, _, _, _, b'p', b's', b's', b'h', ..] => scan.pssh(self, &Pssh::parse(bytes)?, "the pssh"),
            [0, ..] if Obpd::is_obpd(bytes) => self.obpd(&Obpd::parse(bytes)?, None, "the obpd", &mut scan.chain),
            // A length, a count of records, and the first record's type.
            [_, _, 0..=1, 0, 1..=4, 0, 1..=3, 0, ..] => self.playready(&playready::Object::parse(bytes)?),
            [1, 0 | 1 | 6, 1 | 5 | 6 | 9..=12 | 21, ..] => self.mikey(bytes, "the message")?,
            _ => return Ok(None),
        };
        let keys = scan.chain.nodes(self, scan.chain.listed_kids(), &[], None);
        Ok(Some(node.holding(keys)))
    }

    /// Notes that a part cannot be read, and gives the node that stands in its place.
    pub fn damaged(&mut self, place: &str, cause: impl Display) -> Node {
        self.findings.add(&rules::READABLE, place, &cause);
        let place = self.findings.locate(place);
        self.damage
            .get_or_insert_with(|| if place.is_empty() { cause.to_string() } else { format!("{place}: {cause}") });
        Node::new("damage").with("cause", cause.to_string())
    }

    /// A list: at most `limit` of the `total` nodes that `make` gives, and then a count of the rest.
    pub fn listing<T>(
        &mut self,
        items: impl IntoIterator<Item = T>,
        total: Option<u64>,
        limit: usize,
        mut make: impl FnMut(&mut Self, T) -> Node,
    ) -> Vec<Node> {
        let mut nodes = Vec::new();
        for item in items {
            if nodes.len() >= limit || !self.has_room() {
                let rest = total.map(|total| total.saturating_sub(nodes.len() as u64));
                nodes
                    .push(Node::new("not_shown").maybe("count", rest).maybe("endless", rest.is_none().then_some(true)));
                break;
            }
            nodes.push(make(self, item));
            self.spend(&nodes[nodes.len() - 1]);
        }
        nodes
    }

    /// A list that the user's limit applies to.
    pub fn some<I: ExactSizeIterator>(&mut self, items: I, make: impl FnMut(&mut Self, I::Item) -> Node) -> Vec<Node> {
        let total = items.len() as u64;
        self.listing(items, Some(total), self.options.limit, make)
    }

    /// A list that is shown whole while the report has room.
    pub fn all<I: ExactSizeIterator>(&mut self, items: I, make: impl FnMut(&mut Self, I::Item) -> Node) -> Vec<Node> {
        let total = items.len() as u64;
        self.listing(items, Some(total), usize::MAX, make)
    }

    pub fn has_room(&self) -> bool {
        self.spent <= MAX_REPORT
    }

    pub fn spend(&mut self, node: &Node) {
        self.spent = self.spent.saturating_add(node.weight());
    }
}
