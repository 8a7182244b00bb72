use crate::{device::*, playing::stkm_with};
use bcast_mikey::{Key, KeyMaterial, Protection, StkmData, TrafficProtocol};

fn load_segment_keys(device: &Device, segment: &[u8]) -> bcast_status {
    unsafe { bcast_stream_load_segment_keys(device.stream, device.now, segment.as_ptr(), segment.len(), 0) }
}

fn with_init_pushed(device: Device) -> Device {
    let init = &device.service.files["video-init.mp4"];
    assert_eq!(unsafe { bcast_stream_push_init(device.stream, 0, init.as_ptr(), init.len()) }, BCAST_OK);
    device.subscribed()
}

#[test]
fn hardware_gets_each_key_of_a_buffer_with_its_kid_scheme_and_track() {
    let device = with_init_pushed(Device::new(service(|options| {
        (options.encryption, options.mapping) = (Encryption::Cbcs, bcast_packager::Mapping::Explicit)
    })));
    let two_periods = ["video-2.m4s", "video-3.m4s"].map(|path| device.service.files[path].clone()).concat();
    assert_eq!(load_segment_keys(&device, &two_periods), BCAST_OK);
    let sunk = device.platform.sunk.take();
    let got = Vec::from_iter(sunk.iter().map(|key| (key.tek, key.kid, key.scheme_and_track)));
    let wanted = device.service.teks[..2].iter().map(|tek| (*tek.key.expose(), tek.kid.0, (BCAST_SCHEME_CBCS, 1)));
    assert_eq!(got, Vec::from_iter(wanted));

    device.platform.sink_is_full.set(true);
    assert_eq!(load_segment_keys(&device, &two_periods), BCAST_ERR_SINK_REFUSED);
}

#[test]
fn hardware_gets_no_key_of_a_buffer_if_one_is_refused() {
    let device = with_init_pushed(Device::new(service(|options| options.valid_teks = Some(1))));
    let two_periods = ["video-2.m4s", "video-3.m4s"].map(|path| device.service.files[path].clone()).concat();
    assert_eq!(load_segment_keys(&device, &two_periods), BCAST_ERR_KEY_NOT_VALID);
    assert_eq!(device.platform.sunk.take(), []);
}

#[test]
fn srtp_ipsec_and_ismacryp_get_tek_salt_rules_and_expiry_of_their_own_protocol_only() {
    for (protocol, constant) in [
        (TrafficProtocol::Srtp, BCAST_PROTOCOL_SRTP),
        (TrafficProtocol::Ipsec, BCAST_PROTOCOL_IPSEC),
        (TrafficProtocol::IsmaCryp, BCAST_PROTOCOL_ISMACRYP),
    ] {
        let (mut service, mut data, mut key) =
            (service(|_| {}), StkmData::new(protocol), KeyMaterial::new(Key::new([3; 16])));
        (data.traffic_authentication, data.lifetime_exponent, key.salt) = (true, 4, Some(vec![4; 14].into()));
        service.teks[0].stkm = stkm_with(&service, data, &key);
        let mut device = Device::new(service).subscribed();
        let id = device.service.teks[0].id;
        assert_eq!(device.load_key(&id.to_bytes(), BCAST_PROTOCOL_CENC_CTR), BCAST_ERR_WRONG_PROTOCOL);
        assert_eq!(device.load_key(&id.to_bytes(), constant), BCAST_OK);
        let rules = sized!(bcast_rules {
            protection: BCAST_PROTECTION_SERVICE,
            protocol: constant,
            allows_export: true,
            allows_protected_link: true,
            traffic_authentication: true,
            lifetime_s: 16,
        });
        let (kid, stkm_kid) = (id.implicit_kid().0, id.to_bytes());
        let wanted = Sunk {
            tek: [3; 16],
            kid,
            stkm_kid,
            salt: vec![4; 14],
            scheme_and_track: (0, 0),
            rules,
            expires_ms: 21_000,
        };
        assert_eq!(device.platform.sunk.take(), [wanted]);

        device.now += 10_000;
        device.push_stkm(&device.service.teks[0].stkm);
        device.load_key(&stkm_kid, constant);
        assert_eq!(device.platform.sunk.take()[0].expires_ms, 31_000);
    }
}

#[test]
fn the_declared_output_decides_for_our_ciphers_and_for_the_sink() {
    let outputs = [BCAST_OUTPUT_RENDERER, BCAST_OUTPUT_PROTECTED_LINK, BCAST_OUTPUT_EXPORT];
    for (protection, allowed) in [(0, 1), (1, 1), (2, 2), (3, 3)] {
        let service = service(|options| options.protection = Protection::from_bits(protection));
        for (place, output) in outputs.into_iter().enumerate() {
            let device = Device::with(service.clone(), |_, stream| stream.output = output).tuned();
            let (kid, mut rules) = (service.teks[0].kid.0, sized!(bcast_rules {}));
            let outcome = device.decrypt(&mut service.files["video-1.m4s"].clone()).map(|clear| clear.protection);
            device.load_key(&kid, BCAST_PROTOCOL_ANY);
            if place < allowed {
                assert_eq!(outcome, Ok(protection.into()));
            } else {
                assert_eq!(
                    (outcome, device.failure().protection),
                    (Err(BCAST_ERR_OUTPUT_FORBIDDEN), protection.into())
                );
            }
            assert_eq!(device.platform.sunk.borrow().len(), usize::from(place < allowed));
            assert_eq!(
                unsafe { bcast_stream_rules(device.stream, device.now, kid.as_ptr(), 16, &mut rules) },
                BCAST_OK
            );
            assert_eq!(
                (rules.protection, rules.allows_protected_link, rules.allows_export),
                (protection.into(), allowed > 1, allowed > 2)
            );
        }
    }
}
