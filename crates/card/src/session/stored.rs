//! Listing and deleting keys.

use alloc::{string::String, vec::Vec};

use bcast_mikey::{KeyDomain, SekId};

use super::{Session, discovery::Target};
use crate::{
    CardKind, Error, HeldKeys, HeldSek, HeldSmk,
    link::Link,
    wire::{StatusWord, files, mode, tlv},
};

/// The most keys of one kind that are listed.
const MAX_LISTED: usize = 256;

impl Link<'_> {
    pub(super) async fn read_seks(&mut self) -> Result<Vec<HeldSek>, Error> {
        let mut held = Vec::new();
        let mut visit = |record: &[u8]| {
            if let Some((&[a, b, c, count], keys)) = record.split_first_chunk() {
                let keys =
                    keys.as_chunks::<4>().0.as_chunks().0.iter().take(count.into()).filter(|key| key[0] != [0xFF; 4]);
                held.extend(keys.map(|&[id, counter]| HeldSek {
                    domain: KeyDomain([a, b, c]),
                    id: SekId::from_bytes(id),
                    counter: u32::from_be_bytes(counter),
                }));
            }
            held.len() < MAX_LISTED
        };
        self.read_records(files::EF_MSK, &mut visit).await?;
        Ok(held)
    }
}

fn held_smk(record: &[u8]) -> Option<HeldSmk> {
    let names = tlv::find(record, 0xA0)?;
    let text = |tag| tlv::find(names, tag).map(|bytes| String::from_utf8_lossy(bytes).into_owned());
    let counter = tlv::find(record, 0x81).and_then(|bytes| bytes.try_into().ok()).map_or(0, u32::from_be_bytes);
    Some(HeldSmk { issuer: text(0x82)?, btid: text(0x80)?, counter })
}

impl Session {
    pub(crate) async fn held_keys(&mut self, link: &mut Link<'_>) -> Result<HeldKeys, Error> {
        let kind = self.classify(link).await?;
        if kind == CardKind::Usim {
            return Ok(self.own_keys()?.held());
        }
        self.enter_afresh(link, Target::for_keys(kind)).await?;
        let mut smks = Vec::new();
        let mut visit = |record: &[u8]| {
            smks.extend(held_smk(record));
            true
        };
        link.read_records(files::EF_MUK, &mut visit).await?;
        Ok(HeldKeys { smks, seks: link.read_seks().await? })
    }

    pub(crate) async fn delete_group(
        &mut self,
        link: &mut Link<'_>,
        domain: KeyDomain,
        group: u16,
    ) -> Result<(), Error> {
        self.free_playback.retain(|key| (key.0, key.1.group) != (domain, group));
        match self.classify(link).await? {
            CardKind::Usim => self.own_keys()?.delete_group(domain, group),
            kind => self.delete(link, kind, mode::DELETE_GROUP, &[&domain.0[..], &group.to_be_bytes()].concat()).await,
        }
    }

    pub(crate) async fn delete_smk(&mut self, link: &mut Link<'_>, issuer: &str, btid: &str) -> Result<(), Error> {
        match self.classify(link).await? {
            CardKind::Usim => self.own_keys()?.delete_smk(issuer, btid),
            kind => self.delete(link, kind, mode::DELETE_SMK, &files::smk_name(issuer, btid)).await,
        }
    }

    async fn delete(&mut self, link: &mut Link<'_>, kind: CardKind, mode: u8, name: &[u8]) -> Result<(), Error> {
        self.enter_afresh(link, Target::for_keys(kind)).await?;
        match link.chain(mode, name).await? {
            response if response.status == StatusWord::UNKNOWN_KEY => Err(Error::NothingToDelete),
            response => response.ok("to delete the key").map(drop),
        }
    }
}
