//! The `ContentProtection` descriptors that apply to a Representation.

use std::sync::Arc;

use bcast_mikey::Kid;

use crate::{playready, sea, smartcard};

/// A Representation's descriptors, its own and inherited ones. Where one is asked for, the nearest wins.
#[derive(Clone, Debug, Default)]
pub struct Protection {
    /// From the MPD's root down to the Representation.
    pub(crate) levels: Vec<Arc<Declared>>,
}

/// What one element declares.
#[derive(Debug, Default)]
pub(crate) struct Declared {
    pub descriptors: Vec<Arc<Descriptor>>,
    pub authenticity: Vec<sea::Authenticity>,
}

/// The element that a descriptor is in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Level {
    /// The root.
    Mpd,
    /// A Period.
    Period,
    /// An AdaptationSet.
    AdaptationSet,
    /// A Representation or one of its SubRepresentations.
    Representation,
}

/// A `ContentProtection` element.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Descriptor {
    /// `@schemeIdUri`, in lower case and without white space.
    pub scheme_uri: String,
    /// `@value`.
    pub value: Option<String>,
    /// `@cenc:default_KID`, which may be a list.
    pub default_kids: Vec<Kid>,
    /// `cenc:pssh`: a whole box.
    pub pssh: Option<Vec<u8>>,
    /// What it says for the systems that are understood.
    pub system: System,
    /// The element that it is in.
    pub level: Level,
    /// Its line in the MPD.
    pub line: usize,
}

/// The kind of a [`Descriptor`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum System {
    /// The generic descriptor of Common Encryption.
    Mp4Protection(Mp4Protection),
    /// The OMA BCAST Smartcard Profile.
    Smartcard(smartcard::Signalling),
    /// Segment encryption (ISO/IEC 23009-4).
    Sea(sea::Encryption),
    /// PlayReady.
    PlayReady(playready::Signalling),
    /// Any other; see [`Descriptor::name`].
    Other,
}

/// `urn:mpeg:dash:mp4protection:2011`.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Mp4Protection {
    /// The four letters of the scheme, in lower case, without any version after them.
    pub scheme: Option<String>,
}

impl Descriptor {
    /// The system's name if it is a well-known one, and otherwise its scheme URI.
    pub fn name(&self) -> &str {
        match self.system {
            System::Mp4Protection(_) => "Common Encryption",
            System::Smartcard(_) => "OMA BCAST Smartcard Profile",
            System::Sea(_) => "Segment Encryption (SEA)",
            _ => system_name(&self.scheme_uri).unwrap_or(&self.scheme_uri),
        }
    }
}

/// The name of a well-known protection system, by its SystemID as a UUID or a `urn:uuid:` URI.
pub fn system_name(system_id: &str) -> Option<&'static str> {
    let id = u128::from_be_bytes(system_id.parse::<Kid>().ok()?.0);
    Some(match id {
        0x9a04f079_9840_4286_ab92_e65be0885f95 | 0x79f0049a_4098_8642_ab92_e65be0885f95 => "PlayReady",
        0xedef8ba9_79d6_4ace_a3c8_27dcd51d21ed => "Widevine",
        0x94ce86fb_07ff_4f43_adb8_93d2fa968ca2 => "FairPlay",
        0x1077efec_c0b2_4d02_ace3_3c1e52e2fb4b => "W3C Common PSSH",
        0xe2719d58_a985_b3c9_781a_b030af78d30e => "Clear Key",
        0x5e629af5_38da_4063_8977_97ffbd9902d4 => "Marlin",
        0xf239e769_efa3_4850_9c16_a903c6932efb => "Adobe Primetime",
        0xadb41c24_2dbf_4a6d_958b_4457c0d27b95 => "Nagra",
        0x9a27dd82_fde2_4725_8cbc_4234aa06ec09 => "Verimatrix",
        0x80a6be7e_1448_4c37_9e70_d5aebe04c8d2 => "Irdeto",
        0x3d5e6d35_9b9a_41e8_b843_dd3c6e72c42c => "ChinaDRM",
        _ => return None,
    })
}

impl Protection {
    /// Every `ContentProtection` descriptor, the Representation's own first.
    pub fn descriptors(&self) -> impl Iterator<Item = &Descriptor> {
        self.levels.iter().rev().flat_map(|level| &level.descriptors).map(|descriptor| &**descriptor)
    }

    /// The Common Encryption scheme that the generic descriptor names, such as `cenc`.
    pub fn scheme(&self) -> Option<&str> {
        self.descriptors().find_map(|descriptor| match &descriptor.system {
            System::Mp4Protection(generic) => generic.scheme.as_deref(),
            _ => None,
        })
    }

    /// The default KIDs of the generic descriptor, or else of any that has some.
    pub fn default_kids(&self) -> &[Kid] {
        let with_kids = || self.descriptors().filter(|descriptor| !descriptor.default_kids.is_empty());
        let generic = with_kids().find(|descriptor| matches!(descriptor.system, System::Mp4Protection(_)));
        generic.or_else(|| with_kids().next()).map_or(&[], |descriptor| &descriptor.default_kids)
    }

    /// The Smartcard Profile descriptors, nearest first.
    pub fn smartcard(&self) -> impl Iterator<Item = &smartcard::Signalling> {
        self.descriptors().filter_map(|descriptor| match &descriptor.system {
            System::Smartcard(signalling) => Some(signalling),
            _ => None,
        })
    }

    /// The segment encryption descriptor.
    pub fn sea(&self) -> Option<&sea::Encryption> {
        self.descriptors().find_map(|descriptor| match &descriptor.system {
            System::Sea(encryption) => Some(encryption),
            _ => None,
        })
    }

    /// The SEA `ContentAuthenticity` elements, nearest first.
    pub fn authenticity(&self) -> impl Iterator<Item = &sea::Authenticity> {
        self.levels.iter().rev().flat_map(|level| &level.authenticity)
    }

    /// What a SEA licence's key system is. It is the card if a Smartcard Profile descriptor here has its URI.
    pub fn key_system(&self, licence: &sea::Licence) -> sea::KeySystem {
        let uri = licence.key_system.to_ascii_lowercase();
        if self.descriptors().any(|found| matches!(found.system, System::Smartcard(_)) && found.scheme_uri == uri) {
            sea::KeySystem::Smartcard
        } else if uri.starts_with("urn:mpeg:dash:sea:keysys:http") {
            sea::KeySystem::Baseline
        } else {
            sea::KeySystem::Other
        }
    }

    /// The PlayReady descriptor.
    pub fn playready(&self) -> Option<&playready::Signalling> {
        self.descriptors().find_map(|descriptor| match &descriptor.system {
            System::PlayReady(signalling) => Some(signalling),
            _ => None,
        })
    }

    /// The names of the systems offered whose keys we cannot get, PlayReady among them, each once.
    pub fn other_systems(&self) -> Vec<&str> {
        let mut names = Vec::new();
        for descriptor in
            self.descriptors().filter(|found| matches!(found.system, System::PlayReady(_) | System::Other))
        {
            if !names.contains(&descriptor.name()) {
                names.push(descriptor.name());
            }
        }
        names
    }
}
