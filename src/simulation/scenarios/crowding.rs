//! Metadata that outgrows its room. The pool must still delete, and still mount.

use super::site::*;
use crate::disk::FileId;
use crate::fs::{self, Allocation, ROOT, RenameMode};

/// Repeats a change until the pool refuses it. Returns how many it took.
fn until_refused(
    site: &mut Site,
    most: usize,
    change: impl Fn(&mut Site, usize) -> fs::Result<()>,
) -> usize {
    let is_taken = |&index: &usize| {
        site.pool.volume().tick().unwrap();
        change(site, index).inspect_err(|error| assert_eq!(error.errno(), libc::ENOSPC)).is_ok()
    };
    (0..most).take_while(is_taken).count()
}

fn punch(site: &Site, block: usize) -> fs::Result<()> {
    let offset = (block * BLOCK) as u64;
    site.fs.allocate(site.inode("zeros"), offset, BLOCK as u64, Allocation::PunchHole)
}

#[track_caller]
fn assert_mounts_and_deletes(site: &mut Site, name: &str) {
    site.sync();
    site.cut_power();
    site.open();
    site.delete(name);
    site.rest();
    site.verify();
}

#[test]
fn appends_to_tiny_files_cannot_outgrow_a_full_index() {
    let mut site = Site::new("evenodd", 6);
    (0..1500).for_each(|index| site.put(&format!("log{index}"), 10));
    site.fill_with_zeros();
    let append = |site: &mut Site, index| site.try_write(&format!("log{index}"), 10, 1400);
    assert!((1..1500).contains(&until_refused(&mut site, 1500, append)));
    assert_mounts_and_deletes(&mut site, "zeros");
    site.put("again", MIB);
}

#[test]
fn longer_names_cannot_outgrow_a_full_index() {
    let mut site = Site::new("evenodd", 6);
    (0..4000).for_each(|index| site.put(&format!("{index}"), 0));
    site.fill_with_zeros();
    let lengthen = |site: &mut Site, index| {
        let (old, new) = (format!("{index}"), format!("{index:0255}"));
        site.fs.rename(ROOT, old.as_ref(), ROOT, new.as_ref(), RenameMode::NoReplace)?;
        let contents = site.files.remove(&old).unwrap();
        site.files.insert(new, contents);
        Ok(())
    };
    assert!((1..4000).contains(&until_refused(&mut site, 4000, lengthen)));
    assert_mounts_and_deletes(&mut site, "zeros");
}

#[test]
fn punched_holes_cannot_outgrow_a_full_index() {
    let mut site = Site::sized("xor", &[SMALL_DISK; 16]);
    let most = site.fill_with_zeros() as usize / BLOCK / 2;
    assert!((1..most).contains(&until_refused(&mut site, most, |site, at| punch(site, 2 * at))));
    assert_mounts_and_deletes(&mut site, "zeros");
}

#[test]
fn accepted_records_reach_the_index_though_the_disks_fill() {
    let mut site = Site::usual();
    // Just under half of the journal, and a group that is still open.
    for index in 0..100 {
        site.put(&format!("small{index}"), 1400);
        if index % 25 == 24 && index < 75 {
            site.sync();
        }
    }
    (0..6).for_each(|disk| site.fill_disk(disk));
    assert_mounts_and_deletes(&mut site, "large");
}

#[test]
fn the_reserve_of_disks_that_others_have_filled_is_not_used_up() {
    let mut site = Site::new("evenodd", 6);
    (0..1500).for_each(|index| site.put(&format!("log{index}"), 10));
    site.rest();
    (0..6).for_each(|disk| site.fill_disk(disk));
    let append = |site: &mut Site, index| site.try_write(&format!("log{index}"), 10, 1400);
    assert!((1..1500).contains(&until_refused(&mut site, 1500, append)));
    assert_mounts_and_deletes(&mut site, "log0");
}

#[test]
fn writes_into_many_gaps_fit_a_journal_that_cannot_grow() {
    let mut site = Site::new("evenodd", 12);
    let blocks = site.fill_with_zeros() as usize / BLOCK;
    let width = site.seat("zeros", 0).band.blocks_per_stripe() as usize;
    (0..blocks).step_by(width).for_each(|block| punch(&site, block).unwrap());
    site.rest();
    let gaps = blocks / width;
    assert_eq!(site.try_write("new", 0, gaps * BLOCK).unwrap_err().errno(), libc::ENOSPC);
    for index in 0..gaps / 8 {
        site.write("new", index * 8 * BLOCK, 8 * BLOCK);
    }
    (0..12).for_each(|disk| site.fill_disk(disk));
    assert_mounts_and_deletes(&mut site, "zeros");
}

/// A crashed pool on full disks, whose index has no page to spare.
pub fn without_room_to_recover(journal_has_holes: bool) -> Site {
    let mut site = Site::usual();
    (0..40).for_each(|index| site.put(&format!("small{index}"), 1400));
    site.sync();
    let sizes = site.pool.volume().layers().0.sizes();
    site.cut_power();
    // As after a copy of the disks that left out the holes, onto ones with nothing to spare.
    for disk in 0..6 {
        site.drive(disk, |drive| {
            let index = drive.files.get_mut(&FileId::Index);
            index.into_iter().for_each(|file| file.truncate(sizes.index_file_bytes));
            if let Some(file) = drive.files.get_mut(&FileId::Journal).filter(|_| journal_has_holes)
            {
                file.truncate(file.written_offsets().last().unwrap() + BLOCK as u64);
                file.set_length(sizes.journal_bytes);
                file.flush();
            }
        });
        site.fill_disk(disk);
    }
    site
}

#[test]
fn an_index_with_no_room_to_recover_borrows_from_the_journal() {
    let mut site = without_room_to_recover(false);
    for moment in site.host.clone().moments_of(|| site.open()) {
        let mut site = site.after_cut(&moment, None);
        site.open();
        site.verify();
    }
    assert_eq!(site.holders().len(), 3);
    assert_mounts_and_deletes(&mut site, "large");
    (0..6).for_each(|disk| site.drive(disk, |drive| drive.foreign_bytes = 0));
    site.put("again", MIB);
    site.rest();
    site.assert_whole();
}

#[test]
fn an_index_with_no_room_to_recover_keeps_copies_of_unequal_length() {
    let mut site = without_room_to_recover(false);
    let has_index = |&disk: &usize| site.image(disk).contains_key(&FileId::Index);
    site.drive((0..6).find(has_index).unwrap(), |drive| {
        let index = drive.files.get_mut(&FileId::Index).unwrap();
        index.allocate(index.length_bytes() + MIB as u64);
        index.flush();
        drive.foreign_bytes -= MIB as u64;
    });
    site.open();
    assert_eq!(site.holders().len(), 3);
    site.verify();
}

#[test]
fn a_pool_that_has_no_room_to_recover_mounts_read_only() {
    let mut site = without_room_to_recover(true);
    site.open_with(Default::default()).unwrap();
    assert!(!site.pool.volume().may_write() && site.pool.warnings().concat().contains("no room"));
    site.verify();
    site.close();
    (0..6).for_each(|disk| site.drive(disk, |drive| drive.foreign_bytes = 0));
    site.open();
    site.settle();
    site.assert_whole();
}

#[test]
fn a_tail_that_outgrows_the_index_after_an_overwrite_has_its_block() {
    let mut site = Site::new("evenodd", 6);
    site.put("file", 20 * BLOCK + 10);
    site.put("other", 0);
    site.rest();
    site.fill_with_zeros();
    let starts_stripe = |&block: &u64| site.seat("zeros", block).cell == 0;
    let offset = (1000..).find(starts_stripe).unwrap() * BLOCK as u64;
    site.fs.allocate(site.inode("zeros"), offset, STRIPE as u64, Allocation::PunchHole).unwrap();
    site.rest();
    site.write("file", 0, 20 * BLOCK + 10);
    site.write("file", 20 * BLOCK + 10, 2000);
    assert_eq!(site.try_write("other", 0, STRIPE).unwrap_err().errno(), libc::ENOSPC);
    (0..6).for_each(|disk| site.fill_disk(disk));
    assert_mounts_and_deletes(&mut site, "zeros");
}

#[test]
fn an_index_with_holes_on_a_full_disk_does_not_keep_a_crashed_pool_read_only() {
    let mut site = Site::usual();
    for _ in 0..3 {
        site.work();
        site.rest();
    }
    site.put("late", 100);
    site.sync();
    let (holder, bytes) = (site.holders()[0], site.store().sizes().index_file_bytes);
    site.cut_power();
    site.drive(holder, |drive| {
        let index = drive.files.get_mut(&FileId::Index).unwrap();
        index.truncate(0);
        index.set_length(bytes);
        index.flush();
    });
    site.fill_disk(holder);
    site.open();
    assert!(site.pool.volume().may_write(), "{:?}", site.pool.warnings());
    site.settle();
    assert_eq!(site.holders().len(), 3);
    site.verify();
}
