//! Disks are known by their labels: any order, no clones, no strangers, and no merging of halves.

use super::site::*;
use crate::disk::sim::SimHost;
use crate::error::Error;
use crate::pool::{DiskState, Options, Pool};
use crate::simulation::rig::{Rig, homes};

#[test]
fn disks_may_come_in_any_order_at_any_path() {
    let mut site = Site::usual();
    let before = site.fs.attributes(site.inode("large")).unwrap();
    site.close();
    (0..6).for_each(|disk| site.host.mount(site.drives[disk], &site.path((disk * 5 + 2) % 6)));
    site.open();
    assert_eq!(site.fs.attributes(site.inode("large")).unwrap(), before);
    site.work();
    site.close();
    site.plug(&[0, 1, 2, 3, 4, 5]);
    site.drives.reverse();
    site.open();
    site.assert_whole();
}

#[test]
fn one_disk_names_the_others() {
    let mut site = Site::usual();
    site.close();
    let rig = Rig::open(&site.host, &site.drives[3..4], Options::default()).unwrap();
    assert_eq!(rig.pool.disks().online().len(), 6);
}

#[test]
fn a_clone_is_refused_by_name() {
    let mut site = Site::usual();
    let clone = site.new_disk(SMALL_DISK);
    site.restore(clone, site.image(2));
    let path = site.path(clone);
    assert_refused(site.pool.online(&path), &format!("{} is a clone", path.display()));
    assert_refused(site.pool.add(&path), "already belongs");
    assert_refused(site.pool.replace(&site.name(2), &path), "already belongs");
    site.close();
    let words = format!("{} and {} are the same disk", site.path(2).display(), path.display());
    assert_eq!(site.cost(|site| assert_refused(site.open_with(forced()), &words)).changes, 0);
}

#[test]
fn a_disk_of_another_pool_is_refused_by_name_and_never_written() {
    let mut site = Site::usual();
    let strangers = [(); 3].map(|()| site.host.add_drive(SMALL_DISK));
    Pool::create(site.host.clone(), &homes(&strangers), &creation("evenodd")).unwrap();
    site.host.take_counts();
    site.lose(&[1]);
    site.host.mount(strangers[0], &site.path(1));
    site.work();
    site.settle();
    assert_eq!(site.state_of(1), DiskState::Missing);
    let words = format!("{} belongs to another pool", site.path(1).display());
    assert_refused(site.pool.online(&site.path(1)), &words);
    site.close();
    assert_refused(site.open_with(forced()), &words);
    assert_eq!(site.host.with_drive(strangers[0], |drive| drive.counts.changes), 0);
}

#[test]
fn a_mounted_pool_cannot_be_opened_again() {
    let site = Site::usual();
    for options in [forced(), read_only()] {
        assert_eq!(Rig::open(&site.host, &site.drives, options).err(), Some(Error::Busy));
    }
    site.assert_whole();
}

/// Unmounts the pool, and mounts it with only these of its four disks.
fn open_half(site: &mut Site, half: [usize; 2], options: Options) {
    site.cut_power();
    (0..4).for_each(|disk| site.pull(disk));
    site.plug(&half);
    site.open_with(options).unwrap();
}

#[test]
fn half_of_a_pool_is_read_only_unless_it_knows_that_it_is_the_newest() {
    let mut site = Site::new("evenodd", 4).stocked();
    let old = site.files.clone();
    site.lose(&[2, 3]);
    site.work();
    open_half(&mut site, [0, 1], Options::default());
    site.work();
    let new = std::mem::replace(&mut site.files, old);
    let cost = site.cost(|site| open_half(site, [2, 3], Options::default()));
    assert!(site.pool.volume().is_read_only() && cost.changes == 0);
    assert!(site.pool.warnings().concat().contains("force"));
    site.verify();
    site.close();
    site.plug(&[0, 1]);
    site.files = new;
    site.open();
    site.settle();
    site.assert_whole();
}

#[test]
fn halves_that_diverged_are_never_merged() {
    for both_forced in [false, true] {
        let mut site = Site::new("evenodd", 4).stocked();
        let common = site.files.clone();
        if both_forced {
            open_half(&mut site, [0, 1], forced());
        } else {
            site.lose(&[2, 3]);
        }
        site.work();
        let first = std::mem::replace(&mut site.files, common);
        open_half(&mut site, [2, 3], forced());
        site.work();

        site.host.take_counts();
        site.plug(&[0, 1]);
        site.settle();
        assert_refused(site.pool.online(&site.path(0)), "never be merged");
        site.verify();
        site.close();
        assert_refused(site.open_with(forced()), "diverged");
        assert_eq!([0, 1].map(|disk| site.drive(disk, |drive| drive.counts.changes)), [0, 0]);

        // Each half can still be had alone, even with the other in sight.
        site.drives.truncate(2);
        site.files = first;
        site.open();
        site.verify();
    }
}

#[test]
fn a_half_that_was_left_alone_rejoins_a_forced_one() {
    let mut site = Site::new("evenodd", 4).stocked();
    open_half(&mut site, [2, 3], forced());
    site.work();
    site.plug(&[0, 1]);
    site.settle();
    site.assert_whole();
}

#[test]
fn a_replaced_disk_that_comes_back_is_ignored() {
    let mut site = Site::usual();
    site.lose(&[0]);
    site.replace(0);
    site.work();
    site.settle();
    site.close();
    site.plug(&[0]);
    site.host.take_counts();
    site.open();
    assert!(site.pool.warnings().concat().contains("no longer a member"));
    site.work();
    site.assert_whole();
    assert_eq!(site.drive(0, |drive| drive.counts.changes), 0);
}

#[test]
fn a_failed_create_leaves_every_directory_empty() {
    let host = SimHost::new(1);
    let drives = [(); 6].map(|()| host.add_drive(SMALL_DISK));
    host.with_drive(drives[4], |drive| drive.ailments.read_only = true);
    assert_refused(Pool::create(host.clone(), &homes(&drives), &creation("evenodd")), "/disks/5");
    assert!(drives.iter().all(|&drive| host.with_drive(drive, |drive| drive.files.is_empty())));
}

#[test]
fn a_mount_that_can_mark_only_a_minority_does_not_write() {
    let mut site = Site::new("evenodd", 3).stocked();
    site.close();
    (0..2).for_each(|disk| site.drive(disk, |drive| drive.ailments.read_only = true));
    site.open_with(Default::default()).unwrap();
    assert!(!site.pool.volume().may_write());
    assert!(site.pool.warnings().concat().contains("most of its disks cannot be written"));
    site.verify();
    site.close();
    // Their labels are still clean, so these two go on without asking for the third.
    (0..2).for_each(|disk| site.drive(disk, |drive| drive.ailments.read_only = false));
    site.pull(2);
    site.open();
    site.put("second", 50_000);
    site.rest();
    site.bring_back(&[2]);
    site.settle();
    site.assert_whole();
}

#[test]
fn a_majority_is_read_only_if_the_rest_could_have_run_on_with_a_disk_that_returned() {
    let mut site = Site::new("star", 5).stocked();
    site.lose(&[3, 4]);
    site.work();
    // The labels of 0 and 1 never hear that 3 is back.
    site.bring_back(&[3]);
    site.lose(&[0, 1]);
    site.put("late", 100);
    site.sync();
    site.cut_power();
    site.plug(&[0, 1]);
    [2, 3].into_iter().for_each(|disk| site.pull(disk));
    site.open_with(Default::default()).unwrap();
    assert!(!site.pool.volume().may_write());
}
