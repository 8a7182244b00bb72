//! Why no service key came.

use std::fmt;

/// The server at the other end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Party {
    /// The operator's bootstrapping server.
    Bsf,
    /// The key issuer.
    Issuer,
}

impl fmt::Display for Party {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if *self == Self::Bsf { "BSF" } else { "issuer" })
    }
}

/// The kinds of failure that a program treats differently.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ErrorClass {
    /// A server did not deliver.
    Network,
    /// The subscriber has no right to the key.
    NoKey,
    /// Trouble with the card or its reader, or a wrong PIN.
    Card,
    /// One end could not prove itself to the other.
    Integrity,
    /// A URL or a reply is malformed or unsupported.
    Malformed,
}

/// A failure of bootstrapping or subscription.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The card refused or failed.
    #[error(transparent)]
    Card(#[from] bcast_card::Error),
    /// The URL cannot be used.
    #[error("the {party}'s address {url:?} is not an http or https URL without a user name; correct it")]
    BadUrl {
        /// Whose it is.
        party: Party,
        /// The URL.
        url: String,
    },
    /// The request failed.
    #[error("the {party} at {url} did not answer: {cause}")]
    Unreachable {
        /// Who was asked.
        party: Party,
        /// Where.
        url: String,
        /// The HTTP client's words.
        cause: String,
    },
    /// An HTTP status that has no variant of its own. Redirects are among them.
    #[error("the {party} at {url} answered with HTTP status {status}; check the address, or try later")]
    Status {
        /// Who was asked.
        party: Party,
        /// Where.
        url: String,
        /// The status.
        status: u16,
    },
    /// The reply breaks the protocol.
    #[error("the {party}'s reply is not usable: {problem}; check that the address is the {party}'s")]
    Malformed {
        /// Who sent it.
        party: Party,
        /// What is wrong.
        problem: &'static str,
    },
    /// The BSF does not serve this card.
    #[error("the BSF does not accept this card (HTTP status 403); check that it is the card's operator's BSF")]
    UnknownSubscriber,
    /// The server does not accept our proof, even with a fresh key.
    #[error("the {0} does not accept the card's fresh key; check that issuer, BSF and card belong to one operator")]
    NotAuthenticated(Party),
    /// The card refuses the BSF's sequence numbers even after it has told the BSF its own.
    #[error("the BSF's sequence number stays out of step with the card's; try later, or tell the operator")]
    OutOfStep,
    /// `rspauth` is wrong, or the BSF left it out.
    #[error("the {0}'s reply fails its integrity check (rspauth); it was altered, or is not from the {0}")]
    ReplyNotAuthentic(Party),
    /// The issuer claims a name that is not the one expected.
    #[error(
        "the issuer at {expected} calls itself {claimed}; use that name in its URL, or give it as the issuer's name"
    )]
    WrongIssuer {
        /// The URL's host, or the name given.
        expected: String,
        /// The name in its realm.
        claimed: String,
    },
    /// The issuer will not give the key or the service.
    #[error(
        "the issuer does not offer this service or key to this card (HTTP status {status}); subscribe with the provider"
    )]
    NotEntitled {
        /// The status.
        status: u16,
    },
    /// The system has no random numbers, or the socket for pushed LTKMs failed.
    #[error("{0}")]
    System(String),
}

impl Error {
    /// The kind of failure.
    pub fn class(&self) -> ErrorClass {
        match self {
            Self::Card(error) => match error.class() {
                bcast_card::ErrorClass::NoKey => ErrorClass::NoKey,
                bcast_card::ErrorClass::Card => ErrorClass::Card,
                bcast_card::ErrorClass::Integrity => ErrorClass::Integrity,
                bcast_card::ErrorClass::Malformed => ErrorClass::Malformed,
            },
            Self::BadUrl { .. } | Self::Malformed { .. } => ErrorClass::Malformed,
            Self::Unreachable { .. } | Self::Status { .. } | Self::OutOfStep | Self::System(_) => ErrorClass::Network,
            Self::UnknownSubscriber | Self::NotEntitled { .. } | Self::NotAuthenticated(_) => ErrorClass::NoKey,
            Self::ReplyNotAuthentic(_) | Self::WrongIssuer { .. } => ErrorClass::Integrity,
        }
    }
}
