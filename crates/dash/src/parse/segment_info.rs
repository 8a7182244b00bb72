//! `SegmentBase`, `SegmentList` and `SegmentTemplate`, whose attributes are inherited one by one.

use std::sync::Arc;
use std::time::Duration;

use url::Url;

use super::node::{Attribute, Node};
use crate::addressing::{Addressing, Listed, Media, Reference};
use crate::limits::MAX_TEMPLATE_WIDTH;
use crate::representation::Timing;
use crate::resource::join;
use crate::template::{PER_REPRESENTATION, PER_SEGMENT, Template, Variable};
use crate::timeline::{Entry, Timeline};
use crate::{ByteRange, Error, Representation, time};

#[derive(Clone, Copy, Default, PartialEq)]
enum Kind {
    #[default]
    Base,
    List,
    Template,
}

#[derive(Clone, Default)]
pub(super) struct SegmentInfo {
    kind: Kind,
    media: Option<Arc<Template>>,
    list: Option<Arc<[Listed]>>,
    list_bytes: usize,
    init: Option<Reference>,
    index: Option<Reference>,
    bitstream_switching: Option<Reference>,
    index_range: Option<ByteRange>,
    timeline: Option<Arc<Timeline>>,
    duration: Option<u64>,
    timescale: Option<u64>,
    presentation_time_offset: Option<u64>,
    start_number: Option<u64>,
    end_number: Option<u64>,
    availability_time_offset: Option<Duration>,
    time_shift_buffer_depth: Option<Duration>,
}

fn set<T>(slot: &mut Option<T>, value: Option<T>) {
    if value.is_some() {
        *slot = value;
    }
}

impl SegmentInfo {
    pub fn with_depth(time_shift_buffer_depth: Option<Duration>) -> Self {
        Self { time_shift_buffer_depth, ..Self::default() }
    }

    /// Lays the segment information of `parent` over what was inherited.
    pub fn overlay(&mut self, parent: Node, base: &Url) -> Result<(), Error> {
        for (name, kind) in
            [("SegmentBase", Kind::Base), ("SegmentList", Kind::List), ("SegmentTemplate", Kind::Template)]
        {
            if let Some(node) = parent.child(name) {
                // A SegmentBase under a list or template only adds to it, unless it indexes a file of its own.
                if kind != Kind::Base || node.text("indexRange").is_some() && parent.child("BaseURL").is_some() {
                    self.kind = kind;
                }
                self.overlay_one(node, base)?;
            }
        }
        Ok(())
    }

    fn overlay_one(&mut self, node: Node, base: &Url) -> Result<(), Error> {
        set(&mut self.timescale, node.positive("timescale")?);
        set(&mut self.presentation_time_offset, node.number("presentationTimeOffset")?);
        set(&mut self.start_number, node.number("startNumber")?);
        set(&mut self.end_number, node.number("endNumber")?);
        set(&mut self.index_range, node.range("indexRange")?);
        set(&mut self.availability_time_offset, node.seconds("availabilityTimeOffset")?);
        set(&mut self.time_shift_buffer_depth, node.duration("timeShiftBufferDepth")?);
        if let Some(duration) = node.number("duration")?.filter(|duration| *duration > 0) {
            (self.duration, self.timeline) = (Some(duration), None);
        }
        set(&mut self.timeline, node.child("SegmentTimeline").map(timeline).transpose()?.map(Arc::new));
        set(&mut self.media, node.template("media", PER_SEGMENT)?.map(Arc::new));
        let initialization = node.spelling(["initialization", "initialisation"]);
        set(&mut self.init, reference(node, initialization, PER_REPRESENTATION, "Initialization", base)?);
        set(&mut self.index, reference(node, "index", PER_SEGMENT, "RepresentationIndex", base)?);
        let switching = reference(node, "bitstreamSwitching", PER_REPRESENTATION, "BitstreamSwitching", base)?;
        set(&mut self.bitstream_switching, switching);
        if node.child("SegmentURL").is_some() {
            let list: Arc<[Listed]> =
                node.children("SegmentURL").map(|url| listed(url, base)).collect::<Result<_, _>>()?;
            self.list_bytes = list.iter().map(|url| url.media.len() + url.index.as_ref().map_or(0, String::len)).sum();
            self.list = Some(list);
        }
        Ok(())
    }

    /// At most how many bytes one Representation's URLs come to under one base URL, a template counting once.
    pub fn weight(&self, base: usize, id: usize) -> usize {
        let template =
            |template: &Template| base + template.source.len() + template.fields().count() * id.max(MAX_TEMPLATE_WIDTH);
        let fixed =
            [&self.init, &self.index, &self.bitstream_switching].into_iter().flatten().map(|found| match found {
                Reference::Plain(text, _) => base + text.len(),
                Reference::Template(found) => template(found),
            });
        fixed.sum::<usize>().saturating_add(match (self.kind, &self.media, &self.list) {
            (Kind::Template, Some(media), _) => template(media),
            (Kind::List, _, Some(list)) => list.len().saturating_mul(base).saturating_add(self.list_bytes),
            _ => base,
        })
    }

    pub fn addressing(&self, node: Node, timing: Timing, base_time_offset: Duration) -> Result<Addressing, Error> {
        let media = match (self.kind, &self.media) {
            (Kind::Template, Some(template)) => Media::Template(template.clone()),
            (Kind::Template, None) if node.child("BaseURL").is_none() => {
                return Err(node.missing("SegmentTemplate@media"));
            }
            (Kind::List, _) => Media::List(self.list.clone().unwrap_or_else(|| Arc::new([]))),
            _ => Media::WholeFile,
        };
        let timescale = self.timescale.unwrap_or(1);
        let zero = self.presentation_time_offset.unwrap_or_default();
        let whole_period = timing.period_duration.map_or(0, |length| time::to_ticks(length, timescale));
        let single = || Arc::new(Timeline::single(zero, whole_period));
        let timeline = match (&media, &self.timeline, self.duration) {
            (Media::WholeFile, ..) => single(),
            (_, Some(timeline), _) => timeline.clone(),
            (_, None, Some(duration)) => Arc::new(Timeline::regular(zero, duration)),
            // The standard wants a duration here, but a list is complete without one.
            (Media::List(list), ..) if list.len() > 1 => {
                Arc::new(Timeline::regular(zero, whole_period / list.len() as u64))
            }
            _ => single(),
        };
        Ok(Addressing {
            media,
            init: self.init.clone(),
            index: self.index.clone(),
            bitstream_switching: self.bitstream_switching.clone(),
            index_range: self.index_range,
            timeline,
            timescale,
            presentation_time_offset: zero,
            start_number: self.start_number.unwrap_or(1),
            end_number: self.end_number,
            availability_time_offset: self
                .availability_time_offset
                .unwrap_or_default()
                .saturating_add(base_time_offset),
            time_shift_buffer_depth: self.time_shift_buffer_depth,
        })
    }
}

/// Makes sure now that every template gives URLs, so that no segment can go missing in silence later.
pub(super) fn check_urls(node: Node, representation: &Representation) -> Result<(), Error> {
    let Addressing { media, init, index, bitstream_switching, timeline, start_number, .. } =
        &representation.0.addressing;
    let mut templates: Vec<_> = [init, index, bitstream_switching]
        .into_iter()
        .filter_map(|reference| match reference {
            Some(Reference::Template(template)) => Some(template),
            _ => None,
        })
        .collect();
    let count = representation.segment_count();
    if let Media::Template(template) = media {
        // A variable is lost in a fragment, or in a folder that `..` leaves again.
        let url = |at| join(&representation.0.bases.first, &template.expand(&representation.values(at, at))).ok();
        if count.is_none_or(|count| count > 1) && url(1).is_some_and(|first| Some(first) == url(2)) {
            return Err(
                node.missing("$Number$ or $Time$ in SegmentTemplate@media, without which its segments have one URL")
            );
        }
        templates.push(template);
    }
    if count.is_some_and(|count| count > 0 && timeline.slot(count - 1, *start_number).is_none()) {
        return Err(node.missing("a startNumber that leaves its segment numbers within 64 bits"));
    }
    for (template, extreme) in templates.into_iter().flat_map(|template| [(template, 0), (template, u64::MAX)]) {
        let text = template.expand(&representation.values(extreme, extreme));
        representation.0.bases.first.join(&text).map_err(|cause| node.place().not_a_url(&text, cause))?;
    }
    Ok(())
}

/// A URL reference as written, once it is known to resolve.
fn url_text<'a>(node: Node<'a>, name: &'static str, base: &Url) -> Attribute<&'a str> {
    node.url(name, base)?;
    Ok(node.text(name))
}

fn reference(
    node: Node,
    attribute: &'static str,
    allowed: &[Variable],
    child: &'static str,
    base: &Url,
) -> Attribute<Reference> {
    if let Some(template) = node.template(attribute, allowed)? {
        return Ok(Some(Reference::Template(Arc::new(template))));
    }
    let Some(child) = node.child(child) else { return Ok(None) };
    Ok(Some(Reference::Plain(url_text(child, "sourceURL", base)?.unwrap_or_default().into(), child.range("range")?)))
}

fn listed(node: Node, base: &Url) -> Result<Listed, Error> {
    Ok(Listed {
        media: url_text(node, "media", base)?.unwrap_or_default().into(),
        range: node.range("mediaRange")?,
        index: url_text(node, "index", base)?.map(Into::into),
        index_range: node.range("indexRange")?,
    })
}

fn timeline(node: Node) -> Result<Timeline, Error> {
    let mut timeline = Timeline::default();
    for s in node.children("S") {
        if s.number("k")?.is_some_and(|k| k > 1) {
            return Err(Error::Unsupported { place: s.at("k"), what: "a segment sequence" });
        }
        let entry = Entry {
            time: s.number("t")?,
            number: s.number("n")?,
            duration: s.number("d")?.ok_or_else(|| s.missing("the attribute d"))?,
            repeat: s.parsed::<i64>("r", "a whole number")?.unwrap_or_default().try_into().ok(),
        };
        timeline.push(entry).map_err(|(attribute, expected)| s.invalid(attribute, expected))?;
    }
    Ok(timeline)
}
