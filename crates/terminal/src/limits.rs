/// Bounds on a [`Terminal`](crate::Terminal)'s memory. When a table is full, what has gone unused longest makes room.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Limits {
    /// TEKs that are held, wanted, or have an STKM waiting. Also the KIDs in each [`KeyMap`](crate::KeyMap).
    pub keys: usize,
    /// How many of those may be named only by broadcast STKMs, which anyone can forge.
    pub unproven_keys: usize,
    /// Different STKMs kept for one TEK.
    pub stkms_per_key: usize,
    /// Broadcast STKMs remembered, by digest, to tell repeats from a flood.
    pub sightings: usize,
    /// SEKs whose order and binding are remembered. Also the LTKMs that may wait for the card.
    pub services: usize,
    /// The longest key message, in bytes.
    pub message_bytes: usize,
}

impl Limits {
    /// For firmware: a few kilobytes with ordinary messages.
    pub const SMALL: Self =
        Self { keys: 8, unproven_keys: 4, stkms_per_key: 2, sightings: 16, services: 4, message_bytes: 512 };
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            keys: 131_072,
            unproven_keys: 512,
            stkms_per_key: 16,
            sightings: 16_384,
            services: 1024,
            message_bytes: 2048,
        }
    }
}
