//! Checking and mending the copies of the metadata, and making new ones.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;

use super::node::{Node, Pointer};
use super::{Key, Store, journal, pages};
use crate::disk::{BLOCK_BYTES, DiskId, Drive, Fault, FileId, Lane, MetadataCopy, Writes};
use crate::error::{Error, Result};

/// What one piece of checking or copying did.
#[derive(Default)]
pub struct Progress {
    /// Where to go on; None at the end.
    pub next: Option<Key>,
    pub bytes: u64,
    pub repaired: u64,
    /// Nodes of which no copy is right.
    pub lost: u64,
}

/// Gives the bytes of a node, doing whatever else the walk is for.
type Visit<'a> = dyn FnMut(&Pointer) -> Result<Bytes> + 'a;

impl Store {
    /// Gives every current copy the whole journal, durably. Returns how many frames were lacking.
    ///
    /// Recovery must do this before it acts on the journal: the last frame may be on one disk
    /// alone, or only in its cache.
    pub fn level_journal(&self, recovering: bool) -> Result<u64> {
        let (disks, root) = (&*self.tree.disks, self.root());
        let (holders, count) = (disks.holders(), self.tail.lock().sequence as usize);
        let mut writes = Writes::new(disks);
        let mut repaired = 0;
        if count > 0 {
            let survey = journal::survey(disks, root.journal_id, root.journal_bytes);
            if survey.frames.len() < count {
                // Memory still has what the disks have lost, and a checkpoint will save it.
                self.tail.lock().in_doubt = true;
                repaired += 1;
            }
            for (index, frame) in survey.frames.iter().take(count).enumerate() {
                let unsure = recovering && index + 1 == count;
                for &id in holders.iter().filter(|id| unsure || !frame.holders.contains(id)) {
                    writes.write(id, FileId::Journal, frame.offset, vec![frame.bytes.clone()]);
                    if !unsure {
                        disks.blame(id, Fault::Mismatch, 1);
                        repaired += 1;
                    }
                }
            }
        }
        self.end_write(&writes.flush())?;
        if !recovering {
            // A file may have been cut short.
            self.require_written(&self.allocate_on(&disks.holders()))?;
        }
        Ok(repaired)
    }

    /// Rewrites the unreadable blocks of an empty journal, and returns how many there were. After a
    /// crash, one just past the last frame would leave in doubt where the journal ends.
    pub fn mend_empty_journal(&self) -> u64 {
        assert!(self.journal_is_empty());
        let (disks, zeros) = (&*self.tree.disks, Bytes::from(vec![0; BLOCK_BYTES]));
        let (mut writes, mut repaired) = (Writes::new(disks), 0);
        let length_bytes = self.root().journal_bytes;
        for id in disks.holders() {
            let Some(drive) = disks.drive(id) else { continue };
            // After an error, the blocks past the end of the file count as unreadable too.
            let unreadable = journal::read_file(&drive, length_bytes).1;
            for offset in unreadable.into_iter().filter(|&offset| offset < length_bytes) {
                disks.blame(id, Fault::Unreadable, 1);
                writes.write(id, FileId::Journal, offset, vec![zeros.clone()]);
                repaired += 1;
            }
        }
        writes.flush();
        repaired
    }

    /// Checks about `budget_bytes` of the index on every current copy, from `start`, and mends it.
    pub fn verify_index(&self, start: Key, budget_bytes: u64) -> Result<Progress> {
        let disks = &*self.tree.disks;
        let holders = disks.holders();
        let mut writes = Writes::new(disks);
        let mut repaired = 0;
        let mut progress = self.walk(start, 0, budget_bytes, &mut |pointer| {
            let (mut good, mut bad) = (None, BTreeSet::new());
            for &id in &holders {
                let Some(drive) = disks.drive(id) else { continue };
                match pages::read_copy(disks, &(id, drive), pointer, true, true) {
                    Some(Ok(bytes)) => good = Some(bytes),
                    Some(Err(fault)) => {
                        disks.blame(id, fault, 1);
                        bad.insert(id);
                    }
                    None => {}
                }
            }
            let bytes = good.map_or_else(|| self.last_resort(pointer), Ok)?;
            pages::write(&mut writes, &bad, pointer, &bytes);
            repaired += bad.len() as u64;
            Ok(bytes)
        })?;
        progress.repaired = repaired;
        let failed = writes.flush();
        self.leave_behind(&failed)?;
        for id in failed {
            disks.edit_member(id, |member| member.metadata = MetadataCopy::Behind(0));
        }
        Ok(progress)
    }

    /// The key of a node of which a read found a bad copy.
    pub fn take_suspect(&self) -> Option<Key> {
        self.tree.suspects.lock().pop_first()
    }

    /// Starts to bring a disk's copy up to date. False if it has no room.
    pub fn start_copy(&self, id: DiskId) -> bool {
        let look =
            |drive: Arc<Drive>| drive.submit(Lane::Read, |disk| disk.has(FileId::Index)).wait();
        let has_index = self.tree.disks.drive(id).map(look);
        self.tree.disks.edit_member(id, |member| {
            if member.metadata == MetadataCopy::None || matches!(has_index, Some(Ok(false))) {
                member.metadata = MetadataCopy::Behind(0);
            }
        });
        // Recorded first: once the file is made, nothing else shows that it was lost.
        let started =
            self.tree.disks.publish().is_ok() && self.allocate_on(&BTreeSet::from([id])).is_empty();
        self.tail.lock().filling = started.then_some(id);
        started
    }

    /// Forgets the copy in progress, whose disk may have changed or missed nodes.
    pub fn abandon_copy(&self) {
        self.tail.lock().filling = None;
    }

    /// Copies about `budget_bytes` of the nodes that the disk lacks. None if the copy has failed.
    pub fn continue_copy(&self, start: Key, budget_bytes: u64) -> Result<Option<Progress>> {
        let disks = &*self.tree.disks;
        let Some((id, generation)) = self.copy_in_progress() else { return Ok(None) };
        let (mut writes, target) = (Writes::new(disks), BTreeSet::from([id]));
        let progress = self.walk(start, generation, budget_bytes, &mut |pointer| {
            let bytes = pages::read(disks, pointer).0.or_else(|_| self.last_resort(pointer))?;
            pages::write(&mut writes, &target, pointer, &bytes);
            Ok(bytes)
        })?;
        // A copy with holes must not take the place of an absent one that may have none.
        let absent =
            disks.select(|member, online| !online && member.metadata != MetadataCopy::None);
        let is_best_possible = progress.lost == 0 || absent.is_empty();
        Ok((writes.flush().is_empty() && is_best_possible).then_some(progress))
    }

    /// Gives the finished copy the journal, and makes it current.
    pub fn finish_copy(&self) -> Result<bool> {
        let Some((id, _)) = self.copy_in_progress() else { return Ok(false) };
        self.abandon_copy();
        let (disks, root) = (&*self.tree.disks, self.root());
        let (mut writes, count) = (Writes::new(disks), self.tail.lock().sequence as usize);
        let survey =
            (count > 0).then(|| journal::survey(disks, root.journal_id, root.journal_bytes));
        let frames = survey.map_or(Vec::new(), |survey| survey.frames);
        for frame in frames.iter().take(count) {
            writes.write(id, FileId::Journal, frame.offset, vec![frame.bytes.clone()]);
        }
        // The others' files may have grown or shrunk meanwhile.
        writes.set_length(id, FileId::Index, self.sizes().allocated.index_bytes);
        let failed = &writes.flush() | &self.allocate_on(&BTreeSet::from([id]));
        if frames.len() < count || !failed.is_empty() {
            return Ok(false);
        }
        disks.edit_member(id, |member| member.metadata = MetadataCopy::Current);
        disks.publish().map(|()| true)
    }

    /// Deletes a disk's copy, once no label counts on it.
    pub fn drop_copy(&self, id: DiskId) -> Result<()> {
        let disks = &*self.tree.disks;
        disks.edit_member(id, |member| member.metadata = MetadataCopy::None);
        disks.publish()?;
        let mut writes = Writes::new(disks);
        writes.remove(id, FileId::Index);
        writes.remove(id, FileId::Journal);
        writes.flush();
        Ok(())
    }

    fn copy_in_progress(&self) -> Option<(DiskId, u64)> {
        let id = self.tail.lock().filling?;
        match self.tree.disks.member(id)?.metadata {
            MetadataCopy::Behind(generation) => Some((id, generation)),
            _ => None,
        }
    }

    /// A node's bytes from memory or from a disk that is no longer a current copy.
    fn last_resort(&self, pointer: &Pointer) -> Result<Bytes> {
        let cached = self.tree.cache.lock().get(pointer);
        match cached {
            Some(node) => Ok(node.bytes.clone()),
            None => pages::read(&self.tree.disks, pointer).0,
        }
    }

    /// Visits the nodes younger than `generation` that hold keys from `start` on.
    fn walk(
        &self,
        start: Key,
        generation: u64,
        budget_bytes: u64,
        visit: &mut Visit<'_>,
    ) -> Result<Progress> {
        let root = self.root();
        let mut progress = Progress::default();
        if start == Key::FIRST
            && let Some(pointer) = &root.free_list
        {
            // A lost free list costs only space, and the next checkpoint writes a new one.
            let _ = visit(pointer);
        }
        let mut stack: Vec<(Key, Pointer)> =
            root.tree.iter().map(|top| (start, top.clone())).collect();
        let mut past_a_leaf = false;
        while let Some((first_key, pointer)) = stack.pop() {
            if pointer.generation <= generation {
                continue;
            }
            if past_a_leaf && progress.bytes >= budget_bytes {
                progress.next = Some(first_key);
                break;
            }
            progress.bytes += u64::from(pointer.length_bytes);
            match visit(&pointer).and_then(|bytes| Node::decode(&bytes)) {
                Ok(node) if node.height == 0 => past_a_leaf = true,
                Ok(node) => {
                    for index in (node.child_for(start)..node.len()).rev() {
                        stack.push((node.key(index), node.child(index)?));
                    }
                }
                Err(Error::Damaged) => progress.lost += 1,
                Err(error) => return Err(error),
            }
        }
        Ok(progress)
    }
}
