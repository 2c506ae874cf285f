//! A small pool can run on either half of its disks. Both must never believe that they are newest.

use std::ffi::OsStr;

use super::churn::for_each_seed;
use super::site::*;
use crate::disk::sim::SimHost;
use crate::fs::ROOT;
use crate::pool::Options;

/// The labels of disks 0 and 1 say that they alone are in use. Nothing was written without the
/// others, which so still have a current copy of the metadata.
fn on_its_first_half() -> Site {
    let site = Site::new("evenodd", 4).stocked();
    site.lose(&[2, 3]);
    site.pool.disks().publish().unwrap();
    site
}

fn is_acknowledged(site: &mut Site, name: &str) -> bool {
    site.try_create(name).is_ok() && site.fs.sync().is_ok()
}

/// Whether a power cut and then `disks` alone give a writable pool that lacks the file.
fn is_forgotten_by(site: &Site, disks: &[usize], name: &str) -> bool {
    let mut copy = site.without(&Vec::from_iter(0..site.drives.len()));
    copy.plug(disks);
    copy.open_with(Options::default()).is_ok()
        && copy.pool.volume().may_write()
        && copy.fs.lookup(ROOT, OsStr::new(name)).is_err()
}

#[test]
fn a_pool_does_not_change_halves_behind_the_back_of_the_first() {
    let mut site = on_its_first_half();
    site.lose(&[0, 1]);
    site.bring_back(&[2, 3]);
    assert!(!(is_acknowledged(&mut site, "late") && is_forgotten_by(&site, &[0, 1], "late")));
    site.bring_back(&[0]);
    assert!(is_acknowledged(&mut site, "later") && !is_forgotten_by(&site, &[0, 1], "later"));
    site.bring_back(&[1]);
    site.settle();
    site.assert_whole();
}

#[test]
fn the_half_that_was_last_in_use_is_held_until_the_other_has_been_recorded() {
    let mut site = on_its_first_half();
    site.bring_back(&[2, 3]);
    (0..2).for_each(|disk| site.host.unmount(site.drives[disk]));
    site.pool.watch_disks();
    assert!(is_acknowledged(&mut site, "late") && !is_forgotten_by(&site, &[0, 1], "late"));
}

#[test]
fn a_mount_that_cannot_write_to_the_half_that_was_last_in_use_only_reads() {
    let mut site = on_its_first_half();
    site.cut_power();
    site.plug(&[2, 3]);
    (0..2).for_each(|disk| site.drive(disk, |drive| drive.ailments.read_only = true));
    site.open_with(Options::default()).unwrap();
    assert!(!site.pool.volume().may_write());
    site.verify();
    // As the warning says.
    site.cut_power();
    (0..2).for_each(|disk| site.pull(disk));
    site.open_with(forced()).unwrap();
    site.work();
}

#[test]
fn the_only_data_disk_in_use_is_not_replaced() {
    let mut site = Site::new("xor", 2).stocked();
    let [fast, new] = [(); 2].map(|()| site.new_disk(SMALL_DISK));
    site.pool.add_metadata_disk(&site.path(fast)).unwrap();
    site.lose(&[1]);
    site.settle();
    assert_eq!(site.holders(), [0, fast]);
    // It would never hear of it, and could be mounted as the newest.
    assert_refused(site.pool.replace(&site.name(0), &site.path(new)), "only data disk");
    site.pool.replace(&site.name(1), &site.path(new)).unwrap();
    site.settle();
    site.assert_whole();
}

#[test]
fn whichever_disks_come_and_go_a_writable_mount_has_all_that_was_acknowledged() {
    for_each_seed(300..450, |seed, random| {
        let (code, count) =
            [("xor", 2), ("evenodd", 3), ("evenodd", 4), ("star", 5)][seed as usize % 4];
        let mut site = Site::on(SimHost::new(seed), &creation(code), &vec![SMALL_DISK; count]);
        for _ in 0..seed / 4 % 3 {
            let fast = site.new_disk(SMALL_DISK);
            site.pool.add_metadata_disk(&site.path(fast)).unwrap();
        }
        site.rest();
        let (count, mut acknowledged) = (site.drives.len(), None);
        let cure = |site: &Site, disk| site.drive(disk, |drive| drive.ailments.read_only = false);
        for turn in 0..60 {
            let disk = random.usize(..count);
            match random.u8(..16) {
                0..4 => site.lose(&[disk]),
                4..8 => {
                    cure(&site, disk);
                    site.bring_back(&[disk]);
                }
                8 => site.drive(disk, |drive| drive.ailments.read_only = true),
                9..11 => _ = site.pool.disks().publish(),
                11 => site.settle(),
                12..14 if is_acknowledged(&mut site, &turn.to_string()) => {
                    acknowledged = Some(turn)
                }
                12..14 => {}
                _ => {
                    site.host.stop_after(random.u64(..60));
                    _ = if random.bool() { site.pool.close() } else { site.pool.disks().publish() };
                    for tries in 0.. {
                        site.cut_power();
                        for disk in 0..count {
                            if tries > 5 || random.bool() {
                                cure(&site, disk);
                                site.plug(&[disk]);
                            } else if random.bool() {
                                site.pull(disk);
                            }
                        }
                        let opened = site.open_with(Options::default());
                        if opened.is_ok() && site.pool.volume().may_write() {
                            break;
                        }
                        assert!(tries <= 5, "all disks are back: {opened:?}");
                    }
                    if let Some(turn) = acknowledged {
                        site.inode(&turn.to_string());
                    }
                }
            }
        }
    });
}
