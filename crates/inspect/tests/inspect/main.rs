//! What is shown of each format, and each rule of the check broken in turn.

mod formats;
mod kit;
mod limits;
mod rules;
