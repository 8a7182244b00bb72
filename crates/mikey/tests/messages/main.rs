//! Key messages against literal bytes, and round trips over random ones.

mod literal;
mod properties;
