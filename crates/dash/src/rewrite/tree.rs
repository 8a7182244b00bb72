//! An XML tree that can be edited, and that writes back as the original text wherever it was not.

use std::ops::Range;

use bcast_text::xml::{Document, Element, escape};

use crate::parse::node::Node;

#[derive(Clone, Debug)]
struct Attribute {
    name: String,
    /// As written, with the white space before it.
    text: String,
}

#[derive(Clone, Debug)]
pub(super) enum Child {
    Text(String),
    Tag(Tag),
}

#[derive(Clone, Debug, Default)]
pub(super) struct Tag {
    /// With its prefix.
    name: String,
    attributes: Vec<Attribute>,
    /// The white space before the start tag's end.
    padding: String,
    has_end_tag: bool,
    pub children: Vec<Child>,
    /// Where the element started in the original text.
    pub offset: Option<usize>,
}

fn local(name: &str) -> &str {
    name.rsplit(':').next().unwrap_or(name)
}

/// Copies a document, leaving out the elements and the comments that are refused.
pub(super) struct Copier<'a> {
    pub document: &'a Document,
    pub keep_element: &'a dyn Fn(Node) -> bool,
    pub keep_comment: &'a dyn Fn(&str) -> bool,
}

impl Copier<'_> {
    /// The text between two tags. The declaration is left out, since the encoding may have changed.
    pub fn text(&self, span: Range<usize>) -> String {
        let Document { source, comments, declaration, .. } = self.document;
        let mut at =
            declaration.as_ref().filter(|found| span.contains(&found.start)).map_or(span.start, |found| found.end);
        let mut text = String::new();
        let from_here = &comments[comments.partition_point(|comment| comment.start < at)..];
        for comment in from_here.iter().take_while(|comment| comment.end <= span.end) {
            if !(self.keep_comment)(&source[comment.clone()]) {
                text.push_str(source[at..comment.start].trim_end());
                at = comment.end;
            }
        }
        text + &source[at..span.end]
    }

    pub fn tag(&self, element: &Element) -> Tag {
        let source = &self.document.source;
        let start_tag = source[element.span.start + 1..element.content.start].trim_end_matches(['/', '>']);
        let name = start_tag.split([' ', '\t', '\r', '\n']).next().unwrap_or_default();
        let mut at = element.span.start + 1 + name.len();
        let mut tag = Tag::named(name);
        for attribute in &element.attributes {
            let text = source.get(at..attribute.span.end).unwrap_or_default().into();
            tag.attributes.push(Attribute { name: attribute.name.clone(), text });
            at = attribute.span.end;
        }
        tag.padding = start_tag[start_tag.trim_end().len()..].into();
        (tag.offset, tag.has_end_tag) = (Some(element.span.start), element.content.start != element.span.end);
        at = element.content.start;
        for child in &element.children {
            let before = self.text(at..child.span.start);
            if (self.keep_element)(Node::new(child, source)) {
                tag.children.extend([Child::Text(before), Child::Tag(self.tag(child))]);
            } else {
                tag.children.push(Child::Text(before.trim_end().into()));
            }
            at = child.span.end;
        }
        tag.children.push(Child::Text(self.text(at..element.content.end)));
        tag
    }
}

impl Tag {
    fn named(name: &str) -> Self {
        Self { name: name.into(), ..Self::default() }
    }

    /// A new element in the same namespace.
    pub fn relative(&self, name: &str) -> Self {
        Self::named(&format!("{}{name}", &self.name[..self.name.len() - local(&self.name).len()]))
    }

    pub fn is(&self, name: &str) -> bool {
        local(&self.name).eq_ignore_ascii_case(name)
    }

    pub fn has(&self, name: &str) -> bool {
        self.attributes.iter().any(|attribute| attribute.name.eq_ignore_ascii_case(name))
    }

    pub fn set(&mut self, name: &str, value: impl ToString) {
        let text = format!(" {name}=\"{}\"", escape(&value.to_string()));
        match self.attributes.iter_mut().find(|attribute| attribute.name.eq_ignore_ascii_case(name)) {
            Some(attribute) => attribute.text = text,
            None => self.attributes.push(Attribute { name: name.into(), text }),
        }
    }

    pub fn set_some(&mut self, name: &str, value: Option<impl ToString>) {
        if let Some(value) = value {
            self.set(name, value);
        }
    }

    pub fn unset(&mut self, names: &[&str]) {
        self.attributes.retain(|attribute| !names.iter().any(|name| local(&attribute.name).eq_ignore_ascii_case(name)));
    }

    /// Takes over the namespace declarations of `other` that are missing here.
    pub fn declare_like(&mut self, other: &Self) {
        for attribute in other.attributes.iter().filter(|attribute| attribute.name.starts_with("xmlns:")) {
            if !self.has(&attribute.name) {
                self.attributes.push(attribute.clone());
            }
        }
    }

    pub fn tags(&mut self) -> impl Iterator<Item = &mut Tag> {
        self.children.iter_mut().filter_map(|child| match child {
            Child::Tag(tag) => Some(tag),
            Child::Text(_) => None,
        })
    }

    /// Keeps the child elements for which `keep` holds. Each of the others takes its indentation with it.
    pub fn retain(&mut self, mut keep: impl FnMut(&mut Tag) -> bool) {
        for mut child in std::mem::take(&mut self.children) {
            let kept = match &mut child {
                Child::Tag(tag) => keep(tag),
                Child::Text(_) => true,
            };
            if kept {
                self.children.push(child);
            } else if let Some(Child::Text(before)) = self.children.last_mut() {
                before.truncate(before.trim_end().len());
            }
        }
    }

    pub fn remove(&mut self, names: &[&str]) {
        self.retain(|tag| !names.iter().any(|name| tag.is(name)));
    }

    /// Adds a child before the first that has one of the names in `before`, or else after the last.
    pub fn insert(&mut self, tag: Tag, before: &[&str]) {
        let found = |child: &Child| matches!(child, Child::Tag(tag) if before.iter().any(|name| tag.is(name)));
        let place = if before.is_empty() { None } else { self.children.iter().position(found) };
        let closing = matches!(self.children.last(), Some(Child::Text(_)));
        let at = place.unwrap_or(self.children.len() - usize::from(closing));
        self.children.splice(at..at, [Child::Text("\n".into()), Child::Tag(tag)]);
    }

    pub fn with_text(mut self, text: &str) -> Self {
        self.children.push(Child::Text(escape(text).into()));
        self
    }

    pub fn write(&self, out: &mut String) {
        out.extend(["<", &self.name]);
        out.extend(self.attributes.iter().map(|attribute| attribute.text.as_str()));
        out.push_str(&self.padding);
        if !self.has_end_tag && self.children.iter().all(|child| matches!(child, Child::Text(text) if text.is_empty()))
        {
            return out.push_str("/>");
        }
        out.push('>');
        for child in &self.children {
            match child {
                Child::Text(text) => out.push_str(text),
                Child::Tag(tag) => tag.write(out),
            }
        }
        out.extend(["</", &self.name, ">"]);
    }
}
