//! The card's part in GBA: in the card if it has GBA_U, else in the terminal on top of plain AKA.

use alloc::{string::String, vec::Vec};

use bcast_mikey::Secret;

use super::{Session, discovery::Target};
use crate::{
    CardKind, Error,
    gba::{self, Bootstrap, ChallengeAnswer, Identity, MasterKey},
    info::swapped_digits,
    link::Link,
    wire::{StatusWord, context, files, ins, tag, tlv},
};

const BROKEN: Error = Error::MalformedAnswer("it is not an answer to AUTHENTICATE");

impl Session {
    /// Selects the USIM, and says whether it has GBA_U.
    async fn enter_usim(&mut self, link: &mut Link<'_>) -> Result<bool, Error> {
        self.classify(link).await?;
        self.enter_afresh(link, Target::Usim).await?;
        Ok(self.info.as_ref().is_some_and(|info| info.gba_u))
    }

    pub(crate) async fn identity(&mut self, link: &mut Link<'_>) -> Result<Identity, Error> {
        self.enter_usim(link).await?;
        let file = link.read_binary(files::EF_IMSI).await?;
        // The first nibble is the parity, 1 or 9.
        let imsi: String = swapped_digits(tlv::split_lv(&file).unwrap_or_default().0).skip(1).collect();
        let three_digits = link.read_binary(files::EF_AD).await?.get(3).is_some_and(|byte| byte & 0x0F == 3);
        Identity::new(&imsi, if three_digits { 3 } else { 2 }).ok_or(Error::MalformedAnswer("EF_IMSI holds no IMSI"))
    }

    pub(crate) async fn challenge(
        &mut self,
        link: &mut Link<'_>,
        rand: &[u8; 16],
        autn: &[u8; 16],
    ) -> Result<ChallengeAnswer, Error> {
        let gba_u = self.enter_usim(link).await?;
        let mut data = Vec::from_iter(gba_u.then_some(tag::BOOTSTRAP));
        tlv::push_lv(&mut data, rand);
        tlv::push_lv(&mut data, autn);
        let header = [ins::AUTHENTICATE, 0, if gba_u { context::GBA } else { context::AKA }];
        let response = link.command(header, &data, Some(0)).await?;
        if response.status == StatusWord::WRONG_MAC {
            return Err(Error::NetworkNotAuthentic);
        }
        let answer = response.ok("the challenge")?;
        let (&kind, values) = answer.split_first().ok_or(BROKEN)?;
        let (value, rest) = tlv::split_lv(values).ok_or(BROKEN)?;
        match kind {
            tag::RESYNCHRONISE => return Ok(ChallengeAnswer::Resynchronise(value.try_into().map_err(|_| BROKEN)?)),
            tag::SUCCESS if (4..=16).contains(&value.len()) => {}
            _ => return Err(BROKEN),
        }
        if !gba_u {
            let (ck, rest) = tlv::split_lv(rest).ok_or(BROKEN)?;
            let (Ok(ck), Some(Ok(ik))) = (ck.try_into(), tlv::split_lv(rest).map(|ik| ik.0.try_into())) else {
                return Err(BROKEN);
            };
            let keys = self.own_keys()?;
            (keys.master, keys.bootstrap) = (Some(MasterKey::new(ck, ik, *rand)), None);
        }
        Ok(ChallengeAnswer::Response(value.into()))
    }

    pub(crate) async fn store_bootstrap(&mut self, link: &mut Link<'_>, bootstrap: &Bootstrap) -> Result<(), Error> {
        let length = bootstrap.btid.len().max(bootstrap.lifetime.len());
        if length > 255 {
            return Err(Error::TooLong { length, limit: 255 });
        }
        if self.enter_usim(link).await? {
            return link.update_binary(files::EF_GBABP, &bootstrap.emit()).await;
        }
        self.own_keys()?.bootstrap = Some(bootstrap.clone());
        Ok(())
    }

    pub(crate) async fn bootstrap(&mut self, link: &mut Link<'_>) -> Result<Option<Bootstrap>, Error> {
        if self.enter_usim(link).await? {
            return Ok(Bootstrap::parse(&link.read_binary(files::EF_GBABP).await?));
        }
        Ok(self.own_keys()?.bootstrap.clone())
    }

    pub(crate) async fn request_key(&mut self, link: &mut Link<'_>, issuer: &str) -> Result<Secret<32>, Error> {
        let (impi, naf_id) = (self.identity(link).await?.impi(), gba::naf_id(issuer));
        let external = if self.info.as_ref().is_some_and(|info| info.gba_u) {
            derive_in_card(link, &naf_id, &impi).await?
        } else {
            self.own_keys()?.master.as_ref().ok_or(Error::NotBootstrapped)?.external(impi.as_bytes(), &naf_id)
        };
        if self.kind() != Some(CardKind::Usim) {
            return Ok(external);
        }
        let btid = self.bootstrap(link).await?.ok_or(Error::NotBootstrapped)?.btid;
        let request_key = gba::terminal_request_key(&external);
        self.own_keys()?.add_smk(issuer, &btid, external);
        Ok(request_key)
    }
}

async fn derive_in_card(link: &mut Link<'_>, naf_id: &[u8], impi: &str) -> Result<Secret<32>, Error> {
    let mut data = Vec::from([tag::DERIVE]);
    tlv::push_lv(&mut data, naf_id);
    tlv::push_lv(&mut data, impi.as_bytes());
    let response = link.command([ins::AUTHENTICATE, 0, context::GBA], &data, Some(0)).await?;
    if response.status == StatusWord::CONDITIONS_UNMET {
        return Err(Error::NotBootstrapped);
    }
    match &response.ok("to derive the issuer's key")?[..] {
        [tag::SUCCESS, 32, key @ ..] => Secret::from_slice(key).ok_or(BROKEN),
        _ => Err(BROKEN),
    }
}
