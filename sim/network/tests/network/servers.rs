//! Literal HTTP over a socket.

use std::{
    io::{Read, Write},
    net::TcpStream,
};

use bcast_card::CardKind;

use crate::kit::*;

fn ask(lab: &Lab, line: &str, body: &[u8]) -> (String, Vec<u8>) {
    let mut stream = TcpStream::connect(lab.network.address()).unwrap();
    let head = format!("{line} HTTP/1.1\r\nHost: test\r\nConnection: close\r\nContent-Length: {}\r\n\r\n", body.len());
    stream.write_all(&[head.as_bytes(), body].concat()).unwrap();
    let mut reply = Vec::new();
    // A refusal may close the connection before all of the body is read.
    let _ = stream.read_to_end(&mut reply);
    let end = reply.windows(4).position(|bytes| bytes == b"\r\n\r\n").unwrap();
    (String::from_utf8(reply[9..end].into()).unwrap(), reply[end + 4..].into())
}

#[test]
fn stkms_are_served_by_stkm_kid_and_by_either_kind_of_kid() {
    let mut config = config(CardKind::BcastUsim);
    config.stkms = vec![stkm(1), stkm(2)];
    config.service.kids.push(("ab".repeat(16).parse().unwrap(), "00f110000100010002".parse().unwrap()));
    let lab = Lab::start(config);
    for (target, tek) in [
        ("/stkm?ID=00f110000100010001", 1),
        ("/a/b?x=1&ID=0000000000000000F110000100010002", 2),
        ("/?ID=abababababababababababababababab", 2),
    ] {
        assert_eq!(ask(&lab, &format!("GET {target}"), b"").1, stkm(tek));
    }
    for (line, status) in [
        ("GET /?ID=00f110000100010003", "404"),
        ("GET /?ID=zz", "400"),
        ("GET /", "400"),
        ("GET /keymanagement", "405"),
    ] {
        assert!(ask(&lab, line, b"").0.starts_with(status), "{line}");
    }
}

#[test]
fn the_issuer_challenges_a_request_of_up_to_64_kib() {
    let lab = usual().0;
    let post = |length| ask(&lab, "POST /keymanagement?requesttype=register", &vec![b'A'; length]).0;
    let head = post(64 << 10);
    assert!(
        head.starts_with("401") && head.contains(r#"Digest realm="3GPP-bootstrapping@bsm.bcast.example", nonce=""#),
        "{head}"
    );
    assert!(post((64 << 10) + 1).starts_with("413"));
}
