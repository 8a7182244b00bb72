//! Key messages made to a case's order, good or bad.

use bcast_mikey::{
    AccessCriteria, Credit, Criterion, Key, KeyMaterial, Ltkm, ParentalRating, Policy, PolicyGrant, Protection,
    SealingKey, ServiceKey, Smk, Stkm, TrafficProtocol,
    wire::{Message, Payload},
};
use bcast_uicc::settings::Table;
use hmac::{Hmac, KeyInit, Mac};

use crate::{
    catalogue::fields::{Fields, Read},
    error::Mistake,
};

const MAC_LENGTH: usize = 20;
/// In the range of RFC 3830, 6.15 that nobody is assigned.
const UNKNOWN_EXTENSION: u8 = 250;
const SALT: [u8; 14] = *b"fourteen bytes";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Damage {
    WrongMac,
    NullMac,
    NullCipher,
    CutOff,
}

/// How a message differs from the ordinary one.
#[derive(Clone, Debug, Default)]
pub(crate) struct Craft {
    version: Option<u8>,
    /// The length of an extension of an unknown type.
    padding: Option<u32>,
    reversed: bool,
    damage: Option<Damage>,
    verify: bool,
    tgk: bool,
    salt: bool,
    protection: Option<Protection>,
    protocol: Option<TrafficProtocol>,
    pub rating: Option<ParentalRating>,
    secure_channel: bool,
    location: Option<Vec<u8>>,
}

impl Craft {
    fn read_common(table: &mut Table<'_>) -> Read<Self> {
        let damages = [
            ("wrong-mac", Damage::WrongMac),
            ("null-mac", Damage::NullMac),
            ("null-cipher", Damage::NullCipher),
            ("cut-off", Damage::CutOff),
        ];
        Ok(Self {
            version: table.within("version", 0, 15)?.map(|version| version as u8),
            padding: table.within("padding", 0, 3000)?,
            reversed: table.flag("reversed")?,
            damage: table.choice("damage", &damages)?,
            ..Self::default()
        })
    }

    pub fn read_ltkm(table: &mut Table<'_>) -> Read<Self> {
        let craft = Self { verify: table.flag("verify")?, ..Self::read_common(table)? };
        if craft.damage == Some(Damage::NullCipher) {
            return Err(table.error("damage", "can be null-cipher in an STKM only"));
        }
        Ok(craft)
    }

    pub fn read_stkm(table: &mut Table<'_>) -> Read<Self> {
        Ok(Self {
            tgk: table.flag("tgk")?,
            salt: table.flag("salt")?,
            protection: read_protection(table)?,
            protocol: table.within("protocol", 0, 7)?.map(|bits| TrafficProtocol::from_bits(bits as u8)),
            rating: table.converted("rating", rating)?,
            secure_channel: table.flag("secure_channel")?,
            location: table.bytes("location")?,
            ..Self::read_common(table)?
        })
    }

    pub fn ltkm(&self, mut ltkm: Ltkm, smk: &Smk, sek: Option<&ServiceKey>) -> Result<Vec<u8>, Mistake> {
        ltkm.wants_verification |= self.verify;
        if let Some(version) = self.version {
            ltkm.bcast.as_mut().ok_or("a plain MBMS message has no version")?.protocol_version = version;
        }
        self.rework(&ltkm.seal(smk, sek)?, smk.expose(), &ltkm.rand, &[])
    }

    pub fn stkm(&self, mut stkm: Stkm, sek: &Key, rand: &[u8], tek: &Key) -> Result<Vec<u8>, Mistake> {
        let mut access = AccessCriteria::default();
        access.secure_channel = self.secure_channel;
        access.criteria.extend(self.rating.clone().map(Criterion::Parental));
        access.criteria.extend(self.location.clone().map(Criterion::Location));
        let access = Some(access).filter(|access| *access != AccessCriteria::default());
        if access.is_some() || self.version.is_some() || self.protection.is_some() || self.protocol.is_some() {
            let data = stkm.bcast.as_mut().ok_or("a plain MBMS message has no version, rules or access criteria")?;
            data.protocol_version = self.version.unwrap_or(0);
            data.protection = self.protection.unwrap_or(data.protection);
            data.protocol = self.protocol.unwrap_or(data.protocol);
            data.access = access;
        }
        let mut material = KeyMaterial::new(tek.clone());
        material.salt = self.salt.then(|| SALT[..].into());
        let in_the_clear = [&[0x00, 0x20, 0x00, 0x10], &tek.expose()[..]].concat();
        self.rework(&stkm.seal(SealingKey::new(sek, rand), Some(&material))?, sek.expose(), rand, &in_the_clear)
    }

    /// Changes a sealed message payload by payload, and gives it a new MAC.
    fn rework(&self, sealed: &[u8], key: &[u8], rand: &[u8], in_the_clear: &[u8]) -> Result<Vec<u8>, Mistake> {
        let padding = self.padding.map(|length| vec![0xA5; length as usize]);
        let mut message = Message::parse(sealed)?;
        let Some(Payload::Kemac { mut cipher, data, mac }) = message.payloads.pop() else {
            return Err("the message does not end in a KEMAC".into());
        };
        let mut data = data.to_vec();
        if self.damage == Some(Damage::NullCipher) {
            (cipher, data) = (0, in_the_clear.into());
        }
        // Counter mode lets the key type be changed where it lies: TEK is 2 and TGK is 0.
        if let Some(kind) = data.get_mut(1).filter(|_| self.tgk) {
            *kind ^= 0x20;
        }
        if self.reversed {
            // IDi and IDr are told apart by their order alone.
            let is_id = |payload: &Payload<'_>| matches!(payload, Payload::Id { .. });
            let (ids, others): (Vec<_>, Vec<_>) = message.payloads.drain(..).partition(is_id);
            message.payloads.extend(ids.into_iter().chain(others.into_iter().rev()));
        }
        message.payloads.extend(padding.as_deref().map(|data| Payload::Extension { kind: UNKNOWN_EXTENSION, data }));
        let mac = if self.damage == Some(Damage::NullMac) { &[] } else { mac };
        message.payloads.push(Payload::Kemac { cipher, data: &data, mac });

        let mut bytes = message.emit()?;
        if !mac.is_empty() {
            bytes.truncate(bytes.len() - MAC_LENGTH);
            // RFC 3830, 4.1.2 and 4.1.4: one round of the PRF gives the whole MAC key.
            let label = [&[0x2D, 0x22, 0xAC, 0x75, 0xFF], &message.csb_id.to_be_bytes()[..], rand].concat();
            let mut mac = hmac(&hmac(key, &[&hmac(key, &[&label]), &label]), &[&bytes]);
            mac[MAC_LENGTH - 1] ^= u8::from(self.damage == Some(Damage::WrongMac));
            bytes.extend(mac);
        }
        if self.damage == Some(Damage::CutOff) {
            bytes.truncate(bytes.len() - MAC_LENGTH - 8);
        }
        Ok(bytes)
    }
}

fn hmac(key: &[u8], parts: &[&[u8]]) -> [u8; MAC_LENGTH] {
    let mac = Hmac::<sha1::Sha1>::new_from_slice(key).expect("HMAC takes a key of any length");
    parts.iter().fold(mac, Mac::chain_update).finalize().into_bytes().into()
}

/// Sixteen bytes that follow from the seed and a name.
pub(crate) fn derive(seed: u64, name: impl std::fmt::Display) -> [u8; 16] {
    let digest = hmac(&seed.to_be_bytes(), &[name.to_string().as_bytes()]);
    std::array::from_fn(|place| digest[place])
}

pub(crate) fn read_protection(table: &mut Table<'_>) -> Read<Option<Protection>> {
    Ok(table.within("protection", 0, 3)?.map(|bits| Protection::from_bits(bits as u8)))
}

pub(crate) fn rating(text: &str) -> Result<ParentalRating, &'static str> {
    let numbers =
        text.split_once(':').and_then(|(kind, value)| kind.trim().parse().ok().zip(value.trim().parse().ok()));
    numbers.map(|(kind, value)| ParentalRating::new(kind, value)).ok_or("write the type and the value, such as 9:4")
}

/// A policy as `00, cost=2, purse=5`. An amount after `+` is added to what the card has.
pub(crate) fn grant(text: &str) -> Result<PolicyGrant, String> {
    const FORM: &str = "write a policy's code in hex, then any of cost=N, count=[+]N and purse=[+]N after commas";
    let mut parts = text.split(',').map(str::trim);
    let code = parts.next().and_then(|code| u8::from_str_radix(code, 16).ok()).ok_or(FORM)?;
    parts.try_fold(PolicyGrant::new(Policy(code)), |mut grant, part| {
        let (name, value) = part.split_once('=').map(|(name, value)| (name.trim(), value.trim())).ok_or(FORM)?;
        let amount = value.parse().map_err(|_| FORM)?;
        let credit = if value.starts_with('+') { Credit::Add(amount) } else { Credit::Set(amount) };
        match name.to_ascii_lowercase().as_str() {
            "cost" => grant.cost = amount.try_into().map_err(|_| "a cost is at most 65535")?,
            "count" => grant.count = credit,
            "purse" => grant.purse = Some(credit),
            _ => return Err(FORM.into()),
        }
        Ok(grant)
    })
}
