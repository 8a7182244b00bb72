//! From a URL back to the segment: FLUTE names its objects by Content-Location.

use std::collections::HashMap;

use url::Url;

use crate::addressing::{Addressing, Media, Reference};
use crate::pattern::{Bound, Matcher, Pattern, comparable};
use crate::template::Template;
use crate::timeline::Slot;
use crate::{Found, Representation, Resource};

#[derive(Clone, Copy, Debug)]
enum Role {
    Init,
    Index,
    BitstreamSwitching,
    Media(u64),
    MediaIndex(u64),
}

/// A Representation's URLs, made ready for look-up on first use.
#[derive(Debug, Default)]
pub(crate) struct Finder {
    exact: HashMap<Vec<u8>, Vec<Role>>,
    media: Vec<Matcher>,
    index: Vec<Matcher>,
}

impl Finder {
    pub fn new(representation: &Representation) -> Self {
        let mut finder = Self::default();
        let Addressing { media, index, .. } = &representation.0.addressing;
        // The init segment and index of a whole file come with it.
        let whole = representation.segment(0).filter(|_| representation.is_whole_file()).map(|file| file.resource.url);
        for (resource, role) in [
            (representation.init(), Role::Init),
            (representation.index(), Role::Index),
            (representation.bitstream_switching(), Role::BitstreamSwitching),
        ] {
            finder.add(resource.filter(|resource| Some(&resource.url) != whole.as_ref()), role);
        }
        if let Media::Template(template) = media {
            finder.media = matchers(representation, template);
            if let Some(Reference::Template(template)) = index
                && template.varies()
            {
                finder.index = matchers(representation, template);
            }
        } else {
            for segment in representation.segments() {
                finder.add(Some(segment.resource), Role::Media(segment.position));
                finder.add(segment.index, Role::MediaIndex(segment.position));
            }
        }
        finder
    }

    fn add(&mut self, resource: Option<Resource>, role: Role) {
        for url in resource.iter().flat_map(|resource| std::iter::once(&resource.url).chain(&resource.alternatives)) {
            self.exact.entry(comparable(url)).or_default().push(role);
        }
    }

    pub fn find(&self, representation: &Representation, url: &Url) -> Vec<Found> {
        let url = comparable(url);
        if let Some(roles) = self.exact.get(&url) {
            let found = |role: &Role| match *role {
                Role::Init => representation.init().map(Found::Init),
                Role::Index => representation.index().map(Found::Index),
                Role::BitstreamSwitching => representation.bitstream_switching().map(Found::BitstreamSwitching),
                Role::Media(position) => representation.segment(position).map(Found::Media),
                Role::MediaIndex(position) => representation.segment(position)?.index.map(Found::Index),
            };
            return roles.iter().filter_map(found).collect();
        }
        let search = |matchers: &[Matcher]| {
            matchers.iter().find_map(|matcher| segment_for(representation, matcher.matches(&url)?))
        };
        let index = || match search(&self.index)? {
            Found::Media(segment) | Found::Unlisted(segment) => segment.index.map(Found::Index),
            _ => None,
        };
        search(&self.media).or_else(index).into_iter().collect()
    }
}

fn matchers(representation: &Representation, template: &Template) -> Vec<Matcher> {
    let values = representation.values(0, 0);
    let patterns = representation.base_urls().filter_map(|base| Pattern::new(template, &values, base));
    patterns.map(|pattern| Matcher::new(&pattern)).collect()
}

fn segment_for(representation: &Representation, Bound { number, time }: Bound) -> Option<Found> {
    let Addressing { timeline, start_number, end_number, .. } = &representation.0.addressing;
    let position = match (time, number) {
        (Some(time), _) => timeline.count_before_time(time),
        (None, Some(number)) => timeline.count_before_number(number, *start_number),
        (None, None) => 0,
    };
    if let Some(segment) = representation.segment(position)
        && time.is_none_or(|time| time == segment.time)
        && number.is_none_or(|number| number == segment.number)
    {
        return Some(Found::Media(segment));
    }
    let timing = representation.0.timing;
    let nothing_listed =
        || Slot { number: *start_number, time: representation.presentation_time_offset(), duration: 0 };
    let slot = match time {
        _ if !timing.dynamic => return None,
        _ if timeline.len() == 0 => nothing_listed(),
        Some(time) => timeline.estimate_by_time(time, *start_number)?,
        None => timeline.estimate_by_number(number?, *start_number)?,
    };
    let slot = Slot { number: number.unwrap_or(slot.number), time: time.unwrap_or(slot.time), ..slot };
    // Periods often share a template, so a segment belongs to the one that holds its middle.
    let middle = slot.time.saturating_add(slot.duration / 2);
    let inside = middle >= representation.presentation_time_offset()
        && timing.period_duration.is_none_or(|length| middle < representation.first_time_from(length))
        && end_number.is_none_or(|last| slot.number <= last)
        && (time.is_some() || slot.number >= *start_number || slot.time < timeline.slot(0, *start_number)?.time);
    representation.build(slot.number.saturating_sub(*start_number), slot).filter(|_| inside).map(Found::Unlisted)
}
