use crate::bench::*;
use bcast_media::{Pssh, Signal};
use bcast_mikey::Kid;
use bcast_terminal::*;
use std::time::Duration;

const A: Kid = Kid([0xAA; 16]);
const B: Kid = Kid([0xBB; 16]);

/// An `obpd` box, written out by hand, that maps to these TEKs and names TBK 7.
fn obpd(teks: &[u16]) -> Vec<u8> {
    let ids: Vec<u8> = teks.iter().flat_map(|&tek| id(tek).to_bytes()).collect();
    let body = [&b"obpd\0\0\0\0\x28\0\0\0"[..], &[teks.len() as u8, 1, 9], &ids, &[0, 0, 0, 7]].concat();
    [&(body.len() as u32 + 4).to_be_bytes()[..], &body].concat()
}

fn signal(map: &mut KeyMap, kids: &[[u8; 16]], data: &[u8]) -> Result<(), Refusal> {
    let pssh = Pssh { version: 1, system_id: [1; 16], kids, data };
    map.push_signal(&mut Terminal::default(), Duration::ZERO, &Signal::Pssh(pssh))
}

fn tek_of(map: &KeyMap, kid: Kid) -> Result<u16, Refusal> {
    map.need_for_kid(kid, Output::Export).map(|need| need.id.tek)
}

#[test]
fn pssh_data_overrides_a_pssh_for_the_kids_that_it_covers() {
    let mut map = KeyMap::new(&Limits::default());
    map.push_pssh_data(&mut Terminal::default(), Duration::ZERO, &[A], &obpd(&[5])).unwrap();
    signal(&mut map, &[A.0, B.0], &obpd(&[1, 2])).unwrap();
    assert_eq!([A, B, id(3).implicit_kid()].map(|kid| tek_of(&map, kid)), [Ok(5), Ok(2), Ok(3)]);
    assert_eq!(map.need_for_kid(B, Output::Export).unwrap().tbk, Some(7));
    map.forget_pssh_data();
    assert_eq!(tek_of(&map, A), Ok(1));
}

#[test]
fn a_table_of_the_wrong_length_maps_nothing_and_is_named() {
    let mut map = KeyMap::new(&Limits::default());
    assert_eq!(signal(&mut map, &[A.0], b"another system's data"), Ok(()));
    assert_eq!(tek_of(&map, A), Err(Refusal::Unmapped(A)));
    assert!(signal(&mut map, &[A.0, B.0], &obpd(&[1])).is_err());
    assert_eq!(tek_of(&map, A), Err(Refusal::MappingCounts { kids: 2, stkm_kids: 1 }));
}
