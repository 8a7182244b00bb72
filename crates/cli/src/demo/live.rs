//! `bcast demo --live`.

use crate::failure::{Exit, Failure};

pub fn run(_: super::Args) -> Result<(), Failure> {
    Err(Failure::new(Exit::Usage, "this command is not built yet"))
}
