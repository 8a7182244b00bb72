//! `bcast conform`.

use crate::{
    card_options::{CardName, read_profile, readers, simulate},
    failure::{Exit, Failure},
    interrupt::on_interrupt,
    output,
    receive::{address, seconds},
};
use bcast_conformance::{Case, Catalogue, Error, Laboratory, Outcome, Program, Report, Risk, Verdict, VirtualReader};
use bcast_files::WholeFile;
use std::{io::Write, net::SocketAddr, path::PathBuf, time::Duration};

#[derive(clap::Args)]
#[command(args_conflicts_with_subcommands = true)]
pub struct Args {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    selection: Selection,
    /// Test this terminal, with the simulated card in a virtual reader. No shell runs the command
    ///
    /// It needs {source}, the MPD's URL or an SDP file, and {out}, a folder for the clear media; {reader} is the
    /// reader's name. Some cases need {ltkm}, {stkm}, {pin}, {parental-pin}, {tbk}, {bsf}, {issuer},
    /// {ltkm-port} or {output}, and are skipped without them. A placeholder that a case has no value for is left
    /// out, with the option before it. Leading NAME=VALUE words set the environment.
    /// A broadcast comes as the pcap file {capture} if the command has that, and otherwise over loopback.
    ///
    /// Example: 'BCAST_PIN={pin} bcast receive {source} --card pcsc:{reader} --out {out} --pcap {capture}'
    #[arg(long, value_name = "COMMAND", conflicts_with = "card", help_heading = "A terminal")]
    terminal: Option<String>,
    /// Fail a case that the terminal has not finished after this long
    #[arg(long, value_name = "SECONDS", value_parser = seconds, default_value = "30", help_heading = "A terminal")]
    timeout: Duration,
    /// Where the virtual reader listens for a card [default: 127.0.0.1:35963]
    #[arg(long, value_name = "ADDR", value_parser = address, requires = "terminal", help_heading = "A terminal")]
    vpcd: Option<SocketAddr>,
    /// That reader's name in PC/SC [default: "Virtual PCD 00 00"]
    #[arg(long, value_name = "NAME", requires = "terminal", help_heading = "A terminal")]
    reader: Option<String>,
    /// Test this card: pcsc[:READER], or sim:PROFILE.toml
    #[arg(long, value_name = "CARD", value_parser = CardName::parse, help_heading = "A card")]
    card: Option<CardName>,
    /// The card's test profile: its kind, IMSI, K and OPc, and any PINs and SMK
    #[arg(long, value_name = "FILE", requires = "card", help_heading = "A card")]
    profile: Option<PathBuf>,
    /// Also run the cases that present wrong PINs
    #[arg(long, requires = "card", help_heading = "A card")]
    may_block_pin: bool,
    /// Also run the cases that overwrite and spend the card's purses
    #[arg(long, requires = "card", help_heading = "A card")]
    may_spend_credit: bool,
    /// Also run the cases that delete keys or replace the bootstrapped one
    #[arg(long, requires = "card", help_heading = "A card")]
    may_delete_keys: bool,
    /// Write the report as one HTML page, with a sequence diagram for each failed case
    #[arg(long, value_name = "FILE", help_heading = "Reports")]
    html: Option<PathBuf>,
    /// Write the report as JUnit XML
    #[arg(long, value_name = "FILE", help_heading = "Reports")]
    junit: Option<PathBuf>,
    /// Write the report as JSON
    #[arg(long, value_name = "FILE", help_heading = "Reports")]
    json: Option<PathBuf>,
}

#[derive(clap::Subcommand)]
enum Command {
    /// List the cases
    List(Selection),
    /// Print the table from requirement to case, in Markdown
    Requirements {
        /// Add the cases in this TOML file, or in a folder of them; repeatable
        #[arg(long, value_name = "PATH")]
        catalogue: Vec<PathBuf>,
    },
    /// Write every case as files, the same bytes for the same seed
    Export {
        /// A new or empty folder
        #[arg(value_name = "DIR")]
        folder: PathBuf,
        #[command(flatten)]
        selection: Selection,
    },
}

#[derive(clap::Args)]
#[command(next_help_heading = "Cases")]
struct Selection {
    /// Only this case, or a family such as KID; repeatable
    #[arg(long = "case", value_name = "ID", value_delimiter = ',')]
    cases: Vec<String>,
    /// Only the cases of this clause and its subclauses, such as 6.15.2 or 'SEA 6.4'; repeatable
    #[arg(long = "clause", value_name = "CLAUSE", value_delimiter = ',')]
    clauses: Vec<String>,
    /// Add the cases in this TOML file, or in a folder of them; repeatable
    #[arg(long, value_name = "PATH")]
    catalogue: Vec<PathBuf>,
    /// The number that all keys follow from
    #[arg(long, value_name = "N", default_value = "1")]
    seed: u64,
}

fn catalogue(additions: &[PathBuf]) -> Result<Catalogue, Error> {
    let mut catalogue = Catalogue::built_in();
    additions.iter().try_for_each(|path| catalogue.load(path))?;
    Ok(catalogue)
}

impl Selection {
    fn laboratory(&self) -> Result<Laboratory, Error> {
        let [ids, clauses] =
            [&self.cases, &self.clauses].map(|names| names.iter().map(String::as_str).collect::<Vec<_>>());
        let mut laboratory = Laboratory::new(catalogue(&self.catalogue)?);
        laboratory.catalogue.select(&ids, &clauses)?;
        laboratory.seed = self.seed;
        Ok(laboratory)
    }
}

pub fn run(args: Args) -> Result<(), Failure> {
    match &args.command {
        None => return test(&args),
        Some(Command::List(selection)) => {
            let laboratory = selection.laboratory()?;
            say!("{}", Case::HEADING);
            laboratory.catalogue.cases().iter().for_each(|case| say!("{case}"));
        }
        Some(Command::Requirements { catalogue: additions }) => {
            catalogue(additions)?.to_markdown().lines().for_each(|line| say!("{line}"));
        }
        Some(Command::Export { folder, selection }) => {
            let laboratory = selection.laboratory()?;
            laboratory.export(folder)?;
            say!("Cases written to {}: {}", folder.display(), laboratory.catalogue.cases().len());
        }
    }
    Ok(())
}

fn test(args: &Args) -> Result<(), Failure> {
    let mut laboratory = args.selection.laboratory()?;
    laboratory.time_limit = args.timeout;
    // Opened first, so that a wrong path does not cost a whole run.
    let forms = [
        (&args.html, Report::to_html as fn(&Report) -> String),
        (&args.junit, Report::to_junit),
        (&args.json, Report::to_json),
    ];
    let mut files: Vec<(&PathBuf, _, _)> = Vec::new();
    for (path, form) in forms.into_iter().filter_map(|(path, form)| Some((path.as_ref()?, form))) {
        if files.iter().any(|(other, ..)| *other == path) {
            return Err(Failure::new(Exit::Usage, "two reports have this name; give each its own").at(path.display()));
        }
        files.push((path, form, WholeFile::create(path).map_err(|error| Failure::file(path, &error))?));
    }
    let stop = laboratory.stop.clone();
    on_interrupt(move || stop.set())?;

    let report = args.run_cases(&laboratory)?;
    say!();
    say!("{report}");
    for (path, form, mut file) in files {
        file.write_all(form(&report).as_bytes())
            .and_then(|()| file.commit())
            .map_err(|error| Failure::file(path, &error))?;
    }
    match report.count_mandatory(Verdict::Fail) {
        0 if report.count(Verdict::Skip) == report.outcomes.len() => {
            Err(Failure::new(Exit::Usage, "every case was skipped; its row says what it needs"))
        }
        0 => Ok(()),
        count => {
            let hint = if args.html.is_some() { "" } else { "; --html FILE shows the exchanges" };
            Err(Failure::new(Exit::NotDelivered, format_args!("mandatory cases failed: {count}{hint}")))
        }
    }
}

impl Args {
    fn run_cases(&self, laboratory: &Laboratory) -> Result<Report, Failure> {
        let mut heading = Some(Case::HEADING);
        let progress = |outcome: &Outcome| {
            heading.take().into_iter().for_each(|heading| say!("      {heading}"));
            output::raw(format!("{outcome}\n").as_bytes());
        };
        if let Some(command) = &self.terminal {
            let VirtualReader { address, name } = VirtualReader::default();
            let reader =
                VirtualReader { address: self.vpcd.unwrap_or(address), name: self.reader.clone().unwrap_or(name) };
            return Ok(laboratory.test_terminal(Program::new(command, reader)?, progress)?);
        }
        let (card, profile) = match (&self.card, self.profile.as_deref()) {
            (None, _) => return Ok(laboratory.test_own_stack(progress)?),
            (Some(CardName::Reader(_)), None) => {
                return Err(Failure::new(
                    Exit::Usage,
                    "a card's cases need its keys; give its test profile with --profile",
                ));
            }
            (Some(CardName::Reader(reader)), Some(profile)) => {
                let profile = read_profile(profile)?;
                (readers::connect(reader.as_deref())?, profile)
            }
            (Some(CardName::Simulated(path)), profile) => {
                (Box::new(simulate(&read_profile(path)?, None, &[])?) as _, read_profile(profile.unwrap_or(path))?)
            }
        };
        let flags = [
            (self.may_block_pin, Risk::BlockPin),
            (self.may_spend_credit, Risk::SpendCredit),
            (self.may_delete_keys, Risk::DeleteKeys),
        ];
        let accepted: Vec<_> = flags.into_iter().filter_map(|(given, risk)| given.then_some(risk)).collect();
        Ok(laboratory.test_card(card, &profile, &accepted, progress)?)
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let exit = match &error {
            Error::File { path, cause } => return Self::file(path, cause),
            Error::Catalogue { .. } => Exit::Malformed,
            Error::NoMatch(_) | Error::Command(_) | Error::NotEmpty(_) | Error::OtherCard { .. } => Exit::Usage,
            Error::Card(_) | Error::NoPin | Error::Reader { .. } => Exit::Card,
            _ => Exit::NotDelivered,
        };
        Self::new(exit, error)
    }
}
