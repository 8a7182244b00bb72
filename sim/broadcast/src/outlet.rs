//! Where a broadcast goes: the network in real time, or a capture file.

use std::io::{self, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant, SystemTime};

use bcast_flute::capture::{Datagram, Writer};
use socket2::{Domain, Socket, Type};

use crate::{Broadcast, Error};

/// The longest sleep between looks at the stop flag.
const NAP: Duration = Duration::from_millis(50);
/// A datagram due sooner than this is sent at once.
const SLACK: Duration = Duration::from_micros(500);
/// The source port in captures.
const SOURCE_PORT: u16 = 49_152;

/// How datagrams leave this machine. Multicast goes out of the interface that has [`Options::source`](crate::Options::source).
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Network {
    /// Routers that multicast may pass, plus one. The default is 1: the local link only.
    pub ttl: u8,
}

impl Default for Network {
    fn default() -> Self {
        Self { ttl: 1 }
    }
}

impl Network {
    fn open(&self, destination: SocketAddr, source: Option<IpAddr>) -> io::Result<Socket> {
        let socket = Socket::new(Domain::for_address(destination), Type::DGRAM, None)?;
        let source = source.filter(|source| source.is_ipv4() == destination.is_ipv4());
        if let Some(source) = source.or(destination.ip().is_loopback().then(|| loopback(destination))) {
            socket.bind(&SocketAddr::new(source, 0).into())?;
        }
        match (destination, source) {
            _ if !destination.ip().is_multicast() => {}
            (SocketAddr::V4(_), source) => {
                socket.set_multicast_ttl_v4(self.ttl.into())?;
                if let Some(IpAddr::V4(source)) = source {
                    socket.set_multicast_if_v4(&source)?;
                }
            }
            (SocketAddr::V6(group), _) => {
                socket.set_multicast_hops_v6(self.ttl.into())?;
                socket.set_multicast_if_v6(group.scope_id())?;
            }
        }
        Ok(socket)
    }
}

fn loopback(like: SocketAddr) -> IpAddr {
    if like.is_ipv4() { Ipv4Addr::LOCALHOST.into() } else { Ipv6Addr::LOCALHOST.into() }
}

impl Broadcast {
    /// Sends each datagram at its time, until the broadcast ends or `stop` is set. What is overdue is sent at once.
    pub fn send(&mut self, network: &Network, stop: &AtomicBool) -> Result<(), Error> {
        let open = |destination| {
            network
                .open(destination, self.options.source)
                .map(|socket| (destination, socket))
                .map_err(|cause| Error::Send { destination, cause })
        };
        let sockets = self.destinations().into_iter().map(open).collect::<Result<Vec<_>, _>>()?;
        // The wall clock is read once: being set must not disturb the pace.
        let (began, (late, early)) = (
            Instant::now(),
            match SystemTime::now().duration_since(self.start()) {
                Ok(late) => (late, Duration::ZERO),
                Err(early) => (Duration::ZERO, early.duration()),
            },
        );
        while let Some(next) = self.advance() {
            let due = self.stats().time.saturating_add(early).saturating_sub(late);
            while let Some(wait) =
                due.checked_sub(began.elapsed()).filter(|wait| *wait > SLACK && !stop.load(Ordering::Relaxed))
            {
                std::thread::sleep(wait.min(NAP));
            }
            if stop.load(Ordering::Relaxed) {
                break;
            }
            let Some(datagram) = next? else { continue };
            let destination = datagram.destination;
            for (_, socket) in sockets.iter().filter(|(to, _)| *to == destination) {
                socket
                    .send_to(&datagram.payload, &destination.into())
                    .map_err(|cause| Error::Send { destination, cause })?;
            }
        }
        Ok(())
    }

    /// Writes the whole broadcast as pcap, as fast as it can be made. Give a looped one a [duration](crate::Options::duration).
    pub fn write_capture<W: Write>(&mut self, output: W) -> Result<W, Error> {
        let (mut writer, start, sender) =
            (Writer::new(output).map_err(Error::Capture)?, self.start(), self.options.source);
        for transmission in self {
            let crate::Transmission { time, destination, payload } = transmission?;
            let source =
                sender.filter(|source| source.is_ipv4() == destination.is_ipv4()).unwrap_or(loopback(destination));
            let datagram = Datagram {
                time: start + time,
                source: SocketAddr::new(source, SOURCE_PORT),
                destination,
                payload: &payload,
            };
            writer.write(&datagram).map_err(Error::Capture)?;
        }
        Ok(writer.into_inner())
    }
}
