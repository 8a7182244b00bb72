//! Milenage and GBA_U against published vectors and another implementation.

use std::process::Command;

use bcast_card::{Card, CardKind, Error, FixedPins, gba::ChallengeAnswer};
use bcast_text::{Hex, hex_array};
use bcast_uicc::{
    Uicc,
    aka::{Subscriber, Variant},
};

use crate::kit::*;

#[test]
fn network_and_card_match_all_twenty_sets_of_ts_35_208() {
    let sets: Vec<Vec<&str>> =
        include_str!("data/milenage.txt").lines().skip(1).map(|line| line.split(' ').collect()).collect();
    assert_eq!(sets.len(), 20);
    for set in sets {
        let [k, opc, rand, sqn, amf, autn, res, ck, ik] = set[..] else { panic!("{set:?}") };
        let mut profile = profile(CardKind::Usim);
        (profile.k, profile.opc) = (k.parse().unwrap(), opc.parse().unwrap());
        let network = Subscriber::new(profile.k.clone(), profile.opc.clone());
        let vector = network.vector(
            &hex_array(rand).unwrap(),
            u64::from_str_radix(sqn, 16).unwrap(),
            hex_array(amf).unwrap(),
            Variant::Plain,
        );
        assert_eq!(Hex(&vector.autn).to_string(), autn);
        let script = format!("{SELECT_USIM}\n00880081 22 10{rand} 10{autn} 00 > DB 08{res} 10{ck} 10{ik} 9000");
        converse(&mut Uicc::new(&profile), &script);
    }
}

/// From hostap's Milenage test.
#[test]
fn auts_matches_published_values() {
    let subscriber = Subscriber::new(
        "90dca4eda45b53cf0f12d7c9c3bc6a89".parse().unwrap(),
        "cb9cccc4b9258e6dca4760379fb82581".parse().unwrap(),
    );
    for (rand, auts, sqn) in [
        ("9fddc72092c6ad036b6e464789315b78", "4f2039392ddd4bb4316ed4a14688", 1),
        ("aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa", "43681ad3daf006bcde405a207267", 42),
    ] {
        let (rand, mut auts) = (hex_array(rand).unwrap(), hex_array(auts).unwrap());
        assert_eq!((subscriber.auts(&rand, sqn), subscriber.resynchronise(&rand, &auts)), (auts, Some(sqn)));
        auts[13] ^= 1;
        assert_eq!(subscriber.resynchronise(&rand, &auts), None);
    }
}

/// The values were computed apart from this code, from TS 35.208's first set.
#[test]
fn gba_u_keeps_ck_and_ik_in_the_card() {
    let (rand, plain, starred) = (
        "10 23553cbe9637a89d218ae64dae47bf35",
        "10 55f328b43577b9b94a9ffac354dfafb3",
        "10 55f328b43577b9b98c7f3f0d723fb244",
    );
    let derive = format!(
        "00880084 49 DE 15 {}0100000001 31 {} 00",
        Hex(b"bmsc.example.org"),
        Hex(b"001010123456789@ims.mnc001.mcc001.3gppnetwork.org")
    );
    let mut uicc = Uicc::new(&profile(CardKind::MbmsUsim));
    let script = format!(
        "{SELECT_USIM}
         {derive} > 6985
         00880081 22 {rand} {starred} 00 > 9862
         00880084 23 DD {rand} {plain} 00 > 9862
         00880084 23 DD {rand} {starred} 00 > DB 08 a54211d5e3ba50be 9000
         00880084 23 DD {rand} {starred} 00 > DC 0E .. 9000
         {derive} > 6985
         00A4000C 02 6FD6 > 9000
         00D60011 04 0142 0154 > 9000
         {derive} > DB 20 ac989d60aad1969639e2073bf7ff93c1c652ea91b627a95a1c1e3ab1a836c48c 9000"
    );
    converse(&mut uicc, &script);

    let mut message = ltkm(1, None);
    (message.issuer, message.btid) = ("bmsc.example.org".into(), "B".into());
    let ks_int_naf = "d799fecc43fd388ce0b31ba42f1d8d098f66df3fbc71a01484e61fe652881d35".parse().unwrap();
    let sek = bcast_mikey::ServiceKey::new(SEK, bcast_mikey::Validity::TekIds { low: 0, high: 9 });
    let message = message.seal(&ks_int_naf, Some(&sek)).unwrap();
    let mut card = Card::new(uicc, FixedPins::default());
    card.send_ltkm(&message).unwrap();

    // Neither deriving the SMK again nor deleting it gives an old LTKM a second life.
    card.gba_request_key("bmsc.example.org").unwrap();
    assert_eq!(card.send_ltkm(&message), Err(Error::StaleLtkm));
    card.delete_smk("bmsc.example.org", "B").unwrap();
    assert_eq!(card.gba_request_key("bmsc.example.org"), Err(Error::NotBootstrapped));
}

#[test]
#[ignore = "needs osmo-auc-gen"]
fn the_card_takes_osmocom_s_challenge_and_osmocom_takes_its_auts() {
    let profile = profile(CardKind::Usim);
    let rand = [0x3C; 16];
    let generate = |option: &str, value: &str| {
        let [k, opc, rand] = [profile.k.expose(), profile.opc.expose(), &rand].map(|bytes| Hex(bytes).to_string());
        let output = Command::new("osmo-auc-gen")
            .args(["-3", "-a", "milenage", "-k", &k, "-o", &opc, "-r", &rand, option, value])
            .output()
            .unwrap();
        assert!(output.status.success(), "{output:?}");
        let text = String::from_utf8(output.stdout).unwrap();
        move |name: &str| text.lines().find_map(|line| line.strip_prefix(name)).unwrap().trim().to_owned()
    };
    let mut card = Card::new(Uicc::new(&profile), FixedPins::default());
    let mut challenge = |autn: String| card.gba_challenge(&rand, &hex_array(&autn).unwrap()).unwrap();
    let response = |res: String| ChallengeAnswer::Response(bcast_text::hex(&res).unwrap().into());

    let fresh = generate("-s", "6400");
    assert_eq!(challenge(fresh("AUTN:")), response(fresh("RES:")));
    let ChallengeAnswer::Resynchronise(auts) = challenge(generate("-s", "64")("AUTN:")) else {
        panic!("an old SQN was taken")
    };
    let resynchronised = generate("-A", &Hex(&auts).to_string());
    assert_eq!(resynchronised("SQN.MS:"), "6400");
    assert_eq!(challenge(resynchronised("AUTN:")), response(resynchronised("RES:")));
}
