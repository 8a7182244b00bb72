//! From the XML tree to the model, handing down what each level inherits.

mod descriptors;
pub(crate) mod node;
mod sea;
mod segment_info;

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bcast_text::xml::Document;
use url::Url;

use self::descriptors::Descriptors;
use self::node::Node;
use self::segment_info::SegmentInfo;
use crate::limits::{MAX_BASE_URLS, MAX_INHERITED_BYTES, MAX_REPRESENTATIONS, MAX_URL_LENGTH};
use crate::representation::{Common, Inner, Timing};
use crate::resource::{Bases, join};
use crate::time::format_duration;
use crate::{Error, Level, Mpd, Period, PeriodKey, Protection, RemoteElement, Representation, RepresentationKey};

pub(crate) use self::descriptors::is_authentication;

/// The link that stands for no element at all (ISO/IEC 23009-1, 5.5.3).
const RESOLVE_TO_ZERO: &str = "urn:mpeg:dash:resolve-to-zero:2013";

/// What an element hands down to its children.
#[derive(Clone)]
struct Scope {
    bases: Bases,
    base_time_offset: Duration,
    segments: SegmentInfo,
    common: Common,
    protection: Protection,
}

#[derive(Default)]
struct Parser {
    descriptors: Descriptors,
    representations: usize,
    inherited_bytes: usize,
}

pub(crate) fn mpd(bytes: &[u8], url: &Url) -> Result<Mpd, Error> {
    let document = Document::parse(bytes)?;
    let root = Node::new(&document.root, &document.source);
    if !root.element.is("MPD") {
        return Err(Error::NotMpd { root: root.place().element });
    }
    let kind = |text: &str| ["static", "dynamic"].iter().position(|kind| kind.eq_ignore_ascii_case(text));
    let location =
        |node: Node| join(url, node.element.text()).map_err(|e| node.place().not_a_url(node.element.text(), e));
    let mut mpd = Mpd {
        url: url.clone(),
        dynamic: root.read("type", "static or dynamic", kind)? == Some(1),
        availability_start_time: root.date("availabilityStartTime")?,
        availability_end_time: root.date("availabilityEndTime")?,
        publish_time: root.date("publishTime").unwrap_or_default(),
        duration: root.duration("mediaPresentationDuration")?,
        minimum_update_period: root.duration("minimumUpdatePeriod")?,
        time_shift_buffer_depth: root.duration("timeShiftBufferDepth")?,
        suggested_presentation_delay: root.duration("suggestedPresentationDelay")?,
        locations: root.children("Location").take(MAX_BASE_URLS).map(location).collect::<Result<_, _>>()?,
        periods: Vec::new(),
        remote_elements: Vec::new(),
        warnings: Vec::new(),
        text: document.source.as_str().into(),
    };
    find_remote_elements(root, &mut mpd.remote_elements);

    let mut parser = Parser::default();
    let outside = Scope {
        bases: Bases { first: Arc::new(url.clone()), others: Arc::new([]) },
        base_time_offset: Duration::ZERO,
        segments: SegmentInfo::with_depth(mpd.time_shift_buffer_depth),
        common: Common::default(),
        protection: Protection::default(),
    };
    let scope = parser.enter(root, Level::Mpd, &outside)?;
    let nodes: Vec<_> = present(root, "Period").collect();
    let mut periods = place_periods(&nodes, mpd.duration)?;
    for (period, node) in periods.iter_mut().zip(nodes) {
        let timing = Timing {
            dynamic: mpd.dynamic,
            period_start: period.start,
            period_duration: period.duration,
            availability_start: mpd.availability_start_time,
            availability_end: mpd.availability_end_time,
        };
        period.representations = parser.period(node, &period.key, timing, &scope)?;
    }
    Ok(Mpd { periods, warnings: parser.descriptors.warnings, ..mpd })
}

fn present<'a>(parent: Node<'a>, name: &'static str) -> impl Iterator<Item = Node<'a>> {
    parent.children(name).filter(|child| child.text("href") != Some(RESOLVE_TO_ZERO))
}

fn find_remote_elements(parent: Node, found: &mut Vec<RemoteElement>) {
    for name in ["Period", "AdaptationSet", "Representation", "SegmentList"] {
        for child in present(parent, name) {
            if let Some(href) = child.text("href") {
                found.push(RemoteElement { element: name.into(), line: child.element.line, href: href.into() });
            }
            find_remote_elements(child, found);
        }
    }
}

/// Gives each Period its start, duration and key (ISO/IEC 23009-1, 5.3.2.1).
fn place_periods(nodes: &[Node], total: Option<Duration>) -> Result<Vec<Period>, Error> {
    let mut periods = Vec::new();
    let mut next_start = Some(Duration::ZERO);
    let mut seen = HashMap::new();
    for node in nodes {
        let (start, duration) = (node.duration("start")?.or(next_start), node.duration("duration")?);
        next_start = start.zip(duration).map(|(start, duration)| start.saturating_add(duration));
        let id = node.short("id")?.map(str::to_owned);
        let name = id.clone().unwrap_or_else(|| format!("at {}", start.map_or("no time".into(), format_duration)));
        let uses = seen.entry(name.clone()).and_modify(|uses| *uses += 1).or_insert(1usize);
        let key = PeriodKey(if *uses == 1 { name } else { format!("{name} ({uses})") }.into());
        periods.push(Period { key, id, start, duration, representations: Vec::new(), line: node.element.line });
    }
    let mut end = total;
    for (period, node) in periods.iter_mut().zip(nodes).rev() {
        if let Some((start, end)) = period.start.zip(end) {
            let late = || node.invalid("start", "no later than the next Period's start and the presentation's end");
            let room = end.checked_sub(start).or(period.duration.filter(|_| Some(end) == total)).ok_or_else(late)?;
            period.duration = Some(period.duration.map_or(room, |stated| stated.min(room)));
        }
        end = period.start;
    }
    Ok(periods)
}

impl Parser {
    fn period(
        &mut self,
        node: Node,
        key: &PeriodKey,
        timing: Timing,
        above: &Scope,
    ) -> Result<Vec<Representation>, Error> {
        let period = self.enter(node, Level::Period, above)?;
        let mut representations = Vec::new();
        let mut seen = HashMap::new();
        for (adaptation_set, set_node) in present(node, "AdaptationSet").enumerate() {
            let set = self.enter(set_node, Level::AdaptationSet, &period)?;
            for node in present(set_node, "Representation") {
                self.representations += 1;
                node.place().within(self.representations, MAX_REPRESENTATIONS, "Representations")?;
                let scope = self.enter(node, Level::Representation, &set)?;
                let id: Arc<str> = node.short("id")?.unwrap_or_default().into();
                let repeat = *seen.entry(id.clone()).and_modify(|uses| *uses += 1).or_insert(0);
                let longest_base = scope.bases.all().map(|base| base.as_str().len()).max().unwrap_or_default();
                self.charge(
                    node,
                    scope.segments.weight(longest_base, id.len()).saturating_mul(scope.bases.all().count()),
                )?;
                let addressing = scope.segments.addressing(node, timing, scope.base_time_offset)?;
                let representation = Representation(Arc::new(Inner {
                    key: RepresentationKey { period: key.clone(), id, repeat },
                    line: node.element.line,
                    offset: node.element.span.start,
                    adaptation_set,
                    bandwidth: node.number("bandwidth")?.unwrap_or_default(),
                    common: scope.common,
                    bases: scope.bases,
                    addressing,
                    timing,
                    protection: scope.protection,
                    finder: OnceLock::new(),
                }));
                segment_info::check_urls(node, &representation)?;
                representations.push(representation);
            }
        }
        Ok(representations)
    }

    fn enter(&mut self, node: Node, level: Level, above: &Scope) -> Result<Scope, Error> {
        let mut scope = above.clone();
        if let Some(first) = node.child("BaseURL") {
            scope.bases = self.bases(node, &above.bases)?;
            let offset = first.seconds("availabilityTimeOffset")?.unwrap_or_default();
            scope.base_time_offset = scope.base_time_offset.saturating_add(offset);
        }
        scope.segments.overlay(node, &scope.bases.first)?;
        let inherited = scope.common;
        scope.common = Common {
            mime_type: node.shared("mimeType").or(inherited.mime_type),
            codecs: node.shared("codecs").or(inherited.codecs),
            content_type: node.shared("contentType").or(inherited.content_type),
            language: node.shared("lang").or(inherited.language),
            width: node.number("width").unwrap_or_default().or(inherited.width),
            height: node.number("height").unwrap_or_default().or(inherited.height),
        };
        let declared = self.descriptors.declared(node, level, &scope.bases.first)?;
        let count = declared.descriptors.len();
        if count + declared.authenticity.len() > 0 {
            // Each descriptor may hold two URLs resolved against the base.
            self.charge(node, 2 * count * scope.bases.first.as_str().len())?;
            scope.protection.levels.push(Arc::new(declared));
        }
        Ok(scope)
    }

    fn bases(&mut self, parent: Node, above: &Bases) -> Result<Bases, Error> {
        let mut urls = Vec::new();
        for base in above.all() {
            for node in parent.children("BaseURL").take(MAX_BASE_URLS) {
                let text = node.element.text();
                let url = join(base, text).map_err(|cause| node.place().not_a_url(text, cause))?;
                node.place().within(url.as_str().len(), MAX_URL_LENGTH, "bytes")?;
                self.charge(node, url.as_str().len())?;
                if url.cannot_be_a_base() {
                    return Err(node.place().invalid(text, "a URL with a path"));
                }
                if urls.len() < MAX_BASE_URLS && !urls.contains(&url) {
                    urls.push(url);
                }
            }
        }
        let mut urls = urls.into_iter();
        Ok(Bases { first: urls.next().map_or_else(|| above.first.clone(), Arc::new), others: urls.collect() })
    }

    /// Inheritance multiplies: a small MPD could otherwise stand for gigabytes of URLs.
    fn charge(&mut self, node: Node, bytes: usize) -> Result<(), Error> {
        self.inherited_bytes = self.inherited_bytes.saturating_add(bytes);
        node.place().within(self.inherited_bytes, MAX_INHERITED_BYTES, "bytes of URLs, counting inherited ones")
    }
}
