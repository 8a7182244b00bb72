use crate::support::*;
use bcast_network::{Config, Delivery, Network, OfferedKey};
use bcast_packager::Service;
use bcast_receiver::*;
use bcast_uicc::Uicc;
use std::{
    net::{SocketAddr, UdpSocket},
    num::NonZero,
    sync::mpsc,
};

/// A service whose SEK changes half-way, its network, and the network's events.
fn operator(delivery: Delivery) -> (Service, Network, mpsc::Receiver<()>) {
    let make = |url: Option<String>| {
        service(|options| (options.teks_per_sek, options.issuer_url) = (NonZero::new(2).unwrap(), url))
    };
    let (keys, mut offer) = (make(None), bcast_network::Service::new("bsm.bcast.example"));
    for sek in &keys.seks {
        let mut key = OfferedKey::new(sek.domain, sek.id, sek.key.clone(), &sek.rand);
        key.rights = sek.rights.clone();
        offer.keys.push(key);
    }
    let (mut config, (tell, events)) = (Config::new(offer), mpsc::channel());
    (config.subscribers, config.delivery) = (vec![keys.card], delivery);
    let network = Network::start(config, move |_| tell.send(()).unwrap_or(())).unwrap();
    (make(Some(network.url())), network, events)
}

fn blank_card(service: &Service, network: &Network, allowed: &str) -> Receiver {
    let mut profile = service.card.clone();
    profile.smks.clear();
    let (keyring, mut subscription) = (keyring_on(Uicc::new(&profile)), Subscription::new([allowed], Http::default()));
    subscription.bsf = Some(network.url());
    keyring.subscribe_automatically(subscription);
    from_memory(keyring, &service.files)
}

#[test]
fn a_blank_card_subscribes_to_each_sek_with_an_allowed_issuer() {
    let (service, network, _) = operator(Delivery::Reply);
    run(blank_card(&service, &network, "127.0.0.1")).assert_is_the_clip();
}

#[test]
fn an_issuer_that_is_not_allowed_hears_nothing() {
    let (service, network, events) = operator(Delivery::Reply);
    run(blank_card(&service, &network, "127.0.0.1:1")).assert_fails(ErrorKind::NoKey, "--allow-issuer 127.0.0.1");
    assert_eq!(events.try_iter().count(), 0);
}

pub fn free_udp_address() -> SocketAddr {
    UdpSocket::bind("127.0.0.1:0").unwrap().local_addr().unwrap()
}

#[test]
fn segments_wait_for_ltkms_that_the_issuer_pushes() {
    let address = free_udp_address();
    let (service, network, _) = operator(Delivery::Push(address.port()));
    run(blank_card(&service, &network, &network.url()).listen_for_ltkms(address)).assert_is_the_clip();
}
