use bcast_mikey::{wire::*, *};

fn hex(text: &str) -> Vec<u8> {
    bcast_text::hex(text).unwrap()
}

// These three were computed apart from this crate, with the SMK that GBA_U gives for Milenage test set 1.
const LTKM: &str = "010015801234567800010503000b000300f1100104000100020b02000000010610a0a1a2a3a4a5a6a7a8a9aaabacadaeaf06000010626d73632e6578616d706c652e6f7267010000284931553876705933714a306869755a4e726b652f4e513d3d406273662e6578616d706c652e6f72670001001a2b84915f039a30f2dd01a93915ba4c68bc6ff69a06872629d08e01c12afffae2d8752d1604b612fad546d331c45191";
const VERIFICATION: &str = "01010500123456780001060200000001090000284931553876705933714a306869755a4e726b652f4e513d3d406273662e6578616d706c652e6f72670001484cdd1231be023b898088428e4e4f455912404e";
const STKM: &str = "010015009abcdef000010503000f000300f11001040001000202020001010200000001000100242d407026d113204800809548c2522a863463c050e9b4d40f415a6de11ad126e3cbe028f9011f68e06f1851ad1b474d570bf8601ce69afc9cec";

fn smk() -> Smk {
    "d799fecc43fd388ce0b31ba42f1d8d098f66df3fbc71a01484e61fe652881d35".parse().unwrap()
}

fn sek() -> Key {
    "101112131415161718191a1b1c1d1e1f".parse().unwrap()
}

fn rand() -> Vec<u8> {
    (0xA0..=0xAF).collect()
}

#[test]
fn an_mbms_ltkm_opens_and_is_sealed_to_the_same_bytes() {
    let bytes = hex(LTKM);
    let ltkm = Ltkm::parse(&bytes).unwrap();
    assert_eq!(
        (ltkm.issuer.as_str(), ltkm.sek, ltkm.wants_verification),
        ("bmsc.example.org", SekId { group: 1, number: 2 }, true)
    );
    let key = ltkm.open(&smk()).unwrap().unwrap();
    assert_eq!(key, ServiceKey::new(sek(), Validity::TekIds { low: 0, high: 0xFFFE }));
    assert_eq!(ltkm.seal(&smk(), Some(&key)).unwrap(), bytes);
}

#[test]
fn a_verification_answers_only_its_own_ltkm() {
    let mut ltkm = Ltkm::parse(&hex(LTKM)).unwrap().into_fields();
    let bytes = Verification::seal(&ltkm, &smk(), None).unwrap();
    assert_eq!(bytes, hex(VERIFICATION));
    assert_eq!(Verification::parse(&bytes).unwrap().verify(&ltkm, &smk()), Ok(()));
    ltkm.counter += 1;
    assert_eq!(Verification::parse(&bytes).unwrap().verify(&ltkm, &smk()), Err(Error::Mac));
}

#[test]
fn an_mbms_stkm_gives_its_tek_and_salt() {
    let (bytes, sek, rand) = (hex(STKM), sek(), rand());
    let stkm = Stkm::parse(&bytes).unwrap();
    assert_eq!(stkm.id.implicit_kid().to_string(), "00000000-0000-0000-f110-000100020001");
    let tek = stkm.open(SealingKey::new(&sek, &rand)).unwrap().unwrap();
    assert_eq!(tek.key.expose(), b"0123456789:;<=>?");
    assert_eq!(tek.salt.as_ref().unwrap().expose(), b"PQRSTUVWXYZ[\\]");
    assert_eq!(stkm.seal(SealingKey::new(&sek, &rand), Some(&tek)).unwrap(), bytes);
    assert!(!format!("{tek:?}").contains("48"), "Debug shows the key");
}

#[test]
fn no_altered_bit_and_no_cut_goes_unnoticed() {
    let (bytes, sek, rand) = (hex(STKM), sek(), rand());
    let open = |bytes: &[u8]| Stkm::parse(bytes)?.open(SealingKey::new(&sek, &rand));
    for bit in 0..8 * bytes.len() {
        let mut altered = bytes.clone();
        altered[bit / 8] ^= 1 << (bit % 8);
        assert!(open(&altered).is_err(), "bit {bit}");
        assert!(matches!(open(&bytes[..bit / 8]), Err(Error::Truncated { .. })), "length {}", bit / 8);
    }
    assert!(open(&[&bytes[..], &[0, 0]].concat()).is_ok());
    assert_eq!(open(&[&bytes[..], &bytes].concat()), Err(Error::Trailing { offset: bytes.len() }));
}

fn rebuilt(change: impl FnOnce(&mut Vec<Payload<'_>>)) -> Result<Stkm, Error> {
    let bytes = hex(STKM);
    let mut message = Message::parse(&bytes).unwrap();
    change(&mut message.payloads);
    Stkm::parse(&message.emit().unwrap()).map(Sealed::into_fields)
}

#[test]
fn payloads_come_in_any_order_with_kemac_last() {
    let plain = rebuilt(|_| {});
    assert_eq!(rebuilt(|payloads| payloads.swap(0, 1)), plain);
    assert_eq!(rebuilt(|payloads| payloads.insert(0, Payload::Extension { kind: 200, data: b"new" })), plain);
    assert_eq!(rebuilt(|payloads| payloads.swap(1, 2)), Err(Error::Missing("KEMAC as its last payload")));
    assert_eq!(rebuilt(|payloads| payloads.insert(0, payloads[1])), Err(Error::Misplaced("timestamp")));
}

#[test]
fn a_null_cipher_or_mac_is_refused() {
    assert_eq!(
        rebuilt(|payloads| payloads[2] = Payload::Kemac { cipher: 0, data: b"", mac: &[0; 20] }),
        Err(Error::Unsealed)
    );
    assert_eq!(
        rebuilt(|payloads| payloads[2] = Payload::Kemac { cipher: 1, data: b"", mac: &[] }),
        Err(Error::Unsealed)
    );
}

#[test]
fn sixty_four_payloads_are_read_and_one_more_is_not() {
    let padded = |count: usize| {
        rebuilt(|payloads| (3..count).for_each(|_| payloads.insert(0, Payload::Extension { kind: 200, data: b"" })))
    };
    assert!(padded(MAX_PAYLOADS).is_ok());
    assert!(matches!(padded(MAX_PAYLOADS + 1), Err(Error::Unsupported { value: MAX_PAYLOADS, .. })));
}

#[test]
fn a_later_protocol_version_is_named() {
    assert_eq!(
        rebuilt(|payloads| payloads.insert(0, Payload::Extension { kind: 5, data: &[2, 0x1C] })),
        Err(Error::Version(1))
    );
}

#[test]
fn the_offer_of_rfc_4567_is_read_and_written_back() {
    let bytes = hex(
        "01000580cd177e5001000000000000000000000b00c8e350ea0000000006104a28da979ee21a7651a0d7f19136d98c0a00000f646f6e616c64406475636b2e636f6d010000000000010024d092a981a5640da6b08bdc21541b41b74299d78ca636ebbadbe36fde8ccf2f28302bf19b015f627a69c6508675f5f59050e4abcca4c0bfdcd5",
    );
    let message = Message::parse(&bytes).unwrap();
    assert_eq!((message.csb_id, message.sessions), (0xCD17_7E50, 1));
    assert_eq!(message.payloads[0], Payload::Timestamp(Timestamp::NtpUtc(0xC8E3_50EA_0000_0000)));
    assert_eq!(message.payloads[3], Payload::SecurityPolicy { number: 0, protocol: 0, items: &[] });
    assert_eq!(message.emit().unwrap(), bytes);
}

#[test]
fn stkm_data_has_each_field_in_its_place() {
    let bytes = hex("0B D5 01 02  01 07 13 04 02 4445 4154  02 02 CAFE");
    let data = StkmData::parse(&bytes).unwrap();
    assert_eq!((data.protection, data.protocol), (Protection::ProtectedOutputs, TrafficProtocol::CencCbc1));
    assert!(data.terminal_binding && data.traffic_authentication && data.lifetime().as_secs() == 32);
    let mut rating = ParentalRating::new(9, 4);
    rating.countries = Some(vec![*b"DE", *b"AT"]);
    assert!(rating.exceeds(3) && !rating.exceeds(4) && ParentalRating::new(4, 1).exceeds(2));
    let access = data.access.as_ref().unwrap();
    assert!(access.secure_channel);
    assert_eq!(access.criteria, [Criterion::Parental(rating), Criterion::Location(vec![0xCA, 0xFE])]);
    assert_eq!(data.emit().unwrap(), bytes);
}

#[test]
fn ltkm_data_has_each_policy_with_its_figures() {
    let cases = [
        ("08 04 00", 0, Credit::Set(0), false, None),
        ("08 08 80 0005 80000009", 5, Credit::Set(0), false, Some(Credit::Add(9))),
        ("08 0C 00 C00002", 0, Credit::Add(2), true, None),
        ("08 0D 00 400002", 0, Credit::Set(0x40_0002), false, None),
        ("0D 07 00 83 00011170 01 75 07", 0, Credit::Add(3), false, None),
    ];
    for (text, cost, count, keep_credit, purse) in cases {
        let data = LtkmData::parse(&hex(text)).unwrap();
        let grant = data.grant.as_ref().unwrap();
        assert_eq!(
            (grant.cost, grant.count, grant.keep_credit, grant.purse),
            (cost, count, keep_credit, purse),
            "{text}"
        );
        assert_eq!(data.emit().unwrap(), hex(text));
    }
    let data = LtkmData::parse(&hex(cases[4].0)).unwrap();
    assert_eq!(data.terminal_binding, Some(TerminalBinding { id: 70000, issuer_uri: "u".into() }));
    assert_eq!(data.report_on, Some(Policy::PLAYBACK_COUNTER));
    let mut grant = PolicyGrant::new(Policy::PLAYBACK_COUNTER);
    grant.count = Credit::Set(128);
    assert_eq!(LtkmData::granting(grant).emit(), Err(Error::TooLarge("credit")));
}

#[test]
fn a_kid_reads_in_every_spelling() {
    let kid = Kid(hex("f81d4fae7dec11d0a76500a0c91e6bf6").try_into().unwrap());
    for text in [
        "{F81D4FAE-7DEC-11D0-A765-00A0C91E6BF6}",
        " URN:UUID:f81d4fae-7dec-11d0-a765-00a0c91e6bf6",
        "+B1Prn3sEdCnZQCgyR5r9g==",
    ] {
        assert_eq!(text.parse(), Ok(kid));
    }
    assert_eq!((kid.implicit_stkm_kid(), Kid([0; 16]).implicit_stkm_kid()), (None, None));
    assert!("f81d4fae7dec11d0a76500".parse::<Kid>().is_err(), "22 hex digits are a cut KID, not base64");
}

#[test]
fn counters_wrap_in_serial_number_order() {
    assert!(counter_is_after(0, u32::MAX) && counter_is_after(2, 1));
    assert!(!counter_is_after(1, 1) && !counter_is_after(1 << 31, 0));
}
