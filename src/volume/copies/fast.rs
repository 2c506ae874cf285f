//! The copies that belong on metadata disks.
//!
//! Such a disk gets a copy whenever it has room, and a data disk then gives one up. When the index
//! outgrows it, its copy moves away like any other that is cramped. A grid keeps its fixed copies
//! beside these.

use super::{Volume, roomy_copies};
use crate::disk::{Member, MetadataCopy};

/// Whether `member` is a metadata disk that should be given a copy.
pub(super) fn is_due(volume: &Volume, member: &Member, online: &[Member]) -> bool {
    let fits = || match member.metadata {
        MetadataCopy::None => volume.space.fits_metadata_amply(member),
        _ => volume.space.fits_metadata(member),
    };
    !member.takes_bands() && copies(volume, online) < volume.wanted_copies() && fits()
}

/// Whether `member` is a metadata disk whose copy stays, however many the data disks have.
pub(super) fn is_kept(volume: &Volume, member: &Member, online: &[Member]) -> bool {
    !member.takes_bands() && copies(volume, online) <= volume.wanted_copies()
}

fn copies(volume: &Volume, online: &[Member]) -> usize {
    roomy_copies(volume, online.iter().filter(|member| !member.takes_bands()))
}

impl Volume {
    /// Whether `member` is a metadata disk that lacks a copy only because it is too small.
    pub fn has_outgrown(&self, member: &Member) -> bool {
        let is_fast_copy = |other: &Member, online: bool| {
            online && !other.takes_bands() && other.metadata != MetadataCopy::None
        };
        !member.takes_bands()
            && member.metadata == MetadataCopy::None
            && self.disks.drive(member.id).is_some()
            && self.disks.select(is_fast_copy).len() < self.wanted_copies()
            && !self.space.fits_metadata_amply(member)
    }

    /// The least size of a metadata disk that would be given a copy now.
    pub fn least_metadata_disk_bytes(&self) -> u64 {
        self.space.ample_disk_bytes()
    }

    /// Whether a listing lets the data disks sleep. So should `df` then, and go by the room that
    /// the last commit or `status` found.
    pub fn lets_data_disks_sleep(&self) -> bool {
        self.disks.has_fast_copy()
    }
}
