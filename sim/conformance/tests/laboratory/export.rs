//! Cases as files.

use std::{collections::BTreeMap, fs, path::Path};

use bcast_card::{Protocol, Transport};
use bcast_conformance::Error;
use bcast_uicc::{Fault, Profile, Uicc};

use crate::laboratory;

fn files(folder: &Path) -> BTreeMap<String, Vec<u8>> {
    let mut found = BTreeMap::new();
    for entry in fs::read_dir(folder).unwrap().map(Result::unwrap) {
        let name = entry.file_name().into_string().unwrap();
        match fs::read(entry.path()) {
            Ok(bytes) => drop(found.insert(name, bytes)),
            Err(_) => {
                found.extend(files(&entry.path()).into_iter().map(|(inner, bytes)| (format!("{name}/{inner}"), bytes)))
            }
        }
    }
    found
}

fn export(ids: &[&str], seed: u64) -> tempfile::TempDir {
    let (folder, mut lab) = (tempfile::tempdir().unwrap(), laboratory(ids));
    lab.seed = seed;
    lab.export(folder.path()).unwrap();
    folder
}

/// Plays a case's transcript to a card made of that case's files.
fn replay(case: &Path) {
    let expected: serde_json::Value = serde_json::from_slice(&fs::read(case.join("expected.json")).unwrap()).unwrap();
    let profile = Profile::parse(&fs::read(case.join("card.toml")).unwrap()).unwrap();
    let mut card = Uicc::with_state(&profile, &case.join("card.state")).unwrap();
    let faults = expected["given"]["card_faults"].as_str().into_iter().flat_map(|names| names.split(','));
    card.set_faults(faults.map(|name| name.parse().unwrap()).filter(|fault| !matches!(fault, Fault::Slow(_))));
    card.set_protocol(if expected["given"]["card_protocol"] == "T=0" { Protocol::T0 } else { Protocol::T1 });
    let transcript = fs::read_to_string(case.join("transcript.apdu")).unwrap();
    let lines: Vec<_> = transcript.lines().filter(|line| !line.starts_with('#')).collect();
    assert!(lines.len() > 10);
    for pair in lines.chunks(2) {
        let ([command, answer], mut buffer) =
            ([pair[0], pair[1]].map(|line| bcast_text::hex(&line[1..]).unwrap()), [0; 258]);
        let length = card.transmit(&command, &mut buffer).unwrap_or(0);
        assert_eq!(buffer[..length], answer, "{}: {}", case.display(), pair[0]);
    }
}

#[test]
fn every_case_is_written_the_same_twice_and_its_transcript_replays() {
    let (first, second) = (export(&[], 5), export(&[], 5));
    let (one, other) = (files(first.path()), files(second.path()));
    assert!(one.keys().eq(other.keys()));
    assert_eq!(one.iter().find(|(name, bytes)| other[*name] != **bytes).map(|(name, _)| name), None);
    laboratory(&[]).catalogue.cases().iter().for_each(|case| replay(&first.path().join(&case.id)));
}

#[test]
fn a_broadcast_case_has_all_its_parts_and_another_seed_gives_other_keys() {
    let (one, other) = (files(export(&["USE-08"], 1).path()), files(export(&["USE-08"], 2).path()));
    for name in
        ["video-3.m4s", "manifest.mpd", "stkm/00003.mikey", "ltkm-held/00001.mikey", "broadcast.pcap", "card.toml"]
    {
        let name = format!("USE-08/{name}");
        assert_eq!(one[&name] == other[&name], name.ends_with(".mpd"), "{name}");
    }
    assert_eq!(one["USE-08/clear/video-3.m4s"], bcast_packager::clip().files()["video-3.m4s"]);
    let expected: serde_json::Value = serde_json::from_slice(&one["USE-08/expected.json"]).unwrap();
    assert_eq!(expected["segments"]["withheld"], serde_json::json!(["video-3.m4s", "audio-3.m4s"]));
    assert_eq!((&expected["given"]["source"], &expected["clause"]), (&"session.sdp".into(), &"Protocol 4".into()));
}

#[test]
fn a_folder_that_holds_something_is_not_written_into() {
    let folder = export(&["KID-01"], 1);
    assert!(matches!(laboratory(&["KID-02"]).export(folder.path()), Err(Error::NotEmpty(_))));
    assert!(!folder.path().join("KID-02").exists());
}
