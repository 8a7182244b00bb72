//! Progress while media is received or decrypted, and the summary after it. All of it goes to standard error.

use crate::failure::Failure;
use bcast_receiver::{CardStatus, Monitor, Summary};
use indicatif::{DecimalBytes, ProgressBar, ProgressDrawTarget, ProgressStyle};
use std::{
    sync::mpsc,
    thread,
    time::{Duration, Instant},
};

/// Work that is over sooner shows no bar.
const QUIET_FOR: Duration = Duration::from_millis(500);
/// The most failures that a summary spells out.
const LISTED: usize = 8;

/// A bar that appears once the work proves long, and only on a terminal.
pub struct Progress {
    bar: ProgressBar,
    hidden_since: Option<Instant>,
}

impl Progress {
    pub fn new() -> Self {
        Self { bar: ProgressBar::hidden(), hidden_since: Some(Instant::now()) }
    }

    pub fn show(&mut self, done: u64, total: Option<u64>, text: impl FnOnce() -> String) {
        if self.hidden_since.take_if(|since| since.elapsed() >= QUIET_FOR).is_some() {
            self.bar.set_draw_target(ProgressDrawTarget::stderr());
        }
        if self.bar.is_hidden() {
            return;
        }
        let template =
            if total.is_some() { "{wide_bar} {percent:>3}%  {msg}  {eta} left" } else { "{spinner} {elapsed}  {msg}" };
        self.bar.set_style(ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar()));
        self.bar.set_length(total.unwrap_or(u64::MAX));
        self.bar.set_position(done);
        self.bar.set_message(text());
    }

    /// Prints warnings above the bar.
    pub fn warner(&self) -> impl Fn(&str) + Send + use<> {
        let bar = self.bar.clone();
        move |text| bar.suspend(|| note!("warning: {text}"))
    }

    /// Follows a reception while `work` runs.
    pub fn follow<T>(mut self, monitor: Monitor, work: impl FnOnce() -> T) -> T {
        let (working, ended) = mpsc::channel::<()>();
        thread::scope(|scope| {
            scope.spawn(move || {
                let mut shown = (0, None);
                while ended.recv_timeout(Duration::from_millis(100)) == Err(mpsc::RecvTimeoutError::Timeout) {
                    let status = monitor.status();
                    // Nothing is drawn while the figures stand still, so that a PIN prompt stays readable.
                    let figures = (status.delivered + status.failed, status.file_progress);
                    if std::mem::replace(&mut shown, figures) == figures {
                        continue;
                    }
                    if let Some((done, length)) = status.file_progress {
                        self.show(done, Some(length), || format!("{} of one file", DecimalBytes(done)));
                    } else {
                        let failed = if status.failed > 0 {
                            format!(", {} not delivered", status.failed)
                        } else {
                            String::new()
                        };
                        let text = || {
                            format!("{}, {}{failed}", counted(status.delivered, "segment"), DecimalBytes(status.bytes))
                        };
                        self.show(status.delivered + status.failed, status.expected, text);
                    }
                }
            });
            let outcome = work();
            drop(working);
            outcome
        })
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}

pub fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

pub fn card(card: &CardStatus) {
    let Some(kind) = &card.kind else { return };
    let [ltkms, stkms, teks, apdus] =
        [(card.ltkms, "LTKM"), (card.stkms, "STKM"), (card.teks, "key"), (card.apdus, "APDU")]
            .map(|(count, noun)| counted(count, noun));
    let repeats =
        if card.repeats > 0 { format!("; {} kept from it", counted(card.repeats, "repeat")) } else { String::new() };
    note!("Card ({kind}): {ltkms} and {stkms} sent, {teks} given, {apdus}{repeats}.");
}

/// Says what was delivered and what was not, and fails as the first segment not delivered did.
pub fn reception(summary: &Summary, destination: &str) -> Result<(), Failure> {
    let status = &summary.status;
    if status.delivered > 0 || summary.undelivered.len() > 1 {
        note!("Delivered {} ({}) to {destination}.", counted(status.delivered, "segment"), DecimalBytes(status.bytes));
    }
    if let Some(air) = &status.broadcast {
        let (packets, objects) = (counted(air.packets, "packet"), counted(air.objects, "object"));
        note!("Broadcast: {packets}, {objects}, {} repaired by FEC, {} lost.", air.objects_repaired, air.objects_lost);
    }
    card(&status.card);
    if status.failed > 1 {
        note!("Not delivered: {}.", status.failed);
        let same_cause = summary.undelivered.chunk_by(|a, b| a.error.cause() == b.error.cause());
        for run in same_cause.clone().take(LISTED) {
            let names: Vec<&str> = run.iter().skip(1).take(3).map(|failure| failure.path.as_str()).collect();
            let more = if run.len() > 4 { format!(" and {} more", run.len() - 4) } else { String::new() };
            note!("  {}", run[0].error);
            if run.len() > 1 {
                note!("    likewise {}{more}", names.join(", "));
            }
        }
        if let Some(rest) = Some(same_cause.skip(LISTED).flatten().count()).filter(|&rest| rest > 0) {
            note!("  and {rest} more");
        }
    }
    Ok(summary.result()?)
}
