//! What other people's packagers encrypt, checked by the packets that ffmpeg reads from our output.

use bcast_media::{Decryptor, Key};
use std::{fs, path::Path, process::Command};

const KEY: &str = "01010101010101010101010101010101";

fn run(folder: &Path, line: &str) -> String {
    let words: Vec<_> = line.split_whitespace().collect();
    let done = Command::new(words[0]).current_dir(folder).args(&words[1..]).output().unwrap();
    assert!(done.status.success(), "{line}: {}", done.stderr.escape_ascii());
    String::from_utf8(done.stdout).unwrap()
}

/// Each line turns `flat.mp4` or `fragmented.mp4` into `in.mp4`.
fn we_recover(lines: &[String]) {
    let folder = tempfile::tempdir().unwrap();
    let folder = folder.path();
    run(folder, "ffmpeg -f lavfi -i testsrc2=d=1:s=160x90 -g 5 -x264-params slices=2 flat.mp4");
    run(folder, "ffmpeg -i flat.mp4 -c copy -movflags frag_keyframe+empty_moov+default_base_moof fragmented.mp4");
    let packets = |name| run(folder, &format!("ffmpeg -i {name} -c copy -f md5 -"));
    let expected = packets("flat.mp4");
    for line in lines {
        run(folder, line);
        let mut file = fs::read(folder.join("in.mp4")).unwrap();
        let mut decryptor = Decryptor::default();
        assert!(!decryptor.survey(&file).unwrap().requests.is_empty(), "{line}");
        decryptor.decrypt(&mut file, 0, &mut KEY.parse::<Key>().unwrap()).unwrap();
        fs::write(folder.join("out.mp4"), file).unwrap();
        assert_eq!(packets("out.mp4"), expected, "{line}");
    }
}

#[test]
#[ignore = "needs ffmpeg and mp4encrypt"]
fn bento4s_cenc_piff_and_pdcf() {
    let line = |(method, input)| {
        format!("mp4encrypt --method {method} --key 1:{KEY}:0102030405060708 --property 1:KID:{KEY} {input}.mp4 in.mp4")
    };
    // Bento4 1.5 cannot read its own PIFF-CTR, whose IVs are cut short.
    let fragmented = ["MPEG-CENC", "PIFF-CBC"].map(|method| line((method, "fragmented")));
    we_recover(&[&fragmented[..], &["OMA-PDCF-CBC", "OMA-PDCF-CTR"].map(|method| line((method, "flat")))].concat());
}

#[test]
#[ignore = "needs ffmpeg and packager"]
fn shaka_packagers_four_schemes_with_a_clear_lead() {
    let keys =
        format!("--enable_raw_key_encryption --keys key_id={KEY}:key={KEY} --clear_lead 0.2 --segment_duration 0.2");
    we_recover(
        &["cenc", "cbc1", "cens", "cbcs"]
            .map(|scheme| format!("packager in=flat.mp4,stream=0,output=in.mp4 --protection_scheme {scheme} {keys}")),
    );
}

#[test]
#[ignore = "needs ffmpeg"]
fn ffmpegs_cenc_with_the_moov_last_first_and_in_fragments() {
    let keys = format!("-encryption_scheme cenc-aes-ctr -encryption_key {KEY} -encryption_kid {KEY}");
    we_recover(
        &["", "-movflags faststart", "-movflags frag_keyframe+empty_moov"]
            .map(|flags| format!("ffmpeg -y -i flat.mp4 -c copy {keys} {flags} in.mp4")),
    );
}
