//! What differs between a snapshot and another, or the live files.
//!
//! It reads what changed, and then the directories that hold it, for the names. A name is compared
//! within its directory, so nothing under a renamed directory shows unless it changed too.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::error::Error as PoolError;
use crate::fs::paths::{Link, Links, Tree, find_links};
use crate::fs::records::{Bucket, Inode, Target};
use crate::fs::{Filesystem, InodeId, Kind, ROOT, Result, Timestamp};
use crate::meta::{Key, Records, Table};
use crate::volume::{Interval, SnapshotId};

const BATCH: usize = 1024;
/// Each takes about 170 bytes, and a daemon that runs out of memory takes the mount with it.
const MOST_DIFFERENCES: usize = 2_000_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Fate {
    Removed,
    Renamed,
    Added,
    /// Its contents or attributes, or it was replaced by a new one of its kind.
    Changed,
}

#[derive(Debug, PartialEq)]
pub struct Difference {
    pub fate: Fate,
    pub kind: Kind,
    /// In the second tree, unless it was removed.
    pub path: PathBuf,
    /// In the first tree, if it was renamed.
    pub old_path: Option<PathBuf>,
}

type Entries = BTreeMap<Link, Target>;

/// Each step moves names out of `lost` and `gained`, until the removed and the added are left.
struct Comparison<'a> {
    before: Tree<'a>,
    after: Tree<'a>,
    /// From the older of the two to the newer.
    interval: Interval,
    most: usize,
    lost: Entries,
    gained: Entries,
    /// The numbers that stand for another file in each tree, as after a replica's rollback.
    reborn: BTreeSet<InodeId>,
    /// The inodes that are in both trees, and differ.
    altered: BTreeMap<InodeId, Kind>,
    /// For a removed directory, the new one that has taken its place.
    heirs: BTreeMap<InodeId, InodeId>,
    renamed: Vec<(Link, Link, Kind)>,
    replaced: Entries,
}

impl Filesystem {
    /// What would turn `from` into `to`, whichever is newer, in no order. Without `to` it is the
    /// live files as committed, and what changes meanwhile may show in part.
    pub fn diff(
        &self,
        from: SnapshotId,
        to: Option<SnapshotId>,
        visit: impl FnMut(Difference) -> bool,
    ) -> Result<()> {
        self.diff_up_to(MOST_DIFFERENCES, from, to, visit)
    }

    pub(in crate::fs) fn diff_up_to(
        &self,
        most: usize,
        from: SnapshotId,
        to: Option<SnapshotId>,
        mut visit: impl FnMut(Difference) -> bool,
    ) -> Result<()> {
        if to == Some(from) {
            return Ok(());
        }
        let tree = |snapshot| Tree { filesystem: self, snapshot };
        let (older, newer) = to.map_or((from, None), |to| (from.min(to), Some(from.max(to))));
        let mut comparison = Comparison {
            before: tree(Some(from)),
            after: tree(to),
            interval: Interval { from: Some(older), to: newer },
            most,
            reborn: BTreeSet::new(),
            lost: Entries::new(),
            gained: Entries::new(),
            altered: BTreeMap::new(),
            heirs: BTreeMap::new(),
            renamed: Vec::new(),
            replaced: Entries::new(),
        };
        let interval = comparison.interval;
        for file in all_from(ROOT, |first| Ok(self.volume.changed_files(interval, first, BATCH)?)) {
            comparison.compare(file?)?;
        }
        comparison.find_heirs();
        comparison.pair_names();
        let (old_links, new_links) = comparison.find_links()?;
        comparison.differences(&old_links, &new_links).all(&mut visit);
        Ok(())
    }
}

/// The numbers of all pages, up to the first empty one.
fn all_from(
    first: u64,
    page: impl Fn(u64) -> Result<Vec<u64>>,
) -> impl Iterator<Item = Result<u64>> {
    let (mut waiting, mut next) = (Vec::new().into_iter(), Some(first));
    std::iter::from_fn(move || {
        if waiting.as_slice().is_empty() {
            let numbers = match page(next.take()?) {
                Ok(numbers) => numbers,
                Err(error) => return Some(Err(error)),
            };
            next = numbers.last().and_then(|last| last.checked_add(1));
            waiting = numbers.into_iter();
        }
        waiting.next().map(Ok)
    })
}

/// The record without what follows from the names, which are compared by themselves.
fn essence(inode: &Inode) -> Inode {
    let never = Timestamp::default();
    let inode = Inode { links: 0, parent: 0, accessed: never, changed: never, ..inode.clone() };
    match inode.kind {
        Kind::Directory => Inode { size_bytes: 0, modified: never, ..inode },
        _ => inode,
    }
}

fn directories(entries: &Entries) -> impl Iterator<Item = (&Link, InodeId)> {
    let found = entries.iter().filter(|(_, target)| target.kind == Kind::Directory);
    found.map(|(link, target)| (link, target.inode))
}

impl<'a> Comparison<'a> {
    fn changed_keys(
        &self,
        table: Table,
        file: InodeId,
    ) -> impl Iterator<Item = Result<u64>> + use<'a> {
        let (volume, interval) = (&self.after.filesystem.volume, self.interval);
        all_from(0, move |first| {
            Ok(volume.changed_keys(interval, Key::new(table, file, first), BATCH)?)
        })
    }

    fn require_few(&self) -> Result<()> {
        if self.lost.len() + self.gained.len() + self.altered.len() <= self.most {
            return Ok(());
        }
        let message = format!(
            "more than {} names differ; compare closer snapshots, or run `rsync -ani --delete` on \
             the two directories",
            self.most
        );
        Err(PoolError::Refused(message).into())
    }

    fn compare(&mut self, file: InodeId) -> Result<()> {
        let (old, new) = (self.before.inode(file)?, self.after.inode(file)?);
        if old.iter().chain(&new).any(|inode| inode.kind == Kind::Directory) {
            self.compare_entries(file)?;
        }
        if let (Some(old), Some(new)) = (old, new)
            && (essence(&old) != essence(&new) || self.differs_within(file)?)
        {
            self.altered.insert(file, new.kind);
            self.reborn.extend((old.generation != new.generation).then_some(file));
        }
        self.require_few()
    }

    /// What the inode's record does not show. A program can write and then put the time back.
    fn differs_within(&self, file: InodeId) -> Result<bool> {
        let (filesystem, volume) = (self.after.filesystem, &self.after.filesystem.volume);
        if filesystem.flags(self.before.number(file))?
            != filesystem.flags(self.after.number(file))?
        {
            return Ok(true);
        }
        for minor in self.changed_keys(Table::Xattr, file) {
            let minor = minor?;
            let value =
                |tree: Tree<'_>| volume.get(Key::new(Table::Xattr, tree.number(file), minor));
            if value(self.before)? != value(self.after)? {
                return Ok(true);
            }
        }
        Ok(!volume.changed_blocks(self.interval, file, 0, 1)?.is_empty())
    }

    fn compare_entries(&mut self, directory: InodeId) -> Result<()> {
        for minor in self.changed_keys(Table::Entry, directory) {
            let minor = minor?;
            self.require_few()?;
            let read = |tree: Tree<'_>| -> Result<Bucket<Target>> {
                let key = Key::new(Table::Entry, tree.number(directory), minor);
                Ok(tree.filesystem.volume.load(key)?.unwrap_or_default())
            };
            let (old, new) = (read(self.before)?, read(self.after)?);
            let sides = [(&old, &new, &mut self.lost), (&new, &old, &mut self.gained)];
            for (these, others, only_here) in sides {
                for (name, target) in these.iter().filter(|entry| !others.contains(entry)) {
                    let name = OsString::from_vec(name.to_vec());
                    only_here.insert(Link { directory, name }, *target);
                }
            }
        }
        Ok(())
    }

    /// Where a name of the first tree would be in the second, had it stayed.
    fn place_of(&self, link: &Link) -> Link {
        let directory = *self.heirs.get(&link.directory).unwrap_or(&link.directory);
        Link { directory, name: link.name.clone() }
    }

    /// So that a tree that was deleted and made again is compared name by name.
    fn find_heirs(&mut self) {
        let ids = |entries| directories(entries).map(|(_, id)| id).collect::<BTreeSet<_>>();
        let (left, came) = (ids(&self.lost), ids(&self.gained));
        let mut waiting: Vec<_> = directories(&self.lost).collect();
        while let Some((link, old)) = waiting.pop() {
            let is_new = |new: &&Target| new.kind == Kind::Directory && !left.contains(&new.inode);
            if let Some(new) = self.gained.get(&self.place_of(link)).filter(is_new)
                && !came.contains(&old)
                && self.heirs.insert(old, new.inode).is_none()
            {
                let below = self.lost.range(Link { directory: old, name: OsString::new() }..);
                let below = below.take_while(|(link, _)| link.directory == old);
                let below = below.filter(|(_, target)| target.kind == Kind::Directory);
                waiting.extend(below.map(|(link, target)| (link, target.inode)));
            }
        }
    }

    fn pair_names(&mut self) {
        // An heir may hold the very inode that was there.
        self.pair_in_place(|old, new| old == new);
        self.replaced.clear();

        let lost_inodes: BTreeSet<_> = self.lost.values().map(|target| target.inode).collect();
        let mut arrivals = BTreeMap::<InodeId, Vec<Link>>::new();
        for (link, target) in self.gained.iter().rev() {
            if lost_inodes.contains(&target.inode) && !self.reborn.contains(&target.inode) {
                arrivals.entry(target.inode).or_default().push(link.clone());
            }
        }
        self.lost.retain(|old, target| {
            let Some(new) = arrivals.get_mut(&target.inode).and_then(Vec::pop) else { return true };
            self.gained.remove(&new);
            self.renamed.push((old.clone(), new, target.kind));
            false
        });

        self.pair_in_place(|old, new| old.kind == new.kind);
    }

    /// Moves to `replaced` the names that were lost and gained, where the two inodes match.
    fn pair_in_place(&mut self, is_match: impl Fn(Target, Target) -> bool) {
        let mut lost = std::mem::take(&mut self.lost);
        lost.retain(|link, old| {
            let place = self.place_of(link);
            let is_paired = self.gained.get(&place).is_some_and(|new| is_match(*old, *new));
            if is_paired {
                self.replaced.extend(self.gained.remove_entry(&place));
            }
            !is_paired
        });
        self.lost = lost;
    }

    /// What it takes to spell the paths in each tree.
    fn find_links(&self) -> Result<(Links, Links)> {
        let mut guesses = Links::default();
        for (link, target) in self.lost.iter().chain(&self.gained).chain(&self.replaced) {
            if target.kind == Kind::Directory || self.altered.contains_key(&target.inode) {
                guesses.add(target.inode, link.clone());
            }
        }
        let old = self.lost.keys().chain(self.renamed.iter().map(|(old, ..)| old));
        let new = self.gained.keys().chain(self.replaced.keys());
        let new = new.chain(self.renamed.iter().map(|(_, new, _)| new));
        let wanted = new.map(|link| link.directory).chain(self.altered.keys().copied()).collect();
        let (new_links, outcome) = find_links(self.after, &wanted, &guesses);
        outcome?;
        let wanted = old.map(|link| link.directory).collect();
        let (old_links, outcome) = find_links(self.before, &wanted, &guesses);
        outcome.map(|()| (old_links, new_links))
    }

    /// What has no path was deleted during the comparison.
    fn differences(&'a self, old: &'a Links, new: &'a Links) -> impl Iterator<Item = Difference> {
        let single = |fate, kind, path| Difference { fate, kind, path, old_path: None };
        let lists = [
            (Fate::Removed, &self.lost, old),
            (Fate::Added, &self.gained, new),
            (Fate::Changed, &self.replaced, new),
        ];
        let named = lists.into_iter().flat_map(move |(fate, entries, links)| {
            let entries = entries.iter();
            entries.filter_map(move |(link, to)| Some(single(fate, to.kind, links.path(link)?)))
        });
        let renamed = self.renamed.iter().filter_map(move |(from, to, kind)| {
            let old_path = Some(old.path(from)?);
            Some(Difference { old_path, ..single(Fate::Renamed, *kind, new.path(to)?) })
        });
        let is_untold =
            |link: &&Link| !self.gained.contains_key(link) && !self.replaced.contains_key(link);
        let altered = self.altered.iter().flat_map(move |(&id, &kind)| {
            let paths = new.of(id).filter(is_untold).filter_map(|link| new.path(link));
            let root = (id == ROOT).then(|| PathBuf::from("/"));
            paths.chain(root).map(move |path| single(Fate::Changed, kind, path))
        });
        named.chain(renamed).chain(altered)
    }
}
