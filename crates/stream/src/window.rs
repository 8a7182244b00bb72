//! The part of the stream that is in memory: what is ready for the writer, then what is still to be dealt with.

use crate::{
    Options,
    error::Failure,
    input::Source,
    writer::{BUFFER, Buffer, Outlet},
};
use bcast_media::plan::{Plan, ReadAt};
use std::path::Path;

/// How far beyond the window an input that cannot seek is read into memory before it is spooled instead.
const LOOK_AHEAD: u64 = 4 << 20;

pub(crate) struct Window<'a, 'o> {
    pub source: Source<'a>,
    outlet: Outlet,
    spool_folder: &'o Path,
    buffer: Buffer,
    /// `buffer[..ready]` is output, and `buffer[cursor..filled]` is input.
    ready: usize,
    cursor: usize,
    filled: usize,
    /// The position in the stream of `buffer[cursor]`.
    pub position: u64,
    pub written: u64,
    /// The length of the box being planned, which does not count as looking ahead.
    pub held: u64,
    /// What went wrong inside [`ReadAt::read_at`].
    pub failure: Option<Failure>,
}

impl<'a, 'o> Window<'a, 'o> {
    pub fn new(source: Source<'a>, outlet: Outlet, options: &'o Options) -> Self {
        Self {
            source,
            outlet,
            spool_folder: &options.spool_folder,
            buffer: Buffer::new(),
            ready: 0,
            cursor: 0,
            filled: 0,
            position: 0,
            written: 0,
            held: 0,
            failure: None,
        }
    }

    /// The input in memory, after reading until that is `want` bytes or the current file has ended.
    pub fn fill(&mut self, want: usize) -> Result<&mut [u8], Failure> {
        while self.filled - self.cursor < want {
            // A live stream's output must not wait for its next input.
            if self.filled == self.buffer.bytes.len() || self.source.may_block() {
                self.send()?;
            }
            if self.filled == self.buffer.bytes.len() {
                // Growing by steps takes no memory for bytes that a box claims but does not have.
                self.buffer
                    .bytes
                    .resize((self.filled * 2).min(self.cursor.saturating_add(want).saturating_add(BUFFER)), 0);
            }
            match self.source.read(&mut self.buffer.bytes[self.filled..])? {
                0 => break,
                count => self.filled += count,
            }
        }
        Ok(&mut self.buffer.bytes[self.cursor..self.filled])
    }

    /// Hands the output to the writer, and moves the input to the front of a buffer.
    pub fn send(&mut self) -> Result<(), Failure> {
        let (ready, input) = (std::mem::take(&mut self.ready), self.cursor..self.filled);
        if ready > 0 {
            let mut next = self.outlet.take()?;
            if next.bytes.len() < input.len() {
                next.bytes.resize(input.len(), 0);
            }
            next.bytes[..input.len()].copy_from_slice(&self.buffer.bytes[input.clone()]);
            self.outlet.send(std::mem::replace(&mut self.buffer, next), ready)?;
        } else if input.start > 0 {
            self.buffer.bytes.copy_within(input.clone(), 0);
        }
        (self.cursor, self.filled) = (0, input.len());
        Ok(())
    }

    /// Makes output of the next `count` bytes in memory.
    pub fn keep(&mut self, count: usize) {
        if self.ready != self.cursor {
            self.buffer.bytes.copy_within(self.cursor..self.cursor + count, self.ready);
        }
        self.ready += count;
        self.written += count as u64;
        self.skip(count);
    }

    /// Makes output of as many of the next `count` bytes in memory as hold only whole units of `plan`, which will be
    /// decrypted on their way out.
    pub fn keep_protected(&mut self, count: u64, plan: &mut Plan) {
        plan.take(self.position..self.position + count, self.ready, &mut self.buffer.batch);
        self.keep(plan.next_unit().map_or(count, |next| count.min(next.start - self.position)) as usize);
    }

    /// Drops the next `count` bytes in memory.
    pub fn skip(&mut self, count: usize) {
        self.cursor += count;
        self.position += count as u64;
    }

    /// Where the current file ends.
    pub fn find_end(&mut self) -> Result<u64, Failure> {
        self.source.find_end(self.spool_folder)
    }

    /// Copies bytes from `position`, at or after the cursor. Returns how many the current file has, up to `out`'s length.
    pub fn peek(&mut self, position: u64, out: &mut [u8]) -> Result<usize, Failure> {
        let Some(ahead) = position.checked_sub(self.position) else { return Ok(0) };
        let reach = ahead.saturating_add(out.len() as u64);
        let near = reach <= self.held + LOOK_AHEAD && (reach <= BUFFER as u64 || self.source.known_end().is_none());
        let memory = self.fill(if near { reach as usize } else { 0 })?;
        let here = usize::try_from(ahead).ok().and_then(|ahead| memory.get(ahead..)).unwrap_or_default();
        let count = here.len().min(out.len());
        out[..count].copy_from_slice(&here[..count]);
        if near || count == out.len() {
            return Ok(count);
        }
        let position = position + count as u64;
        let more = self.find_end()?.saturating_sub(position).min((out.len() - count) as u64) as usize;
        if more > 0 {
            self.source.read_at(position, &mut out[count..count + more])?;
        }
        Ok(count + more)
    }
}

impl ReadAt for Window<'_, '_> {
    fn read_at(&mut self, position: u64, out: &mut [u8]) -> bool {
        self.peek(position, out).map_err(|failure| self.failure = Some(failure)) == Ok(out.len())
    }
}
