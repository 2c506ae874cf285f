//! Putting in use a disk that bears this pool's label.

use super::assemble::Labelled;
use crate::disk::label::Identity;
use crate::disk::{DiskId, DiskSet, Drive, Standing};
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
    let drive = Drive::new(candidate.disk, disks.timeout);
    if disks.member(id).is_some_and(|member| member.standing == Standing::Faulted) {
        // It may have hung on all the bad sectors that the kernel met in reading ahead.
        drive.bad_blocks().become_wary();
    }
    if let Some(successor) = disks.roster().successor(label.serial) {
        // An outgoing disk still has the blocks of its old place.
        disks.set_donor(successor.id, Some(drive.clone()));
    }
    disks.attach(id, drive);
    current
}
