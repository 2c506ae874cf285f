//! The kernel does not wait for the pages of a map to reach the daemon, so twillfs does.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt, chown};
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

/// Each is a file of its own, since the kernel gives up between files.
const MAPS: usize = 32;

/// Every other page is left alone, so that each is a request of its own and the queue is long.
fn dirty(pool: &Pool, length: usize) -> (Vec<Map>, Vec<u8>) {
    let mut contents = noise(1, length);
    contents.chunks_mut(8192).for_each(|pair| pair[4096..].fill(0));
    // Closing a file writes it back, so all are closed before any is changed.
    let map = |number: usize| {
        let file = open(pool.path(number.to_string()));
        file.set_len(length as u64).unwrap();
        Map::new(&file, length)
    };
    let mut maps: Vec<Map> = (0..MAPS).map(map).collect();
    for map in &mut maps {
        for (mapped, pair) in map.bytes().chunks_mut(8192).zip(contents.chunks(8192)) {
            mapped[..4096].copy_from_slice(&pair[..4096]);
        }
    }
    (maps, contents)
}

/// `barrier` is to make the maps durable. The daemon is killed right after it.
fn keeps_maps(pool: &Pool, barrier: impl FnOnce(&mut Vec<Map>, Pid)) {
    let (daemon, owner) = (pool.daemon(), stat(&pool.disks[0]).uid());
    let (mut maps, contents) = as_user(owner, || dirty(pool, MIB));
    barrier(&mut maps, daemon);
    let _ = kill_process(daemon, Signal::KILL);
    drop(maps);
    command("umount").arg("-il").arg(&pool.mountpoint).finish();
    pool.mount("");
    (0..MAPS).for_each(|number| assert_holds(&pool.path(number.to_string()), &contents));
}

#[test]
fn sync_waits_for_the_pages_of_maps_on_a_plain_mount() {
    sandboxed(|| {
        let pool = &plain_pool(256);
        keeps_maps(pool, |_, _| drop(pool.command("sync").succeeds()));
    });
}

#[test]
fn sync_waits_for_the_pages_of_maps_on_roots_usual_mount() {
    sandboxed(|| {
        let pool = &Pool::mounted();
        keeps_maps(pool, |_, _| drop(pool.command("sync").succeeds()));
    });
}

#[test]
fn sync_gets_more_pages_than_the_kernel_takes_on_at_a_time() {
    sandboxed(|| {
        let pool = &plain_pool(256);
        let script = r#"mkdir control; mount -t fusectl control control
            cd "control/$(mountpoint --fs-devno "$0" | cut -d: -f2)"
            echo 1500 | tee max_background congestion_threshold"#;
        command("sh").args(["-ec", script]).arg(&pool.mountpoint).succeeds();
        keeps_maps(pool, |_, _| drop(pool.command("sync").succeeds()));
    });
}

#[test]
fn root_syncs_the_maps_of_a_users_mount_that_it_cannot_enter() {
    sandboxed(|| {
        let pool = &Pool::blank("pool", &[Backing::Memory(256); 4]);
        chown(&pool.disks[0], Some(ALICE), None).unwrap();
        let as_alice = |words: &str| {
            let mut setpriv = command("setpriv");
            setpriv.args([format!("--reuid={ALICE}"), format!("--regid={ALICE}")]);
            setpriv.args(
                ["--inh", "--ambient"].map(|set| format!("{set}-caps=+sys_admin,+dac_override")),
            );
            setpriv
                .args(["--clear-groups", env!("CARGO_BIN_EXE_twillfs"), words])
                .args(&pool.disks);
            setpriv
        };
        as_alice("create").succeeds();
        as_alice("mount").arg(&pool.mountpoint).succeeds();
        assert_eq!(errno(File::open(&pool.mountpoint)), libc::EACCES);
        keeps_maps(pool, |_, _| drop(pool.command("sync").succeeds()));
    });
}

#[test]
fn a_forced_unmount_fetches_the_pages_of_maps() {
    sandboxed(|| {
        let pool = &plain_pool(256);
        keeps_maps(pool, |_, _| drop(pool.command("unmount --force").succeeds()));
    });
}

#[test]
fn a_signal_fetches_the_pages_of_maps() {
    sandboxed(|| {
        let pool = &plain_pool(256);
        keeps_maps(pool, |_, daemon| {
            kill_process(daemon, Signal::TERM).unwrap();
            eventually("it is unmounted", || !is_mountpoint(&pool.mountpoint));
            // Waits for the daemon to let go of the disks.
            twillfs("status").args(&pool.disks).succeeds();
        });
    });
}

/// Before Linux 6.16, `munmap` does not wait for them either.
#[test]
fn unmount_waits_for_the_pages_of_maps_that_have_just_ended() {
    sandboxed(|| {
        let pool = &plain_pool(256);
        keeps_maps(pool, |maps, _| {
            maps.clear();
            pool.unmount();
        });
    });
}

#[test]
fn sync_reports_pages_that_did_not_fit() {
    sandboxed(|| {
        let pool = &plain_pool(16);
        let _maps =
            dirty(pool, (pool.available_bytes() as usize * 3 / MAPS).next_multiple_of(8192));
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
            names.filter(|name| name.starts_with("fuser-")).count() == 29
        });
    });
}
