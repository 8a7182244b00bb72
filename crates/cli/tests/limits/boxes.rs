//! Boxes and counts that claim gigabytes, and boxes inside boxes.

use crate::{Capped, KEY};

/// `receive`'s view of the init segment and the first media segment.
const MPD: &str = "<MPD mediaPresentationDuration='PT1S'><Period><AdaptationSet><Representation id='v'>
    <SegmentTemplate duration='1' initialization='init.mp4' media='$Number$.m4s'/>
    </Representation></AdaptationSet></Period></MPD>";

fn boxed(kind: &str, body: &[u8]) -> Vec<u8> {
    [&(body.len() as u32 + 8).to_be_bytes(), kind.as_bytes(), body].concat()
}

/// The clip's first two files, under rotating keys.
fn service() -> (Capped, [Vec<u8>; 2]) {
    let capped = Capped::new();
    capped.lab.bcast(0, "sim protect --out s --seed 1 --rotate 1");
    capped.write("a.mpd", MPD);
    let files = ["s/video-init.mp4", "s/video-1.m4s"].map(|name| capped.lab.read(name));
    (capped, files)
}

/// Overwrites the bytes at `offset` from the start of the first box of this type, in whichever file has one.
fn patch(capped: &Capped, files: &[Vec<u8>; 2], kind: &str, offset: usize, bytes: &[u8]) {
    let mut files = files.clone();
    let find = |file: &[u8]| file.windows(4).position(|window| window == kind.as_bytes());
    let (at, file) = files.iter_mut().find_map(|file| Some((find(file)? - 4 + offset, file))).unwrap();
    file[at..at + bytes.len()].copy_from_slice(bytes);
    capped.write("init.mp4", &files[0]);
    capped.write("1.m4s", &files[1]);
}

#[track_caller]
fn assert_refused(capped: &Capped, words: &str) {
    capped.run(&format!("bcast decrypt init.mp4 1.m4s {KEY} --out out.mp4"), 3, words);
    capped.run(&format!("cat init.mp4 1.m4s | bcast decrypt - {KEY} --out out.mp4"), 3, words);
    capped.run(&format!("bcast receive a.mpd {KEY} --out out"), 3, words);
    // It walks no samples, so it may show a count without finding it false.
    capped.run("cat init.mp4 1.m4s > all.mp4; bcast inspect all.mp4 || [ $? = 3 ]", 0, "");
    assert!(!capped.lab.path("out.mp4").exists() && !capped.lab.path("out/1.m4s").exists());
}

#[test]
fn a_box_that_claims_gigabytes_is_refused_by_name() {
    let (capped, files) = service();
    patch(&capped, &files, "mdat", 4, b"mdat");
    capped.run(&format!("bcast decrypt init.mp4 1.m4s {KEY} --out sound.mp4"), 0, "");
    // 255 MiB is within what a `moov` or `moof` may have, so only the end of the input can refute it.
    for (kind, size) in
        ["moov", "moof", "senc", "mdat"].into_iter().flat_map(|kind| [(kind, 255 << 20), (kind, u32::MAX)])
    {
        patch(&capped, &files, kind, 0, &size.to_be_bytes());
        assert_refused(&capped, kind);
    }
    patch(&capped, &files, "mdat", 0, b"\0\0\0\x01mdat\xFF\xFF\xFF\xFF\xFF\xFF\xFF\xFF");
    assert_refused(&capped, "mdat");
}

#[test]
fn a_count_that_claims_billions_is_refused_by_name() {
    let (capped, files) = service();
    for (kind, offset) in [("trun", 12), ("senc", 12), ("sbgp", 16), ("sgpd", 20), ("pssh", 28)] {
        patch(&capped, &files, kind, offset, &[0xFF; 4]);
        assert_refused(&capped, kind);
    }
}

#[test]
fn a_run_of_billions_of_empty_samples_is_refused() {
    let (capped, files) = service();
    let traf = [boxed("tfhd", &[0, 2, 0, 0x10, 0, 0, 0, 1, 0, 0, 0, 0]), boxed("trun", b"\0\0\0\0\xFF\xFF\xFF\xFF")];
    capped.write("init.mp4", &files[0]);
    capped.write("1.m4s", [boxed("moof", &boxed("traf", &traf.concat())), boxed("mdat", b"x")].concat());
    assert_refused(&capped, "limit");
}

#[test]
fn a_dcf_that_claims_exabytes_is_refused() {
    let capped = Capped::new();
    capped.lab.bcast(0, "sim protect --out s --seed 1 --scheme dcf");
    capped.write("a.mpd", MPD);
    let files = ["s/video-init.mp4", "s/video-1.m4s"].map(|name| capped.lab.read(name));
    patch(&capped, &files, "odda", 20, &[0x7F; 8]);
    assert_refused(&capped, "odda");
}

#[test]
fn boxes_nested_a_hundred_thousand_deep_exhaust_no_stack() {
    let capped = Capped::new();
    let nested = |depth: u32| -> Vec<u8> {
        let kind = |level| if level == depth { *b"moov" } else { *b"trak" };
        (1..=depth).rev().flat_map(|level| [(8 * level).to_be_bytes(), kind(level)]).flatten().collect()
    };
    capped.write("deep.mp4", nested(100_000));
    capped.run(&format!("bcast decrypt deep.mp4 {KEY} --out out.mp4"), 3, "trak");
    capped.run("bcast inspect deep.mp4", 3, "");
}

#[test]
fn an_endless_key_message_or_profile_is_refused() {
    let capped = Capped::new();
    capped.write("a.mpd", MPD);
    capped.run("bcast receive a.mpd --stkm /dev/zero --out out", 3, "limit");
    capped.run("bcast card info --card sim:/dev/zero", 3, "limit");
}
