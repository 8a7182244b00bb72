use crate::bench::*;
use bcast_card::{Error, TransportError};
use bcast_mikey::*;
use bcast_terminal::*;
use std::time::Duration;

#[test]
fn the_card_is_asked_once_for_each_key_and_only_for_what_is_needed() {
    let mut bench = Bench::default();
    [1, 1, 2, 3].into_iter().for_each(|number| bench.give(&stkm(number)));
    for number in [1, 2, 1, 2] {
        assert_eq!(bench.export(number), Ok(tek(number)));
        bench.give(&stkm(number));
    }
    assert_eq!(bench.asked, [1, 2]);
}

#[test]
fn another_tracks_earlier_key_is_taken_before_it_becomes_a_replay() {
    let mut bench = Bench::default();
    [2, 1].into_iter().for_each(|number| bench.give(&stkm(number)));
    assert_eq!((bench.export(2), bench.export(1)), (Ok(tek(2)), Ok(tek(1))));
    assert_eq!(bench.asked, [1, 2]);
}

#[test]
fn a_key_that_nobody_needs_is_not_paid_for() {
    let mut bench = Bench::default();
    bench.accept_ltkm(LtkmData::granting(PolicyGrant::new(Policy::LIVE_TEK_COUNTER)));
    (1..=5).for_each(|number| bench.give(&stkm(number)));
    assert_eq!((bench.export(4), bench.asked), (Ok(tek(4)), vec![4]));
}

#[test]
fn a_damaged_stkm_blocks_no_good_one_and_sets_no_rules() {
    let mut bench = Bench::default();
    bench.give(&forged(stkm_with(1, |data| data.protection = Protection::RenderOnly), 0));
    assert_eq!(bench.export(1), Err(Refusal::Card { id: id(1), error: Error::WrongMac }));
    bench.give(&stkm(1));
    assert_eq!(bench.export(1), Ok(tek(1)));

    bench.give(&stkm_with(2, |data| data.protection = Protection::RenderOnly));
    bench.give(&forged(stkm(2), 0));
    assert_eq!(bench.export(2), Err(Refusal::Forbidden(Protection::RenderOnly)));
}

#[test]
fn each_usage_rule_allows_its_outputs() {
    for (bits, allowed) in
        [(0, [true, false, false]), (1, [true, false, false]), (2, [true, true, false]), (3, [true; 3])]
    {
        let mut bench = Bench::default();
        bench.give(&stkm_with(1, |data| data.protection = Protection::from_bits(bits)));
        let outputs = [Output::Renderer, Output::ProtectedLink, Output::Export];
        assert_eq!(outputs.map(|output| bench.ask(Need::new(id(1), output)).is_ok()), allowed, "{bits}");
    }
}

#[test]
fn keys_that_cannot_be_used_are_bought_only_once() {
    let mut bench = Bench::default();
    for number in 1..=4 {
        bench.give(&stkm_with(number, |data| data.protection = Protection::RenderOnly));
        assert_eq!(bench.export(number), Err(Refusal::Forbidden(Protection::RenderOnly)));
    }
    assert_eq!(bench.charged, [1]);
}

#[test]
fn a_key_for_another_protocol_is_refused() {
    let mut bench = Bench::default();
    bench.give(&stkm(1));
    let mut need = Need::new(id(1), Output::Export);
    need.protocol = Some(TrafficProtocol::CencCbc1);
    let (stkm, media) = (TrafficProtocol::CencCtr, TrafficProtocol::CencCbc1);
    assert_eq!(bench.ask(need), Err(Refusal::WrongProtocol { id: id(1), stkm, media }));
}

#[test]
fn a_later_protocol_version_never_reaches_the_card() {
    let mut bench = Bench::default();
    bench.give(&stkm_with(1, |data| data.protocol_version = 1));
    assert_eq!(bench.export(1), Err(Refusal::UnknownVersion { id: id(1), version: 1 }));
    bench.give(&stkm(1));
    assert_eq!((bench.export(1), bench.asked), (Ok(tek(1)), vec![1]));
}

#[test]
fn a_key_lives_for_its_lifetime_from_its_last_repeat() {
    let (mut bench, message) = (Bench::default(), stkm_with(1, |data| data.lifetime_exponent = 3));
    bench.broadcast(&message);
    assert!(bench.export(1).is_ok());
    bench.now = Duration::from_secs(7);
    bench.broadcast(&message);
    bench.now = Duration::from_millis(14_999);
    assert!(bench.export(1).is_ok());
    bench.now = Duration::from_secs(15);
    assert_eq!((bench.export(1), bench.terminal.keys_held()), (Err(Refusal::Expired(id(1))), 0));
    assert_eq!(bench.asked, [1]);
}

#[test]
fn an_expired_keys_stkm_goes_again_only_if_it_is_sent_again_and_media_needs_it() {
    let (mut bench, message) = (Bench::default(), stkm_with(1, |data| data.lifetime_exponent = 3));
    bench.allows_playback = true;
    bench.broadcast(&message);
    assert!(bench.export(1).is_ok());
    bench.now = Duration::from_secs(10);
    bench.broadcast(&message);
    assert_eq!(bench.asked, [1]);
    assert_eq!((bench.export(1), bench.asked), (Ok(tek(1)), vec![1, 1]));
}

#[test]
fn a_broadcast_key_is_fetched_ahead_only_for_a_service_in_use() {
    let mut bench = Bench::default();
    bench.broadcast(&stkm(1));
    assert!(bench.asked.is_empty() && bench.export(1).is_ok());
    bench.broadcast(&stkm(2));
    assert_eq!(bench.asked, [1, 2]);
    bench.now = Duration::from_secs(60);
    bench.broadcast(&stkm(3));
    assert_eq!(bench.asked, [1, 2]);
}

#[test]
fn a_refused_stkm_goes_again_after_an_ltkm_and_not_before() {
    let mut bench = Bench::default();
    bench.refusal = Some(Error::NotSubscribed);
    bench.give(&stkm(1));
    bench.give(&forged(stkm(1), 0));
    for _ in 0..3 {
        assert_eq!(bench.export(1), Err(Refusal::Card { id: id(1), error: Error::NotSubscribed }));
    }
    assert_eq!(bench.terminal.stkms_for(id(1)).collect::<Vec<_>>(), [stkm(1)]);
    bench.refusal = None;
    bench.accept_ltkm(LtkmData::default());
    assert_eq!((bench.export(1), bench.asked.len()), (Ok(tek(1)), 3));
}

#[test]
fn a_card_that_is_put_back_gets_the_same_stkm_again() {
    let mut bench = Bench::default();
    bench.refusal = Some(TransportError::Removed.into());
    bench.give(&stkm(1));
    assert_eq!(bench.export(1), Err(Refusal::Card { id: id(1), error: TransportError::Removed.into() }));
    (bench.refusal, bench.now) = (None, bench.terminal.poll_timeout().unwrap());
    assert_eq!((bench.export(1), bench.terminal.poll_timeout()), (Ok(tek(1)), None));
}

#[test]
fn a_bound_key_needs_the_tbk_that_the_ltkm_names() {
    let (mut bench, tbk, mut data) = (Bench::default(), Key::new([5; 16]), LtkmData::default());
    bench.give(&stkm_with(1, |data| data.terminal_binding = true));
    assert_eq!(bench.export(1), Err(Refusal::UnnamedTbk));
    data.terminal_binding = Some(TerminalBinding { id: 70000, issuer_uri: String::new() });
    bench.accept_ltkm(data);
    bench.terminal.add_tbk(4464, Key::new([6; 16]));
    assert_eq!(bench.export(1), Err(Refusal::NoTbk(70000)));
    bench.terminal.add_tbk(70000, tbk.clone());
    assert_eq!(bench.export(1).map(|key| bind_to_terminal(&key, &tbk)), Ok(tek(1)));
}

#[test]
fn small_limits_bound_the_keys_held_and_the_messages_taken() {
    let mut bench = Bench::default();
    bench.terminal = Terminal::new(Limits::SMALL);
    for number in 1..100 {
        bench.give(&stkm(number));
        assert_eq!(bench.export(number), Ok(tek(number)));
    }
    assert_eq!(bench.terminal.keys_held(), Limits::SMALL.keys);
    let mut padded = stkm(100);
    padded.resize(512, 0);
    assert_eq!(bench.terminal.push_stkm(bench.now, &padded, Origin::Given), Ok(id(100)));
    padded.push(0);
    let refusal = Refusal::MessageTooLong { length: 513, limit: 512 };
    assert_eq!(bench.terminal.push_stkm(bench.now, &padded, Origin::Given), Err(refusal));
}
