//! A case made real: its service, its key messages and its card.

use std::{collections::BTreeMap, sync::LazyLock};

use bcast_card::{Card, FixedPins, Protocol};
use bcast_mikey::{Key, Kid, Smk, StkmKid};
use bcast_network::OfferedKey;
use bcast_packager::{Clear, Encryption, KidType, Ladder, Options, Service, StkmDelivery, Tbk, protect};
use bcast_uicc::{
    Profile, SharedUicc, Uicc,
    aka::{Subscriber, Variant},
    vpcd::VirtualCard,
};

use super::{
    air::Channels,
    case::{Issuer, ServiceSetup, Stkms, TerminalCase},
};
use crate::{error::Mistake, message::derive};

pub(crate) const MPD: &str = "manifest.mpd";
pub(crate) const STKM_PATH: &str = "/stkm";
const STKM_QUERY: &str = "service=1";

/// The clear files that every case's output is compared with.
pub(crate) fn clear_clip() -> &'static BTreeMap<String, Vec<u8>> {
    static CLIP: LazyLock<Clear> = LazyLock::new(bcast_packager::clip);
    CLIP.files()
}

/// The clip's first segments in the tracks that the case wants.
fn shortened_clip(setup: &ServiceSetup) -> Result<Clear, Mistake> {
    let mut files = clear_clip().clone();
    let whole = String::from_utf8(files.remove(MPD).unwrap_or_default())?;
    let mut text = whole.replace("PT8.192S", &format!("PT{:.3}S", 1.024 * f64::from(setup.segments)));
    let document = bcast_text::xml::Document::parse(text.as_bytes())?;
    let sets = document.root.children.iter().flat_map(|period| &period.children);
    for set in sets.rev().filter(|set| !setup.tracks.contains(&set.attribute("contentType").unwrap_or_default())) {
        text.replace_range(set.span.clone(), "");
    }
    files.insert(MPD.into(), text.into());
    Ok(Clear::from_files(MPD, files)?)
}

/// The messages of one TEK.
pub(crate) struct KeyMessages {
    pub id: StkmKid,
    pub kid: Kid,
    pub stkm: Vec<u8>,
    /// Those that a broadcast sends ahead of it.
    pub before: Vec<Vec<u8>>,
    /// A broadcast sends it again with every later segment.
    pub replayed: bool,
}

pub(crate) struct Stage {
    pub case: TerminalCase,
    /// The URL of the server, without a closing slash.
    pub origin: String,
    pub channels: Channels,
    pub options: Options,
    pub service: Service,
    /// As `service.teks`, and then any decoys.
    pub keys: Vec<KeyMessages>,
    /// For each SEK.
    pub ltkms: Vec<Vec<Vec<u8>>>,
    pub smk: Smk,
    pub profile: Profile,
    seed: u64,
}

impl Stage {
    pub fn new(case: &TerminalCase, origin: &str, channels: Channels, seed: u64) -> Result<Self, Mistake> {
        let setup = &case.service;
        let mut options = setup.options.clone();
        options.seed = Some(seed);
        options.issuer_url = Some(format!("{origin}/keymanagement"));
        options.tbk = setup.tbk_id.map(|id| Tbk { id, key: Key::new(derive(seed, "TBK")) });
        let http = |query: &str, kid_type| StkmDelivery::Http { url: format!("{origin}{STKM_PATH}{query}"), kid_type };
        options.stkms = match setup.stkms {
            Stkms::Embedded => StkmDelivery::Embedded,
            Stkms::Given | Stkms::Sdp => StkmDelivery::Files,
            Stkms::Http => http("", KidType::StkmKid),
            Stkms::HttpByKid => http("", KidType::Kid),
            Stkms::HttpWithQuery => http(&format!("?{STKM_QUERY}"), KidType::StkmKid),
            Stkms::AlternativeUrl => StkmDelivery::AlternativeUrl,
            Stkms::Udp => StkmDelivery::Udp(channels.stkms),
            Stkms::Flute => channels.stkm_object(Some(origin)),
            Stkms::FluteWithoutFdt => channels.stkm_object(None),
        };
        let service = protect(&shortened_clip(setup)?, &options)?;

        let mut profile = service.card.clone();
        let smk = profile.smks.first().ok_or("the packager made no SMK")?.key.clone();
        if setup.issuer != Issuer::Absent {
            profile.smks.clear();
        }
        (profile.pin, profile.parental.pin) = (case.card.pin.clone(), case.card.parental_pin.clone());
        profile.parental.levels.extend(case.card.level.iter().map(|level| (level.rating_type, level.value)));
        let mut stage = Self {
            case: case.clone(),
            origin: origin.into(),
            channels,
            keys: service.teks.iter().filter(|_| !service.seks.is_empty()).map(KeyMessages::of).collect(),
            ltkms: service.seks.iter().map(|sek| sek.ltkms.clone()).collect(),
            options,
            service,
            smk,
            profile,
            seed,
        };
        case.changes.iter().try_for_each(|change| change.apply(&mut stage))?;
        Ok(stage)
    }

    /// The keys of a segment in every track, or all keys, as places in `keys`.
    pub fn teks_of(&self, number: Option<u32>) -> Vec<usize> {
        let segments = self.service.streams.iter().flat_map(|stream| &stream.segments);
        let meant = segments.filter(|segment| number.is_none_or(|number| segment.number == u64::from(number)));
        let mut teks: Vec<_> = meant.flat_map(|segment| segment.teks.clone()).collect();
        teks.sort_unstable();
        teks.dedup();
        teks.retain(|&tek| tek < self.keys.len());
        teks
    }

    pub fn has_stkm_stream(&self) -> bool {
        matches!(self.case.service.stkms, Stkms::Udp | Stkms::Sdp)
    }

    /// Whether it takes more than files to serve it.
    pub fn needs_server(&self) -> bool {
        matches!(self.options.stkms, StkmDelivery::Http { .. }) || self.case.service.issuer != Issuer::Absent
    }

    pub fn encrypts_samples(&self) -> bool {
        matches!(self.options.encryption, Encryption::Cenc | Encryption::Cbc1 | Encryption::Cens | Encryption::Cbcs)
    }

    pub fn embeds_stkms(&self) -> bool {
        let is_sea = matches!(self.options.encryption, Encryption::SeaCbc(_) | Encryption::SeaGcm(_));
        self.case.service.stkms == Stkms::Embedded && !is_sea
    }

    /// A key after the service's last, which no media is under.
    fn later_key(&self) -> Result<KeyMessages, Mistake> {
        Ok(KeyMessages::of(&Ladder::new(&self.options)?.tek(self.keys.len() as u64)?))
    }

    pub fn add_decoy(&mut self) -> Result<StkmKid, Mistake> {
        let decoy = self.later_key()?;
        let id = decoy.id;
        self.keys.push(decoy);
        Ok(id)
    }

    /// The STKM for a query that has exactly the form which the MPD asks for (BCAST 1.3, 10.5).
    pub fn stkm_for(&self, query: &str) -> Option<&[u8]> {
        let query_of = |key: &KeyMessages| match self.case.service.stkms {
            Stkms::Http => Some(format!("ID={}", bcast_text::Hex(&key.id.to_bytes()))),
            Stkms::HttpByKid => Some(format!("ID={}", bcast_text::Hex(&key.kid.0))),
            Stkms::HttpWithQuery => Some(format!("{STKM_QUERY}&ID={}", bcast_text::Hex(&key.id.to_bytes()))),
            _ => None,
        };
        self.keys.iter().find(|key| query_of(key).is_some_and(|own| own == query)).map(|key| &key.stkm[..])
    }

    /// The LTKMs that the card has taken before the case, and those that the terminal is given.
    pub fn split_ltkms(&self) -> (Vec<Vec<u8>>, Vec<Vec<u8>>) {
        let from_elsewhere = self.case.given.ltkms || self.case.service.issuer != Issuer::Absent;
        let holds = self.case.card.holds.unwrap_or(if from_elsewhere { 0 } else { usize::MAX });
        let (held, others) = self.ltkms.split_at(holds.min(self.ltkms.len()));
        (held.concat(), if self.case.given.ltkms { others.concat() } else { Vec::new() })
    }

    /// What the key issuer has on offer.
    pub fn offer(&self) -> bcast_network::Service {
        let mut offer = bcast_network::Service::new(&self.options.issuer);
        offer.kids = self.keys.iter().map(|key| (key.kid, key.id)).collect();
        for sek in &self.service.seks {
            let mut key = OfferedKey::new(sek.domain, sek.id, sek.key.clone(), &sek.rand);
            key.rights.clone_from(&sek.rights);
            offer.keys.push(key);
        }
        offer
    }

    /// The card's own PINs.
    pub fn pins(&self) -> FixedPins {
        FixedPins { card: self.profile.pin.clone(), parental: self.profile.parental.pin.clone() }
    }

    /// Gives a new card the history that the case starts from, and its faults.
    pub fn prepare(&self, card: Uicc) -> Result<SharedUicc, Mistake> {
        let (mut shared, setup) = (SharedUicc::new(card), &self.case.card);
        let mut client = Card::new(shared.clone(), self.pins());
        for ltkm in self.split_ltkms().0 {
            client.send_ltkm(&ltkm).map_err(|error| format!("the card does not take an LTKM: {error}"))?;
        }
        if setup.watched {
            let taken = client.send_stkm(&self.later_key()?.stkm);
            taken.map_err(|error| format!("`watched` needs a live policy: {error}"))?;
        }
        if let Some(sqn) = setup.sqn {
            let variant = if client.info()?.gba_u { Variant::GbaU } else { Variant::Plain };
            let (subscriber, rand) =
                (Subscriber::new(self.profile.k.clone(), self.profile.opc.clone()), derive(self.seed, "SQN"));
            client.gba_challenge(&rand, &subscriber.vector(&rand, sqn.into(), [0; 2], variant).autn)?;
        }
        shared.reset();
        shared.lock().set_protocol(setup.protocol.unwrap_or(Protocol::T1));
        shared.lock().set_faults(setup.faults.iter().copied());
        Ok(shared)
    }
}

impl KeyMessages {
    fn of(tek: &bcast_packager::Tek) -> Self {
        Self { id: tek.id, kid: tek.kid, stkm: tek.stkm.clone(), before: Vec::new(), replayed: false }
    }
}
