//! LTKMs that the issuer pushes over UDP.

use std::{
    io::{self, ErrorKind},
    net::{SocketAddr, UdpSocket},
    time::Duration,
};

use bcast_card::{Card, MAX_MESSAGE, Transport};

use crate::{Error, Installed};

/// The UDP port to which issuers push LTKMs. Unconfirmed.
pub const LTKM_PORT: u16 = 4359;

/// A socket for pushed LTKMs. Anyone can send to it; the card decides what is genuine, and only that is answered.
#[derive(Debug)]
pub struct LtkmListener(UdpSocket);

/// A datagram that may be an LTKM.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Pushed {
    /// Its content.
    pub message: Vec<u8>,
    /// Its sender, to whom a verification goes.
    pub from: SocketAddr,
}

impl LtkmListener {
    /// Listens at `address`.
    pub fn bind(address: SocketAddr) -> io::Result<Self> {
        UdpSocket::bind(address).map(Self)
    }

    /// The address in use, with its port if 0 was asked for.
    pub fn address(&self) -> io::Result<SocketAddr> {
        self.0.local_addr()
    }

    /// The next datagram, or `None` if none comes in time. It needs no card, so it can wait on a thread of its own.
    pub fn receive(&self, timeout: Duration) -> io::Result<Option<Pushed>> {
        self.0.set_read_timeout(Some(timeout.max(Duration::from_micros(1))))?;
        // One byte more than a card takes, so that a longer one is refused and not cut to fit.
        let mut message = vec![0; MAX_MESSAGE + 1];
        match self.0.recv_from(&mut message) {
            Ok((length, from)) => Ok(Some(Pushed { message: message[..length].into(), from })),
            // Windows reports a reset here when an earlier verification found nobody listening.
            Err(error)
                if matches!(
                    error.kind(),
                    ErrorKind::WouldBlock | ErrorKind::TimedOut | ErrorKind::Interrupted | ErrorKind::ConnectionReset
                ) =>
            {
                Ok(None)
            }
            Err(error) => Err(error),
        }
    }

    /// Hands a datagram to the card, and returns the card's verification to its sender.
    pub fn install<T: Transport>(&self, card: &mut Card<T>, pushed: &Pushed) -> Result<Installed, bcast_card::Error> {
        // Noise is not worth the card's time.
        bcast_mikey::wire::Message::parse(&pushed.message)?;
        Ok(Installed::new(&pushed.message, card.send_ltkm(&pushed.message)?, |message| {
            let sent = self.0.send_to(&message, pushed.from);
            sent.map(drop).map_err(|error| Error::System(format!("cannot send to {}: {error}", pushed.from)))
        }))
    }
}
