//! The terminal's handle, the guard on every call, and key messages.

use crate::{
    arguments::{check, input, optional_output, output, read_struct},
    bcast_status::{self, *},
    bcast_terminal_config,
    config::choose,
    exchange::Exchange,
    failure::Failure,
};
use ::bcast_terminal::{Origin, Terminal};
use alloc::rc::Rc;
use bcast_media::SampleCipher;
use bcast_mikey::Key;
use core::{cell::RefCell, time::Duration};

/// The STKM came with the media, from a file or on request. It goes to the card when its key is needed.
pub const BCAST_STKM_GIVEN: u32 = 0;
/// The STKM came on a broadcast key stream. It goes to the card at once if its service is in use, and false ones
/// are rate-limited.
pub const BCAST_STKM_BROADCAST: u32 = 1;

/// A key schedule is kept between samples for no longer than this, so that it does not outlive its key.
const SCHEDULE_KEPT_FOR_MS: u64 = 1000;

/// One card, and the keys that came from it.
pub struct bcast_terminal {
    state: RefCell<State>,
}

pub(crate) struct State {
    pub config: bcast_terminal_config,
    pub keys: Terminal,
    pub card: Exchange,
    pub cipher: SampleCipher,
    pub now: Duration,
    cipher_since_ms: u64,
    failure: Failure,
}

impl State {
    pub fn set_time(&mut self, now_ms: u64) {
        self.now = Duration::from_millis(now_ms);
        self.keys.handle_timeout(self.now);
        if now_ms.abs_diff(self.cipher_since_ms) >= SCHEDULE_KEPT_FOR_MS {
            (self.cipher, self.cipher_since_ms) = (SampleCipher::new(), now_ms);
        }
    }
}

pub(crate) fn milliseconds(time: Duration) -> u64 {
    time.as_secs().saturating_mul(1000).saturating_add(time.subsec_millis().into())
}

pub(crate) type Done = Result<(), Failure>;

/// Stops a panic at the boundary. Bare metal has no unwinding: there a panic ends in the firmware's hook.
fn contained(work: impl FnOnce() -> Done) -> Done {
    #[cfg(target_os = "none")]
    return work();
    #[cfg(not(target_os = "none"))]
    std::panic::catch_unwind(core::panic::AssertUnwindSafe(work)).unwrap_or(Err(BCAST_ERR_INTERNAL.into()))
}

fn status_of(done: &Done) -> bcast_status {
    done.as_ref().map_or_else(Failure::status, |()| BCAST_OK)
}

/// A further owner of a handle, which keeps it alive even if a callback frees it.
pub(crate) unsafe fn share<T>(handle: *const T) -> Result<Rc<T>, bcast_status> {
    check(handle, 1)?;
    // SAFETY: a handle is a live `Rc`, from `Rc::into_raw`.
    unsafe {
        Rc::increment_strong_count(handle);
        Ok(Rc::from_raw(handle))
    }
}

pub(crate) unsafe fn release<T>(handle: *const T) {
    if check(handle, 1).is_ok() {
        let _ = contained(|| {
            // SAFETY: as in `share`; the caller gives up its share.
            unsafe { Rc::decrement_strong_count(handle) };
            Ok(())
        });
    }
}

impl bcast_terminal {
    /// Runs one call, and remembers why it failed. `work` is not generic, so that firmware has this code once.
    pub(crate) fn run(&self, work: &mut dyn FnMut(&mut State) -> Done) -> bcast_status {
        let Ok(mut state) = self.state.try_borrow_mut() else { return BCAST_ERR_BUSY };
        if matches!(state.failure, Failure::Code(BCAST_ERR_INTERNAL)) {
            return BCAST_ERR_INTERNAL;
        }
        let done = contained(|| work(&mut state));
        let status = status_of(&done);
        if let Err(failure) = done {
            state.failure = failure;
        }
        status
    }
}

pub(crate) unsafe fn enter(terminal: *const bcast_terminal, work: &mut dyn FnMut(&mut State) -> Done) -> bcast_status {
    // SAFETY: the crate's contract.
    unsafe { share(terminal) }.map_or_else(|status| status, |terminal| terminal.run(work))
}

/// Reads the last failure without replacing it.
pub(crate) unsafe fn inspect(terminal: *const bcast_terminal, work: &mut dyn FnMut(&Failure) -> Done) -> bcast_status {
    status_of(&contained(|| {
        // SAFETY: the crate's contract.
        let terminal = unsafe { share(terminal) }?;
        work(&terminal.state.try_borrow().map_err(|_| BCAST_ERR_BUSY)?.failure)
    }))
}

/// Makes a terminal. The card is first spoken to when it is needed. On failure `*terminal` is null.
///
/// Ownership: free `*terminal` with `bcast_terminal_free`; `config` is copied. Threading: any thread.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bcast_terminal_new(
    config: *const bcast_terminal_config,
    terminal: *mut *mut bcast_terminal,
) -> bcast_status {
    status_of(&contained(|| {
        // SAFETY: the crate's contract.
        let (handle, config) = unsafe { (output(terminal)?.write(core::ptr::null_mut()), read_struct(config)?) };
        let state = State {
            config,
            keys: Terminal::new(config.key_limits()?),
            card: Exchange::new(config.protocol()?),
            cipher: SampleCipher::new(),
            now: Duration::ZERO,
            cipher_since_ms: 0,
            failure: BCAST_OK.into(),
        };
        *handle = Rc::into_raw(Rc::new(bcast_terminal { state: RefCell::new(state) })).cast_mut();
        Ok(())
    }))
}

/// Gives up a terminal; null is ignored. Its keys and PINs are wiped as soon as its streams are freed too.
///
/// Ownership: takes `terminal`. Threading: one thread at a time for the terminal and its streams.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bcast_terminal_free(terminal: *mut bcast_terminal) {
    // SAFETY: the crate's contract.
    unsafe { release(terminal) }
}

/// Gives the terminal a Terminal Binding Key of 16 bytes.
///
/// Ownership: `key` is copied. Threading: one thread at a time for the terminal and its streams.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bcast_terminal_add_tbk(
    terminal: *mut bcast_terminal,
    id: u32,
    key: *const u8,
    key_length: usize,
) -> bcast_status {
    // SAFETY: the crate's contract.
    unsafe {
        enter(terminal, &mut |state| {
            state.keys.add_tbk(id, Key::from_slice(input(key, key_length)?).ok_or(BCAST_ERR_ARGUMENT)?);
            Ok(())
        })
    }
}

/// Sends an LTKM to the card, and returns the card's answer. The STKMs refused under its key get another try.
///
/// After `BCAST_PENDING`, or a failure that is `transient`, the LTKM is queued: do not push it again. Its answer
/// comes to `ltkm_done`.
///
/// Ownership: `message` is copied. Threading: one thread at a time for the terminal and its streams; may block.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bcast_terminal_push_ltkm(
    terminal: *mut bcast_terminal,
    now_ms: u64,
    message: *const u8,
    length: usize,
) -> bcast_status {
    // SAFETY: the crate's contract.
    unsafe {
        enter(terminal, &mut |state| {
            state.set_time(now_ms);
            state.keys.push_ltkm(input(message, length)?)?;
            state.card.last_ltkm = None;
            state.serve()?;
            Ok(state.card.last_ltkm.take().ok_or(BCAST_PENDING)??)
        })
    }
}

/// Takes an STKM whose `origin` is a `BCAST_STKM_*`. A repeat renews its key's lifetime and goes no further.
///
/// `stkm_kid` may be null, or gets the 9-byte name of the key that the message claims to hold. Success means that
/// the message is well-formed: the card's refusal is returned by the call that needs the key.
///
/// Ownership: `message` is copied. Threading: one thread at a time for the terminal and its streams; may block.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bcast_terminal_push_stkm(
    terminal: *mut bcast_terminal,
    now_ms: u64,
    message: *const u8,
    length: usize,
    origin: u32,
    stkm_kid: *mut bcast_stkm_kid,
) -> bcast_status {
    // SAFETY: the crate's contract.
    unsafe {
        enter(terminal, &mut |state| {
            let (origin, name) = (choose(origin, &[Origin::Given, Origin::Broadcast])?, optional_output(stkm_kid)?);
            state.set_time(now_ms);
            let id = state.keys.push_stkm(state.now, input(message, length)?, origin)?;
            if let Some(name) = name {
                name.write(bcast_stkm_kid { bytes: id.to_bytes() });
            }
            state.serve()
        })
    }
}

/// A TEK's name in an STKM.
#[repr(C)]
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct bcast_stkm_kid {
    /// Key Domain ID (3 bytes), SEK ID (4), TEK ID (2).
    pub bytes: [u8; 9],
}

/// Does what is due: wipes expired keys, and lets a blocking terminal send what waits. Call it every second or so.
///
/// `card_due_ms` may be null, or gets the time from which something waits to go to the card; `UINT64_MAX` if nothing
/// does, or if the card is being waited for.
///
/// Ownership: nothing is kept. Threading: one thread at a time for the terminal and its streams; may block.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bcast_terminal_tick(
    terminal: *mut bcast_terminal,
    now_ms: u64,
    card_due_ms: *mut u64,
) -> bcast_status {
    // SAFETY: the crate's contract.
    unsafe {
        enter(terminal, &mut |state| {
            let due = optional_output(card_due_ms)?;
            state.set_time(now_ms);
            let served = state.serve();
            if let Some(due) = due {
                due.write(state.card_due().map_or(u64::MAX, milliseconds));
            }
            served
        })
    }
}

/// Gives every refused STKM another try when its key is next needed: after a top-up, or when the viewer offers a PIN.
///
/// With `even_if_charged`, so are those that ended in `BCAST_ERR_ANSWER_LOST`, which the card may charge for again.
/// That is `BCAST_ERR_OUT_OF_TURN` in the middle of a card operation.
///
/// Ownership: nothing is kept. Threading: one thread at a time for the terminal and its streams.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bcast_terminal_retry(terminal: *mut bcast_terminal, even_if_charged: bool) -> bcast_status {
    // SAFETY: the crate's contract.
    unsafe {
        enter(terminal, &mut |state| {
            if even_if_charged {
                state.card.driver.allow_resend()?;
            }
            state.keys.retry_refused();
            Ok(())
        })
    }
}

#[test]
fn a_panic_stops_at_the_boundary_and_retires_the_terminal() {
    let config = bcast_terminal_config { struct_size: size_of::<bcast_terminal_config>(), ..Default::default() };
    let mut terminal = core::ptr::null_mut();
    // SAFETY: the pointers are to locals.
    unsafe {
        assert_eq!(bcast_terminal_new(&config, &mut terminal), BCAST_OK);
        assert_eq!(enter(terminal, &mut |_| panic!("a bug")), BCAST_ERR_INTERNAL);
        assert_eq!(bcast_terminal_retry(terminal, false), BCAST_ERR_INTERNAL);
        bcast_terminal_free(terminal);
    }
}
