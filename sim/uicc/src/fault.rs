//! The ways in which real cards misbehave.

use std::{str::FromStr, time::Duration};

/// Which APDU a fault strikes, counted from 1. It strikes once.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Trigger {
    /// Among all APDUs.
    Apdu(u32),
    /// Among the AUTHENTICATE blocks of STKMs, in both directions. With short STKMs, an odd one carries the message
    /// and an even one fetches the answer, by which time the card has charged.
    StkmBlock(u32),
}

/// A misbehaviour. As text, for the command line: `slow[=MS]`, `tiny-blocks[=BYTES]`, `wrong-length`, `proactive`,
/// `full-memory`, `endless`, and `reset`, `removal`, `cut-off` or `malformed` with `[=STKM_BLOCK]` or `=apdu:N`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Fault {
    /// Every answer takes this long.
    Slow(Duration),
    /// Chained answers and GET RESPONSE give at most this many bytes at a time.
    TinyBlocks(u8),
    /// Even under T=1, a command for data gets `6Cxx` unless it names the exact length.
    WrongLength,
    /// A proactive command always waits: `91xx`, `62F2` and `63F2`.
    Proactive,
    /// There is no room for another key.
    FullMemory,
    /// An STKM's answer never ends.
    Endless,
    /// The card is reset in place of running the command.
    Reset(Trigger),
    /// The card is taken out in place of running the command, and put back soon after.
    Removal(Trigger),
    /// The first answer with data from then on loses the second half of it.
    CutOff(Trigger),
    /// The first answer with data from then on has wrong tags and lengths.
    Malformed(Trigger),
}

/// The text names no [`Fault`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "the faults are slow[=MS], tiny-blocks[=BYTES], wrong-length, proactive, full-memory, endless, \
     reset[=N], removal[=N], cut-off[=N] and malformed[=N], where N, from 1, is an STKM block or apdu:NUMBER"
)]
pub struct UnknownFault;

impl FromStr for Fault {
    type Err = UnknownFault;

    fn from_str(text: &str) -> Result<Self, UnknownFault> {
        fn positive<T: FromStr + PartialOrd + Default>(text: &str) -> Result<T, UnknownFault> {
            text.trim().parse().ok().filter(|number| *number > T::default()).ok_or(UnknownFault)
        }
        let text = text.to_ascii_lowercase().replace('_', "-");
        let (name, value) =
            text.split_once('=').map_or((text.as_str(), None), |(name, value)| (name, Some(value.trim())));
        let trigger = || match value.and_then(|value| value.strip_prefix("apdu:")) {
            Some(number) => positive(number).map(Trigger::Apdu),
            None => positive(value.unwrap_or("1")).map(Trigger::StkmBlock),
        };
        Ok(match (name.trim(), value) {
            ("slow", _) => Self::Slow(Duration::from_millis(positive::<u16>(value.unwrap_or("200"))?.into())),
            ("tiny-blocks", _) => Self::TinyBlocks(positive(value.unwrap_or("1"))?),
            ("wrong-length" | "6cxx", None) => Self::WrongLength,
            ("proactive" | "91xx", None) => Self::Proactive,
            ("full-memory", None) => Self::FullMemory,
            ("endless", None) => Self::Endless,
            ("reset", _) => Self::Reset(trigger()?),
            ("removal", _) => Self::Removal(trigger()?),
            ("cut-off", _) => Self::CutOff(trigger()?),
            ("malformed", _) => Self::Malformed(trigger()?),
            _ => return Err(UnknownFault),
        })
    }
}

/// The faults asked for, and how far the conversation has come.
#[derive(Default)]
pub(crate) struct Faults {
    pub list: Vec<Fault>,
    pub apdus: u32,
    pub stkm_blocks: u32,
}

impl Faults {
    pub fn has(&self, fault: Fault) -> bool {
        self.list.contains(&fault)
    }

    pub fn block_size(&self) -> usize {
        let size = |fault: &Fault| if let Fault::TinyBlocks(size) = *fault { Some(size.max(1).into()) } else { None };
        self.list.iter().find_map(size).unwrap_or(256)
    }

    pub fn delay(&self) -> Duration {
        let delay = |fault: &Fault| if let Fault::Slow(delay) = *fault { Some(delay) } else { None };
        self.list.iter().find_map(delay).unwrap_or_default()
    }

    /// Takes out the first fault that is due among those that `trigger_of` knows.
    pub fn strike(&mut self, trigger_of: impl Fn(Fault) -> Option<Trigger>) -> Option<Fault> {
        let due = |&fault: &Fault| match trigger_of(fault) {
            Some(Trigger::Apdu(number)) => self.apdus >= number,
            Some(Trigger::StkmBlock(number)) => self.stkm_blocks >= number,
            None => false,
        };
        self.list.iter().position(due).map(|index| self.list.remove(index))
    }
}
