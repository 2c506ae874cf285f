//! Disks that are unmounted though the pool needs them, as at a shutdown.

use std::fs::{self, File};
use std::io::Write;

use rustix::process::Signal;

use crate::common::*;
use crate::support::*;

fn is_free(pool: &Pool, disk: usize) -> bool {
    command("losetup").arg("--associated").arg(pool.medium(disk)).succeeds().stdout.is_empty()
}

#[test]
fn a_shutdown_that_unmounts_the_disks_first_loses_nothing() {
    sandboxed(|| {
        let pool = Pool::mounted_on(&[Backing::Ext4(64); 4], "");
        let (daemon, contents) = (pool.daemon(), noise(1, 6 * MIB));
        let mut file = File::create(pool.path("file")).unwrap();
        file.write_all(&contents[..3 * MIB]).unwrap();
        pool.command("unmount").is_refused("busy");
        command("umount").args(&pool.disks).succeeds();
        let status = pool.command("status").finish();
        file.write_all(&contents[3 * MIB..]).unwrap();
        status.says("do not unplug it");
        drop(file);
        signal(daemon, Signal::TERM);
        eventually("the disks are free", || (0..4).all(|disk| is_free(&pool, disk)));
        assert!(pool.disks.iter().all(|disk| is_empty(disk)));

        (0..4).for_each(|disk| pool.plug(disk));
        pool.mount("");
        assert_holds(&pool.path("file"), &contents);
        pool.await_state("healthy");
        pool.command("scrub").succeeds();
    });
}

#[test]
fn a_needed_disk_is_held_until_it_is_mounted_again_or_can_be_spared() {
    sandboxed(|| {
        let pool = Pool::mounted_on(&[Backing::Ext4(64), DISK, DISK], "--parity 1");
        let is_held = |status: &serde_json::Value| status["disks"][0]["warning"].is_string();
        pool.unplug(1);
        pool.await_disk(1, "missing");
        pool.unplug(0);
        pool.await_status("the disk is held", is_held);
        let mut files = Files::write(pool.path("files"), 1);

        // Something else gets the old mount's id.
        fs::create_dir("other").unwrap();
        command("mount").args(["-t", "tmpfs", "other", "other"]).succeeds();
        pool.plug(0);
        assert!(!is_held(&pool.status()));
        // It may still be taking over the absent disk's copy of the metadata.
        assert_ne!(pool.status()["disks"][0]["state"], "missing");
        pool.await_disk(0, "online");

        pool.unplug(0);
        files.overwrite(2);
        pool.plug(1);
        eventually("the disk is let go", || is_free(&pool, 0));
        pool.await_disk(1, "online");
        files.verify();
    });
}

#[test]
fn a_disk_that_was_taken_offline_is_free_when_umount_returns() {
    sandboxed(|| {
        let pool = Pool::mounted_on(&[Backing::Ext4(64), DISK, DISK], "");
        Files::write(pool.path("files"), 1);
        pool.command("offline").arg(&pool.disks[0]).succeeds();
        pool.unplug(0);
        let superblock = command("dumpe2fs").arg("-h").arg(pool.medium(0)).succeeds().stdout;
        assert!(!superblock.contains("needs_recovery"), "{superblock}");
    });
}

#[test]
fn disks_that_were_written_elsewhere_meanwhile_are_not_overwritten() {
    sandboxed(|| {
        let pool = Pool::mounted_on(&[Backing::Ext4(64); 3], "");
        (0..3).for_each(|disk| pull(&pool, disk));
        eventually("the disks are free", || (0..3).all(|disk| is_free(&pool, disk)));
        let mut elsewhere = Pool::blank("elsewhere", &[]);
        for disk in 0..3 {
            let path = elsewhere.mountpoint.with_file_name(format!("d{disk}"));
            fs::create_dir(&path).unwrap();
            fs::hard_link(pool.medium(disk), path.with_extension("medium")).unwrap();
            elsewhere.disks.push(path);
            elsewhere.plug(disk);
        }
        elsewhere.mount("");
        write_synced(&elsewhere.path("file"), b"newer");
        elsewhere.unmount();
        (0..3).for_each(|disk| pool.plug(disk));
        pool.await_status("the first mount has given way", |status| {
            status["disks"][0]["reason"].as_str().is_some_and(|text| text.contains("another mount"))
        });
        pool.command("unmount").finish();
        pool.mount("");
        assert_holds(&pool.path("file"), b"newer");
    });
}
