use crate::support::*;
use bcast_mikey::{Key, Protection};
use bcast_packager::{Encryption, SeaKeys};
use bcast_receiver::*;

#[test]
fn a_renderer_gets_protected_content_in_order_with_its_rule() {
    let service = service(|options| options.protection = Protection::RenderOnly);
    let segments = from_memory(subscribed(&service), &service.files).segments(Output::Renderer).map(Result::unwrap);
    let video: Vec<_> = segments.filter(|segment| segment.item.representation == "video").collect();
    assert_eq!(video[0].item.role, Role::Init);
    assert!(video[1..].iter().all(|segment| segment.item.protection == Protection::RenderOnly));
    assert!(video.iter().flat_map(|segment| samples(&segment.data)).eq(clip_samples("video", 8)));
}

#[tokio::test]
async fn an_async_caller_gets_segments_and_typed_refusals() {
    let service = service(|options| options.valid_teks = Some(3));
    let mut segments = from_memory(subscribed(&service), &service.files).segments(Output::Export);
    let (mut clear, mut refused) = (0, 0);
    while let Some(segment) = segments.recv().await {
        match segment.as_ref().map_err(Error::refusal) {
            Ok(segment) => clear += usize::from(segment.item.role == Role::Media),
            Err(Some(Refusal::Card { error: bcast_card::Error::KeyNotValid, .. })) => refused += 1,
            Err(other) => panic!("{other:?}"),
        }
    }
    assert_eq!((clear, refused), (12, 4));
}

#[test]
fn an_input_that_is_not_there_ends_the_segments_with_an_error() {
    let outcomes: Vec<_> = Receiver::new(Keyring::default()).service("no/such.mpd").segments(Output::Export).collect();
    assert!(matches!(&outcomes[..], [Err(error)] if error.kind() == ErrorKind::NotDelivered));
}

/// Takes the licence for the key.
struct Vendor;

impl KeySystem for Vendor {
    fn supports(&self, system: &str) -> bool {
        system == "urn:example:vendor"
    }

    fn key(&self, query: KeyQuery<'_>) -> Result<Option<Key>, Error> {
        Ok(if let KeyQuery::Sea { licence: Some(licence), .. } = query { Key::from_slice(licence) } else { None })
    }
}

#[test]
fn the_first_licence_that_a_key_system_supports_is_taken() {
    let mut service =
        service(|options| (options.encryption, options.rotation) = (Encryption::SeaCbc(SeaKeys::Baseline), None));
    let mpd = service.mpd().to_owned();
    let licences = r#"<License keySystemUri="urn:example:other"/><License keySystemUri="urn:example:vendor" keyLicenseUrlTemplate="$KeyUri$"/>"#;
    service.files.insert(
        "manifest.mpd".into(),
        mpd.replace("</ContentProtection>", &format!("{licences}</ContentProtection>")).into(),
    );
    run(from_memory(Keyring::default(), &service.files))
        .assert_fails(ErrorKind::NoKey, "urn:example:other, urn:example:vendor");
    let keyring = Keyring::default();
    keyring.add_key_system(Vendor);
    run(from_memory(keyring, &service.files)).assert_is_the_clip();
}

#[test]
fn two_services_share_one_card_and_get_a_folder_each() {
    let (mut first, second) =
        (service(|_| {}), service(|options| (options.key_group, options.issuer) = (2, "other.example".into())));
    first.card.smks.extend(second.card.smks.clone());
    first.files.extend(second.files.iter().map(|(name, file)| (format!("two/{name}"), file.clone())));
    let keyring = subscribed(&first);
    second.ltkms().for_each(|ltkm| drop(keyring.send_ltkm(ltkm).unwrap()));
    let received = run(from_memory(keyring, &first.files).service("http://memory.invalid/two/manifest.mpd"));
    assert_eq!((received.summary.result(), received.summary.status.card.teks), (Ok(()), 8));
    assert!(
        ["1", "2"]
            .iter()
            .all(|folder| samples(&received.files[&format!("{folder}/video-1.m4s")]) == clip_samples("video", 1))
    );
}
