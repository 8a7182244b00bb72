//! Subscribing when the card lacks a key.

use super::Keyring;
use crate::{Error, ErrorKind, Http, status::lock};
use bcast_gba::{ErrorClass, Issuer};
use bcast_mikey::StkmKid;
use std::{collections::VecDeque, time::Duration};

/// An issuer that did not help is asked again for the same SEK no sooner than this.
const ASK_AGAIN_AFTER: Duration = Duration::from_secs(10);
/// The most SEKs asked for in that time without a key coming of it.
const MAX_ATTEMPTS: usize = 16;

/// Where reception may subscribe.
///
/// Subscribing tells the issuer who the subscriber is, so only the issuers listed here are ever contacted.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Subscription {
    /// The issuers allowed, each a host, a host with its port, or a URL. Only an exact match counts.
    pub issuers: Vec<String>,
    /// The BSF's URL, if it is not the one that follows from the IMSI.
    pub bsf: Option<String>,
    /// The client for both.
    pub http: Http,
}

impl Subscription {
    /// Allows these issuers.
    pub fn new(issuers: impl IntoIterator<Item = impl Into<String>>, http: Http) -> Self {
        Self { issuers: issuers.into_iter().map(Into::into).collect(), bsf: None, http }
    }

    fn allows(&self, issuer: &Issuer) -> bool {
        let Ok(url) = url::Url::parse(issuer.url()) else { return false };
        let with_port = format!("{}:{}", url.host_str().unwrap_or_default(), url.port_or_known_default().unwrap_or(0));
        self.issuers.iter().map(|allowed| allowed.trim()).any(|allowed| match url::Url::parse(allowed) {
            Ok(allowed) if allowed.has_host() => allowed.origin() == url.origin(),
            _ => [issuer.host(), url.host_str().unwrap_or_default(), &with_port]
                .iter()
                .any(|name| name.eq_ignore_ascii_case(allowed)),
        })
    }
}

#[derive(Default)]
pub(super) struct Requests {
    pub settings: Option<Subscription>,
    /// A capture stands in for the network.
    pub is_offline: bool,
    attempts: VecDeque<Attempt>,
}

struct Attempt {
    id: StkmKid,
    at: Duration,
    /// How many TEKs the card had given by then.
    teks: u64,
    /// Until it is made.
    issuer: Option<Issuer>,
    failure: Option<Error>,
}

impl Requests {
    /// Queues a subscription if one may help, and gives `refused` with what the user should know about that.
    pub fn request(&mut self, now: Duration, id: StkmKid, issuer: Option<&str>, teks: u64, refused: Error) -> Error {
        let Some(issuer) = issuer.and_then(|url| Issuer::new(url).ok()).filter(|_| !self.is_offline) else {
            return refused;
        };
        if !self.settings.as_ref().is_some_and(|settings| settings.allows(&issuer)) {
            return refused.with_remark(format_args!(
                "to subscribe with the issuer that the service names, add --allow-issuer {}",
                issuer.host()
            ));
        }
        let same_sek = |attempt: &Attempt| (attempt.id.domain, attempt.id.sek) == (id.domain, id.sek);
        // A renewal that brought keys may be followed by the next at once.
        let helped = |attempt: &Attempt| {
            attempt.issuer.is_none() && attempt.failure.is_none() && attempt.id != id && attempt.teks < teks
        };
        self.attempts.retain(|attempt| now.saturating_sub(attempt.at) < ASK_AGAIN_AFTER && !helped(attempt));
        match self.attempts.iter().find(|attempt| same_sek(attempt)) {
            Some(Attempt { failure: Some(failure), .. }) => failure.clone().passing(),
            None if self.attempts.len() < MAX_ATTEMPTS => {
                self.attempts.push_back(Attempt { id, at: now, teks, issuer: Some(issuer), failure: None });
                refused
            }
            _ => refused,
        }
    }
}

impl Keyring {
    pub(super) fn serve_subscription(&self) -> bool {
        let next = {
            let Requests { settings, attempts, .. } = &mut lock(&self.0.state).subscriptions;
            attempts.iter_mut().find_map(|attempt| Some((attempt.id, attempt.issuer.take()?, settings.clone()?)))
        };
        let (Some((id, issuer, settings)), Some(card)) = (next, &self.0.card) else { return false };
        let mut card = lock(card);
        let issuer = settings.bsf.iter().try_fold(issuer, |issuer, bsf| issuer.with_bsf(bsf));
        let outcome = issuer.and_then(|issuer| issuer.session(&mut *card, &settings.http).subscribe(id.domain, id.sek));
        let state = &mut *lock(&self.0.state);
        state.count(&card);
        match outcome {
            Ok(installed) => {
                installed.iter().filter_map(|it| it.ltkm.as_ref()).for_each(|ltkm| state.terminal.ltkm_accepted(ltkm))
            }
            Err(error) => {
                let error = Error::from(error).at("the card has no key for this service, and subscribing failed");
                let attempt = state.subscriptions.attempts.iter_mut().find(|attempt| attempt.id == id);
                attempt.into_iter().for_each(|attempt| attempt.failure = Some(error.clone()));
            }
        }
        true
    }
}

impl From<bcast_gba::Error> for Error {
    fn from(error: bcast_gba::Error) -> Self {
        let kind = match error.class() {
            ErrorClass::Network => ErrorKind::NotDelivered,
            ErrorClass::NoKey => ErrorKind::NoKey,
            ErrorClass::Card => ErrorKind::Card,
            ErrorClass::Integrity => ErrorKind::Integrity,
            ErrorClass::Malformed => ErrorKind::Malformed,
        };
        Self::new(kind, error)
    }
}

#[test]
fn only_the_very_issuer_that_was_allowed_passes() {
    let allows =
        |allowed: &str, url: &str| Subscription::new([allowed], Http::default()).allows(&Issuer::new(url).unwrap());
    for allowed in ["bsm.example", "BSM.example:443", "https://bsm.example/"] {
        assert!(allows(allowed, "https://bsm.example/keymanagement"), "{allowed}");
        for other in
            ["https://bsm.example.evil.example/", "https://evilbsm.example/", "https://evil.example/bsm.example"]
        {
            assert!(!allows(allowed, other), "{allowed} let {other} through");
        }
    }
    assert!(
        !allows("bsm.example:443", "https://bsm.example:8443/") && !allows("https://bsm.example", "http://bsm.example")
    );
}
