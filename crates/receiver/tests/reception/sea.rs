use crate::{server::Server, support::*};
use bcast_packager::{Authentication, Digest, Encryption, SeaKeys, Service, clip};
use bcast_receiver::*;
use sha2::Digest as _;

fn baseline() -> Service {
    service(|options| options.encryption = Encryption::SeaCbc(SeaKeys::Baseline))
}

fn first_key(service: &Service) -> String {
    service.files.keys().find(|name| name.starts_with("keys/")).unwrap().clone()
}

/// One video track with these descriptors.
fn presentation(descriptors: &str, count: usize) -> Files {
    let mpd = format!(
        r#"<MPD mediaPresentationDuration="PT{count}S"><Period><AdaptationSet mimeType="video/mp4">{descriptors}
        <SegmentTemplate duration="1" initialization="video-init.mp4" media="video-$Number$.m4s"/>
        <Representation id="v"/></AdaptationSet></Period></MPD>"#
    );
    let mut files = clip().files().clone();
    files.insert("manifest.mpd".into(), mpd.into());
    files
}

fn encryption(cipher: &str, rest: &str) -> String {
    format!(
        r#"<ContentProtection schemeIdUri="urn:mpeg:dash:sea:enc:2013"><SegmentEncryption schemeIdUri="urn:mpeg:dash:sea:{cipher}/>{rest}</ContentProtection>"#
    )
}

#[test]
fn each_cryptoperiods_key_is_fetched_once() {
    let service = baseline();
    let server = Server::start(&service.files, |_, _, _| false);
    let received = run(Receiver::new(Keyring::default()).service(server.mpd()));
    received.assert_is_the_clip();
    assert_eq!(server.paths().iter().filter(|path| path.starts_with("keys/")).count(), service.teks.len());
    assert!(received.warnings.is_empty());
}

#[test]
fn keys_over_plain_http_off_loopback_get_one_warning() {
    let received = run(from_memory(Keyring::default(), &baseline().files));
    assert!(matches!(&received.warnings[..], [only] if only.contains("plain HTTP")), "{:?}", received.warnings);
}

#[test]
fn each_kind_of_bad_key_is_named() {
    let cases: [(&[u8], _, _); 3] = [
        (b"00112233445566778899aabbccddeeff", ErrorKind::Malformed, "wrong length: 32 bytes"),
        (b"\n<html><body>Log in</body></html>", ErrorKind::Malformed, "HTML page"),
        (&[1; 16], ErrorKind::Integrity, "is wrong"),
    ];
    for (key, kind, words) in cases {
        let mut service = baseline();
        service.files.insert(first_key(&service), key.into());
        let received = run(from_memory(Keyring::default(), &service.files));
        received.assert_fails(kind, words);
        assert_eq!(received.summary.status.failed, 2);
    }
}

#[test]
fn a_fetched_iv_opens_an_encrypted_init_segment_and_a_wrong_one_is_noticed() {
    let (key, period) =
        (bcast_mikey::Key::new([4; 16]), r#"<CryptoPeriod keyUriTemplate="key" ivUriTemplate="iv$Number$"/>"#);
    let mut files = presentation(&encryption(r#"aes128-cbc:2013""#, period), 2);
    for name in ["video-init.mp4", "video-1.m4s", "video-2.m4s"] {
        bcast_media::sea::encrypt_cbc(&key, &[5; 16], files.get_mut(name).unwrap());
    }
    files.extend([("key".into(), vec![4; 16]), ("iv1".into(), vec![5; 16])]);
    let received = run(from_memory(Keyring::default(), &files));
    assert!(["video-init.mp4", "video-2.m4s"].iter().all(|name| received.files[*name] == clip().files()[*name]));
    files.insert("iv1".into(), vec![0xA5; 16]);
    run(from_memory(Keyring::default(), &files)).assert_fails(ErrorKind::Integrity, "the key or the IV is wrong");
}

#[test]
fn a_reused_gcm_key_and_iv_is_named() {
    let period = r#"<CryptoPeriod keyUriTemplate="key" IV="01" aad="02"/>"#;
    let mut files = presentation(&encryption(r#"aes128-gcm:2013" ivLength="96" authTagLength="128""#, period), 2);
    for name in ["video-1.m4s", "video-2.m4s"] {
        let iv = [0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1];
        bcast_media::sea::encrypt_gcm(&bcast_mikey::Key::new([4; 16]), &iv, &[2], files.get_mut(name).unwrap())
            .unwrap();
    }
    files.insert("key".into(), vec![4; 16]);
    let received = run(from_memory(Keyring::default(), &files));
    received.assert_fails(ErrorKind::Malformed, "GCM key and IV of segment 1 are reused");
    assert_eq!(received.failed(), ["video-2.m4s"]);
}

#[test]
fn a_mismatch_always_withholds_and_a_missing_tag_only_when_essential() {
    for (digest, essential) in [(Digest::Sha256, true), (Digest::HmacSha1, false)] {
        let mut service = service(|options| options.authentication = Some(Authentication { digest, essential }));
        run(from_memory(subscribed(&service), &service.files)).assert_is_the_clip();
        *service.files.get_mut("video-2.m4s").unwrap().last_mut().unwrap() ^= 1;
        service.files.retain(|name, _| !name.starts_with("audio-5.m4s."));
        let received = run(from_memory(subscribed(&service), &service.files));
        received.assert_fails(ErrorKind::Integrity, "authenticity tag does not match");
        assert_eq!(received.failed(), ["video-2.m4s", "audio-5.m4s"][..1 + usize::from(essential)]);
        assert_eq!(
            received.warnings.iter().any(|warning| warning.contains("audio-5.m4s is not authenticated")),
            !essential
        );
    }
}

fn authenticity(attributes: &str) -> String {
    format!(
        r#"<EssentialProperty schemeIdUri="urn:mpeg:dash:sea:auth:2013"><ContentAuthenticity authSchemeIdUri="urn:mpeg:dash:sea:sha256:2013" {attributes}/></EssentialProperty>"#
    )
}

fn tag(bytes: &[u8], length: usize) -> Vec<u8> {
    format!("{}\r\n", bcast_text::Hex(&sha2::Sha256::digest(bytes)[..length])).to_uppercase().into()
}

#[test]
fn a_tag_may_be_as_short_as_the_mpd_says_and_no_shorter() {
    for (length, is_good) in [(10, true), (32, true), (9, false)] {
        let mut files = presentation(&authenticity(r#"authUrlTemplate="$base$.tag" authTagLength="80""#), 1);
        files.extend(["video-init.mp4", "video-1.m4s"].map(|name| (format!("{name}.tag"), tag(&files[name], length))));
        assert_eq!(run(from_memory(Keyring::default(), &files)).summary.result().is_ok(), is_good, "{length}");
    }
}

#[test]
fn each_subsegment_of_a_single_file_has_its_own_tag() {
    let mut files = presentation(&authenticity(r#"authUrlTemplate="tag?range=$first$-$last$""#), 2);
    let [init, one, two] = ["video-init.mp4", "video-1.m4s", "video-2.m4s"].map(|name| files[name].clone());
    let fields = [0, 1, 16000, 0, 0, 2, one.len() as u32, 16384, 0, two.len() as u32, 16384, 0].map(u32::to_be_bytes);
    let sidx = [b"\0\0\0\x38sidx", fields.as_flattened()].concat();
    let base = format!(
        r#"<BaseURL>all.mp4</BaseURL><SegmentBase><Initialization range="0-{}"/></SegmentBase><Other "#,
        init.len() - 1
    );
    edit_mpd(&mut files, "<SegmentTemplate ", &base);
    let starts = [0, init.len() + sidx.len(), init.len() + sidx.len() + one.len()];
    for (start, piece) in starts.into_iter().zip([&init, &one, &two]) {
        files.insert(format!("tag?range={start}-{}", start + piece.len() - 1), tag(piece, 32));
    }
    files.insert("all.mp4".into(), [init, sidx, one, two].concat());
    assert_eq!(run(from_memory(Keyring::default(), &files)).summary.result(), Ok(()));
    files.get_mut("all.mp4").unwrap()[starts[2] - 1] ^= 1;
    run(from_memory(Keyring::default(), &files))
        .assert_fails(ErrorKind::Integrity, &format!("bytes {}-{}", starts[1], starts[2] - 1));
}

#[test]
fn a_gcm_key_and_iv_are_compared_with_the_last_16384() {
    let failed = |others: usize| {
        let periods = format!(
            r#"<CryptoTimeline keyUriTemplate="key" numSegments="1" numCryptoPeriods="{}" ivUriTemplate="iv$Number$" aadBase="0"/>"#,
            others + 2
        );
        let cipher = encryption(r#"aes128-gcm:2013" ivLength="96" authTagLength="128""#, &periods);
        let mut files = presentation(&cipher, others + 2);
        edit_mpd(&mut files, r#"video/mp4""#, r#"text/vtt""#);
        edit_mpd(&mut files, r#"initialization="video-init.mp4""#, "");
        files.insert("key".into(), vec![4; 16]);
        for number in 1..=others + 2 {
            let [_, _, _, _, iv @ ..] = ((number % (others + 1)) as u128).to_be_bytes();
            let (mut segment, aad) = (b"WEBVTT".to_vec(), (number as u64).to_be_bytes());
            bcast_media::sea::encrypt_gcm(&bcast_mikey::Key::new([4; 16]), &iv, &aad, &mut segment).unwrap();
            files.extend([(format!("video-{number}.m4s"), segment), (format!("iv{number}"), iv.into())]);
        }
        run(from_memory(Keyring::default(), &files)).summary.status.failed
    };
    assert_eq!([16_383, 16_384].map(failed), [1, 0]);
}
