//! The card in a real reader.

use std::{
    fs,
    io::{BufRead, BufReader, Write},
    net::{TcpListener, TcpStream},
    path::PathBuf,
    sync::{Arc, Mutex},
    thread,
};

use bcast_text::Hex;

use crate::{kit::*, pcscd::*};

/// The number of the first segment that the server holds back.
type Gate = Arc<Mutex<u32>>;

/// Serves the service, so that a test can act between two keys.
fn serve_gated(folder: PathBuf) -> (String, Gate) {
    let (listener, gate) = (TcpListener::bind("127.0.0.1:0").unwrap(), Gate::default());
    let (url, shared) = (format!("http://{}/manifest.mpd", listener.local_addr().unwrap()), gate.clone());
    let answer = move |mut stream: TcpStream| {
        let head: Vec<_> =
            BufReader::new(&stream).lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
        let name = head.first()?.split(' ').nth(1)?.trim_start_matches('/');
        let number = name.strip_suffix(".m4s").and_then(|stem| stem.rsplit('-').next()?.parse().ok());
        wait_until(|| number.is_none_or(|number: u32| number < *shared.lock().unwrap()));
        let body = fs::read(folder.join(name)).ok()?;
        write!(stream, "HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: {}\r\n\r\n", body.len())
            .and(stream.write_all(&body))
            .ok()
    };
    thread::spawn(move || {
        thread::scope(|scope| listener.incoming().flatten().for_each(|stream| drop(scope.spawn(|| answer(stream)))))
    });
    (url, gate)
}

#[test]
#[ignore = "needs root, pcscd, vpcd and opensc-tool"]
fn a_blank_card_subscribes_and_receives_through_a_reset_and_a_removal() {
    if !is_inside() {
        return;
    }
    // Each key can be had once, and the purse has just enough: a key asked for twice would fail the test.
    let desk = Desk::with_service("");
    desk.protect(&format!("--policy 00,cost=1,purse={}", desk.teks().len()));
    desk.write("pin.toml", desk.text("blank.toml") + "pin = \"4711\"\n");
    let (_pcscd, (_network, url)) = (start_pcscd(&desk), desk.network(""));
    let card = insert(&desk, "pin.toml --card-state state");
    desk.ok(&format!("BCAST_PIN=4711 subscribe --issuer {url} --bsf {url} --card pcsc:virtual"));

    let (mpd, gate) = serve_gated(desk.path("service"));
    let open_until = |number| *gate.lock().unwrap() = number;
    let has =
        |number| ["video", "audio"].iter().all(|track| desk.path(&format!("clear/{track}-{number}.m4s")).exists());
    let mut receiver =
        Running::start(desk.bcast(&format!("BCAST_PIN=4711 receive {mpd} --card pcsc:virtual --out clear")));
    open_until(3);
    wait_until(|| has(2));

    run(&mut desk.program("opensc-tool", "--reader 0 --card-driver default --reset"), 0);
    open_until(5);
    wait_until(|| has(4));

    drop(card);
    open_until(u32::MAX);
    wait_until(|| readers_with(&desk, "3b021450") == 0);
    assert!(!has(5));
    let _card = insert(&desk, "pin.toml --card-state state");
    assert!(receiver.child.wait().unwrap().success());
    desk.assert_clear("clear");
}

#[test]
#[ignore = "needs root, pcscd, vpcd, opensc-tool and scriptor"]
fn other_programs_read_the_card_s_files_and_get_a_tek() {
    if !is_inside() {
        return;
    }
    let desk = Desk::with_service("");
    desk.write("pin.toml", format!("pin = \"4711\"\n{}", desk.text("service/card.toml")));
    let (_pcscd, _card) = (start_pcscd(&desk), insert(&desk, "pin.toml"));
    let packed = |text: String| text.replace([' ', '\n'], "").to_lowercase();

    let directory =
        run(&mut desk.program("opensc-tool", "--reader 0 --card-driver default -s 00A40004022F0000 -s 00B2010400"), 0);
    assert!(packed(directory).contains("61184f10a0000000871002"));

    let chain = |mode: &str, file: &str| {
        let message = fs::read(desk.path(file)).unwrap();
        format!("00898085{:02x}5381{:02x}{mode}{}\n", message.len() + 4, message.len() + 1, Hex(&message))
    };
    let (ltkm, stkm) = (chain("01", "service/ltkm/00001.mikey"), chain("02", "service/stkm/00001.mikey"));
    desk.write(
        "script",
        format!(
            "00A4040C07A0000000871002\n002000010834373131FFFFFFFF\n00B0870009\n{ltkm}{stkm}0089A08500\n0089A08519\n"
        ),
    );
    let transcript = packed(run(&mut desk.program("scriptor", "script"), 0));
    assert!(transcript.contains("<0809101000000000109000") && transcript.contains("<6c19"), "{transcript}");
    assert!(transcript.contains(&format!("<7317ae158001008610{}9000", desk.teks()[0])), "{transcript}");
}

#[test]
#[ignore = "needs root, pcscd and vpcd"]
fn each_trouble_with_the_reader_has_its_message_and_the_card_is_left_as_it_was() {
    if !is_inside() {
        return;
    }
    let desk = Desk::with_service("");
    desk.fails("card info --card pcsc", 5, "start pcscd");
    desk.fails("sim card blank.toml", 5, "no virtual reader at 127.0.0.1:35963");

    fs::create_dir(desk.path("no-readers")).unwrap();
    let pcscd = Running::start(
        desk.program("pcscd", &format!("--foreground --critical --config {}", desk.path("no-readers").display())),
    );
    wait_until(|| run(&mut desk.bcast("card info --card pcsc"), 5).contains("no card reader"));
    drop(pcscd);
    fs::remove_dir_all("/run/pcscd").unwrap();

    let _pcscd = start_pcscd(&desk);
    desk.fails("card info --card pcsc", 5, "no card in the reader");
    desk.fails("card info --card pcsc:acme", 5, "Virtual PCD 00 01");
    desk.write("pin.toml", desk.text("blank.toml") + "pin = \"4711\"\n");
    let _first = insert(&desk, "pin.toml");
    // The PIN stays verified while another program holds the card, so the second run has not found it reset.
    let _holder = bcast_card::pcsc::Pcsc::connect(None).unwrap();
    desk.ok("BCAST_PIN=4711 card info --card pcsc");
    desk.ok("card info --card pcsc");

    let _second = insert(&desk, "blank.toml --vpcd 127.0.0.1:35964");
    desk.fails("card info --card pcsc", 5, "several readers");
    assert!(desk.ok("card info --card pcsc:01").contains("not enabled"));
}

#[test]
#[ignore = "needs root, pcscd and vpcd"]
fn reception_survives_the_card_s_faults_in_a_reader() {
    if !is_inside() {
        return;
    }
    let desk = Desk::with_service("");
    let (_pcscd, _card) =
        (start_pcscd(&desk), insert(&desk, "service/card.toml --fault proactive,tiny-blocks=9,removal=2,cut-off=9"));
    desk.ok("receive service/manifest.mpd --ltkm service/ltkm --card pcsc --out clear");
    desk.assert_clear("clear");
}
