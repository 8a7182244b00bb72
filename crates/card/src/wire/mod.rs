//! The codes and layouts of the card interface (ETSI TS 102 221, 3GPP TS 31.102), for those who build or test cards.
//!
//! Which of them are confirmed is listed in `docs/protocol.md`.

pub mod files;
pub mod tlv;

use core::fmt;

/// Instruction bytes.
pub mod ins {
    /// VERIFY PIN.
    pub const VERIFY: u8 = 0x20;
    /// CHANGE PIN.
    pub const CHANGE_PIN: u8 = 0x24;
    /// UNBLOCK PIN.
    pub const UNBLOCK: u8 = 0x2C;
    /// MANAGE CHANNEL.
    pub const MANAGE_CHANNEL: u8 = 0x70;
    /// AUTHENTICATE with plain data: AKA and GBA.
    pub const AUTHENTICATE: u8 = 0x88;
    /// AUTHENTICATE with chained BER-TLV data: key messages.
    pub const AUTHENTICATE_CHAINED: u8 = 0x89;
    /// SELECT.
    pub const SELECT: u8 = 0xA4;
    /// READ BINARY.
    pub const READ_BINARY: u8 = 0xB0;
    /// READ RECORD.
    pub const READ_RECORD: u8 = 0xB2;
    /// GET RESPONSE.
    pub const GET_RESPONSE: u8 = 0xC0;
    /// UPDATE BINARY.
    pub const UPDATE_BINARY: u8 = 0xD6;
    /// UPDATE RECORD.
    pub const UPDATE_RECORD: u8 = 0xDC;
    /// STATUS.
    pub const STATUS: u8 = 0xF2;
}

/// P2 of AUTHENTICATE: the security context.
pub mod context {
    /// Plain 3G AKA.
    pub const AKA: u8 = 0x81;
    /// GBA_U.
    pub const GBA: u8 = 0x84;
    /// MBMS and BCAST key messages.
    pub const MBMS: u8 = 0x85;
}

/// P1 of a chained AUTHENTICATE.
pub mod block {
    /// The first block of the command.
    pub const FIRST: u8 = 0x80;
    /// A later block of the command.
    pub const NEXT: u8 = 0x00;
    /// The first block of the answer.
    pub const FIRST_ANSWER: u8 = 0xA0;
    /// A later block of the answer.
    pub const NEXT_ANSWER: u8 = 0x20;
}

/// The first byte of a key command.
pub mod mode {
    /// An LTKM follows.
    pub const LTKM: u8 = 0x01;
    /// An STKM follows.
    pub const STKM: u8 = 0x02;
    /// Delete a key group: its domain and number follow.
    pub const DELETE_GROUP: u8 = 0x03;
    /// Delete an SMK: the `A0` object of EF_MUK follows. Unconfirmed.
    pub const DELETE_SMK: u8 = 0x04;
}

/// Tags in the commands and answers of AUTHENTICATE.
pub mod tag {
    /// Holds a key command, or a plain MBMS answer.
    pub const PLAIN: u8 = 0x53;
    /// Holds a BCAST answer.
    pub const CONSTRUCTED: u8 = 0x73;
    /// The BCAST answer itself.
    pub const BCAST: u8 = 0xAE;
    /// Begins a successful AKA, GBA or plain MBMS answer.
    pub const SUCCESS: u8 = 0xDB;
    /// Begins an AUTS.
    pub const RESYNCHRONISE: u8 = 0xDC;
    /// Begins a GBA_U challenge.
    pub const BOOTSTRAP: u8 = 0xDD;
    /// Begins a request for a NAF key.
    pub const DERIVE: u8 = 0xDE;
    /// One of [`outcome`](super::outcome).
    pub const STATUS: u8 = 0x80;
    /// The TEK.
    pub const TEK: u8 = 0x86;
    /// The TEK's salt.
    pub const SALT: u8 = 0x87;
    /// PIN reference, rating type, rating value and level granted.
    pub const PARENTAL: u8 = 0x88;
    /// Rating levels.
    pub const LEVELS: u8 = 0x8A;
    /// The policy that the card does not support.
    pub const UNSUPPORTED_POLICY: u8 = 0x8B;
    /// A MIKEY message for the network.
    pub const MIKEY: u8 = 0x8C;
}

/// The status inside a BCAST answer. All of these are unconfirmed.
pub mod outcome {
    /// Done.
    pub const SUCCESS: u8 = 0x00;
    /// The key group's live purse is too low.
    pub const LIVE_PURSE_LOW: u8 = 0x01;
    /// The key group's playback purse is too low.
    pub const PLAYBACK_PURSE_LOW: u8 = 0x02;
    /// The user purse is too low.
    pub const USER_PURSE_LOW: u8 = 0x04;
    /// The playback counter is at zero.
    pub const NO_PLAYBACKS: u8 = 0x05;
    /// The TEK counter is at zero.
    pub const NO_TEKS: u8 = 0x06;
    /// The rating is above the level granted, and no PIN lifts that.
    pub const NOT_AUTHORISED: u8 = 0x07;
    /// Verify the parental PIN and send the STKM again.
    pub const PARENTAL_PIN_NEEDED: u8 = 0x08;
    /// The parental PIN has not been set.
    pub const PARENTAL_PIN_NOT_SET: u8 = 0x09;
    /// The parental PIN is blocked.
    pub const PARENTAL_PIN_BLOCKED: u8 = 0x0A;
    /// The programme may not be seen here.
    pub const BLACKOUT: u8 = 0x0B;
    /// The card does not know the LTKM's policy.
    pub const POLICY_UNSUPPORTED: u8 = 0x12;
}

/// The key reference of the first application PIN.
pub const CARD_PIN: u8 = 0x01;
/// The key reference of the parental PIN where an answer does not name one: the second application PIN. Our choice.
pub const PARENTAL_PIN: u8 = 0x81;

/// The two bytes that end every answer.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct StatusWord(pub u16);

macro_rules! status_words {
    ($($name:ident = $value:literal, $meaning:literal;)*) => {
        impl StatusWord {
            $(#[doc = concat!("`", stringify!($value), "`: ", $meaning, ".")] pub const $name: Self = Self($value);)*

            /// What the status means, in a few words.
            pub fn meaning(self) -> &'static str {
                match self.0 {
                    $($value => $meaning,)*
                    0x6100..=0x61FF => "the answer waits for GET RESPONSE",
                    0x63C0..=0x63CF => "PIN not verified; the last digit is the tries left",
                    0x6C00..=0x6CFF => "repeat with this length",
                    0x9100..=0x91FF | 0x62F2 | 0x63F2 => "a proactive command waits",
                    _ => "unknown status",
                }
            }
        }
    };
}

status_words! {
    OK = 0x9000, "done";
    END_OF_FILE = 0x6282, "end of file reached";
    MORE_ANSWER = 0x62F1, "more of the answer follows";
    ANSWER_READY = 0x62F3, "the answer is ready";
    MORE_EXPECTED = 0x63F1, "more data expected";
    MEMORY_FAILURE = 0x6581, "memory failure";
    WRONG_LENGTH = 0x6700, "wrong length";
    NO_SUCH_CHANNEL = 0x6881, "logical channel not open";
    NO_SECURE_MESSAGING = 0x6882, "secure messaging not supported";
    WRONG_FILE_STRUCTURE = 0x6981, "wrong kind of file";
    PIN_NEEDED = 0x6982, "security status not satisfied";
    PIN_BLOCKED = 0x6983, "PIN blocked";
    PIN_DISABLED = 0x6984, "PIN not in use";
    CONDITIONS_UNMET = 0x6985, "conditions of use not satisfied";
    NO_FILE_SELECTED = 0x6986, "no file selected";
    WRONG_DATA = 0x6A80, "incorrect data";
    NOT_SUPPORTED = 0x6A81, "function not supported";
    FILE_NOT_FOUND = 0x6A82, "file not found";
    RECORD_NOT_FOUND = 0x6A83, "record not found";
    NO_MEMORY = 0x6A84, "not enough memory";
    WRONG_P1_P2 = 0x6A86, "incorrect P1 or P2";
    UNKNOWN_KEY = 0x6A88, "key or reference unknown";
    WRONG_OFFSET = 0x6B00, "wrong offset";
    UNKNOWN_INSTRUCTION = 0x6D00, "instruction not supported";
    UNKNOWN_CLASS = 0x6E00, "class not supported";
    BUSY = 0x9300, "the card's toolkit is busy";
    WRONG_MAC = 0x9862, "wrong MAC";
    CONTEXT_UNSUPPORTED = 0x9864, "security context not supported";
    NOT_FRESH = 0x9865, "key not fresh";
    NO_ROOM_FOR_SEK = 0x9866, "no room for the service key";
    NO_ROOM_FOR_SMK = 0x9867, "no room for the subscriber key";
}

impl StatusWord {
    /// Splits an answer into its data and its status.
    pub fn split(response: &[u8]) -> Option<(&[u8], Self)> {
        let (data, status) = response.split_last_chunk()?;
        Some((data, Self(u16::from_be_bytes(*status))))
    }

    /// The same status without the news that a proactive command waits.
    pub fn without_proactive(self) -> Self {
        match self.0 {
            0x9100..=0x91FF => Self::OK,
            0x62F2 => Self::MORE_ANSWER,
            0x63F2 => Self::MORE_EXPECTED,
            _ => self,
        }
    }

    /// The tries left, if this is `63Cx`.
    pub fn tries_left(self) -> Option<u8> {
        (self.0 & 0xFFF0 == 0x63C0).then_some((self.0 & 0x0F) as u8)
    }
}

impl fmt::Display for StatusWord {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:04X}", self.0)
    }
}

impl fmt::Debug for StatusWord {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// A short command APDU (ISO 7816-4, 5.1).
#[derive(Clone, Copy)]
pub struct Command<'a> {
    /// The class, which holds the logical channel.
    pub cla: u8,
    /// One of [`ins`].
    pub ins: u8,
    /// The first parameter.
    pub p1: u8,
    /// The second parameter.
    pub p2: u8,
    /// Up to 255 bytes.
    pub data: &'a [u8],
    /// The length expected, where 0 stands for 256.
    pub le: Option<u8>,
}

impl<'a> Command<'a> {
    /// Reads any of the four cases. An extended APDU, or one whose Lc is wrong, gives `None`.
    pub fn parse(apdu: &'a [u8]) -> Option<Self> {
        let (&[cla, ins, p1, p2], body) = apdu.split_first_chunk()?;
        let (data, le) = match body {
            [] => (body, None),
            [le] => (&[][..], Some(*le)),
            [0, ..] => return None,
            _ => match tlv::split_lv(body)? {
                (data, []) => (data, None),
                (data, [le]) => (data, Some(*le)),
                _ => return None,
            },
        };
        Some(Self { cla, ins, p1, p2, data, le })
    }
}
