//! MP4 files, DCFs and key signalling.

use bcast_fuzz::media::KEY;
use bcast_fuzz::{join, mikey};
use bcast_media::dcf::{self, Headers, Method};
use bcast_media::{Access, KeyInfo, Obpd, Pssh, SYSTEM_ID, StkmKidList, sea};
use bcast_packager::Service;

use crate::Seeds;
use crate::build::*;

const IDS: [[u8; 9]; 2] = [mikey::TEK_ID.to_bytes(), [2; 9]];

pub fn files(services: &[Service]) -> Seeds {
    let audio = |service: &Service| {
        Some([&service.files.get("audio-init.mp4")?[..], service.files.get("audio-2.m4s")?].concat())
    };
    let mut seeds: Seeds = services.iter().filter_map(audio).collect();
    for scheme in ["cenc", "cbc1", "cens", "cbcs"] {
        seeds.extend(layouts(scheme));
    }
    seeds.extend([Method::Cbc, Method::Ctr].into_iter().flat_map(pdcfs));
    seeds
}

/// Rotation by groups; IVs found through `saio`; an index; an unfragmented file.
pub fn layouts(scheme: &str) -> Seeds {
    let rotating = Samples::new(scheme, true, &[(2, 16), (3, 0), (1, 8)]);
    let track = trak(1, &[entry(scheme, &fields(1, 8)), clear_entry()], &sgpd(&[&fields(2, 16)]));
    let groups = [sgpd(&[&fields(3, 0)]), sbgp(&[1, 1, 1, 0x1_0001, 1, 0])].concat();
    let moov = plain("moov", &[&track, &plain("mvex", &[&table("trex", &[0, 1, 1, 0, SIZE, 0])]), &pssh(1)]);

    let samples = Samples::new(scheme, true, &[(1, 8); 2]);
    let data = [samples.data.clone(), samples.entries.concat()].concat();
    let pointers = |start| [samples.saiz(), table("saio", &[0, 1, start + 2 * SIZE])].concat();
    let index = table("sidx", &[0, 1, 1000, 0, 0, 1, 300, 1000, 0]);
    let tables = |start| {
        [table("stsz", &[0, SIZE, 2]), table("stsc", &[0, 1, 1, 2, 1]), table("stco", &[0, 1, start]), pointers(start)]
    };
    vec![
        [moov, rotating.fragment(&[&groups, &rotating.senc()])].concat(),
        [init(scheme, 8), index, fragment(&data, |start| traf(1, 2, start, &pointers(start)))].concat(),
        unfragmented(&data, |start| trak(1, &[entry(scheme, &fields(1, 8))], &tables(start).concat())),
    ]
}

fn headers<'a>(method: Method, issuer_url: &'a [u8], key_info: Vec<KeyInfo<'a>>) -> Headers<'a> {
    let (padded, content_id, text_headers) = (method == Method::Cbc, b"cid:a", b"Silent:on-demand\0");
    Headers { method, padded, clear_len: 0, content_id, issuer_url, text_headers, key_info }
}

/// A protected sample and a clear one, unfragmented and fragmented.
fn pdcfs(method: Method) -> Seeds {
    let odkm =
        [&[0; 4][..], &plain("odaf", &[&[0, 0, 0, 0, 0x80, 0, 16]]), &headers(method, b"", vec![]).emit().unwrap()];
    let entries = [entry_with("odkm", &plain("odkm", &odkm))];
    let mut sealed = content(20, 1);
    sea::encrypt_cbc(&KEY, &[7; 16], &mut sealed);
    let data = [&[0x80][..], &[7; 16], &sealed, b"\0clear"].concat();
    let tables =
        |start| [table("stsz", &[0, 0, 2, 49, 6]), table("stsc", &[0, 1, 1, 2, 1]), table("stco", &[0, 1, start])];
    let runs = |start| plain("traf", &[&table("tfhd", &[0, 1]), &table("trun", &[0x201, 2, start, 49, 6])]);
    vec![
        unfragmented(&data, |start| trak(1, &entries, &tables(start).concat())),
        [plain("moov", &[&trak(1, &entries, &[])]), fragment(&data, runs)].concat(),
    ]
}

fn access(stkm: &[u8]) -> Access<'_> {
    let mut access = Access::default();
    access.issuer_url = Some(b"https://bsm.example/k");
    access.tbk_issuer_url = Some(b"https://tbk.example");
    (access.stkm, access.tbk_id) = (Some(stkm), Some(7));
    access
}

fn key_info(stkm: &[u8]) -> Vec<KeyInfo<'_>> {
    vec![
        KeyInfo { id_type: 0, id: b"abc", access: Access::default() },
        KeyInfo { id_type: 1, id: &IDS[0], access: access(stkm) },
        KeyInfo { id_type: 1, id: b"APEQAAEAAQAB", access: Access::default() },
    ]
}

pub fn dcfs() -> Seeds {
    let (stkms, mut seeds) = (mikey::stkms(), Seeds::new());
    for method in [Method::Null, Method::Cbc, Method::Ctr] {
        for (is_segment, entries) in [(true, key_info(&stkms[0])), (false, vec![])] {
            let headers = headers(method, b"mbms-key://APEQAAEAAQAB", entries);
            let file = dcf::encrypt(&content(70, 1), "video/mp4", is_segment, &headers, &KEY, &[7; 16]).unwrap();
            seeds.extend([[file.clone(), plain("mdri", &[&table("odtt", &[0])])].concat(), file]);
        }
    }
    seeds
}

pub fn signalling() -> Seeds {
    let mut seeds = Seeds::new();
    for (stkm, stkm_kids) in mikey::stkms().iter().zip([None, Some(StkmKidList::new(&IDS)), None]) {
        let mut obpd = Obpd::default();
        (obpd.stkm_kids, obpd.access) = (stkm_kids, access(stkm));
        let data = obpd.emit().unwrap();
        let pssh = Pssh { version: 1, system_id: SYSTEM_ID, kids: &[[1; 16], [3; 16]], data: &data }.emit();
        let boxes = [data, pssh, KeyInfo::emit_box(&key_info(stkm)).unwrap()];
        seeds.push(join(&boxes));
        seeds.extend(boxes);
    }
    seeds
}
