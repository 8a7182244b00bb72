//! `bcast decrypt`.

use crate::{
    failure::{Exit, Failure},
    key_options::KeyOptions,
    report::{self, Progress, counted},
};
use bcast_files::WholeFile;
use bcast_stream::{Input, Summary};
use indicatif::DecimalBytes;
use std::{
    fs::File,
    io::{self, IsTerminal, Write},
    ops::ControlFlow,
    path::{Path, PathBuf},
};

#[derive(clap::Args)]
pub struct Args {
    /// MP4 or DCF files, read as one stream: an init segment and its media segments, say. `-` is standard input
    #[arg(value_name = "INPUT", required = true)]
    inputs: Vec<PathBuf>,
    /// The clear file, which appears only once it is complete. `-` is standard output
    #[arg(long, short, value_name = "FILE")]
    out: PathBuf,
    #[command(flatten)]
    keys: KeyOptions,
}

fn is_standard(path: &Path) -> bool {
    path == Path::new("-")
}

/// The stream as a file: unbuffered, and seekable if it is one.
#[cfg(unix)]
fn as_file(stream: impl std::os::fd::AsFd) -> io::Result<File> {
    stream.as_fd().try_clone_to_owned().map(File::from)
}

#[cfg(windows)]
fn as_file(stream: impl std::os::windows::io::AsHandle) -> io::Result<File> {
    stream.as_handle().try_clone_to_owned().map(File::from)
}

pub fn run(args: Args) -> Result<(), Failure> {
    if is_standard(&args.out) && io::stdout().is_terminal() {
        return Err(Failure::new(Exit::Usage, "standard output is a terminal; name a file with --out, or add a pipe"));
    }
    let input = |path: &PathBuf| match is_standard(path) {
        true => as_file(io::stdin()).map(|file| Input::file("standard input", file)),
        // A missing file is reported before the card is asked for anything.
        false => path.metadata().map(|_| Input::path(path)),
    };
    let inputs = args
        .inputs
        .iter()
        .map(|path| input(path).map_err(|error| Failure::file(path, &error)))
        .collect::<Result<Vec<_>, _>>()?;
    let length = |path: &PathBuf| path.metadata().ok().filter(|file| file.is_file()).map(|file| file.len());
    let total: Option<u64> = args.inputs.iter().map(length).sum();

    let name = if is_standard(&args.out) { Path::new("standard output") } else { &args.out };
    let failed = |error| Failure::file(name, &error);
    let mut whole = (!is_standard(&args.out)).then(|| WholeFile::create(&args.out)).transpose().map_err(failed)?;
    let output: Box<dyn Write + Send> = match &mut whole {
        Some(file) => Box::new(file),
        None => Box::new(as_file(io::stdout()).map_err(failed)?),
    };

    let (keyring, mut progress) = (args.keys.keyring()?, Progress::new());
    let outcome = bcast_receiver::decrypt(&keyring, inputs, &name.to_string_lossy(), output, move |done: &Summary| {
        progress.show(done.bytes_read, total, || DecimalBytes(done.bytes_read).to_string());
        ControlFlow::Continue(())
    });
    let done = outcome.inspect_err(|_| report::card(&keyring.status()))?;
    whole.map(WholeFile::commit).transpose().map_err(failed)?;
    let what = match (done.samples, done.dcfs) {
        (0, 0) => "Nothing was encrypted".into(),
        (0, dcfs) => format!("Opened {}", counted(dcfs, "DCF")),
        (samples, _) => format!("Decrypted {}", counted(samples, "sample")),
    };
    note!("{what}; wrote {} to {}.", DecimalBytes(done.bytes_written), name.display());
    report::card(&keyring.status());
    Ok(())
}
