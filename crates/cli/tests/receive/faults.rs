use crate::support::*;
use std::{
    fs,
    io::{BufRead, BufReader, Read, Write},
    net::TcpStream,
    process::Stdio,
};

#[test]
fn a_kill_in_mid_write_leaves_nothing_and_running_again_completes_the_job() {
    let lab = Lab::with_service("");
    let (video, decrypt) = (lab.video_in("s"), format!("decrypt - {CARD} --out out/a.mp4"));
    fs::create_dir(lab.path("out")).unwrap();
    let mut child = lab.command(BCAST, &decrypt).stdin(Stdio::piped()).spawn().unwrap();
    // Far more than a pipe and the buffers hold, so the output has been begun.
    let mut input = child.stdin.take().unwrap();
    (0..100).for_each(|_| input.write_all(&video).unwrap());
    child.kill().unwrap();
    child.wait().unwrap();
    assert_eq!(lab.names_in("out"), [""; 0]);
    fs::write(lab.path("in.mp4"), video).unwrap();
    Lab::expect(0, lab.command(BCAST, &decrypt).stdin(fs::File::open(lab.path("in.mp4")).unwrap()));
    assert_is_the_video(&lab.read("out/a.mp4"));
}

#[test]
#[ignore = "needs root, to mount a small disk in a namespace of its own"]
fn a_full_disk_is_named_leaves_only_whole_files_and_can_be_recovered_from() {
    let lab = Lab::with_service("");
    fs::write(lab.path("in.mp4"), lab.video_in("s")).unwrap();
    let script = format!(
        r#"mkdir disk && mount -t tmpfs -o size=64k none disk || exit 9
        "$BCAST" decrypt in.mp4 {CARD} --out disk/a.mp4; echo "decrypt $?"
        "$BCAST" receive s {CARD} --out disk; echo "receive $?"
        cp -r disk partial && mount -o remount,size=9m disk
        "$BCAST" receive s {CARD} --out disk && cp -r disk whole"#
    );
    let said = Lab::expect(0, lab.command("unshare", "-m sh -c").arg(script));
    assert!(
        ["decrypt 1", "receive 1", "disk/a.mp4: the disk is full", ".m4s: the disk is full"]
            .iter()
            .all(|words| said.contains(words)),
        "{said}"
    );
    assert_is_the_video(&lab.video_in("whole"));
    let partial = lab.names_in("partial");
    assert!(
        (2..18).contains(&partial.len())
            && partial.iter().all(|name| lab.read(&format!("partial/{name}")) == lab.read(&format!("whole/{name}")))
    );
}

#[test]
fn a_card_that_stays_out_fails_with_its_status_and_keeps_what_came_before() {
    let lab = Lab::with_service("--rotate 2");
    let said = lab.bcast(5, &format!("receive s {CARD} --card-fault removal=5 --key-wait 0 --out out"));
    assert!(
        said.contains("put it back") && lab.path("out/video-4.m4s").exists() && !lab.path("out/video-5.m4s").exists(),
        "{said}"
    );
    lab.bcast(0, &format!("receive s {CARD} --out out"));
    assert_is_the_video(&lab.video_in("out"));
}

#[test]
fn a_full_card_is_named_as_the_reason_for_the_missing_key() {
    let said = Lab::with_service("").bcast(5, &format!("receive s {CARD} --card-fault full-memory --out out"));
    assert!(said.contains("video-1.m4s: its LTKM: the card's memory is full"), "{said}");
}

#[test]
fn thousands_of_idle_clients_do_not_shut_a_player_out_and_ctrl_c_ends_the_gateway_cleanly() {
    let lab = Lab::with_service("");
    let mut gateway = lab.command("sh", "-c");
    gateway.arg(format!(r#"ulimit -n 600; exec "$BCAST" receive s {CARD} --serve 0"#));
    let (mut child, mut line) = (gateway.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap(), String::new());
    BufReader::new(child.stdout.take().unwrap()).read_line(&mut line).unwrap();
    let address = line.trim().trim_start_matches("Serving at http://").trim_end_matches('/');
    assert!(address.starts_with("127.0.0.1:"), "{line}");

    // The gateway closes the oldest, so the test need not hold them all.
    let mut idle = std::collections::VecDeque::new();
    for _ in 0..3000 {
        idle.push_back(TcpStream::connect(address).unwrap());
        if idle.len() > 600 {
            assert_eq!(idle.pop_front().unwrap().read(&mut [0]).unwrap_or(0), 0);
        }
    }
    let (mut player, mut reply) = (TcpStream::connect(address).unwrap(), Vec::new());
    player.write_all(b"GET /video-8.m4s HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n").unwrap();
    player.read_to_end(&mut reply).unwrap();
    assert!(reply.starts_with(b"HTTP/1.1 200"));

    let mut said = BufReader::new(child.stderr.take().unwrap()).lines();
    assert!(said.any(|line| line.unwrap().starts_with("Delivered 18 segments")));
    Lab::expect(0, lab.command("sh", "-c").arg(format!("kill -INT {}", child.id())));
    assert_eq!(child.wait().unwrap().code(), Some(0));
}
