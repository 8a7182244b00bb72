//! What the network sees.

use std::{fmt, net::SocketAddr};

use bcast_mikey::{KeyDomain, SekId, StkmKid};
use bcast_uicc::Report;

/// One thing that happened. Subscribers are named by their IMSI. It shows as a line for a log, without secrets.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// The BSF took a card's AUTS.
    Resynchronised(String),
    /// The BSF and a card agreed a key.
    Bootstrapped(String),
    /// A subscriber registered for a service.
    Registered(String, String),
    /// A subscriber left a service.
    Deregistered(String, String),
    /// The issuer sent an LTKM.
    LtkmSent {
        /// To whom.
        imsi: String,
        /// The key's domain.
        domain: KeyDomain,
        /// The key.
        sek: SekId,
        /// Where it was pushed to, if it was not in a reply.
        pushed_to: Option<SocketAddr>,
    },
    /// The issuer got a good verification.
    Verified {
        /// From whom.
        imsi: String,
        /// The key of the LTKM that it answers.
        sek: SekId,
        /// The consumption report in it.
        report: Option<Report>,
    },
    /// The STKM server gave an STKM.
    StkmServed(StkmKid),
    /// A request was refused.
    Refused {
        /// The HTTP status.
        status: u16,
        /// Why.
        reason: &'static str,
    },
}

impl fmt::Display for Event {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Resynchronised(imsi) => write!(f, "BSF: took the sequence number of {imsi}"),
            Self::Bootstrapped(imsi) => write!(f, "BSF: bootstrapped {imsi}"),
            Self::Registered(imsi, service) => write!(f, "issuer: registered {imsi} for {service:?}"),
            Self::Deregistered(imsi, service) => write!(f, "issuer: deregistered {imsi} from {service:?}"),
            Self::LtkmSent { imsi, domain, sek, pushed_to } => {
                write!(f, "issuer: sent {imsi} an LTKM for {domain} {sek}")?;
                pushed_to.map_or(Ok(()), |address| write!(f, " over UDP to {address}"))
            }
            Self::Verified { imsi, sek, report } => {
                write!(f, "issuer: {imsi} verified an LTKM for {sek}")?;
                report.map_or(Ok(()), |it| {
                    write!(f, "; policy {} has count {} and purse {}", it.policy, it.count, it.purse)
                })
            }
            Self::StkmServed(id) => write!(f, "STKM server: sent {id}"),
            Self::Refused { status, reason } => write!(f, "refused with {status}: {reason}"),
        }
    }
}
