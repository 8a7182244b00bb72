//! Keys for ciphers that are not ours, and the rules that come with a key.

use crate::{
    arguments::{StructOut, growing, input},
    bcast_status::{self, *},
    bcast_stream,
    decrypt::*,
    keys::{held, key_name},
    stream::{Stream, enter_stream},
    terminal::{Done, milliseconds},
};
use bcast_media::{KeyId, Scheme};
use bcast_mikey::TrafficProtocol;
use bcast_terminal::{Need, Output, Rules, TrafficKey};
use core::{ffi::c_void, ptr};
use zeroize::Zeroize;

/// `protection_after_reception` 0: in this profile, the same as the next.
pub const BCAST_PROTECTION_CONTENT: u32 = 0;
/// Render it, or play back a protected recording; no digital output.
pub const BCAST_PROTECTION_RENDER_ONLY: u32 = 1;
/// As that, and protected digital outputs are allowed.
pub const BCAST_PROTECTION_PROTECTED_OUTPUTS: u32 = 2;
/// No rules once it is received.
pub const BCAST_PROTECTION_SERVICE: u32 = 3;

/// `traffic_protection_protocol` 0: IPsec ESP.
pub const BCAST_PROTOCOL_IPSEC: u32 = 0;
/// SRTP.
pub const BCAST_PROTOCOL_SRTP: u32 = 1;
/// ISMACryp.
pub const BCAST_PROTOCOL_ISMACRYP: u32 = 2;
/// DCF.
pub const BCAST_PROTOCOL_DCF: u32 = 3;
/// No encryption.
pub const BCAST_PROTOCOL_NULL: u32 = 4;
/// Common Encryption in counter mode.
pub const BCAST_PROTOCOL_CENC_CTR: u32 = 5;
/// Common Encryption in CBC mode.
pub const BCAST_PROTOCOL_CENC_CBC: u32 = 6;
/// Segment Encryption and Authentication.
pub const BCAST_PROTOCOL_SEA: u32 = 7;
/// In a request, any protocol will do. In rules, the STKM is plain MBMS and names none.
pub const BCAST_PROTOCOL_ANY: u32 = 255;

/// The usage rules of a key, from the very STKM that the card accepted.
#[repr(C)]
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct bcast_rules {
    /// `sizeof(bcast_rules)`.
    pub struct_size: usize,
    /// A `BCAST_PROTECTION_*`.
    pub protection: u32,
    /// A `BCAST_PROTOCOL_*`.
    pub protocol: u32,
    /// Whether `BCAST_OUTPUT_EXPORT` is allowed. The renderer always is.
    pub allows_export: bool,
    /// Whether `BCAST_OUTPUT_PROTECTED_LINK` is allowed.
    pub allows_protected_link: bool,
    /// Whether the traffic is authenticated too.
    pub traffic_authentication: bool,
    /// Whether the key came wrapped under a Terminal Binding Key.
    pub terminal_binding: bool,
    /// For how many seconds the key is good after its STKM was last seen.
    pub lifetime_s: u32,
}
growing!(bcast_rules, lifetime_s: u32);

impl bcast_rules {
    fn of(rules: &Rules) -> Self {
        Self {
            struct_size: size_of::<Self>(),
            protection: rules.protection as u32,
            protocol: rules.protocol.map_or(BCAST_PROTOCOL_ANY, |protocol| protocol as u32),
            allows_export: Output::Export.is_allowed_by(rules.protection),
            allows_protected_link: Output::ProtectedLink.is_allowed_by(rules.protection),
            traffic_authentication: rules.traffic_authentication,
            terminal_binding: rules.terminal_binding,
            lifetime_s: rules.lifetime.as_secs().try_into().unwrap_or(u32::MAX),
        }
    }
}

/// A key, as a key sink gets it.
#[repr(C)]
pub struct bcast_key {
    /// The library's `sizeof(bcast_key)`: fields beyond it are absent.
    pub struct_size: usize,
    /// The TEK, free of any terminal binding.
    pub tek: [u8; 16],
    /// The KID that it was asked for by, or else the implicit KID of `stkm_kid`.
    pub kid: [u8; 16],
    /// Key Domain ID (3 bytes), SEK ID (4) and TEK ID (2), from which an MKI, SPI or key indicator is made.
    pub stkm_kid: [u8; 9],
    /// The `BCAST_SCHEME_*` of the samples, if it is for a segment.
    pub scheme: u32,
    /// Their track, or 0.
    pub track_id: u32,
    /// The salt, such as SRTP's master salt; null if the STKM has none.
    pub salt: *const u8,
    /// Its length.
    pub salt_length: usize,
    /// Its rules, protocol and lifetime. Never null.
    pub rules: *const bcast_rules,
    /// When to drop it, on the clock of `now_ms`. Load it again to learn whether a repeat of its STKM has renewed it.
    pub expires_ms: u64,
}

/// Takes a key into the platform's own cipher and returns true; false makes the call `BCAST_ERR_SINK_REFUSED`.
///
/// `key` and all that it points to are valid during the call only. The sink gets a key each time that it is asked for,
/// and answers for obeying its rules and dropping it at `expires_ms`.
pub type bcast_key_sink = Option<unsafe extern "C" fn(context: *mut c_void, key: *const bcast_key) -> bool>;

fn scheme_constant(scheme: Scheme) -> u32 {
    match scheme {
        Scheme::Cenc | Scheme::PiffCtr => BCAST_SCHEME_CENC,
        Scheme::Cbc1 | Scheme::PiffCbc => BCAST_SCHEME_CBC1,
        Scheme::Cens => BCAST_SCHEME_CENS,
        Scheme::Cbcs => BCAST_SCHEME_CBCS,
        Scheme::Dcf => BCAST_SCHEME_DCF,
        Scheme::Pdcf => BCAST_SCHEME_PDCF,
        _ => BCAST_SCHEME_NONE,
    }
}

impl Stream {
    fn deliver(&self, name: &KeyId, need: &Need, key: &TrafficKey, scheme: u32, track_id: u32) -> Done {
        let sink = self.config.key_sink.ok_or(BCAST_ERR_NO_SINK)?;
        let (rules, salt) = (bcast_rules::of(&key.rules), key.salt.as_ref().map(|salt| salt.expose()));
        let mut given = bcast_key {
            struct_size: size_of::<bcast_key>(),
            tek: *key.key.expose(),
            kid: if let KeyId::Kid(kid) = name { kid.0 } else { need.id.implicit_kid().0 },
            stkm_kid: need.id.to_bytes(),
            scheme,
            track_id,
            salt: salt.map_or(ptr::null(), <[u8]>::as_ptr),
            salt_length: salt.map_or(0, <[u8]>::len),
            rules: &rules,
            expires_ms: milliseconds(key.expires),
        };
        // SAFETY: the callback is valid by the contract, and all that it is given outlives the call.
        let taken = unsafe { sink(self.config.context, &given) };
        given.tek.zeroize();
        if taken { Ok(()) } else { Err(BCAST_ERR_SINK_REFUSED.into()) }
    }
}

/// Gives the stream's key sink one key, if its STKM is for `protocol` (a `BCAST_PROTOCOL_*`) and allows the stream's
/// output. This is how a TEK and its salt reach an SRTP, IPsec or ISMACryp stack, or a demuxer's hardware cipher.
///
/// Ownership: nothing is kept. Threading: one thread at a time for the terminal and its streams; may block.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bcast_stream_load_key(
    stream: *mut bcast_stream,
    now_ms: u64,
    name: *const u8,
    name_length: usize,
    protocol: u32,
) -> bcast_status {
    // SAFETY: the crate's contract.
    unsafe {
        enter_stream(stream, &mut |state, stream| {
            stream.config.key_sink.ok_or(BCAST_ERR_NO_SINK)?;
            let name = key_name(name, name_length)?;
            let protocol = match protocol {
                BCAST_PROTOCOL_ANY => None,
                ..=BCAST_PROTOCOL_SEA => Some(TrafficProtocol::from_bits(protocol as u8)),
                _ => return Err(BCAST_ERR_ARGUMENT.into()),
            };
            let mut need = stream.need(&name, stream.output)?;
            need.protocol = protocol;
            state.set_time(now_ms);
            stream.deliver(&name, &need, &stream.fetch(state, &need)?, BCAST_SCHEME_NONE, 0)
        })
    }
}

/// In place of `bcast_stream_decrypt`, for decryption in hardware: reads the same input without changing it, and
/// gives the key sink every key that its samples use. If one is refused, the sink gets none.
///
/// Ownership: `segment` is the caller's. Threading: one thread at a time for the terminal and its streams; may block.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bcast_stream_load_segment_keys(
    stream: *mut bcast_stream,
    now_ms: u64,
    segment: *const u8,
    length: usize,
    position: u64,
) -> bcast_status {
    // SAFETY: the crate's contract.
    unsafe {
        enter_stream(stream, &mut |state, stream| {
            stream.config.key_sink.ok_or(BCAST_ERR_NO_SINK)?;
            state.set_time(now_ms);
            let requests = stream.scan(state, input(segment, length)?, position)?;
            state.with_card(&mut |state| stream.want_all(state, &requests))?;
            requests.iter().try_for_each(|request| {
                let need = stream.map.need(request, stream.output)?;
                let key = held(&stream.map, state, &need)?;
                stream.deliver(&request.id, &need, &key, scheme_constant(request.scheme), request.track.unwrap_or(0))
            })
        })
    }
}

/// Reads a key's usage rules, whatever the stream's output. Only a card can vouch for them, so this gets the key,
/// which the card may charge for.
///
/// Ownership: `rules` is the caller's. Threading: one thread at a time for the terminal and its streams; may block.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bcast_stream_rules(
    stream: *mut bcast_stream,
    now_ms: u64,
    name: *const u8,
    name_length: usize,
    rules: *mut bcast_rules,
) -> bcast_status {
    // SAFETY: the crate's contract.
    unsafe {
        enter_stream(stream, &mut |state, stream| {
            let (name, out) = (key_name(name, name_length)?, StructOut::new(rules)?);
            state.set_time(now_ms);
            out.fill(&bcast_rules::of(&stream.fetch(state, &stream.need(&name, Output::Renderer)?)?.rules));
            Ok(())
        })
    }
}
