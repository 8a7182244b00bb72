//! What came of a run, and the forms that it can be written in.

mod html;
pub(crate) mod json;
mod junit;

use std::{fmt, time::Duration};

use bcast_text::Printable;

use crate::{Case, Exchange};

/// How much of the end of what a terminal prints is kept, in bytes.
pub(crate) const MAX_PRINTED: usize = 8192;
/// The most exchanges that a report shows for a case.
const MAX_SHOWN: usize = 400;

/// Whether a case passed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Verdict {
    /// Every check held.
    Pass,
    /// A check did not hold.
    Fail,
    /// It was not run.
    Skip,
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(["pass", "fail", "skip"][*self as usize])
    }
}

/// One thing that was expected, and what happened.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Check {
    /// What a correct implementation does.
    pub expected: String,
    /// What this one did.
    pub happened: String,
    /// Whether the two agree.
    pub passed: bool,
}

impl Check {
    pub(crate) fn new(expected: impl fmt::Display, happened: impl fmt::Display, passed: bool) -> Self {
        Self { expected: expected.to_string(), happened: happened.to_string(), passed }
    }
}

/// What came of one case. It shows as a row of the table, with its failed checks below.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Outcome {
    /// The case.
    pub case: Case,
    /// Why it was not run, if it was not.
    pub skipped: Option<String>,
    /// The checks that were made.
    pub checks: Vec<Check>,
    /// The first exchanges.
    pub exchanges: Vec<Exchange>,
    /// How many more there were.
    pub exchanges_left_out: usize,
    /// The end of what the terminal printed, with control characters escaped.
    pub printed: String,
    /// How long it took.
    pub time: Duration,
}

impl Outcome {
    pub(crate) fn skipped(case: &Case, why: String) -> Self {
        Self { skipped: Some(why), ..Self::judged(case, Vec::new(), Vec::new(), "") }
    }

    pub(crate) fn judged(case: &Case, checks: Vec<Check>, mut exchanges: Vec<Exchange>, printed: &str) -> Self {
        let exchanges_left_out = exchanges.len().saturating_sub(MAX_SHOWN);
        exchanges.truncate(MAX_SHOWN);
        let tail = &printed[printed.ceil_char_boundary(printed.len().saturating_sub(MAX_PRINTED))..];
        let printed = tail.lines().map(|line| Printable(line).to_string()).collect::<Vec<_>>().join("\n");
        Self { case: case.clone(), skipped: None, checks, exchanges, exchanges_left_out, printed, time: Duration::ZERO }
    }

    /// Whether it passed.
    pub fn verdict(&self) -> Verdict {
        match self.failures().next() {
            _ if self.skipped.is_some() => Verdict::Skip,
            Some(_) => Verdict::Fail,
            None => Verdict::Pass,
        }
    }

    /// The checks that did not hold.
    pub fn failures(&self) -> impl Iterator<Item = &Check> {
        self.checks.iter().filter(|check| !check.passed)
    }
}

/// A row of the table, without a verdict.
impl fmt::Display for Case {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (clause, title) = (Printable(&self.requirement.clause).to_string(), Printable(&self.title));
        write!(f, "{:<14} {clause:<18} {:<9} {:<11} {title}", self.id, self.level(), self.requirement.basis)
    }
}

impl Case {
    /// The heading of the rows that cases show as.
    pub const HEADING: &str = "CASE           CLAUSE             LEVEL     BASIS       SCENARIO";

    fn level(&self) -> &'static str {
        if self.requirement.mandatory { "mandatory" } else { "optional" }
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.verdict() {
            Verdict::Fail => write!(f, "FAIL  {}", self.case)?,
            verdict => write!(f, "{verdict}  {}", self.case)?,
        }
        if let Some(why) = &self.skipped {
            write!(f, " ({why})")?;
        }
        self.failures().try_for_each(|Check { expected, happened, .. }| {
            write!(f, "\n        expected: {}\n        happened: {}", Printable(expected), Printable(happened))
        })
    }
}

/// What came of a run. It shows as a line of totals.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Report {
    /// What was tested.
    pub under_test: String,
    /// The seed of the keys.
    pub seed: u64,
    /// How long it took.
    pub time: Duration,
    /// In the catalogue's order.
    pub outcomes: Vec<Outcome>,
}

impl Report {
    /// How many cases have this verdict.
    pub fn count(&self, verdict: Verdict) -> usize {
        self.outcomes.iter().filter(|outcome| outcome.verdict() == verdict).count()
    }

    /// How many mandatory cases have this verdict.
    pub fn count_mandatory(&self, verdict: Verdict) -> usize {
        self.outcomes
            .iter()
            .filter(|outcome| outcome.verdict() == verdict && outcome.case.requirement.mandatory)
            .count()
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} passed", self.count(Verdict::Pass))?;
        for (verdict, name) in [(Verdict::Fail, "failed"), (Verdict::Skip, "skipped")] {
            match self.count(verdict) {
                0 => write!(f, ", 0 {name}")?,
                count => write!(f, ", {count} {name} ({} mandatory)", self.count_mandatory(verdict))?,
            }
        }
        write!(f, " in {:.1} s", self.time.as_secs_f64())
    }
}

/// Text for XML or HTML, where not even an escaped control character is allowed.
fn escaped(text: &str) -> String {
    let lines: Vec<_> =
        text.lines().map(|line| Printable(line).to_string().replace(['\u{FFFE}', '\u{FFFF}'], "\u{FFFD}")).collect();
    lines.iter().map(|line| bcast_text::xml::escape(line)).collect::<Vec<_>>().join("\n")
}
