//! Disks on btrfs, which copies a file on write unless it is told not to.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use rustix::fs::{IFlags, ioctl_getflags, ioctl_setflags};

use crate::common::*;
use crate::support::*;

fn blank_pool(disks: usize) -> Option<Pool> {
    if command("mkfs.btrfs").arg("--version").output().is_err() {
        skip("mkfs.btrfs");
        return None;
    }
    let mut pool = Pool::blank("pool", &[]);
    for disk in 0..disks {
        pool.disks.push(pool.mountpoint.with_file_name(format!("d{disk}")));
        fs::create_dir(&pool.disks[disk]).unwrap();
        // In memory, since the test is about space and not about a device.
        let store = PathBuf::from(format!("store{disk}"));
        fs::create_dir(&store).unwrap();
        command("mount").args(["-t", "tmpfs", "store"]).arg(&store).succeeds();
        File::create(store.join("image")).unwrap().set_len(300 << 20).unwrap();
        std::os::unix::fs::symlink(store.canonicalize().unwrap().join("image"), pool.medium(disk))
            .unwrap();
        command("mkfs.btrfs").arg("-q").arg(pool.medium(disk)).succeeds();
        pool.plug(disk);
    }
    Some(pool)
}

fn backing_files(pool: &Pool) -> Vec<PathBuf> {
    snapshot(&pool.disks).into_keys().filter(|path| path.is_file()).collect()
}

fn copied_files(pool: &Pool) -> Vec<PathBuf> {
    let flags = |path: &PathBuf| ioctl_getflags(File::open(path).unwrap()).unwrap();
    backing_files(pool).into_iter().filter(|path| !flags(path).contains(IFlags::NOCOW)).collect()
}

#[test]
fn small_overwrites_do_not_fill_the_disks() {
    sandboxed(|| {
        let Some(pool) = blank_pool(4) else { return };
        pool.create("");
        pool.mount("");
        let mut contents = noise(1, pool.available_bytes() as usize / MIB * 7 / 10 * MIB);
        write_synced(&pool.path("file"), &contents);
        let file = File::options().write(true).open(pool.path("file")).unwrap();
        let mut random = fastrand::Rng::with_seed(2);
        for block in noise(3, 60 * MIB).chunks(BLOCK) {
            let offset = random.usize(..contents.len() / BLOCK) * BLOCK;
            file.write_all_at(block, offset as u64).unwrap();
            contents[offset..][..BLOCK].copy_from_slice(block);
        }
        file.sync_all().unwrap();
        drop(file);
        pool.remount();
        pool.command("status").succeeds();
        assert_eq!(error_counts(&pool), [0; 4]);
        assert_holds(&pool.path("file"), &contents);
    });
}

#[test]
fn files_are_marked_whatever_they_inherit() {
    sandboxed(|| {
        let Some(pool) = blank_pool(3) else { return };
        let root = |disk: usize| File::open(&pool.disks[disk]).unwrap();
        ioctl_setflags(root(0), IFlags::COMPRESSED).unwrap();
        command("chattr").arg("+m").arg(&pool.disks[1]).succeeds();
        command("mount").args(["-o", "remount,compress-force=zstd"]).arg(&pool.disks[2]).succeeds();
        assert_eq!(pool.create("").stderr, "");
        pool.mount("");
        Files::write(pool.path("files"), 1);
        pool.unmount();
        assert!(backing_files(&pool).len() >= 15);
        assert_eq!(copied_files(&pool), [""; 0].map(PathBuf::from));
        assert_eq!(ioctl_getflags(root(0)).unwrap(), IFlags::COMPRESSED);
    });
}

#[test]
fn an_older_pool_is_warned_of_and_converts_as_the_manual_says() {
    sandboxed(|| {
        let Some(pool) = blank_pool(3) else { return };
        pool.create("");
        pool.mount("");
        let files = Files::write(pool.path("files"), 1);
        pool.unmount();
        for path in backing_files(&pool) {
            let contents = fs::read(&path).unwrap();
            fs::remove_file(&path).unwrap();
            fs::write(&path, contents).unwrap();
        }
        twillfs("status").args(&pool.disks).succeeds().says("btrfs copies on write");

        let manual = include_str!("../../docs/backing.md");
        let script = manual.split("```sh\n").find(|block| block.contains("chattr +C")).unwrap();
        let script = script.split("```").next().unwrap();
        for disk in &pool.disks {
            let script = script.replace("/mnt/d0", disk.to_str().unwrap());
            command("sh").args(["-c", &script]).succeeds();
        }
        assert_eq!(copied_files(&pool), [""; 0].map(PathBuf::from));
        pool.mount("");
        assert!(!pool.command("status").succeeds().stdout.contains("Warning"));
        files.verify();
        pool.command("scrub").succeeds();
    });
}
