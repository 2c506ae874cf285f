//! A pool's records and file blocks, and the path that takes a change from memory to the disks.
//!
//! Changes gather in an open group. One committer at a time freezes the group and makes it
//! durable, while readers and the next group go on.
//!
//! Any thread may call a method of [`Volume`]. Whatever writes to the disks is a method of
//! [`Committer`], which is the committer's lock held. `docs/internals/design.md` has the order of all locks.

mod ahead;
mod apply;
mod change;
mod clones;
mod commit;
mod committer;
mod compression;
mod copies;
mod damage;
mod encryption;
mod extents;
mod flags;
mod folding;
mod freeing;
mod garbage;
mod group;
mod handover;
mod mend;
mod numbers;
mod open;
mod packing;
mod pending;
mod read;
mod relocate;
mod remedy;
mod reserve;
mod rest;
mod settings;
mod snapshots;
mod staging;
mod streams;
mod upkeep;
mod verify;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::{Mutex, RwLock};

use self::ahead::Ahead;
pub use self::change::{Change, DataChange};
pub use self::clones::{Sharing, Source};
pub use self::committer::Committer;
use self::committer::Desk;
use self::compression::Chunks;
pub use self::compression::{Compressed, Compression};
use self::copies::Copies;
use self::damage::DamageNews;
use self::folding::Folding;
pub use self::mend::Position;
use self::packing::Packing;
use self::pending::Pending;
pub use self::relocate::Moved;
pub use self::rest::Rest;
pub use self::settings::{Settings, Superparity};
use self::snapshots::Snapshots;
pub use self::snapshots::{
    Anchor, Bases, Interval, Jump, Label, Refill, Replica, SNAPSHOT_TABLES, Snapshot, SnapshotId,
    Trust, Version, name_of_time, time_in_name,
};
pub use self::staging::{Note, hidden_file, live_key, staged_keys};
use self::streams::Streams;
pub use crate::disk::BLOCK_BYTES;
use crate::disk::{BandId, DiskId, DiskSet, Host, Member};
use crate::error::{Error, Result};
use crate::meta::Store;
pub use crate::stripe::{Backlog, Band, Effect, IoCounts, Lack, Ledger, Mended, Usage};
use crate::stripe::{Space, Stripes};

pub struct Volume {
    host: Arc<dyn Host>,
    disks: Arc<DiskSet>,
    store: Arc<Store>,
    space: Arc<Space>,
    stripes: Stripes,
    salt: u64,
    copies: Mutex<Copies>,
    packing: Mutex<Packing>,
    /// The committer's lock.
    desk: Mutex<Desk>,
    pending: Pending,
    snapshots: Snapshots,
    chunks: Chunks,
    had_clones: AtomicBool,
    had_flags: AtomicBool,
    landing: staging::Landing,
    ahead: Mutex<Ahead>,
    damage: DamageNews,
    /// Only the committer changes these five.
    folding: Mutex<Folding>,
    streams: Mutex<Streams>,
    access: RwLock<Access>,
    settings: RwLock<Settings>,
    arrivals: AtomicU64,
    requests: AtomicU64,
    /// Counts the changes that took room, and the steps that moved it.
    room_changes: AtomicU64,
    measured_at: Mutex<Option<Duration>>,
}

#[derive(Clone, Copy, PartialEq)]
enum Access {
    ReadWrite,
    /// Remounted read-only.
    Paused,
    /// Opened read-only, or closed.
    ReadOnly,
}

impl Volume {
    pub fn host(&self) -> &Arc<dyn Host> {
        &self.host
    }

    /// Random, and fixed for the life of the pool.
    pub fn salt(&self) -> u64 {
        self.salt
    }

    /// Whether files cannot be changed. A sealed or keyless pool still repairs itself.
    pub fn is_read_only(&self) -> bool {
        !self.may_write() || self.lacks_key() || self.settings.read().superparity.locks_files()
    }

    /// Whether anything may be written to the disks.
    pub fn may_write(&self) -> bool {
        *self.access.read() == Access::ReadWrite
    }

    /// Counts reads and changes, so that background work can tell when to give way.
    pub fn requests(&self) -> u64 {
        self.requests.load(Relaxed)
    }

    /// Counts the times that a disk was put in use.
    pub fn arrivals(&self) -> u64 {
        self.arrivals.load(Relaxed)
    }

    pub fn io_counts(&self) -> IoCounts {
        self.stripes.io_counts()
    }

    pub fn usage(&self) -> Usage {
        self.measure_if_old();
        self.usage_as_measured()
    }

    /// Never waits for a disk.
    pub fn usage_as_measured(&self) -> Usage {
        self.space.usage()
    }

    /// What changes are being refused for lack of, and the disks whose metadata cannot grow.
    pub fn lack(&self) -> Option<(Lack, BTreeSet<DiskId>)> {
        self.space.lack().map(|lack| (lack, self.space.cramped_holders(0)))
    }

    /// Why the last commit failed, if it has not succeeded since.
    pub fn stall(&self) -> Option<Error> {
        self.pending.failure()
    }

    /// Asks the disks how much room they have, which also finds one that was wiped.
    pub fn measure(&self) {
        self.space.measure();
    }

    /// What the pool has allocated on a disk.
    pub fn held_bytes(&self, member: &Member) -> u64 {
        self.space.held_bytes(member)
    }

    pub fn metadata_bytes(&self) -> u64 {
        self.store.sizes().index_used_bytes
    }

    pub fn ledger(&self) -> Ledger {
        self.space.ledger()
    }

    /// The first committed band numbered `from` or higher.
    pub fn next_band(&self, from: BandId) -> Result<Option<Arc<Band>>> {
        self.stripes.next_band(from)
    }

    /// The disks that have something to catch up on.
    pub fn backlog(&self) -> BTreeMap<DiskId, Backlog> {
        self.stripes.backlog()
    }

    /// The disks that are absent or behind, a dormant superparity disk's backlog aside.
    pub fn impaired(&self) -> BTreeSet<DiskId> {
        let dormant = self.disks.redundancy().dormant;
        // In this order: a disk stops being unverified only after it has its backlog.
        let mut behind = self.disks.select(|member, _| member.unverified);
        behind.extend(self.backlog().keys());
        behind.retain(|&id| Some(id) != dormant);
        &behind | &self.disks.absent()
    }
}

/// For tests that look at, or harm, what lies beneath.
#[cfg(test)]
impl Volume {
    pub fn layers(&self) -> (&Store, &Space, &Stripes) {
        (&self.store, &self.space, &self.stripes)
    }

    /// Where a committed block is stored, or its chunk begins.
    pub fn address_of(&self, file: u64, block: u64) -> Option<crate::stripe::Address> {
        let found = self.locate(file, block..block + 1).ok()?;
        Some(self.spans_behind(&found).ok()?.first()?.start)
    }
}
