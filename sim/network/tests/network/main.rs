//! The GBA client against the simulated network.

mod kit;
mod refusals;
mod servers;
mod service_file;
mod subscription;
