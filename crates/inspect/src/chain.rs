//! The chain from a KID to its STKM_KID, and on to where that STKM is.

use std::collections::BTreeMap;
use std::time::Duration;

use bcast_dash::Url;
use bcast_dash::smartcard::Signalling;
use bcast_mikey::{Kid, StkmKid, TrafficProtocol};

use crate::Node;
use crate::inspector::Inspector;
use crate::show::short_url;
use crate::tree::shown;

/// An STKM inside a box.
#[derive(Clone, Debug)]
pub(crate) struct Embedded {
    pub place: String,
    pub protocol: Option<TrafficProtocol>,
    pub lifetime: Option<Duration>,
}

/// What the Smartcard Profile's signalling has said so far. What is said first stands, so read the MPD first.
#[derive(Clone, Debug, Default)]
pub(crate) struct Chain {
    /// Whether there was any such signalling.
    pub is_signalled: bool,
    /// The KIDs that it listed; for explicit mapping, with their STKM_KID and where that was.
    pub listed: BTreeMap<Kid, Option<(StkmKid, String)>>,
    pub embedded: BTreeMap<StkmKid, Embedded>,
    /// The places of the embedded STKMs that were read since this was last emptied.
    pub recent_stkms: Vec<String>,
}

impl Chain {
    pub fn stkm_kid(&self, kid: Kid) -> Option<StkmKid> {
        self.listed.get(&kid).and_then(Option::as_ref).map(|(id, _)| *id).or(kid.implicit_stkm_kid())
    }

    pub fn listed_kids(&self) -> Vec<Kid> {
        self.listed.keys().copied().collect()
    }

    /// One node for each of `kids`. `descriptors` add their STKM locations, shown relative to the MPD at `home`.
    pub fn nodes(
        &self,
        inspector: &mut Inspector,
        kids: Vec<Kid>,
        descriptors: &[&Signalling],
        home: Option<&Url>,
    ) -> Vec<Node> {
        inspector.some(kids.into_iter(), |_, kid| {
            let node = Node::named("key", kid);
            let Some(id) = self.stkm_kid(kid) else {
                return node.maybe("mapping", self.is_signalled.then_some("not implicit, and no table here maps it"));
            };
            let explicit = self.listed.get(&kid).and_then(Option::as_ref);
            let mut places: Vec<_> =
                self.embedded.get(&id).map(|stkm| format!("inside {}", stkm.place)).into_iter().collect();
            for descriptor in descriptors {
                let url = descriptor.http.as_ref().and_then(|http| http.stkm_url(kid, Some(id)));
                places
                    .extend(url.map(|url| format!("HTTP {}", home.map_or(shown(&url), |home| short_url(&url, home)))));
                places.extend(descriptor.flute.iter().map(|flute| {
                    let toi = flute.toi.map(|toi| format!(" TOI {toi}")).unwrap_or_default();
                    format!("FLUTE {} TSI {}{toi}", flute.destination, flute.tsi)
                }));
                places.extend(descriptor.udp.map(|address| format!("UDP {address}")));
            }
            if places.is_empty() {
                places.push("not signalled here".into());
            }
            node.with("mapping", explicit.map_or("implicit".into(), |(_, place)| format!("explicit, by {place}")))
                .with("STKM_KID", shown(id))
                .list("STKM", places)
        })
    }
}
