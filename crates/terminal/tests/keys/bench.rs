use bcast_card::Error;
use bcast_mikey::*;
use bcast_terminal::*;
use std::time::Duration;

pub const SEK: Key = Key::new([9; 16]);

pub fn id(tek: u16) -> StkmKid {
    StkmKid { domain: KeyDomain([0, 0xF1, 0x10]), sek: SekId { group: 1, number: 1 }, tek }
}

pub fn tek(number: u16) -> Key {
    Key::new((u128::from(number) * 0x0101_0101_0101 + 1).to_be_bytes())
}

pub fn stkm_with(number: u16, change: impl FnOnce(&mut StkmData)) -> Vec<u8> {
    let mut stkm = Stkm::new(id(number), u32::from(number) + 100);
    change(stkm.bcast.insert(StkmData::new(TrafficProtocol::CencCtr)));
    stkm.seal(SealingKey::new(&SEK, b"rand"), Some(&KeyMaterial::new(tek(number)))).unwrap()
}

pub fn stkm(number: u16) -> Vec<u8> {
    stkm_with(number, |_| {})
}

/// The message with another MAC.
pub fn forged(mut message: Vec<u8>, serial: u32) -> Vec<u8> {
    let end = message.len();
    message[end - 8..].copy_from_slice(&u64::from(serial).to_be_bytes());
    message
}

#[derive(Default)]
pub struct Bench {
    pub terminal: Terminal,
    pub now: Duration,
    /// The TEK ID of every STKM that reached the card, and of every one that it charged for.
    pub asked: Vec<u16>,
    pub charged: Vec<u16>,
    pub refusal: Option<Error>,
    pub allows_playback: bool,
    highest: u32,
}

impl Bench {
    pub fn give(&mut self, message: &[u8]) {
        let _ = self.terminal.push_stkm(self.now, message, Origin::Given);
    }

    pub fn broadcast(&mut self, message: &[u8]) {
        let _ = self.terminal.push_stkm(self.now, message, Origin::Broadcast);
        self.serve();
    }

    fn card(&mut self, message: &[u8]) -> Result<KeyMaterial, Error> {
        let stkm = Stkm::parse(message).unwrap();
        self.asked.push(stkm.id.tek);
        let material = stkm.open(SealingKey::new(&SEK, b"rand")).map_err(|_| Error::WrongMac)?.unwrap();
        self.refusal.clone().map_or(Ok(()), Err)?;
        if stkm.timestamp <= self.highest && !self.allows_playback {
            return Err(Error::KeyNotValid);
        }
        self.highest = self.highest.max(stkm.timestamp);
        self.charged.push(stkm.id.tek);
        Ok(material)
    }

    pub fn serve(&mut self) {
        while let Some(CardRequest::Stkm(message)) = self.terminal.poll_card(self.now) {
            let answer = self.card(&message);
            self.terminal.handle_stkm_answer(self.now, answer);
        }
    }

    pub fn ask(&mut self, need: Need) -> Result<Key, Refusal> {
        let _ = self.terminal.key(self.now, &need);
        self.serve();
        self.terminal.key(self.now, &need).map(|key| key.key)
    }

    pub fn export(&mut self, number: u16) -> Result<Key, Refusal> {
        self.ask(Need::new(id(number), Output::Export))
    }

    pub fn accept_ltkm(&mut self, data: LtkmData) {
        let mut ltkm = Ltkm::new(id(0).domain, id(0).sek, 1, b"rand", "issuer", "btid");
        ltkm.bcast = Some(data);
        self.terminal.ltkm_accepted(&ltkm);
    }
}
