//! Typed attributes, with errors that say where.

use std::str::FromStr;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bcast_text::xml::Element;
use url::Url;

use crate::limits::MAX_URL_LENGTH;
use crate::template::{Template, Variable};
use crate::{ByteRange, Error, Place, time};

pub(crate) type Attribute<T> = Result<Option<T>, Error>;

/// How much of a bad value an error quotes.
const QUOTED: usize = 100;

impl Place {
    pub(crate) fn invalid(self, value: &str, expected: impl Into<String>) -> Error {
        Error::Invalid { place: self, value: value.chars().take(QUOTED).collect(), expected: expected.into() }
    }

    pub(crate) fn not_a_url(self, value: &str, cause: url::ParseError) -> Error {
        self.invalid(value, format!("a URL ({cause})"))
    }

    pub(crate) fn within(&self, count: usize, limit: usize, what: &'static str) -> Result<(), Error> {
        if count > limit { Err(Error::Limit { place: self.clone(), what, limit }) } else { Ok(()) }
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Node<'a> {
    pub element: &'a Element,
    source: &'a str,
}

impl<'a> Node<'a> {
    pub fn new(element: &'a Element, source: &'a str) -> Self {
        Self { element, source }
    }

    pub fn all_children(self) -> impl Iterator<Item = Self> {
        self.element.children.iter().map(move |element| Self { element, ..self })
    }

    pub fn children(self, name: &'static str) -> impl Iterator<Item = Self> {
        self.all_children().filter(move |child| child.element.is(name))
    }

    pub fn child(self, name: &'static str) -> Option<Self> {
        self.children(name).next()
    }

    /// An empty value counts as none.
    pub fn text(self, name: &str) -> Option<&'a str> {
        self.element.attribute(name).filter(|value| !value.is_empty())
    }

    /// The first of an attribute's spellings that is present, or else the first.
    pub fn spelling(self, names: [&'static str; 2]) -> &'static str {
        names.into_iter().find(|name| self.text(name).is_some()).unwrap_or(names[0])
    }

    pub fn place(self) -> Place {
        Place { line: self.element.line, element: self.element.name.chars().take(QUOTED).collect(), attribute: None }
    }

    /// An attribute's place, on its own line where the tag has several.
    pub fn at(self, name: &'static str) -> Place {
        let before = self
            .element
            .find_attribute(name)
            .and_then(|found| self.source.get(self.element.span.start..found.span.start));
        let line = self.element.line + before.unwrap_or_default().matches('\n').count();
        Place { line, attribute: Some(name), ..self.place() }
    }

    pub fn invalid(self, name: &'static str, expected: impl Into<String>) -> Error {
        self.at(name).invalid(self.text(name).unwrap_or_default(), expected)
    }

    pub fn missing(self, what: &'static str) -> Error {
        Error::Missing { place: self.place(), what }
    }

    pub fn read<T>(self, name: &'static str, expected: &str, read: impl FnOnce(&str) -> Option<T>) -> Attribute<T> {
        self.text(name).map(|text| read(text).ok_or_else(|| self.invalid(name, expected))).transpose()
    }

    pub fn parsed<T: FromStr>(self, name: &'static str, expected: &str) -> Attribute<T> {
        self.read(name, expected, |text| text.parse().ok())
    }

    pub fn number(self, name: &'static str) -> Attribute<u64> {
        self.read(name, "a whole number of at most 64 bits", whole_number)
    }

    pub fn positive(self, name: &'static str) -> Attribute<u64> {
        self.read(name, "a whole number above zero", |text| whole_number(text).filter(|number| *number > 0))
    }

    pub fn boolean(self, name: &'static str) -> Attribute<bool> {
        self.read(name, "true or false", boolean)
    }

    pub fn duration(self, name: &'static str) -> Attribute<Duration> {
        self.read(name, "a duration such as PT1M30.5S", time::parse_duration)
    }

    /// `INF` is [`Duration::MAX`]; what is negative is zero.
    pub fn seconds(self, name: &'static str) -> Attribute<Duration> {
        self.read(name, "a number of seconds", |text| {
            let seconds = text.parse::<f64>().ok().filter(|seconds| !seconds.is_nan())?;
            Some(Duration::try_from_secs_f64(seconds.max(0.0)).unwrap_or(Duration::MAX))
        })
    }

    pub fn date(self, name: &'static str) -> Attribute<SystemTime> {
        self.read(name, "a date and time such as 2026-01-31T12:00:00Z", time::parse_date)
    }

    pub fn range(self, name: &'static str) -> Attribute<ByteRange> {
        self.read(name, "a byte range such as 0-499", ByteRange::parse)
    }

    /// A URL, a template or an identifier: text that gets copied into URLs.
    pub fn short(self, name: &'static str) -> Attribute<&'a str> {
        match self.text(name) {
            Some(text) if text.len() > MAX_URL_LENGTH => {
                Err(Error::Limit { place: self.at(name), what: "bytes", limit: MAX_URL_LENGTH })
            }
            text => Ok(text),
        }
    }

    pub fn shared(self, name: &'static str) -> Option<Arc<str>> {
        self.text(name).map(Arc::from)
    }

    pub fn url(self, name: &'static str, base: &Url) -> Attribute<Url> {
        let resolve = |text| crate::resource::join(base, text).map_err(|cause| self.at(name).not_a_url(text, cause));
        self.short(name)?.map(resolve).transpose()
    }

    pub fn template(self, name: &'static str, allowed: &[Variable]) -> Attribute<Template> {
        self.short(name)?.map(|text| Template::parse(text, allowed).map_err(|why| self.invalid(name, why))).transpose()
    }

    /// The element's own text, as base64.
    pub fn base64(self) -> Result<Vec<u8>, Error> {
        bcast_text::base64(self.element.text()).map_err(|_| self.place().invalid(self.element.text(), "base64"))
    }

    /// A URI that names a scheme, in lower case. The standards' own examples have line breaks and spaces in theirs.
    pub fn scheme(self, name: &'static str) -> Option<String> {
        self.text(name).map(|text| text.split_whitespace().collect::<String>().to_ascii_lowercase())
    }
}

pub(crate) fn boolean(text: &str) -> Option<bool> {
    match text.to_ascii_lowercase().as_str() {
        "true" | "1" => Some(true),
        "false" | "0" => Some(false),
        _ => None,
    }
}

/// Some packagers write `2.0` for 2.
fn whole_number(text: &str) -> Option<u64> {
    let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
    whole.parse().ok().filter(|_| fraction.bytes().all(|digit| digit == b'0'))
}
