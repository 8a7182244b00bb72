//! The keys of a service: the card's SMK, a succession of SEKs, and TEKs without end.

use crate::{Mapping, Options, error::Result, seed::Seed};
use bcast_mikey::{
    AccessCriteria, Criterion, Key, KeyDomain, KeyMaterial, Kid, Ltkm, LtkmData, SealingKey, SekId, ServiceKey, Stkm,
    StkmData, StkmKid, TerminalBinding, Validity, bind_to_terminal,
};
use bcast_uicc::{Profile, ProfileSmk};

/// A traffic key with its names and its message.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Tek {
    /// Its name in the STKM.
    pub id: StkmKid,
    /// Its name in the media.
    pub kid: Kid,
    /// The key.
    pub key: Key,
    /// The sealed STKM. Its timestamp is the TEK ID.
    pub stkm: Vec<u8>,
    /// Which SEK it is under, for [`Ladder::sek`].
    pub sek: u64,
}

/// A service key with the messages that bring it to the card.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Sek {
    /// The operator.
    pub domain: KeyDomain,
    /// Its ID.
    pub id: SekId,
    /// The key and its validity.
    pub key: ServiceKey,
    /// The RAND of its LTKMs and STKMs.
    pub rand: [u8; 16],
    /// The rights of each LTKM; none for plain MBMS.
    pub rights: Vec<LtkmData>,
    /// The sealed LTKMs, in the order that the card must get them.
    pub ltkms: Vec<Vec<u8>>,
}

/// Gives any key of a service by its index. A clone gives the same keys.
///
/// ```
/// use bcast_packager::{Ladder, Options};
///
/// let ladder = Ladder::new(&Options::default())?;
/// let (last, next) = (ladder.tek(65_534)?, ladder.tek(65_535)?);
/// assert_eq!((last.id.sek.number, last.id.tek, next.id.sek.number, next.id.tek), (1, 65_535, 2, 1));
/// assert_eq!(ladder.sek(next.sek)?.id, next.id.sek);
/// # Ok::<(), bcast_packager::Error>(())
/// ```
#[derive(Debug, Clone)]
pub struct Ladder {
    pub(crate) options: Options,
    pub(crate) seed: Seed,
}

impl Ladder {
    /// The ladder for these options. Fails if they contradict each other.
    pub fn new(options: &Options) -> Result<Self> {
        Ok(Self { options: options.settled()?, seed: Seed::new(options.seed)? })
    }

    /// The subscriber key that the LTKMs are sealed under.
    pub fn smk(&self) -> ProfileSmk {
        let btid = format!("{}@bsf.bcast.example", bcast_text::to_base64(&self.seed.derive::<16>("B-TID", 0)));
        ProfileSmk { issuer: self.options.issuer.clone(), btid, key: self.seed.secret("SMK", 0) }
    }

    /// A card that holds that key.
    pub fn card(&self) -> Result<Profile> {
        let (k, opc) = (self.seed.secret("K", 0), self.seed.secret("OPc", 0));
        let mut card = Profile::new(self.options.card, &self.options.imsi, k, opc)?;
        card.smks.push(self.smk());
        Ok(card)
    }

    /// Key number 0 means "the current key", so each group has 65,535 keys.
    fn sek_id(&self, index: u64) -> SekId {
        let per_group = u64::from(u16::MAX);
        SekId {
            group: self.options.key_group.wrapping_add((index / per_group) as u16),
            number: (index % per_group) as u16 + 1,
        }
    }

    /// The SEK with this index, from 0.
    pub fn sek(&self, index: u64) -> Result<Sek> {
        let options = &self.options;
        let high = options.valid_teks.unwrap_or(options.teks_per_sek.get());
        let (validity, rights) = if options.plain_mbms {
            (Validity::TekIds { low: 0, high }, Vec::new())
        } else {
            let rights = options.rights.iter().map(|grant| {
                let mut data = LtkmData::granting(grant.clone());
                data.terminal_binding =
                    options.tbk.as_ref().map(|tbk| TerminalBinding { id: tbk.id, issuer_uri: String::new() });
                data
            });
            (Validity::Timestamps { low: 0, high: high.into() }, rights.collect())
        };
        let (id, rand, smk) = (self.sek_id(index), self.seed.derive("RAND", index), self.smk());
        let key = ServiceKey::new(self.seed.secret("SEK", index), validity);
        let count = rights.len().max(1);
        let ltkm = |place: usize| {
            let serial = index.wrapping_mul(count as u64).wrapping_add(place as u64 + 1);
            let mut ltkm = Ltkm::new(options.domain, id, serial as u32, &rand, &smk.issuer, &smk.btid);
            ltkm.csb_id = u32::from_be_bytes(self.seed.derive("LTKM CSB ID", serial));
            ltkm.bcast = rights.get(place).cloned();
            ltkm.seal(&smk.key, Some(&key))
        };
        let ltkms = (0..count).map(ltkm).collect::<std::result::Result<_, _>>()?;
        Ok(Sek { domain: options.domain, id, key, rand, rights, ltkms })
    }

    /// The TEK with this index, from 0.
    pub fn tek(&self, index: u64) -> Result<Tek> {
        let options = &self.options;
        let per_sek = u64::from(options.teks_per_sek.get());
        let sek = index / per_sek;
        let id = StkmKid { domain: options.domain, sek: self.sek_id(sek), tek: (index % per_sek) as u16 + 1 };
        let kid = match options.mapping {
            Mapping::Implicit => id.implicit_kid(),
            Mapping::Explicit => Kid(self.seed.derive("KID", index)),
        };
        let key: Key = self.seed.secret("TEK", index);
        let mut stkm = Stkm::new(id, id.tek.into());
        stkm.csb_id = u32::from_be_bytes(self.seed.derive("STKM CSB ID", index));
        stkm.bcast = (!options.plain_mbms).then(|| self.stkm_data());
        let carried = options.tbk.as_ref().map_or_else(|| key.clone(), |tbk| bind_to_terminal(&key, &tbk.key));
        let (sek_key, rand): (Key, [u8; 16]) = (self.seed.secret("SEK", sek), self.seed.derive("RAND", sek));
        let stkm = stkm.seal(SealingKey::new(&sek_key, &rand), Some(&KeyMaterial::new(carried)))?;
        Ok(Tek { id, kid, key, stkm, sek })
    }

    fn stkm_data(&self) -> StkmData {
        let options = &self.options;
        let mut data = StkmData::new(options.encryption.protocol());
        data.protection = options.protection;
        data.terminal_binding = options.tbk.is_some();
        data.traffic_authentication = options.authentication.is_some() && options.encryption.sea_keys().is_some();
        data.lifetime_exponent = options.lifetime_exponent.unwrap_or(data.lifetime_exponent);
        data.access = options.rating.clone().map(|rating| {
            let mut access = AccessCriteria::default();
            access.criteria.push(Criterion::Parental(rating));
            access
        });
        data
    }
}
