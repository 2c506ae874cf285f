//! Which blocks of a file exist: truncation, hole punching and seeking.

use std::ops::Range;

use bytes::Bytes;

use super::data::{BLOCK, blocks_touching, whole_blocks};
use super::records::Inode;
use super::transaction::Transaction;
use super::{Act, Error, Filesystem, InodeId, MAX_FILE_BYTES, Result};
use crate::volume::{DataChange, Effect};

/// Bounds the memory for counting the blocks of a fragmented file.
const RUNS_PER_STEP: usize = 4096;
/// The first block that no file reaches.
pub const END_BLOCK: u64 = MAX_FILE_BYTES.div_ceil(BLOCK);

impl Filesystem {
    /// The first offset from `offset` on that is not in a hole.
    pub fn seek_data(&self, id: InodeId, offset: u64) -> Result<u64> {
        let (run, _) = self.next_run(id, offset)?;
        Ok(offset.max(run.ok_or(Error::PastEnd)?.start * BLOCK))
    }

    /// The first offset from `offset` on that is in a hole or at the end of the file.
    pub fn seek_hole(&self, id: InodeId, offset: u64) -> Result<u64> {
        Ok(match self.next_run(id, offset)? {
            (Some(run), size_bytes) if run.start * BLOCK <= offset => {
                size_bytes.min(run.end * BLOCK)
            }
            _ => offset,
        })
    }

    /// The first run of blocks between `offset` and the end of the file, and the file's size.
    fn next_run(&self, id: InodeId, offset: u64) -> Result<(Option<Range<u64>>, u64)> {
        let _guard = self.locks.read(id);
        let size_bytes = self.begin().file(id)?.size_bytes;
        if offset >= size_bytes {
            return Err(Error::PastEnd);
        }
        Ok((self.volume.mapped(id, blocks_touching(&(offset..size_bytes)), 1)?.pop(), size_bytes))
    }

    /// Only its first change can be refused. Call with the inode locked.
    pub(super) fn punch(&self, id: InodeId, bytes: Range<u64>) -> Result<()> {
        let whole = whole_blocks(&bytes);
        let cut =
            if whole.is_empty() { whole.end } else { self.volume.punchable_until(id, &whole)? };
        if cut < whole.end {
            self.volume.prepare_punch(id, whole.clone())?;
        }
        self.change_file(id, Effect::Alters, |transaction, inode| {
            let mut data = transaction.drop_blocks(id, inode, whole.start..cut)?;
            data.writes = transaction.zeroed_ends(id, inode, &bytes)?;
            transaction.change_data(id, inode, data)
        })?;
        self.drop_blocks_in_steps(id, cut..whole.end)
    }

    /// Makes `blocks` a hole, and leaves the times alone. Call with the inode locked.
    pub(super) fn drop_blocks_in_steps(&self, id: InodeId, mut blocks: Range<u64>) -> Result<()> {
        while !blocks.is_empty() {
            let cut = self.volume.punchable_until(id, &blocks)?;
            self.change_file(id, Effect::Frees, |transaction, inode| {
                let data = transaction.drop_blocks(id, inode, blocks.start..cut)?;
                transaction.change_blocks(id, inode, data);
                Ok(())
            })?;
            blocks.start = cut;
        }
        Ok(())
    }

    /// Shortens a badly fragmented file until one change can truncate it to `size_bytes`.
    /// It goes from the end, so that a crash leaves a shorter file and never one with new holes.
    /// Returns whether there was any need.
    pub(super) fn approach_size(&self, id: InodeId, size_bytes: u64) -> Result<bool> {
        let cuts = self.cuts(id, size_bytes.div_ceil(BLOCK)..END_BLOCK)?;
        if !cuts.is_empty() {
            self.volume.prepare_punch(id, size_bytes.div_ceil(BLOCK)..END_BLOCK)?;
        }
        for &cut in cuts.iter().rev() {
            let _guard = self.locks.write(id);
            self.change_file(id, Effect::Frees, |transaction, inode| {
                // An orphan has no flags, and goes even while programs may change nothing.
                if inode.links > 0 {
                    transaction.permit(id, Act::Alter)?;
                }
                let data = transaction.drop_blocks(id, inode, cut..END_BLOCK)?;
                inode.size_bytes = inode.size_bytes.min(cut * BLOCK);
                transaction.change_data(id, inode, data)
            })?;
        }
        Ok(!cuts.is_empty())
    }

    /// Where to split `blocks` so that one change can free each part. Nearly always nowhere.
    fn cuts(&self, id: InodeId, mut blocks: Range<u64>) -> Result<Vec<u64>> {
        let mut cuts = Vec::new();
        while !blocks.is_empty() {
            blocks.start = self.volume.punchable_until(id, &blocks)?;
            cuts.push(blocks.start);
        }
        cuts.pop();
        Ok(cuts)
    }

    /// One step of a longer operation. Call with the inode locked.
    pub(super) fn change_file<T>(
        &self,
        id: InodeId,
        effect: Effect,
        change: impl FnOnce(&mut Transaction<'_>, &mut Inode) -> Result<T>,
    ) -> Result<T> {
        self.volume.admit()?;
        let mut transaction = self.begin();
        let mut inode = transaction.file(id)?;
        let result = change(&mut transaction, &mut inode)?;
        transaction.put_inode(id, &inode);
        transaction.apply(effect).map(|()| result)
    }
}

impl Transaction<'_> {
    pub fn truncate(&mut self, id: InodeId, inode: &mut Inode, size_bytes: u64) -> Result<()> {
        // As on ext4, growing a file keeps the blocks that were reserved past its end.
        let data = if size_bytes > inode.size_bytes {
            let writes = Vec::from_iter(self.cleaned_last_block(id, inode)?);
            DataChange { writes, ..DataChange::default() }
        } else {
            self.drop_blocks(id, inode, size_bytes.div_ceil(BLOCK)..END_BLOCK)?
        };
        inode.size_bytes = size_bytes;
        self.change_data(id, inode, data)
    }

    /// How many of `blocks` are not holes.
    pub fn count_mapped(&self, id: InodeId, inode: &Inode, mut blocks: Range<u64>) -> Result<u64> {
        if inode.blocks == 0 || blocks == (0..END_BLOCK) {
            return Ok(inode.blocks);
        }
        let mut count = 0;
        while !blocks.is_empty() {
            let runs = self.volume.mapped(id, blocks.clone(), RUNS_PER_STEP)?;
            count += runs.iter().map(|run| run.end - run.start).sum::<u64>();
            blocks.start = runs.get(RUNS_PER_STEP - 1).map_or(blocks.end, |last| last.end);
        }
        Ok(count)
    }

    /// The change that makes `blocks` a hole.
    fn drop_blocks(
        &self,
        id: InodeId,
        inode: &mut Inode,
        blocks: Range<u64>,
    ) -> Result<DataChange> {
        if blocks.is_empty() || inode.blocks == 0 {
            return Ok(DataChange::default());
        }
        inode.blocks = inode.blocks.saturating_sub(self.count_mapped(id, inode, blocks.clone())?);
        Ok(DataChange { punch: Some(blocks), ..DataChange::default() })
    }

    /// The writes that zero the parts of `bytes` which are not whole blocks.
    pub fn zeroed_ends(
        &self,
        id: InodeId,
        inode: &Inode,
        bytes: &Range<u64>,
    ) -> Result<Vec<(u64, Bytes)>> {
        let (mut ends, mut writes) =
            (vec![bytes.start / BLOCK, (bytes.end - 1) / BLOCK], Vec::new());
        ends.dedup();
        for index in ends.into_iter().filter(|index| !whole_blocks(bytes).contains(index)) {
            let base = index * BLOCK;
            let start = bytes.start.max(base);
            if start < inode.size_bytes {
                let part = (start - base) as usize..BLOCK.min(bytes.end - base) as usize;
                let (block, has_changed) = self.block_with_zeros(id, inode, index, part)?;
                writes.extend(has_changed.then_some((index, block)));
            }
        }
        Ok(writes)
    }
}
