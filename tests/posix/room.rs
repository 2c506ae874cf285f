//! The space of a deleted file is there for the next call, though the kernel lets go of it late.

use std::fs::{self, File};
use std::os::unix::fs::symlink;
use std::thread;
use std::time::Duration;

use rustix::fs::{FallocateFlags, XattrFlags, fallocate, fsetxattr};

use crate::common::{Backing, MIB, Pool, assert_holds, noise, sandboxed};
use crate::support::*;

fn small_pool() -> Pool {
    Pool::mounted_on(&[Backing::Memory(16); 4], "")
}

/// Runs `action`, and closes the deleted `file` once that has had time to run out of space.
fn closing_late<T>(file: File, action: impl FnOnce() -> T) -> T {
    thread::scope(|scope| {
        scope.spawn(|| {
            thread::sleep(Duration::from_millis(500));
            drop(file);
        });
        action()
    })
}

#[test]
fn a_rewrite_waits_for_the_space_of_a_file_that_is_about_to_be_closed() {
    sandboxed(|| {
        let pool = small_pool();
        let (path, length) = (&pool.path("file"), pool.available_bytes() as usize * 3 / 4);
        fs::write(path, noise(1, length)).unwrap();
        let (old, contents) = (open(path), noise(2, length));
        fs::remove_file(path).unwrap();
        closing_late(old, || fs::write(path, &contents)).unwrap();
        assert_holds(path, &contents);
    });
}

#[test]
fn a_new_name_waits_for_the_records_of_a_file_that_is_about_to_be_closed() {
    sandboxed(|| {
        let pool = small_pool();
        let (old, target) = (open(pool.path("old")), "x".repeat(4000));
        for number in 0..8 {
            let value = noise(number, 60_000);
            fsetxattr(&old, format!("user.{number}"), &value, XattrFlags::empty()).unwrap();
        }
        let filler = open(pool.path("filler"));
        let grow = |mib: &u64| fallocate(&filler, FallocateFlags::empty(), mib << 20, MIB as u64);
        (0..).find(|mib| grow(mib).is_err());
        let link = |number: u32| errno(symlink(&target, pool.path(number.to_string())));
        let refused = (0..).find(|number| link(*number) != 0).unwrap();
        assert_eq!(link(refused), libc::ENOSPC);
        fs::remove_file(pool.path("old")).unwrap();
        assert_eq!(closing_late(old, || link(refused)), 0);
    });
}

/// Waiting at every call would take longer than the sandbox allows.
#[test]
fn a_deleted_file_that_stays_open_is_waited_for_only_once() {
    sandboxed(|| {
        let pool = small_pool();
        let (_kept, other) = (open(pool.path("kept")), open(pool.path("other")));
        fs::remove_file(pool.path("kept")).unwrap();
        for _ in 0..200 {
            let too_much = fallocate(&other, FallocateFlags::empty(), 0, 1 << 40);
            assert_eq!(errno(too_much), libc::ENOSPC);
        }
    });
}
