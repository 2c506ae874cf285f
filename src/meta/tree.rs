//! Looking records up in the index, a B-tree that is never changed in place.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

use super::ahead::Streams;
use super::cache::Cache;
use super::node::{Node, Pointer};
use super::records::Change;
use super::{Key, pages};
use crate::disk::{BLOCK_BYTES, DiskSet};
use crate::error::{Error, Result};

const MOST_SUSPECTS: usize = 1024;
const BRANCHES_AT_ONCE: usize = 256;

pub struct Tree {
    pub disks: Arc<DiskSet>,
    pub cache: Mutex<Cache>,
    pub streams: Mutex<Streams>,
    /// First keys of nodes of which a read found a bad copy.
    pub suspects: Mutex<BTreeSet<Key>>,
}

/// Some leaves that are to be written anew.
#[derive(Default)]
pub struct Picked {
    /// For each, its first record as it is: a change that alters nothing.
    pub changes: Vec<Change>,
    pub bytes: u64,
    /// Where to go on; None at the end.
    pub next: Option<Key>,
}

impl Tree {
    pub fn new(disks: Arc<DiskSet>) -> Tree {
        Tree {
            disks,
            cache: Mutex::default(),
            streams: Mutex::default(),
            suspects: Mutex::default(),
        }
    }

    pub fn node(&self, pointer: &Pointer) -> Result<Arc<Node>> {
        if let Some(node) = self.cache.lock().get(pointer) {
            return Ok(node);
        }
        let (bytes, suspect) = pages::read(&self.disks, pointer);
        let node = Arc::new(Node::decode(&bytes?)?);
        if suspect {
            self.suspect(node.key(0));
        }
        self.cache.lock().insert(pointer, node.clone());
        Ok(node)
    }

    /// Queues the nodes on the way to a key to be checked on every copy.
    pub fn suspect(&self, key: Key) {
        let mut suspects = self.suspects.lock();
        if suspects.len() < MOST_SUSPECTS {
            suspects.insert(key);
        }
    }

    fn child(&self, branch: &Node, index: usize) -> Result<Arc<Node>> {
        let pointer = branch.child(index)?;
        if let Some(node) = self.cache.lock().get(&pointer) {
            return Ok(node);
        }
        if branch.height == 1 {
            self.read_ahead(branch, index);
        }
        self.node(&pointer)
    }

    pub fn get(&self, root: &Pointer, key: Key) -> Result<Option<Bytes>> {
        let mut node = self.node(root)?;
        while node.height > 0 {
            node = self.child(&node, node.child_for(key))?;
        }
        let index = node.position(key);
        Ok((index < node.len() && node.key(index) == key).then(|| node.entry(index).1))
    }

    /// Gives every pointer at and under `pointer`, reading only branches.
    pub fn visit_pointers(
        &self,
        pointer: &Pointer,
        visit: &mut impl FnMut(&Pointer),
    ) -> Result<()> {
        visit(pointer);
        let node = self.node(pointer)?;
        (0..node.len()).try_for_each(|index| match node.height {
            0 => Ok(()),
            1 => node.child(index).map(|leaf| visit(&leaf)),
            _ => self.visit_pointers(&node.child(index)?, visit),
        })
    }

    /// About `budget_bytes` of leaves from `from` on, whose rewriting rewrites the `wanted` nodes.
    pub fn pick(
        &self,
        root: Option<&Pointer>,
        from: Key,
        budget_bytes: u64,
        wanted: impl Fn(&Pointer) -> bool,
    ) -> Result<Picked> {
        let (mut picked, mut branches, mut needs_leaf) = (Picked::default(), 0, false);
        let mut stack = Vec::from_iter(root.map(|root| (from, root.clone(), false)));
        while let Some((first_key, pointer, is_leaf)) = stack.pop() {
            let bytes = (pointer.pages.len() * BLOCK_BYTES) as u64;
            let is_full = picked.changes.len() > 1 && picked.bytes + bytes > budget_bytes;
            if first_key > from && (is_full || branches > BRANCHES_AT_ONCE) {
                picked.next = Some(first_key);
                break;
            }
            needs_leaf |= wanted(&pointer);
            if is_leaf && !needs_leaf {
                continue;
            }
            let node = match self.node(&pointer) {
                Err(Error::Damaged(_)) => continue,
                node => node?,
            };
            if node.height == 0 {
                let (key, value) = node.entry(0);
                picked.changes.push((key, Some(value)));
                (picked.bytes, needs_leaf) = (picked.bytes + bytes, false);
                continue;
            }
            branches += 1;
            for index in (node.child_for(from)..node.len()).rev() {
                stack.push((node.key(index), node.child(index)?, node.height == 1));
            }
        }
        Ok(picked)
    }

    /// Adds the records of `range` to `found` until it has `limit`.
    pub fn scan(
        &self,
        node: &Node,
        range: &RangeInclusive<Key>,
        limit: usize,
        found: &mut Vec<(Key, Bytes)>,
    ) -> Result<()> {
        if node.height == 0 {
            let after = node.position(*range.start())..node.len();
            let inside = after.take_while(|&index| node.key(index) <= *range.end());
            found.extend(inside.take(limit - found.len()).map(|index| node.entry(index)));
            return Ok(());
        }
        for index in node.child_for(*range.start())..node.len() {
            if found.len() == limit || node.key(index) > *range.end() {
                break;
            }
            self.scan(&*self.child(node, index)?, range, limit, found)?;
        }
        Ok(())
    }
}
