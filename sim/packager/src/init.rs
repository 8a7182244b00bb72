//! The `moov`: what the packager needs of it, and its protected form.

use crate::nal::NalFormat;
use bcast_media::{
    Fault, Kid, Limits, Pattern, Reason, Scheme,
    boxes::{Mp4Box, emit, emit_full},
    movie::{Movie, Track, sample_table},
};

/// A track of the clear `moov`.
#[derive(Debug, Clone)]
pub(crate) struct ClearTrack {
    pub track: Track,
    /// For each sample entry.
    pub nal_formats: Vec<Option<NalFormat>>,
}

impl ClearTrack {
    pub fn all(moov: &Mp4Box<'_>) -> Result<Vec<Self>, Fault> {
        let movie = Movie::parse(moov, &Limits::HOST)?;
        let traks = moov.children().flatten().filter(|child| child.kind == b"trak");
        let read = |(track, trak): (Track, Mp4Box<'_>)| {
            if track.is_protected() {
                return Err(trak.fault(Reason::Unsupported("protecting a track that is protected already")));
            }
            let format = |entry: Result<Mp4Box<'_>, Fault>| {
                if track.handler == b"vide" { NalFormat::of(&entry?) } else { Ok(None) }
            };
            let entries = sample_table(&trak)?.require(b"stsd")?.children_after(8)?;
            Ok(Self { nal_formats: entries.map(format).collect::<Result<_, _>>()?, track })
        };
        movie.tracks.into_iter().zip(traks).map(read).collect()
    }

    /// The protected sample entry's type. Tracks other than video and audio stay clear.
    pub fn protected_type(&self) -> Option<&'static [u8; 4]> {
        match &self.track.handler.0 {
            b"vide" => Some(b"encv"),
            b"soun" => Some(b"enca"),
            _ => None,
        }
    }

    pub fn pattern(&self, scheme: Scheme) -> Pattern {
        let striped = matches!(scheme, Scheme::Cens | Scheme::Cbcs) && self.track.handler == b"vide";
        if striped { Pattern { crypt: 1, skip: 9 } } else { Pattern::default() }
    }
}

/// A scheme and a key's public parameters.
#[derive(Clone, Copy)]
pub(crate) struct Parameters {
    pub scheme: Scheme,
    pub kid: Kid,
    /// Used by `cbcs` only.
    pub constant_iv: [u8; 16],
}

impl Parameters {
    pub fn iv_size(&self) -> usize {
        match self.scheme {
            Scheme::Cbcs => 0,
            Scheme::Cbc1 => 16,
            _ => 8,
        }
    }

    /// The fields that `tenc` and a `seig` entry share.
    pub fn fields(&self, Pattern { crypt, skip }: Pattern) -> Vec<u8> {
        let mut fields = [&[0, crypt << 4 | skip, 1, self.iv_size() as u8][..], &self.kid.0].concat();
        if self.iv_size() == 0 {
            fields.push(16);
            fields.extend(self.constant_iv);
        }
        fields
    }
}

/// Appends the protected form of `moov`, whose tracks are `tracks`.
pub(crate) fn protect_moov(
    out: &mut Vec<u8>,
    moov: &Mp4Box<'_>,
    tracks: &[ClearTrack],
    parameters: &Parameters,
    pssh: &[u8],
) -> Result<(), Fault> {
    let mut tracks = tracks.iter();
    let mut body = Vec::new();
    for child in moov.children() {
        let child = child?;
        match (child.kind == b"trak").then(|| tracks.next()).flatten() {
            Some(track) => protect_part(&mut body, &child, &[b"mdia", b"minf", b"stbl", b"stsd"], track, parameters)?,
            None => body.extend(child.bytes),
        }
    }
    emit(out, b"moov", |out| out.extend([&body, pssh].concat()));
    Ok(())
}

/// Copies `found`, and protects the sample entries at the end of `path` below it.
fn protect_part(
    out: &mut Vec<u8>,
    found: &Mp4Box<'_>,
    path: &[&[u8; 4]],
    track: &ClearTrack,
    parameters: &Parameters,
) -> Result<(), Fault> {
    let skip = if path.is_empty() { 8 } else { 0 };
    let children = found.children_after(skip)?;
    let mut body = found.body[..skip].to_vec();
    for child in children {
        let child = child?;
        let has_samples = matches!(&child.kind.0, b"stco" | b"co64") && child.full()?.2.u32()? > 0;
        match (path, track.protected_type()) {
            _ if has_samples => return Err(child.fault(Reason::Unsupported("media that is not all in fragments"))),
            ([next, rest @ ..], _) if child.kind == *next => protect_part(&mut body, &child, rest, track, parameters)?,
            ([], Some(kind)) => emit(&mut body, kind, |out| {
                out.extend(child.body);
                emit_sinf(out, &child, track, parameters);
            }),
            _ => body.extend(child.bytes),
        }
    }
    emit(out, &found.kind.0, |out| out.extend(body));
    Ok(())
}

fn emit_sinf(out: &mut Vec<u8>, entry: &Mp4Box<'_>, track: &ClearTrack, parameters: &Parameters) {
    let scheme = parameters.scheme;
    emit(out, b"sinf", |out| {
        emit(out, b"frma", |out| out.extend(entry.kind.0));
        emit_full(out, b"schm", 0, 0, |out| out.extend([scheme.to_string().as_bytes(), &[0, 1, 0, 0]].concat()));
        emit(out, b"schi", |out| {
            let version = matches!(scheme, Scheme::Cens | Scheme::Cbcs).into();
            emit_full(out, b"tenc", version, 0, |out| out.extend(parameters.fields(track.pattern(scheme))));
        });
    });
}
