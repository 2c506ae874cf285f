//! Whether the base with a stream on top is a sound tree, at a cost in proportion to the stream.

use std::collections::HashSet;

use serde::{Deserialize, Serialize};
use siphasher::sip::SipHasher13;

use super::Onlooker;
use super::failure::{Failure, Result, require};
use super::pair::Side;
use super::stream::{APPEND_ONLY, Facts, IMMUTABLE};
use crate::codec;
use crate::fs::names::MAX_SYMLINK_BYTES;
use crate::fs::records::{Inode, MAX_LINKS, Target, inode_key};
use crate::fs::{InodeId, Kind, MAX_FILE_BYTES, ROOT, in_snapshot};
use crate::meta::{Records, Table};
use crate::volume::{SnapshotId, Volume, live_key, staged_keys};

const INODES_AT_ONCE: usize = 256;
/// Directories that are remembered as lying below the root.
const MOST_ROOTED: usize = 1 << 18;

/// The names that entries give, less those that inodes say they have, as a sum of hashes.
///
/// It is zero in a sound tree. A dangling entry, or a wrong count, kind or parent, leaves it zero
/// once in 2^64, since the sender never learns the key. No list of the names is needed.
#[derive(Clone, Serialize, Deserialize)]
pub struct Balance {
    key: (u64, u64),
    sum: i128,
}

impl Balance {
    pub fn new(key: (u64, u64)) -> Balance {
        Balance { key, sum: 0 }
    }

    /// `sign` is 1 for what comes, and -1 for what goes.
    pub fn count_entry(&mut self, directory: InodeId, target: Target, sign: i64) {
        let parent = if target.kind == Kind::Directory { directory } else { 0 };
        let words = [target.inode, target.kind as u64, parent].map(u64::to_le_bytes);
        let hash = SipHasher13::new_with_keys(self.key.0, self.key.1).hash(words.as_flattened());
        self.sum = self.sum.wrapping_add(i128::from(hash) * i128::from(sign));
    }

    pub fn count_inode(&mut self, file: InodeId, inode: &Inode, sign: i64) {
        let target = Target { inode: file, kind: inode.kind };
        self.count_entry(inode.parent, target, -sign * i64::from(inode.names(file)));
    }

    pub fn check(&self) -> Result<()> {
        require(self.sum == 0, "names and files that do not match")
    }
}

impl Inode {
    /// How many entries point at it.
    pub(super) fn names(&self, file: InodeId) -> u32 {
        if self.kind == Kind::Directory { u32::from(file != ROOT) } else { self.links }
    }
}

pub fn check_facts(file: InodeId, facts: &Facts, watermark: u64) -> Result<()> {
    let is = |kind| facts.kind == kind;
    let names = match facts.kind {
        Kind::Directory if file == ROOT => 0..=0,
        Kind::Directory => 1..=1,
        _ => 1..=MAX_LINKS,
    };
    require(names.contains(&facts.names), "a wrong count of links")?;
    let could_be_root = is(Kind::Directory) && (facts.parent, facts.generation) == (ROOT, 0);
    require(file != ROOT || could_be_root, "a root that is none")?;
    // The kernel would let nobody delete it.
    require(facts.uid.max(facts.gid) < u32::MAX, "an owner that is none")?;
    require(facts.parent < watermark, "an inode number out of range")?;
    require(facts.permissions <= 0o7777, "a mode that is none")?;
    let most_bytes = if is(Kind::File) { MAX_FILE_BYTES } else { 0 };
    require(facts.size_bytes <= most_bytes, "a size out of range")?;
    let is_device = is(Kind::BlockDevice) || is(Kind::CharacterDevice);
    require(facts.device == 0 || is_device, "a device number on what is no device")?;
    let flags = if is(Kind::File) || is(Kind::Directory) { IMMUTABLE | APPEND_ONLY } else { 0 };
    require(facts.flags & !flags == 0, "flags that are none")?;
    let times = [facts.accessed, facts.modified, facts.changed];
    require(times.iter().all(|time| time.nanoseconds < 1_000_000_000), "a time that is none")?;
    let lengths = if is(Kind::Symlink) { 1..=MAX_SYMLINK_BYTES } else { 0..=0 };
    let is_link = lengths.contains(&facts.link.len()) && !facts.link.contains(&0);
    require(is_link, "a symlink that is none")
}

/// Checks that every directory is still below the root. Call once the [`Balance`] is right.
///
/// A new cycle has an old directory that moved. Or it has only new ones, and then one of them has a
/// number no higher than its parent's.
pub fn check_ancestry(
    volume: &Volume,
    base: Option<SnapshotId>,
    onlooker: &dyn Onlooker,
) -> Result<()> {
    let parent = |inode: Option<Inode>| {
        inode.filter(|inode| inode.kind == Kind::Directory).map(|inode| inode.parent)
    };
    let old_parent = |file| -> Result<Option<InodeId>> {
        let side = Side::at(volume, base.map(|base| in_snapshot(file, base)))?;
        Ok(parent(side.map(|side| side.inode)))
    };
    let new_parent = |file| match volume.staged(inode_key(file))? {
        _ if onlooker.has_left() => Err(Failure::Cut),
        Some(staged) => Ok(parent(staged.map(|bytes| codec::decode(&bytes)).transpose()?)),
        None => old_parent(file),
    };
    let (keys, mut rooted) = (staged_keys(Table::Inode), HashSet::new());
    let mut next = Some(*keys.start());
    while let Some(from) = next {
        let found = volume.scan(from..=*keys.end(), INODES_AT_ONCE)?;
        next = found.get(INODES_AT_ONCE - 1).and_then(|(key, _)| key.next());
        for (key, value) in found.into_iter().filter(|(_, value)| !value.is_empty()) {
            let file = live_key(key)?.major;
            let Some(new) = parent(Some(codec::decode(&value)?)) else { continue };
            if old_parent(file)?.map_or(new >= file, |old| old != new) {
                climb(file, &mut rooted, new_parent)?;
            }
        }
    }
    Ok(())
}

/// Follows parents up to the root. Brent's method finds a cycle with no memory of the way.
fn climb(
    mut directory: InodeId,
    rooted: &mut HashSet<InodeId>,
    parent: impl Fn(InodeId) -> Result<Option<InodeId>>,
) -> Result<()> {
    let (mut way, mut mark, mut steps) = (Vec::new(), directory, 0u64);
    while directory != ROOT && !rooted.contains(&directory) {
        way.extend((way.len() < MOST_ROOTED).then_some(directory));
        directory = parent(directory)?.ok_or(Failure::Unsound("a directory without a parent"))?;
        require(directory != mark, "a directory inside itself")?;
        steps += 1;
        if steps.is_power_of_two() {
            mark = directory;
        }
    }
    if rooted.len() + way.len() > MOST_ROOTED {
        rooted.clear();
    }
    rooted.extend(way);
    Ok(())
}
