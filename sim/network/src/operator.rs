//! What the three servers share, and which of them a request is for.

use std::{
    collections::{HashMap, VecDeque},
    net::{IpAddr, UdpSocket},
};

use bcast_card::{CardKind, gba::MasterKey};
use bcast_gba::{
    Response,
    wire::{
        ISSUER_PATH,
        digest::{AUTH_INT, Parameters},
    },
};
use bcast_mikey::{Kid, Ltkm, Smk, Stkm, StkmKid};
use bcast_uicc::{Profile, aka::Vector};
use jiff::Timestamp;
use percent_encoding::percent_decode_str;

use crate::{Config, Event};

/// A request, whichever way it came.
pub(crate) struct Incoming<'a> {
    pub method: &'a str,
    /// The path and the query.
    pub target: &'a str,
    pub authorization: Option<Parameters>,
    pub body: &'a [u8],
    pub peer: IpAddr,
}

impl Incoming<'_> {
    pub fn query(&self, name: &str) -> Option<String> {
        let mut pairs = self.target.split_once('?')?.1.split('&').filter_map(|pair| pair.split_once('='));
        pairs
            .find(|pair| pair.0.eq_ignore_ascii_case(name))
            .map(|pair| percent_decode_str(pair.1).decode_utf8_lossy().into())
    }

    /// Whether the credentials are for this very request, body included, in this realm and under this password.
    pub fn is_signed(&self, realm: &str, password: &[u8]) -> bool {
        self.authorization.as_ref().is_some_and(|credentials| {
            [("realm", realm), ("uri", self.target), ("qop", AUTH_INT)]
                .iter()
                .all(|&(name, value)| credentials.get(name) == Some(value))
                && credentials.proves("response", &credentials.digest(password, self.method, self.body))
        })
    }

    /// A 200 with `rspauth`.
    pub fn signed_reply(&self, password: &[u8], content_type: &str, body: Vec<u8>) -> Response {
        let credentials = self.authorization.clone().unwrap_or_default();
        let info = Parameters::default().with("rspauth", &credentials.digest(password, "", &body));
        let info = ["qop", "cnonce", "nc"]
            .iter()
            .fold(info, |info, name| info.with(name, credentials.get(name).unwrap_or_default()));
        let mut response = reply(200, content_type, body);
        response.headers.push(("authentication-info".into(), info.to_string()));
        response
    }
}

pub(crate) fn reply(status: u16, content_type: &str, body: Vec<u8>) -> Response {
    Response { status, headers: vec![("content-type".into(), content_type.into())], body }
}

pub(crate) fn challenge(parameters: Parameters) -> Response {
    let header = format!("Digest {}", parameters.with("qop", AUTH_INT));
    Response { status: 401, headers: vec![("www-authenticate".into(), header)], body: Vec::new() }
}

/// An HTTP status, and why.
pub(crate) type Refusal = (u16, &'static str);

pub(crate) fn random<const N: usize>() -> Result<[u8; N], Refusal> {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).map(|()| bytes).map_err(|_| (500, "the system gives no random numbers"))
}

pub(crate) fn remember<T>(queue: &mut VecDeque<T>, item: T, limit: usize) {
    queue.truncate(limit - 1);
    queue.push_front(item);
}

/// A key that the BSF shares with a card.
pub(crate) struct Association {
    pub btid: String,
    pub master: MasterKey,
    pub expires: Timestamp,
    /// That of the last LTKM.
    pub counter: u32,
}

pub(crate) struct Subscriber {
    pub profile: Profile,
    pub sqn: u64,
    /// Challenges not yet answered.
    pub challenges: VecDeque<Vector>,
    pub association: Option<Association>,
    pub services: VecDeque<String>,
}

impl Subscriber {
    pub fn imsi(&self) -> String {
        self.profile.identity.imsi().into()
    }

    pub fn has_gba_u(&self) -> bool {
        self.profile.kind != CardKind::Usim
    }
}

pub(crate) struct Operator {
    pub config: Config,
    pub subscribers: Vec<Subscriber>,
    /// The issuer's challenges not yet answered.
    pub nonces: VecDeque<String>,
    /// LTKMs that await a verification, each with its SMK and its subscriber's IMSI.
    pub unverified: VecDeque<(Ltkm, Smk, String)>,
    pub udp: UdpSocket,
    pub observer: Box<dyn FnMut(Event) + Send>,
    stkms: HashMap<StkmKid, Vec<u8>>,
}

impl Operator {
    pub fn new(
        mut config: Config,
        udp: UdpSocket,
        observer: Box<dyn FnMut(Event) + Send>,
    ) -> Result<Self, bcast_mikey::Error> {
        let stkms = config
            .stkms
            .drain(..)
            .map(|stkm| Ok((Stkm::peek_id(&stkm)?, stkm)))
            .collect::<Result<_, bcast_mikey::Error>>()?;
        let subscriber = |profile| Subscriber {
            profile,
            sqn: 0,
            challenges: VecDeque::new(),
            association: None,
            services: VecDeque::new(),
        };
        let subscribers = config.subscribers.drain(..).map(subscriber).collect();
        Ok(Self { config, subscribers, nonces: VecDeque::new(), unverified: VecDeque::new(), udp, observer, stkms })
    }

    pub fn handle(&mut self, request: &Incoming<'_>) -> Response {
        let for_issuer = request.target.split('?').next().and_then(|path| path.rsplit('/').next()) == Some(ISSUER_PATH);
        let outcome = match (request.method, for_issuer, request.query("ID")) {
            ("POST", true, _) => self.serve_issuer(request),
            ("GET" | "HEAD", false, Some(id)) => self.serve_stkm(&id),
            ("GET", false, None) => self.serve_bsf(request),
            _ => Err((405, "the issuer takes POST; the BSF and the STKM server take GET")),
        };
        outcome.unwrap_or_else(|(status, reason)| {
            (self.observer)(Event::Refused { status, reason });
            reply(status, "text/plain", format!("{reason}\n").into())
        })
    }

    /// The ID's length tells an STKM_KID (kidType 0) from a KID (kidType 1).
    fn serve_stkm(&mut self, id: &str) -> Result<Response, Refusal> {
        let id = match (id.parse::<StkmKid>(), id.parse::<Kid>()) {
            (Ok(id), _) => Some(id),
            (_, Ok(kid)) => self
                .config
                .service
                .kids
                .iter()
                .find(|pair| pair.0 == kid)
                .map(|pair| pair.1)
                .or(kid.implicit_stkm_kid()),
            _ => return Err((400, "ID is neither an STKM_KID nor a KID in hex")),
        };
        let (id, stkm) =
            id.and_then(|id| self.stkms.get_key_value(&id)).ok_or((404, "there is no STKM for this ID"))?;
        (self.observer)(Event::StkmServed(*id));
        Ok(reply(200, "application/vnd.oma.bcast.stkm", stkm.clone()))
    }
}
