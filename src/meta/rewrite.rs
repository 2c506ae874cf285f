//! Applies sorted changes to the index by writing new nodes to free pages.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use twox_hash::XxHash3_64;

use super::ahead::BATCH_NODES;
use super::bound::{NODE_BYTES, record_bytes};
use super::free::FreePages;
use super::node::{Node, Pointer};
use super::pages::PAGE_BYTES;
use super::records::Change;
use super::tree::Tree;
use super::{Key, Table, pages, records};
use crate::codec;
use crate::disk::{BLOCK_BYTES, DiskId, Writes};
use crate::error::Result;
use crate::runs::Runs;

/// The most that a node's height and count take.
const HEADER_BYTES: u64 = 6;
/// About what a node takes in its parent.
const POINTER_BYTES: u64 = 64;
/// The most that two ends of a run take when encoded.
const ENCODED_RUN_BYTES: usize = 18;

type Entries = Vec<(Key, Bytes)>;

/// One checkpoint's work on the tree. The old tree stays whole throughout.
pub struct Rewrite<'a> {
    pub tree: &'a Tree,
    pub writes: Writes<'a>,
    pub targets: BTreeSet<DiskId>,
    pub generation: u64,
    pub free: FreePages,
    /// Pages that only the old tree uses.
    pub released: Runs,
    pub leaf_bytes: u64,
    /// The same for leaves of Stripe records.
    pub stripe_leaf_bytes: u64,
    /// How many more pages of the old tree may be rewritten.
    pub budget_pages: u64,
    /// The first change that the budget did not reach.
    pub stopped_at: Option<Key>,
}

impl Rewrite<'_> {
    /// Returns the new root, or None for an empty tree.
    pub fn apply(&mut self, root: Option<&Pointer>, changes: &[Change]) -> Result<Option<Pointer>> {
        let (mut height, mut entries) = match root {
            Some(root) => (self.tree.node(root)?.height, self.open(root, changes)?),
            None => (0, records::merge([], changes.iter().cloned()).collect()),
        };
        while !entries.is_empty() {
            if height > 0 && entries.len() == 1 {
                return codec::decode(&entries[0].1).map(Some);
            }
            entries = self.pack(height, &entries)?;
            height += 1;
        }
        Ok(None)
    }

    /// Stores the pages that are free once the new tree rules, in place of the `old` list.
    /// Also returns the new count of pages, which leaves out the free ones at the end.
    pub fn save_free_list(&mut self, old: Option<&Pointer>) -> Result<(Pointer, u32)> {
        old.into_iter().for_each(|old| self.release(old));
        // The list must not name its own pages, so take them first. That adds no run.
        let runs = self.free.runs.iter().count() + self.released.iter().count();
        let pages = self.take_pages((runs + 1) * ENCODED_RUN_BYTES)?;
        let (free, end) = (&mut self.free.runs, u64::from(self.free.page_count));
        free.extend(self.released.iter());
        let last = free.iter().last().filter(|run| run.end == end).unwrap_or(end..end);
        free.remove(last.clone());
        let encoded = codec::encode(free);
        Ok((self.store(pages, &encoded), last.start as u32))
    }

    /// Gives up a node, and returns its entries with `changes` applied.
    fn open(&mut self, pointer: &Pointer, mut changes: &[Change]) -> Result<Entries> {
        let node = self.tree.node(pointer)?;
        self.release(pointer);
        if node.height == 0 {
            self.budget_pages = self.budget_pages.saturating_sub(pointer.pages.len() as u64);
            let records = (0..node.len()).map(|index| node.entry(index));
            return Ok(records::merge(records, changes.iter().cloned()).collect());
        }
        let mut children = Entries::new();
        // The entries of neighbouring changed children, to be packed together.
        let mut loose = Entries::new();
        let shares: Vec<&[Change]> = (1..=node.len())
            .map(|next| {
                let is_own = |(key, _): &Change| next == node.len() || *key < node.key(next);
                let own;
                (own, changes) = changes.split_at(changes.partition_point(is_own));
                own
            })
            .collect();
        let mut fetched = 0;
        for (index, mut own) in shares.iter().copied().enumerate() {
            if self.budget_pages == 0 && node.height == 1 {
                self.stopped_at = self.stopped_at.or(own.first().map(|(key, _)| *key));
            }
            if self.stopped_at.is_some() {
                own = &[];
            }
            if !own.is_empty() && index >= fetched {
                let changed = (index..node.len()).filter(|&index| !shares[index].is_empty());
                let batch: Vec<usize> = changed.take(BATCH_NODES).collect();
                fetched = batch[batch.len() - 1] + 1;
                self.tree.fetch_children(&node, batch.into_iter());
            }
            if !own.is_empty() || (!loose.is_empty() && weight(&loose) < NODE_BYTES / 4) {
                loose.extend(self.open(&node.child(index)?, own)?);
            } else {
                children.extend(self.pack(node.height - 1, &std::mem::take(&mut loose))?);
                children.push(node.entry(index));
            }
        }
        children.extend(self.pack(node.height - 1, &loose)?);
        Ok(children)
    }

    /// Writes entries as nodes, and returns the entries that point to those.
    fn pack(&mut self, height: u8, mut entries: &[(Key, Bytes)]) -> Result<Entries> {
        let mut parents = Entries::new();
        let mut left_bytes = weight(entries);
        while !entries.is_empty() {
            let most_bytes = match (height, entries[0].0.table) {
                (0, Table::Stripe) => self.stripe_leaf_bytes,
                (0, _) => self.leaf_bytes,
                _ => NODE_BYTES,
            };
            let count = best_cut(entries, left_bytes, most_bytes);
            let encoded = Node::encode(height, &entries[..count]);
            let pages = self.take_pages(encoded.len())?;
            let pointer = self.store(pages, &encoded);
            self.tree.cache.lock().insert(&pointer, Arc::new(Node::decode(&encoded)?));
            parents.push((entries[0].0, codec::encode(&pointer)));
            left_bytes -= weight(&entries[..count]);
            entries = &entries[count..];
        }
        Ok(parents)
    }

    fn take_pages(&mut self, length_bytes: usize) -> Result<Vec<u32>> {
        self.free.take(length_bytes.div_ceil(BLOCK_BYTES) as u64)
    }

    fn store(&mut self, pages: Vec<u32>, bytes: &[u8]) -> Pointer {
        let pointer = Pointer {
            pages,
            length_bytes: bytes.len() as u32,
            checksum: XxHash3_64::oneshot(bytes),
            generation: self.generation,
        };
        pages::write(&mut self.writes, &self.targets, &pointer, bytes);
        pointer
    }

    fn release(&mut self, pointer: &Pointer) {
        self.released.extend(pointer.page_runs());
    }
}

/// How many entries the next node should take to waste least of its last page.
fn best_cut(entries: &[(Key, Bytes)], all_bytes: u64, most_bytes: u64) -> usize {
    let padded = |bytes: u64| (bytes + HEADER_BYTES).next_multiple_of(PAGE_BYTES);
    let most_bytes = most_bytes.max(padded(weight(&entries[..1])));
    if padded(all_bytes) <= most_bytes {
        return entries.len();
    }
    let (mut bytes, mut best) = (0, (u64::MAX, 1));
    for (index, entry) in entries.iter().enumerate() {
        bytes += weight(std::slice::from_ref(entry));
        // What is left must make a node worth having.
        if padded(bytes) > most_bytes || all_bytes - bytes < PAGE_BYTES {
            break;
        }
        best = best.min((((padded(bytes) - bytes + POINTER_BYTES) << 20) / bytes, index + 1));
    }
    best.1
}

/// The encoded size of some entries.
fn weight(entries: &[(Key, Bytes)]) -> u64 {
    entries.iter().map(|(key, value)| record_bytes(*key, Some(value))).sum()
}
