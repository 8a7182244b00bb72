//! Key messages named on the command line.

use crate::failure::{Exit, Failure};
use std::{
    fs, io,
    path::{Path, PathBuf},
};

/// Room for the longest UDP datagram as spaced hex in UTF-16.
const MAX_MESSAGE_FILE: u64 = 1 << 20;

/// One key message, saved raw or as hex or base64.
pub fn key_message(path: &Path) -> Result<Vec<u8>, Failure> {
    let file = bcast_files::read(path, MAX_MESSAGE_FILE).map_err(|error| Failure::file(path, &error))?;
    let message = bcast_text::binary(&file).map_err(|error| Failure::new(Exit::Malformed, error).at(path.display()))?;
    Ok(message.into_owned())
}

/// The files that `--ltkm` or `--stkm` stand for: each file itself, and each folder's files in name order.
pub fn message_files(paths: &[PathBuf]) -> Result<Vec<PathBuf>, Failure> {
    let mut files = Vec::new();
    for path in paths {
        if path.is_dir() {
            files.extend(in_name_order(path).map_err(|error| Failure::file(path, &error))?);
        } else {
            files.push(path.clone());
        }
    }
    Ok(files)
}

fn in_name_order(folder: &Path) -> io::Result<Vec<PathBuf>> {
    let mut files = fs::read_dir(folder)?.map(|entry| Ok(entry?.path())).collect::<io::Result<Vec<_>>>()?;
    files.retain(|file| file.is_file() && !is_clutter(&name_of(file)));
    files.sort_by_cached_key(|file| (with_padded_numbers(&name_of(file)), file.clone()));
    Ok(files)
}

fn name_of(file: &Path) -> String {
    file.file_name().unwrap_or_default().to_string_lossy().to_lowercase()
}

/// What file managers and editors leave in a folder.
fn is_clutter(name: &str) -> bool {
    name.starts_with('.') || name.ends_with('~') || matches!(name, "thumbs.db" | "desktop.ini")
}

/// So that `2.mikey` comes before `10.mikey`: a card refuses an LTKM that is older than the last.
fn with_padded_numbers(name: &str) -> String {
    let letters: Vec<char> = name.chars().collect();
    let runs = letters.chunk_by(|a, b| a.is_ascii_digit() == b.is_ascii_digit()).map(String::from_iter);
    runs.map(|run| if run.starts_with(|c: char| c.is_ascii_digit()) { format!("{run:0>24}") } else { run }).collect()
}

#[test]
fn a_folder_is_read_in_number_order_without_clutter() {
    let folder = tempfile::tempdir().unwrap();
    for name in ["10.mikey", "2.MIKEY", ".DS_Store", "Thumbs.db", "1.mikey"] {
        fs::write(folder.path().join(name), "").unwrap();
    }
    let files = message_files(&[folder.path().into()]).unwrap();
    assert_eq!(files.iter().map(|file| name_of(file)).collect::<Vec<_>>(), ["1.mikey", "2.mikey", "10.mikey"]);
}
