//! `ContentProtection` elements. A fault in a system that we use is an error; in any other, a warning.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use bcast_media::{Obpd, Pssh};
use bcast_mikey::Kid;
use url::Url;

use super::node::{self, Node};
use crate::limits::MAX_DESCRIPTORS;
use crate::protection::Declared;
use crate::smartcard::{self, Flute, Http, KidType};
use crate::{Descriptor, Error, Level, Mp4Protection, System, playready, system_name};

const KIDS: &str = "KIDs between spaces, each a UUID, 32 hex digits or base64";

#[derive(Default)]
pub(super) struct Descriptors {
    pub warnings: Vec<Error>,
    /// Descriptors that others can stand for with `@ref`.
    referable: HashMap<String, Arc<Descriptor>>,
}

/// Whether this is a property that announces SEA authentication.
pub(crate) fn is_authentication(node: Node) -> bool {
    ["EssentialProperty", "SupplementalProperty", "SupplementaryProperty"].iter().any(|name| node.element.is(name))
        && node.scheme("schemeIdUri").is_some_and(|scheme| scheme.starts_with("urn:mpeg:dash:sea:auth"))
}

impl Descriptors {
    pub fn declared(&mut self, parent: Node, level: Level, base: &Arc<Url>) -> Result<Declared, Error> {
        let mut declared = Declared::default();
        for node in parent.all_children().chain(parent.children("SubRepresentation").flat_map(Node::all_children)) {
            if node.element.is("ContentProtection") {
                let referred = node.text("ref").and_then(|id| self.referable.get(id)).cloned();
                let descriptor = referred.map_or_else(|| self.descriptor(node, level, base).map(Arc::new), Ok)?;
                let id = node.text("refId");
                self.referable.extend(id.map(|id| (id.to_owned(), descriptor.clone())));
                // Above an AdaptationSet, a descriptor with an ID is only there to be referred to.
                if id.is_none() || !matches!(level, Level::Mpd | Level::Period) {
                    declared.descriptors.push(descriptor);
                }
            } else if is_authentication(node) {
                declared.authenticity.extend(super::sea::authenticity(node, base)?);
            } else {
                continue;
            }
            let count = declared.descriptors.len() + declared.authenticity.len();
            node.place().within(count, MAX_DESCRIPTORS, "descriptors on one element")?;
        }
        Ok(declared)
    }

    fn tolerate<T>(&mut self, result: Result<Option<T>, Error>) -> Option<T> {
        result.unwrap_or_else(|warning| {
            self.warnings.push(warning);
            None
        })
    }

    fn descriptor(&mut self, node: Node, level: Level, base: &Arc<Url>) -> Result<Descriptor, Error> {
        let scheme_uri = node.scheme("schemeIdUri").ok_or_else(|| node.missing("the attribute schemeIdUri"));
        let scheme_uri = self.tolerate(scheme_uri.map(Some)).unwrap_or_default();
        let value = node.text("value");
        let default_kids = self.tolerate(node.read("default_KID", KIDS, kid_list)).unwrap_or_default();
        let pssh = self.tolerate(node.child("pssh").map(Node::base64).transpose());
        let opened = pssh.as_deref().and_then(|bytes| Pssh::parse(bytes).ok());
        // No SystemID was ever registered for the profile, so it is known by its content.
        let obpd = opened.as_ref().filter(|pssh| Obpd::is_obpd(pssh.data));
        let by_value = value.is_some_and(|value| value.to_ascii_uppercase().starts_with("OMA_BCAST_SCP"));
        let by_child = ["PsshData", "STKMLocation", "STKMRef"].into_iter().any(|name| node.child(name).is_some());

        let system = if scheme_uri == "urn:mpeg:dash:mp4protection:2011" {
            let scheme = value.and_then(|value| value.split(':').next()).map(str::to_ascii_lowercase);
            System::Mp4Protection(Mp4Protection { scheme })
        } else if scheme_uri.starts_with("urn:mpeg:dash:sea:") {
            System::Sea(super::sea::encryption(node, base)?)
        } else if by_value || by_child || obpd.is_some() {
            System::Smartcard(smartcard(node, obpd, base)?)
        } else if system_name(&scheme_uri) == Some("PlayReady") {
            // Some packagers put the bare object where the box belongs.
            System::PlayReady(self.playready(node, opened.map(|pssh| pssh.data).or(pssh.as_deref())))
        } else {
            System::Other
        };
        Ok(Descriptor {
            scheme_uri,
            value: value.map(Into::into),
            default_kids,
            pssh,
            system,
            level,
            line: node.element.line,
        })
    }

    fn playready(&mut self, node: Node, pssh_data: Option<&[u8]>) -> playready::Signalling {
        fn field<T>(
            parent: Node,
            name: &'static str,
            expected: &str,
            read: fn(&str) -> Option<T>,
        ) -> node::Attribute<T> {
            let value = |child: Node| {
                read(child.element.text()).ok_or_else(|| child.place().invalid(child.element.text(), expected))
            };
            parent.child(name).map(value).transpose()
        }
        let object = |node: Node, bytes: &[u8]| {
            playready::Object::parse(bytes).map_err(|cause| Error::PlayReady { place: node.place(), cause })
        };
        playready::Signalling {
            pssh: self.tolerate(node.child("pssh").zip(pssh_data).map(|(node, data)| object(node, data)).transpose()),
            pro: self.tolerate(node.child("pro").map(|pro| object(pro, &pro.base64()?)).transpose()),
            kid: self.tolerate(field(node, "kid", "16 bytes in base64", |text| Some(text.parse::<Kid>().ok()?.0))),
            is_encrypted: self.tolerate(field(node, "IsEncrypted", "0 or 1", node::boolean)),
            iv_size: self.tolerate(field(node, "IV_size", "0, 8 or 16", |text| text.parse().ok())),
        }
    }
}

/// KIDs between spaces or commas. A line break inside one does no harm.
fn kid_list(text: &str) -> Option<Vec<Kid>> {
    let (mut kids, mut pending) = (Vec::new(), String::new());
    for word in text.split(|letter: char| letter.is_whitespace() || letter == ',').filter(|word| !word.is_empty()) {
        pending.push_str(word);
        match pending.parse() {
            Ok(kid) => {
                kids.push(kid);
                pending.clear();
            }
            Err(_) if pending.len() > 64 => return None,
            Err(_) => {}
        }
    }
    pending.is_empty().then_some(kids)
}

fn smartcard(node: Node, pssh: Option<&Pssh>, base: &Url) -> Result<smartcard::Signalling, Error> {
    let mut found = smartcard::Signalling::default();
    for list in node.children("KidList") {
        let text = list.element.text();
        found.kids.extend(kid_list(text).ok_or_else(|| list.place().invalid(text, KIDS))?);
    }
    found.pssh_data = node.child("PsshData").map(Node::base64).transpose()?.filter(|data| !data.is_empty());
    if let (None, Some(pssh)) = (&found.pssh_data, pssh) {
        found.pssh_data = Some(pssh.data.to_vec());
        if !pssh.kids.is_empty() {
            found.kids = pssh.kids().collect();
        }
    }
    for location in node.children("STKMLocation").chain(node.children("STKMRef")).flat_map(Node::all_children) {
        if location.element.is("Http") && found.http.is_none() {
            found.http = Some(http(location, base)?);
        } else if location.element.is("Flute") && found.flute.is_none() {
            found.flute = Some(flute(location)?);
        } else if location.element.is("Udp") && found.udp.is_none() {
            found.udp = Some(socket_address(location)?);
        }
    }
    Ok(found)
}

fn http(node: Node, base: &Url) -> Result<Http, Error> {
    let kid_type = node.read("kidType", "0 (STKM_KID) or 1 (KID)", |text| {
        [KidType::StkmKid, KidType::Kid].get(text.parse::<usize>().ok()?).copied()
    })?;
    Ok(Http {
        url_template: node.url("urlTemplate", base)?,
        kid_type: kid_type.unwrap_or(KidType::StkmKid),
        alternative_url: node.url("alternativeUrl", base)?,
    })
}

fn flute(node: Node) -> Result<Flute, Error> {
    let tsi = node.number("transmissionSessionID")?;
    Ok(Flute {
        destination: socket_address(node)?,
        source: ip_address(node, "srcIpAddress")?,
        tsi: tsi.ok_or_else(|| node.missing("the attribute transmissionSessionID"))?,
        has_fdt: node.boolean("hasFDT")?.unwrap_or(true),
        toi: node.parsed(node.spelling(["transmissionObjectID", "transportObjectID"]), "a whole number")?,
        content_location: node.short("contentLocation")?.map(Into::into),
    })
}

fn ip_address(node: Node, name: &'static str) -> node::Attribute<IpAddr> {
    node.read(name, "an IPv4 or IPv6 address", |text| text.trim_matches(['[', ']']).parse().ok())
}

fn socket_address(node: Node) -> Result<SocketAddr, Error> {
    let address = ip_address(node, node.spelling(["address", "ipAddress"]))?;
    let port = node.parsed("port", "a port number, up to 65535")?;
    Ok(SocketAddr::new(
        address.ok_or_else(|| node.missing("its IP address"))?,
        port.ok_or_else(|| node.missing("the attribute port"))?,
    ))
}
