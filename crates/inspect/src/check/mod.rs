//! The rules of the three specifications, and what breaks them.

mod fragments;
mod markup;
mod playready;
mod presentation;
pub(crate) mod rules;
mod sea;
mod smartcard;

use std::collections::BTreeMap;
use std::fmt::{self, Display};

pub use self::rules::RULES;
use crate::Node;
use crate::limits::MAX_PLACES_PER_RULE;

/// How binding a rule is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Level {
    /// SHALL, MUST or REQUIRED.
    Shall,
    /// SHOULD or RECOMMENDED, and what a document demands only under a condition that the files cannot show.
    Should,
}

impl Display for Level {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if *self == Self::Shall { "SHALL" } else { "SHOULD" })
    }
}

/// Something that a specification asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Rule {
    /// A name that does not change.
    pub id: &'static str,
    /// How binding it is.
    pub level: Level,
    /// The document and the clause.
    pub clause: &'static str,
    /// What must hold, in our words.
    pub text: &'static str,
}

/// A broken rule.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Finding {
    /// Which.
    pub rule: &'static Rule,
    /// The file, and the line or the byte. Empty if `found` says it.
    pub place: String,
    /// What is there.
    pub found: String,
}

#[derive(Default)]
pub(crate) struct Findings {
    /// The file being read, when it is not the one that the user named.
    pub file: Option<String>,
    /// By level and ID: the first places, and how many more there are.
    by_rule: BTreeMap<(Level, &'static str), (Vec<Finding>, u64)>,
    unchecked: Vec<String>,
    pub segments_read: u64,
    pub segments_tried: u64,
    /// Counted against [`MAX_CHECKED_SEGMENTS`](crate::limits::MAX_CHECKED_SEGMENTS).
    pub effort: u64,
}

impl Findings {
    pub fn locate(&self, place: &str) -> String {
        match &self.file {
            Some(file) if place.is_empty() => file.clone(),
            Some(file) => format!("{place} of {file}"),
            None => place.into(),
        }
    }

    pub fn add(&mut self, rule: &'static Rule, place: &str, found: impl Display) {
        self.add_located(rule, &self.locate(place), found);
    }

    /// For a place that has its file in it already.
    pub fn add_located(&mut self, rule: &'static Rule, place: &str, found: impl Display) {
        let finding = Finding { rule, place: place.into(), found: found.to_string() };
        let (list, more) = self.by_rule.entry((rule.level, rule.id)).or_default();
        if list.contains(&finding) {
            return;
        }
        if list.len() < MAX_PLACES_PER_RULE {
            list.push(finding);
        } else {
            *more += 1;
        }
    }

    /// Says what the check could not look at.
    pub fn unchecked(&mut self, what: impl Display) {
        let what = what.to_string();
        if self.unchecked.len() < MAX_PLACES_PER_RULE && !self.unchecked.contains(&what) {
            self.unchecked.push(what);
        }
    }

    pub fn node(&self) -> Node {
        let broken = |level| self.by_rule.keys().filter(|(found, _)| *found == level).count();
        let rules = self.by_rule.values().map(|(list, more)| {
            let rule = list[0].rule;
            let places = list.iter().map(|finding| Node::named("at", &finding.place).with("found", &*finding.found));
            Node::named("broken", rule.id)
                .with("level", rule.level.to_string())
                .with("clause", rule.clause)
                .with("rule", rule.text)
                .holding(places)
                .holding((*more > 0).then(|| Node::new("not_shown").with("count", *more)))
        });
        Node::new("check")
            .with("SHALLs_broken", broken(Level::Shall))
            .with("SHOULDs_broken", broken(Level::Should))
            .maybe("segments_read", (self.segments_tried > 0).then_some(self.segments_read))
            .holding(rules)
            .holding(self.unchecked.iter().map(|what| Node::new("not_checked").with("text", &**what)))
    }

    pub fn into_list(self) -> Vec<Finding> {
        self.by_rule.into_values().flat_map(|(list, _)| list).collect()
    }
}
