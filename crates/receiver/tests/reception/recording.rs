use crate::support::*;
use bcast_mikey::{Policy, PolicyGrant, Protection};
use bcast_packager::{Authentication, Digest, Encryption, KidType, SeaKeys, Service, StkmDelivery};
use bcast_receiver::*;
use bcast_uicc::{SharedUicc, Uicc};
use std::{fs, path::Path};

fn record(keyring: Keyring, service: &Service, folder: &Path) {
    assert_eq!(from_memory(keyring, &service.files).record(folder).run().unwrap().result(), Ok(()));
    assert!(fs::read(folder.join("video-3.m4s")).unwrap() == service.files["video-3.m4s"]);
}

#[test]
fn playback_needs_a_playback_right() {
    let mut service =
        service(|options| options.stkms = StkmDelivery::Http { url: "keys".into(), kid_type: KidType::Kid });
    service
        .files
        .extend(service.teks.iter().map(|tek| (format!("keys?ID={}", bcast_text::Hex(&tek.kid.0)), tek.stkm.clone())));
    let (card, folder, ltkms) =
        (SharedUicc::new(Uicc::new(&service.card)), tempfile::tempdir().unwrap(), Vec::from_iter(service.ltkms()));
    let with = |ltkm| {
        let keyring = keyring_on(card.clone());
        keyring.send_ltkm(ltkm).unwrap();
        keyring
    };
    record(with(ltkms[0]), &service, folder.path());
    run(Receiver::new(with(ltkms[0])).service(folder.path())).assert_fails(ErrorKind::NoKey, "playback rights");
    run(Receiver::new(with(ltkms[1])).service(folder.path())).assert_is_the_clip();
}

#[test]
fn protected_content_is_recorded_and_later_only_rendered() {
    let (service, folder) =
        (service(|options| options.protection = Protection::RenderOnly), tempfile::tempdir().unwrap());
    record(subscribed(&service), &service, folder.path());
    let playback = || Receiver::new(subscribed(&service)).service(folder.path());
    run(playback()).assert_fails(ErrorKind::Forbidden, "usage rules");
    assert_eq!(
        playback()
            .segments(Output::Renderer)
            .map(Result::unwrap)
            .filter(|segment| segment.item.role == Role::Media)
            .count(),
        16
    );
}

#[test]
fn recording_needs_no_card() {
    let service = service(|options| options.rights = vec![PolicyGrant::new(Policy::LIVE_SUBSCRIPTION)]);
    let folder = tempfile::tempdir().unwrap();
    record(Keyring::default(), &service, folder.path());
    run(Receiver::new(subscribed(&service)).service(folder.path())).assert_is_the_clip();
}

#[test]
fn licences_and_tags_are_kept_so_that_playback_needs_no_server() {
    let service = service(|options| {
        options.encryption = Encryption::SeaCbc(SeaKeys::Licence);
        options.authentication = Some(Authentication { digest: Digest::HmacSha1, essential: true });
    });
    let folder = tempfile::tempdir().unwrap();
    record(subscribed(&service), &service, folder.path());
    run(Receiver::new(subscribed(&service)).service(folder.path())).assert_is_the_clip();
}

/// Made by `bcast receive --record` when format 1 was introduced. It must open in every release.
#[test]
fn a_format_1_recording_opens() {
    let saved = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/saved/format-1");
    let profile = bcast_uicc::Profile::parse(&fs::read(saved.join("card.toml")).unwrap()).unwrap();
    for name in ["cenc", "sea"] {
        let keyring = keyring_on(Uicc::new(&profile));
        keyring.send_ltkm(&fs::read(saved.join("ltkm.mikey")).unwrap()).unwrap();
        let received = run(Receiver::new(keyring).service(saved.join(name)));
        assert_eq!(received.summary.result(), Ok(()), "{name}");
        assert!(samples(&received.files["audio-1.m4s"]) == samples(&fs::read(saved.join("clear.m4s")).unwrap()));
    }
}

#[test]
fn a_later_format_is_refused_by_name() {
    let (service, folder) = (service(|_| {}), tempfile::tempdir().unwrap());
    record(Keyring::default(), &service, folder.path());
    fs::write(folder.path().join("recording.json"), r#"{"format": 2}"#).unwrap();
    let error = Receiver::new(subscribed(&service))
        .service(folder.path())
        .segments(Output::Export)
        .next()
        .unwrap()
        .unwrap_err();
    assert!(error.to_string().contains("format 2"), "{error}");
}
