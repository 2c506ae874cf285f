//! Background jobs, each done in small steps and resumed from the pool's own state.
//!
//! A job is one file that implements [`Job`], and one line in `all_jobs`.

mod backoff;
mod copies;
mod delete;
mod heal;
mod inventory;
mod job;
mod mover;
mod rebuild;
mod repack;
mod room;
mod scrub;
mod seal;
mod spares;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};

use self::job::{Gauge, Job, News, Stride, Turn};
pub use self::job::{JobKind, JobRequest, JobStatus, Outcome};
use crate::error::{Error, Result, refuse};
use crate::pool::Pool;

/// How long a job rests after an error that may pass.
const RETRY_AFTER: Duration = Duration::from_secs(1);

/// The most urgent first.
fn all_jobs(pool: &Pool) -> Vec<Box<dyn Job>> {
    vec![
        Box::new(spares::Spares::resume(pool)),
        Box::new(inventory::Inventory::resume(pool)),
        Box::new(heal::Heal::resume(pool)),
        Box::new(copies::Copies::resume(pool)),
        Box::new(rebuild::Rebuild::resume(pool)),
        Box::new(seal::Seal::resume(pool)),
        Box::new(delete::Delete::resume(pool)),
        Box::new(repack::Repack::resume(pool)),
        Box::new(room::Room::resume(pool)),
        Box::new(mover::Mover::resume(pool)),
        Box::new(scrub::Scrub::resume(pool)),
    ]
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    Idle,
    Worked,
    /// There is more to do after a rest.
    Pause(Duration),
}

pub struct Repair {
    pool: Arc<Pool>,
    /// Held for a whole step.
    work: Mutex<Work>,
    /// Never held across I/O.
    board: Mutex<Board>,
}

struct Work {
    jobs: Vec<Box<dyn Job>>,
    /// The pool's count of requests after the last step.
    requests: u64,
}

#[derive(Default)]
struct Board {
    gauges: Vec<Gauge>,
    outcomes: BTreeMap<JobKind, Outcome>,
}

impl Work {
    fn tell(&mut self, news: News) {
        self.jobs.iter_mut().for_each(|job| job.hear(news));
    }
}

impl Repair {
    /// Takes up the jobs that were running when the pool was last open.
    pub fn new(pool: Arc<Pool>) -> Repair {
        let work = Work { jobs: all_jobs(&pool), requests: 0 };
        let repair = Repair { pool, work: Mutex::new(work), board: Mutex::default() };
        repair.post(&repair.work.lock());
        repair
    }

    /// Starts a job, or joins it if it is running.
    pub fn start(&self, request: JobRequest) -> Result<()> {
        let mut work = self.work.lock();
        work.jobs.iter_mut().try_for_each(|job| job.start(&self.pool, &request))?;
        work.tell(News::Started(request.kind()));
        self.post(&work);
        // It may turn out to have nothing to do, and is then not judged by an earlier run.
        self.board.lock().outcomes.remove(&request.kind());
        Ok(())
    }

    pub fn cancel(&self, kind: JobKind) -> Result<()> {
        let mut work = self.work.lock();
        let ended = work.jobs.iter_mut().find_map(|job| job.cancel(&self.pool, kind).transpose());
        let Some(outcome) = ended.transpose()? else {
            refuse!("no {} is running; `twillfs status` lists the jobs", kind.name());
        };
        self.finish(kind, Outcome { failure: Some("it was cancelled".to_owned()), ..outcome });
        self.post(&work);
        Ok(())
    }

    /// Does one bounded piece of the most urgent work.
    pub fn step(&self) -> Step {
        let (volume, mut work) = (self.pool.volume(), self.work.lock());
        if self.obstacle().is_some() {
            return Step::Idle;
        }
        let started = volume.host().uptime();
        let step = self.work(&mut work).unwrap_or_else(|error| {
            if error != Error::Unavailable && error != Error::ReadOnly {
                log::error!("repair work failed, and will be tried again: {error}");
            }
            Step::Pause(RETRY_AFTER)
        });
        self.post(&work);
        let requests = volume.requests();
        let contended = std::mem::replace(&mut work.requests, requests) != requests;
        MutexGuard::unlock_fair(work);
        if step != Step::Worked {
            return step;
        }
        volume.note_activity();
        // While files are in use, repair takes no more than half of the time.
        let took = volume.host().uptime() - started;
        if contended && !took.is_zero() { Step::Pause(took.min(RETRY_AFTER)) } else { Step::Worked }
    }

    fn work(&self, work: &mut Work) -> Result<Step> {
        let volume = self.pool.volume();
        let is_quiet = work.requests == volume.requests();
        let mut turn = Turn { arrivals: volume.arrivals(), is_quiet, is_lent: false };
        for index in 0..work.jobs.len() {
            match work.jobs[index].step(&self.pool, turn)? {
                Stride::Idle if turn.is_lent => {}
                Stride::Shared => {
                    turn.is_lent = true;
                    continue;
                }
                Stride::Idle => continue,
                Stride::Settled(kind, outcome) => {
                    self.board.lock().outcomes.insert(kind, outcome);
                    self.post(work);
                    continue;
                }
                Stride::Pause(rest) => return Ok(Step::Pause(rest)),
                Stride::Worked => {}
                Stride::Told(news) => work.tell(news),
                Stride::Finished(kind, outcome) => self.finish(kind, outcome),
            }
            return Ok(Step::Worked);
        }
        Ok(Step::Idle)
    }

    fn finish(&self, kind: JobKind, outcome: Outcome) {
        match &outcome.failure {
            Some(failure) => log::warn!("the {} stopped: {failure}", kind.name()),
            None => log::info!("the {} is done", kind.name()),
        }
        self.board.lock().outcomes.insert(kind, outcome);
    }

    fn post(&self, work: &Work) {
        self.board.lock().gauges = work.jobs.iter().map(|job| job.status()).collect();
    }

    /// What keeps every job waiting.
    fn obstacle(&self) -> Option<&'static str> {
        match (self.pool.volume().may_write(), self.pool.disks().is_available()) {
            (false, _) => Some("the pool is mounted read-only"),
            (_, false) => Some("too many disks are gone"),
            _ => None,
        }
    }

    /// The jobs that have yet to finish.
    pub fn jobs(&self) -> Vec<JobStatus> {
        let mut jobs: Vec<JobStatus> =
            self.board.lock().gauges.iter().filter_map(|gauge| gauge(&self.pool)).collect();
        jobs.sort_by_key(|job| job.kind);
        if let Some(obstacle) = self.obstacle() {
            jobs.iter_mut().for_each(|job| job.waiting = Some(obstacle.to_owned()));
        }
        jobs
    }

    /// How the last job of a kind ended, in this mount.
    pub fn outcome(&self, kind: JobKind) -> Option<Outcome> {
        self.board.lock().outcomes.get(&kind).cloned()
    }
}
