use crate::{build::*, *};
use bcast_media::{Class, FourCc, Limits, Scheme};
use proptest::{prelude::*, test_runner::RngSeed};

/// An init segment, and a fragment under the keys 2 and 3.
fn rotating() -> (Bytes, Bytes, Bytes) {
    let samples = Samples::new("cenc", true, &[(2, 8), (3, 8)]);
    let groups = [sgpd(&[&fields(2, 8), &fields(3, 8)]), sbgp(&[1, 0x1_0001, 1, 0x1_0002])].concat();
    (init("cenc", 8), samples.fragment(&[&groups, &samples.senc()]), samples.clear)
}

#[test]
fn a_missing_second_key_leaves_the_buffer_untouched_and_the_init_segment_known() {
    let (moov, mut fragment, clear) = rotating();
    let (mut decryptor, mut file) = (Decryptor::default(), [&moov[..], &fragment].concat());
    let error = decryptor.decrypt(&mut file, 0, &mut Log { missing: Some(3), ..Log::default() }).unwrap_err();
    assert_eq!(error.to_string(), format!("'moof' box at byte {}: not subscribed", moov.len()));
    assert!(matches!(error, Error::Key { request: KeyRequest { scheme: Scheme::Cenc, .. }, .. }));
    assert!(file == [&moov[..], &fragment].concat());
    assert_eq!(refusal_by(&mut decryptor, &fragment[..100]), Reason::Truncated);
    decryptor.decrypt(&mut fragment, 0, &mut Log::default()).unwrap();
    assert!(fragment.ends_with(&clear));
}

#[test]
fn a_file_cut_anywhere_but_after_its_init_segment_is_refused() {
    let (moov, fragment, _) = rotating();
    let file = [&moov[..], &fragment].concat();
    for len in (0..file.len()).filter(|&len| len != moov.len()) {
        assert!(matches!(refusal(&file[..len]), Reason::Truncated | Reason::SamplesOutsideMedia), "{len}");
    }
}

#[test]
fn other_formats_have_their_own_refusal() {
    for file in [&b"<!DOCTYPE html><title>404</title>"[..], b"WEBVTT\n", &[0x47; 188], b"\xFF\xD8\xFF\xE0\0\x10JFIF"] {
        assert_eq!(refusal(file), Reason::NotIsoBmff);
    }
}

#[test]
fn nothing_encrypted_passes_through_for_want_of_the_right_init_segment() {
    let (_, fragment, _) = rotating();
    let after = |id, entry| refusal(&[&plain("moov", &[&trak(id, &[entry], &[])])[..], &fragment].concat());
    assert_eq!(refusal(&fragment), Reason::NoInitSegment);
    assert_eq!(refusal(&plain("mdat", &[b"samples"])), Reason::UndescribedMedia);
    assert_eq!(after(1, clear_entry()), Reason::ClearInitSegment);
    assert_eq!(after(2, clear_entry()), Reason::UnknownTrack(1));
    assert_eq!(after(1, entry("iAEC", &[])), Reason::UnsupportedScheme(FourCc(*b"iAEC")));
    assert_eq!(after(1, plain("encv", &[&[0; 78]])), Reason::MissingBox(FourCc(*b"sinf")));
}

#[test]
fn tables_that_contradict_the_samples_are_named() {
    let samples = Samples::new("cenc", false, &[(1, 16); 2]);
    let with = |iv_size, boxes: &[&[u8]]| refusal(&[init("cenc", iv_size), samples.fragment(boxes)].concat());
    assert_eq!(with(8, &[&samples.senc()]), Reason::IvsMismatch);
    assert_eq!(with(16, &[&samples.senc(), &sbgp(&[2, 0x1_0001])]), Reason::UnknownGroup(0x1_0001));
    assert_eq!(with(16, &[&samples.saiz()]), Reason::MissingBox(FourCc(*b"saio")));
    assert_eq!(with(16, &[&table("senc", &[0, u32::MAX])]), Reason::IvsMismatch);
    assert_eq!(with(16, &[&table("trun", &[0x200, u32::MAX])]), Reason::TooShort);
    let long = plain("senc", &[&words(&[2, 2]), &hex("0102030405060708 0001 0001 ffffffff")]);
    assert_eq!(with(8, &[&long]), Reason::SubsamplesMismatch { covered: 1 << 32, size: 50 });
    let twice = fragment(&content(500, 0), |start| traf(1, 2, start, &table("trun", &[1, 1, start + 10])));
    assert_eq!(refusal(&[init("cbcs", 0), twice].concat()), Reason::SamplesOverlap);
}

#[test]
fn a_fault_gives_its_box_and_offset_in_the_file() {
    let mut file = plain("moov", &[&plain("trak", &[&hex("00000040 6d646961")])]);
    let error = Decryptor::default().decrypt(&mut file, 1000, &mut Log::default()).unwrap_err();
    assert!(error.to_string().starts_with("'mdia' box at byte 1016: it runs past"), "{error}");
}

#[test]
fn each_limit_admits_its_value_and_refuses_one_more() {
    let (_, fragment, _) = rotating();
    let tracks = [1, 2].map(|id| trak(id, &[entry("cenc", &fields(1, 8)), clear_entry()], &[]));
    let file = [plain("moov", &[&tracks.concat()]), fragment, plain("mdat", &[b"more"])].concat();
    let fields: [fn(&mut Limits) -> &mut usize; 6] = [
        |l| &mut l.tracks,
        |l| &mut l.sample_entries,
        |l| &mut l.groups,
        |l| &mut l.keys,
        |l| &mut l.samples,
        |l| &mut l.chunks,
    ];
    for field in fields {
        let mut limits = Limits::FIRMWARE;
        *field(&mut limits) = 2;
        Decryptor::new(limits).decrypt(&mut file.clone(), 0, &mut Log::default()).unwrap();
        *field(&mut limits) = 1;
        assert_eq!(refusal_by(&mut Decryptor::new(limits), &file).class(), Class::Limit);
    }
}

#[test]
fn a_tiny_fragment_cannot_ask_for_millions_of_empty_samples() {
    let moof = plain("moof", &[&plain("traf", &[&table("tfhd", &[0, 1]), &table("trun", &[0, 1 << 23])])]);
    assert_eq!(refusal(&[init("cbcs", 0), moof].concat()), Reason::BadField("default sample size"));
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 3000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn damage_never_panics_and_a_refusal_changes_nothing(
        kind in 0..3usize,
        damage in prop::collection::vec((any::<prop::sample::Index>(), prop_oneof![Just(0), Just(1), Just(255), any::<u8>()]), 1..4),
    ) {
        let (moov, fragment, _) = rotating();
        let mut file = [[moov, fragment].concat(), crate::containers::pdcf(1).0, crate::containers::dcf_with(1, b"", &[], &[7; 40])][kind].clone();
        for (place, value) in damage {
            *place.get_mut(&mut file) = value;
        }
        let (mut decryptor, mut copy) = (Decryptor::default(), file.clone());
        let surveyed = decryptor.survey(&file).is_ok();
        match decryptor.decrypt(&mut copy, 0, &mut Log::default()) {
            Ok(_) => prop_assert!(surveyed),
            Err(_) => prop_assert!(copy == file),
        }
    }
}
