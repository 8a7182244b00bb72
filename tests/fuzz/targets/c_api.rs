//! The C API: any series of calls on a terminal and a stream, with the simulated card behind them.
//!
//! Each buffer is an allocation of exactly its length, so that the sanitizer sees any step outside it.
#![no_main]

use std::ffi::{CStr, CString, c_char, c_void};
use std::ptr::{null, null_mut};
use std::slice;

use bcast_card::{MAX_RESPONSE, Transport};
use bcast_ffi::bcast_status::*;
use bcast_ffi::*;
use bcast_fuzz::card::{PARENTAL_PIN, PIN, profile, protocol};
use bcast_fuzz::media::KEY;
use bcast_fuzz::mikey::{BTID, ISSUER, SMK, TEK_ID};
use bcast_fuzz::split;
use bcast_uicc::Uicc;

/// A struct with its `struct_size` set.
macro_rules! sized {
    ($name:ident { $($fields:tt)* }) => { $name { struct_size: size_of::<$name>(), $($fields)* ..Default::default() } };
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let parts = split(input);
    let &[choice, limit, ..] = parts[0] else { return };
    let mut uicc = Uicc::new(&profile(choice));
    uicc.set_protocol(protocol(choice));
    // SAFETY: every pointer is null or valid for its stated length, and no handle is used after it is freed.
    unsafe {
        let mut caller = Caller::new(&raw mut uicc, choice, limit.into());
        for (letter, argument) in parts[1..].iter().filter_map(|part| part.split_first()) {
            let status = caller.call(*letter, argument);
            caller.check(status, argument.len());
        }
        bcast_terminal_free(caller.terminal);
        bcast_stream_forget_pssh_data(caller.stream);
        bcast_stream_free(caller.stream);
    }
});

unsafe extern "C" fn transmit(
    uicc: *mut c_void,
    command: *const u8,
    length: usize,
    out: *mut u8,
    size: *mut usize,
) -> i32 {
    unsafe {
        *size = (*uicc.cast::<Uicc>()).transmit(slice::from_raw_parts(command, length), &mut *out.cast()).unwrap()
    };
    BCAST_OK as i32
}

fn pin_of(kind: u32) -> CString {
    CString::new(if kind == BCAST_PIN_CARD { PIN } else { PARENTAL_PIN }).unwrap()
}

unsafe extern "C" fn ask_pin(_: *mut c_void, kind: u32, _: i32, pin: *mut c_char) -> bool {
    unsafe { pin.copy_from(pin_of(kind).as_ptr(), BCAST_PIN_SIZE) };
    true
}

/// `is_genuine` says whether every answer so far was the card's own, in which case only one TEK can come.
unsafe extern "C" fn sink(is_genuine: *mut c_void, key: *const bcast_key) -> bool {
    let (key, is_genuine) = unsafe { (&*key, *is_genuine.cast::<bool>()) };
    assert!(!is_genuine || &key.tek == KEY.expose(), "a wrong key");
    assert!(unsafe { (*key.rules).allows_export }, "a key against its usage rules");
    key.salt.is_null() || unsafe { slice::from_raw_parts(key.salt, key.salt_length) }.to_vec().len() < 100
}

struct Caller {
    uicc: *mut Uicc,
    terminal: *mut bcast_terminal,
    stream: *mut bcast_stream,
    is_genuine: Box<std::cell::Cell<bool>>,
    now: u64,
}

impl Caller {
    unsafe fn new(uicc: *mut Uicc, choice: u8, limit: u32) -> Self {
        let (mut terminal, mut stream, blocks) = (null_mut(), null_mut(), choice & 16 == 0);
        let is_genuine = Box::new(std::cell::Cell::new(true));
        let config = sized!(bcast_terminal_config {
            context: uicc.cast(),
            transmit: if blocks { Some(transmit) } else { None },
            ask_pin: if blocks { Some(ask_pin) } else { None },
            card_protocol: if choice & 4 == 0 { BCAST_CARD_T1 } else { BCAST_CARD_T0 },
            limits: if choice & 32 == 0 { BCAST_LIMITS_HOST } else { BCAST_LIMITS_FIRMWARE },
            max_keys: limit & 3,
            max_unproven_keys: limit >> 2 & 3,
            max_services: limit >> 4 & 1,
            max_sightings: limit >> 5 & 1,
        });
        let stream_config = sized!(bcast_stream_config {
            context: is_genuine.as_ptr().cast(),
            key_sink: Some(sink),
            max_keys: limit >> 6,
        });
        let (issuer, btid) = (CString::new(ISSUER).unwrap(), CString::new(BTID).unwrap());
        unsafe {
            assert_eq!(bcast_terminal_new(&config, &mut terminal), BCAST_OK);
            assert_eq!(bcast_stream_new(terminal, &stream_config, &mut stream), BCAST_OK);
            assert_eq!(
                bcast_card_add_smk(terminal, issuer.as_ptr(), btid.as_ptr(), SMK.expose().as_ptr(), 32),
                BCAST_OK
            );
        }
        Self { uicc, terminal, stream, is_genuine, now: 0 }
    }

    unsafe fn call(&mut self, letter: u8, argument: &[u8]) -> bcast_status {
        let (terminal, stream, now, mut owned) = (self.terminal, self.stream, self.now, argument.to_vec());
        let (data, length) = (if owned.is_empty() { null_mut() } else { owned.as_mut_ptr() }, owned.len());
        let number = argument.iter().take(8).fold(0, |number, byte| number << 8 | u64::from(*byte));
        let mut text = vec![0; usize::from(number as u8)];
        unsafe {
            match letter {
                b'l' => bcast_terminal_push_ltkm(terminal, now, data, length),
                b's' => {
                    bcast_terminal_push_stkm(terminal, now, data, length, BCAST_STKM_GIVEN, &mut Default::default())
                }
                b'b' => bcast_terminal_push_stkm(terminal, now, data, length, BCAST_STKM_BROADCAST, null_mut()),
                b'B' => bcast_terminal_add_tbk(terminal, 7, data, length),
                b'r' => bcast_terminal_retry(terminal, length > 0),
                b't' => {
                    self.now = number;
                    bcast_terminal_tick(terminal, number, &mut 0)
                }
                b'c' => self.serve_card(length),
                b'R' => {
                    self.is_genuine.set(false);
                    bcast_card_respond(terminal, now, data, length)
                }
                b'F' => bcast_card_fail(terminal, now, number as i32),
                b'P' => bcast_card_supply_pin(
                    terminal,
                    now,
                    CString::new(argument).as_ref().map_or(null(), |it| it.as_ptr()),
                ),
                b'x' => bcast_card_identify(terminal, now, &mut sized!(bcast_card_info {})),
                b'n' => bcast_card_save_keys(terminal, text.as_mut_ptr(), text.len(), &mut 0),
                b'N' => bcast_card_restore_keys(terminal, data, length),
                b'p' => bcast_stream_push_pssh(stream, now, data, length),
                b'm' => bcast_stream_push_pssh_data(stream, now, data, length, [1; 32].as_ptr(), 32),
                b'f' => bcast_stream_forget_pssh_data(stream),
                b'i' => bcast_stream_push_init(stream, now, data, length),
                b'u' => bcast_stream_issuer_url(stream, text.as_mut_ptr().cast(), text.len(), &mut 0),
                b'k' => bcast_stream_load_key(stream, now, data, length, BCAST_PROTOCOL_ANY),
                b'K' => bcast_stream_rules(stream, now, data, length, &mut sized!(bcast_rules {})),
                b'h' => bcast_stream_load_segment_keys(stream, now, data, length, 0),
                b'd' => {
                    in_place(argument, |data, length, clear| bcast_stream_decrypt(stream, now, data, length, 0, clear))
                }
                b'D' => in_place(argument, |data, length, clear| {
                    bcast_stream_decrypt(stream, now, data, length, now, clear)
                }),
                b'a' => self.decrypt_sample(argument),
                b'e' => self.decrypt_sea(argument),
                _ => BCAST_OK,
            }
        }
    }

    /// Serves a polled terminal for `steps`, or with 0 until it wants nothing.
    unsafe fn serve_card(&mut self, steps: usize) -> bcast_status {
        for step in 1.. {
            assert!(step < 100_000, "the terminal never rests");
            let (mut request, mut response) = (sized!(bcast_card_request {}), [0; MAX_RESPONSE]);
            let status = unsafe { bcast_card_poll(self.terminal, self.now, &mut request) };
            let answered = match request.action {
                _ if step == steps => return status,
                BCAST_ACTION_TRANSMIT => unsafe {
                    let length =
                        (*self.uicc).transmit(&request.command[..request.command_length], &mut response).unwrap();
                    bcast_card_respond(self.terminal, self.now, response.as_ptr(), length)
                },
                BCAST_ACTION_ASK_PIN => unsafe {
                    bcast_card_supply_pin(self.terminal, self.now, pin_of(request.pin_kind).as_ptr())
                },
                _ => return status,
            };
            assert_eq!(answered, BCAST_OK);
        }
        unreachable!()
    }

    unsafe fn decrypt_sample(&self, argument: &[u8]) -> bcast_status {
        let &[scheme, crypt_blocks, skip_blocks, iv_length, count, ref rest @ ..] = argument else { return BCAST_OK };
        let Some((runs, data)) = rest.split_at_checked(2 * usize::from(count)) else { return BCAST_OK };
        // Sign extension makes half of the sizes vast.
        let size = |byte: u8| i32::from(byte.cast_signed()).cast_unsigned();
        let run = |pair: &[u8]| bcast_subsample { clear_bytes: size(pair[0]), protected_bytes: size(pair[1]) };
        let (runs, iv, name) =
            (Vec::from_iter(runs.chunks(2).map(run)), vec![0xFF; iv_length.into()], TEK_ID.to_bytes());
        let sample = sized!(bcast_sample {
            scheme: scheme.into(),
            crypt_blocks,
            skip_blocks,
            key_name: name.as_ptr(),
            key_name_length: name.len(),
            iv: iv.as_ptr(),
            iv_length: iv.len(),
            subsamples: runs.as_ptr(),
            subsample_count: runs.len(),
        });
        in_place(data, |data, length, clear| unsafe {
            bcast_stream_decrypt_sample(self.stream, self.now, &sample, data, length, clear)
        })
    }

    unsafe fn decrypt_sea(&self, argument: &[u8]) -> bcast_status {
        let &[cipher, encrypt_iv, shortening, ref data @ ..] = argument else { return BCAST_OK };
        let (iv, name) = (vec![1; 16 - usize::from(shortening % 16)], TEK_ID.to_bytes());
        let sea = sized!(bcast_sea {
            cipher: cipher.into(),
            encrypt_iv,
            key_name: name.as_ptr(),
            key_name_length: name.len(),
            iv: iv.as_ptr(),
            iv_length: iv.len(),
        });
        in_place(data, |data, length, clear| unsafe {
            bcast_stream_decrypt_sea(self.stream, self.now, &sea, data, length, clear)
        })
    }

    /// A failure has a code of its own, details that agree with it, and a reason that fits any buffer.
    unsafe fn check(&self, status: bcast_status, capacity: usize) {
        assert!(!matches!(status, BCAST_ERR_INTERNAL | BCAST_ERR_OTHER), "{status:?}");
        if matches!(status, BCAST_OK | BCAST_PENDING) {
            return;
        }
        let (mut failure, mut text, mut needed) = (sized!(bcast_failure {}), vec![0xFF_u8; capacity + 1], 0);
        unsafe {
            assert_eq!(bcast_terminal_failure(self.terminal, &mut failure), BCAST_OK);
            bcast_terminal_reason(self.terminal, text.as_mut_ptr().cast(), text.len(), &mut needed);
        }
        assert_eq!(failure.status, status as i32);
        assert!(CStr::from_bytes_until_nul(&text).unwrap().to_str().unwrap().len() < needed && needed > 1);
    }
}

/// The clear range lies in the buffer, and a failure leaves the buffer as it was.
fn in_place(input: &[u8], decrypt: impl FnOnce(*mut u8, usize, *mut bcast_clear) -> bcast_status) -> bcast_status {
    let (mut buffer, mut clear) = (input.to_vec(), sized!(bcast_clear {}));
    let status = decrypt(buffer.as_mut_ptr(), buffer.len(), &mut clear);
    if status == BCAST_OK {
        assert!(clear.offset + clear.length <= input.len() && clear.protection == BCAST_PROTECTION_SERVICE);
    } else {
        assert!(buffer == input, "{status:?} changed the buffer");
    }
    status
}
