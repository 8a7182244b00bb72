//! A card's case, as its file has it.

use bcast_mikey::{Policy, PolicyGrant};
use bcast_uicc::settings::Table;

use crate::{
    catalogue::fields::{Fields, Pattern, Read, pick},
    message::{self, Craft},
};

/// Harm that a case could do to a real card.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Risk {
    /// It presents a PIN that is wrong, or may be.
    BlockPin,
    /// It sets or spends a purse or a counter.
    SpendCredit,
    /// It deletes keys, or replaces the bootstrapped one.
    DeleteKeys,
}

impl Risk {
    /// Every risk.
    pub const ALL: &[Self] = &[Self::BlockPin, Self::SpendCredit, Self::DeleteKeys];

    /// The option of `bcast conform` that accepts it.
    pub fn flag(self) -> &'static str {
        match self {
            Self::BlockPin => "--may-block-pin",
            Self::SpendCredit => "--may-spend-credit",
            Self::DeleteKeys => "--may-delete-keys",
        }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct CardCase {
    pub steps: Vec<Step>,
}

#[derive(Clone, Debug)]
pub(crate) struct Step {
    pub action: Action,
    /// `None` is any refusal.
    pub status: Option<Pattern>,
    /// The value of tag `80` in a BCAST answer.
    pub result: Option<u8>,
    /// Bytes that the answer must have.
    pub holds: Option<Pattern>,
}

#[derive(Clone, Debug)]
pub(crate) enum Action {
    Ltkm(LtkmStep),
    Stkm(StkmStep),
    Apdu(String),
    Bootstrap(Challenge),
    DeleteGroup,
    DeleteSmk,
}

#[derive(Clone, Debug)]
pub(crate) struct LtkmStep {
    /// `None` makes a plain MBMS message.
    pub grant: Option<PolicyGrant>,
    pub low: u16,
    pub high: u16,
    /// It has the counter of the LTKM before it.
    pub stale: bool,
    pub unknown_smk: bool,
    pub craft: Craft,
}

#[derive(Clone, Debug)]
pub(crate) struct StkmStep {
    pub tek: u16,
    pub timestamp: u32,
    /// Added to the level that the profile grants, to give the STKM a rating.
    pub above_level: Option<u8>,
    pub craft: Craft,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Challenge {
    Good,
    WrongMac,
    Replayed,
}

/// What an APDU may hold in place of bytes: the PINs and the application that takes key messages.
pub(crate) const BLANKS: [&str; 4] = ["{pin}", "{parental-pin}", "{wrong-pin}", "{application}"];

type Reader = fn(&mut Table<'_>) -> Read<Action>;

const ACTIONS: [(&str, Reader); 6] = [
    ("ltkm", |table| {
        let grant = |text: &str| pick(text, &[("plain", None)]).or_else(|_| message::grant(text).map(Some));
        Ok(Action::Ltkm(LtkmStep {
            grant: table.converted("policy", grant)?.unwrap_or(Some(PolicyGrant::new(Policy::LIVE_SUBSCRIPTION))),
            low: table.number("low")?.unwrap_or(0),
            high: table.number("high")?.unwrap_or(100),
            stale: table.flag("stale")?,
            unknown_smk: table.flag("unknown_smk")?,
            craft: Craft::read_ltkm(table)?,
        }))
    }),
    ("stkm", |table| {
        let tek = table.number("tek")?.unwrap_or(1);
        let timestamp = table.number("timestamp")?.unwrap_or(tek.into());
        Ok(Action::Stkm(StkmStep {
            tek,
            timestamp,
            above_level: table.number("above_level")?,
            craft: Craft::read_stkm(table)?,
        }))
    }),
    ("apdu", |table| {
        let checked = |text: &str| match apdu(text, |_| Some(vec![0; 8])) {
            Some(bytes) if (4..=261).contains(&bytes.len()) && !text.split('{').next().is_some_and(is_short) => {
                Ok(text.into())
            }
            _ => Err(format!("write a short APDU in hex; its data may have {}", BLANKS.join(", "))),
        };
        table.need("send", |table, name| table.converted(name, checked)).map(Action::Apdu)
    }),
    ("bootstrap", |table| {
        let challenges =
            [("good", Challenge::Good), ("wrong-mac", Challenge::WrongMac), ("replayed", Challenge::Replayed)];
        Ok(Action::Bootstrap(table.choice("challenge", &challenges)?.unwrap_or(Challenge::Good)))
    }),
    ("delete-group", |_| Ok(Action::DeleteGroup)),
    ("delete-smk", |_| Ok(Action::DeleteSmk)),
];

/// Whether hex lacks a whole header, which would hide the instruction and so the risk.
fn is_short(hex: &str) -> bool {
    bcast_text::hex(hex).is_ok_and(|bytes| bytes.len() < 4)
}

/// The bytes of an APDU whose blanks `fill` gives by their place in [`BLANKS`].
pub(crate) fn apdu(text: &str, fill: impl Fn(usize) -> Option<Vec<u8>>) -> Option<Vec<u8>> {
    let mut text = text.to_ascii_lowercase();
    for (place, blank) in BLANKS.iter().enumerate() {
        if text.contains(blank) {
            text = text.replace(blank, &bcast_text::Hex(&fill(place)?).to_string());
        }
    }
    bcast_text::hex(&text).ok().filter(|_| !text.contains('{'))
}

impl CardCase {
    /// `None` if the table has no steps.
    pub fn read(table: &mut Table<'_>) -> Read<Option<Self>> {
        let steps = table.tables("steps", Step::read)?;
        Ok((!steps.is_empty()).then_some(Self { steps }))
    }

    pub fn risks(&self) -> Vec<Risk> {
        let mut risks: Vec<_> = self.steps.iter().flat_map(|step| step.action.risks()).copied().collect();
        risks.sort();
        risks.dedup();
        risks
    }
}

impl Step {
    fn read(table: &mut Table<'_>) -> Read<Self> {
        let action = table.need("do", |table, name| table.choice(name, &ACTIONS))?(table)?;
        if let Action::Bootstrap(_) = action {
            return Ok(Self { action, status: None, result: None, holds: None });
        }
        let status = |text: &str| match text.parse::<Pattern>() {
            Ok(pattern) if pattern.to_string().len() == 4 => Ok(Some(pattern)),
            _ => pick(text, &[("refused", None)]).map_err(|_| "write a status word such as 9862 or 63C., or refused"),
        };
        Ok(Self {
            action,
            status: table.converted("status", status)?.unwrap_or("9000".parse().ok()),
            result: table.converted("result", bcast_text::hex_array)?.map(|[result]| result),
            holds: table.parsed("holds")?,
        })
    }
}

impl Action {
    fn risks(&self) -> &'static [Risk] {
        match self {
            Self::Ltkm(LtkmStep { low, high, .. }) if low > high => &[Risk::DeleteKeys],
            Self::Ltkm(LtkmStep { grant: Some(grant), .. }) => match grant.policy.0 {
                0x0A => &[Risk::DeleteKeys],
                0x00..=0x03 | 0x07..=0x09 | 0x0C | 0x0D => &[Risk::SpendCredit],
                _ if grant.purse.is_some() => &[Risk::SpendCredit],
                _ => &[],
            },
            Self::Ltkm(_) | Self::Stkm(_) => &[],
            Self::Bootstrap(_) | Self::DeleteGroup | Self::DeleteSmk => &[Risk::DeleteKeys],
            Self::Apdu(text) => match apdu(text, |_| Some(vec![0; 8])).unwrap_or_default()[..] {
                // SELECT, the two READs, STATUS, GET RESPONSE; a VERIFY that presents nothing.
                [_, 0xA4 | 0xB0 | 0xB2 | 0xF2 | 0xC0, ..] | [_, 0x20, _, _] | [_, 0x20, _, _, 0] => &[],
                [_, 0x20..=0x2C, ..] => &[Risk::BlockPin],
                // A key command with no message in it.
                [_, 0x89, _, _, 3, 0x53, 1, 1 | 2] => &[],
                // Nobody can tell what another command does.
                _ => Risk::ALL,
            },
        }
    }
}
