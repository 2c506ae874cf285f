//! What the scenarios cannot see from outside.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::{Compression, TOTALS};
use crate::disk::sim::SimHost;
use crate::fs::{Filesystem, InodeId, Kind, NewInode, Owner, ROOT};
use crate::meta::Records;
use crate::pool::{CreateOptions, Options, Pool};
use crate::runs::Runs;
use crate::volume::extents::EXTENT_BYTES;
use crate::volume::group::Group;
use crate::volume::{BLOCK_BYTES, Volume};

struct Bench {
    host: Arc<SimHost>,
    pool: Arc<Pool>,
    fs: Filesystem,
}

/// Bytes that shrink to about a quarter.
fn text(seed: u64, blocks: usize) -> Vec<u8> {
    let mut rng = fastrand::Rng::with_seed(seed);
    Vec::from_iter((0..blocks * BLOCK_BYTES).map(|_| rng.u8(b'a'..b'e')))
}

impl Bench {
    fn new(setting: Compression) -> Bench {
        let host = SimHost::new(1);
        let homes = [(); 3].map(|()| SimHost::home(host.add_drive(64 << 20)));
        Pool::create(host.clone(), &homes, &CreateOptions::new("xor".parse().unwrap())).unwrap();
        let bench = Bench::open(host);
        bench.volume().set_compression(setting).unwrap();
        bench
    }

    fn open(host: Arc<SimHost>) -> Bench {
        let pool = Pool::open(host.clone(), &[0, 1, 2].map(SimHost::home), Options::default());
        let pool = pool.unwrap();
        Bench { host, fs: Filesystem::open(pool.volume().clone()).unwrap(), pool }
    }

    fn reopen(self) -> Bench {
        self.pool.close().unwrap();
        Bench::open(self.host.copy())
    }

    fn volume(&self) -> &Volume {
        self.pool.volume()
    }

    fn put(&self, name: &str, bytes: &[u8]) -> InodeId {
        let new = NewInode::new(Kind::File, 0o644, Owner::default());
        let file = self.fs.create(ROOT, name.as_ref(), new).unwrap().inode;
        self.write(file, 0, bytes);
        self.fs.sync().unwrap();
        file
    }

    fn write(&self, file: InodeId, block: usize, bytes: &[u8]) {
        self.fs.write(file, (block * BLOCK_BYTES) as u64, bytes).unwrap();
    }

    fn freeze(&self) -> Arc<Group> {
        let pending = &self.volume().pending;
        pending.freeze(pending.newest().unwrap()).unwrap()
    }
}

#[test]
fn a_cached_chunks_numbers_are_not_used_again_even_if_the_totals_were_unreadable() {
    for is_readable in [true, false] {
        let bench = Bench::new(Compression::Zstd(1));
        let old = bench.put("old", &text(1, 32));
        let totals = bench.volume().store.get(TOTALS).unwrap();
        let save = |bench: &Bench, value| {
            bench.volume().lock().unwrap().save([(TOTALS, value)].into()).unwrap()
        };
        if !is_readable {
            save(&bench, Some(vec![0xff].into()));
        }
        let bench = bench.reopen();
        save(&bench, totals);
        assert!(bench.fs.read(old, 0, usize::MAX).unwrap() == text(1, 32));
        bench.fs.unlink(ROOT, "old".as_ref()).unwrap();
        bench.fs.sync().unwrap();
        while bench.volume().free_shared().unwrap() {}
        assert_eq!(bench.volume().store.get(TOTALS), Ok(None));
        let new = bench.put("new", &text(2, 32));
        assert!(bench.fs.read(new, 0, usize::MAX).unwrap() == text(2, 32));
    }
}

#[test]
fn lookups_that_a_commit_came_between_leave_an_overwrite_of_plain_blocks_plain() {
    let bench = Bench::new(Compression::Off);
    let (volume, file) = (bench.volume(), bench.put("file", &text(1, 32)));
    bench.fs.take_snapshot(bench.fs.new_label("kept", None)).unwrap();
    volume.set_compression(Compression::Zstd(1)).unwrap();
    bench.write(file, 0, &text(2, 32));
    let (group, version) = (bench.freeze(), volume.store.version());
    let chosen = || volume.compressible(file, &group.files[&file], version).unwrap();
    assert_eq!(chosen(), Runs::from(0..32));
    volume.lock().unwrap().save([(TOTALS, None)].into()).unwrap();
    assert!(chosen().is_empty());
}

#[test]
fn a_write_reserves_a_record_for_each_packed_extent_that_it_replaces() {
    let [whole, cut] = [0, 32].map(|cuts| {
        let bench = Bench::new(Compression::Zstd(1));
        let file = bench.put("file", &text(1, 64));
        (0..cuts).for_each(|index| bench.write(file, 2 * index, &text(2, 1)));
        bench.fs.sync().unwrap();
        bench.write(file, 0, &text(3, 64));
        bench.freeze().record_bytes
    });
    assert_eq!(cut - whole, 31 * EXTENT_BYTES);
}

#[test]
fn what_is_read_ahead_is_what_the_read_will_fetch() {
    let bench = Bench::new(Compression::Zstd(1));
    let file = bench.put("file", &text(1, 4 * 32));
    bench.write(file, 100, &text(2, 1));
    let mut bench = bench.reopen();
    for blocks in [0..128, 0..1, 31..33, 40..64, 99..102, 100..101] {
        let volume = bench.volume();
        let spans = volume.spans_behind(&volume.locate(file, blocks.clone()).unwrap()).unwrap();
        let each = spans.iter().flat_map(|span| (0..span.blocks).map(|at| span.start.plus(at)));
        let ahead = BTreeSet::from_iter(each);
        assert!(blocks.clone().all(|at| ahead.contains(&volume.address_of(file, at).unwrap())));

        bench.host.take_counts();
        let mut out = vec![0; blocks.clone().count() * BLOCK_BYTES];
        volume.read(file, blocks.start, &mut out).unwrap();
        // A long read goes through the parity that lies between its blocks.
        if blocks.end - blocks.start < 32 {
            let read_bytes = bench.host.take_counts().bands.read_bytes as usize;
            assert_eq!(ahead.len() * BLOCK_BYTES, read_bytes, "{blocks:?}");
        } else {
            let ledger = volume.ledger();
            assert_eq!(ahead.len() as u64, ledger.live_blocks - ledger.garbage_blocks);
        }
        bench = bench.reopen();
    }
}
