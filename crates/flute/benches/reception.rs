//! Our receiver beside the `flute` crate's, on the same packets. Every output is compared before a time counts.

use std::rc::Rc;
use std::time::{Duration, Instant, SystemTime};

use bcast_flute::{Config, Event, Receiver};
use flute::core::{Oti, UDPEndpoint};
use flute::receiver::{MultiReceiver, writer::ObjectWriterBufferBuilder};
use flute::sender::{self, ObjectDesc, Sender};

const SYMBOL: u16 = 1400;
const ROUNDS: usize = 3;

fn endpoint() -> UDPEndpoint {
    UDPEndpoint::new(None, "239.255.0.1".into(), 4000)
}

fn noise(mut state: u64) -> impl FnMut() -> u8 {
    move || {
        state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        (state >> 56) as u8
    }
}

fn broadcast(oti: &Oti, segment: &[u8], count: usize, md5: bool, now: SystemTime) -> Vec<Vec<u8>> {
    let mut sender = Sender::new(endpoint(), 1, oti, &sender::Config::default());
    let mut packets = Vec::new();
    for number in 0..count {
        let url = url::Url::parse(&format!("http://tv.example/{number}.m4s")).unwrap();
        sender
            .add_object(
                0,
                ObjectDesc::create_from_buffer(segment.into(), "video/mp4", &url, md5, Default::default()).unwrap(),
            )
            .unwrap();
        sender.publish(now).unwrap();
        packets.extend(std::iter::from_fn(|| sender.read(now)));
    }
    packets
}

/// The time taken, and how many segments came out right.
fn ours(packets: &[Vec<u8>], segment: &[u8], now: SystemTime) -> (Duration, usize) {
    let (mut receiver, mut objects, started) = (Receiver::new(Config::default()), Vec::new(), Instant::now());
    for packet in packets {
        receiver.handle_packet(now, (), packet).unwrap();
        objects.extend(std::iter::from_fn(|| receiver.poll_event()));
    }
    (
        started.elapsed(),
        objects.iter().filter(|event| matches!(event, Event::Object(object) if object.data == segment)).count(),
    )
}

fn theirs(packets: &[Vec<u8>], segment: &[u8], now: SystemTime) -> (Duration, usize) {
    let writer = Rc::new(ObjectWriterBufferBuilder::new(true));
    let (mut receiver, endpoint, started) =
        (MultiReceiver::new(writer.clone(), None, false), endpoint(), Instant::now());
    for packet in packets {
        let _ = receiver.push(&endpoint, packet, now);
    }
    (started.elapsed(), writer.objects.borrow().iter().filter(|object| object.borrow().data == segment).count())
}

fn main() {
    let now = SystemTime::now();
    let raptor = |symbols| Oti::new_raptor(SYMBOL, symbols, symbols / 4, 1, 4).unwrap();
    let raptorq = |symbols| Oti::new_raptorq(SYMBOL, symbols, symbols / 4, 1, 4).unwrap();
    println!(
        "{:<34} {:>8} {:>10} {:>9} {:>12} {:>9}",
        "", "Gbit/s", "ms/segment", "delivered", "flute Gbit/s", "delivered"
    );
    for (name, oti, symbols, count, md5, loss_percent) in [
        ("No-Code, lossless", Oti::new_no_code(SYMBOL, 64), 1072, 100, false, 0),
        ("No-Code, lossless, Content-MD5", Oti::new_no_code(SYMBOL, 64), 1072, 100, true, 0),
        ("Raptor, lossless", raptor(1072), 1072, 40, false, 0),
        ("Raptor, 200 symbols, 10% loss", raptor(200), 200, 200, false, 10),
        ("Raptor, 1000 symbols, 10% loss", raptor(1000), 1000, 30, false, 10),
        ("Raptor, 2000 symbols, 10% loss", raptor(2000), 2000, 10, false, 10),
        ("RaptorQ, 200 symbols, 10% loss", raptorq(200), 200, 200, false, 10),
        ("RaptorQ, 2000 symbols, 10% loss", raptorq(2000), 2000, 10, false, 10),
    ] {
        let segment: Vec<u8> = std::iter::repeat_with(noise(1)).take(symbols * usize::from(SYMBOL) - 99).collect();
        let mut packets = broadcast(&oti, &segment, count, md5, now);
        let mut luck = noise(2);
        packets.retain(|_| usize::from(luck()) * 100 >= loss_percent * 256);
        let [(time, delivered), (their_time, their_delivered)] =
            [ours, theirs].map(|receive| (0..ROUNDS).map(|_| receive(&packets, &segment, now)).min().unwrap());
        let rate = |time: Duration, delivered: usize| (8 * segment.len() * delivered) as f64 / time.as_secs_f64() / 1e9;
        let each = time.as_secs_f64() * 1e3 / count as f64;
        let (rate, their_rate) = (rate(time, delivered), rate(their_time, their_delivered));
        println!(
            "{name:<34} {rate:>8.2} {each:>10.2} {delivered:>5}/{count:<3} {their_rate:>12.2} {their_delivered:>5}/{count}"
        );
    }
}
