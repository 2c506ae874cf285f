//! What may differ between two snapshots, at a cost in proportion to that. Whatever is left out is
//! the same in both; the mover's work never shows.

use std::collections::BTreeSet;
use std::ops::Range;

use super::layers::Layers;
use super::version::{FILE_LIMIT, LAST_SNAPSHOT};
use super::{SnapshotId, Version};
use crate::error::Result;
use crate::meta::{Key, Records, Table};
use crate::runs::Runs;
use crate::volume::Volume;

/// From a snapshot, or from nothing, to a later one, or to what is committed now.
#[derive(Clone, Copy, Debug)]
pub struct Interval {
    pub from: Option<SnapshotId>,
    pub to: Option<SnapshotId>,
}

impl Volume {
    /// The first files from `first` on that may differ, about `limit` of them. Empty at the end.
    pub fn changed_files(&self, interval: Interval, first: u64, limit: usize) -> Result<Vec<u64>> {
        self.in_one_state(|| {
            let (store, (old_end, new_end)) = (&*self.store, self.watermarks(interval)?);
            if let Some(from) = interval.from.filter(|_| first < old_end) {
                let last = interval.to.map_or(LAST_SNAPSHOT, |to| to - 1);
                let lists = Layers::of_shadows(from.into()..=last.into());
                let page = lists.page(store, Table::Changed, first..=old_end - 1, limit)?;
                if !page.records.is_empty() {
                    return Ok(page.records.into_keys().collect());
                }
            }
            self.files_ever(first.max(old_end)..new_end, limit)
        })
    }

    /// The first `minor`s from `first` on under which a file's records may differ. Empty at the end.
    pub fn changed_keys(&self, interval: Interval, first: Key, limit: usize) -> Result<Vec<u64>> {
        let minors = |found: Vec<(Key, _)>| found.into_iter().map(|(key, _)| key.minor).collect();
        let Some(layers) = self.changes_of(interval, first.major)? else {
            let first = Key { major: interval.newer(first.major), ..first };
            return self.scan(first.to_end_of_major(), limit).map(minors);
        };
        self.in_one_state(|| {
            self.watermarks(interval)?;
            let page = layers.page(&*self.store, first.table, first.minor..=u64::MAX, limit)?;
            Ok(page.records.into_keys().collect())
        })
    }

    /// The first runs of a file's blocks from `first` on that may differ. Empty at the end.
    pub fn changed_blocks(
        &self,
        interval: Interval,
        file: u64,
        first: u64,
        limit: usize,
    ) -> Result<Vec<Range<u64>>> {
        let Some(layers) = self.changes_of(interval, file)? else {
            return self.mapped(interval.newer(file), first..u64::MAX, limit);
        };
        self.in_one_state(|| {
            self.watermarks(interval)?;
            let found = layers.holdings(&*self.store, first..u64::MAX, limit)?.extents;
            Ok(Runs::from_iter(found.iter().map(|(_, extent)| extent.range())).into())
        })
    }

    /// Fails if either snapshot is gone.
    fn watermarks(&self, interval: Interval) -> Result<(u64, u64)> {
        let watermark = |id| self.snapshots.living(id).map(|snapshot| snapshot.watermark);
        Ok((
            interval.from.map_or(Ok(0), watermark)?,
            interval.to.map_or(Ok(FILE_LIMIT), watermark)?,
        ))
    }

    /// None if the file is new, so that all of it differs.
    fn changes_of(&self, interval: Interval, file: u64) -> Result<Option<Layers>> {
        let (old_end, _) = self.watermarks(interval)?;
        let shadows = |snapshot| Layers::of_shadows(Version { file, snapshot }.until(interval.to));
        Ok(interval.from.filter(|_| file < old_end).map(shadows))
    }

    /// The first of `files` that exist, now or in any snapshot.
    fn files_ever(&self, files: Range<u64>, limit: usize) -> Result<Vec<u64>> {
        if files.is_empty() {
            return Ok(Vec::new());
        }
        let inodes =
            |first, last| Key::new(Table::Inode, first, 0)..=Key::new(Table::Inode, last, 0);
        let live = self.store.scan(inodes(files.start, files.end - 1), limit)?;
        let mut last = live.get(limit - 1).map_or(files.end - 1, |(key, _)| key.major);
        let shadows = |file| Version { file, snapshot: 0 }.onwards();
        let old = inodes(*shadows(files.start).start(), *shadows(last).end());
        let old = self.store.scan(old, limit)?;
        let file_of = |key: &Key| Version::of(key.major).map_or(key.major, |version| version.file);
        last = old.get(limit - 1).map_or(last, |(key, _)| file_of(key));
        let all = live.iter().chain(&old).map(|(key, _)| file_of(key));
        Ok(BTreeSet::from_iter(all.filter(|&file| file <= last)).into_iter().collect())
    }
}

impl Interval {
    /// The number under which a file reads as it is at the start. None if that is nothing.
    pub fn older(self, file: u64) -> Option<u64> {
        self.from.map(|snapshot| Version { file, snapshot }.number())
    }

    /// The same at the end.
    pub fn newer(self, file: u64) -> u64 {
        self.to.map_or(file, |snapshot| Version { file, snapshot }.number())
    }
}
