//! Decrypts CENC, PIFF, DCF and PDCF media of any length, from files or pipes to a writer.
//!
//! Memory is flat for fragmented input and DCFs, and in proportion to the sample tables for unfragmented input.
//! The calling thread reads, and is the only one to call the [`Keys`]; a second one writes; and they share the
//! decryption.
//!
//! ```
//! use bcast_media::Key;
//! use bcast_stream::{Input, Options, decrypt};
//! use std::ops::ControlFlow;
//!
//! let mut key = Key::new([7; 16]);
//! # use bcast_media::dcf;
//! # let headers = dcf::Headers { method: dcf::Method::Cbc, padded: true, clear_len: 0, content_id: b"cid:a@example",
//! #     issuer_url: b"", text_headers: b"", key_info: vec![] };
//! # let download = dcf::encrypt(b"clear", "text/plain", false, &headers, &key, &[1; 16])?;
//! let inputs = [Input::reader("download", &download[..])]; // or Input::path("init.mp4"), Input::path("1.m4s")
//! let mut clear = Vec::new();
//! let summary = decrypt(inputs, &mut clear, &mut key, &Options::default(), |_| ControlFlow::Continue(()))?;
//! assert_eq!((&clear[..], summary.dcfs), (&b"clear"[..], 1));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod error;
mod input;
mod run;
mod window;
mod writer;

pub use error::Error;
pub use input::Input;

use bcast_media::{Keys, Limits};
use std::{io::Write, ops::ControlFlow, path::PathBuf};

/// Limits and places for [`decrypt`].
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Options {
    /// Bounds on each `moov` and `moof`.
    pub limits: Limits,
    /// The most bytes that must be in memory at once: a `moov`, a `moof`, a protected sample or a PDCF chunk.
    pub max_unit: u64,
    /// Where to keep a pipe's contents, still encrypted, when what describes them comes more than 4 MiB later
    /// (a file with its `moov` last). The default is the system's folder for temporary files.
    pub spool_folder: PathBuf,
}

impl Default for Options {
    fn default() -> Self {
        Self { limits: Limits::HOST, max_unit: 256 << 20, spool_folder: std::env::temp_dir() }
    }
}

/// What has been done so far.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Summary {
    /// Bytes of input dealt with.
    pub bytes_read: u64,
    /// Bytes of output.
    pub bytes_written: u64,
    /// `moof` boxes.
    pub fragments: u64,
    /// Samples decrypted. Clear samples are not counted.
    pub samples: u64,
    /// DCFs opened.
    pub dcfs: u64,
}

/// Decrypts `inputs`, as one stream, to `output`.
///
/// An input that begins like a segment or file starts a new one, whose absolute offsets may count from its own start;
/// any other input continues the one before it. `progress` is called about every 256 KiB, and can stop the work.
///
/// After a failure `output` holds an incomplete result: write to a [`bcast_files::WholeFile`] and commit on success.
pub fn decrypt<'a, K: Keys>(
    inputs: impl IntoIterator<Item = Input<'a>>,
    output: impl Write + Send,
    keys: &mut K,
    options: &Options,
    mut progress: impl FnMut(&Summary) -> ControlFlow<()>,
) -> Result<Summary, Error<K::Error>> {
    let source = input::Source::new(inputs.into_iter().collect());
    writer::with_writer(output, |outlet| {
        run::run(window::Window::new(source, outlet, options), keys, options, &mut progress)
    })
}
