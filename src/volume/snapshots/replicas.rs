//! What a pool remembers of its replicas: their anchors, and how each was when last seen.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Anchor, SnapshotId};
use crate::codec;
use crate::error::{Result, refuse};
use crate::meta::{Changes, Key, Records, Table};
use crate::volume::{Change, Committer, Effect, Volume};

/// Each replica's record is under its number. Releases that know only anchors ignore them.
const REPLICAS: Key = Key::new(Table::Filesystem, 2, 0);
/// Whoever may pull can make up replicas.
const MOST_REPLICAS: usize = 256;
const MOST_NAME_BYTES: usize = 512;
/// The most for a record and its anchors.
const RECORD_BYTES: u64 = 1024;

/// Part of the disk format.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Replica {
    /// None if it runs a release that does not tell.
    pub pool: Option<u64>,
    /// Where it was last reached, as plain text.
    pub name: String,
    /// `healthy`, `degraded` or `failed`, if it told.
    pub state: Option<String>,
    /// When it was last found up to date, from 1970, and with which snapshot.
    pub up_to_date: Option<(Duration, String)>,
}

/// Where a replica's anchors go. None leaves one where it is.
#[derive(Clone, Copy)]
pub struct Bases {
    pub sent: Option<SnapshotId>,
    pub sending: Option<SnapshotId>,
}

fn replica_key(number: u32) -> Key {
    Key { minor: number.into(), ..REPLICAS }
}

fn removal(number: u32) -> [(Key, Option<bytes::Bytes>); 3] {
    [replica_key(number), Anchor::Sent(number).key(), Anchor::Sending(number).key()]
        .map(|key| (key, None))
}

impl Volume {
    /// Each with its number.
    pub fn replicas(&self) -> Result<Vec<(u32, Replica)>> {
        let found = self.store.scan(REPLICAS.to_end_of_major(), usize::MAX)?;
        found.iter().map(|(key, value)| Ok((key.minor as u32, codec::decode(value)?))).collect()
    }

    /// Moves a replica's anchors and saves its record, durably. Without `up_to_date`, the last one
    /// stays. `alias` is a number that it may have had.
    pub fn track_replica(
        &self,
        (number, alias): (u32, Option<u32>),
        mut replica: Replica,
        bases: Bases,
    ) -> Result<()> {
        replica.name.truncate(replica.name.floor_char_boundary(MOST_NAME_BYTES));
        self.commit_tracking(|| {
            let (mut records, mut old) = (Changes::new(), self.store.load(replica_key(number))?);
            // Another pool may have been at that place, and then its base is not this one's.
            if let Some(alias) = alias.filter(|&alias| alias != number)
                && self.is_anchored_at(alias, bases.sent)?
            {
                records.extend(removal(alias));
                old = old.or(self.store.load(replica_key(alias))?);
            }
            if old.is_none() && self.replicas()?.len() >= MOST_REPLICAS {
                refuse!(
                    "the pool has {MOST_REPLICAS} replicas; `twillfs replicate --forget` drops one"
                );
            }
            for (anchor, id) in
                [(Anchor::Sent(number), bases.sent), (Anchor::Sending(number), bases.sending)]
            {
                let Some(id) = id else { continue };
                self.snapshots.living(id)?;
                records.insert(anchor.key(), Some(codec::encode(&id)));
            }
            replica.up_to_date = replica.up_to_date.or(old.and_then(|old: Replica| old.up_to_date));
            records.insert(replica_key(number), Some(codec::encode(&replica)));
            Ok(records)
        })
    }

    /// Drops a replica's record and its anchors, durably.
    pub fn forget_replica(&self, number: u32) -> Result<()> {
        self.commit_tracking(|| Ok(removal(number).into()))
    }

    fn is_anchored_at(&self, number: u32, id: Option<SnapshotId>) -> Result<bool> {
        let is_at = |anchor: Anchor| Ok(id.is_some() && self.store.load(anchor.key())? == id);
        Ok(is_at(Anchor::Sent(number))? || is_at(Anchor::Sending(number))?)
    }

    /// `records` runs under the committer's lock, so no snapshot is pruned between it and the commit.
    fn commit_tracking(&self, records: impl FnOnce() -> Result<Changes>) -> Result<()> {
        let change = Change { effect: Effect::Keeps, ..Change::default() };
        let admission = self.reserve_for(&change, RECORD_BYTES)?;
        let saved = self.lock().and_then(|committer: Committer<'_>| committer.save(records()?));
        self.space.unreserve_records(admission.record_bytes);
        self.note_activity();
        saved
    }
}
