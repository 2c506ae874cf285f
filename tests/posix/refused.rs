//! The bytes of a call that failed are in no read, no map and no commit.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use rustix::fs::{OFlags, fcntl_setfl};

use crate::common::*;
use crate::support::*;

const PAGE: usize = 4096;
const LENGTH: usize = 64 * PAGE + 100;
/// Whole pages, part of one, both, and past the end.
const WRITES: [(usize, usize); 6] = [
    (0, 32 * PAGE),
    (PAGE + 7, 100),
    (PAGE - 1, 2),
    (3 * PAGE + 5, 20 * PAGE),
    (LENGTH - 10, 50),
    (LENGTH, 3 * PAGE),
];

/// A file that a snapshot shares, on a pool with no room left.
fn file_on_a_full_pool() -> (Pool, File, Vec<u8>) {
    let (pool, old) = (shared_pool(Backing::Memory(16)), noise(1, LENGTH));
    write_synced(&pool.path("file"), &old);
    pool.command("snapshot create").arg("kept").succeeds();
    shell(
        &pool,
        "! dd if=/dev/zero of=filler bs=64k status=none; ! dd if=/dev/zero of=filler bs=4k oflag=append conv=notrunc status=none",
    );
    let file = open(pool.path("file"));
    (pool, file, old)
}

fn contents(file: &File) -> Vec<u8> {
    let mut bytes = vec![0; 2 * LENGTH];
    let length = file.read_at(&mut bytes, 0).unwrap();
    bytes.truncate(length);
    bytes
}

/// Tries each write on pages that are cached, mapped or neither, and looks at once.
fn assert_refused(file: &File, old: &[u8], expected: i32) {
    for (offset, length) in WRITES {
        let write = || errno(file.write_at(&noise(2, length), offset as u64));
        uncache(file);
        for _ in 0..2 {
            assert_eq!(write(), expected, "{offset}");
            assert!(contents(file) == old, "a read after {length} bytes at {offset}");
        }
        let mut map = Map::new(file, LENGTH.next_multiple_of(PAGE));
        assert!(map.bytes()[..LENGTH] == *old);
        assert_eq!(write(), expected);
        let (inside, past_the_end) = map.bytes().split_at(LENGTH);
        assert!(inside == old && past_the_end.iter().all(|byte| *byte == 0), "a map, at {offset}");
    }
}

#[test]
fn a_full_pool_shows_none_of_a_write_and_a_later_store_commits_none() {
    sandboxed(|| {
        let (pool, file, mut old) = file_on_a_full_pool();
        assert_refused(&file, &old, libc::ENOSPC);
        let mut map = Map::new(&file, LENGTH);
        assert_eq!(errno(file.write_at(&noise(3, 8 * PAGE), 0)), libc::ENOSPC);
        fs::remove_file(pool.path("filler")).unwrap();
        (map.bytes()[9], old[9]) = (42, 42);
        map.sync().unwrap();
        drop((map, file));
        remount(&pool);
        assert_holds(&pool.path("file"), &old);
    });
}

#[test]
fn nor_does_a_flag_or_a_lost_block() {
    on_pool(|pool| {
        let old = noise(1, LENGTH);
        write_synced(&pool.path("file"), &old);
        let file = open(pool.path("file"));
        shell(pool, "chattr +i file");
        assert_refused(&file, &old, libc::EPERM);
        shell(pool, "chattr -i file");

        // The pool can no longer read the block that a write changes only in part.
        assert!(contents(&file) == old);
        pool.command("sync").succeeds();
        for disk in &pool.disks {
            let script = "find \"$0\" -path '*band*' -type f -exec shred -xn1 {} +";
            command("sh").args(["-ec", script]).arg(disk).succeeds();
        }
        assert_eq!(errno(file.write_at(&noise(2, 2 * PAGE + 9), 0)), libc::EIO);
        let mut page = [0; PAGE];
        for offset in [0, PAGE, 2 * PAGE] {
            assert_eq!(errno(file.read_at(&mut page, offset as u64)), libc::EIO);
        }
    });
}

#[test]
fn a_page_that_a_map_had_changed_carries_no_refused_bytes_to_the_pool() {
    sandboxed(|| {
        let (pool, file, mut old) = file_on_a_full_pool();
        // The pool has room for a page or two, but not for the whole write.
        shell(&pool, "truncate --size -64K filler; sync filler");
        let mut map = Map::new(&file, LENGTH);
        (map.bytes()[5], old[5]) = (42, 42);
        let written = file.write_at(&noise(2, 60 * PAGE), 100);
        assert_eq!(errno(written), libc::ENOSPC);
        assert_eq!(errno(map.sync()), libc::ENOSPC, "a store may have gone with the write");
        assert!(map.bytes() == old);
        drop((map, file));
        remount(&pool);
        assert_holds(&pool.path("file"), &old);
    });
}

#[test]
fn a_refused_store_is_reported_and_no_later_descriptor_shows_it() {
    sandboxed(|| {
        let (pool, file, old) = file_on_a_full_pool();
        let mut map = Map::new(&file, LENGTH);
        map.bytes()[..32 * PAGE].fill(7);
        assert_eq!(errno(map.sync()), libc::ENOSPC);
        assert_holds(&pool.path("file"), &old);
        eventually("the map shows what the pool has", || map.bytes() == old);
    });
}

#[test]
fn an_append_only_file_never_shows_an_overwrite() {
    on_pool(|pool| {
        let (path, old) = (pool.path("log"), noise(1, 2 * PAGE));
        write_synced(&path, &old);
        chmod(&path, 0o666);
        let append = || as_user(ALICE, || File::options().append(true).open(&path).unwrap());
        let mut before_the_flag = Some(append());
        shell(pool, "chattr +a log");
        for _ in 0..2 {
            let (file, is_over) =
                (before_the_flag.take().unwrap_or_else(append), AtomicBool::new(false));
            fcntl_setfl(&file, OFlags::empty()).unwrap();
            let wrong_reads = std::thread::scope(|scope| {
                scope.spawn(|| {
                    while !is_over.load(SeqCst) {
                        assert_eq!(errno(file.write_at(&[0; PAGE], 0)), libc::EPERM);
                    }
                });
                let wrong_reads =
                    (0..500).filter(|_| fs::read(&path).ok().as_ref() != Some(&old)).count();
                is_over.store(true, SeqCst);
                wrong_reads
            });
            assert_eq!(wrong_reads, 0);
        }
    });
}
