//! What goes on the air, as a FLUTE receiver and a decryptor see it.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{SocketAddr, UdpSocket};
use std::num::NonZero;
use std::sync::atomic::AtomicBool;
use std::time::{Duration, Instant, SystemTime};

use bcast_broadcast::{Broadcast, Error, Fec, Looped, Network, Options, Route, Stored, Transmission};
use bcast_dash::{Found, Mpd, Url};
use bcast_flute::{Config, Event, Packet, Receiver, Session};
use bcast_media::Decryptor;
use bcast_mikey::{Ltkm, Stkm};
use bcast_packager::{Encryption, Ladder, SeaKeys, StkmDelivery, clip, protect};

const HOME: &str = "http://bcast.example/1/";

fn address(port: u16) -> SocketAddr {
    ([127, 0, 0, 1], port).into()
}

fn start() -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_secs(1_800_000_000)
}

fn lasting(seconds: u64) -> Options {
    let mut options = Options::default();
    options.duration = Some(Duration::from_secs(seconds));
    options
}

fn protection(stkms: StkmDelivery) -> bcast_packager::Options {
    let mut options = bcast_packager::Options::default();
    (options.encryption, options.stkms, options.seed) = (Encryption::Cbc1, stkms, Some(1));
    options.rotation = NonZero::new(2);
    options
}

fn looped(options: Options, change: impl FnOnce(&mut Looped, &mut Route)) -> Result<Broadcast, Error> {
    let (mut service, mut route) =
        (Looped::new(clip(), protection(StkmDelivery::Udp(address(4001)))), Route::new(address(4000), 1));
    change(&mut service, &mut route);
    let mut broadcast = Broadcast::new(start(), options)?;
    broadcast.add_looped(service, route).map(|_| broadcast)
}

fn air(broadcast: Result<Broadcast, Error>) -> Vec<Transmission> {
    let air: Vec<_> = broadcast.unwrap().map(Result::unwrap).collect();
    assert!(air.is_sorted_by_key(|transmission| transmission.time));
    air
}

/// Each object's name under [`HOME`], when it was complete, and its bytes.
fn objects(air: &[Transmission]) -> Vec<(String, Duration, Vec<u8>)> {
    let (mut receiver, mut objects) = (Receiver::new(Config::default()), Vec::new());
    receiver.expect_no_fdt(Session { channel: 4001, tsi: 9 });
    for Transmission { time, destination, payload, .. } in air {
        let _ = receiver.handle_packet(start() + *time, destination.port(), payload);
        while let Some(event) = receiver.poll_event() {
            if let Event::Object(object) = event {
                objects.push((object.location.unwrap_or_default().replace(HOME, ""), *time, object.data));
            }
        }
    }
    objects
}

fn files(air: &[Transmission]) -> BTreeMap<String, Vec<u8>> {
    objects(air).into_iter().map(|(name, _, data)| (name, data)).collect()
}

fn manifest(bytes: &[u8]) -> Mpd {
    Mpd::parse(bytes, &Url::parse(HOME).unwrap().join("manifest.mpd").unwrap()).unwrap()
}

#[test]
fn a_stored_service_arrives_as_the_packager_made_it() {
    let mut sea = protection(StkmDelivery::Files);
    sea.encryption = Encryption::SeaCbc(SeaKeys::Licence);
    for (options, streams) in [(protection(StkmDelivery::Embedded), 0), (protection(StkmDelivery::Files), 1), (sea, 0)]
    {
        let (service, folder) = (protect(&clip(), &options).unwrap(), tempfile::tempdir().unwrap());
        service.write_to(folder.path()).unwrap();
        let mut broadcast = Broadcast::new(start(), Options::default()).unwrap();
        broadcast.add_stored(Stored::open(folder.path()).unwrap(), Route::new(address(4000), 1)).unwrap();
        assert_eq!(broadcast.description().stkm.len(), streams);
        let air = air(Ok(broadcast));
        let mut expected = service.files.clone();
        expected.retain(|name, _| !name.starts_with("stkm/"));
        assert!(files(&air) == expected);
        let mut stkms: Vec<_> =
            air.iter().filter(|sent| sent.destination.port() == 4001).map(|sent| &sent.payload).collect();
        stkms.dedup();
        assert!(stkms.into_iter().eq(service.teks.iter().map(|tek| &tek.stkm).take(99 * streams)));
        assert!(Packet::parse(&air.last().unwrap().payload).unwrap().close_session);
    }
}

#[test]
fn a_looped_segment_is_complete_when_its_mpd_says_and_follows_its_key() {
    let air = air(looped(lasting(20), |service, _| service.loops_per_period = NonZero::new(1)));
    let (ladder, mut mpd, mut count) = (Ladder::new(&protection(StkmDelivery::Files)).unwrap(), None, 0);
    for (name, time, data) in objects(&air) {
        if name == "manifest.mpd" {
            mpd = Some(manifest(&data));
        }
        let url = Url::parse(HOME).unwrap().join(&name).unwrap();
        for representation in mpd.as_ref().unwrap().representations() {
            let [Found::Media(segment)] = &representation.locate(&url)[..] else { continue };
            assert!((segment.start..segment.start + segment.duration).contains(&time), "{name}");
            assert!(start() + time < representation.available_from(segment).unwrap());
            let stkm = ladder.tek((segment.number - 1) / 2).unwrap().stkm;
            assert!(air.iter().any(|sent| sent.payload == stkm && sent.time <= segment.start), "{name}");
            count += 1;
        }
    }
    assert_eq!((count, mpd.unwrap().periods.len()), (40, 3));
}

#[test]
fn the_second_time_round_decrypts_to_the_same_samples_at_later_times() {
    let mut files = files(&air(looped(lasting(10), |_, _| {})));
    let (mut key, mut decryptor) =
        (Ladder::new(&protection(StkmDelivery::Files)).unwrap().tek(4).unwrap().key, Decryptor::default());
    for name in ["video-init.mp4", "video-10.m4s"] {
        decryptor.decrypt(files.get_mut(name).unwrap(), 0, &mut key).unwrap();
    }
    let after =
        |file: &[u8], kind: &[u8]| file[file.windows(4).position(|window| window == kind).unwrap() + 4..].to_vec();
    assert!(after(&files["video-10.m4s"], b"mdat") == after(&clip().files()["video-2.m4s"], b"mdat"));
    assert_eq!(after(&files["video-10.m4s"], b"tfdt")[4..12], (9 * 16_384u64).to_be_bytes());
}

#[test]
fn a_clips_short_last_segment_joins_the_one_before_it() {
    let mpd = "<MPD mediaPresentationDuration='PT4.1S'><Period><AdaptationSet><Representation id='1'>
            <SegmentTemplate timescale='10' initialization='video-init.mp4' media='video-$Number$.m4s'>
            <SegmentTimeline><S d='20' r='1'/><S d='1'/></SegmentTimeline></SegmentTemplate></Representation></AdaptationSet></Period></MPD>";
    let mut uneven = clip().files().clone();
    uneven.insert("manifest.mpd".into(), mpd.into());
    let uneven = bcast_packager::Clear::from_files("manifest.mpd", uneven).unwrap();
    let files = files(&air(looped(lasting(4), |service, _| service.clip = uneven)));
    let segment = manifest(&files["manifest.mpd"]).periods[0].representations[0].segment(1).unwrap();
    assert_eq!(segment.duration, Duration::from_millis(2050));
    assert_eq!(files["track_1-2.m4s"].windows(4).filter(|kind| kind == b"moof").count(), 2);
}

#[test]
fn a_clip_whose_mpd_rounds_its_length_down_does_not_overlap_itself() {
    let mut rounded = clip().files().clone();
    let mpd = String::from_utf8_lossy(&rounded["manifest.mpd"]).replace("PT8.192S", "PT8.1S");
    rounded.insert("manifest.mpd".into(), mpd.into());
    let rounded = bcast_packager::Clear::from_files("manifest.mpd", rounded).unwrap();
    assert!(air(looped(lasting(10), |service, _| service.clip = rounded)) == air(looped(lasting(10), |_, _| {})));
}

#[test]
fn a_receiver_that_joins_late_has_the_mpd_and_the_inits_within_a_turn_of_the_carousel() {
    let mut air = air(looped(lasting(8), |_, _| {}));
    air.retain(|sent| (5300..6300).contains(&sent.time.as_millis()));
    assert!(["manifest.mpd", "video-init.mp4", "audio-init.mp4"].iter().all(|name| files(&air).contains_key(*name)));
}

#[test]
fn each_sek_is_pushed_before_its_first_stkm_even_through_loss() {
    let mut options = lasting(30);
    options.loss = 0.5;
    let air = air(looped(options, |service, route| {
        (service.protection.teks_per_sek, route.ltkms) = (NonZero::new(3).unwrap(), Some(address(4359)))
    }));
    let (mut pushed, mut used) = (BTreeMap::new(), BTreeSet::new());
    for sent in &air {
        if let Ok(ltkm) = Ltkm::parse(&sent.payload) {
            let next = pushed.len() as u32 + 1;
            assert!(ltkm.counter <= next && sent.destination == address(4359));
            pushed.insert(ltkm.counter, ltkm.sek);
        } else if let Ok(id) = Stkm::peek_id(&sent.payload) {
            assert_eq!(pushed.values().filter(|sek| **sek == id.sek).count(), 2);
            used.insert(id.sek);
        }
    }
    assert_eq!(used.len(), 5);
}

#[test]
fn stkms_go_as_one_flute_object_with_or_without_an_fdt() {
    for (port, tsi, location) in [(4001, 9, None), (4001, 2, Some("keys")), (4000, 1, Some("keys"))] {
        let stkms =
            StkmDelivery::Flute { destination: address(port), tsi, toi: 3, content_location: location.map(Into::into) };
        let objects = objects(&air(looped(lasting(8), |service, _| service.protection.stkms = stkms)));
        let keys = objects.iter().filter(|(name, ..)| name == location.unwrap_or_default());
        assert_eq!(keys.map(|(_, _, data)| Stkm::peek_id(data).unwrap().tek).collect::<Vec<_>>(), [1, 2, 3, 4]);
        assert_eq!(objects.len(), 4 + 3 + 16);
    }
}

#[test]
fn repair_makes_up_for_loss_and_reordering_that_no_code_cannot() {
    let whole = files(&air(looped(lasting(8), |_, _| {})));
    for fec in [Fec::None, Fec::Raptor, Fec::RaptorQ] {
        let mut options = lasting(8);
        (options.fec, options.loss, options.reorder, options.md5) = (fec, 0.1, 0.2, true);
        assert_eq!(files(&air(looped(options, |_, _| {}))) == whole, fec != Fec::None, "{fec:?}");
    }
}

#[test]
fn loss_has_its_share_and_its_bursts_and_the_seed_repeats_it() {
    let heard = |loss, burst, seed| {
        let mut options = lasting(30);
        (options.loss, options.burst, options.seed, options.symbol_length) = (loss, burst, seed, 64);
        air(looped(options, |_, _| {}))
    };
    let all = heard(0.0, 1.0, 1);
    for (burst, mean_run) in [(1.0, 1.0..1.25), (5.0, 4.2..5.8)] {
        let lossy = heard(0.1, burst, 1);
        let mut rest = lossy.iter().peekable();
        let arrived: Vec<_> = all.iter().map(|sent| rest.next_if_eq(&sent).is_some()).collect();
        let (lost, runs) =
            ((all.len() - lossy.len()) as f64, arrived.windows(2).filter(|pair| pair[0] && !pair[1]).count() as f64);
        assert!(
            (0.08..0.12).contains(&(lost / all.len() as f64)) && mean_run.contains(&(lost / runs)),
            "{lost} in {runs}"
        );
        assert!(lossy == heard(0.1, burst, 1) && lossy != heard(0.1, burst, 2));
    }
}

#[test]
fn several_services_have_their_own_keys_and_one_description() {
    let mut broadcast = Broadcast::new(start(), lasting(2)).unwrap();
    let [first, second] = [0, 1].map(|place| {
        let service = Looped::new(clip(), protection(StkmDelivery::Files)).among_several(place);
        broadcast.add_looped(service, Route::new(address(4000 + 2 * place), 1 + place)).unwrap()
    });
    assert_ne!(first.card.smks[0].issuer, second.card.smks[0].issuer);
    let description = broadcast.description();
    assert_eq!(
        (&description.flute[1].stkm_streams[..], description.stkm[1].endpoint.destination),
        (&[2][..], address(4003))
    );
    let ids: BTreeSet<_> = air(Ok(broadcast)).iter().filter_map(|sent| Stkm::peek_id(&sent.payload).ok()).collect();
    assert_eq!(ids.len(), 2);
}

#[test]
fn what_cannot_be_sent_is_refused_at_the_start() {
    let refusal = |options: fn(&mut Options), change: fn(&mut Looped)| {
        let mut changed = Options::default();
        options(&mut changed);
        looped(changed, |service, _| change(service)).unwrap_err().to_string()
    };
    assert!(refusal(|options| options.loss = f64::NAN, |_| {}).contains("0 to 100%"));
    assert!(refusal(|options| (options.loss, options.burst) = (0.9, 2.0), |_| {}).contains("lengthen"));
    assert!(refusal(|options| options.symbol_length = 1401, |_| {}).contains("multiple of 4"));
    assert!(
        refusal(|_| {}, |service| service.protection.carrier = bcast_packager::Carrier::PsshData)
            .contains("cannot list its keys")
    );
    assert!(Stored::open(tempfile::tempdir().unwrap().path()).unwrap_err().to_string().contains("0 MPDs"));
}

#[test]
fn the_sender_keeps_the_pace_and_sends_what_the_iterator_gives() {
    let socket = UdpSocket::bind(address(0)).unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(20))).unwrap();
    let (to, began, now) = (socket.local_addr().unwrap(), Instant::now(), SystemTime::now());
    let make = move || {
        let mut broadcast = Broadcast::new(now, lasting(1)).unwrap();
        broadcast
            .add_looped(Looped::new(clip(), protection(StkmDelivery::Embedded)), Route::new(to, 1))
            .map(|_| broadcast)
    };
    let expected = air(make());
    let sender = std::thread::spawn(move || make().unwrap().send(&Network::default(), &AtomicBool::new(false)));
    let mut buffer = [0; 2000];
    for sent in expected {
        let length = socket.recv(&mut buffer).unwrap();
        assert!(buffer[..length] == sent.payload && began.elapsed() + Duration::from_millis(5) > sent.time);
    }
    sender.join().unwrap().unwrap();
}

#[test]
fn a_stored_service_is_refused_above_each_limit() {
    let folder = tempfile::tempdir().unwrap();
    let add = |seconds: u64, segment_seconds: u64| {
        let template = format!("<SegmentTemplate duration='{segment_seconds}' media='$Number$.vtt'/>");
        let set = format!("<AdaptationSet>{template}<Representation id='t'/></AdaptationSet>");
        let mpd = format!("<MPD mediaPresentationDuration='PT{seconds}S'><Period>{set}</Period></MPD>");
        std::fs::write(folder.path().join("a.mpd"), mpd).unwrap();
        let mut broadcast = Broadcast::new(std::time::SystemTime::now(), Options::default()).unwrap();
        broadcast.add_stored(Stored::open(folder.path()).unwrap(), Route::new(address(4000), 1)).map(|()| broadcast)
    };
    let refusal = |seconds, segment_seconds| add(seconds, segment_seconds).err().unwrap().to_string();
    let (year, first) = (366 * 86_400, std::fs::File::create(folder.path().join("1.vtt")).unwrap());
    assert!(add(year, year).is_ok());
    assert!(refusal(year + 1, year + 1).contains("more than a year"));
    assert!(refusal(1_000_001, 1).contains("1 to 1,000,000 segments"));
    first.set_len((1 << 30) + 1).unwrap();
    let error = add(1, 1).and_then(|mut broadcast| broadcast.try_for_each(|datagram| datagram.map(drop))).unwrap_err();
    assert!(error.to_string().contains("limit of 1073741824 bytes"), "{error}");
}
