//! Feature flags: a pool has none until it needs one, and has it before anything depends on it.

use std::path::PathBuf;
use std::process::Command;
use std::sync::Arc;

use super::site::*;
use crate::disk::{Feature, FileId, RealHost};
use crate::fs::{Filesystem, Owner};
use crate::pool::{Options, Pool};

/// The flags in the header of each of a disk's labels.
fn flags(site: &Site, disk: usize) -> [u64; 2] {
    [0, 1].map(|copy| {
        let bytes = site.drive(disk, |drive| drive.files[&FileId::Label(copy)].bytes(24, 8));
        u64::from_le_bytes(bytes.try_into().unwrap())
    })
}

#[test]
fn a_pool_gets_no_flag_for_being_mounted_and_written() {
    let mut site = Site::usual();
    site.remount();
    site.work();
    site.scrub();
    assert_eq!(site.pool.status().features, [""; 0]);
    site.close();
    (0..6).for_each(|disk| assert_eq!(flags(&site, disk), [0, 0]));
}

#[test]
fn a_flag_is_durable_once_it_is_set_and_reaches_disks_that_come_later() {
    let mut site = Site::usual();
    site.lose(&[4]);
    site.pool.volume().lock().unwrap().enable(Feature::TRIAL).unwrap();
    let again =
        site.cost(|site| site.pool.volume().lock().unwrap().enable(Feature::TRIAL).unwrap());
    assert_eq!(again.changes, 0);
    site.cut_power();
    [0, 1, 2, 3, 5].into_iter().for_each(|disk| assert_eq!(flags(&site, disk), [1 << 62; 2]));
    assert_eq!(flags(&site, 4), [0, 0]);

    site.plug(&[4]);
    site.open();
    let new = site.new_disk(SMALL_DISK);
    site.pool.add(&site.path(new)).unwrap();
    site.rest();
    assert_eq!(site.pool.status().features, ["trial"]);
    site.close();
    (0..7).for_each(|disk| assert_eq!(flags(&site, disk), [1 << 62; 2]));
}

#[test]
#[ignore = "it needs the released binaries in TWILLFS_0_1 and TWILLFS_0_2, which `.ci/run` builds"]
fn the_last_releases_open_a_pool_until_it_has_a_flag() {
    for variable in ["TWILLFS_0_1", "TWILLFS_0_2"] {
        opens_a_pool_until_it_has_a_flag(std::env::var_os(variable).expect(variable));
    }
}

fn opens_a_pool_until_it_has_a_flag(release: std::ffi::OsString) {
    let (scratch, host) = (tempfile::tempdir().unwrap(), Arc::new(RealHost::new()));
    let disks: Vec<PathBuf> = (0..4).map(|disk| scratch.path().join(disk.to_string())).collect();
    disks.iter().for_each(|disk| std::fs::create_dir(disk).unwrap());
    Pool::create(host.clone(), &disks, &creation("evenodd")).unwrap();
    let scrub_after = |change: &dyn Fn(&Pool)| {
        let pool = Pool::open(host.clone(), &disks, Options::default()).unwrap();
        change(&pool);
        pool.close().unwrap();
        drop(pool);
        let output = Command::new(&release).arg("scrub").args(&disks).output().unwrap();
        (output.status.code(), String::from_utf8(output.stderr).unwrap())
    };
    let (code, _) =
        scrub_after(&|pool| Filesystem::format(pool.volume(), Owner::default()).unwrap());
    assert_eq!(code, Some(0));
    let (code, message) =
        scrub_after(&|pool| pool.volume().lock().unwrap().enable(Feature::TRIAL).unwrap());
    assert!(code == Some(3) && message.contains("written by a newer twillfs"), "{message}");
}
