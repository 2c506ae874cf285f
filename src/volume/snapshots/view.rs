//! Reading a file as a snapshot has it. Only what is committed counts.

use std::ops::{Range, RangeInclusive};

use bytes::Bytes;

use super::Version;
use super::layers::{Holdings, Layers};
use super::version::TABLES;
use crate::error::Result;
use crate::meta::{Key, Records};
use crate::runs::Runs;
use crate::volume::Volume;
use crate::volume::extents::{self, Place};

/// A page can be all "absent", where a directory has grown since.
const PAGE_RECORDS: Range<usize> = 64..4096;
const EXTENTS_AT_ONCE: usize = 256;

impl Version {
    /// Whose record this is, if it is one of a file in a snapshot.
    pub(in crate::volume) fn of_key(key: Key) -> Option<Version> {
        Version::of(key.major).filter(|_| TABLES.contains(&key.table))
    }
}

impl Volume {
    /// None if the file is newer than the snapshot.
    fn layers_of(&self, version: Version) -> Result<Option<Layers>> {
        let is_in_it = version.file < self.snapshots.living(version.snapshot)?.watermark;
        Ok(is_in_it.then(|| Layers { shadows: version.onwards(), live: Some(version.file) }))
    }

    pub(in crate::volume) fn get_at(&self, version: Version, key: Key) -> Result<Option<Bytes>> {
        self.in_one_state(|| {
            let Some(layers) = self.layers_of(version)? else { return Ok(None) };
            match layers.find(&*self.store, key.table, key.minor)? {
                Some((_, old)) => Ok(Some(old).filter(|old| !old.is_empty())),
                None => self.store.get(Key { major: version.file, ..key }),
            }
        })
    }

    /// `keys` are of that one file.
    pub(in crate::volume) fn scan_at(
        &self,
        version: Version,
        keys: RangeInclusive<Key>,
        limit: usize,
    ) -> Result<Vec<(Key, Bytes)>> {
        let (first, last) = keys.into_inner();
        assert_eq!(first.major, last.major, "a snapshot is scanned one file at a time");
        let (mut found, mut from) = (Vec::new(), Some(first.minor));
        let mut page_size = limit.clamp(PAGE_RECORDS.start, PAGE_RECORDS.end);
        while let Some(start) = from.filter(|&start| start <= last.minor && found.len() < limit) {
            let page = self.in_one_state(|| {
                let page = |layers: Layers| {
                    layers.page(&*self.store, first.table, start..=last.minor, page_size)
                };
                self.layers_of(version)?.map(page).transpose()
            })?;
            let Some(page) = page else { break };
            from = page.last.checked_add(1);
            let present = page.records.into_iter().filter(|(_, value)| !value.is_empty());
            found.extend(present.map(|(minor, value)| (Key { minor, ..first }, value)));
            page_size = PAGE_RECORDS.end.min(page_size * 4);
        }
        found.truncate(limit);
        Ok(found)
    }

    /// The extents of a file, live or in a snapshot, as far as about `limit` of them go.
    pub(in crate::volume) fn holdings(
        &self,
        records: &impl Records,
        file: u64,
        blocks: Range<u64>,
        limit: usize,
    ) -> Result<Holdings> {
        let Some(version) = Version::of(file) else {
            let found = extents::overlapping(records, file, blocks.clone(), limit)?;
            let end = found.get(limit - 1).map_or(blocks.end, |last| last.range().end);
            let parts = found.iter().filter_map(|extent| extent.clip(blocks.clone()));
            let extents = parts.map(|part| (file, part)).collect();
            return Ok(Holdings { extents, end: end.min(blocks.end) });
        };
        let Some(layers) = self.layers_of(version)? else {
            return Ok(Holdings { extents: Vec::new(), end: blocks.end });
        };
        let mut holdings = layers.holdings(records, blocks, limit)?;
        holdings.extents.retain(|(_, extent)| extent.place != Place::Hole);
        Ok(holdings)
    }

    /// As `mapped`.
    pub(in crate::volume) fn mapped_at(
        &self,
        version: Version,
        range: Range<u64>,
        limit: usize,
    ) -> Result<Vec<Range<u64>>> {
        let (mut mapped, mut from) = (Runs::default(), range.start);
        while from < range.end
            && mapped.iter().nth(limit.saturating_sub(1)).is_none_or(|run| run.end >= from)
        {
            let page = self.in_one_state(|| {
                self.holdings(&*self.store, version.number(), from..range.end, EXTENTS_AT_ONCE)
            })?;
            mapped.extend(page.extents.iter().map(|(_, extent)| extent.range()));
            from = page.end;
        }
        Ok(mapped.iter().take(limit).collect())
    }
}
