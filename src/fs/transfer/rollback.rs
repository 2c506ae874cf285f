//! Undoing what has changed since a snapshot, by itself or under a stream that builds on that. The
//! live files go into a snapshot, and the old records and blocks are staged where no stream has any.

use std::ops::Range;
use std::sync::Arc;

use super::Onlooker;
use super::failure::{Failure, Result};
use super::landing::NO_SNAPSHOT;
use super::pair::{Pair, for_each_pair};
use super::stage::Progress;
use crate::codec;
use crate::fs::data::BLOCK;
use crate::fs::{Filesystem, Kind, ROOT};
use crate::meta::Key;
use crate::volume::{
    Change, DataChange, Interval, Label, SNAPSHOT_TABLES, Snapshot, SnapshotId, Source,
    hidden_file, name_of_time,
};

impl Filesystem {
    /// A name for the snapshot that is to keep the files from before a rollback.
    pub fn keeper_name(&self) -> String {
        format!("before-rollback-{}", name_of_time(self.new_label("", None).taken))
    }

    /// Makes the live files those of a snapshot, whole or not at all. Returns the name of the
    /// snapshot that has them as they were, which if new is `keeper`; or None if nothing differed.
    /// Whatever has come of a stream is freed.
    pub fn roll_back(
        &self,
        id: SnapshotId,
        keeper: &str,
        onlooker: &dyn Onlooker,
    ) -> Result<Option<String>> {
        let busy = || {
            Failure::Refused(
                "a snapshot is being received, or another rollback runs; try again".into(),
            )
        };
        let _receiving = self.replica.receiving.try_lock().ok_or_else(busy)?;
        self.finish_landing()?;
        let mut landings = self.replica.landing.lock();
        let wanted = self.volume.snapshot(id)?;
        self.require_no_maps()?;
        let _pause = self.pause_changes();
        match self.require_unchanged(Some(&wanted)) {
            Err(Failure::Written(_)) => {}
            other => return other.map(|()| None),
        }
        let prepare = || -> Result<Arc<Snapshot>> {
            self.volume.discard_staging()?;
            // With no stream's header among the notes, a mount discards what is staged.
            self.volume.begin_staging(None, codec::encode(&Progress::new((0, 0))))?;
            let kept = self.stage_rollback(keeper, Some(&wanted), onlooker)?;
            self.close_for_landing(Some(&kept)).map(|()| kept)
        };
        let kept = prepare().inspect_err(|_| {
            self.discard_quietly();
            self.delete_refused_orphans();
        })?;
        let label = self.new_label("", None);
        let name = format!("after-rollback-{:032x}", u128::from_be_bytes(label.guid));
        self.commit_landing(&mut landings, Label { name, ..label }, NO_SNAPSHOT)?;
        Ok(Some(kept.label.name.clone()))
    }

    fn discard_quietly(&self) {
        if let Err(error) = self.volume.discard_staging() {
            log::debug!("a rollback that failed keeps its space for now: {error}");
        }
    }

    /// Returns the snapshot that has the live files. Doing it again adds only what is missing.
    pub(super) fn stage_rollback(
        &self,
        keeper: &str,
        base: Option<&Snapshot>,
        onlooker: &dyn Onlooker,
    ) -> Result<Arc<Snapshot>> {
        let kept = self.keep_live_files(keeper)?;
        let interval = Interval { from: base.map(|base| base.id), to: Some(kept.id) };
        for_each_pair(&self.volume, interval, ROOT, |pair| {
            if onlooker.has_left() {
                return Err(Failure::Cut);
            }
            self.undo_records(&pair)?;
            pair.for_each_run(0, |blocks| self.undo_blocks(&pair, blocks))?;
            regrown_block(&pair).map_or(Ok(()), |block| self.undo_blocks(&pair, block..block + 1))
        })?;
        Ok(kept)
    }

    fn keep_live_files(&self, name: &str) -> Result<Arc<Snapshot>> {
        // `prune` would take one that has a default name.
        if let Some(newest) = self.volume.newest_snapshot().filter(|it| !it.label.is_dated()) {
            match self.require_unchanged(Some(&newest)) {
                Err(Failure::Written(_)) => {}
                other => return other.map(|()| newest),
            }
        }
        let label = self.new_label("", None);
        let name = self.free_name(name, label.guid)?;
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

/// The block in which a truncation had left the end of the file. It may never have been written, yet
/// it gets its old bytes back, so the next stream must have it.
fn regrown_block(pair: &Pair<'_>) -> Option<u64> {
    let (older, newer) = (&pair.older.as_ref()?.inode, &pair.newer.as_ref()?.inode);
    let is_cut = newer.size_bytes < older.size_bytes && newer.size_bytes % BLOCK != 0;
    (is_cut && (older.kind, newer.kind) == (Kind::File, Kind::File))
        .then_some(newer.size_bytes / BLOCK)
}
