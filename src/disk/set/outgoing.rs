//! Outgoing disks: replaced, and still keeping their copy of the metadata until another has one.
//!
//! Such a disk gives its place to its successor, and stays on as a metadata disk that is its own
//! predecessor. So it is written, found and trusted like any member.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;

use super::DiskSet;
use crate::code::MAX_DISKS;
use crate::disk::label::{self, Found};
use crate::disk::{Disk, DiskId, Drive, Feature, Lane, Member, MetadataCopy, Role};
use crate::error::Result;

impl Member {
    pub fn is_outgoing(&self) -> bool {
        self.predecessor.as_ref().is_some_and(|old| old.serial == self.identity.serial)
    }
}

impl DiskSet {
    /// The members that a user knows of.
    pub fn staying_members(&self) -> Vec<Member> {
        self.roster().members.into_iter().filter(|member| !member.is_outgoing()).collect()
    }

    pub fn outgoing(&self) -> BTreeSet<DiskId> {
        self.select(|member, _| member.is_outgoing())
    }

    /// Keeps a disk that has just lost its place, if it has a current copy and the labels have room.
    /// `capacity_bytes` is what it has beside its bands.
    pub fn keep_outgoing(&self, old: Member, drive: Arc<Drive>, capacity_bytes: u64) {
        let roster = self.roster();
        if old.metadata == MetadataCopy::Current
            && roster.members.len() < MAX_DISKS
            && roster.next_disk < u16::MAX
        {
            let (id, predecessor) = (DiskId(roster.next_disk), Some(old.identity.clone()));
            let role = Role::Metadata;
            let member = Member { id, predecessor, role, capacity_bytes, unverified: false, ..old };
            self.edit(|roster| roster.features.insert(Feature::OUTGOING_DISKS));
            self.join(member, drive);
        }
    }

    /// Drops outgoing disks from the labels. Only the committer calls this.
    pub fn dismiss(&self, ids: &BTreeSet<DiskId>) -> Result<()> {
        let drives = Vec::from_iter(ids.iter().filter_map(|&id| self.drive(id)));
        self.edit(|roster| {
            roster.members.retain(|member| !ids.contains(&member.id));
            let is_needed = roster.members.iter().any(Member::is_outgoing);
            roster.features = roster.features.with(Feature::OUTGOING_DISKS, is_needed);
        });
        self.publish()?;
        for drive in drives {
            if let Err(error) = drive.submit(Lane::Write, drop_flag).wait() {
                log::warn!("older releases will refuse the pool beside a replaced disk: {error}");
            }
        }
        Ok(())
    }

    /// The outgoing disks whose successor has a current copy.
    pub fn succeeded(&self) -> BTreeSet<DiskId> {
        let (roster, holders) = (self.roster(), self.holders());
        self.select(|member, _| {
            let successor = roster.successor(member.identity.serial);
            member.is_outgoing() && successor.is_some_and(|it| holders.contains(&it.id))
        })
    }
}

/// Newer labels now outrank this disk's, whose flag would only make older releases refuse the pool.
fn drop_flag(disk: &dyn Disk) -> io::Result<()> {
    let Found::Label(mut label) = label::read(disk) else { return Ok(()) };
    label.roster.features.remove(Feature::OUTGOING_DISKS);
    label.write(disk)
}
