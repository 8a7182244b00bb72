//! `bcast` as anyone's terminal and anyone's card, and programs that misbehave, through the real pcscd.

use std::{fs, process::Command};

use crate::{kit::*, pcscd::*};

const BCAST: &str = env!("CARGO_BIN_EXE_bcast");

fn conform(desk: &Desk, terminal: &str, options: &str) -> Command {
    let mut command = desk.bcast(&format!("conform {options} --terminal"));
    command.arg(terminal);
    command
}

#[test]
#[ignore = "needs root, pcscd and vpcd"]
fn bcast_receive_passes_as_an_outside_terminal() {
    if !is_inside() {
        return;
    }
    let desk = Desk::with_service("");
    let _pcscd = start_pcscd(&desk);
    let terminal = format!(
        "BCAST_PIN={{pin}} BCAST_PARENTAL_PIN={{parental-pin}} '{BCAST}' receive {{source}} --card pcsc:{{reader}} \
         --out {{out}} --pcap {{capture}} --ltkm {{ltkm}} --stkm {{stkm}} --tbk {{tbk}} --bsf {{bsf}} \
         --allow-issuer {{issuer}} --ltkm-listen {{ltkm-port}}"
    );
    // The command has no renderer to stand for, which three cases need.
    let table = run(&mut conform(&desk, &terminal, ""), 0);
    assert!(table.contains(" 0 failed, 3 skipped") && table.matches("has no {output}").count() == 3, "{table}");
}

#[test]
#[ignore = "needs root, pcscd and vpcd"]
fn a_terminal_that_reads_no_capture_hears_the_broadcast_on_loopback() {
    if !is_inside() {
        return;
    }
    let desk = Desk::with_service("");
    let _pcscd = start_pcscd(&desk);
    let terminal = format!("'{BCAST}' receive {{sdp}} --card pcsc:{{reader}} --out {{out}}");
    let table = run(&mut conform(&desk, &terminal, "--case KID-01,LOC-09,USE-08"), 0);
    assert!(table.contains("2 passed, 0 failed, 1 skipped") && table.contains("has no {mpd}"), "{table}");
}

#[test]
#[ignore = "needs root, pcscd and vpcd"]
fn bcast_sim_card_passes_as_an_outside_card() {
    if !is_inside() {
        return;
    }
    let desk = Desk::with_service("");
    desk.ok("conform export cases --case CARD-PIN-01");
    let profile = "cases/CARD-PIN-01/card.toml";
    let (_pcscd, _card) = (start_pcscd(&desk), insert(&desk, profile));
    let careful = desk.ok(&format!("conform --card pcsc --profile {profile}"));
    assert!(careful.contains(" 0 failed") && careful.contains("skip  CARD-PIN-01"), "{careful}");
    let flags = "--may-block-pin --may-spend-credit --may-delete-keys";
    let all = desk.ok(&format!("conform --card pcsc --profile {profile} {flags}"));
    assert!(all.contains(" 0 failed, 0 skipped"), "{all}");
}

#[test]
#[ignore = "needs root, pcscd and vpcd"]
fn a_program_that_hangs_crashes_or_floods_fails_that_case_only() {
    if !is_inside() {
        return;
    }
    let desk = Desk::with_service("");
    let script = format!(
        r#"case "$3" in
        4711) kill -SEGV $$ ;;
        1234) (flock 9; exec sleep 600) 9>lock & yes '<b>flood' ;;
        2580) truncate -s 100M "$2/large"; sleep 600 ;;
        *) exec '{BCAST}' receive "$1" --out "$2" --card pcsc ;;
        esac"#
    );
    desk.write("terminal.sh", script);
    let command = |terminal| conform(&desk, terminal, "--case PAR-03,PIN-01,PIN-04,PIN-05 --timeout 5 --html r.html");
    let terminal = "sh terminal.sh {mpd} {out} {pin} {parental-pin}";
    assert!(run(&mut command(terminal), 5).contains("no virtual reader at 127.0.0.1:35963"));

    let _pcscd = start_pcscd(&desk);
    assert!(run(&mut command("./absent {mpd} {out}"), 2).contains("cannot start ./absent"));
    let table = run(&mut command(terminal), 1);
    for words in ["It crashed (signal: 11", "still running after 5 s", "stopped for writing too much", "pass  PIN-05"] {
        assert!(table.contains(words), "{table}");
    }
    // The child that it left behind would still hold the lock.
    fs::File::open(desk.path("lock")).unwrap().try_lock().unwrap();
    let page = desk.text("r.html");
    assert!(page.len() < 100_000 && page.contains("&lt;b&gt;flood"));
}
