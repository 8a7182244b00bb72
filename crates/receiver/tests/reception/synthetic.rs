//! Clear clips of any bit rate. Their samples are filler under the built-in clip's audio header.

use bcast_media::boxes::{emit, emit_full};
use bcast_packager::{Clear, clip};

const SAMPLES: u32 = 50;
/// Two seconds of the audio track's timescale.
const TICKS: u32 = 64_000;

fn segment(number: u32, bytes: u32) -> Vec<u8> {
    let words = |out: &mut Vec<u8>, words: &[u32]| out.extend(words.iter().flat_map(|word| word.to_be_bytes()));
    let moof = |data_offset| {
        let mut out = Vec::new();
        emit(&mut out, b"moof", |out| {
            emit_full(out, b"mfhd", 0, 0, |out| words(out, &[number]));
            emit(out, b"traf", |out| {
                emit_full(out, b"tfhd", 0, 0x02_0018, |out| words(out, &[1, TICKS / SAMPLES, bytes / SAMPLES]));
                emit_full(out, b"tfdt", 1, 0, |out| words(out, &[0, (number - 1) * TICKS]));
                emit_full(out, b"trun", 0, 1, |out| words(out, &[SAMPLES, data_offset]));
            });
        });
        out
    };
    let mut out = moof(moof(0).len() as u32 + 8);
    emit(&mut out, b"mdat", |out| out.extend((0..bytes / SAMPLES * SAMPLES).map(|index| (index / 7 + number) as u8)));
    out
}

/// Four segments of 2 s for each track, of these sizes. They are `TRACK-NUMBER.m4s`, from `0-1.m4s`.
pub fn synthetic(segment_bytes: &[u32]) -> Clear {
    let (mut files, mut sets) = (std::collections::BTreeMap::new(), String::new());
    for (track, &bytes) in segment_bytes.iter().enumerate() {
        files.insert(format!("{track}-init.mp4"), clip().files()["audio-init.mp4"].clone());
        files.extend((1..=4).map(|number| (format!("{track}-{number}.m4s"), segment(number, bytes))));
        sets += &format!(
            r#"<AdaptationSet mimeType="audio/mp4"><SegmentTemplate timescale="32000" duration="{TICKS}"
            initialization="{track}-init.mp4" media="{track}-$Number$.m4s"/><Representation id="{track}" bandwidth="{}"/></AdaptationSet>"#,
            4 * bytes
        );
    }
    files.insert(
        "manifest.mpd".into(),
        format!(r#"<MPD mediaPresentationDuration="PT8S"><Period>{sets}</Period></MPD>"#).into(),
    );
    Clear::from_files("manifest.mpd", files).unwrap()
}
