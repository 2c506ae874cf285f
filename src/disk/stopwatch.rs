//! Time in which this process ran. A timeout that counted a pause would blame whoever is awaited.

use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// How often whoever waits looks at the clock.
pub const GLANCE: Duration = Duration::from_millis(50);
/// The kernel tells of no pause. So of a gap in which no thread looked, only this much counts.
const LONGEST_GAP: Duration = Duration::from_millis(250);

/// When the clock was last looked at, and what it showed.
static CLOCK: Mutex<Option<(Instant, Duration)>> = Mutex::new(None);

/// Keeps time only while it, or another, is read several times a second.
#[derive(Clone, Copy)]
pub struct Stopwatch(Duration);

impl Stopwatch {
    pub fn start() -> Stopwatch {
        Stopwatch(time_run())
    }

    pub fn elapsed(self) -> Duration {
        time_run() - self.0
    }

    /// Waits for a message until this stopwatch shows `limit`.
    pub fn receive<T>(self, from: &Receiver<T>, limit: Duration) -> Result<T, RecvTimeoutError> {
        loop {
            let left = limit.saturating_sub(self.elapsed());
            match from.recv_timeout(left.min(GLANCE)) {
                Err(RecvTimeoutError::Timeout) if !left.is_zero() => {}
                result => return result,
            }
        }
    }
}

fn time_run() -> Duration {
    let mut clock = CLOCK.lock();
    let now = Instant::now();
    let run = clock.map_or(Duration::ZERO, |(then, run)| run + (now - then).min(LONGEST_GAP));
    *clock = Some((now, run));
    run
}
