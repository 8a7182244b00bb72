//! Who is asked for keys.

use bcast_card::{Card, Transport};
use url::{Host, Url};

use crate::{Error, Http, Party, Session, http::parse_url, wire::ISSUER_PATH};

/// A key issuer, with the BSF that vouches for the card.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Issuer {
    pub(crate) url: Url,
    pub(crate) bsf: Option<String>,
    pub(crate) services: Vec<String>,
    name: Option<String>,
}

impl Issuer {
    /// From a URL or a host name. `/keymanagement` is added to the path unless it is there.
    pub fn new(url: &str) -> Result<Self, Error> {
        let mut url = parse_url(url, Party::Issuer)?;
        let base = url.path().trim_end_matches('/');
        let path = format!("{}/{ISSUER_PATH}", base.strip_suffix(&format!("/{ISSUER_PATH}")).unwrap_or(base));
        url.set_path(&path);
        let query: Vec<_> =
            url.query().unwrap_or_default().split('&').filter(|pair| !pair.starts_with("requesttype=")).collect();
        let query = query.join("&");
        url.set_query(Some(query.as_str()).filter(|query| !query.is_empty()));
        Ok(Self { url, bsf: None, services: Vec::new(), name: None })
    }

    /// Bootstraps with this BSF, not the one that follows from the IMSI.
    pub fn with_bsf(mut self, url: &str) -> Result<Self, Error> {
        self.bsf = Some(parse_url(url, Party::Bsf)?.into());
        Ok(self)
    }

    /// The issuer's FQDN, where that is not the host of its URL.
    ///
    /// The issuer gives its name in its challenge, and that name goes into the keys. It must be the URL's host, or one
    /// issuer could pass our signed requests on to another. Only a loopback or private address may claim any name.
    #[must_use]
    pub fn with_name(mut self, fqdn: &str) -> Self {
        self.name = Some(fqdn.trim().into());
        self
    }

    /// Adds a service to register for. Without any, the service's ID is taken to be its key domain and group in hex.
    #[must_use]
    pub fn with_service(mut self, id: &str) -> Self {
        self.services.push(id.trim().into());
        self
    }

    /// Where requests go.
    pub fn url(&self) -> &str {
        self.url.as_str()
    }

    /// The host that requests go to, for checking against those that the user allows.
    pub fn host(&self) -> &str {
        self.url.host_str().unwrap_or_default()
    }

    /// Begins a run of requests for one card. Nothing is sent yet.
    pub fn session<'a, T: Transport>(&'a self, card: &'a mut Card<T>, http: &'a dyn Http) -> Session<'a, T> {
        Session::new(self, card, http)
    }

    pub(crate) fn check_name(&self, claimed: &str) -> Result<(), Error> {
        let nameless = match self.url.host() {
            Some(Host::Ipv4(address)) => address.is_loopback() || address.is_private(),
            Some(Host::Ipv6(address)) => address.is_loopback() || address.is_unique_local(),
            _ => self.host() == "localhost",
        };
        let expected = self.name.as_deref().unwrap_or(self.host());
        if (nameless && self.name.is_none()) || expected.trim_end_matches('.').eq_ignore_ascii_case(claimed) {
            return Ok(());
        }
        Err(Error::WrongIssuer { expected: expected.into(), claimed: claimed.into() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_path_is_completed_once() {
        for (given, url) in [
            (" BSM.example:8080 ", "http://bsm.example:8080/keymanagement"),
            ("https://a.example/tv/", "https://a.example/tv/keymanagement"),
            ("http://a.example/keymanagement?x=1&requesttype=register#y", "http://a.example/keymanagement?x=1"),
        ] {
            assert_eq!(Issuer::new(given).unwrap().url(), url);
        }
    }

    #[test]
    fn only_plain_http_urls_are_taken() {
        for url in ["", "file:///keys", "ftp://a.example", "http://allowed.example@other.example/"] {
            assert!(matches!(Issuer::new(url), Err(Error::BadUrl { .. })), "{url}");
        }
    }

    #[test]
    fn only_a_local_address_may_claim_any_name() {
        let claim = |url| Issuer::new(url).unwrap().check_name("bsm.example").is_ok();
        assert!(
            claim("127.0.0.1:1") && claim("[::1]") && claim("localhost") && claim("10.0.0.1") && claim("BSM.example")
        );
        assert!(!claim("other.example") && !claim("192.0.2.1"));
        assert!(Issuer::new("192.0.2.1").unwrap().with_name("bsm.example").check_name("bsm.example").is_ok());
        assert!(Issuer::new("127.0.0.1").unwrap().with_name("a.example").check_name("bsm.example").is_err());
    }
}
