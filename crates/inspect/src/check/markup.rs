//! Rules about how the MPD is written, which its model no longer shows: the parser accepts more than is allowed.

use std::net::IpAddr;

use bcast_text::xml::Element;

use super::{Rule, rules};
use crate::inspector::Inspector;

fn has(element: &Element, name: &str) -> bool {
    element.attribute(name).is_some_and(|value| !value.is_empty())
}

fn scheme(element: &Element) -> String {
    element.attribute("schemeIdUri").unwrap_or_default().to_ascii_lowercase()
}

impl Inspector<'_> {
    fn require(&mut self, holds: bool, rule: &'static Rule, element: &Element, found: &str) {
        if !holds {
            self.findings.add(rule, &format!("line {}", element.line), found);
        }
    }

    pub fn check_markup(&mut self, parent: &Element) {
        for element in &parent.children {
            let value = element.attribute("value").unwrap_or_default();
            let is_smartcard = value.to_ascii_uppercase().starts_with("OMA_BCAST_SCP")
                || ["PsshData", "STKMLocation", "STKMRef"].iter().any(|name| element.child(name).is_some());
            if element.is("ContentProtection") && scheme(element).starts_with("urn:mpeg:dash:sea:") {
                self.check_sea_markup(element);
            } else if element.is("ContentProtection") && is_smartcard {
                self.check_smartcard_markup(element, value);
            } else if element.is("ContentAuthenticity") {
                let is_property = parent.is("EssentialProperty") || parent.is("SupplementalProperty");
                let holds = is_property && scheme(parent) == "urn:mpeg:dash:sea:auth:2013";
                self.require(
                    holds,
                    &rules::SEA_AUTH_PROPERTY,
                    element,
                    &format!("it is in {} with the scheme {:?}", parent.name, scheme(parent)),
                );
            }
            self.check_markup(element);
        }
    }

    fn check_smartcard_markup(&mut self, descriptor: &Element, value: &str) {
        let uri = scheme(descriptor);
        let is_uuid = uri.starts_with("urn:uuid:") && uri.parse::<bcast_mikey::Kid>().is_ok();
        let found = format!("the scheme is {uri:?} and the value {value:?}");
        self.require(is_uuid && value == bcast_dash::smartcard::VALUE, &rules::SMARTCARD_VALUE, descriptor, &found);
        let locations: Vec<_> =
            descriptor.children.iter().filter(|child| child.is("STKMLocation") || child.is("STKMRef")).collect();
        let inner = |name| locations.iter().flat_map(move |location| location.children_named(name)).collect::<Vec<_>>();
        let [http, flute, udp] = ["Http", "Flute", "Udp"].map(inner);
        for list in [&descriptor.children_named("PsshData").collect(), &locations, &http, &flute, &udp] {
            list.iter().skip(1).for_each(|again| {
                self.require(false, &rules::SMARTCARD_ONCE, again, &format!("a further {}", again.name))
            });
        }
        for element in http {
            let has_template = has(element, "urlTemplate");
            self.require(
                has_template || has(element, "alternativeUrl"),
                &rules::HTTP_ATTRIBUTES,
                element,
                "it has neither URL",
            );
            self.require(
                has_template || !has(element, "kidType"),
                &rules::HTTP_ATTRIBUTES,
                element,
                "it has kidType without urlTemplate",
            );
        }
        for element in flute {
            let number = |name| element.attribute(name).and_then(|text| text.parse::<u128>().ok());
            let fits = number("transmissionSessionID").is_some_and(|tsi| tsi <= 0xFFFF);
            self.require(fits, &rules::FLUTE_IDS, element, "transmissionSessionID is absent or above 65535");
            self.require(
                number("transmissionObjectID").is_some_and(|toi| toi > 0),
                &rules::FLUTE_IDS,
                element,
                "transmissionObjectID is absent or zero",
            );
            if let Some(stated) = element.attribute("hasFDT") {
                let located = has(element, "contentLocation");
                let found = format!("hasFDT is {stated} {} contentLocation", if located { "with" } else { "without" });
                self.require(
                    (stated == "1" || stated.eq_ignore_ascii_case("true")) == located,
                    &rules::FLUTE_LOCATION,
                    element,
                    &found,
                );
            }
        }
        for element in udp {
            let address = element.attribute("address").unwrap_or_default();
            let holds = address.parse::<IpAddr>().is_ok_and(|address| address.is_multicast());
            self.require(holds, &rules::UDP_MULTICAST, element, &format!("the address is {address:?}"));
        }
    }

    fn check_sea_markup(&mut self, descriptor: &Element) {
        let uri = scheme(descriptor);
        self.require(uri == "urn:mpeg:dash:sea:enc:2013", &rules::SEA_SCHEME, descriptor, &format!("it is {uri}"));
        let count = descriptor.children_named("SegmentEncryption").count();
        self.require(count == 1, &rules::SEA_ONE_ENCRYPTION, descriptor, &format!("it has {count}"));
        let periods: Vec<_> =
            descriptor.children.iter().filter(|child| child.is("CryptoPeriod") || child.is("CryptoTimeline")).collect();
        let system = descriptor
            .child("SegmentEncryption")
            .and_then(|it| it.attribute("schemeIdUri").or(it.attribute("encryptionSystemUrn")));
        let is_gcm = system.is_some_and(|uri| uri.to_ascii_lowercase().contains("aes128-gcm"));
        for (place, element) in (1..).zip(&periods) {
            // 5.1.4.2 forbids it for any CryptoTimeline, but 6.4.2 says what it means for the last.
            let may_be_open = place == periods.len();
            self.require(
                may_be_open || has(element, "numSegments"),
                &rules::SEA_NUM_SEGMENTS,
                element,
                &format!("this {} has none", element.name),
            );
            let fetches = has(element, "ivUriTemplate") || has(element, "ivUrlTemplate");
            for name in ["IV", "ivBase"] {
                self.require(
                    !(fetches && has(element, name)),
                    &rules::SEA_IV_OR_TEMPLATE,
                    element,
                    &format!("it has {name} too"),
                );
            }
            // An open cryptoperiod is judged by the segments that it turns out to have.
            let length = element.attribute("numSegments").and_then(|text| text.parse::<u64>().ok()).unwrap_or(1);
            self.require(!is_gcm || length == 1, &rules::SEA_GCM_PERIOD, element, &format!("numSegments is {length}"));
        }
    }
}
