//! Encryption parameters: a track's defaults (`tenc`) and those of sample groups (`seig`).

use crate::boxes::{Mp4Box, Reader};
use crate::engine::Iv;
use crate::error::{Reason, Result};
use crate::keys::Scheme;
use crate::limits::within;
use crate::sample::Pattern;
use alloc::vec::Vec;
use bcast_mikey::Kid;

pub(crate) const PIFF_TENC: [u8; 16] = 0x8974dbce_7be7_4c51_84f9_7148f9882554_u128.to_be_bytes();
pub(crate) const PIFF_SENC: [u8; 16] = 0xa2394f52_5a9b_4f14_a244_6c427c648df4_u128.to_be_bytes();

/// The contents of a `tenc` box or a `seig` entry (ISO/IEC 23001-7, 6 and 8.2).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Encryption {
    /// 0 for clear samples and 1 for protected ones. PIFF calls it AlgorithmID, and uses 2 for CBC.
    pub is_protected: u8,
    /// The size of each sample's IV: 0, 8 or 16.
    pub iv_size: u8,
    /// The key.
    pub kid: Kid,
    /// The pattern, for `cens` and `cbcs`.
    pub pattern: Pattern,
    constant_iv_size: u8,
    /// Widened to a block.
    pub(crate) iv: [u8; 16],
}

impl Encryption {
    /// Reads a `tenc` box, or PIFF's `uuid` form of it.
    pub fn parse_tenc(tenc: &Mp4Box<'_>) -> Result<Self> {
        match tenc.full()? {
            (0 | 1, _, mut reader) => Self::parse(&mut reader),
            (version, ..) => Err(tenc.fault(Reason::UnsupportedVersion(version))),
        }
    }

    /// The entries of an `sgpd` box; `None` if it describes a grouping other than `seig`.
    pub fn parse_sgpd(sgpd: &Mp4Box<'_>) -> Result<Option<Vec<Self>>> {
        let mut groups = Groups::default();
        is_seig(sgpd).then(|| groups.read(sgpd, usize::MAX).map(|()| groups.entries)).transpose()
    }

    /// The IV of every sample, where they have none of their own.
    pub fn constant_iv(&self) -> Option<&[u8]> {
        self.iv.get(..self.constant_iv_size.into()).filter(|iv| !iv.is_empty())
    }

    pub(crate) fn parse(reader: &mut Reader<'_>) -> Result<Self> {
        let [reserved, pattern, is_protected, iv_size] = reader.array()?;
        if reserved & 0x80 != 0 {
            return Err(reader.fault(Reason::Unsupported("multi-key encryption")));
        }
        if is_protected > 2 {
            return Err(reader.fault(Reason::BadField("isProtected")));
        }
        let kid = Kid(reader.array::<16>()?);
        let constant = is_protected != 0 && iv_size == 0;
        let iv = if constant { reader.u8().and_then(|len| reader.take(len.into()))? } else { &[] };
        if !matches!(iv_size, 0 | 8 | 16) || (constant && !matches!(iv.len(), 8 | 16)) {
            return Err(reader.fault(Reason::BadField("IV size")));
        }
        let pattern = Pattern { crypt: pattern >> 4, skip: pattern & 15 };
        Ok(Self { is_protected, iv_size, kid, pattern, constant_iv_size: iv.len() as u8, iv: Iv::new(iv).bytes() })
    }

    /// The scheme of samples with these parameters in a track of scheme `track`.
    pub(crate) fn scheme(&self, track: Scheme) -> Scheme {
        match (track, self.is_protected) {
            (Scheme::PiffCtr | Scheme::PiffCbc, 1) => Scheme::PiffCtr,
            (Scheme::PiffCtr | Scheme::Cenc, 2) => Scheme::PiffCbc,
            _ => track,
        }
    }
}

/// Whether this `sgpd`, `sbgp` or `csgp` box is about `seig` groups.
pub(crate) fn is_seig(found: &Mp4Box<'_>) -> bool {
    matches!(&found.kind.0, b"sgpd" | b"sbgp" | b"csgp") && found.body.get(4..8) == Some(b"seig")
}

/// The `seig` entries of a track or a track fragment.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct Groups {
    pub entries: Vec<Encryption>,
    /// The group of samples that `sbgp` does not map; 0 for none.
    pub default: u32,
    pub any_clear: bool,
}

impl Groups {
    pub fn read(&mut self, sgpd: &Mp4Box<'_>, limit: usize) -> Result<()> {
        let (version, _, mut reader) = sgpd.full()?;
        reader.take(4)?;
        let default_len = reader.u32_if(version >= 1)?;
        self.default = reader.u32_if(version >= 2)?.unwrap_or(0);
        let count = reader.u32()?;
        reader.clone().table(count, 20)?;
        within(self.entries.len().saturating_add(count as usize), limit, "'seig' entries")
            .map_err(|reason| sgpd.fault(reason))?;
        self.entries.reserve_exact(count as usize);
        for _ in 0..count {
            let len = reader.u32_if(default_len == Some(0))?.or(default_len);
            let before = reader.rest().len();
            let entry = Encryption::parse(&mut reader)?;
            // Some packagers declare 20 bytes although a constant IV follows, so a short length is not an error.
            reader.take((len.unwrap_or(0) as usize).saturating_sub(before - reader.rest().len()))?;
            self.any_clear |= entry.is_protected == 0;
            self.entries.push(entry);
        }
        Ok(())
    }
}
