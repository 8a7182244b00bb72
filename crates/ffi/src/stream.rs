//! A stream's handle and its signalling.

use crate::{
    arguments::{BufferOut, input, list, output, read_struct},
    bcast_status::{self, *},
    bcast_stream_config, bcast_terminal,
    failure::Failure,
    terminal::{Done, State, release, share},
};
use ::bcast_terminal::{KeyMap, Output};
use alloc::{borrow::Cow, rc::Rc, vec::Vec};
use bcast_media::{Decryptor, Kid, Pssh, Signal, Subsample, boxes::Boxes};
use core::{cell::RefCell, ffi::c_char};

/// One Representation, or one SRTP, IPsec or ISMACryp session: its init segment, key signalling and output.
pub struct bcast_stream {
    terminal: Rc<bcast_terminal>,
    stream: RefCell<Stream>,
}

pub(crate) struct Stream {
    pub config: bcast_stream_config,
    pub output: Output,
    pub decryptor: Decryptor,
    pub map: KeyMap,
    /// Reused, so that a sample allocates nothing.
    pub subsamples: Vec<Subsample>,
    pub max_subsamples: usize,
}

pub(crate) unsafe fn enter_stream(
    stream: *const bcast_stream,
    work: &mut dyn FnMut(&mut State, &mut Stream) -> Done,
) -> bcast_status {
    // SAFETY: the crate's contract.
    match unsafe { share(stream) } {
        Ok(handle) => {
            handle.terminal.run(&mut |state| work(state, &mut *handle.stream.try_borrow_mut().or(Err(BCAST_ERR_BUSY))?))
        }
        Err(status) => status,
    }
}

/// Makes a stream that takes its keys from `terminal`. On failure `*stream` is null.
///
/// Ownership: free `*stream` with `bcast_stream_free`; it keeps `terminal` alive, and `config` is copied.
/// Threading: one thread at a time for the terminal and its streams.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bcast_stream_new(
    terminal: *mut bcast_terminal,
    config: *const bcast_stream_config,
    stream: *mut *mut bcast_stream,
) -> bcast_status {
    // SAFETY: the crate's contract.
    unsafe {
        let mut handle = output(stream).map(|handle| handle.write(core::ptr::null_mut()));
        crate::terminal::enter(terminal, &mut |state| {
            let (handle, config) = (handle.as_mut().map_err(|status| *status)?, read_struct(config)?);
            let (limits, max_subsamples) = config.media_limits(&state.config)?;
            let stream = RefCell::new(Stream {
                config,
                output: config.output()?,
                decryptor: Decryptor::new(limits),
                map: KeyMap::new(&state.keys.limits()),
                subsamples: Vec::new(),
                max_subsamples,
            });
            **handle = Rc::into_raw(Rc::new(bcast_stream { terminal: share(terminal)?, stream })).cast_mut();
            Ok(())
        })
    }
}

/// Frees a stream; null is ignored.
///
/// Ownership: takes `stream`. Threading: one thread at a time for the terminal and its streams.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bcast_stream_free(stream: *mut bcast_stream) {
    // SAFETY: the crate's contract.
    unsafe { release(stream) }
}

/// A box as it is, or as an MPD's text has it.
fn decoded(data: &[u8]) -> Result<Cow<'_, [u8]>, Failure> {
    // A box of signalling is far below 16 MiB, so it starts with a zero byte.
    if data.first().is_none_or(|&first| first == 0) && data.get(1).is_none_or(|&second| second < b'\t') {
        return Ok(data.into());
    }
    bcast_text::binary(data).or(Err(BCAST_ERR_ENCODING.into()))
}

/// Takes one or more whole `pssh` boxes, as bytes or as the base64 of an MPD's `cenc:pssh`, with their STKMs.
/// Those of other key systems are ignored. The boxes inside a segment need not be pushed.
///
/// Ownership: what is needed of `boxes` is copied. Threading: one thread at a time for the terminal and its streams.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bcast_stream_push_pssh(
    stream: *mut bcast_stream,
    now_ms: u64,
    boxes: *const u8,
    length: usize,
) -> bcast_status {
    // SAFETY: the crate's contract.
    unsafe {
        enter_stream(stream, &mut |state, stream| {
            let boxes = decoded(input(boxes, length)?)?;
            state.set_time(now_ms);
            // An empty buffer has no box to fail on.
            let mut done = Pssh::parse(&boxes).map(drop).map_err(Failure::from);
            for found in Boxes::new(&boxes, 0) {
                let signal = Signal::Pssh(Pssh::parse(found?.bytes)?);
                done = done.and(stream.map.push_signal(&mut state.keys, state.now, &signal).map_err(Failure::from));
            }
            done
        })
    }
}

/// Takes an MPD's `PsshData`, as its base64 text or decoded, with its STKM. It overrides the media's `pssh` boxes.
///
/// `kids` is its `KidList`: KIDs of 16 bytes, end to end, in `kids_length` bytes. With none it may be null.
///
/// Ownership: what is needed is copied. Threading: one thread at a time for the terminal and its streams.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bcast_stream_push_pssh_data(
    stream: *mut bcast_stream,
    now_ms: u64,
    data: *const u8,
    length: usize,
    kids: *const u8,
    kids_length: usize,
) -> bcast_status {
    // SAFETY: the crate's contract.
    unsafe {
        enter_stream(stream, &mut |state, stream| {
            let (kids, []) = list(kids, kids_length)?.as_chunks() else { return Err(BCAST_ERR_ARGUMENT.into()) };
            let (kids, data) = (Vec::from_iter(kids.iter().copied().map(Kid)), decoded(input(data, length)?)?);
            state.set_time(now_ms);
            Ok(stream.map.push_pssh_data(&mut state.keys, state.now, &kids, &data)?)
        })
    }
}

/// Forgets every `PsshData`, before those of an updated MPD are pushed.
///
/// Ownership: nothing is kept. Threading: one thread at a time for the terminal and its streams.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bcast_stream_forget_pssh_data(stream: *mut bcast_stream) -> bcast_status {
    // SAFETY: the crate's contract.
    unsafe {
        enter_stream(stream, &mut |_, stream| {
            stream.map.forget_pssh_data();
            Ok(())
        })
    }
}

/// Takes an init segment and its signalling, and leaves it as it is: for a demuxer that must see it protected.
/// To get a clear init segment, give it to `bcast_stream_decrypt` instead.
///
/// Ownership: what is needed of `segment` is copied. Threading: one thread at a time for the terminal and its streams.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bcast_stream_push_init(
    stream: *mut bcast_stream,
    now_ms: u64,
    segment: *const u8,
    length: usize,
) -> bcast_status {
    // SAFETY: the crate's contract.
    unsafe {
        enter_stream(stream, &mut |state, stream| {
            state.set_time(now_ms);
            stream.scan(state, input(segment, length)?, 0)?;
            stream.decryptor.movie().map(drop).ok_or(bcast_media::Reason::NoInitSegment.into())
        })
    }
}

/// Where the signalling says to subscribe; empty if it does not. It comes from the broadcast, so ask the user before
/// going there. Control characters are escaped. `text` and `needed` are as in `bcast_terminal_reason`.
///
/// Ownership: `text` is the caller's. Threading: one thread at a time for the terminal and its streams.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bcast_stream_issuer_url(
    stream: *const bcast_stream,
    text: *mut c_char,
    capacity: usize,
    needed: *mut usize,
) -> bcast_status {
    // SAFETY: the crate's contract.
    unsafe {
        enter_stream(stream, &mut |_, stream| {
            let url = bcast_text::Printable(stream.map.issuer_url().unwrap_or_default());
            BufferOut::new(text.cast(), capacity, needed)?.put_text(&url)
        })
    }
}
