//! The report as one page, with no script and nothing to fetch.

use super::escaped;
use crate::{Check, Exchange, Outcome, Peer, Report, Subject, Verdict};

const STYLE: &str = include_str!("style.css");
/// A longer run of routine exchanges is folded.
const MAX_UNFOLDED: usize = 3;
/// The diagrams of later failures start folded, so that the failures can be read together.
const MAX_OPEN: usize = 3;

impl Report {
    /// The report as a self-contained HTML page. Each failed case has its checks and a sequence diagram.
    pub fn to_html(&self) -> String {
        let (failed, skipped) = (self.count_mandatory(Verdict::Fail), self.count_mandatory(Verdict::Skip));
        let cases = |count| if count == 1 { "1 mandatory case".into() } else { format!("{count} mandatory cases") };
        let (class, headline) = match (failed, skipped) {
            (0, 0) => (Verdict::Pass, "No mandatory case failed".into()),
            (0, _) => (Verdict::Skip, format!("No mandatory case failed; {} did not run", cases(skipped))),
            _ => (Verdict::Fail, format!("{} failed", cases(failed))),
        };
        let totals = [(Verdict::Pass, "passed"), (Verdict::Fail, "failed"), (Verdict::Skip, "skipped")]
            .map(|(verdict, name)| format!(r#"<li class="{verdict}"><b>{}</b> {name}</li>"#, self.count(verdict)));
        let failures: String = self
            .outcomes
            .iter()
            .filter(|it| it.verdict() == Verdict::Fail)
            .enumerate()
            .map(|(place, outcome)| failure(outcome, place < MAX_OPEN))
            .collect();
        format!(
            r#"<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>Conformance report: {headline}</title><style>{STYLE}</style></head><body>
<header><p class="kicker">OMA BCAST Smartcard Profile conformance report</p><h1 class="{class}">{headline}</h1>
<p>Under test: <code>{under_test}</code></p>
<ul class="totals">{totals}<li><b>{seconds:.1}</b> seconds</li></ul>
<nav class="map" aria-label="Cases">{map}</nav></header>
<main>{failures_heading}{failures}<h2>All cases</h2><div class="wide"><table class="cases">
<thead><tr><th>Verdict</th><th>Case</th><th>Scenario</th><th>Clause</th><th>Level</th><th>Basis</th></tr></thead>
<tbody>{rows}</tbody></table></div></main>
<footer><p><b>Basis.</b> <i>Confirmed</i>: the point checked is in a standard or another public source.
<i>Decided</i>: the standards are silent or contradict themselves, and this laboratory chose.
<i>Unconfirmed</i>: it is recalled from a standard that was not at hand, so a failure may be the laboratory's mistake.
The layout of BCAST key messages is unconfirmed in every case that has one.</p>
<p>bcast {version}, seed {seed}. This report is no certification.</p></footer></body></html>
"#,
            under_test = escaped(&self.under_test),
            totals = totals.concat(),
            seconds = self.time.as_secs_f64(),
            map = self.outcomes.iter().map(square).collect::<String>(),
            failures_heading = if failures.is_empty() { "" } else { "<h2>Failed cases</h2>" },
            rows = self.outcomes.iter().map(row).collect::<String>(),
            version = env!("CARGO_PKG_VERSION"),
            seed = self.seed,
        )
    }
}

/// Text whose backquotes mark code.
fn with_code(text: &str) -> String {
    let marked = |(place, part)| if place % 2 == 1 { format!("<code>{}</code>", escaped(part)) } else { escaped(part) };
    text.split('`').enumerate().map(marked).collect()
}

fn square(outcome: &Outcome) -> String {
    let (id, verdict, title) = (&outcome.case.id, outcome.verdict(), escaped(&outcome.case.title));
    let (place, mark) = if verdict == Verdict::Fail { ("", "×") } else { ("row-", "") };
    format!(r##"<a class="{verdict}" href="#{place}{id}" title="{id}, {verdict}: {title}">{mark}</a>"##)
}

fn row(outcome: &Outcome) -> String {
    let (case, verdict) = (&outcome.case, outcome.verdict());
    let name = if verdict == Verdict::Fail { format!(r##"<a href="#{0}">{0}</a>"##, case.id) } else { case.id.clone() };
    let why = outcome.skipped.as_ref().map(|why| format!("<small>Not run: {}.</small>", escaped(why)));
    format!(
        "<tr id=\"row-{}\"><td><span class=\"badge {verdict}\">{verdict}</span></td><td>{name}</td><td>{}{}</td>\
         <td>{}</td><td>{}</td><td>{}</td></tr>\n",
        case.id,
        escaped(&case.title),
        why.unwrap_or_default(),
        escaped(&case.requirement.clause),
        case.level(),
        case.requirement.basis,
    )
}

fn checks<'a>(checks: impl Iterator<Item = &'a Check>) -> String {
    let row =
        |check: &Check| format!("<tr><td>{}</td><td>{}</td></tr>", escaped(&check.expected), escaped(&check.happened));
    let rows: String = checks.map(row).collect();
    format!(
        r#"<table class="checks"><thead><tr><th>Expected</th><th>Happened</th></tr></thead><tbody>{rows}</tbody></table>"#
    )
}

fn failure(outcome: &Outcome, is_open: bool) -> String {
    let case = &outcome.case;
    let mut html = format!(
        r#"<section id="{0}"><h3><span class="badge fail">fail</span> {0}: {1}</h3>
<p class="requirement"><b>{2}</b> · {3} · {4}<br>{5}</p><div class="failed">{6}</div>"#,
        case.id,
        escaped(&case.title),
        escaped(&case.requirement.clause),
        case.level(),
        case.requirement.basis,
        with_code(&case.requirement.text),
        checks(outcome.failures()),
    );
    let held: Vec<_> = outcome.checks.iter().filter(|check| check.passed).collect();
    if !held.is_empty() {
        html += &format!(
            "<details><summary>Checks that held: {}</summary>{}</details>",
            held.len(),
            checks(held.into_iter())
        );
    }
    if !outcome.printed.is_empty() {
        html += &format!(
            "<details><summary>What the terminal printed</summary><pre>{}</pre></details>",
            escaped(&outcome.printed)
        );
    }
    html + &diagram(outcome, is_open) + "</section>\n"
}

/// What a run of such exchanges is called, if they seldom explain a failure.
fn routine(exchange: &Exchange) -> Option<&'static str> {
    let is_file_access =
        ["SELECT", "READ", "GET RESPONSE", "STATUS"].iter().any(|name| exchange.request.starts_with(name));
    match exchange.peer {
        _ if exchange.blamed => None,
        // A GET RESPONSE that brings a key command's answer names what it holds after a colon.
        Peer::Card if is_file_access && !exchange.reply.contains(':') => Some("commands that select and read files"),
        Peer::Broadcast => Some("items of the broadcast"),
        _ => None,
    }
}

fn diagram(outcome: &Outcome, is_open: bool) -> String {
    if outcome.exchanges.is_empty() {
        return "<p>Nothing was exchanged.</p>".into();
    }
    let (class, lanes) = match outcome.case.subject() {
        Subject::Terminal => ("three", "<b>Card</b><b>Terminal</b><b>Network</b>"),
        Subject::Card => ("two", "<b>Card</b><b>Laboratory</b>"),
    };
    let open = if is_open { " open" } else { "" };
    let count = outcome.exchanges.len() + outcome.exchanges_left_out;
    let mut html = format!(
        r#"<details{open}><summary>Sequence diagram ({count} exchanges)</summary><div class="wide"><div class="diagram {class}"><div class="lanes">{lanes}</div><div class="time">"#
    );
    for run in outcome.exchanges.chunk_by(|one, next| routine(one) == routine(next)) {
        let arrows: String = run.iter().map(arrows).collect();
        html += &match routine(&run[0]).filter(|_| run.len() > MAX_UNFOLDED) {
            Some(name) => {
                let (side, count) = (run[0].peer.name(), run.len());
                format!(r#"<details><summary class="fold {side}">{count} {name}</summary>{arrows}</details>"#)
            }
            None => arrows,
        };
    }
    if outcome.exchanges_left_out > 0 {
        html += &format!(r#"<p class="more">and {} more</p>"#, outcome.exchanges_left_out);
    }
    html + "</div></div></div></details>"
}

fn arrows(exchange: &Exchange) -> String {
    let arrow = |class: &str, words: &str, hex: &str| match (words, hex) {
        ("", _) => String::new(),
        (_, "") => format!(r#"<div class="{class}">{}</div>"#, escaped(words)),
        _ => format!(r#"<div class="{class}">{}<code tabindex="0">{}</code></div>"#, escaped(words), escaped(hex)),
    };
    format!(
        "<div class=\"{}{}\">{}{}</div>\n",
        exchange.peer.name(),
        if exchange.blamed { " blamed" } else { "" },
        arrow("ask", &exchange.request, &exchange.request_hex),
        arrow("reply", &exchange.reply, &exchange.reply_hex),
    )
}
