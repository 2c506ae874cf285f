//! What the volume does by itself as time passes, and nothing once it is tidy.

use std::time::Duration;

use super::{Committer, Volume};
use crate::disk::Feature;
use crate::error::Result;

const TIDY_AFTER: Duration = Duration::from_secs(3);
const MEASURE_EVERY: Duration = Duration::from_secs(1);

impl Volume {
    /// Returns when `tick` has a commit to make, or after `longest`.
    pub fn wait_for_work(&self, longest: Duration) {
        let now = self.host.uptime();
        let folds = self.fold_is_due(self.pending.due(now).untidy_since).is_some();
        let has_work = self.may_write() && (self.frees_at_full_speed() || folds);
        self.pending.wait(now, longest, has_work, self.disks.is_available());
    }

    /// Does whatever is due.
    pub fn tick(&self) -> Result<()> {
        if !self.may_write() || !self.disks.is_available() {
            return Ok(());
        }
        let now = self.host.uptime();
        let due = self.pending.due(now);
        if due.commit {
            self.sync()?;
            self.measure_if_old();
            // A writer that stopped to make a band would wait behind the whole of the next commit.
            if let Some(blocks) = due.stream_blocks {
                let _committer = self.lock()?;
                self.space.grow_ahead(blocks)?;
            }
            if self.space.lacks_headroom() {
                let _committer = self.lock()?;
                self.space.grow_records_ahead()?;
            }
        } else if self.garbage_is_next(self.fold_is_due(due.untidy_since).is_some()) {
            self.free_some_garbage()?;
        } else if let Some(blocks) = self.fold_is_due(due.untidy_since) {
            self.lock()?.fold(blocks)?;
            // So that the journal is emptied afterwards, also of what a mount found waiting.
            if due.untidy_since.is_none() {
                self.pending.note_activity(now.saturating_sub(TIDY_AFTER));
            }
        } else if let Some(since) = due.untidy_since.filter(|&since| now >= since + TIDY_AFTER) {
            let mut committer = self.lock()?;
            self.pending.note_tidy(since);
            committer.repay_held()?;
            committer.tidy()?;
        }
        if self.disks.owes_labels() {
            let _committer = self.lock()?;
            self.disks.publish()?;
        }
        Ok(())
    }

    /// Asks for a tidy-up once things are quiet.
    pub fn note_activity(&self) {
        self.pending.note_activity(self.host.uptime());
    }

    /// Whether the pool has been quiet, and has tidied up since.
    pub(super) fn is_tidy(&self) -> bool {
        self.pending.due(self.host.uptime()).untidy_since.is_none()
    }

    /// Whether some blocks that no file has are yet to be freed.
    pub fn has_garbage(&self) -> bool {
        self.space.garbage_blocks() > 0
    }

    pub(super) fn measure_if_old(&self) {
        let (now, mut measured_at) = (self.host.uptime(), self.measured_at.lock());
        if measured_at.is_none_or(|then| now >= then + MEASURE_EVERY) {
            *measured_at = Some(now);
            drop(measured_at);
            self.measure();
        }
    }
}

impl Committer<'_> {
    pub(super) fn collect_garbage(&self) -> Result<()> {
        let mut edit = self.volume.stripes.begin()?;
        edit.collect_garbage(self.garbage_budget())?;
        edit.commit(0)
    }

    /// Makes all space that can be free, free.
    pub fn reclaim(&self) -> Result<()> {
        self.commit_all()?;
        while self.volume.has_garbage() {
            self.collect_garbage()?;
        }
        while self.volume.stripes.release_empty_bands()? {}
        self.volume.measure();
        Ok(())
    }

    pub(super) fn tidy(&self) -> Result<()> {
        self.commit_all()?;
        self.fold_all()?;
        // A huge delete empties thousands. The tidy-up after a new change goes on with them.
        let Volume { stripes, pending, .. } = self.volume;
        while stripes.release_empty_bands()? && pending.newest().is_none() {}
        self.volume.refresh_redundancy();
        self.empty_journal()?;
        self.recount_ruined_gaps();
        self.drop_idle_flags()
    }

    /// Gives up the feature flags that no record needs, so that older releases open the pool again.
    fn drop_idle_flags(&self) -> Result<()> {
        let Volume { disks, stripes, store, snapshots, .. } = self.volume;
        if self.volume.lacks_key() {
            return Ok(());
        }
        let features = disks.roster().features;
        let needs = [
            (Feature::DEFERRED_OVERWRITES, stripes.deferred_count() > 0),
            (Feature::SNAPSHOTS, snapshots.count() > 0),
            (Feature::CLONES, features.has(Feature::CLONES) && self.volume.has_shares()?),
            (Feature::FILE_FLAGS, self.volume.has_flags()?),
            (Feature::CAUCHY_CODES, self.volume.uses_cauchy()),
            (Feature::REPLICAS, self.volume.has_staging()?),
            (Feature::COMPRESSION, self.volume.uses_compression()?),
        ];
        for (feature, is_needed) in needs {
            if features.has(feature) && !is_needed && store.journal_is_empty() {
                disks.edit(|roster| roster.features.remove(feature));
            }
        }
        disks.publish()
    }
}
