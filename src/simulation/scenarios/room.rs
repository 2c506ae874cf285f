//! Room passing between the index and the bands, and calls that find none.

use std::collections::BTreeMap;
use std::ffi::OsStr;

use bytes::Bytes;

use super::harm::is_band;
use super::site::*;
use crate::disk::sim::Loss;
use crate::disk::{BandId, FileId};
use crate::fs::{self, Allocation, ROOT, RenameMode, XattrMode};
use crate::meta::{
    Allocation as Files, Changes, Key, Records, Table, index_floor_bytes, record_bytes,
};
use crate::pool::PoolState;
use crate::volume::Lack;

impl Site {
    fn try_tag(&self, name: &str, tag: &str, length: usize) -> fs::Result<()> {
        self.fs.set_xattr(self.inode(name), OsStr::new(tag), &vec![7; length], XattrMode::Any)
    }

    /// Makes up to `most` empty files with an attribute each, and returns how many.
    fn add_tagged(&mut self, prefix: &str, most: usize, length: usize) -> usize {
        let is_taken = |index: &usize| {
            self.pool.volume().tick().unwrap();
            let name = format!("{prefix}{index}");
            let made = self.try_create(&name).and_then(|_| self.try_tag(&name, "user.a", length));
            made.inspect_err(|error| assert_eq!(error.errno(), libc::ENOSPC)).is_ok()
        };
        (0..most).take_while(is_taken).count()
    }

    fn lengthen(&mut self, old: &str) -> fs::Result<()> {
        let new = format!("{old:_>255}");
        self.fs.rename(ROOT, old.as_ref(), ROOT, new.as_ref(), RenameMode::NoReplace)?;
        let contents = self.files.remove(old).unwrap();
        self.files.insert(new, contents);
        Ok(())
    }

    fn delete_all(&mut self) {
        self.files.clone().keys().for_each(|name| self.delete(name));
    }

    fn allocate(
        &self,
        name: &str,
        offset: usize,
        length: usize,
        how: Allocation,
    ) -> fs::Result<()> {
        self.fs.allocate(self.inode(name), offset as u64, length as u64, how)
    }

    fn index_file_bytes(&self) -> u64 {
        self.drive(self.holders()[0], |drive| drive.files[&FileId::Index].used_bytes())
    }
}

#[test]
fn holders_that_others_fill_keep_their_copies_until_another_disk_has_one() {
    // With no disk to move to, and with three.
    for disks in [3, 6] {
        let mut site = Site::sized("evenodd", &vec![32 << 20; disks]);
        site.add_tagged("old", 3000, 3000);
        site.holders()[..2].iter().for_each(|&disk| site.fill_disk(disk));
        let mut taken = 0;
        for round in 0..20 {
            taken += site.add_tagged(&format!("new{round}-"), 50, 3000);
            site.sync();
            assert_eq!(site.pool.status().can_lose, 2);
        }
        assert_eq!(taken == 1000, disks == 6);
        assert_eq!(site.pool.status().obstacles.lack, (disks == 3).then_some(Lack::Records));
        site.assert_survives(&site.holders()[1..3]);
    }
}

#[test]
fn a_holder_that_cannot_overwrite_holds_up_commits_until_its_copy_has_moved() {
    for disks in [3, 6] {
        let mut site = Site::new("evenodd", disks).stocked();
        let full = site.holders()[0];
        site.drive(full, |drive| drive.ailments.copies_metadata_on_write = true);
        site.put("before", 100);
        site.sync();
        site.put("during", 100);
        site.fill_disk(full);
        assert_eq!(site.fs.sync().is_ok(), disks == 6);
        assert_eq!(site.pool.status().obstacles.stall.is_none(), disks == 6);
        assert_eq!((site.holders().len(), site.holders().contains(&full)), (3, disks == 3));
        site.drive(full, |drive| drive.foreign_bytes = 0);
        site.sync();
        site.assert_survives(&site.holders()[..2]);
    }
}

#[test]
fn small_changes_all_over_a_full_index_leave_it_able_to_mount_and_delete() {
    let mut site = Site::new("evenodd", 6);
    assert_eq!(site.add_tagged("file", 25_000, 200), 25_000);
    site.fill_with_zeros();
    site.fill_with(1, |site, index| site.try_create(&format!("last{index}")).map(drop));
    (0..25_000).step_by(300).for_each(|index| site.delete(&format!("file{index}")));
    (0..6).for_each(|disk| site.fill_disk(disk));
    let renamed =
        (1..25_000).step_by(30).take_while(|index| site.lengthen(&format!("file{index}")).is_ok());
    assert!((100..800).contains(&renamed.count()));
    site.sync();
    site.cut_power();
    site.open();
    site.scrub();
    site.delete_all();
    site.rest();
    site.put("again", MIB);
}

/// The bound itself, against the records' exact size and those that waste most of their pages.
#[test]
fn a_checkpoint_fits_in_the_floor_whatever_the_records_are() {
    for (seed, lengths) in [4100..4101, 16_400..16_401, 1..30_000, 150..151].into_iter().enumerate()
    {
        let site = Site::sized("xor", &[LARGE_DISK; 2]);
        site.rest();
        let (store, mut random) =
            (site.pool.volume().layers().0, fastrand::Rng::with_seed(seed as u64));
        let (mut model, others_bytes) =
            (BTreeMap::<Key, Bytes>::new(), store.sizes().index_used_bytes);
        let mut most_bytes = 0;
        for round in 0..14 {
            let (mut changes, mut bytes) = (Changes::new(), 0);
            // First new records, and then one more byte for every tenth.
            while round < 12 && bytes < 1_500_000 {
                let value = Bytes::from(vec![round; random.usize(lengths.clone())]);
                bytes += value.len();
                changes.insert(Key::new(Table::Xattr, 1 << 40, random.u64(..)), Some(value));
            }
            for (key, value) in model.iter().step_by(10).filter(|_| round >= 12) {
                changes.insert(*key, Some([value, &[round][..]].concat().into()));
            }
            model.extend(changes.iter().map(|(key, value)| (*key, value.clone().unwrap())));
            let content_bytes: u64 =
                model.iter().map(|(key, value)| record_bytes(*key, Some(value))).sum();
            most_bytes = index_floor_bytes(others_bytes + content_bytes);
            store.grow(Files { journal_bytes: 0, index_bytes: most_bytes }).unwrap();
            store.renounce(Files { journal_bytes: 0, index_bytes: most_bytes });
            store.commit(changes).unwrap();
            store.checkpoint(Changes::new(), 0).unwrap();
        }
        assert!(store.sizes().index_file_bytes <= most_bytes);
        let found = store.scan(Key::new(Table::Xattr, 1 << 40, 0).to_end_of_major(), usize::MAX);
        assert!(found.unwrap().into_iter().eq(model));
    }
}

#[test]
fn a_pool_that_was_filled_with_records_and_emptied_takes_as_much_as_when_new() {
    let when_new = Site::new("evenodd", 6).fill_with_zeros();
    for (length, rests) in [(0, true), (3000, false), (65_536, true)] {
        let mut site = Site::sized("evenodd", &[SMALL_DISK; 6]);
        let empty_bytes = site.index_file_bytes();
        site.add_tagged(&"n".repeat(200), usize::MAX, length);
        assert!(site.index_file_bytes() > SMALL_DISK / 10 * 9);
        assert_eq!(site.pool.status().obstacles.lack, Some(Lack::Records));
        site.delete_all();
        if rests {
            site.rest();
            assert!(site.index_file_bytes() <= empty_bytes + 64 * KIB as u64);
            assert_eq!(site.cost(|site| site.settle()).calls, 0);
        }
        let taken = site.fill_with_zeros();
        assert!(taken >= when_new / 100 * 98, "{taken} of {when_new} after {length}");
    }
}

#[test]
fn a_power_cut_while_the_index_shrinks_loses_nothing() {
    let mut site = Site::usual();
    site.add_tagged("gone", 300, 3000);
    site.rest();
    site.add_tagged("kept", 40, 3000);
    site.rest();
    (0..300).for_each(|index| site.delete(&format!("gone{index}")));
    site.sync();
    let before = site.index_file_bytes();
    for moment in site.host.moments_of(|| site.settle()) {
        let mut site = site.after_cut(&moment, None);
        site.pull(0);
        site.open();
        site.verify();
        assert!(
            (0..40).all(|index| site.fs.list_xattrs(site.inode(&format!("kept{index}"))).is_ok())
        );
    }
    assert!(site.index_file_bytes() < before / 2);
}

#[test]
fn half_empty_bands_are_packed_when_the_index_needs_their_room() {
    for in_background in [false, true] {
        let mut site = Site::new("evenodd", 6);
        let count = site.fill("file", 24 * KIB) as usize / (24 * KIB);
        (0..count).step_by(2).for_each(|index| site.delete(&format!("file{index}")));
        let target = site.inode("file1");
        let links = (0..).take_while(|index| {
            if in_background {
                site.beat();
            }
            let linked = site.fs.link(target, ROOT, format!("{index:0255}").as_ref());
            linked.inspect_err(|error| assert_eq!(error.errno(), libc::ENOSPC)).is_ok()
        });
        let links = links.count();
        // Half of each disk was free.
        assert!(links * 280 > SMALL_DISK as usize / 100 * 35, "{links}");
        assert_eq!(site.pool.status().space.available_bytes, 0);
        (0..links)
            .for_each(|index| site.fs.unlink(ROOT, format!("{index:0255}").as_ref()).unwrap());
        site.rest();
        site.assert_survives(&[0, 1]);
    }
}

#[test]
fn refilling_an_aged_pool_costs_no_more_than_moving_what_is_in_the_way() {
    let mut site = Site::sized("evenodd", &[64 << 20; 6]);
    let count = site.fill("old", 4 * BLOCK) as usize / (4 * BLOCK);
    let mut random = fastrand::Rng::with_seed(1);
    (0..count).filter(|_| random.bool()).for_each(|index| site.delete(&format!("old{index}")));
    site.rest();
    let (free_bytes, mut taken) = (site.pool.status().space.available_bytes, 0);
    let counts = site.cost(|site| taken = site.fill("new", 256 * KIB));
    assert!(taken >= free_bytes / 100 * 98, "{taken} of {free_bytes}");
    // Half of each stripe is moved, and parity is half of the data: three times, and the index.
    let written = counts.total().written_bytes;
    assert!(written < taken * 4, "{written} for {taken}");
    site.assert_survives(&[0, 3]);
}

#[test]
fn a_refused_fallocate_changes_nothing() {
    let zero = Allocation::ZeroRange { keep_size: false };
    for how in [zero, Allocation::Reserve { keep_size: false }] {
        // In one change; in steps that are refused at once; and in steps that run out on the way.
        for (free_blocks, length) in [(0, 200 * KIB), (0, 8 * MIB), (1000, 3 * MIB)] {
            let mut site = Site::new("evenodd", 6);
            site.put("file", 100_000);
            let count = site.fill("small", 3 * BLOCK) as usize / (3 * BLOCK);
            site.fill_with_zeros();
            let freed = (count / 2..count).step_by(2).take(free_blocks / 3);
            freed.for_each(|index| site.delete(&format!("small{index}")));
            site.rest();
            let last = site.seat(&format!("small{}", (count / 2 + free_blocks / 3) | 1), 0).band.id;
            let first = site.seat("small100", 0).band.id;
            let is_damaged =
                |file| matches!(file, FileId::Band(band) if first < band && band < last);
            (0..3).for_each(|disk| _ = site.rot_files(disk, is_damaged));
            let before = site.fs.attributes(site.inode("file")).unwrap();
            site.host.advance(std::time::Duration::from_secs(1));
            assert_eq!(site.allocate("file", 10, length, how).unwrap_err().errno(), libc::ENOSPC);
            site.remount();
            assert_eq!(site.fs.attributes(site.inode("file")).unwrap(), before);
            assert_eq!(site.read("file").unwrap(), site.files["file"]);
            assert_eq!(site.fs.seek_hole(site.inode("file"), 0).unwrap(), 100_000);
        }
    }
}

#[test]
fn a_full_pool_zeroes_a_long_range_where_it_is() {
    let mut site = Site::new("evenodd", 6);
    site.put("file", 5 * MIB);
    site.fill_with_zeros();
    site.allocate("file", 10, 5 * MIB - 20, Allocation::ZeroRange { keep_size: true }).unwrap();
    let mut expected = site.files["file"].to_vec();
    expected[10..5 * MIB - 10].fill(0);
    site.files.insert("file".into(), expected.into());
    site.fill_with(BLOCK, |site, index| site.try_write("more", index * BLOCK, BLOCK));
    site.write("file", MIB, MIB);
    site.rest();
    site.assert_survives(&[1, 2]);
}

#[test]
fn fallocated_space_can_be_written_in_a_full_pool_whatever_the_index_held_of_it() {
    for order in 0..8 {
        let (syncs, writes_first, length) =
            (order & 1 == 1, order & 2 == 2, [MIB, 4 * MIB][order / 4]);
        let mut site = Site::new("evenodd", 6);
        site.put("file", if writes_first { 6 } else { 0 });
        if syncs {
            site.sync();
        }
        site.allocate("file", 0, length, Allocation::Reserve { keep_size: true }).unwrap();
        site.put("file", 6);
        site.fill_with_zeros();
        site.fill_with(1, |site, index| site.try_create(&format!("{index:0200}")).map(drop));
        (0..length).step_by(16 * BLOCK).for_each(|offset| site.write("file", offset, 16 * BLOCK));
        site.sync();
        site.verify();
    }
}

#[test]
fn df_shows_nothing_on_a_pool_that_refuses_a_block_also_after_a_remount() {
    let mut site = Site::sized("evenodd", &[340 << 20, 341 << 20, 343 << 20, 350 << 20, 360 << 20]);
    site.fill_with_zeros();
    site.remount();
    let status = site.pool.status();
    assert_eq!((status.space.available_bytes, status.obstacles.lack), (0, Some(Lack::Blocks)));
    site.delete("zeros");
    site.sync();
    assert_eq!(site.pool.status().obstacles.lack, None);
}

#[test]
fn the_list_of_damage_leaves_the_index_its_room() {
    let mut site = Site::new("evenodd", 10);
    site.fill("file", MIB);
    site.fill_with(1, |site, index| site.try_create(&format!("{index:0200}")).map(drop));
    site.rest();
    (0..10).for_each(|disk| _ = site.rot_files(disk, is_band));
    (0..10).for_each(|disk| site.fill_disk(disk));
    site.scrub();
    let status = site.pool.status();
    assert!(status.state == PoolState::Failed && status.has_unlisted_damage);
    assert!(!status.damaged_inodes.is_empty());
    site.resize("file0", 0);
    site.cut_power();
    site.open();
    site.delete_all();
    site.rest();
    site.scrub();
    assert_eq!(site.pool.status().state, PoolState::Healthy);
}

#[test]
fn a_stripe_larger_than_the_journal_is_overwritten_on_disks_that_others_have_filled() {
    let mut site = Site::sized("evenodd", &[8 << 20; 12]);
    site.put("file", 4 * MIB);
    site.fill_with_zeros();
    (0..12).for_each(|disk| site.fill_disk(disk));
    site.put("file", 4 * MIB);
    site.sync();
    site.assert_survives(&[0, 4]);
}

#[test]
fn a_full_index_marks_coarsely_what_an_absent_disk_misses() {
    let mut site = Site::sized("xor", &[32 << 20; 2]);
    site.fill_with_zeros();
    site.fill_with(1, |site, index| site.try_create(&format!("{index}")).map(drop));
    let zeros = site.inode("zeros");
    (0..2).for_each(|disk| site.fill_disk(disk));
    site.lose(&[1]);
    site.fill_with(1, |site, index| site.lengthen(&format!("{index}")));
    site.rest();
    for block in (0..4000).step_by(2) {
        site.fs.write(zeros, (block * BLOCK) as u64, &[9; BLOCK]).unwrap();
    }
    site.rest();
    let (_, marks) = site.pool.volume().layers().2.next_stale(BandId(5)).unwrap().unwrap();
    assert_eq!(Vec::from_iter(marks.values().map(|runs| runs.iter().count())), [1]);
    site.bring_back(&[1]);
    site.rest();
    site.lose(&[0]);
    assert_eq!(site.fs.read(zeros, 3998 * BLOCK as u64, BLOCK).unwrap(), [9; BLOCK][..]);
}

#[test]
fn a_lost_list_of_free_pages_costs_no_room() {
    let mut site = Site::usual();
    site.add_tagged("gone", 300, 3000);
    site.rest();
    (0..300).for_each(|index| site.delete(&format!("gone{index}")));
    site.sync();
    site.pool.volume().checkpoint().unwrap();
    let (used_bytes, page) =
        (site.pool.status().metadata_bytes, site.pool.volume().layers().0.free_list_page());
    for disk in site.holders() {
        site.drive(disk, |drive| drive.rot(FileId::Index, page * BLOCK as u64));
    }
    site.put("more", 0);
    site.rest();
    assert!(site.pool.status().metadata_bytes <= used_bytes + BLOCK as u64);
    site.assert_whole();
}

#[test]
fn added_disks_end_a_refusal() {
    let mut site = Site::new("xor", 2);
    site.fill_with_zeros();
    for _ in 0..2 {
        let new = site.new_disk(SMALL_DISK);
        site.pool.add(&site.path(new)).unwrap();
    }
    let status = site.pool.status();
    assert!(status.space.available_bytes > SMALL_DISK / 2 && status.obstacles.lack.is_none());
}

#[test]
fn no_band_is_packed_while_a_disk_is_absent() {
    let mut site = Site::new("evenodd", 6);
    let count = site.fill("file", 24 * KIB) as usize / (24 * KIB);
    (0..count).step_by(2).for_each(|index| site.delete(&format!("file{index}")));
    site.rest();
    site.lose(&[1]);
    let counts = site.cost(|site| _ = site.add_tagged("tagged", usize::MAX, 3000));
    assert_eq!(counts.bands.written_bytes, 0);
    site.bring_back(&[1]);
    assert_eq!(site.add_tagged("more", 100, 3000), 100);
}

/// Disk 4 is back with an old copy, and another has taken its place.
fn with_a_copy_too_many() -> Site {
    let mut site = Site::usual();
    site.lose(&[4]);
    site.put("more", 0);
    site.rest();
    site.bring_back(&[4]);
    site
}

#[track_caller]
fn assert_only_holders_have_copies(site: &Site) {
    for file in [FileId::Journal, FileId::Index] {
        let has_file = |&disk: &usize| site.drive(disk, |drive| drive.files.contains_key(&file));
        assert_eq!(Vec::from_iter((0..6).filter(has_file)), site.holders());
    }
    assert_eq!(site.holders().len(), 3);
}

#[test]
fn a_copy_whose_dropping_a_power_cut_interrupts_gives_its_room_back() {
    let site = with_a_copy_too_many();
    for moment in site.host.moments_of(|| assert!(site.pool.volume().tend_copies().unwrap())) {
        let mut cut = site.after_cut(&moment, Some(Loss::Everything));
        cut.open();
        cut.settle();
        assert_only_holders_have_copies(&cut);
        cut.verify();
    }
    assert_only_holders_have_copies(&site);
}

#[test]
fn a_copy_whose_disk_fails_while_it_is_dropped_gives_its_room_back() {
    let site = with_a_copy_too_many();
    site.pull(4);
    assert!(site.pool.volume().tend_copies().unwrap());
    site.settle();
    assert!(site.drive(4, |drive| drive.files.contains_key(&FileId::Index)));
    site.bring_back(&[4]);
    site.settle();
    assert_only_holders_have_copies(&site);
    site.assert_whole();
}
