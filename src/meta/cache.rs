//! A bounded cache of index nodes.

use std::collections::HashMap;
use std::hash::{BuildHasherDefault, Hasher};
use std::sync::Arc;

use super::node::{Node, Pointer};

const GENERATION_BYTES: usize = 24 << 20;

type Nodes = HashMap<(u64, u64), Arc<Node>, BuildHasherDefault<Summed>>;

/// A node's name holds its checksum, so it needs no more hashing.
#[derive(Default)]
struct Summed(u64);

impl Hasher for Summed {
    fn write(&mut self, bytes: &[u8]) {
        bytes.iter().for_each(|&byte| self.write_u64(byte.into()));
    }

    fn write_u64(&mut self, number: u64) {
        self.0 = self.0.wrapping_add(number);
    }

    fn finish(&self) -> u64 {
        self.0
    }
}

/// Two generations: when the young one fills, the old one is dropped. Nodes are known by their
/// checksum, so none is ever out of date.
#[derive(Default)]
pub struct Cache {
    young: Nodes,
    old: Nodes,
    young_bytes: usize,
}

impl Cache {
    pub fn get(&mut self, pointer: &Pointer) -> Option<Arc<Node>> {
        if let Some(node) = self.young.get(&name(pointer)) {
            return Some(node.clone());
        }
        let node = self.old.remove(&name(pointer))?;
        self.insert(pointer, node.clone());
        Some(node)
    }

    pub fn insert(&mut self, pointer: &Pointer, node: Arc<Node>) {
        if self.young_bytes > GENERATION_BYTES {
            self.old = std::mem::take(&mut self.young);
            self.young_bytes = 0;
        }
        self.young_bytes += node.memory_bytes();
        self.young.insert(name(pointer), node);
    }
}

fn name(pointer: &Pointer) -> (u64, u64) {
    (pointer.checksum, pointer.generation)
}
