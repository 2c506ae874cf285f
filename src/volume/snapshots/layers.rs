//! Looking through a run of shadows, in which the first that has a key or a block wins.

use std::collections::BTreeMap;
use std::ops::{Range, RangeInclusive};

use bytes::Bytes;

use crate::error::Result;
use crate::meta::{Key, Records, Table};
use crate::runs::Runs;
use crate::volume::extents::{self, Extent};

/// Most shadows are a few records, so reading on is cheaper than a search for each.
const MOST_READ_ON: usize = 64;

/// Some `major`s of a table, each of which hides those after it, and perhaps one beneath them all.
#[derive(Clone)]
pub(super) struct Layers {
    pub shadows: RangeInclusive<u64>,
    pub live: Option<u64>,
}

/// The winning records, by `minor`, up to and including `last`. An empty one says "absent".
pub(super) struct Page {
    pub records: BTreeMap<u64, Bytes>,
    pub last: u64,
}

/// The winning extents before block `end`, in order, each with the file that has it.
pub(in crate::volume) struct Holdings {
    pub extents: Vec<(u64, Extent)>,
    pub end: u64,
}

impl Layers {
    pub fn of_shadows(shadows: RangeInclusive<u64>) -> Layers {
        Layers { shadows, live: None }
    }

    /// The record of the first shadow that has this `minor`.
    pub fn find(
        &self,
        records: &impl Records,
        table: Table,
        minor: u64,
    ) -> Result<Option<(Key, Bytes)>> {
        let mut found = None;
        self.visit_firsts(records, table, minor, |key, value| {
            found = (key.minor == minor).then_some((key, value));
            Ok(found.is_none())
        })?;
        Ok(found)
    }

    /// Takes up to `limit` records from each layer.
    pub fn page(
        &self,
        records: &impl Records,
        table: Table,
        minors: RangeInclusive<u64>,
        limit: usize,
    ) -> Result<Page> {
        let (first, last) = minors.into_inner();
        let mut page = Page { records: BTreeMap::new(), last };
        let add = |page: &mut Page, major: u64| {
            let keys = Key::new(table, major, first)..=Key::new(table, major, page.last);
            let found = records.scan(keys, limit)?;
            page.last = found.get(limit - 1).map_or(page.last, |(key, _)| key.minor);
            for (key, value) in found {
                page.records.entry(key.minor).or_insert(value);
            }
            Ok(true)
        };
        self.visit_firsts(records, table, first, |key, _| {
            if key.minor <= page.last { add(&mut page, key.major) } else { Ok(true) }
        })?;
        self.live.map(|live| add(&mut page, live)).transpose()?;
        page.records.retain(|&minor, _| minor <= page.last);
        Ok(page)
    }

    /// Takes up to `limit` extents from each layer.
    pub fn holdings(
        &self,
        records: &impl Records,
        blocks: Range<u64>,
        limit: usize,
    ) -> Result<Holdings> {
        let mut open = Runs::from(blocks.clone());
        let mut all = Holdings { extents: Vec::new(), end: blocks.end };
        let mut add = |all: &mut Holdings, holder: u64| {
            let Some(first) = open.iter().next() else { return Ok(false) };
            let found = extents::overlapping(records, holder, first.start..all.end, limit)?;
            all.end = found.get(limit - 1).map_or(all.end, |last| all.end.min(last.range().end));
            open.remove(all.end..u64::MAX);
            for extent in found {
                let parts = open.within(extent.range()).filter_map(|part| extent.clip(part));
                all.extents.extend(parts.map(|part| (holder, part)));
                open.remove(extent.range());
            }
            Ok(!open.is_empty())
        };
        self.visit_firsts(records, Table::Extent, blocks.start.saturating_add(1), |key, value| {
            let is_near = Extent::decode(key, &value)?.first < all.end;
            if is_near { add(&mut all, key.major) } else { Ok(true) }
        })?;
        self.live.map(|live| add(&mut all, live)).transpose()?;
        let clip = |(holder, extent): (u64, Extent)| Some((holder, extent.clip(0..all.end)?));
        let mut extents: Vec<_> = all.extents.into_iter().filter_map(clip).collect();
        extents.sort_unstable_by_key(|(_, extent)| extent.first);
        Ok(Holdings { extents, end: all.end })
    }

    /// The part of `blocks` that no layer has an extent for.
    pub fn uncovered(&self, records: &impl Records, blocks: Range<u64>) -> Result<Runs> {
        let mut left = Runs::from(blocks.clone());
        let found = self.holdings(records, blocks, usize::MAX)?.extents;
        found.iter().for_each(|(_, extent)| left.remove(extent.range()));
        Ok(left)
    }

    /// Visits each shadow's first record from `minor` on, for as long as `visit` says to go on.
    fn visit_firsts(
        &self,
        records: &impl Records,
        table: Table,
        minor: u64,
        mut visit: impl FnMut(Key, Bytes) -> Result<bool>,
    ) -> Result<()> {
        let last = Key::new(table, *self.shadows.end(), u64::MAX);
        let (mut next, mut limit) = (Key::new(table, *self.shadows.start(), minor), 1);
        while next <= last {
            let found = records.scan(next..=last, limit)?;
            let is_all = found.len() < limit;
            for (key, value) in found {
                if key < next {
                    continue;
                }
                next.major = key.major + u64::from(key.minor >= minor);
                if key.minor >= minor && !visit(key, value)? {
                    return Ok(());
                }
            }
            if is_all {
                break;
            }
            limit = MOST_READ_ON.min(limit * 2);
        }
        Ok(())
    }
}
