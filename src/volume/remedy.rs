//! What a writer tries before it gives up for lack of room, the cheapest first.

use super::reserve::Want;
use super::{Lack, Volume};
use crate::error::Result;
use crate::stripe::Claim;

#[derive(Clone, Copy, Debug)]
enum Remedy {
    /// What was deleted counts as gone, and what was reserved at worst as what it really takes.
    Commit,
    Checkpoint,
    FreeGarbage,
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
    Remedy::ShrinkIndex,
    Remedy::NarrowBand,
    Remedy::PackGaps,
    Remedy::FillGaps,
];

const FOR_RECORDS: &[Remedy] = &[
    Remedy::Commit,
    Remedy::FreeGarbage,
    Remedy::Checkpoint,
    Remedy::ReleaseBands,
    Remedy::MoveCopy,
    Remedy::PackBand,
    Remedy::Checkpoint,
    Remedy::SqueezeIndex,
];

/// How far one change has got in each list.
#[derive(Default)]
pub(super) struct Remedies {
    for_blocks: usize,
    for_records: usize,
}

impl Remedies {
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
        Ok(false)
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
        matches!(self, FreeGarbage | NarrowBand | ReleaseBands | MoveCopy | PackBand)
    }
}
