//! MPDs: nesting, entities, size and vast timelines.

use crate::Capped;
use std::{
    io::{BufRead, BufReader, Write},
    net::TcpListener,
    thread,
};

/// An MPD of one Representation with this timeline, and `extra` beside its Period.
pub fn mpd(attributes: &str, timescale: u64, timeline: &str, extra: &str) -> String {
    format!(
        "<MPD {attributes}><Period start='PT0S'><AdaptationSet mimeType='video/mp4'><Representation id='v'>
         <SegmentTemplate timescale='{timescale}' media='$Number$.m4s'><SegmentTimeline>{timeline}</SegmentTimeline>
         </SegmentTemplate></Representation></AdaptationSet></Period>{extra}</MPD>"
    )
}

/// A segment with nothing to decrypt.
pub const SEGMENT: &[u8] = b"\0\0\0\x08styp";

fn one_segment(extra: &str) -> String {
    mpd("", 1, "<S d='1'/>", extra)
}

/// Entities that stand for ten to the ninth copies of a word.
pub fn laughs() -> String {
    let entities: String =
        (1..10).map(|n| format!("<!ENTITY e{n} '{}'>", format!("&e{};", n - 1).repeat(10))).collect();
    format!("<!DOCTYPE a [<!ENTITY e0 'laugh'>{entities}]>")
}

#[track_caller]
fn assert_both(capped: &Capped, text: &str, status: i32, words: &str) -> String {
    capped.write("a.mpd", text);
    capped.write("1.m4s", SEGMENT);
    capped.run("bcast receive a.mpd --out out", status, words) + &capped.run("bcast inspect a.mpd", status, words)
}

#[test]
fn elements_may_nest_64_deep_and_no_deeper() {
    let nested = |depth: usize| one_segment(&("<a>".repeat(depth - 1) + &"</a>".repeat(depth - 1)));
    assert_both(&Capped::new(), &nested(64), 0, "");
    assert_both(&Capped::new(), &nested(65), 3, "more than 64");
    assert_both(&Capped::new(), &nested(1_000_000), 3, "more than 64");
}

#[test]
fn an_element_may_have_256_attributes_and_no_more() {
    let with = |count| one_segment(&format!("<a{}/>", (0..count).map(|n| format!(" a{n}=''")).collect::<String>()));
    assert_both(&Capped::new(), &with(256), 0, "");
    assert_both(&Capped::new(), &with(257), 3, "more than 256");
    assert_both(&Capped::new(), &with(200_000), 3, "more than 256");
}

#[test]
fn entities_are_neither_expanded_nor_fetched() {
    let capped = Capped::new();
    assert_both(&capped, &(laughs() + &one_segment("")), 0, "");
    assert_both(&capped, &(laughs() + &one_segment("<a>&e9;</a>")), 3, "e9");
    assert_both(&capped, &(laughs() + &one_segment("<a b='&e9;'/>")), 3, "e9");

    capped.write("private.txt", "for my eyes");
    let outside =
        "<!DOCTYPE a [<!ENTITY file SYSTEM 'private.txt'>]>".to_owned() + &one_segment("<BaseURL>&file;</BaseURL>");
    assert!(!assert_both(&capped, &outside, 3, "file").contains("for my eyes"));
}

#[test]
fn an_mpd_of_gigabytes_is_refused_unread() {
    let capped = Capped::with(160, 5);
    capped.write("a.mpd", one_segment(&" ".repeat(1 << 20)));
    std::fs::File::options().write(true).open(capped.lab.path("a.mpd")).unwrap().set_len(4 << 30).unwrap();
    capped.run("bcast receive a.mpd --out out", 3, "limit");
    capped.run("bcast inspect a.mpd", 3, "it is not an MPD");
}

#[test]
fn a_static_timeline_may_repeat_to_three_million_segments_and_no_further() {
    let capped = Capped::new();
    let repeated = |repeats: u64| capped.write("a.mpd", mpd("", 1000, &format!("<S d='1' r='{repeats}'/>"), ""));
    // It is taken, and then given up because none of its segments exists.
    repeated(2_999_999);
    capped.run("bcast receive a.mpd --out out", 1, "segments in a row could not be fetched");
    for repeats in [3_000_000, 1 << 32, 1 << 48] {
        repeated(repeats);
        capped.run("bcast receive a.mpd --out out", 3, "more than 3000000 segments");
        capped.run("bcast inspect a.mpd", 0, &(repeats + 1).to_string());
        capped.run("bcast inspect --check a.mpd", 0, "not checked");
    }
    capped.write("a.mpd", mpd("", 1, "<S d='1' r='-1'/>", ""));
    capped.run("bcast receive a.mpd --out out", 3, "no end");
}

/// Gives `manifest` for any MPD, and `segment` for all else.
fn serve(manifest: String, segment: Option<&'static [u8]>) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}/a.mpd", listener.local_addr().unwrap());
    thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            let head: String =
                BufReader::new(&stream).lines().map_while(Result::ok).take_while(|it| !it.is_empty()).collect();
            let body = if head.contains(".mpd") { Some(manifest.as_bytes()) } else { segment };
            let (status, body) = body.map_or(("404 Not Found", &[][..]), |body| ("200 OK", body));
            let head = format!("HTTP/1.1 {status}\r\nConnection: close\r\nContent-Length: {}\r\n\r\n", body.len());
            let _ = stream.write_all(&[head.as_bytes(), body].concat());
        }
    });
    url
}

pub const LIVE: &str = "type='dynamic' availabilityStartTime='1970-01-01T00:00:00Z'";

#[test]
fn a_live_timeline_of_billions_of_segments_is_joined_at_its_edge() {
    let (capped, url) = (Capped::new(), serve(mpd(LIVE, 1, "<S d='1' r='999999999999'/>", ""), Some(SEGMENT)));
    capped.run(&format!("bcast receive {url} --out out --duration 3"), 0, "");
    let names = capped.lab.names_in("out");
    let numbers: Vec<u64> = names.iter().filter_map(|name| name.strip_suffix(".m4s")?.parse().ok()).collect();
    assert!(!numbers.is_empty() && numbers.iter().all(|number| *number > 1_700_000_000), "{names:?}");
}

#[test]
fn a_live_timeline_of_a_million_segments_a_second_that_never_come_is_a_failure() {
    let url = serve(mpd(LIVE, 1_000_000, "<S d='1' r='-1'/>", ""), None);
    Capped::new().run(&format!("bcast receive {url} --out out --duration 2"), 1, "");
}
