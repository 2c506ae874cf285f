//! The threads that commit, watch the disks and repair. The layers below start none of their own.

use std::io;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use crate::pool::Pool;
use crate::repair::{Repair, Step};

const BEAT: Duration = Duration::from_millis(100);

#[derive(Default)]
pub struct Drivers {
    stop: Arc<Stop>,
    threads: Vec<JoinHandle<()>>,
}

#[derive(Default)]
struct Stop {
    asked: Mutex<bool>,
    changed: Condvar,
}

impl Stop {
    fn comes_within(&self, pause: Duration) -> bool {
        let mut asked = self.asked.lock();
        if !pause.is_zero() {
            self.changed.wait_while_for(&mut asked, |asked| !*asked, pause);
        }
        *asked
    }
}

impl Drivers {
    pub fn start(pool: &Arc<Pool>, repair: &Arc<Repair>) -> io::Result<Drivers> {
        let mut drivers = Drivers::default();

        let (committed, mut last_failure) = (pool.volume().clone(), None);
        drivers.repeat("commit", move || {
            committed.wait_for_work(BEAT);
            let failure = committed.tick().err().map(|error| error.to_string());
            if let Some(reason) = failure.as_ref().filter(|_| failure != last_failure) {
                log::error!("cannot save changes, and will keep trying: {reason}");
            }
            last_failure = failure;
            if last_failure.is_some() { BEAT } else { Duration::ZERO }
        })?;

        let watched = pool.clone();
        drivers.repeat("watch", move || {
            watched.watch_disks();
            watched.wait_for_mounts(BEAT);
            Duration::ZERO
        })?;

        let repair = repair.clone();
        drivers.repeat("repair", move || match repair.step() {
            Step::Idle => BEAT,
            Step::Worked => Duration::ZERO,
            Step::Pause(pause) => pause,
        })?;
        Ok(drivers)
    }

    /// Calls `step` again and again on a new thread, pausing for as long as it says.
    fn repeat(
        &mut self,
        name: &str,
        mut step: impl FnMut() -> Duration + Send + 'static,
    ) -> io::Result<()> {
        let stop = self.stop.clone();
        let thread = thread::Builder::new().name(name.into());
        self.threads.push(thread.spawn(move || while !stop.comes_within(step()) {})?);
        Ok(())
    }
}

/// Waits for each thread to finish its step.
impl Drop for Drivers {
    fn drop(&mut self) {
        *self.stop.asked.lock() = true;
        self.stop.changed.notify_all();
        for thread in self.threads.drain(..) {
            // A panic has been reported where it happened.
            let _ = thread.join();
        }
    }
}
