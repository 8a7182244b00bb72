//! `obpd`, the DCF headers and the PlayReady Object.

use bcast_dash::playready::{Header, Object};
use bcast_media::dcf::{Headers, Method};
use bcast_media::{Access, KEY_ID_DRM_PROFILE, KEY_ID_SMARTCARD_PROFILE, KeyId, Obpd};
use bcast_mikey::{Kid, Stkm};
use bcast_text::Hex;

use super::mikey::key_name;
use crate::Node;
use crate::chain::{Chain, Embedded};
use crate::check::rules;
use crate::inspector::Inspector;
use crate::tree::{lossy, shown};

impl Inspector<'_> {
    /// `kids` are those of the `pssh` or the `KidList` around it, if it has either.
    pub fn obpd(&mut self, obpd: &Obpd, kids: Option<&[Kid]>, place: &str, chain: &mut Chain) -> Node {
        chain.is_signalled = true;
        let ids: Vec<_> = obpd.stkm_kids.iter().flat_map(|table| table.iter()).collect();
        if let Some(table) = &obpd.stkm_kids {
            match kids.map(<[Kid]>::len) {
                Some(0) => {
                    self.findings.add(&rules::EXPLICIT_NEEDS_KIDS, place, "it has an STKM_KID table but lists no KID")
                }
                Some(count) if count != ids.len() => {
                    self.findings.add(
                        &rules::KID_COUNT,
                        place,
                        format_args!("it lists {count} KIDs but its obpd has {} STKM_KIDs", ids.len()),
                    );
                }
                _ => {}
            }
            if table.id_type != KEY_ID_SMARTCARD_PROFILE || ids.contains(&None) {
                self.findings.add(
                    &rules::STKM_KID_TYPE,
                    place,
                    format_args!("the type is {} and the length {}", table.id_type, table.id_len),
                );
            }
        }
        for (at, kid) in kids.unwrap_or_default().iter().enumerate() {
            let entry = chain.listed.entry(*kid).or_default();
            if entry.is_none() {
                *entry = ids.get(at).copied().flatten().map(|id| (id, place.into()));
            }
        }
        let table = ids.iter().take(self.options.limit).map(|id| id.map_or("(not an STKM_KID)".into(), shown));
        let node = Node::new("obpd")
            .with("mapping", if obpd.stkm_kids.is_some() { "explicit" } else { "implicit" })
            .maybe("STKM_KID_count", obpd.stkm_kids.is_some().then_some(ids.len()))
            .list("STKM_KIDs", table);
        self.access(node, &obpd.access, place, chain)
    }

    fn access(&mut self, node: Node, access: &Access, place: &str, chain: &mut Chain) -> Node {
        let node = node
            .maybe("key_issuer", access.issuer_url.map(lossy))
            .maybe("TBK_ID", access.tbk_id)
            .maybe("TBK_issuer", access.tbk_issuer_url.map(lossy));
        let Some(bytes) = access.stkm else { return node };
        chain.recent_stkms.push(self.findings.locate(place));
        if let Ok(id) = Stkm::peek_id(bytes) {
            let data = Stkm::parse(bytes).ok().and_then(|stkm| stkm.into_fields().bcast);
            let (protocol, lifetime) = data.map(|data| (data.protocol, data.lifetime())).unzip();
            chain.embedded.entry(id).or_insert_with(|| Embedded {
                place: self.findings.locate(place),
                protocol,
                lifetime,
            });
        }
        let place = format!("the STKM in {place}");
        let stkm = self.mikey(bytes, &place).unwrap_or_else(|cause| self.damaged(&place, cause));
        if stkm.kind == "MIKEY" && Stkm::peek_id(bytes).is_err() {
            self.findings.add(&rules::STKM_USABLE, &place, "it is another kind of MIKEY message");
        }
        node.holding([stkm])
    }

    /// The fields of an `ohdr`, added to `node`.
    pub fn dcf_headers(&mut self, node: Node, headers: &Headers, place: &str, chain: &mut Chain) -> Node {
        let method = match headers.method {
            Method::Null => "null",
            Method::Cbc => "AES-128-CBC",
            Method::Ctr => "AES-128-CTR",
        };
        let text = |bytes: &[u8]| (!bytes.is_empty()).then(|| lossy(bytes));
        let mut node = node
            .with("method", method)
            .with("padded", headers.padded)
            .with("clear_bytes", headers.clear_len)
            .maybe("content_ID", text(headers.content_id))
            .maybe("issuer", text(headers.issuer_url))
            .list("headers", headers.text_headers.split(|byte| *byte == 0).filter_map(text));
        if let Some(KeyId::Stkm(id)) = headers.key_id() {
            node = node.with("STKM_KID", shown(id));
        }
        for info in &headers.key_info {
            let entry = match (info.id_type, info.stkm_kid()) {
                (_, Some(id)) => key_name(Node::named("key_info", "Smartcard Profile"), id),
                (KEY_ID_DRM_PROFILE, None) => {
                    Node::named("key_info", "DRM Profile").with("key_ID", shown(Hex(info.id)))
                }
                (other, None) => {
                    self.findings.add(
                        &rules::DCF_KEY_ID,
                        place,
                        format_args!("a KeyID of type {other} has {} bytes", info.id.len()),
                    );
                    Node::named("key_info", format_args!("type {other}")).with("key_ID", shown(Hex(info.id)))
                }
            };
            let carried = info.access.stkm.and_then(|bytes| Stkm::peek_id(bytes).ok());
            if let Some(carried) = carried.filter(|carried| info.stkm_kid() != Some(*carried)) {
                self.findings.add(
                    &rules::DCF_KEY_ID,
                    place,
                    format_args!("its STKM is for {carried}, which the KeyID does not name"),
                );
            }
            node.children.push(self.access(entry, &info.access, place, chain));
        }
        node
    }

    pub fn playready(&mut self, object: &Object) -> Node {
        let header = object.header.as_ref().map(|header| self.playready_header(header));
        Node::new("PlayReady_Object").maybe("licence_store_bytes", object.licence_store).holding(header)
    }

    pub fn playready_header(&mut self, header: &Header) -> Node {
        let keys = self.some(header.keys.iter(), |_, key| {
            Node::named("key", key.kid)
                .maybe("algorithm", key.algorithm.as_deref())
                .with("has_checksum", key.checksum.is_some())
        });
        Node::new("PlayReady_header")
            .with("version", &*header.version)
            .maybe("licence_URL", header.licence_url.as_deref())
            .maybe("licence_page", header.licence_page_url.as_deref())
            .maybe("domain_service", header.domain_service.as_deref())
            .maybe("keys_on_demand", header.on_demand.then_some(true))
            .holding(keys)
    }
}
