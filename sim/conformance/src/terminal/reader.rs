//! The virtual reader. One card stays in it and takes on each case's contents, which saves pcscd's polls.

use std::{
    io,
    net::SocketAddr,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use bcast_card::{Protocol, ResponseBuffer, Transport, TransportError};
use bcast_uicc::vpcd::{self, Event, Inserted, VirtualCard};

use super::wait_until;
use crate::{WatchedCard, journal::lock};

const PATIENCE: Duration = Duration::from_secs(10);
/// pcscd tells its clients of a card only after it has powered it and read the ATR.
const SETTLING: Duration = Duration::from_millis(250);
/// It powers no card that took another's place between two of its polls; that one is visible already.
const UNNOTICED: Duration = Duration::from_secs(1);

/// A reader of vsmartcard's vpcd. The default is its first.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct VirtualReader {
    /// Where it listens for a card.
    pub address: SocketAddr,
    /// Its name in PC/SC.
    pub name: String,
}

impl Default for VirtualReader {
    fn default() -> Self {
        Self { address: vpcd::DEFAULT_ADDRESS, name: "Virtual PCD 00 00".into() }
    }
}

#[derive(Clone)]
struct Changeling(Arc<Mutex<WatchedCard>>);

impl Transport for Changeling {
    fn transmit(&mut self, command: &[u8], response: &mut ResponseBuffer) -> Result<usize, TransportError> {
        lock(&self.0).transmit(command, response)
    }

    fn protocol(&self) -> Protocol {
        Protocol::T0
    }
}

impl VirtualCard for Changeling {
    fn reset(&mut self) {
        lock(&self.0).reset();
    }

    fn use_t0(&mut self) {
        lock(&self.0).use_t0();
    }
}

pub(crate) struct Slot {
    card: Changeling,
    /// From when programs can see the card, if it is in the reader.
    visible: Arc<Mutex<Option<Instant>>>,
    _inserted: Inserted,
}

impl Slot {
    pub fn open(address: SocketAddr, first: WatchedCard) -> io::Result<Self> {
        let (card, visible) = (Changeling(Arc::new(Mutex::new(first))), Arc::<Mutex<Option<Instant>>>::default());
        let seen = visible.clone();
        let inserted = vpcd::insert(card.clone(), address, move |event| match event {
            Event::Inserted => *lock(&seen) = Some(Instant::now() + UNNOTICED),
            Event::Reset => lock(&seen).iter_mut().for_each(|from| *from = (Instant::now() + SETTLING).min(*from)),
            Event::Removed => *lock(&seen) = None,
            _ => {}
        })?;
        Ok(Self { card, visible, _inserted: inserted })
    }

    /// Makes this the card in the reader, and waits until programs can see it.
    pub fn hold(&mut self, mut card: WatchedCard) -> io::Result<()> {
        card.use_t0();
        *lock(&self.card.0) = card;
        let is_seen = wait_until(PATIENCE, || lock(&self.visible).is_some_and(|from| Instant::now() >= from));
        if is_seen { Ok(()) } else { Err(io::Error::other("it does not take the card; another may be in it")) }
    }
}
