//! Rules about one movie fragment, and which keys it uses.

use std::collections::BTreeSet;

use bcast_media::boxes::Mp4Box;
use bcast_media::fragment::{Tfhd, Trun};
use bcast_media::movie::Protection;
use bcast_media::{Encryption, Fault, Scheme};

use super::rules;
use crate::inspector::Inspector;
use crate::media::{Scan, key_of, seig_entries};

/// Group indexes above this are of the fragment's own `sgpd` (ISO/IEC 14496-12, 8.9.4).
const LOCAL_GROUPS: usize = 0x1_0000;

impl Scan {
    pub fn check_fragment(&mut self, inspector: &mut Inspector, moof: &Mp4Box) -> Result<(), Fault> {
        let stkms = std::mem::take(&mut self.chain.recent_stkms);
        let mut kids = BTreeSet::new();
        for (place, traf) in moof.children().flatten().filter(|child| child.kind == b"traf").enumerate() {
            kids.extend(self.check_track_fragment(inspector, moof, &traf, place == 0)?.iter().filter_map(key_of));
        }
        for place in stkms.iter().filter(|_| kids.len() > 1) {
            inspector.findings.add_located(
                &rules::STKM_ONE_KEY,
                place,
                format_args!("its fragment uses {} keys", kids.len()),
            );
        }
        self.used.extend(&kids);
        self.just_used.extend(kids);
        Ok(())
    }

    /// Returns the encryption parameters that its samples have.
    fn check_track_fragment(
        &self,
        inspector: &mut Inspector,
        moof: &Mp4Box,
        traf: &Mp4Box,
        is_first: bool,
    ) -> Result<Vec<Encryption>, Fault> {
        let place = format!("the traf at byte {}", traf.offset);
        let tfhd = Tfhd::parse(&traf.require(b"tfhd")?)?;
        let track = self.movie.as_ref().and_then(|movie| movie.track(tfhd.track));
        let entry = track
            .and_then(|track| track.entries.get((tfhd.entry.unwrap_or(track.default_entry) as usize).checked_sub(1)?));
        let (scheme, defaults) = match entry.map(|entry| &entry.protection) {
            Some(Protection::Cenc { scheme, defaults }) => (Some(*scheme), Some(defaults)),
            Some(_) => return Ok(Vec::new()),
            None => (None, None),
        };
        let local = seig_entries(traf)?;
        let (mut samples, mut indexes) = (0u64, BTreeSet::new());
        for trun in traf.children().flatten().filter(|child| child.kind == b"trun") {
            samples += u64::from(Trun::parse(&trun)?.count);
        }
        if let Some(sbgp) =
            traf.children().flatten().find(|child| child.kind == b"sbgp" && child.body.get(4..8) == Some(b"seig"))
        {
            let (version, _, mut fields) = sbgp.full()?;
            fields.take(if version == 1 { 8 } else { 4 })?;
            for _ in 0..fields.u32()? {
                let (count, index) = (fields.u32()?, fields.u32()?);
                indexes.extend((count > 0 && samples > 0).then_some(index as usize));
                samples = samples.saturating_sub(count.into());
            }
            // CENC itself lets a fragment use the groups of the moov.
            let uses_moov =
                || self.movie.is_none() || indexes.last() <= self.groups.get(&tfhd.track).map(Vec::len).as_ref();
            let needs_own = self.is_for_playready
                || self.playready.is_some()
                || indexes.last() > Some(&LOCAL_GROUPS)
                || !uses_moov();
            if local.is_empty() && needs_own {
                inspector.findings.add(&rules::PR_SGPD, &place, "it has sbgp but no sgpd");
            } else if let Some(index) = indexes.last().filter(|index| **index > LOCAL_GROUPS + local.len()) {
                inspector.findings.add(
                    &rules::PR_SGPD,
                    &place,
                    format_args!("sbgp names group {}, but sgpd has {}", index - LOCAL_GROUPS, local.len()),
                );
            }
        }
        indexes.extend((samples > 0).then_some(0));
        let parameters = indexes.into_iter().filter_map(|index| match index {
            0 => defaults,
            1..=LOCAL_GROUPS => self.groups.get(&tfhd.track)?.get(index - 1),
            _ => local.get(index - LOCAL_GROUPS - 1),
        });
        let parameters: Vec<_> = parameters.copied().collect();
        if let Some(scheme) = scheme {
            local.iter().for_each(|group| inspector.check_iv_size(scheme, group, &place));
            let has_ivs = parameters.iter().any(|found| found.is_protected != 0 && found.iv_size > 0);
            if has_ivs && !matches!(scheme, Scheme::PiffCtr | Scheme::PiffCbc) {
                let base = tfhd.base_offset.or((tfhd.base_is_moof || is_first).then_some(moof.offset));
                check_auxiliary(inspector, traf, base, &place)?;
            }
        }
        Ok(parameters)
    }
}

fn check_auxiliary(inspector: &mut Inspector, traf: &Mp4Box, base: Option<u64>, place: &str) -> Result<(), Fault> {
    let (Some(saio), Some(_)) = (traf.child(b"saio")?, traf.child(b"saiz")?) else {
        inspector.findings.add(&rules::PR_SAIO_SAIZ, place, "it lacks one or both");
        return Ok(());
    };
    let (version, flags, mut fields) = saio.full()?;
    fields.take(if flags & 1 == 0 { 0 } else { 8 })?;
    let first = if fields.u32()? == 0 { None } else { Some(fields.by_version(version)?) };
    let Some((senc, base)) = traf.child(b"senc")?.zip(base) else { return Ok(()) };
    // After senc's version, flags and sample count.
    let ivs = senc.end() - senc.body.len() as u64 + 8;
    if first.map(|offset| base.wrapping_add(offset)) != Some(ivs) {
        inspector.findings.add(
            &rules::PR_SAIO_SAIZ,
            place,
            format_args!("saio does not point to byte {ivs}, where senc has the IVs"),
        );
    }
    Ok(())
}
