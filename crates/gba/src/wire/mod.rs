//! The messages of bootstrapping and subscription, for those who build or test the other end.
//!
//! The bodies of requests to the issuer are unconfirmed. LTKMs in its reply, and verifications over HTTP, are ours.

pub mod digest;
pub mod parts;

use bcast_mikey::{KeyDomain, Secret, SekId};
use bcast_text::{
    to_base64,
    xml::{Document, Element, escape},
};
use zeroize::Zeroizing;

/// The last segment of the issuer's path.
pub const ISSUER_PATH: &str = "keymanagement";
/// What the issuer's realm has before its name.
pub const REALM_PREFIX: &str = "3GPP-bootstrapping@";
/// The content type of the BSF's reply.
pub const BOOTSTRAP_TYPE: &str = "application/vnd.3gpp.bsf+xml";

const DECLARATION: &str = r#"<?xml version="1.0" encoding="UTF-8"?>"#;

/// Whether `name` can stand as an issuer's or a BSF's name: a host name or an IP address.
pub fn is_host_name(name: &str) -> bool {
    (1..=253).contains(&name.len()) && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._:".contains(&byte))
}

/// The Digest password for a request key.
pub fn password(request_key: &Secret<32>) -> Zeroizing<String> {
    Zeroizing::new(to_base64(request_key.expose()))
}

/// The BSF's reply (TS 24.109, annex C).
pub fn bootstrapping_info(btid: &str, lifetime: &str) -> String {
    let (btid, lifetime) = (escape(btid), escape(lifetime));
    format!(
        r#"{DECLARATION}<BootstrappingInfo xmlns="uri:3gpp-gba"><btid>{btid}</btid><lifetime>{lifetime}</lifetime></BootstrappingInfo>"#
    )
}

/// The B-TID and the lifetime in the BSF's reply. Both are printable ASCII.
pub fn parse_bootstrapping_info(body: &[u8]) -> Option<(String, String)> {
    let root = Some(Document::parse(body).ok()?.root).filter(|root| root.is("BootstrappingInfo"))?;
    let usable = |text: &&str| (1..=255).contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_graphic());
    let field = |name| root.child(name).map(Element::text).filter(usable).map(String::from);
    field("btid").zip(field("lifetime"))
}

/// What a terminal asks of the issuer.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum IssuerRequest {
    /// Register for these services.
    Register(Vec<String>),
    /// Leave them.
    Deregister(Vec<String>),
    /// Send these keys. Key number 0 stands for the group's current key.
    Keys(Vec<(KeyDomain, SekId)>),
    /// Take the card's verification of an LTKM that came in a reply.
    Verification(Vec<u8>),
}

impl IssuerRequest {
    /// The value of `requesttype` in the query, and the content type.
    pub fn kind(&self) -> (&'static str, &'static str) {
        match self {
            Self::Register(_) => ("register", "application/mbms-register+xml"),
            Self::Deregister(_) => ("deregister", "application/mbms-deregister+xml"),
            Self::Keys(_) => ("msk-request", "application/mbms-msk+xml"),
            Self::Verification(_) => ("verification", "application/mikey"),
        }
    }

    /// The body, which is base64.
    pub fn body(&self) -> String {
        let services = |ids: &[String]| ids.iter().map(|id| format!("<serviceID>{}</serviceID>", escape(id))).collect();
        let key = |(domain, id): &(KeyDomain, SekId)| {
            format!(
                "<MSK><keyDomainID>{}</keyDomainID><MSKID>{}</MSKID></MSK>",
                to_base64(&domain.0),
                to_base64(&id.to_bytes())
            )
        };
        let (root, namespace, content): (_, _, String) = match self {
            Self::Register(ids) => ("mbmsSecurityRegister", "securityRegistration", services(ids)),
            Self::Deregister(ids) => ("mbmsSecurityDeregister", "securityDeregistration", services(ids)),
            Self::Keys(keys) => ("mbmsMSKRequest", "mskRequest", keys.iter().map(key).collect()),
            Self::Verification(message) => return to_base64(message),
        };
        to_base64(
            format!(r#"{DECLARATION}<{root} xmlns="urn:3GPP:metadata:2005:MBMS:{namespace}">{content}</{root}>"#)
                .as_bytes(),
        )
    }

    /// Reads the body of a request of this `requesttype`.
    pub fn parse(request_type: &str, body: &[u8]) -> Option<Self> {
        let content = bcast_text::base64(str::from_utf8(body).ok()?).ok()?;
        if request_type == "verification" {
            return Some(Self::Verification(content));
        }
        let root = Document::parse(&content).ok()?.root;
        let services = || {
            Some(root.children_named("serviceID").map(|id| id.text().to_owned()).collect::<Vec<_>>())
                .filter(|ids| !ids.is_empty())
        };
        let key = |key: &Element| {
            let field = |name| bcast_text::base64(key.child(name)?.text()).ok();
            Some((
                KeyDomain(field("keyDomainID")?.try_into().ok()?),
                SekId::from_bytes(field("MSKID")?.try_into().ok()?),
            ))
        };
        match request_type {
            "register" => services().map(Self::Register),
            "deregister" => services().map(Self::Deregister),
            "msk-request" => root
                .children_named("MSK")
                .map(key)
                .collect::<Option<Vec<_>>>()
                .filter(|keys| !keys.is_empty())
                .map(Self::Keys),
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_request_is_base64_of_xml_with_base64_ids() {
        let request = IssuerRequest::Keys(vec![(KeyDomain([0x00, 0xF1, 0x10]), SekId { group: 1, number: 0 })]);
        let xml = String::from_utf8(bcast_text::base64(&request.body()).unwrap()).unwrap();
        assert!(
            xml.ends_with("<MSK><keyDomainID>APEQ</keyDomainID><MSKID>AAEAAA==</MSKID></MSK></mbmsMSKRequest>"),
            "{xml}"
        );
    }

    #[test]
    fn a_service_id_stays_text() {
        let request = IssuerRequest::Register(vec!["a</serviceID><serviceID>&b".into()]);
        assert_eq!(IssuerRequest::parse("register", request.body().as_bytes()), Some(request));
    }

    #[test]
    fn the_bsf_s_reply_is_read_under_any_prefix_but_not_with_a_line_break_in_its_btid() {
        let reply = "<g:BootstrappingInfo xmlns:g='uri:3gpp-gba'>\n<g:btid> a@b </g:btid><g:lifetime>2030-01-01T00:00:00Z</g:lifetime></g:BootstrappingInfo>";
        assert_eq!(parse_bootstrapping_info(reply.as_bytes()), Some(("a@b".into(), "2030-01-01T00:00:00Z".into())));
        assert_eq!(parse_bootstrapping_info(reply.replace("a@b", "a&#10;b").as_bytes()), None);
    }
}
