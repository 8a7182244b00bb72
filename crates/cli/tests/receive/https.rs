use crate::support::*;
use std::{
    io::{BufRead, BufReader},
    process::Stdio,
};

#[test]
#[ignore = "needs openssl"]
fn an_untrusted_certificate_is_refused_and_one_under_ca_cert_is_accepted() {
    let lab = Lab::with_service("--scheme sea-cbc --sea-keys baseline");
    let certify = |rest: &str| {
        Lab::expect(
            0,
            &mut lab
                .command("openssl", &format!("req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes {rest}")),
        )
    };
    certify("-subj /CN=authority -keyout ca.key -out ca.pem");
    certify("-subj /CN=another -keyout other.key -out other.pem");
    certify(
        "-subj /CN=server -CA ca.pem -CAkey ca.key -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE -keyout tls.key -out tls.pem",
    );
    let mut server = lab.command("openssl", "s_server -WWW -accept 127.0.0.1:0 -cert tls.pem -key tls.key");
    let mut server = server.stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    let mut lines = BufReader::new(server.stdout.take().unwrap()).lines().map(Result::unwrap);
    let address = lines.find_map(|line| line.strip_prefix("ACCEPT ").map(String::from)).unwrap();

    let receive = |trust: &str| {
        lab.command(BCAST, &format!("receive https://{address}/s/manifest.mpd --out out {trust}")).output().unwrap()
    };
    let (refused, had_nothing) = (["", "--ca-cert other.pem"].map(receive), lab.names_in("out").is_empty());
    let accepted = receive("--ca-cert ca.pem");
    server.kill().unwrap();
    server.wait().unwrap();
    for output in refused {
        let said = String::from_utf8(output.stderr).unwrap();
        assert!(
            output.status.code() == Some(1)
                && said.contains("certificate")
                && said.contains("--ca-cert")
                && had_nothing,
            "{said}"
        );
    }
    assert!(accepted.status.success(), "{accepted:?}");
    assert_is_the_video(&lab.video_in("out"));
}
