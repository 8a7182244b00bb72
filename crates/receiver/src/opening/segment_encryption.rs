//! Whole-segment encryption (ISO/IEC 23009-4, clause 6).

use super::{Context, MediaKeys, Used, media_keys::take_stkm};
use crate::{
    Error, ErrorKind, KeyQuery, Role,
    fetch::{Fetcher, Small},
    part::Part,
    source::shown,
};
use bcast_dash::{
    Representation, RepresentationKey, Segment,
    sea::{Cipher, Cryptoperiod, Encryption, Iv, KeySystem},
};
use bcast_media::{boxes, sea};
use bcast_mikey::{Key, SecretBytes, TrafficProtocol};
use sha2::{Digest, Sha256};
use std::collections::{HashMap, VecDeque};
use url::{Host, Url};

/// How many of the latest GCM segments are compared.
const MAX_GCM_USES: usize = 16_384;

/// Which segment each GCM key and IV was used for, by their digest.
#[derive(Default)]
pub(crate) struct GcmUses {
    uses: HashMap<[u8; 32], (RepresentationKey, u64)>,
    order: VecDeque<[u8; 32]>,
}

impl GcmUses {
    /// Using a pair twice gives away the key that makes tags, so the tag then proves nothing (6.3.3).
    fn admit(
        &mut self,
        context: Context<'_>,
        key: &Key,
        iv: &[u8],
        track: &Representation,
        number: u64,
    ) -> Result<(), Error> {
        let pair = Sha256::new().chain_update(key.expose()).chain_update(iv).finalize().into();
        match self.uses.insert(pair, (track.key().clone(), number)) {
            None => self.order.push_back(pair),
            Some((other, _)) if other != *track.key() => {
                (context.warn)("a GCM key and IV are reused in another Representation or Period, which is unsafe (ISO/IEC 23009-4, 6.3.3)".into());
            }
            Some(first) if first.1 != number => {
                let cause = format!(
                    "the GCM key and IV of segment {} are reused (ISO/IEC 23009-4, 6.3.3); each segment needs its own",
                    first.1
                );
                self.uses.insert(pair, first);
                return Err(Error::malformed(cause));
            }
            Some(_) => {}
        }
        if self.order.len() > MAX_GCM_USES {
            self.order.pop_front().map(|oldest| self.uses.remove(&oldest));
        }
        Ok(())
    }
}

/// Decrypts in place and gives the clear length, or `None` if SEA leaves this part clear.
pub(super) fn open(
    context: Context<'_>,
    part: &Part,
    name: &str,
    keys: &MediaKeys,
    used: &mut Used,
    gcm: &mut GcmUses,
    data: &mut [u8],
) -> Result<Option<usize>, Error> {
    let (track, Some(encryption), Some(fetcher)) = (&part.track, part.track.protection().sea(), context.fetcher) else {
        return Ok(None);
    };
    let segment = match part.role {
        Role::Media => part.segment.clone(),
        // 6.3.1 leaves it clear, but deployed services encrypt it as they do their first segment.
        Role::Init if !looks_clear(data) => track.segment(0),
        _ => None,
    };
    let Some((segment, Some(period))) =
        segment.map(|segment| track.cryptoperiod(&segment).map(|period| (segment, period))).transpose()?
    else {
        return Ok(None);
    };
    if let Cipher::Other(uri) = &encryption.cipher {
        return Err(Error::malformed(format_args!(
            "the encryption system {uri} is not supported; AES-128-CBC and AES-128-GCM are"
        )));
    }
    let lookup = Lookup { context, fetcher, track, encryption, period: &period, name };
    // The IV comes first, so that a recording gets it even when the key is refused.
    let fetched = match &period.iv {
        Iv::Fetched(url) => exactly(lookup.fetch(url, "IV")?.expose(), encryption.iv_length, "IV", url)?.to_vec(),
        _ => Vec::new(),
    };
    let key = lookup.key(keys, used)?;
    let iv = period.iv.bytes(&key).unwrap_or(fetched);
    let bad_iv = |_| {
        Error::malformed(format_args!(
            "the IV has {} bits; CBC takes 128 and GCM 96, so correct ivLength",
            8 * iv.len()
        ))
    };
    if encryption.cipher == Cipher::Aes128Cbc {
        return Ok(Some(sea::decrypt_cbc(&key, iv.as_slice().try_into().map_err(bad_iv)?, data)?));
    }
    if encryption.tag_length != 16 {
        return Err(Error::malformed("GCM's tag has 128 bits (ISO/IEC 23009-4, 6.3.3); correct authTagLength"));
    }
    let iv: [u8; 12] = iv.as_slice().try_into().map_err(bad_iv)?;
    if part.role == Role::Media {
        gcm.admit(context, &key, &iv, track, segment.number)?;
    }
    Ok(Some(sea::decrypt_gcm(&key, &iv, &period.aad, data)?))
}

fn looks_clear(data: &[u8]) -> bool {
    let is_boxes = boxes::is_iso_bmff(data) && boxes::Boxes::new(data, 0).all(|it| it.is_ok());
    let is_transport_stream = data.len().is_multiple_of(188) && data.chunks(188).all(|packet| packet[0] == 0x47);
    is_boxes || is_transport_stream || data.starts_with(b"\x1A\x45\xDF\xA3") || str::from_utf8(data).is_ok()
}

fn exactly<'a>(bytes: &'a [u8], length: usize, what: &str, url: &Url) -> Result<&'a [u8], Error> {
    let cause = || {
        format!(
            "the {what} has the wrong length: {} bytes, not {length}; the server must send it raw, not as text",
            bytes.len()
        )
    };
    (bytes.len() == length).then_some(bytes).ok_or_else(|| Error::malformed(cause()).at(shown(url)))
}

struct Lookup<'a> {
    context: Context<'a>,
    fetcher: &'a Fetcher,
    track: &'a Representation,
    encryption: &'a Encryption,
    period: &'a Cryptoperiod,
    /// The segment's name in a recording.
    name: &'a str,
}

/// A live service may give each cryptoperiod's key at one URL.
fn small<'a>(url: &'a Url, period: &Cryptoperiod, live: bool) -> Small<'a> {
    Small { url, version: live.then_some(period.first_number.into()), live }
}

impl Lookup<'_> {
    fn fetch(&self, url: &Url, what: &str) -> Result<SecretBytes, Error> {
        self.fetcher.small(&small(url, self.period, self.context.live), &format!("{what} {}", self.name))
    }

    /// From the first key system on offer that we have (5.1.3).
    fn key(&self, keys: &MediaKeys, used: &mut Used) -> Result<Key, Error> {
        let (keyring, key_uri) = (self.context.keyring, &self.period.key_url);
        if self.encryption.key_length != 16 {
            return Err(Error::malformed("AES-128 keys have 128 bits; correct keyLength, which counts bits"));
        }
        if let Some(key) = keyring.key_from_systems(KeyQuery::Sea { system: None, key_uri, licence: None })? {
            return Ok(key);
        }
        let offers = || self.encryption.licences.iter().zip(&self.period.licence_urls);
        let fetch = |url: &Url| self.fetch(url, "licence");
        for (licence, url) in offers() {
            if let Some(system) = keyring.systems().iter().find(|system| system.supports(&licence.key_system)) {
                let body = url.as_ref().map(fetch).transpose()?;
                let query = KeyQuery::Sea {
                    system: Some(&licence.key_system),
                    key_uri,
                    licence: body.as_ref().map(|body| body.expose()),
                };
                let no_key = || {
                    Error::new(
                        ErrorKind::NoKey,
                        format_args!("the key system {} has no key for {key_uri}", licence.key_system),
                    )
                };
                return system.key(query)?.ok_or_else(no_key);
            }
            match self.track.protection().key_system(licence) {
                KeySystem::Baseline => return self.baseline(),
                KeySystem::Smartcard if keyring.has_card() => return self.card(keys, used, url.as_ref()),
                _ => {}
            }
        }
        if let Some((_, url)) =
            offers().find(|(licence, _)| self.track.protection().key_system(licence) == KeySystem::Smartcard)
        {
            return self.card(keys, used, url.as_ref());
        }
        if self.encryption.licences.is_empty() {
            return self.baseline();
        }
        let names: Vec<&str> = offers().map(|(licence, _)| licence.key_system.as_str()).take(8).collect();
        Err(Error::new(
            ErrorKind::NoKey,
            format_args!(
                "none of the key systems on offer is supported: {}; if you have the key, give it with --key",
                names.join(", ")
            ),
        ))
    }

    fn baseline(&self) -> Result<Key, Error> {
        let url = &self.period.key_url;
        if url.cannot_be_a_base() {
            return Err(Error::new(
                ErrorKind::NoKey,
                format_args!("the key {url} has no URL and the MPD names no key system; give it with --key"),
            ));
        }
        if url.scheme() == "http" && !is_loopback(url) {
            let host = url.host_str().unwrap_or_default();
            (self.context.warn)(format!(
                "keys come from {host} over plain HTTP, where anyone on the way can read them; ask for HTTPS"
            ));
        }
        let body = self.fetcher.secret(&small(url, self.period, self.context.live))?;
        exactly(body.expose(), 16, "key", url).map(|key| Key::new(std::array::from_fn(|index| key[index])))
    }

    fn card(&self, keys: &MediaKeys, used: &mut Used, licence: Option<&Url>) -> Result<Key, Error> {
        let kid = match licence {
            Some(url) => take_stkm(self.context.keyring, url, self.fetch(url, "licence")?.expose())?.implicit_kid(),
            None => self.period.kid().ok_or_else(|| {
                Error::malformed(format_args!(
                    "the key URI {} must be urn:uuid: and a KID, since the card's License has no URL",
                    self.period.key_url
                ))
            })?,
        };
        let mut need = keys.need_for_kid(self.context, kid)?;
        // BCAST has no value for GCM.
        need.protocol = Some(TrafficProtocol::SeaCbc);
        keys.card_key(self.context, &need, Some(kid), used)
    }
}

fn is_loopback(url: &Url) -> bool {
    match url.host() {
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        name => name == Some(Host::Domain("localhost")),
    }
}

/// Fetches a live segment's baseline key and its IV ahead of it. A failure is met again when the segment comes.
pub(crate) fn prefetch(fetcher: &Fetcher, track: &Representation, segment: &Segment) {
    let (protection, Ok(Some(period))) = (track.protection(), track.cryptoperiod(segment)) else { return };
    let first = protection.sea().and_then(|encryption| encryption.licences.first());
    let key =
        first.is_none_or(|licence| protection.key_system(licence) == KeySystem::Baseline).then_some(&period.key_url);
    let iv = if let Iv::Fetched(url) = &period.iv { Some(url) } else { None };
    for url in key.into_iter().chain(iv) {
        let _ = fetcher.secret(&small(url, &period, true));
    }
}

#[test]
fn only_this_machine_counts_as_loopback() {
    let is = |url| is_loopback(&Url::parse(url).unwrap());
    assert!(is("http://127.0.0.2/k") && is("http://[::1]/k") && is("http://LOCALHOST:1/k"));
    assert!(!is("http://localhost.example/k") && !is("http://192.0.2.1/k"));
}
