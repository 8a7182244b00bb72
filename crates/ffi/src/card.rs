//! The card: driving it without blocking, asking what it is, and the keys kept for a plain USIM.

use crate::{
    BCAST_MAX_COMMAND,
    arguments::{BufferOut, StructOut, growing, input, text},
    bcast_status::{self, *},
    bcast_terminal, codes,
    exchange::{Identity, Turn, parse_pin, pin_arguments},
    terminal::{Done, State, enter},
};
use bcast_card::{CardKind, TerminalKeys, TransportError};
use bcast_mikey::Smk;
use core::{ffi::c_char, mem};
use zeroize::Zeroize;

/// Nothing is to be sent now.
pub const BCAST_ACTION_NONE: u32 = 0;
/// Send `command`, then call `bcast_card_respond` or `bcast_card_fail`.
pub const BCAST_ACTION_TRANSMIT: u32 = 1;
/// Get the PIN, then call `bcast_card_supply_pin`.
pub const BCAST_ACTION_ASK_PIN: u32 = 2;
/// The last command or PIN request has yet to be answered.
pub const BCAST_ACTION_WAIT: u32 = 3;

/// A BSIM beside the USIM.
pub const BCAST_KIND_BSIM: u32 = 1;
/// A USIM with the BCAST service.
pub const BCAST_KIND_BCAST_USIM: u32 = 2;
/// A USIM that knows plain MBMS messages only.
pub const BCAST_KIND_MBMS_USIM: u32 = 3;
/// A USIM that knows no key messages. The terminal opens plain MBMS ones itself: see `bcast_card_add_smk`.
/// On bare metal that needs the feature `plain-usim`.
pub const BCAST_KIND_USIM: u32 = 4;

/// What the card driver must do next.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct bcast_card_request {
    /// `sizeof(bcast_card_request)`.
    pub struct_size: usize,
    /// A `BCAST_ACTION_*`.
    pub action: u32,
    /// Which `BCAST_PIN_*` to ask for.
    pub pin_kind: u32,
    /// The tries left for that PIN; -1 if the card does not tell.
    pub tries_left: i32,
    /// The APDU to send. It may hold a PIN: wipe it when it has gone.
    pub command: [u8; BCAST_MAX_COMMAND],
    /// Its length.
    pub command_length: usize,
}
growing!(bcast_card_request, command_length: usize);

impl Default for bcast_card_request {
    fn default() -> Self {
        let command = [0; BCAST_MAX_COMMAND];
        Self { struct_size: 0, action: BCAST_ACTION_NONE, pin_kind: 0, tries_left: -1, command, command_length: 0 }
    }
}

/// What a card is.
#[repr(C)]
#[derive(Debug, Clone, Copy, Default)]
pub struct bcast_card_info {
    /// `sizeof(bcast_card_info)`.
    pub struct_size: usize,
    /// A `BCAST_KIND_*`.
    pub kind: u32,
    /// Whether the card's PIN is enabled.
    pub pin_enabled: bool,
    /// Whether bootstrapped keys stay in the card (GBA_U).
    pub gba_u: bool,
    /// The card's serial number, as digits and a NUL; empty if it has none.
    pub iccid: [c_char; 26],
}
growing!(bcast_card_info, iccid: [c_char; 26]);

/// For a terminal without `transmit`: says what the card driver must do next. Each command is handed out once.
///
/// Poll after any other call until the action is `BCAST_ACTION_NONE`, and then repeat the call that was pending.
///
/// Ownership: `request` is the caller's. Threading: one thread at a time for the terminal and its streams.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bcast_card_poll(
    terminal: *mut bcast_terminal,
    now_ms: u64,
    request: *mut bcast_card_request,
) -> bcast_status {
    // SAFETY: the crate's contract.
    unsafe { enter(terminal, &mut |state| poll(state, now_ms, StructOut::new(request)?)) }
}

fn poll(state: &mut State, now_ms: u64, out: StructOut<bcast_card_request>) -> Done {
    if state.config.transmit.is_some() {
        return Err(BCAST_ERR_OUT_OF_TURN.into());
    }
    state.set_time(now_ms);
    let mut request = bcast_card_request::default();
    request.action = loop {
        match state.next_turn()? {
            Turn::Idle => break BCAST_ACTION_NONE,
            Turn::AwaitResponse | Turn::AwaitPin => break BCAST_ACTION_WAIT,
            Turn::AskPin(wanted) if state.config.ask_pin.is_some() => state.ask_pin(wanted)?,
            Turn::AskPin(wanted) => {
                (request.pin_kind, request.tries_left) = pin_arguments(wanted);
                break BCAST_ACTION_ASK_PIN;
            }
            Turn::Send(command) => {
                request.command_length = command.expose().len();
                let room = request.command.get_mut(..request.command_length).ok_or(BCAST_ERR_INTERNAL)?;
                room.copy_from_slice(command.expose());
                break BCAST_ACTION_TRANSMIT;
            }
        }
    };
    out.fill(&request);
    request.command.zeroize();
    Ok(())
}

/// Hands back the card's response to the last command, with its status word.
///
/// Success means that it was taken. What the card said is returned by the call that was pending.
///
/// Ownership: `response` is copied; it may hold a key, so wipe it. Threading: one thread at a time for the terminal
/// and its streams, and not from an interrupt handler.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bcast_card_respond(
    terminal: *mut bcast_terminal,
    now_ms: u64,
    response: *const u8,
    length: usize,
) -> bcast_status {
    // SAFETY: the crate's contract.
    unsafe {
        enter(terminal, &mut |state| {
            let response = input(response, length)?;
            if !(2..=bcast_card::MAX_RESPONSE).contains(&length) {
                return Err(BCAST_ERR_ARGUMENT.into());
            }
            state.set_time(now_ms);
            state.respond(Ok(response))
        })
    }
}

/// Says that the last command got no response. `cause` is a code that `bcast_transmit` could return, but not
/// `BCAST_OK`. `BCAST_ERR_CANCELLED` abandons the operation; after the others the terminal tries again.
///
/// Ownership: nothing is kept. Threading: one thread at a time for the terminal and its streams.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bcast_card_fail(terminal: *mut bcast_terminal, now_ms: u64, cause: i32) -> bcast_status {
    // SAFETY: the crate's contract.
    unsafe {
        enter(terminal, &mut |state| {
            let cause: TransportError = (cause != 0).then(|| codes::to_transport(cause)).ok_or(BCAST_ERR_ARGUMENT)?;
            state.set_time(now_ms);
            state.respond(Err(cause))
        })
    }
}

/// Hands back the PIN that was asked for, as a C string, or null to go without.
/// After `BCAST_ERR_PIN_FORMAT` the request still stands.
///
/// Ownership: `pin` is copied; wipe it. Threading: one thread at a time for the terminal and its streams.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bcast_card_supply_pin(
    terminal: *mut bcast_terminal,
    now_ms: u64,
    pin: *const c_char,
) -> bcast_status {
    // SAFETY: the crate's contract.
    unsafe {
        enter(terminal, &mut |state| {
            let pin = (!pin.is_null()).then(|| parse_pin(core::ffi::CStr::from_ptr(pin).to_bytes())).transpose()?;
            state.set_time(now_ms);
            state.supply_pin(pin)
        })
    }
}

/// Finds out what the card is, and presents its PIN if it wants one. Other calls do this when they need to.
///
/// Ownership: `info` is the caller's. Threading: one thread at a time for the terminal and its streams; may block.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bcast_card_identify(
    terminal: *mut bcast_terminal,
    now_ms: u64,
    info: *mut bcast_card_info,
) -> bcast_status {
    // SAFETY: the crate's contract.
    unsafe { enter(terminal, &mut |state| identify(state, now_ms, StructOut::new(info)?)) }
}

fn identify(state: &mut State, now_ms: u64, out: StructOut<bcast_card_info>) -> Done {
    state.set_time(now_ms);
    if state.config.transmit.is_some() || matches!(state.card.identity, Identity::Unasked) {
        state.card.identity = Identity::Wanted;
    }
    state.serve()?;
    let Identity::Known(found) = mem::take(&mut state.card.identity) else {
        state.card.identity = Identity::Wanted;
        return Err(BCAST_PENDING.into());
    };
    let found = (*found)?;
    let kind = match found.kind {
        CardKind::Bsim => BCAST_KIND_BSIM,
        CardKind::BcastUsim => BCAST_KIND_BCAST_USIM,
        CardKind::MbmsUsim => BCAST_KIND_MBMS_USIM,
        CardKind::Usim => BCAST_KIND_USIM,
    };
    let mut info = bcast_card_info { kind, pin_enabled: found.pin_enabled, gba_u: found.gba_u, ..Default::default() };
    let [digits @ .., _nul] = &mut info.iccid;
    digits.iter_mut().zip(found.iccid.bytes()).for_each(|(place, digit)| *place = digit as c_char);
    out.fill(&info);
    Ok(())
}

/// For a `BCAST_KIND_USIM`: adds the 32-byte subscriber key (Ks_NAF) that the platform's own bootstrapping derived
/// for `issuer`, a host name. In the middle of a card operation this is `BCAST_ERR_OUT_OF_TURN`, as are the next two.
///
/// Ownership: all is copied. Threading: one thread at a time for the terminal and its streams.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bcast_card_add_smk(
    terminal: *mut bcast_terminal,
    issuer: *const c_char,
    btid: *const c_char,
    key: *const u8,
    key_length: usize,
) -> bcast_status {
    // SAFETY: the crate's contract.
    unsafe {
        enter(terminal, &mut |state| {
            let key = Smk::from_slice(input(key, key_length)?).ok_or(BCAST_ERR_ARGUMENT)?;
            state.card.driver.terminal_keys()?.add_smk(text(issuer)?, text(btid)?, key);
            Ok(())
        })
    }
}

/// For a `BCAST_KIND_USIM`: writes the keys and replay counters that the terminal keeps in the card's place.
/// Save them after each LTKM and each new TEK. They are not encrypted, so they belong in secure storage.
///
/// `needed` gets their length, also if they do not fit. With a `capacity` of 0, `saved` may be null.
///
/// Ownership: `saved` is the caller's to wipe. Threading: one thread at a time for the terminal and its streams.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bcast_card_save_keys(
    terminal: *mut bcast_terminal,
    saved: *mut u8,
    capacity: usize,
    needed: *mut usize,
) -> bcast_status {
    // SAFETY: the crate's contract.
    unsafe {
        enter(terminal, &mut |state| {
            crate::arguments::check(needed, 1)?;
            BufferOut::new(saved, capacity, needed)?.put_bytes(state.card.driver.terminal_keys()?.to_bytes().expose())
        })
    }
}

/// Replaces those keys with what `bcast_card_save_keys` wrote, in this version or an earlier one.
///
/// Ownership: `saved` is copied. Threading: one thread at a time for the terminal and its streams.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bcast_card_restore_keys(
    terminal: *mut bcast_terminal,
    saved: *const u8,
    length: usize,
) -> bcast_status {
    // SAFETY: the crate's contract.
    unsafe {
        enter(terminal, &mut |state| {
            let keys = TerminalKeys::from_bytes(input(saved, length)?).map_err(|_| BCAST_ERR_SAVED_KEYS)?;
            *state.card.driver.terminal_keys()? = keys;
            Ok(())
        })
    }
}
