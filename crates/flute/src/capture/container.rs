//! The records of pcap and the blocks of pcapng.

use std::io::{ErrorKind, Read};
use std::ops::Range;
use std::time::{Duration, SystemTime};

use super::Error;
use crate::limits::{MAX_CAPTURE_INTERFACES, MAX_CAPTURE_RECORD};

pub(super) const MICROSECOND_MAGIC: u32 = 0xA1B2_C3D4;
const NANOSECOND_MAGIC: u32 = 0xA1B2_3C4D;
const SECTION_BLOCK: u32 = 0x0A0D_0D0A;
const BYTE_ORDER_MAGIC: u32 = 0x1A2B_3C4D;
const INTERFACE_BLOCK: u32 = 1;
const OLD_PACKET_BLOCK: u32 = 2;
const SIMPLE_PACKET_BLOCK: u32 = 3;
const ENHANCED_PACKET_BLOCK: u32 = 6;
const RESOLUTION_OPTION: u16 = 9;
const OFFSET_OPTION: u16 = 14;
/// Small enough to stay in the processor's cache.
const BUFFER: usize = 128 << 10;

pub(super) fn recognises(start: &[u8]) -> bool {
    start.first_chunk().is_some_and(|magic| {
        let either_way = [u32::from_be_bytes(*magic), u32::from_le_bytes(*magic)];
        [MICROSECOND_MAGIC, NANOSECOND_MAGIC, SECTION_BLOCK].iter().any(|magic| either_way.contains(magic))
    })
}

pub(super) struct Frame {
    pub time: SystemTime,
    pub link: u16,
    /// Good until the next frame is read.
    pub range: Range<usize>,
    pub truncated: bool,
}

#[derive(Clone, Copy)]
struct Interface {
    link: u16,
    ticks_per_second: u64,
    offset_seconds: u64,
}

impl Interface {
    fn time(self, ticks: u64) -> SystemTime {
        let nanos = u128::from(ticks % self.ticks_per_second) * 1_000_000_000 / u128::from(self.ticks_per_second);
        let since = Duration::new((ticks / self.ticks_per_second).wrapping_add(self.offset_seconds), nanos as u32);
        // A date past the year 9999 is damage, and would overflow the sums that callers make.
        SystemTime::UNIX_EPOCH + since.min(Duration::from_secs(253_402_000_000))
    }
}

pub(super) struct Container<R> {
    input: R,
    buffer: Vec<u8>,
    /// The current record's start in the buffer, and the end of what has been read.
    start: usize,
    end: usize,
    offset: u64,
    big_endian: bool,
    is_pcapng: bool,
    interfaces: Vec<Interface>,
    last_time: SystemTime,
}

impl<R: Read> Container<R> {
    pub fn new(input: R) -> Result<Self, Error> {
        let (buffer, interfaces, last_time) = (vec![0; BUFFER], Vec::new(), SystemTime::UNIX_EPOCH);
        let mut this = Self {
            input,
            buffer,
            start: 0,
            end: 0,
            offset: 0,
            big_endian: false,
            is_pcapng: false,
            interfaces,
            last_time,
        };
        if !this.fill(4)? || !recognises(&this.buffer) {
            return Err(Error::NotCapture);
        }
        this.is_pcapng = this.word(0) == SECTION_BLOCK;
        if !this.is_pcapng {
            this.need(24)?;
            this.big_endian = this.buffer[0] == 0xA1;
            let ticks_per_second = if this.word(0) == NANOSECOND_MAGIC { 1_000_000_000 } else { 1_000_000 };
            this.interfaces.push(Interface { link: this.word(20) as u16, ticks_per_second, offset_seconds: 0 });
            this.consume(24);
        }
        Ok(this)
    }

    pub fn offset(&self) -> u64 {
        self.offset
    }

    pub fn bytes(&self, range: Range<usize>) -> &[u8] {
        &self.buffer[range]
    }

    pub fn next_frame(&mut self) -> Result<Option<Frame>, Error> {
        while self.fill(1)? {
            if let Some(frame) = if self.is_pcapng { self.block()? } else { Some(self.record()?) } {
                self.last_time = frame.time;
                return Ok(Some(frame));
            }
        }
        Ok(None)
    }

    fn record(&mut self) -> Result<Frame, Error> {
        self.need(16)?;
        let (interface, length) = (self.interfaces[0], self.word(8) as usize);
        self.need(length.saturating_add(16))?;
        let time = interface.time(u64::from(self.word(0)) * interface.ticks_per_second + u64::from(self.word(4)));
        let frame = self.frame(time, interface, 16, length, self.word(12));
        self.consume(16 + length);
        Ok(frame)
    }

    fn frame(&self, time: SystemTime, interface: Interface, at: usize, length: usize, original: u32) -> Frame {
        let range = self.start + at..self.start + at + length;
        Frame { time, link: interface.link, range, truncated: length < original as usize }
    }

    fn block(&mut self) -> Result<Option<Frame>, Error> {
        self.need(12)?;
        if self.word(0) == SECTION_BLOCK {
            self.big_endian ^= self.word(8) != BYTE_ORDER_MAGIC;
            if self.word(8) != BYTE_ORDER_MAGIC {
                return Err(self.damaged("its byte-order mark is unknown"));
            }
            self.interfaces.clear();
        }
        let (kind, length) = (self.word(0), self.word(4) as usize);
        let least = match kind {
            INTERFACE_BLOCK => 20,
            SIMPLE_PACKET_BLOCK => 16,
            OLD_PACKET_BLOCK | ENHANCED_PACKET_BLOCK => 32,
            _ => 12,
        };
        self.need(length)?;
        if length < least || self.word(length - 4) as usize != length {
            return Err(self.damaged("its two lengths differ, or are too short for its type"));
        }
        let interface = |id: u32| {
            self.interfaces.get(id as usize).copied().ok_or_else(|| self.damaged("it names no known interface"))
        };
        let frame = match kind {
            INTERFACE_BLOCK => self.add_interface(length).map(|()| None)?,
            // It has no time of its own.
            SIMPLE_PACKET_BLOCK => Some(self.frame(
                self.last_time,
                interface(0)?,
                12,
                (length - least).min(self.word(8) as usize),
                self.word(8),
            )),
            OLD_PACKET_BLOCK | ENHANCED_PACKET_BLOCK => {
                let interface = interface(if kind == OLD_PACKET_BLOCK { self.half(8).into() } else { self.word(8) })?;
                let captured = Some(self.word(20) as usize).filter(|captured| *captured <= length - least);
                let captured = captured.ok_or_else(|| self.damaged("its packet is longer than it is"))?;
                let time = interface.time(u64::from(self.word(12)) << 32 | u64::from(self.word(16)));
                Some(self.frame(time, interface, 28, captured, self.word(24)))
            }
            _ => None,
        };
        self.consume(length);
        Ok(frame)
    }

    fn add_interface(&mut self, length: usize) -> Result<(), Error> {
        if self.interfaces.len() >= MAX_CAPTURE_INTERFACES {
            return Err(Error::Limit { offset: self.offset, what: "interfaces", limit: MAX_CAPTURE_INTERFACES });
        }
        let mut interface = Interface { link: self.half(8), ticks_per_second: 1_000_000, offset_seconds: 0 };
        let mut at = 16;
        while at + 8 <= length {
            let (code, size) = (self.half(at), usize::from(self.half(at + 2)));
            match (code, size) {
                _ if code == 0 || at + 8 + size > length => break,
                (RESOLUTION_OPTION, 1) => {
                    let [exponent] = self.field(at + 4);
                    let ticks = if exponent < 0x80 { 10u64 } else { 2 }.checked_pow(u32::from(exponent & 0x7F));
                    interface.ticks_per_second =
                        ticks.ok_or_else(|| self.damaged("its clock is finer than 64 bits can count"))?;
                }
                (OFFSET_OPTION, 8) => interface.offset_seconds = u64::from_be_bytes(self.field(at + 4)),
                _ => {}
            }
            at += 4 + size.next_multiple_of(4);
        }
        self.interfaces.push(interface);
        Ok(())
    }

    fn damaged(&self, cause: &'static str) -> Error {
        Error::Damaged { offset: self.offset, cause }
    }

    /// A field of the current record, in big-endian order.
    fn field<const N: usize>(&self, at: usize) -> [u8; N] {
        let mut bytes = self.buffer.get(self.start + at..).and_then(<[u8]>::first_chunk).copied().unwrap_or([0; N]);
        if !self.big_endian {
            bytes.reverse();
        }
        bytes
    }

    fn word(&self, at: usize) -> u32 {
        u32::from_be_bytes(self.field(at))
    }

    fn half(&self, at: usize) -> u16 {
        u16::from_be_bytes(self.field(at))
    }

    fn consume(&mut self, length: usize) {
        self.start += length;
        self.offset += length as u64;
    }

    fn need(&mut self, length: usize) -> Result<(), Error> {
        if length > MAX_CAPTURE_RECORD {
            return Err(Error::Limit { offset: self.offset, what: "bytes", limit: MAX_CAPTURE_RECORD });
        }
        if self.fill(length)? { Ok(()) } else { Err(Error::CutOff { offset: self.offset }) }
    }

    /// Reads until the buffer has `length` bytes of the current record, and says whether the file had them.
    fn fill(&mut self, length: usize) -> Result<bool, Error> {
        if self.end - self.start < length {
            self.buffer.copy_within(self.start..self.end, 0);
            (self.start, self.end) = (0, self.end - self.start);
            self.buffer.resize(self.buffer.len().max(length), 0);
        }
        while self.end - self.start < length {
            match self.input.read(&mut self.buffer[self.end..]) {
                Ok(0) => return Ok(false),
                Ok(count) => self.end += count,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error.into()),
            }
        }
        Ok(true)
    }
}
