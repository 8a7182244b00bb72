//! Every policy, and every refusal.

use bcast_card::{
    Error, MAX_MESSAGE, Purse,
    wire::{StatusWord, mode},
};
use bcast_mikey::{Credit, Criterion, Policy, PolicyGrant, SekId, Validity, Verification};
use bcast_uicc::Report;
use proptest::prelude::*;

use crate::kit::*;

#[test]
fn a_live_subscription_gives_each_key_once_and_in_order() {
    let mut bench = Bench::holding([free(0x04)]);
    bench.watch([1, 3]).unwrap();
    assert_eq!([bench.watch([3]), bench.watch([2])], [Err(Error::KeyNotValid), Err(Error::KeyNotValid)]);
    bench.granted([free(0x05)]).watch([3, 2, 2, 4]).unwrap();
}

#[test]
fn a_playback_right_is_not_a_live_one() {
    assert_eq!(Bench::holding([free(0x05)]).watch([1]), Err(Error::KeyNotValid));
}

#[test]
fn validity_excludes_its_low_bound_and_includes_its_high_one() {
    let mut bench = Bench::holding([]);
    assert_eq!(bench.watch([11]), Err(Error::NotSubscribed));
    bench.give(free(0x04), Validity::Timestamps { low: 10, high: 12 }).unwrap();
    assert_eq!([10, 13, 11, 12].map(|number| bench.watch([number]).is_ok()), [false, false, true, true]);
}

#[test]
fn each_per_key_policy_draws_on_its_own_credit_until_that_runs_out() {
    for (grant, live, refusal) in [
        (grant(0x00, 5, 0, Some(14)), true, Error::NoCredit(Purse::Live)),
        (grant(0x01, 5, 0, Some(14)), false, Error::NoCredit(Purse::Playback)),
        (grant(0x02, 5, 0, Some(10)), true, Error::NoCredit(Purse::User)),
        (grant(0x03, 5, 0, Some(10)), false, Error::NoCredit(Purse::User)),
        (grant(0x0C, 0, 2, None), true, Error::NoKeysLeft),
        (grant(0x0D, 0, 2, None), false, Error::NoKeysLeft),
    ] {
        let mut bench = Bench::holding([grant.clone()].into_iter().chain((!live).then(|| free(0x04))));
        bench.watch((!live).then_some(9)).unwrap();
        bench.watch([1, 2]).unwrap();
        assert_eq!(bench.watch([3]), Err(refusal));

        // The refusal left the key unspent, so more credit gets it.
        let mut more = grant;
        (more.count, more.purse) = (Credit::Add(1), more.purse.and(Some(Credit::Add(5))));
        let mut bench = bench.granted([more]);
        assert_eq!([3, 4].map(|number| bench.watch([number]).is_ok()), [true, false]);
    }
}

#[test]
fn a_live_view_is_paid_once_even_if_its_ltkm_comes_again() {
    let mut bench = Bench::holding([grant(0x08, 5, 0, Some(12))]);
    bench.watch(1..=3).unwrap();
    let mut bench = bench.granted([grant(0x08, 5, 0, None)]);
    bench.watch(4..=5).unwrap();
    assert_eq!(bench.balances().user, 7);
    bench.give(grant(0x08, 5, 0, None), Validity::Timestamps { low: 5, high: 9 }).unwrap();
    bench.watch(6..=9).unwrap();
    assert_eq!(bench.balances().user, 2);
}

#[test]
fn going_back_begins_another_playback() {
    for (grant, refusal) in
        [(grant(0x07, 0, 2, None), Error::NoPlaybacksLeft), (grant(0x09, 4, 0, Some(9)), Error::NoCredit(Purse::User))]
    {
        let mut bench = Bench::holding([free(0x04), grant]);
        bench.watch([1, 2, 3, 1, 2, 3, 2, 3]).unwrap();
        assert_eq!(bench.watch([1]), Err(refusal));
    }
}

#[test]
fn policies_are_tried_in_order_whatever_order_they_came_in() {
    let mut bench = Bench::holding([grant(0x02, 1, 0, Some(1)), grant(0x00, 1, 0, Some(1)), grant(0x0C, 0, 1, None)]);
    for (number, left) in [(1, (1, 1)), (2, (0, 1)), (3, (0, 0))] {
        bench.watch([number]).unwrap();
        assert_eq!((bench.balances().live, bench.balances().user), left);
    }
    assert_eq!(bench.watch([4]), Err(Error::NoKeysLeft));
}

#[test]
fn the_current_key_under_a_new_timestamp_is_not_charged_again() {
    let mut bench = Bench::holding([grant(0x00, 5, 0, Some(20))]);
    for timestamp in 1..=3 {
        let mut repeat = stkm(1);
        repeat.timestamp = timestamp;
        bench.send(&repeat).unwrap();
    }
    assert_eq!(bench.balances().live, 15);
}

#[test]
fn unused_teks_carry_over_only_if_they_may_be_kept() {
    for keep in [true, false] {
        let mut first = grant(0x0C, 0, 1, None);
        first.keep_credit = keep;
        let mut bench = Bench::holding([first]);
        let (mut next, mut message) = (ltkm(2, Some(grant(0x0C, 0, 0, None))), stkm(1));
        (next.sek.number, message.id.sek.number) = (2, 2);
        bench.card.send_ltkm(&seal_ltkm(&next, VALID)).unwrap();
        assert_eq!(bench.send(&message), if keep { Ok(()) } else { Err(Error::NoKeysLeft) });
    }
}

#[test]
fn a_key_can_be_withdrawn_or_deleted() {
    type Removal = fn(&mut Bench) -> Result<(), Error>;
    let removals: [Removal; 3] = [
        |bench| bench.give(free(0x04), Validity::Timestamps { low: 2, high: 1 }),
        |bench| bench.give(free(0x0A), VALID),
        |bench| bench.card.delete_key_group(DOMAIN, 1),
    ];
    for remove in removals {
        let mut bench = Bench::holding([free(0x04)]);
        remove(&mut bench).unwrap();
        assert_eq!(bench.watch([1]), Err(Error::NotSubscribed));
        assert_eq!(bench.card.keys().unwrap().seks, []);
        assert_eq!(bench.card.delete_key_group(DOMAIN, 1), Err(Error::NothingToDelete));
    }
}

#[test]
fn ltkm_counters_rise_in_serial_number_order() {
    let mut bench = Bench::holding([]);
    let mut send = |counter| bench.card.send_ltkm(&seal_ltkm(&ltkm(counter, Some(free(0x04))), VALID)).is_ok();
    assert_eq!(
        [u32::MAX, u32::MAX, u32::MAX - 1, 0, 0x8000_0001, 0x7FFF_FFFF].map(&mut send),
        [true, false, false, true, false, true]
    );
}

#[test]
fn no_altered_message_is_taken() {
    let mut bench = Bench::holding([grant(0x00, 1, 0, Some(9))]);
    let before = (bench.balances(), bench.card.keys());
    for (mode, message) in [(mode::LTKM, seal_ltkm(&ltkm(2, Some(free(0x04))), VALID)), (mode::STKM, seal(&stkm(1)))] {
        for bit in 0..message.len() * 8 {
            let mut altered = message.clone();
            altered[bit / 8] ^= 1 << (bit % 8);
            let (answer, status) = bench.card.key_command(mode, &altered).unwrap();
            assert!(answer.expose().is_empty() && matches!(status.0, 0x9862 | 0x6A80 | 0x6A88), "bit {bit}: {status}");
        }
    }
    assert_eq!((bench.balances(), bench.card.keys()), before);
}

#[test]
fn an_unknown_policy_or_smk_is_named_and_changes_nothing() {
    let mut bench = Bench::holding([]);
    assert_eq!(bench.give(free(0x06), VALID), Err(Error::PolicyUnsupported(Some(0x06))));
    assert_eq!(bench.card.keys().unwrap().seks, []);
    bench.card.delete_smk(ISSUER, BTID).unwrap();
    assert_eq!(bench.give(free(0x04), VALID), Err(Error::UnknownSmk));
}

#[test]
fn a_report_tells_the_issuer_what_is_left() {
    let mut bench = Bench::holding([grant(0x00, 5, 0, Some(14))]);
    bench.watch([1]).unwrap();
    let mut request = ltkm(2, None);
    request.bcast.get_or_insert_default().report_on = Some(Policy::LIVE_PURSE);
    let message = bench.card.send_ltkm(&request.seal(&SMK, None).unwrap()).unwrap().message.unwrap();
    let verification = Verification::parse(&message).unwrap();
    verification.verify(&request, &SMK).unwrap();
    assert_eq!(verification.report.unwrap(), [0, 0, 0, 0, 0, 0, 0, 0, 9]);
    assert_eq!(Report::parse(verification.report.unwrap()).unwrap().purse, 9);
}

#[test]
fn neither_client_nor_card_goes_on_without_a_secure_channel_or_a_location() {
    let mut bench = Bench::holding([grant(0x00, 5, 0, Some(14))]);
    let (secure, located) =
        (with_criteria(1, true, vec![]), with_criteria(1, false, vec![Criterion::Location(vec![1])]));
    assert_eq!(
        [bench.send(&secure), bench.send(&located)],
        [Err(Error::SecureChannelRequired), Err(Error::LocationCheckRequired)]
    );
    assert_eq!(bench.card.key_command(mode::STKM, &seal(&secure)).unwrap().1, StatusWord::CONDITIONS_UNMET);
    assert_eq!(
        bench.card.key_command(mode::STKM, &seal(&located)).unwrap().0.expose(),
        b"\x73\x05\xAE\x03\x80\x01\x0B"
    );
    assert_eq!(bench.balances().live, 14);
}

#[test]
fn a_message_may_have_4096_bytes_and_no_more() {
    let mut bench = Bench::holding([free(0x04)]);
    let mut message = seal(&stkm(1));
    message.resize(MAX_MESSAGE + 1, 0);
    assert_eq!(bench.card.send_stkm(&message), Err(Error::TooLong { length: 4097, limit: 4096 }));
    assert_eq!(bench.card.send_stkm(&message[..MAX_MESSAGE]).unwrap().key, tek(1));
}

#[test]
fn the_card_holds_250_keys_and_no_more() {
    let mut bench = Bench::holding([]);
    for group in 1..=251 {
        let mut message = ltkm(group.into(), Some(free(0x04)));
        message.sek = SekId { group, number: 1 };
        let result = bench.card.send_ltkm(&seal_ltkm(&message, VALID));
        assert_eq!(result.err(), (group == 251).then_some(Error::CardFull(StatusWord::NO_ROOM_FOR_SEK)));
    }
    assert_eq!(bench.card.keys().unwrap().seks.len(), 250);
}

fn any_grant() -> impl Strategy<Value = PolicyGrant> {
    let policies = prop::sample::select(vec![0x00, 0x01, 0x02, 0x03, 0x04, 0x05, 0x07, 0x08, 0x09, 0x0C, 0x0D]);
    (policies, 0..4_u32, 0..6_u32).prop_map(|(policy, count, purse)| grant(policy, 1, count, Some(purse)))
}

proptest! {
    /// With every cost at 1, all credit can be counted together.
    #[test]
    fn a_key_costs_at_most_one_charge_and_a_refusal_none(
        grants in prop::collection::vec(any_grant(), 1..6),
        requests in prop::collection::vec((1..8_u16, prop::option::weighted(0.4, crate::faults::any_interruption())), 1..20),
    ) {
        let credit = |bench: &Bench| {
            let balances = bench.balances();
            balances.user + balances.live + balances.playback + balances.counters.iter().map(|counter| counter.1).sum::<u32>()
        };
        let mut bench = Bench::holding(grants);
        for (number, fault) in requests {
            let before = credit(&bench);
            bench.uicc.lock().set_faults(fault);
            let mut result = bench.send(&padded(number));
            while result.as_ref().is_err_and(Error::is_transient) {
                result = bench.send(&padded(number));
            }
            let allowed = u32::from(matches!(result, Ok(()) | Err(Error::AnswerLost)));
            prop_assert!(before - credit(&bench) <= allowed, "{result:?}");
        }
    }
}
