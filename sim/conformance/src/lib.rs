//! A conformance laboratory for Smartcard Profile terminals and cards.
//!
//! A [`Catalogue`] holds requirements and the cases that check them. A [`Laboratory`] runs the cases against a
//! [`Terminal`] or a card and gives a [`Report`], or writes them out as files.
//!
//! ```
//! use bcast_conformance::{Catalogue, Laboratory, Verdict};
//!
//! let mut catalogue = Catalogue::built_in();
//! catalogue.select(&["KID-01", "CARD-STKM-01"], &[])?;
//! let report = Laboratory::new(catalogue).test_own_stack(|_| {})?;
//! assert_eq!(report.count(Verdict::Pass), 2);
//! assert!(report.to_junit().contains("KID-01"));
//! # Ok::<(), bcast_conformance::Error>(())
//! ```

mod card;
mod catalogue;
mod error;
mod export;
mod journal;
mod laboratory;
mod message;
mod report;
mod terminal;

pub use card::Risk;
pub use catalogue::{Basis, Case, Catalogue, Requirement, Subject};
pub use error::Error;
pub use journal::{Exchange, Peer, WatchedCard};
pub use laboratory::{Laboratory, Stop};
pub use report::{Check, Outcome, Report, Verdict};
pub use terminal::{Destination, Ending, OwnTerminal, Program, Task, Terminal, VirtualReader};
