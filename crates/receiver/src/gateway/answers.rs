//! From a request to its answer.

use super::{Shared, figures, store::State};
use crate::{Error, ErrorKind, Item, Role, status::lock};
use bytes::Bytes;
use http_body_util::Full;
use hyper::{
    Method, StatusCode,
    header::{self, HeaderName, HeaderValue},
    http::{request::Parts, uri::Authority},
};
use std::{fmt::Display, net::IpAddr, ops::Range};
use tokio::time::{Instant, timeout_at};

type Response = hyper::Response<Full<Bytes>>;

const PAGE_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; \
                           media-src 'self' blob:; img-src data:; frame-ancestors 'none'";
const JAVASCRIPT: &str = "text/javascript; charset=utf-8";

fn set(response: &mut Response, name: impl header::IntoHeaderName, value: impl Display) {
    if let Ok(value) = HeaderValue::try_from(value.to_string()) {
        response.headers_mut().insert(name, value);
    }
}

fn ok(media_type: &str, body: impl Into<Bytes>) -> Response {
    let mut response = Response::new(Full::new(body.into()));
    set(&mut response, header::CONTENT_TYPE, media_type);
    response
}

/// `word` is for programs, `why` for people.
fn refusal(status: StatusCode, word: &str, why: impl Display) -> Response {
    let mut response = ok("text/plain; charset=utf-8", format!("{word}: {}\n", bcast_text::Printable(why)));
    *response.status_mut() = status;
    set(&mut response, "bcast-reason", word);
    response
}

fn text_of(request: &Parts, name: HeaderName) -> Option<&str> {
    request.headers.get(name).map(|value| value.to_str().unwrap_or_default())
}

pub(super) async fn answer(shared: &Shared, request: &Parts, local: IpAddr) -> Response {
    let host = text_of(request, header::HOST).unwrap_or_default();
    let foreign = text_of(request, header::ORIGIN).filter(|origin| origin.strip_prefix("http://") != Some(host));
    let allows = |origin: &&str| {
        shared
            .options
            .origins
            .iter()
            .any(|allowed| allowed == "*" || allowed.trim_end_matches('/').eq_ignore_ascii_case(origin))
    };
    let allowed = foreign.filter(allows);
    let mut response = match request.method {
        _ if !is_our_host(host, local, &shared.options.hosts) => {
            refusal(StatusCode::FORBIDDEN, "host", "the gateway does not go by this name; allow it with --allow-host")
        }
        _ if foreign != allowed => refusal(
            StatusCode::FORBIDDEN,
            "origin",
            "pages of this origin may not use the gateway; allow it with --allow-origin",
        ),
        Method::GET | Method::HEAD => route(shared, request).await,
        Method::OPTIONS => ok("text/plain", ""),
        _ => refusal(StatusCode::METHOD_NOT_ALLOWED, "method", "only GET and HEAD are served"),
    };
    // Whatever a broadcast sends must never run as a page of this origin.
    let policy = if request.uri.path() == "/" { PAGE_POLICY } else { "default-src 'none'; sandbox" };
    set(&mut response, header::CONTENT_SECURITY_POLICY, policy);
    set(&mut response, header::X_CONTENT_TYPE_OPTIONS, "nosniff");
    set(&mut response, "cross-origin-resource-policy", "same-origin");
    set(&mut response, header::CACHE_CONTROL, "no-store");
    set(&mut response, header::ALLOW, "GET, HEAD, OPTIONS");
    if let Some(origin) = allowed {
        set(&mut response, header::ACCESS_CONTROL_ALLOW_ORIGIN, origin);
        set(&mut response, header::ACCESS_CONTROL_ALLOW_HEADERS, "Range");
        set(&mut response, header::ACCESS_CONTROL_EXPOSE_HEADERS, "Content-Range, Date, Bcast-Reason");
        set(&mut response, header::VARY, "Origin");
    }
    response
}

/// Any other name could be one that a page has rebound to this machine.
fn is_our_host(host: &str, local: IpAddr, allowed: &[String]) -> bool {
    let Some(authority) = host.parse::<Authority>().ok().filter(|_| !host.contains('@')) else { return false };
    let name = authority.host().trim_matches(['[', ']']);
    name.parse::<IpAddr>().is_ok_and(|ip| ip.is_loopback() || ip.is_unspecified() || ip == local.to_canonical())
        || name.eq_ignore_ascii_case("localhost")
        || allowed.iter().any(|allowed| allowed.eq_ignore_ascii_case(name) || allowed.eq_ignore_ascii_case(host))
}

async fn route(shared: &Shared, request: &Parts) -> Response {
    match request.uri.path() {
        "/" => ok("text/html; charset=utf-8", include_str!("page/index.html")),
        "/_bcast/style.css" => ok("text/css; charset=utf-8", include_str!("page/style.css")),
        "/_bcast/view.js" => ok(JAVASCRIPT, include_str!("page/view.js")),
        "/_bcast/player.js" => ok(JAVASCRIPT, include_str!("page/player.js")),
        "/_bcast/segments" => {
            ok("application/json", figures::segments(shared, request.uri.query().unwrap_or_default()))
        }
        "/status" => ok("application/json", figures::status(shared)),
        "/metrics" => ok("text/plain; version=0.0.4; charset=utf-8", figures::metrics(shared)),
        path => {
            let path = percent_encoding::percent_decode_str(path.trim_start_matches('/')).decode_utf8_lossy();
            file(shared, &path, text_of(request, header::RANGE)).await
        }
    }
}

async fn file(shared: &Shared, path: &str, range: Option<&str>) -> Response {
    let deadline = Instant::now() + shared.options.wait;
    loop {
        let changed = shared.changed.notified();
        let why = {
            let store = lock(&shared.store);
            match store.get(path).map(|entry| (&entry.item, &entry.state)) {
                Some((item, State::Ready(bytes))) => return ranged(media_type(item), bytes, range),
                Some((_, State::Withheld(error))) => return withheld(error),
                Some((_, State::Waiting(error))) => error.to_string(),
                None if store.has_left(path) => {
                    return refusal(StatusCode::GONE, "gone", "it has left the time-shift window");
                }
                None if store.expects(path) => "it has not been received yet".into(),
                None => return refusal(StatusCode::NOT_FOUND, "unknown", "no service has this file; / lists the MPDs"),
            }
        };
        if timeout_at(deadline, changed).await.is_err() {
            let mut response = refusal(StatusCode::SERVICE_UNAVAILABLE, "waiting", why);
            set(&mut response, header::RETRY_AFTER, 1);
            return response;
        }
    }
}

/// The status and the one word that say why a segment is withheld.
pub(super) fn verdict(error: &Error) -> (StatusCode, &'static str) {
    match error.kind() {
        ErrorKind::NotDelivered => (StatusCode::NOT_FOUND, "lost"),
        ErrorKind::NoKey | ErrorKind::Card | ErrorKind::Forbidden => (StatusCode::FORBIDDEN, "refused"),
        _ => (StatusCode::BAD_GATEWAY, "damaged"),
    }
}

fn withheld(error: &Error) -> Response {
    let (status, word) = verdict(error);
    refusal(status, word, error)
}

/// The MPD's word is taken only for types that no browser runs.
fn media_type(item: &Item) -> &'static str {
    const KNOWN: [&str; 10] = [
        "video/mp4",
        "audio/mp4",
        "application/mp4",
        "video/mp2t",
        "video/webm",
        "audio/webm",
        "text/vtt",
        "application/ttml+xml",
        "image/jpeg",
        "image/png",
    ];
    match KNOWN.into_iter().find(|known| known.eq_ignore_ascii_case(&item.mime_type)) {
        _ if item.role == Role::Manifest => "application/dash+xml",
        known => known.unwrap_or("application/octet-stream"),
    }
}

fn ranged(media_type: &str, bytes: &Bytes, range: Option<&str>) -> Response {
    let length = bytes.len();
    let mut response = match range.and_then(|range| byte_range(range, length)) {
        None => ok(media_type, bytes.clone()),
        Some(range) if range.is_empty() => {
            let mut response =
                refusal(StatusCode::RANGE_NOT_SATISFIABLE, "range", format_args!("the file has {length} bytes"));
            set(&mut response, header::CONTENT_RANGE, format_args!("bytes */{length}"));
            response
        }
        Some(range) => {
            let mut response = ok(media_type, bytes.slice(range.clone()));
            *response.status_mut() = StatusCode::PARTIAL_CONTENT;
            set(&mut response, header::CONTENT_RANGE, format_args!("bytes {}-{}/{length}", range.start, range.end - 1));
            response
        }
    };
    set(&mut response, header::ACCEPT_RANGES, "bytes");
    response
}

/// `None` for a header that RFC 9110, 14.2 lets a server ignore: an invalid one, or several ranges.
fn byte_range(header: &str, length: usize) -> Option<Range<usize>> {
    let (first, last) = header.trim().strip_prefix("bytes=")?.split_once('-')?;
    let number =
        |text: &str| text.trim().parse::<u128>().ok().map(|number| usize::try_from(number).unwrap_or(usize::MAX));
    match (first, last) {
        ("", count) => Some(length.saturating_sub(number(count)?)..length),
        (first, "") => Some(number(first)?..length),
        (first, last) => {
            let (first, last) = (number(first)?, number(last)?);
            (first <= last).then(|| first..last.saturating_add(1).min(length))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_follow_rfc_9110() {
        let cases = [
            ("0-3", Some(0..4)),
            ("8-", Some(8..10)),
            ("-3", Some(7..10)),
            ("-30", Some(0..10)),
            ("5-99999999999999999999", Some(5..10)),
        ];
        for (text, range) in cases.into_iter().chain([("3-2", None), ("0-1,4-5", None), ("x-", None)]) {
            assert_eq!(byte_range(&format!("bytes={text}"), 10), range, "{text}");
        }
        assert!(["bytes=10-", "bytes=12-15", "bytes=-0"].iter().all(|text| byte_range(text, 10).unwrap().is_empty()));
    }

    #[test]
    fn only_our_own_names_pass_the_host_check() {
        let ours = |host| is_our_host(host, IpAddr::from([192, 0, 2, 1]), &["tv.example".into()]);
        assert!(["127.0.0.1:80", "[::1]:8080", "LOCALHOST", "192.0.2.1:1", "tv.example:8080"].into_iter().all(ours));
        assert!(
            !["", "evil.example", "localhost.evil.example", "192.0.2.2", "evil.example@localhost"]
                .into_iter()
                .any(ours)
        );
    }
}
