//! Writes a Representation's URLs as relative references to the output's paths.

use url::Url;

use super::tree::Tag;
use crate::addressing::{Media, Reference};
use crate::layout::reference;
use crate::pattern::Pattern;
use crate::template::Template;
use crate::{ByteRange, Representation, Resource, Segment};

pub(super) const SEGMENT_INFO: [&str; 3] = ["SegmentBase", "SegmentList", "SegmentTemplate"];

pub(super) struct References<'a> {
    pub path_of: &'a dyn Fn(&Url) -> String,
    pub range_of: &'a dyn Fn(&Resource) -> Option<ByteRange>,
}

impl References<'_> {
    fn reference(&self, url: &Url) -> String {
        reference(&(self.path_of)(url))
    }

    fn range(&self, resource: &Resource) -> Option<ByteRange> {
        resource.range.map(|range| (self.range_of)(resource).unwrap_or(range))
    }

    /// Whether any of the Representation's byte ranges changes.
    pub fn moves(&self, representation: &Representation) -> bool {
        let listed = matches!(representation.0.addressing.media, Media::List(_)).then(|| representation.segments());
        let media = listed.into_iter().flatten().flat_map(|segment| [Some(segment.resource), segment.index]);
        let fixed = [representation.init(), representation.index(), representation.bitstream_switching()];
        media.chain(fixed).flatten().any(|resource| self.range(&resource) != resource.range)
    }

    /// A whole file is named by its Representation's `BaseURL`.
    pub fn add_base_url(&self, tag: &mut Tag, representation: &Representation) {
        if representation.is_whole_file() {
            let base = tag.relative("BaseURL").with_text(&self.reference(&representation.0.bases.first));
            tag.insert(base, &[&SEGMENT_INFO[..], &["SubRepresentation"]].concat());
        }
    }

    /// Adds the initialization, index and bitstream switching segments.
    pub fn add_fixed(&self, info: &mut Tag, representation: &Representation) {
        let own_file = representation.is_whole_file().then_some(&*representation.0.bases.first);
        // In the schema, only BitstreamSwitching comes after the timeline.
        for (resource, attribute, element, before) in [
            (representation.init(), "initialization", "Initialization", &["SegmentTimeline"][..]),
            (representation.index(), "index", "RepresentationIndex", &["SegmentTimeline"]),
            (representation.bitstream_switching(), "bitstreamSwitching", "BitstreamSwitching", &[]),
        ] {
            let Some(resource) = resource else { continue };
            let path = self.reference(&resource.url);
            if info.is("SegmentTemplate") && resource.range.is_none() {
                info.set(attribute, path.replace('$', "$$"));
                continue;
            }
            let mut tag = info.relative(element);
            // The BaseURL of a whole file may be in a folder, which a reference has to climb out of first.
            let up = own_file.map_or(0, |file| (self.path_of)(file).matches('/').count());
            tag.set_some("sourceURL", (own_file != Some(&resource.url)).then(|| "../".repeat(up) + &path));
            tag.set_some("range", self.range(&resource));
            info.insert(tag, before);
        }
    }

    pub fn add_listed(&self, info: &mut Tag, representation: &Representation, segment: &Segment) {
        let mut tag = info.relative("SegmentURL");
        let range = self.range(&segment.resource);
        tag.set("media", self.reference(&segment.resource.url));
        tag.set_some("mediaRange", range);
        if let Some(index) = &segment.index {
            tag.set("index", self.reference(&index.url));
            tag.set_some("indexRange", self.range(index));
        } else if let Media::List(list) = &representation.0.addressing.media {
            // An index inside a segment that moved is no longer where the MPD said.
            let listed = usize::try_from(segment.position).ok().and_then(|position| list.get(position));
            tag.set_some(
                "indexRange",
                listed.filter(|_| range == segment.resource.range).and_then(|url| url.index_range),
            );
        }
        info.insert(tag, &[]);
    }

    pub fn add_templates(&self, info: &mut Tag, representation: &Representation) {
        let addressing = &representation.0.addressing;
        if let Media::Template(media) = &addressing.media {
            info.set_some("media", self.template(media, representation));
        }
        if let Some(Reference::Template(index)) = &addressing.index
            && index.varies()
        {
            info.set_some("index", self.template(index, representation));
        }
    }

    pub fn template(&self, template: &Template, representation: &Representation) -> Option<String> {
        let pattern = Pattern::new(template, &representation.values(0, 0), &representation.0.bases.first)?;
        Some(pattern.template(&self.reference(&pattern.url)))
    }
}
