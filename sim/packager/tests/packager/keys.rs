use crate::*;
use bcast_mikey::{Ltkm, Protection, SealingKey, Stkm, TrafficProtocol, Validity, unbind_from_terminal};
use bcast_packager::Tbk;
use std::num::NonZero;

#[test]
fn the_cards_key_opens_the_whole_ladder_across_sek_changes() {
    let tbk = Key::new([9; 16]);
    let service = service(Encryption::Cbc1, |options| {
        (options.rotation, options.teks_per_sek) = (NonZero::new(1), NonZero::new(3).unwrap());
        (options.tbk, options.protection) = (Some(Tbk { id: 5, key: tbk.clone() }), Protection::RenderOnly);
    });
    let smk = &bcast_uicc::Profile::parse(service.card.to_toml().as_bytes()).unwrap().smks[0].key;
    let ltkms: Vec<_> = service.ltkms().map(|ltkm| Ltkm::parse(ltkm).unwrap()).collect();
    assert_eq!(
        ltkms.iter().map(|ltkm| (ltkm.counter, ltkm.sek.number)).collect::<Vec<_>>(),
        [(1, 1), (2, 1), (3, 2), (4, 2), (5, 3), (6, 3)]
    );
    for tek in &service.teks {
        let stkm = Stkm::parse(&tek.stkm).unwrap();
        let ltkm = ltkms.iter().find(|ltkm| ltkm.sek == stkm.id.sek).unwrap();
        let sek = ltkm.open(smk).unwrap().unwrap();
        let bound = stkm.open(SealingKey::new(&sek.key, &ltkm.rand)).unwrap().unwrap().key;
        assert_eq!(unbind_from_terminal(&bound, &tbk), tek.key);
        assert!(sek.validity == Validity::Timestamps { low: 0, high: 3 } && (1..=3).contains(&stkm.timestamp));
        let data = stkm.bcast.as_ref().unwrap();
        assert_eq!(
            (data.protocol, data.protection, data.terminal_binding),
            (TrafficProtocol::CencCbc1, Protection::RenderOnly, true)
        );
    }
}

#[test]
fn a_card_without_bcast_gets_plain_mbms_messages() {
    let service = service(Encryption::Cenc, |options| {
        (options.card, options.valid_teks) = (bcast_card::CardKind::MbmsUsim, Some(4))
    });
    assert!(Stkm::parse(&service.teks[0].stkm).unwrap().bcast.is_none());
    assert_eq!((service.ltkms().count(), service.seks[0].key.validity), (1, Validity::TekIds { low: 0, high: 4 }));
}

#[test]
fn a_second_service_in_a_folder_leaves_none_of_the_firsts_messages() {
    let folder = tempfile::tempdir().unwrap();
    service(Encryption::Cenc, |options| options.rotation = NonZero::new(1)).write_to(&folder).unwrap();
    service(Encryption::Cenc, |_| {}).write_to(&folder).unwrap();
    assert_eq!(std::fs::read_dir(folder.path().join("stkm")).unwrap().count(), 1);
}
