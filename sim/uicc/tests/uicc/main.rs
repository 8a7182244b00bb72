//! The simulated card by its APDUs, and the client against it.

mod aka;
mod conversations;
mod faults;
mod hostile;
mod kit;
mod pins;
mod plain;
mod profiles;
mod rights;
mod state;
mod trace;
