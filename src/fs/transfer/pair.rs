//! One file at both ends of an interval, and where the two may differ.

use std::ops::Range;

use bytes::Bytes;

use super::failure::Result;
use super::stream::END_BLOCK;
use crate::codec;
use crate::fs::records::{Inode, inode_key};
use crate::fs::{InodeId, Kind};
use crate::meta::{Key, Records, Table};
use crate::volume::{Interval, SNAPSHOT_TABLES, Volume};

const AT_ONCE: usize = 256;

/// A file at one end, with the number under which it reads so.
pub struct Side {
    pub number: u64,
    pub inode: Inode,
}

pub struct Pair<'a> {
    volume: &'a Volume,
    interval: Interval,
    pub file: InodeId,
    pub older: Option<Side>,
    pub newer: Option<Side>,
}

impl Side {
    /// None if there is no such file. One that was open and had no name counts as none.
    pub fn at(volume: &Volume, number: Option<u64>) -> Result<Option<Side>> {
        let Some(number) = number else { return Ok(None) };
        let inode = volume.load::<Inode>(inode_key(number))?;
        Ok(inode.filter(|inode| inode.links > 0).map(|inode| Side { number, inode }))
    }

    pub fn record(&self, volume: &Volume, table: Table, minor: u64) -> Result<Option<Bytes>> {
        Ok(volume.get(Key::new(table, self.number, minor))?)
    }

    fn may_have(&self, table: Table) -> bool {
        match table {
            Table::Entry => self.inode.kind == Kind::Directory,
            Table::Xattr => self.inode.xattr_list_bytes > 0,
            Table::Extent => self.inode.kind == Kind::File,
            _ => true,
        }
    }
}

/// Visits the files from `first` on that may differ, in order.
pub fn for_each_pair<'a>(
    volume: &'a Volume,
    interval: Interval,
    mut first: InodeId,
    mut visit: impl FnMut(Pair<'a>) -> Result<()>,
) -> Result<()> {
    loop {
        let files = volume.changed_files(interval, first, AT_ONCE)?;
        let Some(&last) = files.last() else { return Ok(()) };
        for file in files {
            let pair = Pair::of(volume, interval, file)?;
            if pair.older.is_some() || pair.newer.is_some() {
                visit(pair)?;
            }
        }
        first = last + 1;
    }
}

impl<'a> Pair<'a> {
    pub fn of(volume: &'a Volume, interval: Interval, file: InodeId) -> Result<Pair<'a>> {
        let older = Side::at(volume, interval.older(file))?;
        let newer = Side::at(volume, Some(interval.newer(file)))?;
        Ok(Pair { volume, interval, file, older, newer })
    }

    /// Visits the `minor`s from `first` on whose records may differ, with the older and the newer.
    pub fn for_each_record(
        &self,
        table: Table,
        first: u64,
        mut visit: impl FnMut(u64, Option<Bytes>, Option<Bytes>) -> Result<()>,
    ) -> Result<()> {
        let Some(scope) = self.scope(table) else { return Ok(()) };
        let mut next = Some(Key::new(table, self.file, first));
        while let Some(from) = next.filter(|from| from.major == self.file) {
            let minors = self.volume.changed_keys(scope, from, AT_ONCE)?;
            next = minors.last().and_then(|&minor| Key { minor, ..from }.next());
            for minor in minors {
                let record = |side: &Option<Side>| {
                    side.as_ref().map_or(Ok(None), |side| side.record(self.volume, table, minor))
                };
                visit(minor, record(&self.older)?, record(&self.newer)?)?;
            }
        }
        Ok(())
    }

    /// Visits the runs of blocks from `first` on that may differ, in order.
    pub fn for_each_run(
        &self,
        mut first: u64,
        mut visit: impl FnMut(Range<u64>) -> Result<()>,
    ) -> Result<()> {
        let Some(scope) = self.scope(Table::Extent) else { return Ok(()) };
        while first < END_BLOCK {
            let runs = self.volume.changed_blocks(scope, self.file, first, AT_ONCE)?;
            first = runs.last().map_or(END_BLOCK, |last| last.end);
            runs.into_iter().try_for_each(&mut visit)?;
        }
        Ok(())
    }

    /// Whether the two ends really differ. What a rollback has put back does not.
    pub fn differs(&self) -> Result<bool> {
        let (Some(older), Some(newer)) = (&self.older, &self.newer) else {
            return Ok(self.older.is_some() || self.newer.is_some());
        };
        let mut differs = codec::encode(&older.inode) != codec::encode(&newer.inode);
        for &table in SNAPSHOT_TABLES {
            if !differs {
                self.for_each_record(table, 0, |_, older, newer| {
                    differs |= older != newer;
                    Ok(())
                })?;
            }
        }
        if !differs {
            self.for_each_run(0, |run| {
                differs =
                    differs || !self.volume.has_same_blocks(older.number, newer.number, run)?;
                Ok(())
            })?;
        }
        Ok(differs)
    }

    /// All of a file differs if it is at one end only, whatever the index has kept of it.
    fn scope(&self, table: Table) -> Option<Interval> {
        let Interval { from, to } = self.interval;
        let has_any = [&self.older, &self.newer].into_iter().flatten().any(|at| at.may_have(table));
        has_any.then_some(match (&self.older, &self.newer) {
            (Some(_), Some(_)) => self.interval,
            (Some(_), None) => Interval { from: None, to: from },
            (None, _) => Interval { from: None, to },
        })
    }
}
