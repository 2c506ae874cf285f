//! Sending blocks again that a replica has lost: reading them on one side, and refilling on the other.

use std::ops::Range;

use bytes::Bytes;

use super::Onlooker;
use super::failure::{Failure, Result, require};
use super::pair::Side;
use super::stream::{END_BLOCK, ITEM_BLOCKS};
use crate::fs::data::BLOCK;
use crate::fs::{Filesystem, Kind};
use crate::volume::{BLOCK_BYTES, Interval, Refill, Trust, Version};

/// The most that are read or refilled at a time.
pub const MOST_REFILLED_BLOCKS: u64 = ITEM_BLOCKS;

impl Filesystem {
    /// The blocks as they are stored, with whatever lies past the file's end.
    pub fn read_for_refill(&self, version: Version, first: u64, count: u64) -> Result<Vec<u8>> {
        self.file_with(version, first, count)?;
        let mut bytes = vec![0; count as usize * BLOCK_BYTES];
        self.volume.read(version.number(), first, &mut bytes)?;
        Ok(bytes)
    }

    /// Puts back those of these blocks that are lost. Returns how many.
    pub fn refill(&self, version: Version, first: u64, bytes: Bytes) -> Result<u64> {
        let _receiving = self.replica.receiving.lock();
        let _settled = self.between_landings()?;
        let (size_bytes, blocks) = self.file_with(version, first, bytes.len() as u64 / BLOCK)?;
        let refill = |(index, block): (u64, &[u8])| {
            let used = size_bytes.saturating_sub(index * BLOCK).min(BLOCK) as usize;
            let mut contents = vec![bytes.slice_ref(block)];
            if used == BLOCK_BYTES {
                return Ok(Refill { index, contents, trust: Trust::All });
            }
            contents.push([&block[..used], &vec![0; BLOCK_BYTES - used]].concat().into());
            let was_longer = self.was_longer(version, index, size_bytes)?;
            Ok(Refill {
                index,
                contents,
                trust: if was_longer { Trust::Nobody } else { Trust::ThisFile },
            })
        };
        let refills: Vec<_> =
            blocks.zip(bytes.chunks(BLOCK_BYTES)).map(refill).collect::<Result<_>>()?;
        Ok(self.volume.refill(version, &refills)?)
    }

    /// Does now what jobs would do after a refill, so that the pool's state shows its outcome.
    pub fn finish_refills(&self, onlooker: &dyn Onlooker) -> Result<()> {
        while !onlooker.has_left()
            && (self.volume.free_shared()? || self.volume.heal_suspects()?.is_some())
        {}
        Ok(())
    }

    /// Checks numbers that came from another pool. Returns the file's size, and the blocks.
    fn file_with(&self, version: Version, first: u64, count: u64) -> Result<(u64, Range<u64>)> {
        let is_in_range = (1..=MOST_REFILLED_BLOCKS).contains(&count) && first <= END_BLOCK - count;
        require(is_in_range, "blocks out of range")?;
        let watermark = self.volume.snapshot(version.snapshot)?.watermark;
        let side = Side::at(&self.volume, (version.file < watermark).then(|| version.number()))?;
        let file = side.filter(|side| side.inode.kind == Kind::File);
        let size_bytes =
            file.ok_or(Failure::Unsound("blocks of no regular file"))?.inode.size_bytes;
        Ok((size_bytes, first..first + count))
    }

    /// Whether an older snapshot has this same block in a longer file.
    fn was_longer(&self, version: Version, index: u64, size_bytes: u64) -> Result<bool> {
        let mut newer = version.snapshot;
        for older in self.volume.snapshots().iter().rev().filter(|it| it.id < version.snapshot) {
            let interval = Interval { from: Some(older.id), to: Some(newer) };
            let changed = self.volume.changed_blocks(interval, version.file, index, 1)?;
            if changed.first().is_some_and(|run| run.contains(&index)) {
                break;
            }
            let side = Side::at(&self.volume, interval.older(version.file))?;
            if side.is_some_and(|side| side.inode.size_bytes > size_bytes) {
                return Ok(true);
            }
            newer = older.id;
        }
        Ok(false)
    }
}
