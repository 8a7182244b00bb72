use crate::bench::*;
use bcast_mikey::Protection;
use bcast_terminal::*;
use proptest::{collection::vec, prelude::*, test_runner::RngSeed};
use std::time::Duration;

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(102_221), failure_persistence: None, ..Default::default() })]

    /// Even keys are content-protected. Forgeries claim the opposite rule, and the card would charge for any replay.
    #[test]
    fn no_order_repetition_or_loss_gives_a_wrong_key_a_second_charge_or_forbidden_output(
        steps in vec((0u8..7, 1u16..7, 0u64..1000), 0..80), allows_playback: bool,
    ) {
        let mut bench = Bench::default();
        bench.allows_playback = allows_playback;
        let rule = |protected| if protected { Protection::RenderOnly } else { Protection::Service };
        for (action, number, pause) in steps {
            bench.now += Duration::from_millis(pause);
            let protected = number % 2 == 0;
            let message = |protected| stkm_with(number, |data| data.protection = rule(protected));
            match action {
                0 => bench.give(&message(protected)),
                1 => bench.broadcast(&message(protected)),
                2 => bench.give(&forged(message(!protected), pause as u32)),
                3 => bench.broadcast(&forged(message(!protected), pause as u32)),
                4 => bench.terminal.retry_refused(),
                5 => prop_assert!(bench.export(number).ok().is_none_or(|key| key == tek(number) && !protected)),
                _ => prop_assert!(bench.ask(Need::new(id(number), Output::Renderer)).ok().is_none_or(|key| key == tek(number))),
            }
        }
        bench.charged.sort();
        prop_assert!(bench.charged.windows(2).all(|pair| pair[0] != pair[1]), "charged for {:?}", bench.charged);
    }
}
