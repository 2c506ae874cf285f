//! The records that the filesystem keeps in the index, and their keys. See `docs/internals/format-files.md`.

use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::{Attributes, Error, InodeId, Kind, NewInode, Result, Timestamp};
use crate::meta::{Key, Table};
use crate::volume::Volume;

/// Holds the first inode number that was never reserved.
pub const INODE_COUNTER_KEY: Key = Table::Filesystem.only();

/// Name hashes double as `readdir` cookies; those below this are left for "." and "..".
const LOWEST_NAME_HASH: u64 = 4;

pub const MAX_LINKS: u32 = i32::MAX as u32;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Inode {
    pub kind: Kind,
    pub permissions: u16,
    pub uid: u32,
    pub gid: u32,
    pub links: u32,
    /// For a directory, the number of its entries.
    pub size_bytes: u64,
    pub blocks: u64,
    pub device: u32,
    /// A directory's "..". For other kinds only a hint: where the inode last got a name, or zero.
    pub parent: InodeId,
    pub generation: u32,
    /// The length of what `listxattr` returns. Zero saves every search for an attribute.
    pub xattr_list_bytes: u32,
    pub accessed: Timestamp,
    pub modified: Timestamp,
    pub changed: Timestamp,
}

/// What a directory entry points at.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Target {
    pub inode: InodeId,
    pub kind: Kind,
}

/// The names that share one hash, nearly always just one, each with its value.
pub type Bucket<T> = Vec<(ByteBuf, T)>;

impl Inode {
    pub fn new(new: &NewInode, parent: InodeId, generation: u32, now: Timestamp) -> Inode {
        let is_directory = new.kind == Kind::Directory;
        let is_device = matches!(new.kind, Kind::CharacterDevice | Kind::BlockDevice);
        Inode {
            kind: new.kind,
            permissions: new.permissions & 0o7777,
            uid: new.owner.uid,
            gid: new.owner.gid,
            links: if is_directory { 2 } else { 1 },
            size_bytes: 0,
            blocks: 0,
            device: if is_device { new.device } else { 0 },
            parent,
            generation,
            xattr_list_bytes: 0,
            accessed: now,
            modified: now,
            changed: now,
        }
    }

    pub fn attributes(&self, inode: InodeId) -> Attributes {
        Attributes {
            inode,
            generation: self.generation,
            kind: self.kind,
            permissions: self.permissions,
            uid: self.uid,
            gid: self.gid,
            links: self.links,
            size_bytes: self.size_bytes,
            blocks: self.blocks,
            device: self.device,
            accessed: self.accessed,
            modified: self.modified,
            changed: self.changed,
        }
    }

    /// Notes a change of contents.
    pub fn touch(&mut self, now: Timestamp) {
        self.modified = now;
        self.changed = now;
    }

    pub fn add_link(&mut self) -> Result<()> {
        if self.links >= MAX_LINKS {
            return Err(Error::TooManyLinks);
        }
        self.links += 1;
        Ok(())
    }
}

pub fn inode_key(inode: InodeId) -> Key {
    Key::new(Table::Inode, inode, 0)
}

pub fn symlink_key(inode: InodeId) -> Key {
    Key::new(Table::Symlink, inode, 0)
}

pub fn orphan_key(inode: InodeId) -> Key {
    Key::new(Table::Orphan, inode, 0)
}

/// The key of the bucket for a directory entry or an extended attribute.
pub fn name_key(table: Table, inode: InodeId, name: &[u8], volume: &Volume) -> Key {
    hashed_key(table, inode, volume.hash_name(inode, name))
}

pub fn hashed_key(table: Table, inode: InodeId, hash: u64) -> Key {
    // One bit is dropped because a cookie must fit a signed file offset.
    Key::new(table, inode, (hash >> 1).max(LOWEST_NAME_HASH))
}

/// Every key that `table` can hold for these inodes.
pub fn keys_of(table: Table, inodes: RangeInclusive<InodeId>) -> RangeInclusive<Key> {
    Key::new(table, *inodes.start(), 0)..=Key::new(table, *inodes.end(), u64::MAX)
}
