//! A cursor over nom's parsers whose errors say where, and its counterpart for writing.

use crate::Error;
use alloc::vec::Vec;
use nom::{
    IResult, Parser,
    bytes::complete::take,
    multi::length_data,
    number::complete::{be_u8, be_u16, be_u24, be_u32, be_u64},
};

pub(crate) struct Reader<'a> {
    length: usize,
    pub rest: &'a [u8],
    /// What is being read, for errors.
    pub part: &'static str,
}

impl<'a> Reader<'a> {
    pub fn new(bytes: &'a [u8], part: &'static str) -> Self {
        Self { length: bytes.len(), rest: bytes, part }
    }

    pub fn offset(&self) -> usize {
        self.length - self.rest.len()
    }

    fn run<T>(&mut self, parser: impl FnOnce(&'a [u8]) -> IResult<&'a [u8], T, ()>) -> Result<T, Error> {
        let (rest, value) =
            parser(self.rest).map_err(|_| Error::Truncated { part: self.part, offset: self.offset() })?;
        self.rest = rest;
        Ok(value)
    }

    pub fn u8(&mut self) -> Result<u8, Error> {
        self.run(be_u8)
    }

    pub fn u16(&mut self) -> Result<u16, Error> {
        self.run(be_u16)
    }

    pub fn u24(&mut self) -> Result<u32, Error> {
        self.run(be_u24)
    }

    pub fn u32(&mut self) -> Result<u32, Error> {
        self.run(be_u32)
    }

    pub fn u64(&mut self) -> Result<u64, Error> {
        self.run(be_u64)
    }

    pub fn bytes(&mut self, count: usize) -> Result<&'a [u8], Error> {
        self.run(take(count))
    }

    /// Bytes after their 1-byte length.
    pub fn short(&mut self) -> Result<&'a [u8], Error> {
        self.run(|input| length_data(be_u8).parse(input))
    }

    /// Bytes after their 2-byte length.
    pub fn long(&mut self) -> Result<&'a [u8], Error> {
        self.run(|input| length_data(be_u16).parse(input))
    }
}

/// `value`, if it fits in a field of `bits` bits.
pub(crate) fn fit(value: impl TryInto<u32>, bits: u32, what: &'static str) -> Result<u32, Error> {
    value.try_into().ok().filter(|value| value >> bits == 0).ok_or(Error::TooLarge(what))
}

pub(crate) fn put_short(out: &mut Vec<u8>, bytes: &[u8], what: &'static str) -> Result<(), Error> {
    out.push(fit(bytes.len(), 8, what)? as u8);
    out.extend_from_slice(bytes);
    Ok(())
}

pub(crate) fn put_long(out: &mut Vec<u8>, bytes: &[u8], what: &'static str) -> Result<(), Error> {
    out.extend((fit(bytes.len(), 16, what)? as u16).to_be_bytes());
    out.extend_from_slice(bytes);
    Ok(())
}
