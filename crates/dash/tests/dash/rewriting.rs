use bcast_dash::{ByteRange, Layout, Recording};
use proptest::prelude::*;

use crate::*;

const SHORT: &str = "mediaPresentationDuration='PT4S'";

fn clear(mpd: &Mpd) -> String {
    let layout = Layout::new(mpd).unwrap();
    mpd.rewrite(&|url| layout.path(url)).finish().unwrap()
}

fn first(text: &str) -> Representation {
    parse(text).unwrap().periods[0].representations[0].clone()
}

#[test]
fn a_local_mpd_loses_its_descriptors_and_nothing_else() {
    let text = "<?xml version='1.0' encoding='ISO-8859-1'?>\n<!-- Café -->\n<MPD  mediaPresentationDuration='PT4S' >
  <Location>https://tv.example/next.mpd</Location>
  <Period><AdaptationSet>
    <!-- ContentProtection for the card -->
    <ContentProtection value='OMA_BCAST_SCP:v1.3'><KidList/></ContentProtection>
    <SupplementalProperty schemeIdUri='urn:mpeg:dash:sea:auth:2013'/>
    <SupplementalProperty schemeIdUri='urn:other' />
    <Representation id='v'><BaseURL>v/</BaseURL><SegmentTemplate duration='2' media='$Number$'></SegmentTemplate></Representation>
  </AdaptationSet></Period>\n</MPD>";
    let latin1: Vec<u8> = text.chars().map(|letter| letter as u8).collect();
    let gone = |line: &&str| ["Location", "Protection", "sea:auth", "<?xml"].iter().any(|word| line.contains(word));
    let kept: Vec<_> = text.lines().filter(|line| !gone(line)).collect();
    let expected = format!("<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n{}\n", kept.join("\n"));
    assert_eq!(clear(&Mpd::parse(&latin1, &url("a.mpd")).unwrap()), expected);
}

#[test]
fn urls_that_lead_elsewhere_are_rewritten_to_the_stored_paths() {
    let template = |media| format!("<SegmentTemplate duration='2' media='{media}'/>");
    for (body, last) in [
        (format!("<BaseURL>{HOME}v/</BaseURL>{}", template("$Number%03d$")), "v/002"),
        (format!("<BaseURL>../other/</BaseURL>{}", template("$$ $Time$")), "_external/up1/other/$%202"),
        (format!("<BaseURL>v/</BaseURL><BaseURL>//b.example/</BaseURL>{}", template("$Number$")), "v/2"),
        (template("http://cdn.example:81/$RepresentationID$/$Number$?token=x"), "_external/http-81/cdn.example/v/2"),
        (template("get.mp4?token=x&amp;n=$Number$"), "get@n=2.mp4"),
        ("<SegmentList duration='2'><SegmentURL media='s?1'/><SegmentURL media='s?2'/></SegmentList>".into(), "s@2"),
        (
            "<BaseURL>/f.mp4?x</BaseURL><SegmentBase indexRange='5-9'><Initialization range='0-4'/></SegmentBase>"
                .into(),
            "_external/up1/f.mp4",
        ),
    ] {
        let text = clear(&parse(&document(SHORT, &format!("{body}<Representation id='v'/>"))).unwrap());
        let v = first(&text);
        assert_eq!((names(&v).pop().unwrap(), v.base_urls().count()), (last.into(), 1), "{text}");
    }
}

#[test]
fn a_url_that_is_relative_only_under_its_own_scheme_is_rewritten() {
    for (scheme, folder) in [("https", "v"), ("https", "a=b:c"), ("http", "v"), ("http", "a=b:c"), ("file", "v")] {
        let template = "<SegmentTemplate duration='2' media='$Number$'/><Representation id='v'/>";
        let text = document(SHORT, &format!("<BaseURL>{scheme}:{folder}/</BaseURL>{template}"));
        let text = clear(&Mpd::parse(text.as_bytes(), &Url::parse(&format!("{scheme}://tv/a.mpd")).unwrap()).unwrap());
        assert!(!text.contains(&format!("{scheme}:")), "{text}");
    }
}

#[test]
fn a_whole_file_in_a_folder_still_finds_its_separate_init_segment() {
    let body = "<Representation><BaseURL>/x/f.mp4</BaseURL><SegmentBase><Initialization sourceURL='i.mp4'/></SegmentBase></Representation>";
    assert_eq!(
        first(&clear(&parse(&document(SHORT, body)).unwrap())).init().unwrap().url,
        url("_external/up1/x/i.mp4")
    );
}

#[test]
fn segments_that_shrank_get_their_new_ranges() {
    let body = "<Representation><BaseURL>f</BaseURL><SegmentList duration='2'><Initialization range='0-9'/>
        <SegmentURL mediaRange='10-41' indexRange='10-12'/><SegmentURL mediaRange='42-73'/></SegmentList></Representation>";
    let mpd = parse(&document(SHORT, body)).unwrap();
    let moved = |resource: &bcast_dash::Resource| match resource.range?.first {
        10 => Some(ByteRange { first: 10, last: Some(29) }),
        42 => Some(ByteRange { first: 30, last: Some(49) }),
        _ => None,
    };
    let text = mpd.rewrite(&|url| Layout::under(&mpd.url).path(url)).ranges(&moved).finish().unwrap();
    let v = first(&text);
    let ranges = v
        .init()
        .into_iter()
        .chain(v.segments().map(|segment| segment.resource))
        .map(|found| found.range.unwrap().to_string());
    assert_eq!(ranges.collect::<Vec<_>>(), ["0-9", "10-29", "30-49"]);
    assert!(!text.contains("indexRange"));
}

#[test]
fn two_resources_never_share_a_path() {
    let body = "<SegmentList duration='1'><SegmentURL media='s?1'/><SegmentURL media='s?2'/><SegmentURL media='s@1'/></SegmentList><Representation/>";
    assert!(matches!(Layout::new(&parse(&document(SHORT, body)).unwrap()), Err(Error::SamePath { .. })));
    let mpd = parse(&document(SHORT, "<SegmentTemplate duration='2' media='s?$Number$'/><Representation/>")).unwrap();
    assert!(matches!(mpd.rewrite(&|url| Layout::under(&mpd.url).path(url)).finish(), Err(Error::SamePath { .. })));
}

#[test]
fn names_are_decoded_where_that_is_safe() {
    let layout = Layout::under(&Url::parse("file:///media/my%20show/a.mpd").unwrap());
    for (reference, path) in [
        ("my%20show/%C3%A9/100%25.m4s", "é/100%.m4s"),
        ("my%20show/a%2520b", "a%20b"),
        ("my%20show/a%2Fb", "a%2Fb"),
        ("my%20show/a%252Fb", "a%252Fb"),
        ("my%20show/%00%FF%5C", "%00%FF%5C"),
        ("my%20show/_external/x", "%5Fexternal/x"),
        ("my%20show/%2e%2e/%2E%2E/etc/passwd", "_external/up2/etc/passwd"),
    ] {
        assert_eq!(layout.path(&Url::parse(&format!("file:///media/{reference}")).unwrap()), path);
    }
}

proptest! {
    #[test]
    fn no_url_leaves_the_folder(reference in r"(x:|file:|//|/|\.\.|\.|%2e|%2F|%5c|\\|%00|C:|\?|a| ){0,9}") {
        if let Ok(url) = url("").join(&reference) {
            let path = Layout::under(&crate::url("a.mpd")).path(&url);
            prop_assert!(path.split('/').all(|name| !["", ".", ".."].contains(&name) && !name.contains(['\\', '\0', ':'])), "{path}");
        }
    }
}

fn live(periods: &str) -> Mpd {
    parse(&format!(
        "<MPD type='dynamic' minimumUpdatePeriod='PT2S'><BaseURL>{HOME}</BaseURL>{periods}<UTCTiming/></MPD>"
    ))
    .unwrap()
}

fn record(recording: &mut Recording, mpd: &Mpd, place: usize, positions: &[u64]) {
    let v = mpd.representations().nth(place).unwrap();
    positions.iter().for_each(|position| recording.add(mpd, v, &v.segment(*position).unwrap()));
}

fn path(url: &Url) -> String {
    Layout::under(&crate::url("a.mpd")).path(url)
}

#[test]
fn a_recording_lists_what_was_stored_across_updates_and_periods() {
    let period = |id: &str, start: u32, from: u32| {
        format!(
            "<Period id='{id}' start='PT{start}S'><AdaptationSet><ContentProtection schemeIdUri='urn:x'/>
             <SegmentTemplate initialization='{id}.mp4' media='{id}$Time$'><SegmentTimeline><S t='{from}' d='2' r='2'/></SegmentTimeline></SegmentTemplate>
             <Representation id='v'/><Representation id='unstored'/></AdaptationSet></Period>"
        )
    };
    let mut recording = Recording::new();
    assert_eq!(recording.clear_mpd(&path), Err(Error::NothingRecorded));
    record(&mut recording, &live(&period("b", 0, 100)), 0, &[1, 0]);
    record(&mut recording, &live(&(period("b", 0, 104) + &period("a", 110, 0))), 0, &[1, 2]);
    record(&mut recording, &live(&period("a", 110, 0)), 0, &[0]);
    let text = recording.clear_mpd(&path).unwrap();
    assert!(
        ["ContentProtection", "minimumUpdate", "UTCTiming", "BaseURL", "unstored"]
            .iter()
            .all(|word| !text.contains(word)),
        "{text}"
    );
    let mpd = parse(&text).unwrap();
    assert_eq!(
        mpd.representations().map(names).collect::<Vec<_>>(),
        [vec!["b100", "b102", "b106", "b108"], vec!["a0"]]
    );
    let starts: Vec<_> =
        mpd.representations().flat_map(|v| v.segments()).map(|segment| segment.start.as_secs()).collect();
    assert_eq!((starts, mpd.duration.unwrap().as_secs()), (vec![0, 2, 6, 8, 10], 12));
    assert_eq!(mpd.periods[1].representations[0].init().unwrap().url, url("a.mp4"));
}

#[test]
fn a_recording_whose_id_has_many_dollar_signs_reads_back_or_is_refused() {
    let recorded = |count| {
        let template = "<SegmentTemplate duration='2' media='$RepresentationID$-$Number$'/>";
        let id = "$".repeat(count);
        let mpd = parse(&document(SHORT, &format!("{template}<Representation id='{id}'/>"))).unwrap();
        let mut recording = Recording::new();
        record(&mut recording, &mpd, 0, &[0]);
        recording.clear_mpd(&path).map(|text| names(&first(&text)))
    };
    assert_eq!(recorded(100).unwrap(), ["$".repeat(100) + "-1"]);
    assert!(recorded(9000).is_err());
}

#[test]
fn a_recording_too_long_to_be_read_back_is_refused() {
    let mpd = live(
        "<Period><AdaptationSet><SegmentTemplate duration='1' media='$Number$'/><Representation/></AdaptationSet></Period>",
    );
    let mut recording = Recording::new();
    record(&mut recording, &mpd, 0, &[0, (1 << 40) - 2]);
    assert!(parse(&recording.clear_mpd(&path).unwrap()).is_ok());
    record(&mut recording, &mpd, 0, &[(1 << 40) - 1]);
    assert_eq!(recording.clear_mpd(&path), Err(Error::RecordingTooLong));
}

#[test]
fn a_recording_with_a_gap_keeps_its_names_and_its_cryptoperiods() {
    let sea = crate::sea::descriptor(
        "schemeIdUri='urn:mpeg:dash:sea:aes128-cbc:2013'",
        "<CryptoTimeline numSegments='4' keyUriTemplate='k$Number$-$Time$'/>",
    );
    let mpd = live(&format!(
        "<Period><AdaptationSet>{sea}<SegmentTemplate duration='2' media='$Number$'/><Representation/></AdaptationSet></Period>"
    ));
    let mut recording = Recording::new();
    record(&mut recording, &mpd, 0, &[42, 43, 45]);
    assert_eq!(names(&first(&recording.clear_mpd(&path).unwrap())), ["43", "44", "46"]);
    let v = first(&recording.protected_mpd(&path).unwrap());
    let keys: Vec<_> = v.segments().map(|segment| v.cryptoperiod(&segment).unwrap().unwrap().key_url).collect();
    assert_eq!(
        (names(&v), keys),
        (vec!["43".into(), "44".into(), "46".into()], ["k41-80", "k41-80", "k45-88"].map(url).to_vec())
    );
}
