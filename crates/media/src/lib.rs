//! In-place CENC, PIFF, DCF and SEA decryption, and the boxes that signal it.
