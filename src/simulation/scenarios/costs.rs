//! What reads, writes and doing nothing cost in I/O.

use std::time::Duration;

use super::site::*;
use crate::code::Code;
use crate::disk::sim::SimHost;
use crate::error::Error;
use crate::pool::CreateOptions;

fn stripe_bytes(code: &Code) -> usize {
    code.data_cells().len() * BLOCK
}

fn with_full_stripes(name: &str, disks: usize, stripes: usize) -> (Site, std::sync::Arc<Code>) {
    let code = Code::get(&name.parse().unwrap(), disks).unwrap();
    let mut site = Site::sized(name, &vec![LARGE_DISK; disks]);
    site.put("file", stripes * stripe_bytes(&code));
    site.rest();
    (site, code)
}

/// The blocks of band files that an overwrite of one block reads and writes.
fn overwrite_cost(site: &mut Site, block: usize) -> (usize, usize) {
    let cost = site.cost(|site| {
        site.write("file", block * BLOCK, BLOCK);
        site.pool.volume().checkpoint().unwrap();
    });
    (cost.bands.read_bytes as usize / BLOCK, cost.bands.written_bytes as usize / BLOCK)
}

#[test]
fn full_stripes_are_written_once_with_no_reads() {
    for (name, disks) in CODES {
        let (mut site, code) = with_full_stripes(name, disks, 1);
        let cost = site.cost(|site| {
            site.put("more", 20 * stripe_bytes(&code));
            site.rest();
        });
        assert_eq!(cost.bands.reads + cost.journal.reads, 0, "{name}");
        assert_eq!(cost.bands.written_bytes as usize, 20 * code.rows() * disks * BLOCK, "{name}");
        assert!(cost.bands.writes as usize <= 2 * disks, "{name}: {cost:?}");
        assert!(cost.journal.written_bytes as usize <= 4 * 3 * BLOCK, "{name}: {cost:?}");
    }
}

#[test]
fn a_small_overwrite_touches_its_block_and_its_parity_alone() {
    for (name, disks) in CODES {
        let (mut site, code) = with_full_stripes(name, disks, 1);
        for (block, &cell) in code.data_cells().iter().enumerate() {
            let touched = 1 + code.touched_parity(cell).len();
            // Where a stripe has few data blocks, encoding it anew reads less.
            let reads = touched.min(code.data_cells().len() - 1);
            assert_eq!(overwrite_cost(&mut site, block), (reads, touched), "{name}, block {block}");
        }
        site.assert_whole();
    }
}

#[test]
fn superparity_costs_a_write_only_when_it_is_live() {
    for (live_superparity, blocks) in [(false, 3), (true, 4)] {
        let options = CreateOptions { live_superparity, ..creation("grid:3x3") };
        let mut site = Site::on(SimHost::new(1), &options, &[SMALL_DISK; 16]);
        site.put("file", 9 * BLOCK);
        site.rest();
        assert_eq!(overwrite_cost(&mut site, 4), (blocks, blocks));
    }
}

#[test]
fn small_files_share_stripes_even_when_each_is_synced() {
    let mut site = Site::new("evenodd", 6);
    for index in 0..64 {
        site.put(&format!("file{index}"), BLOCK);
        site.sync();
    }
    let ledger = site.pool.volume().ledger();
    assert_eq!(ledger.capacity_blocks - ledger.whole_free_blocks, 64);
    site.assert_whole();
}

#[test]
fn a_healthy_read_reads_only_its_blocks() {
    let (mut site, _) = with_full_stripes("evenodd", 6, 16);
    let inode = site.inode("file");
    let cost = site.cost(|site| drop(site.fs.read(inode, 21 * BLOCK as u64, BLOCK).unwrap()));
    assert_eq!((cost.total().reads, cost.total().read_bytes), (1, BLOCK as u64));
    assert_eq!(site.cost(|site| site.verify()).bands.read_bytes as usize, 16 * STRIPE);
}

#[test]
fn a_degraded_read_reads_only_what_it_needs() {
    // The blocks in the shortest equation, beside the lost one.
    for (name, disks, needed) in [("evenodd", 6, 4), ("rdp", 8, 6), ("grid:3x3", 15, 3)] {
        let (mut site, code) = with_full_stripes(name, disks, 8);
        let (inode, lost) = (site.inode("file"), site.seat("file", 0));
        site.lose(&[site.spot(&lost).disk]);
        for block in 0..code.data_cells().len() {
            let is_lost = site.seat("file", block as u64).column() == lost.column();
            let read = |site: &mut Site| {
                let found = site.fs.read(inode, (block * BLOCK) as u64, BLOCK).unwrap();
                assert!(found == site.files["file"][block * BLOCK..][..BLOCK]);
            };
            let blocks = site.cost(read).bands.read_bytes as usize / BLOCK;
            assert!(blocks <= if is_lost { needed } else { 1 }, "{name}, block {block}: {blocks}");
        }
        let whole = site.cost(|site| site.verify()).bands.read_bytes as usize;
        assert!(whole <= site.files["file"].len() * 5 / 4, "{name}: {whole}");
        assert!(site.pool.status().io.degraded_reads > 0);
    }
}

#[test]
fn an_idle_pool_makes_no_calls() {
    for (name, disks, lost) in [("evenodd", 6, &[][..]), ("evenodd", 6, &[0]), ("grid:2x2", 9, &[])]
    {
        let mut site = Site::new(name, disks).stocked();
        site.lose(lost);
        site.work();
        site.delete("tiny");
        site.rest();
        site.host.take_counts();
        for _ in 0..200 {
            site.host.advance(Duration::from_secs(600));
            site.beat();
        }
        for disk in 0..disks {
            assert_eq!(site.drive(disk, |drive| drive.counts.calls), 0, "{name}, disk {disk}");
        }
    }
}

#[test]
fn a_read_only_mount_changes_nothing_even_with_a_journal_to_replay_and_rot_to_heal() {
    let mut site = Site::usual();
    site.work();
    site.rot(&site.seat("large", 20));
    site.cut_power();
    site.pull(0);
    let cost = site.cost(|site| {
        site.open_with(read_only()).unwrap();
        site.verify();
        assert_eq!(site.try_write("large", 0, 1).unwrap_err().errno(), libc::EROFS);
        assert_eq!(site.pool.volume().checkpoint(), Err(Error::ReadOnly));
        site.plug(&[0]);
        site.settle();
        site.verify();
        site.close();
    });
    assert_eq!((cost.changes, cost.flushes), (0, 0));
}

#[test]
fn a_mount_after_a_crash_reads_no_more_in_a_larger_pool() {
    let [small, large] = [1, 32].map(|files| {
        let mut site = Site::sized("evenodd", &[LARGE_DISK; 6]);
        for index in 0..files {
            let inode = site.try_create(&format!("file{index}")).unwrap();
            let how = crate::fs::Allocation::Reserve { keep_size: false };
            site.fs.allocate(inode, 0, 8 << 20, how).unwrap();
        }
        site = site.stocked();
        site.work();
        site.cut_power();
        site.cost(Site::open)
    });
    assert_eq!(large.bands.reads, 0);
    assert_eq!(large.journal.read_bytes, small.journal.read_bytes);
    assert!(large.index.read_bytes <= small.index.read_bytes + 128 * KIB as u64, "{large:?}");
}
