//! PINs and parental control.

use std::sync::mpsc;

use bcast_card::{Card, CardKind, Error, PinKind, PinRequest, ResponseBuffer, Transport, TransportError};
use bcast_uicc::{SharedUicc, Uicc, vpcd::VirtualCard};

use crate::kit::*;

fn locked(card: &str, parental: &str) -> Bench {
    Bench::with(Uicc::new(&locked_profile()), pins(card, parental))
}

const WRONG: Error = Error::WrongPin { kind: PinKind::Card, tries_left: Some(2) };

#[test]
fn verify_change_and_unblock_count_their_tries() {
    let script = "00B08700 01 > 6982
                  00200001 > 63C3
                  00200001 08 31313131FFFFFFFF > 63C2
                  00200001 04 34373131 > 6700
                  00200001 08 34373131FFFFFFFF > 9000
                  00200001 > 9000
                  00B08700 01 > 08 9000
                  00240001 10 34373131FFFFFFFF 3132FFFFFFFFFFFF > 6A80
                  00240001 10 34373131FFFFFFFF 31323334FFFFFFFF > 9000
                  00200001 08 34373131FFFFFFFF > 63C2
                  00B08700 01 > 6982
                  00200001 08 34373131FFFFFFFF > 63C1
                  00200001 08 34373131FFFFFFFF > 63C0
                  00200001 08 31323334FFFFFFFF > 6983
                  002C0001 > 63CA
                  002C0001 10 3030303030303030 39393939FFFFFFFF > 63C9
                  002C0001 10 3132333435363738 39393939FFFFFFFF > 9000
                  00200001 08 39393939FFFFFFFF > 9000
                  00200002 08 39393939FFFFFFFF > 6A88";
    converse(&mut Uicc::new(&locked_profile()), &format!("{SELECT_USIM}\n{script}"));
}

#[test]
fn a_wrong_pin_costs_one_try_however_often_the_card_is_used_or_reset() {
    let mut bench = locked("1111", "");
    for _ in 0..4 {
        assert_eq!([bench.card.info().map(drop), bench.watch([1])], [Err(WRONG), Err(WRONG)]);
        bench.uicc.reset();
    }
    converse(&mut bench.uicc, "00200001 > 63C2");
    assert!(WRONG.to_string().contains("2 tries left"));
}

/// Runs the first VERIFY that has a PIN, but loses its answer.
struct LosesVerify(SharedUicc, bool);

impl Transport for LosesVerify {
    fn transmit(&mut self, command: &[u8], response: &mut ResponseBuffer) -> Result<usize, TransportError> {
        let result = self.0.transmit(command, response);
        if command[1] == 0x20 && command.len() > 5 && !std::mem::replace(&mut self.1, true) {
            self.0.reset();
            return Err(TransportError::Reset);
        }
        result
    }
}

#[test]
fn a_pin_whose_answer_was_lost_is_judged_by_the_tries_left() {
    for (digits, expected, tries) in [("1111", Err(WRONG), "00200001 > 63C2"), ("4711", Ok(()), "00200001 > 9000")] {
        let mut uicc = locked("", "").uicc;
        assert_eq!(Card::open(LosesVerify(uicc.clone(), false), pins(digits, "")).map(drop), expected);
        converse(&mut uicc, tries);
    }
}

#[test]
fn the_source_is_asked_only_when_the_card_wants_a_pin() {
    for (profile, expected) in [(profile(CardKind::Bsim), vec![]), (locked_profile(), vec![(PinKind::Card, Some(3))])] {
        let (mut uicc, (ask, asked)) = (SharedUicc::new(Uicc::new(&profile)), mpsc::channel());
        let source = move |request: PinRequest| ask.send((request.kind, request.tries_left)).ok().and(pin("4711"));
        let mut card = Card::open(uicc.clone(), source).unwrap();
        uicc.reset();
        card.keys().unwrap();
        assert_eq!(asked.try_iter().collect::<Vec<_>>(), expected);
    }
    assert_eq!(locked("", "").card.info(), Err(Error::PinNeeded));
}

#[test]
fn another_card_does_not_get_this_card_s_pin() {
    let mut bench = locked("4711", "").granted([free(0x04)]);
    let mut other = locked_profile();
    (other.identity, other.pin) = (bcast_card::gba::Identity::new("001019", 2).unwrap(), pin("0000"));
    let mut first = std::mem::replace(&mut *bench.uicc.lock(), Uicc::new(&other));
    assert_eq!(bench.watch([1]), Err(Error::CardChanged));
    converse(&mut bench.uicc, "00200001 > 63C3");
    first.reset();
    *bench.uicc.lock() = first;
    bench.watch([1]).unwrap();
}

#[test]
fn a_blocked_pin_is_unblocked_by_the_puk() {
    let mut bench = locked("9999", "");
    (0..3).for_each(|_| drop(exchange(&mut bench.uicc, "00200001 08 30303030FFFFFFFF")));
    assert_eq!(bench.card.info(), Err(Error::PinBlocked));
    let mut unblock = |puk| bench.card.unblock(PinKind::Card, &pin(puk).unwrap(), &pin("9999").unwrap());
    assert_eq!([unblock("00000000"), unblock("12345678")], [Err(Error::WrongPuk { tries_left: 9 }), Ok(())]);
    bench.uicc.reset();
    assert!(bench.card.info().unwrap().pin_enabled);
}

#[test]
fn ratings_are_compared_in_their_system_s_direction() {
    let mut bench = locked("4711", "").granted([grant(0x00, 1, 0, Some(9))]);
    let ratings = [(1, 9, 3), (2, 9, 4), (3, 2, 3), (4, 2, 2), (5, 3, 5)];
    assert_eq!(
        ratings.map(|(number, kind, value)| bench.send(&rated(number, kind, value)).is_ok()),
        [true, false, true, false, true]
    );
    assert_eq!(bench.balances().live, 6);
    let Err(Error::ParentalPinNeeded(Some(rating))) = bench.send(&rated(6, 9, 5)) else { panic!("not blocked") };
    assert_eq!((rating.rating_type, rating.value, rating.granted), (9, 5, 3));
}

#[test]
fn the_parental_pin_lifts_a_block_and_a_wrong_one_costs_one_try() {
    locked("4711", "2580").granted([free(0x04)]).send(&rated(1, 9, 5)).unwrap();

    let mut bench = locked("4711", "1111").granted([free(0x04)]);
    for number in 1..=4 {
        assert_eq!(
            bench.send(&rated(number, 9, 5)),
            Err(Error::WrongPin { kind: PinKind::Parental, tries_left: Some(2) })
        );
    }
    converse(&mut bench.uicc, "00200081 08 30303030FFFFFFFF > 63C1\n00200081 08 30303030FFFFFFFF > 63C0");
    assert_eq!(bench.send(&rated(5, 9, 5)), Err(Error::ParentalPinBlocked));
}

#[test]
fn without_a_parental_pin_a_block_is_final() {
    let mut profile = locked_profile();
    profile.parental.pin = None;
    let mut bench = Bench::with(Uicc::new(&profile), pins("4711", "2580")).granted([free(0x04)]);
    assert!(matches!(bench.send(&rated(1, 9, 5)), Err(Error::ParentalBlock(Some(_)))));
}
