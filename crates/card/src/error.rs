//! Why the card gave no key.

use core::fmt;

use crate::{Cause, MAX_ANSWER, PinKind, TransportError, wire::StatusWord, wire::outcome};

/// The kinds of failure that a program treats differently.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ErrorClass {
    /// The viewer has no right to the key: not subscribed, expired, out of credit, a parental block.
    NoKey,
    /// Trouble with the card or its reader, or a wrong PIN.
    Card,
    /// A MAC is wrong.
    Integrity,
    /// The key message is malformed, unsupported or too long.
    Malformed,
}

/// The purse that was too low.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purse {
    /// The service's purse for live viewing.
    Live,
    /// The service's purse for playback.
    Playback,
    /// The purse that all services share.
    User,
}

impl Purse {
    fn status(self) -> u8 {
        match self {
            Self::Live => outcome::LIVE_PURSE_LOW,
            Self::Playback => outcome::PLAYBACK_PURSE_LOW,
            Self::User => outcome::USER_PURSE_LOW,
        }
    }
}

impl fmt::Display for Purse {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Live => "live purse",
            Self::Playback => "playback purse",
            Self::User => "user purse",
        })
    }
}

/// The rating that the card objected to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Rated {
    /// The rating system.
    pub rating_type: u8,
    /// The programme's rating.
    pub value: u8,
    /// The level that the card grants.
    pub granted: u8,
}

/// The card's own word on a refusal.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RawStatus {
    /// The status word of the APDU.
    Word(StatusWord),
    /// The status inside a BCAST answer: one of [`outcome`].
    Bcast(u8),
}

impl fmt::Display for RawStatus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Word(word) => write!(f, "card status {word}"),
            Self::Bcast(status) => write!(f, "BCAST status {status:02X}"),
        }
    }
}

/// A refusal or a failure. Its text is a sentence for the viewer, then the card's raw status if there is one.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Error {
    /// The card does not hold the STKM's service key.
    NotSubscribed,
    /// The STKM is outside the service key's validity, or is a replay without a playback right.
    KeyNotValid,
    /// A purse cannot pay for the key.
    NoCredit(Purse),
    /// The playback counter is at zero.
    NoPlaybacksLeft,
    /// The TEK counter is at zero.
    NoKeysLeft,
    /// The rating is above the card's level, and no PIN lifts that.
    ParentalBlock(Option<Rated>),
    /// The rating is above the card's level, and no parental PIN was given.
    ParentalPinNeeded(Option<Rated>),
    /// The rating is above the card's level, and the card has no parental PIN.
    ParentalPinNotSet,
    /// The parental PIN has no tries left.
    ParentalPinBlocked,
    /// The programme may not be seen where the card is.
    Blackout,
    /// The STKM demands a secure channel between card and terminal.
    SecureChannelRequired,
    /// The STKM demands a check of the terminal's location.
    LocationCheckRequired,
    /// The card does not know the LTKM's policy, which it may name.
    PolicyUnsupported(Option<u8>),
    /// The card does not hold the SMK that the LTKM is sealed under.
    UnknownSmk,
    /// The card has already taken this LTKM or a later one. What it holds is unchanged.
    StaleLtkm,
    /// The card holds no such key to delete.
    NothingToDelete,
    /// The card has no key from bootstrapping.
    NotBootstrapped,
    /// The card accepted the STKM, but it holds no TEK.
    NoTrafficKey,
    /// A BCAST status that has no variant of its own.
    Refused(u8),

    /// The key message's MAC is wrong.
    WrongMac,
    /// The network's challenge was not made with this card's key.
    NetworkNotAuthentic,

    /// The terminal cannot read the key message, or must ignore its protocol version.
    Message(bcast_mikey::Error),
    /// The card cannot read the key message.
    MessageRejected,
    /// The data is longer than a card takes.
    TooLong {
        /// Its length in bytes.
        length: usize,
        /// The most that is sent.
        limit: usize,
    },

    /// The card could not be reached.
    Transport(TransportError),
    /// The card has neither a USIM nor a BSIM.
    NoApplication,
    /// The card's application lacks the function asked for.
    Unsupported,
    /// The card wants its PIN, and none was given.
    PinNeeded,
    /// The PIN is wrong. The same value will not be presented again.
    WrongPin {
        /// Which PIN.
        kind: PinKind,
        /// The tries left, if the card tells.
        tries_left: Option<u8>,
    },
    /// The unblocking code is wrong.
    WrongPuk {
        /// The tries left.
        tries_left: u8,
    },
    /// The card's PIN has no tries left.
    PinBlocked,
    /// The card has no room for another key.
    CardFull(StatusWord),
    /// The card in the reader is not the one that was opened.
    CardChanged,
    /// The keys kept in the terminal belong to another card.
    ForeignKeys,
    /// The keys kept in the terminal could not be saved.
    KeysNotSaved(Cause),
    /// The card may have charged for this key, but its answer was lost. See
    /// [`Card::allow_resend`](crate::Card::allow_resend).
    AnswerLost,
    /// The card's answer breaks the protocol in the way described.
    MalformedAnswer(&'static str),
    /// The card's answer is longer than [`MAX_ANSWER`].
    AnswerTooLong,
    /// A status word that has no variant of its own.
    Status {
        /// The command that got it.
        command: &'static str,
        /// The status word.
        status: StatusWord,
    },
}

impl Error {
    pub(crate) fn from_status(command: &'static str, status: StatusWord) -> Self {
        match status {
            StatusWord::PIN_NEEDED => Self::PinNeeded,
            StatusWord::CONTEXT_UNSUPPORTED => Self::Unsupported,
            StatusWord::NO_ROOM_FOR_SEK | StatusWord::NO_ROOM_FOR_SMK | StatusWord::NO_MEMORY => Self::CardFull(status),
            _ => Self::Status { command, status },
        }
    }

    /// The kind of failure.
    pub fn class(&self) -> ErrorClass {
        use Error::*;
        match self {
            NotSubscribed
            | KeyNotValid
            | NoCredit(_)
            | NoPlaybacksLeft
            | NoKeysLeft
            | ParentalBlock(_)
            | ParentalPinNeeded(_)
            | ParentalPinNotSet
            | ParentalPinBlocked
            | Blackout
            | SecureChannelRequired
            | LocationCheckRequired
            | PolicyUnsupported(_)
            | UnknownSmk
            | StaleLtkm
            | NothingToDelete
            | NotBootstrapped
            | NoTrafficKey
            | Refused(_)
            | Message(bcast_mikey::Error::Version(_)) => ErrorClass::NoKey,
            WrongMac | NetworkNotAuthentic => ErrorClass::Integrity,
            Message(_) | MessageRejected | TooLong { .. } => ErrorClass::Malformed,
            Transport(_)
            | NoApplication
            | Unsupported
            | PinNeeded
            | WrongPin { .. }
            | WrongPuk { .. }
            | PinBlocked
            | CardFull(_)
            | CardChanged
            | ForeignKeys
            | KeysNotSaved(_)
            | AnswerLost
            | MalformedAnswer(_)
            | AnswerTooLong
            | Status { .. } => ErrorClass::Card,
        }
    }

    /// Whether the same message may succeed later as it is, as when the card is put back. It is safe to send again.
    pub fn is_transient(&self) -> bool {
        match self {
            Self::Transport(error) => *error != TransportError::Cancelled,
            Self::Status { status, .. } => *status == StatusWord::BUSY,
            other => *other == Self::CardChanged,
        }
    }

    /// Whether the card lacks a valid key, which is when to ask the issuer for one. Asking when credit has run out
    /// could buy more without the viewer's word.
    pub fn lacks_key(&self) -> bool {
        matches!(self, Self::NotSubscribed | Self::KeyNotValid)
    }

    /// Whether a new LTKM from the issuer could lift the refusal.
    pub fn needs_ltkm(&self) -> bool {
        use Error::*;
        matches!(self, NotSubscribed | KeyNotValid | NoCredit(_) | NoPlaybacksLeft | NoKeysLeft)
    }

    /// The status that stands for this refusal on the card interface.
    pub fn raw_status(&self) -> Option<RawStatus> {
        use {Error::*, RawStatus::*};
        Some(match *self {
            NotSubscribed | UnknownSmk | NothingToDelete => Word(StatusWord::UNKNOWN_KEY),
            KeyNotValid | StaleLtkm => Word(StatusWord::NOT_FRESH),
            WrongMac | NetworkNotAuthentic => Word(StatusWord::WRONG_MAC),
            MessageRejected => Word(StatusWord::WRONG_DATA),
            NotBootstrapped => Word(StatusWord::CONDITIONS_UNMET),
            Unsupported => Word(StatusWord::CONTEXT_UNSUPPORTED),
            PinNeeded => Word(StatusWord::PIN_NEEDED),
            PinBlocked => Word(StatusWord::PIN_BLOCKED),
            WrongPin { tries_left: Some(tries), .. } | WrongPuk { tries_left: tries } => {
                Word(StatusWord(0x63C0 | u16::from(tries)))
            }
            CardFull(status) | Status { status, .. } => Word(status),
            NoCredit(purse) => Bcast(purse.status()),
            NoPlaybacksLeft => Bcast(outcome::NO_PLAYBACKS),
            NoKeysLeft => Bcast(outcome::NO_TEKS),
            ParentalBlock(_) => Bcast(outcome::NOT_AUTHORISED),
            ParentalPinNeeded(_) => Bcast(outcome::PARENTAL_PIN_NEEDED),
            ParentalPinNotSet => Bcast(outcome::PARENTAL_PIN_NOT_SET),
            ParentalPinBlocked => Bcast(outcome::PARENTAL_PIN_BLOCKED),
            Blackout => Bcast(outcome::BLACKOUT),
            PolicyUnsupported(_) => Bcast(outcome::POLICY_UNSUPPORTED),
            Refused(status) => Bcast(status),
            _ => return None,
        })
    }

    fn sentence(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        use Error::*;
        let ending = match self {
            NotSubscribed => "the card has no key for this service; subscribe to it",
            KeyNotValid => {
                "the subscription does not cover this part of the programme: it has run out, \
                 or allows no second viewing; renew it, or buy playback rights"
            }
            NoCredit(purse) => return write!(f, "the card's {purse} has too little credit; top it up"),
            NoPlaybacksLeft => "the playback counter has run out; buy more playbacks",
            NoKeysLeft => "the prepaid key counter has run out; buy more credit",
            ParentalBlock(rated) | ParentalPinNeeded(rated) => {
                f.write_str("parental control blocks this programme")?;
                if let Some(Rated { rating_type, value, granted }) = rated {
                    write!(f, ", rated {value} in rating system {rating_type} where the card grants {granted}")?;
                }
                match self {
                    ParentalBlock(_) => "; ask the provider to raise the card's level",
                    _ => "; give the parental PIN to watch it",
                }
            }
            ParentalPinNotSet => {
                "parental control blocks this programme, and no parental PIN is set; ask the provider for one"
            }
            ParentalPinBlocked => "the parental PIN is blocked; unblock it with the code from the provider",
            Blackout => "this programme is blacked out in your area; choose another",
            SecureChannelRequired => {
                "this programme demands a secure channel to the card, which this terminal cannot give; \
                 watch it on a terminal that the provider approves"
            }
            LocationCheckRequired => {
                "this programme demands a location check, which this terminal cannot give; \
                 watch it on a terminal that the provider approves"
            }
            PolicyUnsupported(policy) => {
                f.write_str("the card does not support this kind of purchase")?;
                if let Some(policy) = policy {
                    write!(f, ", policy {policy:02X}")?;
                }
                "; ask the provider for another offer or a newer card"
            }
            UnknownSmk => {
                "the LTKM is for another card, or for a subscriber key that this one no longer has; subscribe again"
            }
            StaleLtkm => "the card has already taken this LTKM or a later one; ask the provider for a new one",
            NothingToDelete => "the card holds no such key; list its keys to see which it has",
            NotBootstrapped => "the card shares no key with the network yet; subscribe first",
            NoTrafficKey => "the STKM holds no traffic key; wait for the next one",
            Message(error) => return write!(f, "{error}"),
            Refused(_) => "the card refused without a known reason; give the provider this status",
            WrongMac => "the key message fails its integrity check: its MAC is wrong; fetch it again",
            NetworkNotAuthentic => {
                "the network's challenge has a wrong MAC; check that the BSF is this card's operator's"
            }
            MessageRejected => {
                "the key message is malformed, or of a kind or version that the card does not take; fetch it again"
            }
            TooLong { length, limit } => {
                return write!(f, "{length} bytes are too many for a card, which takes {limit}");
            }
            Transport(error) => return write!(f, "{error}"),
            NoApplication => "the card has neither a USIM nor a BSIM application; use the card from your provider",
            Unsupported => "the card lacks this function; ask the provider for a BCAST card",
            PinNeeded => "the card wants its PIN; give it",
            WrongPin { kind, tries_left } => {
                write!(f, "wrong {kind}")?;
                match tries_left {
                    Some(1) => f.write_str(", 1 try left")?,
                    Some(tries) => write!(f, ", {tries} tries left")?,
                    None => {}
                }
                "; check it before you try again"
            }
            WrongPuk { tries_left } => {
                return write!(f, "wrong PUK; tries left: {tries_left}; check it before you try again");
            }
            PinBlocked => "the card's PIN is blocked, with 0 tries left; unblock it with the PUK from the provider",
            CardFull(_) => "the card's memory is full; delete keys that you no longer need",
            CardChanged => "another card is in the reader; put the first one back",
            ForeignKeys => "the keys saved in the terminal belong to another card; keep a separate file for each card",
            KeysNotSaved(cause) => return write!(f, "the terminal's keys could not be saved: {cause}"),
            AnswerLost => {
                "the card may have charged for this key, but its answer was lost; \
                 start again to ask once more, which may charge a second time"
            }
            MalformedAnswer(how) => return write!(f, "the card's answer is malformed: {how}; put the card in again"),
            AnswerTooLong => return write!(f, "the card's answer is over {MAX_ANSWER} bytes; the card is faulty"),
            Status { command, status } => return write!(f, "the card refused {command}: {}", status.meaning()),
        };
        f.write_str(ending)
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.sentence(f)?;
        self.raw_status().map_or(Ok(()), |status| write!(f, " ({status})"))
    }
}

impl core::error::Error for Error {}

impl From<TransportError> for Error {
    fn from(error: TransportError) -> Self {
        Self::Transport(error)
    }
}

impl From<bcast_mikey::Error> for Error {
    fn from(error: bcast_mikey::Error) -> Self {
        if error == bcast_mikey::Error::Mac { Self::WrongMac } else { Self::Message(error) }
    }
}
