use bcast_dash::limits::*;
use proptest::prelude::*;

use crate::*;

/// Checks that `body(limit)` is read and that `body(limit + 1)` is refused with `words`.
fn holds(limit: usize, words: &str, body: impl Fn(usize) -> String) {
    parse(&document("", &body(limit))).unwrap();
    let message = parse(&document("", &body(limit + 1))).unwrap_err().to_string();
    assert!(message.contains(words), "{message}");
}

#[test]
fn each_limit_admits_its_value_and_refuses_one_more() {
    holds(MAX_REPRESENTATIONS, "Representations", |count| "<Representation/>".repeat(count));
    holds(MAX_URL_LENGTH, "bytes", |length| format!("<SegmentTemplate media='{}'/>", "a".repeat(length)));
    holds(MAX_TEMPLATE_WIDTH, "wide", |width| format!("<SegmentTemplate media='$Number%0{width}d$'/>"));
    holds(MAX_TEMPLATE_VARIABLES, "variables", |count| {
        format!("<SegmentTemplate media='{}'/>", "$Time$".repeat(count))
    });
    holds(MAX_DESCRIPTORS, "descriptors", |count| "<ContentProtection schemeIdUri='urn:x'/>".repeat(count));
    let base = format!("<BaseURL>http://a/{}</BaseURL>", "a".repeat(8192 - 9));
    holds(MAX_INHERITED_BYTES / 8192 - 1, "inherited", |count| base.clone() + &"<Representation/>".repeat(count));
}

#[test]
fn alternative_base_urls_past_the_limit_are_dropped() {
    for count in [MAX_BASE_URLS, MAX_BASE_URLS + 1] {
        let bases: String = (0..count).map(|n| format!("<BaseURL>{n}/</BaseURL>")).collect();
        assert_eq!(representation("", &bases).base_urls().count(), MAX_BASE_URLS);
    }
}

#[test]
fn thousands_of_representations_share_one_long_timeline() {
    let timeline = "<S d='2'/><S d='3'/>".repeat(10_000);
    let sets: String = (0..5000).map(|id| format!("<Representation id='{id}'/>")).collect();
    let body = format!(
        "<SegmentTemplate media='/$RepresentationID$/$Time$'><SegmentTimeline>{timeline}</SegmentTimeline></SegmentTemplate>{sets}"
    );
    let mpd = parse(&document("", &body)).unwrap();
    assert_eq!(mpd.periods[0].representations[4999].segment(19_999).unwrap().resource.url, url("/4999/49997"));
    let layout = bcast_dash::Layout::new(&mpd).unwrap();
    assert_eq!(mpd.rewrite(&|url| layout.path(url)).finish().unwrap().matches("<SegmentTimeline>").count(), 1);
}

fn extreme() -> impl Strategy<Value = u64> {
    prop_oneof![0..5u64, Just(u64::MAX), Just(u64::MAX / 2), any::<u64>()]
}

proptest! {
    #[test]
    fn extreme_numbers_never_overflow_and_urls_lead_back(numbers in prop::array::uniform9(extreme()), r in -1..3i64) {
        let [timescale, offset, start, t, d, next, length, position, seconds] = numbers;
        let sea = crate::sea::descriptor("schemeIdUri='x:y'", &format!("<CryptoTimeline numSegments='{length}' keyUriTemplate='$Time$'/>"));
        let body = format!(
            "{sea}<SegmentTemplate media='$Number$' timescale='{timescale}' presentationTimeOffset='{offset}' startNumber='{start}'>
             <SegmentTimeline><S t='{t}' d='{d}' r='{r}'/><S t='{next}' d='{d}' r='{r}'/></SegmentTimeline></SegmentTemplate><Representation/>"
        );
        let Ok(mpd) = parse(&document("type='dynamic' timeShiftBufferDepth='PT9S'", &body)) else { return Ok(()) };
        let v = &mpd.periods[0].representations[0];
        v.available(std::time::UNIX_EPOCH + std::time::Duration::from_secs(seconds >> 4));
        v.locate(&url(&position.to_string()));
        if let Some(segment) = v.segment(position) {
            let _ = (v.available_from(&segment), v.available_until(&segment));
            prop_assert!(v.cryptoperiod(&segment).unwrap().is_some());
            let mut recording = bcast_dash::Recording::new();
            recording.add(&mpd, v, &segment);
            recording.protected_mpd(&|url| url.path().into()).unwrap();
            prop_assert_eq!(v.locate(&segment.resource.url), [bcast_dash::Found::Media(segment)]);
        }
    }
}
