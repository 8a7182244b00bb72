use std::io::Write;

use bcast_inspect::limits::*;
use bcast_inspect::{Options, Value, inspect, inspect_file};

use crate::kit::*;

fn mpd(body: &str) -> String {
    format!("<MPD><Period><AdaptationSet>{body}</AdaptationSet></Period></MPD>")
}

#[test]
fn media_of_any_size_is_stepped_over_but_a_vast_moov_is_refused() {
    for (kind, size, is_damaged) in [(b"mdat", 64 << 30, false), (b"moov", MAX_IN_MEMORY + 1, true)] {
        let mut file = tempfile::NamedTempFile::new().unwrap();
        file.write_all(&[&[0, 0, 0, 1][..], kind, &u64::to_be_bytes(size)].concat()).unwrap();
        file.as_file().set_len(size).unwrap();
        let report = inspect_file(file.path(), &Options::default()).unwrap();
        assert_eq!((report.tree.field("bytes"), report.damage.is_some()), (Some(&Value::Number(size)), is_damaged));
    }
}

#[test]
fn nesting_is_shown_to_its_limit() {
    for depth in [MAX_BOX_DEPTH, 5000] {
        let nested = (1..depth).fold(boxed(b"sinf", &[]), |inner, _| boxed(b"sinf", &inner));
        let text =
            inspect(&[boxed(b"free", &[]), boxed(b"moof", &nested)].concat(), &Options::default()).unwrap().text();
        assert_eq!(text.matches("box sinf").count(), MAX_BOX_DEPTH - 1);
    }
}

#[test]
fn a_rule_broken_everywhere_lists_its_first_places_and_counts_the_rest() {
    for extra in [0, 1] {
        let report = inspect(
            mpd(&"<ContentProtection value='OMA_BCAST_SCP'/>\n".repeat(MAX_PLACES_PER_RULE + extra)).as_bytes(),
            &checking(),
        )
        .unwrap();
        assert_eq!(
            report.findings.iter().filter(|finding| finding.rule.id == "oma-descriptor").count(),
            MAX_PLACES_PER_RULE
        );
        assert_eq!(report.text().contains("not shown  count: 1"), extra == 1);
    }
}

#[test]
fn a_check_gives_up_on_segments_that_stay_missing() {
    for extra in [0, 1] {
        let count = MAX_MISSING_SEGMENTS + extra;
        let report = Sample::lone(mpd(&format!(
            "<SegmentTemplate duration='1' endNumber='{count}' media='$Number$'/><Representation/>"
        )))
        .check();
        assert_eq!(report.text().contains("the segments after number"), extra == 1);
    }
}

#[test]
fn a_small_mpd_cannot_ask_for_a_vast_report_or_an_endless_check() {
    let kids = format!(
        "<ContentProtection value='OMA_BCAST_SCP:v1.3'><KidList>{}</KidList></ContentProtection>",
        "AAAAAAAAAAAAAAAAAAAAAQ== ".repeat(20_000)
    );
    let sea = "<ContentProtection schemeIdUri='urn:mpeg:dash:sea:enc:2013'><SegmentEncryption schemeIdUri='x:y'/><CryptoPeriod keyUriTemplate='k'/></ContentProtection>";
    let template = format!("<SegmentTemplate duration='1' media='{}$Number$'/>", "a".repeat(4000));
    let listed =
        inspect(mpd(&format!("{sea}{template}{}", "<Representation/>".repeat(1000))).as_bytes(), &Options::default())
            .unwrap();
    assert!((MAX_REPORT / 2..2 * MAX_REPORT).contains(&listed.text().len()));
    let checked = inspect(mpd(&(kids + &"<Representation/>".repeat(2000))).as_bytes(), &checking()).unwrap();
    assert!(checked.text().contains("one check looks at"));
}

#[test]
fn a_capture_tells_only_so_many_flows_apart() {
    for extra in [0, 1] {
        let datagrams: Vec<_> = (0..(MAX_CAPTURE_ITEMS + extra) as u16).map(|port| (port, vec![0])).collect();
        let mut options = Options::default();
        options.limit = usize::MAX;
        assert_eq!(inspect(&capture(&datagrams), &options).unwrap().tree.children.len(), MAX_CAPTURE_ITEMS);
    }
}
