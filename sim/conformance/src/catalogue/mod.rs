//! Requirements and cases, and the files that they are read from.

pub(crate) mod fields;
mod table;

use std::{fmt, fs, path::Path};

use bcast_uicc::settings::{self, Table};

use crate::{Error, Risk, card::CardCase, terminal::TerminalCase};
use fields::{Fields, Read};

/// The most cases, and the most requirements.
const MAX_ENTRIES: usize = 10_000;
const MAX_ID: usize = 64;

macro_rules! built_in {
    ($($name:literal)*) => { [$(($name, include_str!(concat!("../../cases/", $name)))),*] };
}

const BUILT_IN: [(&str, &str); 7] = built_in!("requirements.toml" "cenc.toml" "segments.toml" "messages.toml" "rights.toml" "interface.toml" "card.toml");

/// What the point that is checked rests on. Later variants are weaker.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Basis {
    /// The text of a standard, or another public source.
    Confirmed,
    /// A decision of this project, where the standards are silent or contradict themselves.
    Decided,
    /// A fact recalled from a standard that was not at hand.
    Unconfirmed,
}

const BASES: [(&str, Basis); 3] =
    [("confirmed", Basis::Confirmed), ("decided", Basis::Decided), ("unconfirmed", Basis::Unconfirmed)];

impl fmt::Display for Basis {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(BASES[*self as usize].0)
    }
}

/// What a case tests.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Subject {
    /// A terminal.
    Terminal,
    /// A card.
    Card,
}

impl fmt::Display for Subject {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(if *self == Self::Card { "card" } else { "terminal" })
    }
}

/// One thing that a document asks of a terminal or a card.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Requirement {
    /// The name that cases know it by.
    pub id: String,
    /// The document and its clause, such as `BCAST 6.15.2.2`.
    pub clause: String,
    /// What is asked.
    pub text: String,
    /// Whether every implementation must meet it.
    pub mandatory: bool,
    /// What it rests on.
    pub basis: Basis,
    /// Why it has no case, if it has none.
    pub untested: Option<String>,
}

/// A test case.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Case {
    /// Its stable ID.
    pub id: String,
    /// Its scenario, in a line.
    pub title: String,
    /// What it checks. The basis is the case's own where it states one.
    pub requirement: Requirement,
    pub(crate) script: Script,
    file: String,
    line: Option<usize>,
}

#[derive(Clone, Debug)]
pub(crate) enum Script {
    Terminal(Box<TerminalCase>),
    Card(CardCase),
}

impl Case {
    /// What it tests.
    pub fn subject(&self) -> Subject {
        match self.script {
            Script::Terminal(_) => Subject::Terminal,
            Script::Card(_) => Subject::Card,
        }
    }

    /// The harm that it could do to a real card. This follows from its steps.
    pub fn risks(&self) -> Vec<Risk> {
        match &self.script {
            Script::Terminal(_) => Vec::new(),
            Script::Card(case) => case.risks(),
        }
    }

    pub(crate) fn mistake(&self, problem: impl fmt::Display) -> Error {
        let problem = format!("case {} cannot be set up: {problem}", self.id);
        Error::Catalogue { file: self.file.clone(), line: self.line, problem }
    }
}

/// Requirements, and the cases that check them.
#[derive(Clone, Debug)]
pub struct Catalogue {
    requirements: Vec<Requirement>,
    cases: Vec<Case>,
}

impl Catalogue {
    /// The catalogue that comes with this crate.
    pub fn built_in() -> Self {
        let mut catalogue = Self { requirements: Vec::new(), cases: Vec::new() };
        for (name, text) in BUILT_IN {
            catalogue.add(name, text.as_bytes()).expect("the built-in cases are read by every test");
        }
        catalogue
    }

    /// Adds a file of cases, or a folder's `.toml` files in name order.
    pub fn load(&mut self, path: &Path) -> Result<(), Error> {
        let mut files = vec![path.to_owned()];
        if path.is_dir() {
            let entries = fs::read_dir(path).and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
            files = entries.map_err(Error::file(path))?;
            files.retain(|file| {
                let is_hidden = file.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"."));
                !is_hidden && file.is_file() && file.extension().is_some_and(|end| end.eq_ignore_ascii_case("toml"))
            });
            files.sort();
        }
        if files.is_empty() {
            let problem = "the folder has no .toml file; name the one with the cases".into();
            return Err(Error::Catalogue { file: path.display().to_string(), line: None, problem });
        }
        files.iter().try_for_each(|file| {
            let text = bcast_files::read(file, settings::MAX_BYTES as u64).map_err(Error::file(file))?;
            self.add(&file.display().to_string(), &text)
        })
    }

    /// Adds the contents of a file called `name`, all or nothing. Its cases may check any requirement read so far.
    pub fn add(&mut self, name: &str, file: &[u8]) -> Result<(), Error> {
        let before = (self.requirements.len(), self.cases.len());
        let read = settings::parse(file, |top| {
            top.tables("requirement", |table| self.read_requirement(table))?;
            top.tables("case", |table| self.read_case(table, name)).map(drop)
        });
        read.map_err(|error| {
            self.requirements.truncate(before.0);
            self.cases.truncate(before.1);
            Error::Catalogue { file: name.into(), line: error.line, problem: error.problem }
        })
    }

    fn read_requirement(&mut self, table: &mut Table<'_>) -> Read<()> {
        let requirement = Requirement {
            id: read_id(table, self.requirements.iter().map(|requirement| &requirement.id))?,
            clause: table.need("clause", Fields::string)?,
            text: table.need("text", Fields::string)?,
            mandatory: !table.flag("optional")?,
            basis: table.need("basis", |table, name| table.choice(name, &BASES))?,
            untested: table.string("untested")?,
        };
        self.requirements.push(requirement);
        Ok(())
    }

    fn read_case(&mut self, table: &mut Table<'_>, file: &str) -> Read<()> {
        let id = read_id(table, self.cases.iter().map(|case| &case.id))?;
        let (title, checks) = (table.need("title", Fields::string)?, table.need("checks", Table::text)?);
        let known = self.requirements.iter().find(|known| known.id.eq_ignore_ascii_case(checks));
        let unknown =
            || table.error("checks", "names no requirement; add a [[requirement]] here or in an earlier file");
        let mut requirement = known.ok_or_else(unknown)?.clone();
        requirement.basis = table.choice("basis", &BASES)?.unwrap_or(requirement.basis);
        let script = match CardCase::read(table)? {
            Some(case) => Script::Card(case),
            None => Script::Terminal(Box::new(TerminalCase::read(table)?)),
        };
        self.cases.push(Case { id, title, requirement, script, file: file.into(), line: table.error("id", "").line });
        Ok(())
    }

    /// The requirements, in the order of their files.
    pub fn requirements(&self) -> &[Requirement] {
        &self.requirements
    }

    /// The cases, in the order in which they run.
    pub fn cases(&self) -> &[Case] {
        &self.cases
    }

    /// Keeps the cases that have one of these IDs or clauses; all, if both are empty.
    ///
    /// `KID` stands for `KID-01` and its kin, `6.15.2` for its subclauses too, and `SEA` for a whole document.
    /// Each name must match some case.
    pub fn select(&mut self, ids: &[&str], clauses: &[&str]) -> Result<(), Error> {
        let has_id = |case: &Case, id: &str| is_under(&case.id, id.trim().trim_end_matches(['*', '-']), &['-']);
        let has_clause = |case: &Case, clause: &str| {
            let (own, clause) = (&case.requirement.clause, clause.split_whitespace().collect::<Vec<_>>().join(" "));
            let number = own.rsplit(' ').next().unwrap_or_default();
            [own, number].iter().any(|own| is_under(own, clause.trim_end_matches('.'), &['.', ' ']))
        };
        if let Some(id) = ids.iter().find(|id| !self.cases.iter().any(|case| has_id(case, id))) {
            return Err(Error::NoMatch(format!("the ID {id}")));
        }
        if let Some(clause) = clauses.iter().find(|clause| !self.cases.iter().any(|case| has_clause(case, clause))) {
            return Err(Error::NoMatch(format!("the clause {clause}")));
        }
        if !ids.is_empty() || !clauses.is_empty() {
            self.cases.retain(|case| {
                ids.iter().any(|id| has_id(case, id)) || clauses.iter().any(|clause| has_clause(case, clause))
            });
        }
        Ok(())
    }
}

fn is_under(name: &str, head: &str, separators: &[char]) -> bool {
    name.split_at_checked(head.len()).is_some_and(|(start, rest)| {
        start.eq_ignore_ascii_case(head) && (rest.is_empty() || rest.starts_with(separators))
    })
}

/// An ID names a folder too, so it is kept plain, and differs from the others in more than letter case.
fn read_id<'a>(table: &mut Table<'_>, mut taken: impl ExactSizeIterator<Item = &'a String>) -> Read<String> {
    let id = table.need("id", Fields::string)?;
    let is_plain = id.chars().all(|letter| letter.is_ascii_alphanumeric() || letter == '-') && !id.starts_with('-');
    if taken.len() >= MAX_ENTRIES {
        Err(table.error("id", format_args!("is one more than the {MAX_ENTRIES} that a catalogue holds; split it")))
    } else if !is_plain || id.len() > MAX_ID {
        Err(table.error("id", format_args!("must be at most {MAX_ID} letters, digits and hyphens")))
    } else if taken.any(|other| other.eq_ignore_ascii_case(&id)) {
        Err(table.error("id", "is taken; choose another"))
    } else {
        Ok(id)
    }
}
