//! The inputs, joined into one stream of files.

use crate::error::Failure;
use std::{
    collections::VecDeque,
    fs::File,
    io::{self, ErrorKind, Read, Seek, SeekFrom, Write},
    path::{Path, PathBuf},
};

/// One input, with the name that errors give it.
pub struct Input<'a> {
    name: String,
    body: Body<'a>,
    /// Its first bytes, read early to see whether it starts a new file.
    head: Option<VecDeque<u8>>,
}

enum Body<'a> {
    Path(PathBuf),
    /// A regular file, and how much of it is still to be read.
    File(File, u64),
    Reader(Box<dyn Read + 'a>),
}

impl<'a> Input<'a> {
    /// A file, pipe or device, which is opened when its turn comes.
    pub fn path(path: impl AsRef<Path>) -> Self {
        let path = path.as_ref();
        Self { name: path.display().to_string(), body: Body::Path(path.to_owned()), head: None }
    }

    /// An open file, pipe or device, from its current position.
    pub fn file(name: impl Into<String>, file: File) -> Self {
        Self { name: name.into(), body: Body::from_file(file), head: None }
    }

    /// Anything else, such as standard input or the body of an HTTP response.
    pub fn reader(name: impl Into<String>, reader: impl Read + 'a) -> Self {
        Self { name: name.into(), body: Body::Reader(Box::new(reader)), head: None }
    }

    /// Whether it begins with a box that starts a file or a segment. An input that cannot be read does, so that its
    /// error comes in its turn.
    fn starts_file(&mut self) -> bool {
        let body = &mut self.body;
        let head = self.head.get_or_insert_with(|| {
            let mut head = Vec::new();
            if let Err(error) = body.take(8).read_to_end(&mut head) {
                *body = Body::Reader(Box::new(Failing(Some(error))));
                head.clear();
            }
            head.into()
        });
        let kind = head.make_contiguous().get(4..);
        matches!(kind, Some(b"ftyp" | b"styp" | b"moof" | b"sidx" | b"emsg" | b"prft")) || head.is_empty()
    }
}

impl std::fmt::Debug for Input<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Input").field(&self.name).finish()
    }
}

struct Failing(Option<io::Error>);

impl Read for Failing {
    fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
        Err(self.0.take().unwrap_or(ErrorKind::Other.into()))
    }
}

impl Body<'_> {
    fn from_file(mut file: File) -> Self {
        match (file.metadata(), file.stream_position()) {
            (Ok(about), Ok(at)) if about.is_file() && about.len() > at => Self::File(file, about.len() - at),
            _ => Self::Reader(Box::new(file)),
        }
    }
}

impl Read for Body<'_> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        match self {
            Self::Path(path) => {
                *self = Self::from_file(File::open(path)?);
                self.read(out)
            }
            // Stopping at the length first seen ends the work even if the output is being appended to this file.
            Self::File(file, left) => file.take(*left).read(out).inspect(|&count| *left -= count as u64),
            Self::Reader(reader) => reader.read(out),
        }
    }
}

/// Reads one file at a time. A file is an input and those after it that continue it.
pub(crate) struct Source<'a> {
    waiting: VecDeque<Input<'a>>,
    current: Option<Input<'a>>,
    /// The position in the stream of the next byte to be read.
    position: u64,
    /// Where each input started.
    starts: Vec<(u64, String)>,
    /// The last block read by `read_at`, and its position.
    block: (u64, Vec<u8>),
}

impl<'a> Source<'a> {
    pub fn new(waiting: VecDeque<Input<'a>>) -> Self {
        Self { waiting, current: None, position: 0, starts: Vec::new(), block: (0, Vec::new()) }
    }

    /// Moves on to the next input; `false` if there is none.
    pub fn next_input(&mut self) -> bool {
        self.current = self.waiting.pop_front();
        self.starts.extend(self.current.as_ref().map(|input| (self.position, input.name.clone())));
        self.current.is_some()
    }

    pub fn has_more_inputs(&self) -> bool {
        !self.waiting.is_empty()
    }

    fn is_continued(&mut self) -> bool {
        self.waiting.front_mut().is_some_and(|next| !next.starts_file())
    }

    /// The input that holds a position of the stream, and the offset in it.
    pub fn locate(&self, position: u64) -> (String, u64) {
        let found = self.starts.iter().rev().find(|(start, _)| *start <= position);
        found.map_or(("the input".into(), position), |(start, name)| (name.clone(), position - start))
    }

    /// Reads on in the current file; 0 at its end.
    pub fn read(&mut self, out: &mut [u8]) -> Result<usize, Failure> {
        while let Some(input) = &mut self.current {
            let read = match &mut input.head {
                Some(head) if !head.is_empty() => head.read(out),
                _ => input.body.read(out),
            };
            match read {
                Ok(0) if self.is_continued() => _ = self.next_input(),
                // A terminal gives its end only once.
                Ok(0) => self.current = None,
                Ok(count) => {
                    self.position += count as u64;
                    return Ok(count);
                }
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(Failure::Read(self.position, error)),
            }
        }
        Ok(0)
    }

    /// Whether a read may have to wait for another program.
    pub fn may_block(&self) -> bool {
        matches!(self.current, Some(Input { body: Body::Reader(_), .. }))
    }

    /// Where the current file ends, if that is known; the rest of it can then be read with `read_at`.
    pub fn known_end(&mut self) -> Option<u64> {
        let left = match &self.current {
            Some(Input { body: Body::File(_, left), head, .. }) if head.as_ref().is_none_or(VecDeque::is_empty) => {
                *left
            }
            Some(_) => return None,
            None => 0,
        };
        (!self.is_continued()).then_some(self.position + left)
    }

    /// Where the current file ends. If that is not known, the rest of it is first copied to a temporary file.
    pub fn find_end(&mut self, folder: &Path) -> Result<u64, Failure> {
        if let Some(end) = self.known_end() {
            return Ok(end);
        }
        let (start, mut piece) = (self.position, vec![0; 1 << 18]);
        let mut spool = tempfile::tempfile_in(folder).map_err(Failure::Spool)?;
        while let count @ 1.. = self.read(&mut piece)? {
            spool.write_all(&piece[..count]).map_err(Failure::Spool)?;
        }
        spool.rewind().map_err(Failure::Spool)?;
        let end = std::mem::replace(&mut self.position, start);
        self.current = Some(Input { name: String::new(), body: Body::File(spool, end - start), head: None });
        Ok(end)
    }

    /// Fills `out` from bytes not yet read, which lie before the known end.
    pub fn read_at(&mut self, position: u64, out: &mut [u8]) -> Result<(), Failure> {
        const BLOCK: u64 = 16 << 10;
        let cached = |(start, block): &(u64, Vec<u8>), out: &mut [u8]| {
            let from = usize::try_from(position.checked_sub(*start)?).ok()?;
            out.copy_from_slice(block.get(from..)?.get(..out.len())?);
            Some(())
        };
        if cached(&self.block, out).is_some() {
            return Ok(());
        }
        let gone = || Failure::Read(position, ErrorKind::UnexpectedEof.into());
        let Some(Input { body: Body::File(file, left), .. }) = &mut self.current else { return Err(gone()) };
        let ahead = position - self.position;
        let mut fetch = |out: &mut [u8]| {
            let here = file.stream_position()?;
            file.seek(SeekFrom::Start(here + ahead))?;
            file.read_exact(out)?;
            file.seek(SeekFrom::Start(here)).map(drop)
        };
        if out.len() as u64 >= BLOCK {
            return fetch(out).map_err(|error| Failure::Read(position, error));
        }
        self.block = (position, vec![0; BLOCK.min(left.saturating_sub(ahead)) as usize]);
        fetch(&mut self.block.1).map_err(|error| Failure::Read(position, error))?;
        cached(&self.block, out).ok_or_else(gone)
    }
}
