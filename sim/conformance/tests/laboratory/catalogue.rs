//! A laboratory's own cases, and choosing among cases.

use std::fs;

use bcast_conformance::{Basis, Catalogue, Laboratory, Risk, Verdict};

/// Format 1, which must always load.
const OWN: &str = r#"format = 1

[[requirement]]
id = "acme-long-runs"
clause = "ACME 1.2"
basis = "decided"
optional = true
text = "Eight keys in a row."

[[case]]
id = "ACME-1"
title = "Eight keys, and credit for seven"
checks = "acme-long-runs"
service = { segments = 8, rotate = 1, tracks = "audio", policies = "0C, count=7" }
expect.clear = "1-7"
expect.sent = [{ what = "STKM", at_most = 8 }]

[[case]]
id = "ACME-2"
title = "A late STKM"
checks = "card-stkm"
steps = [{ do = "ltkm", high = 5 }, { do = "stkm", tek = 6, status = "9865" }]
"#;

fn with(file: &[u8]) -> Result<Catalogue, String> {
    let mut catalogue = Catalogue::built_in();
    catalogue.add("own.toml", file).map_err(|error| error.to_string())?;
    Ok(catalogue)
}

fn run(mut catalogue: Catalogue) -> Result<Vec<Verdict>, String> {
    catalogue.select(&["acme"], &[]).unwrap();
    let report = Laboratory::new(catalogue).test_own_stack(|_| {}).map_err(|error| error.to_string())?;
    Ok(report.outcomes.iter().map(|outcome| outcome.verdict()).collect())
}

fn selected(ids: &[&str], clauses: &[&str]) -> Vec<String> {
    let mut catalogue = Catalogue::built_in();
    catalogue
        .select(ids, clauses)
        .map_or(Vec::new(), |()| catalogue.cases().iter().map(|case| case.id.clone()).collect())
}

#[test]
fn a_folder_of_own_cases_is_loaded_and_run() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("own.TOML"), OWN).unwrap();
    ["notes.txt", "._own.toml"].iter().for_each(|name| fs::write(folder.path().join(name), "not cases").unwrap());
    let mut catalogue = Catalogue::built_in();
    catalogue.load(folder.path()).unwrap();
    let requirement = &catalogue.cases().iter().find(|case| case.id == "ACME-1").unwrap().requirement;
    assert_eq!(
        (requirement.clause.as_str(), requirement.mandatory, requirement.basis),
        ("ACME 1.2", false, Basis::Decided)
    );
    assert_eq!(run(catalogue), Ok(vec![Verdict::Pass; 2]));
}

#[test]
fn a_wrong_expectation_fails() {
    let wrong = OWN.replace("1-7", "1-6").replace("9865", "9862");
    assert_eq!(run(with(wrong.as_bytes()).unwrap()), Ok(vec![Verdict::Fail; 2]));
}

#[test]
fn a_file_from_another_editor_reads_the_same() {
    let typed = OWN.replace('\n', "  \r\n").replace("service", "Service").replace("\"audio\"", "“AUDIO”");
    let utf16: Vec<u8> = format!("\u{FEFF}{typed}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert_eq!(run(with(&utf16).unwrap()), Ok(vec![Verdict::Pass; 2]));
}

#[test]
fn each_mistake_is_named_with_its_file_and_line() {
    let longest = "A".repeat(64);
    assert!(with(OWN.replace("ACME-2", &longest).as_bytes()).is_ok());
    for (right, wrong, message) in [
        ("ACME-2", &*format!("{longest}A"), "line 19: `id` must be at most 64"),
        ("ACME-2", "../up", "line 19: `id` must be"),
        ("ACME-2", "kid-01", "line 19: `id` is taken"),
        ("\"card-stkm\"", "\"nothing\"", "line 21: `checks` names no requirement"),
        ("rotate", "rotation", "line 14: this setting is unknown here"),
        ("segments = 8", "segments = 9", "line 14: `segments` must be from 1 to 8"),
        ("\"audio\"", "\"sound\"", "line 14: `tracks` is wrong: choose from both, video, audio"),
        ("count=7", "count", "line 14: `policies` is wrong"),
        ("1-7", "1-9", "line 15: `clear` is wrong"),
        ("\"9865\"", "\"98\"", "line 22: `status` is wrong"),
        ("do = \"stkm\", tek = 6", "do = \"apdu\", send = \"00 {pin}\"", "line 22: `send` is wrong"),
        ("expect.clear", "changes = { do = 'put-file', path = '../x' }\nexpect.clear", "line 15: `path` must lie"),
        ("optional = true", "optional =", "line 7: not TOML"),
        ("format = 1", "format = 2", "line 1: `format` is 2"),
    ] {
        let error = with(OWN.replace(right, wrong).as_bytes()).unwrap_err();
        assert!(error.starts_with(&format!("own.toml: {message}")), "{error}");
    }
}

#[test]
fn a_case_that_cannot_be_set_up_is_an_error_and_no_verdict() {
    for (change, reason) in [
        ("do = 'edit-mpd', find = 'Absent', put = ''", "the MPD has no `Absent`"),
        ("do = 'stkm', padding = 5", "keep its length"),
        ("do = 'replay'", "need a stream"),
        ("do = 'encrypt', iv = '00'", "is for sea-cbc"),
        ("do = 'override-pssh'", "needs explicit mapping"),
        ("do = 'leave-clear', segment = 0", "needs a media segment"),
    ] {
        let text = OWN.replace("expect.clear", &format!("changes = {{ {change} }}\nexpect.clear"));
        let error = run(with(text.as_bytes()).unwrap()).unwrap_err();
        assert!(
            error.starts_with("own.toml: line 11: case ACME-1 cannot be set up") && error.contains(reason),
            "{error}"
        );
    }
}

#[test]
fn a_catalogue_holds_ten_thousand_cases() {
    let room = 10_000 - Catalogue::built_in().cases().len();
    let case = |n| format!("[[case]]\nid = 'N{n}'\ntitle = 'T'\nchecks = 'cenc'\nservice = {{}}\n");
    let mut catalogue = Catalogue::built_in();
    for first in (0..room).step_by(100) {
        let cases: String = (first..room.min(first + 100)).map(case).collect();
        catalogue.add("many", format!("format = 1\n{cases}").as_bytes()).unwrap();
    }
    let error = catalogue.add("more", format!("format = 1\n{}", case(room)).as_bytes()).unwrap_err();
    assert!(error.to_string().contains("one more than the 10000"), "{error}");
}

#[test]
fn the_risks_of_an_own_case_follow_from_its_steps() {
    for (step, risks) in [
        ("do = 'apdu', send = '00B0000001'", &[][..]),
        ("do = 'apdu', send = '0020000108 3030303030303030'", &[Risk::BlockPin]),
        ("do = 'apdu', send = '00D6000001 FF'", Risk::ALL),
        ("do = 'ltkm', policy = '04, purse=0'", &[Risk::SpendCredit]),
        ("do = 'ltkm', low = 9, high = 8", &[Risk::DeleteKeys]),
    ] {
        let catalogue = with(OWN.replace("do = \"ltkm\", high = 5", step).as_bytes()).unwrap();
        assert_eq!(catalogue.cases().last().unwrap().risks(), risks, "{step}");
    }
}

#[test]
fn cases_are_selected_by_id_family_clause_or_document() {
    assert_eq!(selected(&["tbk-02", " KID-01 "], &[]), ["KID-01", "TBK-02"]);
    assert_eq!(selected(&["TBK-*"], &[]), ["TBK-01", "TBK-02", "TBK-03"]);
    assert_eq!(selected(&[], &["9.5"]), ["CENC-01", "CENC-02", "CENC-04", "CENC-05", "CENC-12"]);
    assert_eq!(selected(&["KID-01"], &["sea  7.2."]), ["KID-01", "AUTH-01", "AUTH-02"]);
    assert_eq!(selected(&[], &["playready"]), ["KID-08"]);
    for nothing in
        [selected(&["KID-0"], &[]), selected(&["KID", "NONE"], &[]), selected(&[], &["6.1"]), selected(&[""], &[])]
    {
        assert!(nothing.is_empty(), "{nothing:?}");
    }
}

#[test]
fn each_requirement_has_a_case_or_says_why_not() {
    let catalogue = Catalogue::built_in();
    for requirement in catalogue.requirements() {
        let has_case = catalogue.cases().iter().any(|case| case.requirement.id == requirement.id);
        assert_ne!(has_case, requirement.untested.is_some(), "{}", requirement.id);
    }
}
