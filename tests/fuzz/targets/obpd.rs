//! Key signalling: `pssh`, `obpd` and `obki` boxes, one after another into the terminal's key map.
#![no_main]

use std::time::Duration;

use bcast_fuzz::{accepted, split};
use bcast_media::boxes::Mp4Box;
use bcast_media::{KeyInfo, Kid, Obpd, Pssh, Signal, StkmKid};
use bcast_terminal::{KeyMap, Limits, Output, Terminal};

const NOW: Duration = Duration::ZERO;
/// The KidList beside a bare `obpd`.
const LISTED: [Kid; 2] = [Kid([1; 16]), Kid([2; 16])];

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let (mut map, mut terminal) = (KeyMap::new(&Limits::SMALL), Terminal::new(Limits::SMALL));
    let (mut kids, mut pairs) = (LISTED.to_vec(), Vec::new());
    for bytes in split(input) {
        if let Some(obpd) = accepted(Obpd::parse(bytes)) {
            assert_eq!(Obpd::parse(&obpd.emit().unwrap()), Ok(obpd));
            pairs.extend(table(&obpd, &LISTED));
        }
        if let Some(pssh) = accepted(Pssh::parse(bytes)) {
            let written = pssh.emit();
            let again = Pssh::parse(&written).unwrap();
            assert_eq!((again.system_id, again.kids, again.data), (pssh.system_id, pssh.kids, pssh.data));
            let listed: Vec<_> = pssh.kids().collect();
            pairs.extend(pssh.obpd().into_iter().flatten().flat_map(|obpd| table(&obpd, &listed)));
            kids.extend(listed);
            accepted(map.push_signal(&mut terminal, NOW, &Signal::Pssh(pssh)));
        } else if let Some(obki) = Mp4Box::parse(bytes, 0).ok().filter(|found| found.kind == b"obki") {
            let Some(entries) = accepted(KeyInfo::parse_box(&obki)) else { continue };
            let written = KeyInfo::emit_box(&entries).unwrap();
            assert_eq!(KeyInfo::parse_box(&Mp4Box::parse(&written, 0).unwrap()).as_ref(), Ok(&entries));
            for entry in entries {
                kids.extend(entry.stkm_kid().map(StkmKid::implicit_kid));
                accepted(map.push_signal(&mut terminal, NOW, &Signal::KeyInfo(entry)));
            }
        } else if bytes.is_empty() {
            map.forget_pssh_data();
        } else {
            accepted(map.push_pssh_data(&mut terminal, NOW, &LISTED, bytes));
        }
    }
    for kid in kids {
        let Some(need) = accepted(map.need_for_kid(kid, Output::Export)) else { continue };
        let is_signalled = pairs.contains(&(kid, need.id)) || kid.implicit_stkm_kid() == Some(need.id);
        assert!(is_signalled, "{kid} was mapped to {}, which nothing says", need.id);
        let refusal = terminal.key(NOW, &need).expect_err("a key came without a card");
        accepted(Err::<(), _>(map.explain(refusal)));
    }
});

fn table(obpd: &Obpd, kids: &[Kid]) -> Vec<(Kid, StkmKid)> {
    let ids = obpd.stkm_kids.iter().flat_map(|list| list.iter());
    kids.iter().zip(ids).filter_map(|(kid, id)| Some((*kid, id?))).collect()
}
