//! A Representation's segment information, with all that it inherits.

use std::sync::Arc;
use std::time::Duration;

use crate::ByteRange;
use crate::template::Template;
use crate::timeline::Timeline;

/// A URL as the MPD writes it. An empty one is the base URL itself.
#[derive(Clone, Debug)]
pub(crate) enum Reference {
    Plain(Arc<str>, Option<ByteRange>),
    Template(Arc<Template>),
}

/// A `SegmentURL` element.
#[derive(Clone, Debug)]
pub(crate) struct Listed {
    pub media: String,
    pub range: Option<ByteRange>,
    pub index: Option<String>,
    pub index_range: Option<ByteRange>,
}

#[derive(Clone, Debug)]
pub(crate) enum Media {
    /// `SegmentBase`, or a bare `BaseURL`.
    WholeFile,
    Template(Arc<Template>),
    List(Arc<[Listed]>),
}

#[derive(Debug)]
pub(crate) struct Addressing {
    pub media: Media,
    pub init: Option<Reference>,
    pub index: Option<Reference>,
    pub bitstream_switching: Option<Reference>,
    pub index_range: Option<ByteRange>,
    pub timeline: Arc<Timeline>,
    pub timescale: u64,
    pub presentation_time_offset: u64,
    pub start_number: u64,
    pub end_number: Option<u64>,
    /// [`Duration::MAX`] stands for `INF`.
    pub availability_time_offset: Duration,
    pub time_shift_buffer_depth: Option<Duration>,
}
