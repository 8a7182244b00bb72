//! What needs no reader.

use std::{fs, path::Path};

use crate::kit::*;

const OWN: &str = "format = 1\n[[case]]\nid = 'OWN-1'\ntitle = 'Expects a leak'\nchecks = 'no-export'\nservice = { protection = 1 }\n\
                   [[case]]\nid = 'OWN-2'\ntitle = 'Expects a refusal'\nchecks = 'patterns'\nservice = {}\nexpect.clear = 'none'\n";

#[test]
fn the_table_in_the_docs_is_the_catalogue_s() {
    let page = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../docs/requirements.md");
    let is_fresh =
        fs::read_to_string(page).unwrap().replace('\r', "") == Desk::with_service("").ok("conform requirements");
    assert!(is_fresh, "run `bcast conform requirements > docs/requirements.md`");
}

#[test]
fn the_example_in_the_docs_passes() {
    let page = fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("../../docs/conformance.md")).unwrap();
    let desk = Desk::with_service("");
    desk.write("acme.toml", page.split("```toml").nth(1).unwrap().split("```").next().unwrap());
    assert!(desk.ok("conform --catalogue acme.toml --case ACME").contains("2 passed, 0 failed"));
}

#[test]
fn selected_cases_pass_and_every_report_is_written() {
    let desk = Desk::with_service("");
    let table = desk.ok("conform --case KID-01,CARD-GBA --clause 9.5.2 --html r.html --junit r.xml --json r.json");
    assert!(table.contains("pass  CENC-04") && table.contains("6 passed, 0 failed, 0 skipped"), "{table}");
    assert!(desk.text("r.html").contains("No mandatory case failed") && desk.text("r.xml").contains("tests=\"6\""));
    assert_eq!(serde_json::from_str::<serde_json::Value>(&desk.text("r.json")).unwrap()["passed"], 6);
    assert_eq!(desk.ok("conform list --case TBK").lines().count(), 4);
}

#[test]
fn only_a_mandatory_failure_sets_the_exit_status() {
    let desk = Desk::with_service("");
    desk.write("own.toml", OWN);
    assert!(desk.ok("conform --catalogue own.toml --case OWN-2").contains("1 failed (0 mandatory)"));
    desk.fails("conform --catalogue own.toml --case OWN --html r.html", 1, "mandatory cases failed: 1");
    assert!(desk.text("r.html").contains("1 mandatory case failed"));
}

#[test]
fn each_wrong_use_is_refused_with_its_remedy() {
    let desk = Desk::with_service("");
    desk.write("own.toml", OWN.replace("protection = 1", "protection = 4"));
    desk.fails("conform --catalogue own.toml", 3, "own.toml: line 6: `protection` must be from 0 to 3");
    desk.fails("conform --catalogue service/stkm", 3, "no .toml file");
    desk.fails("conform --catalogue absent.toml", 1, "absent.toml");
    desk.fails("conform --case KID-99", 2, "no case matches the ID KID-99");
    desk.fails("conform --html absent/r.html", 1, "absent/r.html");
    desk.fails("conform --html r --json r", 2, "two reports");
    desk.fails("conform --terminal player", 2, "needs {source}");
    desk.fails("conform --card pcsc", 2, "--profile");
    desk.fails("conform --may-block-pin", 2, "--card");
    desk.fails(&format!("conform {CARD} --case KID"), 2, "the selection and a card");
    desk.fails(&format!("conform {CARD} --case CARD-POL-01"), 2, "every case was skipped");
    desk.fails("conform export service", 2, "not empty");
}

#[test]
fn an_exported_case_is_received_from_its_files_alone() {
    let desk = Desk::with_service("");
    desk.ok("conform export cases --case POL-06,LOC-09 --seed 9");
    for (id, source, exit, last) in
        [("POL-06", "manifest.mpd", 4, false), ("LOC-09", "session.sdp --pcap cases/LOC-09/broadcast.pcap", 0, true)]
    {
        let card = format!("--card sim:cases/{id}/card.toml --card-state cases/{id}/card.state");
        run(&mut desk.bcast(&format!("receive cases/{id}/{source} {card} --out {id}")), exit);
        let end = |path: String| fs::read(desk.path(&path)).ok().map(|file| file[file.len() - 1000..].to_vec());
        assert_eq!(end(format!("{id}/video-2.m4s")), end(format!("cases/{id}/clear/video-2.m4s")));
        assert_eq!(desk.path(&format!("{id}/video-3.m4s")).exists(), last);
    }
}
