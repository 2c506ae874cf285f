//! The nodes of the index, and the pointers that vouch for them.

use std::ops::Range;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Key, Table};
use crate::codec;
use crate::error::{Error, Result};

/// Where some bytes lie in the index file, and what they must hash to.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Pointer {
    pub pages: Vec<u32>,
    pub length_bytes: u32,
    pub checksum: u64,
    /// The checkpoint that wrote them. No child is younger than its parent.
    pub generation: u64,
}

/// A leaf (height 0) holds records. A branch holds each child's first key and encoded pointer.
pub struct Node {
    pub height: u8,
    pub bytes: Bytes,
    /// Each key, and where in `bytes` its value lies. Never empty.
    slots: Vec<(Key, Range<u32>)>,
}

impl Pointer {
    pub fn first_page(&self) -> u32 {
        self.pages.first().copied().unwrap_or(0)
    }

    pub fn page_runs(&self) -> impl Iterator<Item = Range<u64>> {
        self.pages.iter().map(|&page| page.into()..u64::from(page) + 1)
    }
}

impl Node {
    pub fn encode(height: u8, entries: &[(Key, Bytes)]) -> Bytes {
        codec::encode(&(height, entries))
    }

    pub fn decode(bytes: &Bytes) -> Result<Node> {
        Node::parse(bytes).ok_or(Error::inconsistent("a node of the index cannot be decoded"))
    }

    /// By hand, because a large pool does this for nearly every lookup.
    fn parse(bytes: &Bytes) -> Option<Node> {
        let (&height, mut rest) = bytes.split_first()?;
        let count =
            codec::take_number(&mut rest).filter(|&count| count <= rest.len() as u64 / 4)?;
        let mut slots = Vec::with_capacity(count as usize);
        for _ in 0..count {
            let mut number = || codec::take_number(&mut rest);
            let key = Key::new(Table::numbered(number()?)?, number()?, number()?);
            let length = usize::try_from(number()?).ok()?;
            let start = (bytes.len() - rest.len()) as u32;
            rest = rest.get(length..)?;
            slots.push((key, start..start + length as u32));
        }
        let is_sound = rest.is_empty() && count > 0 && slots.is_sorted_by(|a, b| a.0 < b.0);
        is_sound.then(|| Node { height, bytes: bytes.clone(), slots })
    }

    pub fn len(&self) -> usize {
        self.slots.len()
    }

    pub fn memory_bytes(&self) -> usize {
        self.bytes.len() + size_of_val(&self.slots[..])
    }

    pub fn key(&self, index: usize) -> Key {
        self.slots[index].0
    }

    pub fn entry(&self, index: usize) -> (Key, Bytes) {
        (self.key(index), self.bytes.slice(self.value_range(index)))
    }

    /// The index of the first entry that does not come before `key`.
    pub fn position(&self, key: Key) -> usize {
        self.slots.partition_point(|(other, _)| *other < key)
    }

    /// The child of a branch under which `key` belongs.
    pub fn child_for(&self, key: Key) -> usize {
        self.slots.partition_point(|(first, _)| *first <= key).saturating_sub(1)
    }

    pub fn child(&self, index: usize) -> Result<Pointer> {
        codec::decode(&self.bytes[self.value_range(index)])
    }

    fn value_range(&self, index: usize) -> Range<usize> {
        let range = &self.slots[index].1;
        range.start as usize..range.end as usize
    }
}
