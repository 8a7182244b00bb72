//! Signed requests to the issuer, and what is done with its replies.

use bcast_card::{Card, LtkmReceipt, Transport, gba::Bootstrap};
use bcast_mikey::{KeyDomain, Ltkm, Sealed, SekId};

use crate::{
    Error, Http, Issuer, Party, Response,
    bootstrap::{bootstrap, has_expired, reply_is_authentic},
    http::Call,
    wire::{self, IssuerRequest, REALM_PREFIX, digest::Parameters, parts},
};

/// Enough for a stale nonce, a new bootstrapping, and another stale nonce.
const MAX_SIGNINGS: usize = 4;

/// An LTKM that the card has taken.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Installed {
    /// Its readable fields, unless only the card can read it.
    pub ltkm: Option<Ltkm>,
    /// What became of the card's verification.
    pub verified: Verified,
}

/// What became of the card's verification of an LTKM. The key is usable in every case.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Verified {
    /// The issuer asked for none.
    NotAsked,
    /// It was returned to the issuer.
    Returned,
    /// It could not be returned.
    Failed(Error),
}

impl Installed {
    pub(crate) fn new(message: &[u8], receipt: LtkmReceipt, send: impl FnOnce(Vec<u8>) -> Result<(), Error>) -> Self {
        let verified = match receipt.message.map(send) {
            None => Verified::NotAsked,
            Some(Ok(())) => Verified::Returned,
            Some(Err(error)) => Verified::Failed(error),
        };
        Self { ltkm: Ltkm::parse(message).ok().map(Sealed::into_fields), verified }
    }
}

/// A short run of requests. It bootstraps when the card has no key, when that has expired, or when the issuer
/// refuses it; but at most once, so begin another session for later requests.
pub struct Session<'a, T> {
    issuer: &'a Issuer,
    card: &'a mut Card<T>,
    http: &'a dyn Http,
    bootstrapped: Option<Bootstrap>,
}

impl<'a, T: Transport> Session<'a, T> {
    pub(crate) fn new(issuer: &'a Issuer, card: &'a mut Card<T>, http: &'a dyn Http) -> Self {
        Self { issuer, card, http, bootstrapped: None }
    }

    /// Registers, asks for a key, hands the LTKMs of the replies to the card and returns its verifications.
    ///
    /// Key number 0 asks for the group's current key. With an issuer that pushes its LTKMs the result is empty:
    /// see [`LtkmListener`](crate::LtkmListener).
    pub fn subscribe(&mut self, domain: KeyDomain, key: SekId) -> Result<Vec<Installed>, Error> {
        let mut installed = match self.register(domain, key.group) {
            // The service's ID was a guess, and the card may be registered already.
            Err(Error::NotEntitled { .. }) if self.issuer.services.is_empty() => Vec::new(),
            result => result?,
        };
        installed.extend(self.request_key(domain, key)?);
        Ok(installed)
    }

    /// Registers for the issuer's services, or else for the one of this key group.
    pub fn register(&mut self, domain: KeyDomain, group: u16) -> Result<Vec<Installed>, Error> {
        self.ask(&IssuerRequest::Register(self.services(domain, group)))
    }

    /// Undoes [`Session::register`]. The keys stay on the card unless the issuer withdraws them.
    pub fn deregister(&mut self, domain: KeyDomain, group: u16) -> Result<Vec<Installed>, Error> {
        self.ask(&IssuerRequest::Deregister(self.services(domain, group)))
    }

    /// Asks for a key, as a subscriber who is registered.
    pub fn request_key(&mut self, domain: KeyDomain, key: SekId) -> Result<Vec<Installed>, Error> {
        self.ask(&IssuerRequest::Keys(vec![(domain, key)]))
    }

    /// The bootstrapping that this session made, if it had to.
    pub fn bootstrapped(&self) -> Option<&Bootstrap> {
        self.bootstrapped.as_ref()
    }

    fn services(&self, domain: KeyDomain, group: u16) -> Vec<String> {
        if self.issuer.services.is_empty() {
            vec![format!("{domain}{group:04x}")]
        } else {
            self.issuer.services.clone()
        }
    }

    fn ask(&mut self, request: &IssuerRequest) -> Result<Vec<Installed>, Error> {
        let response = self.post(request)?;
        let ltkms = parts::parse(response.header_values("content-type").next().unwrap_or_default(), &response.body);
        let ltkms = ltkms.map_err(|problem| Error::Malformed { party: Party::Issuer, problem })?;
        // All go to the card before any verification, whose request could replace the key that they are sealed under.
        let receipts: Vec<_> = ltkms.iter().map(|ltkm| self.card.send_ltkm(ltkm)).collect();
        let (mut installed, mut refusal, mut failure) = (Vec::new(), None, None::<Error>);
        for (ltkm, receipt) in ltkms.iter().zip(receipts) {
            match receipt {
                Ok(receipt) => installed.push(Installed::new(ltkm, receipt, |message| match &failure {
                    // An issuer that has stopped answering is not waited for again.
                    Some(error) => Err(error.clone()),
                    None => self
                        .post(&IssuerRequest::Verification(message))
                        .map(drop)
                        .inspect_err(|error| failure = Some(error.clone())),
                })),
                // It was pushed too, and that copy came first.
                Err(bcast_card::Error::StaleLtkm) => {}
                Err(error) => refusal = refusal.or(Some(error)),
            }
        }
        refusal.map_or(Ok(installed), |error| Err(error.into()))
    }

    fn post(&mut self, request: &IssuerRequest) -> Result<Response, Error> {
        let ((request_type, content_type), body) = (request.kind(), request.body());
        let mut url = self.issuer.url.clone();
        url.query_pairs_mut().append_pair("requesttype", request_type);
        let call = Call { party: Party::Issuer, url, body: Some((content_type, body.as_bytes())) };
        let mut response = call.send(self.http, None)?;
        // Before it knows who asks, a refusal is about the address and not about the subscriber.
        if !matches!(response.status, 200..=299 | 401) {
            return Err(Error::Status { party: Party::Issuer, url: call.url.into(), status: response.status });
        }
        for signings in 0..MAX_SIGNINGS {
            let challenge = call.challenge(&response, |challenge| issuer_name(challenge).is_some())?;
            let name = issuer_name(&challenge).unwrap_or_default();
            self.issuer.check_name(name)?;
            let refused =
                signings > 0 && !challenge.get("stale").is_some_and(|stale| stale.eq_ignore_ascii_case("true"));
            let (btid, password) = self.credentials(name, refused)?;
            let credentials = call.sign(&challenge, &btid, password.as_bytes())?;
            response = call.send(self.http, Some(format!("Digest {credentials}")))?;
            match response.status {
                401 => {}
                // An issuer may leave rspauth out: its LTKMs prove themselves.
                200..=299 if reply_is_authentic(&response, &credentials, password.as_bytes()) == Some(false) => {
                    return Err(Error::ReplyNotAuthentic(Party::Issuer));
                }
                200..=299 => return Ok(response),
                _ => break,
            }
        }
        Err(call.unexpected(&response))
    }

    /// The user name and password for this issuer. `refused` says that the last ones were.
    fn credentials(&mut self, name: &str, refused: bool) -> Result<(String, zeroize::Zeroizing<String>), Error> {
        if self.bootstrapped.is_none() && !refused {
            let usable = |held: &Bootstrap| !has_expired(held) && held.btid.bytes().all(|byte| byte.is_ascii_graphic());
            if let Some(held) = self.card.gba_bootstrap()?.filter(usable) {
                match self.card.gba_request_key(name) {
                    Err(bcast_card::Error::NotBootstrapped) => {}
                    key => return Ok((held.btid, wire::password(&key?))),
                }
            }
        }
        let fresh = match &self.bootstrapped {
            Some(_) if refused => return Err(Error::NotAuthenticated(Party::Issuer)),
            Some(fresh) => fresh,
            None => self.bootstrapped.insert(bootstrap(self.card, self.http, self.issuer.bsf.as_deref())?),
        };
        Ok((fresh.btid.clone(), wire::password(&self.card.gba_request_key(name)?)))
    }
}

fn issuer_name(challenge: &Parameters) -> Option<&str> {
    let (prefix, name) = challenge.get("realm")?.split_at_checked(REALM_PREFIX.len())?;
    let md5 = challenge.get("algorithm").is_none_or(|algorithm| algorithm.eq_ignore_ascii_case("MD5"));
    (md5 && prefix.eq_ignore_ascii_case(REALM_PREFIX) && wire::is_host_name(name)).then_some(name)
}
