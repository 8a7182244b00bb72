//! Keys that do not come from the card.

use crate::{Error, ErrorKind, status::lock};
use bcast_media::{KeyId, KeyRequest};
use bcast_mikey::{Key, Kid, StkmKid};
use std::{collections::HashMap, str::FromStr, sync::Mutex};
use url::Url;

/// A key that a [`KeySystem`] is asked for.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub enum KeyQuery<'a> {
    /// A key of CENC, PIFF, DCF or PDCF media.
    Media(&'a KeyRequest),
    /// The key of a SEA cryptoperiod.
    #[non_exhaustive]
    Sea {
        /// The `keySystemUri` that [`KeySystem::supports`] accepted; `None` when every system is asked first.
        system: Option<&'a str>,
        /// The cryptoperiod's key URI.
        key_uri: &'a Url,
        /// The body at its licence URL, if `system` has one.
        licence: Option<&'a [u8]>,
    },
}

/// A source of keys beside the card, which is asked before it. No usage rules apply to its keys.
///
/// It is asked for each segment, so it should keep what is costly to get.
pub trait KeySystem: Send + Sync {
    /// Whether it takes the SEA `License` elements with this `keySystemUri`.
    fn supports(&self, _system: &str) -> bool {
        false
    }

    /// The key, or `None` to leave it to the others. An error withholds the segment.
    fn key(&self, query: KeyQuery<'_>) -> Result<Option<Key>, Error>;
}

/// A key that is already known, for laboratory work. Its text is `KID:HEX`, `STKM_KID:HEX`, `TRACK:HEX` or `HEX`.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum KnownKey {
    /// The key with this KID.
    Kid(Kid, Key),
    /// The key of the track with this ID.
    Track(u32, Key),
    /// The key of media that has only one.
    Only(Key),
}

impl FromStr for KnownKey {
    type Err = Error;

    /// No error quotes the text.
    fn from_str(text: &str) -> Result<Self, Error> {
        let wrong = |part: &str, error| {
            Error::new(ErrorKind::Usage, format_args!("{part}: {error}; write KID:HEX, TRACK:HEX or HEX"))
        };
        let key = |text: &str| {
            // A key in base64 is told by its padding, so that a cut-off one in hex is never taken for it.
            let base64 =
                bcast_text::base64(text).ok().filter(|_| text.trim_end().ends_with("==")).map(zeroize::Zeroizing::new);
            base64
                .and_then(|bytes| Key::from_slice(&bytes))
                .map_or_else(|| text.parse(), Ok)
                .map_err(|error| wrong("the key", error))
        };
        let is_colon_hex = text.matches(':').count() == 15;
        let Some((name, value)) = text.rsplit_once(':').filter(|_| !is_colon_hex) else {
            return key(text).map(Self::Only);
        };
        let kid = name.parse::<Kid>().or_else(|error| name.parse().map(StkmKid::implicit_kid).map_err(|_| error));
        match (kid, name.trim().parse()) {
            (Ok(kid), _) => Ok(Self::Kid(kid, key(value)?)),
            (_, Ok(track)) if name.trim().len() <= 10 => Ok(Self::Track(track, key(value)?)),
            (Err(error), _) => Err(wrong("the KID", error)),
        }
    }
}

/// A [`KeySystem`] of [`KnownKey`]s.
///
/// Nothing in CENC shows a wrong key. So a key given without a KID serves the first KID that asks for it, and no other.
#[derive(Debug, Default)]
pub struct KnownKeys {
    keys: HashMap<Name, Box<Key>>,
    bound: Mutex<HashMap<Name, Kid>>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
enum Name {
    Kid(Kid),
    Track(u32),
    Only,
}

impl KnownKeys {
    /// Fails if two different keys have the same name.
    pub fn new(keys: impl IntoIterator<Item = KnownKey>) -> Result<Self, Error> {
        let mut known = Self::default();
        for key in keys {
            let (name, shown, key) = match key {
                KnownKey::Kid(kid, key) => (Name::Kid(kid), format!("KID {kid}"), key),
                KnownKey::Track(track, key) => (Name::Track(track), format!("track {track}"), key),
                KnownKey::Only(key) => (Name::Only, "no KID or track".into(), key),
            };
            if known.keys.insert(name, Box::new(key.clone())).is_some_and(|other| *other != key) {
                let cause = format_args!("two different keys are given for {shown}; give each as KID:HEX");
                return Err(Error::new(ErrorKind::Usage, cause));
            }
        }
        Ok(known)
    }
}

impl KeySystem for KnownKeys {
    fn key(&self, query: KeyQuery<'_>) -> Result<Option<Key>, Error> {
        let (kid, track, is_cenc) = match query {
            KeyQuery::Media(KeyRequest { id: KeyId::Kid(kid), track, .. }) => (Some(*kid), *track, true),
            KeyQuery::Media(KeyRequest { id: KeyId::Stkm(id), track, .. }) => (Some(id.implicit_kid()), *track, false),
            KeyQuery::Media(request) => (None, request.track, false),
            KeyQuery::Sea { key_uri, .. } => (key_uri.as_str().parse().ok(), None, false),
        };
        let names = [kid.map(Name::Kid), track.map(Name::Track), Some(Name::Only)];
        let Some((name, key)) = names.into_iter().flatten().find_map(|name| self.keys.get_key_value(&name)) else {
            return Ok(None);
        };
        if let Some(kid) = kid.filter(|&kid| is_cenc && *name != Name::Kid(kid)) {
            let first = *lock(&self.bound).entry(*name).or_insert(kid);
            if first != kid {
                let cause = format_args!(
                    "the key given without a KID went to KID {first}, and KID {kid} needs one too; give each as KID:HEX"
                );
                return Err(Error::new(ErrorKind::NoKey, cause));
            }
        }
        Ok(Some((**key).clone()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use bcast_media::Scheme;

    const KEY: &str = "000102030405060708090a0b0c0d0e0f";

    #[test]
    fn a_key_reads_in_every_spelling() {
        let (key, kid): (Key, _) = (KEY.parse().unwrap(), Kid([0x11; 16]));
        let read = |text: String| text.parse::<KnownKey>().unwrap();
        for name in [
            "11111111111111111111111111111111",
            " {11111111-1111-1111-1111-111111111111} ",
            "urn:uuid:11111111-1111-1111-1111-111111111111",
        ] {
            assert_eq!(read(format!("{name}: 0x{}", KEY.to_uppercase())), KnownKey::Kid(kid, key.clone()));
        }
        assert_eq!(read(format!("2:{KEY}")), KnownKey::Track(2, key.clone()));
        for text in [KEY, "AAECAwQFBgcICQoLDA0ODw==", "00:01:02:03:04:05:06:07:08:09:0a:0b:0c:0d:0e:0f"] {
            assert_eq!(read(text.into()), KnownKey::Only(key.clone()));
        }
        let error = format!("1:{}", &KEY[..22]).parse::<KnownKey>().unwrap_err().to_string();
        assert!(error.contains("22 hex digits") && !error.contains("0102"), "{error}");
    }

    #[test]
    fn a_key_without_a_kid_serves_one_kid_only() {
        let keys = KnownKeys::new([KEY.parse().unwrap()]).unwrap();
        let ask = |byte| {
            keys.key(KeyQuery::Media(&KeyRequest {
                id: KeyId::Kid(Kid([byte; 16])),
                track: Some(1),
                scheme: Scheme::Cenc,
            }))
        };
        assert!(ask(1).unwrap().is_some() && ask(1).unwrap().is_some());
        assert_eq!(ask(2).unwrap_err().kind(), ErrorKind::NoKey);
    }
}
