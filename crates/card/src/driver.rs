//! The client for callers that cannot block.

use alloc::{boxed::Box, rc::Rc, vec::Vec};

use bcast_mikey::{KeyMaterial, SecretBytes};

use crate::{
    CardInfo, Counters, Error, LtkmReceipt, Pin, PinRequest, Protocol, TerminalKeys, TransportError,
    link::Link,
    mailbox::{Mailbox, Progress, Reply, Request},
    session::Session,
};

/// An operation to start. Each discovers the card first if that has not been done.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Job {
    /// As [`Card::info`](crate::Card::info).
    Open,
    /// As [`Card::send_ltkm`](crate::Card::send_ltkm).
    Ltkm(Vec<u8>),
    /// As [`Card::send_stkm`](crate::Card::send_stkm).
    Stkm(Vec<u8>),
}

/// What a [`Job`] of the same name gives.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Outcome {
    /// What the card is.
    Open(CardInfo),
    /// The card took the LTKM.
    Ltkm(LtkmReceipt),
    /// The TEK and its salt.
    Stkm(KeyMaterial),
}

/// What the caller must do next.
#[derive(Debug)]
pub enum Step {
    /// Send this APDU, which may hold a PIN, and call [`Driver::respond`].
    Transmit(SecretBytes),
    /// Get this PIN and call [`Driver::supply_pin`].
    Pin(PinRequest),
    /// Nothing: the job is over.
    Done(Result<Outcome, Error>),
}

/// The call is not the one that the last [`Step`] asked for. It has changed nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the card operation is not waiting for this call")]
pub struct OutOfTurn;

#[derive(Default)]
struct Idle {
    session: Session,
    counters: Counters,
}

type Work = core::pin::Pin<Box<dyn Future<Output = (Box<Idle>, Result<Outcome, Error>)>>>;

/// The logic of [`Card`](crate::Card), with the caller moving the APDUs. One job runs at a time.
///
/// ```
/// use bcast_card::{Driver, Error, Job, Protocol, Step};
///
/// let mut driver = Driver::new(Protocol::T0);
/// let mut step = driver.start(Job::Open)?;
/// let result = loop {
///     step = match step {
///         // This card has no files at all.
///         Step::Transmit(_apdu) => driver.respond(Ok(&[0x6A, 0x82]))?,
///         Step::Pin(_) => driver.supply_pin(None)?,
///         Step::Done(result) => break result,
///     };
/// };
/// assert_eq!(result, Err(Error::NoApplication));
/// # Ok::<(), bcast_card::OutOfTurn>(())
/// ```
pub struct Driver {
    mailbox: Rc<Mailbox>,
    /// Lent to `work` while a job runs.
    idle: Option<Box<Idle>>,
    work: Option<Work>,
    wants_pin: bool,
    counters: Counters,
}

impl Driver {
    /// A driver for a card that speaks `protocol`.
    pub fn new(protocol: Protocol) -> Self {
        let mailbox = Rc::new(Mailbox::new(protocol));
        Self { mailbox, idle: Some(Box::default()), work: None, wants_pin: false, counters: Counters::default() }
    }

    /// Starts a job, unless one is running.
    pub fn start(&mut self, job: Job) -> Result<Step, OutOfTurn> {
        let (mut idle, mailbox) = (self.idle.take().ok_or(OutOfTurn)?, Rc::clone(&self.mailbox));
        self.work = Some(Box::pin(async move {
            let (session, link) = (&mut idle.session, &mut Link::new(&mailbox, &mut idle.counters));
            let result = match &job {
                Job::Open => session.info(link).await.map(Outcome::Open),
                Job::Ltkm(message) => session.send_ltkm(link, message).await.map(Outcome::Ltkm),
                Job::Stkm(message) => session.send_stkm(link, message).await.map(Outcome::Stkm),
            };
            (idle, result)
        }));
        self.resume(None)
    }

    /// Hands back the card's answer, status word included, or why there was none.
    pub fn respond(&mut self, response: Result<&[u8], TransportError>) -> Result<Step, OutOfTurn> {
        if self.wants_pin { Err(OutOfTurn) } else { self.resume(Some(Reply::from_exchange(response))) }
    }

    /// Hands back the PIN, or `None` to go without.
    pub fn supply_pin(&mut self, pin: Option<Pin>) -> Result<Step, OutOfTurn> {
        if self.wants_pin { self.resume(Some(Reply::Pin(pin))) } else { Err(OutOfTurn) }
    }

    /// Abandons the running job, if there is one. Its last APDU counts as perhaps sent.
    pub fn cancel(&mut self) {
        while self.resume(Some(Reply::from_exchange(Err(TransportError::Cancelled)))).is_ok() {}
    }

    /// As [`Card::allow_resend`](crate::Card::allow_resend); between jobs only.
    pub fn allow_resend(&mut self) -> Result<(), OutOfTurn> {
        self.idle.as_mut().ok_or(OutOfTurn)?.session.unanswered.clear();
        Ok(())
    }

    /// The keys kept in the terminal for a plain USIM, to save or to replace; between jobs only.
    pub fn terminal_keys(&mut self) -> Result<&mut TerminalKeys, OutOfTurn> {
        Ok(&mut self.idle.as_mut().ok_or(OutOfTurn)?.session.terminal_keys)
    }

    /// The work of the jobs that are over.
    pub fn counters(&self) -> Counters {
        self.counters
    }

    fn resume(&mut self, reply: Option<Reply>) -> Result<Step, OutOfTurn> {
        let step = match self.mailbox.resume(self.work.as_mut().ok_or(OutOfTurn)?.as_mut(), reply) {
            Progress::Wants(Request::Transmit(apdu)) => Step::Transmit(apdu[..].into()),
            Progress::Wants(Request::Pin(request)) => Step::Pin(request),
            Progress::Done((idle, result)) => {
                (self.counters, self.idle, self.work) = (idle.counters, Some(idle), None);
                Step::Done(result)
            }
        };
        self.wants_pin = matches!(step, Step::Pin(_));
        Ok(step)
    }
}
