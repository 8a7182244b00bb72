//! Other people's decryptors, on our output.

use crate::*;
use bcast_media::dcf::Method;
use bcast_packager::{Authentication, DcfKeyId, Digest, SeaKeys};
use bcast_text::Hex;
use std::{fs, num::NonZero};

/// Checks that the command made by `line` from the KID and key turns `in.mp4` into a clear `out.mp4`.
fn recovers(encryptions: &[Encryption], line: impl Fn(String, String) -> String) {
    let folder = tempfile::tempdir().unwrap();
    for &encryption in encryptions {
        let service = service(encryption, |_| {});
        for stream in &service.streams {
            let file: Vec<u8> = parts(stream).flat_map(|part| bytes(&service, part)).copied().collect();
            fs::write(folder.path().join("in.mp4"), file).unwrap();
            run(
                folder.path(),
                &line(Hex(&service.teks[0].kid.0).to_string(), Hex(service.teks[0].key.expose()).to_string()),
            );
            let output = fs::read(folder.path().join("out.mp4")).unwrap();
            assert!(media(&output) == media(&clip_stream(&stream.id)), "{encryption:?} {}", stream.id);
        }
    }
}

const ALL: [Encryption; 4] = [Encryption::Cenc, Encryption::Cbc1, Encryption::Cens, Encryption::Cbcs];

#[test]
#[ignore = "needs mp4decrypt"]
fn bento4_recovers_cenc_and_cbc1() {
    recovers(&ALL[..2], |_, key| format!("mp4decrypt --key 1:{key} in.mp4 out.mp4"));
}

#[test]
#[ignore = "needs packager"]
fn shaka_packager_recovers_every_scheme() {
    recovers(&ALL, |kid, key| {
        format!("packager in=in.mp4,stream=0,output=out.mp4 --enable_raw_key_decryption --keys key_id={kid}:key={key}")
    });
}

#[test]
#[ignore = "needs ffmpeg"]
fn ffmpeg_recovers_cenc_cbc1_and_cbcs() {
    // In `cens` audio ffmpeg also decrypts the last partial block, which Shaka Packager leaves clear as we do.
    recovers(&[Encryption::Cenc, Encryption::Cbc1, Encryption::Cbcs], |_, key| {
        format!("ffmpeg -y -decryption_key {key} -i in.mp4 -c copy out.mp4")
    });
}

#[test]
#[ignore = "needs ffmpeg"]
fn the_clip_decodes_to_256_frames_in_each_stream() {
    let folder = tempfile::tempdir().unwrap();
    for id in ["video", "audio"] {
        fs::write(folder.path().join("in.mp4"), clip_stream(id)).unwrap();
        let frames = run(folder.path(), "ffmpeg -xerror -i in.mp4 -f framecrc -");
        assert_eq!(frames.split(|&byte| byte == b'\n').filter(|line| line.starts_with(b"0,")).count(), 256);
    }
}

#[test]
#[ignore = "needs openssl"]
fn openssl_opens_sea_cbc_and_agrees_on_tags() {
    let (folder, clear) = (tempfile::tempdir().unwrap(), clip().files()["video-5.m4s"].clone());
    let folder = folder.path();
    fs::write(folder.join("clear"), &clear).unwrap();
    // Segment 5 is in the cryptoperiod that starts with segment 4.
    fs::write(folder.join("number"), 4u128.to_be_bytes()).unwrap();
    let hex = |path| Hex(&fs::read(folder.join(path)).unwrap()).to_string();
    for (digest, name) in [(Digest::Sha256, "sha256"), (Digest::HmacSha1, "hmac-sha1")] {
        let change = |options: &mut Options| {
            (options.rotation, options.authentication) =
                (NonZero::new(3), Some(Authentication { digest, essential: true }));
        };
        service(Encryption::SeaCbc(SeaKeys::Baseline), change).write_to(folder).unwrap();
        let key = hex("keys/stream1-4.key");
        let iv = run(folder, &format!("openssl enc -aes-128-ecb -nopad -K {key} -in number"));
        assert!(
            run(folder, &format!("openssl enc -d -aes-128-cbc -K {key} -iv {} -in video-5.m4s", Hex(&iv))) == clear
        );
        let how = if digest == Digest::Sha256 {
            "-sha256".into()
        } else {
            format!("-sha1 -mac hmac -macopt hexkey:{}", hex("keys/mac.key"))
        };
        let tag = run(folder, &format!("openssl dgst {how} -binary clear"));
        assert_eq!(fs::read_to_string(folder.join(format!("video-5.m4s.{name}"))).unwrap(), Hex(&tag).to_string());
    }
}

#[test]
#[ignore = "needs mp4decrypt and mp4extract"]
fn bento4_opens_our_dcfs() {
    let folder = tempfile::tempdir().unwrap();
    for method in [Method::Cbc, Method::Ctr] {
        let service = service(Encryption::Dcf(method, DcfKeyId::Raw), |_| {});
        // Bento4 knows a DCF by its `ftyp`, in whose place a segment has `styp`.
        let mut file = service.files["video-1.m4s"].clone();
        file[4] = b'f';
        fs::write(folder.path().join("in.odf"), file).unwrap();
        run(folder.path(), &format!("mp4decrypt --key 1:{} in.odf out.odf", Hex(service.teks[0].key.expose())));
        run(folder.path(), "mp4extract --payload-only odrm/odda out.odf payload");
        assert!(
            fs::read(folder.path().join("payload")).unwrap().ends_with(&clip().files()["video-1.m4s"]),
            "{method:?}"
        );
    }
}
