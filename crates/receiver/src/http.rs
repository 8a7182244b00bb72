//! HTTP(S) with time-outs, bounded retries, redirects and kept connections.

use crate::{Body, Error, ErrorKind, Source, status::lock};
use reqwest::{
    Certificate, StatusCode,
    blocking::{Client, Response},
    header,
};
use std::{
    collections::HashMap,
    io::{self, Read},
    ops::Range,
    sync::{Arc, Mutex, OnceLock},
    thread,
    time::{Duration, Instant},
};
use url::{Origin, Url};

const MAX_REDIRECTS: usize = 10;
/// After this many requests in a row have failed through all their retries, the server is left alone for a while,
/// so that a long presentation does not wait for each of its segments. A time-out counts for half of them.
const GIVE_UP_AFTER: u8 = 6;
const LEFT_ALONE_FOR: Duration = Duration::from_secs(5);
/// A body slower than this on average, once one time-out has passed, is a server that trickles.
const MIN_BYTES_PER_SECOND: f64 = 1024.0;

/// How [`Http`] treats servers.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct HttpOptions {
    /// The longest silence while connecting, waiting for an answer or reading it.
    pub timeout: Duration,
    /// How often a request is repeated after a broken connection or a status of 408, 429 or 5xx. After a time-out,
    /// it is once at most.
    pub retries: u8,
    /// Certificate authorities to trust beside the system's, each PEM or DER.
    pub ca_certificates: Vec<Vec<u8>>,
}

impl Default for HttpOptions {
    fn default() -> Self {
        Self { timeout: Duration::from_secs(6), retries: 2, ca_certificates: Vec::new() }
    }
}

/// The HTTP(S) client. Clones share their connections. Its calls block, so keep them off an async runtime's threads.
#[derive(Debug, Clone, Default)]
pub struct Http(Arc<Clients>);

#[derive(Debug, Default)]
struct Clients {
    options: HttpOptions,
    authorities: Vec<Certificate>,
    /// Apart, so that plain HTTP works on a machine that has no trust store.
    plain: OnceLock<Result<Client, String>>,
    secure: OnceLock<Result<Client, String>>,
    /// Servers whose last requests failed through all their retries: how many, and when the last did.
    failing: Mutex<HashMap<Origin, (u8, Instant)>>,
}

/// A failed request, and whether another try might do better.
struct Attempt {
    error: Error,
    transient: bool,
}

impl From<Error> for Attempt {
    fn from(error: Error) -> Self {
        Self { error, transient: false }
    }
}

fn unavailable(url: &Url, cause: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::NotDelivered, cause).at(crate::source::shown(url))
}

/// The innermost cause, which is the one in plain words.
fn root_cause(error: &(dyn std::error::Error + 'static)) -> String {
    std::iter::successors(Some(error), |error| error.source()).last().unwrap_or(error).to_string()
}

impl Http {
    /// A client with these options. Fails if a certificate cannot be read.
    pub fn new(options: HttpOptions) -> Result<Self, Error> {
        let mut authorities = Vec::new();
        for file in &options.ca_certificates {
            let found = match file.first() {
                Some(0x30) => Certificate::from_der(file).map(|certificate| vec![certificate]).ok(),
                _ => bcast_text::decode(file).ok().and_then(|pem| Certificate::from_pem_bundle(pem.as_bytes()).ok()),
            };
            let no_certificate = || Error::new(ErrorKind::Malformed, "the CA file holds no certificate in PEM or DER");
            authorities.extend(found.filter(|found| !found.is_empty()).ok_or_else(no_certificate)?);
        }
        Ok(Self(Arc::new(Clients { options, authorities, ..Clients::default() })))
    }

    fn client(&self, url: &Url) -> Result<&Client, Error> {
        let slot = match url.scheme() {
            "http" => &self.0.plain,
            "https" => &self.0.secure,
            _ => return Err(Error::new(ErrorKind::Malformed, "only http and https URLs can be fetched").at(url)),
        };
        let client = slot.get_or_init(|| {
            // An application's own choice of provider stands.
            #[allow(
                deprecated,
                reason = "ring lacks post-quantum key exchange, but builds in seconds with any C compiler"
            )]
            let _ = rustls::crypto::ring::default_provider().install_default();
            let builder = Client::builder()
                .user_agent(concat!("bcast/", env!("CARGO_PKG_VERSION")))
                .redirect(reqwest::redirect::Policy::none())
                .timeout(self.0.options.timeout);
            let authorities = self.0.authorities.iter().cloned();
            let secure = url.scheme() == "https";
            let builder =
                if secure { builder.tls_certs_merge(authorities) } else { builder.tls_certs_only(authorities) };
            builder.build().map_err(|error| root_cause(&error))
        });
        client.as_ref().map_err(|cause| unavailable(url, format_args!("cannot set up HTTP: {cause}")))
    }

    fn explain(&self, url: &Url, error: &reqwest::Error) -> Error {
        let cause = root_cause(error);
        if error.is_timeout() {
            unavailable(
                url,
                format_args!("no answer in {:?}; try again, or allow more with --timeout", self.0.options.timeout),
            )
        } else if cause.contains("certificate") {
            unavailable(url, format_args!("{cause}; if you trust this server, give its CA with --ca-cert"))
        } else {
            unavailable(url, format_args!("{cause}; check the address and the network"))
        }
    }

    fn paced(&self, response: Response) -> impl Read + Send + use<> {
        Paced { response, allowance: self.0.options.timeout.as_secs_f64(), waited: Duration::ZERO, received: 0 }
    }

    fn follow(&self, mut url: Url, range: Option<&Range<u64>>) -> Result<Response, Attempt> {
        for _ in 0..=MAX_REDIRECTS {
            let mut request = self.client(&url)?.get(url.clone());
            if let Some(range) = range {
                let last = if range.end == u64::MAX { String::new() } else { range.end.saturating_sub(1).to_string() };
                request = request.header(header::RANGE, format!("bytes={}-{last}", range.start));
            }
            let response = request.send().map_err(|error| Attempt {
                transient: !root_cause(&error).contains("certificate"),
                error: self.explain(&url, &error),
            })?;
            let status = response.status();
            match text_of(&response, header::LOCATION).filter(|_| status.is_redirection()).map(|to| url.join(to)) {
                Some(Ok(next)) if next.scheme() == "https" || (next.scheme(), url.scheme()) == ("http", "http") => {
                    url = next
                }
                Some(_) => {
                    return Err(
                        unavailable(&url, "it redirects to a less secure or invalid URL, which is refused").into()
                    );
                }
                None if matches!(status, StatusCode::OK | StatusCode::PARTIAL_CONTENT) => return Ok(response),
                None => {
                    let transient = status.is_server_error() || matches!(status.as_u16(), 408 | 429);
                    return Err(Attempt {
                        error: unavailable(&url, format_args!("the server answers {status}")),
                        transient,
                    });
                }
            }
        }
        Err(unavailable(&url, format_args!("more than {MAX_REDIRECTS} redirects; the server is in a loop")).into())
    }

    fn request(&self, url: &Url, range: Option<&Range<u64>>) -> Result<Body, Attempt> {
        let response = self.follow(url.clone(), range)?;
        let (location, length) = (response.url().clone(), response.content_length());
        let wanted = range.cloned().unwrap_or(0..u64::MAX);
        // A server may ignore Range and send everything.
        let first = match response.status() {
            StatusCode::OK => Some(0),
            _ => text_of(&response, header::CONTENT_RANGE)
                .and_then(|span| span.trim_start_matches("bytes").split_once('-')?.0.trim().parse().ok()),
        };
        let skip = first.and_then(|first: u64| wanted.start.checked_sub(first));
        let skip =
            skip.ok_or_else(|| unavailable(url, "the server sends another byte range than the one asked for"))?;
        let mut reader = self.paced(response);
        let skipped = io::copy(&mut reader.by_ref().take(skip), &mut io::sink());
        skipped.map_err(|error| Attempt { error: unavailable(url, error), transient: true })?;
        let span = wanted.end.saturating_sub(wanted.start);
        let mut body = Body::new(reader.take(span), length.map(|length| length.saturating_sub(skip).min(span)));
        body.location = Some(location);
        Ok(body)
    }

    fn retrying<T>(&self, url: &Url, mut attempt: impl FnMut() -> Result<T, Attempt>) -> Result<T, Error> {
        let is_down = |&(failures, at): &(u8, Instant)| failures >= GIVE_UP_AFTER && at.elapsed() < LEFT_ALONE_FOR;
        if lock(&self.0.failing).get(&url.origin()).is_some_and(is_down) {
            return Err(unavailable(url, "the server has stopped answering; try again when it is back"));
        }
        let (started, mut tries) = (Instant::now(), 0);
        let took = |timeouts| started.elapsed() >= self.0.options.timeout.saturating_mul(timeouts);
        let outcome = loop {
            match attempt() {
                Err(failed) if failed.transient && tries < self.0.options.retries && !took(2) => tries += 1,
                outcome => break outcome,
            }
            thread::sleep(Duration::from_millis(50 << tries.min(6)));
        };
        let mut failing = lock(&self.0.failing);
        let failures = failing.remove(&url.origin()).map_or(0, |(failures, _)| failures);
        failing.retain(|_, (_, at)| at.elapsed() < Duration::from_secs(600));
        if outcome.as_ref().is_err_and(|failed| failed.transient) {
            let weight = if took(1) { GIVE_UP_AFTER / 2 } else { 1 };
            failing.insert(url.origin(), (failures.saturating_add(weight), Instant::now()));
        }
        outcome.map_err(|failed| failed.error)
    }
}

fn text_of(response: &Response, name: header::HeaderName) -> Option<&str> {
    str::from_utf8(response.headers().get(name)?.as_bytes()).ok()
}

impl Source for Http {
    fn open(&self, url: &Url, range: Option<Range<u64>>) -> Result<Body, Error> {
        self.retrying(url, || self.request(url, range.as_ref()))
    }

    fn read(&self, url: &Url, range: Option<Range<u64>>, limit: u64, into: &mut Vec<u8>) -> Result<Url, Error> {
        self.retrying(url, || {
            let read = self.request(url, range.as_ref())?.read_into(url, limit, into);
            read.map_err(|error| Attempt { transient: error.kind() == ErrorKind::NotDelivered, error })
        })
    }
}

/// Ends a body that trickles. Only time spent waiting for the server counts, not the reader's own.
struct Paced {
    response: Response,
    allowance: f64,
    waited: Duration,
    received: u64,
}

impl Read for Paced {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.waited.as_secs_f64() > self.allowance + self.received as f64 / MIN_BYTES_PER_SECOND {
            return Err(io::Error::new(
                io::ErrorKind::TimedOut,
                "the server sends less than 1 KiB a second; try again later",
            ));
        }
        let started = Instant::now();
        let count = self.response.read(buffer).map_err(|error| {
            io::Error::other(format!(
                "the transfer broke off after {} bytes ({}); try again",
                self.received,
                root_cause(&error)
            ))
        })?;
        self.waited += started.elapsed();
        self.received += count as u64;
        Ok(count)
    }
}

impl bcast_gba::Http for Http {
    fn send(&self, request: &bcast_gba::Request) -> Result<bcast_gba::Response, String> {
        let url = Url::parse(&request.url).map_err(|error| error.to_string())?;
        let client = self.client(&url).map_err(|error| error.cause().to_owned())?;
        let start = if request.method == "POST" {
            client.post(url.clone()).body(request.body.clone())
        } else {
            client.get(url.clone())
        };
        let sent = request.headers.iter().fold(start, |builder, (name, value)| builder.header(*name, value)).send();
        let response = sent.map_err(|error| self.explain(&url, &error).cause().to_owned())?;
        let headers = response.headers().iter();
        let headers =
            headers.map(|(name, value)| (name.to_string(), String::from_utf8_lossy(value.as_bytes()).into())).collect();
        let (status, length) = (response.status().as_u16(), response.content_length());
        let body = bcast_files::read_from(self.paced(response), length, bcast_gba::MAX_BODY as u64);
        Ok(bcast_gba::Response { status, headers, body: body.map_err(|error| error.to_string())? })
    }
}
