//! The operator's side, simulated: the BSF, the key issuer and the STKM server.

mod service;

pub use service::{OfferedKey, Service};
