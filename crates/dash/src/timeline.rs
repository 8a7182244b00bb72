//! Segment times as runs of equal durations. No repeat count is ever expanded.

/// An `S` element as written. `repeat` is `None` for a negative `@r`.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Entry {
    pub time: Option<u64>,
    pub number: Option<u64>,
    pub duration: u64,
    pub repeat: Option<u64>,
}

#[derive(Clone, Copy, Debug)]
struct Run {
    index: u64,
    /// Set from the first `S@n` on; before it, numbers follow from `@startNumber`.
    number: Option<u64>,
    time: u64,
    duration: u64,
    count: u64,
}

impl Run {
    fn first_number(&self, start_number: u64) -> u64 {
        self.number.unwrap_or(start_number.saturating_add(self.index))
    }
}

/// One segment's place, in the Representation's timescale.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Slot {
    pub number: u64,
    pub time: u64,
    pub duration: u64,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Timeline {
    runs: Vec<Run>,
    /// The last run repeats until something else ends it.
    open: bool,
}

impl Timeline {
    /// Segments of one duration without end, as `@duration` gives them.
    pub fn regular(time: u64, duration: u64) -> Self {
        let duration = duration.max(1);
        let count = (u64::MAX - time) / duration;
        Self { runs: vec![Run { index: 0, number: None, time, duration, count }], open: true }
    }

    /// One segment, which may be of unknown (zero) duration.
    pub fn single(time: u64, duration: u64) -> Self {
        let duration = duration.min(u64::MAX - time);
        Self { runs: vec![Run { index: 0, number: None, time, duration, count: 1 }], open: false }
    }

    /// Adds an `S` element. The error is the attribute at fault and what was expected of it.
    pub fn push(&mut self, entry: Entry) -> Result<(), (&'static str, &'static str)> {
        if entry.duration == 0 {
            return Err(("d", "a duration above zero"));
        }
        let (mut index, mut number, mut time) = (0, None, 0);
        if let Some(last) = self.runs.last_mut() {
            if self.open {
                let next = entry.time.ok_or(("t", "a time, because the S before it has a negative r"))?;
                last.count = next.saturating_sub(last.time).div_ceil(last.duration).max(1).min(last.count);
            }
            index = last.index.saturating_add(last.count);
            number = last.number.map(|number| number.saturating_add(last.count));
            time = last.time + last.count * last.duration;
            // Packagers round, so segments may overlap a little; but they must start in order.
            if entry.time.is_some_and(|next| next <= time - last.duration) {
                return Err(("t", "a time after the start of the segment before it"));
            }
            if entry.number.is_some_and(|next| next < number.unwrap_or(index)) {
                return Err(("n", "a number above that of the segment before it"));
            }
        }
        let time = entry.time.unwrap_or(time);
        let room = (u64::MAX - time) / entry.duration;
        let count = entry.repeat.map_or(room, |repeat| repeat.saturating_add(1));
        if count > room || count == 0 {
            return Err(("d", "a duration with which the timeline ends within 64 bits"));
        }
        self.open = entry.repeat.is_none();
        self.runs.push(Run { index, number: entry.number.or(number), time, duration: entry.duration, count });
        Ok(())
    }

    pub fn is_open(&self) -> bool {
        self.open
    }

    /// How many segments there are; for an open timeline, how many fit in 64 bits.
    pub fn len(&self) -> u64 {
        self.runs.last().map_or(0, |run| run.index.saturating_add(run.count))
    }

    /// The last run for which `reached` holds.
    fn run(&self, reached: impl FnMut(&Run) -> bool) -> Option<&Run> {
        self.runs.get(self.runs.partition_point(reached).checked_sub(1)?)
    }

    pub fn slot(&self, index: u64, start_number: u64) -> Option<Slot> {
        let run = self.run(|run| run.index <= index)?;
        let step = Some(index - run.index).filter(|step| *step < run.count)?;
        let number = run.first_number(start_number).checked_add(step)?;
        Some(Slot { number, time: run.time + step * run.duration, duration: run.duration })
    }

    /// How many segments start before `time`.
    pub fn count_before_time(&self, time: u64) -> u64 {
        self.run(|run| run.time < time)
            .map_or(0, |run| run.index.saturating_add((time - run.time).div_ceil(run.duration.max(1)).min(run.count)))
    }

    /// How many segments have a number below `number`.
    pub fn count_before_number(&self, number: u64, start_number: u64) -> u64 {
        self.run(|run| run.first_number(start_number) < number).map_or(0, |run| {
            run.index.saturating_add(number.saturating_sub(run.first_number(start_number)).min(run.count))
        })
    }

    /// The segment with this number: exact if it is listed, otherwise continued from the nearest run.
    pub fn estimate_by_number(&self, number: u64, start_number: u64) -> Option<Slot> {
        let run = self.run(|run| run.first_number(start_number) <= number).or(self.runs.first())?;
        let steps = i128::from(number) - i128::from(run.first_number(start_number));
        let time = steps.checked_mul(run.duration.into())?.checked_add(run.time.into())?;
        Some(Slot { number, time: time.max(0).try_into().ok()?, duration: run.duration })
    }

    /// The segment at this time: exact if it is listed, otherwise continued from the nearest run.
    pub fn estimate_by_time(&self, time: u64, start_number: u64) -> Option<Slot> {
        let run = self.run(|run| run.time <= time).or(self.runs.first())?;
        let duration = i128::from(run.duration.max(1));
        let steps = (i128::from(time) - i128::from(run.time) + duration / 2).div_euclid(duration);
        let number = (i128::from(run.first_number(start_number)) + steps).max(0).try_into().ok()?;
        Some(Slot { number, time, duration: run.duration })
    }
}
