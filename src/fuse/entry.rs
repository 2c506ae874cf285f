//! Answers a lookup. fuser cannot give a file another `st_ino` than the number by which the kernel
//! and file handles know it, nor list a name without attributes, so entries are encoded here.

use std::ffi::OsStr;
use std::time::Duration;

use fuser::{Errno, ReplyEntry, RequestId};

use super::adapter::{Adapter, TIMEOUT};
use super::cache::UnsentReply;
use super::convert::{self, file_attr};
use crate::fs::{Attributes, Error, InodeId, SNAPSHOT_DIRECTORY};

pub const ENTRY_BYTES: usize = 128;

/// A `fuse_entry_out`. All zeros, it tells the kernel nothing.
pub type EncodedEntry = [u8; ENTRY_BYTES];

impl Adapter {
    pub fn look_up(
        &self,
        id: RequestId,
        unsent: UnsentReply,
        (parent, name): (InodeId, &OsStr),
        reply: ReplyEntry,
    ) {
        let entry = match self.filesystem.lookup(parent, name) {
            Ok(found) => self.encode_entry(&found).ok_or(Errno::ESTALE),
            Err(Error::NotFound) => Ok(absence()),
            Err(error) => Err(error.into()),
        };
        let answer = move |this: &Adapter| {
            match entry {
                Ok(entry) => this.connection.answer(id, &entry, reply),
                Err(errno) => reply.error(errno),
            }
            drop(unsent);
        };
        if (parent, name) != (SNAPSHOT_DIRECTORY, "..".as_ref()) {
            return answer(self);
        }
        // The kernel is finding the path of a file handle, and will search the root's listing for
        // this directory in vain. It does not mind, if it has met the name meanwhile.
        self.evictions.run(self, 0, |this| {
            this.cache.load_root_entry(this.filesystem.snapshot_directory_name());
            answer(this);
        });
    }

    /// None if the kernel may not have the inode for now.
    pub fn encode_entry(&self, found: &Attributes) -> Option<EncodedEntry> {
        Some(encode(found, self.attribute_lifetime(found.inode)?))
    }
}

/// Inode zero tells the kernel to remember that a name does not exist.
fn absence() -> EncodedEntry {
    let mut entry = [0; ENTRY_BYTES];
    entry[16..24].copy_from_slice(&TIMEOUT.as_secs().to_ne_bytes());
    entry
}

fn encode(found: &Attributes, lifetime: Duration) -> EncodedEntry {
    let (attr, times) = (file_attr(found), [found.accessed, found.modified, found.changed]);
    let [atime, mtime, ctime] = times.map(|time| time.seconds as u64);
    let [atime_ns, mtime_ns, ctime_ns] = times.map(|time| time.nanoseconds);
    let head = [found.inode, found.generation.into(), TIMEOUT.as_secs(), lifetime.as_secs(), 0];
    let wide = [attr.ino.0, attr.size, attr.blocks, atime, mtime, ctime];
    let mode = convert::type_bits(found.kind) | u32::from(attr.perm);
    let narrow = [
        atime_ns,
        mtime_ns,
        ctime_ns,
        mode,
        attr.nlink,
        attr.uid,
        attr.gid,
        attr.rdev,
        attr.blksize,
        0,
    ];
    let mut entry = [0; ENTRY_BYTES];
    entry[..40].copy_from_slice(head.map(u64::to_ne_bytes).as_flattened());
    entry[40..88].copy_from_slice(wide.map(u64::to_ne_bytes).as_flattened());
    entry[88..].copy_from_slice(narrow.map(u32::to_ne_bytes).as_flattened());
    entry
}
