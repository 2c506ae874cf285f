//! Which blocks of a file exist: truncation, preallocation, hole punching and seeking.

use std::ops::Range;

use super::data::{BLOCK, blocks_touching, byte_range};
use super::records::Inode;
use super::transaction::Transaction;
use super::{Allocation, Error, Filesystem, InodeId, MAX_FILE_BYTES, Result};
use crate::error::Error as PoolError;
use crate::volume::{DataChange, Effect};

/// The most blocks that the pool allocates in one change.
const RESERVE_STEP_BLOCKS: u64 = 4096;
/// Bounds the memory for counting the blocks of a fragmented file.
const RUNS_PER_STEP: usize = 4096;
/// The first block that no file reaches.
const END_BLOCK: u64 = MAX_FILE_BYTES.div_ceil(BLOCK);

impl Filesystem {
    pub fn allocate(&self, id: InodeId, offset: u64, length: u64, how: Allocation) -> Result<()> {
        if length == 0 {
            return Err(Error::Invalid);
        }
        let bytes = byte_range(offset, length)?;
        match how {
            Allocation::PunchHole => self.punch(id, bytes),
            Allocation::Reserve { keep_size } => {
                self.check_room(id, &bytes)?;
                self.reserve(id, bytes, keep_size)
            }
            Allocation::ZeroRange { keep_size } => {
                self.check_room(id, &bytes)?;
                self.punch(id, bytes.clone())?;
                self.reserve(id, bytes, keep_size)
            }
        }
    }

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

    /// Refuses at once what cannot fit, so that a hopeless request does not fill the pool first.
    fn check_room(&self, id: InodeId, bytes: &Range<u64>) -> Result<()> {
        let _guard = self.locks.read(id);
        let transaction = self.begin();
        let blocks = blocks_touching(bytes);
        let present = transaction.count_mapped(id, &transaction.file(id)?, blocks.clone())?;
        let fits =
            || blocks.end - blocks.start - present <= self.volume.usage().available_bytes / BLOCK;
        if fits() {
            return Ok(());
        }
        // What was just deleted counts as free only once that is committed.
        self.volume.sync()?;
        if fits() { Ok(()) } else { Err(PoolError::NoSpace.into()) }
    }

    fn reserve(&self, id: InodeId, bytes: Range<u64>, keep_size: bool) -> Result<()> {
        let blocks = blocks_touching(&bytes);
        for first in blocks.clone().step_by(RESERVE_STEP_BLOCKS as usize) {
            let step = first..blocks.end.min(first + RESERVE_STEP_BLOCKS);
            self.volume.admit(Effect::Adds)?;
            let _guard = self.locks.write(id);
            let mut transaction = self.begin();
            let mut inode = transaction.file(id)?;
            let zeros = gaps(&step, &self.volume.mapped(id, step.clone(), usize::MAX)?);
            inode.blocks += total_length(&zeros);
            let mut data = DataChange { zeros, ..DataChange::default() };
            // Only at the end, because the kernel keeps the old size after an error.
            if !keep_size && step.end == blocks.end && bytes.end > inode.size_bytes {
                data.writes.extend(transaction.cleaned_last_block(id, &inode)?);
                inode.size_bytes = bytes.end;
            }
            transaction.change_data(id, &mut inode, data)?;
            transaction.put_inode(id, &inode);
            transaction.apply()?;
        }
        Ok(())
    }

    fn punch(&self, id: InodeId, bytes: Range<u64>) -> Result<()> {
        let mut start = bytes.start;
        let cuts = self.cuts(id, bytes.start.div_ceil(BLOCK)..bytes.end / BLOCK)?;
        for end in cuts.into_iter().map(|cut| cut * BLOCK).chain([bytes.end]) {
            self.change_file(id, Effect::Alters, |transaction, inode| {
                let data = transaction.clear(id, inode, start..end)?;
                transaction.change_data(id, inode, data)
            })?;
            start = end;
        }
        Ok(())
    }

    /// Shortens a badly fragmented file until one change can truncate it to `size_bytes`.
    /// It goes from the end, so that a crash leaves a shorter file and never one with new holes.
    pub(super) fn approach_size(&self, id: InodeId, size_bytes: u64) -> Result<()> {
        for cut in self.cuts(id, size_bytes.div_ceil(BLOCK)..END_BLOCK)?.into_iter().rev() {
            self.change_file(id, Effect::Frees, |transaction, inode| {
                let data = transaction.drop_blocks(id, inode, cut..END_BLOCK)?;
                inode.size_bytes = inode.size_bytes.min(cut * BLOCK);
                transaction.change_data(id, inode, data)
            })?;
        }
        Ok(())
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

    fn change_file(
        &self,
        id: InodeId,
        effect: Effect,
        change: impl FnOnce(&mut Transaction<'_>, &mut Inode) -> Result<()>,
    ) -> Result<()> {
        self.volume.admit(effect)?;
        let _guard = self.locks.write(id);
        let mut transaction = self.begin();
        let mut inode = transaction.file(id)?;
        change(&mut transaction, &mut inode)?;
        transaction.put_inode(id, &inode);
        transaction.apply()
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
            count += total_length(&runs);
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

    /// The change that makes `bytes` read as zeros: whole blocks go, and the edges are rewritten.
    fn clear(&self, id: InodeId, inode: &mut Inode, bytes: Range<u64>) -> Result<DataChange> {
        let whole = bytes.start.div_ceil(BLOCK)..bytes.end / BLOCK;
        let mut data = self.drop_blocks(id, inode, whole.clone())?;
        let mut edges = vec![bytes.start / BLOCK, (bytes.end - 1) / BLOCK];
        edges.dedup();
        for index in edges.into_iter().filter(|index| !whole.contains(index)) {
            let base = index * BLOCK;
            let start = bytes.start.max(base);
            if start < inode.size_bytes {
                let part = (start - base) as usize..BLOCK.min(bytes.end - base) as usize;
                data.writes.extend(self.block_with_zeros(id, inode, index, part)?);
            }
        }
        Ok(data)
    }
}

fn total_length(runs: &[Range<u64>]) -> u64 {
    runs.iter().map(|run| run.end - run.start).sum()
}

/// The parts of `whole` that its ascending `runs` leave out.
fn gaps(whole: &Range<u64>, runs: &[Range<u64>]) -> Vec<Range<u64>> {
    let starts = [whole.start].into_iter().chain(runs.iter().map(|run| run.end));
    let ends = runs.iter().map(|run| run.start).chain([whole.end]);
    starts.zip(ends).map(|(start, end)| start..end).filter(|gap| !gap.is_empty()).collect()
}
