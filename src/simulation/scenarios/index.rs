//! An index of many nodes: what copying, checking, reading and freeing it cost.

use std::ops::RangeInclusive;

use bytes::Bytes;
use fastrand::Rng;

use super::site::*;
use crate::disk::FileId;
use crate::disk::sim::Counts;
use crate::fs::{Allocation, ROOT};
use crate::meta::{Changes, Copying, Key, Records, Store, Sweep, Table};
use crate::repair::{JobKind, JobRequest, Outcome};

/// About a thousand leaves, under several branches.
const RECORDS: u64 = 12_000;
const RECORD_BYTES: usize = 1000;
const GIB: u64 = 1 << 30;

fn key(number: u64) -> Key {
    Key::new(Table::Xattr, 1 << 40, number)
}

fn all_keys() -> RangeInclusive<Key> {
    key(0).to_end_of_major()
}

impl Site {
    pub fn store(&self) -> &Store {
        self.pool.volume().layers().0
    }

    fn set_records(&self, numbers: impl Iterator<Item = u64>) {
        let value = Bytes::from(vec![self.store().version() as u8; RECORD_BYTES]);
        let changes: Changes = numbers.map(|number| (key(number), Some(value.clone()))).collect();
        self.store().checkpoint(changes, u64::MAX).unwrap();
    }

    fn move_some_leaves(&self, random: &mut Rng) {
        self.set_records((0..20).map(|_| random.u64(..RECORDS)));
    }

    fn index_cost_of(&self, disk: usize) -> (u64, u64) {
        self.drive(disk, |drive| (drive.counts.index.reads, drive.counts.index.read_bytes))
    }

    /// A cold start from one disk's copy alone finds every record.
    #[track_caller]
    fn assert_copy_is_whole(&self, disk: usize) {
        let others = Vec::from_iter(self.holders().into_iter().filter(|&other| other != disk));
        let mut copy = self.without(&others);
        copy.open_with(read_only()).unwrap();
        let count = copy.store().scan(all_keys(), usize::MAX).map(|found| found.len());
        assert_eq!(count, Ok(RECORDS as usize));
    }

    fn scrub_slice(&self, percent: u8) -> Outcome {
        self.run(JobRequest::Scrub { limit_bytes_per_second: None, oldest_percent: Some(percent) })
    }

    fn reserve(&mut self, name: &str, bytes: u64) {
        let file = self.try_create(name).unwrap();
        self.fs.allocate(file, 0, bytes, Allocation::Reserve { keep_size: false }).unwrap();
    }
}

/// Its leaves lie in no order, and none is in memory.
fn with_scattered_index() -> Site {
    with_scattered_index_on(LARGE_DISK)
}

fn with_scattered_index_on(disk_bytes: u64) -> Site {
    let mut site = Site::sized("evenodd", &[disk_bytes; 6]).stocked();
    site.set_records(0..RECORDS);
    let mut random = Rng::with_seed(1);
    (0..100).for_each(|_| site.move_some_leaves(&mut random));
    site.remount();
    site.rest();
    site.remount();
    site
}

#[test]
fn a_copy_reads_in_page_order_and_lets_the_rebuild_go_on() {
    let mut site = with_scattered_index_on(LARGE_DISK / 4);
    let new = site.replace(site.holders()[0]);
    site.host.take_counts();
    let mut was_rebuilding = false;
    while !site.holders().contains(&new) {
        was_rebuilding = site.drive(new, |drive| drive.counts.bands.writes > 0);
        assert!(site.repair.jobs().iter().any(|job| job.kind == JobKind::Rebuild));
        site.repair.step();
    }
    let reads = site.host.take_counts().index.reads;
    assert!(was_rebuilding && reads < 150, "{was_rebuilding}, {reads} reads");
    site.settle();
    site.assert_copy_is_whole(new);
}

#[test]
fn a_replaced_disk_is_kept_until_the_index_that_it_alone_has_is_copied() {
    let mut site = with_scattered_index_on(LARGE_DISK / 4);
    let holders = site.holders();
    holders[1..].iter().for_each(|&disk| _ = site.rot_files(disk, |file| file == FileId::Index));
    let new = site.replace(holders[0]);
    site.settle();
    site.assert_copy_is_whole(new);
}

#[test]
fn a_copy_is_whole_though_checkpoints_reuse_the_pages_that_it_has_read() {
    let (site, mut random) = (with_scattered_index(), Rng::with_seed(2));
    let (store, holders) = (site.store(), site.holders());
    let id = site.pool.disks().holders().pop_first().unwrap();
    store.drop_copy(id).unwrap();
    let mut sweep = store.start_copy(id).unwrap().in_windows_of(300);
    loop {
        let nodes = store.read_for_copy(&mut sweep).unwrap();
        (0..3).for_each(|_| site.move_some_leaves(&mut random));
        match store.continue_copy(&mut sweep, nodes).unwrap() {
            Copying::GoesOn => {}
            Copying::Complete => break,
            Copying::Failed => panic!("the copy failed"),
        }
    }
    assert!(store.finish_copy().unwrap());
    site.assert_copy_is_whole(holders[0]);
}

#[test]
fn a_scrub_blames_nobody_for_nodes_that_move_while_it_runs() {
    let (site, mut random) = (with_scattered_index(), Rng::with_seed(2));
    let mut sweep = Sweep::over(0..u32::MAX).in_windows_of(300);
    let rotten = site.holders()[1];
    site.rot_files(rotten, |file| file == FileId::Index);
    while sweep.next_page().is_some() {
        let (_, doubts) = site.store().inspect(&mut sweep).unwrap();
        (0..2).for_each(|_| site.move_some_leaves(&mut random));
        if let Some(doubts) = doubts {
            site.store().mend_doubts(&mut sweep, doubts).unwrap();
        }
        assert!(site.blamed().iter().all(|&disk| disk == rotten));
    }
    assert_eq!(sweep.lost(), 0);
    site.holders().into_iter().for_each(|disk| site.assert_copy_is_whole(disk));
}

#[test]
fn a_scrub_reads_each_copy_in_few_requests_and_without_the_committers_lock() {
    let site = with_scattered_index();
    let (volume, mut sweep) = (site.pool.volume(), Sweep::over(0..u32::MAX));
    let _committer = volume.lock().unwrap();
    site.host.take_counts();
    while sweep.next_page().is_some() {
        volume.verify_index(&mut sweep).unwrap();
    }
    for (reads, bytes) in site.holders().into_iter().map(|disk| site.index_cost_of(disk)) {
        assert!(reads < 50 && bytes > RECORDS * RECORD_BYTES as u64, "{reads}, {bytes}");
    }
}

#[test]
fn a_slice_checks_its_share_of_the_index() {
    let mut site = with_scattered_index();
    let whole = site.cost(|site| _ = site.scrub()).index.read_bytes;
    let slice = site.cost(|site| _ = site.scrub_slice(1)).index.read_bytes;
    assert!((whole / 200..whole / 50).contains(&slice), "{slice} of {whole}");
}

#[test]
fn slices_go_round_the_whole_index_through_remounts() {
    let mut site = with_scattered_index();
    let rotten = site.holders()[2];
    site.scrub_slice(40);
    site.drive(rotten, |drive| {
        let pages = drive.written_pages(|file| file == FileId::Index);
        pages.iter().step_by(61).for_each(|&(file, offset)| drive.rot(file, offset + 1));
    });
    for _ in 0..4 {
        assert!(site.scrub_slice(26).repaired_blocks > 0);
        site.remount();
    }
    assert_eq!(site.scrub().repaired_blocks, 0);
    site.assert_copy_is_whole(rotten);
}

#[test]
fn a_scrub_goes_on_in_the_index_after_a_power_cut() {
    let mut site = with_scattered_index();
    let whole = site.scrub().checked_bytes;
    let request = JobRequest::Scrub { limit_bytes_per_second: None, oldest_percent: None };
    site.repair.start(request.clone()).unwrap();
    (0..5).for_each(|_| _ = site.repair.step());
    // Joining it saves its place.
    site.repair.start(request).unwrap();
    site.cut_power();
    site.open();
    site.settle();
    let checked = site.repair.outcome(JobKind::Scrub).unwrap().checked_bytes;
    assert!(checked.abs_diff(whole) < whole / 50, "{checked} of {whole}");
}

#[test]
fn lookups_in_order_read_ahead_on_every_copy_and_others_do_not() {
    let mut site = with_scattered_index();
    let look_up = |site: &Site, number| assert!(site.store().get(key(number)).unwrap().is_some());
    let apart = site.cost(|site| (0..RECORDS).step_by(1000).for_each(|at| look_up(site, at)));
    assert!(apart.index.read_bytes <= 20 * 16 * KIB as u64, "{apart:?}");

    let cost = |site: &mut Site, action: &dyn Fn(&Site)| site.cost(|site| action(site)).index.reads;
    let waits = (0..RECORDS).filter(|&at| cost(&mut site, &|site| look_up(site, at)) > 0).count();
    assert!(waits < 50, "{waits} waits");

    site.remount();
    site.host.take_counts();
    site.store().scan(all_keys(), usize::MAX).unwrap();
    let reads = Vec::from_iter(site.holders().into_iter().map(|disk| site.index_cost_of(disk).0));
    assert!(reads.iter().all(|&count| count * 10 > reads.iter().sum()), "{reads:?}");
}

#[test]
fn a_bad_copy_that_is_read_ahead_is_passed_over_and_mended() {
    let site = with_scattered_index();
    let rotten = site.holders()[2];
    site.drive(rotten, |drive| {
        let pages = drive.written_pages(|file| file == FileId::Index);
        pages.iter().step_by(61).for_each(|&(file, offset)| drive.rot(file, offset + 1));
    });
    assert_eq!(site.store().scan(all_keys(), usize::MAX).unwrap().len(), RECORDS as usize);
    site.settle();
    assert_eq!(site.blamed(), [rotten]);
}

#[test]
fn a_listing_brings_its_inodes_along() {
    let mut site = Site::sized("evenodd", &[LARGE_DISK; 6]);
    (0..3000).for_each(|index| _ = site.try_create(&index.to_string()).unwrap());
    site.remount();
    let entries = site.fs.read_directory(ROOT, 0, 100).unwrap();
    site.fs.prefetch_inodes(&entries);
    let cost =
        site.cost(|site| entries.iter().for_each(|it| _ = site.fs.attributes(it.inode).unwrap()));
    assert_eq!(cost.index.reads, 0);
}

#[test]
fn a_sync_after_a_huge_delete_does_not_free_it() {
    let mut site = Site::sized("evenodd", &[GIB; 6]);
    site.reserve("huge", 2 * GIB);
    site.put("log", BLOCK);
    site.remount();
    let append = |site: &mut Site| -> Counts {
        site.cost(|site| {
            site.write("log", site.files["log"].len(), BLOCK);
            site.sync();
        })
    };
    append(&mut site);
    let before = append(&mut site);
    site.delete("huge");
    site.sync();
    let after = append(&mut site);
    assert_eq!((after.journal, after.index), (before.journal, before.index));

    // In the background it goes in short steps while files change, and then in long ones.
    site.store().scan(Table::Stripe.all(), usize::MAX).unwrap();
    let step = |site: &mut Site| site.cost(|site| site.pool.volume().tick().unwrap()).journal;
    let short = step(&mut site);
    assert_eq!(step(&mut site).writes, 0, "a rest follows");
    site.host.advance(std::time::Duration::from_secs(1));
    assert!(step(&mut site).written_bytes > 4 * short.written_bytes);
    site.settle();
    assert!(site.pool.volume().ledger().live_blocks < 10);
}

#[test]
fn a_large_index_has_wide_stripe_leaves_and_gives_its_room_back() {
    let mut site = Site::sized("evenodd", &[4 * GIB; 6]);
    site.set_records(0..2 * RECORDS);
    site.reserve("large", GIB);
    site.sync();
    let stripes = site.store().scan(Table::Stripe.all(), 4000).unwrap();
    site.remount();
    site.store().get(stripes[1000].0).unwrap();
    let cost = site.cost(|site| _ = site.store().get(stripes[3000].0).unwrap()).index;
    assert!(cost.reads == 1 && cost.read_bytes > 32 * KIB as u64, "{cost:?}");

    let gone = (0..RECORDS / 2).map(|number| (key(number), None));
    site.store().checkpoint(gone.collect(), u64::MAX).unwrap();
    let (mut from, used_bytes) = (Some(Key::FIRST), site.store().sizes().index_used_bytes);
    let end_bytes = crate::meta::index_floor_bytes(used_bytes);
    assert!(site.store().sizes().index_file_bytes > end_bytes);
    while let Some(key) = from {
        from = site.store().shrink(key, end_bytes).unwrap();
    }
    assert!(site.store().sizes().index_file_bytes <= end_bytes);
}
