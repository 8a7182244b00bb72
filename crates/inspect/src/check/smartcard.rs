//! The Smartcard Profile's rules that span signalling and media.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bcast_dash::{Mpd, Representation, System};
use bcast_media::{Encryption, Scheme};
use bcast_mikey::{Kid, StkmKid, TrafficProtocol};

use super::rules;
use crate::chain::Chain;
use crate::inspector::Inspector;
use crate::media::Scan;

impl Inspector<'_> {
    pub fn check_iv_size(&mut self, scheme: Scheme, parameters: &Encryption, place: &str) {
        let allowed: &[u8] = match scheme {
            Scheme::Cenc => &[8, 16],
            Scheme::Cbc1 => &[16],
            _ => return,
        };
        if parameters.is_protected != 0 && !allowed.contains(&parameters.iv_size) {
            self.findings.add(
                &rules::IV_SIZE,
                place,
                format_args!("{scheme} with IVs of {} bytes", parameters.iv_size),
            );
        }
    }

    /// Compares the STKM that is embedded for `id`, if there is one, with the encryption of the media.
    pub fn check_protocol(&mut self, chain: &Chain, id: StkmKid, media: TrafficProtocol) {
        let Some(stkm) = chain.embedded.get(&id) else { return };
        if let Some(protocol) = stkm.protocol.filter(|protocol| *protocol != media) {
            self.findings.add_located(
                &rules::STKM_PROTOCOL,
                &stkm.place,
                format_args!("the STKM says {protocol}, but the media is {media}"),
            );
        }
    }

    /// `in_use` is for how long each key was the only one of its segments.
    pub fn check_smartcard(
        &mut self,
        mpd: &Mpd,
        representation: &Representation,
        scan: &Scan,
        in_use: &BTreeMap<Kid, Duration>,
        place: &str,
    ) {
        let protection = representation.protection();
        if !scan.chain.is_signalled || protection.sea().is_some() {
            return;
        }
        let is_cenc = scan.encrypted().next().is_some();
        if is_cenc && !protection.descriptors().any(|descriptor| matches!(descriptor.system, System::Mp4Protection(_)))
        {
            self.findings.add(&rules::GENERIC_DESCRIPTOR, place, "it has none");
        }
        // The specification takes key rotation as the mark of a live service.
        let is_on_demand = !mpd.dynamic && scan.used.len() == 1;
        if is_cenc
            && is_on_demand
            && !scan.moov_has_obpd
            && protection.smartcard().all(|found| found.pssh_data.is_none())
        {
            self.findings.add(&rules::PSSH_IN_MOOV, place, "neither has an obpd");
        }
        let is_alone = !scan.has_other_system && protection.other_systems().is_empty();
        let is_explicit = |kid: &&Kid| scan.chain.stkm_kid(**kid) != kid.implicit_stkm_kid();
        if let Some(kid) = scan.chain.listed.keys().find(is_explicit).filter(|_| is_alone) {
            self.findings.add(
                &rules::IMPLICIT_WHEN_ALONE,
                place,
                format_args!("{kid} is mapped explicitly, and no other system is signalled"),
            );
        }
        for (kid, used) in in_use {
            let stkm = scan.chain.stkm_kid(*kid).and_then(|id| scan.chain.embedded.get(&id));
            if let Some((stkm, lifetime)) =
                stkm.and_then(|stkm| Some((stkm, stkm.lifetime.filter(|lifetime| lifetime <= used)?)))
            {
                self.findings.add(
                    &rules::KEY_LIFETIME,
                    &stkm.place,
                    format_args!("{kid} is used for {used:?}, but lives for {lifetime:?}"),
                );
            }
        }
    }
}

impl Scan {
    /// The rules that can be judged once all the media has been read.
    pub fn finish(&mut self, inspector: &mut Inspector) {
        self.stkms_for_all.append(&mut self.chain.recent_stkms);
        for place in self.stkms_for_all.iter().filter(|_| self.used.len() > 1) {
            inspector.findings.add(
                &rules::STKM_ONE_KEY,
                place,
                format_args!("the media uses {} keys", self.used.len()),
            );
        }
        inspector.check_media_header(self);
        // A segment without its init segment may have been mapped there.
        if !self.chain.is_signalled || self.movie.is_none() || self.used.is_empty() {
            return;
        }
        let mut ids = BTreeSet::new();
        for kid in &self.used {
            match self.chain.stkm_kid(*kid) {
                Some(id) => drop(ids.insert(id)),
                None => inspector.findings.add(&rules::KID_MAPPED, &format!("KID {kid}"), "nothing gives its STKM_KID"),
            }
        }
        let protocol = self.encrypted().find_map(|(_, scheme, _)| match scheme {
            Scheme::Cenc => Some(TrafficProtocol::CencCtr),
            Scheme::Cbc1 => Some(TrafficProtocol::CencCbc1),
            _ => None,
        });
        for (id, stkm) in &self.chain.embedded {
            protocol.into_iter().for_each(|protocol| inspector.check_protocol(&self.chain, *id, protocol));
            // With rotation, an STKM may come ahead of its key's first use.
            if !ids.contains(id) && !self.chain.embedded.keys().any(|other| ids.contains(other)) {
                inspector.findings.add(&rules::STKM_FOR_MEDIA, &stkm.place, format_args!("no KID in use maps to {id}"));
            }
        }
    }
}
