//! The blocking client.

use alloc::boxed::Box;
use core::pin::pin;

use bcast_mikey::{KeyDomain, KeyMaterial, Secret, SecretBytes};
use zeroize::Zeroizing;

use crate::{
    CardInfo, Cause, Counters, Error, HeldKeys, LtkmReceipt, MAX_RESPONSE, Pin, PinKind, Pins, TerminalKeys, Transport,
    TransportError,
    gba::{Bootstrap, ChallengeAnswer, Identity},
    link::Link,
    mailbox::{Mailbox, Progress, Reply, Request},
    session::Session,
    wire::StatusWord,
};

/// A card behind any transport.
pub type AnyCard = Card<Box<dyn Transport + Send>>;

type SaveKeys = dyn FnMut(&[u8]) -> Result<(), Cause> + Send;

/// A USIM or BSIM. Each call is one transaction, broken only to ask for a PIN.
///
/// After a reset, a call selects the application again, presents the PIN that worked before, and goes on. An STKM
/// whose answer was lost is sent again only where that cannot cost twice; otherwise it is [`Error::AnswerLost`].
pub struct Card<T> {
    transport: T,
    pins: Box<dyn Pins + Send>,
    save_keys: Option<Box<SaveKeys>>,
    session: Session,
    counters: Counters,
}

impl<T: Transport> Card<T> {
    /// A card that is discovered when it is first needed.
    pub fn new(transport: T, pins: impl Pins + Send + 'static) -> Self {
        Self {
            transport,
            pins: Box::new(pins),
            save_keys: None,
            session: Session::default(),
            counters: Counters::default(),
        }
    }

    /// Discovers the card now, and presents its PIN if it wants one.
    pub fn open(transport: T, pins: impl Pins + Send + 'static) -> Result<Self, Error> {
        let mut card = Self::new(transport, pins);
        card.info()?;
        Ok(card)
    }

    /// Gives a plain USIM the keys of an earlier run. `save` gets [`TerminalKeys::to_bytes`] whenever they may have
    /// changed, before the call that changed them returns. Cards that hold their own keys use neither.
    pub fn keep_keys(&mut self, keys: TerminalKeys, save: impl FnMut(&[u8]) -> Result<(), Cause> + Send + 'static) {
        self.session.terminal_keys = keys;
        self.save_keys = Some(Box::new(save));
    }

    /// What the card is.
    pub fn info(&mut self) -> Result<CardInfo, Error> {
        self.once(async |session, link| session.info(link).await)
    }

    /// Hands the card a long-term key message.
    pub fn send_ltkm(&mut self, message: &[u8]) -> Result<LtkmReceipt, Error> {
        self.once(async |session, link| session.send_ltkm(link, message).await)
    }

    /// Hands the card a short-term key message, with the parental PIN if it asks, and returns the TEK and its salt.
    ///
    /// The card may charge for this, and may give each TEK only once. The caller obeys the STKM's usage rules, and
    /// unwraps the TEK if the STKM binds it to the terminal.
    pub fn send_stkm(&mut self, message: &[u8]) -> Result<KeyMaterial, Error> {
        self.once(async |session, link| session.send_stkm(link, message).await)
    }

    /// Lets the STKMs that ended in [`Error::AnswerLost`] be sent again, at the risk of a second charge.
    pub fn allow_resend(&mut self) {
        self.session.unanswered.clear();
    }

    /// The names of the keys held.
    pub fn keys(&mut self) -> Result<HeldKeys, Error> {
        self.recovering(async |session, link| session.held_keys(link).await)
    }

    /// Deletes all the service keys of a key group.
    pub fn delete_key_group(&mut self, domain: KeyDomain, group: u16) -> Result<(), Error> {
        self.recovering(async |session, link| session.delete_group(link, domain, group).await)
    }

    /// Deletes a subscriber key.
    pub fn delete_smk(&mut self, issuer: &str, btid: &str) -> Result<(), Error> {
        self.recovering(async |session, link| session.delete_smk(link, issuer, btid).await)
    }

    /// Sets a new PIN by its unblocking code.
    pub fn unblock(&mut self, kind: PinKind, puk: &Pin, new: &Pin) -> Result<(), Error> {
        self.once(async |session, link| {
            let reference = session.run(link, async |session, link| session.prepare_unblock(link, kind).await).await?;
            session.unblock(link, reference, puk, new).await
        })
    }

    /// The subscriber, from EF_IMSI and EF_AD.
    pub fn identity(&mut self) -> Result<Identity, Error> {
        self.recovering(async |session, link| session.identity(link).await)
    }

    /// Answers the BSF's challenge. A good one leaves a new Ks, in the card or in the terminal.
    pub fn gba_challenge(&mut self, rand: &[u8; 16], autn: &[u8; 16]) -> Result<ChallengeAnswer, Error> {
        self.recovering(async |session, link| session.challenge(link, rand, autn).await)
    }

    /// Records the name and lifetime that the BSF gave the new Ks.
    pub fn gba_store(&mut self, bootstrap: &Bootstrap) -> Result<(), Error> {
        self.recovering(async |session, link| session.store_bootstrap(link, bootstrap).await)
    }

    /// The record of the last bootstrapping, if there was one.
    pub fn gba_bootstrap(&mut self) -> Result<Option<Bootstrap>, Error> {
        self.recovering(async |session, link| session.bootstrap(link).await)
    }

    /// Derives the keys shared with an issuer: installs the SMK, and returns the key that signs requests.
    pub fn gba_request_key(&mut self, issuer: &str) -> Result<Secret<32>, Error> {
        self.recovering(async |session, link| session.request_key(link, issuer).await)
    }

    /// For testing cards: chains one key command of any [`mode`](crate::wire::mode), checks nothing, and returns the
    /// raw answer.
    pub fn key_command(&mut self, mode: u8, data: &[u8]) -> Result<(SecretBytes, StatusWord), Error> {
        let response = self.once(async |session, link| session.key_command(link, mode, data).await)?;
        Ok((response.data[..].into(), response.status))
    }

    /// The work done so far.
    pub fn counters(&self) -> Counters {
        self.counters
    }

    /// The transport, for APDUs of the caller's own. The next call selects the application again.
    pub fn transport_mut(&mut self) -> &mut T {
        self.session.disconnect();
        &mut self.transport
    }

    fn recovering<R>(
        &mut self,
        attempt: impl AsyncFnMut(&mut Session, &mut Link<'_>) -> Result<R, Error>,
    ) -> Result<R, Error> {
        self.once(async |session, link| session.run(link, attempt).await)
    }

    fn once<R>(&mut self, work: impl AsyncFnOnce(&mut Session, &mut Link<'_>) -> Result<R, Error>) -> Result<R, Error> {
        let mailbox = Mailbox::new(self.transport.protocol());
        let mut result = Err(TransportError::Cancelled.into());
        {
            let mut link = Link::new(&mailbox, &mut self.counters);
            let work = pin!(async { result = work(&mut self.session, &mut link).await });
            drive(&mailbox, work, &mut self.transport, &mut *self.pins);
        }
        if let Some(save) = self.save_keys.as_mut().filter(|_| self.session.keys_changed && result.is_ok()) {
            save(self.session.terminal_keys.to_bytes().expose()).map_err(Error::KeysNotSaved)?;
            self.session.keys_changed = false;
        }
        result
    }
}

fn drive(
    mailbox: &Mailbox,
    mut work: core::pin::Pin<&mut (dyn Future<Output = ()> + '_)>,
    transport: &mut dyn Transport,
    pins: &mut dyn Pins,
) {
    let mut buffer = Zeroizing::new([0; MAX_RESPONSE]);
    let mut reply = None;
    while let Progress::Wants(request) = mailbox.resume(work.as_mut(), reply.take()) {
        let mut next = Progress::Wants(request);
        if let Progress::Wants(Request::Transmit(_)) = next {
            let begun = transport.transaction(&mut |exchange| {
                while let Progress::Wants(Request::Transmit(command)) = &next {
                    let result = exchange(command, &mut buffer).map(|length| buffer.get(..length).unwrap_or_default());
                    // A failure ends the transaction, so that the transport can connect again.
                    if result.is_err() {
                        reply = Some(Reply::from_exchange(result));
                        return;
                    }
                    next = mailbox.resume(work.as_mut(), Some(Reply::from_exchange(result)));
                }
            });
            if let Err(error) = begun {
                reply = Some(Reply::Failed { error, sent: false });
            }
        }
        match next {
            Progress::Done(()) => return,
            Progress::Wants(Request::Pin(request)) => reply = Some(Reply::Pin(pins.pin(request))),
            Progress::Wants(Request::Transmit(_)) => {}
        }
    }
}
