//! `bcast sim protect`.

use crate::failure::{Exit, Failure};
use crate::output::shell_word;
use bcast_card::CardKind;
use bcast_media::dcf::Method;
use bcast_mikey::{Credit, ParentalRating, Policy, PolicyGrant, Protection};
use bcast_packager::{
    Authentication, Carrier, Clear, DcfKeyId, Digest, Encryption, Error, KidType, Mapping, Options, SeaKeys, Service,
    StkmDelivery, Tbk,
};
use bcast_text::Hex;
use clap::ValueEnum;
use std::{
    fs,
    net::SocketAddr,
    num::NonZero,
    path::{Path, PathBuf},
};
use zeroize::Zeroizing;

const KEYS: &str = "Keys";
const SIGNALLING: &str = "Signalling";
const RIGHTS: &str = "Rights";

#[derive(clap::Args)]
pub struct Args {
    /// The clear MPD [default: a built-in clip of eight seconds]
    mpd: Option<PathBuf>,
    /// The folder for the service, its key messages, card.toml and network.toml
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    /// How to encrypt
    #[arg(long, value_enum, ignore_case = true, default_value = "cenc")]
    scheme: Scheme,
    /// Add an authenticity tag for each segment
    #[arg(long, value_enum, ignore_case = true, value_name = "ALGORITHM")]
    authenticate: Option<Algorithm>,
    /// Let terminals go on without a tag that they cannot fetch
    #[arg(long, requires = "authenticate")]
    optional_tags: bool,

    /// Change the TEK after this many segments (fragments, in a Representation that is one file)
    #[arg(long, value_name = "SEGMENTS", help_heading = KEYS)]
    rotate: Option<NonZero<u32>>,
    /// Change the SEK after this many TEKs
    #[arg(long, value_name = "TEKS", help_heading = KEYS)]
    rotate_sek: Option<NonZero<u16>>,
    /// Give each AdaptationSet its own TEKs
    #[arg(long, help_heading = KEYS)]
    separate_keys: bool,
    /// Where terminals get SEA keys [default: licence]
    #[arg(long, value_enum, ignore_case = true, help_heading = KEYS)]
    sea_keys: Option<SeaKeySource>,
    /// Make the same bytes on every run. Anyone who knows the seed knows the keys
    #[arg(long, value_name = "NUMBER", help_heading = KEYS)]
    seed: Option<u64>,
    /// Also write each TEK as KID:HEX, for other decryptors
    #[arg(long, value_name = "FILE", help_heading = KEYS)]
    write_keys: Option<PathBuf>,

    /// How KIDs map to the keys in STKMs
    #[arg(long, value_enum, ignore_case = true, default_value = "implicit", help_heading = SIGNALLING)]
    mapping: KidMapping,
    /// Put obpd in the MPD's PsshData, not in pssh boxes
    #[arg(long, help_heading = SIGNALLING)]
    pssh_data: bool,
    /// Where terminals find STKMs: embedded, files, alternative-url, an http(s) URL, udp://ADDRESS:PORT or
    /// flute://ADDRESS:PORT/TSI/TOI[/CONTENT-LOCATION] (without a location, the session has no FDT)
    #[arg(long, value_name = "PLACE", value_parser = stkm_delivery, default_value = "embedded", help_heading = SIGNALLING)]
    stkms: StkmDelivery,
    /// Have terminals ask the STKM URL by KID, not by STKM_KID
    #[arg(long, help_heading = SIGNALLING)]
    ask_by_kid: bool,
    /// How a DCF names its key [default: raw]
    #[arg(long, value_enum, ignore_case = true, help_heading = SIGNALLING)]
    dcf_key_id: Option<DcfName>,
    /// Add PlayReady headers beside ours; the mapping becomes explicit
    #[arg(long, help_heading = SIGNALLING)]
    playready: bool,
    /// The key issuer's name [default: bsm.bcast.example]
    #[arg(long, value_name = "FQDN", help_heading = SIGNALLING)]
    issuer: Option<String>,
    /// Where terminals subscribe [default: https://ISSUER/keymanagement]
    #[arg(long, value_name = "URL", help_heading = SIGNALLING)]
    issuer_url: Option<url::Url>,

    /// Grant a policy, as CODE[,cost=N][,count=N][,purse=N] with the code in hex; repeatable [default: 04 and 05]
    #[arg(long, value_parser = policy, help_heading = RIGHTS)]
    policy: Vec<PolicyGrant>,
    /// End the subscription after this many of each SEK's TEKs
    #[arg(long, value_name = "TEKS", help_heading = RIGHTS)]
    valid_teks: Option<u16>,
    /// Below 3, terminals may render the content but not store or pass it on
    #[arg(long, value_name = "0-3", default_value_t = 3, value_parser = clap::value_parser!(u8).range(0..=3), help_heading = RIGHTS)]
    protection_after_reception: u8,
    /// How long a TEK lives, rounded up to a power of two [default: three cryptoperiods, and at least 256]
    #[arg(long, value_name = "SECONDS", value_parser = clap::value_parser!(u32).range(1..=32_768), help_heading = RIGHTS)]
    lifetime: Option<u32>,
    /// A parental rating, such as 9:4 for FSK 16
    #[arg(long, value_name = "TYPE:VALUE", value_parser = rating, help_heading = RIGHTS)]
    rating: Option<ParentalRating>,
    /// Bind the TEKs to terminals that hold this key; the ID is decimal
    #[arg(long, value_name = "ID:HEX", help_heading = RIGHTS)]
    tbk: Option<String>,
    /// Make key messages without the BCAST extension
    #[arg(long, help_heading = RIGHTS)]
    plain_mbms: bool,
    /// The kind of card in card.toml; the last two get plain MBMS messages
    #[arg(long, value_enum, ignore_case = true, default_value = "bcast-usim", help_heading = RIGHTS)]
    card_kind: Kind,
}

#[derive(Clone, Copy, ValueEnum)]
enum Scheme {
    Cenc,
    Cbc1,
    Cens,
    Cbcs,
    SeaCbc,
    SeaGcm,
    Dcf,
    DcfCtr,
    None,
}

#[derive(Clone, Copy, ValueEnum)]
enum Algorithm {
    Sha256,
    HmacSha1,
}

#[derive(Clone, Copy, ValueEnum)]
enum SeaKeySource {
    /// From the card: each cryptoperiod's licence is its STKM
    #[value(alias = "license")]
    Licence,
    /// From the card: each key URI is a KID
    Kid,
    /// From files, in the clear
    Baseline,
}

#[derive(Clone, Copy, ValueEnum)]
enum KidMapping {
    Implicit,
    Explicit,
}

#[derive(Clone, Copy, ValueEnum)]
enum DcfName {
    Raw,
    Base64,
    MbmsUrl,
}

#[derive(Clone, Copy, ValueEnum)]
enum Kind {
    BcastUsim,
    Bsim,
    MbmsUsim,
    Usim,
}

fn number<T: std::str::FromStr>(text: &str, what: &str) -> Result<T, String> {
    text.trim().parse().map_err(|_| format!("\"{}\" is not {what}", bcast_text::Printable(text)))
}

fn stkm_delivery(text: &str) -> Result<StkmDelivery, String> {
    let text = text.trim();
    let (kind, rest) = text.split_once("://").unwrap_or((text, ""));
    let address = |text| number::<SocketAddr>(text, "an address and port, such as 239.255.1.1:4000");
    Ok(match kind.to_ascii_lowercase().as_str() {
        "embedded" => StkmDelivery::Embedded,
        "files" => StkmDelivery::Files,
        "alternative-url" => StkmDelivery::AlternativeUrl,
        "http" | "https" => {
            StkmDelivery::Http { url: number::<url::Url>(text, "a URL")?.into(), kid_type: KidType::StkmKid }
        }
        "udp" => StkmDelivery::Udp(address(rest)?),
        "flute" => {
            let mut parts = rest.splitn(4, '/');
            let mut next = || parts.next().unwrap_or_default();
            StkmDelivery::Flute {
                destination: address(next())?,
                tsi: number(next(), "a TSI from 0 to 65535")?,
                toi: number::<NonZero<u32>>(next(), "a TOI above 0")?.get(),
                content_location: Some(next()).filter(|location| !location.is_empty()).map(Into::into),
            }
        }
        _ => {
            return Err(
                "use embedded, files, alternative-url, or a URL that starts with http, https, udp or flute".into()
            );
        }
    })
}

fn policy(text: &str) -> Result<PolicyGrant, String> {
    let mut parts = text.split(',');
    let code = u8::from_str_radix(parts.next().unwrap_or_default().trim(), 16);
    let mut grant = PolicyGrant::new(Policy(code.map_err(|_| "it must start with a code in hex, such as 04 or 0C")?));
    for part in parts {
        let (name, value) = part.split_once('=').unwrap_or((part, ""));
        match name.trim().to_ascii_lowercase().as_str() {
            "cost" => grant.cost = number(value, "a cost from 0 to 65535")?,
            "count" => grant.count = Credit::Set(number(value, "a count")?),
            "purse" => grant.purse = Some(Credit::Set(number(value, "a number of tokens")?)),
            _ => return Err("after the code, use cost=N, count=N or purse=N".into()),
        }
    }
    Ok(grant)
}

fn rating(text: &str) -> Result<ParentalRating, String> {
    let (rating_type, value) = text.split_once(':').ok_or("give the type and the value, such as 9:4")?;
    Ok(ParentalRating::new(number(rating_type, "a rating type")?, number(value, "a rating from 0 to 255")?))
}

/// Not a clap parser, since clap would print the key in its error.
fn tbk(text: &str) -> Result<Tbk, Failure> {
    let parsed =
        text.split_once(':').and_then(|(id, key)| Some(Tbk { id: id.trim().parse().ok()?, key: key.parse().ok()? }));
    parsed.ok_or(Failure::new(Exit::Usage, "--tbk takes a decimal ID, a colon and 32 hex digits"))
}

impl Args {
    fn encryption(&self) -> Result<Encryption, Failure> {
        let keys = match self.sea_keys {
            Some(SeaKeySource::Baseline) => SeaKeys::Baseline,
            Some(SeaKeySource::Kid) => SeaKeys::Kid,
            Some(SeaKeySource::Licence) | None => SeaKeys::Licence,
        };
        let name = match self.dcf_key_id {
            Some(DcfName::Base64) => DcfKeyId::Base64,
            Some(DcfName::MbmsUrl) => DcfKeyId::MbmsUrl,
            Some(DcfName::Raw) | None => DcfKeyId::Raw,
        };
        if self.sea_keys.is_some() && !matches!(self.scheme, Scheme::SeaCbc | Scheme::SeaGcm) {
            return Err(Failure::new(Exit::Usage, "--sea-keys needs --scheme sea-cbc or sea-gcm"));
        }
        if self.dcf_key_id.is_some() && !matches!(self.scheme, Scheme::Dcf | Scheme::DcfCtr) {
            return Err(Failure::new(Exit::Usage, "--dcf-key-id needs --scheme dcf or dcf-ctr"));
        }
        Ok(match self.scheme {
            Scheme::Cenc => Encryption::Cenc,
            Scheme::Cbc1 => Encryption::Cbc1,
            Scheme::Cens => Encryption::Cens,
            Scheme::Cbcs => Encryption::Cbcs,
            Scheme::SeaCbc => Encryption::SeaCbc(keys),
            Scheme::SeaGcm => Encryption::SeaGcm(keys),
            Scheme::Dcf => Encryption::Dcf(Method::Cbc, name),
            Scheme::DcfCtr => Encryption::Dcf(Method::Ctr, name),
            Scheme::None => Encryption::None,
        })
    }

    fn options(&self) -> Result<Options, Failure> {
        let mut options = Options::default();
        options.encryption = self.encryption()?;
        options.authentication = self.authenticate.map(|algorithm| Authentication {
            digest: match algorithm {
                Algorithm::Sha256 => Digest::Sha256,
                Algorithm::HmacSha1 => Digest::HmacSha1,
            },
            essential: !self.optional_tags,
        });
        options.rotation = self.rotate;
        options.teks_per_sek = self.rotate_sek.unwrap_or(options.teks_per_sek);
        options.separate_keys = self.separate_keys;
        options.seed = self.seed;
        options.mapping = match self.mapping {
            KidMapping::Implicit => Mapping::Implicit,
            KidMapping::Explicit => Mapping::Explicit,
        };
        options.carrier = if self.pssh_data { Carrier::PsshData } else { Carrier::Pssh };
        options.stkms = self.stkms.clone();
        match (&mut options.stkms, self.ask_by_kid) {
            (StkmDelivery::Http { kid_type, .. }, true) => *kid_type = KidType::Kid,
            (_, true) => return Err(Failure::new(Exit::Usage, "--ask-by-kid needs an http or https URL in --stkms")),
            _ => {}
        }
        options.playready = self.playready;
        options.issuer = self.issuer.as_ref().map_or(options.issuer, |issuer| issuer.trim().into());
        options.issuer_url = self.issuer_url.clone().map(Into::into);
        if !self.policy.is_empty() {
            options.rights = self.policy.clone();
        }
        options.valid_teks = self.valid_teks;
        options.protection = Protection::from_bits(self.protection_after_reception);
        options.lifetime_exponent = self.lifetime.map(|seconds| seconds.next_power_of_two().ilog2() as u8);
        options.rating = self.rating.clone();
        options.tbk = self.tbk.as_deref().map(tbk).transpose()?;
        options.plain_mbms = self.plain_mbms;
        options.card = match self.card_kind {
            Kind::BcastUsim => CardKind::BcastUsim,
            Kind::Bsim => CardKind::Bsim,
            Kind::MbmsUsim => CardKind::MbmsUsim,
            Kind::Usim => CardKind::Usim,
        };
        Ok(options)
    }

    fn failure(&self, error: Error) -> Failure {
        match (&error, &self.mpd) {
            (Error::File { path, cause }, _) => Failure::file(path, cause),
            (Error::Options(_) | Error::Message(_) | Error::Card(_), _) => Failure::new(Exit::Usage, error),
            (Error::Random(_), _) => Failure::new(Exit::NotDelivered, error),
            (Error::Mpd(_), Some(mpd)) => Failure::new(Exit::Malformed, error).at(mpd.display()),
            _ => Failure::new(Exit::Malformed, error),
        }
    }
}

pub fn run(args: Args) -> Result<(), Failure> {
    let options = args.options()?;
    let clear = args
        .mpd
        .as_ref()
        .map_or_else(|| Ok(bcast_packager::clip()), Clear::open)
        .map_err(|error| args.failure(error))?;
    let service = bcast_packager::protect(&clear, &options).map_err(|error| args.failure(error))?;
    let mut outputs = service.files.keys().map(|path| args.out.join(path)).chain(args.write_keys.clone());
    if let Some(path) = outputs.find(|path| clear.was_read_from(path)) {
        let why = "the clear presentation would be overwritten; choose another place for the output";
        return Err(Failure::new(Exit::Usage, why).at(path.display()));
    }
    fs::create_dir_all(&args.out).map_err(|error| Failure::file(&args.out, &error))?;
    if !service.seks.is_empty() {
        write_secret(&args.out.join("network.toml"), &offer(&service, &options).to_toml())?;
    }
    service.write_to(&args.out).map_err(|error| args.failure(error))?;
    if let Some(path) = &args.write_keys {
        let lines = service.teks.iter().map(|tek| format!("{}:{}\n", Hex(&tek.kid.0), Hex(tek.key.expose())));
        write_secret(path, &Zeroizing::new(lines.collect::<String>()))?;
    }
    report(&service, &options, &args.out);
    Ok(())
}

fn write_secret(path: &Path, text: &str) -> Result<(), Failure> {
    bcast_files::write_private(path, text.as_bytes()).map_err(|error| Failure::file(path, &error))
}

/// What `bcast sim network` needs to sell the service.
fn offer(service: &Service, options: &Options) -> bcast_network::Service {
    let mut offer = super::offer(&options.issuer, &service.seks);
    offer.kids.extend(service.teks.iter().filter(|tek| tek.kid != tek.id.implicit_kid()).map(|tek| (tek.kid, tek.id)));
    offer
}

fn report(service: &Service, options: &Options, out: &Path) {
    let segments: usize = service.streams.iter().map(|stream| stream.segments.len()).sum();
    let (streams, teks, seks) = (service.streams.len(), service.teks.len(), service.seks.len());
    say!(
        "Protected {} in {}: Representations {streams}, segments {segments}, TEKs {teks}, SEKs {seks}.",
        service.mpd_path,
        out.display()
    );
    if seks == 0 && teks > 0 {
        say!("The keys are in keys/, in the clear.");
    }
    let path = |prefix: &str, name: &str| shell_word(&format!("{prefix}{}", out.join(name).display()));
    let mut command = format!("bcast receive {}", path("", &service.mpd_path));
    if seks > 0 {
        command +=
            &format!(" --card {} --ltkm {} --stkm {}", path("sim:", "card.toml"), path("", "ltkm"), path("", "stkm"));
    }
    if let Some(tbk) = &options.tbk {
        command += &format!(" --tbk {}:HEX", tbk.id);
    }
    say!("To receive it:");
    say!("  {command} --out clear");
}
