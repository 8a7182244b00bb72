//! Bootstrapping (GBA) and subscription.

pub mod wire;
