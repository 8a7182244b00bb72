//! One `moof`: encrypts its samples, adds the boxes that describe that, and moves it in time.

use crate::{
    Shift,
    init::{ClearTrack, Parameters},
    seed::Seed,
};
use bcast_media::{
    Fault, Key, Reason, SampleCipher, SampleInfo,
    boxes::{Mp4Box, emit, emit_full},
    fragment::{Tfhd, Trun},
};
use std::ops::Range;

/// How to encrypt a fragment.
pub(crate) struct Keying<'a> {
    pub parameters: Parameters,
    pub key: &'a Key,
    /// Where its IVs come from. No two fragments may share one.
    pub ivs: Seed,
    /// With key rotation: the fragment names its key in a `seig` group, and carries these `pssh` boxes.
    pub rotation: Option<Vec<u8>>,
}

/// Rewrites `moof`, and encrypts its samples in `media`: the boxes from its end to the next fragment or index.
pub(crate) fn rewrite(
    moof: &Mp4Box<'_>,
    media: &mut [u8],
    tracks: &[ClearTrack],
    keying: Option<&Keying<'_>>,
    shift: &Shift,
) -> Result<Vec<u8>, Fault> {
    let mut writer = Writer {
        moof,
        media,
        keying,
        shift,
        cipher: SampleCipher::new(),
        out: b"\0\0\0\0moof".to_vec(),
        data_offsets: Vec::new(),
        data_end: moof.offset,
        samples: 0,
    };
    for child in moof.children() {
        let child = child?;
        match &child.kind.0 {
            b"traf" => writer.traf(&child, tracks)?,
            b"mfhd" => {
                let sequence = child.full()?.2.u32()?.wrapping_add(shift.sequence);
                emit_full(&mut writer.out, b"mfhd", 0, 0, |out| out.extend(sequence.to_be_bytes()));
            }
            _ => writer.out.extend(child.bytes),
        }
    }
    let mut out = writer.out;
    out.extend(keying.and_then(|keying| keying.rotation.as_deref()).unwrap_or_default());
    let len = out.len();
    for (field, value) in writer.data_offsets.into_iter().chain([(0, 0)]) {
        let value =
            i32::try_from(len + value).map_err(|_| moof.fault(Reason::Unsupported("a fragment of 2 GiB or more")))?;
        out[field..field + 4].copy_from_slice(&value.to_be_bytes());
    }
    Ok(out)
}

struct Writer<'w> {
    moof: &'w Mp4Box<'w>,
    media: &'w mut [u8],
    keying: Option<&'w Keying<'w>>,
    shift: &'w Shift,
    cipher: SampleCipher,
    out: Vec<u8>,
    /// Each `trun`'s data offset field in `out`, and where its samples are in `media`.
    data_offsets: Vec<(usize, usize)>,
    /// Where the last run ended in the clear file.
    data_end: u64,
    samples: u64,
}

impl Writer<'_> {
    fn traf(&mut self, traf: &Mp4Box<'_>, tracks: &[ClearTrack]) -> Result<(), Fault> {
        let tfhd = Tfhd::parse(&traf.require(b"tfhd")?)?;
        let track = tracks.iter().find(|track| track.track.id == tfhd.track);
        let track = track.ok_or(traf.fault(Reason::UnknownTrack(tfhd.track)))?;
        let base = tfhd.base_offset.unwrap_or(if tfhd.base_is_moof { self.moof.offset } else { self.data_end });
        let (start, mut samples) = (self.out.len(), Vec::new());
        self.data_end = base;
        self.out.extend(b"\0\0\0\0traf");
        for child in traf.children() {
            let child = child?;
            match &child.kind.0 {
                b"tfhd" => {
                    // Offsets from the `moof` stay true wherever the fragment goes.
                    let (_, flags, mut fields) = child.full()?;
                    let id = fields.take(4)?;
                    fields.table(flags & 1, 8)?;
                    emit_full(&mut self.out, b"tfhd", 0, flags & !1 | 0x2_0000, |out| {
                        out.extend([id, fields.rest()].concat())
                    });
                }
                b"tfdt" if !self.shift.time.is_zero() => {
                    let (version, _, mut fields) = child.full()?;
                    let time = fields.by_version(version)?.wrapping_add(self.shift.ticks(track.track.timescale));
                    emit_full(&mut self.out, b"tfdt", 1, 0, |out| out.extend(time.to_be_bytes()));
                }
                b"trun" => self.trun(&child, base, tfhd.size.unwrap_or(track.track.default_size), &mut samples)?,
                b"saio" | b"senc" => {
                    return Err(child.fault(Reason::Unsupported("protecting samples that have auxiliary information")));
                }
                _ => self.out.extend(child.bytes),
            }
        }
        if let Some(keying) = self.keying.filter(|_| track.protected_type().is_some() && !samples.is_empty()) {
            let entry = tfhd.entry.unwrap_or(track.track.default_entry);
            self.encrypt(&samples, track, entry, keying).map_err(|reason| traf.fault(reason))?;
        }
        let size = (self.out.len() - start) as u32;
        self.out[start..start + 4].copy_from_slice(&size.to_be_bytes());
        Ok(())
    }

    fn trun(
        &mut self,
        found: &Mp4Box<'_>,
        base: u64,
        default_size: u32,
        samples: &mut Vec<Range<usize>>,
    ) -> Result<(), Fault> {
        let (trun, outside) = (Trun::parse(found)?, found.fault(Reason::SamplesOutsideMedia));
        let start = trun.data_offset.map_or(Some(self.data_end), |offset| base.checked_add_signed(offset.into()));
        let start = start.and_then(|start| usize::try_from(start.checked_sub(self.moof.end())?).ok());
        let start =
            start.filter(|&start| start <= self.media.len()).or((trun.count == 0).then_some(0)).ok_or(outside)?;
        let mut at = start;
        for index in 0..trun.count {
            let end = at.saturating_add(trun.size(index).unwrap_or(default_size) as usize);
            // Empty or repeated samples must not let a small file ask for endless work.
            self.samples += 1;
            if end > self.media.len() || self.samples > (self.media.len() + self.moof.bytes.len()) as u64 {
                return Err(outside);
            }
            samples.push(at..end);
            at = end;
        }
        self.data_end = self.moof.end() + at as u64;
        let (version, flags, mut fields) = found.full()?;
        fields.table(1 + (flags & 1), 4)?;
        self.data_offsets.push((self.out.len() + 16, start));
        emit_full(&mut self.out, b"trun", version, flags | 1, |out| {
            out.extend([&trun.count.to_be_bytes(), &[0; 4], fields.rest()].concat());
        });
        Ok(())
    }

    fn encrypt(
        &mut self,
        samples: &[Range<usize>],
        track: &ClearTrack,
        entry: u32,
        keying: &Keying<'_>,
    ) -> Result<(), Reason> {
        let Keying { parameters, key, ivs, rotation } = keying;
        let nal_format =
            track.nal_formats.get((entry as usize).wrapping_sub(1)).ok_or(Reason::UnknownSampleEntry(entry))?;
        let (scheme, pattern, iv_size) = (parameters.scheme, track.pattern(parameters.scheme), parameters.iv_size());
        let (mut entries, mut sizes) = (Vec::new(), Vec::new());
        for range in samples {
            let (sample, before) = (&mut self.media[range.clone()], entries.len());
            let own: [u8; 16] = ivs.derive("IV", range.start as u64);
            entries.extend(&own[..iv_size]);
            let mut subsamples = Vec::new();
            if let Some(format) = nal_format {
                subsamples = format.subsamples(sample).ok_or(Reason::BadField("NAL unit length"))?;
                let count =
                    u16::try_from(subsamples.len()).map_err(|_| Reason::OverLimit { what: "slices", limit: 0xFFFF })?;
                entries.extend(count.to_be_bytes());
                for subsample in &subsamples {
                    entries.extend((subsample.clear as u16).to_be_bytes());
                    entries.extend(subsample.protected.to_be_bytes());
                }
            }
            sizes.push(u8::try_from(entries.len() - before).ok());
            let iv = if iv_size == 0 { &parameters.constant_iv } else { &own[..iv_size] };
            self.cipher.encrypt(key, &SampleInfo { scheme, iv, pattern, subsamples: &subsamples }, sample)?;
        }

        let (out, count) = (&mut self.out, (samples.len() as u32).to_be_bytes());
        if rotation.is_some() {
            let fields = parameters.fields(pattern);
            let (one, len) = (1u32.to_be_bytes(), (fields.len() as u32).to_be_bytes());
            emit_full(out, b"sgpd", 1, 0, |out| out.extend([&b"seig"[..], &len, &one, &fields].concat()));
            emit_full(out, b"sbgp", 0, 0, |out| out.extend([*b"seig", one, count, 0x1_0001u32.to_be_bytes()].concat()));
        }
        // `saiz` cannot describe an entry of more than 255 bytes; `senc` then stands alone.
        if let Some(sizes) = sizes.into_iter().collect::<Option<Vec<u8>>>().filter(|_| !entries.is_empty()) {
            let same = sizes.iter().all(|&size| size == sizes[0]);
            let (default, table) = if same { (sizes[0], &[][..]) } else { (0, &sizes[..]) };
            emit_full(out, b"saiz", 0, 0, |out| out.extend([&[default][..], &count, table].concat()));
            let first_entry = (out.len() + 20 + 16) as u32;
            emit_full(out, b"saio", 0, 0, |out| out.extend([1, first_entry].map(u32::to_be_bytes).concat()));
        }
        let flags: u32 = if nal_format.is_some() { 2 } else { 0 };
        emit(out, b"senc", |out| out.extend([&flags.to_be_bytes()[..], &count, &entries].concat()));
        Ok(())
    }
}
