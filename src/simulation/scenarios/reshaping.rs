//! Adding and removing disks, changing the code, and compacting.

use super::site::*;
use crate::repair::{JobKind, JobRequest};

fn restripe_to(code: &str) -> JobRequest {
    JobRequest::Restripe { code: Some(code.parse().unwrap()) }
}

/// The code and width of each band, without repeats.
fn shapes(site: &Site) -> Vec<(String, usize)> {
    let next = |from| site.pool.volume().next_band(crate::disk::BandId(from)).unwrap();
    let bands = std::iter::successors(next(0), |band| next(band.id.0 + 1));
    let mut shapes: Vec<_> =
        bands.map(|band| (band.code.name().to_string(), band.disks.len())).collect();
    shapes.dedup();
    shapes
}

fn with_many_bands(disks: usize) -> Site {
    let mut site = Site::new("evenodd", disks).stocked();
    site.put("file", 2 * MIB);
    site.rest();
    site
}

#[test]
fn an_added_disk_gets_new_data_at_once_and_old_data_by_a_restripe() {
    let mut site = Site::usual();
    let (new, before) = (site.new_disk(SMALL_DISK), site.pool.volume().usage().available_bytes);
    let room_bytes = |site: &Site| {
        let mut copy = site.without(&[]);
        copy.open();
        copy.fill_with_zeros()
    };
    let room_before = room_bytes(&site);
    let cost = site.cost(|site| drop(site.pool.add(&site.path(new)).unwrap()));
    assert_eq!(cost.bands, Default::default());
    let gained = room_bytes(&site) - room_before;
    let shown = site.pool.volume().usage().available_bytes - before;
    assert!(gained > SMALL_DISK / 10 * 9 && (gained / 50 * 49..=gained).contains(&shown));
    site.put("more", MIB);
    site.rest();
    assert_eq!(shapes(&site), [("evenodd".into(), 6), ("evenodd".into(), 7)]);
    site.run(JobRequest::Restripe { code: None });
    assert_eq!(shapes(&site), [("evenodd".into(), 7)]);
    site.assert_whole();
}

#[test]
fn a_restripe_goes_through_every_code_and_keeps_inodes_and_times() {
    let mut site = Site::usual();
    let attributes = |site: &Site| site.fs.attributes(site.inode("large")).unwrap();
    let before = attributes(&site);
    for (code, tolerance) in [("star", 3), ("xor", 1), ("hdp", 2), ("dh2", 2), ("cyclic", 2)] {
        site.run(restripe_to(code));
        site.remount();
        let status = site.pool.status();
        assert_eq!((status.tolerance, status.metadata_copies), (tolerance, tolerance + 1));
        assert!(matches!(&shapes(&site)[..], [(name, 6)] if name.starts_with(code)));
        assert_eq!(attributes(&site), before);
        site.assert_whole();
    }
}

#[test]
fn files_stay_writable_and_the_weakest_data_sets_the_tolerance_until_the_end() {
    let mut site = with_many_bands(6);
    site.repair.start(restripe_to("star")).unwrap();
    let mut done_bytes = 0;
    for step in 0.. {
        let Some(job) = site.repair.jobs().pop() else { break };
        assert!(job.done_bytes >= done_bytes);
        done_bytes = job.done_bytes;
        let weak = shapes(&site).iter().any(|(code, _)| code == "evenodd");
        assert_eq!(site.pool.status().tolerance, if weak { 2 } else { 3 });
        site.write("file", step * 7 % 500 * BLOCK, 5000);
        site.sync();
        if step % 4 == 0 {
            site.assert_survives(&[step % 6, (step + 1) % 6]);
        }
        site.repair.step();
    }
    assert!(done_bytes > 2 << 20);
    assert_eq!(shapes(&site), [("star".into(), 6)]);
    site.assert_survives(&[0, 1, 2]);
}

#[test]
fn a_cancelled_job_leaves_a_whole_pool_and_does_not_come_back() {
    for kind in [JobKind::Restripe, JobKind::Remove] {
        let mut site = with_many_bands(6);
        let remove = JobRequest::Remove { disk: site.name(0) };
        site.repair
            .start(if kind == JobKind::Remove { remove } else { restripe_to("rdp") })
            .unwrap();
        (0..12).for_each(|_| _ = site.repair.step());
        site.repair.cancel(kind).unwrap();
        assert_eq!(shapes(&site).len(), 2);
        site.cut_power();
        site.open();
        assert_eq!(site.cost(|site| site.settle()).bands.writes, 0);
        assert_eq!(site.pool.status().disks.len(), 6);
        site.assert_whole();
    }
}

#[test]
fn a_restripe_compacts_a_full_pool_and_hands_space_back() {
    let mut site = Site::sized("evenodd", &[4 << 20; 6]);
    let count = (0..).take_while(|n| site.try_write(&format!("{n}"), 0, 6 * BLOCK).is_ok()).count();
    (0..count).step_by(2).for_each(|index| site.delete(&format!("{index}")));
    site.rest();
    let band_bytes = |site: &Site| site.pool.volume().ledger().band_bytes.values().sum::<u64>();
    let before = band_bytes(&site);
    site.run(JobRequest::Restripe { code: None });
    // Half, and a partly filled stripe for each of these very short bands.
    assert!(band_bytes(&site) <= before / 100 * 60, "{} of {before}", band_bytes(&site));
    assert!(site.drive(1, |drive| drive.used_bytes()) <= before / 6 / 100 * 61);
    site.assert_survives(&[0, 1]);
}

#[test]
fn a_restripe_needs_only_a_few_bands_of_room() {
    let mut site = Site::sized("evenodd", &[4 << 20; 6]);
    (0..).take_while(|n| site.try_write(&format!("{n}"), 0, 256 * KIB).is_ok()).for_each(drop);
    site.delete("0");
    site.run(restripe_to("rdp"));
    assert_eq!(shapes(&site), [("rdp".into(), 6)]);
    site.assert_survives(&[0, 1]);
}

#[test]
fn a_restripe_waits_for_an_absent_disk() {
    let site = with_many_bands(6);
    site.repair.start(restripe_to("rdp")).unwrap();
    site.lose(&[1]);
    site.settle();
    assert!(site.repair.jobs().iter().any(|job| job.waiting.is_some()));
    assert_eq!(shapes(&site), [("evenodd".into(), 6)]);
    site.plug(&[1]);
    site.settle();
    assert_eq!(shapes(&site), [("rdp".into(), 6)]);
    site.assert_survives(&[0, 2]);
}

#[test]
fn a_disk_is_removed_present_or_dead_and_the_metadata_follows() {
    for (disk, dead) in [(0, false), (0, true), (1, false), (1, true)] {
        let mut site = Site::usual();
        if dead {
            site.lose(&[disk]);
        }
        site.repair.start(JobRequest::Remove { disk: site.name(disk) }).unwrap();
        site.repair.step();
        site.work();
        site.settle();
        assert_eq!((shapes(&site), site.holders().len()), (vec![("evenodd".into(), 5)], 3));
        assert!(dead || site.image(disk).is_empty());
        site.pull(disk);
        site.remount();
        site.assert_whole();
    }
}

#[test]
fn what_cannot_fit_or_keep_the_tolerance_is_refused_beforehand() {
    let mut site = Site::sized("evenodd", &[4 << 20; 4]);
    site.put("file", 5 * MIB);
    site.rest();
    let cost = site.cost(|site| {
        assert_refused(site.repair.start(JobRequest::Remove { disk: site.name(0) }), "holds 5");
        assert_refused(site.repair.start(restripe_to("star")), "room for only");
        assert_refused(site.repair.start(restripe_to("xcode")), "xcode");
    });
    assert_eq!((cost.changes, site.pool.status().code), (0, "evenodd".to_owned()));
    let site = Site::new("evenodd", 3);
    assert_refused(site.repair.start(JobRequest::Remove { disk: site.name(0) }), "needs 3");
}

#[test]
fn blocks_beyond_repair_stay_eio_when_their_band_moves() {
    let site = Site::usual();
    let seat = site.seat("large", 40);
    for column in [0, 4, 5] {
        (0..4).for_each(|row| _ = site.rot(&seat.at(column, row)));
    }
    assert_eq!(site.run(restripe_to("rdp")).lost_blocks, 4);
    assert_eq!(site.read("large").unwrap_err().errno(), libc::EIO);
    assert_eq!(site.pool.status().damaged_inodes, [site.inode("large")]);
    assert!(site.read("small").unwrap() == site.files["small"]);
}

#[test]
fn a_disk_pulled_under_the_mover_costs_no_data() {
    for steps in 0..6 {
        let site = Site::new("xor", 4).stocked();
        // With the rot, a second disk is one too many, but only for as long as it is away.
        site.rot(&site.seat("large", 20));
        site.repair.start(restripe_to("evenodd")).unwrap();
        (0..steps).for_each(|_| _ = site.repair.step());
        let seat = site.seat("large", 20);
        let pulled = site.spot(&seat.at((seat.column() + 1) % 4, 0)).disk;
        site.pull(pulled);
        site.repair.step();
        site.plug(&[pulled]);
        site.settle();
        site.assert_whole();
    }
}

#[test]
fn bands_made_ahead_do_not_keep_new_data_off_an_added_disk() {
    let mut site = Site::new("evenodd", 4);
    site.pool.volume().layers().1.grow_ahead(1024).unwrap();
    let new = site.new_disk(SMALL_DISK);
    site.pool.add(&site.path(new)).unwrap();
    site.put("new", 100_000);
    site.sync();
    assert_eq!(site.seat("new", 0).band.disks.len(), 5);
}

#[test]
fn a_cancel_that_fails_does_not_drop_a_disk_that_holds_data() {
    let mut site = Site::usual();
    site.repair.start(JobRequest::Remove { disk: site.name(5) }).unwrap();
    site.put("pending", 100_000);
    let others = Vec::from_iter((0..6).filter(|disk| !site.holders().contains(disk)));
    others.iter().for_each(|&disk| site.drive(disk, |drive| drive.ailments.failing_writes = 1));
    let _ = site.repair.cancel(JobKind::Remove);
    others.iter().for_each(|&disk| site.drive(disk, |drive| drive.ailments.failing_writes = 0));
    others.iter().for_each(|&disk| drop(site.pool.online(&site.path(disk))));
    site.rest();
    site.assert_whole();
}

#[test]
fn a_remove_gives_up_nothing_when_its_disk_is_the_last_back_from_an_outage() {
    let mut site = Site::usual();
    site.lose(&[1, 3]);
    site.put("new", 300_000);
    site.rest();
    site.repair.start(JobRequest::Remove { disk: site.name(5) }).unwrap();
    site.lose(&[5]);
    site.bring_back(&[1, 3]);
    site.settle();
    let failure = site.repair.outcome(JobKind::Remove).unwrap().failure.unwrap();
    assert!(failure.contains("a disk that is absent"), "{failure}");
    site.bring_back(&[5]);
    site.settle();
    site.assert_whole();
}

#[test]
fn a_pool_that_refused_a_block_shows_the_room_of_an_added_disk_at_once() {
    let mut site = Site::sized("xor", &[2 << 20, SMALL_DISK, SMALL_DISK]);
    site.fill_with_zeros();
    assert_eq!(site.pool.status().space.available_bytes, 0);
    for _ in 0..2 {
        let new = site.new_disk(SMALL_DISK);
        site.pool.add(&site.path(new)).unwrap();
    }
    assert!(site.pool.status().space.available_bytes > SMALL_DISK / 2);
}

#[test]
fn a_running_restripe_can_be_joined_on_a_read_only_mount() {
    let mut site = Site::usual();
    site.repair.start(restripe_to("xor")).unwrap();
    site.close();
    site.open_with(read_only()).unwrap();
    assert_eq!(site.repair.start(restripe_to("xor")), Ok(()));
    assert_eq!(site.repair.start(JobRequest::Restripe { code: None }), Ok(()));
    site.remount();
    site.settle();
    assert_eq!(shapes(&site), [("xor".into(), 6)]);
}
