//! The last failure of a terminal: its details, and its reason in words.

use crate::{
    arguments::{BufferOut, StructOut, growing},
    bcast_status::{self, *},
    bcast_terminal, codes,
    terminal::inspect,
};
use ::bcast_terminal::Refusal;
use bcast_card::{Error as CardError, RawStatus};
use bcast_media::{Fault, Reason};
use core::{ffi::c_char, fmt};

/// Kept as a value, so that firmware that never asks for the words does not link them.
#[derive(Debug, Clone)]
pub(crate) enum Failure {
    /// The code says it all.
    Code(bcast_status),
    Refusal(Refusal),
    Card(CardError),
    Media(Fault),
    Cipher(Reason),
}

macro_rules! failure_from {
    ($($variant:ident($type:ty)),*) => {$(
        impl From<$type> for Failure {
            fn from(cause: $type) -> Self {
                Self::$variant(cause)
            }
        }
    )*};
}
failure_from!(Code(bcast_status), Refusal(Refusal), Card(CardError), Media(Fault), Cipher(Reason));

impl From<bcast_card::OutOfTurn> for Failure {
    fn from(_: bcast_card::OutOfTurn) -> Self {
        BCAST_ERR_OUT_OF_TURN.into()
    }
}

impl Failure {
    pub fn status(&self) -> bcast_status {
        match self {
            Self::Code(status) => *status,
            Self::Refusal(refusal) => codes::of_refusal(refusal),
            Self::Card(error) => codes::of_card(error),
            Self::Media(Fault { reason, .. }) | Self::Cipher(reason) => codes::of_media(reason),
        }
    }

    fn details(&self) -> bcast_failure {
        let mut details = bcast_failure { status: self.status() as i32, ..bcast_failure::NONE };
        match self {
            Self::Card(error) => details.add_card(error),
            Self::Refusal(refusal) => details.add_refusal(refusal),
            Self::Media(fault) => details.offset = i64::try_from(fault.offset).unwrap_or(-1),
            Self::Code(_) | Self::Cipher(_) => {}
        }
        details
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if cfg!(all(target_os = "none", not(feature = "sentences"))) {
            let name = crate::status::name_with_nul(self.status() as i32);
            return f.write_str(str::from_utf8(name.strip_suffix(b"\0").unwrap_or(name)).unwrap_or_default());
        }
        match self {
            Self::Refusal(refusal) => refusal.fmt(f),
            Self::Card(error) => error.fmt(f),
            Self::Media(fault) => fault.fmt(f),
            Self::Cipher(reason) => reason.fmt(f),
            Self::Code(status) => f.write_str(match status {
                BCAST_OK => "nothing has failed",
                BCAST_PENDING => "the card has yet to answer; drive it",
                BCAST_ERR_SINK_REFUSED => "the key sink did not take the key",
                BCAST_ERR_NULL => "a pointer argument is null",
                BCAST_ERR_ARGUMENT => "an argument is out of range or misaligned; see bcast.h",
                BCAST_ERR_STRUCT_SIZE => "a struct_size is wrong; set it to the struct's sizeof",
                BCAST_ERR_NEWER_CALLER => "a struct sets a field that this library lacks; zero it, or upgrade",
                BCAST_ERR_BUFFER_TOO_SMALL => "the buffer is too small; give the size reported",
                BCAST_ERR_OUT_OF_TURN => "the card is not waiting for this call; follow bcast_card_poll",
                BCAST_ERR_NO_SINK => "the stream has no key sink; set one in its config",
                BCAST_ERR_PIN_FORMAT => "a PIN is 4 to 8 digits; give it again",
                BCAST_ERR_ENCODING => "the text is neither base64 nor hex; give the element's whole content",
                BCAST_ERR_SAVED_KEYS => "the saved keys are damaged or of a later format; subscribe again",
                _ => "the library has a bug; free the terminal, and report it",
            }),
        }
    }
}

/// The details of a failure. A number that does not apply is -1.
#[repr(C)]
#[derive(Debug, Clone, Copy, Default)]
pub struct bcast_failure {
    /// `sizeof(bcast_failure)`.
    pub struct_size: usize,
    /// The `bcast_status` that the call returned; `BCAST_OK` if none has failed.
    pub status: i32,
    /// The card's status word, such as 0x9865.
    pub status_word: i32,
    /// The status inside the card's BCAST answer.
    pub card_status: i32,
    /// After a wrong PIN, the tries that are left.
    pub tries_left: i32,
    /// After a parental block, the rating system.
    pub rating_type: i32,
    /// After a parental block, the programme's rating.
    pub rating: i32,
    /// After a parental block, the level that the card grants.
    pub rating_granted: i32,
    /// After `BCAST_ERR_OUTPUT_FORBIDDEN`, the content's `BCAST_PROTECTION_*`.
    pub protection: i32,
    /// Whether `stkm_kid` is set.
    pub has_stkm_kid: bool,
    /// The key that was refused.
    pub stkm_kid: [u8; 9],
    /// Whether a new LTKM from the issuer could lift the refusal.
    pub needs_ltkm: bool,
    /// Whether the card was out of reach, and the terminal will try it again by itself.
    pub transient: bool,
    /// After `BCAST_ERR_NO_TBK`, the ID of the Terminal Binding Key.
    pub tbk_id: i64,
    /// For damaged media, the byte offset of the fault in its file.
    pub offset: i64,
}
growing!(bcast_failure, offset: i64);

impl bcast_failure {
    const NONE: Self = Self {
        struct_size: 0,
        status: 0,
        status_word: -1,
        card_status: -1,
        tries_left: -1,
        rating_type: -1,
        rating: -1,
        rating_granted: -1,
        protection: -1,
        has_stkm_kid: false,
        stkm_kid: [0; 9],
        needs_ltkm: false,
        transient: false,
        tbk_id: -1,
        offset: -1,
    };

    fn add_refusal(&mut self, refusal: &Refusal) {
        use Refusal::*;
        if let Pending(id)
        | NoStkm(id)
        | Expired(id)
        | Card { id, .. }
        | UnknownVersion { id, .. }
        | WrongProtocol { id, .. } = refusal
        {
            (self.has_stkm_kid, self.stkm_kid) = (true, id.to_bytes());
        }
        match refusal {
            Card { error, .. } => self.add_card(error),
            NoTbk(id) => self.tbk_id = (*id).into(),
            Forbidden(protection) => self.protection = *protection as i32,
            _ => {}
        }
    }

    fn add_card(&mut self, error: &CardError) {
        (self.needs_ltkm, self.transient) = (error.needs_ltkm(), error.is_transient());
        match error.raw_status() {
            Some(RawStatus::Word(word)) => self.status_word = word.0.into(),
            Some(RawStatus::Bcast(status)) => self.card_status = status.into(),
            None => {}
        }
        match *error {
            CardError::WrongPin { tries_left: Some(tries), .. } => self.tries_left = tries.into(),
            CardError::PinBlocked | CardError::ParentalPinBlocked => self.tries_left = 0,
            CardError::ParentalBlock(Some(rated)) | CardError::ParentalPinNeeded(Some(rated)) => {
                self.rating_type = rated.rating_type.into();
                (self.rating, self.rating_granted) = (rated.value.into(), rated.granted.into());
            }
            _ => {}
        }
    }
}

/// The details of the last call that failed on this terminal or one of its streams. This call does not change them.
///
/// Ownership: `failure` is the caller's. Threading: one thread at a time for the terminal and its streams.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bcast_terminal_failure(
    terminal: *const bcast_terminal,
    failure: *mut bcast_failure,
) -> bcast_status {
    // SAFETY: the crate's contract.
    unsafe {
        inspect(terminal, &mut |last| {
            StructOut::new(failure)?.fill(&last.details());
            Ok(())
        })
    }
}

/// The same failure as an English sentence with its cause and remedy. It never holds a key or a PIN.
/// A bare-metal build without the feature `sentences` gives the code's name instead.
///
/// `text` always ends in NUL; if it is too small it holds the start. `needed`, which may be null, gets the size of
/// the whole with its NUL. With a `capacity` of 0, `text` may be null.
///
/// Ownership: `text` is the caller's. Threading: one thread at a time for the terminal and its streams.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bcast_terminal_reason(
    terminal: *const bcast_terminal,
    text: *mut c_char,
    capacity: usize,
    needed: *mut usize,
) -> bcast_status {
    // SAFETY: the crate's contract.
    unsafe { inspect(terminal, &mut |last| BufferOut::new(text.cast(), capacity, needed)?.put_text(last)) }
}
