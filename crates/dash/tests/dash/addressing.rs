use std::time::Duration;

use bcast_dash::{ByteRange, Found};

use crate::*;

const TEN_SECONDS: &str = "mediaPresentationDuration='PT10S'";

#[test]
fn a_template_fills_in_every_variable_with_its_width() {
    let v = representation(
        TEN_SECONDS,
        "<SegmentTemplate timescale='10' duration='40' startNumber='9' initialization='$RepresentationID$-$Bandwidth%05d$'
           media='$$$Number%03d$-$Time$-$Number%02x$' index='$Number$.sidx' bitstreamSwitching='b'/>",
    );
    assert_eq!(names(&v), ["$009-0-09", "$010-40-0a", "$011-80-0b"]);
    assert_eq!((v.init().unwrap().url, v.bitstream_switching().unwrap().url), (url("v-00500"), url("b")));
    assert_eq!((v.index(), v.segment(1).unwrap().index.unwrap().url), (None, url("10.sidx")));
    assert!(matches!(&v.locate(&url("10.sidx"))[..], [Found::Index(_)]));
}

#[test]
fn a_negative_repeat_runs_to_the_next_time_or_the_period_end() {
    let v = representation(
        TEN_SECONDS,
        "<SegmentTemplate media='$Time$' presentationTimeOffset='100'><SegmentTimeline>
           <S t='100' d='2' r='-1'/><S t='104' d='1'/><S d='3' r='-1'/></SegmentTimeline></SegmentTemplate>",
    );
    assert_eq!(names(&v), ["100", "102", "104", "105", "108"]);
    let last = v.segment(4).unwrap();
    assert_eq!((last.number, last.start, last.duration), (5, Duration::from_secs(8), Duration::from_secs(3)));
    assert_eq!((v.position_from(104), v.position_from(106)), (2, 4));
}

#[test]
fn segments_stop_at_the_period_end_and_at_the_end_number() {
    let timeline = "<SegmentTimeline><S d='5' r='999999999999'/></SegmentTimeline>";
    let count = |attributes, extra: &str| {
        representation(attributes, &format!("<SegmentTemplate media='$Number$' {extra}</SegmentTemplate>"))
            .segment_count()
    };
    assert_eq!(count(TEN_SECONDS, &format!(">{timeline}")), Some(2));
    assert_eq!(count("", &format!(">{timeline}")), Some(1_000_000_000_000));
    assert_eq!(count("", "duration='2' endNumber='7'>"), Some(7));
    assert_eq!(count("", "duration='2'>"), None);
    assert_eq!(count("mediaPresentationDuration='PT6.0000002S'", "duration='2'>"), Some(3));
    assert_eq!(count("mediaPresentationDuration='P0Y0M0DT0H0M6.01S'", "duration='2'>"), Some(4));
}

#[test]
fn numbers_jump_where_the_timeline_says_so() {
    let v = representation(
        "",
        "<SegmentTemplate media='$Number$'><SegmentTimeline><S d='2' r='1'/><S t='10' n='6' d='2'/><S d='1'/></SegmentTimeline></SegmentTemplate>",
    );
    assert_eq!(names(&v), ["1", "2", "6", "7"]);
    assert!(v.locate(&url("4")).is_empty());
    assert_eq!(v.locate(&url("7")), [Found::Media(v.segment(3).unwrap())]);
}

#[test]
fn base_urls_and_segment_attributes_are_inherited_from_every_level() {
    let mpd = parse(
        "<MPD mediaPresentationDuration='PT2S'><BaseURL>http://a.example/x/</BaseURL><BaseURL>http://b.example/</BaseURL>
         <Period><BaseURL>p/</BaseURL><SegmentTemplate timescale='10' duration='20'/>
         <AdaptationSet mimeType='video/mp4' codecs='avc1'><BaseURL>../s/</BaseURL><SegmentTemplate media='$Number$'/>
         <Representation codecs='hvc1'><BaseURL> r/ </BaseURL><SegmentTemplate startNumber='5'/></Representation>
         </AdaptationSet></Period></MPD>",
    )
    .unwrap();
    let v = &mpd.periods[0].representations[0];
    assert_eq!(names(v), ["http://a.example/x/s/r/5"]);
    assert_eq!(v.segment(0).unwrap().resource.alternatives, [url("http://b.example/s/r/5")]);
    assert_eq!((v.content_type(), v.codecs()), (Some("video"), Some("hvc1")));
    assert_eq!(v.locate(&url("http://b.example/s/r/5")), [Found::Media(v.segment(0).unwrap())]);
}

#[test]
fn a_list_of_byte_ranges_is_found_by_its_one_url() {
    let v = representation(
        TEN_SECONDS,
        "<BaseURL>all.mp4</BaseURL><SegmentList duration='5'><Initialization range='0-99'/>
           <SegmentURL mediaRange='100-199'/><SegmentURL mediaRange='200-'/><SegmentURL media='past-the-end'/></SegmentList>",
    );
    assert_eq!(names(&v), ["all.mp4", "all.mp4"]);
    assert_eq!(v.segment(1).unwrap().resource.range, Some(ByteRange { first: 200, last: None }));
    assert_eq!(v.init().unwrap().range.unwrap().length(), Some(100));
    assert!(matches!(&v.locate(&url("all.mp4"))[..], [Found::Init(_), Found::Media(_), Found::Media(_)]));
}

#[test]
fn a_segment_base_is_one_whole_file() {
    let v = representation(
        "",
        "<BaseURL>f.mp4</BaseURL><SegmentBase indexRange='10-19'><Initialization range='0-9'/></SegmentBase>",
    );
    assert!(v.is_whole_file());
    assert_eq!((names(&v), v.index_range().unwrap().to_string()), (vec!["f.mp4".into()], "10-19".into()));
    assert!(matches!(&v.locate(&url("f.mp4"))[..], [Found::Media(_)]));
}

#[test]
fn a_url_is_found_however_it_is_encoded_and_only_if_it_is_exact() {
    let v =
        representation(TEN_SECONDS, "<SegmentTemplate duration='2' media='a b,$Number%02d$$Bandwidth$.m4s?t=$Time$'/>");
    assert_eq!(v.locate(&url("a%20b%2C03500.m4s?t=4")), [Found::Media(v.segment(2).unwrap())]);
    for other in
        ["a b,3500.m4s?t=4", "a b,003500.m4s?t=4", "a b,03500.m4s?t=6", "a b,06500.m4s?t=10", "a b,00500.m4s?t=0"]
    {
        assert!(v.locate(&url(other)).is_empty(), "{other}");
    }
}

#[test]
fn periods_take_their_times_from_their_neighbours() {
    let mpd = parse(
        "<MPD mediaPresentationDuration='PT1M'><Period duration='PT10S'/><Period id='b'/>
         <Period xlink:href='urn:mpeg:dash:resolve-to-zero:2013'/><Period start='PT45S' xlink:href='ad.xml'/></MPD>",
    )
    .unwrap();
    let times: Vec<_> = mpd
        .periods
        .iter()
        .map(|p| (p.key.to_string(), p.start.unwrap().as_secs(), p.duration.unwrap().as_secs()))
        .collect();
    assert_eq!(times, [("at PT0S".into(), 0, 10), ("b".into(), 10, 35), ("at PT45S".into(), 45, 15)]);
    assert_eq!(mpd.remote_elements.iter().map(|found| (found.line, &*found.href)).collect::<Vec<_>>(), [(2, "ad.xml")]);
}

#[test]
fn errors_name_the_line_the_element_and_the_attribute() {
    for (body, words) in [
        ("<SegmentTemplate\n\n timescale='0'/>", "line 3: SegmentTemplate@timescale is \"0\""),
        ("<SegmentTemplate media='$Nummer$'/>", "among $RepresentationID$, $Bandwidth$, $Number$, $Time$"),
        ("<SegmentTemplate media='$Number'/>", "dollar signs come in pairs"),
        ("<SegmentTemplate media='a' duration='2'/>", "lacks $Number$ or $Time$"),
        ("<SegmentTemplate media='a#$Number$' duration='2'/>", "lacks $Number$ or $Time$"),
        ("<SegmentTemplate media='$Time$/../a' duration='2'/>", "lacks $Number$ or $Time$"),
        ("<SegmentTemplate media='http://10.0.0.$Number$/'/>", "must be a URL"),
        ("<SegmentList><SegmentURL mediaRange='9-3'/></SegmentList>", "SegmentURL@mediaRange is \"9-3\""),
        ("<SegmentList><SegmentTimeline><S d='0'/></SegmentTimeline></SegmentList>", "S@d"),
        ("<SegmentList><SegmentTimeline><S t='5' d='1'/><S t='2' d='1'/></SegmentTimeline></SegmentList>", "S@t"),
        (
            "<SegmentList><SegmentTimeline><S d='18446744073709551615' r='1'/></SegmentTimeline></SegmentList>",
            "64 bits",
        ),
    ] {
        assert!(refusal(body).contains(words), "{}", refusal(body));
    }
    assert_eq!(parse("<html/>").unwrap_err(), Error::NotMpd { root: "html".into() });
}
