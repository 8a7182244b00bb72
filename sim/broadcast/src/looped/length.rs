//! How long a clip's samples really last. Its MPD often says a little less, and a loop of that length would overlap itself.

use bcast_media::Limits;
use bcast_media::boxes::Boxes;
use bcast_media::fragment::{Tfhd, Trun};
use bcast_media::movie::Movie;

/// The length of the first track in milliseconds, rounded up; `None` if the boxes do not say.
pub(super) fn millis(init: &[u8], segments: &[Vec<u8>]) -> Option<u64> {
    let movie = Movie::parse(&Boxes::new(init, 0).first(b"moov").ok()??, &Limits::HOST).ok()?;
    let track = movie.tracks.first().filter(|track| track.timescale > 0)?;
    let moofs =
        segments.iter().flat_map(|segment| Boxes::new(segment, 0).flatten()).filter(|found| found.kind == b"moof");
    let mut ticks = 0u128;
    for traf in moofs.flat_map(|moof| moof.children().flatten()).filter(|found| found.kind == b"traf") {
        let tfhd = Tfhd::parse(&traf.require(b"tfhd").ok()?).ok()?;
        for trun in traf.children().flatten().filter(|found| found.kind == b"trun" && tfhd.track == track.id) {
            let trun = Trun::parse(&trun).ok()?;
            ticks += match trun.duration(0) {
                Some(_) => (0..trun.count).filter_map(|sample| trun.duration(sample)).map(u128::from).sum(),
                None => u128::from(trun.count) * u128::from(tfhd.duration.unwrap_or(track.default_duration)),
            };
        }
    }
    (ticks * 1000).div_ceil(track.timescale.into()).try_into().ok()
}
