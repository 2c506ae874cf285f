//! Putting in use a disk that bears this pool's label.

use super::assemble::Labelled;
use crate::disk::label::Identity;
use crate::disk::{DiskId, DiskSet, Drive};
use crate::text::plain;

pub const TAKEN_OFFLINE: &str = "it was taken offline";

/// Puts a member's disk in use. Returns false for one that was restored from an old copy.
pub fn attach(disks: &DiskSet, id: DiskId, disk: Labelled) -> bool {
    let Labelled { candidate, label } = disk;
    // If the disk's own label alone doubts it, a crash cut short the round that said so.
    let doubts_itself = label.roster.by_serial(label.serial).is_some_and(|own| own.unverified);
    let current = disks.member(id).is_some_and(|member| {
        label.roster.epoch >= member.label_epoch && (member.unverified || !doubts_itself)
    });
    if !current {
        log::warn!("disk {} is an old copy of itself, and will be rebuilt", plain(&candidate.path));
        disks.edit(|roster| roster.distrust(id));
    }
    disks.edit_member(id, |member| member.identity = Identity::new(label.serial, &candidate.path));
    disks.attach(id, Drive::new(candidate.disk, disks.timeout));
    current
}
