//! Which live files a landing is changing. It goes record by record, so for a while a file can have
//! new contents under its old mode, and such a file must be kept from those whom the mode binds.

use std::sync::atomic::Ordering::SeqCst;

use super::failure::Result;
use crate::codec;
use crate::fs::records::{Inode, inode_key, name_key};
use crate::fs::transaction::for_each_record;
use crate::fs::{self, ACCESS_ACL, Filesystem, InodeId, Kind, in_snapshot, require_live};
use crate::meta::{Key, Records, Table};
use crate::volume::{live_key, staged_keys};

const RECORDS_AT_ONCE: usize = 256;

/// What the landing under way does to an inode.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transition {
    /// Nothing; or for a directory, nothing that bears on who may enter it.
    None,
    Changed,
    /// Its number goes to another file.
    Replaced,
}

impl Filesystem {
    pub fn transition(&self, id: InodeId) -> Transition {
        if !self.volume.is_landing() || require_live(id).is_err() {
            return Transition::None;
        }
        self.compare_ends(id).unwrap_or(Transition::Changed)
    }

    /// Call before writers are kept out, and at a mount that finds a landing under way. The newest
    /// snapshot then has the live files as they were, or else there were none.
    pub(super) fn note_files_before_landing(&self) {
        let newest = self.volume.newest_snapshot().map_or(0, |newest| newest.id);
        self.replica.before_landing.store(newest, SeqCst);
    }

    /// Has the cache ask again before it lets anybody at a file that is about to change.
    pub(super) fn announce_landing(&self) -> Result<()> {
        let (cache, mut affects_cached) = (self.cache(), false);
        cache.await_replies();
        for table in [Table::Inode, Table::Xattr] {
            for_each_record(&self.volume, staged_keys(table), RECORDS_AT_ONCE, |key, _| {
                let id = live_key(key)?.major;
                affects_cached |=
                    cache.expire_attributes(id) && self.transition(id) != Transition::None;
                Ok(())
            })?;
        }
        cache.expect_landing(affects_cached);
        Ok(())
    }

    fn compare_ends(&self, id: InodeId) -> fs::Result<Transition> {
        let (volume, before) = (&self.volume, self.replica.before_landing.load(SeqCst));
        let older = |key: Key| match before {
            0 => Ok(None),
            _ => volume.get(Key { major: in_snapshot(id, before), ..key }),
        };
        // In this order, since a staged record goes in the commit that lands it.
        let newer = |key: Key| volume.staged(key)?.map_or_else(|| volume.get(key), Ok);
        let (Some(old), Some(new)) = (older(inode_key(id))?, newer(inode_key(id))?) else {
            return Ok(Transition::Changed);
        };
        let (old, new): (Inode, Inode) = (codec::decode(&old)?, codec::decode(&new)?);
        if (old.kind, old.generation) != (new.kind, new.generation) {
            return Ok(Transition::Replaced);
        }
        let access = |inode: &Inode| (inode.permissions, inode.uid, inode.gid, inode.parent);
        let is_same =
            if new.kind == Kind::Directory { access(&old) == access(&new) } else { old == new };
        let acl = name_key(Table::Xattr, id, ACCESS_ACL, volume);
        Ok(if is_same && older(acl)? == newer(acl)? {
            Transition::None
        } else {
            Transition::Changed
        })
    }
}
