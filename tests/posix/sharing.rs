//! One file used in several ways at once: maps, locks, appends and racing writes.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use rustix::fs::{FlockOperation, Mode, OFlags, fcntl_lock, flock};

use crate::common::{MIB, Run, assert_holds, command, noise};
use crate::support::*;

#[test]
fn a_shared_map_agrees_with_reads_and_writes_however_the_file_was_opened() {
    on_pool(|pool| {
        for flags in [0, libc::O_EXCL] {
            let path = &pool.path(flags.to_string());
            let mut options = File::options();
            let file = options.read(true).write(true).custom_flags(libc::O_CREAT | flags);
            let file = file.open(path).unwrap();
            file.set_len(MIB as u64 + 5).unwrap();
            let (mut map, mut expected) = (Map::new(&file, MIB + 5), noise(1, MIB + 5));
            map.bytes().copy_from_slice(&expected);
            let mut found = [0; 100];
            file.read_exact_at(&mut found, 4090).unwrap();
            assert_eq!(found, expected[4090..4190]);

            let direct =
                File::options().write(true).custom_flags(libc::O_DIRECT).open(path).unwrap();
            for (writer, offset) in [(&file, 10_000), (&direct, 20_000)] {
                map.bytes()[offset - 1] = 7;
                writer.write_all_at(b"written", offset as u64).unwrap();
                expected[offset - 1..offset + 7].copy_from_slice(b"\x07written");
                assert!(map.bytes() == expected);
            }
            map.sync().unwrap();
            drop((file, direct));
            map.bytes()[MIB + 4] ^= 1;
            expected[MIB + 4] ^= 1;
            drop(map);
            remount(pool);
            assert_holds(path, &expected);
        }
    });
}

/// Writes one byte of each page through `writer`, while a map of `mapped` changes another.
fn count_writes_lost_beside_a_map(writer: &File, mapped: &File) -> usize {
    const PAGE: usize = 4096;
    const PAGES: usize = 64;
    const ROUNDS: usize = 100;
    writer.set_len((PAGES * PAGE) as u64).unwrap();
    let is_done = AtomicBool::new(false);
    thread::scope(|scope| {
        scope.spawn(|| {
            let mut map = Map::new(mapped, PAGES * PAGE);
            for page in (0..PAGES).cycle().take_while(|_| !is_done.load(Relaxed)) {
                std::hint::black_box(map.bytes())[page * PAGE + ROUNDS] ^= 1;
            }
            map.sync().unwrap();
        });
        let mut offsets = (0..ROUNDS).flat_map(|round| (0..PAGES).map(move |n| n * PAGE + round));
        let written = offsets.try_for_each(|offset| writer.write_all_at(&[1], offset as u64));
        is_done.store(true, Relaxed);
        written.unwrap();
    });
    uncache(mapped);
    let mut found = vec![0; PAGES * PAGE];
    mapped.read_exact_at(&mut found, 0).unwrap();
    found.chunks(PAGE).flat_map(|page| &page[..ROUNDS]).filter(|byte| **byte != 1).count()
}

#[test]
fn no_write_is_lost_beside_a_shared_map_however_the_file_was_opened() {
    on_pool(|pool| {
        let create = |name: &str, flags| {
            rustix::fs::open(pool.path(name), flags, Mode::RUSR | Mode::WUSR).map(File::from)
        };
        let (new, unnamed) = (OFlags::CREATE | OFlags::EXCL, OFlags::TMPFILE | OFlags::EXCL);
        let lost = [
            ("mkstemp", OFlags::RDWR | new),
            ("write-only", OFlags::WRONLY | OFlags::CREATE),
            ("write-only", OFlags::WRONLY),
            ("exclusive", OFlags::WRONLY | new),
            (".", OFlags::RDWR | unnamed),
        ]
        .map(|(name, flags)| {
            let writer = create(name, flags).unwrap();
            writer.set_len(0).unwrap();
            let is_readable = flags.contains(OFlags::RDWR);
            let other = (!is_readable).then(|| open(pool.path(name)));
            count_writes_lost_beside_a_map(&writer, other.as_ref().unwrap_or(&writer))
        });
        assert_eq!(lost, [0; 5]);
    });
}

#[test]
fn locks_keep_others_out_until_released() {
    on_pool(|pool| {
        let path = &pool.path("file");
        let (first, second) = (open(path), open(path));
        flock(&first, FlockOperation::LockShared).unwrap();
        assert_eq!(errno(flock(&second, FlockOperation::NonBlockingLockExclusive)), libc::EAGAIN);
        assert_eq!(errno(flock(&second, FlockOperation::NonBlockingLockShared)), 0);
        drop(first);
        assert_eq!(errno(flock(&second, FlockOperation::NonBlockingLockExclusive)), 0);

        // A record lock belongs to a process, so it takes another to meet it.
        let script =
            "import fcntl, sys; fcntl.lockf(open(sys.argv[1], 'w'), fcntl.LOCK_EX | fcntl.LOCK_NB)";
        let mut other = command("python3");
        other.args(["-c", script]).arg(path);
        fcntl_lock(&second, FlockOperation::LockExclusive).unwrap();
        other.exits(1).says("BlockingIOError");
        drop(second);
        other.succeeds();
    });
}

#[test]
fn racing_writers_lose_nothing_of_each_other() {
    on_pool(|pool| {
        let (log, table) = (&pool.path("log"), &pool.path("table"));
        let work = |writer: u8| {
            let mut log = File::options().append(true).create(true).open(log).unwrap();
            // Half go through the page cache, and half around it.
            let mut options = File::options();
            options.custom_flags(if writer < 2 { 0 } else { libc::O_DIRECT });
            let table = options.write(true).create(true).open(table).unwrap();
            for round in 0..300 {
                log.write_all(&[writer; 100]).unwrap();
                table.write_all_at(&[writer; 100], (round * 4 + u64::from(writer)) * 100).unwrap();
                if round % 50 == 0 {
                    table.sync_all().unwrap();
                }
            }
        };
        thread::scope(|scope| (0..4).for_each(|writer| drop(scope.spawn(move || work(writer)))));
        for _ in ["cached", "from the disks"] {
            assert_holds(table, &[[0; 100], [1; 100], [2; 100], [3; 100]].concat().repeat(300));
            let log = fs::read(log).unwrap();
            let count = |writer| log.chunks(100).filter(|line| *line == [writer; 100]).count();
            assert_eq!([0, 1, 2, 3].map(count), [300; 4]);
            remount(pool);
        }
    });
}
