//! The SEA elements, in the spellings of the clauses, of the annexes and of deployed services.

use std::sync::Arc;
use std::time::Duration;

use url::Url;

use super::node::{Attribute, Node};
use crate::Error;
use crate::limits::MAX_DESCRIPTORS;
use crate::sea::{
    AadRule, Algorithm, Authenticity, Cipher, Encryption, IvRule, Licence, MIN_AAD_LENGTH, Run, UrlTemplate, fit,
};
use crate::template::{PER_LICENCE, PER_SEGMENT, PER_TAG, Variable};

const KEY_TEMPLATE: [&str; 2] = ["keyUriTemplate", "keyUrlTemplate"];

fn url_template(node: Node, names: [&'static str; 2], allowed: &[Variable], base: &Arc<Url>) -> Attribute<UrlTemplate> {
    let name = node.spelling(names);
    Ok(node.template(name, allowed)?.map(|template| UrlTemplate { template, base: base.clone(), place: node.at(name) }))
}

/// The name in `urn:mpeg:dash:sea:NAME`, with or without a year after it.
fn standard_name(uri: &str) -> Option<&str> {
    uri.strip_prefix("urn:mpeg:dash:sea:")?.split(':').next()
}

/// A hexadecimal number, which may have `0x` before it and an odd count of digits.
fn hex_number(node: Node, name: &'static str) -> Attribute<Vec<u8>> {
    node.short(name)?;
    node.read(name, "hex: only 0-9 and a-f", |text| {
        let digits = text.strip_prefix("0x").or(text.strip_prefix("0X")).unwrap_or(text);
        bcast_text::hex(digits).or_else(|_| bcast_text::hex(&format!("0{digits}"))).ok()
    })
}

fn sized_number(node: Node, name: &'static str, length: usize) -> Attribute<Vec<u8>> {
    match hex_number(node, name)? {
        Some(number) if number.iter().skip_while(|byte| **byte == 0).count() > length => {
            Err(node.invalid(name, format!("at most {} hex digits", 2 * length)))
        }
        number => Ok(number.map(|number| fit(&number, length))),
    }
}

/// A length given in bits, as bytes.
fn length(node: Node, name: &'static str, allowed: &dyn Fn(usize) -> bool, expected: &str) -> Attribute<usize> {
    node.read(name, &format!("{expected}: it counts bits"), |text| {
        text.parse().ok().filter(|bits: &usize| bits.is_multiple_of(8) && allowed(*bits)).map(|bits| bits / 8)
    })
}

pub(super) fn encryption(descriptor: Node, base: &Arc<Url>) -> Result<Encryption, Error> {
    let node =
        descriptor.child("SegmentEncryption").ok_or_else(|| descriptor.missing("a SegmentEncryption element"))?;
    let uri = node.scheme(node.spelling(["schemeIdUri", "encryptionSystemUrn"]));
    let uri = uri.ok_or_else(|| node.missing("the attribute schemeIdUri"))?;
    let cipher = match standard_name(&uri) {
        Some("aes128-cbc") => Cipher::Aes128Cbc,
        Some("aes128-gcm") => Cipher::Aes128Gcm,
        _ => Cipher::Other(uri),
    };
    let any = |name| length(node, name, &|bits| bits <= 4096, "a multiple of 8, up to 4096");
    let only_128 = |name| length(node, name, &|bits| bits == 128, "128");
    let (key_length, iv_length, tag_length) = match cipher {
        Cipher::Aes128Cbc => (only_128("keyLength")?, only_128("ivLength")?, None),
        // 6.3.3 fixes both lengths, and outranks the general defaults of 128 and 0.
        Cipher::Aes128Gcm => (
            only_128("keyLength")?,
            any("ivLength")?.or(Some(12)),
            any("authTagLength")?.filter(|length| *length > 0).or(Some(16)),
        ),
        Cipher::Other(_) => (any("keyLength")?, any("ivLength")?, any("authTagLength")?),
    };
    let mut encryption = Encryption {
        cipher,
        key_length: key_length.unwrap_or(16),
        iv_length: iv_length.unwrap_or(16),
        tag_length: tag_length.unwrap_or_default(),
        early_availability: node.seconds("earlyAvailability")?.unwrap_or(Duration::from_secs(1)),
        encrypt_iv: node.boolean("ivEncryptionFlag")?.unwrap_or_default(),
        licences: Vec::new(),
        runs: Vec::new(),
    };
    // Example C.2 puts ivBase here, although the schema has it on CryptoTimeline.
    let common_iv_base = sized_number(node, "ivBase", 16)?;
    for child in descriptor.all_children() {
        if child.element.is("License") || child.element.is("KeySystem") {
            encryption.licences.push(licence(child, base)?);
            child.place().within(encryption.licences.len(), MAX_DESCRIPTORS, "License elements")?;
        } else if child.element.is("CryptoPeriod") || child.element.is("CryptoTimeline") {
            let unreachable =
                || child.missing("a place: the cryptoperiods before it run to the Period's end for want of a count");
            let previous_end = encryption.runs.last().map_or(Some(0), |run| run.end).ok_or_else(unreachable)?;
            encryption.runs.push(run(child, previous_end, encryption.iv_length, common_iv_base.as_deref(), base)?);
        }
    }
    Ok(encryption)
}

fn licence(node: Node, base: &Arc<Url>) -> Result<Licence, Error> {
    let key_system = node.text(node.spelling(["keySystemUri", "keySystemUrn"]));
    Ok(Licence {
        key_system: key_system.ok_or_else(|| node.missing("the attribute keySystemUri"))?.into(),
        url: url_template(node, ["keyLicenseUrlTemplate", "keyLicenseUriTemplate"], PER_LICENCE, base)?,
    })
}

fn run(node: Node, previous_end: u64, iv_length: usize, iv_base: Option<&[u8]>, base: &Arc<Url>) -> Result<Run, Error> {
    let is_timeline = node.element.is("CryptoTimeline");
    let offset =
        node.spelling(if is_timeline { ["firstStartOffset", "startOffset"] } else { ["startOffset", "startSegment"] });
    let first = previous_end.saturating_add(node.number(offset)?.unwrap_or_default());
    let length = node.positive("numSegments")?;
    let count = if is_timeline { node.number("numCryptoPeriods")? } else { Some(1) };
    let fetched = url_template(node, ["ivUriTemplate", "ivUrlTemplate"], PER_SEGMENT, base)?;
    let iv = match (sized_number(node, "IV", iv_length)?, fetched) {
        (Some(given), _) => IvRule::Given(given),
        (None, Some(template)) => IvRule::Fetched(template),
        (None, None) if is_timeline => {
            let own = sized_number(node, "ivBase", 16)?;
            IvRule::NumberPlus(
                own.as_deref().or(iv_base).and_then(|base| base.try_into().ok()).map_or(0, u128::from_be_bytes),
            )
        }
        (None, None) => IvRule::NumberPlus(0),
    };
    let aad = if is_timeline {
        let aad_base = hex_number(node, "aadBase")?.unwrap_or_default();
        AadRule::NumberPlus(fit(&aad_base, aad_base.len().max(MIN_AAD_LENGTH)))
    } else {
        AadRule::Given(hex_number(node, "aad")?.unwrap_or_default())
    };
    let key = url_template(node, KEY_TEMPLATE, PER_SEGMENT, base)?
        .ok_or_else(|| node.missing("the attribute keyUriTemplate"))?;
    let end = length.zip(count).map(|(length, count)| first.saturating_add(length.saturating_mul(count)));
    Ok(Run { first, length, end, key, iv, aad })
}

pub(super) fn authenticity(property: Node, base: &Arc<Url>) -> Result<Vec<Authenticity>, Error> {
    let essential = property.element.is("EssentialProperty");
    if essential && property.child("ContentAuthenticity").is_none() {
        return Err(property.missing("a ContentAuthenticity element"));
    }
    let read = |node: Node| {
        let uri = node.scheme("authSchemeIdUri").ok_or_else(|| node.missing("the attribute authSchemeIdUri"))?;
        let (algorithm, most_bits) = match standard_name(&uri) {
            Some("sha256") => (Algorithm::Sha256, 256),
            Some("hmac-sha1") => (Algorithm::HmacSha1, 160),
            _ => (Algorithm::Other(uri), 4096),
        };
        let tag_bits = node.read("authTagLength", &format!("a number of bits, up to {most_bits}"), |text| {
            text.parse().ok().filter(|bits| *bits <= most_bits)
        })?;
        let tag = url_template(node, ["authUrlTemplate", "authUriTemplate"], PER_TAG, base)?;
        Ok(Authenticity {
            algorithm,
            essential,
            tag_bits: tag_bits.filter(|bits| *bits > 0),
            line: node.element.line,
            tag: tag.ok_or_else(|| node.missing("the attribute authUrlTemplate"))?,
            key: url_template(node, KEY_TEMPLATE, PER_TAG, base)?,
        })
    };
    property.children("ContentAuthenticity").map(read).collect()
}
