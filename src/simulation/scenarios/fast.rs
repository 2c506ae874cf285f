//! Metadata disks: which copies they get, what their loss costs, and how they come and go.

use std::time::Duration;

use super::harm::is_band;
use super::site::*;
use crate::disk::FileId;
use crate::disk::label::LABEL_FILES;
use crate::disk::sim::{Loss, SimHost};
use crate::events::EventKind;
use crate::fs::{self, ROOT, XattrMode};
use crate::pool::{CreateOptions, DiskState, Options, PoolState};
use crate::repair::JobRequest;

const TINY_DISK: u64 = 2 << 20;

/// The metadata disks are numbered after the data disks.
fn site_with(code: &str, data_disks: usize, fast_sizes: &[u64]) -> Site {
    let host = SimHost::new(1);
    let data = Vec::from_iter((0..data_disks).map(|_| host.add_drive(SMALL_DISK)));
    let fast = Vec::from_iter(fast_sizes.iter().map(|&size| host.add_drive(size)));
    let metadata_paths = fast.iter().map(|&drive| SimHost::home(drive)).collect();
    let mut site = Site::on_drives(host, &CreateOptions { metadata_paths, ..creation(code) }, data);
    site.drives.extend(fast);
    site.stocked()
}

fn usual_with(fast_disks: usize) -> Site {
    site_with("evenodd", 6, &vec![SMALL_DISK; fast_disks])
}

fn add_fast(site: &mut Site, size_bytes: u64) -> usize {
    let new = site.new_disk(size_bytes);
    site.pool.add_metadata_disk(&site.path(new)).unwrap();
    site.rest();
    new
}

fn remove(site: &Site, disk: usize) {
    site.run(JobRequest::Remove { disk: site.name(disk) });
}

fn flags(site: &Site, disk: usize) -> [u8; 2] {
    LABEL_FILES.map(|file| site.drive(disk, |drive| drive.files[&file].bytes(24, 1)[0]))
}

/// The disks that `action` asks anything of.
fn woken(site: &Site, action: impl FnOnce()) -> Vec<usize> {
    site.host.take_counts();
    action();
    (0..site.drives.len())
        .filter(|&disk| site.drive(disk, |drive| drive.counts.calls > 0))
        .collect()
}

/// Adds files that take about 16 KiB of the index each, and nothing of the bands.
fn swell(site: &mut Site, files: usize) -> fs::Result<()> {
    (0..files).try_for_each(|index| {
        let inode = site.try_create(&format!("fat{index}"))?;
        site.fs.set_xattr(inode, "user.fat".as_ref(), &[7; 16_000], XattrMode::Any)?;
        Ok(site.pool.volume().tick()?)
    })
}

#[test]
fn they_get_the_copies_first_and_no_band_and_any_two_disks_may_go() {
    let plain = Site::usual().pool.status().space;
    let holders: [&[usize]; 4] = [&[0, 3, 6], &[0, 6, 7], &[6, 7, 8], &[6, 7, 8]];
    for (fast_disks, holders) in (1..).zip(holders) {
        let mut site = usual_with(fast_disks);
        site.work();
        site.rest();
        assert_eq!(site.holders(), holders);
        assert_eq!(site.seat("large", 0).band.disks.len(), 6);
        (6..6 + fast_disks).for_each(|disk| assert!(!site.image(disk).into_keys().any(is_band)));
        let status = site.pool.status();
        assert!(status.space.total_bytes.abs_diff(plain.total_bytes) < plain.total_bytes / 50);
        assert!(status.disks.iter().all(|disk| disk.warning.is_none()));
        site.assert_whole();
    }
}

#[test]
fn a_cold_scan_and_df_wake_no_data_disk() {
    for fast_disks in [1, 3] {
        let mut site = usual_with(fast_disks);
        swell(&mut site, 100).unwrap();
        site.remount();
        site.settle();
        let woken = woken(&site, || {
            for name in site.files.keys() {
                let attribute = site.fs.get_xattr(site.inode(name), "user.fat".as_ref());
                assert_eq!(attribute.is_ok(), name.starts_with("fat"));
                site.host.advance(Duration::from_secs(1));
                assert!(site.pool.volume().lets_data_disks_sleep());
                assert!(site.pool.volume().usage_as_measured().available_bytes > 0);
            }
            assert_eq!(site.fs.read_directory(ROOT, 0, 200).unwrap().len(), 103);
            site.settle();
        });
        assert!(!woken.is_empty() && woken.iter().all(|&disk| disk >= 6), "{woken:?}");
    }
}

#[test]
fn a_bad_fast_copy_is_read_around_and_mended() {
    let mut site = usual_with(1);
    site.close();
    site.rot_files(6, |file| file == FileId::Index);
    site.open();
    site.verify();
    site.scrub();
    assert_eq!(site.blamed(), [6]);
    site.assert_whole();
}

#[test]
fn a_lost_one_costs_a_copy_until_a_data_disk_has_it_and_nothing_of_the_parity() {
    let mut site = usual_with(3);
    let told = |site: &Site| {
        let kinds = site.pool.take_events().into_iter().map(|event| event.kind);
        Vec::from_iter(kinds.filter(|&kind| kind != EventKind::DiskChanged))
    };
    site.lose(&[6, 7]);
    assert_eq!((site.pool.status().can_lose, told(&site)), (0, vec![EventKind::RedundancyLost]));
    site.work();
    site.rest();
    let status = site.pool.status();
    assert_eq!((status.state, status.can_lose, status.fast_copies()), (PoolState::Degraded, 2, 1));
    assert_eq!(told(&site), [EventKind::RedundancyRegained]);
    subsets(6, 2).iter().for_each(|lost| site.assert_survives(lost));
    site.run(JobRequest::Restripe { code: None });

    // Four disks are gone, and it still mounts and writes.
    site.lose(&[0, 1]);
    site.work();
    site.cut_power();
    site.open();
    site.work();
    site.bring_back(&[0, 1, 6, 7]);
    site.rest();
    assert_eq!(site.holders(), [6, 7, 8]);
    site.assert_whole();
}

#[test]
fn with_every_copy_away_the_pool_waits_unharmed() {
    let mut site = usual_with(3);
    assert_refused(site.without(&[6, 7, 8]).open_with(forced()), "the list of files is only on");
    site.pool.offline(&site.name(6)).unwrap();
    site.pool.offline(&site.name(7)).unwrap();
    assert_refused(site.pool.offline(&site.name(8)), "cannot do without");
    site.lose(&[8]);
    assert_eq!(site.pool.status().state, PoolState::Failed);
    site.bring_back(&[8]);
    site.work();
    site.verify();
}

#[test]
fn they_have_no_vote_on_which_labels_are_newest() {
    let mut site = site_with("evenodd", 4, &[SMALL_DISK; 3]);
    site.lose(&[2, 3]);
    site.work();
    site.rest();
    // The pool goes on with disks 1, 2 and 6, behind the backs of three of its five.
    site.lose(&[0, 4, 5]);
    site.bring_back(&[2]);
    site.put("later", 100);
    site.sync();
    site.cut_power();
    site.plug(&[0, 3, 4, 5]);
    let mut stale = site.without(&[1, 2, 6]);
    stale.open_with(Options::default()).unwrap();
    assert!(!stale.pool.volume().may_write());

    // Nor does their absence cost a majority.
    let mut site = site_with("xor", 3, &[SMALL_DISK; 4]);
    site.close();
    let mut rest = site.without(&[0, 4, 5, 6]);
    rest.open();
    rest.verify();
}

#[test]
fn the_flag_comes_with_the_first_and_goes_with_the_last() {
    let mut site = Site::usual();
    let (first, second) = (add_fast(&mut site, SMALL_DISK), add_fast(&mut site, SMALL_DISK));
    (0..8).for_each(|disk| assert_eq!(flags(&site, disk), [2, 2]));
    assert_eq!((site.holders().len(), site.pool.status().fast_copies()), (3, 2));
    site.assert_whole();

    remove(&site, first);
    assert!(site.image(first).is_empty());
    assert_eq!(site.pool.status().features, ["metadata-disks"]);
    site.lose(&[second]);
    remove(&site, second);
    site.assert_whole();
    site.close();
    (0..6).for_each(|disk| assert_eq!(flags(&site, disk), [0, 0]));
}

#[test]
fn a_replacement_takes_over_the_role() {
    for is_dead in [false, true] {
        let mut site = usual_with(3);
        site.lose(if is_dead { &[7] } else { &[] });
        site.rest();
        let new = site.replace(7);
        site.work();
        site.rest();
        assert_eq!(site.holders(), [6, new, 8]);
        assert!(site.status_of(new).is_metadata_disk && !site.host.is_in_use(site.drives[7]));
        site.assert_whole();
    }
}

#[test]
fn a_spare_one_takes_the_copy_of_one_that_is_lost() {
    let site = usual_with(4);
    site.lose(&[6]);
    site.rest();
    assert_eq!(site.holders(), [7, 8, 9]);
}

#[test]
fn codes_count_the_data_disks_alone() {
    let mut site = site_with("evenodd", 3, &[SMALL_DISK; 3]);
    assert_refused(site.repair.start(JobRequest::Remove { disk: site.name(0) }), "would have 2");
    let star = || JobRequest::Restripe { code: Some("star".into()) };
    assert!(site.repair.start(star()).is_err());
    let new = site.new_disk(SMALL_DISK);
    site.pool.add(&site.path(new)).unwrap();
    site.run(star());
    assert_eq!(site.seat("large", 0).band.disks.len(), 4);
    assert_eq!((site.holders().len(), site.pool.status().fast_copies()), (4, 3));
    site.assert_whole();
}

#[test]
fn a_grid_keeps_its_own_copies_beside_them() {
    let fixed = Site::new("grid:2x2", 9).holders();
    let mut site = site_with("grid:2x2", 9, &[SMALL_DISK]);
    site.run(JobRequest::Seal);
    let new = add_fast(&mut site, SMALL_DISK);
    assert_eq!(site.holders(), [&fixed[..], &[9, new]].concat());
    site.assert_survives(&[fixed[0], fixed[1], fixed[2], 9, new]);
    assert_refused(site.repair.start(JobRequest::Remove { disk: site.name(0) }), "fixed role");
    remove(&site, 9);
    site.remount();
    assert_eq!(site.pool.status().can_lose, 3);
    site.assert_whole();
}

#[test]
fn an_index_that_outgrows_them_moves_to_data_disks_and_comes_back_once_it_has_shrunk() {
    for (code, disks, copies) in [("evenodd", 6, 3), ("grid:2x2", 8, 4)] {
        let mut site = site_with(code, disks, &[TINY_DISK; 3]);
        swell(&mut site, 200).unwrap();
        site.rest();
        let status = site.pool.status();
        assert_eq!((status.metadata_copies, status.fast_copies()), (copies, 0));
        assert_eq!((status.state, status.obstacles.lack), (PoolState::Healthy, None));
        assert!(site.status_of(disks).warning.unwrap().contains("no room for the metadata"));
        site.assert_survives(&[0, 3]);
        let small = site.new_disk(TINY_DISK);
        assert_refused(site.pool.add_metadata_disk(&site.path(small)), "free and needs");
        assert!(site.image(small).is_empty());

        (0..200).for_each(|index| site.delete(&format!("fat{index}")));
        site.rest();
        assert_eq!((site.pool.status().fast_copies(), site.status_of(disks).warning), (3, None));
        site.assert_whole();
    }
}

#[test]
fn bands_are_packed_to_make_room_for_a_copy_that_must_leave() {
    let mut site = site_with("evenodd", 4, &[TINY_DISK; 3]);
    let mut files = 0;
    while site.try_write(&format!("data{files}"), 0, 64 * KIB).is_ok() {
        files += 1;
    }
    for name in (0..=files).rev().step_by(2).map(|index| format!("data{index}")) {
        if site.files.contains_key(&name) {
            site.delete(&name);
        }
    }
    site.rest();
    swell(&mut site, 200).unwrap();
    site.rest();
    assert_eq!(site.pool.status().fast_copies(), 0);
    site.verify();
}

#[test]
fn a_full_pool_takes_one_and_gives_it_up() {
    let mut site = Site::usual();
    site.fill_with_zeros();
    let new = add_fast(&mut site, SMALL_DISK);
    assert!(site.holders().contains(&new));
    remove(&site, new);
    assert_eq!((site.holders().len(), site.pool.status().state), (3, PoolState::Healthy));
}

#[test]
fn a_cut_while_one_comes_or_goes_loses_nothing() {
    let mut site = Site::usual();
    let new = site.new_disk(SMALL_DISK);
    let moments = site.host.clone().moments_of(|| {
        site.pool.add_metadata_disk(&site.path(new)).unwrap();
        site.rest();
        remove(&site, new);
    });
    let pairs = subsets(7, 2);
    for (index, moment) in moments.iter().enumerate() {
        let loss = [Some(Loss::Everything), Some(Loss::Nothing), Some(Loss::Sectors)][index % 3];
        let (mut cut, lost) = (site.after_cut(moment, loss), &pairs[index * 5 % pairs.len()]);
        lost.iter().for_each(|&disk| cut.pull(disk));
        cut.open();
        cut.verify();
        cut.plug(lost);
        cut.work();
        cut.rest();
        let status = cut.pool.status();
        assert_eq!((status.data_disks().count(), status.can_lose), (6, 2), "cut {index}");
        assert!(status.data_disks().all(|disk| disk.state == DiskState::Online), "cut {index}");
    }
}
