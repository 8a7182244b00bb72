use crate::{build, hex};
use bcast_media::{Key, Pattern, Reason, SampleCipher, SampleInfo, Scheme, Subsample, sea};
use proptest::{prelude::*, test_runner::RngSeed};

// NIST SP 800-38A, F.1.1, F.2.1 and F.5.1.
const KEY: &str = "2b7e151628aed2a6abf7158809cf4f3c";
const CLEAR: &str = "6bc1bee22e409f96e93d7e117393172a ae2d8a571e03ac9c9eb76fac45af8e51";

fn whole(scheme: Scheme, iv: &[u8]) -> SampleInfo<'_> {
    SampleInfo { scheme, iv, pattern: Pattern::default(), subsamples: &[] }
}

#[test]
fn nist_vectors_decrypt() {
    let key = KEY.parse().unwrap();
    for (scheme, iv, data) in [
        (
            Scheme::Cbc1,
            "000102030405060708090a0b0c0d0e0f",
            "7649abac8119b246cee98e9b12e9197d 5086cb9b507219ee95db113a917678b2",
        ),
        (
            Scheme::Cenc,
            "f0f1f2f3f4f5f6f7f8f9fafbfcfdfeff",
            "874d6191b620e3261bef6864990db6ce 9806f66b7970fdff8617187bb9fffdff",
        ),
    ] {
        let mut data = hex(data);
        SampleCipher::new().decrypt(&key, &whole(scheme, &hex(iv)), &mut data).unwrap();
        assert_eq!(data, hex(CLEAR));
    }
    assert_eq!(sea::encrypt_iv(&key, hex(CLEAR).first_chunk().unwrap())[..], hex("3ad77bb40d7a3660a89ecaf32466ef97"));
}

#[test]
fn the_counter_wraps_in_its_low_64_bits() {
    let (key, mut stream) = (KEY.parse().unwrap(), [0; 32]);
    SampleCipher::new()
        .decrypt(&key, &whole(Scheme::Cenc, &hex("0102030405060708 ffffffffffffffff")), &mut stream)
        .unwrap();
    assert_eq!(stream[16..], sea::encrypt_iv(&key, &(0x0102030405060708_u128 << 64).to_be_bytes()));
}

/// Test case 2 of McGrew and Viega's GCM specification.
#[test]
fn gcm_opens_the_published_vector_and_nothing_else() {
    let (key, sealed) = (Key::new([0; 16]), hex("0388dace60b6a392f328c2b971b2fe78 ab6e47d42cec13bdf53a67b21257bddf"));
    let mut data = sealed.clone();
    assert_eq!(sea::decrypt_gcm(&key, &[0; 12], b"other", &mut data), Err(Reason::BadTag));
    assert_eq!(sea::decrypt_gcm(&key, &[0; 12], b"", &mut data[..15]), Err(Reason::Truncated));
    assert_eq!((sea::decrypt_gcm(&key, &[0; 12], b"", &mut data), &data[..16]), (Ok(16), &[0; 16][..]));
    data.truncate(16);
    sea::encrypt_gcm(&key, &[0; 12], b"", &mut data).unwrap();
    assert_eq!(data, sealed);
}

#[test]
fn every_byte_of_cbc_padding_is_checked() {
    let open = |last: &str| {
        let mut data = [&[5; 32][..], &hex(last)].concat().split_off(last.len() / 2);
        build::encrypt("cbc1", 1, &[2; 16], (0, 0), &[], &mut data);
        sea::decrypt_cbc(&Key::new([1; 16]), &[2; 16], &mut data)
    };
    assert_eq!([open("01"), open("030303"), open(&"10".repeat(16))], [Ok(31), Ok(29), Ok(16)]);
    assert_eq!([open("00"), open("020303"), open(&"11".repeat(17))], [Err(Reason::BadPadding); 3]);
    assert_eq!(sea::decrypt_cbc(&Key::new([1; 16]), &[2; 16], &mut [0; 17]), Err(Reason::PartialBlock(17)));
}

#[test]
fn a_sample_that_does_not_fit_its_description_is_refused() {
    let (key, mut cipher) = (Key::new([1; 16]), SampleCipher::new());
    assert_eq!(cipher.decrypt(&key, &whole(Scheme::Cenc, &[0; 7]), &mut [0; 9]), Err(Reason::BadField("IV size")));
    let info = SampleInfo { subsamples: &[Subsample { clear: 5, protected: 5 }], ..whole(Scheme::Cenc, &[0; 8]) };
    assert_eq!(cipher.decrypt(&key, &info, &mut [0; 9]), Err(Reason::SubsamplesMismatch { covered: 10, size: 9 }));
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 150, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn any_subsample_map_and_pattern_agrees_with_the_reference(
        scheme in prop::sample::select(&[Scheme::Cenc, Scheme::Cbc1, Scheme::Cens, Scheme::Cbcs][..]),
        (crypt, skip) in (0..16u8, 0..16u8),
        iv in prop_oneof![any::<[u8; 16]>(), Just([255; 16])],
        maps in prop::collection::vec(prop::collection::vec((0..40u16, prop_oneof![0..70u32, 0..5000u32]), 1..5), 1..5),
    ) {
        let (mut clear, mut data, mut entries, mut sizes) = (Vec::new(), Vec::new(), Vec::new(), Vec::new());
        for map in &maps {
            let original = build::content(map.iter().map(|&(clear, protected)| clear as usize + protected as usize).sum(), 1);
            let (mut theirs, mut ours) = (original.clone(), original.clone());
            build::encrypt(&scheme.to_string(), 1, &iv, (crypt.into(), skip.into()), map, &mut theirs);
            let subsamples: Vec<_> = map.iter().map(|&(clear, protected)| Subsample { clear: clear.into(), protected }).collect();
            let info = SampleInfo { scheme, iv: &iv, pattern: Pattern { crypt, skip }, subsamples: &subsamples };
            SampleCipher::new().encrypt(&Key::new([1; 16]), &info, &mut ours).unwrap();
            prop_assert!(ours == theirs);
            SampleCipher::new().decrypt(&Key::new([1; 16]), &info, &mut ours).unwrap();
            prop_assert!(ours == original);

            entries.extend(iv.into_iter().chain([0, map.len() as u8]));
            entries.extend(map.iter().flat_map(|(clear, protected)| [&clear.to_be_bytes()[..], &protected.to_be_bytes()].concat()));
            sizes.push(original.len() as u32);
            clear.extend(original);
            data.extend(theirs);
        }
        // Together in a fragment, the samples share cipher calls.
        let (mut fields, count) = (build::fields(1, 16), maps.len() as u32);
        fields[1] = crypt << 4 | skip;
        let fragment = build::fragment(&data, |start| {
            let trun = build::table("trun", &[&[0x201, count, start], &sizes[..]].concat());
            build::traf(1, 0, start, &[trun, build::plain("senc", &[&build::words(&[2, count]), &entries])].concat())
        });
        let mut file = [build::plain("moov", &[&build::trak(1, &[build::entry(&scheme.to_string(), &fields)], &[])]), fragment].concat();
        bcast_media::Decryptor::default().decrypt(&mut file, 0, &mut Key::new([1; 16])).unwrap();
        prop_assert!(file.ends_with(&clear));
    }
}
