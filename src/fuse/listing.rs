//! Answers a listing: with each entry's attributes, unless the kernel has just had them.
//!
//! Samba lists a whole directory for every new name, to look for it in another case. The kernel's
//! own remedy, `FUSE_READDIRPLUS_AUTO`, would cost `find` and `du` a request for each file.

use std::collections::VecDeque;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::time::{Duration, Instant};

use fuser::{ReplyDirectoryPlus, RequestId};
use parking_lot::Mutex;

use super::adapter::Adapter;
use super::convert;
use super::entry::ENTRY_BYTES;
use crate::fs::{Entry, InodeId, Kind, Result, serial_number};

/// Where the name begins in a `fuse_direntplus`.
const NAME_OFFSET: usize = ENTRY_BYTES + 24;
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
        let mut page = Page::new(reply.remaining_capacity());
        let filled = self.dots(directory, after).and_then(|dots| {
            if self.listed.renew(directory, Instant::now()) {
                self.fill_bare(&mut page, directory, after, dots)
            } else {
                self.fill_with_attributes(&mut page, directory, after, dots)
            }
        });
        match filled {
            Ok(()) => self.connection.answer(id, &page.bytes, reply),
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

    fn fill_bare(
        &self,
        page: &mut Page,
        directory: InodeId,
        after: u64,
        dots: Vec<Entry>,
    ) -> Result<()> {
        dots.iter().for_each(|dot| _ = page.add(&dot.name, dot.inode, dot.kind, dot.cookie));
        self.filesystem.visit_directory(
            directory,
            after,
            page.most(),
            |name, inode, kind, cookie| {
                page.add(name, inode, kind, cookie);
            },
        )
    }

    fn fill_with_attributes(
        &self,
        page: &mut Page,
        directory: InodeId,
        after: u64,
        mut entries: Vec<Entry>,
    ) -> Result<()> {
        entries.extend(self.filesystem.read_directory(directory, after, page.most())?);
        if entries.is_empty() {
            let size = self.filesystem.attributes(directory).map(|found| found.size_bytes);
            if size.is_ok_and(|count| count >= LARGE_ENTRIES) {
                self.listed.add(directory, Instant::now());
            }
            return Ok(());
        }
        self.filesystem.prefetch_inodes(&entries);
        for Entry { name, inode, kind, cookie } in entries {
            let Some(place) = page.add(&name, inode, kind, cookie) else { break };
            // One unreadable inode must not hide the rest of the directory.
            let attributes = self.filesystem.attributes(inode).ok();
            if let Some(entry) = attributes.and_then(|found| self.encode_entry(&found)) {
                place.copy_from_slice(&entry);
            }
        }
        Ok(())
    }
}

/// One answer: a `fuse_direntplus` for as many entries as fit.
struct Page {
    bytes: Vec<u8>,
    room_bytes: usize,
    is_full: bool,
}

impl Page {
    fn new(room_bytes: usize) -> Page {
        Page { bytes: Vec::with_capacity(room_bytes), room_bytes, is_full: false }
    }

    /// The most entries that can fit.
    fn most(&self) -> usize {
        (self.room_bytes / (NAME_OFFSET + size_of::<u64>())).max(1)
    }

    /// Returns the place for the entry's attributes, if it fits.
    fn add(&mut self, name: &OsStr, inode: InodeId, kind: Kind, cookie: u64) -> Option<&mut [u8]> {
        let (start, bytes) = (self.bytes.len(), &mut self.bytes);
        let end = (start + NAME_OFFSET + name.len()).next_multiple_of(size_of::<u64>());
        self.is_full |= end > self.room_bytes;
        if self.is_full {
            return None;
        }
        bytes.extend_from_slice(&[0; ENTRY_BYTES]);
        bytes
            .extend_from_slice([serial_number(inode), cookie].map(u64::to_ne_bytes).as_flattened());
        let length_and_type = [name.len() as u32, convert::entry_type(kind)];
        bytes.extend_from_slice(length_and_type.map(u32::to_ne_bytes).as_flattened());
        bytes.extend_from_slice(name.as_bytes());
        bytes.resize(end, 0);
        Some(&mut bytes[start..][..ENTRY_BYTES])
    }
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
