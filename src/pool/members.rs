//! Changing which disks are in the pool, and which are in use.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::path::Path;
use std::sync::Arc;

use super::Pool;
use super::assemble::{self, Labelled};
use super::attach::{TAKEN_OFFLINE, attach};
use super::blank::{self, SMALLEST_DISK_BYTES};
use super::claim::require_unclaimed;
use crate::code::MAX_DISKS;
use crate::disk::label::{Found, Identity};
use crate::disk::{Candidate, DiskId, Drive, Lane, Member, Probe, Role, Standing};
use crate::error::{Error, Result, refuse};
use crate::text::plain;
use crate::volume::Committer;

impl Pool {
    /// The member that a user means by a path or an id.
    pub fn find_member(&self, name: &OsStr) -> Result<Member> {
        let (members, online) = (self.disks.staying_members(), self.disks.online());
        let named: Vec<&Member> =
            members.iter().filter(|member| member.identity.goes_by(name)).collect();
        match named[..] {
            [member] => Ok(member.clone()),
            [] if self.find_spare(name).is_some() => {
                refuse!("{} is a spare, and no member; `twillfs remove` releases it", plain(name))
            }
            [] => refuse!(
                "{} is not a disk of this pool; `twillfs status` lists their paths and ids",
                plain(name)
            ),
            _ => {
                let choices = named.iter().map(|member| {
                    let state = if online.contains(&member.id) { "present" } else { "absent" };
                    format!("{} ({state})", member.identity.name())
                });
                let choices = choices.collect::<Vec<_>>().join(" or ");
                refuse!(
                    "more than one disk was last seen at {}; give the id {choices}",
                    plain(name)
                )
            }
        }
    }

    /// Releases a disk, if the pool can do without it.
    pub fn offline(&self, disk: &OsStr) -> Result<()> {
        let _committer = self.volume.lock_even_if_read_only();
        let member = self.find_member(disk)?;
        // A disk that has just returned makes up for this one only once the labels say so.
        self.record_members()?;
        let (this, others) = (BTreeSet::from([member.id]), self.volume.impaired());
        let needed = !self.disks.redundancy().survives(&(&others | &this))
            || self.disks.holders() == this
            || self.disks.is_last_witness(member.id);
        if needed && self.disks.drive(member.id).is_some() {
            refuse!(
                "the pool cannot do without {} while {} are absent or catching up; bring those back first",
                plain(member.identity.path()),
                self.disks.paths(&(&others - &this))
            );
        }
        self.disks.detach(member.id, Standing::Offline, TAKEN_OFFLINE);
        self.disks.release_faulted(member.id);
        self.record_members()
    }

    /// Takes a member back, wherever it now is.
    pub fn online(&self, path: &Path) -> Result<()> {
        let _searching = self.claim_path(path);
        if self.ready_spare_at(path).is_some() {
            return Ok(());
        }
        let committer = self.volume.lock_even_if_read_only();
        let here = self.disks.select(|member, _| member.identity.path() == path);
        here.into_iter().for_each(|id| self.disks.release_faulted(id));
        let disk = Labelled::new(self.probe(path)?).map_err(|error| {
            Error::Refused(format!(
                "{error}; mount the disk there, or rebuild it with `twillfs replace`"
            ))
        })?;
        if self.is_spare(&disk) {
            return self.welcome_spare(disk).and_then(|()| self.record_members());
        }
        if let Some(id) = self.successor_of(&disk) {
            self.welcome_predecessor(&committer, id, disk);
            return Ok(());
        }
        if let Some(id) = disk.former_place(&self.disks.roster()) {
            return self.change_predecessor(&committer, id, disk);
        }
        let member = self.recognise(&disk)?;
        if self.disks.drive(member.id).is_some() {
            if member.identity.path() == path {
                // A rebuild that is stuck tries again now.
                committer.note_arrival();
                return Ok(());
            }
            refuse!(
                "{} is a clone of {}, which is in use; leave it out, or if the disk has moved, run `twillfs offline` on its old path first",
                plain(path),
                plain(member.identity.path())
            );
        }
        require_unclaimed(&disk.candidate)?;
        if !disk.candidate.locked {
            refuse!(
                "{} is still busy with an earlier request or another program; try again later",
                plain(path)
            );
        }
        self.welcome(&committer, member.id, disk);
        self.record_members()?;
        match self.disks.link(member.id).reason {
            Some(reason) => {
                refuse!("{} failed again: {reason}; use `twillfs replace`", plain(path))
            }
            None => Ok(()),
        }
    }

    /// The member that a labelled disk is.
    pub(super) fn recognise(&self, disk: &Labelled) -> Result<Member> {
        let (roster, path) = (self.disks.roster(), plain(&disk.candidate.path));
        if disk.label.roster.pool != roster.pool {
            refuse!("{path} belongs to another pool; leave it out");
        }
        let Some(member) = roster.by_serial(disk.label.serial) else {
            refuse!("{path} is no longer a member of this pool; empty it and use `twillfs add`");
        };
        if roster.diverged_from(&disk.label.roster) {
            refuse!("{}", assemble::diverged(&path));
        }
        Ok(member.clone())
    }

    pub(super) fn welcome(&self, committer: &Committer<'_>, id: DiskId, disk: Labelled) {
        attach(&self.disks, id, disk);
        committer.note_arrival();
    }

    /// Grows the pool. Returns what the user should know.
    pub fn add(&self, path: &Path) -> Result<Vec<String>> {
        let _searching = self.claim_path(path);
        let committer = self.volume.lock()?;
        self.volume.require_no_grid("add a disk to")?;
        self.enrol(&committer, path, Role::Data, SMALLEST_DISK_BYTES)?;
        // Bands that were made ahead of a writer would keep new data off the disk.
        if let Err(error) = committer.reclaim() {
            log::warn!("new data may fill some old bands first: {error}");
        }

        let mut notes = Vec::from_iter(self.shared_device_warning(path));
        let (chosen, count) = (self.volume.settings().code, self.disks.data_disks().len());
        if let Some(code) = self
            .volume
            .code_for(count)
            .filter(|code| chosen.parse().is_ok_and(|chosen| *code.name() != chosen))
        {
            notes.push(format!(
                "{chosen} does not fit {count} disks, so new data uses {}",
                code.name()
            ));
        }
        Ok(notes)
    }

    /// Makes a member of an empty directory that has `needed_bytes` free.
    pub(super) fn enrol(
        &self,
        committer: &Committer<'_>,
        path: &Path,
        role: Role,
        needed_bytes: u64,
    ) -> Result<()> {
        let roster = self.disks.roster();
        if roster.members.len() >= MAX_DISKS || roster.next_disk == u16::MAX {
            refuse!(
                "a pool has at most {MAX_DISKS} disks; use `twillfs replace` to move to larger ones"
            );
        }
        let candidate = self.probe_empty(path)?;
        let capacity_bytes = candidate.space.available_bytes;
        blank::require_room(path, capacity_bytes, needed_bytes)?;
        let (identity, drive) = self.label_new_disk(candidate)?;
        let member = Member::new(DiskId(roster.next_disk), identity, capacity_bytes);
        self.disks.join(Member { role, ..member }, drive);
        committer.note_arrival();
        self.record_members()
    }

    /// Drops a member that holds nothing any more.
    pub fn drop_member(&self, _: &Committer<'_>, id: DiskId) -> Result<()> {
        let drive = self.disks.drive(id);
        self.disks.edit(|roster| roster.members.retain(|member| member.id != id));
        self.disks.publish()?;
        drive.iter().for_each(|drive| blank::erase(drive));
        Ok(())
    }

    pub(super) fn record_members(&self) -> Result<()> {
        let published = if self.volume.may_write() && self.disks.is_available() {
            self.disks.publish()
        } else {
            Ok(())
        };
        self.observe();
        published
    }

    fn probe(&self, path: &Path) -> Result<Candidate> {
        let exclusive = self.watch.lock().exclusive;
        blank::opened(
            path,
            Probe::start(self.volume.host(), path, exclusive).wait(self.disks.timeout),
        )
    }

    pub(super) fn probe_empty(&self, path: &Path) -> Result<Candidate> {
        if !self.disks.is_available() {
            return Err(Error::Unavailable);
        }
        // Finds out if the member that was at this path has been wiped, and so releases it.
        self.volume.measure();
        let mut candidate = self.probe(path)?;
        self.require_no_spare(&candidate)?;
        // An `add` or `replace` cut short leaves a label that the pool never counted, and no more.
        let roster = self.disks.roster();
        if let Found::Label(label) = &candidate.found
            && label.roster.pool == roster.pool
            && roster.by_serial(label.serial).is_none()
            && label.roster.by_serial(label.serial).is_none_or(|member| member.label_epoch == 0)
        {
            (candidate.found, candidate.is_empty) = (Found::Nothing, true);
        }
        blank::require_empty(candidate)
    }

    pub(super) fn label_new_disk(&self, candidate: Candidate) -> Result<(Identity, Arc<Drive>)> {
        self.disks.publish()?;
        let identity = Identity::new(self.volume.host().random(), &candidate.path);
        let drive = Drive::new(candidate.disk, self.disks.timeout);
        blank::write_first_label(&drive, &identity, &self.disks.roster())
            .inspect_err(|_| blank::erase(&drive))?;
        Ok((identity, drive))
    }

    /// A warning if the disk in use at `path` shares its device with another.
    pub fn shared_device_warning(&self, path: &Path) -> Option<String> {
        let here = self.disks.select(|member, online| online && member.identity.path() == path);
        let sharing = self.online_on(self.device_of(*here.first()?)?);
        let paths = [self.disks.paths(&sharing)];
        (sharing.len() > 1).then(|| blank::shared_device_warning(&paths))
    }

    pub(super) fn online_on(&self, device: u64) -> BTreeSet<DiskId> {
        let staying = &self.disks.online() - &self.disks.outgoing();
        staying.into_iter().filter(|&id| self.device_of(id) == Some(device)).collect()
    }

    fn device_of(&self, id: DiskId) -> Option<u64> {
        let space = self.disks.drive(id)?.submit(Lane::Read, |disk| disk.space());
        Some(space.wait_if(false)?.ok()?.device)
    }
}
