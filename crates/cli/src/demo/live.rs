//! `bcast demo --live`: operator, broadcaster, a blank card and the gateway in one process, all on loopback.

use super::{Args, broken, card, options};
use crate::{failure::Failure, receive::attend, sim::offer};
use bcast_broadcast::{Broadcast, Fec, Looped, Route};
use bcast_network::{Config, Network};
use bcast_packager::{Ladder, StkmDelivery, clip};
use bcast_receiver::{Gateway, GatewayOptions, Http, Keyring, Receiver, Subscription};
use std::{
    net::{Ipv4Addr, SocketAddr, UdpSocket},
    sync::atomic::{AtomicBool, Ordering},
    thread,
    time::{Duration, SystemTime},
};

/// Enough for FEC to show, and little enough for it to repair.
const LOSS: f64 = 0.03;
/// An SEK lasts a day and a half, so these are good for three months.
const SEKS: u64 = 64;
/// Lets the receiver open its sockets before the first packet.
const HEAD_START: Duration = Duration::from_millis(300);

fn loopback(port: u16) -> SocketAddr {
    (Ipv4Addr::LOCALHOST, port).into()
}

pub fn run(args: Args) -> Result<(), Failure> {
    // One seed gives the issuer and the broadcaster the same keys.
    let mut protection = options();
    (protection.seed, protection.stkms) = (Some(getrandom::u64().map_err(broken)?), StkmDelivery::Files);
    let ladder = Ladder::new(&protection).map_err(broken)?;
    let seks = (0..SEKS).map(|index| ladder.sek(index)).collect::<Result<Vec<_>, _>>().map_err(broken)?;
    let mut profile = ladder.card().map_err(broken)?;
    profile.smks.clear();
    let mut config = Config::new(offer(&protection.issuer, &seks));
    config.subscribers.push(profile.clone());
    let network = Network::start(config, |event| note!("Operator: {event}")).map_err(broken)?;
    protection.issuer_url = Some(network.url());

    let free = || UdpSocket::bind(loopback(0)).and_then(|socket| Ok((socket.local_addr()?, socket))).map_err(broken);
    let ((media, _), (stkms, _)) = (free()?, free()?);
    let mut route = Route::new(media, 1);
    route.stkms = stkms;
    let mut air = bcast_broadcast::Options::default();
    (air.fec, air.loss) = (Fec::Raptor, LOSS);
    let mut broadcast = Broadcast::new(SystemTime::now() + HEAD_START, air).map_err(broken)?;
    broadcast.add_looped(Looped::new(clip(), protection), route).map_err(broken)?;
    note!("Broadcasting the built-in clip over FLUTE to {media}, with {}% loss and a new key every 2 s.", 100.0 * LOSS);
    note!("The simulated card starts blank, and subscribes at {}. Ctrl-C ends it.", network.url());

    let (keyring, mut subscription) =
        (Keyring::new(card(&profile, &args.trace)?), Subscription::new([network.url()], Http::default()));
    subscription.bsf = Some(network.url());
    keyring.subscribe_automatically(subscription);
    let receiver = Receiver::new(keyring).broadcast(broadcast.description());
    let mut options = GatewayOptions::default();
    options.origins = args.allow_origin;
    let bind = |address| Gateway::bind(address, options.clone(), receiver.monitor());
    let gateway = args.serve.map_or_else(|| bind(loopback(8080)).or_else(|_| bind(loopback(0))), bind)?;

    let (stop, monitor) = (AtomicBool::new(false), receiver.monitor());
    thread::scope(|scope| {
        let sender = scope.spawn(|| broadcast.send(&Default::default(), &stop).inspect_err(|_| monitor.stop()));
        let outcome = attend(receiver, Some(gateway), args.duration, "the gateway");
        stop.store(true, Ordering::Relaxed);
        sender.join().map_err(|_| broken("the broadcaster failed"))?.map_err(broken).and(outcome)
    })
}
