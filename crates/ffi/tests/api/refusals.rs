use crate::device::*;
use bcast_card::Pin;
use bcast_mikey::{Credit, ParentalRating, Policy, PolicyGrant};
use bcast_uicc::{Fault, Trigger};
use std::ffi::CStr;

#[test]
fn without_a_subscription_the_card_refuses_and_an_ltkm_lifts_that() {
    let device = Device::new(service(|_| {}));
    device.play("video-init.mp4").unwrap();
    assert_eq!(device.play("video-1.m4s"), Err(BCAST_ERR_NOT_SUBSCRIBED));
    let failure = device.failure();
    assert_eq!((failure.status_word, failure.needs_ltkm, failure.transient), (0x6A88, true, false));
    assert_eq!(failure.stkm_kid, device.service.teks[0].id.to_bytes());
    assert!(device.reason().starts_with("the card has no key for this service; subscribe"));
    device.subscribed().assert_plays(1);
}

#[test]
fn spent_credit_has_its_own_code() {
    let mut grant = PolicyGrant::new(Policy::LIVE_PURSE);
    (grant.cost, grant.purse) = (2, Some(Credit::Set(3)));
    let device = Device::new(service(|options| options.rights = vec![grant])).tuned();
    device.assert_plays(1);
    assert_eq!((device.play("video-3.m4s"), device.failure().card_status), (Err(BCAST_ERR_LIVE_PURSE_LOW), 1));
}

#[test]
fn a_parental_block_gives_its_rating_and_yields_to_the_right_pin() {
    let mut service = service(|options| options.rating = Some(ParentalRating::new(9, 4)));
    (service.card.parental.pin, service.card.parental.levels) = (Pin::new("2580").ok(), vec![(9, 3)]);
    let device = Device::new(service).tuned();
    assert_eq!(device.play("video-1.m4s"), Err(BCAST_ERR_PARENTAL_PIN_NEEDED));
    let failure = device.failure();
    assert_eq!((failure.rating_type, failure.rating, failure.rating_granted), (9, 4, 3));
    for (pin, status, tries_left) in [
        (c"25x0", BCAST_ERR_PIN_FORMAT, -1),
        (c"1111", BCAST_ERR_WRONG_PARENTAL_PIN, 2),
        (c"1111", BCAST_ERR_WRONG_PARENTAL_PIN, 2),
    ] {
        device.platform.pin.set(Some(pin));
        device.retry();
        assert_eq!((device.play("video-1.m4s"), device.failure().tries_left), (Err(status), tries_left));
    }
    device.platform.pin.set(Some(c"2580"));
    device.retry();
    device.assert_plays(1);
}

#[test]
fn an_ltkm_waits_for_an_absent_card_and_is_answered_once() {
    let device = Device::new(service(|_| {}));
    device.platform.absent.set(true);
    assert_eq!(
        (device.push_ltkm(&device.service.seks[0].ltkms[0]), device.failure().transient),
        (BCAST_ERR_NO_CARD, true)
    );
    device.platform.absent.set(false);
    let mut due = 0;
    assert_eq!(unsafe { bcast_terminal_tick(device.terminal, device.now, &mut due) }, BCAST_OK);
    assert_eq!((due, device.platform.ltkm_answers.take()), (device.now + 250, vec![]));
    assert_eq!(unsafe { bcast_terminal_tick(device.terminal, due, &mut due) }, BCAST_OK);
    assert_eq!((due, device.platform.ltkm_answers.take()), (u64::MAX, vec![(BCAST_OK, vec![])]));
}

#[test]
fn a_verification_message_reaches_the_caller() {
    let device = Device::new(service(|_| {}));
    let sek = &device.service.seks[0];
    let mut ltkm = bcast_mikey::Ltkm::parse(&sek.ltkms[0]).unwrap().into_fields();
    ltkm.wants_verification = true;
    assert_eq!(device.push_ltkm(&ltkm.seal(&device.service.card.smks[0].key, Some(&sek.key)).unwrap()), BCAST_OK);
    assert_eq!(device.platform.ltkm_answers.take()[0].1[..2], [1, 1]);
}

#[test]
fn a_reset_card_is_recovered_within_the_call() {
    let device = Device::new(service(|_| {})).tuned();
    device.platform.card.borrow_mut().set_faults([Fault::Reset(Trigger::StkmBlock(1))]);
    device.assert_plays(1);
}

#[test]
fn damage_is_placed_and_the_next_segment_plays() {
    let device = Device::new(service(|_| {})).tuned();
    let mut segment = device.service.files["video-1.m4s"].clone();
    let mdat = segment.len() - samples(&segment).len() - 8;
    segment.pop();
    assert_eq!((device.decrypt(&mut segment), device.failure().offset), (Err(BCAST_ERR_MEDIA_TRUNCATED), mdat as i64));
    assert!(device.reason().starts_with(&format!("'mdat' box at byte {mdat}: ")));
    assert_eq!(device.decrypt(&mut b"<html>404</html>".to_vec()), Err(BCAST_ERR_NOT_MP4));
    device.assert_plays(2);
}

/// Compiled callers depend on these numbers. Add to the file; never change a line of it.
#[test]
fn codes_keep_their_numbers_and_names() {
    let name = |code| unsafe { CStr::from_ptr(bcast_status_name(code)) }.to_str().unwrap();
    let named = (-1..1000).filter(|&code| name(code) != "BCAST_UNKNOWN").map(|code| format!("{code} {}", name(code)));
    assert_eq!(Vec::from_iter(named), Vec::from_iter(include_str!("codes.txt").lines()));
}
