//! The result codes and their names.

use core::ffi::c_char;

/// The result of a call. A code keeps its number and meaning for ever; later versions may add codes.
///
/// The hundreds give the kind: 1 internal, 2 wrong usage, 3 malformed, unsupported or over a limit, 4 no key,
/// 5 card trouble, 6 integrity, 7 forbidden by the usage rules.
#[repr(i32)]
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum bcast_status {
    /// Done.
    BCAST_OK = 0,
    /// The card has yet to answer. Drive it, or wait for `bcast_terminal_tick`'s time, then call again.
    BCAST_PENDING = 1,
    /// A bug in the library. The terminal is unusable from now on; free it.
    BCAST_ERR_INTERNAL = 100,
    /// A refusal that has no code yet. Its reason says more.
    BCAST_ERR_OTHER = 101,
    /// The key sink did not take the key.
    BCAST_ERR_SINK_REFUSED = 102,
    /// A pointer is null.
    BCAST_ERR_NULL = 200,
    /// A constant, length or limit is out of range, or a pointer is misaligned.
    BCAST_ERR_ARGUMENT = 201,
    /// A `struct_size` is too small or was not set.
    BCAST_ERR_STRUCT_SIZE = 202,
    /// A struct sets a field that this version of the library lacks.
    BCAST_ERR_NEWER_CALLER = 203,
    /// The result does not fit the buffer.
    BCAST_ERR_BUFFER_TOO_SMALL = 204,
    /// A callback called into its own terminal.
    BCAST_ERR_BUSY = 205,
    /// The card exchange is not waiting for this call.
    BCAST_ERR_OUT_OF_TURN = 206,
    /// The stream has no key sink.
    BCAST_ERR_NO_SINK = 207,
    /// A PIN is not 4 to 8 digits. It was not sent.
    BCAST_ERR_PIN_FORMAT = 208,
    /// Too many LTKMs wait for the card.
    BCAST_ERR_TOO_MANY_LTKMS = 209,
    /// The key message is cut off.
    BCAST_ERR_MESSAGE_TRUNCATED = 300,
    /// The key message has a value that MBMS and BCAST do not use.
    BCAST_ERR_MESSAGE_UNSUPPORTED = 301,
    /// More follows the key message.
    BCAST_ERR_MESSAGE_TRAILING = 302,
    /// The key message lacks a payload.
    BCAST_ERR_MESSAGE_INCOMPLETE = 303,
    /// The key message has a repeated or misplaced payload.
    BCAST_ERR_MESSAGE_MISORDERED = 304,
    /// The key message has a null cipher or MAC.
    BCAST_ERR_MESSAGE_UNSEALED = 305,
    /// A value does not fit its field in a key message.
    BCAST_ERR_MESSAGE_FIELD_TOO_LARGE = 306,
    /// The key message is over the terminal's limit.
    BCAST_ERR_MESSAGE_TOO_LONG = 307,
    /// The key message is longer than a card takes.
    BCAST_ERR_MESSAGE_TOO_LONG_FOR_CARD = 308,
    /// The card cannot read the key message.
    BCAST_ERR_MESSAGE_REJECTED = 309,
    /// The `obpd` box is damaged.
    BCAST_ERR_SIGNALLING = 310,
    /// The mapping lists different numbers of KIDs and STKM_KIDs.
    BCAST_ERR_MAPPING_COUNTS = 311,
    /// The STKM is for another kind of encryption than the media has.
    BCAST_ERR_WRONG_PROTOCOL = 312,
    /// Text is neither base64 nor hex.
    BCAST_ERR_ENCODING = 313,
    /// The saved keys are damaged, or of a later format.
    BCAST_ERR_SAVED_KEYS = 314,
    /// The media is not MP4 or DCF.
    BCAST_ERR_NOT_MP4 = 330,
    /// The media is cut short.
    BCAST_ERR_MEDIA_TRUNCATED = 331,
    /// A box header is not valid.
    BCAST_ERR_BOX_HEADER = 332,
    /// A box runs past the one that holds it.
    BCAST_ERR_BOX_OVERRUN = 333,
    /// A box is too short for its fields.
    BCAST_ERR_BOX_TOO_SHORT = 334,
    /// A required box is absent.
    BCAST_ERR_BOX_MISSING = 335,
    /// A field is not valid.
    BCAST_ERR_BOX_FIELD = 336,
    /// A fragment came before its init segment.
    BCAST_ERR_NO_INIT_SEGMENT = 337,
    /// No `moov` or `moof` describes the media data.
    BCAST_ERR_UNDESCRIBED_MEDIA = 338,
    /// The track is not in the init segment.
    BCAST_ERR_UNKNOWN_TRACK = 339,
    /// The fragment is encrypted but its init segment is clear.
    BCAST_ERR_CLEAR_INIT_SEGMENT = 340,
    /// The sample entry is not in the init segment.
    BCAST_ERR_UNKNOWN_SAMPLE_ENTRY = 341,
    /// A `seig` group is not described.
    BCAST_ERR_UNKNOWN_GROUP = 342,
    /// Protected samples have no IVs.
    BCAST_ERR_NO_IVS = 343,
    /// The IVs do not match the samples.
    BCAST_ERR_IVS_MISMATCH = 344,
    /// The subsamples do not cover their sample exactly.
    BCAST_ERR_SUBSAMPLES_MISMATCH = 345,
    /// Samples lie outside the media data.
    BCAST_ERR_SAMPLES_OUTSIDE_MEDIA = 346,
    /// Protected samples overlap.
    BCAST_ERR_SAMPLES_OVERLAP = 347,
    /// The data is not a whole number of AES blocks.
    BCAST_ERR_PARTIAL_BLOCK = 348,
    /// A box's version is not supported.
    BCAST_ERR_BOX_VERSION = 349,
    /// The protection scheme is not supported.
    BCAST_ERR_SCHEME_UNSUPPORTED = 350,
    /// The media uses another feature that is not supported.
    BCAST_ERR_MEDIA_UNSUPPORTED = 351,
    /// The media is over one of the stream's limits.
    BCAST_ERR_OVER_LIMIT = 352,
    /// No STKM has come for the key.
    BCAST_ERR_NO_STKM = 400,
    /// Nothing maps the KID to a Smartcard Profile key.
    BCAST_ERR_UNMAPPED_KID = 401,
    /// The key is of the OMA DRM Profile.
    BCAST_ERR_OTHER_PROFILE = 402,
    /// The key message is of a later protocol version.
    BCAST_ERR_PROTOCOL_VERSION = 403,
    /// The key has outlived its lifetime.
    BCAST_ERR_KEY_EXPIRED = 404,
    /// The terminal lacks the Terminal Binding Key named.
    BCAST_ERR_NO_TBK = 405,
    /// The key is bound to a Terminal Binding Key that nothing names.
    BCAST_ERR_UNNAMED_TBK = 406,
    /// The card has no key for the service.
    BCAST_ERR_NOT_SUBSCRIBED = 420,
    /// The subscription has run out, or allows no second viewing.
    BCAST_ERR_KEY_NOT_VALID = 421,
    /// The live purse has too little credit.
    BCAST_ERR_LIVE_PURSE_LOW = 422,
    /// The playback purse has too little credit.
    BCAST_ERR_PLAYBACK_PURSE_LOW = 423,
    /// The user purse has too little credit.
    BCAST_ERR_USER_PURSE_LOW = 424,
    /// The playback counter has run out.
    BCAST_ERR_NO_PLAYBACKS_LEFT = 425,
    /// The prepaid key counter has run out.
    BCAST_ERR_NO_KEYS_LEFT = 426,
    /// The rating is above the card's level, and no PIN lifts that.
    BCAST_ERR_PARENTAL_BLOCK = 427,
    /// The rating is above the card's level, and no parental PIN was given.
    BCAST_ERR_PARENTAL_PIN_NEEDED = 428,
    /// The rating is above the card's level, and the card has no parental PIN.
    BCAST_ERR_PARENTAL_PIN_NOT_SET = 429,
    /// The parental PIN has no tries left.
    BCAST_ERR_PARENTAL_PIN_BLOCKED = 430,
    /// The programme is blacked out here.
    BCAST_ERR_BLACKOUT = 431,
    /// The programme demands a secure channel to the card.
    BCAST_ERR_SECURE_CHANNEL_REQUIRED = 432,
    /// The programme demands a location check.
    BCAST_ERR_LOCATION_CHECK_REQUIRED = 433,
    /// The card does not know the LTKM's policy.
    BCAST_ERR_POLICY_UNSUPPORTED = 434,
    /// The LTKM is for another card or subscriber key.
    BCAST_ERR_UNKNOWN_SMK = 435,
    /// The card has already taken this LTKM or a later one. What it holds is unchanged.
    BCAST_ERR_STALE_LTKM = 436,
    /// The card holds no such key to delete.
    BCAST_ERR_NOTHING_TO_DELETE = 437,
    /// The card shares no key with the network yet.
    BCAST_ERR_NOT_BOOTSTRAPPED = 438,
    /// The STKM holds no TEK.
    BCAST_ERR_NO_TRAFFIC_KEY = 439,
    /// The card gave a BCAST status that has no code of its own.
    BCAST_ERR_CARD_REFUSED = 440,
    /// The card was reset.
    BCAST_ERR_CARD_RESET = 500,
    /// The card left the reader.
    BCAST_ERR_CARD_REMOVED = 501,
    /// The reader is empty.
    BCAST_ERR_NO_CARD = 502,
    /// Another program has the card to itself.
    BCAST_ERR_CARD_IN_USE = 503,
    /// The card does not answer.
    BCAST_ERR_CARD_MUTE = 504,
    /// The caller gave up on the card operation.
    BCAST_ERR_CANCELLED = 505,
    /// The smartcard service is not running.
    BCAST_ERR_NO_CARD_SERVICE = 506,
    /// No reader is connected.
    BCAST_ERR_NO_READER = 507,
    /// No reader has the name asked for.
    BCAST_ERR_UNKNOWN_READER = 508,
    /// More than one reader could be meant.
    BCAST_ERR_SEVERAL_READERS = 509,
    /// The card driver failed in another way.
    BCAST_ERR_CARD_DRIVER = 510,
    /// The card has neither a USIM nor a BSIM.
    BCAST_ERR_NO_APPLICATION = 520,
    /// The card lacks the function.
    BCAST_ERR_CARD_UNSUPPORTED = 521,
    /// The card wants its PIN, and none was given.
    BCAST_ERR_PIN_NEEDED = 522,
    /// The card's PIN is wrong. The same value is not presented again.
    BCAST_ERR_WRONG_PIN = 523,
    /// The parental PIN is wrong. The same value is not presented again.
    BCAST_ERR_WRONG_PARENTAL_PIN = 524,
    /// The unblocking code is wrong.
    BCAST_ERR_WRONG_PUK = 525,
    /// The card's PIN has no tries left.
    BCAST_ERR_PIN_BLOCKED = 526,
    /// The card has no room for another key.
    BCAST_ERR_CARD_FULL = 527,
    /// Another card is in the reader.
    BCAST_ERR_CARD_CHANGED = 528,
    /// The restored keys belong to another card.
    BCAST_ERR_FOREIGN_KEYS = 529,
    /// The keys kept in the terminal could not be saved.
    BCAST_ERR_KEYS_NOT_SAVED = 530,
    /// The card may have charged for the key, but its answer was lost.
    BCAST_ERR_ANSWER_LOST = 531,
    /// The card's answer breaks the protocol.
    BCAST_ERR_ANSWER_MALFORMED = 532,
    /// The card's answer is too long.
    BCAST_ERR_ANSWER_TOO_LONG = 533,
    /// The card gave a status word that has no code of its own.
    BCAST_ERR_CARD_STATUS = 534,
    /// The key message's MAC is wrong.
    BCAST_ERR_WRONG_MAC = 600,
    /// The network's challenge has a wrong MAC.
    BCAST_ERR_NETWORK_NOT_AUTHENTIC = 601,
    /// The padding is wrong after decryption.
    BCAST_ERR_BAD_PADDING = 602,
    /// The GCM tag does not match.
    BCAST_ERR_BAD_TAG = 603,
    /// The content decrypts to another length than it declares.
    BCAST_ERR_WRONG_LENGTH = 604,
    /// The usage rules forbid the stream's output.
    BCAST_ERR_OUTPUT_FORBIDDEN = 700,
}

/// The list is written a second time because cbindgen reads no macros. The compiler checks that it is whole.
macro_rules! names {
    ($($name:ident)*) => {
        const _: fn(bcast_status) = |status| match status { $(bcast_status::$name)|* => {} };
        const CODES: &[u16] = &[$(bcast_status::$name as u16),*];
        /// In the order of `CODES`, each with its NUL. A table of pointers would cost firmware a kilobyte more.
        const NAMES: &str = concat!($(stringify!($name), "\0"),*);
    };
}

names! {
    BCAST_OK BCAST_PENDING BCAST_ERR_INTERNAL BCAST_ERR_OTHER BCAST_ERR_SINK_REFUSED BCAST_ERR_NULL BCAST_ERR_ARGUMENT
    BCAST_ERR_STRUCT_SIZE BCAST_ERR_NEWER_CALLER BCAST_ERR_BUFFER_TOO_SMALL BCAST_ERR_BUSY BCAST_ERR_OUT_OF_TURN
    BCAST_ERR_NO_SINK BCAST_ERR_PIN_FORMAT BCAST_ERR_TOO_MANY_LTKMS BCAST_ERR_MESSAGE_TRUNCATED
    BCAST_ERR_MESSAGE_UNSUPPORTED BCAST_ERR_MESSAGE_TRAILING BCAST_ERR_MESSAGE_INCOMPLETE BCAST_ERR_MESSAGE_MISORDERED
    BCAST_ERR_MESSAGE_UNSEALED BCAST_ERR_MESSAGE_FIELD_TOO_LARGE BCAST_ERR_MESSAGE_TOO_LONG
    BCAST_ERR_MESSAGE_TOO_LONG_FOR_CARD BCAST_ERR_MESSAGE_REJECTED BCAST_ERR_SIGNALLING BCAST_ERR_MAPPING_COUNTS
    BCAST_ERR_WRONG_PROTOCOL BCAST_ERR_ENCODING BCAST_ERR_SAVED_KEYS BCAST_ERR_NOT_MP4 BCAST_ERR_MEDIA_TRUNCATED
    BCAST_ERR_BOX_HEADER BCAST_ERR_BOX_OVERRUN BCAST_ERR_BOX_TOO_SHORT BCAST_ERR_BOX_MISSING BCAST_ERR_BOX_FIELD
    BCAST_ERR_NO_INIT_SEGMENT BCAST_ERR_UNDESCRIBED_MEDIA BCAST_ERR_UNKNOWN_TRACK BCAST_ERR_CLEAR_INIT_SEGMENT
    BCAST_ERR_UNKNOWN_SAMPLE_ENTRY BCAST_ERR_UNKNOWN_GROUP BCAST_ERR_NO_IVS BCAST_ERR_IVS_MISMATCH
    BCAST_ERR_SUBSAMPLES_MISMATCH BCAST_ERR_SAMPLES_OUTSIDE_MEDIA BCAST_ERR_SAMPLES_OVERLAP BCAST_ERR_PARTIAL_BLOCK
    BCAST_ERR_BOX_VERSION BCAST_ERR_SCHEME_UNSUPPORTED BCAST_ERR_MEDIA_UNSUPPORTED BCAST_ERR_OVER_LIMIT
    BCAST_ERR_NO_STKM BCAST_ERR_UNMAPPED_KID BCAST_ERR_OTHER_PROFILE BCAST_ERR_PROTOCOL_VERSION BCAST_ERR_KEY_EXPIRED
    BCAST_ERR_NO_TBK BCAST_ERR_UNNAMED_TBK BCAST_ERR_NOT_SUBSCRIBED BCAST_ERR_KEY_NOT_VALID BCAST_ERR_LIVE_PURSE_LOW
    BCAST_ERR_PLAYBACK_PURSE_LOW BCAST_ERR_USER_PURSE_LOW BCAST_ERR_NO_PLAYBACKS_LEFT BCAST_ERR_NO_KEYS_LEFT
    BCAST_ERR_PARENTAL_BLOCK BCAST_ERR_PARENTAL_PIN_NEEDED BCAST_ERR_PARENTAL_PIN_NOT_SET
    BCAST_ERR_PARENTAL_PIN_BLOCKED BCAST_ERR_BLACKOUT BCAST_ERR_SECURE_CHANNEL_REQUIRED
    BCAST_ERR_LOCATION_CHECK_REQUIRED BCAST_ERR_POLICY_UNSUPPORTED BCAST_ERR_UNKNOWN_SMK BCAST_ERR_STALE_LTKM
    BCAST_ERR_NOTHING_TO_DELETE BCAST_ERR_NOT_BOOTSTRAPPED BCAST_ERR_NO_TRAFFIC_KEY BCAST_ERR_CARD_REFUSED
    BCAST_ERR_CARD_RESET BCAST_ERR_CARD_REMOVED BCAST_ERR_NO_CARD BCAST_ERR_CARD_IN_USE BCAST_ERR_CARD_MUTE
    BCAST_ERR_CANCELLED BCAST_ERR_NO_CARD_SERVICE BCAST_ERR_NO_READER BCAST_ERR_UNKNOWN_READER
    BCAST_ERR_SEVERAL_READERS BCAST_ERR_CARD_DRIVER BCAST_ERR_NO_APPLICATION BCAST_ERR_CARD_UNSUPPORTED
    BCAST_ERR_PIN_NEEDED BCAST_ERR_WRONG_PIN BCAST_ERR_WRONG_PARENTAL_PIN BCAST_ERR_WRONG_PUK BCAST_ERR_PIN_BLOCKED
    BCAST_ERR_CARD_FULL BCAST_ERR_CARD_CHANGED BCAST_ERR_FOREIGN_KEYS BCAST_ERR_KEYS_NOT_SAVED BCAST_ERR_ANSWER_LOST
    BCAST_ERR_ANSWER_MALFORMED BCAST_ERR_ANSWER_TOO_LONG BCAST_ERR_CARD_STATUS BCAST_ERR_WRONG_MAC
    BCAST_ERR_NETWORK_NOT_AUTHENTIC BCAST_ERR_BAD_PADDING BCAST_ERR_BAD_TAG BCAST_ERR_WRONG_LENGTH
    BCAST_ERR_OUTPUT_FORBIDDEN
}

/// The name of a `bcast_status`, such as "BCAST_ERR_NO_STKM", or "BCAST_UNKNOWN" for any other number.
///
/// Ownership: the string is static. Threading: any thread, at any time.
#[unsafe(no_mangle)]
pub extern "C" fn bcast_status_name(status: i32) -> *const c_char {
    name_with_nul(status).as_ptr().cast()
}

pub(crate) fn name_with_nul(status: i32) -> &'static [u8] {
    let names = NAMES.as_bytes().split_inclusive(|&byte| byte == 0);
    CODES.iter().zip(names).find(|&(&code, _)| i32::from(code) == status).map_or(b"BCAST_UNKNOWN\0", |(_, name)| name)
}

/// The library's version, such as "0.1.0".
///
/// Ownership: the string is static. Threading: any thread, at any time.
#[unsafe(no_mangle)]
pub extern "C" fn bcast_version() -> *const c_char {
    concat!(env!("CARGO_PKG_VERSION"), "\0").as_ptr().cast()
}
