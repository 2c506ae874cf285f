//! What goes wrong with drives. Any harm may hit any of them, but only t between two mendings.

use std::ffi::OsString;

use super::world::{Check, Violation, World, require};
use crate::disk::FileId;
use crate::disk::sim::{Ailments, DriveId, Files, SimHost};

impl World {
    pub fn drives(&self) -> Vec<DriveId> {
        self.places.keys().copied().collect()
    }

    pub fn hurt_drives(&self) -> Vec<DriveId> {
        self.drives().into_iter().filter(|drive| self.hurt.contains(&self.places[drive])).collect()
    }

    /// A drive that may be harmed, which from now on counts as hurt.
    pub fn choose_victim(&mut self) -> Option<DriveId> {
        if self.hurt.len() > self.budget {
            return None;
        }
        let drives = if self.hurt.len() < self.budget { self.drives() } else { self.hurt_drives() };
        let drive = self.rng.choice(drives)?;
        self.hurt.insert(self.places[&drive]);
        self.unsound.insert(self.places[&drive]);
        self.ever_hurt.insert(drive);
        Some(drive)
    }

    pub fn harm(&mut self) -> Check {
        let unsound = self.unsound.clone();
        let Some(drive) = self.choose_victim() else { return Ok(()) };
        let count = self.rng.u32(1..4);
        let (host, rig) = (self.host.clone(), self.rig.clone());
        let ail = |change: &dyn Fn(&mut Ailments)| {
            host.with_drive(drive, |drive| change(&mut drive.ailments));
        };
        let (event, ()) = match self.rng.u8(..18) {
            0..2 => ("unmount", host.unmount(drive)),
            2..4 => ("pull", host.pull(drive)),
            4 => ("offline", drop(rig.pool.offline(&OsString::from(SimHost::home(drive))))),
            5 => ("dead drive", ail(&|ailments| ailments.dead = true)),
            6 => ("read-only drive", ail(&|ailments| ailments.read_only = true)),
            7 => ("failing writes", ail(&|ailments| ailments.failing_writes = count)),
            8 => ("failing flushes", ail(&|ailments| ailments.failing_flushes = count)),
            9 => {
                (self.is_tight, self.unsound) = (true, unsound);
                let fill = |drive: &mut crate::disk::sim::Drive| {
                    drive.foreign_bytes = drive.capacity_bytes;
                };
                ("filled by others", host.with_drive(drive, fill))
            }
            _ => (self.harm_silently(drive, count), ()),
        };
        self.note(event, drive);
        Ok(())
    }

    fn harm_silently(&mut self, id: DriveId, count: u32) -> &'static str {
        self.needs_scrub = true;
        let (rng, old_copies) = (&mut self.rng, &mut self.old_copies);
        self.host.with_drive(id, |drive| {
            let pages = drive.written_pages(|_| true);
            let wanted = [1, 5, pages.len() / 4][rng.usize(..3)];
            let pages: Vec<(FileId, u64)> = rng.choose_multiple(pages, wanted);
            let file = rng.choice(Vec::from_iter(drive.files.keys().copied()));
            match (rng.u8(..10), file) {
                (0, _) => {
                    drive.ailments.bad_pages.extend(pages);
                    "unreadable pages"
                }
                (1, _) => {
                    drive.ailments.lost_writes = count;
                    "lost writes"
                }
                (2, _) => {
                    drive.ailments.misdirected_writes = count;
                    "misdirected writes"
                }
                (3, Some(file)) => {
                    drive.files.remove(&file);
                    "deleted file"
                }
                (4, Some(file)) => {
                    let file = drive.files.get_mut(&file).expect("it was listed");
                    file.truncate(rng.u64(..=file.length_bytes()));
                    "truncated file"
                }
                (5, _) => {
                    drive.replace_files(Files::new());
                    "wiped drive"
                }
                (6..8, _) if old_copies.contains_key(&id) => {
                    drive.replace_files(old_copies[&id].clone());
                    "restored from an old copy"
                }
                _ => {
                    for (file, offset) in pages {
                        let reach = if rng.bool() { 64 } else { 4096 };
                        drive.rot(file, offset + rng.u64(..reach));
                    }
                    "rot"
                }
            }
        })
    }

    /// Plugs a drive in again, free of all that is not on its medium.
    pub fn cure(&mut self, drive: DriveId) {
        self.host.mount(drive, &SimHost::home(drive));
        self.host.with_drive(drive, |drive| {
            let bad_pages = std::mem::take(&mut drive.ailments.bad_pages);
            (drive.ailments, drive.foreign_bytes) =
                (Ailments { bad_pages, ..Default::default() }, 0);
        });
    }

    /// Returns a drive, which stays hurt: it may leave again before it has caught up.
    pub fn bring_back(&mut self) -> Check {
        let drives = self.drives();
        if let Some(drive) = self.rng.choice(drives) {
            let copy = self.host.with_drive(drive, |drive| drive.files.clone());
            self.old_copies.insert(drive, copy);
        }
        let hurt = self.hurt_drives();
        let Some(drive) = self.rng.choice(hurt) else { return Ok(()) };
        self.note("bring back", drive);
        self.cure(drive);
        if self.rng.bool() {
            // Refused if the drive has lost its label.
            let _ = self.rig.pool.online(&SimHost::home(drive));
        }
        Ok(())
    }

    /// Takes away more drives than the pool survives. All must be well when they return.
    pub fn lose_too_many(&mut self) -> Check {
        if !self.hurt.is_empty() {
            return Ok(());
        }
        let drives = self.drives();
        let count = self.rng.usize(self.budget + 1..=drives.len());
        let lost = self.rng.choose_multiple(drives, count);
        self.note("outage", &lost);
        self.outage = true;
        for drive in lost {
            self.hurt.insert(self.places[&drive]);
            self.unsound.insert(self.places[&drive]);
            self.ever_hurt.insert(drive);
            if self.rng.bool() { self.host.pull(drive) } else { self.host.unmount(drive) }
        }
        for _ in 0..self.rng.u8(1..10) {
            let steps = [Self::change_contents, Self::read, Self::sync, Self::pass_time];
            steps[self.rng.usize(..steps.len())](self)?;
        }
        if self.one_in(4) || self.host.has_stopped() {
            return self.crash();
        }
        self.drives().into_iter().for_each(|drive| self.cure(drive));
        self.rig.settle();
        self.outage = false;
        let available = self.rig.pool.disks().is_available();
        require!(Conduct, available || self.is_excused(), "the drives were not taken back");
        self.check_all()
    }
}
