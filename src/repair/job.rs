//! What every job is to the thread that runs them.

use std::ffi::OsString;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::error::Result;
use crate::pool::Pool;

/// Work that is done in bounded steps. One value lasts for the whole mount, running or not.
pub trait Job: Send {
    /// Takes up whatever was under way when the pool was last open.
    fn resume(pool: &Pool) -> Self
    where
        Self: Sized;

    /// Starts or joins what is asked for, if that is this job's.
    fn start(&mut self, _pool: &Pool, _request: &JobRequest) -> Result<()> {
        Ok(())
    }

    fn step(&mut self, pool: &Pool, turn: Turn) -> Result<Stride>;

    /// Taken after each step, and read while the next one runs.
    fn status(&self) -> Gauge {
        Box::new(|_| None)
    }

    /// Ends the job where it is. None if it is not running as `kind`.
    fn cancel(&mut self, _pool: &Pool, _kind: JobKind) -> Result<Option<Outcome>> {
        Ok(None)
    }

    /// Hears what another job has done.
    fn hear(&mut self, _news: News) {}
}

/// Shows a job's progress, if it is running. It must not wait for a disk.
pub type Gauge = Box<dyn Fn(&Pool) -> Option<JobStatus> + Send>;

/// How things stood before any job had its step.
#[derive(Clone, Copy)]
pub struct Turn {
    /// The pool's count of arrivals.
    pub arrivals: u64,
    /// No file was used since the last turn.
    pub is_quiet: bool,
    /// A more urgent job is not done, and has only lent its turn.
    pub is_lent: bool,
}

/// What came of a step.
pub enum Stride {
    /// There was nothing to do, so it is a less urgent job's turn.
    Idle,
    /// As `Idle`, with the outcome of all the steps since the job was last idle.
    Settled(JobKind, Outcome),
    Worked,
    /// As `Worked`, and the next job in the list gets a step too.
    Shared,
    Told(News),
    Pause(Duration),
    Finished(JobKind, Outcome),
}

#[derive(Clone, Copy, PartialEq)]
pub enum News {
    Started(JobKind),
    Repaired { blocks: u64 },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum JobRequest {
    Scrub { limit_bytes_per_second: Option<u64>, oldest_percent: Option<u8> },
    Restripe { code: Option<String> },
    Remove { disk: OsString },
    Seal,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum JobKind {
    /// Catching up, replacing, and copying metadata. It starts by itself.
    Rebuild,
    Scrub,
    Restripe,
    Remove,
    Seal,
    /// Freeing what deleted snapshots held. It starts by itself.
    Delete,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct JobStatus {
    pub kind: JobKind,
    pub done_bytes: u64,
    pub total_bytes: u64,
    /// Why the job cannot go on now.
    pub waiting: Option<String>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Outcome {
    pub checked_bytes: u64,
    pub repaired_blocks: u64,
    pub lost_blocks: u64,
    /// The paths of the members that were absent or behind during some of a scrub.
    #[serde(default)]
    pub unchecked_disks: Vec<String>,
    pub failure: Option<String>,
}

/// The fields of an outcome that the disk format has.
pub mod stored_outcome {
    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    use super::Outcome;

    pub fn serialize<S: Serializer>(it: &Outcome, serializer: S) -> Result<S::Ok, S::Error> {
        (it.checked_bytes, it.repaired_blocks, it.lost_blocks, &it.failure).serialize(serializer)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Outcome, D::Error> {
        let (checked_bytes, repaired_blocks, lost_blocks, failure) =
            Deserialize::deserialize(deserializer)?;
        Ok(Outcome { checked_bytes, repaired_blocks, lost_blocks, failure, ..Outcome::default() })
    }
}

impl JobRequest {
    pub fn kind(&self) -> JobKind {
        match self {
            JobRequest::Scrub { .. } => JobKind::Scrub,
            JobRequest::Restripe { .. } => JobKind::Restripe,
            JobRequest::Remove { .. } => JobKind::Remove,
            JobRequest::Seal => JobKind::Seal,
        }
    }
}

impl JobKind {
    /// A rebuild is not among them: the pool needs it to be safe.
    pub const CANCELLABLE: [JobKind; 4] =
        [JobKind::Scrub, JobKind::Restripe, JobKind::Remove, JobKind::Seal];

    pub fn name(self) -> &'static str {
        match self {
            JobKind::Rebuild => "rebuild",
            JobKind::Scrub => "scrub",
            JobKind::Restripe => "restripe",
            JobKind::Remove => "remove",
            JobKind::Seal => "seal",
            JobKind::Delete => "delete",
        }
    }
}
