//! Reads the pool's directories a batch at a time, and steps over what is damaged.

use crate::fs::{Attributes, Entry, Filesystem, InodeId, Kind};
use crate::volume::BLOCK_BYTES;

const ENTRIES_PER_READ: usize = 256;
/// How closely the end of damage is located, since each try may wait for a bad sector. The
/// cookies of a million entries lie a hundred times further apart.
const COOKIE_STEP: u64 = 1 << 36;

pub struct Listing {
    directory: InodeId,
    /// None once damage reaches to the end.
    after: Option<u64>,
    batch: std::vec::IntoIter<Entry>,
    /// Some entries could not be read.
    pub has_gaps: bool,
}

impl Listing {
    pub fn new(directory: InodeId) -> Listing {
        Listing { directory, after: Some(0), batch: Vec::new().into_iter(), has_gaps: false }
    }

    pub fn next(&mut self, filesystem: &Filesystem) -> Option<Entry> {
        let directory = self.directory;
        let read = |after, limit| filesystem.read_directory(directory, after, limit);
        while self.batch.len() == 0 {
            let after = self.after?;
            // One at a time saves the entries that come just before a damaged one.
            match read(after, ENTRIES_PER_READ).or_else(|_| read(after, 1)) {
                Ok(entries) if entries.is_empty() => return None,
                Ok(entries) => self.batch = entries.into_iter(),
                Err(_) => {
                    self.has_gaps = true;
                    self.after = end_of_damage(after, COOKIE_STEP, |after| read(after, 1).is_ok());
                }
            }
        }
        self.batch.next().inspect(|entry| self.after = Some(entry.cookie))
    }
}

/// The first place past `bad`, to a `step`, from which reading works: strides grow, then the last
/// is halved.
pub fn end_of_damage(mut bad: u64, step: u64, is_readable: impl Fn(u64) -> bool) -> Option<u64> {
    let mut stride = step;
    while !is_readable(bad.checked_add(stride)?) {
        bad += stride;
        stride = stride.saturating_mul(2);
    }
    while stride > step {
        stride /= 2;
        if !is_readable(bad + stride) {
            bad += stride;
        }
    }
    Some(bad + stride)
}

/// About how many bytes there are to copy, for the progress bar.
pub fn measure(filesystem: &Filesystem, top: &Attributes) -> u64 {
    let stored = |file: &Attributes| file.size_bytes.min(file.blocks * BLOCK_BYTES as u64);
    if top.kind != Kind::Directory {
        return stored(top);
    }
    let (mut bytes, mut levels) = (0, vec![Listing::new(top.inode)]);
    while let Some(listing) = levels.last_mut() {
        match listing.next(filesystem) {
            Some(entry) if entry.kind == Kind::Directory => levels.push(Listing::new(entry.inode)),
            Some(entry) => {
                let file = filesystem.attributes(entry.inode);
                bytes += file.map_or(0, |file| stored(&file) / u64::from(file.links.max(1)));
            }
            None => drop(levels.pop()),
        }
    }
    bytes
}
