//! Adding descriptors to the MPD's text, which otherwise stays as its author wrote it.

use crate::{clear::memory_url, error::Result};
use bcast_dash::{ByteRange, Mpd, Representation};
use bcast_text::xml::{Document, Element};
use std::ops::Range;

/// What to add for one Representation.
#[derive(Default, PartialEq)]
pub(crate) struct Additions {
    pub descriptors: Vec<String>,
    pub index_range: Option<ByteRange>,
}

/// The way from a Representation's base URL back to the folder of an MPD at [`memory_url`].
pub(crate) fn to_root(representation: &Representation) -> String {
    "../".repeat(representation.base_urls().next().map_or(1, |url| url.path().matches('/').count()).saturating_sub(1))
}

pub(crate) fn parse(name: &str, text: &str) -> Result<Mpd> {
    Ok(Mpd::parse(text.as_bytes(), &memory_url(name))?)
}

/// `text` with the additions for each of its Representations, in order.
pub(crate) fn extend(text: &str, additions: &[Additions]) -> Result<String> {
    let document = Document::parse(text.as_bytes()).map_err(bcast_dash::Error::from)?;
    let (mut editor, mut additions) = (Editor { source: &document.source, edits: Vec::new() }, additions.iter());
    for set in document.root.children_named("Period").flat_map(|period| period.children_named("AdaptationSet")) {
        let members: Vec<_> = set.children_named("Representation").zip(additions.by_ref()).collect();
        let Some((_, first)) = members.first() else { continue };
        // Players look for descriptors on the AdaptationSet. URLs in them must mean the same there.
        let moves_base = |element: &Element| element.children_named("BaseURL").any(|base| base.text().contains('/'));
        let shared = members.iter().all(|(element, own)| own.descriptors == first.descriptors && !moves_base(element));
        if shared {
            editor.add_descriptors(set, &first.descriptors);
        }
        for (element, own) in members {
            let mut children = if shared { Vec::new() } else { own.descriptors.clone() };
            if let Some(range) = own.index_range {
                let attribute = format!(r#"indexRange="{range}""#);
                match element.children.iter().find(|child| child.name.starts_with("Segment")) {
                    Some(info) => editor.set_attribute(info, "indexRange", attribute),
                    None if element.children.is_empty() => children.push(format!("<SegmentBase {attribute}/>")),
                    None => editor
                        .edits
                        .push((element.content.end..element.content.end, format!("<SegmentBase {attribute}/>"))),
                }
            }
            editor.add_descriptors(element, &children);
        }
    }
    editor.edits.sort_by_key(|(span, _)| span.start);
    let (mut out, mut at) = (String::new(), 0);
    for (span, new) in editor.edits {
        out.extend([&document.source[at..span.start], &new]);
        at = span.end;
    }
    Ok(out + &document.source[at..])
}

struct Editor<'a> {
    source: &'a str,
    edits: Vec<(Range<usize>, String)>,
}

impl Editor<'_> {
    /// The element's name as written, with any prefix.
    fn tag_name(&self, element: &Element) -> &str {
        self.source[element.span.start + 1..]
            .split(|letter: char| letter.is_whitespace() || "/>".contains(letter))
            .next()
            .unwrap_or_default()
    }

    fn set_attribute(&mut self, element: &Element, name: &str, attribute: String) {
        let after_name = element.span.start + 1 + self.tag_name(element).len();
        self.edits.push(match element.find_attribute(name) {
            Some(old) => (old.span.clone(), attribute),
            None => (after_name..after_name, format!(" {attribute}")),
        });
    }

    /// Adds children where the schema has descriptors: after frame packing and channel configuration.
    fn add_descriptors(&mut self, element: &Element, descriptors: &[String]) {
        if descriptors.is_empty() {
            return;
        }
        let before = &self.source[..element.span.start];
        let indent = &before[before.trim_end_matches([' ', '\t']).len()..];
        let lines: String = descriptors.iter().map(|descriptor| format!("\n{indent}  {descriptor}")).collect();
        let end = element.span.end;
        if element.content.start == end {
            self.edits.push((end - 2..end, format!(">{lines}\n{indent}</{}>", self.tag_name(element))));
            return;
        }
        let earlier = element
            .children
            .iter()
            .take_while(|child| child.is("FramePacking") || child.is("AudioChannelConfiguration"));
        let at = earlier.last().map_or(element.content.start, |child| child.span.end);
        self.edits.push((at..at, lines));
    }
}
