//! Both sides of true conversations with each kind of card, and the simulator's files.

use bcast_card::{Protocol, ResponseBuffer, Transport, TransportError};
use bcast_fuzz::card::{CHOICES, client, profile, protocol, tidy, watch};
use bcast_fuzz::{join, mikey};
use bcast_uicc::Uicc;

use crate::Seeds;

struct Recorded {
    uicc: Uicc,
    /// The commands, and the answers.
    sides: [Seeds; 2],
}

impl Transport for Recorded {
    fn transmit(&mut self, command: &[u8], response: &mut ResponseBuffer) -> Result<usize, TransportError> {
        let length = self.uicc.transmit(command, response)?;
        self.sides[0].push(command.into());
        self.sides[1].push(response[..length].into());
        Ok(length)
    }

    fn protocol(&self) -> Protocol {
        self.uicc.protocol()
    }
}

fn conversations(side: usize) -> Seeds {
    let record = |choice| {
        let mut uicc = Uicc::new(&profile(choice));
        uicc.set_protocol(protocol(choice));
        let mut card = client(Recorded { uicc, sides: Default::default() });
        assert!(!watch(&mut card).is_empty(), "card {choice} gave no key");
        tidy(&mut card);
        [vec![choice], join(&card.transport_mut().sides[side])].concat()
    };
    (0..CHOICES).map(record).collect()
}

pub fn answers() -> Seeds {
    conversations(1)
}

pub fn commands_and_files() -> std::io::Result<Seeds> {
    let folder = tempfile::tempdir()?;
    let state = folder.path().join("state.json");
    watch(&mut client(Uicc::with_state(&profile(8), &state).unwrap()));
    let mut seeds = conversations(0);
    seeds.extend([
        [b"P", profile(8).to_toml().as_bytes()].concat(),
        [&b"S"[..], &std::fs::read(state)?].concat(),
        [&b"K"[..], include_bytes!("../../../sim/uicc/tests/uicc/data/terminal-keys-1.bin")].concat(),
    ]);
    for ltkm in mikey::ltkms() {
        let stkms = mikey::stkms();
        seeds.push([&b"M\x08"[..], &join(&[ltkm, stkms[0].clone(), stkms[2].clone(), stkms[1].clone()])].concat());
    }
    Ok(seeds)
}
