//! DASH manifests: where the segments are, when they appear, and how they are protected.
//!
//! [`Mpd::parse`] flattens an MPD into [`Representation`]s that know their [`Segment`]s and their [`Protection`]:
//! Common Encryption, the [`smartcard`] profile, [`sea`] and [`playready`]. [`Layout`] gives each URL a safe path in an
//! output folder; [`Mpd::rewrite`] and [`Recording`] write the MPD that goes with that folder.
//! The crate does no I/O and reads no clock.
//!
//! ```
//! use bcast_dash::{Layout, Mpd, Url};
//!
//! let text = r#"<MPD mediaPresentationDuration="PT5S"><Period><AdaptationSet>
//!   <ContentProtection schemeIdUri="urn:mpeg:dash:mp4protection:2011" value="cenc"/>
//!   <SegmentTemplate duration="2" media="$RepresentationID$/$Number%03d$.m4s"/>
//!   <Representation id="video"/>
//! </AdaptationSet></Period></MPD>"#;
//! let mpd = Mpd::parse(text.as_bytes(), &Url::parse("https://example.com/tv/a.mpd")?)?;
//! let video = &mpd.periods[0].representations[0];
//! assert_eq!((video.segment_count(), video.protection().scheme()), (Some(3), Some("cenc")));
//!
//! let layout = Layout::new(&mpd)?;
//! let last = video.segment(2).unwrap();
//! assert_eq!(layout.path(&last.resource.url), "video/003.m4s");
//! assert!(!mpd.rewrite(&|url| layout.path(url)).finish()?.contains("ContentProtection"));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod addressing;
mod cipher;
mod error;
mod layout;
pub mod limits;
mod locate;
mod mpd;
mod parse;
mod pattern;
pub mod playready;
mod protection;
mod representation;
mod resource;
mod rewrite;
pub mod sea;
pub mod smartcard;
mod template;
mod time;
mod timeline;

pub use error::{Error, Place};
pub use layout::Layout;
pub use mpd::{Mpd, Period, PeriodKey, RemoteElement};
pub use protection::{Descriptor, Level, Mp4Protection, Protection, System, system_name};
pub use representation::{Representation, RepresentationKey};
pub use resource::{ByteRange, Found, Resource, Segment};
pub use rewrite::{Recording, Rewrite};
pub use url::Url;
