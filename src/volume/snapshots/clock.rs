//! The time that has passed for a pool: the wall clock's steps, less those that must be faults.

use std::time::Duration;

use serde::{Deserialize, Serialize};

/// A clock that is set by less than this was not wrong.
pub const CLOCK_TOLERANCE: Duration = Duration::from_secs(60);
/// A longer step is more likely a dead battery or a bad time server than a pool on a shelf.
pub(super) const LEAP: Duration = Duration::from_secs(5 * 365 * 86_400);
/// A clock that is set back by less than this was most likely put right.
const CORRECTION: Duration = Duration::from_secs(86_400);
const STALE: Duration = Duration::from_secs(30 * 86_400);
const MOST_SETBACKS: usize = 8;

/// Part of the disk format. Times count from 1970.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Clock {
    /// What the wall clock last showed.
    pub read: Duration,
    /// The pool's own time at that moment. It never falls.
    pub steady: Duration,
    /// How far the wall clock was set back and has yet to be put forward again, the latest last.
    setbacks: Vec<Duration>,
    pub last_jump: Option<Jump>,
}

/// Two readings of the wall clock in a row, of which one must be wrong.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Jump {
    pub from: Duration,
    pub to: Duration,
}

impl Clock {
    pub fn starting_at(read: Duration) -> Clock {
        Clock { read, steady: read, setbacks: Vec::new(), last_jump: None }
    }

    /// Whether this later state has to be saved. If not, the many short steps since `saved` could
    /// add up to what looks like a leap, or like the end of a setback.
    pub fn has_outrun(&self, saved: &Clock) -> bool {
        let most = saved.setbacks.last().map_or(STALE, |&setback| STALE.min(setback / 2));
        self.last_jump != saved.last_jump || self.read > saved.read + most
    }

    /// The same clock once the wall clock shows `now`.
    pub fn advanced_to(&self, now: Duration) -> Clock {
        let (mut next, jump) = (self.clone(), Jump { from: self.read, to: now });
        let Some(step) = now.checked_sub(self.read) else {
            if self.read - now > CLOCK_TOLERANCE {
                next.setbacks.drain(..next.setbacks.len().saturating_sub(MOST_SETBACKS - 1));
                next.setbacks.push(self.read - now);
                (next.read, next.last_jump) = (now, Some(jump));
            }
            return next;
        };
        let mut passed = step;
        while let Some(setback) = next.setbacks.pop_if(|back| *back <= passed + CLOCK_TOLERANCE) {
            passed = passed.saturating_sub(setback);
        }
        // What is left after a setback includes time from before it, and so from before the locks
        // that were taken under the wrong clock.
        if passed > LEAP || step - passed > CORRECTION {
            passed = Duration::ZERO;
        }
        // A smaller step may make up for a setback, or only follow a correction.
        if step > LEAP {
            next.last_jump = Some(jump);
        }
        Clock { read: now, steady: self.steady + passed, ..next }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The days that count as passed over these readings, which are in days.
    fn passed(readings: &[u64]) -> u64 {
        let time = |day: &u64| Duration::from_secs(day * 86_400);
        let first = Clock::starting_at(time(&readings[0]));
        let last = readings.iter().fold(first.clone(), |clock, day| clock.advanced_to(time(day)));
        (last.steady - first.steady).as_secs() / 86_400
    }

    #[test]
    fn only_believable_steps_count() {
        assert_eq!(passed(&[20_000, 20_001, 21_001]), 1001);
        assert_eq!(passed(&[20_000, 19_999, 20_009]), 9, "it was put right");
        assert_eq!(passed(&[0, 3, 20_000, 20_001]), 4, "it began in 1970");
        assert_eq!(passed(&[20_000, 27_000, 27_002, 20_003, 20_004]), 3, "it leapt and came back");
        assert_eq!(passed(&[20_000, 19_900, 19_905, 20_007]), 5, "it was set back for a while");
        assert_eq!(passed(&[20_000, 19_900, 19_902, 19_900, 20_005]), 2, "and that twice");
    }

    #[test]
    fn a_small_correction_is_no_jump_and_the_record_is_bounded() {
        let start = Clock::starting_at(Duration::from_secs(1_000_000));
        assert_eq!(start.advanced_to(start.read - CLOCK_TOLERANCE), start);
        let back = |clock: Clock, _| clock.advanced_to(clock.read - 2 * CLOCK_TOLERANCE);
        assert_eq!((0..100).fold(start, back).setbacks.len(), MOST_SETBACKS);
    }
}
