//! Anyone's terminal, as a command.

use std::sync::Mutex;

use super::{Ending, Task, Terminal, VirtualReader, command_line::CommandLine, process, reader::Slot};
use crate::{Error, journal::lock};

/// A terminal that is a program, and finds its card in a virtual PC/SC reader.
pub struct Program {
    text: String,
    line: CommandLine,
    reader: VirtualReader,
    slot: Mutex<Option<Slot>>,
}

impl Program {
    /// Reads a command such as `PIN={pin} player {source} --reader {reader} --out {out}`. No shell runs it.
    ///
    /// The placeholders are the fields of a [`Task`]; docs/conformance.md lists them.
    pub fn new(command: &str, reader: VirtualReader) -> Result<Self, Error> {
        Ok(Self { text: command.trim().into(), line: CommandLine::parse(command)?, reader, slot: Mutex::default() })
    }
}

impl Terminal for Program {
    fn name(&self) -> String {
        self.text.clone()
    }

    fn lacks(&self, task: &Task) -> Option<String> {
        let missing = self.line.missing(task);
        (!missing.is_empty()).then(|| format!("the command has no {{{}}}", missing.join("} and no {")))
    }

    fn reads_captures(&self) -> bool {
        self.line.has(&["capture"])
    }

    fn run(&self, task: &Task) -> Result<Ending, Error> {
        let mut slot = lock(&self.slot);
        let no_reader = |cause| Error::Reader { address: self.reader.address, cause };
        let slot = match &mut *slot {
            Some(slot) => slot,
            empty => empty.insert(Slot::open(self.reader.address, task.card.clone()).map_err(no_reader)?),
        };
        slot.hold(task.card.clone()).map_err(no_reader)?;
        process::run(self.line.command(task, &self.reader.name), task)
            .map_err(|cause| Error::Command(format!("cannot start {}: {cause}; check its path", self.line.program)))
    }

    fn keeps_time(&self) -> bool {
        true
    }
}
