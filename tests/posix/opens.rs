//! A file that cannot be changed cannot be opened for writing, or a map would show changes to it.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::path::Path;

use rustix::fs::{IFlags, Mode, OFlags, ioctl_getflags, ioctl_setflags};

use crate::common::*;
use crate::support::*;

#[track_caller]
fn assert_read_only(path: &Path, contents: &[u8]) {
    let reader = File::open(path).unwrap();
    assert_eq!(errno(Map::try_new(&reader, contents.len())), libc::EACCES);
    let writer = File::options().read(true).write(true).open(path);
    if let Ok(writer) = &writer {
        let mut map = Map::new(writer, contents.len());
        map.bytes()[0] ^= 1;
        assert_holds(path, contents);
    }
    assert_eq!(errno(writer), libc::EROFS);
    let again = format!("/proc/self/fd/{}", reader.as_raw_fd());
    for how in [OFlags::RDWR, OFlags::WRONLY, OFlags::WRONLY | OFlags::APPEND, OFlags::TRUNC] {
        assert_eq!(errno(rustix::fs::open(&again, how, Mode::empty())), libc::EROFS, "{how:?}");
    }
    assert_holds(path, contents);
}

#[test]
fn a_snapshots_file_is_read_only_and_its_flags_do_not_keep_the_snapshot() {
    on_pool(|pool| {
        let contents = noise(1, 10_000);
        fs::write(pool.path("plain"), &contents).unwrap();
        shell(pool, "cp plain immutable; chattr +i immutable .");
        pool.command("snapshot create").arg("old").succeeds();
        shell(pool, "chattr -i immutable");
        for (name, flags) in [("plain", IFlags::empty()), ("immutable", IFlags::IMMUTABLE)] {
            let path = &pool.path(".snapshots/old").join(name);
            assert_read_only(path, &contents);
            let file = File::open(path).unwrap();
            assert_eq!(ioctl_getflags(&file).unwrap(), flags);
            assert_eq!(errno(ioctl_setflags(&file, IFlags::APPEND)), libc::EROFS);
        }
        pool.command("snapshot delete").arg("old").succeeds();
        assert_eq!(shell(pool, "ls .snapshots"), "");
    });
}

#[test]
fn a_sealed_pools_file_is_read_only_until_it_is_unsealed() {
    sandboxed(|| {
        let pool = Pool::mounted_on(&[Backing::Memory(32); 9], "--code grid:2x2");
        let (path, contents) = (&pool.path("file"), noise(1, 10_000));
        fs::write(path, &contents).unwrap();
        pool.command("seal").succeeds();
        assert_read_only(path, &contents);
        pool.command("unseal").succeeds();
        fs::write(path, "changed").unwrap();
    });
}
