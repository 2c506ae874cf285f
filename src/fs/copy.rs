//! Copying within the pool. Blocks that line up are shared, and the rest is read and written.

use super::data::{BLOCK, byte_range};
use super::{Act, Filesystem, InodeId, Result};
use crate::volume::{DataChange, Effect, Source};

const COPY_STEP_BYTES: u64 = 1 << 20;
/// So few blocks are cheaper to copy out of memory than to commit first.
const FEW_BLOCKS: u64 = 16;

/// A file and an offset in it.
type Spot = (InodeId, u64);

impl Filesystem {
    /// Copies up to `length` bytes, and says how many. Fails only if it copied none.
    pub fn copy(&self, from: Spot, to: Spot, length: u64) -> Result<u64> {
        let (mut buffer, mut done) = (Vec::new(), 0);
        while done < length {
            let (from, to) = ((from.0, from.1 + done), (to.0, to.1 + done));
            match self.copy_step(from, to, length - done, &mut buffer) {
                Err(error) if done == 0 => return Err(error),
                Err(_) | Ok(0) => break,
                Ok(copied) => done += copied,
            }
        }
        Ok(done)
    }

    /// The first part of a copy, as one change.
    pub fn copy_step(
        &self,
        from: Spot,
        to: Spot,
        length: u64,
        buffer: &mut Vec<u8>,
    ) -> Result<u64> {
        let most = match (from.1 % BLOCK, to.1 % BLOCK) {
            (0, 0) => match self.share(from, to, length)? {
                0 => COPY_STEP_BYTES,
                shared => return Ok(shared),
            },
            (head, other) if head == other => BLOCK - head,
            _ => COPY_STEP_BYTES,
        };
        let got = self.read_into(from.0, from.1, most.min(length) as usize, buffer)?;
        self.write(to.0, to.1, &buffer[got.clone()]).map(|()| got.len() as u64)
    }

    /// Clones as many blocks as one change can, holes included. Returns how many bytes, or 0 if
    /// what comes next is to be copied.
    fn share(&self, from: Spot, to: Spot, length: u64) -> Result<u64> {
        self.volume.admit()?;
        let _guards = self.locks.write_all([from.0, to.0]);
        let mut transaction = self.begin();
        let (original, mut inode) = (transaction.file(from.0)?, transaction.file(to.0)?);
        transaction.permit(to.0, Act::of_write(to.1, inode.size_bytes))?;
        let length = length.min(original.size_bytes.saturating_sub(from.1));
        // Whatever follows the end of a file in its last block is never read.
        let ends_both = from.1 + length == original.size_bytes
            && byte_range(to.1, length)?.end >= inode.size_bytes;
        let most = if ends_both { length.div_ceil(BLOCK) } else { length / BLOCK };
        let (source, first) = (Source { file: from.0, first: from.1 / BLOCK }, to.1 / BLOCK);
        let wanted = source.blocks_for(&(0..most));
        if most == 0 {
            return Ok(0);
        }
        if self.volume.has_uncommitted(from.0, wanted.clone()) {
            if most <= FEW_BLOCKS && transaction.count_mapped(from.0, &original, wanted)? == most {
                return Ok(0);
            }
            self.volume.sync()?;
        }

        let most = self.volume.clonable_blocks(source, most)?;
        let blocks = first..self.volume.punchable_until(to.0, &(first..first + most))?;
        let length = length.min((blocks.end - first) * BLOCK);
        let replaced = transaction.count_mapped(to.0, &inode, blocks.clone())?;
        let added = transaction.count_mapped(from.0, &original, source.blocks_for(&blocks))?;
        let mut data =
            DataChange { punch: Some(blocks), source: Some(source), ..Default::default() };
        if to.1 >= inode.size_bytes {
            data.writes.extend(transaction.cleaned_last_block(to.0, &inode)?);
        }
        inode.blocks = inode.blocks.saturating_sub(replaced) + added;
        inode.size_bytes = inode.size_bytes.max(byte_range(to.1, length)?.end);
        transaction.change_data(to.0, &mut inode, data)?;
        transaction.put_inode(to.0, &inode);
        transaction.apply(Effect::Adds).map(|()| length)
    }
}
