//! Catching up and replacing: what they cost, and that they finish.

use super::harm::is_band;
use super::site::*;
use crate::pool::{DiskState, PoolState};
use crate::repair::JobKind;

/// A pool with `bytes` in one file.
fn holding(code: &str, disks: usize, bytes: usize) -> Site {
    let mut site = Site::sized(code, &vec![LARGE_DISK; disks]);
    site.put("file", bytes);
    site.rest();
    site
}

/// The bytes of band files read and written to rebuild dead disks.
fn rebuild_cost(site: &mut Site, dead: &[usize]) -> (usize, usize) {
    site.lose(dead);
    let cost = site.cost(|site| {
        dead.iter().for_each(|&disk| _ = site.replace(disk));
        site.settle();
    });
    assert_eq!(site.pool.status().state, PoolState::Healthy);
    (cost.bands.read_bytes as usize, cost.bands.written_bytes as usize)
}

#[test]
fn catching_up_costs_what_was_missed_whatever_the_pool_holds() {
    let mut site = holding("evenodd", 6, 24 * MIB);
    site.lose(&[2]);
    site.put("missed", MIB);
    site.write("file", 7 * MIB, BLOCK);
    site.rest();
    site.plug(&[2]);
    let cost = site.cost(|site| site.settle());
    assert!(cost.bands.written_bytes as usize <= (MIB + STRIPE) / 4, "{cost:?}");
    assert!(cost.total().read_bytes as usize <= MIB * 3 / 2, "{cost:?}");
    site.assert_survives(&[0, 1]);
}

#[test]
fn disks_behind_by_different_amounts_may_leave_again_while_catching_up() {
    let mut site = Site::usual();
    site.lose(&[0]);
    site.put("first", MIB);
    site.work();
    site.lose(&[3]);
    site.work();
    for round in 0..6 {
        site.bring_back(&[0, 3]);
        (0..round).for_each(|_| _ = site.repair.step());
        assert_eq!(site.state_of(0), DiskState::Rebuilding);
        site.pull([0, 3][round % 2]);
        site.work();
        site.verify();
    }
    site.plug(&[0, 3]);
    site.settle();
    site.assert_whole();
}

#[test]
fn stripes_that_need_an_absent_disk_wait_for_it() {
    let mut site = Site::usual();
    site.lose(&[0, 1]);
    site.work();
    site.rest();
    site.bring_back(&[0, 1]);
    site.lose(&[2]);
    site.put("meanwhile", 100_000);
    site.rest();
    assert!(site.difference().is_some());
    site.plug(&[2]);
    site.settle();
    site.assert_whole();
}

#[test]
fn a_replace_reads_only_live_data_and_writes_in_disk_order() {
    let mut site = Site::sized("evenodd", &[LARGE_DISK; 6]);
    for index in 0..12 {
        site.put(&format!("file{index:02}"), MIB);
    }
    site.rest();
    (0..12).filter(|index| index % 3 > 0).for_each(|index| site.delete(&format!("file{index:02}")));
    site.rest();
    site.lose(&[1]);
    let new = site.replace(1);
    site.drive(new, |drive| drive.write_order = Some(Vec::new()));
    let cost = site.cost(|site| site.settle());
    assert_eq!(cost.bands.written_bytes as usize, MIB);
    assert!(cost.bands.read_bytes as usize <= 5 * MIB, "{cost:?}");
    let mut order = site.drive(new, |drive| drive.write_order.take().unwrap());
    order.retain(|&(file, _)| is_band(file));
    assert!(order.is_sorted() && (1..=8).contains(&order.len()), "{order:?}");
    site.assert_survives(&[0, 2]);
}

/// Short bands, and a new disk in the place of a dead one.
fn replacing_in_short_bands() -> (Site, usize) {
    let mut site = Site::usual();
    site.put("file", 16 * MIB);
    site.rest();
    site.lose(&[5]);
    let new = site.replace(5);
    site.drive(new, |drive| drive.write_order = Some(Vec::new()));
    (site, new)
}

/// Takes a step of repair, and counts the bands that it wrote to a disk.
fn bands_in_step(site: &Site, disk: usize) -> usize {
    site.repair.step();
    let mut order = site.drive(disk, |drive| drive.write_order.replace(Vec::new()).unwrap());
    order.retain(|&(file, _)| is_band(file));
    order.dedup_by_key(|&mut (file, _)| file);
    order.len()
}

#[test]
fn short_bands_share_the_steps_of_a_rebuild() {
    let (site, new) = replacing_in_short_bands();
    let steps: Vec<usize> = (0..60).map(|_| bands_in_step(&site, new)).filter(|&n| n > 0).collect();
    assert!(steps.iter().sum::<usize>() >= 64 && steps.len() <= 32, "{steps:?}");
    site.settle();
    site.assert_survives(&[0, 1]);
}

#[test]
fn a_lost_flush_leaves_every_band_of_its_step_to_be_rebuilt() {
    let (site, new) = replacing_in_short_bands();
    assert!((0..60).any(|_| bands_in_step(&site, new) > 1));
    site.drive(new, |drive| drive.ailments.failing_flushes = 1);
    site.repair.step();
    assert_eq!(site.drive(new, |drive| drive.ailments.failing_flushes), 0);
    site.pool.online(&site.path(new)).unwrap();
    site.settle();
    site.assert_survives(&[0, 1]);
}

#[test]
fn two_disks_are_rebuilt_in_one_pass() {
    let mut site = holding("evenodd", 6, 4 * MIB);
    assert_eq!(rebuild_cost(&mut site, &[0, 3]), (4 * MIB, 2 * MIB));
    site.assert_survives(&[1, 2]);
}

#[test]
fn a_replace_copies_the_old_disk_where_it_still_reads() {
    let mut site = holding("evenodd", 6, 4 * MIB);
    let seat = site.seat("file", 100);
    let old = site.rot(&seat);
    site.replace(old);
    site.host.take_counts();
    site.settle();
    let read = |disk| site.drive(disk, |drive| drive.counts.bands.read_bytes as usize);
    assert_eq!(read(old), MIB);
    assert!((0..6).map(read).sum::<usize>() <= MIB + STRIPE);
    assert!(!site.host.is_in_use(site.drives[old]));
    site.assert_survives(&[old, (old + 1) % 6, (old + 2) % 6]);
}

#[test]
fn a_faulted_disk_still_gives_the_blocks_that_the_others_lack() {
    let mut site = Site::usual();
    site.drive(1, |drive| drive.ailments.read_only = true);
    site.put("more", STRIPE);
    site.rest();
    assert_eq!(site.state_of(1), DiskState::Faulted);
    let seat = site.seat("large", 40);
    for column in (0..6).filter(|&column| site.spot(&seat.at(column, 0)).disk != 1).take(2) {
        (0..4).for_each(|row| _ = site.rot(&seat.at(column, row)));
    }
    site.replace(1);
    site.settle();
    site.scrub();
    site.assert_whole();
}

#[test]
fn one_lost_disk_is_rebuilt_from_fewer_cells_than_rows_alone_need() {
    let mut site = holding("rdp", 8, 36 * BLOCK);
    let dead = site.spot(&site.seat("file", 0)).disk;
    assert_eq!(rebuild_cost(&mut site, &[dead]), (27 * BLOCK, 6 * BLOCK));
    site.assert_whole();
}

#[test]
fn a_long_rebuild_reads_no_more_columns_than_it_needs() {
    for column in 0..6 {
        let mut site = holding("evenodd", 6, 8 * 16 * BLOCK);
        assert_eq!(rebuild_cost(&mut site, &[column]), (8 * 16 * BLOCK, 8 * 4 * BLOCK));
        site.assert_whole();
    }
}

#[test]
fn a_grid_rebuilds_a_disk_from_one_row_or_column() {
    let start = holding("grid:3x3", 15, 90 * BLOCK);
    for dead in 0..15 {
        let mut site = start.without(&[dead]);
        site.open();
        site.replace(dead);
        site.settle();
        let read = |disk: usize| site.drive(disk, |drive| drive.counts.bands.read_bytes as usize);
        let sources: Vec<usize> = (0..15).map(read).filter(|&bytes| bytes > 0).collect();
        assert_eq!(sources, [10 * BLOCK; 3], "disk {dead}");
        assert_eq!(site.pool.status().state, PoolState::Healthy);
    }
}

#[test]
fn every_code_replaces_as_many_disks_as_it_tolerates_while_in_use() {
    for (code, disks) in CODES {
        let mut site = Site::new(code, disks).stocked();
        let dead = Vec::from_iter(0..site.pool.status().tolerance);
        site.lose(&dead);
        site.settle();
        dead.iter().for_each(|&disk| _ = site.replace(disk));
        for _ in 0..4 {
            site.repair.step();
            site.work();
        }
        site.settle();
        site.assert_whole();
    }
}

#[test]
fn a_replace_goes_on_after_a_crash_from_where_it_was() {
    let mut site = Site::usual();
    site.put("file", 4 * MIB);
    site.rest();
    site.lose(&[1]);
    site.replace(1);
    let progress =
        |site: &Site| site.repair.jobs().first().map(|job| (job.done_bytes, job.total_bytes));
    while progress(&site).is_some_and(|(done, total)| done <= total / 2) {
        site.repair.step();
    }
    let (done, total) = progress(&site).unwrap();
    site.cut_power();
    site.open();
    assert_eq!(progress(&site), Some((done, total)));
    assert!(site.cost(|site| site.settle()).bands.written_bytes <= total - done);
    site.assert_survives(&[0, 2]);
}

#[test]
fn a_rebuild_takes_short_steps_while_files_are_in_use() {
    let mut start = Site::sized("xor", &[2 << 40; 2]);
    start.put("file", 12 * MIB);
    start.rest();
    let [quiet, busy] = [false, true].map(|busy| {
        let mut site = start.without(&[]);
        site.open();
        site.lose(&[1]);
        site.replace(1);
        let step = |_| {
            if busy {
                site.fs.read(site.inode("file"), 0, 1).unwrap();
            }
            site.cost(|site| _ = site.repair.step()).bands.written_bytes as usize
        };
        (0..10).map(step).max().unwrap()
    });
    assert_eq!((quiet, busy), (12 * MIB, 4 * MIB));
}

#[test]
fn a_stripe_beyond_repair_does_not_stop_a_replace_and_its_file_is_listed() {
    let mut site = Site::usual();
    let seat = site.seat("large", 40);
    for column in 0..2 {
        (0..4).for_each(|row| _ = site.rot(&seat.at(column, row)));
    }
    let dead = site.spot(&seat.at(2, 0)).disk;
    site.lose(&[dead]);
    let new = site.replace(dead);
    site.settle();
    assert_eq!(site.state_of(new), DiskState::Online);
    assert_eq!(site.repair.outcome(JobKind::Rebuild).unwrap().lost_blocks, 12);
    let damaged = site.fs.paths_of(&site.pool.status().damaged_inodes);
    assert!(matches!(&damaged[..], [path] if path.ends_with("large")), "{damaged:?}");
    site.delete("large");
    site.rest();
    site.assert_whole();
}

#[test]
fn a_rebuild_does_not_list_the_whole_pool_as_damaged_while_a_disk_is_away() {
    let mut site = holding("xor", 4, 4 * MIB);
    site.lose(&[1]);
    site.replace(1);
    site.lose(&[3]);
    site.settle();
    assert_eq!(site.pool.status().damaged_inodes, [0; 0]);
    site.plug(&[3]);
    site.settle();
    site.assert_whole();
}
