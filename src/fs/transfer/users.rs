//! Programs that use the replica. They know a file by its number alone, so none may still have a
//! number that the landing gives to another file.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::atomic::Ordering::SeqCst;

use super::Onlooker;
use super::failure::{Failure, Result};
use crate::codec;
use crate::fs::records::{Bucket, INODE_COUNTER_KEY, Inode, Target, inode_key, keys_of};
use crate::fs::transaction::for_each_record;
use crate::fs::{Filesystem, InodeId};
use crate::meta::{Records, Table};
use crate::volume::{live_key, staged_keys};

const RECORDS_AT_ONCE: usize = 256;

/// A shared map can hold changes that the pool has not seen, and would be refused in a landing.
pub fn require_no_maps(onlooker: &dyn Onlooker) -> Result<()> {
    if onlooker.may_have_maps() { Err(Failure::OpenForWriting) } else { Ok(()) }
}

impl Filesystem {
    /// Whether a file that is opened now might turn into another.
    pub fn is_replacing_files(&self) -> bool {
        self.replica.is_replacing.load(SeqCst) && self.volume.is_landing()
    }

    /// Call with writers kept out.
    pub(super) fn require_no_users(&self, onlooker: &dyn Onlooker) -> Result<()> {
        require_no_maps(onlooker)?;
        if self.stages_an_orphan()? {
            return Err(Failure::NumberInUse);
        }
        if self.stages_a_known_number(onlooker)? {
            // Most are known only for having been looked up.
            self.expire_staged_names(onlooker)?;
            if self.stages_a_known_number(onlooker)? {
                return Err(Failure::NumberInUse);
            }
        }
        Ok(())
    }

    fn stages_an_orphan(&self) -> Result<bool> {
        let (orphans, mut is_staged) = (keys_of(Table::Orphan, 0..=InodeId::MAX), false);
        for_each_record(&self.volume, orphans, RECORDS_AT_ONCE, |key, _| {
            is_staged |= self.volume.staged(inode_key(key.major))?.is_some();
            Ok(())
        })?;
        Ok(is_staged)
    }

    /// The file that had the number may be there still, or have gone with an earlier landing.
    fn stages_a_known_number(&self, onlooker: &dyn Onlooker) -> Result<bool> {
        let (volume, mut is_known) = (&self.volume, false);
        let first_unused: InodeId = volume.load(INODE_COUNTER_KEY)?.unwrap_or(0);
        for_each_record(volume, staged_keys(Table::Inode), RECORDS_AT_ONCE, |key, value| {
            let live = live_key(key)?;
            if value.is_empty() || live.major >= first_unused {
                return Ok(());
            }
            let identity = |inode: Inode| (inode.kind, inode.generation);
            if volume.load(live)?.map(identity) != Some(identity(codec::decode(value)?)) {
                self.replica.is_replacing.store(true, SeqCst);
                is_known |= onlooker.knows(live.major);
            }
            Ok(())
        })?;
        Ok(is_known)
    }

    fn expire_staged_names(&self, onlooker: &dyn Onlooker) -> Result<()> {
        for_each_record(&self.volume, staged_keys(Table::Entry), RECORDS_AT_ONCE, |key, _| {
            let live = live_key(key)?;
            for (name, _) in self.volume.load::<Bucket<Target>>(live)?.unwrap_or_default() {
                onlooker.entry_changed(live.major, OsStr::from_bytes(&name));
            }
            Ok(())
        })?;
        Ok(())
    }
}
