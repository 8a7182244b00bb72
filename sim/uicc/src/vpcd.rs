//! A card in vsmartcard's virtual reader, where any PC/SC program sees it.
//!
//! The reader listens on TCP. Each message is a two-byte length and an APDU, or one byte of control.

use std::{
    io::{self, Read, Write},
    net::{Ipv4Addr, Shutdown, SocketAddr, TcpStream},
    sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError},
    thread::{self, JoinHandle},
    time::Duration,
};

use bcast_card::{MAX_RESPONSE, Transport, TransportError};
use zeroize::Zeroizing;

/// Where the first virtual reader listens. The second is one port higher.
pub const DEFAULT_ADDRESS: SocketAddr = SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::LOCALHOST), 35963);

/// Direct convention, T=0 only, two historical bytes.
const ATR: [u8; 4] = [0x3B, 0x02, 0x14, 0x50];
const POWER_OFF: u8 = 0;
const POWER_ON: u8 = 1;
const RESET: u8 = 2;
const GET_ATR: u8 = 4;

/// Longer than two of pcscd's polls, so that it notices the card's absence.
const ABSENCE: Duration = Duration::from_millis(1000);

/// A card that a reader can power and reset.
pub trait VirtualCard: Transport + Send + 'static {
    /// Forgets what a card forgets without power.
    fn reset(&mut self);

    /// Speaks T=0 from now on, which is all that the reader is offered.
    fn use_t0(&mut self);
}

/// What happens in the reader.
#[derive(Debug)]
#[non_exhaustive]
pub enum Event<'a> {
    /// The reader has asked for the ATR for the first time since the card went in.
    Inserted,
    /// The card was powered on or off, or reset.
    Reset,
    /// One APDU, as it is: PINs and keys are not masked.
    Exchange {
        /// The command.
        command: &'a [u8],
        /// The answer with its status word, or the fault that took the card out of the reader for a moment.
        response: Result<&'a [u8], &'a TransportError>,
    },
    /// The connection to the reader has ended. The card goes back in when it can.
    Removed,
}

#[derive(Default)]
struct Slot {
    stopped: bool,
    stream: Option<TcpStream>,
}

#[derive(Default)]
struct Control {
    slot: Mutex<Slot>,
    stop: Condvar,
}

impl Control {
    fn slot(&self) -> MutexGuard<'_, Slot> {
        self.slot.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Returns false as soon as the card is to be taken out for good.
    fn pause(&self, duration: Duration) -> bool {
        self.stop.wait_timeout_while(self.slot(), duration, |slot| !slot.stopped).is_ok_and(|(slot, _)| !slot.stopped)
    }
}

/// A card in the reader. Dropping this takes it out.
pub struct Inserted {
    control: Arc<Control>,
    thread: Option<JoinHandle<()>>,
}

/// Puts a card into the reader at `address`, and serves it on a thread of its own, where `observer` runs too.
pub fn insert(
    mut card: impl VirtualCard,
    address: SocketAddr,
    mut observer: impl FnMut(Event<'_>) + Send + 'static,
) -> io::Result<Inserted> {
    let connect = move || TcpStream::connect_timeout(&address, Duration::from_secs(3));
    let mut connection = Ok(connect()?);
    card.use_t0();
    let control = Arc::new(Control::default());
    let shared = Arc::clone(&control);
    let thread = thread::Builder::new().name("vpcd".into()).spawn(move || {
        loop {
            if let Ok(stream) = connection {
                let mut slot = shared.slot();
                if slot.stopped {
                    return;
                }
                slot.stream = stream.try_clone().ok();
                drop(slot);
                card.reset();
                // However it ends, the remedy is to connect again.
                let _ = serve(&mut card, &stream, &mut observer);
                let _ = stream.shutdown(Shutdown::Both);
                observer(Event::Removed);
            }
            if !shared.pause(ABSENCE) {
                return;
            }
            connection = connect();
        }
    })?;
    Ok(Inserted { control, thread: Some(thread) })
}

impl Drop for Inserted {
    fn drop(&mut self) {
        let mut slot = self.control.slot();
        slot.stopped = true;
        if let Some(stream) = slot.stream.take() {
            let _ = stream.shutdown(Shutdown::Both);
        }
        drop(slot);
        self.control.stop.notify_all();
        if let Some(thread) = self.thread.take() {
            let _ = thread.join();
        }
    }
}

fn serve(card: &mut impl VirtualCard, mut stream: &TcpStream, observer: &mut impl FnMut(Event<'_>)) -> io::Result<()> {
    stream.set_nodelay(true)?;
    let mut buffer = Zeroizing::new([0; MAX_RESPONSE]);
    let mut seen = false;
    loop {
        let mut length = [0; 2];
        stream.read_exact(&mut length)?;
        // vpcd holds the payload back until its length is acknowledged, which would otherwise take 40 ms.
        #[cfg(target_os = "linux")]
        socket2::SockRef::from(stream).set_tcp_quickack(true)?;
        let mut command = Zeroizing::new(vec![0; u16::from_be_bytes(length).into()]);
        stream.read_exact(&mut command)?;
        let answer = match command[..] {
            [POWER_OFF | POWER_ON | RESET] => {
                card.reset();
                observer(Event::Reset);
                continue;
            }
            [GET_ATR] => {
                if !std::mem::replace(&mut seen, true) {
                    observer(Event::Inserted);
                }
                &ATR
            }
            _ => {
                let result = card.transmit(&command, &mut buffer).map(|length| &buffer[..length.min(MAX_RESPONSE)]);
                observer(Event::Exchange { command: &command, response: result.as_ref().copied() });
                result.map_err(io::Error::other)?
            }
        };
        stream.write_all(&Zeroizing::new([&(answer.len() as u16).to_be_bytes(), answer].concat()))?;
    }
}
