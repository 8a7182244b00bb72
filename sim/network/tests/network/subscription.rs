//! From a blank card to a key.

use std::{cell::RefCell, net::UdpSocket, time::Duration};

use bcast_card::CardKind;
use bcast_gba::{Error, Http, Issuer, LtkmListener, Request, Verified};
use bcast_mikey::Policy;
use bcast_network::{Delivery, Event};

use crate::kit::*;

const SOON: Duration = Duration::from_secs(10);

#[test]
fn every_kind_of_blank_card_gets_its_key() {
    for kind in [CardKind::BcastUsim, CardKind::Bsim, CardKind::MbmsUsim, CardKind::Usim] {
        let (lab, mut card) = (Lab::start(config(kind)), blank(kind));
        assert!(card.send_stkm(&stkm(1)).unwrap_err().lacks_key());
        let installed = lab.subscribe(&mut card).unwrap();
        assert_eq!((installed.len(), &installed[0].verified), (1, &Verified::Returned));
        assert_eq!(lab.story(), "Bootstrapped Registered LtkmSent Verified");
        assert_eq!(card.send_stkm(&stkm(1)).unwrap().key, TEK);

        lab.subscribe(&mut card).unwrap();
        assert_eq!(lab.story(), "Registered LtkmSent Verified", "{kind}");
    }
}

#[test]
fn a_card_that_is_ahead_of_the_bsf_resynchronises_it() {
    let (lab, mut card) = usual();
    lab.subscribe(&mut card).unwrap();
    let restarted = Lab::start(config(CardKind::BcastUsim));
    restarted.subscribe(&mut card).unwrap();
    assert_eq!(restarted.story(), "Refused Resynchronised Bootstrapped Registered LtkmSent Verified");
}

#[test]
fn a_key_that_the_issuer_refuses_is_replaced_and_smks_do_not_pile_up() {
    let (lab, mut card) = usual();
    lab.subscribe(&mut card).unwrap();
    for _ in 0..3 {
        lab.network.expire_keys();
        lab.story();
        lab.subscribe(&mut card).unwrap();
        assert_eq!(lab.story(), "Refused Bootstrapped Registered LtkmSent Verified");
    }
    assert_eq!(card.keys().unwrap().smks.len(), 2);
}

#[test]
fn a_key_past_its_lifetime_is_replaced_before_it_is_used() {
    for (lifetime, expired) in [
        ("2001-01-01T00:00:00Z", true),
        ("2001-01-01T00:00:00", true),
        ("9000-01-01T00:00:00+01:00", false),
        ("soon", false),
    ] {
        let (lab, mut card) = usual();
        let mut bootstrap = bcast_gba::bootstrap(&mut card, &lab.network, Some(&lab.network.url())).unwrap();
        bootstrap.lifetime = lifetime.into();
        card.gba_store(&bootstrap).unwrap();
        lab.story();
        lab.subscribe(&mut card).unwrap();
        assert!(lab.story().starts_with(if expired { "Bootstrapped" } else { "Registered" }), "{lifetime}");
    }
}

/// The client here is the network's own handle, which opens no socket whatever the URL.
#[test]
fn the_imsi_goes_only_to_the_bsf_that_follows_from_it() {
    let ((lab, mut card), seen) = (usual(), RefCell::new(Vec::new()));
    let http = Via(|request: &Request| {
        seen.borrow_mut().push(request.clone());
        lab.network.send(request)
    });
    Issuer::new("bsm.bcast.example").unwrap().session(&mut card, &http).subscribe(DOMAIN, FIRST).unwrap();
    let seen = seen.take();
    let opening = "Digest username=\"001010000000001@ims.mnc001.mcc001.3gppnetwork.org\", \
                   realm=\"bsf.mnc001.mcc001.pub.3gppnetwork.org\", nonce=\"\", uri=\"/\", response=\"\"";
    assert_eq!(
        (seen[0].method, seen[0].url.as_str()),
        ("POST", "http://bsm.bcast.example/keymanagement?requesttype=register")
    );
    assert_eq!(seen[1].headers.last().unwrap().1, opening);
    for request in seen {
        assert_eq!(
            format!("{:?}", request.headers).contains(IMSI),
            request.url == "http://bsf.mnc001.mcc001.pub.3gppnetwork.org/"
        );
    }
}

#[test]
fn pushed_ltkms_are_taken_and_verified_over_udp() {
    let listener = LtkmListener::bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let (address, mut config) = (listener.address().unwrap(), config(CardKind::Bsim));
    config.delivery = Delivery::Push(address.port());
    config.service.keys[0].rights[0].report_on = Some(Policy::LIVE_SUBSCRIPTION);
    let (lab, mut card) = (Lab::start(config), blank(CardKind::Bsim));

    UdpSocket::bind("127.0.0.1:0").unwrap().send_to(b"noise", address).unwrap();
    assert!(listener.install(&mut card, &listener.receive(SOON).unwrap().unwrap()).is_err());
    assert_eq!((listener.receive(Duration::ZERO).unwrap(), card.counters().apdus), (None, 0));

    assert_eq!(lab.subscribe(&mut card), Ok(vec![]));
    lab.network.push(IMSI, DOMAIN, FIRST, address).unwrap();
    lab.story();
    for _ in 0..2 {
        let pushed = listener.receive(SOON).unwrap().unwrap();
        assert_eq!(listener.install(&mut card, &pushed).unwrap().verified, Verified::Returned);
        assert!(matches!(lab.events.recv_timeout(SOON), Ok(Event::Verified { report: Some(_), .. })));
        assert_eq!(listener.install(&mut card, &pushed), Err(bcast_card::Error::StaleLtkm));
    }
    assert_eq!(card.send_stkm(&stkm(1)).unwrap().key, TEK);
}

#[test]
fn keys_are_for_those_who_are_registered() {
    let mut config = config(CardKind::BcastUsim);
    config.service.service_ids.push("news & sport".into());
    let (lab, mut card) = (Lab::start(config), blank(CardKind::BcastUsim));
    assert_eq!(lab.subscribe(&mut card), Err(Error::NotEntitled { status: 403 }));

    let named = lab.issuer.clone().with_service("news & sport");
    assert_eq!(named.session(&mut card, &lab.network).register(DOMAIN, 1), Ok(vec![]));
    assert_eq!(lab.subscribe(&mut card).unwrap().len(), 1);

    let mut session = named.session(&mut card, &lab.network);
    assert_eq!(
        session.request_key(DOMAIN, bcast_mikey::SekId { group: 2, number: 0 }),
        Err(Error::NotEntitled { status: 404 })
    );
    session.deregister(DOMAIN, 1).unwrap();
    assert_eq!(session.request_key(DOMAIN, FIRST), Err(Error::NotEntitled { status: 403 }));
}
