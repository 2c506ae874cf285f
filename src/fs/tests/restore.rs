//! Restoring from a snapshot: the copy is faithful, and is whole or absent.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::Path;

use super::*;
use crate::volume::SnapshotId;

fn names(path: &str) -> Vec<OsString> {
    path.split('/').filter(|name| !name.is_empty()).map(OsString::from).collect()
}

fn begin<'a>(fs: &'a Fixture, snapshot: SnapshotId, from: &str, to: &str) -> Result<Restore<'a>> {
    Restore::begin(fs, snapshot, &names(from), &names(to), Owner::default())
}

fn restore(fs: &Fixture, snapshot: SnapshotId, from: &str, to: &str) -> Result<()> {
    let mut restore = begin(fs, snapshot, from, to)?;
    let mut build = || {
        while restore.build()? {}
        restore.publish()
    };
    let outcome = build();
    while restore.clear().unwrap() {}
    outcome
}

fn inode(fs: &Fixture, path: &str) -> InodeId {
    fs.resolve(Path::new(path)).unwrap().inode
}

/// With each inode's number replaced by its first path, so that hard links compare.
fn shape(fs: &Fixture, top: InodeId) -> Vec<(PathBuf, PathBuf, Timestamp, u64, diff::Seen)> {
    let mut firsts = BTreeMap::new();
    let describe = |(path, (id, seen)): (PathBuf, _)| {
        let first = firsts.entry(id).or_insert(path.clone()).clone();
        let Attributes { modified, blocks, .. } = fs.attributes(id).unwrap();
        (path, first, modified, blocks, seen)
    };
    fs.listing(top).into_iter().map(describe).collect()
}

fn with_random_tree(seed: u64) -> (Fixture, SnapshotId) {
    let (fs, mut rng) = (Fixture::new(), fastrand::Rng::with_seed(seed));
    (0..150).for_each(|_| fs.work_at_random(&mut rng));
    let snapshot = fs.take("old");
    (0..30).for_each(|_| fs.work_at_random(&mut rng));
    (fs, snapshot)
}

#[test]
fn a_restored_tree_is_as_the_snapshot_has_it() {
    for seed in 0..6 {
        let (fs, snapshot) = with_random_tree(seed);
        restore(&fs, snapshot, "/", "/x/y").unwrap();
        let fs = fs.restart();
        assert!(
            shape(&fs, inode(&fs, "/x/y")) == shape(&fs, in_snapshot(ROOT, snapshot)),
            "{seed}"
        );
        assert!(fs.names(ROOT).iter().all(|name| !name.contains("unfinished")));
    }
}

#[test]
fn a_restore_that_stops_at_any_step_leaves_its_name_free_and_can_be_cleared() {
    let (fs, snapshot) = with_random_tree(1);
    let inodes = || fs.volume().scan(Table::Inode.all(), usize::MAX).unwrap().into_iter();
    let live_inodes = || inodes().filter(|(key, _)| require_live(key.major).is_ok()).count();
    let (before, count) = (fs.listing(ROOT), live_inodes());
    fs.keep_until_forgotten();
    for steps in (0..).step_by(3) {
        let mut restore = begin(&fs, snapshot, "/", "/x/y").unwrap();
        let has_more = (0..steps).all(|_| restore.build().unwrap());
        assert_eq!(errno(fs.lookup(ROOT, os("x"))), libc::ENOENT);
        while restore.clear().unwrap() {}
        assert!(fs.listing(ROOT) == before && live_inodes() == count, "after {steps} steps");
        if !has_more {
            return assert!(steps > 20);
        }
    }
}

#[test]
fn nothing_is_overwritten_and_no_symlink_followed() {
    let fs = Fixture::new();
    fs.add(fs.add(ROOT, "directory", Kind::Directory), "file", Kind::File);
    fs.symlink(ROOT, os("link"), os("directory"), OWNER).unwrap();
    let snapshot = fs.take("old");
    for (from, to, expected) in [
        ("/directory", "/directory", libc::EEXIST),
        ("/directory", "/link", libc::EEXIST),
        ("/", "/", libc::EEXIST),
        ("/directory", "/link/new", libc::ENOTDIR),
        ("/link/file", "/new", libc::ENOTDIR),
        ("/absent", "/new", libc::ENOENT),
        ("/directory", "/.snapshots/old/new", libc::EROFS),
        ("/directory", &format!("/new/{}", "x".repeat(256)), libc::ENAMETOOLONG),
    ] {
        assert_eq!(errno(restore(&fs, snapshot, from, to)), expected, "{from} to {to}");
    }
    assert_eq!(fs.names(ROOT), ["directory", "link"]);

    let mut late = begin(&fs, snapshot, "/directory/file", "/new").unwrap();
    while late.build().unwrap() {}
    let rival = fs.add(ROOT, "new", Kind::File);
    assert_eq!((errno(late.publish()), inode(&fs, "/new")), (libc::EEXIST, rival));
}

#[test]
fn missing_parents_are_as_private_as_they_were() {
    let fs = Fixture::new();
    let home = fs.create(ROOT, os("home"), NewInode::new(Kind::Directory, 0o710, OWNER)).unwrap();
    ["wanted", "other"].iter().for_each(|name| _ = fs.add(home.inode, name, Kind::File));
    let snapshot = fs.take("old");
    fs.rename(ROOT, os("home"), ROOT, os("gone"), RenameMode::Replace).unwrap();
    restore(&fs, snapshot, "/home/wanted", "/home/again").unwrap();
    let made = fs.resolve(Path::new("/home")).unwrap();
    assert_eq!((made.permissions, made.uid), (0o710, OWNER.uid));
    assert_eq!(fs.names(made.inode), ["again"]);
}

#[test]
fn a_deep_tree_takes_no_stack() {
    let fs = Fixture::new();
    let bottom = (0..3000).fold(ROOT, |parent, _| fs.add(parent, "d", Kind::Directory));
    let snapshot = fs.take("old");
    let thread = std::thread::Builder::new().stack_size(256 << 10);
    let work = || restore(&fs, snapshot, "/d", "/e").unwrap();
    std::thread::scope(|scope| thread.spawn_scoped(scope, work).unwrap().join().unwrap());
    assert_ne!(inode(&fs, &format!("/e{}", "/d".repeat(2999))), bottom);
}

#[test]
fn flags_are_obeyed_and_compared_but_not_copied() {
    let fs = Fixture::new();
    let [logs, frozen] = ["logs", "frozen"].map(|name| fs.add(ROOT, name, Kind::Directory));
    let append_only = Flags { append_only: true, ..Flags::NONE };
    fs.set_flags(frozen, Flags { immutable: true, ..Flags::NONE }).unwrap();
    let snapshot = fs.take("old");
    fs.set_flags(logs, append_only).unwrap();
    restore(&fs, snapshot, "/frozen", "/logs/copy").unwrap();
    assert_eq!(fs.flags(inode(&fs, "/logs/copy")).unwrap(), Flags::NONE);
    assert_eq!(fs.lines(snapshot, None), ["Changed /logs", "Added /logs/copy"]);

    assert_eq!(errno(restore(&fs, snapshot, "/logs", "/frozen/copy")), libc::EPERM);
    fs.set_flags(ROOT, append_only).unwrap();
    assert_eq!(errno(restore(&fs, snapshot, "/logs", "/copy")), libc::EPERM);
    assert_eq!(fs.names(ROOT), ["frozen", "logs"]);
}
