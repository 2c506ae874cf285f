//! What an immutable or append-only inode refuses, and how its flags are kept.

use super::*;
use crate::meta::Key;

const IMMUTABLE: Flags = Flags { immutable: true, append_only: false };
const APPEND_ONLY: Flags = Flags { immutable: false, append_only: true };

type Operation<'a> = (&'a str, &'a dyn Fn() -> i32);

/// The names of the operations that succeed. The others must give `EPERM`, and change nothing.
fn allowed<'a>(fs: &Fixture, id: InodeId, operations: &[Operation<'a>]) -> Vec<&'a str> {
    let succeeds = |(name, operation): &&Operation<'_>| {
        let before = fs.attributes(id).unwrap();
        let errno = operation();
        if errno != 0 {
            assert_eq!((errno, fs.attributes(id).unwrap()), (libc::EPERM, before), "{name}");
        }
        errno == 0
    };
    operations.iter().filter(succeeds).map(|(name, _)| *name).collect()
}

/// Whether the labels have the feature flag after a tidy-up.
fn keeps_feature(fs: Fixture) -> (Fixture, bool) {
    while fs.volume().free_shared().unwrap() {}
    fs.volume().lock().unwrap().close().unwrap();
    drop(fs.filesystem);
    let fs = Fixture::open(fs.host, fs.paths);
    let has_it = fs.volume().may_have_flags();
    (fs, has_it)
}

#[test]
fn a_file_with_flags_takes_only_what_they_allow() {
    let appends = ["append", "reserve", "copy to the end", "clone to the end", "touch"];
    for (flags, expected) in [(IMMUTABLE, &[][..]), (APPEND_ONLY, &appends)] {
        let fs = Fixture::new();
        let [file, other] = ["file", "other"].map(|name| fs.add(ROOT, name, Kind::File));
        fs.write(file, 0, &[1; 8192]).unwrap();
        fs.write(other, 0, &[2; 8192]).unwrap();
        fs.set_xattr(file, os("user.a"), b"", XattrMode::Any).unwrap();
        fs.set_flags(file, flags).unwrap();
        let fs = fs.restart();

        let end = || fs.attributes(file).unwrap().size_bytes;
        let set = |set: SetAttributes| errno(fs.set_attributes(file, &set));
        let (none, now) = (SetAttributes::default(), Some(SetTime::Now));
        let allocate = |how| errno(fs.allocate(file, 0, 1 << 20, how));
        let rename = |from, to, mode| errno(fs.rename(ROOT, os(from), ROOT, os(to), mode));
        let operations: &[Operation<'_>] = &[
            ("overwrite", &|| errno(fs.write(file, end() - 1, b"ab"))),
            ("append", &|| errno(fs.write(file, end(), &[3; 4096]))),
            ("shrink", &|| set(SetAttributes { size_bytes: Some(0), ..none })),
            ("grow", &|| set(SetAttributes { size_bytes: Some(1 << 30), ..none })),
            ("reserve", &|| allocate(Allocation::Reserve { keep_size: true })),
            ("punch", &|| allocate(Allocation::PunchHole)),
            ("zero", &|| allocate(Allocation::ZeroRange { keep_size: true })),
            ("copy over", &|| errno(fs.copy((other, 1), (file, 0), 100))),
            ("clone over", &|| errno(fs.copy((other, 0), (file, 0), 4096))),
            ("copy to the end", &|| errno(fs.copy((other, 1), (file, end()), 4096))),
            ("clone to the end", &|| errno(fs.copy((other, 0), (file, end()), 4096))),
            ("chmod", &|| set(SetAttributes { permissions: Some(0), ..none })),
            ("chown", &|| set(SetAttributes { uid: Some(0), ..none })),
            ("chgrp", &|| set(SetAttributes { gid: Some(0), ..none })),
            ("touch", &|| set(SetAttributes { accessed: now, modified: now, ..none })),
            ("touch -m", &|| set(SetAttributes { modified: now, ..none })),
            ("setxattr", &|| errno(fs.set_xattr(file, os("user.b"), b"", XattrMode::Any))),
            ("removexattr", &|| errno(fs.remove_xattr(file, os("user.a")))),
            ("link", &|| errno(fs.link(file, ROOT, os("link")))),
            ("unlink", &|| errno(fs.unlink(ROOT, os("file")))),
            ("rename", &|| rename("file", "new", RenameMode::Replace)),
            ("rename onto", &|| rename("other", "file", RenameMode::Replace)),
            ("exchange", &|| rename("other", "file", RenameMode::Exchange)),
        ];
        assert_eq!(allowed(&fs, file, operations), expected);
        assert_eq!(fs.read(file, 0, 8192).unwrap(), [1; 8192][..]);

        assert_eq!(fs.copy((file, 0), (other, 0), 8192).unwrap(), 8192);
        fs.write(other, 0, b"a clone has no flags").unwrap();
        fs.set_flags(file, Flags::NONE).unwrap();
        fs.unlink(ROOT, os("file")).unwrap();
    }
}

#[test]
fn a_directory_with_flags_takes_only_what_they_allow() {
    let additions = ["create", "mkdir", "symlink", "tmpfile", "link in", "rename in"];
    for (flags, expected) in [(IMMUTABLE, &[][..]), (APPEND_ONLY, &additions)] {
        let fs = Fixture::new();
        let directory = fs.add(ROOT, "directory", Kind::Directory);
        let (inner, outer) =
            (fs.add(directory, "inner", Kind::File), fs.add(ROOT, "outer", Kind::File));
        fs.add(directory, "empty", Kind::Directory);
        fs.set_flags(directory, flags).unwrap();

        let new = |kind| NewInode::new(kind, 0o644, OWNER);
        let rename = |from, name, to, new_name| {
            errno(fs.rename(from, os(name), to, os(new_name), RenameMode::Replace))
        };
        let operations: &[Operation<'_>] = &[
            ("create", &|| errno(fs.create(directory, os("a"), new(Kind::File)))),
            ("mkdir", &|| errno(fs.create(directory, os("b"), new(Kind::Directory)))),
            ("symlink", &|| errno(fs.symlink(directory, os("c"), os("a"), OWNER))),
            ("tmpfile", &|| errno(fs.create_unnamed(directory, new(Kind::File)))),
            ("link in", &|| errno(fs.link(outer, directory, os("d")))),
            ("unlink", &|| errno(fs.unlink(directory, os("inner")))),
            ("rmdir", &|| errno(fs.remove_directory(directory, os("empty")))),
            ("rename out", &|| rename(directory, "inner", ROOT, "e")),
            ("rename within", &|| rename(directory, "inner", directory, "e")),
            ("rename onto", &|| rename(ROOT, "outer", directory, "inner")),
            ("rename in", &|| rename(ROOT, "outer", directory, "e")),
            ("rename it", &|| rename(ROOT, "directory", ROOT, "e")),
            ("remove it", &|| errno(fs.remove_directory(ROOT, os("directory")))),
        ];
        assert_eq!(allowed(&fs, directory, operations), expected);
        fs.write(inner, 0, b"what is in it has flags of its own").unwrap();
    }
}

#[test]
fn only_a_file_or_directory_with_a_name_gets_flags() {
    let fs = Fixture::new();
    let unnamed = fs.create_unnamed(ROOT, NewInode::new(Kind::File, 0, OWNER)).unwrap().inode;
    assert_eq!(errno(fs.set_flags(unnamed, IMMUTABLE)), libc::ENOENT);
    assert_eq!(errno(fs.set_flags(fs.add(ROOT, "fifo", Kind::Fifo), IMMUTABLE)), libc::EOPNOTSUPP);
    fs.set_flags(ROOT, Flags::NONE).unwrap();
    assert!(!fs.restart().volume().may_have_flags());
}

#[test]
fn flags_have_the_documented_record() {
    let fs = Fixture::new();
    let stored = || fs.volume().get(Key::new(Table::Flags, ROOT, 0)).unwrap().map(Vec::from);
    for (flags, bytes) in
        [(IMMUTABLE, Some([1, 0])), (APPEND_ONLY, Some([0, 1])), (Flags::NONE, None)]
    {
        fs.set_flags(ROOT, flags).unwrap();
        assert_eq!(stored(), bytes.map(Vec::from));
    }
    assert_eq!(Table::Flags as u8, 29);
}

#[test]
fn snapshots_keep_flags_and_the_feature_lasts_until_none_has_any() {
    let fs = Fixture::new();
    let file = fs.add(ROOT, "file", Kind::File);
    let take = |name| fs.take_snapshot(fs.new_label(name, None)).unwrap().id;
    let before = take("before");
    fs.set_flags(file, IMMUTABLE).unwrap();
    let during = take("during");
    fs.set_flags(file, Flags::NONE).unwrap();
    fs.unlink(ROOT, os("file")).unwrap();

    let (fs, has_feature) = keeps_feature(fs);
    assert!(has_feature);
    let [early, late] = [before, during].map(|snapshot| in_snapshot(file, snapshot));
    assert_eq!([early, late].map(|id| fs.flags(id).unwrap()), [Flags::NONE, IMMUTABLE]);
    assert_eq!(fs.flags(SNAPSHOT_DIRECTORY).unwrap(), Flags::NONE);
    assert_eq!(errno(fs.set_flags(late, Flags::NONE)), libc::EROFS);
    assert_eq!(errno(fs.write(late, 0, b"a")), libc::EROFS);

    fs.delete_snapshot(during).unwrap();
    while fs.volume().free_shared().unwrap() {}
    assert_eq!(fs.flags(early).unwrap(), Flags::NONE);
    fs.delete_snapshot(before).unwrap();
    let (fs, has_feature) = keeps_feature(fs);
    assert!(!has_feature);
    fs.assert_empty();
}
