//! `bcast completions` and `bcast man`, both from the argument definitions.

use crate::{Command, failure::Failure, output};
use clap::CommandFactory;
use std::{
    io,
    path::{Path, PathBuf},
};

#[derive(clap::Args)]
pub struct CompletionArgs {
    /// The shell
    shell: clap_complete::Shell,
}

#[derive(clap::Args)]
pub struct ManArgs {
    /// Write bcast.1 and a page for each command into this folder
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
}

pub fn completions(args: CompletionArgs) -> Result<(), Failure> {
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut Command::command(), "bcast", &mut script);
    output::raw(&script);
    Ok(())
}

pub fn man(args: ManArgs) -> Result<(), Failure> {
    let mut command = Command::command().disable_help_subcommand(true);
    command.build();
    match &args.out {
        Some(folder) => write_pages(&command, folder).map_err(|error| Failure::file(folder, &error)),
        None => {
            output::raw(&page(&command).map_err(|error| Failure::file(Path::new("bcast.1"), &error))?.1);
            Ok(())
        }
    }
}

fn page(command: &clap::Command) -> io::Result<(String, Vec<u8>)> {
    let (man, mut text) = (clap_mangen::Man::new(command.clone()), Vec::new());
    man.render(&mut text)?;
    Ok((man.get_filename(), text))
}

fn write_pages(command: &clap::Command, folder: &Path) -> io::Result<()> {
    let (name, text) = page(command)?;
    bcast_files::write(bcast_files::place_inside(folder, name)?, &text)?;
    command.get_subcommands().try_for_each(|subcommand| write_pages(subcommand, folder))
}

#[test]
fn the_argument_definitions_are_consistent() {
    Command::command().debug_assert();
}
