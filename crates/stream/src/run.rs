//! The pass over the stream's top-level boxes.

use crate::{
    Options, Summary,
    error::{Error, Failure},
    window::Window,
    writer::BUFFER,
};
use bcast_media::{
    Fault, FourCc, Keys, Pssh, Reason,
    boxes::{Header, check_start},
    dcf,
    plan::{Place, Plan},
};
use std::ops::ControlFlow;

/// The most bytes of a DCF before its data.
const DCF_HEADERS: usize = 1 << 20;
/// The most boxes of a DCF before its `odrm`.
const DCF_LEADING_BOXES: u64 = 8;

enum Halt<E> {
    Failure(Failure),
    Media(bcast_media::Error<E>),
}

impl<E> From<Failure> for Halt<E> {
    fn from(failure: Failure) -> Self {
        Self::Failure(failure)
    }
}

impl<E> From<Fault> for Halt<E> {
    fn from(fault: Fault) -> Self {
        Self::Failure(fault.into())
    }
}

pub(crate) fn run<K: Keys>(
    window: Window<'_, '_>,
    keys: &mut K,
    options: &Options,
    progress: &mut dyn FnMut(&Summary) -> ControlFlow<()>,
) -> Result<Summary, Error<K::Error>> {
    let mut run = Run {
        window,
        keys,
        options,
        progress,
        plan: Plan::new(options.limits),
        summary: Summary::default(),
        origins: [0; 3],
        described: None,
        header: Vec::new(),
        planned_ahead: None,
    };
    let Err(halt) = run.stream() else { return Ok(run.summary) };
    let source = &run.window.source;
    Err(match run.window.failure.take().map_or(halt, Halt::Failure) {
        Halt::Failure(Failure::Stopped) => Error::Stopped,
        Halt::Failure(Failure::Spool(cause)) => Error::Spool { folder: options.spool_folder.clone(), cause },
        Halt::Failure(Failure::Read(position, cause)) => {
            let (input, offset) = source.locate(position);
            Error::Read { input, offset, cause }
        }
        Halt::Failure(Failure::Media(fault)) | Halt::Media(bcast_media::Error::Media(fault)) => {
            let (input, offset) = source.locate(fault.offset);
            Error::Media { input, fault: Fault::new(offset, fault.in_box, fault.reason) }
        }
        Halt::Media(bcast_media::Error::Key { offset, in_box, request, cause }) => {
            let (input, offset) = source.locate(offset);
            Error::Key { input, offset, in_box, request, cause }
        }
    })
}

/// A top-level box.
#[derive(Clone, Copy)]
struct Top {
    kind: FourCc,
    start: u64,
    body: u64,
    /// `None` if it runs to the end of its file.
    end: Option<u64>,
}

impl Top {
    fn fault(&self, reason: Reason) -> Fault {
        Fault::new(self.start, Some(self.kind), reason)
    }
}

struct Run<'r, 'a, K> {
    window: Window<'a, 'r>,
    keys: &'r mut K,
    options: &'r Options,
    progress: &'r mut dyn FnMut(&Summary) -> ControlFlow<()>,
    plan: Plan,
    summary: Summary,
    /// What absolute offsets may count from: the last `ftyp`, the stream's start, the last segment's start.
    origins: [u64; 3],
    /// The last `moov` or `moof` of this file.
    described: Option<Top>,
    /// That box in its clear form.
    header: Vec<u8>,
    /// The position of a `moov` that was planned before the media data that precedes it.
    planned_ahead: Option<u64>,
}

impl<'r, 'a, K: Keys> Run<'r, 'a, K> {
    fn stream(&mut self) -> Result<(), Halt<K::Error>> {
        if !self.window.source.has_more_inputs() {
            check_start(&[], 0)?;
        }
        while self.window.source.next_input() {
            self.file()?;
        }
        self.window.send()?;
        Ok(self.report(0)?)
    }

    fn file(&mut self) -> Result<(), Halt<K::Error>> {
        let start = self.window.position;
        check_start(self.window.fill(8)?, start)?;
        (self.origins[2], self.described) = (start, None);
        // Whether the boxes just written out would be a DCF's own if an `odrm` came next.
        let mut wrote_wrapping = false;
        while let Some(top) = self.top(self.window.position)? {
            let starts = top.start == start || matches!(&top.kind.0, b"ftyp" | b"styp" | b"odrm");
            if starts && let Some(odrm) = self.find_dcf(top)? {
                if wrote_wrapping {
                    let what = "boxes, or over 1 MiB, before a DCF's 'odrm'";
                    return Err(odrm.fault(Reason::OverLimit { what, limit: DCF_LEADING_BOXES }).into());
                }
                self.dcf(odrm)?;
                continue;
            }
            wrote_wrapping = (starts || wrote_wrapping) && dcf::is_wrapping(top.kind);
            let top = self.close(top)?;
            match &top.kind.0 {
                b"moov" | b"moof" | b"pssh" => self.header(top)?,
                b"uuid" if self.is_piff_pssh(top)? => self.header(top)?,
                b"mdat" => self.media(top)?,
                kind => {
                    match kind {
                        b"ftyp" => (self.origins, self.described) = ([top.start, 0, top.start], None),
                        b"styp" => self.origins[2] = top.start,
                        _ => {}
                    }
                    self.pass(top, top.end, Window::keep)?;
                }
            }
        }
        match self.described {
            Some(top) if self.plan.next_unit().is_some() || self.plan.described_end() > self.window.position => {
                Err(top.fault(Reason::SamplesOutsideMedia).into())
            }
            _ => Ok(()),
        }
    }

    /// Calls the progress callback if the work has moved on by `step` bytes.
    fn report(&mut self, step: usize) -> Result<(), Failure> {
        if self.window.position - self.summary.bytes_read < step as u64 {
            return Ok(());
        }
        self.summary.bytes_read = self.window.position;
        self.summary.bytes_written = self.window.written;
        self.summary.samples = self.plan.decrypted();
        (self.progress)(&self.summary).continue_value().ok_or(Failure::Stopped)
    }

    /// The box at `start`; `None` at the file's end.
    fn top(&mut self, start: u64) -> Result<Option<Top>, Failure> {
        let mut bytes = [0; 16];
        let mut count = self.window.peek(start, &mut bytes[..8])?;
        if bytes.starts_with(&[0, 0, 0, 1]) {
            count = self.window.peek(start, &mut bytes)?;
        }
        if count == 0 {
            return Ok(None);
        }
        let Header { kind, size, len } = Header::parse_top_level(&bytes[..count], start)?;
        let top = Top { kind, start, body: start + len as u64, end: size.map(|size| start + size) };
        match (top.end, self.window.source.known_end()) {
            (Some(end), Some(file_end)) if end > file_end => Err(top.fault(Reason::Truncated).into()),
            _ => Ok(Some(top)),
        }
    }

    /// Gives the box at the cursor a real size if it runs to the end of its file and another file follows.
    fn close(&mut self, top: Top) -> Result<Top, Failure> {
        if top.end.is_some() || !self.window.source.has_more_inputs() {
            return Ok(top);
        }
        let end = self.window.find_end()?;
        if self.window.source.has_more_inputs() {
            let too_long = top.fault(Reason::Unsupported("a box of size 0 and over 4 GiB before another input"));
            let size = u32::try_from(end - top.start).map_err(|_| too_long)?;
            self.window.fill(4)?[..4].copy_from_slice(&size.to_be_bytes());
        }
        Ok(Top { end: Some(end), ..top })
    }

    fn is_piff_pssh(&mut self, top: Top) -> Result<bool, Failure> {
        let mut uuid = [0; 16];
        Ok(self.window.peek(top.body, &mut uuid)? == 16 && uuid == Pssh::PIFF_UUID)
    }

    /// Keeps or skips the bytes of `top` up to `end`.
    fn pass(&mut self, top: Top, end: Option<u64>, step: fn(&mut Window<'a, 'r>, usize)) -> Result<(), Failure> {
        while let left @ 1.. = end.unwrap_or(u64::MAX).saturating_sub(self.window.position) {
            match (self.window.fill(1)?.len() as u64).min(left) {
                0 if end.is_none() => break,
                0 => return Err(top.fault(Reason::Truncated).into()),
                count => step(&mut self.window, count as usize),
            }
            self.report(BUFFER)?;
        }
        Ok(())
    }

    fn unit_len(&self, top: Top, len: u64) -> Result<usize, Fault> {
        let limit = self.options.max_unit;
        let over = top.fault(Reason::OverLimit { what: "bytes in a 'moov', 'moof' or sample", limit });
        usize::try_from(len).ok().filter(|_| len <= limit).ok_or(over)
    }

    /// Plans a `moov`, `moof` or `pssh`, and leaves its clear form in `self.header`.
    fn plan(&mut self, top: Top) -> Result<(), Halt<K::Error>> {
        let end = top.end.map_or_else(|| self.window.find_end(), Ok)?;
        let len = self.unit_len(top, end - top.start)?;
        self.header.clear();
        if top.start == self.window.position {
            self.header.extend_from_slice(self.window.fill(len)?.get(..len).ok_or(top.fault(Reason::Truncated))?);
        } else {
            self.header.resize(len, 0);
            if self.window.peek(top.start, &mut self.header)? < len {
                return Err(top.fault(Reason::Truncated).into());
            }
        }
        let reach = (self.window.position, self.window.source.known_end().unwrap_or(u64::MAX));
        let place = Place { position: top.start, origins: &self.origins, reach };
        self.window.held = len as u64;
        self.plan.add(&mut self.header, place, &mut self.window, self.keys).map_err(Halt::Media)?;
        self.window.held = 0;
        if matches!(&top.kind.0, b"moov" | b"moof") {
            self.described = Some(top);
            self.summary.fragments += u64::from(top.kind == b"moof");
        }
        Ok(())
    }

    fn header(&mut self, top: Top) -> Result<(), Halt<K::Error>> {
        // A top-level `pssh` on the way to a `moov` that is already planned must not take its place.
        let waiting = self.planned_ahead.filter(|&at| at != top.start).map(|_| std::mem::take(&mut self.header));
        if self.planned_ahead.take_if(|at| *at == top.start).is_none() {
            self.plan(top)?;
        }
        let mut clear = &self.header[..];
        while !clear.is_empty() {
            let memory = self.window.fill(1)?;
            let count = memory.len().min(clear.len());
            if count == 0 {
                return Err(top.fault(Reason::Truncated).into());
            }
            memory[..count].copy_from_slice(&clear[..count]);
            self.window.keep(count);
            clear = &clear[count..];
        }
        if let Some(moov) = waiting {
            self.header = moov;
        }
        Ok(self.report(BUFFER)?)
    }

    /// Plans the `moov` or `moof` that comes after `mdat`.
    fn plan_ahead(&mut self, mdat: Top) -> Result<(), Halt<K::Error>> {
        let mut last = mdat;
        while let Some(next) = last.end.map(|end| self.top(end)).transpose()?.flatten() {
            if matches!(&next.kind.0, b"moov" | b"moof") {
                self.planned_ahead = Some(next.start);
                return self.plan(next);
            }
            last = next;
        }
        let cut_short = last.end.is_some_and(|end| self.window.source.known_end().is_some_and(|known| known < end));
        Err(if cut_short { last.fault(Reason::Truncated) } else { mdat.fault(Reason::UndescribedMedia) }.into())
    }

    fn media(&mut self, mdat: Top) -> Result<(), Halt<K::Error>> {
        if self.described.is_none() && mdat.end != Some(mdat.body) {
            self.plan_ahead(mdat)?;
        }
        self.pass(mdat, Some(mdat.body), Window::keep)?;
        let end = mdat.end.unwrap_or(u64::MAX);
        let outside = self.described.unwrap_or(mdat).fault(Reason::SamplesOutsideMedia);
        while let Some(unit) = self.plan.next_unit().filter(|unit| unit.start < end) {
            let position = self.window.position;
            if unit.start < position || unit.end > end {
                return Err(outside.into());
            }
            self.pass(mdat, Some(unit.start), Window::keep)?;
            let len = self.unit_len(mdat, unit.end - unit.start)?;
            let memory = self.window.fill(len)?;
            let count = (memory.len() as u64).min(end - unit.start);
            if count < len as u64 {
                return Err(mdat.fault(Reason::Truncated).into());
            }
            self.window.keep_protected(count, &mut self.plan);
            self.report(BUFFER)?;
        }
        Ok(self.pass(mdat, mdat.end, Window::keep)?)
    }

    /// The `odrm` box, if `top` starts a DCF.
    fn find_dcf(&mut self, mut top: Top) -> Result<Option<Top>, Failure> {
        for _ in 0..DCF_LEADING_BOXES {
            let next =
                top.end.filter(|end| dcf::is_wrapping(top.kind) && end - self.window.position < DCF_HEADERS as u64);
            let Some(next) = next.map(|end| self.top(end)).transpose()?.flatten() else { break };
            top = next;
        }
        Ok((top.kind == b"odrm").then_some(top))
    }

    fn dcf(&mut self, odrm: Top) -> Result<(), Halt<K::Error>> {
        self.pass(odrm, Some(odrm.start), Window::skip)?;
        let mut want = 64;
        let (mut cipher, data) = loop {
            let memory = self.window.fill(want)?;
            match dcf::Container::parse(memory, odrm.start) {
                Ok(container) => break (container.open(self.keys).map_err(Halt::Media)?, container.data),
                Err(fault) if fault.reason != Reason::Truncated || memory.len() < want => return Err(fault.into()),
                Err(_) if want < DCF_HEADERS => want *= 2,
                Err(_) => {
                    let over = Reason::OverLimit { what: "bytes of DCF headers", limit: DCF_HEADERS as u64 };
                    return Err(odrm.fault(over).into());
                }
            }
        };
        self.pass(odrm, Some(data.start), Window::skip)?;
        loop {
            let left = data.end - self.window.position;
            let memory = self.window.fill(left.min(16) as usize)?;
            let count = if memory.len() as u64 >= left { left as usize } else { memory.len() & !15 };
            if count == 0 && left > 0 {
                return Err(odrm.fault(Reason::Truncated).into());
            }
            let clear = cipher.decrypt(&mut memory[..count])?;
            self.window.keep(clear);
            self.window.skip(count - clear);
            self.report(BUFFER)?;
            if count as u64 == left {
                break;
            }
        }
        self.summary.dcfs += 1;
        self.pass(odrm, odrm.end, Window::skip)?;
        // The boxes up to the next file or segment are the DCF's own.
        while let Some(top) = self.top(self.window.position)?.filter(|top| !matches!(&top.kind.0, b"ftyp" | b"styp")) {
            if matches!(&top.kind.0, b"odrm" | b"moov" | b"moof" | b"mdat") {
                return Err(top.fault(dcf::MULTIPART).into());
            }
            self.pass(top, top.end, Window::skip)?;
        }
        Ok(())
    }
}
