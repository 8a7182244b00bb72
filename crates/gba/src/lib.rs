//! GBA bootstrapping and service key requests for the Smartcard Profile.
