//! Checking the nodes of the index on every current copy, and mending them.

use std::collections::BTreeSet;

use bytes::Bytes;

use super::batch::Reading;
use super::node::{Node, Pointer};
use super::{Key, Store, Sweep, pages};
use crate::disk::{DiskId, Fault, MetadataCopy, Writes};
use crate::error::{Error, Result};
use crate::sabotage::Omit;

/// Nodes that did not read right on every copy. A checkpoint may since have given them up.
pub struct Doubts(Vec<Pointer>);

/// What the copies have of one node.
#[derive(Clone, Default)]
struct Verdict {
    good: Option<Bytes>,
    bad: Vec<(DiskId, Fault)>,
}

impl Store {
    /// Reads a sweep's next nodes from every current copy. Any thread may do this.
    /// Returns the bytes of one copy, and what `mend_doubts` must look at.
    pub fn inspect(&self, sweep: &mut Sweep) -> Result<(u64, Option<Doubts>)> {
        let mut pointers = sweep.next_batch(self)?;
        let bytes = pointers.iter().map(|pointer| u64::from(pointer.length_bytes)).sum();
        let verdicts = self.read_every_copy(&pointers);
        for (pointer, verdict) in pointers.iter().zip(&verdicts) {
            if verdict.good.as_ref().is_some_and(|node| self.has_forged_record(node)) {
                sweep.note_lost(pointer);
            }
        }
        let mut verdicts = verdicts.into_iter();
        pointers
            .retain(|_| verdicts.next().is_some_and(|it| it.good.is_none() || !it.bad.is_empty()));
        Ok((bytes, (!pointers.is_empty()).then_some(Doubts(pointers))))
    }

    /// Reads the nodes again and mends them. Returns how many copies of nodes were bad.
    pub fn mend_doubts(&self, sweep: &mut Sweep, Doubts(mut pointers): Doubts) -> Result<u64> {
        pointers.retain(|pointer| sweep.is_live(pointer));
        let (repaired, found) = self.mend(&pointers)?;
        for (pointer, _) in pointers.iter().zip(found).filter(|(_, bytes)| bytes.is_none()) {
            self.note_lost(sweep, pointer);
        }
        Ok(repaired)
    }

    /// The key of a node of which a read found a bad copy.
    pub fn take_suspect(&self) -> Option<Key> {
        self.tree.suspects.lock().pop_first()
    }

    /// Checks and mends the nodes on the way to a key. Returns how many copies of nodes were bad.
    pub fn mend_path(&self, key: Key) -> Result<u64> {
        let (mut next, mut repaired) = (self.root().tree.clone(), 0);
        while let Some(pointer) = next {
            let (count, mut found) = self.mend(&[pointer])?;
            let node = found.pop().flatten().and_then(|bytes| Node::decode(&bytes).ok());
            let branch = node.filter(|node| node.height > 0);
            next = branch.map(|branch| branch.child(branch.child_for(key))).transpose()?;
            repaired += count;
        }
        Ok(repaired)
    }

    pub(super) fn note_lost(&self, sweep: &mut Sweep, pointer: &Pointer) {
        // A lost free list costs only space, and the next checkpoint writes a new one.
        if self.root().free_list.as_ref() != Some(pointer) {
            sweep.note_lost(pointer);
        }
    }

    /// A node's bytes from memory or from any disk, current or not. None if it is lost.
    pub(super) fn last_resort(&self, pointer: &Pointer) -> Result<Option<Bytes>> {
        let cached = self.tree.cache.lock().get(pointer).map(|node| node.bytes.clone());
        match cached.map_or_else(|| pages::read(&self.tree.disks, pointer).0, Ok) {
            Err(Error::Damaged(_)) => Ok(None),
            bytes => bytes.map(Some),
        }
    }

    /// Returns how many copies of these live nodes were bad, and the bytes of each that is not lost.
    fn mend(&self, pointers: &[Pointer]) -> Result<(u64, Vec<Option<Bytes>>)> {
        let disks = &*self.tree.disks;
        let (mut writes, mut repaired, mut found) = (Writes::new(disks), 0, Vec::new());
        for (pointer, Verdict { good, bad }) in pointers.iter().zip(self.read_every_copy(pointers))
        {
            bad.iter().for_each(|&(id, fault)| disks.blame(id, fault, 1));
            let bytes = if good.is_some() { good } else { self.last_resort(pointer)? };
            if let Some(bytes) = &bytes {
                let targets: BTreeSet<DiskId> = bad.iter().map(|&(id, _)| id).collect();
                pages::write(&mut writes, &targets, pointer, bytes);
                repaired += targets.len() as u64;
            }
            found.push(bytes);
        }
        let failed = self.sabotage.flush(Omit::MendFlush, writes);
        self.leave_behind(&failed)?;
        for id in failed {
            disks.edit_member(id, |member| member.metadata = MetadataCopy::Behind(0));
        }
        Ok((repaired, found))
    }

    /// Reads the devices themselves, all at once.
    fn read_every_copy(&self, pointers: &[Pointer]) -> Vec<Verdict> {
        let disks = &*self.tree.disks;
        let holders = pages::readers(disks).concat();
        let start = |holder| Reading::start(holder, pointers, true);
        let readings: Vec<Reading<'_>> = holders.iter().map(start).collect();
        let mut verdicts = vec![Verdict::default(); pointers.len()];
        for ((id, _), reading) in holders.iter().zip(readings) {
            for (verdict, answer) in verdicts.iter_mut().zip(reading.finish(disks, true)) {
                match answer {
                    Some(Ok(bytes)) => verdict.good = Some(bytes),
                    Some(Err(fault)) => verdict.bad.push((*id, fault)),
                    None => {}
                }
            }
        }
        verdicts
    }
}
