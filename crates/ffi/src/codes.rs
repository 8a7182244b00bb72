//! Which code stands for which refusal.
//!
//! The last arm of each match is for variants still to come; clippy reports one as soon as it exists.
#![warn(clippy::wildcard_enum_match_arm)]

use crate::bcast_status::{self, *};
use bcast_card::{PinKind, Purse, TransportError};
use bcast_media::Reason;
use bcast_terminal::Refusal;

pub(crate) fn of_refusal(refusal: &Refusal) -> bcast_status {
    use Refusal::*;
    match refusal {
        Pending(_) => BCAST_PENDING,
        Card { error, .. } => of_card(error),
        Message(error) => of_message(error),
        Unmapped(_) => BCAST_ERR_UNMAPPED_KID,
        OtherProfile => BCAST_ERR_OTHER_PROFILE,
        MappingCounts { .. } => BCAST_ERR_MAPPING_COUNTS,
        Signalling(_) => BCAST_ERR_SIGNALLING,
        NoStkm(_) => BCAST_ERR_NO_STKM,
        UnknownVersion { .. } => BCAST_ERR_PROTOCOL_VERSION,
        MessageTooLong { .. } => BCAST_ERR_MESSAGE_TOO_LONG,
        TooManyLtkms => BCAST_ERR_TOO_MANY_LTKMS,
        Expired(_) => BCAST_ERR_KEY_EXPIRED,
        WrongProtocol { .. } => BCAST_ERR_WRONG_PROTOCOL,
        NoTbk(_) => BCAST_ERR_NO_TBK,
        UnnamedTbk => BCAST_ERR_UNNAMED_TBK,
        Forbidden(_) => BCAST_ERR_OUTPUT_FORBIDDEN,
        _ => BCAST_ERR_OTHER,
    }
}

fn of_message(error: &bcast_mikey::Error) -> bcast_status {
    use bcast_mikey::Error::*;
    match error {
        Truncated { .. } => BCAST_ERR_MESSAGE_TRUNCATED,
        Unsupported { .. } => BCAST_ERR_MESSAGE_UNSUPPORTED,
        Trailing { .. } => BCAST_ERR_MESSAGE_TRAILING,
        Missing(_) => BCAST_ERR_MESSAGE_INCOMPLETE,
        Misplaced(_) => BCAST_ERR_MESSAGE_MISORDERED,
        Version(_) => BCAST_ERR_PROTOCOL_VERSION,
        Unsealed => BCAST_ERR_MESSAGE_UNSEALED,
        Mac => BCAST_ERR_WRONG_MAC,
        TooLarge(_) => BCAST_ERR_MESSAGE_FIELD_TOO_LARGE,
        _ => BCAST_ERR_OTHER,
    }
}

pub(crate) fn of_card(error: &bcast_card::Error) -> bcast_status {
    use bcast_card::Error::*;
    match error {
        Message(error) => of_message(error),
        Transport(error) => of_transport(error),
        NotSubscribed => BCAST_ERR_NOT_SUBSCRIBED,
        KeyNotValid => BCAST_ERR_KEY_NOT_VALID,
        NoCredit(purse) => match purse {
            Purse::Live => BCAST_ERR_LIVE_PURSE_LOW,
            Purse::Playback => BCAST_ERR_PLAYBACK_PURSE_LOW,
            Purse::User => BCAST_ERR_USER_PURSE_LOW,
        },
        NoPlaybacksLeft => BCAST_ERR_NO_PLAYBACKS_LEFT,
        NoKeysLeft => BCAST_ERR_NO_KEYS_LEFT,
        ParentalBlock(_) => BCAST_ERR_PARENTAL_BLOCK,
        ParentalPinNeeded(_) => BCAST_ERR_PARENTAL_PIN_NEEDED,
        ParentalPinNotSet => BCAST_ERR_PARENTAL_PIN_NOT_SET,
        ParentalPinBlocked => BCAST_ERR_PARENTAL_PIN_BLOCKED,
        Blackout => BCAST_ERR_BLACKOUT,
        SecureChannelRequired => BCAST_ERR_SECURE_CHANNEL_REQUIRED,
        LocationCheckRequired => BCAST_ERR_LOCATION_CHECK_REQUIRED,
        PolicyUnsupported(_) => BCAST_ERR_POLICY_UNSUPPORTED,
        UnknownSmk => BCAST_ERR_UNKNOWN_SMK,
        StaleLtkm => BCAST_ERR_STALE_LTKM,
        NothingToDelete => BCAST_ERR_NOTHING_TO_DELETE,
        NotBootstrapped => BCAST_ERR_NOT_BOOTSTRAPPED,
        NoTrafficKey => BCAST_ERR_NO_TRAFFIC_KEY,
        Refused(_) => BCAST_ERR_CARD_REFUSED,
        WrongMac => BCAST_ERR_WRONG_MAC,
        NetworkNotAuthentic => BCAST_ERR_NETWORK_NOT_AUTHENTIC,
        MessageRejected => BCAST_ERR_MESSAGE_REJECTED,
        TooLong { .. } => BCAST_ERR_MESSAGE_TOO_LONG_FOR_CARD,
        NoApplication => BCAST_ERR_NO_APPLICATION,
        Unsupported => BCAST_ERR_CARD_UNSUPPORTED,
        PinNeeded => BCAST_ERR_PIN_NEEDED,
        WrongPin { kind: PinKind::Parental, .. } => BCAST_ERR_WRONG_PARENTAL_PIN,
        WrongPin { .. } => BCAST_ERR_WRONG_PIN,
        WrongPuk { .. } => BCAST_ERR_WRONG_PUK,
        PinBlocked => BCAST_ERR_PIN_BLOCKED,
        CardFull(_) => BCAST_ERR_CARD_FULL,
        CardChanged => BCAST_ERR_CARD_CHANGED,
        ForeignKeys => BCAST_ERR_FOREIGN_KEYS,
        KeysNotSaved(_) => BCAST_ERR_KEYS_NOT_SAVED,
        AnswerLost => BCAST_ERR_ANSWER_LOST,
        MalformedAnswer(_) => BCAST_ERR_ANSWER_MALFORMED,
        AnswerTooLong => BCAST_ERR_ANSWER_TOO_LONG,
        Status { .. } => BCAST_ERR_CARD_STATUS,
        _ => BCAST_ERR_OTHER,
    }
}

fn of_transport(error: &TransportError) -> bcast_status {
    use TransportError::*;
    match error {
        Reset => BCAST_ERR_CARD_RESET,
        Removed => BCAST_ERR_CARD_REMOVED,
        NoCard => BCAST_ERR_NO_CARD,
        NoService => BCAST_ERR_NO_CARD_SERVICE,
        NoReader => BCAST_ERR_NO_READER,
        UnknownReader { .. } => BCAST_ERR_UNKNOWN_READER,
        SeveralReaders(_) => BCAST_ERR_SEVERAL_READERS,
        InUse => BCAST_ERR_CARD_IN_USE,
        Unresponsive => BCAST_ERR_CARD_MUTE,
        Cancelled => BCAST_ERR_CANCELLED,
        Failed(_) => BCAST_ERR_CARD_DRIVER,
        _ => BCAST_ERR_OTHER,
    }
}

/// What a card driver means by the code that it returns.
pub(crate) fn to_transport(code: i32) -> TransportError {
    use TransportError::*;
    let mut named = [Reset, Removed, NoCard, NoService, NoReader, InUse, Unresponsive, Cancelled].into_iter();
    named.find(|error| of_transport(error) as i32 == code).unwrap_or_else(|| Failed("see the driver's own log".into()))
}

pub(crate) fn of_media(reason: &Reason) -> bcast_status {
    use Reason::*;
    match reason {
        NotIsoBmff => BCAST_ERR_NOT_MP4,
        Truncated => BCAST_ERR_MEDIA_TRUNCATED,
        BadHeader => BCAST_ERR_BOX_HEADER,
        OverrunsParent => BCAST_ERR_BOX_OVERRUN,
        TooShort => BCAST_ERR_BOX_TOO_SHORT,
        MissingBox(_) => BCAST_ERR_BOX_MISSING,
        BadField(_) => BCAST_ERR_BOX_FIELD,
        NoInitSegment => BCAST_ERR_NO_INIT_SEGMENT,
        UndescribedMedia => BCAST_ERR_UNDESCRIBED_MEDIA,
        UnknownTrack(_) => BCAST_ERR_UNKNOWN_TRACK,
        ClearInitSegment => BCAST_ERR_CLEAR_INIT_SEGMENT,
        UnknownSampleEntry(_) => BCAST_ERR_UNKNOWN_SAMPLE_ENTRY,
        UnknownGroup(_) => BCAST_ERR_UNKNOWN_GROUP,
        NoIvs => BCAST_ERR_NO_IVS,
        IvsMismatch => BCAST_ERR_IVS_MISMATCH,
        SubsamplesMismatch { .. } => BCAST_ERR_SUBSAMPLES_MISMATCH,
        SamplesOutsideMedia => BCAST_ERR_SAMPLES_OUTSIDE_MEDIA,
        SamplesOverlap => BCAST_ERR_SAMPLES_OVERLAP,
        PartialBlock(_) => BCAST_ERR_PARTIAL_BLOCK,
        UnsupportedVersion(_) => BCAST_ERR_BOX_VERSION,
        UnsupportedScheme(_) => BCAST_ERR_SCHEME_UNSUPPORTED,
        Unsupported(_) => BCAST_ERR_MEDIA_UNSUPPORTED,
        OverLimit { .. } => BCAST_ERR_OVER_LIMIT,
        BadPadding => BCAST_ERR_BAD_PADDING,
        BadTag => BCAST_ERR_BAD_TAG,
        WrongLength { .. } => BCAST_ERR_WRONG_LENGTH,
        _ => BCAST_ERR_OTHER,
    }
}
