//! The way to the card: one APDU out, one answer back.

use alloc::boxed::Box;

/// A cause in words. On bare metal it is a `&'static str`, so that errors need no code to clone or drop them.
#[cfg(not(target_os = "none"))]
pub type Cause = alloc::string::String;
/// A cause in words.
#[cfg(target_os = "none")]
pub type Cause = &'static str;

#[cfg(not(target_os = "none"))]
type ReaderNames = alloc::vec::Vec<Cause>;
#[cfg(target_os = "none")]
type ReaderNames = &'static [Cause];

/// The longest answer to a short APDU: 256 bytes and the status word.
pub const MAX_RESPONSE: usize = 258;

/// Room for one answer.
pub type ResponseBuffer = [u8; MAX_RESPONSE];

/// [`Transport::transmit`] as a closure, which is how a transaction's body reaches the card.
pub type Exchange<'a> = dyn FnMut(&[u8], &mut ResponseBuffer) -> Result<usize, TransportError> + 'a;

/// The ISO 7816-3 protocol between reader and card.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Protocol {
    /// A command that carries data has no Le byte; its answer is fetched with GET RESPONSE.
    #[default]
    T0,
    /// Commands go as whole APDUs.
    T1,
}

/// A card driver. It moves bytes and nothing else: GET RESPONSE, `6Cxx` and chaining are the client's work.
pub trait Transport {
    /// Sends one command and stores the answer, status word included. Returns the answer's length.
    ///
    /// After an error the client takes it that the card may have run the command, and selects its application again.
    fn transmit(&mut self, command: &[u8], response: &mut ResponseBuffer) -> Result<usize, TransportError>;

    /// Runs `body` once while no other program can use the card. An error means that `body` did not run.
    fn transaction(&mut self, body: &mut dyn FnMut(&mut Exchange<'_>)) -> Result<(), TransportError> {
        body(&mut |command, response| self.transmit(command, response));
        Ok(())
    }

    /// The protocol in use.
    fn protocol(&self) -> Protocol {
        Protocol::T0
    }
}

macro_rules! forward_transport {
    ($pointer:ty) => {
        impl<T: Transport + ?Sized> Transport for $pointer {
            fn transmit(&mut self, command: &[u8], response: &mut ResponseBuffer) -> Result<usize, TransportError> {
                (**self).transmit(command, response)
            }

            fn transaction(&mut self, body: &mut dyn FnMut(&mut Exchange<'_>)) -> Result<(), TransportError> {
                (**self).transaction(body)
            }

            fn protocol(&self) -> Protocol {
                (**self).protocol()
            }
        }
    };
}
forward_transport!(Box<T>);
forward_transport!(&mut T);

/// Why a command did not reach the card, or its answer did not come back.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum TransportError {
    /// The card was reset, and is ready to be used from the start.
    #[error("the card keeps being reset; close the other programs that use it")]
    Reset,
    /// The card left the reader.
    #[error("the card was taken out of the reader; put it back")]
    Removed,
    /// The reader is empty.
    #[error("there is no card in the reader; insert one")]
    NoCard,
    /// The PC/SC service is not running.
    #[error("the smartcard service is not running; start pcscd")]
    NoService,
    /// No reader is connected.
    #[error("no card reader was found; plug one in")]
    NoReader,
    /// No reader has the name asked for.
    #[error("no reader is called {wanted:?}; the readers are {readers:?}")]
    UnknownReader {
        /// The name asked for.
        wanted: Cause,
        /// The readers that are connected.
        readers: ReaderNames,
    },
    /// More than one reader could be meant.
    #[error("several readers could be meant: {0:?}; name one of them")]
    SeveralReaders(ReaderNames),
    /// Another program has the card to itself.
    #[error("another program has the card to itself; close that program")]
    InUse,
    /// The card is mute.
    #[error("the card does not answer; take it out, clean its contacts and put it back")]
    Unresponsive,
    /// The caller gave up on the operation.
    #[error("the card operation was cancelled")]
    Cancelled,
    /// Any other failure, in the driver's words.
    #[error("the card or its reader failed: {0}")]
    Failed(Cause),
}
