use bcast_dash::playready::{self, Object};
use bcast_mikey::{Key, Kid};
use bcast_text::to_base64;

use crate::*;

/// The example of the PlayReady document's Table 2.
const KID: &str = "f81d4fae-7dec-11d0-a765-00a0c91e6bf6";
const GUID: &str = "rk8d+Ox90BGnZQCgyR5r9g==";

fn kid() -> Kid {
    KID.parse().unwrap()
}

fn smartcard(children: &str) -> bcast_dash::smartcard::Signalling {
    let body = format!(
        "<ContentProtection schemeIdUri='urn:uuid:0' value='OMA_BCAST_SCP:v1.3'>{children}</ContentProtection>"
    );
    representation("", &body).protection().smartcard().next().unwrap().clone()
}

fn object(version: &str, data: &str) -> Vec<u8> {
    let xml = format!("<WRMHEADER version=\"{version}\"><DATA>{data}</DATA></WRMHEADER>");
    let header: Vec<u8> = xml.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let length = header.len() as u16;
    [&u32::from(length + 10).to_le_bytes()[..], &[1, 0, 1, 0], &length.to_le_bytes(), &header].concat()
}

fn pssh(data: &[u8]) -> String {
    let length = data.len() as u32;
    to_base64(
        &[&(length + 32).to_be_bytes()[..], b"pssh\0\0\0\0", &playready::SYSTEM_ID, &length.to_be_bytes(), data]
            .concat(),
    )
}

#[test]
fn kid_lists_read_in_every_spelling() {
    let found = smartcard(&format!(
        "<o:KidList>{{{}}}\n f81d4fae7dec11d0a76500a0c91e6bf6</o:KidList><KidList>+B1Prn3sEdCnZQCgyR5r9g==</KidList><PsshData>AAEC</PsshData>",
        KID.to_uppercase()
    ));
    assert_eq!((found.kids, found.pssh_data), (vec![kid(); 3], Some(vec![0, 1, 2])));
    assert!(
        refusal("<ContentProtection value='OMA_BCAST_SCP:v1.3'><KidList>12</KidList></ContentProtection>")
            .contains("KidList is \"12\"")
    );
}

#[test]
fn stkm_urls_carry_the_id_that_the_kid_type_names() {
    let stkm_url = |attributes: &str| {
        let http = smartcard(&format!("<STKMRef><Http {attributes}/></STKMRef>")).http.unwrap();
        http.stkm_url(kid(), Some("00F110000100020003".parse().unwrap())).unwrap()
    };
    assert_eq!(stkm_url("urlTemplate='k' alternativeUrl='no'"), url("k?ID=00f110000100020003"));
    assert_eq!(stkm_url("urlTemplate='/k?a=b' kidType='1'"), url("/k?a=b&ID=f81d4fae7dec11d0a76500a0c91e6bf6"));
    assert_eq!(stkm_url("alternativeUrl='one.mikey'"), url("one.mikey"));
}

#[test]
fn broadcast_locations_are_read() {
    let found = smartcard(
        "<STKMLocation><Udp address='ff3e::1' port='7'/><Flute ipAddress='239.0.0.1' port='9' srcIpAddress='192.0.2.1'
           transmissionSessionID='17' hasFDT='false' transmissionObjectID='5'/></STKMLocation>",
    );
    let flute = found.flute.unwrap();
    assert_eq!(
        (found.udp.unwrap().to_string(), flute.destination.to_string()),
        ("[ff3e::1]:7".into(), "239.0.0.1:9".into())
    );
    assert_eq!((flute.tsi, flute.has_fdt, flute.toi, flute.source), (17, false, Some(5), "192.0.2.1".parse().ok()));
}

#[test]
fn the_profile_is_known_by_an_obpd_under_any_system_id() {
    let body = format!(
        "<ContentProtection schemeIdUri='urn:uuid:1'><cenc:pssh>{}</cenc:pssh></ContentProtection>",
        pssh(b"\0\0\0\x0dobpd\0\0\0\0\0")
    );
    assert_eq!(
        representation("", &body).protection().smartcard().next().unwrap().pssh_data.as_ref().unwrap().len(),
        13
    );
}

#[test]
fn the_nearest_descriptor_wins_and_references_are_followed() {
    let mpd = parse(&format!(
        "<MPD><ContentProtection refId='w' schemeIdUri='urn:uuid:EDEF8BA9-79D6-4ACE-A3C8-27DCD51D21ED'/><Period><AdaptationSet>
         <ContentProtection schemeIdUri='urn:mpeg:dash:mp4protection:2011' value='cenc' cenc:default_KID='{KID} f81d4fae-7dec-11d0-a765-\n00a0c91e6bf6'/>
         <Representation/><Representation><ContentProtection ref='w'/>
         <ContentProtection schemeIdUri='urn:mpeg:dash:mp4protection:2011' value='CBCS'/></Representation></AdaptationSet></Period></MPD>"
    ))
    .unwrap();
    let [first, second] = [0, 1].map(|place| mpd.periods[0].representations[place].protection());
    assert_eq!((first.scheme(), first.default_kids(), first.other_systems()), (Some("cenc"), &[kid(); 2][..], vec![]));
    assert_eq!((second.scheme(), second.other_systems()), (Some("cbcs"), vec!["Widevine"]));
}

#[test]
fn every_header_version_gives_its_keys_in_track_order() {
    for (version, data) in [
        ("4.0.0.0", format!("<PROTECTINFO><ALGID>AESCTR</ALGID></PROTECTINFO><KID>{GUID}</KID>")),
        ("4.1.0.0", format!("<PROTECTINFO><KID ALGID='AESCTR' VALUE='{GUID}'/></PROTECTINFO>")),
        ("4.2.0.0", format!("<PROTECTINFO><KIDS><KID ALGID='AESCTR' VALUE='{GUID}'/></KIDS></PROTECTINFO>")),
        ("4.3.0.0", format!("<PROTECTINFO><KIDS><KID VALUE='{GUID}'></KID></KIDS></PROTECTINFO>")),
    ] {
        let header = Object::parse(&object(version, &data)).unwrap().header.unwrap();
        assert_eq!((&*header.version, header.keys.len(), header.keys[0].kid), (version, 1, kid()));
        assert_eq!(header.check_key(kid(), &Key::new([0; 16])), None);
    }
}

#[test]
fn a_checksum_tells_the_right_key_from_a_wrong_one() {
    // FIPS 197, C.1: the block 00112233..ff under the key 00010203..0f starts 69c4e0d86a7b0430.
    let data = "<KID>ABEiM0RVZneImaq7zN3u/w==</KID><CHECKSUM>acTg2Gp7BDA=</CHECKSUM>";
    let header = Object::parse(&object("4.0.0.0", data)).unwrap().header.unwrap();
    let kid = "33221100-5544-7766-8899-aabbccddeeff".parse().unwrap();
    assert_eq!(header.check_key(kid, &Key::new(std::array::from_fn(|at| at as u8))), Some(true));
    assert_eq!(header.check_key(kid, &Key::new([0; 16])), Some(false));
}

#[test]
fn a_cut_object_is_refused_at_every_length() {
    let whole = object("4.0.0.0", "");
    assert!(
        (0..whole.len()).all(|length| matches!(Object::parse(&whole[..length]), Err(playready::Error::CutOff { .. })))
    );
}

#[test]
fn the_pssh_outranks_the_pro_and_the_kid_matches_in_either_order() {
    for written in [GUID, "+B1Prn3sEdCnZQCgyR5r9g=="] {
        let body = format!(
            "<ContentProtection schemeIdUri='urn:uuid:9a04f079-9840-\n4286-ab92-e65be0885f95'><mspr:pro>{}</mspr:pro>
             <cenc:pssh>{}</cenc:pssh><mspr:kid>{written}</mspr:kid><mspr:IV_size>8</mspr:IV_size></ContentProtection>",
            to_base64(&object("4.0.0.0", "<LA_URL>pro</LA_URL>")),
            pssh(&object("4.0.0.0", "<LA_URL>pssh</LA_URL>")),
        );
        let v = representation("", &body);
        let found = v.protection().playready().unwrap();
        assert_eq!(found.header().unwrap().licence_url.as_deref(), Some("pssh"));
        assert_eq!((found.kid_matching(&[kid()]), found.iv_size), (Some(kid()), Some(8)));
    }
}

#[test]
fn damage_to_another_system_is_only_a_warning() {
    let body = "<ContentProtection schemeIdUri='urn:uuid:9a04f079-9840-4286-ab92-e65be0885f95'>\n<pro>AAAA</pro></ContentProtection>";
    let warnings = parse(&document("", body)).unwrap().warnings;
    assert!(warnings[0].to_string().starts_with("line 2: pro: the PlayReady Object is cut off"), "{warnings:?}");
}
