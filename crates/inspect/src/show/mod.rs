//! The tree for each format. Rules that one structure can break by itself are checked as it is read.

mod boxes;
mod capture;
mod mikey;
mod mpd;
mod signalling;

use bcast_dash::Url;
use bcast_flute::sdp::{Description, Endpoint};

pub(crate) use self::boxes::encryption;
use crate::Node;
use crate::tree::shown;

/// A URL as it is shown: relative where it is under the folder of `home`.
pub(crate) fn short_url(url: &Url, home: &Url) -> String {
    let path = home.as_str().split('?').next().unwrap_or_default();
    let folder = path.rfind('/').map_or(path, |end| &path[..=end]);
    match url.as_str().strip_prefix(folder) {
        // Such a URL holds its content, which may be a key.
        _ if url.scheme() == "data" => "data: (not shown)".into(),
        Some(relative) if !relative.is_empty() => relative.into(),
        _ => shown(url),
    }
}

pub(crate) fn sdp(description: &Description) -> Node {
    let at = |kind, endpoint: &Endpoint| {
        Node::named(kind, endpoint.destination).list("from", &endpoint.sources).list("not_from", &endpoint.excluded)
    };
    let channels = description.flute.iter().map(|channel| {
        let keys =
            channel.stkm_streams.iter().map(|id| match description.stkm.iter().find(|stream| stream.id == Some(*id)) {
                Some(stream) => format!("{id} at {}", stream.endpoint.destination),
                None => format!("{id}, which is not described"),
            });
        at("FLUTE_channel", &channel.endpoint).maybe("TSI", channel.tsi).list("STKM_streams", keys)
    });
    let streams = description.stkm.iter();
    Node::named("SDP", description.name.as_deref().unwrap_or_default())
        .maybe("BCAST_version", description.bcast_version.as_deref())
        .holding(channels)
        .holding(
            streams.map(|it| at("STKM_stream", &it.endpoint).maybe("ID", it.id).maybe("KMS", it.kms_type.as_deref())),
        )
        .holding(description.other_media.iter().map(|media| Node::named("other_media", media)))
}
