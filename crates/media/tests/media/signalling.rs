use crate::hex;
use bcast_media::{Access, KeyInfo, Obpd, Pssh, Reason, StkmKidList, boxes::Mp4Box};
use proptest::{collection::vec, option, prelude::*, test_runner::RngSeed};

const OBPD: &str =
    "0000002c 6f627064 00000000 f8 00000001 01 09 00f110000100020003 0001 69 0002 aabb 00000007 0003 74626b";

#[test]
fn an_obpd_with_every_field_reads_and_writes_under_any_system_id() {
    let bytes =
        hex(&format!("00000060 70737368 01000000 {} 00000001 {} 0000002c {OBPD}", "11".repeat(16), "22".repeat(16)));
    let pssh = Pssh::parse(&bytes).unwrap();
    let obpd = pssh.obpd().unwrap().unwrap();
    assert_eq!((pssh.system_id, pssh.kids), ([0x11; 16], &[[0x22; 16]][..]));
    assert_eq!(obpd.stkm_kids.unwrap().iter().collect::<Vec<_>>(), ["00f110000100020003".parse().ok()]);
    let access =
        Access { issuer_url: Some(b"i"), stkm: Some(&[0xAA, 0xBB]), tbk_id: Some(7), tbk_issuer_url: Some(b"tbk") };
    assert_eq!(obpd.access, access);
    assert_eq!((obpd.emit().unwrap(), pssh.emit()), (hex(OBPD), bytes.clone()));
    assert_eq!(Pssh { data: b"another system's", ..pssh }.obpd(), None);
}

#[test]
fn counts_and_lengths_are_checked_against_the_box() {
    let reason = |text| Obpd::parse(&hex(text)).unwrap_err().reason;
    assert_eq!(reason("00000013 6f627064 00000000 08 ffffffff 01 09"), Reason::TooShort);
    assert_eq!(reason("00000013 6f627064 00000000 08 ffffffff 01 00"), Reason::BadField("STKM_KIDLength"));
    assert_eq!(reason("0000000d 6f627064 01000000 00"), Reason::UnsupportedVersion(1));
    let with_stkm = |stkm| Obpd { stkm_kids: None, access: Access { stkm: Some(stkm), ..Access::default() } }.emit();
    assert!(with_stkm(&[0; 65_535]).is_ok() && with_stkm(&[0; 65_536]).is_err());
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn what_is_emitted_parses_back(
        texts in vec(option::of(vec(any::<u8>(), 0..300)), 3),
        tbk_id in any::<Option<u32>>(),
        ids in option::of(vec(any::<[u8; 9]>(), 0..4)),
        id_type in any::<u8>(),
    ) {
        let access = Access { issuer_url: texts[0].as_deref(), stkm: texts[1].as_deref(), tbk_id, tbk_issuer_url: tbk_id.and(texts[2].as_deref()) };
        let obpd = Obpd { stkm_kids: ids.as_deref().map(StkmKidList::new), access };
        let bytes = obpd.emit().unwrap();
        prop_assert_eq!(Obpd::parse(&bytes), Ok(obpd));
        let entries: Vec<_> = ids.iter().flatten().map(|id| KeyInfo { id_type, id, access }).collect();
        let bytes = KeyInfo::emit_box(&entries).unwrap();
        prop_assert_eq!(KeyInfo::parse_box(&Mp4Box::parse(&bytes, 0).unwrap()), Ok(entries));
    }
}
