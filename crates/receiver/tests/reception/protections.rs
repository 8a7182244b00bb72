use crate::support::*;
use bcast_media::dcf::Method;
use bcast_mikey::{Key, Policy, PolicyGrant, Protection};
use bcast_packager::*;
use bcast_receiver::{ErrorKind, Keyring, KnownKey, KnownKeys};
use bcast_uicc::{Fault, Uicc};

fn live_only(options: &mut Options) {
    options.rights = vec![PolicyGrant::new(Policy::LIVE_SUBSCRIPTION)];
}

#[test]
fn every_encryption_comes_clear_through_a_live_only_card_at_one_operation_a_key() {
    use Encryption::*;
    let sea = [SeaCbc(SeaKeys::Licence), SeaCbc(SeaKeys::Kid), SeaGcm(SeaKeys::Licence)];
    let dcf = [Dcf(Method::Cbc, DcfKeyId::Raw), Dcf(Method::Ctr, DcfKeyId::Base64)];
    for encryption in [Cenc, Cbc1, Cens, Cbcs].into_iter().chain(sea).chain(dcf) {
        let service = service(|options| {
            live_only(options);
            (options.encryption, options.separate_keys) = (encryption, true);
            options.rotation = options.rotation.filter(|_| !matches!(encryption, SeaGcm(_)));
        });
        let keyring = subscribed(&service);
        if encryption == SeaCbc(SeaKeys::Kid) {
            service.teks.iter().for_each(|tek| assert_eq!(keyring.add_stkm(&tek.stkm), Ok(tek.id)));
        }
        let received = run(from_memory(keyring, &service.files));
        received.assert_is_the_clip();
        assert_eq!(received.summary.status.card.stkms, service.teks.len() as u64, "{encryption:?}");
    }
}

#[test]
fn stkms_over_http_reach_a_live_only_card_in_order_whichever_track_comes_first() {
    let mut service = service(|options| {
        live_only(options);
        options.separate_keys = true;
        options.stkms = StkmDelivery::Http { url: "keys?service=1".into(), kid_type: KidType::StkmKid };
    });
    service.files.extend(service.teks.iter().map(|tek| (format!("keys?service=1&ID={}", tek.id), tek.stkm.clone())));
    let mpd = service.mpd().to_owned();
    let [before, first, second] = mpd.split("<AdaptationSet").collect::<Vec<_>>()[..] else { panic!("{mpd}") };
    let (second, after) = second.split_at(second.find("</Period>").unwrap());
    service
        .files
        .insert("manifest.mpd".into(), format!("{before}<AdaptationSet{second}<AdaptationSet{first}{after}").into());
    run(from_memory(subscribed(&service), &service.files)).assert_is_the_clip();
}

#[test]
fn protected_content_is_withheld_from_a_sink_that_exports() {
    let service = service(|options| options.protection = Protection::ProtectedOutputs);
    let received = run(from_memory(subscribed(&service), &service.files));
    received.assert_fails(ErrorKind::Forbidden, "usage rules");
    assert_eq!((received.summary.status.failed, received.summary.status.card.teks), (16, 1));
}

#[test]
fn an_altered_ltkm_is_named_as_the_reason_for_the_missing_key() {
    let service = service(live_only);
    let (keyring, mut ltkm) = (keyring_on(Uicc::new(&service.card)), service.ltkms().next().unwrap().to_vec());
    *ltkm.last_mut().unwrap() ^= 1;
    assert!(keyring.send_ltkm(&ltkm).is_err());
    run(from_memory(keyring, &service.files)).assert_fails(ErrorKind::Integrity, "its LTKM");
}

#[test]
fn a_card_that_is_taken_out_and_put_back_loses_no_segment() {
    let service = service(|_| {});
    let mut card = Uicc::new(&service.card);
    card.set_faults(["removal=3".parse::<Fault>().unwrap()]);
    let keyring = keyring_on(card);
    service.ltkms().for_each(|ltkm| drop(keyring.send_ltkm(ltkm).unwrap()));
    run(from_memory(keyring, &service.files)).assert_is_the_clip();
}

#[test]
fn a_playready_checksum_catches_a_wrong_key() {
    let service = service(|options| (options.playready, options.rotation) = (true, None));
    let with_key = |key: &Key| {
        let keyring = Keyring::default();
        keyring.add_key_system(KnownKeys::new([KnownKey::Kid(service.teks[0].kid, key.clone())]).unwrap());
        run(from_memory(keyring, &service.files))
    };
    with_key(&service.teks[0].key).assert_is_the_clip();
    with_key(&Key::new([0; 16])).assert_fails(ErrorKind::Integrity, "checksum in the PlayReady header");
}

#[test]
fn a_service_with_only_playready_says_so() {
    let mut service =
        service(|options| (options.playready, options.rotation, options.carrier) = (true, None, Carrier::PsshData));
    edit_mpd(&mut service.files, "OMA_BCAST_SCP:v1.3", "another");
    edit_mpd(&mut service.files, "PsshData", "Other");
    edit_mpd(&mut service.files, "1c5f0d88-d010-5ce9-9fc0-baf8c8af8a3b", "9a04f079-9840-4286-ab92-e65be0885f95");
    run(from_memory(subscribed(&service), &service.files)).assert_fails(ErrorKind::NoKey, "offers only PlayReady");
}

#[test]
fn a_segment_that_is_cut_off_or_a_web_page_is_withheld_alone() {
    let mut service = service(|_| {});
    service.files.get_mut("video-2.m4s").unwrap().truncate(900);
    service.files.insert("audio-4.m4s".into(), b"<!DOCTYPE html><html>Oops</html>".into());
    service.files.insert("audio-6.m4s".into(), Vec::new());
    service.files.remove("video-8.m4s");
    let received = run(from_memory(subscribed(&service), &service.files));
    received.assert_fails(ErrorKind::Malformed, "video-2.m4s");
    assert_eq!(received.failed(), ["video-2.m4s", "audio-4.m4s", "audio-6.m4s", "video-8.m4s"]);
    assert!(received.summary.undelivered[1].error.to_string().contains("HTML page"));
    assert_eq!(received.summary.status.delivered, 14);
}
