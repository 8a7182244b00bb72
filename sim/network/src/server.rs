//! The sockets, on a thread of their own.

use std::{
    io,
    net::{SocketAddr, TcpListener, UdpSocket},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    thread::{self, JoinHandle},
};

use axum::{
    Router,
    body::{Body, Bytes},
    extract::{ConnectInfo, DefaultBodyLimit, State},
    http::{self, HeaderMap, Method, Uri},
};
use bcast_gba::{Http, Request, Response, wire::digest::Parameters};
use bcast_mikey::{KeyDomain, SekId};
use tokio::sync::oneshot;

use crate::{
    Config, Event,
    operator::{Incoming, Operator},
};

const MAX_REQUEST_BODY: usize = 64 << 10;

#[derive(Clone)]
struct Shared(Arc<Mutex<Operator>>);

impl Shared {
    fn lock(&self) -> MutexGuard<'_, Operator> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// A running network; dropping it stops it.
///
/// The three servers share one port: `/keymanagement` is the issuer, any path with `?ID=` the STKM server, and any
/// other the BSF.
pub struct Network {
    address: SocketAddr,
    operator: Shared,
    running: Option<(oneshot::Sender<()>, JoinHandle<()>)>,
}

impl Network {
    /// Starts the servers. `observer` runs before the reply to a request is sent, and must not call the network.
    pub fn start(config: Config, observer: impl FnMut(Event) + Send + 'static) -> io::Result<Self> {
        let (tcp, udp) = (TcpListener::bind(config.listen)?, UdpSocket::bind((config.listen.ip(), 0))?);
        let address = tcp.local_addr()?;
        tcp.set_nonblocking(true)?;
        udp.set_nonblocking(true)?;
        let operator = Operator::new(config, udp.try_clone()?, Box::new(observer));
        let operator =
            Shared(Arc::new(Mutex::new(operator.map_err(|error| io::Error::new(io::ErrorKind::InvalidData, error))?)));

        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let (tcp, udp) = {
            let _inside = runtime.enter();
            (tokio::net::TcpListener::from_std(tcp)?, tokio::net::UdpSocket::from_std(udp)?)
        };
        let router =
            Router::new().fallback(serve).layer(DefaultBodyLimit::max(MAX_REQUEST_BODY)).with_state(operator.clone());
        runtime.spawn(axum::serve(tcp, router.into_make_service_with_connect_info::<SocketAddr>()).into_future());
        runtime.spawn(take_verifications(udp, operator.clone()));
        let (stop, stopped) = oneshot::channel();
        let thread = thread::Builder::new().name("network".into()).spawn(move || drop(runtime.block_on(stopped)))?;
        Ok(Self { address, operator, running: Some((stop, thread)) })
    }

    /// Where it listens.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// The URL of the BSF and of the issuer, without a closing slash. With any path it is the STKM server's too.
    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    /// Forgets every bootstrapped key, as if its time were up.
    pub fn expire_keys(&self) {
        self.operator.lock().subscribers.iter_mut().for_each(|subscriber| subscriber.association = None);
    }

    /// Pushes a key's LTKMs unasked, to a subscriber who has bootstrapped and has used that key with the issuer.
    pub fn push(&self, imsi: &str, domain: KeyDomain, key: SekId, to: SocketAddr) -> io::Result<()> {
        let mut operator = self.operator.lock();
        let subscriber = operator.subscribers.iter().position(|subscriber| subscriber.imsi() == imsi);
        let subscriber = subscriber.ok_or_else(|| io::Error::other("there is no such subscriber"))?;
        operator
            .deliver(subscriber, &[(domain, key)], Some(to))
            .map(drop)
            .map_err(|(_, reason)| io::Error::other(reason))
    }
}

impl Drop for Network {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.running.take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}

/// Answers in process, whatever host the URL names.
impl Http for Network {
    fn send(&self, request: &Request) -> Result<Response, String> {
        let uri: Uri = request.url.parse().map_err(|_| "the URL is malformed")?;
        let authorization = request
            .headers
            .iter()
            .find(|header| header.0 == "authorization")
            .and_then(|header| Parameters::parse(&header.1));
        let incoming = Incoming {
            method: request.method,
            target: target(&uri),
            authorization,
            body: &request.body,
            peer: self.address.ip(),
        };
        Ok(self.operator.lock().handle(&incoming))
    }
}

fn target(uri: &Uri) -> &str {
    uri.path_and_query().map_or("/", |target| target.as_str())
}

async fn serve(
    State(operator): State<Shared>,
    ConnectInfo(peer): ConnectInfo<SocketAddr>,
    method: Method,
    uri: Uri,
    headers: HeaderMap,
    body: Bytes,
) -> Result<http::Response<Body>, http::StatusCode> {
    let authorization = headers.get("authorization").and_then(|value| Parameters::parse(value.to_str().ok()?));
    let incoming =
        Incoming { method: method.as_str(), target: target(&uri), authorization, body: &body, peer: peer.ip() };
    let Response { status, headers, body } = operator.lock().handle(&incoming);
    let reply = headers
        .into_iter()
        .fold(http::Response::builder().status(status), |reply, (name, value)| reply.header(name, value));
    reply.body(body.into()).map_err(|_| http::StatusCode::INTERNAL_SERVER_ERROR)
}

async fn take_verifications(udp: tokio::net::UdpSocket, operator: Shared) {
    let mut message = vec![0; bcast_card::MAX_ANSWER];
    loop {
        // An error here reports that an earlier push found nobody listening.
        let Ok(length) = udp.recv(&mut message).await else { continue };
        let mut operator = operator.lock();
        if let Err((status, reason)) = operator.take_verification(&message[..length]) {
            (operator.observer)(Event::Refused { status, reason });
        }
    }
}
