//! What each barrier has acknowledged outlives a power cut and the loss of two disks.

use std::fs::{self, File};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use rustix::process::{Pid, Signal, kill_process};

use crate::common::{Backing, Pool, Run, assert_holds, command, eventually, noise};
use crate::common::{kernel_is_at_least, sandboxed, write_synced};
use crate::support::*;

const EXT4_IOC_SHUTDOWN: u32 = 0x8004_587d;
const NO_LOG_FLUSH: u32 = 2;

/// Kills the daemon and drops all that its disks had not flushed. Two of them stay away.
fn cut_power(pool: &Pool, daemon: Pid, absent: [usize; 2]) {
    // After `unmount` it may be gone already.
    let _ = kill_process(daemon, Signal::KILL);
    for disk in &pool.disks {
        let root = File::open(disk).unwrap();
        // SAFETY: this request reads one 32-bit number.
        let result =
            unsafe { libc::ioctl(root.as_raw_fd(), EXT4_IOC_SHUTDOWN as _, &NO_LOG_FLUSH) };
        assert_eq!(result, 0);
    }
    command("umount").arg("-il").arg(&pool.mountpoint).finish();
    for disk in 0..pool.disks.len() {
        pool.unplug(disk);
        // Or mount(8) would take up the stopped filesystem again.
        let users = || command("losetup").arg("-j").arg(pool.medium(disk)).succeeds().stdout;
        eventually("the disk is released", || users().is_empty());
        if !absent.contains(&disk) {
            pool.plug(disk);
        }
    }
}

/// `store` is to put the contents into a new file at the path, durably.
fn outlives_a_cut(mount_flags: &str, store: impl FnOnce(&Pool, &Path, &[u8])) {
    let pool = &Pool::blank("pool", &[Backing::Ext4(192); 6]);
    pool.create("");
    pool.mount(mount_flags);
    let (daemon, path, contents) = (pool.daemon(), &pool.path("file"), noise(1, 300_000));
    store(pool, path, &contents);
    cut_power(pool, daemon, [0, 1]);
    pool.mount("");
    assert_eq!(shell(pool, "ls -A"), "file\n");
    assert_holds(path, &contents);
}

/// The manual's advice for a kernel that does not pass `sync` on to a FUSE daemon.
fn make_up_for_an_old_kernel(pool: &Pool) {
    if !kernel_is_at_least([6, 18, 0]) {
        pool.command("sync").succeeds();
    }
}

#[test]
fn fsync_of_a_directory_keeps_a_rename() {
    sandboxed(|| {
        outlives_a_cut("", |pool, path, contents| {
            write_synced(&pool.path("draft"), contents);
            fs::rename(pool.path("draft"), path).unwrap();
            File::open(&pool.mountpoint).unwrap().sync_all().unwrap();
        })
    });
}

#[test]
fn syncfs_is_a_barrier_where_the_kernel_passes_it_on() {
    sandboxed(|| {
        outlives_a_cut("", |pool, path, contents| {
            fs::write(path, contents).unwrap();
            rustix::fs::syncfs(File::open(&pool.mountpoint).unwrap()).unwrap();
            make_up_for_an_old_kernel(pool);
        })
    });
}

#[test]
fn sync_is_a_barrier_even_from_a_user_who_cannot_enter_the_mount() {
    sandboxed(|| {
        outlives_a_cut("", |pool, path, contents| {
            fs::write(path, contents).unwrap();
            as_user(ALICE, rustix::fs::sync);
            make_up_for_an_old_kernel(pool);
        })
    });
}

#[test]
fn msync_is_a_barrier() {
    sandboxed(|| {
        outlives_a_cut("", |_, path, contents| {
            let file = open(path);
            file.set_len(contents.len() as u64).unwrap();
            let mut map = Map::new(&file, contents.len());
            map.bytes().copy_from_slice(contents);
            map.sync().unwrap();
        })
    });
}

#[test]
fn o_dsync_makes_a_write_durable() {
    sandboxed(|| {
        outlives_a_cut("", |_, path, contents| {
            let mut options = File::options();
            options.write(true).create_new(true).custom_flags(libc::O_DSYNC);
            options.open(path).unwrap().write_all(contents).unwrap();
        })
    });
}

#[test]
fn the_sync_option_makes_writes_and_renames_durable() {
    sandboxed(|| {
        outlives_a_cut("-o sync", |pool, path, contents| {
            fs::write(pool.path("draft"), contents).unwrap();
            fs::rename(pool.path("draft"), path).unwrap();
        })
    });
}

#[test]
fn umount_with_its_helper_is_a_barrier() {
    sandboxed(|| {
        // Puts the helper where umount(8) looks, for this sandbox alone.
        let script = r#"mount -t tmpfs run /run
            DESTDIR=$PWD/staged PREFIX=$PWD/prefix "$0"/mount-helpers/install
            ln -s "staged$PWD/prefix" prefix
            mount -t overlay -o "lowerdir=staged/sbin:/sbin" overlay /sbin"#;
        let mut install = command("bash");
        install.args(["-ec", script, env!("CARGO_MANIFEST_DIR")]);
        install.env("TWILLFS", env!("CARGO_BIN_EXE_twillfs")).succeeds();
        outlives_a_cut("", |pool, path, contents| {
            fs::write(path, contents).unwrap();
            command("umount").arg(&pool.mountpoint).succeeds();
        })
    });
}
