//! Finding the application, selecting it and unlocking it.

use alloc::string::String;

use super::Session;
use crate::{
    Application, CardInfo, CardKind, Error, Pin, PinKind,
    info::{printable, swapped_digits},
    link::Link,
    wire::{CARD_PIN, PARENTAL_PIN, StatusWord, files, ins, tlv},
};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Target {
    Usim,
    Bsim,
}

impl Target {
    pub(super) fn for_keys(kind: CardKind) -> Self {
        if kind == CardKind::Bsim { Self::Bsim } else { Self::Usim }
    }
}

impl Session {
    pub(crate) async fn info(&mut self, link: &mut Link<'_>) -> Result<CardInfo, Error> {
        self.begin();
        while let Err(error) = self.classify(link).await {
            if !self.goes_again(link, Some(&error)) {
                return Err(error);
            }
        }
        self.info.clone().ok_or(Error::NoApplication)
    }

    /// Discovers the card, once.
    pub(super) async fn classify(&mut self, link: &mut Link<'_>) -> Result<CardKind, Error> {
        if let Some(kind) = self.kind() {
            return Ok(kind);
        }
        self.recognise(link).await?;
        let has_usim = self.info.as_ref().is_some_and(|info| info.usim.is_some());
        self.enter_afresh(link, if has_usim { Target::Usim } else { Target::Bsim }).await?;
        let services = if has_usim { link.read_binary(files::EF_UST).await? } else { Default::default() };
        let info = self.info.as_mut().ok_or(Error::NoApplication)?;
        info.gba_u = files::has_service(&services, files::SERVICE_GBA);
        info.kind =
            match [files::SERVICE_MBMS, files::SERVICE_BCAST].map(|service| files::has_service(&services, service)) {
                _ if info.bsim.is_some() => CardKind::Bsim,
                [_, true] => CardKind::BcastUsim,
                [true, false] => CardKind::MbmsUsim,
                [false, false] => CardKind::Usim,
            };
        self.classified = true;
        Ok(info.kind)
    }

    /// Reads EF_DIR the first time. Later it makes sure of the card, since another one must not get this one's PIN.
    async fn recognise(&mut self, link: &mut Link<'_>) -> Result<(), Error> {
        if self.connection.recognised {
            return Ok(());
        }
        match link.select_file(files::MF).await {
            // The class of a 2G SIM or a bank card is not a UICC's.
            Err(Error::Status { status: StatusWord::UNKNOWN_CLASS, .. }) => return Err(Error::NoApplication),
            result => result?,
        };
        let iccid: String = swapped_digits(&link.read_binary(files::EF_ICCID).await?).take(20).collect();
        match &self.info {
            Some(info) if info.iccid != iccid => return Err(Error::CardChanged),
            Some(_) => {}
            None => {
                let (mut usim, mut bsim, mut broken) = (None, None, false);
                let mut visit = |record: &[u8]| {
                    match application(record) {
                        Some(found) if found.aid.starts_with(&files::USIM_AID) => drop(usim.get_or_insert(found)),
                        Some(found) if found.aid.starts_with(&files::BSIM_AID) => drop(bsim.get_or_insert(found)),
                        _ => broken |= tlv::split(record).is_none(),
                    }
                    usim.is_none() || bsim.is_none()
                };
                link.read_records(files::EF_DIR, &mut visit).await?;
                // It may have been the BSIM's. If it is still broken at the second reading, that is how the card is.
                if broken && !core::mem::replace(&mut self.operation.directory_reread, true) {
                    return Err(Error::MalformedAnswer("a record of EF_DIR is broken"));
                }
                if usim.is_none() && bsim.is_none() {
                    return Err(Error::NoApplication);
                }
                self.info =
                    Some(CardInfo { iccid, usim, bsim, kind: CardKind::Usim, gba_u: false, pin_enabled: false });
            }
        }
        self.connection.recognised = true;
        Ok(())
    }

    /// Selects an application, and returns the reference of its PIN if that is enabled.
    async fn select(&mut self, link: &mut Link<'_>, target: Target) -> Result<Option<u8>, Error> {
        self.connection.selected = None;
        self.recognise(link).await?;
        self.operation.selected = true;
        let info = self.info.as_mut().ok_or(Error::NoApplication)?;
        let application = if target == Target::Usim { &info.usim } else { &info.bsim };
        let pin = link.select_application(&application.as_ref().ok_or(Error::Unsupported)?.aid).await?.pin;
        info.pin_enabled |= pin.is_some();
        Ok(pin)
    }

    /// Makes an application current and usable, trusting that it still is if we left it so.
    pub(super) async fn enter(&mut self, link: &mut Link<'_>, target: Target) -> Result<(), Error> {
        let demanded = self.operation.pin_demanded;
        // A second round follows a PIN, since other programs had the card while it was being typed.
        while self.connection.selected != Some(target) {
            let pin = self.select(link, target).await?.or(demanded.then_some(CARD_PIN));
            match pin {
                Some(_) if pin == self.connection.unlocked => {}
                Some(reference) if !self.operation.verified || self.connection.unlocked.is_none() => {
                    self.unlock(link, reference).await?;
                    continue;
                }
                Some(reference) => self.unlock(link, reference).await?,
                None => {}
            }
            self.connection.selected = Some(target);
        }
        Ok(())
    }

    async fn unlock(&mut self, link: &mut Link<'_>, reference: u8) -> Result<(), Error> {
        self.operation.verified = true;
        if !self.card_pin.verify(link, PinKind::Card, reference, self.operation.pin_demanded).await? {
            return Err(Error::PinNeeded);
        }
        self.connection.unlocked = Some(reference);
        Ok(())
    }

    /// As [`Session::enter`] without the trust: a file read elsewhere would fail in silence.
    pub(super) async fn enter_afresh(&mut self, link: &mut Link<'_>, target: Target) -> Result<(), Error> {
        self.connection.selected = None;
        self.enter(link, target).await
    }

    /// Everything that UNBLOCK needs first; returns the PIN's reference.
    pub(crate) async fn prepare_unblock(&mut self, link: &mut Link<'_>, kind: PinKind) -> Result<u8, Error> {
        self.recognise(link).await?;
        let has_bsim = self.info.as_ref().is_some_and(|info| info.bsim.is_some());
        let pin = self.select(link, if has_bsim { Target::Bsim } else { Target::Usim }).await?;
        Ok(if kind == PinKind::Card { pin.unwrap_or(CARD_PIN) } else { PARENTAL_PIN })
    }

    /// Never repeated, since each wrong PUK counts.
    pub(crate) async fn unblock(
        &mut self,
        link: &mut Link<'_>,
        reference: u8,
        puk: &Pin,
        new: &Pin,
    ) -> Result<(), Error> {
        self.disconnect();
        let data = zeroize::Zeroizing::new([*puk.expose(), *new.expose()]);
        let response = link.command([ins::UNBLOCK, 0, reference], data.as_flattened(), None).await?;
        if let Some(tries_left) = response.status.tries_left() {
            return Err(Error::WrongPuk { tries_left });
        }
        response.ok("UNBLOCK PIN")?;
        *(if reference == PARENTAL_PIN { &mut self.parental_pin } else { &mut self.card_pin }) = Default::default();
        Ok(())
    }
}

fn application(record: &[u8]) -> Option<Application> {
    let template = tlv::find(record, 0x61)?;
    let aid = tlv::find(template, 0x4F).filter(|aid| aid.len() <= 16)?;
    Some(Application { aid: aid.into(), label: printable(tlv::find(template, 0x50).unwrap_or_default()) })
}
