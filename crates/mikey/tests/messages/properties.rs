use bcast_mikey::*;
use proptest::{collection::vec, option, prelude::*, test_runner::RngSeed};

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(3830), failure_persistence: None, ..Default::default() })]

    #[test]
    fn a_sealed_stkm_opens_to_what_went_in(
        id: [u8; 9], timestamp: u32, sek: [u8; 16], tek: [u8; 16], rand in vec(any::<u8>(), 0..40),
        salt in option::of(vec(any::<u8>(), 0..20)), fields in option::of((0u8..8, any::<u8>())),
    ) {
        let mut stkm = Stkm::new(StkmKid::from_bytes(id), timestamp);
        stkm.bcast = fields.map(|(first, second)| StkmData::parse(&[first << 1, second]).unwrap());
        let (sek, mut tek) = (Key::new(sek), KeyMaterial::new(Key::new(tek)));
        tek.salt = salt.map(SecretBytes::from);
        let bytes = stkm.seal(SealingKey::new(&sek, &rand), Some(&tek))?;
        let received = Stkm::parse(&bytes)?;
        prop_assert_eq!(&*received, &stkm);
        prop_assert_eq!(received.open(SealingKey::new(&sek, &rand))?, Some(tek));
    }

    #[test]
    fn a_sealed_ltkm_opens_to_what_went_in(
        counter: u32, smk: [u8; 32], sek in option::of(any::<([u8; 16], u32, u32)>()), issuer in "\\PC{0,20}",
        flags in 0u8..16, policy in 0u8..16, purse: u8, figures: [u8; 7],
    ) {
        let mut ltkm = Ltkm::new(KeyDomain([1, 2, 3]), SekId { group: 4, number: 5 }, counter, &[6; 16], &issuer, "b@c");
        ltkm.bcast = Some(LtkmData::parse(&[&[flags, policy, purse][..], &figures, &[0; 300]].concat())?);
        let sek = sek.map(|(key, low, high)| ServiceKey::new(Key::new(key), Validity::Timestamps { low, high }));
        // A URI of bytes that are no UTF-8 grows when read, perhaps beyond its field.
        let Ok(bytes) = ltkm.seal(&Smk::new(smk), sek.as_ref()) else { return Err(TestCaseError::reject("long URI")) };
        let received = Ltkm::parse(&bytes)?;
        prop_assert_eq!(&*received, &ltkm);
        prop_assert_eq!(received.open(&Smk::new(smk))?, sek);
    }

    #[test]
    fn whatever_parses_is_written_back_the_same(first in prop::sample::select(&[1u8, 5, 6, 9, 10, 11, 12, 21][..]), body in vec(0u8..3, 0..40)) {
        let bytes = [&[1, 0, first, 0, 0, 0, 0, 0, 0, 1, 0][..], &body, &[0; 600]].concat();
        if let Ok(message) = wire::Message::parse(&bytes) {
            prop_assert!(bytes.starts_with(&message.emit()?));
        }
    }
}
