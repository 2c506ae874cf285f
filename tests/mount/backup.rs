//! The main job: a backup that goes on while disks are lost.

use std::fs;
use std::path::Path;

use rustix::process::Signal;

use crate::common::*;
use crate::support::*;

#[test]
fn rsync_outlives_the_umount_of_two_disks() {
    sandboxed(|| {
        let pool = Pool::mounted_on(&[Backing::Memory(1024); 6], "");
        let trees = ["/usr/include", "/usr/share/doc"].map(Path::new);
        let trees: Vec<_> = trees.into_iter().filter(|tree| tree.exists()).collect();
        let rsync = |flags: &str| {
            let mut rsync = command("rsync");
            rsync.args(flags.split(' ')).args(&trees).arg(&pool.mountpoint);
            rsync
        };
        let used = || pool.status()["space"]["used_bytes"].as_u64().unwrap();
        let mut copying = rsync("-aH").spawn().unwrap();
        for disk in [0, 3] {
            let before = used();
            eventually("rsync has written more", || used() > before + MIB as u64);
            pool.unplug(disk);
            assert!(copying.try_wait().unwrap().is_none(), "rsync ended too soon");
        }
        assert!(copying.wait().unwrap().success());

        pool.command("sync").succeeds();
        drop_caches();
        assert_eq!(rsync("-aH --checksum --dry-run --itemize-changes").succeeds().stdout, "");
        let status = pool.command("status --json").exits(1).json();
        assert_eq!(status["can_lose"], 0);
        assert!(status["io"]["degraded_reads"].as_u64().unwrap() > 0);
        pool.unmount();
        assert!(is_empty(&pool.disks[0]) && is_empty(&pool.disks[3]));
    });
}

#[test]
fn every_pair_of_disks_may_go_live_and_at_mount() {
    sandboxed(|| {
        let pool = Pool::mounted();
        let mut files = Files::write(pool.path("files"), 1);
        for (first, second) in (0..6).flat_map(|second| (0..second).map(move |at| (at, second))) {
            println!("without {first} and {second}");
            pool.unplug(first);
            pool.unplug(second);
            files.verify();
            files.overwrite((first * 6 + second) as u64);
            pool.remount();
            files.verify();
            pool.unmount();
            pool.plug(first);
            pool.plug(second);
            pool.mount("");
            pool.await_state("healthy");
        }
        pool.command("scrub").succeeds();
    });
}

#[test]
fn a_third_lost_disk_gives_eio_and_harms_nothing() {
    sandboxed(|| {
        let ext4 = Backing::Ext4(64);
        let pool = Pool::mounted_on(&[DISK, ext4, ext4, ext4, DISK, DISK], "");
        let files = Files::write(pool.path("files"), 1);
        let large = Large::write(pool.path("large"), 16);
        pool.remount();
        (1..4).for_each(|disk| pull(&pool, disk));
        pool.command("status").exits(2).says("Too many disks are gone");
        assert_eq!(fs::read(pool.path("large")).unwrap_err().raw_os_error(), Some(libc::EIO));
        pool.command("scrub").exits(2).says("too many disks");
        (1..4).for_each(|disk| pool.plug(disk));
        pool.await_state("healthy");
        files.verify();
        large.verify();
        write_synced(&pool.path("after"), b"after");

        pool.unmount();
        (1..4).for_each(|disk| pool.unplug(disk));
        pool.mount_command("").is_refused("too many disks are missing");
        twillfs("status").args(&pool.disks).exits(2).says("twillfs extract");
        twillfs("scrub").args(&pool.disks).exits(2).says("too many disks");
    });
}

#[test]
fn what_sync_acknowledged_outlives_the_daemon() {
    sandboxed(|| {
        let pool = Pool::mounted();
        let (daemon, contents) = (pool.daemon(), noise(1, MIB + 1));
        fs::write(pool.path("file"), &contents).unwrap();
        pool.command("sync").succeeds();
        signal(daemon, Signal::KILL);
        eventually("the mount is dead", || rustix::fs::statvfs(&pool.mountpoint).is_err());
        pool.command("status").is_refused("has died");
        pool.mount("").says("cleared the mount");
        assert_holds(&pool.path("file"), &contents);
        pool.command("scrub").succeeds();
        assert_eq!(error_counts(&pool), [0; 6]);
    });
}
