//! The C API: `include/bcast.h` is generated from this crate, and docs/firmware.md is its guide.
//!
//! A [`bcast_terminal`] owns the conversation with one card and the keys that came of it. A [`bcast_stream`] decrypts
//! one Representation with those keys, or hands them to a key sink. On a target without an operating system the crate
//! uses no `std`, and the firmware supplies the functions that `include/bcast_platform.h` declares.
//!
//! ```
//! use bcast_ffi::{bcast_status::*, *};
//!
//! let config = bcast_terminal_config { struct_size: size_of::<bcast_terminal_config>(), ..Default::default() };
//! let mut terminal = std::ptr::null_mut();
//! unsafe {
//!     assert_eq!(bcast_terminal_new(&config, &mut terminal), BCAST_OK);
//!     assert_eq!(bcast_terminal_push_ltkm(terminal, 0, [1, 0].as_ptr(), 2), BCAST_ERR_MESSAGE_TRUNCATED);
//!     bcast_terminal_free(terminal);
//! }
//! ```
//!
//! # Safety
//!
//! One contract holds for every function. A pointer is null, or is valid for its type or its stated length during the
//! call. A buffer that is written overlaps no other argument. A handle came from this library and has not been freed.
//! A terminal and its streams are used by one thread at a time. Callbacks return normally.
#![no_std]
#![allow(non_camel_case_types, reason = "the names are those of the header")]
#![allow(clippy::missing_safety_doc, reason = "the contract is the same for every function, and stated above")]

extern crate alloc;
#[cfg(not(target_os = "none"))]
extern crate std;

mod arguments;
mod card;
mod codes;
mod config;
mod decrypt;
mod exchange;
mod failure;
mod keys;
/// cbindgen:ignore
#[cfg(target_os = "none")]
mod platform;
mod sink;
mod status;
mod stream;
mod terminal;

pub use {card::*, config::*, decrypt::*, failure::*, sink::*, status::*, stream::*, terminal::*};
