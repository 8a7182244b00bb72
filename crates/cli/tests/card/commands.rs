//! `bcast card`, and the options that name a card.

use std::{fs, thread, time::Duration};

use bcast_card::{Card, FixedPins};
use bcast_mikey::{KeyMaterial, SealingKey, Stkm, StkmKid};
use bcast_network::Service;
use bcast_uicc::{Profile, Uicc};

use crate::kit::*;

const STKMS: &str = "card stkm service/stkm --ltkm service/ltkm";

fn with_pin(desk: &Desk) -> &'static str {
    desk.write("pin.toml", format!("pin = \"4711\"\npuk = \"12345678\"\n{}", desk.text("service/card.toml")));
    "--card sim:pin.toml"
}

#[test]
fn a_tek_is_shown_only_when_asked_for_and_allowed() {
    let desk = Desk::with_service("");
    let (quiet, shown) = (desk.ok(&format!("{STKMS} {CARD} --trace")), desk.ok(&format!("{STKMS} {CARD} --show-tek")));
    assert!(desk.teks().iter().all(|tek| shown.contains(tek) && !quiet.to_lowercase().contains(tek)), "{shown}");
    assert!(quiet.contains("> AUTHENTICATE STKM, first block") && quiet.contains("8610****"), "{quiet}");

    desk.protect("--protection-after-reception 1");
    let refused = desk.fails(&format!("{STKMS} {CARD} --show-tek"), 7, "usage rules");
    assert!(desk.teks().iter().all(|tek| !refused.contains(tek)));
    desk.ok(&format!("{STKMS} {CARD}"));
}

#[test]
fn keys_are_kept_listed_and_deleted() {
    let desk = Desk::with_service("");
    let card = format!("{CARD} --card-state state");
    desk.fails(&format!("card stkm service/stkm {card}"), 4, "subscribe to it (card status 6A88)");
    assert!(desk.ok(&format!("card ltkm service/ltkm {card}")).contains("policy 04 (live subscription)"));
    desk.fails(&format!("card ltkm service/ltkm {card}"), 4, "already taken");
    assert!(desk.ok(&format!("card {card} keys")).contains("00010001  group 00f110:0001"));
    desk.ok(&format!("card delete --group 00F110:0001 --smk bsm.bcast.example {card}"));
    assert_eq!(desk.ok(&format!("card keys {card}")), "Subscriber keys (SMK): 0\nService keys (SEK): 0\n");
    desk.fails(&format!("card delete --group 00f110:0001 {card}"), 4, "no such key");
}

#[test]
fn pin_tries_last_from_run_to_run_until_the_puk_restores_them() {
    let desk = Desk::with_service("");
    let card = format!("{} --card-state state", with_pin(&desk));
    desk.fails(&format!("card info {card}"), 5, "set BCAST_PIN");
    desk.fails(&format!("BCAST_PIN=47 card info {card}"), 2, "4 to 8 digits");
    for words in ["2 tries left", "1 try left", "blocked"] {
        desk.fails(&format!("BCAST_PIN=1111 {STKMS} {card}"), 5, words);
    }
    desk.ok(&format!("BCAST_PUK=12345678 BCAST_NEW_PIN=9999 card unblock {card}"));
    assert!(desk.ok(&format!("BCAST_PIN=9999 card info {card}")).contains("Kind:          BCAST USIM"));
}

#[test]
fn bad_options_and_files_are_named() {
    let desk = Desk::with_service("");
    desk.write("broken.toml", "format = 1\nkind = \"sim\"\n");
    desk.write("damaged", "{");
    desk.fails("card info", 2, "name the card");
    desk.fails("card info --card card.toml", 2, "sim:PROFILE.toml");
    desk.fails("card info --card sim:missing.toml", 1, "missing.toml");
    desk.fails("card info --card sim:broken.toml", 3, "broken.toml: line 2: `kind`");
    desk.fails(&format!("card info {CARD} --card-state damaged"), 3, "damaged: line 1");
    desk.fails(&format!("card stkm {CARD} --trace teks service/stkm"), 2, ".pcap");
    desk.fails(&format!("card stkm service/ltkm {CARD}"), 3, "this is an LTKM");
    desk.fails(&format!("card ltkm service/stkm {CARD}"), 3, "this is an STKM");
    let _other_process = Uicc::with_state(&profile(&desk), &desk.path("state")).unwrap();
    desk.fails(&format!("card info {CARD} --card-state state"), 5, "another process");
}

#[test]
#[cfg(not(feature = "pcsc"))]
fn a_build_without_pcsc_says_in_one_line_how_to_get_it() {
    let desk = Desk::with_service("");
    assert_eq!(desk.fails("card info --card pcsc", 5, "--features pcsc").lines().count(), 1);
}

#[test]
fn reception_survives_each_fault_of_the_card() {
    let desk = Desk::with_service("");
    for (index, faults) in
        ["slow=1,tiny-blocks,wrong-length,proactive", "reset=2,removal=5,cut-off=8,malformed=12"].iter().enumerate()
    {
        desk.ok(&format!(
            "receive service/manifest.mpd --ltkm service/ltkm {CARD} --card-fault {faults} --out clear{index}"
        ));
        desk.assert_clear(&format!("clear{index}"));
    }
    desk.fails(&format!("{STKMS} {CARD} --card-fault full-memory"), 5, "memory is full");
}

#[test]
#[ignore = "needs tshark"]
fn wireshark_reads_the_capture_which_holds_no_secret() {
    let desk = Desk::with_service("");
    desk.ok(&format!("BCAST_PIN=4711 {STKMS} {} --trace apdus.pcap", with_pin(&desk)));
    let listing = run(&mut desk.program("tshark", "-r apdus.pcap -o ip.check_checksum:TRUE -V"), 0);
    for words in ["GSM SIM", "SELECT", "EF.DIR", "READ RECORD", "VERIFY CHV", "[Header checksum status: Good]"] {
        assert!(listing.contains(words), "{words}");
    }
    assert!(!listing.contains("Malformed") && !listing.contains("checksum status: Bad"), "{listing}");
    let capture = bcast_text::Hex(&fs::read(desk.path("apdus.pcap")).unwrap()).to_string();
    assert!(
        capture.contains("00898085")
            && !capture.contains("34373131")
            && desk.teks().iter().all(|tek| !capture.contains(tek))
    );
}

fn profile(desk: &Desk) -> Profile {
    Profile::parse(desk.text("service/card.toml").as_bytes()).unwrap()
}

#[test]
fn a_kill_at_any_instant_neither_corrupts_the_state_nor_undoes_a_charge() {
    const PURSE: u32 = 100_000;
    let desk = Desk::with_service(&format!("--policy 00,cost=3,purse={PURSE}"));
    let key = Service::parse(desk.text("service/network.toml").as_bytes()).unwrap().keys.remove(0);
    let (card, low) = (format!("{CARD} --card-state state"), key.key.validity.bounds().0);
    let mut ltkm =
        bcast_mikey::Ltkm::parse(&fs::read(desk.path("service/ltkm/00001.mikey")).unwrap()).unwrap().into_fields();
    ltkm.counter += 1;
    let long_lived =
        bcast_mikey::ServiceKey::new(key.key.key.clone(), bcast_mikey::Validity::Timestamps { low, high: u32::MAX });
    desk.write("ltkm", ltkm.seal(&profile(&desk).smks[0].key, Some(&long_lived)).unwrap());
    desk.ok(&format!("card ltkm ltkm {card}"));

    fs::create_dir(desk.path("batch")).unwrap();
    let (mut charged, mut cut_short) = (0, 0);
    for round in 0..25 {
        for offset in 1..=100 {
            let number = charged + offset;
            let stkm = Stkm::new(StkmKid { domain: key.domain, sek: key.id, tek: number as u16 }, low + number);
            let sealed = stkm.seal(
                SealingKey::new(&key.key.key, &key.rand),
                Some(&KeyMaterial::new(bcast_mikey::Key::new([7; 16]))),
            );
            desk.write(&format!("batch/{offset}"), sealed.unwrap());
        }
        let mut sender = Running::start(desk.bcast(&format!("card stkm batch {card}")));
        sender.line_with("gave TEK");
        thread::sleep(Duration::from_micros(round * 173));
        let shown = 1 + sender.kill().len() as u32;

        let uicc = Uicc::with_state(&profile(&desk), &desk.path("state")).unwrap();
        let purse = uicc.balances(key.domain, key.id).live;
        let accepted = Card::new(uicc, FixedPins::default()).keys().unwrap().seks[0].counter - low;
        assert_eq!(purse, PURSE - 3 * accepted);
        assert!(
            matches!(accepted.checked_sub(charged + shown), Some(0 | 1)),
            "{accepted} paid for, {charged} + {shown} shown"
        );
        (charged, cut_short) = (accepted, cut_short + u32::from(shown < 100));
    }
    assert!(cut_short > 0);
}
