//! Disks that fail in place. Applications see nothing, and the pool ends up whole.

mod sectors;

use super::harm::is_band;
use super::site::*;
use crate::disk::FileId;
use crate::disk::sim::{Ailments, Drive, Files};
use crate::pool::DiskState;

/// Harms a disk with a copy of the metadata, and then one without, under a pool that goes on working.
fn with_sick_disk(harm: impl Fn(&mut Drive), then: impl Fn(&mut Site, usize)) {
    for disk in [0, 1] {
        let mut site = Site::usual();
        assert_eq!(site.holders().contains(&disk), disk == 0);
        site.drive(disk, &harm);
        site.work();
        site.verify();
        site.settle();
        site.assert_survives(&[2]);
        then(&mut site, disk);
        site.settle();
        site.assert_whole();
    }
}

fn is_faulted_until_online(site: &mut Site, disk: usize) {
    let status = site.status_of(disk);
    assert_eq!(status.state, DiskState::Faulted);
    assert!(status.read_errors + status.write_errors > 0 && status.reason.is_some());
    assert_eq!(site.blamed(), [disk]);
    site.drive(disk, |drive| drive.ailments = Ailments::default());
    site.settle();
    assert_eq!(site.state_of(disk), DiskState::Faulted);
    site.pool.online(&site.path(disk)).unwrap();
}

#[test]
fn a_disk_that_gives_eio_is_faulted() {
    with_sick_disk(|drive| drive.ailments.dead = true, is_faulted_until_online);
}

#[test]
fn a_disk_gone_read_only_is_faulted() {
    with_sick_disk(|drive| drive.ailments.read_only = true, is_faulted_until_online);
}

#[test]
fn one_failed_write_faults_a_disk() {
    with_sick_disk(|drive| drive.ailments.failing_writes = 1, is_faulted_until_online);
}

#[test]
fn the_writes_of_a_failed_flush_are_made_again_though_the_cache_still_has_them() {
    with_sick_disk(|drive| drive.ailments.failing_flushes = 1, is_faulted_until_online);
}

#[test]
fn a_flush_may_fail_at_any_step_of_a_commit_and_its_checkpoint() {
    let start = Site::usual();
    for step in 0..3 {
        for disks in subsets(6, 2) {
            let mut site = start.without(&[]);
            site.open();
            let steps: [&dyn Fn(&mut Site); 3] =
                [&Site::work, &|site| site.pool.volume().checkpoint().unwrap(), &|site| {
                    _ = site.scrub()
                }];
            for (index, action) in steps.iter().enumerate() {
                for &disk in disks.iter().filter(|_| index == step) {
                    site.drive(disk, |drive| drive.ailments.failing_flushes = 1);
                }
                action(&mut site);
            }
            disks.iter().for_each(|&disk| site.pool.online(&site.path(disk)).unwrap());
            site.settle();
            site.assert_survives(&Vec::from_iter((0..6).filter(|d| !disks.contains(d)).take(2)));
        }
    }
}

#[test]
fn a_disk_that_is_still_sick_is_refused_by_online() {
    let mut site = Site::usual();
    site.drive(1, |drive| drive.ailments.read_only = true);
    site.work();
    assert_refused(site.pool.online(&site.path(1)), "failed again");
    site.verify();
}

#[test]
fn many_read_errors_fault_a_disk_unless_it_is_needed() {
    for (lost, state) in [(&[][..], DiskState::Faulted), (&[0], DiskState::Online)] {
        let mut site = Site::usual();
        site.put("file", 28 * MIB);
        site.rest();
        site.lose(lost);
        site.drive(1, |drive| drive.ailments.bad_pages.extend(drive.written_pages(is_band)));
        site.verify();
        assert!(site.status_of(1).read_errors >= 1024);
        assert_eq!(site.state_of(1), state);
    }
}

#[test]
fn deleted_band_files_are_rebuilt_once_a_read_misses_one() {
    let delete = |drive: &mut Drive| drive.files.retain(|&file, _| !is_band(file));
    with_sick_disk(delete, |site, disk| assert_eq!(site.blamed(), [disk]));
}

#[test]
fn truncated_band_files_are_rebuilt() {
    let truncate = |drive: &mut Drive| {
        let bands = drive.files.iter_mut().filter(|(file, _)| is_band(**file));
        bands.for_each(|(_, file)| file.truncate(5000));
    };
    with_sick_disk(truncate, |site, disk| {
        assert_eq!(site.blamed(), [disk]);
        site.scrub();
    });
}

#[test]
fn a_deleted_or_truncated_journal_or_index_is_mended() {
    for file in [FileId::Journal, FileId::Index] {
        for length_bytes in [None, Some(0), Some(5000)] {
            let mut site = Site::usual();
            site.work();
            let holders = site.holders();
            site.cut_power();
            site.drive(holders[0], |drive| match length_bytes {
                Some(length_bytes) => drive.files.get_mut(&file).unwrap().truncate(length_bytes),
                None => drop(drive.files.remove(&file)),
            });
            site.open();
            site.scrub();
            site.work();
            site.assert_survives(&holders[1..]);
        }
    }
}

#[test]
fn a_wiped_disk_is_not_written_until_it_replaces_itself() {
    with_sick_disk(
        |drive| drive.replace_files(Files::new()),
        |site, disk| {
            assert_eq!(site.state_of(disk), DiskState::Missing);
            assert!(site.image(disk).is_empty());
            site.pool.replace(&site.name(disk), &site.path(disk)).unwrap();
        },
    );
}

#[test]
fn a_disk_restored_from_an_old_copy_is_rebuilt() {
    for (disk, mounted) in [(0, false), (0, true), (1, false), (1, true)] {
        let mut site = Site::usual();
        let old = site.image(disk);
        site.work();
        site.remount();
        if mounted {
            site.lose(&[disk]);
            site.restore(disk, old);
            site.bring_back(&[disk]);
        } else {
            site.close();
            site.restore(disk, old);
            site.open();
        }
        assert_eq!(site.state_of(disk), DiskState::Rebuilding);
        site.verify();
        site.settle();
        site.assert_whole();
    }
}
