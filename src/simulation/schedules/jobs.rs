//! What an administrator does: starts jobs, and makes the pool whole again.

use std::ffi::OsString;
use std::time::Duration;

use super::world::{Check, Violation, World, require};
use crate::code::{Code, CodeName};
use crate::disk::FileId;
use crate::disk::sim::{DriveId, SimHost};
use crate::error::Error;
use crate::pool::{DiskState, DiskStatus, PoolState, Status};
use crate::repair::{JobKind, JobRequest, Outcome};
use crate::volume::Superparity;

const MOST_DRIVES: usize = 14;

fn drive_of(disk: &DiskStatus) -> DriveId {
    disk.path.rsplit('/').next().and_then(|name| name.parse().ok()).expect("drives stay at home")
}

impl World {
    pub fn start_job(&mut self) -> Check {
        self.tend_spares()?;
        let rig = self.rig.clone();
        let disks = rig.pool.status().disks;
        let disk = disks[self.rng.usize(..disks.len())].clone();
        let superparity = rig.pool.volume().settings().superparity;
        let (event, result) = match self.rng.u8(..10) {
            0..6 if superparity == Superparity::Unsealed => {
                ("seal", rig.repair.start(JobRequest::Seal))
            }
            0..8 if superparity.locks_files() && self.hurt.len() <= 2 => {
                self.budget = 2;
                ("unseal", rig.pool.volume().unseal())
            }
            0..2 | 8 if disks.len() < MOST_DRIVES && self.uses_fast_disks && self.rng.bool() => {
                let drive = self.new_drive(None);
                ("add a metadata disk", rig.pool.add_metadata_disk(&SimHost::home(drive)).map(drop))
            }
            0..2 if disks.len() < MOST_DRIVES => {
                let drive = self.new_drive(None);
                ("add", rig.pool.add(&SimHost::home(drive)).map(drop))
            }
            2..4 => {
                let event = if disk.is_metadata_disk { "remove a metadata disk" } else { "remove" };
                (event, rig.repair.start(JobRequest::Remove { disk: disk.id.into() }))
            }
            4..6 => {
                let code = self
                    .choose_code(rig.pool.disks().data_disks().len())
                    .map(|name| name.to_string());
                ("restripe", rig.repair.start(JobRequest::Restripe { code }))
            }
            6 => match self.choose_victim() {
                Some(drive) => ("replace", self.replace(SimHost::home(drive).into(), drive)),
                None => return Ok(()),
            },
            7 => match self.rng.choice(rig.repair.jobs()) {
                Some(job) => ("cancel", rig.repair.cancel(job.kind)),
                None => return Ok(()),
            },
            _ => {
                let oldest_percent = self.rng.bool().then(|| self.rng.u8(1..100));
                (
                    "scrub",
                    rig.repair
                        .start(JobRequest::Scrub { limit_bytes_per_second: None, oldest_percent }),
                )
            }
        };
        match result {
            Ok(()) => self.note(event, disk.path),
            Err(Error::Refused(reason)) => log::debug!("{event} was refused: {reason}"),
            Err(error) => require!(Conduct, self.is_excused(), "{event} failed: {error:?}"),
        }
        Ok(())
    }

    /// A code that survives the drives that are hurt already, or None to keep the pool's.
    fn choose_code(&mut self, disks: usize) -> Option<CodeName> {
        let mut names = CodeName::fitting(disks).ok()?;
        names.retain(|name| !name.is_grid() && !self.rig.pool.volume().settings().is_grid());
        let name = self.rng.choice(names).filter(|_| !self.one_in(3))?;
        let tolerance = Code::get(&name, disks).ok()?.tolerance();
        if tolerance < self.hurt.len() {
            return None;
        }
        log::debug!("the new code is {name}");
        self.budget = self.budget.min(tolerance);
        self.least_tolerance = self.least_tolerance.min(tolerance);
        Some(name)
    }

    pub fn new_drive(&mut self, replacing: Option<DriveId>) -> DriveId {
        let capacity = |drive| self.host.with_drive(drive, |drive| drive.capacity_bytes);
        let drives = self.drives();
        let model = replacing.or(self.rng.choice(drives)).expect("there are drives");
        let drive = self.host.add_drive(capacity(model));
        self.places.insert(drive, replacing.map_or(drive, |old| self.places[&old]));
        drive
    }

    fn replace(&mut self, name: OsString, old: DriveId) -> Result<(), Error> {
        let new = self.new_drive(Some(old));
        log::debug!("replacing drive {old} with {new}");
        self.rig.pool.replace(&name, &SimHost::home(new))
    }

    /// Brings back or replaces every drive, and requires that the pool becomes whole.
    pub fn mend(&mut self) -> Check {
        self.note("mend", self.hurt.clone());
        let result = self.make_whole();
        if self.host.has_stopped() {
            return Ok(());
        }
        result?;
        let status = self.rig.pool.status();
        require!(Data, status.state != PoolState::Failed, "the mended pool failed: {status:?}");
        require!(Conduct, status.state == PoolState::Healthy, "the pool did not heal: {status:?}");
        require!(Conduct, status.can_lose >= self.least_tolerance, "too weak: {status:?}");
        for disk in status.disks.iter().filter(|disk| !self.ever_hurt.contains(&drive_of(disk))) {
            let errors = disk.checksum_errors + disk.read_errors;
            require!(Conduct, errors == 0, "a sound drive was blamed: {disk:?}");
        }
        self.check_metadata_disks(&status)?;
        if self.rig.pool.volume().wanted_copies() > 4 {
            let is_flagged = status.features.iter().any(|name| name == "cauchy-codes");
            require!(Conduct, is_flagged, "a Cauchy code lacks its flag: {status:?}");
            self.note("mend with a Cauchy code", ());
        }
        let spares = self.check_spares(&status)?;
        for drive in self.drives().into_iter().filter(|drive| !spares.contains(drive)) {
            if !status.disks.iter().any(|disk| drive_of(disk) == drive) {
                require!(Conduct, !self.host.is_in_use(drive), "drive {drive} was not released");
                self.host.unmount(drive);
                self.places.remove(&drive);
            }
        }
        self.hurt.clear();
        self.unsound.clear();
        (self.budget, self.needs_scrub) = (status.can_lose, false);
        Ok(())
    }

    /// In a whole pool they have no band, and as many of the copies as they can.
    fn check_metadata_disks(&mut self, status: &Status) -> Check {
        let fast: Vec<_> = status.disks.iter().filter(|disk| disk.is_metadata_disk).collect();
        for drive in fast.iter().map(|disk| drive_of(disk)) {
            let is_band = |file: &FileId| matches!(file, FileId::Band(_));
            let has_band = self.host.with_drive(drive, |drive| drive.files.keys().any(is_band));
            require!(Conduct, !has_band, "metadata disk {drive} has a band");
            if self.hurt.contains(&self.places[&drive]) {
                self.note("metadata disk mended", drive);
            }
        }
        let is_flagged = status.features.iter().any(|name| name == "metadata-disks");
        require!(Conduct, is_flagged != fast.is_empty(), "the flag is wrong: {status:?}");
        let roomy = fast.iter().filter(|disk| disk.warning.is_none()).count();
        let due = roomy.min(self.rig.pool.volume().wanted_copies());
        require!(Conduct, status.fast_copies() >= due, "a metadata disk lies idle: {status:?}");
        Ok(())
    }

    fn make_whole(&mut self) -> Check {
        self.drives().into_iter().for_each(|drive| self.cure(drive));
        self.restore_members()?;
        if self.needs_scrub {
            // The scrub may find that a drive is worse than was known, which takes another round.
            for _ in 0..3 {
                let outcome = self.scrub()?;
                require!(Data, outcome.lost_blocks == 0, "a scrub found losses: {outcome:?}");
                let healthy = self.rig.pool.status().state == PoolState::Healthy;
                self.restore_members()?;
                if healthy {
                    break;
                }
            }
        }
        if self.one_in(2) {
            let outcome = self.scrub()?;
            require!(Data, outcome.lost_blocks == 0, "a scrub found losses: {outcome:?}");
            require!(Conduct, outcome.repaired_blocks == 0, "harm was left behind: {outcome:?}");
        }
        Ok(())
    }

    fn restore_members(&mut self) -> Check {
        let rig = self.rig.clone();
        for last_round in [false, false, true] {
            // A rebuild that found its disk full rests for up to this long.
            self.host.advance(Duration::from_secs(3600));
            // An idle pool touches no disk, so it takes a `status` to see that one has room again.
            rig.pool.volume().measure();
            rig.settle();
            let mut absent = rig.pool.status().disks;
            if absent.iter().any(|disk| disk.state == DiskState::Rebuilding) {
                // A pass that began while the disk was full ends in one more rest.
                self.host.advance(Duration::from_secs(3600));
                rig.settle();
            }
            absent.retain(|disk| !matches!(disk.state, DiskState::Online | DiskState::Rebuilding));
            // A spare may have stepped in meanwhile.
            absent.retain(|disk| rig.pool.find_member(disk.id.as_ref()).is_ok());
            if absent.is_empty() || self.host.has_stopped() {
                return Ok(());
            }
            for disk in absent {
                let drive = drive_of(&disk);
                require!(Conduct, self.hurt.contains(&self.places[&drive]), "dropped {disk:?}");
                let discard = self.hurt.len() <= self.budget && (last_round || self.one_in(3));
                if discard || rig.pool.online(&SimHost::home(drive)).is_err() {
                    self.host.pull(drive);
                    let replaced = self.replace(disk.id.into(), drive);
                    require!(Conduct, replaced.is_ok(), "cannot replace {drive}: {replaced:?}");
                    self.note("replace", drive);
                }
            }
        }
        rig.settle();
        Ok(())
    }

    fn scrub(&mut self) -> Check<Outcome> {
        self.note("scrub", ());
        let scrub = JobRequest::Scrub { limit_bytes_per_second: None, oldest_percent: None };
        let started = self.rig.repair.start(scrub);
        self.rig.settle();
        let outcome = started.ok().and_then(|()| self.rig.repair.outcome(JobKind::Scrub));
        outcome.ok_or_else(|| Violation::Conduct("a scrub did not run".to_owned()))
    }
}
