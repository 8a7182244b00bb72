//! `bcast inspect`.

use crate::{
    failure::{Exit, Failure},
    output,
};
use bcast_inspect::{Error, Options, RULES, Report, limits::MAX_IN_MEMORY};
use std::{
    io,
    path::{Path, PathBuf},
};

#[derive(clap::Args)]
pub struct Args {
    /// The file, raw or in hex or base64; `-` for standard input; or the hex or base64 itself
    #[arg(required_unless_present = "rules")]
    file: Option<PathBuf>,
    /// Print the tree as JSON
    #[arg(long)]
    json: bool,
    /// Report each broken SHALL and SHOULD, reading an MPD's segments too; exit 3 on a broken SHALL
    #[arg(long)]
    check: bool,
    /// Show at most this many segments, fragments, keys or objects in each list
    #[arg(long, value_name = "N", default_value_t = Options::default().limit)]
    limit: usize,
    /// List the rules of --check
    #[arg(long, exclusive = true)]
    rules: bool,
}

pub fn run(args: Args) -> Result<(), Failure> {
    let Some(path) = &args.file else {
        RULES
            .iter()
            .for_each(|rule| say!("{:<30}{:<8}{:<24}{}", rule.id, rule.level.to_string(), rule.clause, rule.text));
        return Ok(());
    };
    let mut options = Options::default();
    (options.check, options.limit) = (args.check, args.limit);
    let (name, report) = inspect(path, &options)?;
    output::raw(if args.json { report.json() } else { report.text() }.as_bytes());

    let fault = report.damage.clone().or_else(|| {
        let first = report.findings.first().filter(|_| report.breaks_a_shall())?;
        let place = if first.place.is_empty() { String::new() } else { format!("{}: ", first.place) };
        Some(format!("a SHALL is broken ({}): {place}{}; the report lists them all", first.rule.clause, first.found))
    });
    fault.map_or(Ok(()), |fault| Err(Failure::new(Exit::Malformed, fault).at(name)))
}

/// What to call the input, and its report.
fn inspect(path: &Path, options: &Options) -> Result<(String, Report), Failure> {
    let text = path.to_string_lossy();
    let (name, result) = if text == "-" {
        let bytes = bcast_files::read_from(io::stdin().lock(), None, MAX_IN_MEMORY);
        ("standard input", bytes.map_err(Error::from).and_then(|bytes| bcast_inspect::inspect(&bytes, options)))
    } else if path.exists() {
        (&*text, bcast_inspect::inspect_file(path, options))
    } else if text.contains("://") {
        return Err(Failure::new(Exit::Usage, "inspect follows no URL; download the file and name that").at(text));
    } else {
        match bcast_inspect::inspect(text.as_bytes(), options) {
            Err(Error::Unknown | Error::Empty | Error::Text(_)) => (&*text, bcast_inspect::inspect_file(path, options)),
            pasted => ("the argument", pasted),
        }
    };
    match result {
        Ok(report) => Ok((name.into(), report)),
        Err(Error::Io(error)) => Err(Failure::file(Path::new(name), &error)),
        Err(error) => Err(Failure::new(Exit::Malformed, error).at(name)),
    }
}
