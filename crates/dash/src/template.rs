//! URL templates (ISO/IEC 23009-1, 5.3.9.4.4) with the variables that SEA adds.

use std::fmt::Write as _;

use crate::limits::{MAX_TEMPLATE_VARIABLES, MAX_TEMPLATE_WIDTH};

/// An identifier between two dollar signs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Variable {
    RepresentationId,
    Number,
    Time,
    Bandwidth,
    KeyUri,
    Base,
    Query,
    First,
    Last,
}

use Variable::*;

/// What a media segment's URL, or a cryptoperiod's, may hold.
pub(crate) const PER_SEGMENT: &[Variable] = &[RepresentationId, Bandwidth, Number, Time];
/// What an initialization or bitstream switching segment's URL may hold.
pub(crate) const PER_REPRESENTATION: &[Variable] = &[RepresentationId, Bandwidth];
/// What a SEA licence URL may hold (ISO/IEC 23009-4, 6.2.2).
pub(crate) const PER_LICENCE: &[Variable] = &[RepresentationId, Bandwidth, Number, Time, KeyUri];
/// What an authenticity tag's URL may hold (ISO/IEC 23009-4, 5.2.3).
pub(crate) const PER_TAG: &[Variable] = &[RepresentationId, Bandwidth, Number, Time, Base, Query, First, Last];

impl Variable {
    fn name(self) -> &'static str {
        match self {
            RepresentationId => "RepresentationID",
            Number => "Number",
            Time => "Time",
            Bandwidth => "Bandwidth",
            KeyUri => "KeyUri",
            Base => "base",
            Query => "query",
            First => "first",
            Last => "last",
        }
    }
}

/// A variable with its format tag.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Field {
    pub variable: Variable,
    pub width: usize,
    conversion: char,
}

impl Field {
    fn parse(text: &str, allowed: &[Variable]) -> Result<Self, String> {
        let (name, tag) = text.split_once('%').unwrap_or((text, "d"));
        let Some(&variable) = allowed.iter().find(|variable| variable.name().eq_ignore_ascii_case(name)) else {
            let names: Vec<_> = allowed.iter().map(|variable| format!("${}$", variable.name())).collect();
            return Err(format!("a template whose variables are among {}", names.join(", ")));
        };
        let bad_tag = || format!("a template with format tags such as %05d, at most {MAX_TEMPLATE_WIDTH} wide");
        let digits = tag.strip_suffix(['d', 'i', 'u', 'x', 'X', 'o']).ok_or_else(bad_tag)?;
        let width = if digits.is_empty() { 0 } else { digits.parse().map_err(|_| bad_tag())? };
        if width > MAX_TEMPLATE_WIDTH {
            return Err(bad_tag());
        }
        Ok(Self { variable, width, conversion: tag.chars().next_back().unwrap_or('d') })
    }

    pub fn radix(self) -> u32 {
        match self.conversion {
            'x' | 'X' => 16,
            'o' => 8,
            _ => 10,
        }
    }

    pub fn format(self, value: u64) -> String {
        let width = self.width;
        match self.conversion {
            'x' => format!("{value:0width$x}"),
            'X' => format!("{value:0width$X}"),
            'o' => format!("{value:0width$o}"),
            _ => format!("{value:0width$}"),
        }
    }

    /// The field as a template spells it.
    pub fn source(self) -> String {
        match (self.width, self.radix()) {
            (0, 10) => format!("${}$", self.variable.name()),
            (width, _) => format!("${}%0{}{}$", self.variable.name(), width.max(1), self.conversion),
        }
    }

    /// Whether the value differs from one segment to the next.
    pub fn varies(self) -> bool {
        matches!(self.variable, Number | Time)
    }
}

#[derive(Clone, Debug)]
enum Part {
    Text(String),
    Field(Field),
}

/// What the variables stand for.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Values<'a> {
    pub representation_id: &'a str,
    pub bandwidth: u64,
    pub number: u64,
    pub time: u64,
    pub key_uri: &'a str,
    pub base: &'a str,
    pub query: &'a str,
    pub first: u64,
    pub last: Option<u64>,
}

#[derive(Clone, Debug)]
pub(crate) struct Template {
    pub source: String,
    parts: Vec<Part>,
}

impl Template {
    /// The error says what was expected instead.
    pub fn parse(source: &str, allowed: &[Variable]) -> Result<Self, String> {
        if !source.matches('$').count().is_multiple_of(2) {
            return Err("a template whose dollar signs come in pairs (write $$ for a dollar sign)".into());
        }
        if source.split('$').skip(1).step_by(2).filter(|field| !field.is_empty()).count() > MAX_TEMPLATE_VARIABLES {
            return Err(format!("a template with at most {MAX_TEMPLATE_VARIABLES} variables"));
        }
        let mut parts = Vec::new();
        for (place, piece) in source.split('$').enumerate() {
            match (place % 2, piece, parts.last_mut()) {
                (0, more, Some(Part::Text(text))) => text.push_str(more),
                (0, text, _) => parts.push(Part::Text(text.into())),
                (_, "", Some(Part::Text(text))) => text.push('$'),
                (_, field, _) => parts.push(Part::Field(Field::parse(field, allowed)?)),
            }
        }
        Ok(Self { source: source.into(), parts })
    }

    pub fn fields(&self) -> impl Iterator<Item = Field> + '_ {
        self.parts.iter().filter_map(|part| match part {
            Part::Field(field) => Some(*field),
            Part::Text(_) => None,
        })
    }

    pub fn varies(&self) -> bool {
        self.fields().any(Field::varies)
    }

    pub fn expand(&self, values: &Values) -> String {
        self.expand_with(values, |_| None)
    }

    /// Expands the template, letting `instead` supply the text of any field.
    pub fn expand_with(&self, values: &Values, mut instead: impl FnMut(Field) -> Option<String>) -> String {
        let mut out = String::new();
        for part in &self.parts {
            match part {
                Part::Text(text) => out.push_str(text),
                Part::Field(field) => match instead(*field) {
                    Some(text) => out.push_str(&text),
                    None => push_field(&mut out, *field, values),
                },
            }
        }
        out
    }
}

fn push_field(out: &mut String, field: Field, values: &Values) {
    match field.variable {
        RepresentationId => out.push_str(values.representation_id),
        Query => out.push_str(values.query),
        KeyUri => push_uri(out, values.key_uri),
        Base => push_uri(out, values.base),
        Number => out.push_str(&field.format(values.number)),
        Time => out.push_str(&field.format(values.time)),
        Bandwidth => out.push_str(&field.format(values.bandwidth)),
        First => out.push_str(&field.format(values.first)),
        Last => out.push_str(&values.last.map_or_else(|| "Inf".into(), |last| field.format(last))),
    }
}

/// A URI placed in a query must stay one parameter of it.
fn push_uri(out: &mut String, uri: &str) {
    let in_query = out.contains('?');
    for letter in uri.chars() {
        if in_query && matches!(letter, '&' | '#' | '+') {
            let _ = write!(out, "%{:02X}", u32::from(letter));
        } else {
            out.push(letter);
        }
    }
}
