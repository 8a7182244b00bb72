//! Broadcasts from captures, on virtual time.

use crate::{support::*, synthetic::synthetic};
use bcast_broadcast::{Broadcast, Fec, Looped, Route, Transmission};
use bcast_flute::{capture, sdp::Description};
use bcast_mikey::{Policy, PolicyGrant};
use bcast_packager::{Clear, Encryption, SeaKeys, StkmDelivery, clip};
use bcast_receiver::*;
use bcast_uicc::{Profile, Uicc};
use std::{
    io::Cursor,
    net::SocketAddr,
    num::NonZero,
    time::{Duration, UNIX_EPOCH},
};

fn port(port: u16) -> SocketAddr {
    ([127, 0, 0, 1], port).into()
}

fn seconds(seconds: f64) -> Duration {
    Duration::from_secs_f64(seconds)
}

const MEDIA: u16 = 4000;
const STKMS: u16 = 4001;

struct OnAir {
    description: Description,
    datagrams: Vec<Transmission>,
    card: Profile,
    ltkms: Vec<Vec<u8>>,
}

fn broadcast(change: impl FnOnce(&mut bcast_broadcast::Options)) -> Broadcast {
    let mut options = bcast_broadcast::Options::default();
    options.duration = Some(seconds(12.0));
    change(&mut options);
    Broadcast::new(UNIX_EPOCH + seconds(1.7e9), options).unwrap()
}

/// For a live-only card, with its STKMs on the SDP's stream.
fn looped(clip: Clear, change: impl FnOnce(&mut bcast_packager::Options)) -> Looped {
    let mut protection = bcast_packager::Options::default();
    (protection.seed, protection.stkms) = (Some(3), StkmDelivery::Files);
    protection.rights = vec![PolicyGrant::new(Policy::LIVE_SUBSCRIPTION)];
    change(&mut protection);
    Looped::new(clip, protection)
}

impl OnAir {
    fn live(mut broadcast: Broadcast, services: Vec<Looped>) -> Self {
        let (mut card, mut ltkms) = (None::<Profile>, Vec::new());
        for (service, place) in services.into_iter().zip(0..) {
            let mut route = Route::new(port(MEDIA + 2 * place), 1 + place);
            route.ltkms = Some(port(4359));
            let subscriber = broadcast.add_looped(service.among_several(place), route).unwrap();
            card.iter_mut().for_each(|card| card.smks.extend(subscriber.card.smks.clone()));
            card.get_or_insert(subscriber.card);
            ltkms.extend(subscriber.ltkms);
        }
        Self {
            description: broadcast.description(),
            datagrams: broadcast.map(Result::unwrap).collect(),
            card: card.unwrap(),
            ltkms,
        }
    }

    fn simple(change: impl FnOnce(&mut bcast_packager::Options)) -> Self {
        Self::live(broadcast(|_| {}), vec![looped(clip(), change)])
    }

    fn receiver(&mut self) -> Receiver {
        self.datagrams.sort_by_key(|datagram| datagram.time);
        let mut writer = capture::Writer::new(Vec::new()).unwrap();
        for Transmission { time, destination, payload, .. } in &self.datagrams {
            let time = UNIX_EPOCH + seconds(1.7e9) + *time;
            writer.write(&capture::Datagram { time, source: port(9), destination: *destination, payload }).unwrap();
        }
        let keyring = keyring_on(Uicc::new(&self.card));
        self.ltkms.iter().for_each(|ltkm| drop(keyring.send_ltkm(ltkm).unwrap()));
        Receiver::new(keyring)
            .broadcast(self.description.clone())
            .capture("test.pcap", Cursor::new(writer.into_inner()))
    }

    fn receive(&mut self) -> Received {
        run(self.receiver())
    }
}

/// Everything was delivered, and these are the looped clip's video segments among it.
#[track_caller]
fn assert_video(received: &Received, numbers: std::ops::RangeInclusive<usize>) {
    assert_eq!(received.summary.result(), Ok(()));
    let mpd = bcast_dash::Mpd::parse(received.mpd().as_bytes(), &"file:///manifest.mpd".parse().unwrap()).unwrap();
    let listed: Vec<_> =
        mpd.representations().filter(|track| track.id() == "video").flat_map(|track| track.segments()).collect();
    assert_eq!((mpd.dynamic, listed.len()), (false, numbers.clone().count()), "{}", received.mpd());
    for (segment, number) in listed.iter().zip(numbers) {
        let original = &clip().files()[&format!("video-{}.m4s", (number - 1) % 8 + 1)].clone();
        assert!(samples(&received.files[&segment.resource.url.path()[1..]]) == samples(original), "segment {number}");
    }
}

#[test]
fn keys_come_by_every_way_on_air_and_each_reaches_the_card_once() {
    let flute = |content_location| StkmDelivery::Flute { destination: port(4100), tsi: 9, toi: 5, content_location };
    for stkms in [
        StkmDelivery::Files,
        StkmDelivery::Embedded,
        StkmDelivery::Udp(port(4100)),
        flute(None),
        flute(Some("key.stkm".into())),
    ] {
        // STKMs inside two tracks' segments would come out of order, which a live-only card refuses.
        let separate_keys = stkms != StkmDelivery::Embedded;
        let received =
            OnAir::simple(|options| (options.stkms, options.separate_keys) = (stkms.clone(), separate_keys)).receive();
        assert_video(&received, 1..=12);
        assert_eq!(received.summary.status.card.stkms, if separate_keys { 12 } else { 6 }, "{stkms:?}");
    }
}

#[test]
fn sea_and_dcf_take_the_same_path() {
    let dcf = Encryption::Dcf(bcast_media::dcf::Method::Cbc, bcast_packager::DcfKeyId::Raw);
    for encryption in [Encryption::SeaCbc(SeaKeys::Licence), Encryption::SeaGcm(SeaKeys::Baseline), dcf] {
        assert_video(&OnAir::simple(|options| options.encryption = encryption).receive(), 1..=12);
    }
}

#[test]
fn joining_and_leaving_in_mid_segment_is_no_failure() {
    let mut air = OnAir::simple(|_| {});
    air.datagrams.retain(|datagram| (seconds(3.4)..seconds(9.6)).contains(&datagram.time));
    assert_video(&air.receive(), 5..=9);
}

#[test]
fn new_periods_and_a_pushed_sek_are_followed() {
    let mut service = looped(clip(), |options| options.teks_per_sek = NonZero::new(4).unwrap());
    service.loops_per_period = NonZero::new(1);
    let received = OnAir::live(broadcast(|options| options.duration = Some(seconds(20.0))), vec![service]).receive();
    assert_video(&received, 1..=20);
    assert_eq!(received.mpd().matches("<Period").count(), 3);
}

#[test]
fn a_segment_waits_for_a_late_key_but_only_within_its_bound() {
    let mut air = OnAir::simple(|_| {});
    air.datagrams
        .iter_mut()
        .filter(|datagram| datagram.destination == port(STKMS))
        .for_each(|stkm| stkm.time += seconds(6.0));
    assert_video(&air.receive(), 1..=12);
    run(air.receiver().key_wait(seconds(2.0))).assert_fails(ErrorKind::NoKey, "no STKM has come");
}

#[test]
fn a_gap_in_a_live_service_is_reported_and_the_rest_goes_on() {
    let mut air = OnAir::simple(|_| {});
    air.datagrams.retain(|datagram| !(seconds(4.5)..seconds(6.1)).contains(&datagram.time));
    let received = air.receive();
    received.assert_fails(ErrorKind::NotDelivered, "broadcast");
    let mut failed = received.failed();
    failed.sort();
    assert_eq!(failed, ["audio-5.m4s", "audio-6.m4s", "video-5.m4s", "video-6.m4s"]);
    assert_eq!(received.summary.status.delivered, 22);
}

#[test]
fn ten_percent_loss_with_a_quarter_of_raptor_repair_loses_no_segment() {
    for seed in 0..3 {
        let lossy = broadcast(|options| {
            (options.fec, options.loss, options.repair_percent, options.seed) = (Fec::Raptor, 0.1, 25, seed);
            (options.symbol_length, options.duration) = (256, Some(seconds(40.0)));
        });
        let clear = synthetic(&[200 * 256]);
        let received = OnAir::live(lossy, vec![looped(clear.clone(), |_| {})]).receive();
        let air = received.summary.status.broadcast.clone().unwrap();
        assert!(
            received.summary.result().is_ok() && received.summary.status.delivered == 21 && air.objects_repaired >= 20,
            "{:?}",
            received.summary
        );
        let last = received.files.iter().find(|(name, _)| name.ends_with("-20.m4s")).unwrap().1;
        assert!(samples(last) == samples(&clear.files()["0-4.m4s"]));
    }
}

#[test]
fn a_flood_of_false_stkms_loses_no_segment_and_spares_the_card() {
    let mut air = OnAir::simple(|_| {});
    let true_ones: Vec<_> =
        air.datagrams.iter().filter(|datagram| datagram.destination == port(STKMS)).cloned().collect();
    for (mut stkm, serial) in true_ones.into_iter().flat_map(|stkm| vec![stkm; 40]).zip(0u32..) {
        let end = stkm.payload.len();
        stkm.payload[end - 4..].copy_from_slice(&serial.to_be_bytes());
        air.datagrams.insert(0, stkm);
    }
    let received = air.receive();
    assert_video(&received, 1..=12);
    assert!(received.summary.status.card.stkms < 80, "{:?}", received.summary.status.card);
}

#[test]
fn two_broadcast_services_share_the_card() {
    let received = OnAir::live(broadcast(|_| {}), vec![looped(clip(), |_| {}); 2]).receive();
    assert_eq!(
        (received.summary.result(), received.summary.status.delivered, received.summary.status.card.teks),
        (Ok(()), 52, 12)
    );
    assert_eq!(
        received.files.keys().filter(|name| name.ends_with(".mpd")).collect::<Vec<_>>(),
        ["_external/up1/2/manifest.mpd", "manifest.mpd"]
    );
}

#[test]
fn a_live_recording_plays_back_from_its_folder() {
    let (mut air, folder) = (
        OnAir::simple(|options| options.rights.push(PolicyGrant::new(Policy::PLAYBACK_SUBSCRIPTION))),
        tempfile::tempdir().unwrap(),
    );
    air.datagrams.retain(|datagram| datagram.time > seconds(3.4));
    assert_eq!(air.receiver().record(folder.path()).run().unwrap().result(), Ok(()));
    let keyring = keyring_on(Uicc::new(&air.card));
    air.ltkms.iter().for_each(|ltkm| drop(keyring.send_ltkm(ltkm).unwrap()));
    assert_video(&run(Receiver::new(keyring).service(folder.path())), 5..=12);
}

#[test]
fn the_gateway_keeps_only_its_window_and_says_so_in_the_mpd() {
    let receiver = OnAir::simple(|_| {}).receiver();
    let gateway = crate::gateway::bind(&receiver, |options| options.time_shift = Some(seconds(4.0)));
    receiver.sink(gateway.sink()).run().unwrap();
    let get = |path| crate::gateway::get(&gateway, path, "");
    assert_eq!(["/video-2.m4s", "/video-9.m4s", "/video-init.mp4"].map(|path| get(path).status), [410, 200, 200]);
    assert!(String::from_utf8(get("/manifest.mpd").body).unwrap().contains(r#"timeShiftBufferDepth="PT4S""#));
}

#[test]
fn a_session_without_packets_or_an_mpd_says_which() {
    let mut air = OnAir::simple(|_| {});
    air.description.flute[0].tsi = Some(2);
    air.receive().assert_fails(ErrorKind::NotDelivered, "no MPD came");
    air.description.flute[0].endpoint.sources = vec![[192, 0, 2, 1].into()];
    air.receive().assert_fails(ErrorKind::NotDelivered, "no packet of this session came");
}

/// The clip as a static service, sent once.
fn stored() -> OnAir {
    let (service, mut broadcast) = (service(|_| {}), broadcast(|options| options.duration = None));
    let (card, ltkms) = (service.card.clone(), service.ltkms().map(Vec::from).collect());
    broadcast.add_stored(service.into(), Route::new(port(MEDIA), 1)).unwrap();
    OnAir { description: broadcast.description(), datagrams: broadcast.map(Result::unwrap).collect(), card, ltkms }
}

#[test]
fn a_static_services_segments_wait_for_their_init_segment_and_no_longer_than_the_capture() {
    let mut air = stored();
    let toi = |datagram: &Transmission| bcast_flute::Packet::parse(&datagram.payload).unwrap().toi;
    let has_moov = |datagram: &&Transmission| datagram.payload.windows(4).any(|name| name == b"moov");
    let inits: Vec<_> = air.datagrams.iter().filter(has_moov).map(toi).collect();
    let last = air.datagrams.last().unwrap().time;
    // Without the packets that close the session.
    air.datagrams.retain(|datagram| datagram.payload[1] & 2 == 0);
    air.datagrams
        .iter_mut()
        .filter(|datagram| inits.contains(&toi(datagram)))
        .for_each(|init| init.time += last + seconds(40.0));
    air.receive().assert_is_the_clip();
    air.datagrams.retain(|datagram| datagram.time <= last);
    air.receive().assert_fails(ErrorKind::NotDelivered, "-init.mp4");
}

#[test]
fn the_segments_of_a_static_service_that_never_came_are_all_counted() {
    let mut air = stored();
    air.datagrams.retain(|datagram| datagram.time < seconds(2.0));
    let status = air.receive().summary.status;
    assert_eq!((status.delivered, status.failed), (6, 12));
}

/// A session of these objects, each after its FDT, with one symbol to a block.
fn objects(objects: impl Iterator<Item = (String, Vec<u8>)>) -> OnAir {
    let mut air = stored();
    let template = air.datagrams.swap_remove(0);
    let packets = |toi: u16, extension: &[u8], body: &[u8]| -> Vec<Transmission> {
        let fti = [&[64, 4, 0, 0][..], &(body.len() as u32).to_be_bytes(), &[0, 0, 0xF0, 0, 0, 0, 0, 1]].concat();
        let head = [0x10, 0x10, 7 + extension.len() as u8 / 4, 0, 0, 0, 0, 0, 0, 1];
        let packet = |(symbol, block): (&[u8], u16)| {
            let mut datagram = template.clone();
            datagram.payload =
                [&head[..], &toi.to_be_bytes(), extension, &fti, &block.to_be_bytes(), &[0; 2], symbol].concat();
            datagram
        };
        body.chunks(0xF000).zip(0..).map(packet).collect()
    };
    let datagrams = objects.zip(1u16..).flat_map(|((name, body), toi)| {
        let fdt = format!(
            r#"<FDT-Instance Expires="4000000000"><File TOI="{toi}" Content-Location="{name}"/></FDT-Instance>"#
        );
        [packets(0, &[[192, 0x10], toi.to_be_bytes()].concat(), fdt.as_bytes()), packets(toi, &[], &body)]
    });
    OnAir { datagrams: datagrams.flatten().collect(), ..air }
}

fn subtitles(attributes: &str) -> Vec<u8> {
    let template = format!(r#"<SegmentTemplate duration="1" media="$Number$.vtt" {attributes}/>"#);
    format!(r#"<MPD type="dynamic"><Period start="PT0S"><AdaptationSet>{template}<Representation id="t"/></AdaptationSet></Period></MPD>"#).into()
}

#[test]
fn a_session_may_have_32_services() {
    let refused = |count| {
        let warnings = objects((0..count).map(|number| (format!("{number}.mpd"), subtitles("")))).receive().warnings;
        warnings.iter().filter(|warning| warning.contains("more than 32 MPDs")).count()
    };
    assert_eq!((refused(32), refused(33)), (0, 1));
}

#[test]
fn at_most_1024_segments_wait() {
    let failed = |count| {
        let segments = (1..=count).map(|number| (format!("{number}.vtt"), b"WEBVTT".into()));
        let mpd = ("manifest.mpd".into(), subtitles(r#"initialization="init""#));
        let mut air = objects(segments.chain([mpd, ("init".into(), b"WEBVTT".into())]));
        air.receive().summary.status.failed
    };
    assert_eq!((failed(1024), failed(1025)), (0, 1));
}

#[test]
fn at_most_128_mebibytes_wait() {
    let failed = |excess: usize| {
        let segment = |number| {
            let mut text = vec![b'\n'; (16 << 20) + if number == 8 { excess } else { 0 }];
            text[..6].copy_from_slice(b"WEBVTT");
            (format!("{number}.vtt"), text)
        };
        let mpd = ("manifest.mpd".into(), subtitles(r#"initialization="init""#));
        let init = ("init".into(), b"WEBVTT".into());
        objects([mpd].into_iter().chain((1..=8).map(segment)).chain([init])).receive().summary.status.failed
    };
    assert_eq!((failed(0), failed(1)), (0, 1));
}

#[test]
fn at_most_512_streams_are_listened_to() {
    let refused = |count: u16| {
        let mut air = objects(
            (0..8).map(|service| {
                let track = |place| {
                    let udp = format!(r#"<Udp address="239.0.0.1" port="{}"/>"#, 5000 + place);
                    format!(r#"<Representation id="{place}"><ContentProtection value="OMA_BCAST_SCP:v1.3"><STKMLocation>{udp}</STKMLocation></ContentProtection></Representation>"#)
                };
                let tracks: String = (service..count).step_by(8).map(track).collect();
                let mpd = String::from_utf8(subtitles("")).unwrap().replace("$Number$", "$RepresentationID$-$Number$");
                (format!("{service}.mpd"), mpd.replace(r#"<Representation id="t"/>"#, &tracks).into())
            }),
        );
        air.description.stkm.clear();
        air.receive().warnings.iter().any(|warning| warning.contains("more than 512 streams"))
    };
    // The session is one, and in a capture the port for pushed LTKMs is two more.
    assert_eq!([509, 510].map(refused), [false, true]);
}
