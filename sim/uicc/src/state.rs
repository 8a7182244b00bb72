//! What a card remembers without power. The field names are the state file's format.

use bcast_mikey::{Key, KeyDomain, SekId, Smk};
use serde::{Deserialize, Serialize};

pub(crate) const PIN_TRIES: u8 = 3;
pub(crate) const PUK_TRIES: u8 = 10;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct State {
    pub format: u32,
    /// Tells this card's state from another's, without revealing K.
    pub card: String,
    pub pin: PinState,
    pub parental_pin: PinState,
    /// The highest sequence number accepted.
    pub sqn: u64,
    pub master: Option<Master>,
    /// The contents of EF_GBABP, without padding.
    #[serde(with = "hex")]
    pub bootstrap: Vec<u8>,
    /// The profile's SMKs that have been installed once, so that a deleted one stays deleted.
    pub installed: Vec<String>,
    pub smks: Vec<SubscriberKey>,
    pub seks: Vec<ServiceKey>,
    pub user_purse: u32,
    pub group_purses: Vec<GroupPurses>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct PinState {
    pub wrong_tries: u8,
    pub wrong_puk_tries: u8,
    /// The value that has replaced the profile's.
    pub changed: Option<ChangedPin>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct ChangedPin(#[serde(with = "hex")] pub bcast_mikey::Secret<8>);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Master {
    #[serde(with = "hex")]
    pub ks: Smk,
    #[serde(with = "hex")]
    pub rand: [u8; 16],
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct SubscriberKey {
    pub issuer: String,
    pub btid: String,
    #[serde(with = "hex")]
    pub key: Smk,
    /// That of the last LTKM.
    pub counter: Option<u32>,
}

impl SubscriberKey {
    pub fn is(&self, issuer: &str, btid: &str) -> bool {
        self.issuer.eq_ignore_ascii_case(issuer) && self.btid == btid
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct ServiceKey {
    #[serde(with = "hex")]
    pub domain: KeyDomain,
    #[serde(with = "hex")]
    pub id: SekId,
    #[serde(with = "hex")]
    pub key: Key,
    #[serde(with = "hex")]
    pub rand: Vec<u8>,
    /// Plain MBMS: `low` and `high` bound the TEK ID, not the timestamp, and there are no rights.
    pub plain: bool,
    pub low: u32,
    pub high: u32,
    /// The highest timestamp accepted.
    pub highest: Option<u32>,
    /// The TEK ID that came with it.
    pub live_tek: Option<u16>,
    pub rights: Vec<Right>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Right {
    pub policy: u8,
    pub cost: u16,
    /// TEKs or playbacks left.
    pub count: u32,
    pub keep_credit: bool,
    /// The last timestamp of the view that has been paid for.
    pub viewed_to: Option<u32>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct GroupPurses {
    #[serde(with = "hex")]
    pub domain: KeyDomain,
    pub group: u16,
    pub live: u32,
    pub playback: u32,
}

mod hex {
    use bcast_mikey::{KeyDomain, Secret, SekId};
    use serde::{Deserialize, Deserializer, Serializer, de::Error};
    use zeroize::Zeroizing;

    pub trait Bytes: Sized {
        fn bytes(&self) -> Vec<u8>;
        fn from_bytes(bytes: &[u8]) -> Option<Self>;
    }

    macro_rules! as_bytes {
        ($($type:ty: $to:expr, $from:expr;)*) => {$(
            impl Bytes for $type {
                fn bytes(&self) -> Vec<u8> {
                    $to(self).to_vec()
                }

                fn from_bytes(bytes: &[u8]) -> Option<Self> {
                    bytes.try_into().ok().map($from)
                }
            }
        )*};
    }

    as_bytes! {
        Vec<u8>: Vec::as_slice, std::convert::identity;
        [u8; 16]: <[u8; 16]>::as_slice, std::convert::identity;
        Secret<8>: Secret::expose, Secret::new;
        Secret<16>: Secret::expose, Secret::new;
        Secret<32>: Secret::expose, Secret::new;
        KeyDomain: |domain: &KeyDomain| domain.0, KeyDomain;
        SekId: |id: &SekId| id.to_bytes(), SekId::from_bytes;
    }

    pub fn serialize<S: Serializer>(value: &impl Bytes, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&bcast_text::Hex(&Zeroizing::new(value.bytes())))
    }

    pub fn deserialize<'de, D: Deserializer<'de>, T: Bytes>(deserializer: D) -> Result<T, D::Error> {
        let text = <&str>::deserialize(deserializer)?;
        let bytes = if text.is_empty() { Some(Vec::new()) } else { bcast_text::hex(text).ok() }.map(Zeroizing::new);
        bytes.and_then(|bytes| T::from_bytes(&bytes)).ok_or_else(|| D::Error::custom("not hex of the right length"))
    }
}
