//! The MPD that goes with an output folder or a gateway.

mod recording;
mod references;
mod tree;

use std::collections::HashMap;

use bcast_text::xml::Document;
use url::Url;

pub use self::recording::Recording;
use self::references::{References, SEGMENT_INFO};
use self::tree::{Copier, Tag};
use crate::addressing::Media;
use crate::layout::{check_distinct, marked_urls, reference};
use crate::parse::is_authentication;
use crate::parse::node::Node;
use crate::{ByteRange, Error, Mpd, Place, Representation, Resource};

const DECLARATION: &str = "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n";

/// Elements that would lead a player back to the original service.
const ORIGIN_ELEMENTS: [&str; 3] = ["Location", "PatchLocation", "ContentSteering"];

/// A comment with one of these words is about the descriptors, and goes with them.
const PROTECTION_WORDS: [&str; 10] =
    ["protect", "crypt", "authentic", "cenc", "pssh", "drm", "playready", "widevine", "smartcard", "sea:"];

/// A copy of an MPD in the making. See [`Mpd::rewrite`].
#[must_use = "call `finish` for the text"]
pub struct Rewrite<'a> {
    mpd: &'a Mpd,
    references: References<'a>,
    keep_protection: bool,
}

impl Mpd {
    /// Starts the clear MPD: the original text, in UTF-8, without its protection and authentication descriptors, and
    /// with URLs that find each resource at the relative path that `path_of` gives it.
    ///
    /// `path_of` is usually [`Layout::path`](crate::Layout::path). It is also asked about a template's URL, with a
    /// run of letters in place of each number, and must pass those through. URLs that already lead to the right paths
    /// are left as they are.
    pub fn rewrite<'a>(&'a self, path_of: &'a dyn Fn(&Url) -> String) -> Rewrite<'a> {
        Rewrite { mpd: self, references: References { path_of, range_of: &|_| None }, keep_protection: false }
    }
}

impl<'a> Rewrite<'a> {
    /// Gives new byte ranges to resources that moved within their files; `None` leaves a range as it was.
    pub fn ranges(mut self, range_of: &'a dyn Fn(&Resource) -> Option<ByteRange>) -> Self {
        self.references.range_of = range_of;
        self
    }

    /// Keeps the descriptors, for media that is stored as it came. URLs inside them are not changed.
    pub fn keep_protection(mut self) -> Self {
        self.keep_protection = true;
        self
    }

    /// The new MPD's text.
    pub fn finish(self) -> Result<String, Error> {
        check_distinct(self.mpd, self.references.path_of)?;
        let mut copy = Copy::of(&self.mpd.text, self.keep_protection)?;
        let text = copy.write();
        if self.is_local(&text) {
            return Ok(text);
        }
        let by_offset = self.mpd.representations().map(|found| (found.0.offset, found)).collect();
        self.localise(&mut copy.root, &by_offset);
        let text = copy.write();
        self.check_ends(&text)?;
        Ok(text)
    }

    /// Whether `text` finds everything as it stands.
    fn is_local(&self, text: &str) -> bool {
        let Ok(local) = Mpd::parse(text.as_bytes(), &trial_url("")) else { return false };
        self.mpd.representations().zip(local.representations()).all(|(original, local)| {
            let (from, to) = (marked_urls(original), marked_urls(local));
            local.base_urls().count() == 1
                && from.len() == to.len()
                && from.iter().zip(&to).all(|(from, to)| self.leads_there(from, to))
                && !self.references.moves(original)
        })
    }

    fn leads_there(&self, original: &Url, local: &Url) -> bool {
        let wanted = trial_url(&(self.references.path_of)(original));
        local.query().is_none() && crate::pattern::comparable(&wanted) == crate::pattern::comparable(local)
    }

    /// A template stands for segments that were never mapped one by one, so try it on real ones.
    fn check_ends(&self, text: &str) -> Result<(), Error> {
        let local = Mpd::parse(text.as_bytes(), &trial_url(""))?;
        for (original, local) in self.mpd.representations().zip(local.representations()) {
            for position in [0, original.segment_count().unwrap_or(1).saturating_sub(1)] {
                let Some(url) = original.segment(position).map(|segment| segment.resource.url) else { continue };
                if !local.segment(position).is_some_and(|found| self.leads_there(&url, &found.resource.url)) {
                    let place = Place { line: original.line(), element: "Representation".into(), attribute: None };
                    return Err(Error::NoLocalTemplate {
                        place,
                        path: (self.references.path_of)(&url),
                        url: url.into(),
                    });
                }
            }
        }
        Ok(())
    }

    /// Takes every URL out of the MPD and gives each Representation its own. Timelines stay where they are, shared.
    fn localise(&self, tag: &mut Tag, representations: &HashMap<usize, &Representation>) {
        tag.remove(&["BaseURL"]);
        for child in tag.tags() {
            if SEGMENT_INFO.iter().any(|name| child.is(name)) {
                child.unset(&["media", "index", "initialization", "initialisation", "bitstreamSwitching"]);
                child.remove(&["Initialization", "RepresentationIndex", "BitstreamSwitching", "SegmentURL"]);
            } else if ["Period", "AdaptationSet", "Representation"].iter().any(|name| child.is(name)) {
                self.localise(child, representations);
            }
        }
        let Some(representation) = tag.offset.and_then(|offset| representations.get(&offset)) else { return };
        let name = match representation.0.addressing.media {
            Media::WholeFile => "SegmentBase",
            Media::List(_) => "SegmentList",
            Media::Template(_) => "SegmentTemplate",
        };
        self.references.add_base_url(tag, representation);
        if !tag.tags().any(|child| child.is(name)) {
            tag.insert(tag.relative(name), &[]);
        }
        if let Some(info) = tag.tags().find(|child| child.is(name)) {
            self.references.add_fixed(info, representation);
            match &representation.0.addressing.media {
                Media::WholeFile => {}
                Media::List(_) => representation
                    .segments()
                    .for_each(|segment| self.references.add_listed(info, representation, &segment)),
                Media::Template(_) => self.references.add_templates(info, representation),
            }
        }
        // An empty SegmentBase would promise an index.
        tag.retain(|child| !(child.is("SegmentBase") && child.offset.is_none() && child.children.is_empty()));
    }
}

/// Where `path` would be if the output folder were served from somewhere that no MPD names.
///
/// `https:a` is relative under HTTPS and names a host elsewhere, so the scheme is one that no MPD comes by.
fn trial_url(path: &str) -> Url {
    let url = format!("wss://output.invalid/{0}/{0}/{1}", crate::pattern::MARK.to_uppercase(), reference(path));
    Url::parse(&url).expect("a fixed origin with an encoded path is a URL")
}

/// An MPD's text, ready for editing.
struct Copy {
    before: String,
    root: Tag,
}

impl Copy {
    fn of(text: &str, keep_protection: bool) -> Result<Self, Error> {
        // The text is decoded already; the mark overrides whatever encoding its declaration still names.
        let document = Document::parse(format!("\u{FEFF}{text}").as_bytes())?;
        let keep_element = |node: Node| {
            let protects = node.element.is("ContentProtection") || is_authentication(node);
            (keep_protection || !protects) && !ORIGIN_ELEMENTS.iter().any(|name| node.element.is(name))
        };
        let keep_comment = |comment: &str| {
            let comment = comment.to_ascii_lowercase();
            keep_protection || !PROTECTION_WORDS.iter().any(|word| comment.contains(word))
        };
        let copier = Copier { document: &document, keep_element: &keep_element, keep_comment: &keep_comment };
        Ok(Self { before: copier.text(0..document.root.span.start), root: copier.tag(&document.root) })
    }

    fn write(&self) -> String {
        let mut text = [DECLARATION, self.before.trim_start()].concat();
        self.root.write(&mut text);
        text + "\n"
    }
}
