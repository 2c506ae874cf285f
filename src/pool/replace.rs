//! Putting a new disk in a member's place, and keeping the old one for as long as it may be needed.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::path::Path;
use std::sync::Arc;

use super::Pool;
use super::assemble::Labelled;
use super::blank::{self, SMALLEST_DISK_BYTES};
use crate::disk::label::{ErrorCounts, Identity};
use crate::disk::{DiskId, Drive, Member, MetadataCopy};
use crate::error::{Result, refuse};
use crate::text::plain;
use crate::volume::Committer;

/// A member that may be replaced.
pub(super) struct Succession {
    id: DiskId,
    /// It is itself a replacement that has yet to be rebuilt.
    is_unfinished: bool,
}

impl Pool {
    /// Puts an empty disk or a spare in a member's place. The rebuild that follows may read the
    /// old disk.
    pub fn replace(&self, old: &OsStr, new: &Path) -> Result<()> {
        let _searching = self.claim_path(new);
        if let Some(spare) = self.ready_spare_at(new) {
            return self.replace_with_spare(old, &spare);
        }
        let committer = self.volume.lock()?;
        let member = self.find_member(old)?;
        if member.identity.path() == new {
            self.disks.release_faulted(member.id);
        }
        let succession = self.allow_succession(&member)?;
        let candidate = self.probe_empty(new)?;
        let capacity_bytes = candidate.space.available_bytes;
        blank::require_room(new, capacity_bytes, self.bytes_to_replace(&member))?;
        // The old disk is about to stop being written, so let it have all that it can.
        committer.empty_journal()?;
        let (identity, drive) = self.label_new_disk(candidate)?;
        self.succeed(&committer, succession, identity, drive, capacity_bytes)
    }

    pub(super) fn bytes_to_replace(&self, member: &Member) -> u64 {
        self.volume.held_bytes(member).max(SMALLEST_DISK_BYTES)
    }

    pub(super) fn allow_succession(&self, member: &Member) -> Result<Succession> {
        let (id, name) = (member.id, member.identity.path().as_os_str());
        if self.disks.holders() == BTreeSet::from([id]) {
            refuse!(
                "{} has the only current copy of the metadata; try again once `twillfs status` shows no rebuild",
                plain(name)
            );
        }
        // It would never hear of its replacement, and could later pass for the newest.
        if self.disks.roster().voters() == BTreeSet::from([id]) {
            refuse!(
                "{} is the only data disk in use; bring back or replace an absent one first",
                plain(name)
            );
        }
        let is_unfinished = member.predecessor.is_some() && self.volume.impaired().contains(&id);
        self.require_one_old_disk_to_suffice(member, is_unfinished, name)?;
        Ok(Succession { id, is_unfinished })
    }

    /// Gives the place to a disk that bears the label of `identity`.
    pub(super) fn succeed(
        &self,
        committer: &Committer<'_>,
        Succession { id, is_unfinished }: Succession,
        identity: Identity,
        drive: Arc<Drive>,
        capacity_bytes: u64,
    ) -> Result<()> {
        let (link, old) = (self.disks.link(id), self.disks.member(id));
        // An earlier replacement that never finished knows less than the disk before it.
        let earlier = link.predecessor().filter(|_| is_unfinished);
        self.disks.edit_member(id, |member| {
            let old = std::mem::replace(&mut member.identity, identity);
            if earlier.is_none() {
                member.predecessor = Some(old);
            }
            if member.metadata != MetadataCopy::None {
                member.metadata = MetadataCopy::Behind(0);
            }
            (member.label_epoch, member.unverified) = (0, true);
            (member.capacity_bytes, member.errors) = (capacity_bytes, ErrorCounts::default());
        });
        self.disks.set_donor(id, earlier.or(link.drive.clone()).or(link.faulted()));
        self.disks.attach(id, drive);
        if let Some((old, drive)) = old.zip(link.drive) {
            let band_bytes = self.volume.ledger().band_bytes.get(&id).copied().unwrap_or(0);
            let capacity_bytes = old.capacity_bytes.saturating_sub(band_bytes);
            self.disks.keep_outgoing(old, drive, capacity_bytes);
        }
        committer.note_arrival();
        self.record_members()
    }

    /// A member remembers one old disk, so replacing it again forgets that or the present one.
    fn require_one_old_disk_to_suffice(
        &self,
        member: &Member,
        is_unfinished: bool,
        name: &OsStr,
    ) -> Result<()> {
        if !member.takes_bands() {
            return Ok(());
        }
        if member.predecessor.is_some() && self.volume.has_damaged_files()? {
            refuse!(
                "the disk that {} replaced may have the damaged files; bring back every absent \
                 disk and scrub, or delete those files",
                plain(name)
            );
        }
        let link = self.disks.link(member.id);
        if is_unfinished
            && (link.drive.is_some() || link.predecessor().is_some())
            && !self.disks.redundancy().survives(&self.volume.impaired())
        {
            refuse!(
                "{} has data that the other disks cannot rebuild; bring back any absent disk and \
                 let the rebuild end, or if it is dead, unmount it and the disk that it replaced",
                plain(name)
            );
        }
        Ok(())
    }

    /// The members whose old disk is absent, if it could have what is listed as damaged.
    pub(super) fn needed_predecessors(&self) -> BTreeSet<DiskId> {
        let mut members = &self.disks.without_predecessor() & &self.disks.data_disks();
        members.retain(|_| self.volume.has_damaged_files() != Ok(false));
        members
    }

    pub(super) fn welcome_predecessor(
        &self,
        committer: &Committer<'_>,
        id: DiskId,
        disk: Labelled,
    ) {
        self.disks.set_donor(id, Some(Drive::new(disk.candidate.disk, self.disks.timeout)));
        committer.note_arrival();
    }

    /// A member remembers one old disk. Any other that had its place can take turns with that one.
    pub(super) fn change_predecessor(
        &self,
        committer: &Committer<'_>,
        id: DiskId,
        disk: Labelled,
    ) -> Result<()> {
        let identity = Identity::new(disk.label.serial, &disk.candidate.path);
        self.disks.edit_member(id, |member| member.predecessor = Some(identity));
        self.welcome_predecessor(committer, id, disk);
        self.record_members()
    }

    /// The member that lacks this disk as its predecessor.
    pub(super) fn successor_of(&self, disk: &Labelled) -> Option<DiskId> {
        let roster = self.disks.roster();
        let id = roster.successor(disk.label.serial)?.id;
        let lacks_it = self.disks.without_predecessor().contains(&id);
        // An outgoing disk returns as a member.
        let is_member = roster.by_serial(disk.label.serial).is_some();
        (lacks_it && !is_member && disk.label.roster.pool == roster.pool).then_some(id)
    }

    /// Lets go of the old disks whose replacements are complete. Returns whether there were any.
    pub fn release_predecessors(&self) -> Result<bool> {
        let replaced = || -> Result<BTreeSet<DiskId>> {
            // All that a metadata disk has to catch up on is its copy.
            let is_ready = |member: &Member, _| {
                let is_filling = matches!(member.metadata, MetadataCopy::Behind(_));
                let is_replacement = member.predecessor.is_some() && !member.is_outgoing();
                is_replacement && (member.takes_bands() || !is_filling)
            };
            let ready = &self.disks.select(is_ready) - &self.volume.impaired();
            // An old data disk may have what could not be rebuilt.
            let keeps_data = !ready.is_empty() && self.volume.has_damaged_files()?;
            Ok(if keeps_data { &ready - &self.disks.data_disks() } else { ready })
        };
        if replaced()?.is_empty() {
            return Ok(false);
        }
        let _committer = self.volume.lock()?;
        for id in replaced()? {
            self.disks.edit_member(id, |member| member.predecessor = None);
            self.disks.set_donor(id, None);
        }
        self.disks.publish().map(|()| true)
    }
}
