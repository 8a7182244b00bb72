use std::time::{Duration, Instant};

/// The terminal's time. It runs for a live service, follows a capture, and stands still for stored media, whose keys
/// must not expire because a download is slow.
#[derive(Debug, Default)]
pub(crate) struct Clock {
    base: Duration,
    running_since: Option<Instant>,
}

impl Clock {
    pub fn now(&self) -> Duration {
        self.base.saturating_add(self.running_since.map_or(Duration::ZERO, |since| since.elapsed()))
    }

    pub fn set_running(&mut self, running: bool) {
        if running != self.running_since.is_some() {
            (self.base, self.running_since) = (self.now(), running.then(Instant::now));
        }
    }

    /// Lets time pass, unless it passes by itself.
    pub fn catch_up(&mut self, by: Duration) {
        if self.running_since.is_none() {
            self.base = self.base.saturating_add(by);
        }
    }
}
