//! Key rotation and the ways in which a file can say where its samples and IVs are.

use crate::{build::*, *};
use bcast_media::Scheme;

const LOCAL: u32 = 0x1_0000;

#[test]
fn keys_and_iv_sizes_change_inside_a_fragment_by_track_and_fragment_groups() {
    for scheme in ["cenc", "cbc1", "cens", "cbcs"] {
        let samples = Samples::new(scheme, true, &[(2, 16), (3, 0), (1, 8), (2, 16), (4, 8), (1, 8)]);
        let track = trak(1, &[entry(scheme, &fields(1, 8))], &sgpd(&[&fields(9, 8), &fields(2, 16)]));
        let groups = [sgpd(&[&fields(4, 8), &fields(3, 0)]), sbgp(&[1, 2, 1, LOCAL + 2, 1, 0, 1, 2, 1, LOCAL + 1])];
        let file = [plain("moov", &[&track]), samples.fragment(&[&groups.concat(), &samples.senc()])].concat();
        assert_eq!(decrypts_to(file, &samples.clear), ["key 2", "key 3", "key 1", "key 4"]);
    }
}

#[test]
fn a_zero_default_kid_that_no_sample_uses_is_not_asked_for() {
    let samples = Samples::new("cenc", false, &[(2, 8); 2]);
    let moov = plain("moov", &[&trak(1, &[entry("cenc", &fields(0, 8))], &[])]);
    // Without the 0x10000, and by the default index of a version 2 box.
    let by_default = plain("sgpd", &[&[2, 0, 0, 0], b"seig", &words(&[20, 1, 1]), &fields(2, 8)]);
    for groups in [[sgpd(&[&fields(2, 8)]), sbgp(&[2, 1])].concat(), by_default] {
        let file = [&moov[..], &samples.fragment(&[&groups, &samples.senc()])].concat();
        assert_eq!(decrypts_to(file, &samples.clear), ["key 2"]);
    }
}

#[test]
fn clear_samples_may_have_any_of_the_usual_senc_entries() {
    let groups = [sgpd(&[&CLEAR_GROUP]), sbgp(&[1, LOCAL + 1, 1, 0, 1, LOCAL + 1, 1, 0])].concat();
    let samples = Samples::new("cenc", true, &[(0, 0), (1, 8), (0, 0), (1, 8)]);
    for stored in [None, Some(&[][..]), Some(&[0, 0]), Some(&[0, 1, 0, 50, 0, 0, 0, 0]), Some(&[0; 10])] {
        let mut samples = samples.clone();
        samples.entries = samples
            .entries
            .iter()
            .filter_map(|entry| if entry.is_empty() { stored.map(Vec::from) } else { Some(entry.clone()) })
            .collect();
        decrypts_to([init("cenc", 8), samples.fragment(&[&groups, &samples.senc()])].concat(), &samples.clear);
    }
}

#[test]
fn senc_is_trusted_over_saiz_and_saio() {
    let samples = Samples::new("cenc", true, &[(1, 8); 3]);
    let wrong = [plain("saiz", &[&[0, 0, 0, 0, 5], &words(&[3])]), table("saio", &[0, 1, 99_999])].concat();
    decrypts_to([init("cenc", 8), samples.fragment(&[&wrong, &samples.senc()])].concat(), &samples.clear);
}

#[test]
fn saio_points_into_mdat_once_for_each_run() {
    let samples = Samples::new("cbc1", true, &[(1, 16); 3]);
    let [first, second, third] = &samples.entries[..] else { panic!() };
    let data = [&third[..], first, second, &samples.data].concat();
    let fragment = fragment(&data, |start| {
        let rest = [table("trun", &[0, 1]), samples.saiz(), table("saio", &[0, 2, start + 30, start])];
        traf(1, 2, start + 90, &rest.concat())
    });
    decrypts_to([init("cbc1", 16), fragment].concat(), &samples.clear);
}

#[test]
fn without_auxiliary_information_only_a_constant_iv_will_do() {
    let samples = Samples::new("cbcs", false, &[(1, 0); 2]);
    for boxes in [Vec::new(), table("senc", &[0, 0]), samples.senc()] {
        decrypts_to([init("cbcs", 0), samples.fragment(&[&boxes])].concat(), &samples.clear);
    }
    assert_eq!(refusal(&[init("cenc", 8), samples.fragment(&[])].concat()), Reason::NoIvs);
}

#[test]
fn a_clear_track_and_unrelated_groups_are_left_alone_and_bases_chain() {
    let (text, video) = (content(100, 3), Samples::new("cenc", false, &[(1, 8); 2]));
    let moov = plain("moov", &[&trak(1, &[entry("cenc", &fields(1, 8))], &[]), &trak(2, &[clear_entry()], &[])]);
    let roll = [
        plain("sgpd", &[&[0; 4], b"roll", &[0, 0, 0, 1, 0, 2]]),
        plain("sbgp", &[&[0; 4], b"roll", &words(&[1, 2, 1])]),
    ]
    .concat();
    let fragment = fragment(&[&text[..], &video.data].concat(), |start| {
        let second = plain("traf", &[&table("tfhd", &[0x10, 1, SIZE]), &table("trun", &[0, 2]), &roll, &video.senc()]);
        [traf(2, 2, start, &[]), second].concat()
    });
    let mut file = [moov, fragment].concat();
    decrypts_to(file.clone(), &[text, video.clear].concat());
    Decryptor::default().decrypt(&mut file, 0, &mut Log::default()).unwrap();
    assert!(holds(&file, &roll) && holds(&file, b"avc1"));
}

#[test]
fn a_clear_lead_by_a_second_sample_entry_needs_no_key() {
    let moov = plain("moov", &[&trak(1, &[entry("cenc", &fields(1, 8)), clear_entry()], &[])]);
    let lead = fragment(&content(50, 0), |start| {
        plain("traf", &[&table("tfhd", &[0x12, 1, 2, SIZE]), &table("trun", &[1, 1, start])])
    });
    let mut file = [&moov[..], &lead].concat();
    let mut log = Log { missing: Some(1), ..Log::default() };
    Decryptor::default().decrypt(&mut file, 0, &mut log).unwrap();
    assert!(file.ends_with(&lead) && log.events.is_empty());
}

#[test]
fn a_sample_entry_of_any_type_is_restored() {
    let (mut usual, mut odd) = (init("cenc", 8), init("cenc", 8));
    let kind = odd.windows(4).position(|kind| kind == b"stsd").unwrap() + 16;
    assert!(odd[kind..].starts_with(b"enc"));
    odd[kind + 3] = 0x91;
    for file in [&mut usual, &mut odd] {
        Decryptor::default().decrypt(file, 0, &mut Log::default()).unwrap();
    }
    assert_eq!(odd, usual);
}

#[test]
fn an_explicit_base_counts_from_the_file_or_from_a_joined_segment() {
    let samples = Samples::new("cenc", false, &[(1, 8); 2]);
    let at = |position: u32| {
        let traf = |start| {
            plain(
                "traf",
                &[&table("tfhd", &[0x11, 1, 0, position + start, SIZE]), &table("trun", &[0, 2]), &samples.senc()],
            )
        };
        fragment(&samples.data, traf)
    };
    let (mut decryptor, mut segment) = (Decryptor::default(), at(5000));
    decryptor.decrypt(&mut init("cenc", 8), 0, &mut Log::default()).unwrap();
    assert_eq!(refusal_by(&mut decryptor, &segment), Reason::SamplesOutsideMedia);
    decryptor.decrypt(&mut segment, 5000, &mut Log::default()).unwrap();
    assert!(segment.ends_with(&samples.clear));
    decrypts_to([init("cenc", 8), plain("styp", &[]), at(8)].concat(), &samples.clear);
}

#[test]
fn signals_come_first_and_each_call_asks_once_for_each_key() {
    let samples = Samples::new("cenc", false, &[(1, 8); 2]);
    let piff = plain("uuid", &[&bcast_media::Pssh::PIFF_UUID, &pssh(8)[8..]]);
    let mut moov = plain("moov", &[&trak(1, &[entry("cenc", &fields(1, 8))], &[]), &pssh(7), &piff]);
    let one = fragment(&samples.data, |start| [traf(1, 2, start, &samples.senc()), pssh(9)].concat());
    let (mut decryptor, mut log) = (Decryptor::default(), Log::default());
    decryptor.decrypt(&mut moov, 0, &mut log).unwrap();
    assert!(!holds(&moov, b"uuid"));
    let two = one.repeat(2);
    let survey = decryptor.survey(&two).unwrap();
    let request = KeyRequest { id: KeyId::Kid(bcast_media::Kid([1; 16])), track: Some(1), scheme: Scheme::Cenc };
    assert_eq!((survey.signals.len(), survey.requests), (2, vec![request]));
    for mut segment in [two, one] {
        decryptor.decrypt(&mut segment, 0, &mut log).unwrap();
        assert!(segment.ends_with(&samples.clear));
    }
    assert_eq!(log.events, ["pssh 7", "pssh 8", "pssh 9", "key 1", "pssh 9", "pssh 9", "key 1"]);
}

#[test]
fn a_piff_fragment_overrides_the_tracks_algorithm_and_key() {
    let tenc = plain("uuid", &[&hex("8974dbce7be74c5184f97148f9882554 00000000"), &fields(1, 8)]);
    let samples = Samples::new("cbc1", true, &[(2, 16); 2]);
    let header = hex("a2394f525a9b4f14a2446c427c648df4 00000003 00000210");
    let senc = plain("uuid", &[&header, &[2; 16], &samples.senc()[12..]]);
    let file = [plain("moov", &[&trak(1, &[entry_with("piff", &tenc)], &[])]), samples.fragment(&[&senc])].concat();
    assert_eq!(Decryptor::default().survey(&file).unwrap().requests[0].scheme, Scheme::PiffCbc);
    assert_eq!(decrypts_to(file, &samples.clear), ["key 2"]);
}

#[test]
fn an_unfragmented_track_rotates_keys_with_compact_sizes_and_wide_offsets() {
    let samples = Samples::new("cenc", true, &[(1, 8), (2, 16), (2, 16)]);
    let file = unfragmented(&samples.data, |start| {
        let tables = [
            plain("stz2", &[&words(&[0, 8, 3]), &[SIZE as u8; 3]]),
            table("stsc", &[0, 2, 1, 2, 1, 2, 1, 1]),
            table("co64", &[0, 2, 0, start, 0, start + 2 * SIZE]),
            sgpd(&[&fields(2, 16)]),
            sbgp(&[1, 0, 2, 1]),
            samples.senc(),
        ];
        trak(1, &[entry("cenc", &fields(1, 8))], &tables.concat())
    });
    assert_eq!(decrypts_to(file, &samples.clear), ["key 1", "key 2"]);
}

#[test]
fn whole_samples_of_every_size_from_empty_to_long_share_cipher_calls() {
    let sizes = [0, 1, 15, 16, 17, 175, 0, 1023, 1024, 1041, 5000, 33, 0];
    for scheme in ["cenc", "cbc1", "cens", "cbcs"] {
        let (clear, count) = (sizes.map(|size| content(size as usize, 5)), sizes.len() as u32);
        let (mut data, ivs) = (clear.clone(), content(sizes.len() * 16, 6));
        data.iter_mut().zip(ivs.chunks(16)).for_each(|(sample, iv)| encrypt(scheme, 1, iv, (0, 0), &[], sample));
        let fragment = fragment(&data.concat(), |start| {
            let trun = table("trun", &[&[0x201, count, start], &sizes[..]].concat());
            traf(1, 0, start, &[trun, plain("senc", &[&words(&[0, count]), &ivs])].concat())
        });
        decrypts_to([init(scheme, 16), fragment].concat(), &clear.concat());
    }
}
