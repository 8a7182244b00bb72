//! Protected services, MPDs and PlayReady headers.

use std::num::NonZero;

use bcast_packager::*;

use crate::Seeds;

pub fn services() -> Vec<Service> {
    let variants: [fn(&mut Options); 8] = [
        |_| {},
        |options| (options.encryption, options.rotation) = (Encryption::Cbc1, NonZero::new(1)),
        |options| (options.encryption, options.playready) = (Encryption::Cbcs, true),
        |options| (options.mapping, options.carrier) = (Mapping::Explicit, Carrier::PsshData),
        |options| options.stkms = StkmDelivery::Udp("239.255.0.1:4000".parse().unwrap()),
        |options| options.stkms = StkmDelivery::AlternativeUrl,
        |options| (options.encryption, options.rotation) = (Encryption::SeaCbc(SeaKeys::Licence), NonZero::new(2)),
        |options| options.encryption = Encryption::SeaGcm(SeaKeys::Baseline),
    ];
    let service = |vary: fn(&mut Options)| {
        let mut options = Options::default();
        options.seed = Some(1);
        vary(&mut options);
        protect(&clip(), &options).unwrap()
    };
    variants.map(service).into()
}

/// What the packager does not write: each way of addressing, and the rest of SEA.
const ADAPTATION_SETS: [&str; 6] = [
    "<SegmentTemplate timescale='90' presentationTimeOffset='9' availabilityTimeOffset='1.5' startNumber='3' \
     media='$RepresentationID$/$Time%05d$.m4s?n=$Number$' initialization='../$Bandwidth$.mp4' index='$Time$.idx'>\
     <SegmentTimeline><S t='9' d='90' r='2'/><S t='400' n='9' d='45' r='-1'/></SegmentTimeline></SegmentTemplate>",
    "<BaseURL>http://a.example:8080/x/</BaseURL><BaseURL>//b.example/%2e%2e/</BaseURL>\
     <SegmentTemplate duration='2' endNumber='9' media='$$$Number%03d$.m4s' bitstreamSwitching='b.mp4'/>",
    "<SegmentList duration='2'><Initialization sourceURL='a.mp4' range='0-9'/><SegmentURL media='a.mp4' \
     mediaRange='10-19' index='a.idx' indexRange='0-5'/><SegmentURL media='/b%20c.mp4'/></SegmentList>",
    "<BaseURL>all.mp4</BaseURL><SegmentBase indexRange='10-19'><Initialization range='0-9'/></SegmentBase>",
    "<ContentProtection schemeIdUri='urn:mpeg:dash:sea:enc:2013'>\
     <sea:SegmentEncryption schemeIdUri='urn:mpeg:dash:sea:aes128-cbc:2013' ivEncryptionFlag='true'/>\
     <sea:CryptoPeriod startOffset='1' numSegments='2' keyUriTemplate='k$Number$' IV='0x01'/>\
     <sea:CryptoTimeline firstStartOffset='1' numSegments='2' numCryptoPeriods='3' ivBase='10' keyUriTemplate='k$Time$'/>\
     </ContentProtection><SegmentTemplate duration='2' media='$Number$.m4s'/>",
    "<EssentialProperty schemeIdUri='urn:mpeg:dash:sea:auth:2013'><sea:ContentAuthenticity authTagLength='80' \
     authSchemeIdUri='urn:mpeg:dash:sea:hmac-sha1' keyUriTemplate='k' authUrlTemplate='$base$.$first$-$last$'/>\
     </EssentialProperty><SegmentTemplate duration='2' media='$Number$.m4s'/>",
];
const KINDS: [&str; 2] = [
    "mediaPresentationDuration='PT20.5S'",
    "type='dynamic' availabilityStartTime='2027-01-01T00:00:00Z' timeShiftBufferDepth='PT1M' minimumUpdatePeriod='PT2S'",
];

pub fn mpds(services: &[Service]) -> Seeds {
    let mut texts: Vec<String> = services.iter().map(|service| service.mpd().into()).collect();
    for (kind, set) in KINDS.iter().flat_map(|kind| ADAPTATION_SETS.map(|set| (kind, set))) {
        let set = format!("<AdaptationSet>{set}<Representation id='v' bandwidth='5'/></AdaptationSet>");
        let root = format!("<MPD xmlns:sea='urn:mpeg:dash:schema:sea:2013' {kind}>");
        texts.push(format!("{root}<Period>{set}</Period></MPD>"));
        texts.push(format!(
            "{root}<Period duration='PT8S'>{set}</Period><Period id='b' start='PT9S'>{set}</Period></MPD>"
        ));
    }
    texts.into_iter().map(String::into_bytes).collect()
}

pub fn playready() -> Seeds {
    let (kid, sum) = ("AQEBAQEBAQEBAQEBAQEBAQ==", "AAAAAAAAAAA=");
    let headers = [
        ("4.0", format!("<PROTECTINFO><ALGID>AESCTR</ALGID></PROTECTINFO><KID>{kid}</KID><CHECKSUM>{sum}</CHECKSUM>")),
        ("4.1", format!("<PROTECTINFO><KID VALUE='{kid}' ALGID='AESCTR' CHECKSUM='{sum}'/></PROTECTINFO>")),
        ("4.3", format!("<PROTECTINFO><KIDS><KID VALUE='{kid}'/></KIDS></PROTECTINFO><LA_URL>a?b&amp;c</LA_URL>")),
    ];
    let forms = |(version, data): (&str, String)| {
        let header = format!("<WRMHEADER version='{version}.0.0'><DATA>{data}</DATA></WRMHEADER>");
        let record: Vec<u8> = header.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let (total, length) = (record.len() as u32 + 16, record.len() as u16);
        let object = [&total.to_le_bytes()[..], &[2, 0, 3, 0, 2, 0, 0, 0, 1, 0], &length.to_le_bytes(), &record];
        [object.concat(), header.into_bytes()]
    };
    headers.into_iter().flat_map(forms).collect()
}
