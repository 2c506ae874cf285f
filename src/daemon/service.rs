//! An open pool with its threads running, and what each request does to it.
//!
//! A daemon has one, and so has a command that works on an unmounted pool.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use parking_lot::RwLock;

use super::damage::DamageNames;
use super::drivers::Drivers;
use super::snapshots;
use super::transfer::Sessions;
use crate::control::{DamagedFiles, Progress, Reply, Report, Request, Tell};
use crate::fs::Filesystem;
use crate::pool::{DiskState, Pool};
use crate::repair::{JobKind, Repair};
use crate::text::plain;

pub(crate) struct Service {
    pool: Arc<Pool>,
    /// Missing only if the pool has lost too much to have one.
    filesystem: Option<Arc<Filesystem>>,
    repair: Arc<Repair>,
    damage: Arc<DamageNames>,
    transfers: Sessions,
    /// `None` once closed. Requests that change the pool hold this, so that closing waits for them.
    drivers: RwLock<Option<Drivers>>,
}

impl Service {
    pub fn start(pool: Arc<Pool>, filesystem: Option<Arc<Filesystem>>) -> Result<Service> {
        let service = Service::still(pool, filesystem);
        *service.drivers.write() = Some(Drivers::start(&service.pool, &service.repair)?);
        Ok(service)
    }

    /// With no threads: good only for looking.
    pub fn still(pool: Arc<Pool>, filesystem: Option<Arc<Filesystem>>) -> Service {
        Service {
            repair: Arc::new(Repair::new(pool.clone())),
            pool,
            filesystem,
            damage: Arc::default(),
            transfers: Sessions::default(),
            drivers: RwLock::new(Some(Drivers::default())),
        }
    }

    pub fn pool(&self) -> &Arc<Pool> {
        &self.pool
    }

    pub fn filesystem(&self) -> Result<&Arc<Filesystem>> {
        self.filesystem.as_ref().context("the pool's files cannot be read; see `twillfs status`")
    }

    pub(super) fn transfers(&self) -> &Sessions {
        &self.transfers
    }

    /// Makes everything durable and releases the disks.
    pub fn close(&self) -> Result<()> {
        self.transfers.close();
        let Some(drivers) = self.drivers.write().take() else {
            return Ok(());
        };
        drop(drivers);
        Ok(self.pool.close()?)
    }

    pub fn handle(&self, request: Request, tell: Tell<'_>) -> Result<Reply> {
        match request {
            Request::Status { patient } => Ok(Reply::Status(Box::new(self.report(patient)))),
            Request::Snapshot(request) => snapshots::handle(self, request, tell),
            request => self.while_open(|| self.command(request)),
        }
    }

    /// Closing waits for `work`, so long work goes in steps, and none waits for a caller.
    pub fn while_open<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let drivers = self.drivers.read();
        ensure!(
            drivers.is_some(),
            "the pool was unmounted; mount it again, and any job will resume"
        );
        work()
    }

    fn command(&self, request: Request) -> Result<Reply> {
        match request {
            Request::Sync => self.pool.volume().sync()?,
            Request::SetReadOnly(read_only) => self.pool.volume().set_read_only(read_only)?,
            Request::Offline { disk } => self.pool.offline(&disk)?,
            Request::Online { path } => self.pool.online(&self.disk_path(path)?)?,
            Request::Add { path } => {
                return Ok(Reply::Notes(self.pool.add(&self.disk_path(path)?)?));
            }
            Request::AddMetadata { path } => {
                return Ok(Reply::Notes(self.pool.add_metadata_disk(&self.disk_path(path)?)?));
            }
            Request::AddSpare { path, role } => {
                return Ok(Reply::Notes(self.pool.add_spare(&self.disk_path(path)?, role)?));
            }
            Request::RemoveSpare { disk } => self.pool.remove_spare(&disk)?,
            Request::Replace { old, new } => {
                let new = self.disk_path(new)?;
                self.pool.replace(&old, &new)?;
                return Ok(Reply::Notes(Vec::from_iter(self.pool.shared_device_warning(&new))));
            }
            Request::ClearErrors { disk } => self.pool.clear_errors(disk.as_deref())?,
            Request::Unseal => self.pool.volume().unseal()?,
            Request::SetCompression(setting) => self.pool.volume().set_compression(setting)?,
            Request::SetReplica(is_replica) => self.filesystem()?.set_replica(is_replica)?,
            Request::Envelope => {
                let (pool, envelope) = self.pool.envelope()?;
                return Ok(Reply::Envelope { pool, envelope });
            }
            Request::ChangeEnvelope { old, new } => {
                return Ok(Reply::Notes(self.pool.change_envelope(&old, new)?));
            }
            Request::Start(job) => self.repair.start(job)?,
            Request::Cancel(kind) => self.repair.cancel(kind)?,
            Request::Progress(kind) => return Ok(Reply::Progress(self.progress(kind))),
            Request::Status { .. }
            | Request::Snapshot(_)
            | Request::Transfer(_)
            | Request::Close => {
                bail!("the pool is not mounted")
            }
        }
        Ok(Reply::Done)
    }

    fn report(&self, patient: bool) -> Report {
        let mut status = self.pool.status();
        let damaged_files = match &self.filesystem {
            Some(filesystem) => self.damage.find(filesystem, &mut status, patient),
            None => DamagedFiles { paths: Vec::new(), partial: !status.damaged_inodes.is_empty() },
        };
        // After any disk's arrival the rebuild looks for work, which is no news unless it finds some.
        let is_behind = status.disks.iter().any(|disk| disk.state == DiskState::Rebuilding);
        let mut jobs = self.repair.jobs();
        jobs.retain(|job| job.kind != JobKind::Rebuild || is_behind);
        let incoming = self.filesystem.as_ref().and_then(|filesystem| filesystem.incoming());
        let retained = snapshots::retained(self.pool.volume());
        let replicas = self.pool.volume().replicas().unwrap_or_default();
        let replicas = replicas.into_iter().map(|(_, replica)| replica).collect();
        Report { status, jobs, damaged_files, incoming, retained, replicas }
    }

    fn progress(&self, kind: JobKind) -> Progress {
        match self.repair.jobs().into_iter().find(|job| job.kind == kind) {
            Some(job) => Progress::Running(job),
            None => Progress::Finished(self.repair.outcome(kind)),
        }
    }

    /// Checks a place for a disk against the members, which only the open pool knows.
    fn disk_path(&self, path: OsString) -> Result<PathBuf> {
        let name = plain(&path);
        let new = Path::new(&name);
        ensure!(new.is_absolute(), "{name} is not an absolute path");
        for disk in self.pool.status().paths() {
            let member = Path::new(disk);
            ensure!(
                new == member || !(new.starts_with(member) || member.starts_with(new)),
                "{name} and the member {disk} are one inside the other; give each disk a directory \
                 of its own"
            );
        }
        Ok(path.into())
    }
}
