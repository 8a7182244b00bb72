//! Running commands, whose words hold no spaces.

use crate::Result;
use nix::sys::{
    resource::{Resource, UsageWho, getrusage, setrlimit},
    time::TimeValLike,
};
use std::{
    env,
    process::{Command, Stdio},
    time::Instant,
};

/// The first argument of a copy of this program that only watches a command.
pub const WATCH: &str = "--watch";
/// A command that needs more processor time is stopped, and counts as failed.
const CPU_SECONDS: u64 = 15;

#[derive(Clone, Copy)]
pub struct Cost {
    pub seconds: f64,
    pub cpu_seconds: f64,
    pub peak_megabytes: f64,
}

fn output(command: &mut Command) -> Result<String> {
    let output = command.stdin(Stdio::null()).output().map_err(|error| format!("{command:?}: {error}"))?;
    if !output.status.success() {
        return Err(format!("{command:?}: {}", String::from_utf8_lossy(&output.stderr)).into());
    }
    Ok(String::from_utf8(output.stdout)?)
}

pub fn run(line: &str) -> Result<()> {
    let mut words = line.split_whitespace();
    output(Command::new(words.next().ok_or("no command")?).args(words)).map(drop)
}

/// A child's peak memory starts at its parent's, so a small new process is made the parent.
pub fn measure(line: &str) -> Result<Cost> {
    let report = output(Command::new(env::current_exe()?).arg(WATCH).args(line.split_whitespace()))?;
    match report.split_whitespace().map(str::parse).collect::<std::result::Result<Vec<f64>, _>>()?[..] {
        [seconds, cpu_seconds, peak_megabytes] => Ok(Cost { seconds, cpu_seconds, peak_megabytes }),
        _ => Err(report.into()),
    }
}

pub fn watch(command: &[String]) -> Result<()> {
    setrlimit(Resource::RLIMIT_CPU, CPU_SECONDS, CPU_SECONDS)?;
    let (program, arguments) = command.split_first().ok_or("no command")?;
    let start = Instant::now();
    let status = Command::new(program).args(arguments).stdout(Stdio::null()).status()?;
    let seconds = start.elapsed().as_secs_f64();
    if !status.success() {
        return Err(status.to_string().into());
    }
    let usage = getrusage(UsageWho::RUSAGE_CHILDREN)?;
    let cpu_seconds = (usage.user_time() + usage.system_time()).num_microseconds() as f64 / 1e6;
    println!("{seconds} {cpu_seconds} {}", usage.max_rss() as f64 * 1024.0 / 1e6);
    Ok(())
}
