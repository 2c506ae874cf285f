//! Finding and listing directory entries, and the steps that add and remove one.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use super::locks::Guards;
use super::records::{Bucket, Target, inode_key};
use super::snapshots::{SNAPSHOT_DIRECTORY, beside, require_live};
use super::transaction::Transaction;
use super::{Act, Attributes, Entry, Error, Filesystem, InodeId, Kind, MAX_NAME_BYTES, Result};
use crate::codec;
use crate::meta::{Key, Records, Table};
use crate::volume::Version;

impl Filesystem {
    /// Finds a name. "." finds `parent` itself, whatever its kind, as file handles need.
    ///
    /// Takes no lock, since whoever holds the directory's may be waiting for a disk.
    pub fn lookup(&self, parent: InodeId, name: &OsStr) -> Result<Attributes> {
        let transaction = self.begin();
        let find = || match name.as_bytes() {
            b"." => Ok(parent),
            b".." => transaction.directory(parent).map(|directory| directory.parent),
            _ => match transaction.existing_entry(parent, name) {
                Err(Error::NotFound) => self.unlisted(parent, name).ok_or(Error::NotFound),
                found => found.map(|target| target.inode),
            },
        };
        let mut id = find()?;
        loop {
            let error = match transaction.inode(id) {
                Ok(inode) if inode.links > 0 => return Ok(inode.attributes(id)),
                Ok(_) => Error::NotFound,
                Err(error) => error,
            };
            // A rename may have given the name to another inode meanwhile.
            if std::mem::replace(&mut id, find()?) == id {
                return Err(error);
            }
        }
    }

    #[cfg(test)]
    pub fn resolve(&self, path: &std::path::Path) -> Result<Attributes> {
        self.resolve_from(super::ROOT, path)
    }

    /// About `limit` entries that follow the cookie `after`, without "." and "..". None at the end.
    pub fn read_directory(
        &self,
        directory: InodeId,
        after: u64,
        limit: usize,
    ) -> Result<Vec<Entry>> {
        let mut entries = Vec::new();
        self.visit_directory(directory, after, limit, |name, inode, kind, cookie| {
            entries.push(Entry { name: name.into(), inode, kind, cookie });
        })?;
        Ok(entries)
    }

    /// Like `read_directory`, with no copy of each name. `visit` gets the fields of an [`Entry`].
    pub fn visit_directory(
        &self,
        directory: InodeId,
        after: u64,
        limit: usize,
        mut visit: impl FnMut(&OsStr, InodeId, Kind, u64),
    ) -> Result<()> {
        if self.begin().inode(directory)?.kind != Kind::Directory {
            return Err(Error::NotDirectory);
        }
        if directory == SNAPSHOT_DIRECTORY {
            self.visit_snapshots(after, limit, visit);
            return Ok(());
        }
        let mut visit = |name: &[u8], target: &Target, cookie: u64| {
            visit(OsStr::from_bytes(name), beside(directory, target.inode), target.kind, cookie);
        };
        let key = |hash| Key::new(Table::Entry, directory, hash);
        for (key, value) in self.volume.scan(key(after.saturating_add(1))..=key(u64::MAX), limit)? {
            // Nearly every bucket begins with a count of one, and then needs no `Vec`.
            if let [1, only @ ..] = &value[..] {
                let (name, target): (&[u8], Target) = codec::decode(only)?;
                visit(name, &target, key.minor);
                continue;
            }
            let bucket: Bucket<Target> = codec::decode(&value)?;
            for (index, (name, target)) in bucket.iter().enumerate() {
                // Stopping inside a bucket then repeats a name, which is better than losing one.
                let cookie = key.minor - u64::from(index + 1 < bucket.len());
                visit(name, target, cookie);
            }
        }
        Ok(())
    }

    /// Says that the attributes of these entries, which come in no order, will soon be asked for.
    pub fn prefetch_inodes(&self, entries: &[Entry]) {
        // Most of a snapshot's inodes are still the live ones.
        let live = |entry: &Entry| Version::of(entry.inode).map_or(entry.inode, |at| at.file);
        let mut inodes: Vec<Key> = entries.iter().map(live).map(inode_key).collect();
        inodes.sort_unstable();
        inodes.dedup();
        self.volume.prefetch(&Vec::from_iter(inodes.into_iter().map(|key| key..=key)));
    }

    /// Locks the directories and whatever these names in them point at.
    pub(super) fn lock_entries(&self, names: &[(InodeId, &OsStr)]) -> Result<Guards<'_>> {
        let involved = || -> Result<Vec<InodeId>> {
            let transaction = self.begin();
            let mut inodes = Vec::new();
            for &(parent, name) in names {
                inodes.push(parent);
                let found = transaction.entry(parent, name)?.map(|target| target.inode);
                require_live(found.or_else(|| self.unlisted(parent, name)).unwrap_or(parent))?;
                inodes.extend(found);
            }
            Ok(inodes)
        };
        let mut expected = involved()?;
        loop {
            let guards = self.locks.write_all(expected.iter().copied());
            let found = involved()?;
            if found == expected {
                return Ok(guards);
            }
            expected = found;
        }
    }
}

impl Transaction<'_> {
    pub fn entry(&self, parent: InodeId, name: &OsStr) -> Result<Option<Target>> {
        let name = checked(name)?;
        if parent == SNAPSHOT_DIRECTORY {
            return Ok(None);
        }
        let found: Option<Target> = self.named(Table::Entry, parent, name)?;
        Ok(found.map(|target| Target { inode: beside(parent, target.inode), ..target }))
    }

    pub fn existing_entry(&self, parent: InodeId, name: &OsStr) -> Result<Target> {
        match self.entry(parent, name)? {
            Some(target) => Ok(target),
            None => self.directory(parent).and(Err(Error::NotFound)),
        }
    }

    pub fn add_entry(&mut self, parent: InodeId, name: &OsStr, target: Target) -> Result<()> {
        self.permit(parent, Act::Append)?;
        let mut directory = self.directory(parent)?;
        if self.set_named(Table::Entry, parent, checked(name)?, Some(target))?.is_some() {
            return Err(Error::Exists);
        }
        if target.kind == Kind::Directory {
            directory.add_link()?;
        }
        directory.size_bytes += 1;
        directory.touch(self.now);
        self.put_inode(parent, &directory);
        Ok(())
    }

    pub fn remove_entry(&mut self, parent: InodeId, name: &OsStr) -> Result<Target> {
        let mut directory = self.directory(parent)?;
        let target: Target =
            self.set_named(Table::Entry, parent, checked(name)?, None)?.ok_or(Error::NotFound)?;
        [parent, target.inode].into_iter().try_for_each(|id| self.permit(id, Act::Alter))?;
        directory.links -= u32::from(target.kind == Kind::Directory);
        directory.size_bytes -= 1;
        directory.touch(self.now);
        self.put_inode(parent, &directory);
        Ok(target)
    }
}

/// The bytes of a name that a directory can hold.
pub fn checked(name: &OsStr) -> Result<&[u8]> {
    match name.as_bytes() {
        b"" | b"." | b".." => Err(Error::Invalid),
        bytes if bytes.len() > MAX_NAME_BYTES => Err(Error::NameTooLong),
        bytes if bytes.contains(&b'/') || bytes.contains(&0) => Err(Error::Invalid),
        bytes => Ok(bytes),
    }
}
