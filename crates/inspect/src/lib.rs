//! Says what a file holds, and which rules of the specifications it breaks.
//!
//! It knows MPDs, MP4s, DCFs, `pssh` and `obpd` boxes, PlayReady Objects, MIKEY messages, session descriptions and
//! captures, by their content. A [`Report`] is one tree, shown as text or as JSON. No URL is followed, no media is
//! read into memory, and no key is shown.
//!
//! ```
//! use bcast_inspect::{Options, inspect};
//!
//! let obpd_in_hex = b"0000001c 6f627064 00000000 08 00000001 01 09 00f110000100020003";
//! let report = inspect(obpd_in_hex, &Options::default())?;
//! assert!(report.text().contains("00f110000100020003"));
//! assert_eq!(report.tree.kind, "obpd");
//! # Ok::<(), bcast_inspect::Error>(())
//! ```

mod chain;
mod check;
mod error;
mod inspector;
pub mod limits;
mod media;
mod show;
mod tree;

use std::fs::File;
use std::io::{self, Cursor, Read, Seek};
use std::path::Path;

use bcast_dash::Url;

pub use check::{Finding, Level, RULES, Rule};
pub use error::Error;
use inspector::Inspector;
pub use tree::{Node, Value};

/// What to do beyond the usual.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// Look for broken [`RULES`]. For an MPD on disk, this reads those of its segments that are files too.
    pub check: bool,
    /// How many segments, fragments, keys or objects each list shows. The default is 50.
    pub limit: usize,
}

impl Default for Options {
    fn default() -> Self {
        Self { check: false, limit: 50 }
    }
}

/// What was found.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Report {
    /// The file's structure. After a check, its last child is of the kind `check` and lists the findings.
    pub tree: Node,
    /// With [`Options::check`], the rules that are broken; the first places of each.
    pub findings: Vec<Finding>,
    /// Damage that cut the reading short, or spoiled a part. The tree has all the rest.
    pub damage: Option<String>,
}

impl Report {
    /// The tree for a terminal. Control characters from the file are escaped.
    pub fn text(&self) -> String {
        self.tree.to_string()
    }

    /// The tree as JSON: each node is an object with its `kind`, its fields and any `children`.
    pub fn json(&self) -> String {
        self.tree.json()
    }

    /// Whether a SHALL is broken.
    pub fn breaks_a_shall(&self) -> bool {
        self.findings.iter().any(|finding| finding.rule.level == Level::Shall)
    }
}

/// Inspects a file's content: raw, or for the binary formats also as hex or base64.
pub fn inspect(bytes: &[u8], options: &Options) -> Result<Report, Error> {
    let nowhere = Url::parse("input:/").expect("a scheme and a root are a URL");
    Inspector::new(options).run(&mut Cursor::new(bytes), &nowhere)
}

/// Inspects a file. Of an MP4 or a DCF only the headers are read, and a capture is streamed.
pub fn inspect_file(path: &Path, options: &Options) -> Result<Report, Error> {
    let mut file = File::open(path)?;
    if !file.metadata()?.is_file() {
        return inspect(&bcast_files::read_from(file, None, limits::MAX_IN_MEMORY)?, options);
    }
    let url = Url::from_file_path(std::path::absolute(path)?)
        .map_err(|()| io::Error::from(io::ErrorKind::InvalidFilename))?;
    // Parsing resolves the `..` that an absolute path may still have.
    Inspector::new(options).run(&mut file, &Url::parse(url.as_str()).unwrap_or(url))
}

trait Input: Read + Seek {}

impl<T: Read + Seek> Input for T {}
