//! Clones: copies that share blocks until one of them is written.

use super::site::*;
use crate::fs::{Allocation, in_snapshot};
use crate::meta::Table;
use crate::repair::JobRequest;
use crate::stripe::Audit;
use crate::volume::Sharing;

impl Site {
    fn copy(&mut self, from: &str, to: &str) {
        let (target, contents) = (self.try_create(to).unwrap(), self.files[from].clone());
        let copied = self.fs.copy((self.inode(from), 0), (target, 0), u64::MAX).unwrap();
        assert_eq!(copied, contents.len() as u64);
        self.files.insert(to.to_owned(), contents);
    }
}

#[test]
fn a_copy_reads_and_writes_no_data_and_keeps_its_holes() {
    let mut site = Site::new("evenodd", 6);
    site.put("file", 10 * STRIPE);
    site.write("file", 30 * STRIPE, STRIPE + 3000);
    (0..100).for_each(|index| site.put(&format!("small{index}"), 100 * index));
    let blocks = site.live_blocks();
    let cost = site.cost(|site| {
        site.copy("file", "copy");
        (0..100).for_each(|index| site.copy(&format!("small{index}"), &format!("copy{index}")));
        site.sync();
    });
    assert_eq!(cost.bands, Default::default());
    assert!(cost.journal.writes < 10, "clones share commits: {cost:?}");
    let [file, copy] = ["file", "copy"].map(|name| site.fs.attributes(site.inode(name)).unwrap());
    assert_eq!((copy.blocks, site.live_blocks()), (file.blocks, blocks));
    assert_eq!(site.fs.seek_hole(copy.inode, 0).unwrap(), 10 * STRIPE as u64);
    let bytes = blocks * BLOCK as u64;
    let sharing = Sharing { shared_bytes: bytes, saved_bytes: bytes };
    assert_eq!(site.pool.volume().sharing(), Ok(sharing));
    assert_eq!(site.pool.status().features, ["clones"]);
    site.assert_whole();
}

#[test]
fn writing_to_one_copy_changes_no_other_even_in_the_same_commit() {
    let mut site = Site::new("evenodd", 6);
    site.put("first", 4 * STRIPE);
    site.copy("first", "second");
    site.write("first", BLOCK, BLOCK);
    site.copy("second", "third");
    site.write("third", 2 * BLOCK, BLOCK);
    site.delete("second");
    site.verify();
    site.rest();
    site.run(JobRequest::Restripe { code: Some("star".to_owned()) });
    site.assert_whole();
    assert_eq!(site.live_blocks(), 4 * 16 + 2);

    ["first", "third"].into_iter().for_each(|name| site.delete(name));
    assert_eq!((site.live_blocks(), site.pool.status().features), (0, Vec::new()));
    assert_eq!(site.records_in(Table::Share) + site.records_in(Table::Released), 0);
}

#[test]
fn on_a_full_pool_only_a_files_last_copy_can_be_overwritten() {
    let mut site = Site::new("evenodd", 6);
    site.put("file", 8 * STRIPE);
    site.fill_up("filler");
    site.copy("file", "copy");
    for _ in ["before its commit", "and after"] {
        assert_eq!(errno(site.try_write("file", 0, 4 * STRIPE)), libc::ENOSPC);
        assert_eq!(errno(site.try_write("copy", 0, 4 * STRIPE)), libc::ENOSPC);
    }
    site.delete("file");
    let place = |site: &Site| site.pool.volume().address_of(site.inode("copy"), 5);
    let before = (site.live_blocks(), place(&site));
    site.write("copy", 0, 4 * STRIPE);
    assert_eq!((site.live_blocks(), place(&site)), before);
    assert_eq!(site.pool.volume().sharing().unwrap().shared_bytes, 4 * STRIPE as u64);
    site.assert_whole();
}

#[test]
fn files_in_very_many_pieces_are_cloned_and_freed_in_steps_that_fit_the_journal() {
    let mut site = Site::new("evenodd", 6);
    site.put("whole", 3000 * BLOCK);
    site.copy("whole", "pieces");
    let (pieces, mut contents) = (site.inode("pieces"), site.files["pieces"].to_vec());
    for offset in (0..3000).step_by(2).map(|block| block * BLOCK) {
        site.fs.allocate(pieces, offset as u64, BLOCK as u64, Allocation::PunchHole).unwrap();
        contents[offset..][..BLOCK].fill(0);
    }
    site.files.insert("pieces".to_owned(), contents.into());
    site.fill_up("filler");
    site.delete("filler");
    let kept = site.snapshot();
    site.copy("whole", "whole again");
    site.copy("pieces", "pieces again");
    site.remount();
    site.verify();
    ["whole", "whole again"].into_iter().for_each(|name| site.delete(name));
    site.assert_keeps(&kept);
    site.forget(&kept);
    assert_eq!(site.live_blocks(), 1500);
    site.assert_whole();
}

#[test]
fn clones_of_parts_and_of_the_whole_stay_within_the_room_that_they_were_promised() {
    let mut site = Site::sized("evenodd", &[LARGE_DISK; 6]);
    site.put("file", 400 * BLOCK);
    let (file, parts) = (site.inode("file"), site.try_create("parts").unwrap());
    site.rest();
    for offset in (0..400).step_by(2).map(|block| block * BLOCK as u64) {
        site.fs.copy((file, offset), (parts, offset), BLOCK as u64).unwrap();
    }
    (0..1000).for_each(|index| site.copy("file", &index.to_string()));
    let last_commit = site.cost(|site| site.sync()).journal.written_bytes / 3;
    assert!(last_commit <= site.pool.volume().layers().0.sizes().journal_bytes / 2);
}

#[test]
fn zeroing_much_that_is_shared_is_refused_on_a_full_pool_and_changes_nothing() {
    let mut site = Site::new("evenodd", 6);
    site.put("file", 2000 * BLOCK);
    site.copy("file", "copy");
    site.fill_up("filler");
    let how = Allocation::ZeroRange { keep_size: true };
    assert_eq!(errno(site.fs.allocate(site.inode("copy"), 0, 8 << 20, how)), libc::ENOSPC);
    site.verify();
}

#[test]
fn an_extent_that_a_snapshot_has_in_very_many_pieces_is_punched_in_steps() {
    let mut site = Site::new("evenodd", 6);
    site.put("file", 2000 * BLOCK);
    let kept = site.snapshot();
    (0..1000).for_each(|index| site.write("file", 2 * index * BLOCK, BLOCK));
    site.sync();
    site.run(JobRequest::Restripe { code: Some("star".to_owned()) });
    let steps = std::iter::successors(Some(0), |&from| {
        site.pool
            .volume()
            .punchable_until(site.inode("file"), &(from..2000))
            .ok()
            .filter(|&end| end < 2000)
    });
    assert!(steps.count() > 3);
    site.delete("file");
    site.remount();
    site.assert_keeps(&kept);
    site.forget(&kept);
    assert_eq!(site.live_blocks(), 0);
}

#[test]
fn a_writer_that_deletes_a_clone_in_every_commit_holds_up_no_job() {
    let mut site = Site::usual();
    let kept = site.snapshot();
    site.put("large", STRIPE);
    site.fs.delete_snapshot(kept.id).unwrap();
    let scrub = JobRequest::Scrub { limit_bytes_per_second: None, oldest_percent: None };
    site.repair.start(scrub).unwrap();
    let is_done = (0..200).any(|_| {
        site.copy("large", "copy");
        site.sync();
        site.delete("copy");
        site.sync();
        site.repair.step();
        site.repair.jobs().is_empty()
    });
    assert!(is_done, "{:?}", site.repair.jobs());
}

#[test]
fn cloning_a_huge_hole_under_a_snapshot_costs_only_what_the_file_has() {
    let mut site = Site::new("evenodd", 4);
    let [sparse, copy] = ["sparse", "copy"].map(|name| site.try_create(name).unwrap());
    let (middle, last) = (1 << 50, i64::MAX as u64 - 1);
    [middle, last].iter().for_each(|&at| site.fs.write(sparse, at, b"x").unwrap());
    site.fs.write(copy, 1 << 40, b"y").unwrap();
    let kept = in_snapshot(copy, site.snapshot().id);
    let ((), audit) = Audit::of(|| {
        assert_eq!(site.fs.copy((sparse, 0), (copy, 0), u64::MAX).unwrap(), last + 1);
        site.rest();
    });
    assert_eq!(audit.overdrafts, [""; 0]);
    assert!(site.records_in(Table::Extent) < 12);
    let byte = |file, offset| site.fs.read(file, offset, 1).unwrap()[0];
    assert_eq!([byte(copy, middle), byte(copy, last), byte(copy, 1 << 40)], *b"xx\0");
    assert_eq!([byte(kept, 1 << 40), byte(kept, 0)], *b"y\0");
}
