//! A capture: its flows, their FLUTE sessions and key messages, and the MPDs that it carries.

use std::collections::{BTreeMap, BTreeSet};
use std::io::Cursor;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, SystemTime};

use bcast_dash::{Mpd, Url};
use bcast_flute::capture::{Datagram, Reader};
use bcast_flute::{Config, Event, Object, Packet, Receiver, Session};
use bcast_media::KeyId;
use bcast_media::boxes::is_iso_bmff;
use bcast_mikey::{Ltkm, Stkm, StkmKid};
use bcast_text::xml::Document;

use crate::check::rules;
use crate::inspector::Inspector;
use crate::limits::MAX_CAPTURE_ITEMS;
use crate::media::Scan;
use crate::tree::{date, shown};
use crate::{Error, Input, Node};

type Route = (SocketAddr, IpAddr);

/// MPDs are kept until the end, so only so many are.
const MAX_MPDS: usize = 16;

#[derive(Default)]
struct Keys {
    stkms: u64,
    ltkms: u64,
    /// How often each key's STKM came, and when it first did.
    seen: BTreeMap<StkmKid, (u64, Duration)>,
}

#[derive(Default)]
struct Flow {
    datagrams: u64,
    bytes: u64,
    keys: Keys,
}

#[derive(Default)]
struct Heard {
    packets: u64,
    /// Other traffic can pass for ALC by chance, but hardly with EXT_FDT or EXT_FTI.
    is_flute: bool,
    versions: BTreeSet<u8>,
    objects: u64,
    repaired_symbols: u64,
    closed: bool,
    listed: Vec<Node>,
    losses: u64,
    lost: BTreeMap<u128, Node>,
    keys: Keys,
    dcf_keys: BTreeMap<u128, KeyId>,
    /// The TOIs that STKMs came under, by their location.
    stkm_objects: BTreeMap<String, BTreeSet<u128>>,
}

#[derive(Default)]
struct Survey {
    first: Option<SystemTime>,
    elapsed: Duration,
    flows: BTreeMap<Route, Flow>,
    sessions: BTreeMap<Session<Route>, Heard>,
    remembered: usize,
    /// The latest version of each.
    mpds: BTreeMap<String, Vec<u8>>,
}

/// An entry of a map that may not grow without bound.
fn slot<K: Ord, V: Default>(map: &mut BTreeMap<K, V>, key: K) -> Option<&mut V> {
    (map.len() < MAX_CAPTURE_ITEMS || map.contains_key(&key)).then(|| map.entry(key).or_default())
}

impl Keys {
    /// Counts `bytes` if they are a key message, and says which.
    fn note(&mut self, inspector: &mut Inspector, bytes: &[u8], elapsed: Duration) -> Option<String> {
        let Ok(id) = Stkm::peek_id(bytes) else {
            return Ltkm::parse(bytes)
                .ok()
                .inspect(|_| self.ltkms += 1)
                .map(|ltkm| format!("LTKM {}{}", ltkm.domain, ltkm.sek));
        };
        self.stkms += 1;
        if let Some((count, first)) = slot(&mut self.seen, id) {
            *count += 1;
            if *count == 1 {
                *first = elapsed;
                let _ = inspector.mikey(bytes, &format!("the STKM {id}"));
            }
        }
        Some(format!("STKM {id}"))
    }

    fn add_to(&self, node: Node, inspector: &mut Inspector) -> Node {
        let stkm = |_: &mut Inspector, (id, (count, first)): (_, &(u64, Duration))| {
            Node::named("STKM", id).with("first_at", *first).with("times", *count)
        };
        node.maybe("STKMs", Some(self.stkms).filter(|count| *count > 0))
            .maybe("LTKMs", Some(self.ltkms).filter(|count| *count > 0))
            .holding(inspector.some(self.seen.iter(), stkm))
    }
}

impl Inspector<'_> {
    pub fn capture(&mut self, input: &mut dyn Input) -> Result<Node, Error> {
        let (mut reader, mut receiver, mut survey) =
            (Reader::new(input)?, Receiver::new(Config::default()), Survey::default());
        let damage = loop {
            match reader.next_datagram() {
                Ok(Some(datagram)) => survey.datagram(self, &mut receiver, &datagram),
                Ok(None) => break None,
                Err(bcast_flute::capture::Error::Io(error)) => return Err(error.into()),
                Err(cause) => break Some(self.damaged("", cause)),
            }
            survey.events(self, &mut receiver);
        };
        receiver.finish();
        survey.events(self, &mut receiver);

        let (file, flute) = (reader.stats(), receiver.stats());
        let some = |count: u64| Some(count).filter(|count| *count > 0);
        let flows = self.some(survey.flows.iter(), |this, (route, flow)| survey.flow(this, *route, flow));
        let mpds = self.some(survey.mpds.iter(), |this, (location, bytes)| survey.mpd(this, location, bytes));
        Ok(Node::new("capture")
            .maybe("start", survey.first.and_then(date))
            .with("duration", survey.elapsed)
            .with("frames", file.frames)
            .with("UDP_datagrams", file.datagrams)
            .maybe("reassembled", some(file.reassembled))
            .maybe("cut_by_snap_length", some(file.truncated))
            .maybe("of_other_link_types", some(file.unsupported))
            .maybe("expired_FDTs", some(flute.expired_fdts))
            .maybe("unreadable_FDTs", some(flute.bad_fdts))
            .holding(flows)
            .holding(mpds)
            .holding(damage))
    }
}

impl Survey {
    fn datagram(&mut self, inspector: &mut Inspector, receiver: &mut Receiver<Route>, datagram: &Datagram) {
        let since = datagram.time.duration_since(*self.first.get_or_insert(datagram.time));
        self.elapsed = self.elapsed.max(since.unwrap_or_default());
        let route = (datagram.destination, datagram.source.ip());
        let Some(flow) = slot(&mut self.flows, route) else { return };
        flow.datagrams += 1;
        flow.bytes += datagram.payload.len() as u64;
        let Ok(packet) = Packet::parse(datagram.payload) else {
            flow.keys.note(inspector, datagram.payload, self.elapsed);
            return;
        };
        if let Some(heard) = slot(&mut self.sessions, Session { channel: route, tsi: packet.tsi }) {
            heard.packets += 1;
            heard.is_flute |= packet.fdt.is_some() || packet.fti.is_some();
            heard.versions.extend(packet.fdt.map(|(version, _)| version));
            let _ = receiver.handle_packet(datagram.time, route, datagram.payload);
        }
    }

    fn events(&mut self, inspector: &mut Inspector, receiver: &mut Receiver<Route>) {
        while let Some(event) = receiver.poll_event() {
            match event {
                Event::Object(object) => self.object(inspector, object),
                Event::Lost(loss) => {
                    let heard = self.sessions.entry(loss.session).or_default();
                    heard.losses += 1;
                    if heard.lost.len() < inspector.options.limit && inspector.has_room() {
                        let node = Node::named("lost", loss.location.unwrap_or_default())
                            .with("TOI", shown(loss.toi))
                            .with("cause", shown(loss.cause));
                        inspector.spend(&node);
                        heard.lost.insert(loss.toi, node);
                    }
                }
                Event::Closed(session) => self.sessions.entry(session).or_default().closed = true,
                _ => {}
            }
        }
    }

    fn object(&mut self, inspector: &mut Inspector, object: Object<Route>) {
        let Object { session, toi, location, data, .. } = object;
        let heard = self.sessions.entry(session).or_default();
        heard.objects += 1;
        heard.repaired_symbols += object.repaired_symbols;
        // A later round of the carousel brought it after all.
        heard.losses -= u64::from(heard.lost.remove(&toi).is_some());
        let name = location.clone().unwrap_or_else(|| format!("TOI {toi} of TSI {}", session.tsi));
        inspector.findings.file = Some(name.clone());
        let mut content = heard.keys.note(inspector, &data, self.elapsed);
        if let (Some(_), Some(location), true) = (&content, &location, self.remembered < MAX_CAPTURE_ITEMS) {
            self.remembered += usize::from(heard.stkm_objects.entry(location.clone()).or_default().insert(toi));
        } else if is_iso_bmff(&data) {
            let mut scan = Scan::default();
            let _ = scan.read(inspector, &mut Cursor::new(&data), 0..data.len() as u64, None);
            content = Some(if scan.dcf.is_some() { "DCF" } else { "MP4" }.into());
            if let Some(key) = scan.dcf.flatten() {
                if heard.dcf_keys.insert(toi, key.clone()).is_some_and(|before| before != key) {
                    inspector.findings.add(
                        &rules::ONE_TOI_ONE_KEY,
                        "",
                        format_args!("TOI {toi} came again under the key {key}"),
                    );
                }
                if heard.dcf_keys.len() > MAX_CAPTURE_ITEMS {
                    heard.dcf_keys.pop_first();
                }
            }
        } else if content.is_none() && Document::parse(&data).is_ok_and(|document| document.root.is("MPD")) {
            content = Some("MPD".into());
            if self.mpds.len() < MAX_MPDS || self.mpds.contains_key(&name) {
                self.mpds.insert(name, data.clone());
            }
        }
        inspector.findings.file = None;
        if heard.listed.len() < inspector.options.limit && inspector.has_room() {
            let node = Node::named("object", location.unwrap_or_default())
                .with("TOI", shown(toi))
                .with("bytes", data.len())
                .maybe("content", content)
                .with("FEC", shown(object.scheme))
                .maybe("repaired_symbols", Some(object.repaired_symbols).filter(|count| *count > 0));
            inspector.spend(&node);
            heard.listed.push(node);
        }
    }

    fn flow(&self, inspector: &mut Inspector, route: Route, flow: &Flow) -> Node {
        let sessions: Vec<_> =
            self.sessions.iter().filter(|(session, heard)| session.channel == route && heard.is_flute).collect();
        let sessions = inspector.some(sessions.into_iter(), |inspector, (session, heard)| {
            let rest = heard.objects + heard.losses - (heard.listed.len() + heard.lost.len()) as u64;
            let node = Node::new("FLUTE_session")
                .with("TSI", session.tsi)
                .list("version", &heard.versions)
                .with("packets", heard.packets)
                .with("objects", heard.objects)
                .with("lost", heard.losses)
                .with("repaired_symbols", heard.repaired_symbols)
                .maybe("closed", heard.closed.then_some(true))
                .holding(heard.listed.iter().chain(heard.lost.values()).cloned())
                .holding((rest > 0).then(|| Node::new("not_shown").with("count", rest)));
            heard.keys.add_to(node, inspector)
        });
        let node = Node::named("flow", route.0)
            .with("from", shown(route.1))
            .with("datagrams", flow.datagrams)
            .with("bytes", flow.bytes);
        flow.keys.add_to(node, inspector).holding(sessions)
    }

    fn mpd(&self, inspector: &mut Inspector, location: &str, bytes: &[u8]) -> Node {
        // Whatever the sender calls it, an MPD from a capture must not lead the check to files on this machine.
        let url = Url::parse(location).ok().filter(|url| url.scheme() != "file" && !url.cannot_be_a_base());
        let url = url.unwrap_or_else(|| Url::parse("flute:/").expect("a scheme and a root are a URL"));
        inspector.findings.file = Some(location.into());
        let described = Document::parse(bytes)
            .map_err(|cause| Error::Mpd(cause.into()))
            .and_then(|document| inspector.mpd(&document, bytes, &url));
        let node = described.unwrap_or_else(|cause| Node::new("MPD").holding([inspector.damaged("", cause)]));
        if let Ok(mpd) = Mpd::parse(bytes, &url) {
            let locations = mpd
                .representations()
                .flat_map(|found| found.protection().smartcard())
                .filter_map(|found| found.flute.as_ref());
            let mut seen = BTreeSet::new();
            for flute in
                locations.filter(|flute| seen.len() < MAX_CAPTURE_ITEMS && seen.insert(std::ptr::from_ref(*flute)))
            {
                self.check_stkm_session(inspector, flute);
            }
        }
        inspector.findings.file = None;
        Node { name: Some(location.into()), ..node }
    }

    fn check_stkm_session(&self, inspector: &mut Inspector, flute: &bcast_dash::smartcard::Flute) {
        let place = format!("STKMLocation/Flute {} TSI {}", flute.destination, flute.tsi);
        let matching = || {
            self.sessions
                .iter()
                .filter(|(session, _)| session.channel.0 == flute.destination && session.tsi == flute.tsi)
        };
        let sources: Vec<_> = matching().map(|(session, _)| session.channel.1).collect();
        if flute.source.map_or(sources.len() > 1, |source| !sources.is_empty() && !sources.contains(&source)) {
            let sources: Vec<_> = sources.iter().take(8).map(shown).collect();
            inspector.findings.add(
                &rules::FLUTE_SOURCE,
                &place,
                format_args!("its packets come from {}", sources.join(" and ")),
            );
        }
        for (_, heard) in matching() {
            if heard.versions.is_empty() == flute.has_fdt {
                let found = if flute.has_fdt {
                    "hasFDT is true, but the capture has no FDT of it"
                } else {
                    "hasFDT is false, but it has an FDT"
                };
                inspector.findings.add(&rules::FLUTE_HAS_FDT, &place, found);
            }
            let tois = flute.content_location.as_ref().and_then(|location| heard.stkm_objects.get(location));
            if let Some(toi) = tois.into_iter().flatten().find(|toi| flute.toi.is_some_and(|stated| stated != **toi)) {
                inspector.findings.add(
                    &rules::FLUTE_TOI_MATCHES,
                    &place,
                    format_args!("the FDT gives its contentLocation the TOI {toi}"),
                );
            }
        }
    }
}
