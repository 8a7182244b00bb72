//! Packets from the `flute` crate.

use flute::core::lct::Cenc;
use flute::core::{Oti, UDPEndpoint};
use flute::sender::{self, ObjectDesc, Profile, Sender, TransferConfig};

use crate::*;

const NAME: &str = "http://tv.example/1.m4s";

fn noise(seed: u64) -> impl Iterator<Item = u8> {
    std::iter::successors(Some(seed), |state| Some(state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1)))
        .map(|state| (state >> 56) as u8)
        .skip(2)
}

fn send(oti: &Oti, config: &sender::Config, cenc: Cenc, data: &[u8]) -> Vec<Vec<u8>> {
    let mut sender = Sender::new(UDPEndpoint::new(None, "239.0.0.1".into(), 1), 1 << 40, oti, config);
    let transfer = TransferConfig { cenc, ..TransferConfig::default() };
    let object =
        ObjectDesc::create_from_buffer(data.into(), "video/mp4", &url::Url::parse(NAME).unwrap(), true, transfer);
    sender.add_object(0, object.unwrap()).unwrap();
    sender.publish(start()).unwrap();
    std::iter::from_fn(|| sender.read(start())).collect()
}

fn schemes(repair: u16) -> [Oti; 5] {
    [
        Oti::new_no_code(64, 50),
        Oti::new_raptor(64, 250, repair, 1, 4).unwrap(),
        Oti::new_raptor(64, 250, repair, 3, 4).unwrap(),
        Oti::new_raptorq(64, 250, repair, 1, 4).unwrap(),
        Oti::new_raptorq(64, 250, repair, 3, 4).unwrap(),
    ]
}

#[test]
fn every_scheme_version_and_encoding_arrives_forwards_and_backwards() {
    let variants = [
        (Profile::RFC3926, Cenc::Null),
        (Profile::RFC6726, Cenc::Gzip),
        (Profile::RFC3926, Cenc::Zlib),
        (Profile::RFC6726, Cenc::Deflate),
    ];
    for (mut oti, (profile, cenc)) in
        schemes(8).into_iter().flat_map(|oti| variants.map(|variant| (oti.clone(), variant)))
    {
        oti.inband_fti = cenc == Cenc::Gzip;
        let config =
            sender::Config { profile, fdt_cenc: cenc, toi_initial_value: Some(1 << 100), ..sender::Config::default() };
        let data: Vec<_> = noise(1).take(33_333).collect();
        let mut packets = send(&oti, &config, cenc, &data);
        let mut terminal = Terminal::new();
        assert_eq!(terminal.hear(&packets), [got(NAME, &data)], "{oti:?}");
        assert_eq!((terminal.receiver.stats().repaired_symbols, terminal.receiver.stats().bad_packets), (0, 0));
        packets.reverse();
        assert_eq!(Terminal::new().hear(&packets), [got(NAME, &data)], "{oti:?}");
    }
}

#[test]
fn a_quarter_of_repair_makes_up_for_a_tenth_of_loss() {
    for (oti, seed) in schemes(63).iter().skip(1).flat_map(|oti| (0..4).map(move |seed| (oti, seed))) {
        let data: Vec<_> = noise(seed).take(64 * 250 * (1 + seed as usize % 2) - 41).collect();
        let mut luck = noise(seed + 99);
        let mut packets = send(oti, &sender::Config::default(), Cenc::Null, &data);
        packets.retain(|_| luck.next().unwrap() >= 26);
        let mut terminal = Terminal::new();
        assert_eq!(terminal.hear(&packets), [got(NAME, &data)], "{oti:?}");
        assert!(terminal.receiver.stats().repaired_symbols > 10);
        assert_eq!(terminal.finish(), []);
    }
}

#[test]
fn too_much_loss_is_reported_and_never_guessed_at() {
    let data: Vec<_> = noise(5).take(64 * 200).collect();
    for oti in schemes(10) {
        let mut packets = send(&oti, &sender::Config::default(), Cenc::Null, &data);
        let end = packets.len() - 30;
        packets.drain(end - 11..end);
        let mut terminal = Terminal::new();
        assert_eq!(terminal.hear(&packets), []);
        assert_eq!(terminal.finish(), [lost(NAME, Cause::Incomplete { missing: 11, total: 200 })]);
    }
}

#[test]
fn empty_and_tiny_objects_arrive() {
    for data in [&b""[..], b"x"] {
        assert_eq!(
            Terminal::new().hear(&send(&schemes(0)[0], &sender::Config::default(), Cenc::Null, data)),
            [got(NAME, data)]
        );
    }
}

proptest::proptest! {
    #![proptest_config(proptest::test_runner::Config::with_cases(200))]
    #[test]
    fn damaged_packets_never_give_wrong_content(scheme in 0..5usize, damage in proptest::collection::vec((0..400usize, 0..48usize, 0..=255u8), 1..12)) {
        let data: Vec<_> = noise(3).take(1500).collect();
        let mut packets = send(&schemes(6)[scheme], &sender::Config::default(), Cenc::Null, &data);
        let count = packets.len();
        damage.into_iter().for_each(|(packet, at, byte)| packets[count - 1 - packet % 24][at] = byte);
        let mut terminal = Terminal::with_memory(1 << 20);
        for seen in [terminal.hear(&packets), terminal.finish()].into_iter().flatten() {
            proptest::prop_assert!(!matches!(&seen, Seen::Got(name, content) if name == NAME && *content != data));
        }
    }
}
