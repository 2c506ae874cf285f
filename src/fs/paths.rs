//! Turning inode numbers back into paths, for lists of damaged files and of differences.
//!
//! No record leads from an inode to its names. They are looked for where a guess says, then in the
//! directory that the inode remembers, and only then everywhere.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Component, Path, PathBuf};

use super::records::{Bucket, Inode, Target, inode_key};
use super::{Attributes, Error, Filesystem, InodeId, Kind, ROOT, Result, in_snapshot};
use crate::codec;
use crate::meta::{Key, Records, Table};
use crate::volume::{SnapshotId, Version};

const ENTRY_BATCH: usize = 256;

/// One name of an inode. Here, as in the records, inodes have their live numbers in every tree.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Link {
    pub directory: InodeId,
    pub name: OsString,
}

/// The files as a snapshot has them, or the live ones.
#[derive(Clone, Copy)]
pub(super) struct Tree<'a> {
    pub filesystem: &'a Filesystem,
    pub snapshot: Option<SnapshotId>,
}

impl Tree<'_> {
    pub fn number(self, id: InodeId) -> InodeId {
        self.snapshot.map_or(id, |snapshot| in_snapshot(id, snapshot))
    }

    /// None unless it has a name.
    pub fn inode(self, id: InodeId) -> Result<Option<Inode>> {
        let inode: Option<Inode> = self.filesystem.volume.load(inode_key(self.number(id)))?;
        Ok(inode.filter(|inode| inode.links > 0))
    }

    fn target(self, link: &Link) -> Result<Option<Target>> {
        let directory = self.number(link.directory);
        self.filesystem.begin().named(Table::Entry, directory, link.name.as_bytes())
    }
}

/// The names of each inode.
#[derive(Default)]
pub(super) struct Links(BTreeSet<(InodeId, Link)>);

impl Links {
    pub fn add(&mut self, id: InodeId, link: Link) -> bool {
        self.0.insert((id, link))
    }

    pub fn of(&self, id: InodeId) -> impl Iterator<Item = &Link> {
        let from_there = self.0.range((id, Link::default())..);
        from_there.take_while(move |(other, _)| *other == id).map(|(_, link)| link)
    }

    /// None if a directory on the way has no name here.
    pub fn path<'a>(&'a self, mut link: &'a Link) -> Option<PathBuf> {
        let mut names = vec![&link.name];
        while link.directory != ROOT {
            // Directories that moved during the search can seem to form a cycle.
            link = self.of(link.directory).next().filter(|_| names.len() <= self.0.len())?;
            names.push(&link.name);
        }
        Some(Path::new("/").join(names.into_iter().rev().collect::<PathBuf>()))
    }
}

/// Finds all names of `wanted` and of the directories above them. What cannot be read is left out,
/// and the error comes back too.
pub(super) fn find_links(
    tree: Tree<'_>,
    wanted: &BTreeSet<InodeId>,
    guesses: &Links,
) -> (Links, Result<()>) {
    let (found, missing) = Default::default();
    let mut search = Search { tree, guesses, found, missing, outcome: Ok(()) };
    search.find(wanted);

    // Directories know their parents for certain.
    let mut ancestors = BTreeSet::new();
    let holders: BTreeSet<InodeId> =
        search.found.0.iter().map(|(_, link)| link.directory).collect();
    for mut directory in holders {
        while directory != ROOT && !wanted.contains(&directory) && ancestors.insert(directory) {
            let Some(Some(inode)) = search.note(tree.inode(directory)) else { break };
            directory = inode.parent;
        }
    }
    search.find(&ancestors);
    (search.found, search.outcome)
}

struct Search<'a> {
    tree: Tree<'a>,
    guesses: &'a Links,
    found: Links,
    /// How many names of each inode are yet to be found.
    missing: BTreeMap<InodeId, u32>,
    outcome: Result<()>,
}

impl Search<'_> {
    fn note<T>(&mut self, result: Result<T>) -> Option<T> {
        result.map_err(|error: Error| self.outcome = Err(error)).ok()
    }

    fn find(&mut self, wanted: &BTreeSet<InodeId>) {
        let (tree, guesses) = (self.tree, self.guesses);
        let mut hints = BTreeMap::<InodeId, Vec<InodeId>>::new();
        for &id in wanted.iter().filter(|&&id| id != ROOT) {
            let (names, hint) = match self.note(tree.inode(id)) {
                Some(None) => continue,
                Some(Some(inode)) if inode.kind == Kind::Directory => (1, inode.parent),
                Some(Some(inode)) => (inode.links, inode.parent),
                None => (u32::MAX, ROOT),
            };
            self.missing.insert(id, names);
            for link in guesses.of(id) {
                if self.note(tree.target(link)).flatten().is_some_and(|found| found.inode == id) {
                    self.meet(id, link.clone());
                }
            }
            hints.entry(hint).or_default().push(id);
        }
        for (directory, mut awaited) in hints {
            let is_done = |search: &Self| {
                while awaited.pop_if(|id| !search.missing.contains_key(id)).is_some() {}
                awaited.is_empty()
            };
            self.scan(directory, is_done, |_| {});
        }
        // The lowest first, which is about the order of the index.
        let mut directories = BTreeSet::from([ROOT]);
        while let Some(directory) = directories.pop_first() {
            self.scan(
                directory,
                |search| search.missing.is_empty(),
                |id| _ = directories.insert(id),
            );
        }
        self.missing.clear();
    }

    fn meet(&mut self, id: InodeId, link: Link) {
        let Some(left) = self.missing.get_mut(&id) else { return };
        *left -= u32::from(self.found.add(id, link));
        if *left == 0 {
            self.missing.remove(&id);
        }
    }

    fn scan(
        &mut self,
        directory: InodeId,
        mut is_done: impl FnMut(&Self) -> bool,
        mut on_subdirectory: impl FnMut(InodeId),
    ) {
        let mut next = Some(Key::new(Table::Entry, self.tree.number(directory), 0));
        while let Some(from) = next.filter(|_| !is_done(self)) {
            let read = |limit| self.tree.filesystem.volume.scan(from.to_end_of_major(), limit);
            // One at a time saves the entries that come just before a damaged one.
            let limited = |limit| read(limit).map(|records| (records, limit));
            let batch = limited(ENTRY_BATCH).or_else(|_| limited(1)).map_err(Error::from);
            let Some((records, limit)) = self.note(batch) else { return };
            next = records.get(limit - 1).and_then(|(key, _)| key.next());
            for (_, value) in records {
                let bucket = codec::decode::<Bucket<Target>>(&value).map_err(Error::from);
                for (name, target) in self.note(bucket).unwrap_or_default() {
                    if target.kind == Kind::Directory {
                        on_subdirectory(target.inode);
                    }
                    let name = OsString::from_vec(name.into_vec());
                    self.meet(target.inode, Link { directory, name });
                }
            }
        }
    }
}

impl Filesystem {
    /// Finds a path from `top`, following no symlinks.
    pub fn resolve_from(&self, top: InodeId, path: &Path) -> Result<Attributes> {
        path.components()
            .filter(|component| *component != Component::RootDir)
            .try_fold(self.attributes(top)?, |at, name| self.lookup(at.inode, name.as_os_str()))
    }

    /// Where the root of a snapshot is, or the live one.
    pub fn path_of_root(&self, root: InodeId) -> PathBuf {
        let mut path = PathBuf::from("/");
        if let Some(Ok(snapshot)) = Version::of(root).map(|at| self.volume.snapshot(at.snapshot)) {
            path.extend([self.snapshot_directory_name(), snapshot.label.name.as_ref()]);
        }
        path
    }

    /// Every path of these inodes, sorted: the live ones, then those in each snapshot from the
    /// newest on. Leaves out what it cannot read.
    pub fn paths_of(&self, inodes: &[InodeId]) -> Vec<PathBuf> {
        let mut trees = BTreeMap::<SnapshotId, BTreeSet<InodeId>>::new();
        for &id in inodes {
            let at = Version::of(id).unwrap_or(Version { file: id, snapshot: SnapshotId::MAX });
            trees.entry(at.snapshot).or_default().insert(at.file);
        }
        // Most files have the same names in the snapshot before.
        let (mut guesses, mut paths) = (Links::default(), Vec::new());
        for (snapshot, wanted) in trees.into_iter().rev() {
            let snapshot = Some(snapshot).filter(|&id| id != SnapshotId::MAX);
            let tree = Tree { filesystem: self, snapshot };
            let top = self.path_of_root(tree.number(ROOT));
            let (mut links, _) = find_links(tree, &wanted, &guesses);
            let within = wanted.iter().flat_map(|&id| links.of(id));
            let whole = |link| Some(top.join(links.path(link)?.strip_prefix("/").ok()?));
            paths.extend(within.filter_map(whole).collect::<BTreeSet<_>>());
            guesses.0.extend(std::mem::take(&mut links.0));
        }
        paths
    }
}
