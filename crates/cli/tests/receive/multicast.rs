use crate::support::*;

/// Joins a looped, lossy broadcast in mid-stream, inside a network namespace that holds only a veth pair.
fn receives(group: &str, source: &str) {
    let lab = Lab::new();
    let script = format!(
        r#"set -e
        ip link add air type veth peer name ground
        ip address add 10.0.0.1/24 dev air && ip address add 10.0.0.2/24 dev ground && ip address add fd00::1/64 dev air nodad
        ip link set air up && ip link set ground up
        ip -6 route add multicast ff00::/8 dev air table local metric 1
        "$BCAST" sim broadcast --loop --out s --to {group} --from {source} --fec raptor --loss 5 --duration 7 &
        until [ -e s/session.sdp ]; do sleep 0.1; done
        sleep 1.5
        "$BCAST" receive s/session.sdp {CARD} --interface air --out out --duration 60"#
    );
    let said = Lab::expect(0, lab.command("unshare", "--net --pid --fork --kill-child sh -c").arg(script));
    assert!(
        String::from_utf8(lab.read("s/session.sdp"))
            .unwrap()
            .contains(&format!("a=source-filter: incl IN IP{} * {source}", if group.contains('[') { 6 } else { 4 }))
    );
    assert!(said.contains("repaired by FEC") && !lab.path("out/video-1.m4s").exists(), "{said}");
    assert!(samples(&lab.read("out/video-7.m4s")) == samples(&bcast_packager::clip().files()["video-7.m4s"]));
}

#[test]
#[ignore = "needs root and iproute2"]
fn source_specific_ipv4_multicast_is_received_on_a_chosen_interface() {
    receives("232.1.2.3:4000", "10.0.0.1");
}

#[test]
#[ignore = "needs root and iproute2"]
fn ipv6_multicast_is_received_on_a_chosen_interface() {
    receives("[ff15::1234]:4000", "fd00::1");
}
