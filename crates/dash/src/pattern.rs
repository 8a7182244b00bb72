//! A template resolved against a base URL, with `$Number$` and `$Time$` left open.

use percent_encoding::percent_decode_str;
use url::Url;

use crate::resource::join;
use crate::template::{Field, Template, Values, Variable};

/// Stands for an open field while a URL is resolved or turned into a path: neither changes plain letters.
/// Text that holds it by chance is taken for a field, and then fails the comparison that follows every use.
pub(crate) const MARK: &str = "qzxopenfieldxzq";

#[derive(Clone, Debug)]
pub(crate) struct Pattern {
    /// The URL, with [`MARK`] in place of each field.
    pub url: Url,
    pub fields: Vec<Field>,
}

impl Pattern {
    pub fn new(template: &Template, values: &Values, base: &Url) -> Option<Self> {
        let marked = template.expand_with(values, |field| field.varies().then(|| MARK.into()));
        let url = join(base, &marked).ok()?;
        Some(Self { url, fields: template.fields().filter(|field| field.varies()).collect() })
    }

    /// Turns a reference derived from [`Pattern::url`] back into a template.
    pub fn template(&self, marked: &str) -> String {
        let mut fields = self.fields.iter();
        let mut pieces = marked.split(MARK).map(|piece| piece.replace('$', "$$"));
        let first = pieces.next().unwrap_or_default();
        pieces.fold(first, |out, piece| out + &fields.next().map_or(MARK.into(), |field| field.source()) + &piece)
    }
}

/// A URL as it is compared: senders differ in what they percent-encode.
pub(crate) fn comparable(url: &Url) -> Vec<u8> {
    percent_decode_str(&url[..url::Position::AfterQuery]).collect()
}

/// The values that a URL gives to a pattern's fields.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Bound {
    pub number: Option<u64>,
    pub time: Option<u64>,
}

#[derive(Debug)]
pub(crate) struct Matcher {
    prefix: Vec<u8>,
    /// Each field, and the text after it.
    steps: Vec<(Field, Vec<u8>)>,
}

impl Matcher {
    pub fn new(pattern: &Pattern) -> Self {
        let mut pieces = pattern.url.as_str().split(MARK).map(|piece| percent_decode_str(piece).collect());
        let prefix = pieces.next().unwrap_or_default();
        Self { prefix, steps: pattern.fields.iter().copied().zip(pieces).collect() }
    }

    pub fn matches(&self, url: &[u8]) -> Option<Bound> {
        bind(&self.steps, url.strip_prefix(&self.prefix[..])?, Bound::default())
    }
}

/// Only a variable's first field is searched for, so there are two levels of choice at most.
fn bind(steps: &[(Field, Vec<u8>)], text: &[u8], bound: Bound) -> Option<Bound> {
    let Some(((field, after), steps)) = steps.split_first() else { return text.is_empty().then_some(bound) };
    let is_number = field.variable == Variable::Number;
    let attempt = |value| {
        let rest = text.strip_prefix(field.format(value).as_bytes())?.strip_prefix(&after[..])?;
        let bound =
            if is_number { Bound { number: Some(value), ..bound } } else { Bound { time: Some(value), ..bound } };
        bind(steps, rest, bound)
    };
    if let Some(value) = if is_number { bound.number } else { bound.time } {
        return attempt(value);
    }
    let mut value = 0u64;
    for (length, &byte) in (1..=field.width.max(22)).zip(text) {
        value =
            value.checked_mul(field.radix().into())?.checked_add(char::from(byte).to_digit(field.radix())?.into())?;
        if length >= field.width
            && let Some(bound) = attempt(value)
        {
            return Some(bound);
        }
    }
    None
}
