//! The four forms of a report.

use bcast_conformance::{Ending, Error, OwnTerminal, Report, Task, Terminal};
use bcast_text::xml::Document;

use crate::laboratory;

const HOSTILE: &str = "</pre><script>alert(1)</script>\u{1b}[2J\0\u{FFFF}]]>";

/// Types a PIN of its own, prints markup, and has no TBK.
struct Rude;

impl Terminal for Rude {
    fn name(&self) -> String {
        HOSTILE.into()
    }

    fn lacks(&self, task: &Task) -> Option<String> {
        task.tbk.as_ref().map(|_| "it has no <TBK>".into())
    }

    fn run(&self, task: &Task) -> Result<Ending, Error> {
        let mut task = task.clone();
        task.pin = Some("86420".into());
        OwnTerminal.run(&task).and(Ok(Ending::orderly(HOSTILE)))
    }
}

fn report() -> Report {
    laboratory(&["KID-01", "TBK-01", "PIN-05"]).test_terminal(Rude, |_| {}).unwrap()
}

#[test]
fn the_table_has_a_row_for_each_case_and_the_reason_for_a_failure() {
    let report = report();
    assert_eq!(
        report.outcomes.iter().map(|outcome| format!("{outcome}\n")).collect::<String>(),
        "pass  KID-01         BCAST 6.15.2.2     mandatory decided     The KID alone names the TEK\n\
         skip  TBK-01         BCAST 6.15.2.3     mandatory unconfirmed The pssh names the TBK (it has no <TBK>)\n\
         FAIL  PIN-05         Protocol 5         mandatory decided     No PIN is typed\n        \
         expected: The card gets no APDU beginning ..20000108\n        \
         happened: It got 1, answered 63C2\n"
    );
    assert!(report.to_string().starts_with("1 passed, 1 failed (1 mandatory), 1 skipped (1 mandatory) in "));
}

#[test]
fn junit_is_well_formed_whatever_the_terminal_printed() {
    let xml = report().to_junit();
    assert!(!xml.contains(['\u{1b}', '\0', '\u{FFFF}']));
    let suite = Document::parse(xml.as_bytes()).unwrap().root.children.remove(0);
    assert_eq!(["tests", "failures", "skipped"].map(|name| suite.attribute(name).unwrap()), ["3", "1", "1"]);
    assert_eq!(suite.children[1].child("skipped").unwrap().attribute("message"), Some("it has no <TBK>"));
    assert!(suite.children[2].child("failure").unwrap().text().contains("answered 63C2"));
}

#[test]
fn json_blames_the_exchange_and_masks_its_pin() {
    let json: serde_json::Value = serde_json::from_str(&report().to_json()).unwrap();
    assert_eq!((&json["failed_mandatory"], &json["cases"][2]["verdict"]), (&1.into(), &"fail".into()));
    let blamed: Vec<_> =
        json["cases"][2]["exchanges"].as_array().unwrap().iter().filter(|it| it["blamed"] == true).collect();
    assert_eq!((blamed.len(), &blamed[0]["request_hex"]), (1, &"0020000108****************".into()));
}

#[test]
fn the_page_stands_alone_and_draws_the_failed_case_only() {
    let html = report().to_html();
    for absent in ["<script", "src=", "href=\"http", "url(", "\u{1b}", "3836343230"] {
        assert!(!html.contains(absent), "{absent}");
    }
    assert_eq!(html.matches("class=\"diagram").count(), 1);
    assert!(html.contains("<div class=\"card blamed\"><div class=\"ask\">VERIFY PIN 01"));
    assert!(html.contains("<td>The card gets no APDU beginning ..20000108</td><td>It got 1, answered 63C2</td>"));
}
