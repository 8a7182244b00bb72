//! `bcast sim protect`, checked by receiving what it makes.

use bcast_media::boxes::Boxes;
use bcast_packager::clip;
use std::{fs, path::Path, process::Command};
use tempfile::{TempDir, tempdir};

const CARD: &str = "--card sim:s/card.toml --ltkm s/ltkm";

/// Runs `bcast` in `folder`, and returns its exit status and all that it printed.
fn bcast(folder: &TempDir, line: &str) -> (i32, String) {
    let done = Command::new(env!("CARGO_BIN_EXE_bcast")).current_dir(folder).args(line.split_whitespace()).output();
    let done = done.unwrap();
    (done.status.code().unwrap(), String::from_utf8([done.stdout, done.stderr].concat()).unwrap())
}

/// A folder with the built-in clip protected in `s`.
fn protected(options: &str) -> TempDir {
    let folder = tempdir().unwrap();
    let (status, said) = bcast(&folder, &format!("sim protect --out s {options}"));
    assert_eq!(status, 0, "{options}: {said}");
    folder
}

/// How many of the clip's 16 media segments are in `folder` with the right samples. None may be there with others.
fn clear_segments(folder: &Path) -> usize {
    let samples = |file: &[u8]| Boxes::new(file, 0).first(b"mdat").unwrap().unwrap().body.to_vec();
    let clip = clip();
    let segments = clip.files().iter().filter(|(name, _)| name.ends_with(".m4s"));
    let received = segments.filter_map(|(name, clear)| Some((name, clear, fs::read(folder.join(name)).ok()?)));
    received.inspect(|(name, clear, found)| assert!(samples(clear) == samples(found), "{name}")).count()
}

/// The exit status of receiving with `keys`, and the number of segments delivered.
fn received(options: &str, keys: &str) -> (i32, usize) {
    let folder = protected(options);
    let (status, said) = bcast(&folder, &format!("receive s/manifest.mpd {keys} --out clear"));
    println!("{options}: {said}");
    (status, clear_segments(&folder.path().join("clear")))
}

#[test]
fn embedded_stkms_need_only_the_card_and_its_ltkms() {
    for options in [
        "",
        "--scheme CBC1 --rotate 2 --rotate-sek 2 --mapping explicit",
        "--scheme cens --separate-keys --pssh-data --mapping explicit",
        "--scheme cbcs --rotate 1 --playready",
        "--playready --authenticate sha256",
        "--stkms alternative-url --card-kind mbms-usim",
        "--scheme sea-cbc --rotate 3 --authenticate hmac-sha1",
        "--scheme sea-gcm",
        "--scheme dcf --dcf-key-id base64",
        "--scheme dcf-ctr --card-kind bsim",
        "--rotate 2 --policy 0C,count=4",
    ] {
        assert_eq!(received(options, CARD), (0, 16), "{options}");
    }
}

#[test]
fn stkms_that_come_apart_are_in_their_folder() {
    for options in [
        "--stkms files --rotate 1",
        "--pssh-data --mapping explicit --rotate 3",
        "--scheme sea-cbc --sea-keys kid --mapping explicit --rotate 2",
        "--scheme dcf --dcf-key-id mbms-url --plain-mbms",
    ] {
        assert_eq!(received(options, &format!("{CARD} --stkm s/stkm")), (0, 16), "{options}");
        assert_eq!(received(options, CARD), (4, 0), "{options}");
    }
}

#[test]
fn baseline_keys_and_tags_alone_need_no_card() {
    assert_eq!(received("--scheme sea-gcm --sea-keys baseline", ""), (0, 16));
    assert_eq!(received("--scheme none --authenticate sha256", ""), (0, 16));
}

#[test]
fn rights_take_effect_in_the_terminal() {
    let tbk = "--tbk 7:000102030405060708090a0b0c0d0e0f";
    assert_eq!(received("--rotate 2 --valid-teks 3", CARD), (4, 12));
    assert_eq!(received("--rotate 2 --policy 00,cost=5,purse=10", CARD), (4, 8));
    assert_eq!(received("--protection-after-reception 1", CARD), (7, 0));
    assert_eq!(received(tbk, CARD), (4, 0));
    for scheme in ["cenc", "sea-cbc", "dcf"] {
        assert_eq!(received(&format!("--scheme {scheme} {tbk}"), &format!("{CARD} {tbk}")), (0, 16), "{scheme}");
    }
}

#[test]
fn locations_are_written_as_they_were_typed() {
    let mpd = |options| fs::read_to_string(protected(options).path().join("s/manifest.mpd")).unwrap();
    assert!(
        mpd("--stkms HTTP://127.0.0.1:81/k --ask-by-kid")
            .contains(r#"urlTemplate="http://127.0.0.1:81/k" kidType="1""#)
    );
    assert!(mpd("--stkms udp://[ff15::1]:4000").contains(r#"<Udp address="ff15::1" port="4000"/>"#));
    assert!(mpd("--stkms flute://239.255.0.1:4000/7/9/a/b").contains(r#"hasFDT="true" contentLocation="a/b""#));
}

#[test]
fn keys_are_written_only_when_asked_for_and_never_printed() {
    let folder = tempdir().unwrap();
    let (_, said) = bcast(&folder, "sim protect --out s --write-keys keys.txt");
    let keys = fs::read_to_string(folder.path().join("keys.txt")).unwrap();
    assert!(!said.contains(keys.trim().split_once(':').unwrap().1));
    assert_eq!(bcast(&folder, &format!("receive s/manifest.mpd --key {keys} --out clear")).0, 0);
    assert_eq!(clear_segments(&folder.path().join("clear")), 16);
    let (status, said) = bcast(&folder, "sim protect --out t --tbk 7:5ec4e7");
    assert!(status == 2 && !said.contains("5ec4e7"), "{said}");
}

#[test]
fn a_users_own_files_are_read_and_never_overwritten() {
    let folder = tempdir().unwrap();
    fs::create_dir(folder.path().join("é%41#")).unwrap();
    let path = |name: &str| folder.path().join("é%41#").join(name);
    clip().files().iter().for_each(|(name, bytes)| fs::write(path(name), bytes).unwrap());
    let protect = |rest| bcast(&folder, &format!("sim protect ./é%41#/../é%41#/manifest.mpd {rest}"));
    assert_eq!(protect("--out s").0, 0);
    assert_eq!(protect("--out ./é%41#").0, 2);
    assert_eq!(protect("--out t --write-keys é%41#/video-1.m4s").0, 2);
    assert_eq!(clear_segments(&path("")), 16);
    assert_eq!(bcast(&folder, "sim protect s/manifest.mpd --out t").0, 3);
    fs::write(path("audio-2.m4s"), "<html>").unwrap();
    assert!(matches!(protect("--out t"), (3, said) if said.contains("audio-2.m4s: at byte 0: this is not an MP4")));
    fs::remove_file(path("audio-2.m4s")).unwrap();
    assert!(matches!(protect("--out t"), (1, said) if said.contains("audio-2.m4s: no such file")));
    assert!(!folder.path().join("t").exists());
}

#[test]
fn contradictions_are_wrong_usage() {
    let folder = tempdir().unwrap();
    for options in
        ["--scheme sea-gcm --rotate 2", "--sea-keys kid", "--ask-by-kid", "--rotate 0", "--policy 0C,count=99999999"]
    {
        assert_eq!(bcast(&folder, &format!("sim protect --out s {options}")).0, 2, "{options}");
    }
}
