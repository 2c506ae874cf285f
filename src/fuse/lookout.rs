//! Looks out for the next request for a moment before sleeping, for as long as that pays.
//!
//! Looking out saves the wake-up of a thread, if a processor is spare. If none is, it gives the
//! processor to another program for a whole time slice, and the request waits for that, whereas a
//! sleeper would have been let in at once. So gains and losses are reckoned up.

use std::thread;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// About as long as a busy program takes between two system calls.
const LONGEST: Duration = Duration::from_micros(50);
/// What a request gains by finding a thread awake, at the least.
const GAIN: Duration = Duration::from_micros(5);
/// A longer absence means that somebody else had the processor.
const LATE: Duration = Duration::from_micros(250);
/// What an idle machine loses now and then, as to a commit.
const ALLOWANCE: Duration = Duration::from_millis(8);
/// A loss past that is followed by a rest this many times as long.
const REST_FACTOR: u32 = 64;
const LONGEST_REST: Duration = Duration::from_millis(500);

pub struct Lookout {
    /// On a single processor, looking out would only hold up the program that is to ask.
    is_parallel: bool,
    account: Mutex<Account>,
}

#[derive(Default)]
struct Account {
    /// Losses less gains. At most `ALLOWANCE`.
    debt: Duration,
    rests_until: Option<Instant>,
}

impl Lookout {
    pub fn new() -> Lookout {
        let is_parallel = thread::available_parallelism().is_ok_and(|count| count.get() > 1);
        Lookout { is_parallel, account: Mutex::default() }
    }

    /// Returns once `has_request`, or soon.
    pub fn wait(&self, has_request: impl Fn() -> bool) {
        let start = Instant::now();
        if has_request() || !self.is_parallel || self.account.lock().is_resting(start) {
            return;
        }
        let mut last = start;
        while last - start < LONGEST {
            thread::yield_now();
            let now = Instant::now();
            if has_request() {
                return self.account.lock().note_request(now - last, now);
            }
            last = now;
        }
    }
}

impl Account {
    fn is_resting(&self, now: Instant) -> bool {
        self.rests_until.is_some_and(|end| now < end)
    }

    /// A request was found after an absence of this length.
    fn note_request(&mut self, absence: Duration, now: Instant) {
        if absence < LATE {
            self.debt = self.debt.saturating_sub(GAIN);
        } else if self.debt + absence <= ALLOWANCE {
            self.debt += absence;
        } else {
            self.debt = ALLOWANCE;
            self.rests_until = Some(now + (absence * REST_FACTOR).min(LONGEST_REST));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SLICE: Duration = Duration::from_millis(3);
    const BETWEEN: Duration = Duration::from_micros(20);

    /// How many of a million requests are looked out for, if every `nth` of those comes a slice late.
    fn looked_out(account: &mut Account, now: &mut Instant, nth: u32) -> u32 {
        let mut count = 0;
        for _ in 0..1_000_000 {
            *now += BETWEEN;
            if !account.is_resting(*now) {
                count += 1;
                let absence = if count % nth == 0 { SLICE } else { Duration::ZERO };
                *now += absence;
                account.note_request(absence, *now);
            }
        }
        count
    }

    #[test]
    fn a_busy_machine_loses_little_and_an_idle_one_never_rests() {
        let (mut account, mut now) = (Account::default(), Instant::now());
        assert_eq!(looked_out(&mut account, &mut now, 1000), 1_000_000);
        for nth in [1, 10, 100] {
            let lost = SLICE * (looked_out(&mut account, &mut now, nth) / nth);
            assert!(lost < BETWEEN * 1_000_000 / 40, "{lost:?}");
        }
        assert!(looked_out(&mut account, &mut now, 1000) > 950_000);
    }
}
