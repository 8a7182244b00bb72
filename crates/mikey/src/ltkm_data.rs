//! The BCAST extension of an LTKM. Its layout is unconfirmed.

use crate::{
    Error,
    reader::{Reader, fit, put_short},
};
use alloc::{string::String, vec::Vec};
use core::fmt;

/// The rights that come with an SEK.
#[derive(Debug, Clone, PartialEq, Eq, Default)]
#[non_exhaustive]
pub struct LtkmData {
    /// Always 0 when parsed. Another value makes a message that must be ignored.
    pub protocol_version: u8,
    /// The policy granted.
    pub grant: Option<PolicyGrant>,
    /// The Terminal Binding Key that the service's TEKs are wrapped under.
    pub terminal_binding: Option<TerminalBinding>,
    /// The issuer wants a consumption report on this policy.
    pub report_on: Option<Policy>,
}

/// A security policy extension: how the use of an SEK is paid for. Unknown codes are kept.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Policy(pub u8);

impl Policy {
    /// Live: the cost per TEK, from the key group's live purse.
    pub const LIVE_PURSE: Self = Self(0x00);
    /// Playback: the cost per TEK, from the key group's playback purse.
    pub const PLAYBACK_PURSE: Self = Self(0x01);
    /// Live: the cost per TEK, from the user purse.
    pub const LIVE_USER_PURSE: Self = Self(0x02);
    /// Playback: the cost per TEK, from the user purse.
    pub const PLAYBACK_USER_PURSE: Self = Self(0x03);
    /// Live, free of charge.
    pub const LIVE_SUBSCRIPTION: Self = Self(0x04);
    /// Playback, free of charge.
    pub const PLAYBACK_SUBSCRIPTION: Self = Self(0x05);
    /// Playback: one from the playback counter.
    pub const PLAYBACK_COUNTER: Self = Self(0x07);
    /// Live: the cost once per view, from the user purse.
    pub const LIVE_PAY_PER_VIEW: Self = Self(0x08);
    /// Playback: the cost once per view, from the user purse.
    pub const PLAYBACK_PAY_PER_VIEW: Self = Self(0x09);
    /// Deletes the key.
    pub const DELETE: Self = Self(0x0A);
    /// Live: one from the TEK counter per TEK.
    pub const LIVE_TEK_COUNTER: Self = Self(0x0C);
    /// Playback: one from the TEK counter per TEK.
    pub const PLAYBACK_TEK_COUNTER: Self = Self(0x0D);

    /// Whether a grant of this policy carries a cost.
    pub fn has_cost(self) -> bool {
        matches!(self.0, 0x00..=0x03 | 0x08 | 0x09)
    }
}

impl fmt::Display for Policy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = match *self {
            Self::LIVE_PURSE => "live, pay per time from the live purse",
            Self::PLAYBACK_PURSE => "playback, pay per time from the playback purse",
            Self::LIVE_USER_PURSE => "live, pay per time from the user purse",
            Self::PLAYBACK_USER_PURSE => "playback, pay per time from the user purse",
            Self::LIVE_SUBSCRIPTION => "live subscription",
            Self::PLAYBACK_SUBSCRIPTION => "playback subscription",
            Self::PLAYBACK_COUNTER => "playback counter",
            Self::LIVE_PAY_PER_VIEW => "live pay per view",
            Self::PLAYBACK_PAY_PER_VIEW => "playback pay per view",
            Self::DELETE => "key deletion",
            Self::LIVE_TEK_COUNTER => "live TEK counter",
            Self::PLAYBACK_TEK_COUNTER => "playback TEK counter",
            _ => "unknown",
        };
        write!(f, "{:02X} ({name})", self.0)
    }
}

/// A policy with its figures. Only those that the policy has are on the wire.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct PolicyGrant {
    /// The policy.
    pub policy: Policy,
    /// Tokens per TEK or per view, where [`Policy::has_cost`].
    pub cost: u16,
    /// TEKs (policies `0C` and `0D`) or playbacks (`07`).
    pub count: Credit,
    /// Policy `0C`: unused TEKs carry over to the group's next key.
    pub keep_credit: bool,
    /// Tokens for the policy's purse.
    pub purse: Option<Credit>,
}

impl PolicyGrant {
    /// A grant with no cost, count or purse.
    pub fn new(policy: Policy) -> Self {
        Self { policy, cost: 0, count: Credit::Set(0), keep_credit: false, purse: None }
    }
}

/// A change to a purse or counter.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Credit {
    /// Replaces what is there.
    Set(u32),
    /// Adds to it.
    Add(u32),
}

impl Credit {
    /// From a field whose bit `flag` says "add" and whose low `bits` are the amount.
    fn unpack(field: u32, flag: u32, bits: u32) -> Self {
        let amount = field & ((1 << bits) - 1);
        if field >> flag & 1 != 0 { Self::Add(amount) } else { Self::Set(amount) }
    }

    fn pack(self, flag: u32, bits: u32) -> Result<u32, Error> {
        let (Self::Set(amount) | Self::Add(amount)) = self;
        Ok(u32::from(matches!(self, Self::Add(_))) << flag | fit(amount, bits, "credit")?)
    }
}

/// Names a Terminal Binding Key.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct TerminalBinding {
    /// The TBK's ID.
    pub id: u32,
    /// Where a terminal can get it; may be empty.
    pub issuer_uri: String,
}

impl LtkmData {
    /// An extension that grants one policy.
    pub fn granting(grant: PolicyGrant) -> Self {
        Self { grant: Some(grant), ..Self::default() }
    }

    /// Reads the extension, after its subtype byte.
    pub fn parse(bytes: &[u8]) -> Result<Self, Error> {
        let mut reader = Reader::new(bytes, "LTKM extension");
        let first = reader.u8()?;
        if first >> 4 != 0 {
            return Err(Error::Version(first >> 4));
        }
        let mut data = Self::default();
        if first & 8 != 0 {
            data.grant = Some(PolicyGrant::parse(&mut reader)?);
        }
        if first & 1 != 0 {
            let (id, uri) = (reader.u32()?, reader.short()?);
            data.terminal_binding = Some(TerminalBinding { id, issuer_uri: String::from_utf8_lossy(uri).into() });
        }
        if first & 4 != 0 {
            data.report_on = Some(Policy(reader.u8()?));
        }
        Ok(data)
    }

    /// Writes the extension, without its subtype byte.
    pub fn emit(&self) -> Result<Vec<u8>, Error> {
        let mut out = alloc::vec![(fit(self.protocol_version, 4, "protocol version")? as u8) << 4];
        if let Some(grant) = &self.grant {
            out[0] |= 8;
            grant.emit(&mut out)?;
        }
        if let Some(binding) = &self.terminal_binding {
            out[0] |= 1;
            out.extend(binding.id.to_be_bytes());
            put_short(&mut out, binding.issuer_uri.as_bytes(), "TBK issuer URI")?;
        }
        if let Some(policy) = self.report_on {
            out[0] |= 4;
            out.push(policy.0);
        }
        Ok(out)
    }
}

impl PolicyGrant {
    fn parse(reader: &mut Reader<'_>) -> Result<Self, Error> {
        let mut grant = Self::new(Policy(reader.u8()?));
        let has_purse = reader.u8()? & 0x80 != 0;
        match grant.policy {
            policy if policy.has_cost() => grant.cost = reader.u16()?,
            Policy::LIVE_TEK_COUNTER => {
                let field = reader.u24()?;
                (grant.count, grant.keep_credit) = (Credit::unpack(field, 23, 22), field >> 22 & 1 != 0);
            }
            Policy::PLAYBACK_TEK_COUNTER => grant.count = Credit::unpack(reader.u24()?, 23, 23),
            Policy::PLAYBACK_COUNTER => grant.count = Credit::unpack(reader.u8()?.into(), 7, 7),
            _ => {}
        }
        if has_purse {
            grant.purse = Some(Credit::unpack(reader.u32()?, 31, 31));
        }
        Ok(grant)
    }

    fn emit(&self, out: &mut Vec<u8>) -> Result<(), Error> {
        out.extend([self.policy.0, u8::from(self.purse.is_some()) << 7]);
        let (field, width) = match self.policy {
            policy if policy.has_cost() => (self.cost.into(), 2),
            Policy::LIVE_TEK_COUNTER => (self.count.pack(23, 22)? | u32::from(self.keep_credit) << 22, 3),
            Policy::PLAYBACK_TEK_COUNTER => (self.count.pack(23, 23)?, 3),
            Policy::PLAYBACK_COUNTER => (self.count.pack(7, 7)?, 1),
            _ => (0, 0),
        };
        out.extend_from_slice(&field.to_be_bytes()[4 - width..]);
        if let Some(purse) = self.purse {
            out.extend(purse.pack(31, 31)?.to_be_bytes());
        }
        Ok(())
    }
}
