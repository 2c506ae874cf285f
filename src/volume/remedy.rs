//! What a writer tries before it gives up for lack of room, the cheapest first.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::Relaxed;

use super::reserve::Want;
use super::{Lack, Volume};
use crate::disk::{DiskId, Member};
use crate::error::{Error, Result};
use crate::stripe::Claim;

/// A change that is larger than all the free room would otherwise wait for as long as others write.
const MOST_ROUNDS: u32 = 64;

#[derive(Clone, Copy, Debug)]
enum Remedy {
    /// What was deleted counts as gone, and what was reserved at worst as what it really takes.
    Commit,
    Checkpoint,
    FreeGarbage,
    /// What deleted snapshots and clones held becomes garbage.
    FreeShared,
    /// Compressed chunks lose their dead blocks.
    Repack,
    /// Deferred overwrites take room in the index.
    Fold,
    ShrinkIndex,
    NarrowBand,
    PackGaps,
    FillGaps,
    ReleaseBands,
    MoveCopy,
    PackBand,
    SqueezeIndex,
}

const FOR_BLOCKS: &[Remedy] = &[
    Remedy::Commit,
    Remedy::FreeGarbage,
    Remedy::FreeShared,
    Remedy::Repack,
    Remedy::Fold,
    Remedy::ShrinkIndex,
    Remedy::NarrowBand,
    Remedy::PackGaps,
    Remedy::FillGaps,
];

const FOR_RECORDS: &[Remedy] = &[
    Remedy::Commit,
    Remedy::FreeGarbage,
    Remedy::FreeShared,
    Remedy::Fold,
    Remedy::Checkpoint,
    Remedy::ReleaseBands,
    Remedy::MoveCopy,
    Remedy::PackBand,
    // That may have made room for the copy of a metadata disk.
    Remedy::MoveCopy,
    Remedy::Checkpoint,
    Remedy::SqueezeIndex,
];

/// How far one change has got in each list.
#[derive(Default)]
pub(super) struct Remedies {
    for_blocks: usize,
    for_records: usize,
    /// The count of times that room was taken or moved, when this round through the lists began.
    began: u64,
    rounds: u32,
}

impl Remedies {
    pub fn new(volume: &Volume) -> Remedies {
        Remedies { began: volume.room_changes.load(Relaxed), ..Remedies::default() }
    }

    /// Does something after which the reservation is worth another try. False if nothing is left.
    pub fn apply(&mut self, volume: &Volume, lack: Lack, want: Want) -> Result<bool> {
        let (list, next) = match lack {
            Lack::Blocks => (FOR_BLOCKS, &mut self.for_blocks),
            Lack::Records => (FOR_RECORDS, &mut self.for_records),
        };
        while let Some(remedy) = list.get(*next) {
            let has_helped = remedy.apply(volume, want)?;
            log::trace!("for lack of {lack:?}: {remedy:?}, {has_helped}");
            *next += usize::from(!has_helped || !remedy.goes_in_steps());
            if has_helped {
                return Ok(true);
            }
        }
        // Others may have taken what was made for this change, and there may be more to be had.
        let goes_round =
            volume.room_changes.load(Relaxed) != self.began && self.rounds < MOST_ROUNDS;
        *self = Remedies { rounds: self.rounds + 1, ..Remedies::new(volume) };
        Ok(goes_round)
    }
}

impl Volume {
    /// The disks on which the metadata is about to stop growing, and no remedy will help: they have
    /// hardly a band to give up, and too few others could take their copies.
    pub fn outgrown_holders(&self) -> Vec<Member> {
        let members =
            |ids: BTreeSet<DiskId>| ids.into_iter().filter_map(|id| self.disks.member(id));
        let roomy = members(self.disks.online()).filter(|it| self.space.fits_metadata(it)).count();
        let can_move = roomy >= self.disks.holders().len() && !self.settings().is_grid();
        let band_bytes = self.ledger().band_bytes;
        let is_all_metadata = |member: &Member| {
            member.takes_bands()
                && band_bytes.get(&member.id).unwrap_or(&0) * 8 < self.held_bytes(member)
        };
        members(self.space.cramped_holders(0))
            .filter(|it| !can_move && is_all_metadata(it))
            .collect()
    }
}

impl Remedy {
    /// Returns whether it did anything.
    fn apply(self, volume: &Volume, want: Want) -> Result<bool> {
        match self {
            Remedy::Commit => volume.sync().map(|()| true),
            Remedy::Checkpoint => volume.lock()?.empty_journal().map(|()| true),
            Remedy::FreeGarbage if !volume.has_garbage() => Ok(false),
            Remedy::FreeGarbage => volume.lock()?.collect_garbage().map(|()| true),
            Remedy::FreeShared | Remedy::Repack if volume.has_garbage() => {
                Remedy::FreeGarbage.apply(volume, want)
            }
            Remedy::FreeShared => match volume.free_shared() {
                Err(Error::Damaged(_)) => Ok(false),
                freed => freed,
            },
            Remedy::Repack => match volume.repack_some() {
                Err(Error::Damaged(_) | Error::NoSpace) => Ok(false),
                repacked => repacked,
            },
            Remedy::Fold if !volume.can_fold() => Ok(false),
            Remedy::Fold => volume.lock()?.fold_all().map(|()| true),
            Remedy::ShrinkIndex => volume.shrink_index(),
            Remedy::NarrowBand => volume.space.grow(Claim::User),
            Remedy::PackGaps => volume.pack_gaps(want.blocks),
            Remedy::FillGaps => {
                let committer = volume.lock()?;
                volume.stripes.vet(want.blocks, &committer.desk.scope).map(|()| true)
            }
            Remedy::ReleaseBands => {
                volume.lock().and_then(|_committer| volume.stripes.release_empty_bands())
            }
            Remedy::MoveCopy => volume.tend_copies(),
            Remedy::PackBand => volume.pack_band(want.record_bytes),
            Remedy::SqueezeIndex => volume.squeeze_index(want.effect),
        }
    }

    fn goes_in_steps(self) -> bool {
        use Remedy::*;
        matches!(
            self,
            FreeGarbage | FreeShared | Repack | NarrowBand | ReleaseBands | MoveCopy | PackBand
        )
    }
}
