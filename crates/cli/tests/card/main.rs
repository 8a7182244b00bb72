//! The card commands, subscription and PC/SC, through the `bcast` binary.

mod commands;
mod kit;
#[cfg(all(feature = "pcsc", target_os = "linux"))]
mod pcscd;
#[cfg(all(feature = "pcsc", target_os = "linux"))]
mod reader;
mod subscription;
