//! Selecting and reading files (TS 102 221, 11.1).

use alloc::vec::Vec;

use crate::{
    Error, MAX_ANSWER,
    link::Link,
    mailbox::Bytes,
    wire::{StatusWord, ins, tlv},
};

/// What a file control parameters template says.
#[derive(Default)]
pub(super) struct Fcp {
    pub(super) size: usize,
    record_length: u8,
    records: u8,
    /// The reference of the application's PIN, if it is enabled.
    pub(super) pin: Option<u8>,
}

impl Fcp {
    fn parse(answer: &[u8]) -> Result<Self, Error> {
        let template = tlv::find(answer, 0x62).ok_or(Error::MalformedAnswer("SELECT gives no whole FCP"))?;
        let mut fcp = Self::default();
        for (tag, value) in tlv::objects(template) {
            match (tag, value) {
                (0x80, _) => {
                    fcp.size = value.iter().fold(0, |size: usize, &byte| size.saturating_mul(256) | usize::from(byte))
                }
                (0x82, &[_, _, 0, length, records]) => (fcp.record_length, fcp.records) = (length, records),
                (0xC6, _) => fcp.pin = enabled_pin(value),
                _ => {}
            }
        }
        Ok(fcp)
    }
}

/// Bit n of `90` says whether the n-th key reference is enabled (TS 102 221, 9.5.2).
fn enabled_pin(template: &[u8]) -> Option<u8> {
    let bits = tlv::find(template, 0x90)?;
    let (mut index, mut in_use) = (0, true);
    for object in tlv::objects(template) {
        match object {
            (0x95, &[qualifier]) => in_use = qualifier & 0x08 != 0,
            (0x83, &[reference]) => {
                let enabled = bits.get(index / 8).is_some_and(|byte| byte & (0x80 >> (index % 8)) != 0);
                // An application PIN or the universal one; second PINs and ADM keys are not ours to present.
                if enabled && in_use && matches!(reference, 0x01..=0x08 | 0x11) {
                    return Some(reference);
                }
                (index, in_use) = (index + 1, true);
            }
            _ => {}
        }
    }
    None
}

impl Link<'_> {
    async fn select(&mut self, p1: u8, name: &[u8]) -> Result<Option<Fcp>, Error> {
        let response = self.command([ins::SELECT, p1, 0x04], name, Some(0)).await?;
        if response.status == StatusWord::FILE_NOT_FOUND {
            return Ok(None);
        }
        Fcp::parse(&response.ok("SELECT")?).map(Some)
    }

    pub(super) async fn select_file(&mut self, id: u16) -> Result<Option<Fcp>, Error> {
        self.select(0x00, &id.to_be_bytes()).await
    }

    pub(super) async fn select_application(&mut self, aid: &[u8]) -> Result<Fcp, Error> {
        self.select(0x04, aid).await?.ok_or(Error::NoApplication)
    }

    /// A transparent file, as far as [`MAX_ANSWER`]. A missing file reads as empty.
    pub(super) async fn read_binary(&mut self, id: u16) -> Result<Vec<u8>, Error> {
        let size = self.select_file(id).await?.map_or(0, |fcp| fcp.size.min(MAX_ANSWER));
        let mut contents = Vec::new();
        while contents.len() < size {
            let [high, low] = (contents.len() as u16).to_be_bytes();
            let wanted = (size - contents.len()).min(255) as u8;
            let part = self.read([ins::READ_BINARY, high, low], wanted).await?;
            contents.extend_from_slice(&part);
        }
        Ok(contents)
    }

    /// Shows `visit` each record in use, until it returns false. A missing file has none.
    pub(super) async fn read_records(&mut self, id: u16, visit: &mut dyn FnMut(&[u8]) -> bool) -> Result<(), Error> {
        let fcp = self.select_file(id).await?.unwrap_or_default();
        for number in 1..=fcp.records {
            let record = self.read([ins::READ_RECORD, number, 0x04], fcp.record_length).await?;
            if record.len() < fcp.record_length.into() {
                return Err(Error::MalformedAnswer("a record is cut off"));
            }
            if record.iter().any(|&byte| byte != 0xFF) && !visit(&record) {
                break;
            }
        }
        Ok(())
    }

    async fn read(&mut self, header: [u8; 3], length: u8) -> Result<Bytes, Error> {
        let data = self.command(header, &[], Some(length)).await?.ok("to read a file")?;
        if data.is_empty() { Err(Error::MalformedAnswer("a read brings no data")) } else { Ok(data) }
    }

    pub(super) async fn update_binary(&mut self, id: u16, contents: &[u8]) -> Result<(), Error> {
        let limit = self.select_file(id).await?.ok_or(Error::Unsupported)?.size;
        if contents.len() > limit {
            return Err(Error::TooLong { length: contents.len(), limit });
        }
        for (offset, part) in (0..=u16::MAX).step_by(255).zip(contents.chunks(255)) {
            let [high, low] = offset.to_be_bytes();
            self.command([ins::UPDATE_BINARY, high, low], part, None).await?.ok("to write a file")?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::enabled_pin;

    #[test]
    fn only_an_enabled_first_pin_in_use_is_presented() {
        assert_eq!(enabled_pin(b"\x90\x01\xC0\x83\x01\x01\x83\x01\x81"), Some(0x01));
        assert_eq!(enabled_pin(b"\x90\x01\x60\x83\x01\x01\x83\x01\x81\x83\x01\x0A"), None);
        assert_eq!(enabled_pin(b"\x90\x01\x40\x83\x01\x01\x95\x01\x08\x83\x01\x11"), Some(0x11));
        assert_eq!(enabled_pin(b"\x90\x01\x40\x83\x01\x01\x95\x01\x00\x83\x01\x11"), None);
    }
}
