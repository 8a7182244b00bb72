//! TOML settings as people type them, for the simulators' files. Errors give a line, and never quote a value.

use std::{fmt::Display, str::FromStr};

use toml::{
    Spanned,
    de::{DeTable, DeValue},
};

/// The largest settings file, in bytes.
pub const MAX_BYTES: usize = 4 << 20;

/// What is wrong with a card profile or another settings file.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{}{problem}", line.map(|line| format!("line {line}: ")).unwrap_or_default())]
#[non_exhaustive]
pub struct SettingsError {
    /// The line, from 1, if the fault has one.
    pub line: Option<usize>,
    /// The cause and its remedy.
    pub problem: String,
}

impl SettingsError {
    pub(crate) fn new(problem: impl Display) -> Self {
        Self { line: None, problem: problem.to_string() }
    }

    fn at(source: &str, offset: usize, problem: impl Display) -> Self {
        let line = 1 + source.bytes().take(offset).filter(|&byte| byte == b'\n').count();
        Self { line: Some(line), ..Self::new(problem) }
    }
}

/// Reads a file of format 1 in any encoding, handing its top table to `read`.
pub fn parse<T>(
    file: &[u8],
    read: impl FnOnce(&mut Table<'_>) -> Result<T, SettingsError>,
) -> Result<T, SettingsError> {
    if file.len() > MAX_BYTES {
        return Err(SettingsError::new(format_args!("the file is over {MAX_BYTES} bytes; is it the right one?")));
    }
    let decoded = bcast_text::decode(file).map_err(SettingsError::new)?;
    // Word processors and old editors leave these, and no setting here can hold one.
    let plain = |c| match c {
        '\r' => '\n',
        '\u{A0}' => ' ',
        '“' | '”' => '"',
        other => other,
    };
    let source = zeroize::Zeroizing::new(decoded.replace("\r\n", "\n").chars().map(plain).collect::<String>());
    let root = DeTable::parse(&source).map_err(|error| {
        SettingsError::at(
            &source,
            error.span().map_or(0, |span| span.start),
            format_args!("not TOML: {}", error.message()),
        )
    })?;
    Table::read(&source, root.get_ref(), None, |table| match table.number::<u32>("format")? {
        Some(1) => read(table),
        Some(other) => Err(table.error("format", format_args!("is {other}, and this version reads format 1"))),
        None => Err(SettingsError::new("`format` is missing; begin the file with `format = 1`")),
    })
}

/// A table whose keys match in any letter case. One that nobody asks for is an error, since it may be a typing slip.
pub struct Table<'a> {
    source: &'a str,
    entries: &'a DeTable<'a>,
    offset: Option<usize>,
    asked: Vec<&'static str>,
}

fn same_name(typed: &str, name: &str) -> bool {
    typed.replace('-', "_").eq_ignore_ascii_case(name)
}

impl<'a> Table<'a> {
    fn read<T>(
        source: &'a str,
        entries: &'a DeTable<'a>,
        offset: Option<usize>,
        read: impl FnOnce(&mut Self) -> Result<T, SettingsError>,
    ) -> Result<T, SettingsError> {
        let mut table = Self { source, entries, offset, asked: Vec::new() };
        let value = read(&mut table)?;
        let mut unused = table.asked.clone();
        for key in entries.keys() {
            if unused.extract_if(.., |name| same_name(key.get_ref(), name)).count() == 0 {
                let problem = format!(
                    "this setting is unknown here, or given twice; the settings are {}",
                    table.asked.join(", ")
                );
                return Err(SettingsError::at(source, key.span().start, problem));
            }
        }
        Ok(value)
    }

    fn find(&self, name: &str) -> Option<&'a Spanned<DeValue<'a>>> {
        self.entries.iter().find(|(key, _)| same_name(key.get_ref(), name)).map(|(_, value)| value)
    }

    fn ask(&mut self, name: &'static str) -> Option<&'a DeValue<'a>> {
        if !self.asked.contains(&name) {
            self.asked.push(name);
        }
        self.find(name).map(Spanned::get_ref)
    }

    /// An error about one setting, on its line or else on its table's.
    pub fn error(&self, name: &str, problem: impl Display) -> SettingsError {
        let problem = format!("`{name}` {problem}");
        match self.find(name).map(|value| value.span().start).or(self.offset) {
            Some(offset) => SettingsError::at(self.source, offset, problem),
            None => SettingsError::new(problem),
        }
    }

    /// Makes the setting that `read` reads a required one.
    pub fn need<T>(
        &mut self,
        name: &'static str,
        read: impl FnOnce(&mut Self, &'static str) -> Result<Option<T>, SettingsError>,
    ) -> Result<T, SettingsError> {
        read(self, name)?.ok_or_else(|| self.error(name, "is missing; add it"))
    }

    /// Text, trimmed. Digits may come without quotes.
    pub fn text(&mut self, name: &'static str) -> Result<Option<&'a str>, SettingsError> {
        match self.ask(name) {
            None => Ok(None),
            Some(DeValue::String(text)) => Ok(Some(text.trim())),
            Some(DeValue::Integer(digits)) if digits.radix() == 10 => Ok(Some(digits.as_str())),
            Some(_) => Err(self.error(name, "must be text in quotes")),
        }
    }

    /// Text as `convert` reads it.
    pub fn converted<T, E: Display>(
        &mut self,
        name: &'static str,
        convert: impl Fn(&str) -> Result<T, E>,
    ) -> Result<Option<T>, SettingsError> {
        self.text(name)?.map(convert).transpose().map_err(|cause| self.error(name, format_args!("is wrong: {cause}")))
    }

    /// Text as its type reads it.
    pub fn parsed<T: FromStr<Err: Display>>(&mut self, name: &'static str) -> Result<Option<T>, SettingsError> {
        self.converted(name, str::parse)
    }

    /// A whole number, with or without quotes.
    pub fn number<T: TryFrom<u64>>(&mut self, name: &'static str) -> Result<Option<T>, SettingsError> {
        let number = match self.ask(name) {
            None => return Ok(None),
            Some(DeValue::Integer(digits)) => u64::from_str_radix(digits.as_str(), digits.radix()).ok(),
            Some(other) => other.as_str().and_then(|text| text.trim().parse().ok()),
        };
        let bits = 8 * size_of::<T>();
        let wrong = || self.error(name, format_args!("must be a whole number from 0 that fits {bits} bits"));
        number.and_then(|number| number.try_into().ok()).map(Some).ok_or_else(wrong)
    }

    /// `true` or `false`; absent is false.
    pub fn flag(&mut self, name: &'static str) -> Result<bool, SettingsError> {
        self.ask(name).map_or(Some(false), DeValue::as_bool).ok_or_else(|| self.error(name, "must be true or false"))
    }

    /// The tables of this name: none, one, or a list.
    pub fn tables<T>(
        &mut self,
        name: &'static str,
        mut read: impl FnMut(&mut Self) -> Result<T, SettingsError>,
    ) -> Result<Vec<T>, SettingsError> {
        let values: Vec<_> = match self.ask(name) {
            Some(DeValue::Array(values)) => values.iter().collect(),
            _ => self.find(name).into_iter().collect(),
        };
        let read_one = |value: &'a Spanned<DeValue<'a>>| {
            let entries = value.get_ref().as_table().ok_or_else(|| self.error(name, "must be a table"))?;
            Self::read(self.source, entries, Some(value.span().start), &mut read)
        };
        values.into_iter().map(read_one).collect()
    }
}

/// Text as a TOML string.
pub fn quoted(text: &str) -> String {
    toml::Value::from(text).to_string()
}
