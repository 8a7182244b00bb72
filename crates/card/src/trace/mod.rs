//! Watching a conversation with the card. Nothing here ever holds out a PIN or a key.
//!
//! ```
//! use bcast_card::trace::Decoder;
//!
//! let event = Decoder::default().decode(b"\x00\x20\x00\x01\x084711\xFF\xFF\xFF\xFF", Ok(&[0x63, 0xC2]));
//! assert_eq!(event.request, "VERIFY PIN 01");
//! assert_eq!(event.command_hex(), "0020000108****************");
//! ```

mod decode;
#[cfg(feature = "std")]
mod gsmtap;

pub use decode::{Decoder, Event};
#[cfg(feature = "std")]
pub use gsmtap::Gsmtap;

use crate::{Exchange, Protocol, ResponseBuffer, Transport, TransportError};

/// A transport that shows each of its exchanges to an observer.
pub struct Traced<T, F> {
    inner: T,
    watcher: Watcher<F>,
}

struct Watcher<F> {
    decoder: Decoder,
    observer: F,
}

impl<F: FnMut(&Event)> Watcher<F> {
    fn see(&mut self, command: &[u8], response: &ResponseBuffer, result: &Result<usize, TransportError>) {
        let answer = result.as_ref().map(|&length| response.get(..length).unwrap_or_default());
        (self.observer)(&self.decoder.decode(command, answer));
    }
}

impl<T: Transport, F: FnMut(&Event)> Traced<T, F> {
    /// Wraps `inner`.
    pub fn new(inner: T, observer: F) -> Self {
        Self { inner, watcher: Watcher { decoder: Decoder::default(), observer } }
    }
}

impl<T: Transport, F: FnMut(&Event)> Transport for Traced<T, F> {
    fn transmit(&mut self, command: &[u8], response: &mut ResponseBuffer) -> Result<usize, TransportError> {
        let result = self.inner.transmit(command, response);
        self.watcher.see(command, response, &result);
        result
    }

    fn transaction(&mut self, body: &mut dyn FnMut(&mut Exchange<'_>)) -> Result<(), TransportError> {
        self.inner.transaction(&mut |exchange| {
            body(&mut |command, response| {
                let result = exchange(command, response);
                self.watcher.see(command, response, &result);
                result
            });
        })
    }

    fn protocol(&self) -> Protocol {
        self.inner.protocol()
    }
}
