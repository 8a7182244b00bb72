//! The keys of a plain USIM's subscriber, which the terminal must keep and check itself (GBA_ME).

use alloc::{string::String, vec::Vec};

use bcast_mikey::{
    Key, KeyDomain, KeyMaterial, Ltkm, Sealed, SealingKey, Secret, SecretBytes, SekId, Smk, Stkm, Validity,
    Verification, counter_is_after,
};
use zeroize::Zeroizing;

use crate::{
    Error, HeldKeys, HeldSek, HeldSmk, LtkmReceipt,
    gba::{Bootstrap, MasterKey},
    wire::tlv,
};

const MAX_SMKS: usize = 16;
const MAX_SEKS: usize = 64;

const MAGIC: &[u8] = b"bcast terminal keys\n";
const FORMAT: u8 = 1;
const OWNER: u8 = 1;
const MASTER: u8 = 2;
const BOOTSTRAP: u8 = 3;
const SMK: u8 = 4;
const SEK: u8 = 5;
const END: u8 = 0;

#[derive(Clone, Debug, PartialEq, Eq)]
struct SubscriberKey {
    issuer: String,
    btid: String,
    key: Smk,
    counter: Option<u32>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
struct ServiceKey {
    name: HeldSek,
    key: Key,
    rand: Vec<u8>,
    low: u16,
    high: u16,
}

/// The keys that the terminal holds for a card without MBMS. Beyond 16 SMKs or 64 SEKs the oldest is dropped.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct TerminalKeys {
    /// The ICCID of the card that they came from.
    pub(crate) owner: String,
    pub(crate) master: Option<MasterKey>,
    pub(crate) bootstrap: Option<Bootstrap>,
    smks: Vec<SubscriberKey>,
    seks: Vec<ServiceKey>,
}

/// The bytes are not what [`TerminalKeys::to_bytes`] wrote.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum UnreadableKeys {
    /// They are damaged, or something else.
    #[error("these are not saved terminal keys, or they are damaged; delete them and subscribe again")]
    Damaged,
    /// A later version wrote them.
    #[error("the terminal keys are in format {0}, and this version reads format 1; use a newer version")]
    Format(u8),
}

pub(crate) fn push_bounded<T>(list: &mut Vec<T>, item: T, limit: usize) {
    if list.len() >= limit {
        list.remove(0);
    }
    list.push(item);
}

impl TerminalKeys {
    /// Adds a subscriber key as bootstrapping would have left it. One already held keeps its counter.
    pub fn add_smk(&mut self, issuer: &str, btid: &str, key: Smk) {
        if !self.smks.iter().any(|smk| smk.is(issuer, btid) && smk.key == key) {
            self.smks.retain(|smk| !smk.is(issuer, btid));
            let smk = SubscriberKey { issuer: issuer.into(), btid: btid.into(), key, counter: None };
            push_bounded(&mut self.smks, smk, MAX_SMKS);
        }
    }

    pub(crate) fn take_ltkm(&mut self, ltkm: &Sealed<'_, Ltkm>) -> Result<LtkmReceipt, Error> {
        let smk = self.smks.iter_mut().find(|smk| smk.is(&ltkm.issuer, &ltkm.btid)).ok_or(Error::UnknownSmk)?;
        let opened = ltkm.open(&smk.key)?;
        if smk.counter.is_some_and(|last| !counter_is_after(ltkm.counter, last)) {
            return Err(Error::StaleLtkm);
        }
        // BCAST's rights are a card's to enforce.
        let Some((key, Validity::TekIds { low, high })) =
            opened.filter(|_| ltkm.bcast.is_none()).map(|sek| (sek.key, sek.validity))
        else {
            return Err(Error::Unsupported);
        };
        let message = ltkm.wants_verification.then(|| Verification::seal(ltkm, &smk.key, None)).transpose()?;
        smk.counter = Some(ltkm.counter);
        self.seks.retain(|sek| (sek.name.domain, sek.name.id) != (ltkm.domain, ltkm.sek));
        if low <= high {
            let name = HeldSek { domain: ltkm.domain, id: ltkm.sek, counter: 0 };
            push_bounded(&mut self.seks, ServiceKey { name, key, rand: ltkm.rand.clone(), low, high }, MAX_SEKS);
        }
        Ok(LtkmReceipt { status: None, message })
    }

    pub(crate) fn take_stkm(&mut self, stkm: &Sealed<'_, Stkm>) -> Result<KeyMaterial, Error> {
        let id = stkm.id;
        let sek = self.seks.iter_mut().find(|sek| (sek.name.domain, sek.name.id) == (id.domain, id.sek));
        let sek = sek.ok_or(Error::NotSubscribed)?;
        let material = stkm.open(SealingKey::new(&sek.key, &sek.rand))?;
        if id.tek <= sek.low || id.tek > sek.high {
            return Err(Error::KeyNotValid);
        }
        let material = material.ok_or(Error::NoTrafficKey)?;
        (sek.low, sek.name.counter) = (id.tek, stkm.timestamp);
        Ok(material)
    }

    pub(crate) fn held(&self) -> HeldKeys {
        let name = |smk: &SubscriberKey| HeldSmk {
            issuer: smk.issuer.clone(),
            btid: smk.btid.clone(),
            counter: smk.counter.unwrap_or(0),
        };
        HeldKeys { smks: self.smks.iter().map(name).collect(), seks: self.seks.iter().map(|sek| sek.name).collect() }
    }

    pub(crate) fn delete_group(&mut self, domain: KeyDomain, group: u16) -> Result<(), Error> {
        let deleted = self.seks.extract_if(.., |sek| (sek.name.domain, sek.name.id.group) == (domain, group));
        deleted.last().map(drop).ok_or(Error::NothingToDelete)
    }

    pub(crate) fn delete_smk(&mut self, issuer: &str, btid: &str) -> Result<(), Error> {
        self.smks.extract_if(.., |smk| smk.is(issuer, btid)).last().ok_or(Error::NothingToDelete)?;
        // Deriving the key again would give it a fresh counter, and old LTKMs a second life.
        if self.bootstrap.take_if(|bootstrap| bootstrap.btid == btid).is_some() {
            self.master = None;
        }
        Ok(())
    }

    /// The keys in a versioned form, unencrypted: store it where only the user can read it.
    pub fn to_bytes(&self) -> SecretBytes {
        let mut objects: Vec<(u8, Zeroizing<Vec<u8>>)> = Vec::new();
        let mut add = |tag, parts: &[&[u8]]| objects.push((tag, Zeroizing::new(parts.concat())));
        add(OWNER, &[self.owner.as_bytes()]);
        if let Some(master) = &self.master {
            add(MASTER, &[master.ks.expose(), &master.rand]);
        }
        if let Some(bootstrap) = &self.bootstrap {
            add(BOOTSTRAP, &[&bootstrap.emit()]);
        }
        for smk in &self.smks {
            let mut issuer = Vec::new();
            tlv::push_lv(&mut issuer, smk.issuer.as_bytes());
            let (used, counter) = ([u8::from(smk.counter.is_some())], smk.counter.unwrap_or(0).to_be_bytes());
            add(SMK, &[smk.key.expose(), &used, &counter, &issuer, smk.btid.as_bytes()]);
        }
        for ServiceKey { name, key, rand, low, high } in &self.seks {
            let (id, counter) = (name.id.to_bytes(), name.counter.to_be_bytes());
            add(SEK, &[key.expose(), &name.domain.0, &id, &counter, &low.to_be_bytes(), &high.to_be_bytes(), rand]);
        }
        add(END, &[]);
        // Sized once, so that no copy of a key is left behind.
        let mut bytes =
            Vec::with_capacity(objects.iter().fold(MAGIC.len() + 1, |sum, object| sum + object.1.len() + 4));
        bytes.extend(MAGIC.iter().chain(&[FORMAT]));
        objects.iter().for_each(|(tag, value)| tlv::push(&mut bytes, *tag, value));
        bytes.into()
    }

    /// Reads what [`TerminalKeys::to_bytes`] wrote.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, UnreadableKeys> {
        match bytes.strip_prefix(MAGIC).and_then(<[u8]>::split_first) {
            Some((&FORMAT, objects)) => Self::parse(objects).ok_or(UnreadableKeys::Damaged),
            Some((&other, _)) => Err(UnreadableKeys::Format(other)),
            None => Err(UnreadableKeys::Damaged),
        }
    }

    fn parse(mut objects: &[u8]) -> Option<Self> {
        fn take<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
            bytes.split_off(..N)?.try_into().ok()
        }
        let text = |bytes| str::from_utf8(bytes).ok().map(String::from);
        let mut keys = Self::default();
        loop {
            let (tag, mut value, rest) = tlv::split(objects)?;
            let value = &mut value;
            objects = rest;
            match tag {
                OWNER => keys.owner = text(value)?,
                MASTER => keys.master = Some(MasterKey { ks: Secret::new(take(value)?), rand: take(value)? }),
                BOOTSTRAP => keys.bootstrap = Bootstrap::parse(value),
                SMK => {
                    let (key, [used], counter) =
                        (Smk::new(take(value)?), take(value)?, u32::from_be_bytes(take(value)?));
                    let (issuer, btid) = tlv::split_lv(value)?;
                    let smk = SubscriberKey {
                        issuer: text(issuer)?,
                        btid: text(btid)?,
                        key,
                        counter: (used != 0).then_some(counter),
                    };
                    push_bounded(&mut keys.smks, smk, MAX_SMKS);
                }
                SEK => {
                    let (key, domain, id) =
                        (Key::new(take(value)?), KeyDomain(take(value)?), SekId::from_bytes(take(value)?));
                    let name = HeldSek { domain, id, counter: u32::from_be_bytes(take(value)?) };
                    let (low, high) = (u16::from_be_bytes(take(value)?), u16::from_be_bytes(take(value)?));
                    push_bounded(&mut keys.seks, ServiceKey { name, key, rand: value.to_vec(), low, high }, MAX_SEKS);
                }
                END if objects.is_empty() => return Some(keys),
                _ => return None,
            }
        }
    }
}

impl SubscriberKey {
    fn is(&self, issuer: &str, btid: &str) -> bool {
        self.issuer.eq_ignore_ascii_case(issuer) && self.btid == btid
    }
}
