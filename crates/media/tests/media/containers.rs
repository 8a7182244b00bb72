//! DCF and PDCF.

use crate::{build::*, *};
use bcast_media::{Class, dcf::Dcf};
use ctr::cipher::{KeyIvInit, StreamCipher};

/// Its counter carries into the high half after one block.
const IV: [u8; 16] = 0x01_ffff_ffff_ffff_ffff_u128.to_be_bytes();

/// The IV and the data, under key 1.
fn sealed(method: u8, clear: &[u8]) -> Bytes {
    let mut data = clear.to_vec();
    match method {
        0 => return data,
        1 => {
            data.resize(clear.len() / 16 * 16 + 16, 16 - clear.len() as u8 % 16);
            encrypt("cbc1", 1, &IV, (0, 0), &[], &mut data);
        }
        _ => ctr::Ctr128BE::<aes::Aes128>::new(&[1; 16].into(), &IV.into()).apply_keystream(&mut data),
    }
    [&IV, &data[..]].concat()
}

fn ohdr(method: u8, len: usize, issuer: &[u8], children: &[u8]) -> Bytes {
    let fixed = [
        &[0, 0, 0, 0, method, u8::from(method == 1)][..],
        &words(&[0, len as u32]),
        &[0, 5, 0, issuer.len() as u8, 0, 0],
    ];
    plain("ohdr", &[&fixed.concat(), b"cid:a", issuer, children])
}

pub fn dcf_with(method: u8, issuer: &[u8], children: &[u8], clear: &[u8]) -> Bytes {
    let (odhe, data) =
        (plain("odhe", &[b"\0\0\0\0\x03a/b", &ohdr(method, clear.len(), issuer, children)]), sealed(method, clear));
    let odda = plain("odda", &[&words(&[0, 0, data.len() as u32]), &data]);
    [plain("styp", &[b"odcf"]), plain("odrm", &[&[0; 4], &odhe, &odda])].concat()
}

#[test]
fn each_method_gives_back_content_of_any_length() {
    for (method, len) in [0, 1, 2].into_iter().flat_map(|method| [0, 1, 16, 47, 9000].map(|len| (method, len))) {
        let (clear, mut log) = (content(len, 1), Log::default());
        let mut file = dcf_with(method, b"", &[], &clear);
        let range = Decryptor::default().decrypt(&mut file, 77, &mut log).unwrap();
        assert!(file[range] == clear, "method {method}, {len} bytes");
        assert_eq!(log.events.len(), usize::from(method != 0));
    }
}

#[test]
fn the_key_is_named_by_obki_then_the_mbms_url_then_the_content_id() {
    let id = |issuer: &[u8], entries: &[&[u8]]| {
        let obki = plain("obki", &[&[0, 0, 0, 0, entries.len() as u8], &entries.concat()]);
        Decryptor::default().survey(&dcf_with(1, issuer, &obki, b"x")).map(|survey| survey.requests[0].id.clone())
    };
    let (tek, drm) = (Ok(KeyId::Stkm("00f110000100010001".parse().unwrap())), b"\0\0\x03abc");
    assert_eq!(id(b"", &[drm, &hex("00 01 09 00f110000100010001")]), tek);
    assert_eq!(id(b"", &[b"\0\x01\x0cAPEQAAEAAQAB"]), tek);
    assert_eq!(id(b"MBMS-key://APEQAAEAAQAB", &[]), tek);
    assert_eq!(id(b"http://ri.example", &[drm]), Ok(KeyId::Drm(b"abc".into())));
    assert_eq!(id(b"http://ri.example", &[]), Ok(KeyId::Drm(b"cid:a".into())));
    assert_eq!(id(b"mbms-key://short", &[]).unwrap_err().class(), Class::Malformed);
}

#[test]
fn a_wrong_key_or_length_is_a_failure_of_integrity() {
    let mut file = dcf_with(1, b"", &[], &content(40, 0));
    let wrong = Decryptor::default().decrypt(&mut file, 0, &mut Key::new([2; 16]));
    assert!(matches!(wrong, Err(Error::Media(fault)) if fault.reason == Reason::BadPadding));
    let length = file.windows(4).position(|kind| kind == b"ohdr").unwrap() + 17;
    file[length] = 41;
    assert_eq!(refusal(&file), Reason::WrongLength { declared: 41, found: 40 });
    assert_eq!(refusal(&file[..file.len() - 16]), Reason::Truncated);
    assert_eq!(refusal(&file.repeat(2)).class(), Class::Unsupported);
}

#[test]
fn the_start_of_another_file_after_a_dcf_is_not_dropped_in_silence() {
    for kind in ["ftyp", "styp"] {
        assert_eq!(refusal(&[dcf_with(1, b"", &[], b"x"), plain(kind, &[])].concat()), bcast_media::dcf::MULTIPART);
    }
}

#[test]
fn a_signature_in_mdri_is_reported() {
    let with = |child| [dcf_with(1, b"", &[], b"x"), plain("mdri", &[&table(child, &[0])])].concat();
    assert!(Dcf::parse(&with("sign"), 0).unwrap().has_signature);
    assert!(!Dcf::parse(&with("odtt"), 0).unwrap().has_signature);
}

fn pdcf_entry(method: u8) -> Bytes {
    let obki = plain("obki", &[&hex("00000000 01 00 01 09 00f110000100010001")]);
    let odaf = plain("odaf", &[&hex("00000000 80 00 10")]);
    entry_with("odkm", &plain("odkm", &[&[0; 4], &odaf, &ohdr(method, 0, b"", &obki)]))
}

/// Three samples, the second of them clear, and their sizes.
fn pdcf_samples(method: u8) -> (Bytes, Vec<u32>) {
    let encrypted = |clear: Bytes| [vec![0x80], sealed(method, &clear)].concat();
    let samples = [encrypted(content(20, 1)), [vec![0], content(5, 2)].concat(), encrypted(content(32, 3))];
    (samples.concat(), samples.iter().map(|sample| sample.len() as u32).collect())
}

/// An unfragmented file with chunks of two samples and one, and where the second chunk starts in its `mdat`.
pub fn pdcf(method: u8) -> (Bytes, usize) {
    let (data, sizes) = pdcf_samples(method);
    let file = unfragmented(&data, |start| {
        let stsz = table("stsz", &[&[0, 0, 3], &sizes[..]].concat());
        let tables =
            [stsz, table("stsc", &[0, 1, 1, 2, 1]), table("stco", &[0, 2, start, start + sizes[0] + sizes[1]])];
        trak(1, &[pdcf_entry(method)], &tables.concat())
    });
    (file, sizes[2] as usize)
}

#[test]
fn pdcf_samples_shrink_within_their_chunks() {
    for method in [1, 2] {
        let ((mut file, last_len), mut log) = (pdcf(method), Log::default());
        let start = file.len() - pdcf_samples(method).0.len();
        Decryptor::default().decrypt(&mut file, 0, &mut log).unwrap();
        assert!(holds(&file, &table("stsz", &[0, 0, 3, 20, 5, 32])) && !holds(&file, b"odkm"));
        assert!(file[start..].starts_with(&[content(20, 1), content(5, 2), vec![0; 18]].concat()));
        assert!(file[file.len() - last_len..].starts_with(&content(32, 3)));
        assert_eq!(log.events, ["obki 1", "key 1"]);
    }
}

#[test]
fn a_pdcf_run_without_an_offset_moves_down_with_the_one_before() {
    let (data, sizes) = pdcf_samples(1);
    let runs = |start, sizes: &[u32]| {
        [table("trun", &[0x201, 2, start, sizes[0], sizes[1]]), table("trun", &[0x200, 1, sizes[2]])].concat()
    };
    let build =
        |data: &[u8], sizes| fragment(data, |start| plain("traf", &[&table("tfhd", &[0, 1]), &runs(start, sizes)]));
    let mut clear = [content(20, 1), content(5, 2), content(32, 3)].concat();
    clear.resize(data.len(), 0);
    decrypts_to(
        [plain("moov", &[&trak(1, &[pdcf_entry(1)], &[])]), build(&data, &sizes)].concat(),
        &build(&clear, &[20, 5, 32]),
    );
}

#[test]
fn bad_padding_in_the_last_pdcf_sample_leaves_the_first_untouched() {
    let mut file = pdcf(1).0;
    *file.last_mut().unwrap() ^= 1;
    assert_eq!(refusal(&file), Reason::BadPadding);
}

#[test]
fn a_pdcf_run_after_an_empty_one_stays_where_it_is() {
    let sample = [vec![0x80], sealed(1, &content(20, 1))].concat();
    let len = sample.len() as u32;
    let traf = |start| {
        plain(
            "traf",
            &[&table("tfhd", &[0x2_0000, 1]), &table("trun", &[1, 0, start]), &table("trun", &[0x200, 1, len])],
        )
    };
    let fragment = fragment(&sample.repeat(2), |start| [traf(start), traf(start + len)].concat());
    let clear = [content(20, 1), vec![0; sample.len() - 20]].concat();
    decrypts_to([plain("moov", &[&trak(1, &[pdcf_entry(1)], &[])]), fragment].concat(), &clear.repeat(2));
}
