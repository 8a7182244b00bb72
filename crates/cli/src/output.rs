//! Standard output and error. Unlike `println!`, these never panic on a closed pipe, and they escape outside text.

use crate::failure::Failure;
use bcast_text::Printable;
use std::{
    fmt,
    io::{self, Write},
    path::Path,
    sync::OnceLock,
};

/// One line of results, on standard output.
macro_rules! say {
    () => { say!("") };
    ($($text:tt)*) => { $crate::output::line(format_args!($($text)*)) };
}

/// One line for the person watching, on standard error.
macro_rules! note {
    () => { note!("") };
    ($($text:tt)*) => { $crate::output::error_line(format_args!($($text)*)) };
}

static FIRST_FAULT: OnceLock<io::Error> = OnceLock::new();

pub fn line(text: fmt::Arguments<'_>) {
    raw(format!("{}\n", Printable(text)).as_bytes());
}

pub fn error_line(text: fmt::Arguments<'_>) {
    // There is nowhere left to report a failure of standard error.
    let _ = io::stderr().write_all(format!("{}\n", Printable(text)).as_bytes());
}

/// Output that its maker has already escaped.
pub fn raw(bytes: &[u8]) {
    let mut stdout = io::stdout().lock();
    if let Err(error) = stdout.write_all(bytes).and_then(|()| stdout.flush()) {
        let _ = FIRST_FAULT.set(error);
    }
}

/// Fails if results were lost, unless their reader had had enough, as `head` does.
pub fn finish() -> Result<(), Failure> {
    match FIRST_FAULT.get() {
        Some(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(Failure::file(Path::new("standard output"), error))
        }
        _ => Ok(()),
    }
}

pub fn shell_word(word: &str) -> String {
    let word = if word.starts_with('-') { format!("./{word}") } else { word.into() };
    let is_plain = word.chars().all(|letter| letter.is_alphanumeric() || "/._-:".contains(letter));
    if is_plain { word } else { format!("'{}'", word.replace('\'', r"'\''")) }
}
