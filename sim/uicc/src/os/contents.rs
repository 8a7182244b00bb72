//! The files. Their contents are made from the profile and the state on each read, so they are always current.

use bcast_card::{
    CardKind,
    gba::naf_id,
    wire::{CARD_PIN, PARENTAL_PIN, files::*, tlv},
};

use super::Os;

/// The size of EF_GBABP.
pub(super) const BOOTSTRAP_SIZE: usize = 255;
const KEYS_PER_RECORD: usize = 4;
/// What follows the seven bytes that tell an application's kind: no country or provider, version 1.
const AID_END: [u8; 9] = [0xFF, 0xFF, 0xFF, 0xFF, 0x89, 0x00, 0x00, 0x01, 0x00];

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Directory {
    #[default]
    Master,
    Usim,
    Bsim,
}

impl Directory {
    pub fn aid(self) -> Vec<u8> {
        [&if self == Self::Bsim { BSIM_AID } else { USIM_AID }[..], &AID_END].concat()
    }
}

pub(super) enum Contents {
    Transparent(Vec<u8>),
    /// At least one, all of one length.
    Records(Vec<Vec<u8>>),
}

/// The short file identifiers of TS 102 221, annex H and TS 31.102, annex H.
pub(super) const SHORT_IDS: [(u16, u8); 5] =
    [(EF_DIR, 0x1E), (EF_ICCID, 0x02), (EF_AD, 0x03), (EF_UST, 0x04), (EF_IMSI, 0x07)];

pub(super) fn needs_pin(id: u16) -> bool {
    !matches!(id, EF_DIR | EF_ICCID | EF_AD)
}

fn object(tag: u8, value: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::new();
    tlv::push(&mut bytes, tag, value);
    bytes
}

fn records(used: impl Iterator<Item = Vec<u8>>, least_length: usize) -> Contents {
    let mut records: Vec<_> = used.take(254).collect();
    let length = records.iter().map(Vec::len).fold(least_length, usize::max).min(255);
    records.resize(records.len().max(2), Vec::new());
    records.iter_mut().for_each(|record| record.resize(length, 0xFF));
    Contents::Records(records)
}

fn swapped_bcd(digits: &[u8]) -> Vec<u8> {
    digits.chunks(2).map(|pair| pair.get(1).unwrap_or(&0xF) << 4 | pair[0]).collect()
}

impl Os {
    pub(super) fn applications(&self) -> &'static [Directory] {
        if self.profile.kind == CardKind::Bsim { &[Directory::Usim, Directory::Bsim] } else { &[Directory::Usim] }
    }

    pub(super) fn takes_key_messages(&self, directory: Directory) -> bool {
        match self.profile.kind {
            CardKind::Bsim => directory == Directory::Bsim,
            CardKind::BcastUsim | CardKind::MbmsUsim => directory == Directory::Usim,
            CardKind::Usim => false,
        }
    }

    pub(super) fn has_gba_u(&self) -> bool {
        self.profile.kind != CardKind::Usim
    }

    pub(super) fn contents(&self, directory: Directory, id: u16) -> Option<Contents> {
        use Contents::Transparent;
        let imsi = || self.profile.identity.imsi().bytes().map(|digit| digit - b'0');
        let smks = self.state.smks.iter();
        Some(match (directory, id) {
            (Directory::Master, EF_DIR) => {
                let entry = |&application: &Directory| {
                    let label = if application == Directory::Bsim { b"BSIM" } else { b"USIM" };
                    object(0x61, &[object(0x4F, &application.aid()), object(0x50, label)].concat())
                };
                records(self.applications().iter().map(entry), 32)
            }
            (Directory::Master, EF_ICCID) => Transparent(iccid(imsi())),
            (Directory::Usim, EF_IMSI) => {
                let parity = if imsi().len() % 2 == 1 { 9 } else { 1 };
                let mut file = Vec::new();
                tlv::push_lv(&mut file, &swapped_bcd(&[parity].into_iter().chain(imsi()).collect::<Vec<_>>()));
                file.resize(9, 0xFF);
                Transparent(file)
            }
            (Directory::Usim, EF_AD) => Transparent(vec![0, 0, 0, self.profile.identity.mnc_length()]),
            (Directory::Usim, EF_UST) => Transparent(self.service_table()),
            (Directory::Usim, EF_GBABP) if self.has_gba_u() => Transparent(
                self.state.bootstrap.iter().copied().chain([0xFF; BOOTSTRAP_SIZE]).take(BOOTSTRAP_SIZE).collect(),
            ),
            (Directory::Usim, EF_GBANL) if self.has_gba_u() => records(
                smks.map(|smk| [object(0x80, &naf_id(&smk.issuer)), object(0x81, smk.btid.as_bytes())].concat()),
                128,
            ),
            (_, EF_MUK) if self.takes_key_messages(directory) => {
                let counter = |counter: Option<u32>| object(0x81, &counter.unwrap_or(0).to_be_bytes());
                records(smks.map(|smk| [smk_name(&smk.issuer, &smk.btid), counter(smk.counter)].concat()), 128)
            }
            (_, EF_MSK) if self.takes_key_messages(directory) => self.service_key_records(),
            _ => return None,
        })
    }

    fn service_table(&self) -> Vec<u8> {
        let services: &[usize] = match self.profile.kind {
            CardKind::BcastUsim => &[SERVICE_GBA, SERVICE_MBMS, SERVICE_BCAST],
            CardKind::MbmsUsim => &[SERVICE_GBA, SERVICE_MBMS],
            CardKind::Bsim => &[SERVICE_GBA],
            CardKind::Usim => &[],
        };
        let mut table = vec![0; 10];
        services.iter().for_each(|service| table[(service - 1) / 8] |= 1 << ((service - 1) % 8));
        table
    }

    /// A record for each key group, or several if it has many keys.
    fn service_key_records(&self) -> Contents {
        let mut keys: Vec<_> = self.state.seks.iter().collect();
        keys.sort_by_key(|key| (key.domain, key.id));
        let groups = keys.chunk_by(|a, b| (a.domain, a.id.group) == (b.domain, b.id.group));
        let used = groups.flat_map(|group| group.chunks(KEYS_PER_RECORD)).map(|keys| {
            let entries = keys.iter().flat_map(|key| [key.id.to_bytes(), key.highest.unwrap_or(0).to_be_bytes()]);
            keys[0].domain.0.into_iter().chain([keys.len() as u8]).chain(entries.flatten()).collect()
        });
        records(used, 4 + 8 * KEYS_PER_RECORD)
    }

    /// TS 102 221, 11.1.1.3.1.
    pub(super) fn directory_fcp(&self, directory: Directory) -> Vec<u8> {
        let name = match directory {
            // Clock stop allowed; all voltage classes.
            Directory::Master => [object(0x83, &MF.to_be_bytes()), object(0xA5, &[0x80, 0x01, 0x71])].concat(),
            application => object(0x84, &application.aid()),
        };
        let enabled = u8::from(self.profile.pin.is_some()) << 7 | u8::from(self.profile.parental.pin.is_some()) << 6;
        let pins = object(0xC6, &[0x90, 1, enabled, 0x83, 1, CARD_PIN, 0x83, 1, PARENTAL_PIN]);
        object(0x62, &[object(0x82, &[0x78, 0x21]), name, object(0x8A, &[0x05]), object(0x8C, &[0x00]), pins].concat())
    }
}

/// TS 102 221, 11.1.1.3.2.
pub(super) fn file_fcp(id: u16, contents: &Contents) -> Vec<u8> {
    let (descriptor, size) = match contents {
        Contents::Transparent(bytes) => (vec![0x41, 0x21], bytes.len()),
        Contents::Records(records) => {
            (vec![0x42, 0x21, 0, records[0].len() as u8, records.len() as u8], records[0].len() * records.len())
        }
    };
    // The compact conditions for UPDATE, then READ: always, after the PIN, or never.
    let (always, pin, never) = (0x00, 0x10, 0xFF);
    let access = [0x03, if id == EF_GBABP { pin } else { never }, if needs_pin(id) { pin } else { always }];
    let short_id: Vec<_> = SHORT_IDS.iter().filter(|entry| entry.0 == id).map(|entry| entry.1 << 3).collect();
    let (id, size) = (id.to_be_bytes(), (size as u16).to_be_bytes());
    let parts: [(u8, &[u8]); 6] =
        [(0x82, &descriptor), (0x83, &id), (0x8A, &[0x05]), (0x8C, &access), (0x80, &size), (0x88, &short_id)];
    object(0x62, &parts.map(|(tag, value)| object(tag, value)).concat())
}

/// `89`, the IMSI padded with zeros, and a Luhn digit (ITU-T E.118).
fn iccid(imsi: impl Iterator<Item = u8>) -> Vec<u8> {
    let mut digits: Vec<u8> = [8, 9].into_iter().chain(imsi).collect();
    digits.resize(18, 0);
    let weighted =
        |(index, &digit): (usize, &u8)| u32::from(if index % 2 == 0 { digit * 2 % 10 + digit / 5 } else { digit });
    let sum: u32 = digits.iter().rev().enumerate().map(weighted).sum();
    digits.push(((10 - sum % 10) % 10) as u8);
    swapped_bcd(&digits)
}
