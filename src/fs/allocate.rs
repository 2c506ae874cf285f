//! `fallocate`: reserving blocks, with or without zeroing them. A call that fails changes nothing.
//!
//! A long range goes in steps. Those that need space come first and change no byte, so they can be
//! undone. What a program can see of the call begins with the last change that can be refused.

use std::collections::BTreeMap;
use std::ops::Range;

use super::data::{BLOCK, blocks_touching, byte_range, whole_blocks};
use super::records::Inode;
use super::transaction::Transaction;
use super::{Act, Allocation, Error, Filesystem, InodeId, Result};
use crate::error::Error as PoolError;
use crate::runs::Runs;
use crate::volume::{DataChange, Effect};

struct Request {
    id: InodeId,
    bytes: Range<u64>,
    keep_size: bool,
    zeroes: bool,
}

impl Filesystem {
    pub fn allocate(&self, id: InodeId, offset: u64, length: u64, how: Allocation) -> Result<()> {
        if length == 0 {
            return Err(Error::Invalid);
        }
        let bytes = byte_range(offset, length)?;
        let _guard = self.locks.write(id);
        self.begin().permit(id, Act::of_allocation(how))?;
        let (keep_size, zeroes) = match how {
            Allocation::PunchHole => return self.punch(id, bytes),
            Allocation::Reserve { keep_size } => (keep_size, false),
            Allocation::ZeroRange { keep_size } => (keep_size, true),
        };
        let (blocks, request) = (blocks_touching(&bytes), Request { id, bytes, keep_size, zeroes });
        if blocks.end - blocks.start > self.volume.step_blocks() {
            return self.allocate_in_steps(&request);
        }
        self.change_file(id, Effect::Keeps, |transaction, inode| {
            let mut data = transaction.provide(id, inode, blocks)?;
            if zeroes {
                let whole = whole_blocks(&request.bytes);
                data.writes.retain(|(index, _)| !whole.contains(index));
                data.zeros = Runs::from_iter(data.zeros.into_iter().chain([whole])).into();
            }
            transaction.conclude(&request, inode, data)
        })
    }

    fn allocate_in_steps(&self, request: &Request) -> Result<()> {
        let (id, blocks) = (request.id, blocks_touching(&request.bytes));
        self.check_room(id, &blocks, request.zeroes)?;
        if request.zeroes {
            self.volume.prepare_punch(id, blocks.clone())?;
        }
        let mut added = Runs::default();
        let provided = self.steps(blocks.clone()).try_for_each(|step| {
            let holes = self.change_file(id, Effect::Keeps, |transaction, inode| {
                let data = transaction.provide(id, inode, step)?;
                let holes = data.zeros.clone();
                transaction.change_blocks(id, inode, data);
                Ok(holes)
            })?;
            added.extend(holes);
            Ok(())
        });
        let concluded = provided.and_then(|()| {
            self.change_file(id, Effect::Keeps, |transaction, inode| {
                let data = DataChange { pinned: blocks, ..DataChange::default() };
                transaction.conclude(request, inode, data)
            })
        });
        if let Err(error) = concluded {
            // Should this fail too, the blocks stay, and read as the holes did.
            let _ = added.iter().try_for_each(|run| self.drop_blocks_in_steps(id, run));
            return Err(error);
        }
        let mut old = Runs::from_iter(request.zeroes.then(|| whole_blocks(&request.bytes)));
        added.iter().for_each(|run| old.remove(run));
        old.iter().flat_map(|run| self.steps(run)).try_for_each(|step| self.zero_stored(id, step))
    }

    fn steps(&self, blocks: Range<u64>) -> impl Iterator<Item = Range<u64>> + use<> {
        let (length, end) = (self.volume.step_blocks(), blocks.end);
        blocks.step_by(length as usize).map(move |first| first..end.min(first + length))
    }

    /// Zeroes blocks that have a place, which takes no more room.
    fn zero_stored(&self, id: InodeId, blocks: Range<u64>) -> Result<()> {
        let zeroed = self.change_file(id, Effect::Frees, |transaction, inode| {
            let data = DataChange { zeros: vec![blocks.clone()], ..DataChange::default() };
            transaction.change_blocks(id, inode, data);
            Ok(())
        });
        match zeroed {
            // Their stripe is damaged beyond repair, and the pool has no other. Holes are zeros too.
            Err(Error::Pool(PoolError::NoSpace)) => self.drop_blocks_in_steps(id, blocks),
            other => other,
        }
    }

    /// Refuses at once what cannot fit, so that a hopeless request does not fill the pool first.
    fn check_room(&self, id: InodeId, blocks: &Range<u64>, zeroes: bool) -> Result<()> {
        self.volume.admit()?;
        let transaction = self.begin();
        let present = transaction.count_mapped(id, &transaction.file(id)?, blocks.clone())?;
        let shared = if zeroes { self.volume.count_shared(id, blocks.clone())? } else { 0 };
        let needed = blocks.end - blocks.start - present + shared;
        let fits = || needed <= self.volume.usage().available_bytes / BLOCK;
        if fits() {
            return Ok(());
        }
        // What was just deleted counts as free only once that is committed.
        self.volume.sync()?;
        while !fits() && self.volume.free_shared()? {}
        if fits() { Ok(()) } else { Err(PoolError::NoSpace.into()) }
    }
}

impl Transaction<'_> {
    /// The change that gives each of `blocks` a place in a stripe, and alters no byte.
    fn provide(&self, id: InodeId, inode: &mut Inode, blocks: Range<u64>) -> Result<DataChange> {
        let mut holes = Runs::from(blocks.clone());
        self.volume
            .mapped(id, blocks.clone(), usize::MAX)?
            .into_iter()
            .for_each(|run| holes.remove(run));
        inode.blocks += holes.total();
        let mut writes = Vec::new();
        for index in self.volume.inline_blocks(id, blocks.clone())? {
            writes.push((index, self.block_with_zeros(id, inode, index, 0..0)?.0));
        }
        Ok(DataChange { writes, zeros: holes.into(), pinned: blocks, ..DataChange::default() })
    }

    /// Adds to `data` what shows: zeros in the blocks at the ends, the size and the times.
    fn conclude(
        &mut self,
        request: &Request,
        inode: &mut Inode,
        mut data: DataChange,
    ) -> Result<()> {
        let Request { id, ref bytes, keep_size, zeroes } = *request;
        let grows = !keep_size && bytes.end > inode.size_bytes;
        // Each of these does to its block all that those before it do.
        let mut writes = BTreeMap::from_iter(data.writes);
        if grows {
            let last = self.cleaned_last_block(id, inode)?;
            writes.extend(
                last.filter(|(index, _)| !data.zeros.iter().any(|run| run.contains(index))),
            );
        }
        if zeroes {
            writes.extend(self.zeroed_ends(id, inode, bytes)?);
        }
        data.writes = writes.into_iter().collect();
        if grows {
            inode.size_bytes = bytes.end;
        }
        self.change_data(id, inode, data)
    }
}
