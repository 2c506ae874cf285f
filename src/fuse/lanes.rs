//! Keeps requests that may wait for a disk from taking every thread.
//!
//! A lane lets only so many threads in. A request that finds it full is queued and its thread goes
//! back to the kernel. No thread leaves while the queue has anything, so a lane needs none of its
//! own, and an unmount that ends the threads finds it empty.

use std::collections::VecDeque;

use parking_lot::{Condvar, Mutex};

/// Past this, threads wait to queue their requests, and the rest stay with the kernel.
const MOST_QUEUED_BYTES: usize = 64 << 20;
/// About what a request takes without its data.
const JOB_BYTES: usize = 512;

type Job<Context> = Box<dyn FnOnce(&Context) + Send>;

pub struct Lane<Context> {
    width: usize,
    /// Called before each queued job, since a thread can stay inside for as long as the load lasts.
    between: fn(&Context),
    state: Mutex<State<Context>>,
    shortened: Condvar,
}

struct State<Context> {
    inside: usize,
    /// Each job, with the memory that it takes.
    queue: VecDeque<(Job<Context>, usize)>,
    queued_bytes: usize,
}

/// A thread's place in a lane. Dropping it runs whatever is queued.
pub struct Place<'a, Context>(&'a Lane<Context>, &'a Context);

impl<Context> Lane<Context> {
    pub fn new(width: usize, between: fn(&Context)) -> Lane<Context> {
        let state = State { inside: 0, queue: VecDeque::new(), queued_bytes: 0 };
        Lane { width, between, state: Mutex::new(state), shortened: Condvar::new() }
    }

    /// For a request that would have to be copied to be queued.
    pub fn try_enter<'a>(&'a self, context: &'a Context) -> Option<Place<'a, Context>> {
        let mut state = self.state.lock();
        (state.inside < self.width).then(|| {
            state.inside += 1;
            Place(self, context)
        })
    }

    /// Runs `job` now, or leaves it to a thread that is inside. It owns `data_bytes` of data.
    pub fn run(
        &self,
        context: &Context,
        data_bytes: usize,
        job: impl FnOnce(&Context) + Send + 'static,
    ) {
        let mut state = self.state.lock();
        while state.queued_bytes >= MOST_QUEUED_BYTES {
            self.shortened.wait(&mut state);
        }
        if state.inside == self.width {
            state.queued_bytes += JOB_BYTES + data_bytes;
            return state.queue.push_back((Box::new(job), JOB_BYTES + data_bytes));
        }
        state.inside += 1;
        drop(state);
        let _place = Place(self, context);
        job(context);
    }
}

impl<Context> Drop for Place<'_, Context> {
    fn drop(&mut self) {
        let Place(lane, context) = *self;
        let mut state = lane.state.lock();
        while let Some((job, bytes)) = state.queue.pop_front() {
            state.queued_bytes -= bytes;
            drop(state);
            lane.shortened.notify_all();
            (lane.between)(context);
            job(context);
            state = lane.state.lock();
        }
        state.inside -= 1;
    }
}

#[cfg(test)]
mod tests {
    use std::thread;
    use std::time::Duration;

    use super::*;

    type Log = Mutex<Vec<usize>>;

    #[test]
    fn a_full_lane_queues_in_order_and_the_next_to_leave_runs_it_all() {
        let (lane, log) = (Lane::<Log>::new(2, |_| ()), Log::default());
        let (first, _second) = (lane.try_enter(&log).unwrap(), lane.try_enter(&log).unwrap());
        assert!(lane.try_enter(&log).is_none());
        (0..3).for_each(|number| lane.run(&log, 0, move |log| log.lock().push(number)));
        assert!(log.lock().is_empty());
        drop(first);
        lane.run(&log, 0, |log| log.lock().push(3));
        assert_eq!(*log.lock(), [0, 1, 2, 3]);
    }

    #[test]
    fn the_queue_stops_growing_at_its_limit_and_loses_nothing() {
        let (lane, log) = (Lane::<Log>::new(1, |_| ()), Log::default());
        let place = lane.try_enter(&log).unwrap();
        let submit =
            |number| lane.run(&log, MOST_QUEUED_BYTES / 2, move |log| log.lock().push(number));
        (0..2).for_each(submit);
        thread::scope(|scope| {
            scope.spawn(|| submit(2));
            // True once somebody is waiting, who then finds the queue as long as before.
            while !lane.shortened.notify_one() {
                assert_eq!(lane.state.lock().queue.len(), 2);
                thread::sleep(Duration::from_millis(1));
            }
            drop(place);
        });
        assert_eq!(*log.lock(), [0, 1, 2]);
    }
}
