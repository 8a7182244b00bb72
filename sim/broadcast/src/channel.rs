//! What the air does to packets.

use std::time::Duration;

use crate::Options;

const MOST_DELAY: Duration = Duration::from_millis(50);

/// Gilbert's model: a good state that loses nothing, and a bad one that loses all.
pub(crate) struct Channel {
    state: u64,
    is_bad: bool,
    to_bad: f64,
    stay_bad: f64,
    reorder: f64,
}

impl Channel {
    pub fn new(&Options { loss, burst, reorder, seed, .. }: &Options) -> Self {
        let (to_bad, stay_bad) =
            if burst == 1.0 { (loss, loss) } else { (loss / (1.0 - loss) / burst, 1.0 - 1.0 / burst) };
        Self { state: seed, is_bad: false, to_bad, stay_bad, reorder }
    }

    /// From 0 up to 1, by SplitMix64.
    fn random(&mut self) -> f64 {
        self.state = self.state.wrapping_add(0x9E37_79B9_7F4A_7C15);
        let mixed = (self.state ^ self.state >> 30).wrapping_mul(0xBF58_476D_1CE4_E5B9);
        let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94D0_49BB_1331_11EB);
        ((mixed ^ mixed >> 31) >> 11) as f64 / (1u64 << 53) as f64
    }

    pub fn loses(&mut self) -> bool {
        self.is_bad = self.random() < if self.is_bad { self.stay_bad } else { self.to_bad };
        self.is_bad
    }

    pub fn delay(&mut self) -> Option<Duration> {
        (self.reorder > 0.0 && self.random() < self.reorder).then(|| MOST_DELAY.mul_f64(self.random()))
    }
}
