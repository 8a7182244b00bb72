//! The card profile: what a card is when it leaves the factory.

use bcast_card::{CardKind, Pin, TerminalKeys, gba::Identity, wire::files};
use bcast_mikey::{Key, Smk};
use bcast_text::Hex;
use zeroize::Zeroizing;

use crate::{
    keys::{MAX_SMK_NAME, MAX_SMKS},
    settings::{self, SettingsError, Table, quoted},
};

const KINDS: [(&str, CardKind); 4] = [
    ("bcast-usim", CardKind::BcastUsim),
    ("bsim", CardKind::Bsim),
    ("mbms-usim", CardKind::MbmsUsim),
    ("usim", CardKind::Usim),
];

/// A card's kind, subscriber and secrets.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Profile {
    /// Its applications and services.
    pub kind: CardKind,
    /// The subscriber.
    pub identity: Identity,
    /// The subscriber's long-term key.
    pub k: Key,
    /// Milenage's operator constant, as derived for this key.
    pub opc: Key,
    /// The PIN, if it is enabled. It has three tries.
    pub pin: Option<Pin>,
    /// The code that unblocks either PIN. Without it they cannot be unblocked. It has ten tries.
    pub puk: Option<Pin>,
    /// Subscriber keys as GBA would have left them.
    pub smks: Vec<ProfileSmk>,
    /// Parental control.
    pub parental: Parental,
}

/// A subscriber key, with the two names that an LTKM finds it by.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ProfileSmk {
    /// The issuer's FQDN.
    pub issuer: String,
    /// The B-TID.
    pub btid: String,
    /// The key.
    pub key: Smk,
}

/// Parental control. The default allows everything.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Parental {
    /// The PIN that lifts a block until the card is reset.
    pub pin: Option<Pin>,
    /// Rating types with the level granted in each. A type not listed is allowed.
    pub levels: Vec<(u8, u8)>,
}

impl Profile {
    /// A card with no PIN and no keys but K. The IMSI has a two-digit MNC.
    pub fn new(kind: CardKind, imsi: &str, k: Key, opc: Key) -> Result<Self, SettingsError> {
        let identity = Identity::new(imsi, 2).ok_or_else(|| SettingsError::new("an IMSI is 6 to 15 digits"))?;
        Ok(Self { kind, identity, k, opc, pin: None, puk: None, smks: Vec::new(), parental: Parental::default() })
    }

    /// Reads a profile's TOML, in any common encoding.
    pub fn parse(file: &[u8]) -> Result<Self, SettingsError> {
        settings::parse(file, |table| {
            let kind = table.need("kind", |table, name| table.converted(name, kind_named))?;
            let imsi = table.need("imsi", Table::text)?.replace([' ', '-'], "");
            let mnc_length = table.number("mnc_length")?.unwrap_or(2);
            let identity = Identity::new(&imsi, mnc_length).ok_or_else(|| match mnc_length {
                2 | 3 => table.error("imsi", "must be 6 to 15 digits"),
                _ => table.error("mnc_length", "must be 2 or 3"),
            })?;
            let (k, opc) = (table.need("k", Table::parsed)?, table.need("opc", Table::parsed)?);
            let (pin, puk) = (table.converted("pin", Pin::new)?, table.converted("puk", Pin::new)?);
            let smks = table.tables("smk", read_smk)?;
            if smks.len() > MAX_SMKS {
                return Err(table.error(
                    "smk",
                    format_args!("is given more than {MAX_SMKS} times, which is all that a card holds"),
                ));
            }
            let mut parental = table.tables("parental", read_parental)?;
            if parental.len() > 1 {
                return Err(table.error("parental", "is given twice; keep one"));
            }
            Ok(Self { kind, identity, k, opc, pin, puk, smks, parental: parental.pop().unwrap_or_default() })
        })
    }

    /// The profile as TOML, secrets included.
    pub fn to_toml(&self) -> Zeroizing<String> {
        let pin_line = |name: &str, pin: &Option<Pin>| {
            let digits = |pin: &Pin| {
                pin.expose()
                    .iter()
                    .filter(|byte| byte.is_ascii_digit())
                    .map(|&byte| char::from(byte))
                    .collect::<String>()
            };
            pin.as_ref().map(|pin| format!("{name} = \"{}\"\n", digits(pin))).unwrap_or_default()
        };
        let kind = KINDS.iter().find(|kind| kind.1 == self.kind).map_or("", |kind| kind.0);
        let mut text = Zeroizing::new(format!("format = 1\nkind = \"{kind}\"\nimsi = \"{}\"\n", self.identity.imsi()));
        if self.identity.mnc_length() != 2 {
            *text += "mnc_length = 3\n";
        }
        *text += &format!("k = \"{}\"\nopc = \"{}\"\n", Hex(self.k.expose()), Hex(self.opc.expose()));
        *text += &(pin_line("pin", &self.pin) + &pin_line("puk", &self.puk));
        for ProfileSmk { issuer, btid, key } in &self.smks {
            *text += &format!(
                "\n[[smk]]\nissuer = {}\nbtid = {}\nkey = \"{}\"\n",
                quoted(issuer),
                quoted(btid),
                Hex(key.expose())
            );
        }
        if self.parental != Parental::default() {
            let level =
                |(rating_type, granted): &(u8, u8)| format!("{{ rating_type = {rating_type}, granted = {granted} }}");
            let levels: Vec<_> = self.parental.levels.iter().map(level).collect();
            *text +=
                &format!("\n[parental]\n{}levels = [{}]\n", pin_line("pin", &self.parental.pin), levels.join(", "));
        }
        text
    }

    /// Adds a plain USIM's subscriber keys to the terminal's, which is where GBA_ME would have left them.
    pub fn add_terminal_keys(&self, keys: &mut TerminalKeys) {
        for smk in self.smks.iter().filter(|_| self.kind == CardKind::Usim) {
            keys.add_smk(&smk.issuer, &smk.btid, smk.key.clone());
        }
    }
}

fn kind_named(name: &str) -> Result<CardKind, &'static str> {
    let name = name.replace(['_', ' '], "-");
    let known = KINDS.iter().find(|kind| kind.0.eq_ignore_ascii_case(&name));
    known.map(|kind| kind.1).ok_or("the kinds are bcast-usim, bsim, mbms-usim and usim")
}

fn read_smk(table: &mut Table<'_>) -> Result<ProfileSmk, SettingsError> {
    let (issuer, btid) = (table.need("issuer", Table::text)?, table.need("btid", Table::text)?);
    if files::smk_name(issuer, btid).len() > MAX_SMK_NAME {
        return Err(table.error("btid", "and `issuer` together are too long for a record of EF_MUK"));
    }
    Ok(ProfileSmk { issuer: issuer.into(), btid: btid.into(), key: table.need("key", Table::parsed)? })
}

fn read_parental(table: &mut Table<'_>) -> Result<Parental, SettingsError> {
    let level =
        |table: &mut Table<'_>| Ok((table.need("rating_type", Table::number)?, table.need("granted", Table::number)?));
    Ok(Parental { pin: table.converted("pin", Pin::new)?, levels: table.tables("levels", level)? })
}
