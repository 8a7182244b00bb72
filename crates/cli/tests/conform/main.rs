//! `bcast conform`, as a laboratory runs it.

mod commands;
#[allow(dead_code)]
#[path = "../card/kit.rs"]
mod kit;
#[cfg(all(feature = "pcsc", target_os = "linux"))]
mod outside;
#[cfg(all(feature = "pcsc", target_os = "linux"))]
#[path = "../card/pcscd.rs"]
mod pcscd;
