use bcast_flute::Session;
use bcast_flute::limits::*;

use crate::*;

const MEMORY: usize = 1 << 20;

fn without_fdt(memory: usize) -> Terminal {
    let mut terminal = Terminal::with_memory(memory);
    terminal.receiver.expect_no_fdt(Session { channel: (), tsi: 1 });
    terminal
}

fn large(toi: u16, length: usize) -> Vec<Vec<u8>> {
    (0..)
        .zip(vec![7; length].chunks(10_000))
        .map(|(id, symbol)| packet(toi, &fti(length, 10_000), id, symbol))
        .collect()
}

#[test]
fn endless_incomplete_objects_stay_under_the_cap_and_the_oldest_goes_first() {
    for mut terminal in [without_fdt(MEMORY), Terminal::with_memory(MEMORY)] {
        let mut evicted = Vec::new();
        for toi in 1..3000 {
            terminal.receiver.handle_packet(start(), (), &packet(toi, &fti(100_000, 1000), 0, &[0; 1000])).unwrap();
            assert!(terminal.receiver.stats().memory <= MEMORY as u64);
            while let Some(Event::Lost(loss)) = terminal.receiver.poll_event() {
                assert_eq!(loss.cause, Cause::Evicted);
                evicted.push(loss.toi);
            }
        }
        assert!(evicted.len() > 2000 && evicted.iter().copied().eq(1..=evicted.len() as u128));
    }
}

#[test]
fn one_object_too_many_does_not_cost_the_others() {
    let objects = [1, 2, 3].map(|toi| large(toi, 400_000));
    let interleaved: Vec<_> = (0..40).flat_map(|at| objects.iter().map(move |packets| packets[at].clone())).collect();
    let whole = || got("?", vec![7; 400_000]);
    assert!(without_fdt(MEMORY).hear(&interleaved) == [lost("?", Cause::Evicted), whole(), whole()]);
}

#[test]
fn an_object_just_under_the_cap_arrives_and_one_over_it_is_refused() {
    assert!(matches!(without_fdt(MEMORY).hear(&large(1, 1_040_000))[..], [Seen::Got(..)]));
    let refusal = [lost("?", Cause::TooLarge { limit: MEMORY })];
    assert_eq!(without_fdt(MEMORY).hear(&large(1, MEMORY + 1)), refusal);
    assert_eq!(without_fdt(MEMORY).hear(&[packet(1, &fti(u32::MAX as usize, 1), 0, b"x")]), refusal);
}

#[test]
fn a_gzip_bomb_stops_at_the_cap() {
    let heard = |length| {
        let bomb = gzip(&vec![0; length]);
        without_fdt(MEMORY).hear(&[packet(1, &[fti(bomb.len(), 60_000), vec![193, 3, 0, 0]].concat(), 0, &bomb)])
    };
    assert!(matches!(&heard(MEMORY)[..], [Seen::Got(_, data)] if data.capacity() == MEMORY));
    assert_eq!(heard(MEMORY + 1), [lost("?", Cause::TooLarge { limit: MEMORY })]);
}

#[test]
fn fdt_limits_admit_their_value_and_refuse_one_more() {
    for (extra, delivered) in [(0, 1), (1, 0)] {
        let mut xml = fdt_xml(START + 9, &file(1, "a", 0));
        xml += &" ".repeat(MAX_FDT_LENGTH + extra - xml.len());
        assert_eq!(Terminal::new().hear(&raw_fdt(1, &[], xml.as_bytes())).len(), delivered);
        assert_eq!(Terminal::new().hear(&fdt(1, &file(1, &"a".repeat(MAX_FDT_TEXT + extra), 0))).len(), delivered);
    }
}

#[test]
fn only_so_many_objects_are_tracked() {
    let mut receiver = Receiver::new(Config::default());
    for channel in 0..=MAX_OBJECTS {
        assert_eq!(receiver.poll_event(), None);
        receiver.handle_packet(start(), channel, &packet(1, &[], 0, b"x")).unwrap();
    }
    assert!(matches!(receiver.poll_event(), Some(Event::Lost(loss)) if loss.session.channel == 0));
}

#[test]
fn a_table_full_of_incomplete_objects_has_room_for_what_is_announced_next() {
    let mut receiver = Receiver::new(Config::default());
    for channel in 1..=MAX_OBJECTS {
        receiver.handle_packet(start(), channel, &packet(1, &[], 0, b"x")).unwrap();
    }
    for packet in [fdt(1, &file(1, "a", 4)), object(1, &[], b"0123")].concat() {
        receiver.handle_packet(start(), 0, &packet).unwrap();
    }
    let mut events = std::iter::from_fn(|| receiver.poll_event());
    assert!(events.any(|event| matches!(event, Event::Object(object) if object.location.as_deref() == Some("a"))));
}

#[test]
fn memory_is_flat_over_a_day_with_losses() {
    let mut terminal = Terminal::new();
    let mut levels = Vec::new();
    for step in 0..8640u16 {
        let packets = [fdt(step.into(), &file(step + 1, "segment", 8)), object(step + 1, &[], b"01234567")].concat();
        let lose = usize::from(step % 10);
        terminal.hear(&(0..3).filter(|at| *at != lose).map(|at| packets[at].clone()).collect::<Vec<_>>());
        terminal.wait(10);
        levels.extend((step % 1000 == 999).then(|| terminal.receiver.stats().memory));
    }
    assert!(levels.iter().all(|level| *level == levels[0]), "{levels:?}");
    assert_eq!(terminal.receiver.stats().objects, 8640 * 7 / 10);
}
