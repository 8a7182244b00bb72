use crate::support::*;
use bcast_receiver::*;
use std::{
    io::{Read, Write},
    net::TcpStream,
    thread,
    time::Duration,
};

pub struct Answer {
    pub status: u16,
    pub head: String,
    pub body: Vec<u8>,
}

/// `headers` may replace `Host`.
pub fn get(gateway: &Gateway, path: &str, headers: &str) -> Answer {
    let host = if headers.contains("Host:") { String::new() } else { format!("Host: {}\r\n", gateway.address()) };
    let (mut stream, mut reply) = (TcpStream::connect(gateway.address()).unwrap(), Vec::new());
    stream.write_all(format!("GET {path} HTTP/1.1\r\n{host}{headers}Connection: close\r\n\r\n").as_bytes()).unwrap();
    stream.read_to_end(&mut reply).unwrap();
    let body = reply.split_off(reply.windows(4).position(|end| end == b"\r\n\r\n").unwrap() + 4);
    let head = String::from_utf8(reply).unwrap();
    Answer { status: head[9..12].parse().unwrap(), head, body }
}

pub fn bind(receiver: &Receiver, change: impl FnOnce(&mut GatewayOptions)) -> Gateway {
    let mut options = GatewayOptions::default();
    change(&mut options);
    Gateway::bind("127.0.0.1:0".parse().unwrap(), options, receiver.monitor()).unwrap()
}

/// The clip with one segment lost, one damaged and its last key refused, and an MPD that calls its audio a web page.
fn served(change: impl FnOnce(&mut GatewayOptions)) -> Gateway {
    let mut service = service(|options| options.valid_teks = Some(3));
    service.files.remove("video-2.m4s");
    service.files.get_mut("video-3.m4s").unwrap().truncate(900);
    edit_mpd(&mut service.files, "audio/mp4", "text/html");
    let receiver = from_memory(subscribed(&service), &service.files);
    let gateway = bind(&receiver, change);
    receiver.sink(gateway.sink()).run().unwrap();
    gateway
}

#[test]
fn clear_media_is_served_with_its_type_and_in_ranges() {
    let gateway = served(|_| {});
    let (mpd, whole) = (get(&gateway, "/manifest.mpd", ""), get(&gateway, "/video-1.m4s?t=1", ""));
    assert!(
        mpd.head.contains("application/dash+xml")
            && !String::from_utf8(mpd.body).unwrap().contains("ContentProtection")
    );
    assert!(whole.head.contains("content-type: video/mp4") && samples(&whole.body) == clip_samples("video", 1));
    let part = get(&gateway, "/video-1.m4s", "Range: bytes=4-7\r\n");
    assert_eq!((part.status, &part.body[..]), (206, &whole.body[4..8]));
    assert!(part.head.contains(&format!("content-range: bytes 4-7/{}", whole.body.len())));
    assert_eq!(get(&gateway, "/video-1.m4s", "Range: bytes=9999999-\r\n").status, 416);
    assert!(get(&gateway, "/audio-1.m4s", "").head.contains("content-type: application/octet-stream"));
}

#[test]
fn an_answer_says_why_a_segment_is_not_there() {
    let gateway = served(|_| {});
    for (path, status, words) in
        [("2", 404, "lost: "), ("3", 502, "damaged: "), ("8", 403, "refused: "), ("x", 404, "unknown: ")]
    {
        let answer = get(&gateway, &format!("/video-{path}.m4s"), "");
        assert!(answer.status == status && answer.body.starts_with(words.as_bytes()), "{path}: {}", answer.head);
    }
}

#[test]
fn other_hosts_and_origins_are_refused_unless_allowed() {
    let gateway = served(|options| {
        (options.origins, options.hosts) = (vec!["https://player.example".into()], vec!["tv.example".into()])
    });
    let ask = |headers: &str| get(&gateway, "/manifest.mpd", &format!("{headers}\r\n"));
    let statuses = ["Host: rebound.example", "Host: tv.example:80", "Origin: https://evil.example", "Origin: null"]
        .map(|header| ask(header).status);
    assert_eq!(statuses, [403, 200, 403, 403]);
    assert!(ask("Origin: https://player.example").head.contains("access-control-allow-origin: https://player.example"));
    assert!(!ask(&format!("Origin: http://{}", gateway.address())).head.contains("access-control"));
}

#[test]
fn status_and_metrics_have_the_same_figures() {
    let gateway = served(|_| {});
    let status: serde_json::Value = serde_json::from_slice(&get(&gateway, "/status", "").body).unwrap();
    assert_eq!([&status["delivered"], &status["failed"], &status["card"]["teks"]], [12, 6, 3]);
    assert_eq!(status["services"][0]["tracks"][1]["segments"][1]["state"], "lost");
    let metrics = String::from_utf8(get(&gateway, "/metrics", "").body).unwrap();
    assert!(
        ["segments_delivered_total 12", "segments_failed_total 6", "card_teks_total 3"]
            .iter()
            .all(|line| metrics.contains(&format!("\nbcast_{line}\n")))
    );
}

#[test]
fn a_request_waits_for_a_segment_on_its_way_but_not_for_ever() {
    let service = service(|_| {});
    let receiver = from_memory(subscribed(&service), &service.files);
    let brief = bind(&receiver, |options| options.wait = Duration::from_millis(1));
    assert!(get(&brief, "/video-8.m4s", "").body.starts_with(b"waiting: "));
    let patient = bind(&receiver, |options| options.wait = Duration::from_secs(60));
    thread::scope(|scope| {
        let early = scope.spawn(|| get(&patient, "/video-8.m4s", ""));
        thread::sleep(Duration::from_millis(50));
        receiver.sink(patient.sink()).run().unwrap();
        assert_eq!(early.join().unwrap().status, 200);
    });
}

#[test]
fn a_request_s_head_may_have_32_kib() {
    let gateway = served(|_| {});
    let status = |length: usize| {
        let (start, end) = ("GET /status HTTP/1.1\r\nHost: localhost\r\nCookie: ", "\r\n\r\n");
        let head = format!("{start}{}{end}", "a".repeat(length - start.len() - end.len()));
        let (mut stream, mut reply) = (TcpStream::connect(gateway.address()).unwrap(), [0; 12]);
        // The refusal may come before all of it is sent.
        _ = stream.write_all(head.as_bytes());
        stream.read_exact(&mut reply).unwrap();
        String::from_utf8_lossy(&reply[9..]).into_owned()
    };
    // The HTTP library counts by the size of its buffer, which it doubles.
    assert_eq!([32 << 10, 96 << 10].map(status), ["200", "431"]);
}

#[test]
#[ignore = "waits for 20 s"]
fn a_silent_connection_is_closed() {
    let gateway = served(|_| {});
    let mut stream = TcpStream::connect(gateway.address()).unwrap();
    stream.set_read_timeout(Some(Duration::from_secs(120))).unwrap();
    assert_eq!(stream.read(&mut [0]).unwrap(), 0);
}
