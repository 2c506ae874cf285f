//! Finding and listing directory entries, and the steps that add and remove one.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Component, Path};

use super::locks::Guards;
use super::records::{Bucket, Target};
use super::transaction::Transaction;
use super::{Attributes, Entry, Error, Filesystem, InodeId, Kind, MAX_NAME_BYTES, ROOT, Result};
use crate::codec;
use crate::meta::{Key, Records, Table};

impl Filesystem {
    /// Finds a name. "." finds `parent` itself, whatever its kind, as file handles need.
    pub fn lookup(&self, parent: InodeId, name: &OsStr) -> Result<Attributes> {
        let _guard = self.locks.read(parent);
        let transaction = self.begin();
        let id = match name.as_bytes() {
            b"." => parent,
            b".." => transaction.directory(parent)?.parent,
            _ => transaction.existing_entry(parent, name)?.inode,
        };
        match transaction.inode(id)? {
            inode if inode.links == 0 => Err(Error::NotFound),
            inode => Ok(inode.attributes(id)),
        }
    }

    /// Finds a path from the root, following no symlinks.
    pub fn resolve(&self, path: &Path) -> Result<Attributes> {
        path.components()
            .filter(|component| *component != Component::RootDir)
            .try_fold(self.attributes(ROOT)?, |at, name| self.lookup(at.inode, name.as_os_str()))
    }

    /// About `limit` entries that follow the cookie `after`, without "." and "..". None at the end.
    pub fn read_directory(
        &self,
        directory: InodeId,
        after: u64,
        limit: usize,
    ) -> Result<Vec<Entry>> {
        if self.begin().inode(directory)?.kind != Kind::Directory {
            return Err(Error::NotDirectory);
        }
        let key = |hash| Key::new(Table::Entry, directory, hash);
        let mut entries = Vec::new();
        for (key, value) in self.volume.scan(key(after.saturating_add(1))..=key(u64::MAX), limit)? {
            let bucket: Bucket<Target> = codec::decode(&value)?;
            let count = bucket.len();
            entries.extend(bucket.into_iter().enumerate().map(|(index, (name, target))| Entry {
                name: OsString::from_vec(name.into_vec()),
                inode: target.inode,
                kind: target.kind,
                // Stopping inside a bucket then repeats a name, which is better than losing one.
                cookie: key.minor - u64::from(index + 1 < count),
            }));
        }
        Ok(entries)
    }

    /// Locks the directories and whatever these names in them point at.
    pub(super) fn lock_entries(&self, names: &[(InodeId, &OsStr)]) -> Result<Guards<'_>> {
        let involved = || -> Result<Vec<InodeId>> {
            let transaction = self.begin();
            let mut inodes = Vec::new();
            for &(parent, name) in names {
                inodes.push(parent);
                inodes.extend(transaction.entry(parent, name)?.map(|target| target.inode));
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
        self.named(Table::Entry, parent, checked(name)?)
    }

    pub fn existing_entry(&self, parent: InodeId, name: &OsStr) -> Result<Target> {
        match self.entry(parent, name)? {
            Some(target) => Ok(target),
            None => self.directory(parent).and(Err(Error::NotFound)),
        }
    }

    pub fn add_entry(&mut self, parent: InodeId, name: &OsStr, target: Target) -> Result<()> {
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
        directory.links -= u32::from(target.kind == Kind::Directory);
        directory.size_bytes -= 1;
        directory.touch(self.now);
        self.put_inode(parent, &directory);
        Ok(target)
    }
}

/// The bytes of a name that a directory can hold.
fn checked(name: &OsStr) -> Result<&[u8]> {
    match name.as_bytes() {
        b"" | b"." | b".." => Err(Error::Invalid),
        bytes if bytes.len() > MAX_NAME_BYTES => Err(Error::NameTooLong),
        bytes if bytes.contains(&b'/') || bytes.contains(&0) => Err(Error::Invalid),
        bytes => Ok(bytes),
    }
}
