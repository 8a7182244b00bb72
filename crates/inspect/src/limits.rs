//! What a file may ask of the inspector, beyond the limits of each format's own reader.

/// Bytes read into memory at once: a text file, a pipe, or one box that is not media.
pub const MAX_IN_MEMORY: u64 = 256 << 20;
/// Bytes of text in the lists of one report. Above it, the rest of each list is only counted.
pub const MAX_REPORT: usize = 32 << 20;
/// Boxes nested in one another. Deeper ones are not shown.
pub const MAX_BOX_DEPTH: usize = 16;
/// Places reported for one broken rule. The rest are counted.
pub const MAX_PLACES_PER_RULE: usize = 20;
/// Segments that one check looks at. The report says when there were more.
pub const MAX_CHECKED_SEGMENTS: u64 = 500_000;
/// Segments in a row that may be missing before the check of a Representation ends.
pub const MAX_MISSING_SEGMENTS: u64 = 100;
/// Flows, sessions and MPDs of a capture that are told apart, and keys or objects remembered for each.
pub const MAX_CAPTURE_ITEMS: usize = 4096;
