//! MPDs in, segments, descriptors and rewritten MPDs out.

mod addressing;
mod limits;
mod live;
mod protection;
mod rewriting;
mod samples;
mod sea;

use bcast_dash::{Error, Mpd, Representation, Url};

const HOME: &str = "https://tv.example/show/";

fn url(reference: &str) -> Url {
    Url::parse(HOME).unwrap().join(reference).unwrap()
}

fn parse(text: &str) -> Result<Mpd, Error> {
    Mpd::parse(text.as_bytes(), &url("a.mpd"))
}

/// An MPD with one Period and one AdaptationSet, which holds `body`.
fn document(attributes: &str, body: &str) -> String {
    format!("<MPD {attributes}><Period><AdaptationSet>{body}</AdaptationSet></Period></MPD>")
}

/// The one Representation, `v`, of an AdaptationSet that also holds `body`.
fn representation(attributes: &str, body: &str) -> Representation {
    let mpd = parse(&document(attributes, &format!("{body}<Representation id='v' bandwidth='500'/>"))).unwrap();
    mpd.periods[0].representations[0].clone()
}

fn refusal(body: &str) -> String {
    parse(&document("", &format!("{body}<Representation id='v'/>"))).unwrap_err().to_string()
}

/// The media segments' URLs, relative to [`HOME`] where they are under it.
fn names(representation: &Representation) -> Vec<String> {
    representation.segments().map(|segment| segment.resource.url.as_str().replace(HOME, "")).collect()
}
