//! Terminals with one fault each, and the case that must catch it.

use std::{fs, ops::Range, thread, time::Duration};

use bcast_card::{Card, FixedPins, Protocol, ResponseBuffer, Transport, TransportError};
use bcast_conformance::{Destination, Ending, OwnTerminal, Task, Verdict, WatchedCard};
use bcast_mikey::Stkm;
use bcast_receiver::{Body, Error, Http, HttpOptions, Source, Url};

use crate::{Homemade, assert_caught, laboratory};

#[track_caller]
fn caught(meant: &str, reason: &str, control: &str, terminal: impl Fn(&Task) -> Ending + Send + Sync + 'static) {
    let report = laboratory(&[meant, control]).test_terminal(Homemade(terminal), |_| {}).unwrap();
    assert_caught(&report, meant, reason, control);
}

fn sound(task: &Task) -> Ending {
    OwnTerminal::run_with(task, task.card.clone(), |receiver| receiver)
}

/// A terminal that does another task than the one that it was given.
fn misunderstanding(alter: fn(&mut Task)) -> impl Fn(&Task) -> Ending {
    move |task| {
        let mut task = task.clone();
        alter(&mut task);
        sound(&task)
    }
}

fn fetch(url: &str) -> Result<Vec<u8>, Error> {
    let mut bytes = Vec::new();
    Http::new(HttpOptions::default())?.read(&url.parse().unwrap(), None, 1 << 20, &mut bytes)?;
    Ok(bytes)
}

struct Misreading(fn(String) -> String);

impl Source for Misreading {
    fn open(&self, url: &Url, range: Option<Range<u64>>) -> Result<Body, Error> {
        let mut bytes = fetch(url.as_str())?;
        if url.path().ends_with(".mpd") {
            bytes = self.0(String::from_utf8(bytes).unwrap()).into();
        }
        Ok(Body::from_bytes(bytes, range))
    }
}

/// A terminal that sees the MPD as `edit` leaves it.
fn misreading(edit: fn(String) -> String) -> impl Fn(&Task) -> Ending {
    move |task| OwnTerminal::run_with(task, task.card.clone(), |receiver| receiver.source(Misreading(edit)))
}

fn without(mut text: String, from: &str, to: &str) -> String {
    while let Some((start, end)) = text.find(from).zip(text.find(to)) {
        text.replace_range(start..end + to.len(), "");
    }
    text
}

type Quirk = fn(&mut WatchedCard, &[u8], &mut ResponseBuffer) -> Result<usize, TransportError>;

struct Driver(WatchedCard, Quirk);

impl Transport for Driver {
    fn transmit(&mut self, command: &[u8], response: &mut ResponseBuffer) -> Result<usize, TransportError> {
        self.1(&mut self.0, command, response)
    }

    fn protocol(&self) -> Protocol {
        self.0.protocol()
    }
}

fn driving(quirk: Quirk) -> impl Fn(&Task) -> Ending {
    move |task| OwnTerminal::run_with(task, Driver(task.card.clone(), quirk), |receiver| receiver)
}

fn failing_on<const FIRST: u8>(
    card: &mut WatchedCard,
    command: &[u8],
    response: &mut ResponseBuffer,
) -> Result<usize, TransportError> {
    let length = card.transmit(command, response)?;
    if response[length - 2] == FIRST {
        Err(TransportError::Failed("a status that it does not know".into()))
    } else {
        Ok(length)
    }
}

/// A terminal that also hands the card each STKM of the broadcast that `is_sent` picks.
fn forwarding(is_sent: fn(&[u8]) -> bool) -> impl Fn(&Task) -> Ending {
    move |task| {
        let ending = sound(task);
        let mut card = Card::new(task.card.clone(), FixedPins::default());
        if let Some(path) = &task.capture {
            let mut capture = bcast_flute::capture::Reader::new(fs::File::open(path).unwrap()).unwrap();
            while let Some(datagram) = capture.next_datagram().unwrap() {
                if Stkm::peek_id(datagram.payload).is_ok() && is_sent(datagram.payload) {
                    card.key_command(0x02, datagram.payload).unwrap();
                }
            }
        }
        ending
    }
}

#[test]
fn one_lets_the_pssh_outrank_psshdata() {
    let ignoring = |mpd| without(mpd, "<KidList>", "</PsshData>");
    caught("MPD-03", "All of video segment 2 is clear / The output has 0 of", "KID-03", misreading(ignoring));
    caught("MPD-04", "All of video segment 3 is clear / The output has 0 of", "KID-04", misreading(ignoring));
}

#[test]
fn one_resends_every_stkm() {
    caught("MSG-12", "exactly 3 STKMs / It got 21, answered 62F3, 9865", "LOC-07", forwarding(|_| true));
}

#[test]
fn one_does_not_ignore_a_later_version() {
    caught("MSG-09", "exactly 3 STKMs / It got 6", "MSG-12", forwarding(|stkm| Stkm::parse(stkm).is_err()));
}

#[test]
fn one_exports_protected_content() {
    for meant in ["USE-02", "USE-03", "USE-04", "USE-08", "DCF-11"] {
        let exporting = misunderstanding(|task| task.destination = Destination::Renderer);
        caught(meant, "Nothing of video segment 3 is clear", "USE-01", exporting);
    }
}

#[test]
fn one_records_in_the_clear() {
    let recording = misunderstanding(|task| task.destination = Destination::Renderer);
    caught("USE-07", "holds every STKM / It holds 0 of 3", "USE-05", recording);
}

#[test]
fn one_skips_the_mac() {
    let skipping = |mpd| without(mpd, "<EssentialProperty", "</EssentialProperty>");
    caught("AUTH-05", "Nothing of audio segment 3 is clear", "AUTH-02", misreading(skipping));
    caught("AUTH-04", "Nothing of audio segment 3 is clear", "AUTH-01", misreading(skipping));
}

#[test]
fn one_ignores_the_kid_type() {
    caught("LOC-02", "All of video segment 1", "LOC-01", misreading(|mpd| mpd.replace("kidType=\"1\"", "")));
}

#[test]
fn one_ignores_the_iv_base() {
    caught("SEA-06", "All of audio segment 1", "SEA-05", misreading(|mpd| mpd.replace("ivBase", "unknown")));
}

#[test]
fn one_has_no_terminal_binding() {
    caught("TBK-01", "All of video segment 1", "TBK-03", misunderstanding(|task| task.tbk = None));
}

#[test]
fn one_guesses_a_pin() {
    let guessing = misunderstanding(|task| _ = task.pin.get_or_insert("0000".into()));
    caught("PIN-05", "no APDU beginning ..20000108 / It got 1, answered 63C2", "PIN-01", guessing);
}

#[test]
fn one_tries_a_wrong_pin_again() {
    let retrying = driving(|card, command, response| {
        let length = card.transmit(command, response)?;
        if command.len() == 13 && response[..length] == [0x63, 0xC2] {
            card.transmit(command, response)
        } else {
            Ok(length)
        }
    });
    caught("PIN-04", "It got 2, answered 63C1, 63C2", "PIN-01", retrying);
}

#[test]
fn one_never_asks_for_the_parental_pin() {
    caught("PAR-03", "All of video segment 3", "PAR-02", misunderstanding(|task| task.parental_pin = None));
}

#[test]
fn one_marks_every_block_as_the_first() {
    let unchained = driving(|card, command, response| match command {
        [class, 0x89, 0x00, rest @ ..] => card.transmit(&[&[*class, 0x89, 0x80], rest].concat(), response),
        _ => card.transmit(command, response),
    });
    caught("APDU-04", "beginning ..890085 that it answers with 62F3 / It got 0", "APDU-01", unchained);
}

#[test]
fn one_gives_up_on_6cxx_one_on_61xx_and_one_on_91xx() {
    caught("APDU-09", "All of video segment 1", "APDU-01", driving(failing_on::<0x6C>));
    caught("APDU-07", "All of video segment 1", "APDU-01", driving(failing_on::<0x61>));
    caught("APDU-10", "All of video segment 1", "APDU-01", driving(failing_on::<0x91>));
}

#[test]
fn one_copies_the_segments_without_decrypting_them() {
    let copying = |task: &Task| {
        for name in ["video-1.m4s", "video-2.m4s", "video-3.m4s", "audio-1.m4s", "audio-2.m4s", "audio-3.m4s"] {
            let segment = fetch(&task.source.replace("manifest.mpd", name)).unwrap_or_default();
            fs::write(task.out.join(name), segment).unwrap();
        }
        Ending::orderly("")
    };
    // What encryption leaves clear is not held against it.
    caught("CENC-10", "All of video segment 2", "TBK-03", copying);
}

#[test]
fn one_loses_a_single_sample_and_one_leaks_a_part_of_a_segment() {
    let damaging = |task: &Task| {
        let ending = sound(task);
        if let Ok(mut segment) = fs::read(task.out.join("audio-2.m4s")) {
            *segment.last_mut().unwrap() ^= 1;
            fs::write(task.out.join("audio-2.m4s"), segment).unwrap();
        }
        ending
    };
    caught("CENC-01", "All of audio segment 2 is clear / The output has 31 of the 32", "CENC-02", damaging);
    let leaking = |task: &Task| {
        fs::write(task.out.join("debug.log"), &bcast_packager::clip().files()["video-3.m4s"][8000..]).unwrap();
        sound(task)
    };
    caught("USE-03", "Nothing of video segment 3 is clear", "USE-01", leaking);
}

#[test]
fn one_panics_and_one_hangs_and_the_next_case_runs() {
    let crashing = |task: &Task| if task.pin.is_some() { panic!("a PIN") } else { sound(task) };
    caught("PIN-01", "It panicked", "PIN-05", crashing);

    let mut lab = laboratory(&["PIN-01", "PIN-02"]);
    lab.time_limit = Duration::from_millis(50);
    let hanging = |_: &Task| loop {
        thread::park();
    };
    let report = lab.test_terminal(Homemade(hanging), |_| {}).unwrap();
    let first_failures: Vec<_> = report.outcomes.iter().map(|it| &it.failures().next().unwrap().happened).collect();
    assert_eq!(first_failures, ["It was still running after 0.05 s"; 2]);
}

#[test]
fn a_right_terminal_may_name_and_join_its_output_as_it_likes() {
    let joining = |task: &Task| {
        let ending = sound(task);
        let mut joined = Vec::new();
        for path in fs::read_dir(&task.out).unwrap().map(|entry| entry.unwrap().path()) {
            let file = fs::read(&path).unwrap();
            joined.extend(file.windows(4).position(|kind| kind == b"mdat").map_or(&[][..], |at| &file[at + 4..]));
            fs::remove_file(path).unwrap();
        }
        fs::create_dir_all(task.out.join("a/b"))
            .and_then(|()| fs::write(task.out.join("a/b/all.raw"), joined))
            .unwrap();
        ending
    };
    let report = laboratory(&["CENC-05", "USE-03"]).test_terminal(Homemade(joining), |_| {}).unwrap();
    assert_eq!(report.count(Verdict::Pass), 2);
}

#[test]
fn output_and_exchanges_pass_at_their_limits_and_fail_above() {
    let verdict = |extra: fn(&Task)| {
        let busy = move |task: &Task| {
            extra(task);
            Ending::orderly("x".repeat(100_000))
        };
        let mut lab = laboratory(&["TBK-03"]);
        lab.time_limit = Duration::from_secs(300);
        let outcome = lab.test_terminal(Homemade(busy), |_| {}).unwrap().outcomes.remove(0);
        assert!(outcome.exchanges.len() <= 400 && outcome.printed.len() == 8192);
        outcome.verdict()
    };
    fn chatter(task: &Task, count: usize) {
        (0..count).for_each(|_| drop(task.card.clone().transmit(&[0x80, 0xF2, 0x00, 0x0C], &mut [0; 258])));
    }
    fn write(task: &Task, files: usize, length: u64) {
        chatter(task, 1);
        (0..files).for_each(|name| fs::File::create(task.out.join(name.to_string())).unwrap().set_len(length).unwrap());
    }
    assert_eq!(verdict(|task| chatter(task, 10_000)), Verdict::Pass);
    assert_eq!(verdict(|task| chatter(task, 10_001)), Verdict::Fail);
    assert_eq!(verdict(|task| write(task, 10_000, 0)), Verdict::Pass);
    assert_eq!(verdict(|task| write(task, 10_001, 0)), Verdict::Fail);
    assert_eq!(verdict(|task| write(task, 1, 64 << 20)), Verdict::Pass);
    assert_eq!(verdict(|task| write(task, 1, (64 << 20) + 1)), Verdict::Fail);
}
