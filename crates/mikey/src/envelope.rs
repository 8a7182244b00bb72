//! What LTKMs and STKMs have in common: key IDs, a counter, and a KEMAC that comes last.

use crate::{
    Error, Key, KeyDomain, SealingKey, SecretBytes, SekId,
    reader::{Reader, put_long, put_short},
    wire::{MAC_LENGTH, Message, Payload, Timestamp, unsupported},
};
use alloc::vec::Vec;
use core::ops::Deref;
use zeroize::Zeroizing;

const KEY_IDS: u8 = 3;
const BCAST: u8 = 5;

/// Whether counter `a` comes after `b` in serial-number order (RFC 1982).
pub fn counter_is_after(a: u32, b: u32) -> bool {
    a.wrapping_sub(b).cast_signed() > 0
}

/// A key and its salt, as a KEMAC carries them.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct KeyMaterial {
    /// The key.
    pub key: Key,
    /// The salt that SRTP needs; other protocols have none.
    pub salt: Option<SecretBytes>,
}

impl KeyMaterial {
    /// A key without a salt.
    pub fn new(key: Key) -> Self {
        Self { key, salt: None }
    }
}

/// A received message: its fields can be read, but nothing is authentic until it has been opened.
#[derive(Debug, Clone)]
pub struct Sealed<'a, T> {
    pub(crate) fields: T,
    pub(crate) kemac: Kemac<'a>,
}

impl<T> Sealed<'_, T> {
    /// The fields, free of the message's bytes.
    pub fn into_fields(self) -> T {
        self.fields
    }
}

impl<T> Deref for Sealed<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.fields
    }
}

#[derive(Debug, Clone)]
pub(crate) struct Kemac<'a> {
    csb_id: u32,
    counter: u32,
    cipher: u8,
    data: &'a [u8],
    covered: &'a [u8],
    mac: &'a [u8],
}

/// The first key of a KEMAC, with the two bounds of its validity.
pub(crate) struct KeyData {
    pub material: KeyMaterial,
    pub interval: Option<[Vec<u8>; 2]>,
}

impl Kemac<'_> {
    pub fn open(&self, key: SealingKey<'_>) -> Result<Option<KeyData>, Error> {
        key.verify(self.csb_id, &[self.covered], self.mac)?;
        if self.data.is_empty() {
            return Ok(None);
        }
        if self.cipher == 2 {
            return KeyData::parse(&key.unwrap(self.csb_id, self.data)?);
        }
        let mut plain = Zeroizing::new(self.data.to_vec());
        key.counter_mode(self.csb_id, self.counter, &mut plain);
        KeyData::parse(&plain)
    }
}

impl KeyData {
    fn parse(plain: &[u8]) -> Result<Option<Self>, Error> {
        let mut reader = Reader::new(plain, "key data");
        let (_next, kinds, key) = (reader.u8()?, reader.u8()?, reader.long()?);
        let salt = match kinds >> 4 {
            0 | 2 => None,
            1 | 3 => Some(reader.long()?.into()),
            other => return Err(unsupported("key type", other)),
        };
        let interval = match kinds & 0x0F {
            0 => None,
            1 => reader.short().map(|_spi| None)?,
            2 => Some([reader.short()?.to_vec(), reader.short()?.to_vec()]),
            other => return Err(unsupported("key validity type", other)),
        };
        if key.is_empty() {
            return Ok(None);
        }
        let key = Key::from_slice(key).ok_or(unsupported("a key of length", key.len()))?;
        Ok(Some(Self { material: KeyMaterial { key, salt }, interval }))
    }

    fn emit(&self) -> Result<Zeroizing<Vec<u8>>, Error> {
        let salt = self.material.salt.as_ref().map(SecretBytes::expose);
        // Sized once, since growing would leave a copy of the key behind.
        let mut out = Zeroizing::new(Vec::with_capacity(40 + salt.map_or(0, <[u8]>::len)));
        out.extend([0, if salt.is_some() { 0x30 } else { 0x20 } | if self.interval.is_some() { 2 } else { 0 }]);
        put_long(&mut out, self.material.key.expose(), "key")?;
        salt.map(|salt| put_long(&mut out, salt, "salt")).transpose()?;
        self.interval.iter().flatten().try_for_each(|bound| put_short(&mut out, bound, "validity"))?;
        Ok(out)
    }
}

/// The payloads of a pre-shared-key message, sorted by role.
pub(crate) struct Envelope<'a> {
    pub csb_id: u32,
    pub wants_verification: bool,
    pub domain: KeyDomain,
    pub sek: SekId,
    pub tek: Option<u16>,
    /// The BCAST extension's subtype and data.
    pub bcast: Option<(u8, &'a [u8])>,
    pub counter: u32,
    pub rand: Option<&'a [u8]>,
    /// IDi and IDr.
    pub identities: [Option<&'a [u8]>; 2],
}

fn once<T>(slot: &mut Option<T>, value: T, what: &'static str) -> Result<(), Error> {
    slot.replace(value).map_or(Ok(()), |_| Err(Error::Misplaced(what)))
}

fn sized<const N: usize>(id: &[u8]) -> Result<[u8; N], Error> {
    id.try_into().map_err(|_| unsupported("a key ID of length", id.len()))
}

impl<'a> Envelope<'a> {
    /// `subtype` picks the BCAST extension; others are skipped.
    pub fn parse(bytes: &'a [u8], subtype: u8) -> Result<(Self, Kemac<'a>), Error> {
        let (message, bytes) = Message::parse_measured(bytes)?;
        match (message.data_type, message.prf) {
            (0, 0) => {}
            (0, prf) => return Err(unsupported("PRF", prf)),
            (other, _) => return Err(unsupported("data type", other)),
        }
        let Some((&Payload::Kemac { cipher, data, mac }, others)) = message.payloads.split_last() else {
            return Err(Error::Missing("KEMAC as its last payload"));
        };
        match cipher {
            _ if cipher == 0 || mac.is_empty() => return Err(Error::Unsealed),
            1 | 2 => {}
            other => return Err(unsupported("cipher", other)),
        }
        let (mut domain, mut sek, mut tek, mut bcast, mut counter, mut rand) = (None, None, None, None, None, None);
        let mut identities = [None; 2];
        for payload in others {
            match *payload {
                Payload::Extension { kind: KEY_IDS, data } => {
                    let mut reader = Reader::new(data, "key ID extension");
                    while !reader.rest.is_empty() {
                        match (reader.u8()?, reader.short()?) {
                            (0, id) => once(&mut domain, KeyDomain(sized(id)?), "Key Domain ID")?,
                            (1, id) => once(&mut sek, SekId::from_bytes(sized(id)?), "SEK ID")?,
                            (2, id) => once(&mut tek, u16::from_be_bytes(sized(id)?), "TEK ID")?,
                            _ => {}
                        }
                    }
                }
                Payload::Extension { kind: BCAST, data: [found, data @ ..] } if *found == subtype => {
                    once(&mut bcast, (subtype, data), "BCAST extension")?;
                }
                // Skipping it would turn a message with rules into a plain MBMS one without.
                Payload::Extension { kind: BCAST, data: [other @ (1 | 2), ..] } => {
                    return Err(Error::Misplaced(if *other == 1 { "LTKM extension" } else { "STKM extension" }));
                }
                Payload::Timestamp(Timestamp::Counter(value)) => once(&mut counter, value, "timestamp")?,
                Payload::Rand(value) => once(&mut rand, value, "RAND")?,
                Payload::Id { text, .. } => {
                    *identities.iter_mut().find(|slot| slot.is_none()).ok_or(Error::Misplaced("ID"))? = Some(text);
                }
                Payload::Kemac { .. } => return Err(Error::Misplaced("KEMAC")),
                _ => {}
            }
        }
        let (csb_id, wants_verification) = (message.csb_id, message.wants_verification);
        let (domain, sek) = domain.zip(sek).ok_or(Error::Missing("Key Domain ID and SEK ID"))?;
        let counter = counter.ok_or(Error::Missing("counter timestamp"))?;
        let covered = &bytes[..bytes.len() - MAC_LENGTH];
        let envelope = Self { csb_id, wants_verification, domain, sek, tek, bcast, counter, rand, identities };
        Ok((envelope, Kemac { csb_id, counter, cipher, data, covered, mac }))
    }

    pub fn seal(&self, key: SealingKey<'_>, key_data: Option<KeyData>) -> Result<Vec<u8>, Error> {
        let mut ids = [&[0, 3][..], &self.domain.0, &[1, 4], &self.sek.to_bytes()].concat();
        ids.extend(self.tek.into_iter().flat_map(|tek| [2, 2].into_iter().chain(tek.to_be_bytes())));
        let bcast = self.bcast.map(|(subtype, data)| [&[subtype], data].concat());
        let mut data = key_data.map(|key_data| key_data.emit()).transpose()?.unwrap_or_default();
        key.counter_mode(self.csb_id, self.counter, &mut data);

        let mut message = Message::new(0, self.csb_id);
        message.wants_verification = self.wants_verification;
        let payloads = &mut message.payloads;
        payloads.push(Payload::Extension { kind: KEY_IDS, data: &ids });
        payloads.extend(bcast.as_deref().map(|data| Payload::Extension { kind: BCAST, data }));
        payloads.push(Payload::Timestamp(Timestamp::Counter(self.counter)));
        payloads.extend(self.rand.map(Payload::Rand));
        payloads.extend(self.identities.iter().flatten().map(|text| Payload::Id { kind: 0, text }));
        payloads.push(Payload::Kemac { cipher: 1, data: &data, mac: &[0; MAC_LENGTH] });
        emit_with_mac(&message, key, &[])
    }
}

/// Writes a message whose last payload ends in a blank MAC, and fills that in. `also` is covered after the message.
pub(crate) fn emit_with_mac(message: &Message<'_>, key: SealingKey<'_>, also: &[u8]) -> Result<Vec<u8>, Error> {
    let mut bytes = message.emit()?;
    bytes.truncate(bytes.len() - MAC_LENGTH);
    let mac = key.mac(message.csb_id, &[&bytes, also]);
    bytes.extend(mac);
    Ok(bytes)
}
