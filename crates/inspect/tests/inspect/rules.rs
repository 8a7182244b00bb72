use std::collections::BTreeSet;
use std::num::NonZero;

use bcast_dash::playready::swap_byte_order;
use bcast_inspect::RULES;
use bcast_media::dcf::Method;
use bcast_media::{Obpd, Pssh, SYSTEM_ID, StkmKidList};
use bcast_mikey::TrafficProtocol::{CencCbc1, CencCtr, Null};
use bcast_packager::{Authentication, Carrier, DcfKeyId, Digest, Encryption, Mapping, SeaKeys, StkmDelivery};
use bcast_text::to_base64;

use crate::kit::*;

const SMARTCARD: &str = r#"value="OMA_BCAST_SCP:v1.3">"#;
const PLAYREADY: &str =
    r#"<ContentProtection schemeIdUri="urn:uuid:9a04f079-9840-4286-ab92-e65be0885f95" value="MSPR 2.0""#;

/// A rule, a sample that keeps it, and the same sample spoiled.
type Case = (&'static str, Sample, Sample);

fn cases(sound: &Sample, spoiled: impl IntoIterator<Item = (&'static str, Sample)>) -> Vec<Case> {
    spoiled.into_iter().map(|(rule, spoiled)| (rule, sound.clone(), spoiled)).collect()
}

fn pssh(kids: &[[u8; 16]], table: Option<StkmKidList>, stkm: Option<&[u8]>) -> Vec<u8> {
    let mut obpd = Obpd::default();
    (obpd.stkm_kids, obpd.access.stkm) = (table, stkm);
    Pssh { version: 1, system_id: SYSTEM_ID, kids, data: &obpd.emit().unwrap() }.emit()
}

fn descriptor_cases() -> Vec<Case> {
    let plain = Sample::service(|_| {});
    let located = |inside: &str| plain.edit(SMARTCARD, &format!("{SMARTCARD}<STKMLocation>{inside}</STKMLocation>"));
    let flute = |rest: &str| located(&format!("<Flute ipAddress='239.0.0.1' port='1' {rest}/>"));
    let sound = located(
        "<Http urlTemplate='k' kidType='1'/><Udp address='239.0.0.1' port='1'/>
         <Flute ipAddress='239.0.0.1' port='1' transmissionSessionID='1' transmissionObjectID='1' hasFDT='true' contentLocation='k'/>",
    );
    cases(
        &sound,
        [
            ("readable", plain.with("video-3.m4s", |file| file.truncate(500))),
            ("readable", plain.edit("PT8.192S", "eight seconds")),
            ("oma-descriptor", plain.edit("v1.3", "v1.2")),
            ("oma-cardinality", located("<Http urlTemplate='k'/><Http urlTemplate='l'/>")),
            ("oma-http", located("<Http/>")),
            ("oma-http", located("<Http alternativeUrl='k' kidType='0'/>")),
            ("oma-flute-ids", flute("transmissionSessionID='65536' transmissionObjectID='1'")),
            ("oma-flute-ids", flute("transmissionSessionID='1'")),
            ("oma-flute-location", flute("transmissionSessionID='1' transmissionObjectID='1' hasFDT='true'")),
            ("oma-udp", located("<Udp address='192.0.2.1' port='1'/>")),
            ("oma-generic-descriptor", plain.edit("mp4protection", "other")),
            ("oma-pssh-in-moov", plain.poke("video-init.mp4", b"pssh", 0, b"free")),
            ("oma-kid-mapped", plain.poke("video-init.mp4", b"tenc", 12, &[9])),
            ("oma-implicit-when-alone", Sample::service(|options| options.mapping = Mapping::Explicit)),
            ("oma-key-lifetime", Sample::service(|options| options.lifetime_exponent = Some(3))),
            ("playready-scheme", plain.edit(r#"value="cenc""#, r#"value="cbcs""#)),
            ("playready-default-kid", plain.edit("cenc:default_KID", "other")),
            ("playready-default-kid-tenc", plain.edit("000100010001\"", "000100010002\"")),
            ("playready-saio-saiz", plain.poke("video-2.m4s", b"saiz", 0, b"free")),
            ("playready-saio-saiz", plain.poke("video-2.m4s", b"saio", 12, &[9])),
        ],
    )
}

fn key_cases() -> Vec<Case> {
    let rotating = Sample::service(|options| {
        (options.encryption, options.rotation, options.stkms) =
            (Encryption::Cbc1, NonZero::new(2), StkmDelivery::Files);
    });
    let embedding = |stkm: Vec<u8>| rotating.with("video-init.mp4", |file| file.extend(pssh(&[], None, Some(&stkm))));
    let mut all = cases(
        &rotating,
        [
            ("oma-stkm-one-key", embedding(stkm(1, CencCbc1, |_| {}))),
            ("oma-stkm-for-media", embedding(stkm(99, CencCbc1, |_| {}))),
            ("oma-stkm-protocol", embedding(stkm(1, CencCtr, |_| {}))),
            ("playready-sgpd", rotating.poke("video-3.m4s", b"sgpd", 0, b"free")),
            ("oma-iv-size", rotating.poke("video-init.mp4", b"tenc", 11, &[8])),
        ],
    );
    let (kids, ids) = ([[7; 16]; 2], [id(1).to_bytes()]);
    let table = || Some(StkmKidList::new(&ids));
    let message = stkm(1, CencCtr, |_| {});
    let spoiled = [
        ("oma-kid-count", pssh(&kids, table(), None)),
        ("oma-explicit-kids", pssh(&[], table(), None)),
        ("oma-stkm-kid-type", pssh(&kids[..1], table().map(|mut table| (table.id_type = 0, table).1), None)),
        ("oma-stkm-usable", stkm(1, CencCtr, |data| data.protocol_version = 1)),
        ("oma-cenc-authentication", stkm(1, CencCtr, |data| data.traffic_authentication = true)),
        ("oma-null-key", stkm(1, Null, |_| {})),
    ];
    all.extend(cases(
        &Sample::lone(pssh(&kids[..1], table(), Some(&message))),
        spoiled.map(|(rule, bytes)| (rule, Sample::lone(bytes))),
    ));
    let in_mpd = Sample::service(|options| (options.carrier, options.mapping) = (Carrier::PsshData, Mapping::Explicit));
    all.extend(cases(
        &in_mpd,
        [("oma-kid-count", in_mpd.edit("</KidList>", &format!(" {}</KidList>", "ab".repeat(16))))],
    ));
    all
}

fn dcf_and_capture_cases() -> Vec<Case> {
    let dcf = Sample::service(|options| options.encryption = Encryption::Dcf(Method::Cbc, DcfKeyId::Raw));
    let mut all = cases(
        &dcf,
        [
            ("oma-dcf-styp", dcf.poke("video-2.m4s", b"styp", 0, b"ftyp")),
            ("oma-dcf-key-id", dcf.poke("video-2.m4s", b"obki", 10, &[2])),
            ("oma-dcf-key-id", dcf.poke("video-2.m4s", b"obki", 20, &[99])),
            ("oma-dcf-own-key", dcf.with("video-2.m4s", |file| file.clone_from(&dcf.0["video-1.m4s"]))),
            (
                "oma-dcf-not-in-mpd",
                dcf.edit("<Representation ", "<ContentProtection schemeIdUri='urn:x'/><Representation "),
            ),
        ],
    );
    let on_air = |attributes: &str, second_toi| {
        let mpd = format!(
            "<MPD><Period><AdaptationSet><ContentProtection value='OMA_BCAST_SCP:v1.3'><STKMLocation><Flute ipAddress='239.255.0.1' port='1'
             transmissionSessionID='1' contentLocation='k' {attributes}/></STKMLocation></ContentProtection><Representation/></AdaptationSet></Period></MPD>"
        );
        let [first, second] = ["audio-1.m4s", "audio-2.m4s"].map(|name| &dcf.0[name]);
        let packets = [
            fdt(1, &[(1, "a.mpd"), (2, "k")]),
            alc(1, 1, mpd.as_bytes()),
            alc(1, 2, &stkm(1, CencCtr, |_| {})),
            alc(2, 1, first),
            alc(2, second_toi, second),
        ];
        Sample::lone(capture(&packets.map(|packet| (1, packet))))
    };
    all.extend(cases(
        &on_air("transmissionObjectID='2' srcIpAddress='192.0.2.1'", 2),
        [
            ("oma-toi-key", on_air("transmissionObjectID='2'", 1)),
            ("oma-flute-toi", on_air("transmissionObjectID='3'", 2)),
            ("oma-flute-fdt", on_air("transmissionObjectID='2' hasFDT='false'", 2)),
            ("oma-flute-source", on_air("transmissionObjectID='2' srcIpAddress='192.0.2.2'", 2)),
        ],
    ));
    all
}

fn sea_cases() -> Vec<Case> {
    let cbc = Sample::service(|options| {
        (options.encryption, options.rotation) = (Encryption::SeaCbc(SeaKeys::Baseline), NonZero::new(2));
        options.authentication = Some(Authentication { digest: Digest::HmacSha1, essential: true });
    });
    let named = |start: &str, end: &str| {
        cbc.0.keys().find(|name| name.starts_with(start) && !name.ends_with(end)).unwrap().clone()
    };
    let timeline = |attributes: &str| cbc.edit("<sea:CryptoTimeline ", &format!("<sea:CryptoTimeline {attributes} "));
    let clear = bcast_packager::clip().files()["video-2.m4s"].clone();
    let mut all = cases(
        &cbc,
        [
            ("sea-scheme", cbc.edit("sea:enc:2013", "sea:2012")),
            ("sea-one-encryption", cbc.edit("<sea:CryptoTimeline", "<sea:SegmentEncryption/><sea:CryptoTimeline")),
            (
                "sea-num-segments",
                cbc.edit("<sea:CryptoTimeline ", "<sea:CryptoPeriod keyUriTemplate='k'/><sea:CryptoTimeline "),
            ),
            ("sea-iv-or-template", timeline("ivBase='01' ivUriTemplate='iv'")),
            ("sea-iv-or-template", cbc.edit("<sea:CryptoTimeline ", "<sea:CryptoPeriod IV='01' ivUriTemplate='iv' ")),
            ("sea-auth-property", cbc.edit("sea:auth:2013", "sea:other")),
            ("sea-licence", cbc.edit(r#"keyUriTemplate="keys/stream1"#, r#"keyUriTemplate="urn:video"#)),
            ("sea-https", cbc.edit(r#"keyUriTemplate="keys/stream1"#, r#"keyUriTemplate="http://keys.example/video"#)),
            ("sea-init-clear", cbc.with("video-init.mp4", |file| file.clone_from(&cbc.0["video-1.m4s"]))),
            ("sea-encrypted-inside", cbc.with("video-2.m4s", |file| *file = clear)),
            ("sea-clear-outside", timeline("firstStartOffset='2'")),
            ("sea-cbc-blocks", cbc.with("video-2.m4s", |file| file.push(0))),
            ("sea-key-length", cbc.with(&named("keys/stream1", "?"), |file| file.push(b'\n'))),
            ("sea-tag-format", cbc.with(&named("video-1.m4s", ".m4s"), |file| *file = b"<html>".into())),
            ("sea-hmac-key", cbc.edit("keyUrlTemplate", "other")),
        ],
    );
    let gcm = Sample::service(|options| options.encryption = Encryption::SeaGcm(SeaKeys::Baseline));
    all.extend(cases(
        &gcm,
        [
            ("sea-gcm-lengths", gcm.edit(r#"authTagLength="128""#, r#"authTagLength="96""#)),
            ("sea-gcm-period", gcm.edit(r#"numSegments="1""#, r#"numSegments="2""#)),
            ("sea-gcm-period", gcm.edit(r#"CryptoTimeline numSegments="1""#, "CryptoPeriod")),
            ("sea-gcm-reuse", gcm.edit("keys/stream2", "keys/stream1")),
        ],
    ));
    all
}

fn playready_cases() -> Vec<Case> {
    let sound = Sample::service(|options| options.playready = true);
    let text = String::from_utf8(sound.0["manifest.mpd"].clone()).unwrap();
    let kid: bcast_mikey::Kid = text.split("default_KID=\"").nth(1).unwrap()[..36].parse().unwrap();
    let pro = |records: &[(u16, &[u8])]| sound.fill("mspr:pro", &to_base64(&object(records)));
    let field = |element: &str| sound.edit("<mspr:pro>", &format!("{element}<mspr:pro>"));
    let bare = sound.edit("cenc:pssh", "x").edit("mspr:pro", "y");
    let in_representation = format!(r#"frameRate="125/4">{PLAYREADY}/></Representation>"#);
    cases(
        &field(&format!("<mspr:kid>{}</mspr:kid><mspr:IV_size>8</mspr:IV_size>", to_base64(&kid.0))),
        [
            ("playready-descriptor", sound.edit("9a04f079", "00000000")),
            ("playready-generic-descriptor", sound.edit("mp4protection", "other")),
            ("playready-headers-agree", pro(&[(1, &header([9; 16]))])),
            ("playready-header-kid", pro(&[(1, &header(kid.0))])),
            ("playready-header-kid", sound.poke("video-init.mp4", b"tenc", 12, &[!kid.0[0]])),
            ("playready-tenc-fields", field("<mspr:kid>AQEBAQEBAQEBAQEBAQEBAQ==</mspr:kid>")),
            ("playready-tenc-fields", field("<mspr:IsEncrypted>0</mspr:IsEncrypted>")),
            ("playready-iv-size", field("<mspr:IV_size>0</mspr:IV_size>")),
            ("playready-iv-8", field("<mspr:IV_size>16</mspr:IV_size>")),
            ("playready-level", sound.edit(r#"frameRate="125/4"/>"#, &in_representation)),
            ("playready-value", sound.edit("MSPR 2.0", "PlayReady")),
            ("playready-object", bare.poke("video-init.mp4", &bcast_dash::playready::SYSTEM_ID, 0, &[0])),
            ("playready-object-in-mpd", bare),
            ("playready-object-content", pro(&[(1, &header(swap_byte_order(kid.0))), (3, b"store")])),
        ],
    )
}

#[test]
fn each_rule_is_broken_by_its_spoiled_sample_and_kept_by_the_sound_one() {
    let mut covered = BTreeSet::new();
    for (rule, sound, spoiled) in [descriptor_cases, key_cases, dcf_and_capture_cases, sea_cases, playready_cases]
        .iter()
        .flat_map(|cases| cases())
    {
        let [sound, spoiled] = [sound, spoiled].map(|sample| sample.check());
        assert!(sound.findings.iter().all(|finding| finding.rule.id != rule), "{rule}: {:#?}", sound.findings);
        assert!(spoiled.findings.iter().any(|finding| finding.rule.id == rule), "{rule}: {:#?}", spoiled.findings);
        covered.insert(rule);
    }
    assert_eq!(covered, RULES.iter().map(|rule| rule.id).collect());
}

#[test]
fn what_the_packager_makes_breaks_nothing() {
    let encryptions = [
        Encryption::Cenc,
        Encryption::Cbc1,
        Encryption::SeaCbc(SeaKeys::Licence),
        Encryption::SeaGcm(SeaKeys::Kid),
        Encryption::Dcf(Method::Ctr, DcfKeyId::Base64),
    ];
    for (encryption, rotation) in
        encryptions.into_iter().flat_map(|encryption| [(encryption, None), (encryption, NonZero::new(1))])
    {
        let report = Sample::service(|options| (options.encryption, options.rotation) = (encryption, rotation)).check();
        assert!(report.findings.is_empty(), "{encryption:?}: {:#?}", report.findings);
        assert!(report.text().ends_with("SHALLs broken: 0, SHOULDs broken: 0, segments read: 18\n"));
    }
}

#[test]
fn a_finding_names_its_clause_its_file_and_its_byte() {
    let report = Sample::service(|_| {}).poke("video-2.m4s", b"saiz", 0, b"free").check();
    let [finding] = &report.findings[..] else { panic!("{:?}", report.findings) };
    assert!(report.breaks_a_shall() && finding.rule.clause == "PlayReady 2.2");
    assert!(
        finding.place.starts_with("the traf at byte ") && finding.place.ends_with(" of video-2.m4s"),
        "{finding:?}"
    );
}

#[test]
fn segments_that_are_not_here_are_said_to_be_unchecked() {
    let report = Sample::service(|_| {}).edit("<Period ", "<BaseURL>https://cdn.example/</BaseURL><Period ").check();
    assert!(
        report.findings.is_empty() && report.text().contains("9 segments of the Representation"),
        "{}",
        report.text()
    );
}
