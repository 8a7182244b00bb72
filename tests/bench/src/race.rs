//! Timing tools against each other, and the table of results.

use crate::{
    Result, inputs,
    process::{Cost, measure},
};

/// A command that writes into `out/`.
pub struct Tool {
    name: &'static str,
    line: String,
}

/// Says whether `out/` holds the right output.
type Check<'a> = &'a dyn Fn() -> Result<bool>;

impl Tool {
    pub fn new(name: &'static str, line: String) -> Self {
        Self { name, line }
    }

    /// `None` if the output is wrong.
    fn time(&self, check: Check<'_>) -> Result<Option<Cost>> {
        inputs::empty("out")?;
        let cost = measure(&self.line)?;
        Ok(check().unwrap_or(false).then_some(cost))
    }
}

/// The least time and the most memory.
fn best(runs: &[Cost]) -> Cost {
    let least = |field: fn(&Cost) -> f64| runs.iter().map(field).fold(f64::INFINITY, f64::min);
    Cost {
        seconds: least(|cost| cost.seconds),
        cpu_seconds: least(|cost| cost.cpu_seconds),
        peak_megabytes: -least(|cost| -cost.peak_megabytes),
    }
}

pub struct Race {
    runs: usize,
    missed: Vec<String>,
}

impl Race {
    pub fn new(runs: usize) -> Self {
        println!("| Input | Tool | Seconds | Times cp | CPU seconds | Peak MB |\n|---|---|--:|--:|--:|--:|");
        Self { runs, missed: Vec::new() }
    }

    /// `cp` and `ours` take turns. A peer runs once, and twice more if it comes within twice our time.
    pub fn run(
        &mut self,
        title: &str,
        cp: &Tool,
        ours: &Tool,
        peers: &[Tool],
        target: Option<f64>,
        check: Check<'_>,
    ) -> Result<()> {
        let (mut copies, mut own) = (Vec::new(), Vec::new());
        for _ in 0..self.runs {
            copies.extend(cp.time(&|| Ok(true))?);
            own.push(ours.time(check)?.ok_or(format!("{title}: the output of bcast is wrong"))?);
        }
        let (copy, own) = (best(&copies), best(&own));
        let row = |title: &str, tool: &Tool, Cost { seconds, cpu_seconds, peak_megabytes }: Cost| {
            let (name, ratio) = (tool.name, seconds / copy.seconds);
            println!("| {title} | {name} | {seconds:.3} | {ratio:.2} | {cpu_seconds:.3} | {peak_megabytes:.1} |");
        };
        row(title, cp, copy);
        row("", ours, own);
        if let Some(target) = target.filter(|target| own.seconds > target * copy.seconds) {
            self.missed.push(format!("{title}: more than {target} times cp"));
        }
        for peer in peers {
            match peer.time(check) {
                Ok(Some(first)) => {
                    let again = if first.seconds < 2.0 * own.seconds { 2 } else { 0 };
                    let more = (0..again).filter_map(|_| peer.time(check).ok().flatten());
                    let cost = best(&more.chain([first]).collect::<Vec<_>>());
                    row("", peer, cost);
                    self.missed.extend((cost.seconds < own.seconds).then(|| format!("{title}: behind {}", peer.name)));
                }
                Ok(None) => println!("| | {} | wrong output | | | |", peer.name),
                Err(_) => println!("| | {} | failed or stopped | | | |", peer.name),
            }
        }
        Ok(())
    }

    /// A missed target is reported, but is no failure: times depend on the machine and on what else it is doing.
    pub fn finish(self) -> Result<()> {
        println!();
        self.missed.iter().for_each(|missed| println!("Target missed: {missed}"));
        Ok(())
    }
}
