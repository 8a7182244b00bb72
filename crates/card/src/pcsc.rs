//! Real readers, through PC/SC. The card is shared with other programs and never reset.

use std::{
    ffi::CString,
    string::{String, ToString},
    time::Duration,
    vec::Vec,
};

use ::pcsc::{Context, Disposition, Error, Protocols, ReaderState, Scope, ShareMode, State};

use crate::{Exchange, Protocol, ResponseBuffer, Transport, TransportError};

/// A reader, as [`readers`] lists it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Reader {
    /// Its name.
    pub name: String,
    /// The answer to reset of the card in it, if there is one.
    pub atr: Option<Vec<u8>>,
}

/// The readers that are connected. No reader at all is an error.
pub fn readers() -> Result<Vec<Reader>, TransportError> {
    let context = Context::establish(Scope::User)?;
    let names = context.list_readers_owned()?;
    if names.is_empty() {
        return Err(TransportError::NoReader);
    }
    let mut states: Vec<_> = names.into_iter().map(|name| ReaderState::new(name, State::UNAWARE)).collect();
    context.get_status_change(Duration::ZERO, &mut states)?;
    let describe = |state: &ReaderState| Reader {
        name: state.name().to_string_lossy().into_owned(),
        atr: state.event_state().contains(State::PRESENT).then(|| state.atr().to_vec()),
    };
    Ok(states.iter().map(describe).collect())
}

/// The reader with this name, or else the only one that has a card among those whose name contains it.
fn choose(readers: &[Reader], wanted: Option<&str>) -> Result<String, TransportError> {
    let wanted = wanted.unwrap_or_default().trim();
    if readers.iter().any(|reader| reader.name == wanted) {
        return Ok(wanted.into());
    }
    let names = |readers: &[&Reader]| readers.iter().map(|reader| reader.name.clone()).collect();
    let part = wanted.to_lowercase();
    let (matching, others): (Vec<_>, Vec<_>) = readers.iter().partition(|it| it.name.to_lowercase().contains(&part));
    if matching.is_empty() {
        return Err(TransportError::UnknownReader { wanted: wanted.into(), readers: names(&others) });
    }
    let loaded: Vec<_> = matching.into_iter().filter(|reader| reader.atr.is_some()).collect();
    match loaded[..] {
        [] => Err(TransportError::NoCard),
        [only] => Ok(only.name.clone()),
        _ => Err(TransportError::SeveralReaders(names(&loaded))),
    }
}

/// A card in a PC/SC reader. After a reset, a removal or a restart of the service it connects again by itself.
pub struct Pcsc {
    reader: String,
    card: Option<::pcsc::Card>,
    protocol: Protocol,
}

impl Pcsc {
    /// Connects to the card in `reader`: a name or a part of one. Without a name, to the only card there is.
    pub fn connect(reader: Option<&str>) -> Result<Self, TransportError> {
        let mut connection = Self { reader: choose(&readers()?, reader)?, card: None, protocol: Protocol::T0 };
        connection.attach()?;
        Ok(connection)
    }

    /// The reader's full name.
    pub fn reader(&self) -> &str {
        &self.reader
    }

    fn attach(&mut self) -> Result<(), TransportError> {
        let name = CString::new(self.reader.as_str()).map_err(|_| TransportError::NoReader)?;
        let card = Context::establish(Scope::User)?.connect(&name, ShareMode::Shared, Protocols::ANY)?;
        let t1 = card.status2_owned().is_ok_and(|status| status.protocol2() == Some(::pcsc::Protocol::T1));
        self.protocol = if t1 { Protocol::T1 } else { Protocol::T0 };
        self.card = Some(card);
        Ok(())
    }

    fn detach(&mut self) {
        // Dropping the handle would reset the card for every other program.
        if let Some(Err((card, _))) = self.card.take().map(|card| card.disconnect(Disposition::LeaveCard)) {
            // Only a dead service refuses to disconnect, and then the drop cannot reset anything.
            drop(card);
        }
    }

    /// Connects again after a failure. The card may have been reset meanwhile, so that is what success reports.
    fn reattach(&mut self) -> TransportError {
        self.detach();
        match self.attach() {
            Ok(()) => TransportError::Reset,
            Err(TransportError::NoCard) => TransportError::Removed,
            Err(error) => error,
        }
    }
}

impl Transport for Pcsc {
    fn transmit(&mut self, command: &[u8], response: &mut ResponseBuffer) -> Result<usize, TransportError> {
        let mut result = Err(TransportError::Cancelled);
        self.transaction(&mut |exchange| result = exchange(command, response))?;
        result
    }

    fn transaction(&mut self, body: &mut dyn FnMut(&mut Exchange<'_>)) -> Result<(), TransportError> {
        let Some(transaction) = self.card.as_mut().and_then(|card| card.transaction().ok()) else {
            return Err(self.reattach());
        };
        let mut broken = false;
        body(&mut |command, response| {
            let result = match transaction.transmit(command, response) {
                // A virtual reader gives an empty answer for a card that has just gone.
                Ok([]) => Err(TransportError::Unresponsive),
                Ok(answer) => Ok(answer.len()),
                Err(error) => Err(error.into()),
            };
            broken |= result.is_err();
            result
        });
        drop(transaction);
        if broken {
            self.detach();
        }
        Ok(())
    }

    fn protocol(&self) -> Protocol {
        self.protocol
    }
}

impl Drop for Pcsc {
    fn drop(&mut self) {
        self.detach();
    }
}

impl From<Error> for TransportError {
    fn from(error: Error) -> Self {
        match error {
            Error::ResetCard => Self::Reset,
            Error::RemovedCard => Self::Removed,
            Error::NoSmartcard => Self::NoCard,
            Error::NoService | Error::ServiceStopped => Self::NoService,
            Error::NoReadersAvailable | Error::ReaderUnavailable | Error::UnknownReader => Self::NoReader,
            Error::SharingViolation => Self::InUse,
            Error::UnresponsiveCard | Error::UnpoweredCard | Error::NotTransacted | Error::Timeout => {
                Self::Unresponsive
            }
            other => Self::Failed(other.to_string()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::vec;

    fn reader(name: &str, loaded: bool) -> Reader {
        Reader { name: name.into(), atr: loaded.then(|| vec![0x3B]) }
    }

    #[test]
    fn a_reader_is_chosen_by_its_card_or_by_part_of_its_name() {
        let one_card = [reader("Acme 00", false), reader("Acme 01", true)];
        assert_eq!(choose(&one_card, None).unwrap(), "Acme 01");
        assert_eq!(choose(&one_card, Some(" acme ")).unwrap(), "Acme 01");
        assert_eq!(choose(&one_card, Some("00")), Err(TransportError::NoCard));
        assert!(matches!(choose(&one_card, Some("Other")), Err(TransportError::UnknownReader { .. })));

        let two_cards = [reader("Acme", true), reader("Acme 2", true)];
        assert_eq!(choose(&two_cards, Some("Acme")).unwrap(), "Acme");
        assert_eq!(choose(&two_cards, None), Err(TransportError::SeveralReaders(vec!["Acme".into(), "Acme 2".into()])));
    }
}
