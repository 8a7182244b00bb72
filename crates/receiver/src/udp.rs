//! Sockets for broadcast streams and pushed key messages.

use crate::{Error, ErrorKind, engine::Event};
use bcast_flute::sdp::Endpoint;
use socket2::{Domain, Socket, Type};
use std::{
    io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
        mpsc::SyncSender,
    },
    thread::{self, JoinHandle},
    time::Duration,
};

/// Room for a burst of a few segments; the system may grant less.
const RECEIVE_BUFFER: usize = 8 << 20;

/// The network interface on which multicast groups are joined. The default leaves it to the routing table.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Interface {
    address: Option<Ipv4Addr>,
    index: u32,
}

impl Interface {
    /// By its name, or one of its addresses.
    pub fn find(name: &str) -> Result<Self, Error> {
        let all = if_addrs::get_if_addrs().map_err(|error| Error::io("the network interfaces", &error))?;
        let Some(found) = all.iter().find(|it| it.name == name.trim() || name.trim().parse() == Ok(it.ip())) else {
            let names: std::collections::BTreeSet<&str> = all.iter().map(|it| it.name.as_str()).collect();
            return Err(Error::new(
                ErrorKind::Usage,
                format_args!("no interface with an address is called {name}; there are {names:?}"),
            ));
        };
        let address =
            [found].into_iter().chain(all.iter().filter(|it| it.name == found.name)).find_map(|it| match it.ip() {
                IpAddr::V4(address) => Some(address),
                IpAddr::V6(_) => None,
            });
        Ok(Self { address, index: found.index.unwrap_or(0) })
    }
}

/// A socket, read on its own thread until this is dropped.
pub(crate) struct Listener {
    pub endpoint: Endpoint,
    closing: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl Listener {
    pub fn open(endpoint: Endpoint, interface: Interface, events: SyncSender<Event>) -> Result<Self, Error> {
        let destination = endpoint.destination;
        let failed = |error: io::Error| {
            let remedy = if destination.ip().is_multicast() {
                "name the interface with --interface"
            } else {
                "check that the address is this machine's and the port is free"
            };
            Error::new(ErrorKind::NotDelivered, format_args!("cannot receive at {destination}: {error}; {remedy}"))
        };
        let socket = Arc::new(bind(&endpoint, interface).map_err(failed)?);
        let closing = Arc::new(AtomicBool::new(false));
        let is_closing = closing.clone();
        let read = move || {
            let mut buffer = vec![0; 1 << 16];
            while !is_closing.load(Ordering::Relaxed) {
                let Ok((length, source)) = socket.recv_from(&mut buffer) else { continue };
                // When the engine is behind, the socket's own buffer takes up the slack.
                let mut event =
                    Event::Datagram { source, destination, payload: buffer[..length].to_vec(), socket: socket.clone() };
                while let Err(std::sync::mpsc::TrySendError::Full(again)) = events.try_send(event) {
                    if is_closing.load(Ordering::Relaxed) {
                        return;
                    }
                    thread::sleep(Duration::from_millis(1));
                    event = again;
                }
            }
        };
        let thread = thread::Builder::new().name("udp".into()).spawn(read).map_err(failed)?;
        Ok(Self { endpoint, closing, thread: Some(thread) })
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.closing.store(true, Ordering::Relaxed);
        self.thread.take().map(JoinHandle::join);
    }
}

fn bind(endpoint: &Endpoint, interface: Interface) -> io::Result<UdpSocket> {
    let mut address = endpoint.destination;
    let (group, socket) = (address.ip(), Socket::new(Domain::for_address(address), Type::DGRAM, None)?);
    let _ = socket.set_recv_buffer_size(RECEIVE_BUFFER);
    socket.set_read_timeout(Some(Duration::from_millis(50)))?;
    socket.set_reuse_address(group.is_multicast())?;
    if let SocketAddr::V6(address) = &mut address {
        address.set_scope_id(interface.index);
    }
    // Binding to the group keeps other groups on this port out, but Windows does not allow it.
    if cfg!(windows) && group.is_multicast() {
        address.set_ip(if group.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() });
    }
    socket.bind(&address.into())?;
    let local = interface.address.unwrap_or(Ipv4Addr::UNSPECIFIED);
    match group {
        _ if !group.is_multicast() => {}
        IpAddr::V4(group) if endpoint.sources.is_empty() => socket.join_multicast_v4(&group, &local)?,
        IpAddr::V4(group) => {
            for source in &endpoint.sources {
                if let IpAddr::V4(source) = source {
                    socket.join_ssm_v4(source, &group, &local)?;
                }
            }
        }
        // No safe call makes a source-specific IPv6 join, so other senders' packets are dropped on arrival instead.
        IpAddr::V6(group) => socket.join_multicast_v6(&group, interface.index)?,
    }
    Ok(socket.into())
}
