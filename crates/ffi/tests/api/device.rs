//! A C caller's side: a terminal and a stream, with a simulated card behind the callbacks.

pub use bcast_ffi::{bcast_status::*, *};
pub use bcast_packager::{Encryption, Options, Service};

use bcast_card::{ResponseBuffer, Transport, TransportError};
use bcast_uicc::Uicc;
use std::{
    cell::{Cell, RefCell},
    ffi::{CStr, c_char, c_void},
    ptr, slice,
};

/// A struct of the API with its size set.
macro_rules! sized {
    ($name:ident { $($field:ident $(: $value:expr)?),* $(,)? }) => {
        $name { struct_size: size_of::<$name>(), $($field $(: $value)?,)* ..Default::default() }
    };
}
pub(crate) use sized;

/// The built-in clip with a new key for every two segments.
pub fn service(change: impl FnOnce(&mut Options)) -> Service {
    let mut options = Options::default();
    (options.seed, options.rotation) = (Some(1), 2.try_into().ok());
    change(&mut options);
    bcast_packager::protect(&bcast_packager::clip(), &options).unwrap()
}

pub fn samples(segment: &[u8]) -> &[u8] {
    bcast_media::boxes::Boxes::new(segment, 0).first(b"mdat").unwrap().unwrap().body
}

pub fn original(path: &str) -> Vec<u8> {
    bcast_packager::clip().files()[path].clone()
}

#[derive(Debug, Clone, PartialEq)]
pub struct Sunk {
    pub tek: [u8; 16],
    pub kid: [u8; 16],
    pub stkm_kid: [u8; 9],
    pub salt: Vec<u8>,
    pub scheme_and_track: (u32, u32),
    pub rules: bcast_rules,
    pub expires_ms: u64,
}

pub struct Platform {
    pub card: RefCell<Uicc>,
    pub absent: Cell<bool>,
    pub pin: Cell<Option<&'static CStr>>,
    pub ltkm_answers: RefCell<Vec<(bcast_status, Vec<u8>)>>,
    pub sunk: RefCell<Vec<Sunk>>,
    pub sink_is_full: Cell<bool>,
}

impl Platform {
    pub fn exchange(&self, command: &[u8], response: &mut ResponseBuffer) -> Result<usize, bcast_status> {
        if self.absent.get() {
            return Err(BCAST_ERR_NO_CARD);
        }
        let answer = self.card.borrow_mut().transmit(command, response);
        answer
            .map_err(|error| if error == TransportError::Reset { BCAST_ERR_CARD_RESET } else { BCAST_ERR_CARD_REMOVED })
    }
}

unsafe extern "C" fn transmit(
    context: *mut c_void,
    command: *const u8,
    length: usize,
    response: *mut u8,
    answered: *mut usize,
) -> i32 {
    unsafe {
        let answer =
            (*context.cast::<Platform>()).exchange(slice::from_raw_parts(command, length), &mut *response.cast());
        answer.map(|length| *answered = length).err().unwrap_or(BCAST_OK) as i32
    }
}

unsafe extern "C" fn ask_pin(context: *mut c_void, _: u32, _: i32, pin: *mut c_char) -> bool {
    unsafe {
        (*context.cast::<Platform>())
            .pin
            .get()
            .map(|known| pin.copy_from(known.as_ptr(), known.count_bytes()))
            .is_some()
    }
}

unsafe fn copy(bytes: *const u8, length: usize) -> Vec<u8> {
    if bytes.is_null() { Vec::new() } else { unsafe { slice::from_raw_parts(bytes, length) }.to_vec() }
}

unsafe extern "C" fn ltkm_done(context: *mut c_void, status: bcast_status, reply: *const u8, length: usize) {
    unsafe { (*context.cast::<Platform>()).ltkm_answers.borrow_mut().push((status, copy(reply, length))) }
}

unsafe extern "C" fn key_sink(context: *mut c_void, key: *const bcast_key) -> bool {
    let (platform, key) = unsafe { (&*context.cast::<Platform>(), &*key) };
    let (salt, rules) = unsafe { (copy(key.salt, key.salt_length), *key.rules) };
    let &bcast_key { tek, kid, stkm_kid, scheme, track_id, expires_ms, .. } = key;
    platform.sunk.borrow_mut().push(Sunk {
        tek,
        kid,
        stkm_kid,
        salt,
        scheme_and_track: (scheme, track_id),
        rules,
        expires_ms,
    });
    !platform.sink_is_full.get()
}

pub struct Device {
    pub service: Service,
    pub terminal: *mut bcast_terminal,
    pub stream: *mut bcast_stream,
    pub now: u64,
    pub platform: std::rc::Rc<Platform>,
}

impl Device {
    /// A blocking terminal that has been given nothing, with a stream for export.
    pub fn new(service: Service) -> Self {
        Self::with(service, |_, _| {})
    }

    pub fn with(service: Service, change: impl FnOnce(&mut bcast_terminal_config, &mut bcast_stream_config)) -> Self {
        let platform = std::rc::Rc::new(Platform {
            card: Uicc::new(&service.card).into(),
            absent: false.into(),
            pin: None.into(),
            ltkm_answers: Default::default(),
            sunk: Default::default(),
            sink_is_full: false.into(),
        });
        let context = std::rc::Rc::as_ptr(&platform).cast_mut().cast();
        let mut config = sized!(bcast_terminal_config {
            context,
            transmit: Some(transmit),
            ask_pin: Some(ask_pin),
            ltkm_done: Some(ltkm_done),
        });
        let mut stream_config = sized!(bcast_stream_config { context, key_sink: Some(key_sink) });
        change(&mut config, &mut stream_config);
        let (mut terminal, mut stream) = (ptr::null_mut(), ptr::null_mut());
        unsafe {
            assert_eq!(bcast_terminal_new(&config, &mut terminal), BCAST_OK);
            assert_eq!(bcast_stream_new(terminal, &stream_config, &mut stream), BCAST_OK);
        }
        Self { service, terminal, stream, now: 5000, platform }
    }

    /// With the service's LTKMs and STKMs pushed.
    pub fn subscribed(self) -> Self {
        self.service.ltkms().for_each(|ltkm| assert_eq!(self.push_ltkm(ltkm), BCAST_OK));
        self.service.teks.iter().for_each(|tek| assert_eq!(self.push_stkm(&tek.stkm), BCAST_OK));
        self
    }

    /// With the video's init segment too.
    pub fn tuned(self) -> Self {
        let device = self.subscribed();
        device.play("video-init.mp4").unwrap();
        device
    }

    pub fn push_ltkm(&self, message: &[u8]) -> bcast_status {
        unsafe { bcast_terminal_push_ltkm(self.terminal, self.now, message.as_ptr(), message.len()) }
    }

    pub fn push_stkm(&self, message: &[u8]) -> bcast_status {
        unsafe {
            bcast_terminal_push_stkm(
                self.terminal,
                self.now,
                message.as_ptr(),
                message.len(),
                BCAST_STKM_GIVEN,
                ptr::null_mut(),
            )
        }
    }

    pub fn decrypt(&self, segment: &mut [u8]) -> Result<bcast_clear, bcast_status> {
        let mut clear = sized!(bcast_clear {});
        match unsafe { bcast_stream_decrypt(self.stream, self.now, segment.as_mut_ptr(), segment.len(), 0, &mut clear) }
        {
            BCAST_OK => Ok(clear),
            status => Err(status),
        }
    }

    /// The clear bytes of one of the service's files. A failure must leave it untouched.
    pub fn play(&self, path: &str) -> Result<Vec<u8>, bcast_status> {
        let mut segment = self.service.files[path].clone();
        let clear = self.decrypt(&mut segment).inspect_err(|_| assert!(segment == self.service.files[path]))?;
        Ok(segment[clear.offset..][..clear.length].to_vec())
    }

    #[track_caller]
    pub fn assert_plays(&self, number: u32) {
        let path = format!("video-{number}.m4s");
        assert!(samples(&self.play(&path).unwrap()) == samples(&original(&path)));
    }

    pub fn load_key(&self, name: &[u8], protocol: u32) -> bcast_status {
        unsafe { bcast_stream_load_key(self.stream, self.now, name.as_ptr(), name.len(), protocol) }
    }

    pub fn failure(&self) -> bcast_failure {
        let mut failure = sized!(bcast_failure {});
        assert_eq!(unsafe { bcast_terminal_failure(self.terminal, &mut failure) }, BCAST_OK);
        failure
    }

    pub fn reason(&self) -> String {
        let mut text = [0; 512];
        assert_eq!(unsafe { bcast_terminal_reason(self.terminal, text.as_mut_ptr(), 512, ptr::null_mut()) }, BCAST_OK);
        unsafe { CStr::from_ptr(text.as_ptr()) }.to_str().unwrap().into()
    }

    pub fn retry(&self) {
        assert_eq!(unsafe { bcast_terminal_retry(self.terminal, false) }, BCAST_OK);
    }
}

impl Drop for Device {
    fn drop(&mut self) {
        unsafe {
            bcast_terminal_free(self.terminal);
            bcast_stream_free(self.stream);
        }
    }
}
