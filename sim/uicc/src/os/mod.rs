//! The card's operating system (ETSI TS 102 221): channels, files, PINs, and the dispatch of commands.

mod authenticate;
mod contents;
mod file_commands;
mod pins;

use bcast_card::{
    CardKind,
    gba::kdf,
    wire::{Command, StatusWord, ins},
};
use bcast_mikey::Secret;
use bcast_text::Hex;
use zeroize::Zeroizing;

use crate::{
    Fault, Profile, StateError, StateFile,
    fault::Faults,
    keys::MAX_SMKS,
    state::{State, SubscriberKey},
    store::FORMAT,
};
use authenticate::Chain;
use contents::Directory;

const CHANNELS: usize = 4;
const TERMINAL_PROFILE: u8 = 0x10;

/// The data and status of an answer.
pub(crate) struct Reply {
    pub data: Zeroizing<Vec<u8>>,
    pub status: StatusWord,
}

impl Reply {
    pub fn new(data: Vec<u8>, status: StatusWord) -> Self {
        Self { data: Zeroizing::new(data), status }
    }

    fn ok(data: Vec<u8>) -> Self {
        Self::new(data, StatusWord::OK)
    }
}

impl From<StatusWord> for Reply {
    fn from(status: StatusWord) -> Self {
        Self::new(Vec::new(), status)
    }
}

type Outcome = Result<Reply, StatusWord>;

/// The faults that act inside the card, not on its line.
pub(crate) struct Quirks {
    block_size: usize,
    full: bool,
    endless: bool,
}

impl From<&Faults> for Quirks {
    fn from(faults: &Faults) -> Self {
        Self {
            block_size: faults.block_size(),
            full: faults.has(Fault::FullMemory),
            endless: faults.has(Fault::Endless),
        }
    }
}

/// What a logical channel has selected.
#[derive(Clone, Copy, Default)]
struct Channel {
    open: bool,
    directory: Directory,
    /// The application stays active when the MF is selected.
    application: Option<Directory>,
    file: Option<u16>,
    record: Option<u8>,
}

/// What a reset clears.
#[derive(Default)]
struct Volatile {
    channels: [Channel; CHANNELS],
    chains: [Chain; CHANNELS],
    pin_verified: bool,
    parental_verified: bool,
}

pub(crate) struct Os {
    profile: Profile,
    pub state: State,
    pub quirks: Quirks,
    /// The file, and the state that it holds.
    store: Option<(StateFile, State)>,
    volatile: Volatile,
    /// The channel of the command being run.
    current: usize,
}

impl Os {
    pub fn new(profile: &Profile) -> Self {
        Self::resuming(profile, State { format: FORMAT, card: fingerprint(profile), ..State::default() })
    }

    pub fn with_state(profile: &Profile, file: StateFile) -> Result<Self, StateError> {
        let mut os = match file.load()? {
            Some(state) if state.card != fingerprint(profile) => return Err(StateError::OtherCard),
            Some(state) => Self::resuming(profile, state),
            None => Self::new(profile),
        };
        file.save(&os.state)?;
        os.store = Some((file, os.state.clone()));
        Ok(os)
    }

    fn resuming(profile: &Profile, mut state: State) -> Self {
        for smk in profile.smks.iter().filter(|_| profile.kind != CardKind::Usim) {
            let name = format!("{} {}", smk.issuer, smk.btid);
            if !state.installed.contains(&name) && state.smks.len() < MAX_SMKS {
                state.installed.push(name);
                state.smks.push(SubscriberKey {
                    issuer: smk.issuer.clone(),
                    btid: smk.btid.clone(),
                    key: smk.key.clone(),
                    counter: None,
                });
            }
        }
        let quirks = (&Faults::default()).into();
        Self { profile: profile.clone(), state, quirks, store: None, volatile: Volatile::default(), current: 0 }
    }

    pub fn reset(&mut self) {
        self.volatile = Volatile::default();
    }

    pub fn execute(&mut self, command: Command<'_>) -> Reply {
        let outcome = self.dispatch(command);
        let changed = self.store.as_ref().is_some_and(|(_, saved)| *saved != self.state);
        match if changed { self.commit().and(outcome) } else { outcome } {
            Ok(reply) => reply,
            Err(status) => status.into(),
        }
    }

    /// Saves the state. If that fails the command has not happened, and its answer is never given.
    fn commit(&mut self) -> Result<(), StatusWord> {
        let Some((file, saved)) = &mut self.store else { return Ok(()) };
        if file.save(&self.state).is_ok() {
            saved.clone_from(&self.state);
            return Ok(());
        }
        self.state.clone_from(saved);
        self.volatile.chains = Default::default();
        Err(StatusWord::MEMORY_FAILURE)
    }

    fn dispatch(&mut self, command: Command<'_>) -> Outcome {
        let proprietary = match command.cla & 0xFC {
            0x00 => false,
            0x80 => true,
            0x04 | 0x08 | 0x0C | 0x84 | 0x88 | 0x8C => return Err(StatusWord::NO_SECURE_MESSAGING),
            0x40..=0x4C | 0xC0..=0xCC => return Err(StatusWord::NO_SUCH_CHANNEL),
            _ => return Err(StatusWord::UNKNOWN_CLASS),
        };
        self.current = usize::from(command.cla & 3);
        if !self.is_open(self.current) {
            return Err(StatusWord::NO_SUCH_CHANNEL);
        }
        if command.ins != ins::AUTHENTICATE_CHAINED && command.ins != ins::STATUS {
            self.volatile.chains[self.current] = Chain::Idle;
        }
        let run: fn(&mut Self, Command<'_>) -> Outcome = match command.ins {
            ins::SELECT => Self::select,
            ins::STATUS => Self::status,
            ins::READ_BINARY => Self::read_binary,
            ins::UPDATE_BINARY => Self::update_binary,
            ins::READ_RECORD => Self::read_record,
            ins::UPDATE_RECORD => Self::update_record,
            ins::VERIFY => Self::verify,
            ins::CHANGE_PIN => Self::change_pin,
            ins::UNBLOCK => Self::unblock,
            ins::MANAGE_CHANNEL => Self::manage_channel,
            ins::AUTHENTICATE => Self::authenticate,
            ins::AUTHENTICATE_CHAINED => Self::authenticate_chained,
            TERMINAL_PROFILE => |_, _| Ok(StatusWord::OK.into()),
            _ => return Err(StatusWord::UNKNOWN_INSTRUCTION),
        };
        if proprietary != matches!(command.ins, ins::STATUS | TERMINAL_PROFILE) {
            return Err(StatusWord::UNKNOWN_CLASS);
        }
        run(self, command)
    }

    fn is_open(&self, number: usize) -> bool {
        number == 0 || self.volatile.channels.get(number).is_some_and(|channel| channel.open)
    }

    fn channel(&mut self) -> &mut Channel {
        &mut self.volatile.channels[self.current]
    }

    /// TS 102 221, 11.1.17.
    fn manage_channel(&mut self, command: Command<'_>) -> Outcome {
        match (command.p1, usize::from(command.p2)) {
            (0x00, 0) => {
                let number = (1..CHANNELS).find(|&number| !self.is_open(number)).ok_or(StatusWord::NOT_SUPPORTED)?;
                // Opened from the basic channel it starts at the MF; from another, where that one is.
                let from = if self.current == 0 { Channel::default() } else { *self.channel() };
                self.volatile.channels[number] = Channel { open: true, file: None, record: None, ..from };
                Ok(Reply::ok(vec![number as u8]))
            }
            (0x80, number @ 1..) if self.is_open(number) => {
                (self.volatile.channels[number], self.volatile.chains[number]) = Default::default();
                Ok(StatusWord::OK.into())
            }
            (0x80, 1..) => Err(StatusWord::NO_SUCH_CHANNEL),
            _ => Err(StatusWord::WRONG_P1_P2),
        }
    }
}

fn fingerprint(profile: &Profile) -> String {
    let (k, opc) = (profile.k.expose(), profile.opc.expose());
    let key = Secret::new(std::array::from_fn(|index| if index < 16 { k[index] } else { opc[index - 16] }));
    let kind = match profile.kind {
        CardKind::Bsim => 0,
        CardKind::BcastUsim => 1,
        CardKind::MbmsUsim => 2,
        CardKind::Usim => 3,
    };
    Hex(&kdf(&key, 0xFF, &[profile.identity.imsi().as_bytes(), &[kind]]).expose()[..8]).to_string()
}
