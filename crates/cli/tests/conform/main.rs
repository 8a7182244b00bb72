//! `bcast conform`, as a laboratory runs it.

mod commands;
#[allow(dead_code)]
#[path = "../card/kit.rs"]
mod kit;
#[cfg(feature = "pcsc")]
mod outside;
#[cfg(feature = "pcsc")]
#[path = "../card/pcscd.rs"]
mod pcscd;
