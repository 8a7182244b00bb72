//! The kinds of value that case files have beyond text and numbers.

use bcast_card::CardKind;
use bcast_uicc::{SettingsError, settings::Table};

pub(crate) type Read<T> = Result<T, SettingsError>;

pub(crate) const CARD_KINDS: [(&str, CardKind); 4] = [
    ("bcast-usim", CardKind::BcastUsim),
    ("bsim", CardKind::Bsim),
    ("mbms-usim", CardKind::MbmsUsim),
    ("usim", CardKind::Usim),
];

pub(crate) fn pick<T: Clone>(text: &str, choices: &[(&str, T)]) -> Result<T, String> {
    let found = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(&text.replace('_', "-")));
    found
        .map(|(_, value)| value.clone())
        .ok_or_else(|| format!("choose from {}", choices.iter().map(|(name, _)| *name).collect::<Vec<_>>().join(", ")))
}

pub(crate) trait Fields: Sized {
    fn choice<T: Clone>(&mut self, name: &'static str, choices: &[(&str, T)]) -> Read<Option<T>>;
    /// Items between `separator`s.
    fn list<T>(
        &mut self,
        name: &'static str,
        separator: char,
        item: impl Fn(&str) -> Result<T, String>,
    ) -> Read<Vec<T>>;
    fn string(&mut self, name: &'static str) -> Read<Option<String>>;
    fn bytes(&mut self, name: &'static str) -> Read<Option<Vec<u8>>>;
    fn within(&mut self, name: &'static str, low: u32, high: u32) -> Read<Option<u32>>;
    fn table<T>(&mut self, name: &'static str, read: impl FnMut(&mut Self) -> Read<T>) -> Read<Option<T>>;
}

impl Fields for Table<'_> {
    fn choice<T: Clone>(&mut self, name: &'static str, choices: &[(&str, T)]) -> Read<Option<T>> {
        self.converted(name, |text| pick(text, choices))
    }

    fn list<T>(
        &mut self,
        name: &'static str,
        separator: char,
        item: impl Fn(&str) -> Result<T, String>,
    ) -> Read<Vec<T>> {
        let items = |text: &str| -> Result<Vec<T>, String> {
            text.split(separator).map(str::trim).filter(|text| !text.is_empty()).map(&item).collect()
        };
        Ok(self.converted(name, items)?.unwrap_or_default())
    }

    fn string(&mut self, name: &'static str) -> Read<Option<String>> {
        Ok(self.text(name)?.filter(|text| !text.is_empty()).map(Into::into))
    }

    fn bytes(&mut self, name: &'static str) -> Read<Option<Vec<u8>>> {
        self.converted(name, bcast_text::hex)
    }

    fn within(&mut self, name: &'static str, low: u32, high: u32) -> Read<Option<u32>> {
        match self.number(name)? {
            Some(number) if !(low..=high).contains(&number) => {
                Err(self.error(name, format_args!("must be from {low} to {high}")))
            }
            number => Ok(number),
        }
    }

    fn table<T>(&mut self, name: &'static str, read: impl FnMut(&mut Self) -> Read<T>) -> Read<Option<T>> {
        let mut found = self.tables(name, read)?;
        if found.len() > 1 { Err(self.error(name, "must be one table")) } else { Ok(found.pop()) }
    }
}

/// Hex in which `.` stands for any digit.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Pattern(String);

impl std::str::FromStr for Pattern {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let digits: String = text.split_whitespace().collect();
        let is_hex = digits.chars().all(|digit| digit == '.' || digit.is_ascii_hexdigit());
        if !is_hex || digits.is_empty() || !digits.len().is_multiple_of(2) {
            return Err("write whole bytes in hex, with . for any digit");
        }
        Ok(Self(digits.to_ascii_uppercase()))
    }
}

impl Pattern {
    pub fn begins(&self, bytes: &[u8]) -> bool {
        let mut digits = bytes.iter().flat_map(|byte| [byte >> 4, byte & 15]);
        self.0.chars().all(|wanted| {
            digits.next().is_some_and(|digit| wanted.to_digit(16).is_none_or(|wanted| wanted == u32::from(digit)))
        })
    }

    pub fn occurs_in(&self, bytes: &[u8]) -> bool {
        (0..bytes.len()).any(|start| self.begins(&bytes[start..]))
    }
}

impl std::fmt::Display for Pattern {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}
