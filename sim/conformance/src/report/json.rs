//! The report as JSON.

use serde_json::{Map, Value, json};

use crate::{Case, Exchange, Outcome, Peer, Report, Verdict};

pub(crate) fn pretty(value: &Value) -> String {
    format!("{value:#}\n")
}

pub(crate) fn case_fields(case: &Case) -> Map<String, Value> {
    let requirement = &case.requirement;
    let fields = [
        ("id", json!(case.id)),
        ("title", json!(case.title)),
        ("subject", json!(case.subject().to_string())),
        ("clause", json!(requirement.clause)),
        ("requirement", json!(requirement.text)),
        ("mandatory", json!(requirement.mandatory)),
        ("basis", json!(requirement.basis.to_string())),
    ];
    fields.into_iter().map(|(name, value)| (name.into(), value)).collect()
}

impl Peer {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Card => "card",
            Self::Server => "server",
            Self::Broadcast => "broadcast",
        }
    }
}

fn outcome(outcome: &Outcome) -> Map<String, Value> {
    let checks = outcome
        .checks
        .iter()
        .map(|it| json!({ "expected": it.expected, "happened": it.happened, "passed": it.passed }));
    let exchanges =
        outcome.exchanges.iter().map(|Exchange { peer, request, reply, request_hex, reply_hex, blamed }| {
            json!({
                "peer": peer.name(), "request": request, "reply": reply,
                "request_hex": request_hex, "reply_hex": reply_hex, "blamed": blamed,
            })
        });
    let fields = [
        ("verdict", json!(outcome.verdict().to_string())),
        ("skipped_because", json!(outcome.skipped)),
        ("seconds", json!(outcome.time.as_secs_f64())),
        ("checks", checks.collect()),
        ("exchanges", exchanges.collect()),
        ("exchanges_left_out", json!(outcome.exchanges_left_out)),
        ("printed", json!(outcome.printed)),
    ];
    case_fields(&outcome.case).into_iter().chain(fields.map(|(name, value)| (name.into(), value))).collect()
}

impl Report {
    /// The whole report as JSON, of format 1.
    pub fn to_json(&self) -> String {
        pretty(&json!({
            "format": 1,
            "under_test": self.under_test,
            "seed": self.seed,
            "seconds": self.time.as_secs_f64(),
            "passed": self.count(Verdict::Pass),
            "failed": self.count(Verdict::Fail),
            "failed_mandatory": self.count_mandatory(Verdict::Fail),
            "skipped": self.count(Verdict::Skip),
            "cases": self.outcomes.iter().map(outcome).collect::<Vec<_>>(),
        }))
    }
}
