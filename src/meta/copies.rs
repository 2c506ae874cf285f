//! Mending the copies of the journal, and making new copies of the metadata.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;

use super::batch::{self, Answer};
use super::node::Pointer;
use super::{Store, Sweep, journal, pages};
use crate::disk::{BLOCK_BYTES, DiskId, Drive, Fault, FileId, Lane, MetadataCopy, Writes};
use crate::error::Result;
use crate::sabotage::Omit;

/// How a copy stands after a step.
pub enum Copying {
    GoesOn,
    Complete,
    Failed,
}

/// Nodes that were read for a copy. A checkpoint may since have given them up.
pub struct Nodes(Vec<(Pointer, Answer)>);

impl Store {
    /// Gives every current copy the whole journal, durably. Returns how many frames were lacking.
    ///
    /// Recovery must do this before it acts on the journal: the last frame may be on one disk
    /// alone, or only in its cache.
    pub fn level_journal(&self, recovering: bool) -> Result<u64> {
        let disks = &*self.tree.disks;
        let (holders, count) = (disks.holders(), self.tail.lock().sequence as usize);
        let mut writes = Writes::new(disks);
        let mut repaired = 0;
        if count > 0 {
            let survey = self.survey_frames();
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
        self.end_write(&self.sabotage.flush(Omit::MendFlush, writes))?;
        if !recovering {
            // A file may have been cut short.
            self.require_written(&self.allocate_on(&disks.holders(), Omit::MendFlush))?;
        }
        Ok(repaired)
    }

    /// Whether every block of the journal reads on every current copy. Any thread may ask.
    pub fn journal_is_readable(&self) -> bool {
        journal::is_readable(&self.tree.disks, self.root().journal_bytes)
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
            let mut unreadable = journal::read_file(&drive, length_bytes, u64::MAX, false).1;
            unreadable.retain(|&offset| offset < length_bytes);
            // Most of a run may not have been tried, so it counts as one error.
            for _ in unreadable.chunk_by(|a, b| a + BLOCK_BYTES as u64 == *b) {
                disks.blame(id, Fault::Unreadable, 1);
            }
            for offset in unreadable {
                writes.write(id, FileId::Journal, offset, vec![zeros.clone()]);
                repaired += 1;
            }
        }
        self.sabotage.flush(Omit::MendFlush, writes);
        repaired
    }

    /// Starts to bring a disk's copy up to date. Returns the nodes that it lacks, or None if it
    /// has no room. It gets those of later checkpoints as they are written.
    pub fn start_copy(&self, id: DiskId) -> Option<Sweep> {
        let look =
            |drive: Arc<Drive>| drive.submit(Lane::Read, |disk| disk.has(FileId::Index)).wait();
        let has_index = self.tree.disks.drive(id).map(look);
        self.tree.disks.edit_member(id, |member| {
            if member.metadata == MetadataCopy::None || matches!(has_index, Some(Ok(false))) {
                member.metadata = MetadataCopy::Behind(0);
            }
        });
        // Recorded first: once the file is made, nothing else shows that it was lost.
        let started = self.tree.disks.publish().is_ok()
            && self.allocate_on(&BTreeSet::from([id]), Omit::CopyFlush).is_empty();
        self.tail.lock().filling = started.then_some(id);
        self.copy_in_progress().map(|(_, generation)| Sweep::younger_than(generation))
    }

    /// Forgets the copy in progress, whose disk may have changed or missed nodes.
    pub fn abandon_copy(&self) {
        self.tail.lock().filling = None;
    }

    /// Reads the next nodes that a copy lacks. Any thread may do this.
    pub fn read_for_copy(&self, sweep: &mut Sweep) -> Result<Nodes> {
        let pointers = sweep.next_batch(self)?;
        let answers = batch::read_shared(&self.tree.disks, &pointers);
        Ok(Nodes(pointers.into_iter().zip(answers).collect()))
    }

    /// Writes what `read_for_copy` gave.
    pub fn continue_copy(&self, sweep: &mut Sweep, Nodes(mut nodes): Nodes) -> Result<Copying> {
        let disks = &*self.tree.disks;
        let Some((id, _)) = self.copy_in_progress() else { return Ok(Copying::Failed) };
        let (mut writes, target) = (Writes::new(disks), BTreeSet::from([id]));
        // The pages of the others may hold newer nodes by now.
        nodes.retain(|(pointer, _)| sweep.is_live(pointer));
        for (pointer, answer) in nodes {
            let bytes = match answer {
                Some(Ok(bytes)) => Some(bytes),
                _ => self.last_resort(&pointer)?,
            };
            match bytes {
                Some(bytes) => pages::write(&mut writes, &target, &pointer, &bytes),
                None => self.note_lost(sweep, &pointer),
            }
        }
        // A copy with holes must not take the place of an absent one that may have none.
        let absent =
            disks.select(|member, online| !online && member.metadata != MetadataCopy::None);
        let is_best_possible = sweep.lost() == 0 || absent.is_empty();
        let failed = self.sabotage.flush(Omit::CopyFlush, writes);
        Ok(match sweep.next_page() {
            _ if !failed.is_empty() || !is_best_possible => Copying::Failed,
            Some(_) => Copying::GoesOn,
            None => Copying::Complete,
        })
    }

    /// Gives the finished copy the journal, and makes it current.
    pub fn finish_copy(&self) -> Result<bool> {
        let Some((id, _)) = self.copy_in_progress() else { return Ok(false) };
        self.abandon_copy();
        let disks = &*self.tree.disks;
        let (mut writes, count) = (Writes::new(disks), self.tail.lock().sequence as usize);
        let survey = (count > 0).then(|| self.survey_frames());
        let frames = survey.map_or(Vec::new(), |survey| survey.frames);
        // The next mount would make every copy as long as one that was away when the others were cut.
        writes.set_length(id, FileId::Journal, self.whole_lengths().journal_bytes);
        for frame in frames.iter().take(count) {
            writes.write(id, FileId::Journal, frame.offset, vec![frame.bytes.clone()]);
        }
        // The others' files may have grown or shrunk meanwhile.
        writes.set_length(id, FileId::Index, self.whole_lengths().index_bytes);
        let mut failed = self.sabotage.flush(Omit::CopyFlush, writes);
        failed.extend(self.allocate_on(&BTreeSet::from([id]), Omit::CopyFlush));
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
        // No promise rests on this: files that a crash brings back are found and dropped again.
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

    /// Reads the journal as far as its frames are known to go.
    fn survey_frames(&self) -> journal::Survey {
        let (root, end_bytes) = (self.root(), self.tail.lock().offset);
        journal::survey(&self.tree.disks, root.journal_id, root.journal_bytes, end_bytes)
    }
}
