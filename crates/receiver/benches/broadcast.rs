//! Broadcast reception: `cargo bench -p bcast-receiver -- [throughput] [latency] [day[=HOURS]]`.

#[path = "../tests/reception/synthetic.rs"]
mod synthetic;

use bcast_broadcast::{Broadcast, Looped, Route, Subscriber};
use bcast_card::{Card, FixedPins};
use bcast_flute::capture;
use bcast_packager::StkmDelivery;
use bcast_receiver::{Error, Gateway, GatewayOptions, Item, Keyring, Receiver, Role, Sink};
use std::{
    env, fs,
    io::{self, BufWriter, Cursor},
    net::{SocketAddr, UdpSocket},
    num::NonZero,
    process::{Command, Stdio},
    sync::{Arc, mpsc},
    thread,
    time::{Duration, Instant, SystemTime},
};

/// 6 Mbit/s in 2 s segments, as one track and as two.
const ONE_TRACK: &[u32] = &[1_500_000];
const TWO_TRACKS: &[u32] = &[1_468_000, 32_000];

/// Each track has a new key every segment.
fn on_air(tracks: &[u32], seconds: u64, media: SocketAddr) -> (Broadcast, Subscriber) {
    let (mut options, mut protection) = (bcast_broadcast::Options::default(), bcast_packager::Options::default());
    options.duration = Some(Duration::from_secs(seconds));
    (protection.seed, protection.stkms) = (Some(1), StkmDelivery::Files);
    (protection.rotation, protection.separate_keys) = (NonZero::new(1), true);
    let (mut broadcast, mut route) = (Broadcast::new(SystemTime::now(), options).unwrap(), Route::new(media, 1));
    route.ltkms = Some(route.stkms);
    let subscriber = broadcast.add_looped(Looped::new(synthetic::synthetic(tracks), protection), route).unwrap();
    (broadcast, subscriber)
}

fn receiver(broadcast: &Broadcast, subscriber: &Subscriber) -> Receiver {
    let keyring =
        Keyring::new(Card::open(Box::new(bcast_uicc::Uicc::new(&subscriber.card)) as _, FixedPins::default()).unwrap());
    subscriber.ltkms.iter().for_each(|ltkm| drop(keyring.send_ltkm(ltkm).unwrap()));
    Receiver::new(keyring).broadcast(broadcast.description())
}

fn with_gateway(receiver: Receiver) -> (Receiver, Gateway) {
    let gateway = Gateway::bind("127.0.0.1:0".parse().unwrap(), GatewayOptions::default(), receiver.monitor()).unwrap();
    (receiver.sink(gateway.sink()), gateway)
}

/// Checks that each media segment is clear, and then calls back. A later sink is served after an earlier one.
struct Watch<F>(F);

impl<F: FnMut(&Item) + Send> Sink for Watch<F> {
    fn write(&mut self, item: &Item, bytes: &[u8]) -> Result<(), Error> {
        if item.role == Role::Media {
            assert!(
                bytes[bytes.len() - 70..].windows(2).all(|pair| pair[1].wrapping_sub(pair[0]) <= 1),
                "{} is not clear",
                item.path
            );
            (self.0)(item);
        }
        Ok(())
    }
}

fn best_of_five(mut run: impl FnMut()) -> f64 {
    let timed = |_| {
        let start = Instant::now();
        run();
        start.elapsed().as_secs_f64()
    };
    (0..5).map(timed).fold(f64::MAX, f64::min)
}

fn throughput(media: SocketAddr) {
    let (mut broadcast, subscriber) = on_air(TWO_TRACKS, 400, media);
    let capture: Arc<[u8]> = broadcast.write_capture(Vec::new()).unwrap().into();
    let ours = best_of_five(|| {
        let summary = receiver(&broadcast, &subscriber)
            .capture("capture", Cursor::new(capture.clone()))
            .sink(Watch(|_: &Item| {}))
            .run()
            .unwrap();
        assert_eq!((summary.result(), summary.status.delivered), (Ok(()), 402));
    });
    let theirs = best_of_five(|| {
        let writer = std::rc::Rc::new(flute::receiver::writer::ObjectWriterBufferBuilder::new(false));
        let mut receiver = flute::receiver::MultiReceiver::new(writer.clone(), None, false);
        let endpoint = flute::core::UDPEndpoint::new(None, media.ip().to_string(), media.port());
        let (mut reader, mut objects) = (capture::Reader::new(&capture[..]).unwrap(), 0);
        while let Some(datagram) = reader.next_datagram().unwrap() {
            if datagram.destination == media {
                receiver.push(&endpoint, datagram.payload, datagram.time).unwrap();
                objects += writer.objects.borrow_mut().extract_if(.., |object| object.borrow().complete).count();
            }
        }
        assert!(objects >= 402, "{objects}");
    });
    let gigabits = 8e-9 * capture.len() as f64;
    println!("throughput, {} MB of capture in memory, one thread:", capture.len() / 1_000_000);
    println!("  bcast, packets to clear media through the card  {:.1} Gbit/s", gigabits / ours);
    println!(
        "  the flute crate, packets to encrypted objects   {:.1} Gbit/s ({:.2} times our time)",
        gigabits / theirs,
        theirs / ours
    );
}

fn latency(media: SocketAddr) {
    let (broadcast, subscriber) = on_air(ONE_TRACK, 200, media);
    let ((receiver, _gateway), (tell, servable)) = (with_gateway(receiver(&broadcast, &subscriber)), mpsc::channel());
    let receiver = receiver.sink(Watch(move |_: &Item| tell.send(Instant::now()).unwrap()));
    let (monitor, running) = (receiver.monitor(), thread::spawn(|| receiver.run()));
    thread::sleep(Duration::from_millis(300));
    let (socket, datagrams) =
        (UdpSocket::bind("127.0.0.1:0").unwrap(), broadcast.map(Result::unwrap).collect::<Vec<_>>());
    let mut delays = Vec::new();
    for interval in datagrams.chunk_by(|a, b| a.time.as_secs() / 2 == b.time.as_secs() / 2).take(100) {
        let is_object = |datagram: &bcast_broadcast::Transmission| {
            datagram.destination == media && bcast_flute::Packet::parse(&datagram.payload).unwrap().toi != 0
        };
        let last = interval.iter().rposition(is_object).unwrap();
        for (index, datagram) in interval.iter().enumerate() {
            // Faster than real time, but with the receiver idle before the last packet, as it would be.
            thread::sleep(Duration::from_micros(if index == last { 5000 } else { u64::from(index % 16 == 0) * 300 }));
            let sent = Instant::now();
            socket.send_to(&datagram.payload, datagram.destination).unwrap();
            if index == last {
                delays.push(1e3 * (servable.recv_timeout(Duration::from_secs(5)).unwrap() - sent).as_secs_f64());
            }
        }
    }
    monitor.stop();
    running.join().unwrap().unwrap();
    delays.sort_by(f64::total_cmp);
    println!("latency, a 1.5 MB segment's last packet to servable, over loopback, of 100:");
    println!("  median {:.2} ms, 95th {:.2} ms, worst {:.2} ms", delays[50], delays[94], delays[99]);
}

fn megabytes(field: &str) -> f64 {
    let status = fs::read_to_string("/proc/self/status").unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix(field)).unwrap();
    line.split_whitespace().next().unwrap().parse::<f64>().unwrap() * 1.024e-3
}

/// The sender is another process, so that only the receiver's memory is counted.
fn day(media: SocketAddr, hours: u64) {
    let mut sender = Command::new(env::current_exe().unwrap())
        .arg(format!("--send={hours}"))
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let (receiver, _gateway) = {
        let (broadcast, subscriber) = on_air(TWO_TRACKS, 0, media);
        with_gateway(receiver(&broadcast, &subscriber).capture("pipe", sender.stdout.take().unwrap()))
    };
    println!("memory, 6 Mbit/s into a gateway with a 30 s window, on virtual time:");
    let mut shown = 0;
    let watch = Watch(move |item: &Item| {
        if item.number > shown && (item.number == 900 || item.number.is_multiple_of(3 * 1800)) {
            shown = item.number;
            println!(
                "  after {:4.1} h: {:.1} MB resident, at key {}",
                item.number as f64 / 1800.0,
                megabytes("VmRSS:"),
                item.keys[0]
            );
        }
    });
    let summary = receiver.sink(watch).run().unwrap();
    assert!(sender.wait().unwrap().success());
    assert_eq!((summary.result(), summary.status.delivered), (Ok(()), 2 + 3600 * hours));
    println!(
        "  peak {:.1} MB; {} segments, {} keys, none lost",
        megabytes("VmHWM:"),
        summary.status.delivered,
        summary.status.card.teks
    );
}

fn main() {
    let media: SocketAddr = "127.0.0.1:40400".parse().unwrap();
    let wanted: Vec<String> = env::args().skip(1).filter(|argument| argument != "--bench").collect();
    if wanted.is_empty() {
        // Each in a process of its own, for the sake of the memory figures.
        for name in ["throughput", "latency", "day"] {
            assert!(Command::new(env::current_exe().unwrap()).arg(name).status().unwrap().success());
        }
    }
    for argument in wanted {
        match argument.split_once('=').map_or((&*argument, 24), |(name, hours)| (name, hours.parse().unwrap())) {
            ("throughput", _) => throughput(media),
            ("latency", _) => latency(media),
            ("day", hours) => day(media, hours),
            ("--send", hours) => drop(
                on_air(TWO_TRACKS, 3600 * hours, media)
                    .0
                    .write_capture(BufWriter::with_capacity(1 << 16, io::stdout()))
                    .unwrap(),
            ),
            (other, _) => panic!("there is no benchmark called {other}"),
        }
    }
}
