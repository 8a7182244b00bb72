//! A network, and a card that it knows.

use std::sync::mpsc::{Receiver, channel};

use bcast_card::{Card, CardKind, FixedPins};
use bcast_gba::{Error, Http, Installed, Issuer};
use bcast_mikey::{
    Key, KeyDomain, KeyMaterial, LtkmData, Policy, PolicyGrant, SealingKey, SekId, ServiceKey, Stkm, StkmKid, Validity,
};
use bcast_network::{Config, Event, Network, OfferedKey, Service};
use bcast_uicc::{Profile, Uicc};

pub const IMSI: &str = "001010000000001";
pub const DOMAIN: KeyDomain = KeyDomain([0x00, 0xF1, 0x10]);
pub const CURRENT: SekId = SekId { group: 1, number: 0 };
pub const FIRST: SekId = SekId { group: 1, number: 1 };
pub const TEK: Key = Key::new([0x7E; 16]);
const SEK: Key = Key::new([0x5E; 16]);
const RAND: [u8; 16] = [0x7A; 16];

pub fn profile(kind: CardKind) -> Profile {
    Profile::new(kind, IMSI, Key::new([1; 16]), Key::new([2; 16])).unwrap()
}

pub fn stkm(tek: u16) -> Vec<u8> {
    let stkm = Stkm::new(StkmKid { domain: DOMAIN, sek: FIRST, tek }, tek.into());
    stkm.seal(SealingKey::new(&SEK, &RAND), Some(&KeyMaterial::new(TEK))).unwrap()
}

/// One key, in the form that this kind of card takes.
pub fn config(kind: CardKind) -> Config {
    let mut key = OfferedKey::new(DOMAIN, FIRST, ServiceKey::new(SEK, Validity::TekIds { low: 0, high: 9 }), &RAND);
    if kind.is_bcast() {
        key.key.validity = Validity::Timestamps { low: 0, high: 9 };
        key.rights.push(LtkmData::granting(PolicyGrant::new(Policy::LIVE_SUBSCRIPTION)));
    }
    let mut config = Config::new(Service::new("bsm.bcast.example"));
    config.service.keys.push(key);
    config.subscribers.push(profile(kind));
    config
}

pub struct Lab {
    pub network: Network,
    pub events: Receiver<Event>,
    pub issuer: Issuer,
}

impl Lab {
    pub fn start(config: Config) -> Self {
        let (tell, events) = channel();
        let network = Network::start(config, move |event| drop(tell.send(event))).unwrap();
        let issuer = Issuer::new(&network.url()).unwrap().with_bsf(&network.url()).unwrap();
        Self { network, events, issuer }
    }

    pub fn subscribe(&self, card: &mut Card<Uicc>) -> Result<Vec<Installed>, Error> {
        self.subscribe_through(card, &self.network)
    }

    pub fn subscribe_through(&self, card: &mut Card<Uicc>, http: &dyn Http) -> Result<Vec<Installed>, Error> {
        self.issuer.session(card, http).subscribe(DOMAIN, CURRENT)
    }

    /// The names of the events since the last call.
    pub fn story(&self) -> String {
        let name = |event| format!("{event:?}").chars().take_while(char::is_ascii_alphabetic).collect::<String>();
        self.events.try_iter().map(name).collect::<Vec<_>>().join(" ")
    }
}

pub fn blank(kind: CardKind) -> Card<Uicc> {
    Card::new(Uicc::new(&profile(kind)), FixedPins::default())
}

pub fn usual() -> (Lab, Card<Uicc>) {
    (Lab::start(config(CardKind::BcastUsim)), blank(CardKind::BcastUsim))
}

pub struct Via<F>(pub F);

impl<F: Fn(&bcast_gba::Request) -> Result<bcast_gba::Response, String>> Http for Via<F> {
    fn send(&self, request: &bcast_gba::Request) -> Result<bcast_gba::Response, String> {
        self.0(request)
    }
}
