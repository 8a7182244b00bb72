//! Servers and cards that do not belong together, and replies that were changed on the way.

use std::{cell::Cell, time::Duration};

use bcast_card::CardKind;
use bcast_gba::{Error, Http, Installed, MAX_BODY, Party, Request, Response, Verified};
use bcast_mikey::Key;
use proptest::prelude::*;

use crate::kit::*;

/// Subscribes while `change` has its way with each reply. The count is of requests made.
fn with_replies_changed(change: impl Fn(&Request, &mut Response)) -> (Result<Vec<Installed>, Error>, usize) {
    let ((lab, mut card), requests) = (usual(), Cell::new(0));
    let http = Via(|request: &Request| {
        requests.set(requests.get() + 1);
        lab.network.send(request).map(|mut response| {
            change(request, &mut response);
            response
        })
    });
    (lab.subscribe_through(&mut card, &http), requests.get())
}

#[test]
fn an_unknown_card_and_a_card_with_another_key_are_told_apart() {
    let mut config = config(CardKind::BcastUsim);
    config.subscribers[0].k = Key::new([9; 16]);
    let subscribe = |config| Lab::start(config).subscribe(&mut blank(CardKind::BcastUsim));
    assert_eq!(subscribe(config.clone()), Err(bcast_card::Error::NetworkNotAuthentic.into()));
    config.subscribers.clear();
    assert_eq!(subscribe(config), Err(Error::UnknownSubscriber));
}

#[test]
fn an_issuer_that_refuses_every_key_gets_one_bootstrapping() {
    let mut config = config(CardKind::BcastUsim);
    config.key_lifetime = Duration::ZERO;
    let lab = Lab::start(config);
    assert_eq!(lab.subscribe(&mut blank(CardKind::BcastUsim)), Err(Error::NotAuthenticated(Party::Issuer)));
    assert_eq!(lab.story(), "Bootstrapped Refused");
}

#[test]
fn a_changed_reply_fails_its_rspauth() {
    for (method, party) in [("GET", Party::Bsf), ("POST", Party::Issuer)] {
        let changed =
            with_replies_changed(|request, response| response.body.extend((request.method == method).then_some(b' ')));
        assert_eq!(changed.0, Err(Error::ReplyNotAuthentic(party)));
    }
    let stripped =
        with_replies_changed(|_, response| response.headers.retain(|header| header.0 != "authentication-info"));
    assert_eq!(stripped.0, Err(Error::ReplyNotAuthentic(Party::Bsf)));
}

#[test]
fn a_challenge_without_auth_int_is_not_answered() {
    let weakened =
        with_replies_changed(|_, response| response.headers[0].1 = response.headers[0].1.replace("auth-int", "auth"));
    assert!(matches!(weakened, (Err(Error::Malformed { party: Party::Bsf, .. }), 2)));
}

#[test]
fn a_redirect_or_another_issuer_s_name_ends_it_before_any_identity_is_sent() {
    assert!(matches!(
        with_replies_changed(|_, response| response.status = 307),
        (Err(Error::Status { status: 307, .. }), 1)
    ));
    let (mut lab, mut card) = usual();
    lab.issuer = lab.issuer.with_name("other.example");
    assert!(matches!(lab.subscribe(&mut card), Err(Error::WrongIssuer { .. })));
    assert_eq!(lab.story(), "");
}

#[test]
fn a_server_that_never_stops_challenging_is_left() {
    for (method, expected) in [("GET", Error::OutOfStep), ("POST", Error::NotAuthenticated(Party::Issuer))] {
        let ((lab, mut card), first) = (usual(), std::cell::OnceCell::new());
        let http = Via(|request: &Request| {
            if request.method != method {
                return lab.network.send(request);
            }
            let mut response = first.get_or_init(|| lab.network.send(request).unwrap()).clone();
            response.headers[0].1 += ", stale=true";
            Ok(response)
        });
        // The second time, the card has seen the BSF's challenge before.
        assert!(lab.subscribe_through(&mut card, &http).is_err());
        assert_eq!(lab.subscribe_through(&mut card, &http), Err(expected));
    }
}

#[test]
fn a_signed_request_cannot_be_replayed_or_changed() {
    let ((lab, mut card), checked) = (usual(), Cell::new(false));
    let http = Via(|request: &Request| {
        let response = lab.network.send(request);
        if request.url.ends_with("msk-request") && request.headers.len() == 3 {
            let replayed = lab.network.send(request).unwrap();
            let changed = lab.network.send(&Request { body: b"AAAA".to_vec(), ..request.clone() }).unwrap();
            assert_eq!(
                [replayed, changed].map(|it| (it.status, it.headers[0].1.contains("stale"))),
                [(401, true), (401, false)]
            );
            checked.set(true);
        }
        response
    });
    assert!(lab.subscribe_through(&mut card, &http).is_ok() && checked.get());
}

#[test]
fn a_verification_that_cannot_be_returned_leaves_the_key_usable() {
    let (result, _) = with_replies_changed(|request, response| {
        response.status += 100 * u16::from(request.url.ends_with("verification"))
    });
    assert!(matches!(result.unwrap()[0].verified, Verified::Failed(Error::Status { status: 501, .. })));
}

#[test]
fn a_reply_may_have_1_mib_and_no_more() {
    for (length, accepted) in [(MAX_BODY, true), (MAX_BODY + 1, false)] {
        let (result, _) = with_replies_changed(|_, response| {
            response.body.extend(vec![0; if response.status == 401 { length } else { 0 }])
        });
        assert_eq!(result.is_ok(), accepted);
    }
}

proptest! {
    #[test]
    fn no_damage_to_a_header_makes_the_client_panic_or_go_on_for_ever(at in 0..200_usize, cut in 0..20_usize, text in "[ -~é]{0,6}") {
        let (_, requests) = with_replies_changed(|_, response| {
            for (_, value) in &mut response.headers {
                *value = value.chars().take(at).chain(text.chars()).chain(value.chars().skip(at + cut)).collect();
            }
        });
        prop_assert!(requests < 20);
    }
}
