//! Dynamic MPDs over HTTP. The servers move on with the requests, so no test depends on how fast it runs.

use crate::{server::*, support::*};
use bcast_packager::{Encryption, SeaKeys};
use bcast_receiver::*;
use std::time::Duration;

fn period(id: &str, first: usize, count: usize) -> String {
    format!(
        r#"<Period id="{id}" start="PT{0}S"><AdaptationSet mimeType="video/mp4">
        <SegmentTemplate initialization="video-init.mp4" media="video-$Number$.m4s" startNumber="{first}" presentationTimeOffset="{0}">
        <SegmentTimeline><S t="{0}" d="1" r="{1}"/></SegmentTimeline></SegmentTemplate><Representation id="v"/></AdaptationSet></Period>"#,
        first - 1,
        count - 1
    )
}

#[test]
fn updates_and_a_new_period_are_followed_until_the_mpd_turns_static() {
    let service = service(|_| {});
    let server = Server::start(&service.files, |path, before, stream| {
        let live = r#"type="dynamic" availabilityStartTime="2020-01-01T00:00:00Z" minimumUpdatePeriod="PT0.1S""#;
        let (kind, periods) = match before {
            _ if path != "manifest.mpd" => return false,
            0 => (live, period("a", 1, 2)),
            1 => (live, period("a", 1, 4) + &period("b", 5, 1)),
            _ => (r#"mediaPresentationDuration="PT8S""#, period("a", 1, 4) + &period("b", 5, 4)),
        };
        answer(stream, "200 OK", "", format!("<MPD {kind}>{periods}</MPD>").as_bytes());
        true
    });
    let received = run(Receiver::new(subscribed(&service)).service(server.mpd()));
    assert_eq!((received.summary.result(), received.summary.status.delivered), (Ok(()), 9));
    assert!(
        (1..=8)
            .flat_map(|number| samples(&received.files[&format!("video-{number}.m4s")]))
            .eq(clip_samples("video", 8))
    );
    assert!((1..=8).all(|number| server.requests(&format!("video-{number}.m4s")) == 1));
    assert!(
        !received.mpd().contains("dynamic") && received.mpd().matches("<Period").count() == 2,
        "{}",
        received.mpd()
    );
}

#[test]
fn a_service_that_has_run_for_years_is_joined_near_its_edge() {
    let mpd = r#"<MPD type="dynamic" availabilityStartTime="2001-01-01T00:00:00Z"><Period start="PT0S"><AdaptationSet>
        <SegmentTemplate duration="10" media="$Number$.vtt"/><Representation id="t" mimeType="text/vtt"/></AdaptationSet></Period></MPD>"#;
    let server = Server::start(&[("manifest.mpd".into(), mpd.into())].into(), |path, _, stream| {
        path.ends_with(".vtt").then(|| answer(stream, "200 OK", "", b"WEBVTT")).is_some()
    });
    let since_2001 = || std::time::UNIX_EPOCH.elapsed().unwrap().as_secs() - 978_307_200;
    let before = since_2001();
    let first =
        Receiver::new(Keyring::default()).service(server.mpd()).segments(Output::Export).nth(1).unwrap().unwrap();
    assert!((before - 40..since_2001() - 20).contains(&first.item.start.as_secs()), "{:?}", first.item);
}

#[test]
fn a_live_key_is_fetched_before_its_segment_is_due() {
    let mut service = service(|options| options.encryption = Encryption::SeaCbc(SeaKeys::Baseline));
    edit_mpd(&mut service.files, r#"type="static""#, r#"type="dynamic" availabilityStartTime="2100-01-01T00:00:00Z""#);
    edit_mpd(&mut service.files, "SegmentEncryption ", r#"SegmentEncryption earlyAvailability="4000000000" "#);
    let server = Server::start(&service.files, |_, _, _| false);
    let _segments = Receiver::new(Keyring::default()).service(server.mpd()).segments(Output::Export);
    let keys = || server.paths().iter().filter(|path| path.starts_with("keys/")).count();
    (0..3000).take_while(|_| keys() < 2).for_each(|_| std::thread::sleep(Duration::from_millis(10)));
    assert_eq!((keys(), server.paths().len()), (2, 3), "{:?}", server.paths());
}

#[test]
fn a_fetched_service_takes_its_stkms_from_the_mpds_udp_stream_when_their_server_fails() {
    let address = crate::subscription::free_udp_address();
    let mut service = service(|options| options.stkms = bcast_packager::StkmDelivery::Udp(address));
    edit_mpd(&mut service.files, "<Udp", r#"<Http urlTemplate="absent"/><Udp"#);
    let (receiver, socket) =
        (from_memory(subscribed(&service), &service.files), std::net::UdpSocket::bind("127.0.0.1:0").unwrap());
    let reception = std::thread::spawn(|| run(receiver));
    for _ in (0..10_000).take_while(|_| !reception.is_finished()) {
        service.teks.iter().for_each(|tek| assert!(socket.send_to(&tek.stkm, address).is_ok()));
        std::thread::sleep(Duration::from_millis(10));
    }
    reception.join().unwrap().assert_is_the_clip();
}

#[test]
fn a_live_service_whose_segments_are_not_there_fails_and_does_not_wade_through_its_backlog() {
    let mpd = r#"<MPD type="dynamic" availabilityStartTime="1970-01-01T00:00:00Z"><Period start="PT0S" duration="PT30S"><AdaptationSet>
        <SegmentTemplate timescale="1000000" duration="1" media="$Number$.m4s"/><Representation id="v"/></AdaptationSet></Period></MPD>"#;
    let server = Server::start(&[("manifest.mpd".into(), mpd.into())].into(), |_, _, _| false);
    run(Receiver::new(Keyring::default()).service(server.mpd())).assert_fails(ErrorKind::NotDelivered, "404");
    assert!(server.paths().len() < 100 && server.paths()[1].starts_with("2999"), "{:?}", server.paths());
}

#[test]
fn a_reception_that_is_stopped_before_anything_came_is_no_success() {
    let receiver = from_memory(Keyring::default(), &service(|_| {}).files);
    receiver.monitor().stop();
    run(receiver).assert_fails(ErrorKind::NotDelivered, "before any segment came");
}
