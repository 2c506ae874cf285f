//! Names, renames and listings.

use std::collections::BTreeSet;
use std::ffi::{OsStr, OsString};
use std::fs;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::{MetadataExt, symlink};
use std::path::Path;
use std::thread;

use rustix::fs::{CWD, RenameFlags, renameat_with};

use crate::common::{assert_holds, effort};
use crate::support::*;

fn names(directory: &Path) -> BTreeSet<OsString> {
    fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().file_name()).collect()
}

#[test]
fn a_name_holds_any_bytes_up_to_the_limit() {
    on_pool(|pool| {
        let bytes = || (1..=255u8).filter(|byte| *byte != b'/');
        let mut all: BTreeSet<_> = bytes().map(|byte| OsString::from_vec(vec![byte; 3])).collect();
        all.extend([bytes().collect(), vec![0xff; 255]].map(OsString::from_vec));
        // Neither case nor Unicode normal form is folded.
        all.extend(["\u{e9}", "e\u{301}", "\u{c9}"].map(OsString::from));
        for name in &all {
            fs::write(pool.path(name), name.as_bytes()).unwrap();
        }
        remount(pool);
        assert_eq!(names(&pool.mountpoint), all);
        all.iter().for_each(|name| assert_holds(&pool.path(name), name.as_bytes()));

        let long = pool.path("n".repeat(256));
        assert_eq!(errno(fs::write(&long, "")), libc::ENAMETOOLONG);
        assert_eq!(errno(fs::metadata(&long)), libc::ENAMETOOLONG);
        assert_eq!(errno(fs::rename(pool.path("aaa"), &long)), libc::ENAMETOOLONG);
        assert_eq!(rustix::fs::statvfs(&pool.mountpoint).unwrap().f_namemax, 255);
    });
}

#[test]
fn a_symlink_holds_any_bytes_up_to_the_limit() {
    on_pool(|pool| {
        let target: Vec<u8> = (1..=255).cycle().take(4096).collect();
        let make = |length| symlink(OsStr::from_bytes(&target[..length]), pool.path("link"));
        assert_eq!([errno(make(4096)), errno(make(4095))], [libc::ENAMETOOLONG, 0]);
        remount(pool);
        let found = fs::read_link(pool.path("link")).unwrap();
        assert_eq!(found.as_os_str().as_bytes(), &target[..4095]);
    });
}

#[test]
fn rename_can_refuse_to_replace_and_can_exchange() {
    on_pool(|pool| {
        shell(pool, "mkdir -p a/tree b; echo leaf >a/tree/leaf; echo 1 >b/one; echo 2 >two");
        let rename =
            |from, to, flags| errno(renameat_with(CWD, pool.path(from), CWD, pool.path(to), flags));
        assert_eq!(rename("two", "b/one", RenameFlags::NOREPLACE), libc::EEXIST);
        assert_eq!(rename("two", "b/two", RenameFlags::NOREPLACE), 0);
        assert_eq!(rename("b/two", "absent", RenameFlags::EXCHANGE), libc::ENOENT);
        assert_eq!(rename("a", "a/tree", RenameFlags::EXCHANGE), libc::EINVAL);
        assert_eq!(rename("a/tree", "b/one", RenameFlags::EXCHANGE), 0);
        for _ in ["cached", "from the disks"] {
            let found = shell(pool, "cat a/tree b/two b/one/leaf; stat -c %h a b");
            assert_eq!(found, "1\n2\nleaf\n2\n3\n");
            remount(pool);
        }
    });
}

#[test]
fn a_listing_gives_each_lasting_name_once_while_others_come_and_go() {
    on_pool(|pool| {
        let lasting: BTreeSet<OsString> = (0..2000).map(|n| format!("old{n}").into()).collect();
        lasting.iter().for_each(|name| drop(open(pool.path(name))));
        let mut seen = Vec::new();
        for entry in fs::read_dir(&pool.mountpoint).unwrap().map(Result::unwrap) {
            if lasting.contains(&entry.file_name()) {
                fs::rename(entry.path(), pool.path(format!("new{}", seen.len()))).unwrap();
                seen.push(entry.file_name());
            }
        }
        seen.sort();
        assert_eq!(seen, Vec::from_iter(lasting));
        assert_eq!(names(&pool.mountpoint).len(), 2000);
    });
}

#[test]
fn racing_changes_of_names_keep_every_count_right() {
    on_pool(|pool| {
        shell(pool, "mkdir 0 1 2");
        let race = |seed| {
            let mut random = fastrand::Rng::with_seed(seed);
            for _ in 0..1500 * effort() {
                let [from, to] =
                    [(); 2].map(|()| pool.path(format!("{}/{}", random.u8(..3), random.u8(..4))));
                let result = match random.u8(..8) {
                    0 => fs::write(from, "contents"),
                    1 => fs::hard_link(from, to),
                    2 => fs::create_dir(from),
                    3 => fs::remove_dir(from),
                    4 => fs::remove_file(from),
                    5 => fs::read(from).map(drop),
                    _ => fs::rename(from, to),
                };
                use libc::{EEXIST, EISDIR, ENOENT, ENOTDIR, EPERM};
                let errno = errno(result);
                assert!([0, EEXIST, EISDIR, ENOENT, ENOTDIR, EPERM].contains(&errno), "{errno}");
            }
        };
        thread::scope(|scope| (0..4).for_each(|seed| drop(scope.spawn(move || race(seed)))));

        let survey = || shell(pool, "find . -printf '%p %i %n %s\\n' | sort");
        let cached = survey();
        remount(pool);
        assert_eq!(survey(), cached);
        let inodes = shell(pool, "find . -type f -printf '%i\\n'");
        for directory in ["0", "1", "2"].map(|name| pool.path(name)) {
            let entries = names(&directory).into_iter().map(|name| stat(directory.join(name)));
            let (inner, files): (Vec<_>, Vec<_>) = entries.partition(fs::Metadata::is_dir);
            assert_eq!(stat(&directory).nlink(), 2 + inner.len() as u64);
            for file in files {
                let links = inodes.lines().filter(|line| line.parse() == Ok(file.ino())).count();
                assert_eq!(file.nlink(), links as u64);
            }
        }
    });
}
