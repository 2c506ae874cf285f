//! Full pools and full disks.

use std::fs::{self, File};
use std::io::ErrorKind;

use crate::common::*;
use crate::support::*;

#[test]
fn a_pool_holds_what_df_promised_and_works_when_full() {
    sandboxed(|| {
        let pool = Pool::mounted_on(&[Backing::Memory(512); 6], "");
        let promised = pool.available_bytes();
        let large = Large::fill(pool.path("large"));
        println!("held {} of {promised} promised", large.bytes);
        assert!(large.bytes >= (2 << 30) / 100 * 85);
        assert!(large.bytes.abs_diff(promised) <= promised / 20);
        pool.command("status").succeeds();
        check_without(&pool, &[1, 4], || large.verify());

        let file = File::options().write(true).open(pool.path("large")).unwrap();
        file.set_len(large.bytes / 2).unwrap();
        drop(file);
        Files::write(pool.path("files"), 1).verify();
        fs::remove_file(pool.path("large")).unwrap();
        eventually("the space is back", || pool.available_bytes() > promised / 100 * 95);
    });
}

/// As xfstests' generic/103 does, but with nothing held back.
#[test]
fn all_that_df_offers_can_be_allocated() {
    sandboxed(|| {
        let pool = Pool::mounted_on(&[Backing::Ext4(1024); 6], "");
        let length = pool.available_bytes().to_string();
        command("fallocate").args(["--length", &length]).arg(pool.path("all")).succeeds();
        pool.command("sync").succeeds();
    });
}

#[test]
fn space_freed_between_small_files_takes_large_ones() {
    sandboxed(|| {
        let disk_mib = if effort() > 1 { 512 } else { 64 };
        let pool = Pool::mounted_on(&[Backing::Memory(disk_mib); 6], "");
        let contents = |number: u64| noise(number, (1 + number as usize * 7 % 16) * BLOCK);
        let path = |number: u64| pool.path(number.to_string());
        let is_stored = |&number: &u64| match fs::write(path(number), contents(number)) {
            Err(error) if error.kind() == ErrorKind::StorageFull => false,
            result => result.map(|()| true).unwrap(),
        };
        let count = (0..).take_while(is_stored).count() as u64;
        pool.command("sync").succeeds();
        let mut freed = 0;
        for number in (0..count).step_by(2) {
            freed += path(number).metadata().unwrap().len();
            fs::remove_file(path(number)).unwrap();
        }
        let large = Large::fill(pool.path("large"));
        println!("refilled {} of {freed} freed among {count} files", large.bytes);
        assert!(large.bytes >= freed / 10 * 9);
        check_without(&pool, &[0, 5], || {
            large.verify();
            (1..count).step_by(2).for_each(|number| assert_holds(&path(number), &contents(number)));
        });
    });
}

#[test]
fn a_disk_that_something_else_filled_stops_no_delete_or_mount() {
    sandboxed(|| {
        let pool = Pool::mounted_on(&[Backing::Memory(64); 6], "");
        let files = Files::write(pool.path("files"), 1);
        Large::write(pool.path("doomed"), 20);
        Large::fill(pool.medium(0).join("foreign"));
        let large = Large::fill(pool.path("large"));
        pool.remount();
        File::options().write(true).open(pool.path("doomed")).unwrap().set_len(5).unwrap();
        fs::remove_file(pool.path("doomed")).unwrap();
        pool.command("sync").succeeds();
        pool.await_state("healthy");
        check_without(&pool, &[2, 3], || {
            files.verify();
            large.verify();
        });
    });
}

#[test]
fn df_is_true_when_the_disks_share_a_filesystem() {
    sandboxed(|| {
        let mut pool = Pool::blank("pool", &[Backing::Memory(384)]);
        let shared = pool.disks.remove(0);
        pool.disks.extend((0..6).map(|disk| shared.join(disk.to_string())));
        pool.disks.iter().for_each(|disk| fs::create_dir(disk).unwrap());
        pool.create("").says("share a device");
        Large::write(shared.join("foreign"), 84);
        pool.mount("");
        let promised = pool.available_bytes();
        let large = Large::fill(pool.path("large"));
        println!("held {} of {promised} promised", large.bytes);
        assert!(large.bytes.abs_diff(promised) <= promised / 20);
        assert!(large.bytes >= 170 * MIB as u64);
        pool.command("status").succeeds();
        large.verify();
    });
}
