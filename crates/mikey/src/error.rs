/// Why a key message could not be read, opened or written.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The message ends inside a field.
    #[error("the MIKEY message is cut off in its {part}, at byte {offset}; get a whole copy")]
    Truncated {
        /// What was being read.
        part: &'static str,
        /// Where, from the start of the message, or of the extension or key data that `part` names.
        offset: usize,
    },
    /// A field has a value that this profile does not use.
    #[error("the MIKEY message has {field} {value}, which MBMS and BCAST do not use; is it an LTKM or STKM?")]
    Unsupported {
        /// The field.
        field: &'static str,
        /// Its value.
        value: usize,
    },
    /// Bytes other than zero padding follow the last payload.
    #[error("the MIKEY message ends at byte {offset}, but more follows; give each message by itself")]
    Trailing {
        /// Where the message ends.
        offset: usize,
    },
    /// A payload or field that this kind of message needs is absent.
    #[error("the MIKEY message has no {0}; is it the right kind of key message?")]
    Missing(&'static str),
    /// A payload is there twice, or after the one that must be last.
    #[error("the MIKEY message has a repeated or misplaced {0}; its sender must correct it")]
    Misplaced(&'static str),
    /// The BCAST extension is of a later protocol version, and must be ignored (BCAST 1.3, 7.3).
    #[error("the key message has protocol version {0}, and only version 0 is supported; it is ignored")]
    Version(u8),
    /// The key travels unencrypted or unauthenticated.
    #[error("the key message has a null cipher or MAC, so it is refused; its sender must seal it")]
    Unsealed,
    /// The message was altered, or sealed under another key.
    #[error("the key message's MAC is wrong: it was altered, or sealed under another key")]
    Mac,
    /// A value is too large for its field.
    #[error("the {0} does not fit its field in a MIKEY message; use a smaller one")]
    TooLarge(&'static str),
}
