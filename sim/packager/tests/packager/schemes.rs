use crate::*;
use bcast_dash::sea::KeySystem;
use bcast_media::{Reason, Signal, dcf, fragment::Sidx, sea};
use bcast_packager::*;
use std::{collections::HashSet, num::NonZero, time::Duration};

#[test]
fn every_cenc_scheme_decrypts_to_the_clip_with_and_without_rotation() {
    for encryption in [Encryption::Cenc, Encryption::Cbc1, Encryption::Cens, Encryption::Cbcs] {
        for (rotation, keys) in [(0, 1), (3, 3)] {
            let service = service(encryption, |options| options.rotation = NonZero::new(rotation));
            assert_eq!(service.teks.len(), keys);
            for stream in &service.streams {
                let clear = media(&clip_stream(&stream.id));
                assert!(media(&decrypted(&service, stream)) == clear, "{encryption:?}");
                assert!(!clear.starts_with(&media(bytes(&service, &stream.segments[0].part))));
                let used: Vec<_> = stream.segments.iter().map(|segment| segment.teks[0]).collect();
                assert_eq!(used, if keys == 1 { [0; 8] } else { [0, 0, 0, 1, 1, 1, 2, 2] });
            }
        }
    }
}

#[test]
fn a_seed_fixes_every_byte_and_its_absence_none() {
    let made = |seed| service(Encryption::Cenc, |options| options.seed = seed);
    assert!(made(Some(1)).files == made(Some(1)).files);
    assert_eq!(*made(Some(1)).card.to_toml(), *made(Some(1)).card.to_toml());
    assert_ne!(made(Some(1)).teks[0].key, made(Some(2)).teks[0].key);
    assert_ne!(made(None).teks[0].key, made(None).teks[0].key);
}

#[test]
fn no_iv_is_used_twice_under_one_key() {
    let (service, mut ivs) = (service(Encryption::Cenc, |_| {}), HashSet::new());
    for segment in service.streams.iter().flat_map(|stream| &stream.segments) {
        let moof = Boxes::new(bytes(&service, &segment.part), 0).first(b"moof").unwrap().unwrap();
        let (_, flags, mut senc) = moof.require(b"traf").unwrap().require(b"senc").unwrap().full().unwrap();
        for _ in 0..senc.u32().unwrap() {
            ivs.insert(senc.u64().unwrap());
            let subsamples = if flags == 2 { senc.u16().unwrap() } else { 0 };
            senc.table(subsamples.into(), 6).unwrap();
        }
    }
    assert_eq!(ivs.len(), 2 * 8 * 32);
}

#[test]
fn an_stkm_is_embedded_only_beside_media_with_one_key() {
    let embedded = |rotation| {
        let service = service(Encryption::Cbc1, |options| options.rotation = NonZero::new(rotation));
        let file: Vec<u8> =
            parts(&service.streams[0]).take(3).flat_map(|part| bytes(&service, part)).copied().collect();
        let place = |signal: &Signal<'_>| {
            let Signal::Pssh(pssh) = signal else { panic!("{signal:?}") };
            let stkm = pssh.obpd().unwrap().unwrap().access.stkm;
            service.teks.iter().position(|tek| Some(&tek.stkm[..]) == stkm)
        };
        Decryptor::default().survey(&file).unwrap().signals.iter().map(place).collect::<Vec<_>>()
    };
    assert_eq!(embedded(0), [Some(0)]);
    assert_eq!(embedded(1), [None, Some(0), Some(1)]);
}

#[test]
fn pssh_data_maps_every_kid_and_playready_checks_the_key() {
    let service = service(Encryption::Cenc, |options| {
        (options.carrier, options.playready, options.rotation) = (Carrier::PsshData, true, NonZero::new(4));
    });
    let (mpd, teks) = (mpd(&service), &service.teks);
    let protection = mpd.periods[0].representations[0].protection();
    let ours = protection.smartcard().next().unwrap();
    let obpd = bcast_media::Obpd::parse(ours.pssh_data.as_ref().unwrap()).unwrap();
    assert_eq!(ours.kids, [teks[0].kid, teks[1].kid]);
    assert_eq!(obpd.stkm_kids.unwrap().iter().collect::<Vec<_>>(), [Some(teks[0].id), Some(teks[1].id)]);
    assert_eq!((obpd.access.stkm, teks[0].kid.implicit_stkm_kid()), (None, None));
    assert_eq!(protection.playready().unwrap().header().unwrap().check_key(teks[0].kid, &teks[0].key), Some(true));
}

#[test]
fn each_stkm_location_reads_back() {
    let read = |stkms| {
        let service = service(Encryption::Cenc, |options| (options.stkms, options.separate_keys) = (stkms, true));
        let signalling = mpd(&service).periods[0].representations[1].protection().smartcard().next().unwrap().clone();
        (signalling, service)
    };
    let (http, service) = read(StkmDelivery::Http { url: "keys?a=1&b=2".into(), kid_type: KidType::Kid });
    let url = http.http.unwrap().stkm_url(service.teks[1].kid, None).unwrap();
    assert_eq!(url.as_str(), "https://example.com/keys?a=1&b=2&ID=0000000000000000f110000100010002");
    assert_eq!(service.stkm("00f110000100010002"), Some(&service.teks[1].stkm[..]));
    assert_eq!(read(StkmDelivery::AlternativeUrl).0.http.unwrap().alternative_url.unwrap().path(), "/stkm/00002.mikey");
    let destination = "239.255.0.1:4000".parse().unwrap();
    assert_eq!(read(StkmDelivery::Udp(destination)).0.udp, Some(destination));
    let flute = read(StkmDelivery::Flute { destination, tsi: 7, toi: 9, content_location: None }).0.flute.unwrap();
    assert_eq!((flute.tsi, flute.toi, flute.has_fdt), (7, Some(9), false));
}

#[test]
fn sea_segments_open_with_what_the_mpd_says() {
    for keys in [SeaKeys::Baseline, SeaKeys::Licence, SeaKeys::Kid] {
        for (encryption, rotation) in
            [(Encryption::SeaCbc(keys), 0), (Encryption::SeaCbc(keys), 3), (Encryption::SeaGcm(keys), 0)]
        {
            let service = service(encryption, |options| options.rotation = NonZero::new(rotation));
            let file = |url: &Url| &service.files[&url.path()[1..]];
            for stream in mpd(&service).representations() {
                let mut clear = file(&stream.init().unwrap().url).clone();
                for segment in stream.segments() {
                    let period = stream.cryptoperiod(&segment).unwrap().unwrap();
                    let key = match stream.protection().sea().unwrap().licences.first() {
                        None => Key::from_slice(file(&period.key_url)).unwrap(),
                        Some(licence) => {
                            assert_eq!(stream.protection().key_system(licence), KeySystem::Smartcard);
                            let stkm = period.licence_urls[0].as_ref().map(file);
                            let tek = service
                                .teks
                                .iter()
                                .find(|tek| Some(&tek.stkm) == stkm || Some(tek.kid) == period.kid());
                            tek.unwrap().key.clone()
                        }
                    };
                    let (iv, mut data) = (period.iv.bytes(&key).unwrap(), file(&segment.resource.url).clone());
                    let len = match iv[..].try_into() {
                        Ok(iv) => sea::decrypt_cbc(&key, iv, &mut data),
                        Err(_) => sea::decrypt_gcm(&key, iv[..].try_into().unwrap(), &period.aad, &mut data),
                    };
                    clear.extend(&data[..len.unwrap()]);
                }
                assert!(clear == clip_stream(stream.id()), "{encryption:?}");
            }
        }
    }
}

#[test]
fn each_dcf_segment_has_its_own_key_and_the_mpd_says_nothing() {
    for name in [DcfKeyId::Raw, DcfKeyId::Base64, DcfKeyId::MbmsUrl] {
        for method in [dcf::Method::Cbc, dcf::Method::Ctr] {
            let service = service(Encryption::Dcf(method, name), |_| {});
            assert!(service.teks.len() == 16 && !service.mpd().contains("ContentProtection"));
            assert!(dcf::Dcf::parse(&service.files["audio-1.m4s"], 0).unwrap().is_segment);
            assert!(decrypted(&service, &service.streams[1]) == clip_stream("audio"));
            assert_eq!(service.streams[1].segments[2].teks, [5]);
        }
    }
}

#[test]
fn a_looped_segment_moves_in_time_and_sequence() {
    let (ladder, clip) = (Ladder::new(&options(Encryption::Cenc, |_| {})).unwrap(), clip());
    let (mut audio, tek) = (Protector::new(&ladder, "audio"), ladder.tek(0).unwrap());
    let shift = Shift { time: Duration::from_millis(8192) * 20_000, sequence: 160_000 };
    let early = audio.segment(&clip.files()["audio-2.m4s"], &tek, 0, shift);
    assert!(matches!(early, Err(Error::Media { fault, .. }) if fault.reason == Reason::NoInitSegment));
    audio.init(&clip.files()["audio-init.mp4"], &tek).unwrap();
    let segment = audio.segment(&clip.files()["audio-2.m4s"], &tek, 0, shift).unwrap();
    let find = |kind| Boxes::new(&segment, 0).first(kind).unwrap().unwrap();
    let (moof, time) = (find(b"moof"), 160_001 * 32_768);
    assert_eq!(moof.require(b"mfhd").unwrap().full().unwrap().2.u32(), Ok(160_002));
    assert_eq!(moof.require(b"traf").unwrap().require(b"tfdt").unwrap().full().unwrap().2.u64(), Ok(time));
    let reference = Sidx::parse(&find(b"sidx")).unwrap().references[0];
    assert_eq!((reference.time, reference.offset + u64::from(reference.size)), (time, segment.len() as u64));
}

#[test]
fn contradictory_options_are_refused() {
    let refusal =
        |encryption, change: fn(&mut Options)| Ladder::new(&options(encryption, change)).unwrap_err().to_string();
    assert!(refusal(Encryption::SeaGcm(SeaKeys::Kid), |options| options.rotation = NonZero::new(2)).starts_with("GCM"));
    assert!(refusal(Encryption::SeaCbc(SeaKeys::Kid), |options| options.playready = true).starts_with("PlayReady"));
    assert!(
        refusal(Encryption::Cenc, |options| (options.plain_mbms, options.lifetime_exponent) = (true, Some(3)))
            .starts_with("plain")
    );
    assert!(refusal(Encryption::None, |_| {}).starts_with("nothing"));
}

#[test]
fn damaged_segments_are_refused_or_protected_but_never_panic() {
    let (ladder, clip) = (Ladder::new(&options(Encryption::Cbcs, |_| {})).unwrap(), clip());
    let (tek, mut refused) = (ladder.tek(0).unwrap(), 0);
    let file = [&clip.files()["video-init.mp4"][..], &clip.files()["video-1.m4s"]].concat();
    for (at, value) in (0..1150).flat_map(|at| [(at, 0), (at, 0xFF)]) {
        let mut damaged = file.clone();
        damaged[at] = value;
        refused += usize::from(Protector::new(&ladder, "video").init(&damaged, &tek).is_err());
    }
    assert!(refused > 100, "{refused}");
}
