use crate::device::*;
use bcast_card::Pin;
use std::{ffi::CStr, ptr};

fn device(service: Service) -> Device {
    Device::with(service, |config, _| {
        (config.transmit, config.ask_pin, config.limits) = (None, None, BCAST_LIMITS_FIRMWARE)
    })
}

fn poll(device: &Device) -> bcast_card_request {
    let mut request = sized!(bcast_card_request {});
    assert_eq!(unsafe { bcast_card_poll(device.terminal, device.now, &mut request) }, BCAST_OK);
    request
}

/// Exchanges APDUs until something else is asked for.
fn drive(device: &Device) -> bcast_card_request {
    loop {
        let (request, mut response) = (poll(device), [0; BCAST_MAX_RESPONSE]);
        if request.action != BCAST_ACTION_TRANSMIT {
            return request;
        }
        assert_eq!(poll(device).action, BCAST_ACTION_WAIT);
        let taken = match device.platform.exchange(&request.command[..request.command_length], &mut response) {
            Ok(length) => unsafe { bcast_card_respond(device.terminal, device.now, response.as_ptr(), length) },
            Err(cause) => unsafe { bcast_card_fail(device.terminal, device.now, cause as i32) },
        };
        assert_eq!(taken, BCAST_OK);
    }
}

#[test]
fn a_pending_segment_plays_after_the_card_and_its_pin_are_driven() {
    let mut service = service(|_| {});
    service.card.pin = Pin::new("4711").ok();
    let device = device(service);
    assert_eq!(device.push_ltkm(&device.service.seks[0].ltkms[0]), BCAST_PENDING);
    device.play("video-init.mp4").unwrap();
    assert_eq!(device.play("video-1.m4s"), Err(BCAST_PENDING));
    let request = drive(&device);
    assert_eq!((request.action, request.pin_kind, request.tries_left), (BCAST_ACTION_ASK_PIN, BCAST_PIN_CARD, 3));
    let supply = |pin: &CStr| unsafe { bcast_card_supply_pin(device.terminal, device.now, pin.as_ptr()) };
    assert_eq!([c"47", c"4711", c"4711"].map(supply), [BCAST_ERR_PIN_FORMAT, BCAST_OK, BCAST_ERR_OUT_OF_TURN]);
    assert_eq!(drive(&device).action, BCAST_ACTION_NONE);
    assert_eq!(device.platform.ltkm_answers.take(), [(BCAST_OK, vec![])]);
    device.assert_plays(1);
}

#[test]
fn the_card_is_identified_once_it_is_there() {
    let (device, mut info) = (device(service(|_| {})), sized!(bcast_card_info {}));
    for (absent, status) in [(true, BCAST_ERR_NO_CARD), (false, BCAST_OK)] {
        device.platform.absent.set(absent);
        assert_eq!(unsafe { bcast_card_identify(device.terminal, device.now, &mut info) }, BCAST_PENDING);
        drive(&device);
        assert_eq!(unsafe { bcast_card_identify(device.terminal, device.now, &mut info) }, status);
    }
    assert_eq!((info.kind, info.gba_u, info.pin_enabled), (BCAST_KIND_BCAST_USIM, true, false));
    assert!(unsafe { CStr::from_ptr(info.iccid.as_ptr()) }.to_bytes().starts_with(b"89"));
}

#[test]
fn answers_out_of_turn_change_nothing_and_cancelling_ends_the_operation() {
    let device = device(service(|_| {}));
    let (terminal, now) = (device.terminal, device.now);
    unsafe {
        assert_eq!(bcast_card_respond(terminal, now, [0x90, 0].as_ptr(), 2), BCAST_ERR_OUT_OF_TURN);
        device.push_ltkm(&device.service.seks[0].ltkms[0]);
        assert_eq!(poll(&device).command[..7], [0x00, 0xA4, 0x00, 0x04, 0x02, 0x3F, 0x00]);
        assert_eq!(bcast_card_supply_pin(terminal, now, ptr::null()), BCAST_ERR_OUT_OF_TURN);
        for length in [1, 259] {
            assert_eq!(bcast_card_respond(terminal, now, [0x90; 259].as_ptr(), length), BCAST_ERR_ARGUMENT);
        }
        assert_eq!(bcast_card_fail(terminal, now, BCAST_ERR_CANCELLED as i32), BCAST_OK);
    }
    assert_eq!(poll(&device).action, BCAST_ACTION_NONE);
    assert_eq!(device.platform.ltkm_answers.take(), [(BCAST_ERR_CANCELLED, vec![])]);
}
