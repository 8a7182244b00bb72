//! The laboratory passes what is right, catches what is wrong, and says so clearly.

mod catalogue;
mod export;
mod faulty_cards;
mod faulty_terminals;
mod own_stack;
mod reports;

use bcast_conformance::{Catalogue, Ending, Error, Laboratory, Outcome, Report, Task, Terminal, Verdict};

fn laboratory(ids: &[&str]) -> Laboratory {
    let mut catalogue = Catalogue::built_in();
    catalogue.select(ids, &[]).unwrap();
    Laboratory::new(catalogue)
}

/// A terminal that is a function.
struct Homemade<F>(F);

impl<F: Fn(&Task) -> Ending + Send + Sync> Terminal for Homemade<F> {
    fn name(&self) -> String {
        "<homemade> & \"faulty\"".into()
    }

    fn run(&self, task: &Task) -> Result<Ending, Error> {
        Ok(self.0(task))
    }
}

fn outcome<'a>(report: &'a Report, id: &str) -> &'a Outcome {
    report.outcomes.iter().find(|outcome| outcome.case.id == id).unwrap()
}

/// The case `meant` has failed for this reason, and the case `control` has passed.
#[track_caller]
fn assert_caught(report: &Report, meant: &str, reason: &str, control: &str) {
    let (meant, control) = (outcome(report, meant), outcome(report, control));
    let said = |check: &bcast_conformance::Check| format!("{} / {}", check.expected, check.happened);
    assert!(meant.failures().any(|check| said(check).contains(reason)), "{meant}");
    assert_eq!(control.verdict(), Verdict::Pass, "{control}");
}
