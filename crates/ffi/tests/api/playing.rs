use crate::device::*;
use bcast_card::CardKind;
use bcast_media::{Key, Obpd, Pssh, SYSTEM_ID, StkmKidList, dcf::Method};
use bcast_mikey::{KeyMaterial, SealingKey, Stkm, StkmData, TrafficProtocol};
use bcast_packager::{DcfKeyId, Mapping, Tbk};
use bcast_text::hex;
use std::ptr;

/// The AES-128 key, plaintext and IVs of NIST SP 800-38A, F.2 and F.5.
const NIST_KEY: &str = "2b7e151628aed2a6abf7158809cf4f3c";
const NIST_CLEAR: &str = "6bc1bee22e409f96e93d7e117393172a ae2d8a571e03ac9c9eb76fac45af8e51";

/// An STKM for the service's first TEK ID, with other contents.
pub fn stkm_with(service: &Service, data: StkmData, key: &KeyMaterial) -> Vec<u8> {
    let mut stkm = Stkm::parse(&service.teks[0].stkm).unwrap().into_fields();
    stkm.bcast = Some(data);
    stkm.seal(SealingKey::new(&service.seks[0].key.key, &service.seks[0].rand), Some(key)).unwrap()
}

fn holding(protocol: TrafficProtocol, key: &str) -> (Device, [u8; 9]) {
    let mut service = service(|_| {});
    service.teks[0].stkm = stkm_with(&service, StkmData::new(protocol), &KeyMaterial::new(key.parse().unwrap()));
    let name = service.teks[0].id.to_bytes();
    (Device::new(service).subscribed(), name)
}

#[test]
fn every_scheme_plays_through_key_changes() {
    use Encryption::*;
    for encryption in [Cenc, Cbc1, Cens, Cbcs, Dcf(Method::Cbc, DcfKeyId::Base64)] {
        let device = Device::new(service(|options| options.encryption = encryption)).tuned();
        (1..=8).for_each(|number| device.assert_plays(number));
    }
}

#[test]
fn a_sample_decrypts_to_the_nist_vectors() {
    for (scheme, protocol, iv, protected) in [
        (
            BCAST_SCHEME_CENC,
            TrafficProtocol::CencCtr,
            "f0f1f2f3f4f5f6f7f8f9fafbfcfdfeff",
            "874d6191b620e3261bef6864990db6ce 9806f66b7970fdff8617187bb9fffdff",
        ),
        (
            BCAST_SCHEME_CBC1,
            TrafficProtocol::CencCbc1,
            "000102030405060708090a0b0c0d0e0f",
            "7649abac8119b246cee98e9b12e9197d 5086cb9b507219ee95db113a917678b2",
        ),
    ] {
        let ((device, name), iv) = (holding(protocol, NIST_KEY), hex(iv).unwrap());
        let runs = [bcast_subsample { clear_bytes: 2, protected_bytes: 32 }];
        let sample = sized!(bcast_sample {
            scheme,
            key_name: name.as_ptr(),
            key_name_length: 9,
            iv: iv.as_ptr(),
            iv_length: 16,
            subsamples: runs.as_ptr(),
            subsample_count: 1,
        });
        let mut data = hex(&format!("abcd {protected}")).unwrap();
        let mut decrypt = |length| unsafe {
            bcast_stream_decrypt_sample(device.stream, 0, &sample, data.as_mut_ptr(), length, ptr::null_mut())
        };
        assert_eq!([decrypt(33), decrypt(34)], [BCAST_ERR_SUBSAMPLES_MISMATCH, BCAST_OK]);
        assert_eq!(data, hex(&format!("abcd {NIST_CLEAR}")).unwrap());
    }
}

#[test]
fn sea_segments_decrypt_and_altered_ones_are_refused() {
    // SP 800-38A's first block with padding, encrypted by OpenSSL; then test case 2 of the GCM specification.
    for (cipher, key, iv, protected, clear, refusal) in [
        (
            BCAST_SEA_CBC,
            NIST_KEY,
            "000102030405060708090a0b0c0d0e0f",
            "7649abac8119b246cee98e9b12e9197d 8964e0b149c10b7b682e6e39aaeb731c",
            &NIST_CLEAR[..32],
            BCAST_ERR_BAD_PADDING,
        ),
        (
            BCAST_SEA_GCM,
            &"0".repeat(32),
            &"0".repeat(24),
            "0388dace60b6a392f328c2b971b2fe78 ab6e47d42cec13bdf53a67b21257bddf",
            &"0".repeat(32),
            BCAST_ERR_BAD_TAG,
        ),
    ] {
        let ((device, name), iv) = (holding(TrafficProtocol::SeaCbc, key), hex(iv).unwrap());
        let sea = sized!(bcast_sea {
            cipher,
            key_name: name.as_ptr(),
            key_name_length: 9,
            iv: iv.as_ptr(),
            iv_length: iv.len(),
        });
        let (mut data, mut out) = (hex(protected).unwrap(), sized!(bcast_clear {}));
        for expected in [refusal, BCAST_OK] {
            data[15] ^= 0x40;
            assert_eq!(
                unsafe { bcast_stream_decrypt_sea(device.stream, 0, &sea, data.as_mut_ptr(), 32, &mut out) },
                expected
            );
        }
        assert_eq!(data[..out.length], hex(clear).unwrap());
    }
}

#[test]
fn signalling_maps_a_kid_as_bytes_and_as_the_text_of_an_mpd() {
    let (kid, service) = ([0xAB; 16], service(|_| {}));
    let (ids, mut obpd) = ([service.teks[0].id.to_bytes()], Obpd::default());
    obpd.stkm_kids = Some(StkmKidList::new(&ids));
    (obpd.access.stkm, obpd.access.issuer_url) = (Some(&service.teks[0].stkm[..]), Some(&b"https://bsm.example/"[..]));
    let data = obpd.emit().unwrap();
    let foreign = Pssh { version: 0, system_id: [1; 16], kids: &[], data: b"other" }.emit();
    let boxes = [foreign, Pssh { version: 1, system_id: SYSTEM_ID, kids: &[kid], data: &data }.emit()].concat();
    for (is_pssh, as_text) in [(true, false), (true, true), (false, false), (false, true)] {
        let device = Device::new(service.clone());
        assert_eq!(device.push_ltkm(&service.seks[0].ltkms[0]), BCAST_OK);
        assert_eq!(device.load_key(&kid, BCAST_PROTOCOL_ANY), BCAST_ERR_UNMAPPED_KID);
        let raw = if is_pssh { &boxes } else { &data };
        let given = if as_text { format!("\n  {}\r\n", bcast_text::to_base64(raw)).into_bytes() } else { raw.clone() };
        let (stream, mut url) = (device.stream, [0; 21]);
        unsafe {
            let pushed = match is_pssh {
                true => bcast_stream_push_pssh(stream, 0, given.as_ptr(), given.len()),
                false => bcast_stream_push_pssh_data(stream, 0, given.as_ptr(), given.len(), kid.as_ptr(), 16),
            };
            assert_eq!((pushed, device.load_key(&kid, BCAST_PROTOCOL_ANY)), (BCAST_OK, BCAST_OK));
            assert_eq!(bcast_stream_issuer_url(stream, url.as_mut_ptr(), 21, ptr::null_mut()), BCAST_OK);
            assert_eq!(std::ffi::CStr::from_ptr(url.as_ptr()), c"https://bsm.example/");
            assert_eq!(bcast_stream_forget_pssh_data(stream), BCAST_OK);
        }
        assert_eq!(&device.platform.sunk.borrow()[0].tek, service.teks[0].key.expose());
        assert_eq!(device.load_key(&kid, BCAST_PROTOCOL_ANY) == BCAST_OK, is_pssh);
    }
}

#[test]
fn bound_content_plays_once_its_binding_key_is_added() {
    let tbk = Tbk { id: 77, key: Key::new([5; 16]) };
    let device =
        Device::new(service(|options| (options.tbk, options.mapping) = (Some(tbk), Mapping::Explicit))).tuned();
    assert_eq!((device.play("video-1.m4s"), device.failure().tbk_id), (Err(BCAST_ERR_NO_TBK), 77));
    assert_eq!(unsafe { bcast_terminal_add_tbk(device.terminal, 77, [5; 16].as_ptr(), 16) }, BCAST_OK);
    device.assert_plays(1);
}

#[test]
fn a_plain_usim_plays_from_saved_keys_and_its_replay_counter_survives() {
    let service = service(|options| (options.card, options.plain_mbms) = (CardKind::Usim, true));
    let (first, smk) = (Device::new(service.clone()), &service.card.smks[0]);
    let [issuer, btid] = [&smk.issuer, &smk.btid].map(|name| std::ffi::CString::new(name.as_str()).unwrap());
    let (mut saved, mut length, second) = ([0; 512], 0, Device::new(service.clone()));
    unsafe {
        assert_eq!(
            bcast_card_add_smk(first.terminal, issuer.as_ptr(), btid.as_ptr(), smk.key.expose().as_ptr(), 32),
            BCAST_OK
        );
        let first = first.subscribed();
        assert_eq!(
            bcast_card_save_keys(first.terminal, saved.as_mut_ptr(), 30, &mut length),
            BCAST_ERR_BUFFER_TOO_SMALL
        );
        assert_eq!(saved, [0; 512]);
        assert_eq!(bcast_card_save_keys(first.terminal, saved.as_mut_ptr(), length, &mut length), BCAST_OK);
        assert_eq!(bcast_card_restore_keys(second.terminal, saved.as_ptr(), length - 1), BCAST_ERR_SAVED_KEYS);
        assert_eq!(bcast_card_restore_keys(second.terminal, saved.as_ptr(), length), BCAST_OK);
    }
    assert_eq!(second.push_ltkm(&service.seks[0].ltkms[0]), BCAST_ERR_STALE_LTKM);
    second.play("video-init.mp4").unwrap();
    second.assert_plays(1);
}
