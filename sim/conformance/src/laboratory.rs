//! Running a catalogue.

use std::{
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering},
        mpsc,
    },
    thread,
    time::{Duration, Instant},
};

use bcast_card::Transport;
use bcast_uicc::{Profile, Uicc};

use crate::{
    Case, Catalogue, Error, Outcome, OwnTerminal, Report, Risk, Subject, Terminal,
    card::{Bench, CardCase, own_profile},
    catalogue::Script,
    journal::{Pages, lock},
    terminal,
};

/// How many cases are worked on at once. Some of them mostly wait, for a slow card or for the disk.
const WORKERS: usize = 6;

/// A switch that ends something from another thread. Clones are the same switch.
#[derive(Clone, Debug, Default)]
pub struct Stop(Arc<AtomicBool>);

impl Stop {
    /// Asks for the end.
    pub fn set(&self) {
        self.0.store(true, Ordering::Relaxed);
    }

    /// Whether the end was asked for.
    pub fn is_set(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }
}

/// A catalogue, and how to run it. Each test calls `progress` with every outcome, in the catalogue's order.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Laboratory {
    /// The cases.
    pub catalogue: Catalogue,
    /// All keys follow from it. The default is 1.
    pub seed: u64,
    /// How long a terminal may take for one case. The default is 30 s.
    pub time_limit: Duration,
    /// Ends a run with [`Error::Stopped`]. A terminal's program is killed; a card's case is finished first.
    pub stop: Stop,
}

impl Laboratory {
    /// A laboratory with the default settings.
    pub fn new(catalogue: Catalogue) -> Self {
        Self { catalogue, seed: 1, time_limit: Duration::from_secs(30), stop: Stop::default() }
    }

    /// Tests this project's terminal and its simulated card, in process.
    pub fn test_own_stack(&self, progress: impl FnMut(&Outcome)) -> Result<Report, Error> {
        let (own, start): (Arc<dyn Terminal>, _) = (Arc::new(OwnTerminal), Instant::now());
        let run = |case: &Case| match &case.script {
            Script::Terminal(script) => terminal::run(self, case, script, &own),
            Script::Card(script) => self.run_on_own_card(case, script).map(|(outcome, _)| outcome),
        };
        let outcomes = self.in_parallel(|case| self.timed(|| run(case)), progress)?;
        Ok(Report { under_test: own.name(), seed: self.seed, time: start.elapsed(), outcomes })
    }

    /// Does `job` for each case. The results, and the calls of `progress`, are in the catalogue's order.
    pub(crate) fn in_parallel<T: Send>(
        &self,
        job: impl Fn(&Case) -> Result<T, Error> + Sync,
        mut progress: impl FnMut(&T),
    ) -> Result<Vec<T>, Error> {
        let cases = self.catalogue.cases();
        let (senders, results): (Vec<_>, Vec<_>) = cases.iter().map(|_| mpsc::channel()).unzip();
        let queue = Mutex::new(cases.iter().zip(senders));
        let next = || lock(&queue).next();
        let work = || std::iter::from_fn(next).try_for_each(|(case, done)| done.send(job(case)).ok());
        thread::scope(|scope| {
            (0..WORKERS).try_for_each(|_| thread::Builder::new().spawn_scoped(scope, work).map(drop))?;
            let results = results.into_iter().map(|result| result.recv().unwrap_or(Err(Error::Stopped)));
            results.inspect(|result| result.iter().for_each(&mut progress)).collect()
        })
    }

    pub(crate) fn run_on_own_card(&self, case: &Case, script: &CardCase) -> Result<(Outcome, Pages), Error> {
        let profile = own_profile(self.seed).map_err(|problem| case.mistake(problem))?;
        Ok(Bench::open(Uicc::new(&profile), &profile, Risk::ALL, self.seed)?.run(case, script))
    }

    /// Runs the terminal's cases, one at a time.
    pub fn test_terminal(
        &self,
        terminal: impl Terminal + 'static,
        progress: impl FnMut(&Outcome),
    ) -> Result<Report, Error> {
        let terminal: Arc<dyn Terminal> = Arc::new(terminal);
        let cases = self.cases(Subject::Terminal, |script| match script {
            Script::Terminal(script) => Some(script),
            Script::Card(_) => None,
        })?;
        self.test(terminal.name(), cases, progress, |case, script| terminal::run(self, case, script, &terminal))
    }

    /// Runs the card's cases on a card that `profile` describes. Those with a risk that is not `accepted` are skipped.
    ///
    /// The cases use the profile's first SMK, whose LTKM counter they raise, or else bootstrap one from K.
    pub fn test_card(
        &self,
        card: impl Transport,
        profile: &Profile,
        accepted: &[Risk],
        progress: impl FnMut(&Outcome),
    ) -> Result<Report, Error> {
        let cases = self.cases(Subject::Card, |script| match script {
            Script::Card(script) => Some(script),
            Script::Terminal(_) => None,
        })?;
        let mut bench = Bench::open(card, profile, accepted, self.seed)?;
        self.test(bench.describe(), cases, progress, |case, script| Ok(bench.run(case, script).0))
    }

    fn cases<S>(&self, subject: Subject, own: fn(&Script) -> Option<&S>) -> Result<Vec<(&Case, &S)>, Error> {
        let cases: Vec<_> = self.catalogue.cases().iter().filter_map(|case| Some((case, own(&case.script)?))).collect();
        if cases.is_empty() { Err(Error::NoMatch(format!("both the selection and a {subject}"))) } else { Ok(cases) }
    }

    fn test<S>(
        &self,
        under_test: String,
        cases: Vec<(&Case, &S)>,
        mut progress: impl FnMut(&Outcome),
        mut run: impl FnMut(&Case, &S) -> Result<Outcome, Error>,
    ) -> Result<Report, Error> {
        let start = Instant::now();
        let outcomes = cases.into_iter().map(|(case, script)| self.timed(|| run(case, script)).inspect(&mut progress));
        let outcomes = outcomes.collect::<Result<_, _>>()?;
        Ok(Report { under_test, seed: self.seed, time: start.elapsed(), outcomes })
    }

    fn timed(&self, run: impl FnOnce() -> Result<Outcome, Error>) -> Result<Outcome, Error> {
        let start = Instant::now();
        let outcome = (!self.stop.is_set()).then(run).filter(|_| !self.stop.is_set()).ok_or(Error::Stopped)??;
        Ok(Outcome { time: start.elapsed(), ..outcome })
    }
}
