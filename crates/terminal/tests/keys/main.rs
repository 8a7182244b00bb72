//! The terminal on virtual time, against a model of a live-only card.

mod bench;
mod floods;
mod mapping;
mod properties;
mod scenarios;
