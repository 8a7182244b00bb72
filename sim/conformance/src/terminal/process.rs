//! Running a program that may hang, crash, flood its output or leave children behind.

use std::{
    collections::VecDeque,
    io::{self, Read},
    process::{Child, Command, ExitStatus, Stdio},
    sync::{Arc, Mutex},
    thread,
    time::{Duration, Instant},
};

use super::{Ending, Task, samples::list_output, wait_until};
use crate::{Stop, journal::lock, report::MAX_PRINTED};

const OUTPUT_CHECK_PERIOD: Duration = Duration::from_millis(50);

pub(crate) fn run(mut command: Command, task: &Task) -> io::Result<Ending> {
    let (mut output, input) = io::pipe()?;
    command.stdin(Stdio::null()).stdout(input.try_clone()?).stderr(input);
    group::isolate(&mut command);
    let tail = Arc::new(Mutex::new(VecDeque::new()));
    let kept = tail.clone();
    let reading = thread::Builder::new().spawn(move || {
        let mut buffer = [0; MAX_PRINTED];
        while let Ok(length @ 1..) = output.read(&mut buffer) {
            let mut tail = lock(&kept);
            tail.extend(&buffer[..length]);
            let excess = tail.len().saturating_sub(MAX_PRINTED);
            tail.drain(..excess);
        }
    })?;
    let mut child = command.spawn()?;
    // It holds the pipe's other end.
    drop(command);

    let (mut checked, mut overflows, mut is_interrupted) = (Instant::now(), false, false);
    let in_time = wait_until(task.time_limit, || {
        if checked.elapsed() >= OUTPUT_CHECK_PERIOD {
            (checked, overflows) = (Instant::now(), list_output(&task.out).is_none());
        }
        if !is_interrupted && task.broadcast_over.as_ref().is_some_and(Stop::is_set) {
            is_interrupted = true;
            group::interrupt(&mut child);
        }
        overflows || task.stop.is_set() || group::has_ended(&mut child)
    });
    group::kill(&mut child);
    let status = child.wait()?;
    // A process that left the group may keep the pipe open for ever.
    wait_until(Duration::from_millis(200), || reading.is_finished());

    let ending = match status.code() {
        _ if !in_time => Ending::late(task.time_limit),
        _ if overflows => Ending::disorderly("It was stopped for writing too much"),
        None if is_interrupted && group::was_interrupted(status) => Ending::orderly(""),
        // Windows reports a crash as a negative code.
        Some(code @ 0..) => Ending { how: format!("It ended with status {code}"), ..Ending::orderly("") },
        _ => Ending::disorderly(format!("It crashed ({status})")),
    };
    Ok(Ending { printed: String::from_utf8_lossy(lock(&tail).make_contiguous()).into(), ..ending })
}

#[cfg(unix)]
mod group {
    use rustix::process::{Pid, Signal, WaitId, WaitIdOptions, kill_process_group, waitid};

    use super::{Child, Command, ExitStatus};

    pub fn isolate(command: &mut Command) {
        std::os::unix::process::CommandExt::process_group(command, 0);
    }

    /// Leaves the child unreaped, so that no other group can take its ID before [`kill`].
    pub fn has_ended(child: &mut Child) -> bool {
        let options = WaitIdOptions::EXITED | WaitIdOptions::NOHANG | WaitIdOptions::NOWAIT;
        !matches!(waitid(WaitId::Pid(Pid::from_child(child)), options), Ok(None))
    }

    pub fn interrupt(child: &mut Child) {
        let _ = kill_process_group(Pid::from_child(child), Signal::TERM);
    }

    pub fn was_interrupted(status: ExitStatus) -> bool {
        std::os::unix::process::ExitStatusExt::signal(&status) == Some(Signal::TERM.as_raw())
    }

    pub fn kill(child: &mut Child) {
        let _ = kill_process_group(Pid::from_child(child), Signal::KILL);
        let _ = child.kill();
    }
}

#[cfg(not(unix))]
mod group {
    use super::{Child, Command, ExitStatus};

    pub fn isolate(_: &mut Command) {}

    pub fn has_ended(child: &mut Child) -> bool {
        !matches!(child.try_wait(), Ok(None))
    }

    pub use self::kill as interrupt;

    pub fn was_interrupted(_: ExitStatus) -> bool {
        true
    }

    pub fn kill(child: &mut Child) {
        let _ = child.kill();
    }
}
