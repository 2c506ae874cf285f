//! Stopping the machine, mounting again, and judging what is there.

use std::rc::Rc;

use super::model::Model;
use super::world::{Check, Violation, World, require};
use crate::pool::Options;
use crate::simulation::rig::Rig;

impl World {
    /// Makes one of the coming writes or flushes the last.
    pub fn plan_crash(&mut self) -> Check {
        let reach = [8, 30, 150][self.rng.usize(..3)];
        let calls = self.rng.u64(..reach);
        log::debug!("the machine stops after {calls} calls");
        self.host.stop_after(calls);
        Ok(())
    }

    pub fn remount(&mut self) -> Check {
        self.note("unmount the pool", ());
        match self.rig.pool.close() {
            Ok(()) => self.acknowledge(),
            Err(error) => require!(Data, self.is_excused(), "unmounting failed: {error:?}"),
        }
        self.restart()
    }

    pub fn crash(&mut self) -> Check {
        let event = if self.rig.repair.jobs().is_empty() { "crash" } else { "crash in repair" };
        self.note(event, ());
        self.restart()
    }

    fn restart(&mut self) -> Check {
        self.count_io();
        loop {
            if self.one_in(4) {
                self.host.kill()
            } else {
                self.host.cut_power(None)
            }
            if std::mem::take(&mut self.outage) {
                self.drives().into_iter().for_each(|drive| self.cure(drive));
            }
            for _ in 0..self.rng.u8(..5) {
                if let Some(drive) = self.choose_victim() {
                    log::debug!("drive {drive} is withheld");
                    self.host.pull(drive);
                }
            }
            if self.one_in(4) {
                self.plan_crash()?;
            }
            let mounted = self.mount();
            if !self.host.has_stopped() {
                return mounted;
            }
            self.note("crash in recovery", ());
        }
    }

    fn mount(&mut self) -> Check {
        let mut rig = self.open(false)?;
        if !rig.pool.volume().may_write() {
            // It warns that the live files are part old and part new.
            if rig.fs.landing_warning().is_none() {
                self.judge(&rig)?;
            }
            let (status, warnings) = (rig.pool.status(), rig.pool.warnings());
            let is_minority =
                status.data_disks().count() <= 2 * status.tolerance.max(self.hurt.len());
            let is_in_doubt = is_minority && !warnings.concat().contains("no room");
            require!(Conduct, is_in_doubt, "the mount is read-only: {warnings:?}");
            self.host.kill();
            self.note("forced mount", warnings);
            rig = self.open(true)?;
        }
        if !rig.pool.disks().absent().is_empty() {
            self.note("mount without disks", rig.pool.disks().absent());
        }
        if rig.pool.volume().can_fold() {
            self.note("mount with deferred overwrites", ());
        }
        if rig.pool.volume().is_deleting_snapshots() {
            self.note("mount while snapshots are deleted", ());
        }
        if rig.pool.volume().sharing().is_ok_and(|sharing| sharing.saved_bytes > 0) {
            self.note("mount with clones", ());
        }
        if rig.pool.volume().compressed().is_ok_and(|found| found.stored_bytes > 0) {
            self.note("mount with chunks", ());
        }
        let found = self.judge(&rig)?;
        self.snapshots.settle(&rig.fs);
        if found != *self.model() {
            self.note("changes rolled back", ());
        }
        // What a writable mount has shown must stay, whichever drives return.
        (self.history, self.rig) = (vec![found], Rc::new(rig));
        Ok(())
    }

    fn open(&mut self, force: bool) -> Check<Rig> {
        let mut drives = self.drives();
        loop {
            self.rng.shuffle(&mut drives);
            let (omit, spare_after) = (self.omit, self.spare_after);
            let options = Options { force, omit, spare_after, ..Options::default() };
            match Rig::open(&self.host, &drives, options) {
                Ok(rig) => return Ok(rig),
                // As the message says, list one half only: the one that was forced.
                Err(error)
                    if error.to_string().contains("diverged")
                        && drives.len() > self.drives().len() - self.hurt_drives().len() =>
                {
                    drives.retain(|drive| !self.hurt_drives().contains(drive));
                }
                Err(error) => return Err(Violation::Data(format!("cannot mount: {error:?}"))),
            }
        }
    }

    /// The pool must be as it was after some operation since the last acknowledged one.
    fn judge(&self, rig: &Rig) -> Check<Model> {
        let unreadable = |error| Violation::Data(format!("cannot read after a restart: {error:?}"));
        let found = Model::observe(&rig.fs).map_err(unreadable)?;
        if let Some(difference) = self.snapshots.judge(&rig.fs).map_err(unreadable)? {
            return Err(Violation::Data(format!("after a restart the pool {difference}")));
        }
        let mut differences = Vec::new();
        for start in (0..self.history.len()).rev() {
            match found.difference(&self.history[start..]) {
                Some(difference) => differences.push(difference),
                None => return Ok(found),
            }
        }
        differences.dedup();
        Err(Violation::Data(format!(
            "after a restart the pool is in no past state: {differences:?}"
        )))
    }
}
