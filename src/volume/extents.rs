//! The block map: where each file's blocks are, and which file each stored block belongs to.
//!
//! Both tables are keyed by where a run ends, so that a forward scan finds the run around a block.

use std::ops::{Range, RangeInclusive};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::compression;
use crate::codec;
use crate::crypt::Origin;
use crate::disk::BandId;
use crate::error::{Error, Result};
use crate::meta::{Key, Records, Table};
use crate::stripe::{Address, Edit, Span};

/// Up to here, a copy on each metadata disk takes less space than a whole block and its parity.
pub const INLINE_BYTES: usize = 1536;
/// The most for an extent and its owner, or for deleting those and listing the blocks as garbage.
pub const EXTENT_BYTES: u64 = 72;
const MOST_AT_ONCE: usize = 4096;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Place {
    Stored(Address),
    /// One block, without the zeros that end it.
    Inline(Bytes),
    /// Could not be read when its band was moved.
    Lost,
    /// The container's blocks from this one on.
    Shared(u64),
    /// Only in a shadow, where having no extent means that nothing changed.
    Hole,
    /// The blocks of compressed chunks from this number on.
    Packed(u64),
    /// `Stored`, in an encrypted pool.
    Bound(Address, Origin),
}

#[derive(Clone, Debug)]
pub struct Extent {
    pub first: u64,
    pub blocks: u32,
    pub place: Place,
}

/// Some stored blocks, and which blocks of which file they are.
#[derive(Clone, Copy)]
pub struct Owned {
    pub span: Span,
    pub file: u64,
    pub first: u64,
}

impl Place {
    /// Where the block is that comes so many later in an extent.
    fn plus(&self, blocks: u32) -> Place {
        match *self {
            Place::Stored(start) => Place::Stored(start.plus(blocks)),
            Place::Bound(start, origin) => {
                Place::Bound(start.plus(blocks), origin.plus(blocks.into()))
            }
            Place::Shared(start) => Place::Shared(start + u64::from(blocks)),
            Place::Packed(start) => Place::Packed(start + u64::from(blocks)),
            Place::Inline(_) | Place::Lost | Place::Hole => self.clone(),
        }
    }
}

impl Extent {
    pub fn decode(key: Key, value: &[u8]) -> Result<Extent> {
        let (blocks, place): (u32, Place) = codec::decode(value)?;
        let first = key
            .minor
            .checked_sub(blocks.into())
            .ok_or(Error::inconsistent("an extent starts before its file"))?;
        Ok(Extent { first, blocks, place })
    }

    pub fn range(&self) -> Range<u64> {
        self.first..self.first + u64::from(self.blocks)
    }

    pub fn span(&self) -> Option<Span> {
        match self.place {
            Place::Stored(start) | Place::Bound(start, _) => {
                Some(Span { start, blocks: self.blocks })
            }
            _ => None,
        }
    }

    /// What its first block was written as. Only an encrypted pool knows, or cares.
    pub fn origin(&self) -> Origin {
        if let Place::Bound(_, origin) = self.place { origin } else { Origin::default() }
    }

    /// The blocks of the container that it points at.
    pub fn shared(&self) -> Option<Range<u64>> {
        let Place::Shared(start) = self.place else { return None };
        Some(start..start + u64::from(self.blocks))
    }

    /// The numbers of its blocks in compressed chunks.
    pub fn packed(&self) -> Option<Range<u64>> {
        let Place::Packed(start) = self.place else { return None };
        Some(start..start + u64::from(self.blocks))
    }

    /// How many blocks it has outside the index.
    pub fn held_blocks(&self) -> u64 {
        if matches!(self.place, Place::Inline(_) | Place::Hole) { 0 } else { self.blocks.into() }
    }

    pub fn inline_bytes(&self) -> u64 {
        if let Place::Inline(bytes) = &self.place { bytes.len() as u64 } else { 0 }
    }

    /// The most that its records take.
    pub fn record_bytes(&self) -> u64 {
        EXTENT_BYTES + self.inline_bytes()
    }

    /// The part inside `range`, if any.
    pub fn clip(&self, range: Range<u64>) -> Option<Extent> {
        let (first, end) = (self.first.max(range.start), self.range().end.min(range.end));
        let place = || self.place.plus((first - self.first) as u32);
        (first < end).then(|| Extent { first, blocks: (end - first) as u32, place: place() })
    }
}

/// A block without its ending zeros, if that is short enough to keep in the index.
pub fn inline_part(block: &[u8]) -> Option<&[u8]> {
    let (head, rest) = block.split_at(INLINE_BYTES);
    let length = || head.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1);
    let is_zero = |part: &[u8]| part.iter().fold(0, |any, byte| any | byte) == 0;
    rest.chunks(64).all(is_zero).then(|| &head[..length()])
}

/// The first `limit` extents of a file that end after block `from`.
pub fn list(records: &impl Records, file: u64, from: u64, limit: usize) -> Result<Vec<Extent>> {
    ending_within(records, file, from.saturating_add(1)..=u64::MAX, limit)
}

fn ending_within(
    records: &impl Records,
    file: u64,
    ends: RangeInclusive<u64>,
    limit: usize,
) -> Result<Vec<Extent>> {
    let key = |end: &u64| Key::new(Table::Extent, file, *end);
    let found = records.scan(key(ends.start())..=key(ends.end()), limit)?;
    found.iter().map(|(key, value)| Extent::decode(*key, value)).collect()
}

pub fn for_each(
    records: &impl Records,
    file: u64,
    mut visit: impl FnMut(Extent) -> Result<()>,
) -> Result<()> {
    let mut next = Some(0);
    while let Some(from) = next {
        let page = list(records, file, from, MOST_AT_ONCE)?;
        next = page.get(MOST_AT_ONCE - 1).map(|last| last.range().end);
        page.into_iter().try_for_each(&mut visit)?;
    }
    Ok(())
}

/// The parts of a file's extents that lie in `range`.
pub fn find(records: &impl Records, file: u64, range: Range<u64>) -> Result<Vec<Extent>> {
    let extents = overlapping(records, file, range.clone(), usize::MAX)?;
    Ok(extents.iter().filter_map(|extent| extent.clip(range.clone())).collect())
}

/// The first `most` extents that have a block in `range`, whole.
pub fn overlapping(
    records: &impl Records,
    file: u64,
    range: Range<u64>,
    most: usize,
) -> Result<Vec<Extent>> {
    let (mut found, mut from, mut limit) = (Vec::new(), range.start, 1);
    while from < range.end && found.len() < most {
        // Only one that ends past the range is read, so that damage further on does not matter.
        let last_end = if limit == 1 { u64::MAX } else { range.end };
        let page =
            ending_within(records, file, from + 1..=last_end, limit.min(most - found.len()))?;
        from =
            page.last().map_or(if limit == 1 { range.end } else { from }, |last| last.range().end);
        limit = if page.len() < limit { 1 } else { MOST_AT_ONCE };
        found.extend(page.into_iter().filter(|extent| extent.first < range.end));
    }
    Ok(found)
}

/// The first `limit` runs of a band that files own, of those that end after block `from`.
pub fn owners(records: &impl Records, from: Address, limit: usize) -> Result<Vec<Owned>> {
    let decode = |(key, bytes): (Key, Bytes)| {
        let (blocks, file, first): (u32, u64, u64) = codec::decode(&bytes)?;
        let block = (key.minor as u32)
            .checked_sub(blocks)
            .ok_or(Error::inconsistent("an extent starts before its band"))?;
        let start = Address { band: BandId::from_key(key), block };
        Ok(Owned { span: Span { start, blocks }, file, first })
    };
    let keys = from.plus(1).key(Table::Owner).to_end_of_major();
    records.scan(keys, limit)?.into_iter().map(decode).collect()
}

/// The parts of `span` that files own.
pub fn owners_within(records: &impl Records, span: Span) -> Result<Vec<Owned>> {
    let clip = |owned: Owned| {
        let (start, end) = (owned.span.start.max(span.start), owned.span.end().min(span.end()));
        let first = owned.first + u64::from(start.block - owned.span.start.block);
        (start < end).then(|| Owned {
            span: Span { start, blocks: end.block - start.block },
            first,
            ..owned
        })
    };
    Ok(owners(records, span.start, span.blocks as usize)?.into_iter().filter_map(clip).collect())
}

/// Makes a range of a file a hole, and gives up its blocks.
pub fn remove(edit: &mut Edit<'_>, file: u64, range: Range<u64>) -> Result<()> {
    for gone in detach(edit, file, range)? {
        gone.span().into_iter().for_each(|span| edit.discard(span));
        gone.packed().into_iter().for_each(|numbers| compression::drop_later(edit, numbers));
        gone.shared().into_iter().try_for_each(|blocks| release(edit, blocks, 1))?;
    }
    Ok(())
}

/// Makes a range of a file a hole, and returns what was there for another file to have.
pub fn detach(edit: &mut Edit<'_>, file: u64, range: Range<u64>) -> Result<Vec<Extent>> {
    let mut gone = Vec::new();
    for extent in overlapping(&edit.records, file, range.clone(), usize::MAX)? {
        forget(edit, file, &extent);
        let kept = [extent.clip(0..range.start), extent.clip(range.end..u64::MAX)];
        kept.iter().flatten().for_each(|part| save(edit, file, part));
        gone.extend(extent.clip(range.clone()));
    }
    Ok(gone)
}

/// Notes that so many extents no longer point at these blocks of the container.
pub fn release(edit: &mut Edit<'_>, blocks: Range<u64>, times: u64) -> Result<()> {
    let key = Key::new(Table::Released, blocks.start, blocks.end);
    let earlier: u64 = edit.records.load(key)?.unwrap_or(0);
    edit.records.save(key, &(earlier + times));
    Ok(())
}

/// Fills a hole, joining the extent before it where the blocks follow on.
pub fn insert(edit: &mut Edit<'_>, file: u64, mut extent: Extent) -> Result<()> {
    let key = Key::new(Table::Extent, file, extent.first);
    let may_join = extent.first > 0 && !matches!(extent.place, Place::Inline(_) | Place::Lost);
    if may_join && let Some(value) = edit.records.get(key)? {
        let before = Extent::decode(key, &value)?;
        let follows = before.place.plus(before.blocks) == extent.place;
        if let Some(blocks) = before.blocks.checked_add(extent.blocks).filter(|_| follows) {
            forget(edit, file, &before);
            extent = Extent { blocks, ..before };
        }
    }
    save(edit, file, &extent);
    Ok(())
}

/// Maps runs of file blocks onto the spans in which they were stored, in the same order.
pub fn insert_stored(
    edit: &mut Edit<'_>,
    runs: &[(u64, Range<u64>)],
    spans: Vec<Span>,
) -> Result<()> {
    let mut spans = spans.into_iter();
    let mut rest: Option<Span> = None;
    for (file, run) in runs {
        let mut first = run.start;
        while first < run.end {
            let span = rest.take().or_else(|| spans.next()).expect("every block was stored");
            let used = Span { blocks: u64::from(span.blocks).min(run.end - first) as u32, ..span };
            let place = if edit.binds_blocks() {
                Place::Bound(used.start, Origin { file: *file, block: first })
            } else {
                Place::Stored(used.start)
            };
            insert(edit, *file, Extent { first, blocks: used.blocks, place })?;
            first += u64::from(used.blocks);
            rest = (used != span)
                .then(|| Span { start: used.end(), blocks: span.blocks - used.blocks });
        }
    }
    Ok(())
}

fn save(edit: &mut Edit<'_>, file: u64, extent: &Extent) {
    let key = Key::new(Table::Extent, file, extent.range().end);
    edit.records.save(key, &(extent.blocks, &extent.place));
    if let Some(span) = extent.span() {
        edit.records.save(span.end().key(Table::Owner), &(span.blocks, file, extent.first));
    }
}

fn forget(edit: &mut Edit<'_>, file: u64, extent: &Extent) {
    edit.records.delete(Key::new(Table::Extent, file, extent.range().end));
    if let Some(span) = extent.span() {
        edit.records.delete(span.end().key(Table::Owner));
    }
}
