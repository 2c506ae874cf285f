//! Readers, writers, snapshots, commits, repair and a flapping disk, each on a thread of its own.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread;
use std::time::Duration;

use bytes::Bytes;
use fastrand::Rng;
use parking_lot::Mutex;

use super::hangs::{settle_until_healthy, with_workers};
use super::site::*;
use crate::fs::{InodeId, in_snapshot};
use crate::repair::{JobRequest, Step};
use crate::volume::SnapshotId;

const BLOCKS: usize = 96;
const MOST_SNAPSHOTS: usize = 4;
const PAUSE: Duration = Duration::from_millis(1);

/// A file with one writer. Each block says which it is, and of which version.
struct Shared {
    inode: InodeId,
    /// For each block, the version of the last write that has returned.
    versions: Vec<AtomicU64>,
}

impl Shared {
    fn block(&self, index: usize, version: u64) -> Vec<u8> {
        let mut block = vec![0; BLOCK];
        Rng::with_seed(self.inode << 48 | (index as u64) << 32 | version).fill(&mut block);
        block[..8].copy_from_slice(&version.to_le_bytes());
        block
    }

    fn write(&self, site: &Site, blocks: std::ops::Range<usize>, version: u64) {
        let data = Vec::from_iter(blocks.clone().map(|index| self.block(index, version))).concat();
        site.fs.write(self.inode, (blocks.start * BLOCK) as u64, &data).unwrap();
        self.versions[blocks].iter().for_each(|written| written.store(version, SeqCst));
    }

    fn check(&self, site: &Site, blocks: std::ops::Range<usize>) {
        self.check_as(site, blocks, || self.inode);
    }

    /// What `locate` names must have every write that had returned before it was called.
    fn check_as(
        &self,
        site: &Site,
        blocks: std::ops::Range<usize>,
        locate: impl FnOnce() -> InodeId,
    ) -> Bytes {
        let floors = Vec::from_iter(self.versions[blocks.clone()].iter().map(|v| v.load(SeqCst)));
        let (offset, length) = ((blocks.start * BLOCK) as u64, blocks.len() * BLOCK);
        let found = site.fs.read(locate(), offset, length).unwrap();
        assert_eq!(found.len(), length);
        for ((index, floor), block) in blocks.zip(floors).zip(found.chunks(BLOCK)) {
            let version = u64::from_le_bytes(crate::disk::field(block, 0));
            assert!(version >= floor, "block {index} went back from {floor} to {version}");
            assert!(block == self.block(index, version), "block {index} is wrong");
        }
        found
    }
}

/// A snapshot, and what it held of one file just after it was taken.
struct Kept {
    id: SnapshotId,
    inode: InodeId,
    contents: Bytes,
}

impl Kept {
    fn take(site: &Site, file: &Shared, name: &str) -> Kept {
        let mut id = 0;
        let contents = file.check_as(site, 0..BLOCKS, || {
            id = site.fs.take_snapshot(site.fs.new_label(name, None)).unwrap().id;
            in_snapshot(file.inode, id)
        });
        Kept { id, inode: in_snapshot(file.inode, id), contents }
    }

    fn assert_is_in(&self, site: &Site, inode: InodeId) {
        let found = site.fs.read(inode, 0, BLOCKS * BLOCK).unwrap();
        assert!(found == self.contents, "snapshot {} has changed", self.id);
    }

    /// Its clone in `scratch` must outlive it.
    fn delete(self, site: &Site, scratch: InodeId) {
        self.assert_is_in(site, self.inode);
        site.fs.copy((self.inode, 0), (scratch, 0), u64::from(u32::MAX)).unwrap();
        site.fs.delete_snapshot(self.id).unwrap();
        self.assert_is_in(site, scratch);
    }
}

/// Mostly short enough to be updated in place, sometimes long enough to move.
fn some_blocks(random: &mut Rng) -> std::ops::Range<usize> {
    let count = if random.u8(..8) == 0 { random.usize(32..64) } else { random.usize(1..4) };
    let first = random.usize(..=BLOCKS - count);
    first..first + count
}

/// Stops the other threads when it is dropped, by a panic too.
struct Stopper<'a>(&'a AtomicBool);

impl Drop for Stopper<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

fn repeat(stopped: &AtomicBool, seed: u64, work: impl Fn(&mut Rng, u64)) {
    let (_stopper, mut random) = (Stopper(stopped), Rng::with_seed(seed));
    (1..).take_while(|_| !stopped.load(SeqCst)).for_each(|turn| work(&mut random, turn));
}

fn administer(site: &Site, spare: usize, stopped: &AtomicBool) {
    let wait_for = |done: &dyn Fn() -> bool| {
        while !done() && !stopped.load(SeqCst) {
            site.host.advance(Duration::from_millis(100));
            thread::sleep(PAUSE);
        }
    };
    let run = |job| {
        site.repair.start(job).unwrap();
        wait_for(&|| site.repair.jobs().is_empty());
    };
    let scrub = || JobRequest::Scrub { limit_bytes_per_second: None, oldest_percent: None };
    for (code, away) in [("rdp", [0, 3]), ("star", [2, 4]), ("evenodd", [1, 5])] {
        away.iter().for_each(|&disk| site.pull(disk));
        wait_for(&|| site.pool.disks().absent().len() == 2);
        run(scrub());
        site.plug(&away);
        wait_for(&|| site.pool.volume().impaired().is_empty() && site.repair.jobs().is_empty());
        run(JobRequest::Restripe { code: Some(code.parse().unwrap()) });
    }
    site.pool.add(&site.path(spare)).unwrap();
    run(JobRequest::Remove { disk: site.name(0) });
    run(scrub());
}

#[test]
fn readers_writers_and_repair_work_at_once() {
    stress(false);
}

#[test]
fn they_do_so_while_snapshots_come_and_go() {
    stress(true);
}

fn stress(with_snapshots: bool) {
    with_workers(move |mut site| {
        let names = ["first", "second"];
        let files = names.map(|name| {
            let versions = (0..BLOCKS).map(|_| AtomicU64::new(0)).collect();
            let file = Shared { inode: site.try_create(name).unwrap(), versions };
            file.write(&site, 0..BLOCKS, 0);
            file
        });
        let (spare, stopped) = (site.new_disk(SMALL_DISK), AtomicBool::new(false));
        let (scratch, kept) = (site.try_create("clone").unwrap(), Mutex::new(Vec::new()));
        thread::scope(|scope| {
            let (site, stopped, files, kept) = (&site, &stopped, &files, &kept);
            let snapshot = move |random: &mut Rng, turn: u64| {
                let mut kept = kept.lock();
                kept.push(Kept::take(site, &files[random.usize(..2)], &turn.to_string()));
                kept.iter().for_each(|kept| kept.assert_is_in(site, kept.inode));
                if kept.len() > MOST_SNAPSHOTS {
                    kept.remove(random.usize(..=MOST_SNAPSHOTS)).delete(site, scratch);
                }
                thread::sleep(5 * PAUSE);
            };
            if with_snapshots {
                scope.spawn(move || repeat(stopped, 0, snapshot));
            }
            for file in files {
                let write = move |random: &mut Rng, version| {
                    file.write(site, some_blocks(random), version);
                    if random.bool() {
                        site.sync();
                    }
                };
                scope.spawn(move || repeat(stopped, file.inode, write));
                let read = move |random: &mut Rng, _| {
                    file.check(site, some_blocks(random));
                    thread::sleep(PAUSE / 10);
                };
                scope.spawn(move || repeat(stopped, file.inode + 100, read));
            }
            let commit = move |_: &mut Rng, _| {
                site.pool.volume().wait_for_work(PAUSE);
                site.pool.volume().tick().unwrap();
            };
            let watch = move |_: &mut Rng, _| {
                site.pool.watch_disks();
                assert!(site.pool.status().damaged_inodes.is_empty());
                thread::sleep(PAUSE);
            };
            let repair = move |_: &mut Rng, _| {
                if site.repair.step() == Step::Idle {
                    thread::sleep(PAUSE);
                }
            };
            scope.spawn(move || repeat(stopped, 0, commit));
            scope.spawn(move || repeat(stopped, 0, watch));
            scope.spawn(move || repeat(stopped, 0, repair));
            let _stopper = Stopper(stopped);
            administer(site, spare, stopped);
        });
        for (name, file) in names.into_iter().zip(&files) {
            let versions = file.versions.iter().enumerate();
            let blocks = versions.map(|(index, version)| file.block(index, version.load(SeqCst)));
            site.files.insert(name.into(), Vec::from_iter(blocks).concat().into());
        }
        let kept = kept.into_inner();
        assert_eq!(kept.is_empty(), !with_snapshots);
        kept.into_iter().for_each(|kept| kept.delete(&site, scratch));
        site.files.insert(
            "clone".into(),
            site.fs.read(scratch, 0, BLOCKS * BLOCK).unwrap().to_vec().into(),
        );
        site.sync();
        settle_until_healthy(&site);
        assert_eq!(site.pool.status().disks.len(), 6);
        assert_eq!(site.scrub().repaired_blocks, 0);
        site.assert_whole();
    });
}
