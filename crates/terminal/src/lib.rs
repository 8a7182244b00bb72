//! The key logic of a Smartcard Profile terminal, without I/O.
