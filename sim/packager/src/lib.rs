//! Turns clear DASH into a Smartcard Profile service.
