//! Traces show the conversation and none of its secrets.

use bcast_card::{
    Card, CardKind, Protocol,
    gba::Bootstrap,
    trace::{Event, Traced},
};
use bcast_uicc::{
    Fault, Trigger, Uicc,
    aka::{Subscriber, Variant},
};

use crate::kit::*;

fn traced(
    kind: CardKind,
    protocol: Protocol,
    faults: &[Fault],
    work: impl FnOnce(&mut Card<&mut dyn bcast_card::Transport>),
) -> Vec<Event> {
    let mut profile = locked_profile();
    profile.kind = kind;
    let (mut uicc, mut events) = (Uicc::new(&profile), Vec::new());
    uicc.set_protocol(protocol);
    uicc.set_faults(faults.iter().copied());
    work(&mut Card::new(&mut Traced::new(uicc, |event: &Event| events.push(event.clone())), pins("4711", "2580")));
    events
}

/// Whether three bytes of `secret` in a row are in the data of the events, however that was cut into blocks.
fn shows(events: &[Event], secret: &[u8]) -> bool {
    let answers = events.iter().flat_map(|event| &event.response[..event.response.len().saturating_sub(2)]);
    let bytes: Vec<u8> = answers.chain(events.iter().flat_map(|event| &event.command)).copied().collect();
    secret.windows(3).any(|part| bytes.windows(3).any(|window| window == part))
}

#[test]
fn neither_pins_nor_teks_show_however_the_answer_is_cut() {
    let second = Trigger::StkmBlock(4);
    for protocol in [Protocol::T0, Protocol::T1] {
        for fault in [
            Fault::Proactive,
            Fault::TinyBlocks(1),
            Fault::TinyBlocks(10),
            Fault::CutOff(second),
            Fault::Malformed(second),
        ] {
            let events = traced(CardKind::BcastUsim, protocol, &[fault], |card| {
                for (counter, policy) in [(1, 0x04), (2, 0x05)] {
                    card.send_ltkm(&seal_ltkm(&ltkm(counter, Some(free(policy))), VALID)).unwrap();
                }
                assert_eq!(card.send_stkm(&seal(&rated(1, 9, 5))).unwrap().key, tek(1));
            });
            assert!(
                !shows(&events, tek(1).expose()) && !shows(&events, b"4711") && !shows(&events, b"2580"),
                "{fault:?}"
            );
            assert!(events.iter().any(|event| event.reply.contains("status 08")), "{fault:?}");
            assert!(
                events.iter().any(|event| event.request == "VERIFY PIN 81")
                    && events.iter().any(|event| event.reply.ends_with("TEK"))
            );
        }
    }
}

#[test]
fn the_keys_of_bootstrapping_do_not_show() {
    for (kind, variant) in [(CardKind::Usim, Variant::Plain), (CardKind::MbmsUsim, Variant::GbaU)] {
        let profile = profile(kind);
        let (vector, mut request_key) =
            (Subscriber::new(profile.k, profile.opc).vector(&RAND, 1, [0; 2], variant), None);
        let events = traced(kind, Protocol::T0, &[], |card| {
            card.gba_challenge(&RAND, &vector.autn).unwrap();
            card.gba_store(&Bootstrap { rand: RAND, btid: "B".into(), lifetime: "T".into() }).unwrap();
            request_key = card.gba_request_key(ISSUER).ok();
        });
        let secrets: [&[u8]; 3] =
            [vector.res.expose(), vector.master.ks.expose(), request_key.as_ref().unwrap().expose()];
        assert!(secrets.iter().all(|secret| !shows(&events, secret)) && shows(&events, &vector.autn));
    }
}
