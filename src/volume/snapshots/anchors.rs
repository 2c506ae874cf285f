//! Anchors: which snapshots the next streams will build on, so that `prune` can leave them.

use std::collections::BTreeSet;

use super::SnapshotId;
use super::catalog::Totals;
use crate::codec;
use crate::error::Result;
use crate::meta::{Key, Records};
use crate::stripe::Edit;
use crate::volume::{Change, Effect, Volume};

const RECORD_BYTES: u64 = 32;

/// Each is on one snapshot at a time. A number stands for a destination.
#[derive(Clone, Copy)]
pub enum Anchor {
    Received,
    Sent(u32),
    Sending(u32),
}

impl Anchor {
    /// Beside the totals, and before all snapshots.
    pub(super) fn key(self) -> Key {
        let minor = match self {
            Anchor::Received => 1,
            Anchor::Sent(destination) => 1 << 32 | u64::from(destination),
            Anchor::Sending(destination) => 2 << 32 | u64::from(destination),
        };
        Key { minor, ..Totals::KEY }
    }
}

/// For when the last snapshot goes, since their numbers then start again.
pub(super) fn delete_all(edit: &mut Edit<'_>) -> Result<()> {
    for (key, _) in edit.records.scan(Anchor::Received.key().to_end_of_major(), usize::MAX)? {
        edit.records.delete(key);
    }
    Ok(())
}

impl Volume {
    /// Moves an anchor, durably.
    pub fn anchor(&self, anchor: Anchor, id: SnapshotId) -> Result<()> {
        if self.store.load(anchor.key())? == Some(id) {
            return Ok(());
        }
        let change = Change { effect: Effect::Keeps, ..Change::default() };
        let admission = self.reserve_for(&change, RECORD_BYTES)?;
        let saved = self.lock().and_then(|committer| {
            self.snapshots.living(id)?;
            committer.save([(anchor.key(), Some(codec::encode(&id)))].into())
        });
        self.space.unreserve_records(admission.record_bytes);
        self.note_activity();
        saved
    }

    /// Some may have been deleted.
    pub fn anchored(&self) -> Result<BTreeSet<SnapshotId>> {
        let found = self.store.scan(Anchor::Received.key().to_end_of_major(), usize::MAX)?;
        found.iter().map(|(_, id)| codec::decode(id)).collect()
    }
}
