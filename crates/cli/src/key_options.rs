//! The options that say where keys come from.

use crate::{
    card_options::CardOptions,
    failure::{Exit, Failure},
    inputs,
};
use bcast_mikey::Key;
use bcast_receiver::{Error, ErrorKind, Keyring, KnownKey, KnownKeys};
use std::path::{Path, PathBuf};
use zeroize::Zeroizing;

#[derive(clap::Args)]
#[command(next_help_heading = "Keys")]
pub struct KeyOptions {
    #[command(flatten)]
    card: CardOptions,
    /// An LTKM for the card, or a folder of them in name order; repeatable
    #[arg(long, value_name = "PATH")]
    ltkm: Vec<PathBuf>,
    /// An STKM, or a folder of them; each goes to the card when its key is needed; repeatable
    #[arg(long, value_name = "PATH")]
    stkm: Vec<PathBuf>,
    // These two are parsed later, since the argument parser's errors would show the key.
    /// A Terminal Binding Key, with its ID in decimal; repeatable
    #[arg(long, value_name = "ID:HEX")]
    tbk: Vec<SecretText>,
    /// A key already known, for laboratory work: KID:HEX, TRACK:HEX, or HEX for media with one key; repeatable
    #[arg(long, value_name = "[KID:]HEX")]
    key: Vec<SecretText>,
}

#[derive(Clone)]
struct SecretText(Zeroizing<String>);

impl From<String> for SecretText {
    fn from(text: String) -> Self {
        Self(text.into())
    }
}

impl KeyOptions {
    pub fn keyring(&self) -> Result<Keyring, Failure> {
        let numbered = |option: &str, index: usize| format!("{option} number {}", index + 1);
        let keys = self
            .key
            .iter()
            .enumerate()
            .map(|(index, text)| text.0.parse::<KnownKey>().map_err(|error| error.at(numbered("--key", index))));
        let keys = KnownKeys::new(keys.collect::<Result<Vec<_>, _>>()?)?;
        let tbks = self
            .tbk
            .iter()
            .enumerate()
            .map(|(index, text)| tbk(&text.0).map_err(|failure| failure.at(numbered("--tbk", index))));
        let tbks = tbks.collect::<Result<Vec<_>, _>>()?;
        let (ltkms, stkms) = (inputs::message_files(&self.ltkm)?, inputs::message_files(&self.stkm)?);
        let most = bcast_terminal::Limits::default().keys;
        if stkms.len() > most {
            return Err(Failure::new(
                Exit::Malformed,
                format_args!("--stkm names more than {most} files, which is the limit; split the work"),
            ));
        }
        if self.card.card.is_none() && !ltkms.is_empty() {
            return Err(Failure::new(Exit::Usage, "--ltkm is for a card; name one with --card"));
        }

        let keyring = self.card.open()?.map_or_else(Keyring::default, Keyring::new);
        keyring.add_key_system(keys);
        tbks.into_iter().for_each(|(id, key)| keyring.add_tbk(id, key));
        ltkms
            .iter()
            .try_for_each(|file| tolerate(&keyring, file, keyring.send_ltkm(&inputs::key_message(file)?).map(drop)))?;
        stkms
            .iter()
            .try_for_each(|file| tolerate(&keyring, file, keyring.add_stkm(&inputs::key_message(file)?).map(drop)))?;
        Ok(keyring)
    }
}

/// A bad message must not block a good one. The keyring names it again if its key is missed. Only a card that
/// has gone ends the command.
fn tolerate(keyring: &Keyring, file: &Path, outcome: Result<(), Error>) -> Result<(), Failure> {
    match outcome.map_err(|error| error.at(file.display())) {
        Err(error) if keyring.status().trouble.is_some() => return Err(error.into()),
        Err(error) => note!("warning: {error}"),
        Ok(()) => {}
    }
    Ok(())
}

fn tbk(text: &str) -> Result<(u32, Key), Failure> {
    let wrong = |cause: &dyn std::fmt::Display| {
        Failure::new(Exit::Usage, format_args!("{cause}; write ID:HEX, with the ID in decimal"))
    };
    let (id, key) = text.split_once(':').ok_or_else(|| wrong(&"it has no ID"))?;
    Ok((
        id.trim().parse().map_err(|_| wrong(&"its ID is not a number below 2^32"))?,
        key.parse().map_err(|error| wrong(&error))?,
    ))
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let exit = match error.kind() {
            ErrorKind::Usage => Exit::Usage,
            ErrorKind::Malformed => Exit::Malformed,
            ErrorKind::NoKey => Exit::NoKey,
            ErrorKind::Card => Exit::Card,
            ErrorKind::Integrity => Exit::Integrity,
            ErrorKind::Forbidden => Exit::Forbidden,
            _ => Exit::NotDelivered,
        };
        let hint = match error.refusal() {
            Some(bcast_receiver::Refusal::Card { error: bcast_card::Error::ParentalPinNeeded(_), .. }) => {
                "; set BCAST_PARENTAL_PIN, or run this in a terminal"
            }
            _ => "",
        };
        Self::new(exit, format_args!("{error}{hint}"))
    }
}
