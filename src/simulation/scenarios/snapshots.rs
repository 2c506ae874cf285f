//! Snapshots: what they cost, what they keep, and what a full or damaged pool does with them.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use bytes::Bytes;

use super::site::*;
use crate::fs::{self, Allocation, ROOT, SNAPSHOT_DIRECTORY, XattrMode, in_snapshot};
use crate::meta::{Records, Table};
use crate::repair::JobRequest;
use crate::volume::SnapshotId;

/// A snapshot, and the files that it must have.
pub struct Kept {
    pub id: SnapshotId,
    pub files: BTreeMap<String, Bytes>,
}

impl Site {
    pub fn snapshot(&self) -> Kept {
        let label = self.fs.new_label(&format!("{:x}", self.pool.volume().host().random()), None);
        Kept { id: self.fs.take_snapshot(label).unwrap().id, files: self.files.clone() }
    }

    #[track_caller]
    pub fn assert_keeps(&self, kept: &Kept) {
        let listed = self.fs.read_directory(in_snapshot(ROOT, kept.id), 0, usize::MAX).unwrap();
        assert_eq!(listed.len(), kept.files.len());
        for entry in listed {
            let found = self.fs.read(entry.inode, 0, usize::MAX).unwrap();
            assert!(found == kept.files[entry.name.to_str().unwrap()], "{:?}", entry.name);
        }
    }

    pub fn forget(&self, kept: &Kept) {
        self.fs.delete_snapshot(kept.id).unwrap();
        self.rest();
        assert!(!self.pool.volume().has_shared_to_free(), "{:?}", self.repair.jobs());
    }

    pub fn live_blocks(&self) -> u64 {
        self.rest();
        self.pool.volume().ledger().live_blocks
    }

    pub fn records_in(&self, table: Table) -> usize {
        self.pool.volume().layers().0.scan(table.all(), usize::MAX).unwrap().len()
    }

    /// Writes blocks to a new file until the pool takes no more.
    pub fn fill_up(&mut self, name: &str) {
        let (inode, mut offset) = (self.try_create(name).unwrap(), 0);
        let how = Allocation::Reserve { keep_size: true };
        for step in [MIB as u64, BLOCK as u64] {
            while self.fs.allocate(inode, offset, step, how).is_ok() {
                offset += step;
            }
        }
        self.rest();
    }
}

#[test]
fn a_blocks_first_overwrite_after_a_snapshot_moves_and_later_ones_are_delta_updates() {
    let mut site = Site::new("evenodd", 6);
    site.put("table", 8 * STRIPE);
    let overwrite = |site: &mut Site| {
        let place = |site: &Site| site.pool.volume().address_of(site.inode("table"), 21);
        let (before, deltas) = (place(site), site.pool.status().io.delta_updates);
        let cost = site.cost(|site| {
            site.write("table", 21 * BLOCK, BLOCK);
            site.rest();
        });
        (place(site) != before, site.pool.status().io.delta_updates - deltas, cost.bands)
    };
    site.rest();
    let mut kept = Vec::new();
    for _ in 0..2 {
        kept.push(site.snapshot());
        let blocks = site.live_blocks();
        let (has_moved, _, cost) = overwrite(&mut site);
        assert_eq!((has_moved, cost.read_bytes), (true, 0));
        for _ in 0..3 {
            let (has_moved, deltas, cost) = overwrite(&mut site);
            assert_eq!((has_moved, deltas), (false, 1));
            assert!(cost.written_bytes <= 6 * BLOCK as u64, "{cost:?}");
        }
        assert_eq!(site.live_blocks(), blocks + 1);
    }
    kept.iter().for_each(|kept| site.assert_keeps(kept));
    site.assert_whole();
}

#[test]
fn taking_and_deleting_cost_no_more_in_a_pool_of_many_files() {
    let costs = [10, 40_000].map(|count| {
        let mut site = Site::sized("evenodd", &[LARGE_DISK; 6]);
        for index in 0..count {
            site.try_create(&index.to_string()).unwrap();
        }
        site.snapshot();
        site.remount();
        let mut kept = None;
        let taking = site.cost(|site| kept = Some(site.snapshot()));
        (0..10).for_each(|index| site.put(&(index * count / 10).to_string(), 2 * BLOCK));
        site.snapshot();
        site.remount();
        let deleting = site.cost(|site| site.forget(&kept.unwrap()));
        (taking, deleting.index.read_bytes, site.pool.volume().metadata_bytes())
    });
    let [(few, ..), (many, read_bytes, index_bytes)] = costs;
    assert_eq!((few.journal, few.bands, few.flushes), (many.journal, many.bands, many.flushes));
    assert!(many.index.read_bytes <= 64 << 10, "{many:?}");
    assert!(read_bytes < index_bytes / 10, "{read_bytes} of {index_bytes}");
}

#[test]
fn what_is_written_after_a_truncation_never_shows_in_an_old_hole() {
    let mut site = Site::new("evenodd", 6);
    site.put("sparse", BLOCK + 100);
    site.resize("sparse", 40 * BLOCK);
    let first = site.snapshot();
    site.resize("sparse", 50);
    let second = site.snapshot();
    site.write("sparse", 3 * BLOCK, 60 * BLOCK);
    let third = site.snapshot();
    site.resize("sparse", 0);
    site.put("sparse", 80 * BLOCK);
    site.remount();
    [&first, &second, &third].into_iter().for_each(|kept| site.assert_keeps(kept));
    let old = in_snapshot(site.inode("sparse"), first.id);
    assert_eq!(site.fs.seek_hole(old, 0).unwrap(), 2 * BLOCK as u64);
    assert_eq!(errno(site.fs.seek_data(old, 2 * BLOCK as u64)), libc::ENXIO);
    for kept in [second, third] {
        site.forget(&kept);
        site.assert_keeps(&first);
    }
}

#[test]
fn temporary_files_leave_nothing_in_a_snapshot() {
    let mut site = Site::usual();
    let (entries, kept) = (site.files.len(), site.snapshot());
    for index in 0..20 {
        site.put(&format!("temporary{index}"), STRIPE);
        site.sync();
        site.delete(&format!("temporary{index}"));
    }
    site.sync();
    assert_eq!((site.records_in(Table::Entry), site.records_in(Table::Changed)), (entries, 1));
    assert_eq!(site.pool.volume().snapshot_bytes(), Ok(0));
    site.assert_keeps(&kept);
}

#[test]
fn a_snapshot_refuses_every_change_and_is_stale_once_deleted() {
    let site = Site::usual();
    let kept = site.snapshot();
    let (root, file) = (in_snapshot(ROOT, kept.id), in_snapshot(site.inode("large"), kept.id));
    let (fs, name, new) = (&site.fs, "large".as_ref(), "new".as_ref());
    let set = fs::SetAttributes { size_bytes: Some(0), ..Default::default() };
    let node = fs::NewInode::new(fs::Kind::Directory, 0o755, fs::Owner::default());
    let refusals = [
        errno(fs.write(file, 0, b"x")),
        errno(fs.set_attributes(file, &set)),
        errno(fs.allocate(file, 0, 9000, Allocation::PunchHole)),
        errno(fs.allocate(file, 0, 8 << 20, Allocation::ZeroRange { keep_size: false })),
        errno(fs.set_xattr(file, "user.a".as_ref(), b"", XattrMode::Any)),
        errno(fs.copy((site.inode("large"), 0), (file, 0), 9000)),
        errno(fs.unlink(root, name)),
        errno(fs.create(root, new, node)),
        errno(fs.create(SNAPSHOT_DIRECTORY, new, node)),
        errno(fs.link(site.inode("large"), root, new)),
        errno(fs.rename(root, name, ROOT, new, fs::RenameMode::Replace)),
        errno(fs.rename(ROOT, name, root, new, fs::RenameMode::Replace)),
        errno(fs.rename(ROOT, name, ROOT, ".snapshots".as_ref(), fs::RenameMode::Replace)),
        errno(fs.remove_directory(ROOT, ".snapshots".as_ref())),
    ];
    assert_eq!(refusals, [libc::EROFS; 14]);
    assert_eq!(errno(fs.link(file, ROOT, new)), libc::EXDEV);
    site.assert_keeps(&kept);
    site.verify();

    site.forget(&kept);
    let later = site.snapshot();
    assert!(later.id > kept.id);
    assert_eq!([errno(fs.read(file, 0, 1)), errno(fs.attributes(root))], [libc::ESTALE; 2]);
}

#[test]
fn a_lock_holds_through_a_remount_until_its_time() {
    let mut site = Site::usual();
    let label = site.fs.new_label("locked", Some(Duration::from_secs(1000)));
    let id = site.fs.take_snapshot(label).unwrap().id;
    site.remount();
    site.host.advance(Duration::from_secs(990));
    assert_refused(site.pool.volume().delete_snapshot(id), "locked until");
    site.host.advance(Duration::from_secs(10));
    site.fs.delete_snapshot(id).unwrap();
}

#[test]
fn the_flag_comes_with_the_first_snapshot_and_goes_with_all_its_records() {
    let mut site = Site::usual();
    let (blocks, kept) = (site.live_blocks(), site.snapshot());
    site.cut_power();
    site.open();
    assert_eq!(site.pool.status().features, ["snapshots"]);
    site.write("large", 0, 3 * STRIPE);
    site.forget(&kept);
    assert_eq!((site.pool.status().features, site.live_blocks()), (Vec::new(), blocks));
    assert_eq!(site.records_in(Table::Snapshot) + site.records_in(Table::Changed), 0);
}

#[test]
fn a_full_pool_refuses_only_what_a_snapshot_holds_and_gets_all_its_space_back() {
    let mut site = Site::new("evenodd", 6);
    site.put("old", 20 * STRIPE);
    let kept = site.snapshot();
    site.write("old", 0, STRIPE);
    site.put("new", STRIPE);
    site.fill_up("filler");
    assert_eq!(errno(site.try_write("old", 5 * STRIPE, 4 * STRIPE)), libc::ENOSPC);
    site.write("old", 0, STRIPE);
    site.write("new", 0, STRIPE);
    let full = site.snapshot();
    site.verify();

    ["old", "new", "filler"].into_iter().for_each(|name| site.delete(name));
    assert_eq!(errno(site.try_write("more", 0, MIB)), libc::ENOSPC);
    site.assert_keeps(&kept);
    // A writer does not wait for the job.
    site.fs.delete_snapshot(full.id).unwrap();
    site.put("more", 4 * MIB);
    site.delete("more");
    site.forget(&kept);
    assert_eq!(site.live_blocks(), 0);
}

#[test]
fn with_the_index_full_deleting_files_may_be_refused_but_deleting_a_snapshot_is_not() {
    let mut site = Site::sized("evenodd", &[2 << 20; 6]);
    let first = site.snapshot();
    site.put("kept", STRIPE);
    let second = site.snapshot();
    let count = (0..).take_while(|index| site.try_create(&index.to_string()).is_ok()).count();
    let third = site.snapshot();
    let unlink =
        |site: &Site, index: usize| errno(site.fs.unlink(ROOT, index.to_string().as_ref()));
    let deleted = (0..count).take_while(|&index| unlink(&site, index) == 0).count();
    assert!((100..count).contains(&deleted), "{deleted} of {count}");
    assert_eq!(unlink(&site, deleted), libc::ENOSPC);
    site.remount();
    site.assert_keeps(&third);
    site.forget(&second);
    site.forget(&third);
    assert!((deleted..count).all(|index| unlink(&site, index) == 0));
    site.put("again", MIB);
    site.assert_keeps(&first);
}

#[test]
fn a_file_that_a_full_index_could_not_let_go_of_goes_with_the_snapshot() {
    let mut site = Site::sized("evenodd", &[2 << 20; 6]);
    site.put("open", STRIPE);
    let open = site.inode("open");
    site.fs.set_xattr(open, "user.a".as_ref(), &[7; 30_000], XattrMode::Any).unwrap();
    let count = (0..).take_while(|index| site.try_create(&index.to_string()).is_ok()).count();
    let kept = site.snapshot();
    site.fs.hold(open).unwrap();
    site.delete("open");
    assert!((0..count).any(|index| site.fs.unlink(ROOT, index.to_string().as_ref()).is_err()));
    site.remount();
    assert_eq!(site.records_in(Table::Orphan), 1);
    site.forget(&kept);
    assert_eq!((site.records_in(Table::Orphan), site.live_blocks()), (0, 0));
}

#[test]
fn a_shadow_that_a_restripe_made_one_extent_is_cut_up_for_the_older_snapshot() {
    let mut site = Site::new("evenodd", 6);
    site.put("image", 1200 * BLOCK);
    let older = site.snapshot();
    (0..600).for_each(|index| site.write("image", 2 * index * BLOCK, BLOCK));
    let newer = site.snapshot();
    site.put("image", 1200 * BLOCK);
    site.rest();
    site.run(JobRequest::Restripe { code: Some("star".to_owned()) });
    site.assert_keeps(&newer);
    assert_eq!(site.pool.volume().bytes_only_in(newer.id), Ok(600 * BLOCK as u64));
    site.fill_up("filler");
    let blocks = site.live_blocks();
    site.fs.delete_snapshot(newer.id).unwrap();
    assert_eq!(site.pool.volume().free_shared(), Ok(true));
    site.cut_power();
    site.open();
    assert!(site.pool.volume().is_deleting_snapshots());
    assert_eq!(site.live_blocks(), blocks - 600);
    assert_eq!(site.pool.volume().snapshot_bytes(), Ok(1200 * BLOCK as u64));
    site.assert_keeps(&older);
    site.assert_whole();
}

#[test]
fn damage_follows_its_block_and_names_just_the_files_that_read_it() {
    let mut site = Site::new("xor", 4);
    site.put("file", 3 * BLOCK);
    let before = site.snapshot();
    site.put("file", 3 * BLOCK);
    let (first, second) = (site.snapshot(), site.snapshot());
    site.rest();
    assert_ne!(site.rot(&site.seat("file", 0)), site.rot(&site.seat("file", 1)));
    assert_eq!(site.scrub().lost_blocks, 2);
    let harmed = |site: &Site| {
        let volume = site.pool.volume();
        volume.files_harmed_by(&volume.damaged_files().unwrap(), 100).unwrap()
    };
    let file = site.inode("file");
    let [old, older] = [&second, &first].map(|kept| in_snapshot(file, kept.id));
    assert_eq!(harmed(&site), [file, older, old]);

    site.put("file", 3 * BLOCK);
    let copy = site.try_create("copy").unwrap();
    site.fs.copy((older, 0), (copy, 0), u64::MAX).unwrap();
    site.rest();
    assert_eq!(harmed(&site), [copy, older, old]);
    assert_eq!([copy, older, old].map(|id| errno(site.fs.read(id, 0, 1))), [libc::EIO; 3]);
    site.forget(&second);
    assert_eq!(harmed(&site), [copy, older]);
    site.delete("copy");
    site.forget(&first);
    assert_eq!(harmed(&site), [0; 0]);
    site.assert_keeps(&before);
    site.assert_whole();
}

#[test]
fn readers_of_snapshots_are_not_misled_by_commits_merges_or_clones() {
    const BLOCKS: u64 = 24;
    let mut site = Site::new("evenodd", 6);
    let [file, copy] = ["file", "copy"].map(|name| site.try_create(name).unwrap());
    let (site, done, reads) = (&site, AtomicBool::new(false), AtomicU64::new(0));
    // In snapshot n, each block says in which round up to n it was last written.
    let is_written = |round: u64, block: u64| round == 1 || (round * 7 + block) % 5 < 2;
    let contents = |round: u64| {
        let last = |block| (1..=round).rfind(|&round| is_written(round, block)).unwrap() as u8;
        Vec::from_iter((0..BLOCKS).flat_map(|block| [last(block); BLOCK]))
    };
    let read_snapshots = || {
        while !done.load(SeqCst) {
            for id in site.pool.volume().snapshots().iter().map(|snapshot| snapshot.id) {
                let found = site.fs.lookup(in_snapshot(ROOT, id), "file".as_ref());
                match found.and_then(|found| site.fs.read(found.inode, 0, usize::MAX)) {
                    Ok(bytes) => assert!(bytes == contents(id.into()), "snapshot {id}"),
                    Err(error) => assert_eq!(error.errno(), libc::ESTALE),
                }
                reads.fetch_add(1, SeqCst);
            }
        }
    };
    let change = || {
        let mut random = fastrand::Rng::with_seed(1);
        for round in (1..250).take_while(|&round| round < 120 || reads.load(SeqCst) < 300) {
            for block in (0..BLOCKS).filter(|&block| is_written(round, block)) {
                site.fs.write(file, block * BLOCK as u64, &[round as u8; BLOCK]).unwrap();
            }
            assert_eq!(u64::from(site.snapshot().id), round);
            let snapshots = site.pool.volume().snapshots();
            let chosen = random.choice(&snapshots).unwrap().id;
            site.fs.copy((in_snapshot(file, chosen), 0), (copy, 0), u64::MAX).unwrap();
            if snapshots.len() > 4 {
                site.fs.delete_snapshot(chosen).unwrap();
            }
            assert!(site.fs.read(copy, 0, usize::MAX).unwrap() == contents(chosen.into()));
        }
    };
    std::thread::scope(|scope| {
        scope.spawn(read_snapshots);
        scope.spawn(|| {
            while !done.load(SeqCst) {
                site.beat();
                std::thread::yield_now();
            }
        });
        let changed = scope.spawn(change).join();
        done.store(true, SeqCst);
        changed.unwrap();
    });
}
