//! Directories, links and renames.

use std::collections::BTreeSet;
use std::path::Path;
use std::thread;
use std::time::Duration;

use libc::{EEXIST, EINVAL, EISDIR, ENAMETOOLONG, ENOENT, ENOTDIR, ENOTEMPTY, EPERM};

use super::RenameMode::{Exchange, NoReplace, Replace};
use super::*;

impl Fixture {
    /// Renames by path, and gives the errno.
    fn mv(&self, from: &str, to: &str, mode: RenameMode) -> i32 {
        let (from, to) = (Path::new(from), Path::new(to));
        let parent = |path: &Path| self.resolve(path.parent().unwrap()).unwrap().inode;
        let (name, new_name) = (from.file_name().unwrap(), to.file_name().unwrap());
        errno(self.rename(parent(from), name, parent(to), new_name, mode))
    }

    fn at(&self, path: &str) -> Attributes {
        self.resolve(Path::new(path)).unwrap()
    }

    /// `/a/b/deep`, `/empty` and `/file`.
    fn with_tree() -> Fixture {
        let fs = Fixture::new();
        let b = fs.add(fs.add(ROOT, "a", Kind::Directory), "b", Kind::Directory);
        fs.add(b, "deep", Kind::File);
        fs.add(ROOT, "empty", Kind::Directory);
        fs.add(ROOT, "file", Kind::File);
        fs
    }
}

#[test]
fn a_refused_operation_gives_the_usual_errno_and_changes_nothing() {
    let fs = Fixture::with_tree();
    let (file, a) = (fs.at("/file").inode, fs.at("/a").inode);
    let records =
        || [Table::Inode, Table::Entry].map(|table| fs.volume().scan(table.all(), 99).unwrap());
    let before = records();
    fs.host.advance(Duration::from_secs(1));
    let create =
        |parent, name| errno(fs.create(parent, os(name), NewInode::new(Kind::File, 0, OWNER)));
    let long = "x".repeat(256);
    let outcomes = [
        (create(ROOT, "file"), EEXIST),
        (create(file, "x"), ENOTDIR),
        (create(ROOT, &long), ENAMETOOLONG),
        (create(ROOT, "a/b"), EINVAL),
        (create(ROOT, ".."), EINVAL),
        (errno(fs.lookup(file, os("x"))), ENOTDIR),
        (errno(fs.symlink(ROOT, os("s"), os(&"x".repeat(4096)), OWNER)), ENAMETOOLONG),
        (errno(fs.link(a, ROOT, os("x"))), EPERM),
        (errno(fs.link(file, ROOT, os("a"))), EEXIST),
        (errno(fs.unlink(ROOT, os("a"))), EISDIR),
        (errno(fs.unlink(ROOT, os("x"))), ENOENT),
        (errno(fs.remove_directory(ROOT, os("a"))), ENOTEMPTY),
        (errno(fs.remove_directory(ROOT, os("file"))), ENOTDIR),
        (errno(fs.write(a, 0, b"x")), EISDIR),
        (fs.mv("/a", "/a/b/a", Replace), EINVAL),
        (fs.mv("/a", "/a/x", Replace), EINVAL),
        (fs.mv("/a/b/deep", "/a", Replace), ENOTEMPTY),
        (fs.mv("/a/b", "/a", Exchange), EINVAL),
        (fs.mv("/empty", "/a", Replace), ENOTEMPTY),
        (fs.mv("/file", "/empty", Replace), EISDIR),
        (fs.mv("/empty", "/file", Replace), ENOTDIR),
        (fs.mv("/file", "/a/b/deep", NoReplace), EEXIST),
        (fs.mv("/file", "/x", Exchange), ENOENT),
        (fs.mv("/x", "/file", Replace), ENOENT),
        (fs.mv("/file", "/file", Replace), 0),
    ];
    for (row, (found, expected)) in outcomes.into_iter().enumerate() {
        assert_eq!(found, expected, "row {row}");
    }
    assert_eq!(records(), before);
}

#[test]
fn renames_keep_link_counts_and_parents_right() {
    let fs = Fixture::with_tree();
    let (b, file) = (fs.at("/a/b").inode, fs.at("/file").inode);
    assert_eq!(fs.mv("/a/b", "/file", Exchange), 0);
    assert_eq!((fs.at("/file").inode, fs.at("/a/b").inode), (b, file));
    assert_eq!((fs.at("/").links, fs.at("/a").links, fs.at("/file/..").inode), (5, 2, ROOT));
    assert_eq!(fs.mv("/file", "/empty", Replace), 0);
    assert_eq!((fs.at("/").links, fs.names(ROOT)), (4, vec!["a".into(), "empty".into()]));

    fs.link(file, ROOT, os("twin")).unwrap();
    assert_eq!(fs.mv("/twin", "/a/b", Replace), 0);
    assert_eq!(fs.at("/twin").links, 2);
    assert_eq!(fs.mv("/empty/deep", "/twin", Replace), 0);
    assert_eq!(fs.at("/a/b").links, 1);
}

#[test]
fn a_listing_misses_nothing_while_the_directory_changes() {
    let fs = Fixture::new();
    let mut unseen: BTreeSet<_> =
        (0..500).map(|n| fs.add(ROOT, &format!("old{n}"), Kind::File)).collect();
    let mut after = 0;
    while let [entries @ .., last] = &fs.read_directory(ROOT, after, 7).unwrap()[..] {
        for entry in entries.iter().chain([last]) {
            assert!(after < entry.cookie && entry.cookie < 1 << 63);
            after = entry.cookie;
            assert_eq!(
                unseen.remove(&entry.inode),
                entry.name.as_encoded_bytes().starts_with(b"old")
            );
        }
        fs.unlink(ROOT, &last.name).unwrap();
        fs.add(ROOT, &format!("new{after}"), Kind::File);
    }
    assert_eq!(unseen, BTreeSet::new());
}

#[test]
fn inode_numbers_are_not_used_again() {
    let mut fs = Fixture::new();
    let mut highest = ROOT;
    for _ in 0..3 {
        for _ in 0..INODE_BATCH + 1 {
            let inode = fs.add(ROOT, "a", Kind::File);
            assert!(inode > highest);
            highest = inode;
            fs.unlink(ROOT, os("a")).unwrap();
        }
        fs = fs.restart();
    }
}

#[test]
fn a_number_forgotten_in_a_crash_comes_back_with_another_generation() {
    let fs = Fixture::new();
    fs.add(ROOT, "lost", Kind::File);
    let lost = fs.at("/lost");
    fs.host.cut_power(None);
    let fs = Fixture::open(fs.host, fs.paths);
    assert_eq!(fs.add(ROOT, "new", Kind::File), lost.inode);
    assert_ne!(fs.at("/new").generation, lost.generation);
}

#[test]
fn inodes_are_traced_back_to_all_their_paths() {
    let fs = Fixture::with_tree();
    let deep = fs.at("/a/b/deep").inode;
    fs.link(deep, fs.at("/empty").inode, os("twin")).unwrap();
    let paths = fs.paths_of(&[fs.at("/file").inode, deep, 9999]);
    assert_eq!(paths, ["/a/b/deep", "/empty/twin", "/file"].map(PathBuf::from));
}

#[test]
fn racing_renames_neither_deadlock_nor_lose_a_directory() {
    let fs = Fixture::new();
    let directories: Vec<_> =
        (0..6).map(|n| fs.add(ROOT, &n.to_string(), Kind::Directory)).collect();
    thread::scope(|scope| {
        for seed in 0..4 {
            let (fs, directories) = (&fs, &directories);
            scope.spawn(move || {
                let mut rng = fastrand::Rng::with_seed(seed);
                for _ in 0..3000 {
                    let moved = rng.usize(..directories.len());
                    let parent = fs.lookup(directories[moved], os("..")).unwrap().inode;
                    let new_parent = directories.get(rng.usize(..8)).map_or(ROOT, |id| *id);
                    let name = moved.to_string();
                    let moved = fs.rename(parent, os(&name), new_parent, os(&name), Replace);
                    assert!([0, ENOENT, EINVAL].contains(&errno(moved)));
                }
            });
        }
    });
    assert_eq!(fs.paths_of(&directories).len(), directories.len());
    let links = directories.iter().chain([&ROOT]).map(|id| fs.attributes(*id).unwrap().links);
    assert_eq!(links.sum::<u32>(), 2 * 7 + 6);
}

#[test]
fn a_lookup_waits_for_no_lock_and_never_misses_a_name_that_is_replaced() {
    let fs = Fixture::new();
    let file = fs.add(ROOT, "name", Kind::File);
    let guard = fs.locks.write(ROOT);
    assert_eq!(fs.lookup(ROOT, os("name")).unwrap().inode, file);
    drop(guard);

    std::thread::scope(|scope| {
        let replacer = scope.spawn(|| {
            for _ in 0..5000 {
                fs.add(ROOT, "new", Kind::File);
                fs.rename(ROOT, os("new"), ROOT, os("name"), RenameMode::Replace).unwrap();
            }
        });
        while !replacer.is_finished() {
            fs.lookup(ROOT, os("name")).unwrap();
        }
    });
}
