//! What a terminal and a stream are made with.

use crate::{
    arguments::{Checked, growing},
    bcast_key_sink,
    bcast_status::{self, BCAST_ERR_ARGUMENT},
};
use ::bcast_terminal::{Limits, Output};
use bcast_card::Protocol;
use core::ffi::{c_char, c_void};

/// The longest command, in bytes.
pub const BCAST_MAX_COMMAND: usize = 261;
/// The longest response, in bytes, with its status word.
pub const BCAST_MAX_RESPONSE: usize = 258;
/// Room for the longest PIN and its NUL.
pub const BCAST_PIN_SIZE: usize = 9;
/// The highest value of any `max_*` field.
pub const BCAST_MAX_LIMIT: u32 = 16777216;
const _: () = assert!(BCAST_MAX_RESPONSE == bcast_card::MAX_RESPONSE);

/// The card speaks T=0. The library sends GET RESPONSE itself.
pub const BCAST_CARD_T0: u32 = 0;
/// The card speaks T=1, or its driver takes whole APDUs.
pub const BCAST_CARD_T1: u32 = 1;

/// `BCAST_LIMITS_FIRMWARE` on bare metal, and otherwise `BCAST_LIMITS_HOST`.
pub const BCAST_LIMITS_DEFAULT: u32 = 0;
/// Limits for a receiver with megabytes to spare.
pub const BCAST_LIMITS_HOST: u32 = 1;
/// Limits for a heap of some kilobytes.
pub const BCAST_LIMITS_FIRMWARE: u32 = 2;

/// The PIN that opens the card.
pub const BCAST_PIN_CARD: u32 = 1;
/// The PIN that lifts a parental block.
pub const BCAST_PIN_PARENTAL: u32 = 2;

/// Clear content goes to a file, a pipe or the network. It is the default, as the output that the rules allow least.
pub const BCAST_OUTPUT_EXPORT: u32 = 0;
/// Clear content goes over a protected digital link.
pub const BCAST_OUTPUT_PROTECTED_LINK: u32 = 1;
/// Clear content goes to the device's own screen and speaker. The caller answers for it that it goes no further.
pub const BCAST_OUTPUT_RENDERER: u32 = 2;

/// Exchanges one APDU, and stores the response with its status word. `response` has `BCAST_MAX_RESPONSE` bytes.
///
/// Returns `BCAST_OK`, or one of `BCAST_ERR_CARD_RESET`, `_CARD_REMOVED`, `_NO_CARD`, `_CARD_IN_USE`, `_CARD_MUTE`,
/// `_CANCELLED`, `_NO_CARD_SERVICE` and `_NO_READER`. Any other number means `BCAST_ERR_CARD_DRIVER`.
/// Both buffers are the library's, and may hold a PIN or a key: keep no copy.
pub type bcast_transmit = Option<
    unsafe extern "C" fn(
        context: *mut c_void,
        command: *const u8,
        command_length: usize,
        response: *mut u8,
        response_length: *mut usize,
    ) -> i32,
>;

/// Writes the `BCAST_PIN_*` asked for into `pin`, which has `BCAST_PIN_SIZE` zeroed bytes, and returns true; or
/// returns false to go without. `tries_left` is -1 if the card does not tell. The library wipes `pin`.
pub type bcast_ask_pin =
    Option<unsafe extern "C" fn(context: *mut c_void, kind: u32, tries_left: i32, pin: *mut c_char) -> bool>;

/// Receives the card's last word on each LTKM, in the order of pushing. A `reply` that is not null is a verification
/// or reporting message to return to the issuer; it is valid during the call only.
pub type bcast_ltkm_done =
    Option<unsafe extern "C" fn(context: *mut c_void, status: bcast_status, reply: *const u8, reply_length: usize)>;

/// How to make a terminal. A `max_*` of 0 is the value that `limits` gives it.
#[repr(C)]
#[derive(Debug, Clone, Copy, Default)]
pub struct bcast_terminal_config {
    /// `sizeof(bcast_terminal_config)`.
    pub struct_size: usize,
    /// Handed to the three callbacks. It must stay valid until the terminal and its streams are freed.
    pub context: *mut c_void,
    /// With it, calls block on the card. Without it they return `BCAST_PENDING`: see `bcast_card_poll`.
    pub transmit: bcast_transmit,
    /// Without it, a blocking terminal has no PINs, and `bcast_card_poll` asks for those of any other.
    pub ask_pin: bcast_ask_pin,
    /// May be null.
    pub ltkm_done: bcast_ltkm_done,
    /// `BCAST_CARD_T0` or `BCAST_CARD_T1`.
    pub card_protocol: u32,
    /// A `BCAST_LIMITS_*`, for the terminal and its streams.
    pub limits: u32,
    /// TEKs that are held, wanted or have an STKM waiting; also the KIDs that each stream maps.
    pub max_keys: u32,
    /// Of those, the ones that only a broadcast STKM has named.
    pub max_unproven_keys: u32,
    /// Different STKMs kept for one TEK.
    pub max_stkms_per_key: u32,
    /// Broadcast STKMs remembered by digest, at 8 bytes each.
    pub max_sightings: u32,
    /// Service keys remembered; also the LTKMs that may wait for the card.
    pub max_services: u32,
    /// The longest key message, in bytes.
    pub max_message_bytes: u32,
}
growing!(bcast_terminal_config, max_message_bytes: u32);

/// How to make a stream. A `max_*` of 0 is the value that the terminal's `limits` gives it.
#[repr(C)]
#[derive(Debug, Clone, Copy, Default)]
pub struct bcast_stream_config {
    /// `sizeof(bcast_stream_config)`.
    pub struct_size: usize,
    /// Handed to `key_sink`. It must stay valid until the stream is freed.
    pub context: *mut c_void,
    /// Where `bcast_stream_load_key` and `bcast_stream_load_segment_keys` put keys. May be null.
    pub key_sink: bcast_key_sink,
    /// A `BCAST_OUTPUT_*`. A key whose usage rules forbid it is neither used nor given to the sink.
    pub output: u32,
    /// Tracks in a `moov`.
    pub max_tracks: u32,
    /// Sample entries in a track.
    pub max_sample_entries: u32,
    /// `seig` entries in a track or a track fragment.
    pub max_groups: u32,
    /// Distinct keys in one call.
    pub max_keys: u32,
    /// Samples in one `moov` or `moof`.
    pub max_samples: u32,
    /// `mdat` boxes in one buffer, and separate stretches of protected samples in one `moov` or `moof`.
    pub max_chunks: u32,
    /// Subsamples given to `bcast_stream_decrypt_sample`; by default as many as `max_chunks`.
    pub max_subsamples: u32,
}
growing!(bcast_stream_config, max_subsamples: u32);

fn set_limits(limits: &mut [(&mut usize, u32)]) -> Checked<()> {
    for (limit, wanted) in limits {
        match *wanted {
            0 => {}
            1..=BCAST_MAX_LIMIT => **limit = *wanted as usize,
            _ => return Err(BCAST_ERR_ARGUMENT),
        }
    }
    Ok(())
}

/// The value that a constant stands for.
pub(crate) fn choose<T: Copy>(constant: u32, values: &[T]) -> Checked<T> {
    values.get(constant as usize).copied().ok_or(BCAST_ERR_ARGUMENT)
}

impl bcast_terminal_config {
    fn is_small(&self) -> Checked<bool> {
        choose(self.limits, &[cfg!(target_os = "none"), false, true])
    }

    pub(crate) fn protocol(&self) -> Checked<Protocol> {
        choose(self.card_protocol, &[Protocol::T0, Protocol::T1])
    }

    pub(crate) fn key_limits(&self) -> Checked<Limits> {
        let mut limits = if self.is_small()? { Limits::SMALL } else { Limits::default() };
        set_limits(&mut [
            (&mut limits.keys, self.max_keys),
            (&mut limits.unproven_keys, self.max_unproven_keys),
            (&mut limits.stkms_per_key, self.max_stkms_per_key),
            (&mut limits.sightings, self.max_sightings),
            (&mut limits.services, self.max_services),
            (&mut limits.message_bytes, self.max_message_bytes),
        ])?;
        Ok(limits)
    }
}

impl bcast_stream_config {
    pub(crate) fn output(&self) -> Checked<Output> {
        choose(self.output, &[Output::Export, Output::ProtectedLink, Output::Renderer])
    }

    /// The decryptor's limits, and that on subsamples.
    pub(crate) fn media_limits(&self, terminal: &bcast_terminal_config) -> Checked<(bcast_media::Limits, usize)> {
        let mut limits = if terminal.is_small()? { bcast_media::Limits::FIRMWARE } else { bcast_media::Limits::HOST };
        set_limits(&mut [
            (&mut limits.tracks, self.max_tracks),
            (&mut limits.sample_entries, self.max_sample_entries),
            (&mut limits.groups, self.max_groups),
            (&mut limits.keys, self.max_keys),
            (&mut limits.samples, self.max_samples),
            (&mut limits.chunks, self.max_chunks),
        ])?;
        let mut subsamples = limits.chunks;
        set_limits(&mut [(&mut subsamples, self.max_subsamples)])?;
        Ok((limits, subsamples))
    }
}
