//! `bcast inspect`, `bcast extract` and `bcast sim broadcast`, run as a user runs them. Nothing is sent on a network.

use bcast_flute::capture::{Datagram, Writer};
use std::{fs, path::PathBuf, process::Command, time::UNIX_EPOCH};

struct Desk(tempfile::TempDir);

impl Desk {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    /// Checks the exit status, and returns standard output and then standard error.
    #[track_caller]
    fn run(&self, exit: i32, line: &str) -> String {
        let output = Command::new(env!("CARGO_BIN_EXE_bcast"))
            .args(line.split(' '))
            .current_dir(self.0.path())
            .output()
            .unwrap();
        let said = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        assert_eq!(output.status.code(), Some(exit), "{said}");
        said
    }

    /// Writes `in.pcap`, with an FDT and one packet for each file. `more` is further attributes for the FDT.
    fn capture(&self, files: &[(&str, &str, &str)]) {
        let mut writer = Writer::new(Vec::new()).unwrap();
        for (toi, (location, more, content)) in (1..).zip(files) {
            let fdt = format!("<FDT-Instance><File TOI='{toi}' Content-Location='{location}' {more}/></FDT-Instance>");
            for (instance, toi, data) in
                [(toi, 0, &*fdt), (0, toi, *content)].into_iter().filter(|(_, _, data)| !data.is_empty())
            {
                let header = [0x10, 0x10, 8, 0, 0, 0, 0, 0, 0, 1, 0, toi, 192, 0x10, 0, instance, 64, 4];
                let payload = [
                    &header[..],
                    &((data.len() as u64) << 16).to_be_bytes(),
                    &[4, 0, 0, 0, 0, 1, 0, 0, 0, 0],
                    data.as_bytes(),
                ]
                .concat();
                let address = ([127, 0, 0, 1], 4000).into();
                writer
                    .write(&Datagram { time: UNIX_EPOCH, source: address, destination: address, payload: &payload })
                    .unwrap();
            }
        }
        fs::write(self.path("in.pcap"), writer.into_inner()).unwrap();
    }
}

#[test]
fn check_exits_3_on_a_broken_shall_and_0_on_a_broken_should() {
    let desk = Desk::new();
    desk.run(0, "sim protect --out é%20 --mapping explicit");
    assert!(
        desk.run(0, "inspect --check é%20/manifest.mpd")
            .contains("SHALLs broken: 0, SHOULDs broken: 1, segments read: 18")
    );
    let spoiled = String::from_utf8(desk.read("é%20/manifest.mpd")).unwrap().replace("v1.3", "v9");
    fs::write(desk.path("é%20/manifest.mpd"), spoiled).unwrap();
    assert!(
        desk.run(3, "inspect --check é%20/manifest.mpd")
            .contains("manifest.mpd: a SHALL is broken (BCAST 10.5): line ")
    );
    let json: serde_json::Value = serde_json::from_str(&desk.run(0, "inspect --json é%20/manifest.mpd")).unwrap();
    assert_eq!((json["kind"].as_str(), json["duration"].as_f64()), (Some("mpd"), Some(8.192)));
}

#[test]
fn inspect_takes_pasted_text_but_no_url_and_names_a_missing_file() {
    let desk = Desk::new();
    assert!(desk.run(0, "inspect AAAAHG9icGQAAAAACAAAAAEBCQDxEAABAAIAAw==").contains("00f110000100020003"));
    assert!(desk.run(2, "inspect https://tv.example/a.mpd").contains("follows no URL"));
    assert!(desk.run(1, "inspect absent.mpd").starts_with("bcast: absent.mpd: "));
    assert_eq!(desk.run(0, "inspect --rules").lines().count(), bcast_inspect::RULES.len());
}

#[test]
fn the_manual_lists_every_rule_as_it_is() {
    let Ok(manual) = fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/../../docs/inspect.md")) else { return };
    for rule in bcast_inspect::RULES {
        assert!(
            manual.contains(&format!("| `{}` | {} | {} | {} |", rule.id, rule.level, rule.clause, rule.text)),
            "{}",
            rule.id
        );
    }
}

#[test]
fn extract_keeps_every_location_apart_and_inside_its_folder() {
    let desk = Desk::new();
    desk.capture(&[
        ("http://a.example/tv/a%20b.mpd", "", "old"),
        ("http://a.example/tv/a%20b.mpd", "", "new"),
        ("http://b.example/tv/a%20b.mpd", "", "other"),
        ("../../up", "", "1"),
        ("file:///..%2F..%2Fescape", "", "2"),
        ("urn:x:y", "", "3"),
    ]);
    desk.run(0, "extract in.pcap --out out");
    for (name, content) in
        [("tv/a b.mpd", "new"), ("tv/a b.mpd~2", "other"), ("up", "1"), ("..%2F..%2Fescape", "2"), ("urn%3Ax%3Ay", "3")]
    {
        assert_eq!(desk.read(&format!("out/{name}")), content.as_bytes());
    }
    desk.run(0, "extract in.pcap --out all --all-versions");
    assert_eq!(["", "~2", "~3"].map(|end| desk.read(&format!("all/tv/a b.mpd{end}"))), [&b"old"[..], b"new", b"other"]);
}

#[test]
fn extract_writes_what_it_can_and_exits_by_the_first_loss() {
    let digest = "Content-MD5='kAFQmDzST7DWlj99KOF/cg=='";
    for (exit, file, words) in [
        (1, ("b", "", ""), "b: it was announced"),
        (6, ("b", digest, "abd"), "Content-MD5"),
        (1, ("in.pcap", "", "x"), "replace the capture"),
    ] {
        let desk = Desk::new();
        desk.capture(&[("a", digest, "abc"), file]);
        assert!(desk.run(exit, "extract in.pcap --out .").contains(words));
        assert!(desk.read("a") == b"abc" && !desk.path("b").exists());
    }
}

#[test]
fn extract_says_when_a_capture_is_cut_off_or_holds_no_flute() {
    let desk = Desk::new();
    desk.capture(&[("a", "", "abc")]);
    assert!(desk.run(1, "extract in.pcap --out out --port 9").contains("no FLUTE object"));
    fs::write(desk.path("cut.pcap"), [desk.read("in.pcap"), vec![0; 5]].concat()).unwrap();
    assert!(desk.run(3, "extract cut.pcap --out out").contains("cut off"));
    assert_eq!(desk.read("out/a"), b"abc");
}

#[test]
fn a_stored_service_goes_through_a_lossy_capture_unchanged() {
    let desk = Desk::new();
    desk.run(0, "sim protect --out service --rotate 2 --stkms files");
    desk.run(0, "sim broadcast service --out air --pcap air.pcap --fec raptor --loss 10% --reorder 10");
    desk.run(0, "extract air.pcap --out out");
    assert!(
        ["manifest.mpd", "video-8.m4s"]
            .iter()
            .all(|name| desk.read(&format!("out/1/{name}")) == desk.read(&format!("service/{name}")))
    );
    assert!(desk.run(0, "inspect air/session.sdp").contains("STKM streams: 1 at 127.0.0.1:4001"));
}

#[test]
fn looped_services_are_received_through_the_card_by_the_command_that_is_printed() {
    for (options, segments) in [
        ("--rotate-sek 2 --period 1", 22),
        ("--stkms alc --scheme cenc", 22),
        ("--scheme dcf", 22),
        ("--scheme sea-gcm --copies 2", 44),
    ] {
        let desk = Desk::new();
        let said = desk.run(0, &format!("sim broadcast --out air --pcap air.pcap --duration 10 {options} --loop"));
        let command = said.lines().next().unwrap().split_once("bcast ").unwrap().1;
        assert!(desk.run(0, command).contains(&format!("Delivered {segments} segments")), "{options}");
    }
}

#[test]
fn a_broadcast_that_cannot_end_or_has_no_way_for_its_keys_is_refused() {
    let desk = Desk::new();
    assert!(desk.run(2, "sim broadcast --out air --pcap air.pcap --loop").contains("--duration"));
    assert!(
        desk.run(2, "sim broadcast --out air --pcap air.pcap --duration 1 --stkms alc --rotate-sek 2 --loop")
            .contains("--ltkms-to")
    );
    assert!(!desk.path("air.pcap").exists());
}

#[test]
#[ignore = "needs tshark"]
fn tshark_reads_the_broadcast_as_well_formed_flute_version_1() {
    let desk = Desk::new();
    desk.run(0, "sim broadcast --out air --pcap air.pcap --duration 2 --stkms embedded --loop");
    let frames = |filter: &str| {
        let arguments = ["-r", "air.pcap", "-d", "udp.port==4000,alc", "-Y", filter];
        let output = Command::new("tshark").args(arguments).current_dir(desk.path("")).output().unwrap();
        assert!(output.status.success());
        output.stdout.iter().filter(|byte| **byte == b'\n').count()
    };
    assert!(frames("rmt-lct.flute_version == 1 && rmt-lct.tsi == 1") > 10);
    assert_eq!(frames("_ws.malformed && rmt-lct.flags.close_session == 0"), 0);
}
