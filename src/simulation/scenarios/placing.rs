//! Where the blocks of files go that are written out of order, or side by side.

use super::site::*;
use crate::fs::Allocation;
use crate::stripe::Address;

impl Site {
    fn places(&self, name: &str, length: usize) -> Vec<Address> {
        let place = |block| self.pool.volume().address_of(self.inode(name), block as u64).unwrap();
        (0..length / BLOCK).map(place).collect()
    }

    fn count_runs(&self, name: &str) -> usize {
        self.places(name, self.files[name].len()).chunk_by(|a, b| a.plus(1) == *b).count()
    }
}

#[test]
fn preallocated_space_stays_where_it_was_put_and_is_written_once() {
    let mut site = Site::sized("evenodd", &[LARGE_DISK; 6]);
    site.put("file", 0);
    let how = Allocation::Reserve { keep_size: true };
    site.fs.allocate(site.inode("file"), 0, 16 * MIB as u64, how).unwrap();
    site.rest();
    let (before, mut pieces) = (site.places("file", 16 * MIB), Vec::from_iter(0..64));
    fastrand::Rng::with_seed(1).shuffle(&mut pieces);
    let counts = site.cost(|site| {
        for piece in pieces {
            site.write("file", piece * 256 * KIB, 256 * KIB);
            site.sync();
        }
        site.rest();
    });
    assert_eq!(site.places("file", 16 * MIB), before);
    assert_eq!((counts.bands.read_bytes, counts.bands.written_bytes), (0, 24 * MIB as u64));
    assert!(counts.journal.written_bytes < MIB as u64);
    site.assert_survives(&[0, 1]);
}

#[test]
fn a_cut_while_preallocated_space_is_filled_leaves_zeros_or_the_data() {
    let mut site = Site::new("evenodd", 6);
    site.put("file", 0);
    let how = Allocation::Reserve { keep_size: false };
    site.fs.allocate(site.inode("file"), 0, 4 * STRIPE as u64, how).unwrap();
    site.files.insert("file".into(), vec![0; 4 * STRIPE].into());
    site.rest();
    site.write("file", 3 * BLOCK, 3 * STRIPE);
    for (index, moment) in site.host.moments_of(|| site.sync()).iter().enumerate() {
        let mut copy = site.after_cut(moment, None);
        [index % 6, (index + 2) % 6].into_iter().for_each(|disk| copy.pull(disk));
        copy.open();
        let found = copy.read("file").unwrap();
        let mut blocks = found.chunks(BLOCK).zip(site.files["file"].chunks(BLOCK));
        assert!(blocks.all(|(found, new)| found == new || found == [0; BLOCK]));
    }
}

#[test]
fn appends_to_preallocated_space_stay_in_it() {
    let mut site = Site::sized("evenodd", &[LARGE_DISK; 6]);
    site.put("file", 0);
    let how = Allocation::Reserve { keep_size: true };
    site.fs.allocate(site.inode("file"), 0, 2 * MIB as u64, how).unwrap();
    site.rest();
    let before = site.places("file", 2 * MIB);
    for round in 0..20 {
        site.write("file", round * 50_000, 50_000);
        site.sync();
    }
    assert_eq!(site.places("file", 2 * MIB), before);
}

#[test]
fn files_that_grow_side_by_side_get_long_runs_for_under_three_times_their_size() {
    for (piece, rounds) in [(16 * KIB, 200), (50_000, 80), (256 * KIB, 20)] {
        let mut site = Site::sized("evenodd", &[4 << 30; 6]);
        let names = Vec::from_iter((0..8).map(|index| format!("log{index}")));
        let counts = site.cost(|site| {
            for round in 0..rounds {
                names.iter().for_each(|name| site.write(name, round * piece, piece));
                site.sync();
            }
            site.rest();
        });
        let most_runs = names.iter().map(|name| site.count_runs(name)).max().unwrap();
        let (written, size) = (counts.total().written_bytes, (8 * piece * rounds) as u64);
        assert!(
            most_runs <= 8 && written < 3 * size,
            "{piece}: {most_runs} runs, {written} for {size}"
        );
        let ledger = site.pool.volume().ledger();
        assert!(ledger.capacity_blocks - ledger.live_blocks - ledger.whole_free_blocks < 64);
        site.assert_survives(&[2, 3]);
    }
}

#[test]
fn windows_cost_a_pool_none_of_its_room() {
    let when_new = Site::new("evenodd", 6).fill_with_zeros();
    let mut site = Site::new("evenodd", 6);
    for round in 0..5 {
        (0..20).for_each(|index| site.write(&format!("log{index}"), round * STRIPE, STRIPE));
        site.sync();
    }
    assert!(site.fill_with_zeros() + 100 * STRIPE as u64 >= when_new - STRIPE as u64);
    site.verify();
}
