//! What a sender or a file may ask of us, beside [`Config::memory`](crate::Config::memory).

/// Objects that a receiver keeps track of, over all sessions. Above it, the oldest are forgotten.
pub const MAX_OBJECTS: usize = 100_000;
/// Bytes in an FDT instance, compressed or not. A larger one is ignored.
pub const MAX_FDT_LENGTH: usize = 8 << 20;
/// Bytes in a Content-Location, Content-Type or other text of an FDT. A file with a longer one is ignored.
pub const MAX_FDT_TEXT: usize = 4096;
/// Bytes in one record or block of a capture.
pub const MAX_CAPTURE_RECORD: usize = 16 << 20;
/// Interfaces in one section of a pcapng file.
pub const MAX_CAPTURE_INTERFACES: usize = 4096;
/// Fragmented IP datagrams being put together at once. Above it, the oldest is dropped.
pub const MAX_FRAGMENTED_DATAGRAMS: usize = 64;
/// Bytes in a session description.
pub const MAX_SDP_LENGTH: usize = 1 << 20;
/// Streams in a session description, and sources in the filter of each.
pub const MAX_SDP_STREAMS: usize = 256;
