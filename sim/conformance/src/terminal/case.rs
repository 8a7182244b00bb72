//! A terminal's case, as its file has it.

use std::num::NonZero;

use bcast_card::{Pin, Protocol};
use bcast_media::dcf::Method;
use bcast_mikey::ParentalRating;
use bcast_packager::{Authentication, Carrier, DcfKeyId, Digest, Encryption, Mapping, Options, SeaKeys};
use bcast_uicc::{Fault, settings::Table};

use super::{Destination, change::Change};
use crate::{
    catalogue::fields::{CARD_KINDS, Fields, Pattern, Read, pick},
    message,
};

/// As many as the clip has.
pub(crate) const MAX_SEGMENTS: u32 = 8;

#[derive(Clone, Debug)]
pub(crate) struct TerminalCase {
    pub service: ServiceSetup,
    pub card: CardSetup,
    pub given: Given,
    pub changes: Vec<Change>,
    pub expect: Expect,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stkms {
    Embedded,
    /// Handed to the terminal as files.
    Given,
    Http,
    HttpByKid,
    HttpWithQuery,
    AlternativeUrl,
    Udp,
    Sdp,
    Flute,
    FluteWithoutFdt,
}

#[derive(Clone, Debug)]
pub(crate) struct ServiceSetup {
    pub options: Options,
    pub segments: u32,
    pub tracks: &'static [&'static str],
    pub stkms: Stkms,
    pub broadcast: bool,
    /// Each broadcast STKM comes after the first segment that needs it.
    pub late: bool,
    /// An STKM in a session without an FDT is compressed.
    pub gzip: bool,
    pub tbk_id: Option<u32>,
    pub issuer: Issuer,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Issuer {
    Absent,
    Replies,
    Pushes,
    /// Drops the bootstrapped key after its first LTKMs.
    Forgets,
    /// The BSF's `rspauth` is wrong.
    ForgedBsf,
}

impl Issuer {
    const NAMES: [(&str, Self); 4] = [
        ("replies", Self::Replies),
        ("pushes", Self::Pushes),
        ("forgets", Self::Forgets),
        ("forged-bsf", Self::ForgedBsf),
    ];

    pub fn name(self) -> Option<&'static str> {
        Self::NAMES.into_iter().find(|(_, issuer)| *issuer == self).map(|(name, _)| name)
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct CardSetup {
    pub pin: Option<Pin>,
    pub parental_pin: Option<Pin>,
    pub level: Option<ParentalRating>,
    pub protocol: Option<Protocol>,
    pub faults: Vec<Fault>,
    /// The same, as `bcast sim card --fault` takes them.
    pub fault_names: Option<String>,
    /// How many of the service's SEKs it holds at the start.
    pub holds: Option<usize>,
    /// It has taken a later STKM, so that the service's are playback.
    pub watched: bool,
    pub sqn: Option<u32>,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Given {
    pub pin: Option<String>,
    pub parental_pin: Option<String>,
    pub ltkms: bool,
    pub tbk: bool,
    pub destination: Destination,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Expect {
    /// `None` is all that are not in `either`.
    pub clear: Option<Vec<u32>>,
    pub either: Vec<u32>,
    pub sent: Vec<Sent>,
    pub network: Vec<NetworkEvent>,
    pub network_never: Vec<NetworkEvent>,
}

/// How often the card gets a kind of command.
#[derive(Clone, Debug)]
pub(crate) struct Sent {
    pub what: Command,
    /// Only the STKMs of this segment.
    pub segment: Option<u32>,
    pub status: Option<Pattern>,
    pub at_least: usize,
    pub at_most: Option<usize>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Command {
    Ltkm,
    Stkm,
    Apdu(Pattern),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum NetworkEvent {
    Bootstrapped,
    Resynchronised,
    LtkmSent,
    Verified,
}

impl TerminalCase {
    pub fn read(table: &mut Table<'_>) -> Read<Self> {
        let missing = |table: &Table<'_>| table.error("service", "is missing; add it, or `steps` for a card's case");
        let mut service = table.table("service", ServiceSetup::read)?.ok_or_else(|| missing(table))?;
        let count = service.segments;
        let card = table.table("card", |table| {
            service.options.card = table.choice("kind", &CARD_KINDS)?.unwrap_or(service.options.card);
            CardSetup::read(table)
        })?;
        let given = table.table("given", Given::read)?.unwrap_or_default();
        if given.tbk && service.tbk_id.is_none() {
            return Err(table.error("given", "has a TBK that the service lacks; set `tbk_id` there"));
        }
        Ok(Self {
            service,
            card: card.unwrap_or_default(),
            given,
            changes: table.tables("changes", |table| Change::read(table, count))?,
            expect: table.table("expect", |table| Expect::read(table, count))?.unwrap_or_default(),
        })
    }
}

fn read_encryption(table: &mut Table<'_>) -> Read<Encryption> {
    let sea_keys = [("baseline", SeaKeys::Baseline), ("licence", SeaKeys::Licence), ("kid", SeaKeys::Kid)];
    let keys = table.choice("sea_keys", &sea_keys)?.unwrap_or(SeaKeys::Baseline);
    let key_ids = [("raw", DcfKeyId::Raw), ("base64", DcfKeyId::Base64), ("mbms-url", DcfKeyId::MbmsUrl)];
    let key_id = table.choice("dcf_key_id", &key_ids)?.unwrap_or(DcfKeyId::Raw);
    let encryptions = [
        ("cenc", Encryption::Cenc),
        ("cbc1", Encryption::Cbc1),
        ("cens", Encryption::Cens),
        ("cbcs", Encryption::Cbcs),
        ("sea-cbc", Encryption::SeaCbc(keys)),
        ("sea-gcm", Encryption::SeaGcm(keys)),
        ("dcf-cbc", Encryption::Dcf(Method::Cbc, key_id)),
        ("dcf-ctr", Encryption::Dcf(Method::Ctr, key_id)),
        ("dcf-null", Encryption::Dcf(Method::Null, key_id)),
        ("none", Encryption::None),
    ];
    Ok(table.choice("encryption", &encryptions)?.unwrap_or(Encryption::Cenc))
}

fn read_options(table: &mut Table<'_>) -> Read<Options> {
    let mut options = Options::default();
    options.encryption = read_encryption(table)?;
    options.rotation = table.within("rotate", 1, MAX_SEGMENTS)?.and_then(NonZero::new);
    options.separate_keys = table.flag("separate_keys")?;
    let per_sek = table.within("teks_per_sek", 1, u16::MAX.into())?.and_then(|count| NonZero::new(count as u16));
    options.teks_per_sek = per_sek.unwrap_or(options.teks_per_sek);
    options.valid_teks = table.number("valid_teks")?;
    let mappings = [("implicit", Mapping::Implicit), ("explicit", Mapping::Explicit)];
    options.mapping = table.choice("mapping", &mappings)?.unwrap_or(options.mapping);
    let carriers = [("pssh", Carrier::Pssh), ("mpd", Carrier::PsshData)];
    options.carrier = table.choice("carrier", &carriers)?.unwrap_or(options.carrier);
    let essential = table.flag("essential")?;
    let digest = table.choice("authentication", &[("sha256", Digest::Sha256), ("hmac-sha1", Digest::HmacSha1)])?;
    options.authentication = digest.map(|digest| Authentication { digest, essential });
    options.playready = table.flag("playready")?;
    options.system_id = table.converted("system_id", bcast_text::hex_array)?.unwrap_or(options.system_id);
    options.protection = message::read_protection(table)?.unwrap_or(options.protection);
    options.plain_mbms = table.flag("plain_mbms")?;
    let rights = table.list("policies", ';', message::grant)?;
    if !rights.is_empty() {
        options.rights = rights;
    }
    Ok(options)
}

impl ServiceSetup {
    fn read(table: &mut Table<'_>) -> Read<Self> {
        let tracks: [(_, &[_]); 3] = [("both", &["video", "audio"]), ("video", &["video"]), ("audio", &["audio"])];
        let places = [
            ("embedded", Stkms::Embedded),
            ("given", Stkms::Given),
            ("http", Stkms::Http),
            ("http-by-kid", Stkms::HttpByKid),
            ("http-with-query", Stkms::HttpWithQuery),
            ("alternative-url", Stkms::AlternativeUrl),
            ("udp", Stkms::Udp),
            ("sdp", Stkms::Sdp),
            ("flute", Stkms::Flute),
            ("flute-without-fdt", Stkms::FluteWithoutFdt),
        ];
        let stkms = table.choice("stkms", &places)?.unwrap_or(Stkms::Embedded);
        let on_air = matches!(stkms, Stkms::Udp | Stkms::Sdp | Stkms::Flute | Stkms::FluteWithoutFdt);
        Ok(Self {
            options: read_options(table)?,
            segments: table.within("segments", 1, MAX_SEGMENTS)?.unwrap_or(3),
            tracks: table.choice("tracks", &tracks)?.unwrap_or(tracks[0].1),
            stkms,
            broadcast: table.flag("broadcast")? || on_air,
            late: table.flag("late")?,
            gzip: table.flag("gzip")?,
            tbk_id: table.number("tbk_id")?,
            issuer: table.choice("issuer", &Issuer::NAMES)?.unwrap_or(Issuer::Absent),
        })
    }
}

impl CardSetup {
    fn read(table: &mut Table<'_>) -> Read<Self> {
        Ok(Self {
            pin: table.converted("pin", Pin::new)?,
            parental_pin: table.converted("parental_pin", Pin::new)?,
            level: table.converted("level", message::rating)?,
            protocol: table.choice("protocol", &[("T=0", Protocol::T0), ("T=1", Protocol::T1)])?,
            faults: table.list("faults", ',', |text| text.parse::<Fault>().map_err(|error| error.to_string()))?,
            fault_names: table.string("faults")?,
            holds: table.number("holds")?,
            watched: table.flag("watched")?,
            sqn: table.number("sqn")?,
        })
    }
}

impl Given {
    fn read(table: &mut Table<'_>) -> Read<Self> {
        let digits = |text: &str| Pin::new(text).map(|_| text.to_owned());
        Ok(Self {
            pin: table.converted("pin", digits)?,
            parental_pin: table.converted("parental_pin", digits)?,
            ltkms: table.flag("ltkms")?,
            tbk: table.flag("tbk")?,
            destination: table.choice("output", &Destination::NAMES)?.unwrap_or_default(),
        })
    }
}

/// `none`, or numbers and ranges such as `1-2, 4`.
fn segment_numbers(text: &str, count: u32) -> Result<Vec<u32>, String> {
    let mut numbers = Vec::new();
    for part in text.split(',').filter(|_| !text.eq_ignore_ascii_case("none")) {
        let (first, last) = part.split_once(['-', '–']).unwrap_or((part, part));
        match (first.trim().parse(), last.trim().parse()) {
            (Ok(first @ 1..), Ok(last)) if first <= last && last <= count => numbers.extend(first..=last),
            _ => return Err(format!("write none, or segments from 1 to {count}, such as 1-2")),
        }
    }
    Ok(numbers)
}

impl Expect {
    fn read(table: &mut Table<'_>, count: u32) -> Read<Self> {
        let events = [
            ("bootstrapped", NetworkEvent::Bootstrapped),
            ("resynchronised", NetworkEvent::Resynchronised),
            ("ltkm-sent", NetworkEvent::LtkmSent),
            ("verified", NetworkEvent::Verified),
        ];
        Ok(Self {
            clear: table.converted("clear", |text| segment_numbers(text, count))?,
            either: table.converted("either", |text| segment_numbers(text, count))?.unwrap_or_default(),
            sent: table.tables("sent", |table| Sent::read(table, count))?,
            network: table.list("network", ',', |text| pick(text, &events))?,
            network_never: table.list("network_never", ',', |text| pick(text, &events))?,
        })
    }

    /// Whether a segment must come out clear or must not; `None` if both are right.
    pub fn is_clear(&self, number: u32) -> Option<bool> {
        (!self.either.contains(&number)).then(|| self.clear.as_ref().is_none_or(|clear| clear.contains(&number)))
    }
}

impl Sent {
    fn read(table: &mut Table<'_>, count: u32) -> Read<Self> {
        let command = |text: &str| {
            pick(text, &[("LTKM", Command::Ltkm), ("STKM", Command::Stkm)])
                .or_else(|_| text.parse().map(Command::Apdu))
                .map_err(|_| "write LTKM, STKM, or how an APDU begins in hex, with . for any digit")
        };
        let what = table.need("what", |table, name| table.converted(name, command))?;
        let segment = if what == Command::Stkm { table.within("segment", 1, count)? } else { None };
        let times = table.number("times")?;
        let (at_least, at_most) = (table.number("at_least")?.or(times), table.number("at_most")?.or(times));
        let at_least = at_least.unwrap_or(at_most.is_none().into());
        if at_most.is_some_and(|most| most < at_least) {
            return Err(table.error("at_most", "is below `at_least`; correct one of them"));
        }
        Ok(Self { what, segment, status: table.parsed("status")?, at_least, at_most })
    }
}
