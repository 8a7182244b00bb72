//! A conformance laboratory for Smartcard Profile terminals and cards.
