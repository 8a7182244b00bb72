use crate::support::*;
use std::fs;

#[test]
fn the_summary_says_what_was_delivered_what_was_not_and_what_the_card_did() {
    let lab = Lab::with_service("--rotate 2 --valid-teks 3");
    fs::remove_file(lab.path("s/audio-8.m4s")).unwrap();
    let said = lab.bcast(4, &format!("receive s/manifest.mpd {CARD} --out out"));
    for words in [
        "Delivered 14 segments",
        "Not delivered: 4",
        "video-7.m4s: the subscription",
        "audio-8.m4s: no such file",
        "4 STKMs sent, 3 keys given",
    ] {
        assert!(said.contains(words), "{words}: {said}");
    }
    assert_eq!(lab.names_in("out").len(), 15);
}

#[test]
fn decrypt_goes_through_the_card_from_a_pipe_to_a_pipe() {
    let lab = Lab::with_service("--rotate 1 --scheme cbc1");
    fs::write(lab.path("in.mp4"), lab.video_in("s")).unwrap();
    let output = lab
        .command(BCAST, &format!("decrypt - {CARD} --out -"))
        .stdin(fs::File::open(lab.path("in.mp4")).unwrap())
        .output()
        .unwrap();
    assert_is_the_video(&output.stdout);
}

#[test]
fn protected_content_reaches_no_pipe_and_no_file() {
    let lab = Lab::with_service("--protection-after-reception 2");
    let decrypt = format!("decrypt s/video-init.mp4 s/video-1.m4s {CARD} --out");
    let output = lab.command(BCAST, &format!("{decrypt} -")).output().unwrap();
    assert_eq!((output.status.code(), samples(&output.stdout).len()), (Some(7), 0));
    lab.bcast(7, &format!("{decrypt} clear.mp4"));
    assert!(!lab.path("clear.mp4").exists());
}

#[test]
fn decrypting_a_file_onto_itself_loses_nothing() {
    let lab = Lab::with_service("");
    fs::write(lab.path("a.mp4"), lab.video_in("s")).unwrap();
    lab.bcast(4, "decrypt a.mp4 --out a.mp4");
    assert!(lab.read("a.mp4") == lab.video_in("s"));
    lab.bcast(0, &format!("decrypt a.mp4 {CARD} --out a.mp4"));
    assert_is_the_video(&lab.read("a.mp4"));
}

#[test]
fn a_mistyped_key_is_explained_and_not_shown() {
    let lab = Lab::with_service("");
    for option in [
        "--key 00112233445566778899aabbccddee",
        "--key zz:00112233445566778899aabbccddeeff",
        "--tbk x:00112233445566778899aabbccddeeff",
    ] {
        let said = lab.bcast(2, &format!("decrypt s/video-init.mp4 {option} --out a.mp4"));
        assert!(said.contains("number 1") && !said.contains("445566"), "{said}");
    }
}

#[test]
fn files_as_windows_saves_them_read_like_the_clean_ones() {
    let lab = Lab::with_service("--stkms files --pssh-data --mapping explicit");
    let notepad = |text: String| {
        format!("\u{FEFF}{}", text.replace('\n', "\r\n")).encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>()
    };
    let resave = |name: &str, change: &dyn Fn(Vec<u8>) -> String| {
        fs::write(lab.path(name), notepad(change(lab.read(name)))).unwrap()
    };
    ["s/manifest.mpd", "s/card.toml"].iter().for_each(|name| resave(name, &|bytes| String::from_utf8(bytes).unwrap()));
    for name in lab.names_in("s/ltkm") {
        resave(&format!("s/ltkm/{name}"), &|bytes| {
            bytes.chunks(16).map(|row| format!("{}\n", bcast_text::Hex(row)).to_uppercase()).collect()
        });
    }
    for name in lab.names_in("s/stkm") {
        resave(&format!("s/stkm/{name}"), &|bytes| {
            bytes.chunks(48).map(|row| bcast_text::to_base64(row) + "\n").collect()
        });
    }
    lab.bcast(0, &format!("receive s/manifest.mpd {CARD} --stkm s/stkm --out out"));
    assert_is_the_video(&lab.video_in("out"));
}

#[test]
fn a_damaged_stkm_file_blocks_no_good_one_and_is_named_when_it_is_the_only_one() {
    let lab = Lab::with_service("--stkms files");
    fs::write(lab.path("cut.mikey"), &lab.read("s/stkm/00001.mikey")[..40]).unwrap();
    lab.bcast(0, &format!("receive s {CARD} --stkm cut.mikey --stkm s/stkm --out out"));
    assert!(
        lab.bcast(3, &format!("receive s {CARD} --stkm cut.mikey --out out"))
            .contains("cut.mikey: the MIKEY message is cut off")
    );
}

#[test]
fn text_from_an_mpd_cannot_steer_the_terminal() {
    let lab = Lab::new();
    fs::write(lab.path("a.mpd"), "<MPD mediaPresentationDuration='\u{9b}2J&#27;[31m'/>").unwrap();
    let said = lab.bcast(3, "receive a.mpd --out out");
    assert!(said.contains("a.mpd: line 1") && !said.contains(['\u{9b}', '\u{1b}']), "{said}");
}
