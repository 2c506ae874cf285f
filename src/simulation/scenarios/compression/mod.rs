//! Compression: what it costs, what it gives back, and what goes wrong with it.

mod jobs;

use super::site::*;
use crate::fs::{self, Allocation, in_snapshot};
use crate::meta::Table;
use crate::repair::{JobKind, JobRequest};
use crate::volume::Compression;

const CHUNK: usize = 32 * BLOCK;
const RESTRIPE: JobRequest = JobRequest::Restripe { code: None };

fn compressing() -> Site {
    let site = Site::new("evenodd", 6);
    site.set(Compression::Zstd(1));
    site
}

impl Site {
    pub fn set(&self, setting: Compression) {
        self.pool.volume().set_compression(setting).unwrap();
    }

    /// Writes bytes that shrink to a little over a quarter.
    fn try_write_text(&mut self, name: &str, offset: usize, length: usize) -> fs::Result<()> {
        self.try_write_shaped(name, offset, length, |text| {
            text.iter_mut().for_each(|byte| *byte = b'a' + *byte % 4);
        })
    }

    #[track_caller]
    pub fn write_text(&mut self, name: &str, offset: usize, length: usize) {
        self.try_write_text(name, offset, length).unwrap();
    }

    /// The blocks that are in chunks, and those that the chunks take, once the pool is at rest.
    pub fn chunk_blocks(&self) -> (u64, u64) {
        self.rest();
        let found = self.pool.status().compressed.unwrap();
        (found.data_bytes / BLOCK as u64, found.stored_bytes / BLOCK as u64)
    }
}

#[test]
fn text_shrinks_small_files_share_chunks_and_noise_costs_what_it_did() {
    let mut site = compressing();
    site.write_text("long", 0, 8 * CHUNK);
    (0..96).for_each(|index| site.write_text(&index.to_string(), 0, 3000));
    let (data, stored) = site.chunk_blocks();
    assert_eq!((data, site.live_blocks()), (8 * 32 + 96, stored));
    assert!(stored < data * 2 / 5, "{stored}");
    // One for each file and each chunk, and for a chunk that crosses the end of a band.
    assert!(site.records_in(Table::Extent) <= 1 + 96 + 11 + 1);
    site.assert_whole();

    let [plain, tried] = [Site::new("evenodd", 6), compressing()].map(|mut site| {
        let cost = site.cost(|site| {
            site.put("noise", 8 * CHUNK);
            site.sync();
        });
        (cost.bands, cost.journal, site.chunk_blocks())
    });
    assert_eq!(plain, tried);
}

#[test]
fn a_small_read_fetches_one_chunk_and_its_neighbours_fetch_nothing() {
    let mut site = compressing();
    site.write_text("file", 0, 8 * CHUNK);
    site.remount();
    let mut read_bytes = |blocks: std::ops::Range<usize>| {
        let cost = site.cost(|site| {
            for offset in blocks.map(|block| block * BLOCK) {
                let found = site.fs.read(site.inode("file"), offset as u64, BLOCK).unwrap();
                assert!(found == site.files["file"][offset..][..BLOCK]);
            }
        });
        cost.bands.read_bytes as usize
    };
    assert!((CHUNK / 4..CHUNK / 2).contains(&read_bytes(70..71)));
    assert_eq!(read_bytes(64..96), 0);
}

#[test]
fn a_small_overwrite_stores_one_plain_block_which_then_takes_delta_updates() {
    let mut site = compressing();
    site.write_text("file", 0, 8 * CHUNK);
    let before = site.live_blocks();
    let cost = site.cost(|site| {
        site.write_text("file", 70 * BLOCK, BLOCK);
        site.sync();
    });
    assert!(cost.bands.written_bytes + cost.bands.read_bytes <= 8 * BLOCK as u64, "{cost:?}");
    assert_eq!((site.live_blocks(), site.chunk_blocks().0), (before + 1, 255));
    let place = |site: &Site| site.pool.volume().address_of(site.inode("file"), 70);
    let first_place = place(&site);
    site.write_text("file", 70 * BLOCK, BLOCK);
    site.write_text("file", 8 * CHUNK, 2 * BLOCK);
    assert_eq!((site.live_blocks(), place(&site)), (before + 3, first_place));
    site.assert_whole();
}

#[test]
fn half_dead_chunks_give_their_space_back_whoever_holds_the_rest() {
    let mut site = compressing();
    (0..256).for_each(|index| site.write_text(&index.to_string(), 0, BLOCK));
    let (before, clone) = (site.live_blocks(), site.try_create("clone").unwrap());
    site.fs.copy((site.inode("0"), 0), (clone, 0), u64::MAX).unwrap();
    site.files.insert("clone".to_owned(), site.files["0"].clone());
    (0..256).filter(|index| index % 4 != 0).for_each(|index| site.delete(&index.to_string()));
    let kept = site.snapshot();
    (0..256).step_by(8).for_each(|index| site.delete(&index.to_string()));
    site.sync();
    site.cut_power();
    site.open();
    assert_eq!(site.chunk_blocks().0, 64);
    assert!(site.live_blocks() <= before / 3, "{} of {before}", site.live_blocks());
    site.remount();
    site.assert_keeps(&kept);
    site.assert_whole();
}

#[test]
fn a_snapshot_is_said_to_hold_what_its_chunks_take() {
    let mut site = compressing();
    site.write_text("gone", 0, 4 * CHUNK);
    site.write_text("stays", 0, CHUNK);
    let kept = site.snapshot();
    site.delete("gone");
    site.write_text("stays", 0, BLOCK);
    let (before, said) = (site.live_blocks(), site.pool.volume().bytes_only_in(kept.id).unwrap());
    site.forget(&kept);
    assert_eq!(said, (before - site.live_blocks()) * BLOCK as u64);
    assert!((CHUNK..2 * CHUNK).contains(&(said as usize)));
}

#[test]
fn a_full_pool_refuses_to_overwrite_only_what_is_compressed_and_gets_dead_blocks_back() {
    let mut site = compressing();
    let reserved = site.try_create("reserved").unwrap();
    let how = Allocation::Reserve { keep_size: true };
    site.fs.allocate(reserved, 0, 2 * CHUNK as u64, how).unwrap();
    site.sync();
    site.write_text("reserved", 0, 2 * CHUNK);
    (0..512).for_each(|index| site.write_text(&index.to_string(), 0, BLOCK));
    assert_eq!(site.chunk_blocks().0, 512);
    site.fill_up("filler");
    assert_eq!(errno(site.try_write_text("0", 0, BLOCK)), libc::ENOSPC);
    site.write_text("reserved", 0, 2 * CHUNK);
    // No chunk dies whole, and no job has had a turn.
    (0..512).filter(|index| index % 8 != 0).for_each(|index| site.delete(&index.to_string()));
    site.put("new", 2 * CHUNK);
    site.remount();
    site.verify();
}

#[test]
fn a_restripe_brings_snapshots_and_clones_to_the_setting_and_unshares_nothing() {
    let mut site = Site::new("evenodd", 6);
    site.write_text("file", 0, 20 * CHUNK);
    site.write_text("old", 0, 4 * CHUNK);
    site.put("noise", CHUNK);
    let (clone, reserved) = (site.try_create("clone").unwrap(), site.try_create("room").unwrap());
    site.fs.allocate(reserved, 0, CHUNK as u64, Allocation::Reserve { keep_size: true }).unwrap();
    site.fs.copy((site.inode("file"), 0), (clone, 0), u64::MAX).unwrap();
    site.files.insert("clone".to_owned(), site.files["file"].clone());
    let kept = site.snapshot();
    site.delete("old");
    let (plain_blocks, sharing) = (site.live_blocks(), site.pool.volume().sharing());

    let mut sizes = Vec::new();
    for setting in [Compression::Zstd(1), Compression::Zstd(16), Compression::Off] {
        site.set(setting);
        site.repair.start(RESTRIPE).unwrap();
        site.repair.step();
        site.cut_power();
        site.open();
        let (data, stored) = site.chunk_blocks();
        assert_eq!(site.repair.outcome(JobKind::Restripe).unwrap().failure, None);
        assert_eq!(data, if setting == Compression::Off { 0 } else { 24 * 32 });
        assert_eq!(site.live_blocks(), plain_blocks - data + stored);
        assert_eq!(site.pool.volume().sharing(), sharing);
        site.remount();
        site.assert_keeps(&kept);
        site.verify();
        sizes.push(stored);
    }
    assert!(sizes[1] < sizes[0], "{sizes:?}");
    assert_eq!(site.pool.status().features, ["snapshots", "clones"]);
    assert_eq!(site.records_in(Table::Chunk), 0);
}

#[test]
fn a_restripe_that_has_no_room_to_expand_says_so_and_keeps_the_flag() {
    let mut site = compressing();
    site.write_text("file", 0, 8 * CHUNK);
    site.fill_up("filler");
    site.set(Compression::Off);
    site.repair.start(RESTRIPE).unwrap();
    site.settle();
    assert!(site.repair.outcome(JobKind::Restripe).unwrap().failure.unwrap().contains("no room"));
    assert_eq!(site.pool.status().features, ["compression"]);
    site.delete("filler");
    site.run(RESTRIPE);
    assert!(site.pool.status().features.is_empty());
    site.verify();
}

#[test]
fn a_lost_block_loses_its_chunk_and_every_file_in_that_is_named() {
    let mut site = compressing();
    ["a", "b"].into_iter().for_each(|name| site.write_text(name, 0, 10 * BLOCK));
    site.sync();
    site.write_text("sound", 0, CHUNK);
    let (a, b, clone) = (site.inode("a"), site.inode("b"), site.try_create("clone").unwrap());
    site.fs.copy((a, 0), (clone, 0), u64::MAX).unwrap();
    let kept = site.snapshot();
    site.delete("b");
    site.remount();
    let seat = site.seat("a", 0);
    for (column, row) in [0, 4, 5].into_iter().flat_map(|at| (0..4).map(move |row| (at, row))) {
        site.rot(&seat.at((seat.column() + column) % 6, row));
    }
    site.rot(&seat.at((seat.column() + 1) % 6, 0));
    assert!(site.scrub().lost_blocks > 0);
    assert_eq!([errno(site.read("a")), errno(site.read("clone"))], [libc::EIO; 2]);
    assert!(site.read("sound").unwrap() == site.files["sound"]);
    let owners = site.pool.status().damaged_inodes;
    let in_kept = [a, b, clone].map(|file| in_snapshot(file, kept.id));
    let harmed = site.pool.volume().files_harmed_by(&owners, 100).unwrap();
    assert_eq!(harmed, [&[a, clone][..], &in_kept].concat());

    site.set(Compression::Off);
    site.repair.start(RESTRIPE).unwrap();
    site.settle();
    let failure = site.repair.outcome(JobKind::Restripe).unwrap().failure;
    assert!(failure.unwrap().contains("cannot be read"));
    ["a", "clone"].into_iter().for_each(|name| site.delete(name));
    site.forget(&kept);
    assert!(site.pool.status().features.is_empty());
    site.assert_whole();
}
