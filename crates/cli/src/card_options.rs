//! The options that name a card, and the PINs that open it.

use crate::failure::{Exit, Failure};
use bcast_card::{
    AnyCard, Card, CardKind, ErrorClass, Pin, PinKind, PinRequest, Pins, TerminalKeys, Transport, TransportError,
    trace::{Event, Gsmtap, Traced},
};
use bcast_uicc::{Fault, Profile, StateError, StateFile, Uicc};
use std::{
    env,
    fs::File,
    io::{self, IsTerminal},
    path::{Path, PathBuf},
    time::SystemTime,
};
use zeroize::Zeroizing;

#[derive(clap::Args)]
pub struct CardOptions {
    /// The card: sim:PROFILE.toml, or pcsc[:READER] with a reader's name or a part of it
    ///
    /// PINs come from a prompt, or from BCAST_PIN and BCAST_PARENTAL_PIN.
    #[arg(long, value_name = "CARD", value_parser = CardName::parse, global = true)]
    pub card: Option<CardName>,
    /// Keep the simulated card's keys, credit and PIN tries in FILE, and a plain USIM's keys in FILE.terminal
    #[arg(long, value_name = "FILE", global = true)]
    pub card_state: Option<PathBuf>,
    /// Make the simulated card misbehave, as with `bcast sim card --fault`; repeatable
    #[arg(long, value_name = "FAULT", value_delimiter = ',', global = true)]
    pub card_fault: Vec<Fault>,
    #[command(flatten)]
    pub trace: TraceOption,
}

#[derive(Clone)]
pub enum CardName {
    Simulated(PathBuf),
    Reader(Option<String>),
}

impl CardName {
    pub fn parse(text: &str) -> Result<Self, &'static str> {
        let (scheme, rest) = text.split_once(':').unwrap_or((text, ""));
        match (scheme.trim().to_ascii_lowercase().as_str(), rest.trim()) {
            ("sim", path) if !path.is_empty() => Ok(Self::Simulated(path.into())),
            ("pcsc", reader) => Ok(Self::Reader((!reader.is_empty()).then(|| reader.into()))),
            _ => Err("write sim:PROFILE.toml for the simulated card, or pcsc or pcsc:READER for a real one"),
        }
    }
}

impl CardOptions {
    /// The card, discovered and unlocked, if one is named.
    pub fn open(&self) -> Result<Option<AnyCard>, Failure> {
        match self.card {
            None if self.card_state.is_none() && self.card_fault.is_empty() => Ok(None),
            _ => self.require().map(Some),
        }
    }

    /// As `open`, for a command that cannot do without a card.
    pub fn require(&self) -> Result<AnyCard, Failure> {
        let (mut card, profile) = self.connect()?;
        if card.info()?.kind == CardKind::Usim {
            self.keep_terminal_keys(&mut card, profile.as_ref())?;
        }
        Ok(card)
    }

    /// The card before any APDU, and its profile if it is simulated.
    pub fn connect(&self) -> Result<(AnyCard, Option<Profile>), Failure> {
        let pins = UserPins::from_environment()?;
        let (mut transport, profile): (Box<dyn Transport + Send>, _) = match &self.card {
            None => {
                return Err(Failure::new(
                    Exit::Usage,
                    "name the card: --card sim:PROFILE.toml or --card pcsc[:READER]",
                ));
            }
            Some(CardName::Simulated(path)) => {
                let profile = read_profile(path)?;
                (Box::new(simulate(&profile, self.card_state.as_deref(), &self.card_fault)?), Some(profile))
            }
            Some(CardName::Reader(_)) if !self.card_fault.is_empty() => {
                return Err(Failure::new(
                    Exit::Usage,
                    "--card-fault is for --card sim:; use `bcast sim card --fault` behind a reader",
                ));
            }
            Some(CardName::Reader(reader)) => (readers::connect(reader.as_deref())?, None),
        };
        if let Some(observer) = self.trace.observer()? {
            transport = Box::new(Traced::new(transport, observer));
        }
        Ok((Card::new(transport, pins), profile))
    }

    fn keep_terminal_keys(&self, card: &mut AnyCard, profile: Option<&Profile>) -> Result<(), Failure> {
        let mut keys = TerminalKeys::default();
        if let Some(profile) = profile {
            profile.add_terminal_keys(&mut keys);
        }
        let Some(path) = self.card_state.as_ref().map(|path| path.with_added_extension("terminal")) else {
            card.keep_keys(keys, |_| Ok(()));
            return Ok(());
        };
        let file = StateFile::lock(&path).map_err(|error| state_failure(&path, error))?;
        if let Some(saved) = file.read().map_err(|error| Failure::file(&path, &error))? {
            keys = TerminalKeys::from_bytes(&saved)
                .map_err(|error| Failure::new(Exit::Malformed, error).at(path.display()))?;
        }
        card.keep_keys(keys, move |bytes| file.write(bytes).map_err(|error| Failure::file(&path, &error).message));
        Ok(())
    }
}

pub fn read_profile(path: &Path) -> Result<Profile, Failure> {
    Profile::parse(&read_settings(path)?).map_err(|error| Failure::new(Exit::Malformed, error).at(path.display()))
}

/// A simulator's file, which holds keys.
pub fn read_settings(path: &Path) -> Result<Zeroizing<Vec<u8>>, Failure> {
    let limit = bcast_uicc::settings::MAX_BYTES as u64;
    bcast_files::read(path, limit).map(Zeroizing::new).map_err(|error| Failure::file(path, &error))
}

pub fn simulate(profile: &Profile, state: Option<&Path>, faults: &[Fault]) -> Result<Uicc, Failure> {
    let mut card = match state {
        Some(path) => Uicc::with_state(profile, path).map_err(|error| state_failure(path, error))?,
        None => Uicc::new(profile),
    };
    card.set_faults(faults.iter().copied());
    Ok(card)
}

fn state_failure(path: &Path, error: StateError) -> Failure {
    let exit = match &error {
        StateError::Io(error) => return Failure::file(path, error),
        StateError::NotAFile => Exit::Usage,
        StateError::Damaged(_) | StateError::Format(_) => Exit::Malformed,
        _ => Exit::Card,
    };
    Failure::new(exit, error).at(path.display())
}

impl From<ErrorClass> for Exit {
    fn from(class: ErrorClass) -> Self {
        match class {
            ErrorClass::NoKey => Self::NoKey,
            ErrorClass::Card => Self::Card,
            ErrorClass::Integrity => Self::Integrity,
            ErrorClass::Malformed => Self::Malformed,
        }
    }
}

impl From<bcast_card::Error> for Failure {
    fn from(error: bcast_card::Error) -> Self {
        let hint = match error {
            bcast_card::Error::PinNeeded => "; set BCAST_PIN, or run this in a terminal",
            bcast_card::Error::ParentalPinNeeded(_) => "; set BCAST_PARENTAL_PIN, or run this in a terminal",
            _ => "",
        };
        Self::new(error.class().into(), format_args!("{error}{hint}"))
    }
}

impl From<TransportError> for Failure {
    fn from(error: TransportError) -> Self {
        Self::new(Exit::Card, error)
    }
}

/// A reader's name, and the ATR of its card.
type ListedReader = (String, Option<Vec<u8>>);

#[cfg(feature = "pcsc")]
pub mod readers {
    use super::{Failure, Transport};
    use bcast_card::pcsc;

    pub fn connect(reader: Option<&str>) -> Result<Box<dyn Transport + Send>, Failure> {
        Ok(Box::new(pcsc::Pcsc::connect(reader)?))
    }

    pub fn list() -> Result<Vec<super::ListedReader>, Failure> {
        Ok(pcsc::readers()?.into_iter().map(|reader| (reader.name, reader.atr)).collect())
    }
}

#[cfg(not(feature = "pcsc"))]
pub mod readers {
    use super::{Exit, Failure, Transport};

    const MISSING: &str =
        "this build has no PC/SC; install libpcsclite-dev, then `cargo install --path crates/cli --features pcsc`";

    pub fn connect(_: Option<&str>) -> Result<Box<dyn Transport + Send>, Failure> {
        Err(Failure::new(Exit::Card, MISSING))
    }

    pub fn list() -> Result<Vec<super::ListedReader>, Failure> {
        Err(Failure::new(Exit::Card, MISSING))
    }
}

#[derive(clap::Args)]
pub struct TraceOption {
    /// Print each APDU, decoded; with FILE.pcap, write a GSMTAP capture for Wireshark. Secrets are masked in both
    #[arg(long, value_name = "FILE.pcap", num_args = 0..=1, default_missing_value = "-", value_parser = trace_path, global = true)]
    trace: Option<PathBuf>,
}

/// The value is optional, so an input that follows `--trace` must not be taken for it and overwritten.
fn trace_path(text: &str) -> Result<PathBuf, &'static str> {
    let is_capture = [".pcap", ".cap", ".pcapng"].iter().any(|ending| text.to_ascii_lowercase().ends_with(ending));
    (is_capture || text == "-")
        .then(|| text.into())
        .ok_or("a capture's name ends in .pcap; to print the APDUs, put --trace last")
}

impl TraceOption {
    pub fn observer(&self) -> Result<Option<impl FnMut(&Event) + Send + use<>>, Failure> {
        let Some(path) = self.trace.clone() else { return Ok(None) };
        let printing = path == Path::new("-");
        let create = || File::create(&path).and_then(Gsmtap::new).map_err(|error| Failure::file(&path, &error));
        let mut capture = (!printing).then(create).transpose()?;
        Ok(Some(move |event: &Event| {
            if printing {
                event.to_string().lines().for_each(|line| note!("{line}"));
            } else if let Some(Err(error)) = capture.as_mut().map(|capture| capture.write(event, SystemTime::now())) {
                note!("bcast: the capture ends here: {}", Failure::file(&path, &error).message);
                capture = None;
            }
        }))
    }
}

/// The card's PIN and the parental one.
struct UserPins([PinSource; 2]);

enum PinSource {
    Given(Pin),
    Prompt,
    /// The user has declined once, and is not asked for every key.
    Declined,
}

impl UserPins {
    fn from_environment() -> Result<Self, Failure> {
        let source = |name| Ok::<_, Failure>(pin_variable(name)?.map_or(PinSource::Prompt, PinSource::Given));
        Ok(Self([source("BCAST_PIN")?, source("BCAST_PARENTAL_PIN")?]))
    }
}

impl Pins for UserPins {
    fn pin(&mut self, request: PinRequest) -> Option<Pin> {
        let source = &mut self.0[usize::from(request.kind == PinKind::Parental)];
        let tries = request.tries_left.map(|tries| format!(" (tries left: {tries})")).unwrap_or_default();
        match source {
            PinSource::Given(pin) => Some(pin.clone()),
            PinSource::Declined => None,
            PinSource::Prompt => prompt(&format!("The card's {}{tries}", request.kind)).or_else(|| {
                *source = PinSource::Declined;
                None
            }),
        }
    }
}

pub fn pin_variable(name: &str) -> Result<Option<Pin>, Failure> {
    let text = Zeroizing::new(env::var_os(name).unwrap_or_default().to_string_lossy().into_owned());
    let digits = text.trim().trim_matches(['"', '\'']);
    (!digits.is_empty())
        .then(|| Pin::new(digits))
        .transpose()
        .map_err(|error| Failure::new(Exit::Usage, error).at(name))
}

/// Asks until the answer is a PIN or empty. Without a person at a terminal there is no asking.
pub fn prompt(what: &str) -> Option<Pin> {
    while io::stderr().is_terminal() {
        let typed = Zeroizing::new(rpassword::prompt_password(format!("{what}, or Enter to go without: ")).ok()?);
        match Pin::new(&typed) {
            Ok(pin) => return Some(pin),
            Err(_) if typed.trim().is_empty() => break,
            Err(error) => note!("{error}"),
        }
    }
    None
}
