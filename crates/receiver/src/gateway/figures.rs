//! The gateway's figures, as JSON and for Prometheus.

use super::{
    Shared, answers,
    store::{Entry, State, Store},
};
use crate::status::lock;
use serde_json::{Value, json};
use std::{borrow::Cow, collections::HashMap, time::Duration};

/// The most segments of a track that one answer lists.
const LISTED: usize = 90;

fn segment(Entry { item, state, .. }: &Entry) -> Value {
    let (state, reason) = match state {
        State::Ready(_) => ("ready", None),
        State::Waiting(why) => ("waiting", Some(why.to_string())),
        State::Withheld(why) => (answers::verdict(why).1, Some(why.to_string())),
    };
    json!({
        "path": item.path,
        "init": item.init,
        "number": item.number,
        "start": item.start.as_secs_f64(),
        "duration": item.duration.as_secs_f64(),
        "timestamp_offset": item.timestamp_offset,
        "keys": item.keys.iter().map(ToString::to_string).collect::<Vec<_>>(),
        "state": state,
        "reason": reason,
    })
}

fn tracks(store: &Store, manifest: &str) -> Vec<Value> {
    let tracks = store.tracks.iter().filter(|((service, _), _)| service == manifest);
    let track = |((_, id), segments): (&(String, String), &std::collections::BTreeMap<Duration, String>)| {
        let latest: Vec<&Entry> = segments.values().rev().take(LISTED).filter_map(|path| store.get(path)).collect();
        let item = &latest.first()?.item;
        let first = segments.keys().next()?.as_secs_f64();
        let segments: Vec<Value> = latest.iter().rev().copied().map(segment).collect();
        Some(
            json!({ "id": id, "mime_type": item.mime_type, "codecs": item.codecs, "start": first, "segments": segments }),
        )
    };
    tracks.filter_map(track).collect()
}

pub(super) fn status(shared: &Shared) -> String {
    let mut status = json!(shared.monitor.status());
    let store = lock(&shared.store);
    let service = |(path, mpd): (&String, &bcast_dash::Mpd)| json!({ "manifest": path, "live": mpd.dynamic, "tracks": tracks(&store, path) });
    status["services"] = store.manifests.iter().map(service).collect();
    status["gateway_bytes"] = store.bytes.into();
    status.to_string()
}

/// For the page's player: a track's segments from the one that holds `from` on.
pub(super) fn segments(shared: &Shared, query: &str) -> String {
    let query: HashMap<Cow<'_, str>, Cow<'_, str>> = url::form_urlencoded::parse(query.as_bytes()).collect();
    let field = |name: &str| query.get(name).map(|value| value.to_string()).unwrap_or_default();
    let from = field("from").parse().ok().and_then(|from| Duration::try_from_secs_f64(from).ok()).unwrap_or_default();
    let store = lock(&shared.store);
    let segments =
        store.tracks.get(&(field("manifest"), field("track"))).into_iter().flat_map(|segments| {
            segments.range(segments.range(..=from).next_back().map_or(from, |(start, _)| *start)..)
        });
    segments.filter_map(|(_, path)| store.get(path)).take(4).map(segment).collect::<Value>().to_string()
}

pub(super) fn metrics(shared: &Shared) -> String {
    let status = shared.monitor.status();
    let (card, air) = (&status.card, status.broadcast.clone().unwrap_or_default());
    let held = lock(&shared.store).bytes as u64;
    let figures = [
        ("segments_delivered_total", "Segments delivered.", status.delivered),
        ("segments_failed_total", "Segments and MPDs not delivered.", status.failed),
        ("segments_waiting", "Segments that wait for a key or an initialization segment.", status.waiting),
        ("delivered_bytes_total", "Clear bytes delivered.", status.bytes),
        ("card_up", "Whether a card is within reach.", u64::from(card.kind.is_some() && card.trouble.is_none())),
        ("card_ltkms_total", "LTKMs sent to the card.", card.ltkms),
        ("card_stkms_total", "STKMs sent to the card.", card.stkms),
        ("card_teks_total", "TEKs that the card gave.", card.teks),
        ("card_apdus_total", "Commands sent to the card.", card.apdus),
        ("stkm_repeats_total", "STKMs that stayed in the terminal as repeats.", card.repeats),
        ("stkm_ignored_total", "STKMs that were unreadable or of another version.", card.ignored),
        ("keys_held", "TEKs that the terminal holds.", card.keys_held),
        ("flute_packets_total", "FLUTE packets received.", air.packets),
        ("flute_objects_total", "FLUTE objects completed.", air.objects),
        ("flute_objects_repaired_total", "FLUTE objects that needed FEC.", air.objects_repaired),
        ("flute_symbols_repaired_total", "Source symbols that FEC restored.", air.symbols_repaired),
        ("flute_symbols_lost_total", "Source symbols missing from the objects given up.", air.symbols_lost),
        ("flute_objects_lost_total", "FLUTE objects given up.", air.objects_lost),
        ("gateway_bytes", "Bytes that the gateway holds.", held),
    ];
    let lines = figures.map(|(name, help, value)| {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        format!("# HELP bcast_{name} {help}\n# TYPE bcast_{name} {kind}\nbcast_{name} {value}\n")
    });
    lines.concat()
}
