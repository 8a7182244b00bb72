//! SELECT, STATUS, READ and UPDATE (TS 102 221, 11.1.1 to 11.1.6).

use bcast_card::wire::{
    Command, StatusWord,
    files::{CURRENT_ADF, EF_GBABP, MF},
    tlv,
};

use super::{
    Channel, Os, Outcome, Reply,
    contents::{Contents, Directory, SHORT_IDS, file_fcp, needs_pin},
};

impl Os {
    pub(super) fn select(&mut self, command: Command<'_>) -> Outcome {
        let Command { p1, p2, data, .. } = command;
        // Bits 4 and 3 choose the answer; the others are for selection by name.
        if p2 & 0x0C == 0x08 || p2 & if p1 == 0x04 { 0xB0 } else { 0xF3 } != 0 {
            return Err(StatusWord::WRONG_P1_P2);
        }
        let here = Channel { record: None, ..*self.channel() };
        let master = Channel { directory: Directory::Master, file: None, ..here };
        let ids = || data.as_chunks().0.iter().map(|&id| u16::from_be_bytes(id));
        let selected = match (p1, data.len()) {
            (0x00, 0) => master,
            (0x00, 2) => ids().try_fold(here, |place, id| self.step(place, id))?,
            (0x01, 2) => return Err(StatusWord::FILE_NOT_FOUND),
            (0x03, 0) if here.directory == Directory::Master => return Err(StatusWord::FILE_NOT_FOUND),
            (0x03, 0) => master,
            (0x04, 1..=16) => self.by_name(here, data, p2)?,
            (0x08 | 0x09, length @ 2..) if length % 2 == 0 => {
                let start = Channel { file: None, ..if p1 == 0x08 { master } else { here } };
                ids().try_fold(start, |place, id| {
                    if place.file.is_some() { Err(StatusWord::FILE_NOT_FOUND) } else { self.step(place, id) }
                })?
            }
            (0x00 | 0x01 | 0x03 | 0x04 | 0x08 | 0x09, _) => return Err(StatusWord::WRONG_LENGTH),
            _ => return Err(StatusWord::WRONG_P1_P2),
        };
        *self.channel() = selected;
        Ok(Reply::ok(match selected.file.and_then(|id| Some((id, self.contents(selected.directory, id)?))) {
            _ if p2 & 0x0C == 0x0C => Vec::new(),
            Some((id, contents)) => file_fcp(id, &contents),
            None => self.directory_fcp(selected.directory),
        }))
    }

    fn step(&self, from: Channel, id: u16) -> Result<Channel, StatusWord> {
        let (directory, file) = match id {
            MF => (Directory::Master, None),
            CURRENT_ADF => (from.application.ok_or(StatusWord::FILE_NOT_FOUND)?, None),
            _ if self.contents(from.directory, id).is_some() => (from.directory, Some(id)),
            _ => return Err(StatusWord::FILE_NOT_FOUND),
        };
        Ok(Channel { directory, file, ..from })
    }

    /// Activates or terminates an application, named by the start of its AID.
    fn by_name(&self, from: Channel, name: &[u8], p2: u8) -> Result<Channel, StatusWord> {
        let mut found: Vec<_> = self.applications().iter().copied().filter(|it| it.aid().starts_with(name)).collect();
        // The occurrence: first, last, next or previous.
        if p2 & 1 != 0 {
            found.reverse();
        }
        let after = found.iter().position(|&it| Some(it) == from.application).filter(|_| p2 & 2 != 0);
        let application = *found.get(after.map_or(0, |index| index + 1)).ok_or(StatusWord::FILE_NOT_FOUND)?;
        match p2 & 0x40 {
            0 => Ok(Channel { directory: application, application: Some(application), file: None, ..from }),
            _ if from.application == Some(application) => Ok(Channel { open: from.open, ..Channel::default() }),
            _ => Err(StatusWord::CONDITIONS_UNMET),
        }
    }

    pub(super) fn status(&mut self, command: Command<'_>) -> Outcome {
        let channel = *self.channel();
        let mut answer = Vec::new();
        match (command.p1, command.p2) {
            (0..=2, 0x00) => answer = self.directory_fcp(channel.directory),
            (0..=2, 0x01) => {
                tlv::push(&mut answer, 0x84, &channel.application.ok_or(StatusWord::CONDITIONS_UNMET)?.aid())
            }
            (0..=2, 0x0C) => {}
            _ => return Err(StatusWord::WRONG_P1_P2),
        }
        Ok(Reply::ok(answer))
    }

    /// The current file, or the one with this short identifier, which then becomes current.
    fn open_file(&mut self, short_id: u8) -> Result<(u16, Contents), StatusWord> {
        let here = *self.channel();
        if short_id != 0 {
            let (id, _) = *SHORT_IDS.iter().find(|entry| entry.1 == short_id).ok_or(StatusWord::FILE_NOT_FOUND)?;
            *self.channel() =
                self.step(Channel { record: here.record.filter(|_| here.file == Some(id)), ..here }, id)?;
        }
        let id = self.channel().file.ok_or(StatusWord::NO_FILE_SELECTED)?;
        if needs_pin(id) {
            self.require_pin()?;
        }
        Ok((id, self.contents(here.directory, id).ok_or(StatusWord::FILE_NOT_FOUND)?))
    }

    /// A transparent file, and the offset that the command names in it.
    fn open_binary(&mut self, command: Command<'_>) -> Result<(u16, Vec<u8>, usize), StatusWord> {
        let (short_id, offset) = match command.p1 {
            0x00..=0x7F => (0, u16::from_be_bytes([command.p1, command.p2]).into()),
            0x80..=0x9F => (command.p1 & 0x1F, command.p2.into()),
            _ => return Err(StatusWord::WRONG_P1_P2),
        };
        match self.open_file(short_id)? {
            (id, Contents::Transparent(bytes)) if offset < bytes.len() => Ok((id, bytes, offset)),
            (_, Contents::Transparent(_)) => Err(StatusWord::WRONG_OFFSET),
            (_, Contents::Records(_)) => Err(StatusWord::WRONG_FILE_STRUCTURE),
        }
    }

    fn open_records(&mut self, command: Command<'_>) -> Result<Vec<Vec<u8>>, StatusWord> {
        match self.open_file(command.p2 >> 3)?.1 {
            Contents::Records(records) => Ok(records),
            Contents::Transparent(_) => Err(StatusWord::WRONG_FILE_STRUCTURE),
        }
    }

    pub(super) fn read_binary(&mut self, command: Command<'_>) -> Outcome {
        let le = command.le.filter(|_| command.data.is_empty()).ok_or(StatusWord::WRONG_LENGTH)?;
        let (_, bytes, offset) = self.open_binary(command)?;
        Ok(Reply::ok(bytes.into_iter().skip(offset).take(if le == 0 { 256 } else { le.into() }).collect()))
    }

    pub(super) fn update_binary(&mut self, command: Command<'_>) -> Outcome {
        let (id, mut bytes, offset) = self.open_binary(command)?;
        if id != EF_GBABP {
            return Err(StatusWord::PIN_NEEDED);
        }
        let place = bytes.get_mut(offset..offset + command.data.len()).filter(|place| !place.is_empty());
        place.ok_or(StatusWord::WRONG_LENGTH)?.copy_from_slice(command.data);
        bytes.truncate(bytes.iter().rposition(|&byte| byte != 0xFF).map_or(0, |last| last + 1));
        self.state.bootstrap = bytes;
        Ok(StatusWord::OK.into())
    }

    pub(super) fn read_record(&mut self, command: Command<'_>) -> Outcome {
        let records = self.open_records(command)?;
        let pointer = self.channel().record;
        let number = match (command.p2 & 7, command.p1) {
            (2, 0) => pointer.map_or(1, |number| number.saturating_add(1)),
            (3, 0) => pointer.map_or(records.len() as u8, |number| number - 1),
            (4, 0) => pointer.unwrap_or(0),
            (4, number) => number,
            _ => return Err(StatusWord::WRONG_P1_P2),
        };
        let record = number.checked_sub(1).and_then(|index| records.into_iter().nth(index.into()));
        let record = record.ok_or(StatusWord::RECORD_NOT_FOUND)?;
        if command.p2 & 7 != 4 {
            self.channel().record = Some(number);
        }
        Ok(Reply::ok(record))
    }

    /// Every record file is the card's or the operator's to write.
    pub(super) fn update_record(&mut self, command: Command<'_>) -> Outcome {
        self.open_records(command).and(Err(StatusWord::PIN_NEEDED))
    }
}
