//! `bcast subscribe` and `bcast receive` against `bcast sim network`, each a process of its own.

use std::net::UdpSocket;

use crate::kit::*;

const RECEIVE: &str = "receive service/manifest.mpd --out clear";

#[test]
fn every_kind_of_blank_card_subscribes_in_one_run_and_receives_in_the_next() {
    for kind in ["bcast-usim", "bsim", "mbms-usim", "usim"] {
        let desk = Desk::with_service(&format!("--card-kind {kind} --rotate-sek 3"));
        let ((network, url), card) = (desk.network(""), format!("{BLANK} --card-state state"));
        desk.fails(&format!("{RECEIVE} {card}"), 4, "subscri");
        assert!(desk.ok(&format!("subscribe --issuer {url} --bsf {url} {card}")).contains("and verified it"));
        network.line_with("verified an LTKM");
        drop(network);
        desk.ok(&format!("{RECEIVE} {card}"));
        desk.assert_clear("clear");
        assert_eq!(desk.path("state.terminal").exists(), kind == "usim");
    }
}

#[test]
fn reception_subscribes_only_with_an_issuer_that_the_user_allows() {
    let desk = Desk::with_service("");
    let (mut network, url) = desk.network("");
    network.line_with("Ctrl-C");
    desk.protect(&format!("--issuer-url {url} --stkms {url}/stkm"));
    desk.fails(&format!("{RECEIVE} {BLANK} --bsf {url} --allow-issuer other.example"), 4, "--allow-issuer 127.0.0.1");
    desk.ok(&format!("{RECEIVE} {BLANK} --bsf {url} --allow-issuer 127.0.0.1"));
    let log = network.kill();
    assert_eq!(
        ["bootstrapped", "issuer: registered"].map(|words| log.iter().filter(|line| line.contains(words)).count()),
        [1, 1]
    );
    assert!(log.iter().any(|line| line.starts_with("STKM server: sent")));
    desk.assert_clear("clear");
}

#[test]
fn pushed_ltkms_reach_both_commands() {
    let desk = Desk::with_service("");
    let listen = UdpSocket::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let (network, url) = desk.network(&format!("--push {}", listen.port()));
    let subscribe = format!("subscribe --issuer {url} --bsf {url} {BLANK}");
    desk.fails(&subscribe, 1, "--ltkm-listen");
    assert_eq!(desk.ok(&format!("{subscribe} --ltkm-listen {listen}")).matches("and verified it").count(), 2);
    network.line_with("verified an LTKM");
    desk.protect(&format!("--issuer-url {url}"));
    desk.ok(&format!("{RECEIVE} {BLANK} --bsf {url} --allow-issuer 127.0.0.1 --ltkm-listen {listen}"));
    desk.assert_clear("clear");
}

#[test]
fn each_failure_to_subscribe_has_its_exit_status() {
    let desk = Desk::with_service("");
    let (network, url) = desk.network("");
    let subscribe = format!("subscribe --issuer {url} --bsf {url}");
    desk.write("stranger.toml", desk.text("blank.toml").replace("imsi = \"001", "imsi = \"999"));
    desk.write(
        "clone.toml",
        desk.text("blank.toml").replace("\nk =", "\nx =").replace("opc =", "k =").replace("x =", "opc ="),
    );
    desk.fails(&format!("{subscribe} --card sim:stranger.toml"), 4, "does not accept this card");
    desk.fails(&format!("{subscribe} --card sim:clone.toml"), 6, "wrong MAC");
    desk.fails(&format!("{subscribe} {BLANK} --service-key 00f110:0009"), 4, "key group 00f110:0009");
    desk.fails(&format!("{subscribe} {BLANK} --issuer-name other.example"), 6, "calls itself bsm.bcast.example");
    desk.fails(&format!("subscribe --issuer file:///keys {BLANK}"), 2, "http");
    desk.ok(&format!("{subscribe} {BLANK} --cancel"));
    network.line_with("deregistered");
    drop(network);
    desk.fails(&format!("{subscribe} {BLANK}"), 1, "did not answer");
}
