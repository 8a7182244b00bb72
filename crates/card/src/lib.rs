//! The terminal's side of a USIM or BSIM: APDUs, discovery and key messages.
