//! Bringing nodes into the cache in batches, before they are needed one by one.
//!
//! It is only advice. Whatever goes wrong here is met again by the lookup that needs the node.

use std::collections::VecDeque;
use std::ops::RangeInclusive;

use super::node::{Node, Pointer};
use super::tree::Tree;
use super::{Key, Store, batch};

/// A batch keeps three hard disks busy for about an eighth of a second.
pub const BATCH_NODES: usize = 48;
const BATCH_BYTES: u64 = 3 << 20;
const MOST_STREAMS: usize = 16;
/// A stream may pass over so many leaves, which it did not need or found in the cache.
const NEAR_LEAVES: usize = 4;
const GROWTH: usize = 4;

/// The places at which leaves were last missed. A miss just after one is a reader going in order.
#[derive(Default)]
pub struct Streams(VecDeque<Stream>);

struct Stream {
    /// The first key of the last leaf that was read for it.
    last: Key,
    ends_branch: bool,
    leaves: usize,
}

impl Streams {
    /// Notes the miss of a branch's leaf, and returns the index of the last one to read with it.
    fn advance(&mut self, branch: &Node, index: usize) -> usize {
        let (key, near) = (branch.key(index), branch.key(index.saturating_sub(NEAR_LEAVES)));
        let leads_here = |stream: &Stream| {
            let is_near = stream.last >= near || (stream.ends_branch && index < NEAR_LEAVES);
            stream.last.table == key.table && stream.last < key && is_near
        };
        let stream = self.0.iter().position(leads_here).and_then(|found| self.0.remove(found));
        let leaves = stream.map_or(1, |stream| (stream.leaves * GROWTH).min(BATCH_NODES));
        let mut bytes = 0;
        let fitting = (index..branch.len()).take(leaves).take_while(|&next| {
            bytes += branch.child(next).map_or(0, |leaf| u64::from(leaf.length_bytes));
            bytes <= BATCH_BYTES && branch.key(next).table == key.table
        });
        let last = fitting.last().unwrap_or(index);
        let ends_branch = last + 1 == branch.len();
        self.0.push_front(Stream { last: branch.key(last), ends_branch, leaves });
        self.0.truncate(MOST_STREAMS);
        last
    }
}

impl Tree {
    /// Call when a branch's leaf is not in the cache.
    pub fn read_ahead(&self, branch: &Node, index: usize) {
        let last = self.streams.lock().advance(branch, index);
        self.fetch_children(branch, index..=last);
    }

    pub fn fetch_children(&self, branch: &Node, indexes: impl Iterator<Item = usize>) {
        self.fetch(
            indexes.filter_map(|index| Some((branch.key(index), branch.child(index).ok()?))),
        );
    }

    /// Reads one batch of the nodes that the cache lacks. Each comes with its first key.
    /// Returns the first key of those that it had no room for.
    pub fn fetch(&self, nodes: impl Iterator<Item = (Key, Pointer)>) -> Option<Key> {
        let (mut wanted, mut bytes, mut left_out) = (Vec::new(), 0, None);
        for (key, pointer) in nodes.filter(|(_, node)| self.cache.lock().get(node).is_none()) {
            if wanted.len() == BATCH_NODES || bytes >= BATCH_BYTES {
                left_out = Some(key);
                break;
            }
            bytes += u64::from(pointer.length_bytes);
            wanted.push((key, pointer));
        }
        if wanted.len() < 2 {
            return left_out;
        }
        wanted.sort_unstable_by_key(|(_, pointer)| pointer.first_page());
        let (keys, pointers): (Vec<Key>, Vec<Pointer>) = wanted.into_iter().unzip();
        let answers = batch::read_shared(&self.disks, &pointers);
        for ((key, pointer), answer) in keys.into_iter().zip(&pointers).zip(answers) {
            match answer.map(|answer| answer.ok().and_then(|bytes| Node::decode(&bytes).ok())) {
                Some(Some(node)) => self.cache.lock().insert(pointer, node.into()),
                Some(None) => self.suspect(key),
                None => {}
            }
        }
        left_out
    }
}

impl Store {
    /// Reads one batch of the nodes that hold some ranges of keys, which are ascending and apart.
    /// Returns how many of the ranges that covered.
    pub fn prefetch(&self, ranges: &[RangeInclusive<Key>]) -> usize {
        let Some(top) = self.root().tree.clone() else { return ranges.len() };
        let mut level = vec![(Key::FIRST, top, ranges)];
        let mut until = None;
        loop {
            let mut below = Vec::new();
            for (_, pointer, ranges) in &level {
                match self.tree.node(pointer) {
                    Ok(node) if node.height > 0 => below.extend(children(&node, ranges)),
                    _ => {}
                }
            }
            if below.is_empty() {
                return ranges.partition_point(|range| until.is_none_or(|key| *range.end() < key));
            }
            let nodes = below.iter().map(|(key, pointer, _)| (*key, pointer.clone()));
            until = self.tree.fetch(nodes).or(until);
            below.retain(|(key, ..)| until.is_none_or(|until| *key < until));
            level = below;
        }
    }
}

/// The children of a branch that some ranges reach into, each with its first key and those ranges.
fn children<'a>(
    branch: &Node,
    mut ranges: &'a [RangeInclusive<Key>],
) -> Vec<(Key, Pointer, &'a [RangeInclusive<Key>])> {
    let (mut found, mut index) = (Vec::new(), 0);
    while let Some(first) = ranges.first()
        && index < branch.len()
    {
        index = index.max(branch.child_for(*first.start()));
        let next = (index + 1 < branch.len()).then(|| branch.key(index + 1));
        let is_before_next = |key: &Key| next.is_none_or(|next| *key < next);
        let own = &ranges[..ranges.partition_point(|range| is_before_next(range.start()))];
        found.extend(branch.child(index).map(|child| (branch.key(index), child, own)));
        ranges = &ranges[ranges.partition_point(|range| is_before_next(range.end()))..];
        index += 1;
    }
    found
}
