//! Decrypts protected media of any length from a reader to a writer.
