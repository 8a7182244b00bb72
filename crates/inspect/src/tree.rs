//! The one model behind both outputs.

use std::fmt::{self, Write as _};
use std::time::{Duration, SystemTime};

use bcast_text::Printable;
use serde::ser::{Serialize, SerializeMap, Serializer};

/// A node whose fields fit within this many columns has them on its own line.
const LINE_WIDTH: usize = 120;

/// A field's value.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Value {
    /// Text, as it was in the file.
    Text(String),
    /// A count, a size or an ID.
    Number(u64),
    /// A length of time. JSON has it in seconds.
    Time(Duration),
    /// Yes or no.
    Flag(bool),
    /// Several texts.
    List(Vec<String>),
}

/// Something in a file: a Period, a box, a key.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Node {
    /// What it is.
    pub kind: &'static str,
    /// Which one it is, where it has a name or a number.
    pub name: Option<String>,
    /// Its fields, in order.
    pub fields: Vec<(&'static str, Value)>,
    /// What it holds.
    pub children: Vec<Node>,
}

macro_rules! value_from {
    ($($source:ty => $convert:expr),* $(,)?) => {$(
        impl From<$source> for Value {
            fn from(value: $source) -> Self {
                $convert(value)
            }
        }
    )*};
}

value_from! {
    String => Value::Text,
    &str => |text: &str| Value::Text(text.into()),
    u64 => Value::Number,
    u32 => |number: u32| Value::Number(number.into()),
    u16 => |number: u16| Value::Number(number.into()),
    u8 => |number: u8| Value::Number(number.into()),
    usize => |number: usize| Value::Number(number as u64),
    bool => Value::Flag,
    Duration => Value::Time,
}

pub(crate) fn shown(value: impl fmt::Display) -> String {
    value.to_string()
}

/// Bytes from a file that ought to be text.
pub(crate) fn lossy(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into()
}

pub(crate) fn date(time: SystemTime) -> Option<String> {
    let nanos = time.duration_since(SystemTime::UNIX_EPOCH).ok()?.as_nanos();
    jiff::Timestamp::from_nanosecond(nanos.try_into().ok()?).ok().map(shown)
}

impl Node {
    pub(crate) fn new(kind: &'static str) -> Self {
        Self { kind, name: None, fields: Vec::new(), children: Vec::new() }
    }

    pub(crate) fn named(kind: &'static str, name: impl fmt::Display) -> Self {
        Self { name: Some(shown(name)).filter(|name| !name.is_empty()), ..Self::new(kind) }
    }

    pub(crate) fn with(mut self, field: &'static str, value: impl Into<Value>) -> Self {
        self.fields.push((field, value.into()));
        self
    }

    pub(crate) fn maybe(self, field: &'static str, value: Option<impl Into<Value>>) -> Self {
        match value {
            Some(value) => self.with(field, value),
            None => self,
        }
    }

    /// Adds a list, unless it is empty.
    pub(crate) fn list(self, field: &'static str, items: impl IntoIterator<Item = impl fmt::Display>) -> Self {
        let items: Vec<_> = items.into_iter().map(shown).collect();
        self.maybe(field, (!items.is_empty()).then_some(Value::List(items)))
    }

    pub(crate) fn holding(mut self, children: impl IntoIterator<Item = Node>) -> Self {
        self.children.extend(children);
        self
    }

    /// The value of a field.
    pub fn field(&self, name: &str) -> Option<&Value> {
        self.fields.iter().find(|(field, _)| *field == name).map(|(_, value)| value)
    }

    /// About how many bytes the node takes without its children.
    pub(crate) fn weight(&self) -> usize {
        let value = |(_, value): &(_, Value)| match value {
            Value::Text(text) => 40 + text.len(),
            Value::List(items) => items.iter().map(|item| 24 + item.len()).sum(),
            _ => 40,
        };
        100 + self.name.as_ref().map_or(0, String::len) + self.fields.iter().map(value).sum::<usize>()
    }

    pub(crate) fn json(&self) -> String {
        let plain = serde_json::to_string_pretty(self).unwrap_or_default();
        // JSON lets through some characters that steer a terminal. They can only be inside strings.
        let mut json = String::with_capacity(plain.len() + 1);
        for letter in plain.chars() {
            if letter < '\x7F' || Printable(letter).to_string().starts_with(letter) {
                json.push(letter);
            } else {
                json.extend(letter.encode_utf16(&mut [0; 2]).iter().map(|unit| format!("\\u{unit:04x}")));
            }
        }
        json + "\n"
    }

    fn write(&self, out: &mut fmt::Formatter<'_>, branch: &str, indent: &str) -> fmt::Result {
        let mut title = self.kind.replace('_', " ");
        self.name.iter().try_for_each(|name| write!(title, " {}", Printable(name)))?;
        let label = |field: &str| field.replace('_', " ").replace("STKM KID", "STKM_KID");
        let inline: Vec<_> = self.fields.iter().map(|(field, value)| format!("{}: {value}", label(field))).collect();
        let line = format!("{branch}{title}  {}", inline.join(", "));
        if inline.is_empty() || line.chars().count() <= LINE_WIDTH {
            writeln!(out, "{}", line.trim_end())?;
        } else {
            writeln!(out, "{branch}{title}")?;
            let bar = if self.children.is_empty() { ' ' } else { '│' };
            for ((field, value), whole) in self.fields.iter().zip(&inline) {
                match value {
                    Value::List(items) if items.len() > 1 && indent.len() + whole.len() > LINE_WIDTH => {
                        writeln!(out, "{indent}{bar}  {}:", label(field))?;
                        items.iter().try_for_each(|item| writeln!(out, "{indent}{bar}    {}", Printable(item)))?;
                    }
                    _ => writeln!(out, "{indent}{bar}  {whole}")?,
                }
            }
        }
        for (place, child) in self.children.iter().enumerate() {
            let (branch, below) =
                if place + 1 == self.children.len() { ("└─ ", "   ") } else { ("├─ ", "│  ") };
            child.write(out, &format!("{indent}{branch}"), &format!("{indent}{below}"))?;
        }
        Ok(())
    }
}

impl fmt::Display for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.write(f, "", "")
    }
}

impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Text(text) => Printable(text).fmt(f),
            Self::Number(number) => number.fmt(f),
            Self::Time(time) => {
                write!(f, "{} s", format!("{:.3}", time.as_secs_f64()).trim_end_matches('0').trim_end_matches('.'))
            }
            Self::Flag(flag) => f.write_str(if *flag { "yes" } else { "no" }),
            Self::List(items) => Printable(items.join("; ")).fmt(f),
        }
    }
}

impl Serialize for Value {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Text(text) => text.serialize(serializer),
            Self::Number(number) => number.serialize(serializer),
            Self::Time(time) => time.as_secs_f64().serialize(serializer),
            Self::Flag(flag) => flag.serialize(serializer),
            Self::List(items) => items.serialize(serializer),
        }
    }
}

impl Serialize for Node {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(None)?;
        map.serialize_entry("kind", &self.kind.to_ascii_lowercase())?;
        self.name.iter().try_for_each(|name| map.serialize_entry("name", name))?;
        self.fields.iter().try_for_each(|(field, value)| map.serialize_entry(&field.to_ascii_lowercase(), value))?;
        if !self.children.is_empty() {
            map.serialize_entry("children", &self.children)?;
        }
        map.end()
    }
}
