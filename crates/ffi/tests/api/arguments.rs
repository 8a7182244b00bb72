use crate::device::*;
use std::{
    cell::Cell,
    ffi::c_void,
    ptr::{null, null_mut},
};

#[test]
fn every_required_pointer_is_refused_when_null() {
    let device = Device::new(service(|_| {}));
    let (mut bytes, mut length, text) = ([0u8; 32], 0, c"name".as_ptr());
    let (b, mut clear, mut rules) = (bytes.as_mut_ptr(), sized!(bcast_clear {}), sized!(bcast_rules {}));
    let (sample, sea) = (sized!(bcast_sample { scheme: BCAST_SCHEME_CENC }), sized!(bcast_sea {}));
    for (t, s) in [(device.terminal, device.stream), (null_mut(), null_mut())] {
        let statuses = unsafe {
            [
                bcast_terminal_new(null(), &mut null_mut()),
                bcast_terminal_new(&sized!(bcast_terminal_config {}), null_mut()),
                bcast_terminal_add_tbk(t, 0, null(), 16),
                bcast_terminal_push_ltkm(t, 0, null(), 0),
                bcast_terminal_push_stkm(t, 0, null(), 9, 0, null_mut()),
                bcast_terminal_tick(null_mut(), 0, null_mut()),
                bcast_terminal_retry(null_mut(), false),
                bcast_terminal_failure(t, null_mut()),
                bcast_terminal_reason(t, null_mut(), 9, null_mut()),
                bcast_card_poll(t, 0, null_mut()),
                bcast_card_respond(t, 0, null(), 2),
                bcast_card_fail(null_mut(), 0, 500),
                bcast_card_supply_pin(null_mut(), 0, null()),
                bcast_card_identify(t, 0, null_mut()),
                bcast_card_add_smk(t, null(), text, b, 32),
                bcast_card_add_smk(t, text, null(), b, 32),
                bcast_card_add_smk(t, text, text, null(), 32),
                bcast_card_save_keys(t, null_mut(), 9, &mut length),
                bcast_card_save_keys(t, b, 32, null_mut()),
                bcast_card_restore_keys(t, null(), 9),
                bcast_stream_new(t, null(), &mut null_mut()),
                bcast_stream_new(t, &sized!(bcast_stream_config {}), null_mut()),
                bcast_stream_push_pssh(s, 0, null(), 9),
                bcast_stream_push_pssh_data(s, 0, null(), 9, null(), 0),
                bcast_stream_push_pssh_data(s, 0, b, 9, null(), 16),
                bcast_stream_forget_pssh_data(null_mut()),
                bcast_stream_push_init(s, 0, null(), 9),
                bcast_stream_issuer_url(s, null_mut(), 9, null_mut()),
                bcast_stream_decrypt(s, 0, null_mut(), 9, 0, &mut clear),
                bcast_stream_decrypt(s, 0, b, 9, 0, null_mut()),
                bcast_stream_decrypt_sample(s, 0, null(), b, 9, null_mut()),
                bcast_stream_decrypt_sample(s, 0, &sample, b, 9, null_mut()),
                bcast_stream_decrypt_sea(s, 0, null(), b, 9, &mut clear),
                bcast_stream_decrypt_sea(s, 0, &sea, b, 9, &mut clear),
                bcast_stream_load_key(s, 0, null(), 9, 0),
                bcast_stream_load_segment_keys(s, 0, null(), 9, 0),
                bcast_stream_rules(s, 0, null(), 9, &mut rules),
                bcast_stream_rules(s, 0, b, 9, null_mut()),
            ]
        };
        assert_eq!(statuses.map(|status| status == BCAST_ERR_NULL), [true; 38]);
    }
    unsafe { (bcast_terminal_free(null_mut()), bcast_stream_free(null_mut())) };
}

#[test]
fn wrong_lengths_and_constants_are_refused() {
    let device = Device::new(service(|_| {}));
    let (t, s, bytes) = (device.terminal, device.stream, [0; 32]);
    let terminal = |config| unsafe { bcast_terminal_new(&config, &mut null_mut()) };
    let statuses = unsafe {
        [
            bcast_terminal_add_tbk(t, 0, bytes.as_ptr(), 15),
            bcast_terminal_push_ltkm(t, 0, bytes.as_ptr(), usize::MAX),
            bcast_terminal_push_stkm(t, 0, bytes.as_ptr(), 9, 2, null_mut()),
            bcast_stream_push_pssh_data(s, 0, bytes.as_ptr(), 9, bytes.as_ptr(), 15),
            bcast_stream_new(t, &sized!(bcast_stream_config { output: 3 }), &mut null_mut()),
            device.load_key(&bytes[..8], BCAST_PROTOCOL_ANY),
            device.load_key(&bytes[..9], 8),
            terminal(sized!(bcast_terminal_config { card_protocol: 2 })),
            terminal(sized!(bcast_terminal_config { limits: 3 })),
            terminal(sized!(bcast_terminal_config { max_keys: BCAST_MAX_LIMIT + 1 })),
        ]
    };
    assert_eq!(statuses, [BCAST_ERR_ARGUMENT; 10]);
    assert_eq!(unsafe { bcast_stream_push_pssh(s, 0, bytes.as_ptr(), 0) }, BCAST_ERR_MEDIA_TRUNCATED);
}

#[test]
fn the_callers_limits_hold_just_below_and_above() {
    let service = service(|_| {});
    let stkm = &service.teks[0].stkm;
    for (spare, message, samples) in
        [(1, BCAST_OK, BCAST_ERR_UNMAPPED_KID), (0, BCAST_ERR_MESSAGE_TOO_LONG, BCAST_ERR_OVER_LIMIT)]
    {
        let device = Device::with(service.clone(), |terminal, stream| {
            (terminal.max_message_bytes, stream.max_subsamples) = (stkm.len() as u32 - 1 + spare, 2 + spare);
            terminal.max_keys = BCAST_MAX_LIMIT;
        });
        let (name, runs) = ([1; 16], [bcast_subsample::default(); 3]);
        let sample = sized!(bcast_sample {
            scheme: BCAST_SCHEME_CENC,
            key_name: name.as_ptr(),
            key_name_length: 16,
            iv: name.as_ptr(),
            iv_length: 8,
            subsamples: runs.as_ptr(),
            subsample_count: 3,
        });
        assert_eq!(device.push_stkm(stkm), message);
        assert_eq!(unsafe { bcast_stream_decrypt_sample(device.stream, 0, &sample, &mut 0, 0, null_mut()) }, samples);
    }
}

/// A struct as a later header might have it.
#[repr(C)]
struct Later<T>(T, u64);

#[test]
fn a_later_callers_structs_work_unless_they_set_what_this_library_lacks() {
    let size = size_of::<bcast_terminal_config>();
    for (struct_size, added, status) in [
        (size + 8, 0, BCAST_OK),
        (size + 8, 1, BCAST_ERR_NEWER_CALLER),
        (size, 1, BCAST_OK),
        (size - 1, 0, BCAST_ERR_STRUCT_SIZE),
        (1025, 0, BCAST_ERR_STRUCT_SIZE),
    ] {
        let (config, mut terminal) =
            (Later(bcast_terminal_config { struct_size, ..Default::default() }, added), std::ptr::dangling_mut());
        assert_eq!(unsafe { bcast_terminal_new((&raw const config).cast(), &mut terminal) }, status);
        assert_eq!(terminal.is_null(), status != BCAST_OK);
        unsafe { bcast_terminal_free(terminal) };
    }
    let (device, size) = (Device::new(service(|_| {})), size_of::<bcast_failure>());
    for (struct_size, added) in [(size, 7), (size + 8, 0)] {
        let mut failure = Later(bcast_failure { struct_size, ..Default::default() }, 7);
        assert_eq!(unsafe { bcast_terminal_failure(device.terminal, (&raw mut failure).cast()) }, BCAST_OK);
        assert_eq!((failure.0.struct_size, failure.0.offset, failure.1), (struct_size, -1, added));
    }
}

#[test]
fn a_reason_that_does_not_fit_is_cut_terminated_and_measured() {
    let device = Device::new(service(|_| {}));
    device.push_ltkm(&[1, 0]);
    let whole = device.reason();
    for capacity in [0, 1, 5, whole.len(), whole.len() + 1] {
        let (mut text, mut needed) = ([b'#'; 200], 0);
        let status = unsafe { bcast_terminal_reason(device.terminal, text.as_mut_ptr().cast(), capacity, &mut needed) };
        assert_eq!((status == BCAST_OK, needed), (capacity > whole.len(), whole.len() + 1));
        let written = if capacity == 0 { String::new() } else { format!("{}\0", &whole[..capacity - 1]) };
        assert!(text.starts_with(format!("{written}#").as_bytes()));
    }
}

#[test]
fn a_callback_is_kept_out_of_its_terminal_but_may_free_it() {
    type Seen = Cell<(*mut bcast_terminal, bcast_status)>;
    unsafe extern "C" fn transmit(context: *mut c_void, _: *const u8, _: usize, _: *mut u8, _: *mut usize) -> i32 {
        unsafe {
            let seen = &*context.cast::<Seen>();
            let terminal = seen.get().0;
            seen.set((null_mut(), bcast_terminal_retry(terminal, false)));
            bcast_terminal_free(terminal);
        }
        -5
    }
    let (seen, mut terminal) = (Seen::new((null_mut(), BCAST_OK)), null_mut());
    let config =
        sized!(bcast_terminal_config { context: (&raw const seen).cast_mut().cast(), transmit: Some(transmit) });
    unsafe {
        bcast_terminal_new(&config, &mut terminal);
        seen.set((terminal, BCAST_OK));
        assert_eq!(bcast_card_identify(terminal, 0, &mut sized!(bcast_card_info {})), BCAST_ERR_CARD_DRIVER);
    }
    assert_eq!(seen.get().1, BCAST_ERR_BUSY);
}
