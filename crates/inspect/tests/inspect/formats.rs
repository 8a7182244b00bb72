use std::path::Path;

use bcast_inspect::{Error, Options, Report, inspect};
use bcast_media::dcf::{self, Headers, Method};
use bcast_media::{Access, KeyInfo, Obpd, Pssh, SYSTEM_ID};
use bcast_mikey::TrafficProtocol::{CencCbc1, Dcf};
use bcast_mikey::{Key, Ltkm, LtkmData, Policy, PolicyGrant, Secret, ServiceKey, Validity};
use bcast_text::{Hex, hex, to_base64};
use proptest::prelude::*;

use crate::kit::*;

fn report(bytes: &[u8]) -> Report {
    let mut options = Options::default();
    options.limit = 4;
    inspect(bytes, &options).unwrap()
}

/// Set `UPDATE_GOLDEN` to write the files anew, and read the difference.
fn matches_golden(name: &str, found: &str) {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/inspect/golden").join(name);
    if std::env::var_os("UPDATE_GOLDEN").is_some() {
        std::fs::write(&path, found).unwrap();
    }
    assert_eq!(found, std::fs::read_to_string(path).unwrap(), "{name}");
}

fn pssh() -> Vec<u8> {
    let (message, mut obpd) = (stkm(1, CencCbc1, |_| {}), Obpd::default());
    (obpd.access.stkm, obpd.access.issuer_url) = (Some(&message[..]), Some(&b"https://bsm.example/"[..]));
    Pssh { version: 1, system_id: SYSTEM_ID, kids: &[id(1).implicit_kid().0], data: &obpd.emit().unwrap() }.emit()
}

fn fragment() -> Vec<u8> {
    let full = |kind, fields: &str| boxed(kind, &hex(fields).unwrap());
    let traf = [
        full(b"tfhd", "00020000 00000001"),
        full(b"trun", "00000000 00000002"),
        full(b"sbgp", "00000000 73656967 00000001 00000002 00010001"),
        full(b"sgpd", &format!("01000000 73656967 00000014 00000001 00000110 {}", id(1).implicit_kid())),
    ];
    [boxed(b"moof", &[boxed(b"traf", &traf.concat()), pssh()].concat()), boxed(b"mdat", &[0; 32])].concat()
}

fn signed_dcf() -> Vec<u8> {
    let (message, raw, mut access) = (stkm(2, Dcf, |_| {}), id(2).to_bytes(), Access::default());
    (access.stkm, access.tbk_id) = (Some(&message[..]), Some(77));
    let key_info = vec![KeyInfo { id_type: 1, id: &raw, access }];
    let headers = Headers {
        method: Method::Cbc,
        padded: true,
        clear_len: 0,
        content_id: b"cid:1",
        issuer_url: b"",
        text_headers: b"",
        key_info,
    };
    let file = dcf::encrypt(b"media", "video/mp4", true, &headers, &Key::new(TEK), &[3; 16]).unwrap();
    [file, boxed(b"mdri", &boxed(b"sign", &[0; 20]))].concat()
}

fn samples() -> Vec<(&'static str, Vec<u8>)> {
    let mut ltkm = Ltkm::new(id(1).domain, id(1).sek, 5, &[2; 16], "bsm.example", "abc@bsf.example");
    (ltkm.csb_id, ltkm.bcast) = (7, Some(LtkmData::granting(PolicyGrant::new(Policy::LIVE_SUBSCRIPTION))));
    let sek = ServiceKey::new(Key::new(TEK), Validity::Timestamps { low: 0, high: 9 });
    let key = || (4001, stkm(1, CencCbc1, |_| {}));
    let sdp = "v=0\ns=News\nc=IN IP4 239.255.0.1/1\nm=application 4000 FLUTE/UDP 0\na=flute-tsi:1\na=stkmstream:2\n\
        m=application 4001 udp vnd.oma.bcast.stkm\na=fmtp:vnd.oma.bcast.stkm streamid=2";
    vec![
        ("mpd", include_bytes!("golden/service.mpd").into()),
        ("pssh", pssh()),
        ("fragment", fragment()),
        ("dcf", signed_dcf()),
        ("ltkm", ltkm.seal(&Secret::new([4; 32]), Some(&sek)).unwrap()),
        ("playready", object(&[(1, &header(*b"\xae\x4f\x1d\xf8\xec\x7d\xd0\x11\xa7\x65\x00\xa0\xc9\x1e\x6b\xf6"))])),
        ("sdp", sdp.into()),
        (
            "capture",
            capture(&[
                key(),
                (4000, fdt(1, &[(1, "v1.m4s"), (2, "v2.m4s")])),
                (4000, alc(1, 1, &fragment())),
                key(),
                (53, b"other".into()),
            ]),
        ),
    ]
}

#[test]
fn each_format_is_shown_as_in_its_golden_file() {
    samples().iter().for_each(|(name, bytes)| matches_golden(&format!("{name}.txt"), &report(bytes).text()));
    matches_golden("pssh.json", &report(&pssh()).json());
}

#[test]
fn hex_and_base64_as_people_save_them_read_like_the_raw_file() {
    for (name, bytes) in samples().into_iter().filter(|(name, _)| !["mpd", "sdp"].contains(name)) {
        let wrapped: Vec<u8> =
            to_base64(&bytes).as_bytes().chunks(64).flat_map(|line| [line, b"\r\n"].concat()).collect();
        let utf16 =
            format!("\u{FEFF}{}\n", Hex(&bytes)).to_uppercase().encode_utf16().flat_map(u16::to_le_bytes).collect();
        for saved in [wrapped, utf16] {
            assert_eq!(report(&saved).tree, report(&bytes).tree, "{name}");
        }
    }
}

#[test]
fn a_key_in_the_clear_is_not_shown() {
    let null_cipher = [&hex("01 00 01 00 00000007 00 01  00 00 0014  00 20 0010").unwrap()[..], &TEK, &[0]].concat();
    let in_a_url = include_str!("golden/service.mpd")
        .replace("https://keys.example/$Number$", &format!("data:;base64,{}", to_base64(&TEK)));
    for bytes in [null_cipher, in_a_url.into()] {
        let shown = report(&bytes).text() + &report(&bytes).json();
        assert!(
            [Hex(&TEK).to_string(), to_base64(&TEK), "secret".into()].iter().all(|key| !shown.contains(key)),
            "{shown}"
        );
    }
}

#[test]
fn text_from_the_file_cannot_steer_a_terminal_or_forge_a_line() {
    let found = report("<MPD><Period id='a&#10;└─ check\u{9b}2J\u{202e}'/></MPD>".as_bytes());
    assert_eq!(found.text().lines().count(), 2);
    assert!(!(found.text() + &found.json()).contains(['\u{9b}', '\u{202e}']));
    let json: serde_json::Value = serde_json::from_str(&found.json()).unwrap();
    assert_eq!(json["children"][0]["name"], "a\n└─ check\u{9b}2J\u{202e}");
}

#[test]
fn a_cut_file_is_shown_as_far_as_it_goes_and_called_damaged() {
    for (name, bytes) in samples().into_iter().filter(|(name, _)| ["fragment", "dcf", "capture"].contains(name)) {
        let cut = report(&bytes[..bytes.len() - 1]);
        assert!(cut.damage.is_some() && cut.tree.children.len() > 1, "{name}");
    }
}

#[test]
fn other_files_are_refused_by_what_they_are() {
    let refusal = |bytes: &[u8]| inspect(bytes, &Options::default()).unwrap_err();
    assert!(matches!(refusal(b" \n"), Error::Empty));
    assert!(matches!(refusal(b"\x89PNG\r\n\x1a\n"), Error::Unknown));
    assert!(matches!(refusal(b"The free world"), Error::Unknown));
    assert!(refusal(b"<html></html>").to_string().contains("not <MPD>"));
}

#[test]
#[ignore = "needs the shared samples"]
fn every_public_mpd_is_read() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../../shared/mpd");
    let paths =
        folder.read_dir().unwrap().map(|entry| entry.unwrap().path()).filter(|path| path.extension().unwrap() == "mpd");
    let read = paths
        .map(|path| bcast_inspect::inspect_file(&path, &checking()).unwrap())
        .inspect(|report| assert!(report.text().contains("protection")));
    assert!(read.filter(|report| report.damage.is_none()).count() >= 11);
}

proptest! {
    #[test]
    fn damaged_files_give_a_report_or_an_error(which in 0..8usize, damage in prop::collection::vec((any::<prop::sample::Index>(), any::<u8>()), 1..6)) {
        let (_, mut bytes) = samples().swap_remove(which);
        damage.into_iter().for_each(|(at, byte)| *at.get_mut(&mut bytes) = byte);
        if let Ok(report) = inspect(&bytes, &checking()) {
            prop_assert!(serde_json::from_str::<serde_json::Value>(&report.json()).is_ok() && !report.text().contains('\x1b'));
        }
    }
}
