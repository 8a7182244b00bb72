//! From the media's name for a key to the STKM's (BCAST 1.3, 6.15.2.2 and 10.5).

use crate::{Limits, Need, Origin, Output, Refusal, Terminal, table::Table};
use alloc::{boxed::Box, vec::Vec};
use bcast_media::{Access, KeyId, KeyRequest, Obpd, Scheme, Signal};
use bcast_mikey::{Kid, StkmKid, TrafficProtocol};
use core::time::Duration;

/// The key signalling of one Representation: its MPD's, which has precedence, and its media's.
#[derive(Debug, Clone)]
pub struct KeyMap {
    manifest: Layer,
    media: Layer,
    /// Signalling that could not be used. It is only an error if a key turns out to be missing.
    fault: Option<Refusal>,
    capacity: usize,
}

#[derive(Debug, Clone)]
struct Layer {
    entries: Table<Kid, (StkmKid, Option<u32>)>,
    /// The TBK of signalling that lists no KID, and so is about all of them.
    tbk: Option<u32>,
    issuer: Option<Box<[u8]>>,
    has_stkm: bool,
}

impl Layer {
    fn new(capacity: usize) -> Self {
        Self { entries: Table::new(capacity), tbk: None, issuer: None, has_stkm: false }
    }

    fn learn(&mut self, kids: &[Kid], obpd: &Obpd<'_>) -> Result<(), Refusal> {
        let Access { tbk_id, issuer_url, stkm, .. } = obpd.access;
        self.has_stkm |= stkm.is_some();
        if let Some(issuer) = issuer_url.filter(|&issuer| self.issuer.as_deref() != Some(issuer)) {
            self.issuer = Some(issuer.into());
        }
        let mut map = |kid: Kid, id: Option<StkmKid>| {
            if let Some(id) = id {
                *self.entries.entry(kid, || (id, None)) = (id, tbk_id);
            }
        };
        match obpd.stkm_kids.as_ref().map(|list| list.iter()) {
            Some(ids) if ids.len() != kids.len() => {
                return Err(Refusal::MappingCounts { kids: kids.len(), stkm_kids: ids.len() });
            }
            Some(ids) => kids.iter().zip(ids).for_each(|(&kid, id)| map(kid, id)),
            None => kids.iter().for_each(|&kid| map(kid, kid.implicit_stkm_kid())),
        }
        if kids.is_empty() {
            self.tbk = tbk_id.or(self.tbk);
        }
        Ok(())
    }
}

impl KeyMap {
    /// A map that knows only implicit mapping.
    pub fn new(limits: &Limits) -> Self {
        Self { manifest: Layer::new(limits.keys), media: Layer::new(limits.keys), fault: None, capacity: limits.keys }
    }

    /// Takes an MPD's `PsshData` with its `KidList`, and hands `terminal` the STKM in it.
    ///
    /// An error is also remembered, and given if a key turns out to be missing.
    pub fn push_pssh_data(
        &mut self,
        terminal: &mut Terminal,
        now: Duration,
        kids: &[Kid],
        data: &[u8],
    ) -> Result<(), Refusal> {
        let taken = Obpd::parse(data).map_err(Refusal::Signalling).and_then(|obpd| {
            let pushed = push_stkm(terminal, now, &obpd.access);
            self.manifest.learn(kids, &obpd).and(pushed)
        });
        taken.inspect_err(|fault| self.fault = Some(fault.clone()))
    }

    /// Forgets what the MPD said, before its update is pushed.
    pub fn forget_pssh_data(&mut self) {
        self.manifest = Layer::new(self.capacity);
    }

    /// Takes a `pssh` box or `obki` entry of the media, and hands `terminal` the STKM in it. Other systems' are ignored.
    ///
    /// An error is also remembered, and given if a key turns out to be missing.
    pub fn push_signal(&mut self, terminal: &mut Terminal, now: Duration, signal: &Signal<'_>) -> Result<(), Refusal> {
        let (kids, obpd): (Vec<Kid>, _) = match signal {
            Signal::Pssh(pssh) => match pssh.obpd() {
                Some(obpd) => (pssh.kids().collect(), obpd.map_err(Refusal::Signalling)),
                None => return Ok(()),
            },
            Signal::KeyInfo(info) => {
                let Some(id) = info.stkm_kid() else { return Ok(()) };
                (alloc::vec![id.implicit_kid()], Ok(Obpd { stkm_kids: None, access: info.access }))
            }
            _ => return Ok(()),
        };
        let covered = !kids.is_empty() && kids.iter().all(|&kid| self.manifest.entries.get(kid).is_some());
        let taken = obpd.and_then(|obpd| {
            let pushed =
                if covered && self.manifest.has_stkm { Ok(()) } else { push_stkm(terminal, now, &obpd.access) };
            self.media.learn(&kids, &obpd).and(pushed)
        });
        taken.inspect_err(|fault| self.fault = Some(fault.clone()))
    }

    /// What to ask the terminal for a KID. The need's protocol is left open.
    pub fn need_for_kid(&self, kid: Kid, output: Output) -> Result<Need, Refusal> {
        let from_manifest = self.manifest.entries.get(kid);
        let from_media = self.media.entries.get(kid);
        let id = from_manifest.or(from_media).map(|entry| entry.0).or(kid.implicit_stkm_kid());
        let mut need = Need::new(id.ok_or_else(|| self.explain(Refusal::Unmapped(kid)))?, output);
        need.tbk = from_manifest.and_then(|entry| entry.1).or(self.manifest.tbk);
        need.tbk = need.tbk.or(from_media.and_then(|entry| entry.1)).or(self.media.tbk);
        Ok(need)
    }

    /// What to ask the terminal for a decryptor's request.
    pub fn need(&self, request: &KeyRequest, output: Output) -> Result<Need, Refusal> {
        let mut need = match request.id {
            KeyId::Kid(kid) => self.need_for_kid(kid, output)?,
            KeyId::Stkm(id) => Need { id, ..self.need_for_kid(id.implicit_kid(), output)? },
            _ => return Err(Refusal::OtherProfile),
        };
        // BCAST names only cenc and cbc1; the other schemes go by their cipher mode.
        need.protocol = match request.scheme {
            Scheme::Cenc | Scheme::Cens | Scheme::PiffCtr => Some(TrafficProtocol::CencCtr),
            Scheme::Cbc1 | Scheme::Cbcs | Scheme::PiffCbc => Some(TrafficProtocol::CencCbc1),
            Scheme::Dcf | Scheme::Pdcf => Some(TrafficProtocol::Dcf),
            _ => None,
        };
        Ok(need)
    }

    /// For a key that nothing has come for, the damaged signalling that may be why. Other refusals stay as they are.
    pub fn explain(&self, refusal: Refusal) -> Refusal {
        match (&refusal, &self.fault) {
            (Refusal::Unmapped(_), Some(fault @ (Refusal::Signalling(_) | Refusal::MappingCounts { .. })))
            | (
                Refusal::NoStkm(_),
                Some(fault @ (Refusal::Signalling(_) | Refusal::Message(_) | Refusal::MessageTooLong { .. })),
            ) => fault.clone(),
            _ => refusal,
        }
    }

    /// Where the signalling says to subscribe. It comes from the broadcast, so ask the user before going there.
    pub fn issuer_url(&self) -> Option<&str> {
        str::from_utf8(self.manifest.issuer.as_deref().or(self.media.issuer.as_deref())?).ok()
    }
}

fn push_stkm(terminal: &mut Terminal, now: Duration, access: &Access<'_>) -> Result<(), Refusal> {
    access.stkm.map_or(Ok(()), |stkm| terminal.push_stkm(now, stkm, Origin::Given).map(drop))
}
