//! Series of calls, each a letter of the target's and its argument.

use bcast_fuzz::join;
use bcast_fuzz::mikey::{self, TEK_ID};

use crate::build::*;
use crate::{Seeds, media};

pub fn calls() -> Seeds {
    let call = |letter: u8, argument: &[u8]| [&[letter], argument].concat();
    let (ltkms, stkms, signalling) = (mikey::ltkms(), mikey::stkms(), media::signalling());
    let fields = [&[0, 0, 1, 8][..], &TEK_ID.implicit_kid().0].concat();
    let init = plain("moov", &[&trak(1, &[entry("cenc", &fields)], &[])]);
    let samples = Samples::new("cenc", true, &[(1, 8); 2]);
    let segment = samples.fragment(&[&samples.senc()]);
    let uses = [
        vec![call(b'd', &init), call(b'd', &segment), call(b'd', &segment)],
        vec![call(b'i', &init), call(b'h', &segment), call(b'k', &TEK_ID.to_bytes())],
        vec![call(b'a', &[&[1, 1, 9, 8, 2, 4, 16, 0, 32][..], &content(52, 0)].concat()), call(b'e', &[0; 35])],
        vec![call(b'p', &signalling[2]), call(b'm', &signalling[5]), call(b'u', &[40]), call(b'f', &[])],
        vec![call(b'd', &media::dcfs()[5]), call(b't', &[9]), call(b'r', &[]), call(b'n', &[200]), call(b'x', &[])],
    ];
    let mut seeds = Seeds::new();
    for (choice, calls) in [0, 3, 12, 16, 28, 35].into_iter().flat_map(|choice| uses.iter().map(move |it| (choice, it)))
    {
        let ltkm = &ltkms[if choice % 4 == 0 { 5 } else { 0 }];
        let start = [vec![choice, 0], call(b'l', ltkm), call(b'c', &[]), call(b's', &stkms[0]), call(b'c', &[])];
        seeds.push(join(&[&start[..], &calls[..], &[call(b'c', &[])], &calls[..]].concat()));
    }
    seeds
}
