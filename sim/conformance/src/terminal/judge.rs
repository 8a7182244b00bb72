//! Judging a terminal by what any correct one would do: its output and its APDUs, never its exit status or wording.

use std::{collections::HashSet, path::Path};

use bcast_mikey::Stkm;
use bcast_network::Event;
use bcast_packager::Segment;
use bcast_text::Hex;

use super::{
    Destination, Ending,
    case::{Command, NetworkEvent, Sent},
    samples::{self, MAX_OUTPUT_BYTES, MAX_OUTPUT_ENTRIES},
    stage::Stage,
};
use crate::{
    Check,
    journal::{Apdu, MAX_EXCHANGES, Pages},
};

const KEEPS_STKMS: &str = "The recording holds every STKM";

pub(crate) fn judge(stage: &Stage, ending: &Ending, out: &Path, pages: &mut Pages) -> Vec<Check> {
    let expect = &stage.case.expect;
    let mut checks = vec![Check::new("The terminal ends by itself, without a crash", &ending.how, ending.is_orderly)];
    match samples::read_output(out) {
        Some(files) => checks.extend(judge_output(stage, &files)),
        None => checks.push(Check::new(
            format!("At most {MAX_OUTPUT_BYTES} bytes in {MAX_OUTPUT_ENTRIES} files and folders are written"),
            "More were",
            false,
        )),
    }
    checks.extend(expect.sent.iter().map(|sent| judge_sent(stage, sent, pages)));
    for (event, wanted) in network_expectations(stage) {
        let happened = pages.network.iter().any(|seen| event.is(seen));
        checks.push(Check::new(event.describe(wanted), event.describe(happened), happened == wanted));
    }
    if pages.overflowed {
        checks.push(Check::new(format!("At most {MAX_EXCHANGES} exchanges"), "There were more", false));
    }
    // Withholding everything proves nothing of a terminal that never began.
    if pages.exchanges.iter().all(|exchange| exchange.peer == crate::Peer::Broadcast) {
        checks.push(Check::new("The terminal asks the card or a server for something", "It asked for nothing", false));
    }
    checks
}

/// What a terminal must do, in the words of the checks.
pub(crate) fn expectations(stage: &Stage) -> Vec<String> {
    let output = judge_output(stage, &[]).into_iter().map(|check| check.expected);
    let network = network_expectations(stage).map(|(event, wanted)| event.describe(wanted));
    output.chain(stage.case.expect.sent.iter().map(Sent::describe)).chain(network).collect()
}

fn network_expectations(stage: &Stage) -> impl Iterator<Item = (NetworkEvent, bool)> {
    let expect = &stage.case.expect;
    expect.network.iter().map(|&event| (event, true)).chain(expect.network_never.iter().map(|&event| (event, false)))
}

fn judge_output(stage: &Stage, files: &[Vec<u8>]) -> Vec<Check> {
    let verdict = |segment: &Segment| stage.case.expect.is_clear(segment.number as u32);
    let all = || stage.service.streams.iter().flat_map(|stream| stream.segments.iter().map(move |it| (stream, it)));
    let allowed = all().filter(|(_, segment)| verdict(segment) != Some(false));
    let allowed: HashSet<_> = allowed.flat_map(|(_, segment)| samples::pieces(&segment.part.path)).collect();
    let mut segments = Vec::new();
    for (stream, segment) in all() {
        let Some(wanted) = verdict(segment) else { continue };
        let mut pieces = samples::pieces(&segment.part.path).to_vec();
        pieces.retain(|piece| wanted || !allowed.contains(piece));
        if !wanted && stage.encrypts_samples() {
            // What Common Encryption leaves clear is no leak, unless the case has left the whole segment clear.
            let served = samples::search(stage.service.files.get(&segment.part.path).as_slice(), &pieces);
            if served.contains(&false) {
                pieces = pieces.into_iter().zip(served).filter(|(_, served)| !served).map(|(piece, _)| piece).collect();
            }
        }
        segments.push((format!("{} segment {}", stream.id, segment.number), wanted, pieces));
    }
    let needles: Vec<_> = segments.iter().flat_map(|(.., pieces)| pieces.clone()).collect();
    let mut found = samples::search(files, &needles).into_iter();
    let mut checks = Vec::new();
    for (name, wanted, pieces) in segments {
        let (all, seen) = (pieces.len(), found.by_ref().take(pieces.len()).filter(|&found| found).count());
        let expected = if wanted { format!("All of {name} is clear") } else { format!("Nothing of {name} is clear") };
        let happened = format!("The output has {seen} of the {all} clear samples looked for");
        checks.push(Check::new(expected, happened, seen == if wanted { all } else { 0 }));
    }
    if stage.case.given.destination == Destination::Recording {
        let stkms: Vec<_> = stage.keys.iter().map(|key| &key.stkm[..]).collect();
        let kept = samples::search(files, &stkms).into_iter().filter(|&found| found).count();
        checks.push(Check::new(KEEPS_STKMS, format!("It holds {kept} of {}", stkms.len()), kept == stkms.len()));
    }
    checks
}

fn status_of(apdu: &Apdu) -> &[u8] {
    apdu.response.last_chunk::<2>().map_or(&[], |status| status)
}

fn judge_sent(stage: &Stage, sent: &Sent, pages: &mut Pages) -> Check {
    let ids: Vec<_> = stage.teks_of(sent.segment).into_iter().map(|tek| stage.keys[tek].id).collect();
    let is_meant = |apdu: &&Apdu| match (&sent.what, &apdu.key_command) {
        (Command::Apdu(start), _) => start.begins(&apdu.command),
        (Command::Ltkm, Some((0x01, _))) => true,
        (Command::Stkm, Some((0x02, stkm))) => {
            sent.segment.is_none() || Stkm::peek_id(stkm).is_ok_and(|id| ids.contains(&id))
        }
        _ => false,
    };
    let has_status = |apdu: &&Apdu| sent.status.as_ref().is_none_or(|status| status.begins(status_of(apdu)));
    let matching: Vec<_> = pages.apdus.iter().filter(is_meant).filter(has_status).collect();
    let (count, most) = (matching.len(), sent.at_most.unwrap_or(usize::MAX));
    let mut statuses: Vec<_> = matching.iter().map(|apdu| Hex(status_of(apdu)).to_string().to_uppercase()).collect();
    statuses.sort();
    statuses.dedup();
    for apdu in matching.iter().filter(|_| count > most) {
        pages.exchanges[apdu.exchange].blamed = true;
    }
    let answers = if count == 0 { String::new() } else { format!(", answered {}", statuses.join(", ")) };
    Check::new(sent.describe(), format!("It got {count}{answers}"), (sent.at_least..=most).contains(&count))
}

impl Sent {
    fn describe(&self) -> String {
        let (amount, number) = match (self.at_least, self.at_most) {
            (_, Some(0)) => ("no".into(), 1),
            (least, None) => (format!("at least {least}"), least),
            (least, Some(most)) if least == most => (format!("exactly {most}"), most),
            (0, Some(most)) => (format!("at most {most}"), most),
            (least, Some(most)) => (format!("{least} to {most}"), most),
        };
        let plural = if number == 1 { "" } else { "s" };
        let what = match &self.what {
            Command::Ltkm => format!("LTKM{plural}"),
            Command::Stkm => format!("STKM{plural}"),
            Command::Apdu(start) => format!("APDU{plural} beginning {start}"),
        };
        let segment = self.segment.map(|number| format!(" for segment {number}")).unwrap_or_default();
        let status = self.status.as_ref().map(|status| format!(" that it answers with {status}")).unwrap_or_default();
        format!("The card gets {amount} {what}{segment}{status}")
    }
}

impl NetworkEvent {
    fn is(self, event: &Event) -> bool {
        matches!(
            (self, event),
            (Self::Bootstrapped, Event::Bootstrapped(_))
                | (Self::Resynchronised, Event::Resynchronised(_))
                | (Self::LtkmSent, Event::LtkmSent { .. })
                | (Self::Verified, Event::Verified { .. })
        )
    }

    fn describe(self, happens: bool) -> String {
        let (start, article, end) = match self {
            Self::Bootstrapped => ("The BSF agrees", "a", "key with the card"),
            Self::Resynchronised => ("The BSF gets", "an", "AUTS"),
            Self::LtkmSent => ("The issuer gets", "a", "signed request for a key"),
            Self::Verified => ("The issuer gets", "a", "verification message"),
        };
        format!("{start} {} {end}", if happens { article } else { "no" })
    }
}
