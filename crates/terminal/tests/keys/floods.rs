use crate::bench::*;
use std::time::Duration;

/// 20 s of a key every 2 s, each STKM sent four times, among 200 false ones a second. Gives the card's operations.
fn flooded(false_stkm: impl Fn(u16, u32) -> Vec<u8>) -> usize {
    let mut bench = Bench::default();
    for tick in 0..4000u32 {
        let number = (tick / 400 + 1) as u16;
        bench.now = Duration::from_millis(5 * u64::from(tick));
        bench.broadcast(&false_stkm(number, tick));
        if tick % 100 == 50 {
            bench.broadcast(&stkm(number));
        }
        if tick % 400 == 399 {
            assert_eq!(bench.export(number), Ok(tek(number)));
        }
    }
    assert_eq!(bench.charged, (1..=10).collect::<Vec<_>>());
    bench.asked.len()
}

/// The true ones, the burst, and two a second.
const MOST_OPERATIONS: usize = 10 + 32 + 40;

#[test]
fn false_stkms_for_the_current_key_neither_occupy_the_card_nor_starve_it() {
    let templates: Vec<_> = (0..=10).map(stkm).collect();
    assert!(flooded(|number, tick| forged(templates[usize::from(number)].clone(), tick)) <= MOST_OPERATIONS);
}

#[test]
fn false_stkms_for_ever_new_keys_neither_occupy_the_card_nor_flush_the_true_ones() {
    assert!(flooded(|_, tick| forged(stkm(tick as u16 + 100), tick)) <= MOST_OPERATIONS);
}

#[test]
fn one_false_stkm_repeated_reaches_the_card_once() {
    let message = forged(stkm(500), 0);
    assert_eq!(flooded(|_, _| message.clone()), 11);
}
