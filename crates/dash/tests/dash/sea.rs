use bcast_dash::sea::{Algorithm, Cipher, Cryptoperiod, Iv, KeySystem};
use bcast_mikey::Key;
use bcast_text::hex;

use crate::*;

const CBC: &str = "schemeIdUri='urn:mpeg:dash:sea:aes128-cbc:2013'";
const SEGMENTS: &str = "<SegmentTemplate timescale='10' duration='20' startNumber='100' media='$Number$.m4s?t=1'/>";

pub fn descriptor(encryption: &str, rest: &str) -> String {
    format!(
        "<ContentProtection schemeIdUri='urn:mpeg:dash:sea:enc:2013'><sea:SegmentEncryption {encryption}/>{rest}</ContentProtection>"
    )
}

fn encrypted(encryption: &str, rest: &str) -> Representation {
    representation("type='dynamic'", &(descriptor(encryption, rest) + SEGMENTS))
}

fn period(v: &Representation, position: u64) -> Option<Cryptoperiod> {
    v.cryptoperiod(&v.segment(position).unwrap()).unwrap()
}

#[test]
fn periods_and_timelines_follow_one_another_with_clear_gaps() {
    let v = encrypted(
        CBC,
        "<sea:CryptoPeriod startOffset='1' numSegments='2' keyUriTemplate='a$Number$'/>
         <sea:CryptoTimeline firstStartOffset='1' numSegments='2' numCryptoPeriods='2' keyUriTemplate='b$Time$'/>
         <sea:CryptoPeriod startSegment='1' keyUriTemplate='c'/>",
    );
    let keys = (0..11).map(|at| period(&v, at).map_or("-".into(), |found| found.key_url.as_str().replace(HOME, "")));
    assert_eq!(keys.collect::<Vec<_>>(), ["-", "a101", "a101", "-", "b80", "b80", "b120", "b120", "-", "c", "c"]);
}

#[test]
fn a_service_that_has_run_for_ages_finds_its_cryptoperiod_at_once() {
    let v = encrypted(CBC, "<sea:CryptoTimeline numSegments='7' keyUriTemplate='k' ivUriTemplate='iv/$Number$'/>");
    assert_eq!(period(&v, 7_000_000_000_000_003).unwrap().iv, Iv::Fetched(url("iv/7000000000000100")));
}

#[test]
fn ivs_are_padded_summed_and_cut() {
    let iv = |encryption: &str, rest| period(&encrypted(encryption, rest), 1).unwrap().iv;
    let given = |digits| Iv::Given(hex(digits).unwrap());
    assert_eq!(iv(CBC, "<CryptoPeriod IV='0xABC' keyUriTemplate='k'/>"), given("00000000000000000000000000000abc"));
    let carrying = "<CryptoTimeline numSegments='2' ivBase='01ffffffffffffffff' keyUriTemplate='k'/>";
    assert_eq!(iv(CBC, carrying), given("00000000000000020000000000000063"));
    let gcm = "encryptionSystemUrn='urn:mpeg:dash:sea:aes128-gcm:2013'";
    assert_eq!(iv(gcm, "<CryptoTimeline numSegments='1' keyUriTemplate='k'/>"), given("000000000000000000000065"));
    // FIPS 197, C.1, with the block as ivBase + 101.
    let base = "<CryptoTimeline numSegments='1' ivBase='00112233445566778899aabbccddee9a' keyUriTemplate='k'/>";
    let derived = iv(&format!("{gcm} ivEncryptionFlag='true'"), base);
    assert_eq!(derived.bytes(&Key::new(std::array::from_fn(|at| at as u8))), hex("69c4e0d86a7b0430d8cdb780").ok());
}

#[test]
fn the_aad_is_as_wide_as_its_base_and_at_least_eight_bytes() {
    for (element, aad) in [
        ("CryptoTimeline", "0000000000000064"),
        ("CryptoTimeline aadBase='ff'", "0000000000000163"),
        ("CryptoTimeline aadBase='0100000000000000ffff'", "01000000000000010063"),
        ("CryptoPeriod aad='c0de'", "c0de"),
        ("CryptoPeriod", ""),
    ] {
        let v =
            encrypted("schemeIdUri='urn:mpeg:dash:sea:aes128-gcm:2013'", &format!("<{element} keyUriTemplate='k'/>"));
        assert_eq!(period(&v, 0).unwrap().aad, hex(aad).unwrap(), "{element}");
        assert_eq!(v.protection().sea().map(|sea| (&sea.cipher, sea.tag_length)), Some((&Cipher::Aes128Gcm, 16)));
    }
}

#[test]
fn licences_name_their_key_systems_and_take_the_key_uri() {
    let rest = "<License keySystemUrn='urn:x' keyLicenseUrlTemplate='l?k=$KeyUri$&amp;n=$Number$'/><License keySystemUri='urn:uuid:AB'/>
        <KeySystem keySystemUri='urn:mpeg:dash:sea:keysys:http:2013'/>
        <CryptoPeriod numSegments='1' keyUriTemplate='urn:k:a&amp;b'/><CryptoPeriod keyUriTemplate='urn:uuid:00000000-0000-0000-f110-000100010001'/>";
    let card = "<ContentProtection schemeIdUri='urn:uuid:ab' value='OMA_BCAST_SCP:v1.3'/>";
    let v = representation("", &(descriptor(CBC, rest) + card + SEGMENTS));
    let systems: Vec<_> =
        v.protection().sea().unwrap().licences.iter().map(|found| v.protection().key_system(found)).collect();
    assert_eq!(systems, [KeySystem::Other, KeySystem::Smartcard, KeySystem::Baseline]);
    assert_eq!(period(&v, 0).unwrap().licence_urls, [Some(url("l?k=urn:k:a%26b&n=100")), None, None]);
    assert_eq!((period(&v, 0).unwrap().kid(), period(&v, 1).unwrap().kid().unwrap().0[8]), (None, 0xf1));
}

#[test]
fn tag_urls_hold_the_segment_its_query_and_its_range() {
    let property = "<SupplementalProperty schemeIdUri='urn:mpeg:dash:sea:auth:2013'><sea:ContentAuthenticity authTagLength='80'
        authSchemeIdUri='urn:mpeg:dash:sea:hmac-sha1' keyUrlTemplate='key$Number$' authUrlTemplate='$base$.tag?$query$&amp;r=$first$-$last$'/></SupplementalProperty>";
    let v = representation("", &format!("{property}{SEGMENTS}"));
    let (found, segment) = (v.protection().authenticity().next().unwrap(), v.segment(0).unwrap());
    assert_eq!((&found.algorithm, found.essential, found.tag_bits), (&Algorithm::HmacSha1, false, Some(80)));
    let urls = found.urls(&v, &segment.resource, Some(&segment)).unwrap();
    assert_eq!((urls.tag, urls.key), (url("100.m4s.tag?t=1&r=0-Inf"), Some(url("key100"))));
    let mut part = segment.resource.clone();
    part.range = Some(bcast_dash::ByteRange { first: 5, last: Some(9) });
    assert_eq!(found.urls(&v, &part, Some(&segment)).unwrap().tag, url("100.m4s.tag?t=1&r=5-9"));
}

#[test]
fn faults_that_would_give_wrong_media_are_refused() {
    for (encryption, rest, words) in [
        (
            CBC,
            "<CryptoPeriod\n IV='0x12gh' keyUriTemplate='k'/>",
            "line 2: CryptoPeriod@IV is \"0x12gh\", but must be hex",
        ),
        (CBC, "<CryptoPeriod IV='0100000000000000000000000000000000' keyUriTemplate='k'/>", "at most 32 hex digits"),
        (CBC, "<CryptoPeriod/>", "lacks the attribute keyUriTemplate"),
        (CBC, "<CryptoTimeline numSegments='0' keyUriTemplate='k'/>", "above zero"),
        (CBC, "<CryptoPeriod keyUriTemplate='k'/><CryptoPeriod keyUriTemplate='l'/>", "run to the Period's end"),
        (&format!("{CBC} keyLength='16'"), "", "must be 128: it counts bits"),
    ] {
        let message = refusal(&descriptor(encryption, rest));
        assert!(message.contains(words), "{message}");
    }
}
