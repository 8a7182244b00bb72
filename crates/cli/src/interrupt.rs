//! Ctrl-C.

use crate::failure::{Exit, Failure};
use std::{io, thread};

/// Calls `stop` at the first Ctrl-C or SIGTERM, so that the command can finish cleanly. A second one ends the process.
pub fn on_interrupt(stop: impl FnOnce() + Send + 'static) -> Result<(), Failure> {
    watch(stop).map_err(|error| Failure::new(Exit::NotDelivered, format_args!("cannot watch for Ctrl-C: {error}")))
}

fn watch(stop: impl FnOnce() + Send + 'static) -> io::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build()?;
    let mut signals = runtime.block_on(async { Signals::new() })?;
    thread::Builder::new().name("interrupt".into()).spawn(move || {
        runtime.block_on(signals.next());
        stop();
        runtime.block_on(signals.next());
        std::process::exit(130);
    })?;
    Ok(())
}

#[cfg(unix)]
struct Signals([tokio::signal::unix::Signal; 2]);

#[cfg(unix)]
impl Signals {
    fn new() -> io::Result<Self> {
        use tokio::signal::unix::{SignalKind, signal};
        Ok(Self([signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?]))
    }

    async fn next(&mut self) {
        let [interrupt, terminate] = &mut self.0;
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    }
}

#[cfg(windows)]
struct Signals(tokio::signal::windows::CtrlC);

#[cfg(windows)]
impl Signals {
    fn new() -> io::Result<Self> {
        tokio::signal::windows::ctrl_c().map(Self)
    }

    async fn next(&mut self) {
        self.0.recv().await;
    }
}
