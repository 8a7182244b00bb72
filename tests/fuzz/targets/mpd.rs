//! The MPD: reading, addressing, finding a URL's segment, cryptoperiods, output paths and rewriting.
#![no_main]

use std::time::{Duration, SystemTime};

use bcast_dash::{Found, Layout, Mpd, Recording, Representation, Segment, Url};
use bcast_fuzz::accepted;

/// Representations examined in each MPD.
const EXAMINED: usize = 4;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let url = if input.len().is_multiple_of(4) { "file:///tv/a/b.mpd" } else { "https://tv.example/a/b.mpd?token=1" };
    let Some(mpd) = accepted(Mpd::parse(input, &Url::parse(url).unwrap())) else { return };
    let layout = accepted(Layout::new(&mpd));
    let mut recording = Recording::new();
    for representation in mpd.representations().take(EXAMINED) {
        let segments = samples(representation);
        for segment in &segments {
            check_addressing(representation, segment);
            check_protection(representation, segment);
            recording.add(&mpd, representation, segment);
        }
        let others = [representation.init(), representation.index(), representation.bitstream_switching()];
        for resource in others.iter().flatten().chain(segments.iter().map(|segment| &segment.resource)) {
            layout.iter().for_each(|layout| check_stays_inside(&layout.path(&resource.url)));
        }
    }
    let Some(layout) = layout else { return };
    check_stays_inside(&layout.mpd_path());
    let path_of = |url: &Url| layout.path(url);
    if let Some(text) = accepted(mpd.rewrite(&path_of).finish()) {
        check_copy(&mpd, &text, &layout);
    }
    if !recording.is_empty() {
        let is_clear = input.len() % 8 < 4;
        let text = accepted(if is_clear { recording.clear_mpd(&path_of) } else { recording.protected_mpd(&path_of) });
        assert!(text.is_none_or(|text| !Mpd::parse(text.as_bytes(), &mpd.url).unwrap().dynamic));
    }
});

/// The first segments, the last, and the one at the live edge.
fn samples(representation: &Representation) -> Vec<Segment> {
    let available = representation.available(SystemTime::UNIX_EPOCH + Duration::from_secs(1_800_000_000));
    let count = representation.segment_count();
    if let Some(count) = count {
        assert!(available.is_empty() || available.end <= count);
        assert_eq!(representation.segment(count), None);
    }
    assert_eq!(representation.segments().next(), representation.segment(0));
    let positions = [0, 1, available.end.saturating_sub(1), count.unwrap_or(u64::MAX).saturating_sub(1)];
    let positions = std::collections::BTreeSet::from(positions);
    positions.into_iter().filter_map(|position| representation.segment(position)).collect()
}

fn check_addressing(representation: &Representation, segment: &Segment) {
    assert!(representation.position_from(segment.time) <= segment.position);
    let _ = (representation.available_from(segment), representation.available_until(segment));
    for found in representation.locate(&segment.resource.url) {
        if let Found::Media(found) = found {
            assert_eq!(representation.segment(found.position).as_ref(), Some(&found));
        }
    }
}

fn check_protection(representation: &Representation, segment: &Segment) {
    if let Some(Some(period)) = accepted(representation.cryptoperiod(segment)) {
        let place = segment.number.checked_sub(period.first_number).expect("its cryptoperiod starts after it");
        assert!(period.length.is_none_or(|length| place < length), "its cryptoperiod ends before it");
        let _ = (period.kid(), period.iv.bytes(&bcast_fuzz::media::KEY));
    }
    for authenticity in representation.protection().authenticity() {
        accepted(authenticity.urls(representation, &segment.resource, Some(segment)));
    }
}

fn check_stays_inside(path: &str) {
    let is_plain = |name: &str| !matches!(name, "" | "." | "..") && !name.contains(['\\', '\0']);
    assert!(path.split('/').all(is_plain), "{path:?} may leave the output folder");
}

/// Served from anywhere, the clear MPD must find the same segments at their new paths.
fn check_copy(original: &Mpd, text: &str, layout: &Layout) {
    let folder = Url::parse("http://copy.example/out/").unwrap();
    let copy = Mpd::parse(text.as_bytes(), &folder.join("copy.mpd").unwrap()).unwrap();
    assert_eq!(copy.representations().count(), original.representations().count());
    for (old, new) in original.representations().zip(copy.representations()).take(EXAMINED) {
        assert!(new.protection().descriptors().count() + new.protection().authenticity().count() == 0);
        assert_eq!(old.segment_count(), new.segment_count());
        let Some(old) = old.segment(0) else { continue };
        let new = new.segment(0).unwrap();
        assert_eq!((old.time, old.ticks, old.resource.range), (new.time, new.ticks, new.resource.range));
        let mut stored = folder.clone();
        stored.path_segments_mut().unwrap().pop().extend(layout.path(&old.resource.url).split('/'));
        let served = Layout::under(&folder);
        assert_eq!(served.path(&new.resource.url), served.path(&stored));
    }
}
