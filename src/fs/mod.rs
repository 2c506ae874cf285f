//! POSIX files and directories on a pool. Usable without a mount.
//!
//! Every operation is one [`Change`](crate::volume::Change), so a crash never leaves half of one;
//! only those on very many blocks go in steps.
//! Permissions are checked by the kernel, not here.

mod acl;
mod allocate;
mod attributes;
mod cache;
mod copy;
mod data;
mod directory;
mod error;
mod flags;
mod holes;
mod lifetime;
mod locks;
mod names;
mod paths;
mod records;
mod rename;
mod snapshots;
#[cfg(test)]
pub mod tests;
mod transaction;
pub mod transfer;
mod types;
mod xattr;

use std::ops::Range;
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};

pub use self::acl::ACCESS_ACL;
pub use self::cache::Cache;
pub use self::error::{Error, Result};
pub use self::flags::{Act, Flags};
use self::lifetime::Holds;
use self::locks::Locks;
use self::records::{INODE_COUNTER_KEY, Inode, inode_key};
use self::snapshots::Naming;
pub use self::snapshots::{
    Difference, Fate, Restore, SNAPSHOT_DIRECTORY, in_snapshot, require_live, serial_number,
};
use self::transaction::Transaction;
use self::transfer::Replica;
pub use self::transfer::Transition;
pub use self::types::*;
use crate::codec;
use crate::meta::Records;
use crate::volume::{Change, Effect, Volume};

/// Inode numbers are reserved this many at a time, so that few changes touch the counter.
const INODE_BATCH: u64 = 1024;

pub struct Filesystem {
    volume: Arc<Volume>,
    locks: Locks,
    /// Held while a directory changes parent, so that two moves cannot make a cycle.
    moving_directory: Mutex<()>,
    reserved_inodes: Mutex<Range<InodeId>>,
    holds: Mutex<Holds>,
    naming: Naming,
    replica: Replica,
    cache: RwLock<Option<Arc<dyn Cache>>>,
    /// Stamped on new inodes. A crash can forget a number that a file handle still names.
    generation: u32,
}

impl Filesystem {
    /// Gives a new pool its root directory. Does nothing to a pool that has one.
    pub fn format(volume: &Volume, owner: Owner) -> Result<()> {
        if volume.get(inode_key(ROOT))?.is_some() {
            return Ok(());
        }
        let mut transaction = Transaction::new(volume);
        volume.admit()?;
        let new = NewInode::new(Kind::Directory, 0o755, owner);
        transaction.put_inode(ROOT, &Inode::new(&new, ROOT, 0, transaction.now));
        transaction.apply(Effect::Adds)?;
        Ok(volume.sync()?)
    }

    /// Takes up a pool, and deletes the files that were unlinked but open when it last stopped.
    pub fn open(volume: Arc<Volume>) -> Result<Filesystem> {
        volume.require_key()?;
        if !volume.is_read_only() {
            Filesystem::format(&volume, Owner::default())?;
        }
        let filesystem = Filesystem {
            generation: volume.host().random() as u32,
            volume,
            locks: Locks::new(),
            moving_directory: Mutex::default(),
            reserved_inodes: Mutex::default(),
            holds: Mutex::default(),
            naming: Naming::default(),
            replica: Replica::default(),
            cache: RwLock::default(),
        };
        filesystem.volume.note_clock();
        filesystem.load_protection();
        filesystem.recover_transfer();
        filesystem.delete_orphans();
        Ok(filesystem)
    }

    pub fn volume(&self) -> &Arc<Volume> {
        &self.volume
    }

    /// Makes every finished operation durable.
    pub fn sync(&self) -> Result<()> {
        Ok(self.volume.sync()?)
    }

    fn begin(&self) -> Transaction<'_> {
        Transaction { is_refused: self.refuses_changes(), ..Transaction::new(&self.volume) }
    }

    fn next_inode(&self) -> Result<InodeId> {
        let mut reserved = self.reserved_inodes.lock();
        if reserved.is_empty() {
            let first = self.begin().get(INODE_COUNTER_KEY)?.unwrap_or(ROOT + 1);
            // A crash keeps a prefix of the changes, so no inode outlives its reservation.
            let mut change = Change::default();
            change.put(INODE_COUNTER_KEY, codec::encode(&(first + INODE_BATCH)));
            self.volume.apply(change)?;
            *reserved = first..first + INODE_BATCH;
        }
        reserved.start += 1;
        Ok(reserved.start - 1)
    }
}
