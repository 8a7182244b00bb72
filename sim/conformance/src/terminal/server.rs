//! One loopback server for a case: the origin, the STKM server, and the door to the BSF and the key issuer.

use std::{
    io,
    net::{Ipv4Addr, TcpListener},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    thread::{self, JoinHandle},
};

use axum::{
    Router,
    body::{Body, Bytes},
    extract::State,
    http::{self, HeaderMap, Method, StatusCode, Uri},
};
use bcast_gba::{Http, Request, Response};
use bcast_network::{Config, Delivery, Event, Network};
use tokio::sync::oneshot;

use super::{
    case::Issuer,
    stage::{MPD, STKM_PATH, Stage},
};
use crate::journal::{Journal, MAX_EXCHANGES, Peer};

pub(crate) const BSF_PATH: &str = "/bsf";

/// A port, whose URL goes into the service that it will serve.
pub(crate) struct Port {
    listener: TcpListener,
    pub origin: String,
}

/// Dropping it stops it.
pub(crate) struct Server(Option<(oneshot::Sender<()>, JoinHandle<()>)>);

struct Site {
    stage: Arc<Stage>,
    journal: Journal,
    network: Option<Network>,
    has_forgotten: AtomicBool,
}

impl Port {
    pub fn open() -> io::Result<Self> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
        listener.set_nonblocking(true)?;
        Ok(Self { origin: format!("http://{}", listener.local_addr()?), listener })
    }

    pub fn serve(self, stage: &Arc<Stage>, journal: &Journal, push_to: Option<u16>) -> io::Result<Server> {
        let has_issuer = stage.case.service.issuer != Issuer::Absent;
        let network = has_issuer.then(|| start_network(stage, journal.clone(), push_to)).transpose()?;
        let site = Site { stage: stage.clone(), journal: journal.clone(), network, has_forgotten: false.into() };
        let router = Router::new().fallback(answer).with_state(Arc::new(site));
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let listener = runtime.block_on(async { tokio::net::TcpListener::from_std(self.listener) })?;
        runtime.spawn(axum::serve(listener, router).into_future());
        let (stop, stopped) = oneshot::channel();
        Ok(Server(Some((stop, thread::Builder::new().spawn(move || drop(runtime.block_on(stopped)))?))))
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        if let Some(thread) = self.0.take().map(|(_, thread)| thread) {
            let _ = thread.join();
        }
    }
}

fn start_network(stage: &Stage, journal: Journal, push_to: Option<u16>) -> io::Result<Network> {
    let mut config = Config::new(stage.offer());
    config.subscribers.push(stage.profile.clone());
    config.delivery = push_to.map_or(Delivery::Reply, Delivery::Push);
    Network::start(config, move |event| {
        if let Event::LtkmSent { sek, pushed_to: Some(_), .. } = event {
            journal.note(Peer::Broadcast, "", &format!("UDP: an LTKM for {sek}"));
        }
        let events = &mut journal.pages().network;
        events.extend(Some(event).filter(|_| events.len() < MAX_EXCHANGES));
    })
}

async fn answer(
    State(site): State<Arc<Site>>,
    method: Method,
    uri: Uri,
    headers: HeaderMap,
    body: Bytes,
) -> Result<http::Response<Body>, StatusCode> {
    let target = uri.path_and_query().map_or("/", |target| target.as_str());
    let events_before = site.journal.pages().network.len();
    let is_for_operator = uri.path().starts_with(BSF_PATH) || uri.path() == "/keymanagement";
    let response = match site.network.as_ref().filter(|_| is_for_operator) {
        Some(network) => {
            let credentials = headers.get("authorization").and_then(|value| value.to_str().ok());
            let request = Request {
                method: if method == Method::POST { "POST" } else { "GET" },
                url: target.into(),
                headers: credentials.map(|value| ("authorization", value.into())).into_iter().collect(),
                body: body.into(),
            };
            site.ask_operator(network, &request).ok_or(StatusCode::BAD_REQUEST)?
        }
        None => site.file(&uri),
    };
    let status = StatusCode::from_u16(response.status).unwrap_or_default();
    let events =
        site.journal.pages().network.iter().skip(events_before).map(|event| format!("; {event}")).collect::<String>();
    site.journal.note(
        Peer::Server,
        &format!("{method} {target}"),
        &format!("{status}, {} bytes{events}", response.body.len()),
    );
    let head = http::Response::builder().status(status);
    let head = response.headers.into_iter().fold(head, |head, (name, value)| head.header(name, value));
    head.body(response.body.into()).map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)
}

impl Site {
    fn file(&self, uri: &Uri) -> Response {
        let found = match uri.path() {
            // What is broadcast must be taken from the broadcast.
            _ if self.stage.case.service.broadcast => None,
            STKM_PATH => self.stage.stkm_for(uri.query().unwrap_or_default()),
            path => self.stage.service.files.get(path.trim_start_matches('/')).map(Vec::as_slice),
        };
        let kind = if uri.path().ends_with(MPD) { "application/dash+xml" } else { "application/octet-stream" };
        Response {
            status: if found.is_some() { 200 } else { 404 },
            headers: vec![("content-type".into(), kind.into())],
            body: found.unwrap_or_default().into(),
        }
    }

    fn ask_operator(&self, network: &Network, request: &Request) -> Option<Response> {
        let mut response = network.send(request).ok()?;
        match self.stage.case.service.issuer {
            Issuer::ForgedBsf if request.url.starts_with(BSF_PATH) => {
                for (_, value) in response.headers.iter_mut().filter(|(name, _)| name == "authentication-info") {
                    let digest = value.find("rspauth=\"")? + "rspauth=\"".len();
                    value.replace_range(digest..digest + 32, &"0".repeat(32));
                }
            }
            Issuer::Forgets => {
                let has_sent = self.journal.pages().network.iter().any(|event| matches!(event, Event::LtkmSent { .. }));
                if has_sent && !self.has_forgotten.swap(true, Ordering::Relaxed) {
                    network.expire_keys();
                }
            }
            _ => {}
        }
        Some(response)
    }
}
