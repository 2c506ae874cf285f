//! When an inode is deleted: once it has no name and nobody can still reach it.
//!
//! Until then it is an orphan, with a record that lets the next mount finish the job.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;

use super::locks::Guards;
use super::records::{Inode, Target, inode_key, keys_of, orphan_key, symlink_key};
use super::transaction::{Transaction, for_each_record};
use super::xattr::XATTR_BATCH;
use super::{Error, Filesystem, InodeId, Kind, Result};
use crate::error::Error as PoolError;
use crate::meta::{Records, Table};
use crate::volume::{DataChange, Effect};

/// The keys of more attributes than this might not fit in a small journal.
const XATTR_LIST_BYTES_AT_ONCE: u32 = 4096;

/// Grows with the files that are open or just unlinked, never with those looked up.
#[derive(Default)]
pub struct Holds {
    counts: BTreeMap<InodeId, u64>,
    orphans: BTreeSet<InodeId>,
    /// Orphans that nobody can reach, and whose deletion met a full pool or a landing.
    refused: BTreeSet<InodeId>,
    until_forgotten: bool,
}

impl Holds {
    fn is_reachable(&self, id: InodeId) -> bool {
        self.until_forgotten || self.counts.contains_key(&id)
    }
}

impl Filesystem {
    /// From now on an inode with no name is kept until `forget`, since a kernel uses inodes
    /// without holding them.
    pub fn keep_until_forgotten(&self) {
        self.holds.lock().until_forgotten = true;
    }

    /// Keeps an inode alive, with or without a name, until the matching `release`.
    pub fn hold(&self, id: InodeId) -> Result<()> {
        let _guard = self.locks.read(id);
        self.begin().inode(id)?;
        *self.holds.lock().counts.entry(id).or_default() += 1;
        Ok(())
    }

    pub fn release(&self, id: InodeId) -> Result<()> {
        let mut holds = self.holds.lock();
        let count = holds.counts.get_mut(&id).ok_or(Error::Invalid)?;
        *count -= 1;
        if *count == 0 {
            holds.counts.remove(&id);
        }
        drop(holds);
        self.delete_if_unreachable(id)
    }

    /// Whether the inode has lost its last name and is not yet deleted.
    pub fn is_orphan(&self, id: InodeId) -> bool {
        self.holds.lock().orphans.contains(&id)
    }

    pub fn orphans(&self) -> Vec<InodeId> {
        self.holds.lock().orphans.iter().copied().collect()
    }

    /// Deletes an orphan, unless it is held.
    pub fn forget(&self, id: InodeId) -> Result<()> {
        if self.is_orphan(id) { self.delete_orphan(id) } else { Ok(()) }
    }

    /// Call with no inode locked.
    pub(super) fn delete_if_unreachable(&self, id: InodeId) -> Result<()> {
        if self.holds.lock().is_reachable(id) { Ok(()) } else { self.forget(id) }
    }

    /// Deletes every orphan, held or not. What fails only wastes space until the next time.
    pub fn delete_orphans(&self) {
        *self.holds.lock() = Holds::default();
        if self.volume.is_read_only() {
            return;
        }
        let keys = keys_of(Table::Orphan, 0..=InodeId::MAX);
        let mut failure = None;
        let scanned = for_each_record(&self.volume, keys, 256, |key, _| {
            failure = self.delete_orphan(key.major).err().or(failure.take());
            Ok(())
        });
        if let Some(error) = scanned.err().or(failure) {
            log::warn!("some deleted files keep their space until the next mount: {error}");
        }
    }

    /// Call with the inode locked, or before anybody else knows it.
    pub(super) fn note_orphan(&self, id: InodeId, is_orphan: bool) {
        let orphans = &mut self.holds.lock().orphans;
        if is_orphan {
            orphans.insert(id);
        } else {
            orphans.remove(&id);
        }
    }

    /// Ends an operation that took a name from `target`, which `guards` keep locked.
    pub(super) fn apply_dropping_link(
        &self,
        mut transaction: Transaction<'_>,
        guards: Guards<'_>,
        target: Target,
        expect_directory: bool,
        effect: Effect,
    ) -> Result<()> {
        let id = target.inode;
        let mut inode = transaction.inode(id)?;
        inode.links = match (inode.kind == Kind::Directory, expect_directory) {
            (true, false) => return Err(Error::IsDirectory),
            (false, true) => return Err(Error::NotDirectory),
            (true, true) if inode.size_bytes > 0 => return Err(Error::NotEmpty),
            (true, true) => 0,
            (false, false) => inode.links.saturating_sub(1),
        };
        inode.changed = transaction.now;
        transaction.put_inode(id, &inode);
        if inode.links > 0 {
            return transaction.apply(effect);
        }
        let is_reachable = self.holds.lock().is_reachable(id);
        if !is_reachable && self.goes_at_once(id, &inode)? {
            transaction.delete_inode(id, &inode)?;
            return transaction.apply(effect);
        }
        transaction.set(orphan_key(id), Some(Bytes::new()));
        transaction.apply(effect)?;
        self.note_orphan(id, true);
        drop(guards);
        // The name is gone, whatever comes of this.
        if let Err(error) = self.delete_if_unreachable(id) {
            log::debug!("inode {id} keeps its space for now: {error}");
        }
        Ok(())
    }

    /// Whether one change can free all of the inode's blocks and attributes.
    fn goes_at_once(&self, id: InodeId, inode: &Inode) -> Result<bool> {
        Ok(inode.xattr_list_bytes <= XATTR_LIST_BYTES_AT_ONCE
            && (inode.blocks <= 1 || self.volume.punchable_until(id, &(0..u64::MAX))? == u64::MAX))
    }

    /// Deletes an orphan's attributes, a few in each change.
    fn shed_xattrs(&self, id: InodeId) -> Result<()> {
        loop {
            self.volume.admit()?;
            let mut transaction = self.begin();
            let records = self.volume.scan(keys_of(Table::Xattr, id..=id), XATTR_BATCH)?;
            if records.is_empty() {
                return Ok(());
            }
            records.into_iter().for_each(|(key, _)| transaction.change.delete(key));
            transaction.apply(Effect::Frees)?;
        }
    }

    /// Tries again to delete the orphans for which there was no room.
    pub(super) fn delete_refused_orphans(&self) {
        let refused = std::mem::take(&mut self.holds.lock().refused);
        for id in refused {
            if let Err(error) = self.delete_orphan(id) {
                log::debug!("inode {id} keeps its space for now: {error}");
            }
        }
    }

    fn delete_orphan(&self, id: InodeId) -> Result<()> {
        let deleted = self.delete_orphan_in_steps(id);
        if matches!(deleted, Err(Error::Pool(PoolError::NoSpace | PoolError::ReadOnly))) {
            self.holds.lock().refused.insert(id);
        }
        deleted
    }

    fn delete_orphan_in_steps(&self, id: InodeId) -> Result<()> {
        let mut is_shortened = false;
        loop {
            self.volume.admit()?;
            let guard = self.locks.write(id);
            let mut transaction = self.begin();
            // It may have been linked, held or deleted while this waited.
            let inode = transaction.get::<Inode>(inode_key(id))?;
            let is_held = self.holds.lock().counts.contains_key(&id);
            let Some(inode) = inode.filter(|inode| inode.links == 0 && !is_held) else {
                return Ok(());
            };
            if is_shortened || self.goes_at_once(id, &inode)? {
                transaction.set(orphan_key(id), None);
                transaction.delete_inode(id, &inode)?;
                transaction.apply(Effect::Frees)?;
                self.note_orphan(id, false);
                return Ok(());
            }
            self.shed_xattrs(id)?;
            drop(guard);
            self.approach_size(id, 0)?;
            is_shortened = true;
        }
    }
}

impl Transaction<'_> {
    fn delete_inode(&mut self, id: InodeId, inode: &Inode) -> Result<()> {
        self.set(inode_key(id), None);
        if inode.kind == Kind::Symlink {
            self.set(symlink_key(id), None);
        }
        if inode.blocks > 0 {
            let punch = Some(0..u64::MAX);
            self.change.data = Some(DataChange { file: id, punch, ..DataChange::default() });
        }
        if inode.xattr_list_bytes > 0 {
            for_each_record(self.volume, keys_of(Table::Xattr, id..=id), XATTR_BATCH, |key, _| {
                self.change.delete(key);
                Ok(())
            })?;
        }
        Ok(())
    }
}
