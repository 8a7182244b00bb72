//! The little of HTTP that is needed.

use url::{Position, Url};

use crate::{Error, Party};

/// The longest reply that is read, in bytes.
pub const MAX_BODY: usize = 1 << 20;

/// An HTTP client.
pub trait Http {
    /// Makes one request, within a time limit, and returns the reply whatever its status.
    ///
    /// It must follow no redirect, since the subscriber's identity would go along, and need read no more than
    /// [`MAX_BODY`] bytes. An error is a sentence for the user.
    fn send(&self, request: &Request) -> Result<Response, String>;
}

/// A request.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Request {
    /// `GET` or `POST`.
    pub method: &'static str,
    /// An `http` or `https` URL.
    pub url: String,
    /// Names in lower case, with their values.
    pub headers: Vec<(&'static str, String)>,
    /// Empty for `GET`.
    pub body: Vec<u8>,
}

/// A reply.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Response {
    /// The status code.
    pub status: u16,
    /// Names in any letter case, with their values.
    pub headers: Vec<(String, String)>,
    /// The body.
    pub body: Vec<u8>,
}

impl Response {
    pub(crate) fn header_values(&self, name: &'static str) -> impl Iterator<Item = &str> {
        self.headers.iter().filter(move |header| header.0.eq_ignore_ascii_case(name)).map(|header| header.1.as_str())
    }
}

/// A URL as a user or the signalling gives it; a bare host name means plain HTTP, which is what GBA was made for.
pub(crate) fn parse_url(text: &str, party: Party) -> Result<Url, Error> {
    let text = text.trim();
    let url = if text.contains("://") { Url::parse(text) } else { Url::parse(&format!("http://{text}")) };
    let usable =
        |url: &Url| matches!(url.scheme(), "http" | "https") && url.username().is_empty() && url.password().is_none();
    let mut url = url.ok().filter(usable).ok_or_else(|| Error::BadUrl { party, url: text.into() })?;
    url.set_fragment(None);
    Ok(url)
}

/// A request that is sent once bare and once signed.
pub(crate) struct Call<'a> {
    pub party: Party,
    pub url: Url,
    /// Its content type and content.
    pub body: Option<(&'static str, &'a [u8])>,
}

impl Call<'_> {
    pub fn method(&self) -> &'static str {
        if self.body.is_some() { "POST" } else { "GET" }
    }

    pub fn target(&self) -> &str {
        &self.url[Position::BeforePath..Position::AfterQuery]
    }

    pub fn content(&self) -> &[u8] {
        self.body.unwrap_or_default().1
    }

    pub fn send(&self, http: &dyn Http, authorization: Option<String>) -> Result<Response, Error> {
        // The product token tells a NAF that we can bootstrap (TS 24.109, 5.2).
        let mut headers = vec![("user-agent", concat!("bcast/", env!("CARGO_PKG_VERSION"), " 3gpp-gba").to_owned())];
        headers.extend(self.body.map(|(kind, _)| ("content-type", kind.into())));
        headers.extend(authorization.map(|value| ("authorization", value)));
        let request =
            Request { method: self.method(), url: self.url.to_string(), headers, body: self.content().into() };
        match http.send(&request) {
            Ok(response) if response.body.len() > MAX_BODY => Err(self.malformed("it is over 1 MiB")),
            Ok(response) => Ok(response),
            Err(cause) => Err(Error::Unreachable { party: self.party, url: request.url, cause }),
        }
    }

    pub fn malformed(&self, problem: &'static str) -> Error {
        Error::Malformed { party: self.party, problem }
    }

    /// The error for a status that was not the one expected.
    pub fn unexpected(&self, response: &Response) -> Error {
        let (party, status) = (self.party, response.status);
        match status {
            200..=299 => self.malformed("it did not authenticate the card"),
            401 => Error::NotAuthenticated(party),
            402..=404 | 410 if party == Party::Issuer => Error::NotEntitled { status },
            403 => Error::UnknownSubscriber,
            _ => Error::Status { party, url: self.url.to_string(), status },
        }
    }
}
