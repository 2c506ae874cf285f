//! Reading and writing file contents: byte ranges here, whole blocks in the pool.
//!
//! Past a file's size, its last block can hold anything: what was truncated, or an append whose
//! size a crash undid. Those bytes are made zero when the file grows, and whenever the block is
//! written: a crash may keep that write and undo the truncation, and must not show half of each.

use std::ops::Range;

use bytes::Bytes;

use super::records::Inode;
use super::transaction::Transaction;
use super::{Act, Error, Filesystem, InodeId, MAX_FILE_BYTES, Result};
use crate::volume::{BLOCK_BYTES, DataChange, Effect};

pub const BLOCK: u64 = BLOCK_BYTES as u64;

impl Filesystem {
    /// Returns fewer than `length` bytes only at the end of the file.
    pub fn read(&self, id: InodeId, offset: u64, length: usize) -> Result<Bytes> {
        let mut buffer = Vec::new();
        let range = self.read_into(id, offset, length, &mut buffer)?;
        Ok(Bytes::from(buffer).slice(range))
    }

    /// Like `read`, into a buffer that is worth using again. Returns where in it the bytes are.
    pub fn read_into(
        &self,
        id: InodeId,
        offset: u64,
        length: usize,
        buffer: &mut Vec<u8>,
    ) -> Result<Range<usize>> {
        let _guard = self.locks.read(id);
        let end = self.begin().file(id)?.size_bytes.min(offset.saturating_add(length as u64));
        if offset >= end {
            return Ok(0..0);
        }
        let blocks = blocks_touching(&(offset..end));
        let padded_bytes = (blocks.end - blocks.start) as usize * BLOCK_BYTES;
        if buffer.len() < padded_bytes {
            *buffer = vec![0; padded_bytes];
        }
        self.volume.read(id, blocks.start, &mut buffer[..padded_bytes])?;
        let skipped = (offset % BLOCK) as usize;
        Ok(skipped..skipped + (end - offset) as usize)
    }

    /// Writes all of `data`, or nothing.
    pub fn write(&self, id: InodeId, offset: u64, data: &[u8]) -> Result<()> {
        let bytes = byte_range(offset, data.len() as u64)?;
        if bytes.is_empty() {
            return Ok(());
        }
        self.volume.admit()?;
        let _guard = self.locks.write(id);
        let mut transaction = self.begin();
        let mut inode = transaction.file(id)?;
        transaction.permit(id, Act::of_write(offset, inode.size_bytes))?;
        let blocks = blocks_touching(&bytes);
        let count = blocks.end - blocks.start;
        let added = count - transaction.count_mapped(id, &inode, blocks.clone())?;

        let mut padded = Vec::with_capacity(count as usize * BLOCK_BYTES);
        transaction.append_old(id, &inode, blocks.start * BLOCK..bytes.start, &mut padded)?;
        padded.extend_from_slice(data);
        transaction.append_old(id, &inode, bytes.end..blocks.end * BLOCK, &mut padded)?;

        inode.blocks += added;
        let mut writes = Vec::with_capacity(1);
        if blocks.start * BLOCK >= inode.size_bytes {
            writes.extend(transaction.cleaned_last_block(id, &inode)?);
        }
        writes.push((blocks.start, padded.into()));
        inode.size_bytes = inode.size_bytes.max(bytes.end);
        transaction.change_data(id, &mut inode, DataChange { writes, ..DataChange::default() })?;
        transaction.put_inode(id, &inode);
        transaction.apply(Effect::Keeps)
    }
}

impl Transaction<'_> {
    /// Adds a change of blocks, with all that any change of contents does to `inode`.
    pub fn change_data(&mut self, id: InodeId, inode: &mut Inode, data: DataChange) -> Result<()> {
        inode.touch(self.now);
        self.change_blocks(id, inode, data);
        self.drop_capabilities(id, inode)
    }

    /// Adds a change of blocks alone.
    pub fn change_blocks(&mut self, id: InodeId, inode: &Inode, data: DataChange) {
        self.change.data = Some(DataChange { file: id, size_bytes: inode.size_bytes, ..data });
    }

    /// The write that must go with growing the file, if its last block holds more than its size.
    pub fn cleaned_last_block(&self, id: InodeId, inode: &Inode) -> Result<Option<(u64, Bytes)>> {
        let (index, used_bytes) = (inode.size_bytes / BLOCK, (inode.size_bytes % BLOCK) as usize);
        if used_bytes == 0 {
            return Ok(None);
        }
        let (block, has_changed) =
            self.block_with_zeros(id, inode, index, used_bytes..BLOCK_BYTES)?;
        Ok(has_changed.then_some((index, block)))
    }

    /// A block with zeros in `part`, and whether that changed it. If not, a hole can stay a hole.
    pub fn block_with_zeros(
        &self,
        id: InodeId,
        inode: &Inode,
        index: u64,
        part: Range<usize>,
    ) -> Result<(Bytes, bool)> {
        let mut block = vec![0; BLOCK_BYTES];
        self.volume.read(id, index, &mut block)?;
        let has_changed = block[part.clone()].iter().any(|byte| *byte != 0);
        block[part].fill(0);
        zero_past_size(&mut block, index, inode);
        Ok((block.into(), has_changed))
    }

    /// Appends what the file now holds in `bytes`, which lie within one block.
    fn append_old(
        &self,
        id: InodeId,
        inode: &Inode,
        bytes: Range<u64>,
        out: &mut Vec<u8>,
    ) -> Result<()> {
        if bytes.is_empty() {
            return Ok(());
        }
        let mut block = [0; BLOCK_BYTES];
        let block_index = bytes.start / BLOCK;
        if bytes.start < inode.size_bytes {
            self.volume.read(id, block_index, &mut block)?;
            zero_past_size(&mut block, block_index, inode);
        }
        let start = (bytes.start % BLOCK) as usize;
        out.extend_from_slice(&block[start..start + (bytes.end - bytes.start) as usize]);
        Ok(())
    }
}

fn zero_past_size(block: &mut [u8], index: u64, inode: &Inode) {
    block[BLOCK.min(inode.size_bytes.saturating_sub(index * BLOCK)) as usize..].fill(0);
}

/// The range, if a file can hold it.
pub fn byte_range(offset: u64, length: u64) -> Result<Range<u64>> {
    let end = offset.checked_add(length).filter(|end| *end <= MAX_FILE_BYTES);
    Ok(offset..end.ok_or(Error::FileTooLarge)?)
}

pub fn blocks_touching(bytes: &Range<u64>) -> Range<u64> {
    bytes.start / BLOCK..bytes.end.div_ceil(BLOCK)
}

/// The blocks that lie wholly within `bytes`.
pub fn whole_blocks(bytes: &Range<u64>) -> Range<u64> {
    let first = bytes.start.div_ceil(BLOCK);
    first..first.max(bytes.end / BLOCK)
}
