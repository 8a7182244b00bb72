//! A bounded XML tree that knows elements by their local names.
//!
//! Prefixes need no declaration, as deployed manifests leave them out. No DTD is read and no entity expanded
//! beyond the five predefined ones and character references.
//!
//! ```
//! let document = bcast_text::xml::Document::parse(b"<a>\n<x:b id='1'> R&amp;D </x:b></a>")?;
//! let b = document.root.child("b").unwrap();
//! assert_eq!((b.attribute("id"), b.text(), b.line), (Some("1"), "R&D", 2));
//! # Ok::<(), bcast_text::xml::Error>(())
//! ```

use alloc::{
    borrow::{Cow, ToOwned},
    format,
    string::{String, ToString},
    vec::Vec,
};
use core::ops::Range;
use quick_xml::{
    Reader,
    events::{BytesStart, Event},
};

/// The largest document, in bytes.
pub const MAX_BYTES: usize = 64 << 20;
/// The deepest nesting of elements.
pub const MAX_DEPTH: usize = 64;
/// The most elements in a document.
pub const MAX_ELEMENTS: usize = 1_000_000;
/// The most attributes on one element.
pub const MAX_ATTRIBUTES: usize = 256;

/// Why a document could not be read, and where.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The bytes are not text.
    #[error(transparent)]
    Encoding(#[from] crate::Error),
    /// The text is not well-formed XML.
    #[error("line {line}: not well-formed XML: {cause}")]
    Syntax {
        /// Counted from 1.
        line: usize,
        /// What is wrong there.
        cause: String,
    },
    /// The document is over one of this module's limits.
    #[error("line {line}: more than {limit} {what}, which is the limit; split or simplify the document")]
    Limit {
        /// Counted from 1.
        line: usize,
        /// What was counted.
        what: &'static str,
        /// How many are allowed.
        limit: usize,
    },
}

/// A parsed document with its text, so that callers can edit it by byte spans.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Document {
    /// The decoded text, to which all spans refer.
    pub source: String,
    /// The root element.
    pub root: Element,
    /// Each comment, delimiters included.
    pub comments: Vec<Range<usize>>,
    /// The XML declaration, whose encoding may no longer be that of `source`.
    pub declaration: Option<Range<usize>>,
}

/// An element and all that it holds.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Element {
    /// The name without its prefix.
    pub name: String,
    /// The line of the start tag, from 1.
    pub line: usize,
    /// From the `<` of the start tag to after the end tag.
    pub span: Range<usize>,
    /// Between the tags; empty and at the end of `span` for `<a/>`.
    pub content: Range<usize>,
    /// In document order, namespace declarations included.
    pub attributes: Vec<Attribute>,
    /// In document order.
    pub children: Vec<Element>,
    text: String,
}

/// An attribute of an [`Element`].
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Attribute {
    /// The name as written, with any prefix.
    pub name: String,
    /// The value, unescaped and trimmed.
    pub value: String,
    /// From the name to after the closing quote.
    pub span: Range<usize>,
}

impl Element {
    /// The value of the attribute with this local name. An exact match wins over one with a prefix or in another case.
    pub fn attribute(&self, name: &str) -> Option<&str> {
        self.find_attribute(name).map(|attribute| attribute.value.as_str())
    }

    /// As [`Element::attribute`], with the attribute's place.
    pub fn find_attribute(&self, name: &str) -> Option<&Attribute> {
        let alike = |attribute: &&Attribute| match attribute.name.split_once(':') {
            Some((prefix, local)) => prefix != "xmlns" && local.eq_ignore_ascii_case(name),
            None => attribute.name.eq_ignore_ascii_case(name),
        };
        self.attributes.iter().find(|attribute| attribute.name == name).or_else(|| self.attributes.iter().find(alike))
    }

    /// Whether this is the element's local name, in any letter case.
    pub fn is(&self, name: &str) -> bool {
        self.name.eq_ignore_ascii_case(name)
    }

    /// The children with this local name.
    pub fn children_named<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a Element> {
        self.children.iter().filter(move |child| child.is(name))
    }

    /// The first child with this local name.
    pub fn child(&self, name: &str) -> Option<&Element> {
        self.children.iter().find(|child| child.is(name))
    }

    /// The element's own text, unescaped and trimmed.
    pub fn text(&self) -> &str {
        self.text.trim()
    }
}

/// Escapes text for element content or a quoted attribute, in XML or HTML.
pub fn escape(text: &str) -> Cow<'_, str> {
    quick_xml::escape::escape(text)
}

impl Document {
    /// Parses a file in any encoding that [`decode`](crate::decode) reads.
    pub fn parse(bytes: &[u8]) -> Result<Self, Error> {
        if bytes.len() > MAX_BYTES {
            return Err(Error::Limit { line: 1, what: "bytes", limit: MAX_BYTES });
        }
        let source = crate::decode(bytes)?.into_owned();
        let mut builder = Builder { source: &source, line: 1, ..Builder::default() };
        let root = builder.build()?;
        let Builder { comments, declaration, .. } = builder;
        Ok(Self { source, root, comments, declaration })
    }
}

#[derive(Default)]
struct Builder<'a> {
    source: &'a str,
    line: usize,
    open: Vec<Element>,
    elements: usize,
    root: Option<Element>,
    comments: Vec<Range<usize>>,
    declaration: Option<Range<usize>>,
}

impl Builder<'_> {
    fn build(&mut self) -> Result<Element, Error> {
        let mut reader = Reader::from_str(self.source);
        loop {
            let start = reader.buffer_position() as usize;
            let event = reader.read_event().map_err(|error| self.syntax(error))?;
            let span = start..reader.buffer_position() as usize;
            match event {
                Event::Start(tag) => self.open(&tag, span.clone())?,
                Event::Empty(tag) => {
                    self.open(&tag, span.clone())?;
                    self.close(span.end..span.end);
                }
                Event::End(_) => self.close(span.clone()),
                Event::Text(text) => self.text(&text.into_inner())?,
                Event::CData(text) => self.text(&text.into_inner())?,
                Event::GeneralRef(name) => {
                    let reference = format!("&{};", name.into_inner());
                    let text = self.unescape(&reference)?;
                    self.text(&text)?;
                }
                Event::Comment(_) => self.comments.push(span.clone()),
                Event::Decl(_) => self.declaration = Some(span.clone()),
                Event::PI(_) | Event::DocType(_) => {}
                Event::Eof => break,
            }
            self.line += self.source.get(span).unwrap_or_default().bytes().filter(|&byte| byte == b'\n').count();
        }
        if let Some(open) = self.open.last() {
            return Err(
                self.syntax(format!("<{}> of line {} is never closed; is the file cut off?", open.name, open.line))
            );
        }
        self.root.take().ok_or_else(|| self.syntax("there is no element"))
    }

    fn syntax(&self, cause: impl ToString) -> Error {
        Error::Syntax { line: self.line, cause: cause.to_string().chars().take(300).collect() }
    }

    fn within(&self, count: usize, limit: usize, what: &'static str) -> Result<(), Error> {
        if count < limit { Ok(()) } else { Err(Error::Limit { line: self.line, what, limit }) }
    }

    fn unescape<'t>(&self, text: &'t str) -> Result<Cow<'t, str>, Error> {
        quick_xml::escape::unescape(text)
            .map_err(|error| self.syntax(format!("{error}; write & as &amp; (entities from a DTD are not expanded)")))
    }

    fn open(&mut self, tag: &BytesStart<'_>, span: Range<usize>) -> Result<(), Error> {
        if self.root.is_some() {
            return Err(self.syntax("a second root element"));
        }
        self.within(self.open.len(), MAX_DEPTH, "levels of nesting")?;
        self.within(self.elements, MAX_ELEMENTS, "elements")?;
        self.elements += 1;
        // The reader lends out slices of the source, so their addresses give their places.
        let place = |part: &str| part.as_ptr().addr().wrapping_sub(self.source.as_ptr().addr());
        let mut attributes = Vec::new();
        for attribute in tag.attributes() {
            let attribute = attribute.map_err(|error| self.syntax(error))?;
            self.within(attributes.len(), MAX_ATTRIBUTES, "attributes on one element")?;
            attributes.push(Attribute {
                name: attribute.key.0.to_owned(),
                value: self.unescape(&attribute.value)?.trim().to_owned(),
                span: place(attribute.key.0)..place(&attribute.value).saturating_add(attribute.value.len() + 1),
            });
        }
        attributes.shrink_to_fit();
        let name = tag.name().0;
        self.open.push(Element {
            name: name.rsplit(':').next().unwrap_or(name).to_owned(),
            line: self.line,
            content: span.end..span.end,
            span,
            attributes,
            children: Vec::new(),
            text: String::new(),
        });
        Ok(())
    }

    fn close(&mut self, end_tag: Range<usize>) {
        let Some(mut element) = self.open.pop() else { return };
        (element.content.end, element.span.end) = (end_tag.start, end_tag.end);
        element.children.shrink_to_fit();
        match self.open.last_mut() {
            Some(parent) => parent.children.push(element),
            None => self.root = Some(element),
        }
    }

    fn text(&mut self, text: &str) -> Result<(), Error> {
        let blank = text.trim().is_empty();
        match self.open.last_mut() {
            Some(element) if !blank || !element.text.is_empty() => element.text.push_str(text),
            None if !blank => return Err(self.syntax("text outside the root element")),
            _ => {}
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn limit_of(text: &str) -> Option<&'static str> {
        match Document::parse(text.as_bytes()) {
            Ok(_) => None,
            Err(Error::Limit { what, .. }) => Some(what),
            Err(other) => panic!("{other}"),
        }
    }

    #[test]
    fn spans_cut_the_source_at_elements_and_attributes() {
        let text = "\u{FEFF}<?xml version='1.0'?>\n<a xmlns:k='u' k:K = \"é\" e=''><!--c--> <b/>\n<c>x</c></a>";
        let document = Document::parse(text.as_bytes()).unwrap();
        let cut = |span: &Range<usize>| &document.source[span.clone()];
        let root = &document.root;
        assert_eq!(cut(&root.find_attribute("k").unwrap().span), "k:K = \"é\"");
        assert_eq!(cut(&root.find_attribute("e").unwrap().span), "e=''");
        assert_eq!(cut(&root.children[0].span), "<b/>");
        assert_eq!((cut(&root.children[1].content), root.children[1].line), ("x", 3));
        assert_eq!(cut(&document.comments[0]), "<!--c-->");
        assert_eq!(cut(document.declaration.as_ref().unwrap()), "<?xml version='1.0'?>");
    }

    #[test]
    fn entities_from_a_dtd_are_never_expanded() {
        for body in ["<a>&x;</a>", "<a b='&x;'/>"] {
            let error = Document::parse(format!("<!DOCTYPE a [<!ENTITY x 'y'>]>\n{body}").as_bytes()).unwrap_err();
            assert!(matches!(error, Error::Syntax { line: 2, .. }), "{error}");
        }
    }

    #[test]
    fn a_cut_off_document_names_the_open_element() {
        let error = Document::parse(b"<a>\n<b>").unwrap_err().to_string();
        assert!(error.contains("<b> of line 2 is never closed"), "{error}");
    }

    #[test]
    fn limits_admit_their_value_and_refuse_one_more() {
        let nested = |depth: usize| "<a>".repeat(depth) + &"</a>".repeat(depth);
        assert_eq!((limit_of(&nested(64)), limit_of(&nested(65))), (None, Some("levels of nesting")));
        let wide = |count: usize| format!("<a {}/>", (0..count).map(|n| format!("a{n}='' ")).collect::<String>());
        assert_eq!((limit_of(&wide(256)), limit_of(&wide(257))), (None, Some("attributes on one element")));
        let many = |count: usize| format!("<a>{}</a>", "<b/>".repeat(count - 1));
        assert_eq!((limit_of(&many(MAX_ELEMENTS)), limit_of(&many(MAX_ELEMENTS + 1))), (None, Some("elements")));
        let long = |bytes: usize| format!("<a>{}</a>", "x".repeat(bytes - 7));
        assert_eq!((limit_of(&long(MAX_BYTES)), limit_of(&long(MAX_BYTES + 1))), (None, Some("bytes")));
    }
}
