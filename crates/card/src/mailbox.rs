//! Where the client's logic meets whoever drives it.
//!
//! The logic is written once, as `async fn`s that wait for nothing but this mailbox. The blocking `Card` and the
//! non-blocking `Driver` both poll it, take the request that it left here, and put the reply in its place.

use alloc::vec::Vec;
use core::{
    cell::Cell,
    future::poll_fn,
    task::{Context, Poll, Waker},
};

use zeroize::Zeroizing;

use crate::{Pin, PinRequest, Protocol, TransportError};

/// Bytes that may hold a key or a PIN.
pub(crate) type Bytes = Zeroizing<Vec<u8>>;

pub(crate) enum Request {
    Transmit(Bytes),
    Pin(PinRequest),
}

pub(crate) enum Reply {
    Response(Bytes),
    /// `sent` is false when the command is known not to have reached the card.
    Failed {
        error: TransportError,
        sent: bool,
    },
    Pin(Option<Pin>),
}

impl Reply {
    pub(crate) fn from_exchange(result: Result<&[u8], TransportError>) -> Self {
        match result {
            Ok(response) => Self::Response(Zeroizing::new(response.to_vec())),
            Err(error) => Self::Failed { error, sent: true },
        }
    }
}

pub(crate) enum Progress<T> {
    Wants(Request),
    Done(T),
}

pub(crate) struct Mailbox {
    pub(crate) protocol: Protocol,
    request: Cell<Option<Request>>,
    reply: Cell<Option<Reply>>,
}

impl Mailbox {
    pub(crate) fn new(protocol: Protocol) -> Self {
        Self { protocol, request: Cell::new(None), reply: Cell::new(None) }
    }

    pub(crate) fn ask(&self, request: Request) -> impl Future<Output = Reply> {
        self.request.set(Some(request));
        poll_fn(|_| self.reply.take().map_or(Poll::Pending, Poll::Ready))
    }

    /// Hands `work` the reply to its last request, and runs it as far as the next.
    pub(crate) fn resume<T>(
        &self,
        mut work: core::pin::Pin<&mut (dyn Future<Output = T> + '_)>,
        reply: Option<Reply>,
    ) -> Progress<T> {
        self.reply.set(reply);
        loop {
            if let Poll::Ready(result) = work.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
                return Progress::Done(result);
            }
            if let Some(request) = self.request.take() {
                return Progress::Wants(request);
            }
            // Resumed without the reply that it waits for.
            self.reply.set(Some(Reply::Failed { error: TransportError::Cancelled, sent: true }));
        }
    }
}
