use bcast_mikey::{Kid, Protection, StkmKid, TrafficProtocol};

/// Why the terminal has no key to give, for now or for good.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Refusal {
    /// The card has yet to be asked, or to answer. Serve [`Terminal::poll_card`](crate::Terminal::poll_card), then ask again.
    #[error(
        "the card has not yet been asked for key {0}; wait, and if it lasts the key stream is flooded with false STKMs"
    )]
    Pending(StkmKid),
    /// The card refused, or could not be reached.
    #[error("{error} [key {id}]")]
    Card {
        /// The key asked for.
        id: StkmKid,
        /// What the card said.
        error: bcast_card::Error,
    },
    /// Nothing maps this KID to an STKM_KID.
    #[error("nothing maps KID {0} to a Smartcard Profile key; the service may be for another key system")]
    Unmapped(Kid),
    /// The media's key is not a Smartcard Profile key.
    #[error("the media names a key of the OMA DRM Profile, which no smartcard holds")]
    OtherProfile,
    /// An explicit mapping lists a different number of KIDs and STKM_KIDs, so none of it can be trusted.
    #[error(
        "the mapping lists {kids} KIDs but {stkm_kids} STKM_KIDs (BCAST 1.3, 6.15.2.3); the packager must correct it"
    )]
    MappingCounts {
        /// In the `pssh` box or the `KidList`.
        kids: usize,
        /// In `obpd`.
        stkm_kids: usize,
    },
    /// The `obpd` box that should say where the key is cannot be read.
    #[error("the Smartcard Profile signalling is damaged: {0}")]
    Signalling(bcast_media::Fault),
    /// No STKM has come for the key.
    #[error("no STKM has come for key {0}; check that the service's key messages are given or can be reached")]
    NoStkm(StkmKid),
    /// The key's STKMs are of a protocol version that must be ignored.
    #[error(
        "the STKM for key {id} has protocol version {version}, and only version 0 is supported; a newer terminal is needed"
    )]
    UnknownVersion {
        /// The key.
        id: StkmKid,
        /// The version.
        version: u8,
    },
    /// A key message cannot be read.
    #[error(transparent)]
    Message(#[from] bcast_mikey::Error),
    /// A key message is longer than [`Limits::message_bytes`](crate::Limits::message_bytes).
    #[error("the key message has {length} bytes, over the limit of {limit}; is it a key message?")]
    MessageTooLong {
        /// Its length.
        length: usize,
        /// The limit.
        limit: usize,
    },
    /// More LTKMs wait than [`Limits::services`](crate::Limits::services).
    #[error("too many LTKMs wait for the card; let it answer, then give this one again")]
    TooManyLtkms,
    /// The key has outlived its lifetime, and no new STKM has come.
    #[error("key {0} has expired; its media came later than the key's lifetime allows")]
    Expired(StkmKid),
    /// The STKM is for another kind of encryption than the media has.
    #[error(
        "key {id} is for {stkm}, but the media is encrypted with {media}; the broadcaster must correct one of them"
    )]
    WrongProtocol {
        /// The key.
        id: StkmKid,
        /// What its STKM says.
        stkm: TrafficProtocol,
        /// What the media needs.
        media: TrafficProtocol,
    },
    /// The TEK is wrapped under a Terminal Binding Key that this terminal lacks.
    #[error("the programme is bound to terminals that hold Terminal Binding Key {0}; get that key from the provider")]
    NoTbk(u32),
    /// The TEK is wrapped under a Terminal Binding Key that nothing names.
    #[error("the programme is bound to a Terminal Binding Key, and nothing says which; give exactly that one key")]
    UnnamedTbk,
    /// The usage rules forbid the output asked for.
    #[error("the usage rules forbid this output ({0}); watch it on the device, or record it encrypted")]
    Forbidden(Protection),
}

impl Refusal {
    /// Whether a key message that is still to come, or the card's return, could lift the refusal.
    pub fn may_pass(&self) -> bool {
        use Refusal::*;
        matches!(
            self,
            Pending(_) | Card { .. } | Unmapped(_) | NoStkm(_) | UnknownVersion { .. } | Message(_) | Expired(_)
        )
    }
}
