//! A card's answer, against what a step expects. Tags and status words are literal here on purpose.

use bcast_card::wire::tlv;
use bcast_mikey::Key;

use super::case::{Action, Challenge, Step};
use crate::Check;

pub(super) struct Answer {
    pub data: Vec<u8>,
    pub status: [u8; 2],
}

impl Answer {
    fn bcast_field(&self, tag: u8) -> Option<&[u8]> {
        let outer = tlv::find(&self.data, 0x73).or_else(|| tlv::find(&self.data, 0x53))?;
        tlv::find(tlv::find(outer, 0xAE)?, tag)
    }

    /// What follows `DB` in a plain MBMS answer, or else a field of a BCAST one.
    pub fn value(&self, tag: u8) -> Option<&[u8]> {
        let plain = tlv::find(&self.data, 0x53).and_then(|value| value.strip_prefix(&[0xDB]));
        plain.or_else(|| self.bcast_field(tag)).filter(|value| !value.is_empty())
    }

    fn result(&self) -> Option<u8> {
        self.bcast_field(0x80)?.first().copied()
    }

    pub fn is_success(&self) -> bool {
        self.status == [0x90, 0x00] && self.result().unwrap_or(0) == 0
    }
}

impl Step {
    pub(super) fn expects_success(&self) -> bool {
        self.status.as_ref().is_some_and(|status| status.begins(&[0x90, 0x00])) && self.result.unwrap_or(0) == 0
    }

    pub(super) fn expectation(&self) -> String {
        if let Action::Bootstrap(challenge) = self.action {
            return challenge.expectation().into();
        }
        let mut parts = vec![self.status.as_ref().map_or("any refusal".into(), ToString::to_string)];
        parts.extend(self.result.map(|result| format!("result {result:02X}")));
        parts.extend(self.holds.as_ref().map(|bytes| format!("holding {bytes}")));
        if let Action::Stkm(_) = self.action {
            parts.push(if self.expects_success() { "the TEK" } else { "no TEK" }.into());
        }
        parts.join(", ")
    }

    /// `tek` is the key in the STKM that was sent.
    pub(super) fn judge(&self, answer: &Answer, tek: Option<&Key>) -> Check {
        let mut parts = vec![format!("{:04X}", u16::from_be_bytes(answer.status))];
        parts.extend(answer.result().map(|result| format!("result {result:02X}")));
        let mut passed = match &self.status {
            Some(status) => status.begins(&answer.status) && answer.result().unwrap_or(0) == self.result.unwrap_or(0),
            None => !answer.is_success(),
        };
        if let Some(bytes) = &self.holds {
            let holds = bytes.occurs_in(&answer.data);
            parts.push(format!("{}holding {bytes}", if holds { "" } else { "not " }));
            passed &= holds;
        }
        if let Some(tek) = tek.map(Key::expose) {
            let given = answer.value(0x86);
            let (is_given, is_anywhere) =
                (given.is_some_and(|key| key.starts_with(tek)), answer.data.windows(16).any(|bytes| bytes == tek));
            parts.push(
                match (is_given, is_anywhere, given) {
                    (true, ..) => "the TEK",
                    (_, true, _) => "the TEK, out of its place",
                    (.., Some(_)) => "a wrong TEK",
                    _ => "no TEK",
                }
                .into(),
            );
            passed &= if self.expects_success() { is_given } else { given.is_none() && !is_anywhere };
        }
        Check::new(self.expectation(), parts.join(", "), passed)
    }
}

impl Challenge {
    pub(super) fn expectation(self) -> &'static str {
        match self {
            Self::Good => "the RES and the NAF key that follow from K",
            Self::WrongMac => "9862",
            Self::Replayed => "an AUTS that follows from K",
        }
    }
}

impl Action {
    pub(super) fn describe(&self) -> String {
        match self {
            Self::Ltkm(ltkm) => match &ltkm.grant {
                Some(grant) => format!("LTKM with policy {:02X}", grant.policy.0),
                None => "Plain MBMS LTKM".into(),
            },
            Self::Stkm(stkm) => format!("STKM of TEK {} at {}", stkm.tek, stkm.timestamp),
            Self::Apdu(text) => format!("APDU {text}"),
            Self::Bootstrap(Challenge::Good) => "Bootstrapping".into(),
            Self::Bootstrap(Challenge::WrongMac) => "A challenge with a wrong MAC".into(),
            Self::Bootstrap(Challenge::Replayed) => "A challenge for the second time".into(),
            Self::DeleteGroup => "Deleting the key group".into(),
            Self::DeleteSmk => "Deleting the SMK".into(),
        }
    }
}
