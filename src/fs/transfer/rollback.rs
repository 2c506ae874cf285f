//! Receiving over files that have changed since the base. They go into a snapshot, and wherever the
//! stream says nothing, the base's records and blocks are staged as well.

use std::ops::Range;
use std::sync::Arc;

use super::Onlooker;
use super::failure::{Failure, Result};
use super::pair::{Pair, for_each_pair};
use super::stream::Header;
use crate::fs::{Filesystem, ROOT};
use crate::meta::Key;
use crate::volume::{
    Change, DataChange, Interval, Label, SNAPSHOT_TABLES, Snapshot, Source, hidden_file,
};

impl Filesystem {
    /// Returns the snapshot that has the live files. Doing it again adds only what is missing.
    pub(super) fn stage_rollback(
        &self,
        header: &Header,
        base: Option<&Snapshot>,
        onlooker: &dyn Onlooker,
    ) -> Result<Arc<Snapshot>> {
        let kept = self.keep_live_files(header)?;
        let interval = Interval { from: base.map(|base| base.id), to: Some(kept.id) };
        for_each_pair(&self.volume, interval, ROOT, |pair| {
            if onlooker.has_left() {
                return Err(Failure::Cut);
            }
            self.undo_records(&pair)?;
            pair.for_each_run(0, |blocks| self.undo_blocks(&pair, blocks))
        })?;
        Ok(kept)
    }

    fn keep_live_files(&self, header: &Header) -> Result<Arc<Snapshot>> {
        // `prune` would take one that has a default name.
        if let Some(newest) = self.volume.newest_snapshot().filter(|it| !it.label.is_dated()) {
            match self.require_unchanged(Some(&newest)) {
                Err(Failure::Written(_)) => {}
                other => return other.map(|()| newest),
            }
        }
        let label = self.new_label("", None);
        let name = self.free_name(&format!("before-{}", header.name), label.guid)?;
        Ok(self.take_own_snapshot(Label { name, ..label })?)
    }

    fn undo_records(&self, pair: &Pair<'_>) -> Result<()> {
        SNAPSHOT_TABLES.iter().try_for_each(|&table| {
            pair.for_each_record(table, 0, |minor, older, newer| {
                let (key, mut change) = (Key::new(table, pair.file, minor), Change::default());
                if older != newer && self.volume.staged(key)?.is_none() {
                    change.stage(key, older);
                    self.volume.admit()?;
                    self.volume.apply(change)?;
                }
                Ok(())
            })
        })
    }

    fn undo_blocks(&self, pair: &Pair<'_>, mut blocks: Range<u64>) -> Result<()> {
        while !blocks.is_empty() {
            let mut gap = match self.volume.staged_run(pair.file, blocks.start)? {
                Some(staged) if staged.start <= blocks.start => {
                    blocks.start = staged.end;
                    continue;
                }
                Some(staged) => blocks.start..blocks.end.min(staged.start),
                None => blocks.clone(),
            };
            let mut change = Change::default();
            if let Some(older) = &pair.older {
                let source = Source { file: older.number, first: gap.start };
                gap.end = gap.start + self.volume.clonable_blocks(source, gap.end - gap.start)?;
                let (file, punch) = (hidden_file(pair.file), Some(gap.clone()));
                change.data =
                    Some(DataChange { file, punch, source: Some(source), ..Default::default() });
            }
            blocks.start = gap.end;
            change.stage_run(pair.file, gap);
            self.volume.admit()?;
            self.volume.apply(change)?;
        }
        Ok(())
    }
}
