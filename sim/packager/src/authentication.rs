//! Authenticity tags (ISO/IEC 23009-4, 7), as a file beside each segment.

use crate::{Authentication, Digest, descriptors::SEA_NAMESPACE};
use bcast_mikey::Key;
use bcast_text::Hex;
use hmac::{Hmac, KeyInit, Mac};
use sha2::Digest as _;

pub(crate) const MAC_KEY_PATH: &str = "keys/mac.key";

impl Authentication {
    /// The descriptor, for a Representation that has byte ranges or does not.
    pub(crate) fn descriptor(self, has_ranges: bool, to_root: &str) -> String {
        let property = if self.essential { "EssentialProperty" } else { "SupplementalProperty" };
        let (name, key) = match self.digest {
            Digest::Sha256 => ("sha256", String::new()),
            Digest::HmacSha1 => ("hmac-sha1", format!(r#" keyUrlTemplate="{to_root}{MAC_KEY_PATH}""#)),
        };
        let range = if has_ranges { ".$first$-$last$" } else { "" };
        format!(
            r#"<{property} schemeIdUri="urn:mpeg:dash:sea:auth:2013" {SEA_NAMESPACE}><sea:ContentAuthenticity authSchemeIdUri="urn:mpeg:dash:sea:{name}:2013" authUrlTemplate="$base${range}.{name}"{key}/></{property}>"#
        )
    }

    /// A tag file's contents.
    pub(crate) fn tag(self, key: &Key, clear: &[u8]) -> Vec<u8> {
        let tag = match self.digest {
            Digest::Sha256 => sha2::Sha256::digest(clear).to_vec(),
            Digest::HmacSha1 => {
                let mac = Hmac::<sha1::Sha1>::new_from_slice(key.expose()).expect("HMAC takes a key of any length");
                mac.chain_update(clear).finalize().into_bytes().to_vec()
            }
        };
        Hex(&tag).to_string().into_bytes()
    }
}
