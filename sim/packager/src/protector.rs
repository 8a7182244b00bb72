//! Protecting one stream, a segment at a time.

use crate::{
    DcfKeyId, Encryption, Ladder, Tek,
    descriptors::Site,
    error::Result,
    init::{ClearTrack, Parameters, protect_moov},
    moof::{self, Keying},
    remux::Remux,
    seed::Seed,
};
use bcast_media::{
    Decryptor, Fault, KEY_ID_SMARTCARD_PROFILE, KeyInfo, Reason,
    boxes::{Boxes, Mp4Box, check_start},
    dcf, sea,
};
use std::time::Duration;

/// How far to move a segment, so that a clip can be looped.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Shift {
    /// Added to its decode times, and to the times in its `sidx`.
    pub time: Duration,
    /// Added to its fragments' sequence numbers.
    pub sequence: u32,
}

impl Shift {
    pub(crate) fn ticks(&self, timescale: u32) -> u64 {
        ((self.time.as_nanos() * u128::from(timescale) + 500_000_000) / 1_000_000_000) as u64
    }
}

/// Protects the segments of one Representation, as its [`Ladder`]'s options say.
///
/// ```
/// use bcast_packager::{Ladder, Options, Protector, Shift, clip};
/// use std::{num::NonZero, time::Duration};
///
/// let mut options = Options::default();
/// options.rotation = NonZero::new(1);
/// let (ladder, clip) = (Ladder::new(&options)?, clip());
/// let mut video = Protector::new(&ladder, "video");
/// let init = video.init(&clip.files()["video-init.mp4"], &ladder.tek(0)?)?;
/// // Segment 9 is the first of the second time round.
/// let shift = Shift { time: Duration::from_millis(8192), sequence: 8 };
/// let ninth = video.segment(&clip.files()["video-1.m4s"], &ladder.tek(8)?, 9, shift)?;
/// assert!(ninth.windows(4).any(|kind| kind == b"seig"));
/// # Ok::<(), bcast_packager::Error>(())
/// ```
#[derive(Debug)]
pub struct Protector {
    ladder: Ladder,
    ivs: Seed,
    /// Fragments and DCFs made so far: each has its own IVs.
    made: u64,
    tracks: Vec<ClearTrack>,
}

impl Protector {
    /// Starts a stream. Streams that share a ladder must differ in `name`, which keeps their IVs apart.
    pub fn new(ladder: &Ladder, name: &str) -> Self {
        Self {
            ladder: ladder.clone(),
            ivs: ladder.seed.branch(&format!("IVs of {name}"), 0),
            made: 0,
            tracks: Vec::new(),
        }
    }

    /// Protects the init segment, with `tek` as its default key. SEA and DCF leave it as it is.
    pub fn init(&mut self, clear: &[u8], tek: &Tek) -> Result<Vec<u8>> {
        Ok(self.remux(clear, tek, &|_| tek, Shift::default())?.bytes)
    }

    /// Protects a media segment under `tek`, which must be the init segment's unless the options ask for rotation.
    /// Under SEA, `number` is that of the first segment of the cryptoperiod; nothing else uses it.
    pub fn segment(&mut self, clear: &[u8], tek: &Tek, number: u64, shift: Shift) -> Result<Vec<u8>> {
        let moved = self.remux(clear, tek, &|_| tek, shift)?.bytes;
        self.seal(moved, tek, number, "application/mp4")
    }

    /// The `ContentProtection` elements for an MPD, if the encryption is CENC. `tek` is the init segment's key.
    pub fn descriptors(&self, tek: &Tek) -> Result<String> {
        let Some(scheme) = self.ladder.options.encryption.scheme() else { return Ok(String::new()) };
        let site = Site { stkm_path: &crate::service::stkm_path(0), ..Site::default() };
        Ok(self.ladder.cenc_descriptors(scheme, tek, &[tek], &site)?.concat())
    }

    fn next_ivs(&mut self) -> Seed {
        self.made += 1;
        self.ivs.branch("fragment", self.made)
    }

    fn parameters(&self, tek: &Tek) -> Option<Parameters> {
        let constant_iv = self.ladder.seed.derive(&format!("IV of {}", tek.kid), 0);
        Some(Parameters { scheme: self.ladder.options.encryption.scheme()?, kid: tek.kid, constant_iv })
    }

    /// Takes the tracks of a clear init segment that another protector has protected.
    pub(crate) fn learn(&mut self, clear: &[u8]) -> Result<()> {
        if let Some(moov) = Boxes::new(clear, 0).first(b"moov")? {
            self.tracks = ClearTrack::all(&moov)?;
        }
        Ok(())
    }

    /// Applies Common Encryption, if that is the scheme, and the shift. `tek_at` gives the key of the `moof` at an offset.
    pub(crate) fn remux<'t>(
        &mut self,
        clear: &[u8],
        default: &Tek,
        tek_at: &dyn Fn(u64) -> &'t Tek,
        shift: Shift,
    ) -> Result<Remux> {
        check_start(clear, 0)?;
        let boxes: Vec<Mp4Box<'_>> = Boxes::new(clear, 0).collect::<std::result::Result<_, _>>()?;
        let rotates = self.ladder.options.rotation.is_some();
        let (mut new, mut indexes, mut media) = (Remux::default(), Vec::new(), (0, Vec::new()));
        new.bytes.reserve(clear.len() + clear.len() / 8);
        for (place, found) in boxes.iter().enumerate() {
            new.mark(found.offset);
            match &found.kind.0 {
                b"moov" => {
                    self.tracks = ClearTrack::all(found)?;
                    match self.parameters(default) {
                        Some(parameters) => {
                            let pssh = self.ladder.pssh_boxes(default, !rotates)?;
                            protect_moov(&mut new.bytes, found, &self.tracks, &parameters, &pssh)?;
                        }
                        None => new.bytes.extend(found.bytes),
                    }
                }
                b"moof" if self.tracks.is_empty() => return Err(found.fault(Reason::NoInitSegment).into()),
                b"moof" => {
                    let unmoved = boxes[place + 1..].iter().take_while(|next| !REWRITTEN.contains(&&next.kind.0));
                    media = (
                        found.end() as usize,
                        clear[found.end() as usize..unmoved.last().unwrap_or(found).end() as usize].to_vec(),
                    );
                    let tek = tek_at(found.offset);
                    let rotation = rotates.then(|| self.ladder.pssh_boxes(tek, true)).transpose()?;
                    let ivs = self.next_ivs();
                    let keying =
                        self.parameters(tek).map(|parameters| Keying { parameters, key: &tek.key, ivs, rotation });
                    new.bytes.extend(moof::rewrite(found, &mut media.1, &self.tracks, keying.as_ref(), &shift)?);
                }
                b"sidx" => indexes.push((found, new.copy_sidx(found, |timescale| shift.ticks(timescale))?)),
                // Their offsets would be stale, and DASH clients do without them.
                b"mfra" | b"ssix" => {}
                _ => {
                    let within = (found.offset as usize)
                        .checked_sub(media.0)
                        .and_then(|at| media.1.get(at..at + found.bytes.len()));
                    new.bytes.extend(within.unwrap_or(found.bytes));
                }
            }
        }
        new.mark(clear.len() as u64);
        for (sidx, copy) in indexes {
            new.correct_sidx(sidx, copy)?;
        }
        Ok(new)
    }

    /// Applies SEA or DCF, if that is the scheme.
    pub(crate) fn seal(&mut self, mut segment: Vec<u8>, tek: &Tek, number: u64, mime_type: &str) -> Result<Vec<u8>> {
        let iv = sea::encrypt_iv(&tek.key, &u128::from(number).to_be_bytes());
        match self.ladder.options.encryption {
            Encryption::SeaCbc(_) => sea::encrypt_cbc(&tek.key, &iv, &mut segment),
            Encryption::SeaGcm(_) => {
                sea::encrypt_gcm(&tek.key, &std::array::from_fn(|at| iv[at]), &number.to_be_bytes(), &mut segment)
                    .map_err(|reason| Fault::new(0, None, reason))?
            }
            Encryption::Dcf(method, form) => {
                let (iv, raw) = (self.next_ivs().derive("IV", 0), tek.id.to_bytes());
                let base64 = bcast_text::to_base64(&raw);
                let id = if form == DcfKeyId::Raw { &raw } else { base64.as_bytes() };
                let (issuer_url, key_info) = match form {
                    DcfKeyId::MbmsUrl => (format!("{}{base64}", dcf::MBMS_KEY_URL), Vec::new()),
                    _ => (
                        String::new(),
                        vec![KeyInfo { id_type: KEY_ID_SMARTCARD_PROFILE, id, access: self.ladder.access(tek, true) }],
                    ),
                };
                let content_id = format!("cid:{}@{}", tek.id, self.ladder.options.issuer);
                let headers = dcf::Headers {
                    method,
                    padded: true,
                    clear_len: 0,
                    content_id: content_id.as_bytes(),
                    issuer_url: issuer_url.as_bytes(),
                    text_headers: b"",
                    key_info,
                };
                segment = dcf::encrypt(&segment, mime_type, true, &headers, &tek.key, &iv)?;
            }
            _ => {}
        }
        Ok(segment)
    }
}

/// Top-level boxes whose size may change. A fragment's samples must come before the next of them.
const REWRITTEN: [&[u8; 4]; 5] = [b"moov", b"moof", b"sidx", b"ssix", b"mfra"];

/// What a terminal makes of a CENC `file` that follows `init`: the bytes that authenticity tags are over.
pub(crate) fn as_decrypted(init: Option<&[u8]>, file: &[u8], teks: &[Tek]) -> Result<Vec<u8>> {
    struct Known<'a>(&'a [Tek]);
    impl bcast_media::Keys for Known<'_> {
        type Error = &'static str;

        fn key(&mut self, request: &bcast_media::KeyRequest) -> std::result::Result<bcast_media::Key, Self::Error> {
            let found = self.0.iter().find(|tek| request.id == bcast_media::KeyId::Kid(tek.kid));
            found.map(|tek| tek.key.clone()).ok_or("a segment is under a key that is not the service's")
        }
    }
    let (mut decryptor, mut clear) = (Decryptor::default(), Vec::new());
    for bytes in init.into_iter().chain([file]) {
        clear = bytes.to_vec();
        decryptor.decrypt(&mut clear, 0, &mut Known(teks)).map_err(|error| match error {
            bcast_media::Error::Media(fault) => fault.into(),
            bcast_media::Error::Key { cause, .. } => crate::Error::Options(cause),
        })?;
    }
    Ok(clear)
}
