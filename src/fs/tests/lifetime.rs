//! Files that outlive their names, and that nothing of them is left in the end.

use libc::ESTALE;

use super::*;

/// A file with blocks and an extended attribute.
fn furnished(fs: &Fixture) -> InodeId {
    let file = fs.add(ROOT, "a", Kind::File);
    fs.write(file, 0, &[7; 10_000]).unwrap();
    fs.set_xattr(file, os("user.a"), b"1", XattrMode::Any).unwrap();
    file
}

#[track_caller]
fn assert_gone(fs: &Fixture, file: InodeId) {
    assert_eq!(errno(fs.hold(file)), ESTALE);
    assert_eq!(fs.volume().mapped(file, 0..100, 1).unwrap(), []);
    fs.assert_empty();
}

#[test]
fn the_last_name_takes_every_record_with_it() {
    let fs = Fixture::new();
    let file = furnished(&fs);
    for index in 0..100 {
        fs.set_xattr(file, os(&format!("user.{index}")), b"", XattrMode::Any).unwrap();
    }
    fs.symlink(ROOT, os("b"), os("a"), OWNER).unwrap();
    fs.rename(ROOT, os("b"), ROOT, os("a"), RenameMode::Replace).unwrap();
    fs.unlink(ROOT, os("a")).unwrap();
    assert_gone(&fs, file);
}

#[test]
fn a_held_file_lasts_until_its_last_release() {
    let fs = Fixture::new();
    let file = furnished(&fs);
    fs.hold(file).unwrap();
    fs.hold(file).unwrap();
    fs.unlink(ROOT, os("a")).unwrap();
    fs.release(file).unwrap();
    assert_eq!(fs.read(file, 9998, 9).unwrap(), [7, 7][..]);
    assert_eq!(fs.attributes(file).unwrap().links, 0);
    fs.release(file).unwrap();
    assert_gone(&fs, file);
}

#[test]
fn a_late_forget_spares_a_file_that_is_open_again() {
    let fs = Fixture::new();
    fs.keep_until_forgotten();
    let file = furnished(&fs);
    fs.forget(file).unwrap();
    fs.unlink(ROOT, os("a")).unwrap();
    fs.hold(file).unwrap();
    fs.forget(file).unwrap();
    fs.release(file).unwrap();
    assert_eq!(fs.read(file, 0, 1).unwrap(), [7][..]);
    fs.forget(file).unwrap();
    assert_gone(&fs, file);
}

#[test]
fn the_next_start_deletes_orphans_but_not_those_given_a_name() {
    let fs = Fixture::new();
    let file = furnished(&fs);
    fs.hold(file).unwrap();
    fs.unlink(ROOT, os("a")).unwrap();
    let unnamed =
        || fs.create_unnamed(ROOT, NewInode::new(Kind::File, 0o600, OWNER)).unwrap().inode;
    let (_, named) = (unnamed(), unnamed());
    fs.write(named, 0, b"kept").unwrap();
    assert_eq!(fs.link(named, ROOT, os("named")).unwrap().links, 1);
    fs.release(named).unwrap();

    let fs = fs.restart();
    assert_eq!(fs.read(named, 0, 9).unwrap(), b"kept"[..]);
    fs.unlink(ROOT, os("named")).unwrap();
    assert_gone(&fs, file);
}

#[test]
fn a_removed_directory_takes_no_new_entries() {
    let fs = Fixture::new();
    let directory = fs.add(ROOT, "a", Kind::Directory);
    fs.hold(directory).unwrap();
    fs.remove_directory(ROOT, os("a")).unwrap();
    assert_eq!(errno(fs.symlink(directory, os("b"), os("c"), OWNER)), libc::ENOENT);
}

/// A committed file whose extents are too many for one change to free. Every other block is a hole.
fn fragmented(fs: &Fixture) -> (InodeId, u64) {
    let (file, mut extents) = (fs.add(ROOT, "a", Kind::File), 0);
    let is_one_step = |first| fs.volume().punchable_until(file, &(first..u64::MAX)) == Ok(u64::MAX);
    while is_one_step(extents) {
        for index in extents..extents + 500 {
            fs.write(file, index * 8192, &[7; 4096]).unwrap();
        }
        extents += 500;
        fs.sync().unwrap();
    }
    (file, extents)
}

#[test]
fn a_fragmented_file_is_punched_truncated_and_deleted_in_steps() {
    let fs = Fixture::new();
    let changes = |operation: &dyn Fn()| {
        let before = fs.volume().requests();
        operation();
        fs.volume().requests() - before
    };
    let unlink = || fs.unlink(ROOT, os("a")).unwrap();

    let (file, extents) = fragmented(&fs);
    let punch = || fs.allocate(file, 4096, (extents - 1) * 8192 - 4096, Allocation::PunchHole);
    assert!(changes(&|| punch().unwrap()) > 1);
    let last = (extents - 1) * 2;
    assert_eq!(fs.volume().mapped(file, 0..u64::MAX, 9).unwrap(), [0..1, last..last + 1]);
    assert_eq!(fs.attributes(file).unwrap().blocks, 2);
    unlink();

    let (file, _) = fragmented(&fs);
    let set = SetAttributes { size_bytes: Some(8193), ..SetAttributes::default() };
    assert!(changes(&|| assert_eq!(fs.set_attributes(file, &set).unwrap().blocks, 2)) > 1);
    assert_eq!(fs.volume().mapped(file, 0..u64::MAX, 9).unwrap(), [0..1, 2..3]);
    unlink();

    let (file, _) = fragmented(&fs);
    assert!(changes(&unlink) > 2);
    assert_gone(&fs.restart(), file);
}
