//! The client survives each misbehaviour.

use std::time::{Duration, Instant};

use bcast_card::{
    CardKind, Driver, Error, Job, MAX_RESPONSE, OutOfTurn, Outcome, Protocol, Step, Transport, wire::StatusWord,
};
use bcast_uicc::{Fault, Trigger, Uicc, vpcd::VirtualCard};
use proptest::prelude::*;

use crate::kit::*;

const INTERRUPTIONS: [fn(Trigger) -> Fault; 4] = [Fault::Reset, Fault::Removal, Fault::CutOff, Fault::Malformed];

pub fn any_interruption() -> impl Strategy<Value = Fault> {
    (0..INTERRUPTIONS.len(), 1..6_u32).prop_map(|(kind, block)| INTERRUPTIONS[kind](Trigger::StkmBlock(block)))
}

fn faulty(protocol: Protocol, kind: CardKind, faults: &[Fault]) -> Bench {
    let mut profile = locked_profile();
    profile.kind = kind;
    let mut uicc = Uicc::new(&profile);
    uicc.set_protocol(protocol);
    uicc.set_faults(faults.iter().copied());
    Bench::with(uicc, pins("4711", "2580"))
}

/// Repeats a call once the card is back.
fn patiently(mut call: impl FnMut() -> Result<(), Error>) -> Result<(), Error> {
    call().or_else(|error| if error.is_transient() { call() } else { Err(error) })
}

/// Discovery, both PINs, LTKMs with verifications, and STKMs of one block and of several.
fn watch_a_programme(bench: &mut Bench) -> Result<(), Error> {
    for (counter, policy) in [(1, 0x04), (2, 0x05)] {
        let mut message = ltkm(counter, Some(free(policy)));
        message.wants_verification = true;
        patiently(|| match bench.card.send_ltkm(&seal_ltkm(&message, VALID)) {
            Err(Error::StaleLtkm) => Ok(()),
            result => result.map(drop),
        })?;
    }
    [stkm(1), padded(2), rated(3, 9, 5)].iter().try_for_each(|message| patiently(|| bench.send(message)))
}

#[test]
fn lasting_quirks_change_nothing() {
    let all = [Fault::TinyBlocks(1), Fault::TinyBlocks(7), Fault::WrongLength, Fault::Proactive];
    for protocol in [Protocol::T0, Protocol::T1] {
        for faults in all.chunks(1).chain([&all[..]]) {
            let mut bench = faulty(protocol, CardKind::BcastUsim, faults);
            assert_eq!(watch_a_programme(&mut bench), Ok(()), "{faults:?}");
            assert_eq!(bench.card.counters().recoveries, 0);
        }
    }
}

#[test]
fn an_interruption_at_any_apdu_costs_no_key() {
    for (protocol, kind) in [(Protocol::T0, CardKind::BcastUsim), (Protocol::T1, CardKind::Bsim)] {
        let mut calm = faulty(protocol, kind, &[]);
        watch_a_programme(&mut calm).unwrap();
        let exchanges = (calm.card.counters().apdus + calm.card.counters().t0_exchanges) as u32;
        for fault in INTERRUPTIONS.iter().flat_map(|fault| (1..=exchanges).map(|number| fault(Trigger::Apdu(number)))) {
            let mut bench = faulty(protocol, kind, &[fault]);
            assert_eq!(watch_a_programme(&mut bench), Ok(()), "{fault:?} under {protocol:?}");
            assert_eq!(bench.card.info().unwrap().kind, kind, "{fault:?}");
        }
    }
}

#[test]
fn a_paid_key_whose_message_never_arrived_is_asked_for_again() {
    let mut bench = Bench::holding([grant(0x00, 5, 0, Some(20))]);
    bench.uicc.lock().set_faults([Fault::Reset(Trigger::StkmBlock(1))]);
    bench.watch([1]).unwrap();
    assert_eq!((bench.balances().live, bench.card.counters().recoveries), (15, 1));
}

#[test]
fn a_paid_key_whose_answer_was_lost_is_not_bought_again_unasked() {
    let mut bench = Bench::holding([grant(0x02, 5, 0, Some(20)), grant(0x03, 5, 0, None)]);
    bench.uicc.lock().set_faults([Fault::Reset(Trigger::StkmBlock(2))]);
    assert_eq!([bench.watch([1]), bench.watch([1])], [Err(Error::AnswerLost), Err(Error::AnswerLost)]);
    assert_eq!(bench.balances().user, 15);
    bench.card.allow_resend();
    bench.watch([1, 2]).unwrap();
    assert_eq!(bench.balances().user, 5);
}

#[test]
fn an_unannounced_reset_or_another_program_s_selection_is_repaired() {
    let mut bench = faulty(Protocol::T0, CardKind::Bsim, &[]).granted([free(0x04)]);
    bench.uicc.reset();
    bench.watch([1]).unwrap();
    for (number, selection) in [(2, "00A4000C 02 3F00 > 9000"), (3, SELECT_USIM)] {
        converse(&mut bench.uicc, selection);
        bench.watch([number]).unwrap();
    }
}

#[test]
fn a_slow_card_is_waited_for() {
    let mut bench = Bench::holding([free(0x04)]);
    bench.uicc.lock().set_faults(["slow=20".parse().unwrap()]);
    let start = Instant::now();
    bench.watch([1]).unwrap();
    assert!(start.elapsed() >= Duration::from_millis(40));
}

#[test]
fn a_full_card_still_serves_and_renews_the_keys_it_has() {
    let mut bench = Bench::holding([free(0x04)]);
    bench.uicc.lock().set_faults([Fault::FullMemory]);
    let mut other = ltkm(9, Some(free(0x04)));
    other.sek.number = 2;
    assert_eq!(bench.card.send_ltkm(&seal_ltkm(&other, VALID)), Err(Error::CardFull(StatusWord(0x9866))));
    bench.granted([free(0x05)]).watch([1, 1]).unwrap();
}

#[test]
fn an_endless_answer_is_cut_short() {
    let mut bench = Bench::holding([free(0x04)]);
    bench.uicc.lock().set_faults([Fault::Endless]);
    assert_eq!(bench.watch([1]), Err(Error::AnswerTooLong));
    bench.uicc.lock().set_faults([]);
    bench.watch([1]).unwrap();
}

#[test]
fn faults_are_named_on_the_command_line() {
    for (text, fault) in [
        ("Tiny_Blocks = 3", Fault::TinyBlocks(3)),
        ("91xx", Fault::Proactive),
        ("reset", Fault::Reset(Trigger::StkmBlock(1))),
        ("cut-off=apdu:7", Fault::CutOff(Trigger::Apdu(7))),
    ] {
        assert_eq!(text.parse(), Ok(fault));
    }
    assert!(["tiny-blocks=0", "reset=x", "proactive=1", "fire"].iter().all(|text| text.parse::<Fault>().is_err()));
}

#[test]
fn the_driver_does_the_same_work_without_blocking() {
    let mut bench = faulty(Protocol::T0, CardKind::Bsim, &[Fault::TinyBlocks(5), Fault::Reset(Trigger::StkmBlock(1))]);
    let (mut driver, mut buffer) = (Driver::new(Protocol::T0), [0; MAX_RESPONSE]);

    assert!(matches!(driver.start(Job::Open), Ok(Step::Transmit(_))));
    assert_eq!([driver.start(Job::Open).err(), driver.supply_pin(None).err()], [Some(OutOfTurn); 2]);
    driver.cancel();
    assert_eq!(driver.respond(Ok(&[0x90, 0])).err(), Some(OutOfTurn));

    let mut typed = ["4711", "2580"].into_iter();
    let mut run = |job| {
        let mut step = driver.start(job);
        loop {
            step = match step.unwrap() {
                Step::Transmit(apdu) => {
                    driver.respond(bench.uicc.transmit(apdu.expose(), &mut buffer).map(|length| &buffer[..length]))
                }
                Step::Pin(_) => driver.supply_pin(pin(typed.next().unwrap())),
                Step::Done(result) => return result.unwrap(),
            }
        }
    };
    assert!(matches!(run(Job::Ltkm(seal_ltkm(&ltkm(1, Some(free(0x04))), VALID))), Outcome::Ltkm(_)));
    assert!(matches!(run(Job::Stkm(seal(&rated(1, 9, 5)))), Outcome::Stkm(material) if material.key == tek(1)));
    assert_eq!((driver.counters().teks, driver.counters().recoveries), (1, 1));
}
