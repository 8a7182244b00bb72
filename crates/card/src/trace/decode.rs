//! APDUs in words.

use alloc::{
    format,
    string::{String, ToString},
    vec::Vec,
};
use core::fmt::{self, Write};

use zeroize::Zeroizing;

use crate::{
    MAX_ANSWER, TransportError,
    mailbox::Bytes,
    wire::{Command, StatusWord, block, context, files, ins, mode, tag, tlv},
};

/// One exchange, decoded. PINs and keys are zeros in its bytes, and `**` in its hex.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Event {
    /// The command in words, such as `SELECT EF_UST`.
    pub request: String,
    /// The answer in words, such as `9000 done: TEK`, or why there was none.
    pub reply: String,
    /// The command's bytes.
    pub command: Vec<u8>,
    /// The answer's bytes, status word included.
    pub response: Vec<u8>,
    /// The status word, if an answer came.
    pub status: Option<StatusWord>,
    command_masked: Vec<bool>,
    response_masked: Vec<bool>,
}

impl Event {
    /// The command in hex.
    pub fn command_hex(&self) -> String {
        masked_hex(&self.command, &self.command_masked)
    }

    /// The answer in hex.
    pub fn response_hex(&self) -> String {
        masked_hex(&self.response, &self.response_masked)
    }
}

/// Two lines: the command after `>`, the answer after `<`.
impl fmt::Display for Event {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "> {}  [{}]\n< {}  [{}]", self.request, self.command_hex(), self.reply, self.response_hex())
    }
}

fn masked_hex(bytes: &[u8], masked: &[bool]) -> String {
    let mut text = String::new();
    for (index, byte) in bytes.iter().enumerate() {
        let _ = if masked.get(index) == Some(&true) { write!(text, "**") } else { write!(text, "{byte:02X}") };
    }
    text
}

fn blanked(bytes: &[u8], masked: &[bool]) -> Vec<u8> {
    bytes.iter().enumerate().map(|(index, &byte)| if masked.get(index) == Some(&true) { 0 } else { byte }).collect()
}

/// What the data of the answers now coming may hold.
#[derive(Clone, Copy, Default, PartialEq)]
enum Expected {
    /// Anything, so all of it is masked.
    #[default]
    Unknown,
    FileData,
    AkaKeys,
    StkmAnswer,
    OtherKeyAnswer,
}

/// Decodes the exchanges of one conversation, in order: an answer may span many of them.
#[derive(Default)]
pub struct Decoder {
    expected: Expected,
    /// The mode of the key command in progress.
    mode: Option<u8>,
    answer: Bytes,
}

impl Decoder {
    /// Decodes the next exchange. `response` ends with the status word.
    pub fn decode(&mut self, command: &[u8], response: Result<&[u8], &TransportError>) -> Event {
        let request = self.follow(command);
        // VERIFY, CHANGE, DISABLE, ENABLE and UNBLOCK PIN.
        let has_pin = matches!(command.get(1), Some(0x20..=0x2C));
        let command_masked: Vec<_> = (0..command.len()).map(|index| has_pin && index >= 5).collect();

        let bytes = response.unwrap_or_default();
        let status = StatusWord::split(bytes).map(|(_, status)| status);
        let (reply, response_masked) = match (response, StatusWord::split(bytes)) {
            (Err(error), _) => {
                self.expected = Expected::Unknown;
                (error.to_string(), Vec::new())
            }
            (_, None) => ("no status word".into(), bytes.iter().map(|_| true).collect()),
            (_, Some((data, status))) => {
                let (contents, mut masked) = self.examine(data);
                // What stands last in a cut-off answer may be key bytes, not a status.
                if !matches!(status.0 >> 12, 6 | 9) && self.expected != Expected::FileData {
                    masked.extend([true, true]);
                    let response = blanked(bytes, &masked);
                    let (reply, command) = ("no status word".into(), blanked(command, &command_masked));
                    return Event {
                        request,
                        reply,
                        command,
                        response,
                        status: None,
                        command_masked,
                        response_masked: masked,
                    };
                }
                let colon = if contents.is_empty() { "" } else { ": " };
                (format!("{status} {}{colon}{}", status.meaning(), contents.join(", ")), masked)
            }
        };
        let (command, response) = (blanked(command, &command_masked), blanked(bytes, &response_masked));
        Event { request, reply, command, response, status, command_masked, response_masked }
    }

    /// Names the command, and notes what its answer will hold.
    fn follow(&mut self, apdu: &[u8]) -> String {
        let Some(command) = Command::parse(apdu) else {
            self.expected = Expected::Unknown;
            return "not a short APDU".into();
        };
        let expected = match (command.ins, command.p1) {
            (ins::GET_RESPONSE, _) | (ins::AUTHENTICATE_CHAINED, block::NEXT_ANSWER) => None,
            (ins::AUTHENTICATE_CHAINED, p1) => {
                if p1 == block::FIRST {
                    self.mode = tlv::split_header(command.data).and_then(|(_, _, value)| value.first().copied());
                }
                let harmless = matches!(self.mode, Some(mode::LTKM | mode::DELETE_GROUP | mode::DELETE_SMK));
                Some(if harmless { Expected::OtherKeyAnswer } else { Expected::StkmAnswer })
            }
            (ins::AUTHENTICATE, _) => Some(Expected::AkaKeys),
            (ins::SELECT | ins::STATUS | ins::READ_BINARY | ins::READ_RECORD | ins::MANAGE_CHANNEL, _) => {
                Some(Expected::FileData)
            }
            _ => Some(Expected::Unknown),
        };
        if let Some(expected) = expected {
            (self.expected, self.answer) = (expected, Zeroizing::new(Vec::with_capacity(MAX_ANSWER)));
        } else if self.expected == Expected::FileData && command.ins != ins::GET_RESPONSE {
            self.expected = Expected::Unknown;
        }
        describe(command, self.mode)
    }

    /// What this part of an answer holds, and which of its bytes to mask.
    fn examine(&mut self, part: &[u8]) -> (Vec<String>, Vec<bool>) {
        let start = self.answer.len();
        let mut findings = Findings { from: start, masked: alloc::vec![true; part.len()], contents: Vec::new() };
        if self.expected == Expected::FileData {
            findings.masked.clear();
        } else if start + part.len() > self.answer.capacity() {
            self.expected = Expected::Unknown;
        } else {
            self.answer.extend_from_slice(part);
            match (self.expected, self.answer.first()) {
                (Expected::AkaKeys, Some(&tag::RESYNCHRONISE)) => findings.show(0, 16, "AUTS"),
                (Expected::AkaKeys, Some(&tag::SUCCESS)) => findings.show(0, 2, "keys"),
                (Expected::StkmAnswer, _) => findings.walk(&self.answer, true),
                (Expected::OtherKeyAnswer, _) => findings.walk(&self.answer, false),
                _ => {}
            }
        }
        (findings.contents, findings.masked)
    }
}

/// Every byte starts masked; only what is known to be harmless is shown.
struct Findings {
    /// Where the newest part begins in the answer.
    from: usize,
    masked: Vec<bool>,
    contents: Vec<String>,
}

impl Findings {
    fn show(&mut self, start: usize, length: usize, name: &str) {
        let skipped = self.from.saturating_sub(start);
        for masked in self.masked.iter_mut().skip(start.saturating_sub(self.from)).take(length.saturating_sub(skipped))
        {
            *masked = false;
        }
        if !name.is_empty() && length > skipped && !self.masked.is_empty() {
            self.contents.push(name.into());
        }
    }

    /// Walks as much of a key command's answer as has come.
    fn walk(&mut self, answer: &[u8], may_hold_key: bool) {
        let mut at = 0;
        while let Some((found, length, rest)) = answer.get(at..).and_then(tlv::split_header) {
            let value_at = answer.len() - rest.len();
            let (name, shown) = match (found, rest.first()) {
                (tag::PLAIN, Some(&tag::SUCCESS)) if may_hold_key => ("TEK".into(), 1),
                (tag::PLAIN, Some(&tag::SUCCESS)) => (String::new(), length),
                (tag::PLAIN | tag::CONSTRUCTED | tag::BCAST, _) => {
                    self.show(at, value_at - at, "");
                    at = value_at;
                    continue;
                }
                (tag::STATUS, Some(status)) if length == 1 => (format!("status {status:02X}"), 1),
                (tag::TEK, _) => ("TEK".into(), 0),
                (tag::SALT, _) => ("salt".into(), 0),
                (tag::PARENTAL, _) if length == 4 => ("parental rating".into(), 4),
                (tag::UNSUPPORTED_POLICY, _) if length == 1 => ("unsupported policy".into(), 1),
                (tag::MIKEY, _) if !may_hold_key => ("MIKEY message".into(), length),
                _ => return,
            };
            self.show(at, value_at - at + shown, &name);
            at = value_at + length;
        }
    }
}

fn describe(command: Command<'_>, key_mode: Option<u8>) -> String {
    let Command { p1, p2, data, .. } = command;
    let offset = u16::from_be_bytes([p1, p2]);
    match command.ins {
        ins::SELECT if p1 == 4 && data.starts_with(&files::USIM_AID) => "SELECT USIM".into(),
        ins::SELECT if p1 == 4 && data.starts_with(&files::BSIM_AID) => "SELECT BSIM".into(),
        ins::SELECT if p1 == 4 => "SELECT application".into(),
        ins::SELECT => match data.last_chunk().map(|&id| u16::from_be_bytes(id)) {
            Some(id) => {
                files::name(id).map_or_else(|| format!("SELECT file {id:04X}"), |name| format!("SELECT {name}"))
            }
            None => "SELECT".into(),
        },
        ins::STATUS => "STATUS".into(),
        ins::READ_BINARY if p1 & 0x80 != 0 => format!("READ BINARY of short file {:02X} from {p2}", p1 & 0x1F),
        ins::READ_BINARY => format!("READ BINARY from {offset}"),
        ins::UPDATE_BINARY => format!("UPDATE BINARY from {offset}"),
        ins::READ_RECORD => format!("READ RECORD {p1}"),
        ins::UPDATE_RECORD => format!("UPDATE RECORD {p1}"),
        ins::GET_RESPONSE => "GET RESPONSE".into(),
        ins::MANAGE_CHANNEL => "MANAGE CHANNEL".into(),
        ins::VERIFY if data.is_empty() => format!("VERIFY PIN {p2:02X}, tries left only"),
        ins::VERIFY => format!("VERIFY PIN {p2:02X}"),
        ins::CHANGE_PIN => format!("CHANGE PIN {p2:02X}"),
        ins::UNBLOCK => format!("UNBLOCK PIN {p2:02X}"),
        ins::AUTHENTICATE => match (p2, data.first()) {
            (context::AKA, _) => "AUTHENTICATE 3G AKA".into(),
            (context::GBA, Some(&tag::BOOTSTRAP)) => "AUTHENTICATE GBA bootstrapping".into(),
            (context::GBA, Some(&tag::DERIVE)) => "AUTHENTICATE GBA NAF key".into(),
            _ => format!("AUTHENTICATE context {p2:02X}"),
        },
        ins::AUTHENTICATE_CHAINED => {
            let what = match key_mode {
                Some(mode::LTKM) => "LTKM",
                Some(mode::STKM) => "STKM",
                Some(mode::DELETE_GROUP) => "delete key group",
                Some(mode::DELETE_SMK) => "delete SMK",
                _ => "unknown mode",
            };
            let part = match p1 {
                block::FIRST => "first block",
                block::NEXT => "next block",
                block::FIRST_ANSWER => "fetch the answer",
                block::NEXT_ANSWER => "fetch more of the answer",
                _ => "unknown block",
            };
            format!("AUTHENTICATE {what}, {part}")
        }
        other => format!("instruction {other:02X}"),
    }
}
