//! Snapshots as files. An inode in a snapshot has a number of its own, which every call that only
//! reads takes like any other.

mod diff;
mod directory;
mod restore;

use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

pub use self::diff::{Difference, Fate};
pub(super) use self::directory::Naming;
pub use self::directory::SNAPSHOT_DIRECTORY;
pub use self::restore::Restore;
use super::records::{INODE_COUNTER_KEY, Inode};
use super::{Error, Filesystem, InodeId, Kind, MAX_NAME_BYTES, ROOT, Result};
use crate::error::Error as PoolError;
use crate::volume::{Label, Snapshot, SnapshotId, Version, Volume};

/// The last time that can be printed: the end of the year 9999.
const END_OF_TIME: Duration = Duration::from_secs(253_402_300_799);

/// The number that `id` has in a snapshot.
pub fn in_snapshot(id: InodeId, snapshot: SnapshotId) -> InodeId {
    Version { file: id, snapshot }.number()
}

/// The `st_ino` of an inode.
pub fn serial_number(id: InodeId) -> u64 {
    Version::of(id).map_or(id, Version::serial_number)
}

/// The number of what one of `holder`'s records calls `id`: in the same snapshot, if any.
pub(super) fn beside(holder: InodeId, id: InodeId) -> InodeId {
    Version::of(holder).map_or(id, |version| in_snapshot(id, version.snapshot))
}

/// Fails for whatever is part of a snapshot.
pub fn require_live(id: InodeId) -> Result<()> {
    if Version::of(id).is_some() { Err(PoolError::ReadOnly.into()) } else { Ok(()) }
}

/// Makes an inode's record fit the number under which it was read.
pub(super) fn as_seen(volume: &Volume, id: InodeId, mut inode: Inode) -> Result<Inode> {
    let Some(version) = Version::of(id) else { return Ok(inode) };
    if inode.kind == Kind::Directory {
        inode.parent =
            if version.file == ROOT { SNAPSHOT_DIRECTORY } else { beside(id, inode.parent) };
    }
    // Snapshots are numbered anew once a pool has none, and a file handle can outlive that.
    let [a, b, c, d, ..] = volume.snapshot(version.snapshot)?.label.guid;
    inode.generation ^= u32::from_le_bytes([a, b, c, d]);
    Ok(inode)
}

pub(super) fn check_label(label: &Label) -> Result<()> {
    match label.name.as_str() {
        name if name.len() > MAX_NAME_BYTES => Err(Error::NameTooLong),
        name if matches!(name, "" | "." | "..") || name.contains(['/', '\0']) => {
            Err(Error::Invalid)
        }
        _ if label.taken.max(label.locked_until.unwrap_or_default()) > END_OF_TIME => {
            Err(Error::Invalid)
        }
        _ => Ok(()),
    }
}

pub(super) use self::directory::inode as directory_inode;

impl Filesystem {
    /// The label of a snapshot that is taken now, and locked for so long.
    pub fn new_label(&self, name: &str, lock: Option<Duration>) -> Label {
        let host = self.volume.host();
        let taken = host.wall_clock().duration_since(UNIX_EPOCH).unwrap_or_default();
        let guid = (u128::from(host.random()) << 64 | u128::from(host.random())).to_le_bytes();
        let locked_until = lock.map(|lock| taken.saturating_add(lock).min(END_OF_TIME));
        Label { name: name.to_owned(), guid, taken, locked_until }
    }

    /// Makes every finished operation part of a new snapshot, durably.
    pub fn take_snapshot(&self, label: Label) -> Result<Arc<Snapshot>> {
        let _settled = self.between_landings()?;
        self.take_own_snapshot(label)
    }

    /// The same, for whoever holds the lock that it waits for.
    pub(super) fn take_own_snapshot(&self, label: Label) -> Result<Arc<Snapshot>> {
        let (name, directory) = (label.name.clone(), self.snapshot_directory_name());
        let was_absent = self.lookup(ROOT, directory).is_err();
        let taken = self.snapshot_now(label)?;
        self.invalidate(|stale| {
            // Doing so every time would cut off the programs that work in a snapshot.
            if was_absent {
                stale.entry(ROOT, directory);
            }
            stale.entry(SNAPSHOT_DIRECTORY, name.as_ref());
        });
        Ok(taken)
    }

    fn snapshot_now(&self, label: Label) -> Result<Arc<Snapshot>> {
        check_label(&label)?;
        // Held throughout, so that no inode gets a number past the watermark before the snapshot.
        let reserved = self.reserved_inodes.lock();
        let watermark = match reserved.is_empty() {
            true => self.begin().get(INODE_COUNTER_KEY)?.unwrap_or(ROOT + 1),
            false => reserved.start,
        };
        Ok(self.volume.take_snapshot(label, watermark)?)
    }

    /// Its name goes at once and durably, and its space in the background.
    pub fn delete_snapshot(&self, id: SnapshotId) -> Result<()> {
        let _settled = self.before_deleting(id)?;
        let name = self.volume.snapshot(id)?.label.name.clone();
        self.volume.delete_snapshot(id)?;
        self.invalidate(|stale| stale.entry(SNAPSHOT_DIRECTORY, name.as_ref()));
        self.delete_refused_orphans();
        Ok(())
    }

    /// As [`Volume::prune_snapshot`].
    pub fn prune_snapshot(&self, id: SnapshotId, name: &str) -> Result<Option<&'static str>> {
        let _settled = self.before_deleting(id)?;
        let reason = self.volume.prune_snapshot(id, name)?;
        if reason.is_none() {
            self.invalidate(|stale| stale.entry(SNAPSHOT_DIRECTORY, name.as_ref()));
        }
        self.delete_refused_orphans();
        Ok(reason)
    }

    /// It waits for a landing, which has chosen a name and counts on the newest snapshot.
    pub fn rename_snapshot(&self, id: SnapshotId, name: &str) -> Result<()> {
        let _settled = self.between_landings()?;
        let old = self.volume.snapshot(id)?;
        check_label(&Label { name: name.to_owned(), ..old.label.clone() })?;
        self.volume.rename_snapshot(id, name)?;
        self.invalidate(|stale| {
            for name in [&old.label.name, name] {
                stale.entry(SNAPSHOT_DIRECTORY, name.as_ref());
            }
        });
        Ok(())
    }
}
