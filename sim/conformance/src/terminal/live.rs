//! A broadcast sent in real time to loopback ports, for terminals that read no capture.

use std::{
    io,
    net::{Ipv4Addr, SocketAddr, UdpSocket},
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use super::{air::Broadcast, wait_until};
use crate::{Peer, Stop, journal::Journal};

/// How long the STKM stream waits for a terminal that must first learn of it from the MPD.
const JOINING: Duration = Duration::from_secs(3);
/// From the last packet until the terminal is asked to end.
const GRACE: Duration = Duration::from_secs(3);

fn any_port() -> io::Result<UdpSocket> {
    UdpSocket::bind((Ipv4Addr::LOCALHOST, 0))
}

pub(crate) fn free_ports() -> io::Result<[SocketAddr; 3]> {
    let [first, second, third] = [any_port()?, any_port()?, any_port()?];
    Ok([first.local_addr()?, second.local_addr()?, third.local_addr()?])
}

/// An empty datagram to a closed port on loopback is refused at once.
fn is_listening(socket: &UdpSocket, address: SocketAddr) -> bool {
    let sent = socket.connect(address).and_then(|()| socket.send(&[])).is_ok();
    thread::sleep(Duration::from_millis(5));
    matches!(socket.take_error(), Ok(None)) && sent
}

/// Dropping it ends the broadcast.
pub(crate) struct Transmitter {
    over: Stop,
    thread: Option<JoinHandle<()>>,
}

impl Transmitter {
    /// Nothing is repeated, so each stream begins only when the terminal listens to it.
    pub fn start(air: Broadcast, journal: Journal, over: Stop) -> io::Result<Self> {
        let (socket, probe, ended) = (any_port()?, any_port()?, over.clone());
        let transmit = move || {
            let (mut start, mut joined) = (Instant::now(), Vec::new());
            for packet in air.packets {
                if !joined.contains(&packet.destination) {
                    let (since, patience) = (Instant::now(), if joined.is_empty() { Duration::MAX } else { JOINING });
                    wait_until(patience, || ended.is_set() || is_listening(&probe, packet.destination));
                    start += since.elapsed();
                    joined.push(packet.destination);
                }
                if wait_until(packet.time.saturating_sub(start.elapsed()), || ended.is_set()) {
                    return;
                }
                // A packet that is lost shows in the terminal's output.
                let _ = socket.send_to(&packet.payload, packet.destination);
                packet.ends.iter().for_each(|item| journal.note(Peer::Broadcast, "", item));
            }
            wait_until(GRACE, || ended.is_set());
            ended.set();
        };
        Ok(Self { over, thread: Some(thread::Builder::new().name("broadcast".into()).spawn(transmit)?) })
    }
}

impl Drop for Transmitter {
    fn drop(&mut self) {
        self.over.set();
        let _ = self.thread.take().map(JoinHandle::join);
    }
}
