//! Sealing a grid. The superparity disk is simply behind, and the rebuild catches it up.

use super::job::{Gauge, Job, JobKind, JobRequest, JobStatus, Outcome, Stride, Turn};
use crate::error::{Result, refuse};
use crate::meta::Changes;
use crate::pool::Pool;
use crate::volume::{Settings, Superparity};

/// All its state is in the pool's settings.
pub struct Seal;

fn is_sealing(pool: &Pool) -> bool {
    pool.volume().settings().superparity == Superparity::Sealing
}

impl Job for Seal {
    fn resume(_: &Pool) -> Seal {
        Seal
    }

    fn start(&mut self, pool: &Pool, request: &JobRequest) -> Result<()> {
        let JobRequest::Seal = request else { return Ok(()) };
        let (volume, disks) = (pool.volume(), pool.disks());
        let committer = volume.lock()?;
        let settings = volume.settings();
        volume.require_sealable(&settings)?;
        if settings.superparity != Superparity::Unsealed {
            return Ok(());
        }
        if disks.redundancy().dormant.is_some_and(|id| disks.drive(id).is_none()) {
            refuse!("the superparity disk is absent; bring it back or replace it, then seal");
        }
        let settings = Settings { superparity: Superparity::Sealing, ..settings };
        committer.change_settings(settings, |_| Changes::new())?;
        committer.commit_all()
    }

    /// Comes when the rebuild has no work, and ends the job if the superparity is complete.
    fn step(&mut self, pool: &Pool, _: Turn) -> Result<Stride> {
        if !is_sealing(pool) {
            return Ok(Stride::Idle);
        }
        let (volume, disks) = (pool.volume(), pool.disks());
        let committer = volume.lock()?;
        committer.commit_all()?;
        let complete = |id| disks.drive(id).is_some() && !volume.backlog().contains_key(&id);
        if !is_sealing(pool) || !disks.redundancy().dormant.is_some_and(complete) {
            return Ok(Stride::Idle);
        }
        let settings = Settings { superparity: Superparity::Sealed, ..volume.settings() };
        committer.change_settings(settings, |_| Changes::new())?;
        committer.empty_journal()?;
        Ok(Stride::Finished(JobKind::Seal, Outcome::default()))
    }

    fn status(&self) -> Gauge {
        Box::new(|pool| {
            let disk = pool.disks().redundancy().dormant.filter(|_| is_sealing(pool))?;
            let backlog = pool.volume().backlog().get(&disk).copied().unwrap_or_default();
            let is_absent = pool.disks().drive(disk).is_none();
            Some(JobStatus {
                kind: JobKind::Seal,
                done_bytes: backlog.peak_bytes - backlog.bytes,
                total_bytes: backlog.peak_bytes,
                waiting: is_absent.then(|| "the superparity disk is absent".to_owned()),
            })
        })
    }

    fn cancel(&mut self, pool: &Pool, kind: JobKind) -> Result<Option<Outcome>> {
        if kind != JobKind::Seal || !is_sealing(pool) {
            return Ok(None);
        }
        pool.volume().unseal().map(|()| Some(Outcome::default()))
    }
}
