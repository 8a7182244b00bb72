//! Key signalling: `obpd`, `pssh`, PlayReady headers, and the MPD's descriptors.

use crate::{Carrier, Encryption, KidType, Ladder, Mapping, SeaKeys, StkmDelivery, Tek, error::Result};
use bcast_dash::playready;
use bcast_media::{Access, Kid, Obpd, Pssh, Scheme, StkmKidList};
use bcast_text::{Hex, to_base64, xml::escape};

const CENC_NAMESPACE: &str = r#"xmlns:cenc="urn:mpeg:cenc:2013""#;
pub(crate) const SEA_NAMESPACE: &str = r#"xmlns:sea="urn:mpeg:dash:schema:sea:2013""#;

/// What a descriptor needs to know of its surroundings.
#[derive(Default)]
pub(crate) struct Site<'a> {
    /// The way from the base URL in force back to the MPD's folder.
    pub to_root: &'a str,
    /// The path of the STKM of the first key.
    pub stkm_path: &'a str,
}

impl Ladder {
    /// How to get at `tek`; with `alone`, its STKM may go along.
    pub(crate) fn access<'a>(&'a self, tek: &'a Tek, alone: bool) -> Access<'a> {
        Access {
            issuer_url: self.options.issuer_url.as_deref().map(str::as_bytes),
            stkm: (alone && self.options.stkms == StkmDelivery::Embedded).then_some(&tek.stkm),
            tbk_id: self.options.tbk.as_ref().map(|tbk| tbk.id),
            tbk_issuer_url: None,
        }
    }

    fn obpd(&self, first: &Tek, all: &[&Tek], alone: bool) -> Result<Vec<u8>> {
        let ids: Vec<_> = all.iter().map(|tek| tek.id.to_bytes()).collect();
        let stkm_kids = (self.options.mapping == Mapping::Explicit).then(|| StkmKidList::new(&ids));
        Ok(Obpd { stkm_kids, access: self.access(first, alone) }.emit()?)
    }

    /// The `pssh` boxes for `tek`. `alone` says that all the media they relate to is under it (BCAST 1.3, 6.15.2.3).
    pub(crate) fn pssh_boxes(&self, tek: &Tek, alone: bool) -> Result<Vec<u8>> {
        let mut boxes = Vec::new();
        if self.options.carrier == Carrier::Pssh {
            let kids = if self.options.mapping == Mapping::Explicit { &[tek.kid.0][..] } else { &[] };
            let data = self.obpd(tek, &[tek], alone)?;
            boxes = Pssh { version: 0, system_id: self.options.system_id, kids, data: &data }.emit();
        }
        if self.options.playready {
            boxes.extend(playready_pssh(&self.playready_object(tek)));
        }
        Ok(boxes)
    }

    /// Version 4.0 of the header is the most widely read, but CBC needs 4.3, which has no checksum for it.
    fn playready_object(&self, tek: &Tek) -> Vec<u8> {
        let kid = to_base64(&playready::swap_byte_order(tek.kid.0));
        let (version, data) = if matches!(self.options.encryption.scheme(), Some(Scheme::Cenc | Scheme::Cens)) {
            let checksum = to_base64(&playready::checksum(tek.kid, &tek.key));
            let info = "<PROTECTINFO><KEYLEN>16</KEYLEN><ALGID>AESCTR</ALGID></PROTECTINFO>";
            ("4.0", format!("{info}<KID>{kid}</KID><CHECKSUM>{checksum}</CHECKSUM>"))
        } else {
            ("4.3", format!(r#"<PROTECTINFO><KIDS><KID ALGID="AESCBC" VALUE="{kid}"></KID></KIDS></PROTECTINFO>"#))
        };
        let namespace = "http://schemas.microsoft.com/DRM/2007/03/PlayReadyHeader";
        let header =
            format!(r#"<WRMHEADER xmlns="{namespace}" version="{version}.0.0"><DATA>{data}</DATA></WRMHEADER>"#);
        let header: Vec<u8> = header.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let record = [1, 1, header.len() as u16].map(u16::to_le_bytes).concat();
        [&(header.len() as u32 + 10).to_le_bytes()[..], &record, &header].concat()
    }

    /// The descriptors of Common Encryption, for a stream whose `tenc` names `default` and that uses `teks`.
    pub(crate) fn cenc_descriptors(
        &self,
        scheme: Scheme,
        default: &Tek,
        teks: &[&Tek],
        site: &Site<'_>,
    ) -> Result<Vec<String>> {
        let generic = r#"schemeIdUri="urn:mpeg:dash:mp4protection:2011""#;
        let mut descriptors = vec![
            format!(
                r#"<ContentProtection {generic} value="{scheme}" {CENC_NAMESPACE} cenc:default_KID="{}"/>"#,
                default.kid
            ),
            self.smartcard_descriptor(teks, self.options.carrier == Carrier::PsshData, site)?,
        ];
        if self.options.playready {
            let object = self.playready_object(default);
            descriptors.push(format!(
                r#"<ContentProtection schemeIdUri="urn:uuid:{}" value="MSPR 2.0" {CENC_NAMESPACE} xmlns:mspr="urn:microsoft:playready"><cenc:pssh>{}</cenc:pssh><mspr:pro>{}</mspr:pro></ContentProtection>"#,
                Kid(playready::SYSTEM_ID),
                to_base64(&playready_pssh(&object)),
                to_base64(&object),
            ));
        }
        Ok(descriptors)
    }

    fn scheme_uri(&self) -> String {
        format!("urn:uuid:{}", Kid(self.options.system_id))
    }

    fn smartcard_descriptor(&self, teks: &[&Tek], with_data: bool, site: &Site<'_>) -> Result<String> {
        let mut children = String::new();
        if let (true, Some(first)) = (with_data, teks.first()) {
            children.extend(teks.iter().map(|tek| format!("<KidList>{}</KidList>", tek.kid)));
            children += &format!("<PsshData>{}</PsshData>", to_base64(&self.obpd(first, teks, teks.len() == 1)?));
        }
        if let Some(location) = self.stkm_location(site) {
            children += &format!("<STKMLocation>{location}</STKMLocation>");
        }
        let (uri, value) = (self.scheme_uri(), bcast_dash::smartcard::VALUE);
        Ok(format!(r#"<ContentProtection schemeIdUri="{uri}" value="{value}">{children}</ContentProtection>"#))
    }

    fn stkm_location(&self, site: &Site<'_>) -> Option<String> {
        Some(match &self.options.stkms {
            StkmDelivery::Embedded | StkmDelivery::Files => return None,
            StkmDelivery::Http { url, kid_type } => {
                let prefix =
                    if url.starts_with('/') || bcast_dash::Url::parse(url).is_ok() { "" } else { site.to_root };
                format!(
                    r#"<Http urlTemplate="{prefix}{}" kidType="{}"/>"#,
                    escape(url),
                    u8::from(*kid_type == KidType::Kid)
                )
            }
            StkmDelivery::AlternativeUrl => format!(r#"<Http alternativeUrl="{}{}"/>"#, site.to_root, site.stkm_path),
            StkmDelivery::Udp(to) => format!(r#"<Udp address="{}" port="{}"/>"#, to.ip(), to.port()),
            StkmDelivery::Flute { destination, tsi, toi, content_location } => {
                let fdt = content_location.as_ref().map_or(r#"hasFDT="false""#.into(), |location| {
                    format!(r#"hasFDT="true" contentLocation="{}""#, escape(location))
                });
                let (address, port) = (destination.ip(), destination.port());
                format!(
                    r#"<Flute ipAddress="{address}" port="{port}" transmissionSessionID="{tsi}" transmissionObjectID="{toi}" {fdt}/>"#
                )
            }
        })
    }

    /// The descriptors of SEA, for the stream called `name`. Each cryptoperiod is its first segment's number and its key.
    pub(crate) fn sea_descriptors(
        &self,
        keys: SeaKeys,
        name: &str,
        periods: &[(u64, &Tek)],
        site: &Site<'_>,
    ) -> Result<Vec<String>> {
        let is_gcm = matches!(self.options.encryption, Encryption::SeaGcm(_));
        let (cipher, lengths) = if is_gcm { ("gcm", r#" ivLength="96" authTagLength="128""#) } else { ("cbc", "") };
        let mut children = format!(
            r#"<sea:SegmentEncryption schemeIdUri="urn:mpeg:dash:sea:aes128-{cipher}:2013"{lengths} ivEncryptionFlag="true"/>"#
        );
        let length = self.options.rotation.map(|count| format!(r#" numSegments="{count}""#)).unwrap_or_default();
        let timeline = |uri: String| format!(r#"<sea:CryptoTimeline{length} keyUriTemplate="{uri}"/>"#);
        let (system, to_root) = (self.scheme_uri(), site.to_root);
        match keys {
            SeaKeys::Baseline => children += &timeline(format!("{to_root}{}", key_path(name, "$Number$"))),
            SeaKeys::Licence => {
                let url = licence_path(name, "$Number$");
                children +=
                    &format!(r#"<sea:License keySystemUri="{system}" keyLicenseUrlTemplate="{to_root}{url}"/>"#);
                children += &timeline(format!("urn:example:bcast:{name}:$Number$"));
            }
            SeaKeys::Kid => {
                children += &format!(r#"<sea:License keySystemUri="{system}"/>"#);
                for (number, tek) in periods {
                    let aad = if is_gcm { format!(r#" aad="{}""#, Hex(&number.to_be_bytes())) } else { String::new() };
                    children += &format!(r#"<sea:CryptoPeriod{length}{aad} keyUriTemplate="urn:uuid:{}"/>"#, tek.kid);
                }
            }
        }
        let mut descriptors = vec![format!(
            r#"<ContentProtection schemeIdUri="urn:mpeg:dash:sea:enc:2013" {SEA_NAMESPACE}>{children}</ContentProtection>"#
        )];
        if keys != SeaKeys::Baseline {
            // Nothing in a SEA segment can carry `obpd`.
            let teks: Vec<_> = periods.iter().map(|(_, tek)| *tek).collect();
            let needs_table = keys == SeaKeys::Kid && self.options.mapping == Mapping::Explicit;
            let with_data = needs_table || self.options.carrier == Carrier::PsshData || self.options.tbk.is_some();
            descriptors.push(self.smartcard_descriptor(&teks, with_data, site)?);
        }
        Ok(descriptors)
    }
}

pub(crate) fn key_path(stream: &str, number: impl std::fmt::Display) -> String {
    format!("keys/{stream}-{number}.key")
}

pub(crate) fn licence_path(stream: &str, number: impl std::fmt::Display) -> String {
    format!("licences/{stream}-{number}.mikey")
}

fn playready_pssh(object: &[u8]) -> Vec<u8> {
    Pssh { version: 0, system_id: playready::SYSTEM_ID, kids: &[], data: object }.emit()
}
