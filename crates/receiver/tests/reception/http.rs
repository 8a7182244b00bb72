use crate::{server::*, support::*};
use bcast_receiver::*;
use std::{io::Write, net::Shutdown, thread, time::Duration};

fn impatient() -> Http {
    let mut options = HttpOptions::default();
    options.timeout = Duration::from_millis(1500);
    Http::new(options).unwrap()
}

fn read(server: &Server, path: &str, limit: u64) -> Result<Vec<u8>, Error> {
    let mut bytes = Vec::new();
    impatient().read(&format!("{}/{path}", server.url).parse().unwrap(), None, limit, &mut bytes).map(|_| bytes)
}

#[test]
fn segments_follow_a_redirected_mpd_over_a_kept_connection() {
    let service = service(|_| {});
    let moved = service.files.iter().map(|(name, file)| (format!("cdn/{name}"), file.clone())).collect();
    let server = Server::start(&moved, |path, _, stream| {
        (path == "manifest.mpd").then(|| answer(stream, "302 Found", "Location: /cdn/manifest.mpd\r\n", b"")).is_some()
    });
    run(Receiver::new(subscribed(&service)).service(server.mpd())).assert_is_the_clip();
    assert!(server.connections() < 10, "{} connections for 20 requests", server.connections());
}

#[test]
fn passing_faults_are_retried_and_lasting_ones_are_not() {
    let service = service(|_| {});
    let server = Server::start(&service.files, |path, before, stream| {
        match (path, before) {
            ("video-2.m4s", 0 | 1) | ("video-6.m4s", _) => answer(stream, "503 Busy", "", b""),
            ("audio-3.m4s", 0) => {
                stream.write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 5000\r\n\r\ncut").unwrap();
                stream.shutdown(Shutdown::Both).unwrap();
            }
            ("audio-7.m4s", _) => answer(stream, "404 Not Found", "", b""),
            _ => return false,
        }
        true
    });
    let received = run(Receiver::new(subscribed(&service)).service(server.mpd()));
    received.assert_fails(ErrorKind::NotDelivered, "503");
    assert_eq!(received.failed(), ["video-6.m4s", "audio-7.m4s"]);
    assert_eq!(
        ["video-2.m4s", "audio-3.m4s", "video-6.m4s", "audio-7.m4s"].map(|path| server.requests(path)),
        [3, 2, 3, 1]
    );
}

#[test]
fn a_server_that_is_down_is_not_asked_for_every_segment() {
    let service = service(|_| {});
    let server = Server::start(&service.files, |path, _, stream| {
        path.ends_with(".m4s") && stream.shutdown(Shutdown::Both).is_ok()
    });
    let received = run(Receiver::new(subscribed(&service)).service(server.mpd()));
    assert_eq!(received.summary.status.failed, 16);
    assert!(received.summary.undelivered[15].error.to_string().contains("has stopped answering"));
    assert_eq!(server.requests("video-8.m4s"), 0);
}

#[test]
fn ten_redirects_are_followed_and_none_to_a_local_file() {
    let server = Server::start(&[("0".into(), b"here".into())].into(), |path, _, stream| {
        let next = path
            .parse::<u8>()
            .map_or(Some("file:///etc/hostname".into()), |left| Some(left.checked_sub(1)?.to_string()));
        next.map(|next| answer(stream, "307 Elsewhere", &format!("Location: {next}\r\n"), b"")).is_some()
    });
    assert_eq!(read(&server, "10", 4).unwrap(), b"here");
    assert!(read(&server, "11", 4).unwrap_err().to_string().contains("more than 10 redirects"));
    assert!(read(&server, "local", 4).unwrap_err().to_string().contains("refused"));
}

#[test]
fn a_server_that_is_silent_trickles_or_never_ends_is_given_up() {
    let server = Server::start(&Files::new(), |path, _, stream| {
        let (piece, pause): (&[u8], _) = match path {
            "silent" => return true,
            "boastful" => return stream.write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 99999999999\r\n\r\n").is_ok(),
            "trickle" => (b"x", 50),
            _ => (&[0; 1 << 16], 0),
        };
        stream.write_all(b"HTTP/1.1 200 OK\r\nConnection: close\r\n\r\n").unwrap();
        (0..1000)
            .map_while(|_| stream.write_all(piece).ok())
            .for_each(|()| thread::sleep(Duration::from_millis(pause)));
        true
    });
    let cases = [
        ("silent", "no answer in"),
        ("trickle", "less than 1 KiB a second"),
        ("endless", "limit"),
        ("boastful", "limit"),
    ];
    thread::scope(|scope| {
        for (path, words) in cases {
            let server = &server;
            scope.spawn(move || {
                let error = read(server, path, 1 << 20).unwrap_err().to_string();
                assert!(error.contains(words) && server.requests(path) <= 2, "{path}: {error}");
            });
        }
    });
}

#[test]
fn a_body_of_the_limit_is_read_and_one_byte_more_is_not() {
    let server = Server::start(&[("key".into(), vec![7; 100])].into(), |_, _, _| false);
    assert_eq!(read(&server, "key", 100).unwrap().len(), 100);
    assert_eq!(read(&server, "key", 99).unwrap_err().kind(), ErrorKind::Malformed);
}
