//! On a plain FUSE mount, where the kernel does not wait for the pages of a map, twillfs does.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use rustix::process::{Pid, Signal, kill_process};

use crate::common::*;
use crate::support::*;

fn plain_pool(disk_mib: u64) -> Pool {
    let pool = Pool::blank("pool", &[Backing::Memory(disk_mib); 4]);
    pool.create("");
    pool.mount("-o nofuseblk");
    pool
}

/// Every other page is left alone, so that each is a request of its own and the queue is long.
fn dirty(pool: &Pool, length: usize) -> (Map, Vec<u8>) {
    let (file, mut contents) = (open(pool.path("file")), noise(1, length));
    file.set_len(length as u64).unwrap();
    let mut map = Map::new(&file, length);
    for (mapped, expected) in map.bytes().chunks_mut(8192).zip(contents.chunks_mut(8192)) {
        expected[4096..].fill(0);
        mapped[..4096].copy_from_slice(&expected[..4096]);
    }
    (map, contents)
}

/// `barrier` is to make a map that is still in use durable. The daemon is killed right after it.
fn keeps_a_live_map(barrier: impl FnOnce(&Pool, Pid)) {
    let pool = &plain_pool(256);
    let daemon = pool.daemon();
    let (map, contents) = dirty(pool, 64 * MIB);
    barrier(pool, daemon);
    let _ = kill_process(daemon, Signal::KILL);
    drop(map);
    pool.mount("");
    assert_holds(&pool.path("file"), &contents);
}

#[test]
fn sync_waits_for_the_pages_of_a_map() {
    sandboxed(|| keeps_a_live_map(|pool, _| drop(pool.command("sync").succeeds())));
}

#[test]
fn a_forced_unmount_fetches_the_pages_of_a_map() {
    sandboxed(|| keeps_a_live_map(|pool, _| drop(pool.command("unmount --force").succeeds())));
}

#[test]
fn a_signal_fetches_the_pages_of_a_map() {
    sandboxed(|| {
        keeps_a_live_map(|pool, daemon| {
            kill_process(daemon, Signal::TERM).unwrap();
            eventually("it is unmounted", || !is_mountpoint(&pool.mountpoint));
            // Waits for the daemon to let go of the disks.
            twillfs("status").args(&pool.disks).succeeds();
        })
    });
}

#[test]
fn unmount_waits_for_the_pages_of_a_map_that_has_just_ended() {
    sandboxed(|| {
        let pool = &plain_pool(256);
        let (map, contents) = dirty(pool, 64 * MIB);
        rustix::fs::syncfs(File::open(&pool.mountpoint).unwrap()).unwrap();
        drop(map);
        pool.remount();
        assert_holds(&pool.path("file"), &contents);
    });
}

#[test]
fn sync_reports_pages_that_did_not_fit() {
    sandboxed(|| {
        let pool = &plain_pool(16);
        let _map = dirty(pool, pool.available_bytes() as usize * 2 / MIB * MIB + 2 * MIB);
        pool.command("sync").is_refused("were not saved");
        pool.command("sync").succeeds();
    });
}

#[test]
fn sync_ends_while_more_programs_write_than_the_daemon_has_threads() {
    sandboxed(|| {
        let (pool, is_done) = (&plain_pool(256), &AtomicBool::new(false));
        thread::scope(|scope| {
            for number in 0..48 {
                let file = open(pool.path(number.to_string()));
                scope.spawn(move || {
                    while !is_done.load(Relaxed) {
                        file.write_all_at(&[1; 4096], 0).unwrap();
                    }
                });
            }
            let synced = pool.command("sync").finish();
            is_done.store(true, Relaxed);
            assert_eq!(synced.code, Some(0), "{synced:?}");
        });
    });
}

/// The wait for pages finds the threads that read requests by this name.
#[test]
fn fuser_names_its_threads() {
    sandboxed(|| {
        let tasks = format!("/proc/{}/task", plain_pool(16).daemon());
        eventually("all its threads are there", || {
            let names = fs::read_dir(&tasks).unwrap().map(|task| task.unwrap().path().join("comm"));
            let names = names.filter_map(|path| fs::read_to_string(path).ok());
            names.filter(|name| name.starts_with("fuser-")).count() == 16
        });
    });
}
