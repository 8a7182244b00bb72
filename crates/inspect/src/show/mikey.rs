//! Key messages. Of a KEMAC only the length is shown, since under the null cipher it is the key itself.

use bcast_mikey::wire::{Message, Payload, Timestamp};
use bcast_mikey::{Credit, Criterion, Error, Ltkm, LtkmData, Stkm, StkmData, StkmKid, TrafficProtocol};
use bcast_text::Hex;

use crate::Node;
use crate::check::rules;
use crate::inspector::Inspector;
use crate::tree::{lossy, shown};

impl Inspector<'_> {
    pub fn mikey(&mut self, bytes: &[u8], place: &str) -> Result<Node, Error> {
        let message = Message::parse(bytes)?;
        let node = match message.data_type {
            0 => self.key_message(&message, bytes, place),
            1 => Node::named("MIKEY", "verification"),
            6 => Node::named("MIKEY", "error"),
            other => Node::named("MIKEY", format_args!("data type {other}")),
        };
        let node = node
            .with("CSB_ID", format!("{:08x}", message.csb_id))
            .with("wants_verification", message.wants_verification);
        Ok(node.holding(message.payloads.iter().map(payload)))
    }

    fn key_message(&mut self, message: &Message, bytes: &[u8], place: &str) -> Node {
        if let Ok(id) = Stkm::peek_id(bytes) {
            let node = key_name(Node::named("MIKEY", "STKM"), id);
            return match Stkm::parse(bytes) {
                Ok(stkm) => {
                    stkm.bcast.iter().for_each(|data| self.check_stkm(data, message, place));
                    let node = node.with("timestamp", stkm.timestamp);
                    stkm.bcast.as_ref().map_or(node.clone().with("profile", "plain MBMS"), |data| stkm_data(node, data))
                }
                Err(cause) => {
                    self.findings.add(&rules::STKM_USABLE, place, &cause);
                    node.with("unusable", shown(cause))
                }
            };
        }
        match Ltkm::parse(bytes) {
            Ok(ltkm) => {
                let node = Node::named("MIKEY", "LTKM")
                    .with("key_domain", shown(ltkm.domain))
                    .with("SEK_ID", shown(ltkm.sek))
                    .with("counter", ltkm.counter)
                    .with("issuer", &*ltkm.issuer)
                    .with("BTID", &*ltkm.btid);
                ltkm.bcast.as_ref().map_or(node.clone().with("profile", "plain MBMS"), |data| ltkm_data(node, data))
            }
            Err(cause) => Node::named("MIKEY", "pre-shared key").with("neither_STKM_nor_LTKM", shown(cause)),
        }
    }

    fn check_stkm(&mut self, data: &StkmData, message: &Message, place: &str) {
        let has_key = message.payloads.iter().any(|payload| matches!(payload, Payload::Kemac { data: [_, ..], .. }));
        if data.protocol == TrafficProtocol::Null && has_key {
            self.findings.add(&rules::NULL_HAS_NO_KEY, place, "its KEMAC holds a key");
        }
        if matches!(data.protocol, TrafficProtocol::CencCtr | TrafficProtocol::CencCbc1) && data.traffic_authentication
        {
            self.findings.add(&rules::CENC_UNAUTHENTICATED, place, "traffic_authentication_flag is set");
        }
    }
}

pub(super) fn key_name(node: Node, id: StkmKid) -> Node {
    node.with("STKM_KID", shown(id))
        .with("key_domain", shown(id.domain))
        .with("SEK_ID", shown(id.sek))
        .with("TEK_ID", id.tek)
}

fn stkm_data(node: Node, data: &StkmData) -> Node {
    let criteria = data.access.iter().flat_map(|access| &access.criteria).map(|criterion| match criterion {
        Criterion::Parental(rating) => Node::new("parental_rating")
            .with("type", rating.rating_type)
            .with("value", rating.value)
            .list("countries", rating.countries.iter().flatten().map(|country| lossy(country))),
        Criterion::Location(bytes) => Node::new("location_restriction").with("data", shown(Hex(bytes))),
        Criterion::Unknown { tag, value } => Node::named("access_criterion", tag).with("data", shown(Hex(value))),
        _ => Node::new("access_criterion"),
    });
    node.with("traffic_protocol", shown(data.protocol))
        .with("traffic_authentication", data.traffic_authentication)
        .with("protection_after_reception", format!("{} ({})", data.protection as u8, data.protection))
        .with("lifetime", data.lifetime())
        .with("terminal_binding", data.terminal_binding)
        .maybe("secure_channel", data.access.as_ref().map(|access| access.secure_channel))
        .holding(criteria)
}

fn ltkm_data(node: Node, data: &LtkmData) -> Node {
    let credit = |credit| match credit {
        Credit::Set(amount) => format!("set to {amount}"),
        Credit::Add(amount) => format!("add {amount}"),
    };
    let (grant, binding) = (data.grant.as_ref(), data.terminal_binding.as_ref());
    node.maybe("policy", grant.map(|grant| shown(grant.policy)))
        .maybe("cost", grant.filter(|grant| grant.policy.has_cost()).map(|grant| grant.cost))
        .maybe("count", grant.map(|grant| grant.count).filter(|count| *count != Credit::Set(0)).map(credit))
        .maybe("keep_credit", grant.and_then(|grant| grant.keep_credit.then_some(true)))
        .maybe("purse", grant.and_then(|grant| grant.purse).map(credit))
        .maybe("TBK_ID", binding.map(|binding| binding.id))
        .maybe("TBK_issuer", binding.map(|binding| &*binding.issuer_uri))
        .maybe("report_on", data.report_on.map(shown))
}

fn payload(payload: &Payload) -> Node {
    let node = |name| Node::named("payload", name);
    let algorithm = |mac: &[u8]| if mac.is_empty() { "none" } else { "HMAC-SHA-1" };
    match *payload {
        Payload::Kemac { cipher, data, mac } => {
            let name = ["none", "AES-CM-128", "AES-KW-128"].get(usize::from(cipher)).map_or(shown(cipher), shown);
            node("KEMAC").with("cipher", name).with("key_data_bytes", data.len()).with("MAC", algorithm(mac))
        }
        Payload::Timestamp(Timestamp::Counter(counter)) => node("T").with("counter", counter),
        Payload::Timestamp(Timestamp::Ntp(time) | Timestamp::NtpUtc(time)) => {
            node("T").with("NTP", format!("{time:016x}"))
        }
        Payload::Id { kind, text } => node("ID").with(if kind == 1 { "URI" } else { "NAI" }, lossy(text)),
        Payload::Verification(mac) => node("V").with("MAC", algorithm(mac)),
        Payload::SecurityPolicy { number, protocol, items } => {
            node("SP").with("number", number).with("protocol", protocol).with("bytes", items.len())
        }
        Payload::Rand(bytes) => node("RAND").with("bytes", bytes.len()),
        Payload::Error { code, .. } => node("ERR").with("code", code),
        Payload::Extension { kind, data } => node("EXT").with("type", kind).with("bytes", data.len()),
        _ => node("other"),
    }
}
