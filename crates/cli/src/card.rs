//! `bcast card`.

use crate::{
    card_options::{self, CardOptions, readers},
    failure::{Exit, Failure},
    inputs,
};
use bcast_card::{AnyCard, CardKind, Error, HeldSmk, Pin, PinKind};
use bcast_mikey::{KeyDomain, Ltkm, Stkm};
use bcast_text::Hex;
use std::path::{Path, PathBuf};

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    card: CardOptions,
}

#[derive(clap::Subcommand)]
enum Command {
    /// List the PC/SC readers
    Readers,
    /// Show the card's applications, subscriber and bootstrapping
    Info,
    /// List the keys that the card holds, by name
    Keys,
    /// Send long-term key messages
    Ltkm {
        /// A file, or a folder's files in name order
        #[arg(value_name = "PATH", required = true)]
        paths: Vec<PathBuf>,
    },
    /// Send short-term key messages. The card may charge for each, and may give each key only once
    Stkm {
        /// A file, or a folder's files in name order
        #[arg(value_name = "PATH", required = true)]
        paths: Vec<PathBuf>,
        /// Send these LTKMs first; repeatable
        #[arg(long, value_name = "PATH")]
        ltkm: Vec<PathBuf>,
        /// Print each TEK. An STKM whose usage rules forbid export is then not sent
        #[arg(long, visible_alias = "show-key")]
        show_tek: bool,
    },
    /// Delete keys
    #[command(group = clap::ArgGroup::new("keys").required(true).multiple(true))]
    Delete {
        /// All service keys of a key group, with its purses: domain and group in hex, such as 00f110:0001
        #[arg(long, value_name = "DOMAIN:GROUP", value_parser = key_group, group = "keys")]
        group: Vec<(KeyDomain, u16)>,
        /// The subscriber keys shared with this issuer, or the one with this B-TID
        #[arg(long, value_name = "NAME", group = "keys")]
        smk: Vec<String>,
    },
    /// Set a new PIN by the PUK. They come from a prompt, or from BCAST_PUK and BCAST_NEW_PIN
    Unblock {
        /// The parental PIN, not the card's
        #[arg(long)]
        parental: bool,
    },
}

pub fn key_group(text: &str) -> Result<(KeyDomain, u16), bcast_text::Error> {
    bcast_text::hex_array(text).map(|[a, b, c, high, low]| (KeyDomain([a, b, c]), u16::from_be_bytes([high, low])))
}

pub fn run(Args { command, card }: Args) -> Result<(), Failure> {
    match command {
        Command::Readers => list_readers(),
        Command::Info => info(&mut card.require()?),
        Command::Keys => keys(&mut card.require()?),
        Command::Ltkm { paths } => each_message(&mut card.require()?, &paths, send_ltkm),
        Command::Stkm { paths, ltkm, show_tek } => {
            let mut card = card.require()?;
            each_message(&mut card, &ltkm, |card, message| match card.send_ltkm(message) {
                Ok(_) | Err(Error::StaleLtkm) => Ok(None),
                Err(error) => Err(error.into()),
            })?;
            each_message(&mut card, &paths, |card, message| send_stkm(card, message, show_tek))
        }
        Command::Delete { group, smk } => delete(&mut card.require()?, &group, &smk),
        Command::Unblock { parental } => {
            let kind = if parental { PinKind::Parental } else { PinKind::Card };
            let mut card = card.connect()?.0;
            card.unblock(kind, &code("BCAST_PUK", "The PUK")?, &code("BCAST_NEW_PIN", "The new PIN")?)?;
            say!("The {kind} is set, and has all its tries again.");
            Ok(())
        }
    }
}

fn code(variable: &str, what: &str) -> Result<Pin, Failure> {
    let missing = || Failure::new(Exit::Usage, format_args!("set {variable}, or run this in a terminal"));
    card_options::pin_variable(variable)?.or_else(|| card_options::prompt(what)).ok_or_else(missing)
}

fn list_readers() -> Result<(), Failure> {
    for (name, atr) in readers::list()? {
        say!("{name}: {}", atr.map_or("no card".into(), |atr| format!("card with ATR {}", Hex(&atr))));
    }
    Ok(())
}

fn info(card: &mut AnyCard) -> Result<(), Failure> {
    let info = card.info()?;
    say!("Kind:          {}", info.kind);
    say!("ICCID:         {}", info.iccid);
    for application in info.usim.iter().chain(&info.bsim) {
        say!("Application:   {} {}", Hex(&application.aid), application.label);
    }
    say!("PIN:           {}", if info.pin_enabled { "enabled" } else { "not enabled" });
    let place = if info.kind == CardKind::Usim { "terminal" } else { "card" };
    say!("Key messages:  {}, opened in the {place}", if info.kind.is_bcast() { "BCAST and MBMS" } else { "MBMS only" });
    if info.usim.is_some() {
        let identity = card.identity()?;
        say!("IMSI:          {}", identity.imsi());
        say!("IMPI:          {}", identity.impi());
        say!("GBA:           {}", if info.gba_u { "GBA_U" } else { "GBA_ME" });
        let bootstrap = card.gba_bootstrap()?;
        say!("Bootstrapped:  {}", bootstrap.map_or("no".into(), |it| format!("{}, until {}", it.btid, it.lifetime)));
    }
    Ok(())
}

fn keys(card: &mut AnyCard) -> Result<(), Failure> {
    let held = card.keys()?;
    say!("Subscriber keys (SMK): {}", held.smks.len());
    for smk in &held.smks {
        say!("  issuer {}  B-TID {}  last LTKM {}", smk.issuer, smk.btid, smk.counter);
    }
    say!("Service keys (SEK): {}", held.seks.len());
    for sek in &held.seks {
        say!("  {}  group {}:{:04x}  last STKM {}", sek.id, sek.domain, sek.id.group, sek.counter);
    }
    Ok(())
}

/// Goes on after a refusal, and fails with the first one. Card trouble ends it at once.
fn each_message(
    card: &mut AnyCard,
    paths: &[PathBuf],
    send: impl Fn(&mut AnyCard, &[u8]) -> Result<Option<String>, Failure>,
) -> Result<(), Failure> {
    let files = inputs::message_files(paths)?;
    if let ([], [folder, ..]) = (&files[..], paths) {
        return Err(Failure::new(Exit::NotDelivered, "this folder has no key messages").at(folder.display()));
    }
    let mut try_one =
        |file: &Path| send(card, &inputs::key_message(file)?).map_err(|failure| failure.at(file.display()));
    let mut failures = Vec::new();
    for file in &files {
        match try_one(file) {
            Ok(Some(result)) => say!("{}: {result}", file.display()),
            Ok(None) => {}
            Err(failure) => failures.push(failure),
        }
        if failures.last().is_some_and(|failure| failure.exit == Exit::Card) {
            break;
        }
    }
    let (Some(exit), Some(last)) = (failures.first().map(|first| first.exit), failures.pop()) else { return Ok(()) };
    failures.iter().for_each(|failure| note!("bcast: {}", failure.message));
    Err(Failure { exit, ..last })
}

fn send_ltkm(card: &mut AnyCard, message: &[u8]) -> Result<Option<String>, Failure> {
    if Ltkm::parse(message).is_err() && Stkm::parse(message).is_ok() {
        return Err(Failure::new(Exit::Malformed, "this is an STKM; send it with `bcast card stkm`"));
    }
    let receipt = card.send_ltkm(message)?;
    let mut line = String::from("the card took the LTKM");
    if let Ok(ltkm) = Ltkm::parse(message) {
        line += &format!(" for {}", describe_ltkm(&ltkm));
    }
    if let Some(status) = receipt.status {
        line += &format!("; BCAST status {status:02X}");
    }
    if let Some(reply) = receipt.message {
        line += &format!("; its message for the issuer is {}", Hex(&reply));
    }
    Ok(Some(line))
}

pub fn describe_ltkm(ltkm: &Ltkm) -> String {
    let terms = match ltkm.bcast.as_ref().map(|data| &data.grant) {
        Some(Some(grant)) => format!("policy {}", grant.policy),
        Some(None) => "no policy".into(),
        None => "plain MBMS".into(),
    };
    format!("service key {} {}, {terms}", ltkm.domain, ltkm.sek)
}

fn send_stkm(card: &mut AnyCard, message: &[u8], show: bool) -> Result<Option<String>, Failure> {
    let stkm = Stkm::parse(message).map_err(|error| match Ltkm::parse(message) {
        Ok(_) => Failure::new(Exit::Malformed, "this is an LTKM; send it with `bcast card ltkm`"),
        Err(_) => Error::from(error).into(),
    })?;
    // The card's MAC check covers these rules, so an STKM altered to loosen them gives no key.
    if let Some(data) = stkm.bcast.as_ref().filter(|data| show && !data.protection.allows_export()) {
        let why = format!("the usage rules ({}) forbid showing this TEK; leave out --show-tek", data.protection);
        return Err(Failure::new(Exit::Forbidden, why));
    }
    let material = card.send_stkm(message)?;
    let mut line = format!("the card gave TEK {}", stkm.id);
    if show {
        line += &format!(" = {}", Hex(material.key.expose()));
        line.extend(material.salt.map(|salt| format!(", salt {}", Hex(salt.expose()))));
    }
    if stkm.bcast.as_ref().is_some_and(|data| data.terminal_binding) {
        line += ", still wrapped under a Terminal Binding Key";
    }
    Ok(Some(line))
}

fn delete(card: &mut AnyCard, groups: &[(KeyDomain, u16)], smks: &[String]) -> Result<(), Failure> {
    for &(domain, group) in groups {
        let name = format!("key group {domain}:{group:04x}");
        card.delete_key_group(domain, group).map_err(|error| Failure::from(error).at(&name))?;
        say!("Deleted {name}.");
    }
    for name in smks.iter().map(|name| name.trim()) {
        let mut named: Vec<HeldSmk> = card.keys()?.smks;
        named.retain(|smk| smk.issuer.eq_ignore_ascii_case(name) || smk.btid == name);
        if named.is_empty() {
            return Err(
                Failure::new(Exit::NoKey, "the card holds no such subscriber key; see `bcast card keys`").at(name)
            );
        }
        for smk in named {
            card.delete_smk(&smk.issuer, &smk.btid)?;
            say!("Deleted the subscriber key {} of {}.", smk.btid, smk.issuer);
        }
    }
    Ok(())
}
