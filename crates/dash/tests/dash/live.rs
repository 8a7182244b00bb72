use std::time::{Duration, SystemTime};

use bcast_dash::Found;

use crate::*;

const LIVE: &str = "type='dynamic' availabilityStartTime='2026-01-01T01:00:00+01:00' timeShiftBufferDepth='PT10S'";

fn at(seconds: f64) -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_secs(1_767_225_600) + Duration::from_secs_f64(seconds)
}

#[test]
fn a_segment_is_available_from_its_end_until_the_window_passes_it() {
    let v = representation(LIVE, "<SegmentTemplate duration='2' media='$Number$'/>");
    let windows = [1.9, 2.0, 13.9, 14.0, 4e8].map(|seconds| v.available(at(seconds)));
    assert_eq!(windows, [0..0, 0..1, 0..6, 1..7, 199_999_994..200_000_000]);
    let first = v.segment(0).unwrap();
    assert_eq!((v.available_from(&first), v.available_until(&first)), (Some(at(2.0)), Some(at(14.0))));
    assert_eq!(v.available(SystemTime::UNIX_EPOCH), 0..0);
}

#[test]
fn an_availability_time_offset_brings_segments_forward() {
    for (offset, from) in [("1.5", 0.5), ("INF", 0.0)] {
        let v = representation(
            LIVE,
            &format!("<SegmentTemplate duration='2' media='$Number$' availabilityTimeOffset='{offset}'/>"),
        );
        assert_eq!((v.available_from(&v.segment(0).unwrap()), v.available(at(from))), (Some(at(from)), 0..1));
    }
}

#[test]
fn a_date_without_a_zone_is_utc() {
    let mpd = parse("<MPD availabilityStartTime='2026-01-01T00:00:00.5'/>").unwrap();
    assert_eq!(mpd.availability_start_time, Some(at(0.5)));
}

#[test]
fn a_segment_that_the_timeline_does_not_list_yet_goes_to_its_period() {
    let period = |id, start: u32| {
        format!(
            "<Period id='{id}' start='PT{start}S'><AdaptationSet><Representation id='v'>
             <SegmentTemplate media='$Time$' presentationTimeOffset='{start}'><SegmentTimeline><S t='{start}' d='2'/>
             </SegmentTimeline></SegmentTemplate></Representation></AdaptationSet></Period>"
        )
    };
    let mpd = parse(&format!("<MPD {LIVE}>{}{}</MPD>", period("a", 0), period("b", 10))).unwrap();
    let places = |name| -> Vec<_> {
        let unlisted = |v: &Representation| match &v.locate(&url(name))[..] {
            [Found::Unlisted(segment)] => Some((v.key().period().to_string(), segment.number, segment.start.as_secs())),
            _ => None,
        };
        mpd.representations().filter_map(unlisted).collect()
    };
    assert_eq!(places("8"), [("a".into(), 5, 8)]);
    assert_eq!(places("14"), [("b".into(), 3, 14)]);
}

#[test]
fn keys_survive_an_update_that_drops_a_period_and_reorders_sets() {
    let set = |id| format!("<AdaptationSet><Representation id='{id}'/></AdaptationSet>");
    let before =
        parse(&format!("<MPD {LIVE}><Period duration='PT4S'/><Period>{}{}</Period></MPD>", set("a"), set("v")))
            .unwrap();
    let after = parse(&format!("<MPD {LIVE}><Period start='PT4S'>{}{}</Period></MPD>", set("v"), set("a"))).unwrap();
    assert_eq!(before.periods[1].representations[0].key(), after.periods[0].representations[1].key());
}
