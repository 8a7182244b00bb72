//! `bcast receive`, `decrypt` and `demo`, as a user runs them.

mod demo;
#[cfg(target_os = "linux")]
mod faults;
mod https;
#[cfg(target_os = "linux")]
mod multicast;
mod support;
mod usage;
