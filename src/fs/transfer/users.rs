//! Programs that use the replica. They know a file by its number alone, so none may still have a
//! number that the landing gives to another file.

use std::collections::BTreeSet;
use std::time::Duration;

use super::failure::{Failure, Result};
use crate::codec;
use crate::fs::records::{INODE_COUNTER_KEY, Inode, inode_key, keys_of};
use crate::fs::transaction::for_each_record;
use crate::fs::{Filesystem, InodeId, Kind, ROOT};
use crate::meta::{Records, Table};
use crate::volume::{live_key, staged_keys};

const RECORDS_AT_ONCE: usize = 256;
/// A call that is under way, or a `close` that has just returned, keeps an inode for a moment.
const TRIES: u32 = 20;
const PAUSE: Duration = Duration::from_millis(50);

impl Filesystem {
    /// A shared map can hold changes that the pool has not seen, and would be refused in a landing.
    pub(super) fn require_no_maps(&self) -> Result<()> {
        if self.cache().may_have_maps() { Err(Failure::OpenForWriting) } else { Ok(()) }
    }

    /// Call with writers kept out. From then on the cache is given no number that changes hands.
    pub(super) fn require_no_users(&self) -> Result<()> {
        self.require_no_maps()?;
        if self.stages_an_orphan()? {
            return Err(Failure::NumberInUse);
        }
        self.cache().await_replies();
        let mut cached = self.cached_numbers_to_reuse()?;
        for tries in 0..TRIES {
            if cached.is_empty() {
                return Ok(());
            }
            // Most are cached only for having been looked up.
            self.expire_names_of(&cached)?;
            if tries > 0 {
                std::thread::sleep(PAUSE);
            }
            cached.retain(|id| self.cache().expire_attributes(*id));
        }
        if cached.is_empty() { Ok(()) } else { Err(Failure::NumberInUse) }
    }

    /// Files that were just deleted go only when the cache has said that it is done with them.
    pub(super) fn await_staged_orphans(&self) -> Result<()> {
        for _ in 0..TRIES {
            if !self.stages_an_orphan()? {
                break;
            }
            std::thread::sleep(PAUSE);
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
    fn cached_numbers_to_reuse(&self) -> Result<BTreeSet<InodeId>> {
        let (volume, cache, mut cached) = (&self.volume, self.cache(), BTreeSet::new());
        let first_unused: InodeId = volume.load(INODE_COUNTER_KEY)?.unwrap_or(0);
        for_each_record(volume, staged_keys(Table::Inode), RECORDS_AT_ONCE, |key, value| {
            let live = live_key(key)?;
            if value.is_empty() || live.major >= first_unused {
                return Ok(());
            }
            let identity = |inode: Inode| (inode.kind, inode.generation);
            if volume.load(live)?.map(identity) != Some(identity(codec::decode(value)?))
                && cache.expire_attributes(live.major)
            {
                cached.insert(live.major);
            }
            Ok(())
        })?;
        Ok(cached)
    }

    /// The stream need not mention a name that keeps its number, so this searches the directories
    /// that are cached.
    fn expire_names_of(&self, inodes: &BTreeSet<InodeId>) -> Result<()> {
        self.invalidate(|stale| {
            let (cache, mut directories) = (self.cache(), vec![(ROOT, 0)]);
            while let Some((directory, after)) = directories.pop() {
                let entries = self.read_directory(directory, after, RECORDS_AT_ONCE)?;
                directories.extend(entries.last().map(|last| (directory, last.cookie)));
                for entry in entries {
                    if inodes.contains(&entry.inode) {
                        stale.name(directory, &entry.name);
                    }
                    if entry.kind == Kind::Directory && cache.expire_attributes(entry.inode) {
                        directories.push((entry.inode, 0));
                    }
                }
            }
            Ok(())
        })
    }
}
