//! The whole catalogue, in process.

use bcast_conformance::{Ending, Error, Verdict};

use crate::{Homemade, laboratory};

#[test]
fn our_terminal_and_our_card_pass_every_case() {
    let (lab, mut order) = (laboratory(&[]), Vec::new());
    let report = lab.test_own_stack(|outcome| order.push(outcome.case.id.clone())).unwrap();
    let others = report.outcomes.iter().filter(|outcome| outcome.verdict() != Verdict::Pass);
    let others: String = others.map(|outcome| format!("{outcome}\n{}\n", outcome.printed)).collect();
    assert!(others.is_empty(), "{others}");
    assert!(order.iter().eq(lab.catalogue.cases().iter().map(|case| &case.id)));
}

#[test]
fn a_terminal_that_does_nothing_passes_no_case() {
    let report = laboratory(&[]).test_terminal(Homemade(|_: &_| Ending::orderly("")), |_| {}).unwrap();
    assert_eq!(report.count(Verdict::Fail), report.outcomes.len());
}

#[test]
fn a_run_that_is_stopped_gives_no_report() {
    let lab = laboratory(&["KID"]);
    let mut seen = 0;
    let stop_at_first = |_: &_| {
        seen += 1;
        lab.stop.set();
    };
    assert!(matches!(lab.test_terminal(bcast_conformance::OwnTerminal, stop_at_first), Err(Error::Stopped)));
    assert_eq!(seen, 1);
    assert!(matches!(lab.test_own_stack(|_| {}), Err(Error::Stopped)));
}
