//! The two forms of an answer to a key command.

use bcast_card::wire::{tag, tlv};
use zeroize::Zeroizing;

pub(crate) type Answer = Zeroizing<Vec<u8>>;

fn object(tag: u8, parts: &[&[u8]]) -> Answer {
    let length: usize = parts.iter().map(|part| part.len()).sum();
    let mut bytes = Zeroizing::new(Vec::with_capacity(length + 4));
    tlv::push_header(&mut bytes, tag, length as u16);
    parts.iter().for_each(|part| bytes.extend_from_slice(part));
    bytes
}

pub(super) fn plain(values: &[&[u8]]) -> Answer {
    object(tag::PLAIN, &[&[&[tag::SUCCESS][..]], values].concat())
}

/// Empty fields are left out.
pub(super) fn bcast(status: u8, fields: &[(u8, &[u8])]) -> Answer {
    let present = fields.iter().filter(|(_, value)| !value.is_empty()).map(|&(tag, value)| object(tag, &[value]));
    let objects: Vec<_> = [object(tag::STATUS, &[&[status]])].into_iter().chain(present).collect();
    let parts: Vec<_> = objects.iter().map(|object| object.as_slice()).collect();
    object(tag::CONSTRUCTED, &[&object(tag::BCAST, &parts)])
}
