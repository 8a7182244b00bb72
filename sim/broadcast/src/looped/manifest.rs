//! The dynamic MPD of a looped clip.

use std::time::{Duration, SystemTime};

use bcast_mikey::Kid;
use bcast_packager::{Encryption, SeaKeys};
use bcast_text::xml::escape;

use super::{Live, Track, sea_keys};

/// How long before its start a Period is announced.
const PERIOD_NOTICE: Duration = Duration::from_secs(4);
/// The most past Periods that the MPD keeps, however long the time shift.
const MAX_PAST_PERIODS: u64 = 100;

fn attribute(name: &str, value: Option<impl ToString>) -> String {
    value.map(|value| format!(r#" {name}="{}""#, escape(&value.to_string()))).unwrap_or_default()
}

fn seconds(time: Duration) -> String {
    format!("PT{}.{:03}S", time.as_secs(), time.subsec_millis())
}

fn date(time: SystemTime) -> String {
    let millis = time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_millis();
    jiff::Timestamp::from_millisecond(millis.try_into().unwrap_or_default()).unwrap_or_default().to_string()
}

impl Live {
    pub(super) fn manifest(&self, time: Duration) -> String {
        let loops = self.service.loops_per_period.map_or(0, |loops| u64::from(loops.get()));
        let length = Duration::from_millis(loops * self.millis);
        let period_at = |time: Duration| time.as_millis().checked_div(length.as_millis()).unwrap_or_default() as u64;
        // The window moves only when a Period is added, so that each version has a time of its own.
        let last = period_at(time + PERIOD_NOTICE);
        let published = Duration::from_millis(last * loops * self.millis).saturating_sub(PERIOD_NOTICE);
        let first =
            period_at(published.saturating_sub(self.service.time_shift)).max(last.saturating_sub(MAX_PAST_PERIODS));
        let longest = self.tracks.iter().map(|track| self.time(track, 1)).max().unwrap_or_default();
        let attributes = [
            ("availabilityStartTime", Some(date(self.start))),
            ("publishTime", Some(date(self.start + published))),
            ("minimumUpdatePeriod", Some(seconds(if loops > 0 { PERIOD_NOTICE / 2 } else { Duration::from_secs(60) }))),
            ("timeShiftBufferDepth", Some(seconds(self.service.time_shift))),
            ("suggestedPresentationDelay", Some(seconds(3 * longest))),
            ("minBufferTime", Some(seconds(longest))),
        ];
        let attributes: String = attributes.into_iter().map(|(name, value)| attribute(name, value)).collect();
        let periods: String = (first..=last).map(|period| self.period(period, period * loops)).collect();
        format!(
            r#"<?xml version="1.0" encoding="UTF-8"?>
<MPD xmlns="urn:mpeg:dash:schema:mpd:2011" profiles="urn:mpeg:dash:profile:isoff-live:2011" type="dynamic"{attributes}>
{periods}</MPD>
"#
        )
    }

    /// The Period that starts when the clip has played `loops` times.
    fn period(&self, place: u64, loops: u64) -> String {
        let sets = self.tracks.chunk_by(|a, b| a.representation.adaptation_set() == b.representation.adaptation_set());
        let sets = (1..).zip(sets).map(|(id, tracks)| {
            let first = &tracks[0].representation;
            let attributes = [("contentType", first.content_type()), ("mimeType", first.mime_type()), ("lang", first.language())];
            let attributes: String = attributes.into_iter().map(|(name, value)| attribute(name, value)).collect();
            let is_shared = tracks.iter().all(|track| track.descriptors == tracks[0].descriptors);
            let shared = if is_shared { &*tracks[0].descriptors } else { "" };
            let representations: String = tracks.iter().map(|track| self.representation(track, loops, !is_shared)).collect();
            format!("    <AdaptationSet id=\"{id}\"{attributes} segmentAlignment=\"true\">{shared}\n{representations}    </AdaptationSet>\n")
        });
        let start = seconds(Duration::from_millis(loops * self.millis));
        format!("  <Period id=\"{}\" start=\"{start}\">\n{}  </Period>\n", place + 1, sets.collect::<String>())
    }

    fn representation(&self, track: &Track, loops: u64, with_descriptors: bool) -> String {
        let (found, name, count) = (&track.representation, &track.name, track.clear.len() as u64);
        // The clip's own timescale, unless its segments do not come out whole in it.
        let ticks = u128::from(self.millis) * u128::from(found.timescale());
        let timescale = if ticks.is_multiple_of(1000 * u128::from(count)) { found.timescale() } else { 1000 * count };
        let duration = u128::from(self.millis) * u128::from(timescale) / 1000 / u128::from(count);
        let zero = u128::from(found.presentation_time_offset()) * u128::from(timescale) / u128::from(found.timescale());
        let offset = attribute(
            "presentationTimeOffset",
            Some(zero + duration * u128::from(loops * count)).filter(|offset| *offset > 0),
        );
        let (width, height) = found.resolution().unzip();
        let attributes =
            attribute("codecs", found.codecs()) + &attribute("width", width) + &attribute("height", height);
        let descriptors = if with_descriptors { track.descriptors.clone() } else { self.sea_descriptors(name) };
        format!(
            r#"      <Representation id="{name}" bandwidth="{}"{attributes}>{descriptors}
        <SegmentTemplate timescale="{timescale}" duration="{duration}" startNumber="{}"{offset} initialization="{name}-init.mp4" media="{name}-$Number$.m4s"/>
      </Representation>
"#,
            found.bandwidth(),
            loops * count + 1,
        )
    }

    fn sea_descriptors(&self, name: &str) -> String {
        let protection = &self.service.protection;
        let Some(keys) = sea_keys(protection.encryption) else { return String::new() };
        let is_gcm = matches!(protection.encryption, Encryption::SeaGcm(_));
        let (cipher, lengths) = if is_gcm { ("gcm", r#" ivLength="96" authTagLength="128""#) } else { ("cbc", "") };
        let system = format!("urn:uuid:{}", Kid(protection.system_id));
        let (licence, key, card) = match keys {
            SeaKeys::Baseline => (String::new(), format!("{name}-$Number$.key"), String::new()),
            _ => (
                format!(r#"<sea:License keySystemUri="{system}" keyLicenseUrlTemplate="{name}-$Number$.mikey"/>"#),
                format!("urn:example:bcast:{name}:$Number$"),
                format!(r#"<ContentProtection schemeIdUri="{system}" value="{}"/>"#, bcast_dash::smartcard::VALUE),
            ),
        };
        format!(
            r#"
        <ContentProtection schemeIdUri="urn:mpeg:dash:sea:enc:2013" xmlns:sea="urn:mpeg:dash:schema:sea:2013">
          <sea:SegmentEncryption schemeIdUri="urn:mpeg:dash:sea:aes128-{cipher}:2013"{lengths} ivEncryptionFlag="true"/>{licence}
          <sea:CryptoTimeline numSegments="{}" keyUriTemplate="{key}"/>
        </ContentProtection>{card}"#,
            self.rotation
        )
    }
}
