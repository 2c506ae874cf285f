//! Answers a listing: with each entry's attributes, unless the kernel has just had them.
//!
//! Samba lists a whole directory for every new name, to look for it in another case. The kernel's
//! own remedy, `FUSE_READDIRPLUS_AUTO`, would cost `find` and `du` a request for each file.

use std::collections::VecDeque;
use std::ffi::OsStr;
use std::mem;
use std::os::unix::ffi::OsStrExt;
use std::time::{Duration, Instant};

use fuser::{Generation, ReplyDirectoryPlus, RequestId};
use parking_lot::Mutex;

use super::adapter::{Adapter, TIMEOUT, generation};
use super::convert::{self, file_attr};
use crate::fs::{Entry, InodeId, Kind, Result};

/// A `fuse_entry_out`. All zeros, it tells the kernel nothing.
const ATTRIBUTES_BYTES: usize = 128;
/// Where the name begins in a `fuse_direntplus`.
const NAME_OFFSET: usize = ATTRIBUTES_BYTES + 24;
/// The attributes of a smaller directory cost less than a few requests for them would.
const LARGE_ENTRIES: u64 = 256;
/// The kernel stops trusting the attributes of each file that is read or written.
const FRESH_FOR: Duration = Duration::from_secs(1);
const MOST_REMEMBERED: usize = 64;

/// The large directories that were lately listed to the end, each with when it was last read.
/// A wrong guess costs only time: the kernel asks for what it lacks.
#[derive(Default)]
pub struct Listed(Mutex<VecDeque<(InodeId, Instant)>>);

impl Listed {
    /// Call when the kernel drops an inode that has a name, which could be in any directory.
    pub fn clear(&self) {
        self.0.lock().clear();
    }

    fn add(&self, directory: InodeId, now: Instant) {
        let mut listed = self.0.lock();
        listed.retain(|(other, _)| *other != directory);
        listed.truncate(MOST_REMEMBERED - 1);
        listed.push_front((directory, now));
    }

    /// Whether the directory is still fresh. Asking keeps it so.
    fn renew(&self, directory: InodeId, now: Instant) -> bool {
        let mut listed = self.0.lock();
        let fresh =
            listed.iter_mut().find(|(id, then)| *id == directory && now < *then + FRESH_FOR);
        fresh.map(|(_, then)| *then = now).is_some()
    }
}

impl Adapter {
    pub fn list(&self, id: RequestId, directory: InodeId, after: u64, reply: ReplyDirectoryPlus) {
        let room_bytes = reply.remaining_capacity();
        if usize::BITS == 64 && self.listed.renew(directory, Instant::now()) {
            match self.bare_listing(directory, after, room_bytes) {
                Ok(bytes) => {
                    // fuser cannot give a name without attributes, and answers EIO if its reply is
                    // dropped. An unused one owns only a reference count, which 64 bits never fill.
                    mem::forget(reply);
                    self.connection.answer(id, &bytes);
                }
                Err(error) => reply.error(error.into()),
            }
            return;
        }
        let entries = self.dots(directory, after).and_then(|mut entries| {
            entries.extend(self.filesystem.read_directory(directory, after, most(room_bytes))?);
            Ok(entries)
        });
        match entries {
            Ok(entries) if entries.is_empty() => {
                let size = self.filesystem.attributes(directory).map(|found| found.size_bytes);
                if size.is_ok_and(|count| count >= LARGE_ENTRIES) {
                    self.listed.add(directory, Instant::now());
                }
                reply.ok();
            }
            Ok(entries) => self.reply_with_attributes(reply, entries),
            Err(error) => reply.error(error.into()),
        }
    }

    /// "." and "..", under the cookies 1 and 2, if they follow the cookie `after`.
    fn dots(&self, directory: InodeId, after: u64) -> Result<Vec<Entry>> {
        let entry = |(cookie, name): (u64, &str)| {
            let inode = self.filesystem.lookup(directory, name.as_ref())?.inode;
            Ok(Entry { name: name.into(), inode, kind: Kind::Directory, cookie })
        };
        [(1, "."), (2, "..")].into_iter().skip(after.min(2) as usize).map(entry).collect()
    }

    /// A `fuse_direntplus` for as many entries as fit.
    fn bare_listing(&self, directory: InodeId, after: u64, room_bytes: usize) -> Result<Vec<u8>> {
        let (mut bytes, mut is_full) = (Vec::with_capacity(room_bytes), false);
        let mut add = |name: &OsStr, inode: InodeId, kind: Kind, cookie: u64| {
            let end = (bytes.len() + NAME_OFFSET + name.len()).next_multiple_of(size_of::<u64>());
            is_full |= end > room_bytes;
            if is_full {
                return;
            }
            bytes.extend_from_slice(&[0; ATTRIBUTES_BYTES]);
            bytes.extend_from_slice([inode, cookie].map(u64::to_ne_bytes).as_flattened());
            let length_and_type = [name.len() as u32, convert::entry_type(kind)];
            bytes.extend_from_slice(length_and_type.map(u32::to_ne_bytes).as_flattened());
            bytes.extend_from_slice(name.as_bytes());
            bytes.resize(end, 0);
        };
        for dot in self.dots(directory, after)? {
            add(&dot.name, dot.inode, dot.kind, dot.cookie);
        }
        self.filesystem.visit_directory(directory, after, most(room_bytes), add)?;
        Ok(bytes)
    }

    fn reply_with_attributes(&self, mut reply: ReplyDirectoryPlus, entries: Vec<Entry>) {
        self.filesystem.prefetch_inodes(&entries);
        for entry in entries {
            // One unreadable inode must not hide the rest of the directory.
            let (attr, generation) = match self.filesystem.attributes(entry.inode) {
                Ok(attributes) => (file_attr(&attributes), generation(&attributes)),
                Err(_) => (convert::unknown_attr(entry.inode, entry.kind), Generation(0)),
            };
            if reply.add(attr.ino, entry.cookie, entry.name, &TIMEOUT, &attr, generation) {
                break;
            }
        }
        reply.ok();
    }
}

/// The most entries that fit in an answer.
fn most(room_bytes: usize) -> usize {
    (room_bytes / (NAME_OFFSET + size_of::<u64>())).max(1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_directory_is_fresh_while_it_is_listed_often_and_few_are_remembered() {
        let (listed, start) = (Listed::default(), Instant::now());
        assert!(!listed.renew(1, start));
        listed.add(1, start);
        assert!((1..=4).all(|step| listed.renew(1, start + FRESH_FOR / 2 * step)));
        assert!(!listed.renew(1, start + FRESH_FOR * 3));

        (0..=MOST_REMEMBERED as u64).for_each(|directory| listed.add(directory, start));
        assert!(!listed.renew(0, start) && listed.renew(1, start));
        listed.clear();
        assert!(!listed.renew(1, start));
    }
}
