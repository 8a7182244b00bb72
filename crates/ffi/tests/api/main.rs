//! The C API, called as C would call it.
#![allow(clippy::undocumented_unsafe_blocks, reason = "every pointer is to a local")]

mod allocations;
mod arguments;
mod device;
mod non_blocking;
mod playing;
mod refusals;
mod sinks;
