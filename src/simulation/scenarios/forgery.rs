//! Encrypted pools whose disks somebody has changed, with every checksum made to match.

use twox_hash::XxHash3_64;

use super::encryption::{encrypted, scrub_to_the_end};
use super::harm::Seat;
use super::site::*;
use crate::codec;
use crate::fs::{Owner, ROOT};
use crate::meta::{Changes, Key, Records, Table};
use crate::pool::{Options, Pool};
use crate::repair::{JobKind, JobRequest};
use crate::simulation::rig::homes;

impl Site {
    fn forge(&self, key: Key, stored: Vec<u8>) {
        self.store().commit_stored(Changes::from([(key, Some(stored.into()))])).unwrap();
    }

    fn stored(&self, key: Key) -> Vec<u8> {
        self.store().get_stored(key).unwrap().unwrap().into()
    }

    fn forge_checksum(&self, seat: &Seat, checksum: u64) {
        let key = seat.band.id.key(Table::Stripe, seat.stripe);
        let mut record = self.stored(key);
        record[seat.cell * 8..][..8].copy_from_slice(&checksum.to_le_bytes());
        self.forge(key, record);
    }

    fn forge_cell(&self, seat: &Seat) {
        self.rot(seat);
        self.forge_checksum(seat, XxHash3_64::oneshot(&self.block_at(self.spot(seat))));
    }

    /// Changes a block, and its parity too.
    fn forge_block(&self, name: &str, block: u64) {
        let seat = self.seat(name, block);
        for &cell in seat.band.code.touched_parity(seat.cell).iter().chain([&seat.cell]) {
            self.forge_cell(&Seat { cell, ..seat.clone() });
        }
    }

    #[track_caller]
    fn assert_lacks_only(&self, name: &str, block: usize) {
        let read = |start: usize, length| self.fs.read(self.inode(name), start as u64, length);
        let (start, end, contents) = (block * BLOCK, (block + 1) * BLOCK, &self.files[name]);
        assert_eq!(errno(read(start, BLOCK)), libc::EIO);
        assert!(read(0, start).unwrap() == contents[..start]);
        assert!(read(end, usize::MAX).unwrap() == contents[end..]);
    }

    /// A file's extents, as the disks have them.
    fn stored_extents(&self, name: &str) -> Vec<(Key, Vec<u8>)> {
        let keys = Key::new(Table::Extent, self.inode(name), 0).to_end_of_major();
        let found = self.store().scan(keys, usize::MAX).unwrap();
        found.into_iter().map(|(key, _)| (key, self.stored(key))).collect()
    }

    /// Returns the blocks that it reports as lost. The pool is closed afterwards.
    fn scrub_without_the_key(&mut self) -> u64 {
        self.close();
        let pool = Pool::open(self.host.clone(), &homes(&self.drives), Options::default()).unwrap();
        let outcome = scrub_to_the_end(&pool).outcome(JobKind::Scrub).unwrap();
        pool.close().unwrap();
        outcome.lost_blocks
    }
}

#[test]
fn a_forged_block_gives_eio_and_no_write_or_move_makes_it_good() {
    let site = &mut encrypted("evenodd", 6);
    site.forge_block("large", 20);
    site.scrub();
    assert_eq!(site.pool.status().damaged_inodes, [site.inode("large")]);
    site.assert_lacks_only("large", 20);
    assert_eq!(errno(site.try_write("large", 20 * BLOCK + 5, 10)), libc::EIO);
    site.write("large", 21 * BLOCK, BLOCK);
    site.rest();
    site.assert_lacks_only("large", 20);
    assert_eq!(site.run(JobRequest::Restripe { code: Some("star".into()) }).lost_blocks, 1);
    site.assert_lacks_only("large", 20);
    site.write("large", 20 * BLOCK, BLOCK);
    site.rest();
    site.assert_whole();
}

#[test]
fn a_block_that_was_forged_or_zeroed_without_its_parity_comes_back() {
    for (code, moves) in [("evenodd", false), ("xor", false), ("xor", true)] {
        let site = encrypted(code, 6);
        site.forge_cell(&site.seat("large", 3));
        site.forge_checksum(&site.seat("large", 40), 0);
        if moves {
            assert_eq!(site.run(JobRequest::Restripe { code: Some("rdp".into()) }).lost_blocks, 0);
        } else {
            for block in [3, 40] {
                let read = site.fs.read(site.inode("large"), block * BLOCK as u64, 1);
                assert_eq!(errno(read), libc::EIO);
            }
            site.settle();
        }
        site.assert_whole();
    }
}

#[test]
fn forged_parity_does_not_overrule_a_true_block() {
    let site = encrypted("evenodd", 6);
    let seat = site.seat("large", 20);
    for &cell in seat.band.code.touched_parity(seat.cell) {
        site.forge_cell(&Seat { cell, ..seat.clone() });
    }
    assert!(site.scrub().repaired_blocks > 0);
    site.assert_whole();
}

#[test]
fn a_forged_deferred_block_stays_bad_when_it_is_folded() {
    let mut site = encrypted("evenodd", 6);
    site.put("wide", 20 * STRIPE);
    site.rest();
    site.overwrite_here_and_there();
    let key = site.pool.volume().address_of(site.inode("wide"), 32).unwrap().key(Table::Deferred);
    let mut record = site.stored(key);
    record[100] ^= 1;
    site.forge(key, record);
    site.assert_lacks_only("wide", 32);
    site.settle();
    assert!(!site.pool.volume().can_fold());
    site.assert_lacks_only("wide", 32);
}

#[test]
fn a_record_that_is_changed_emptied_or_taken_from_another_key_gives_eio() {
    let site = encrypted("evenodd", 6);
    let link = site.fs.symlink(ROOT, "link".as_ref(), "target".as_ref(), Owner::default()).unwrap();
    site.rest();
    let use_all = || {
        site.files.keys().try_for_each(|name| site.read(name).map(drop))?;
        site.fs.read_link(link.inode)
    };
    for table in [Table::Inode, Table::Entry, Table::Extent, Table::Symlink] {
        let keys = site.store().scan(table.all(), 4).unwrap();
        let (first, key) = (keys[0].0, keys[keys.len() - 1].0);
        let (key, other) = if table == Table::Entry { (first, key) } else { (key, first) };
        let right = site.stored(key);
        let mut forgeries = vec![[&[right[0] ^ 1], &right[1..]].concat(), Vec::new()];
        forgeries.push(site.store().get(key).unwrap().unwrap().into());
        forgeries.extend((other != key).then(|| site.stored(other)));
        for forgery in forgeries {
            site.forge(key, forgery);
            let listed = site.fs.read_directory(ROOT, 0, 10).and_then(|_| use_all());
            assert_eq!(errno(listed), libc::EIO, "{table:?}");
        }
        site.forge(key, right);
        use_all().unwrap();
    }
}

#[test]
fn a_forged_owner_does_not_make_the_mover_give_a_file_anothers_blocks() {
    let mut site = encrypted("evenodd", 6);
    ["one", "two"].into_iter().for_each(|name| site.put(name, STRIPE));
    site.rest();
    let one = site.inode("one");
    for (key, value) in site.store().scan(Table::Owner.all(), usize::MAX).unwrap() {
        let (blocks, file, first): (u32, u64, u64) = codec::decode(&value).unwrap();
        if file >= one {
            site.forge(key, codec::encode(&(blocks, 2 * one + 1 - file, first)).into());
        }
    }
    site.repair.start(JobRequest::Restripe { code: Some("star".into()) }).unwrap();
    site.settle();
    assert!(site.repair.outcome(JobKind::Restripe).unwrap().failure.is_some());
    site.verify();
}

#[test]
fn an_old_extent_does_not_show_what_has_taken_its_address() {
    // Another file's blocks, and later blocks of the same file.
    for (heir, first) in [("heir", 0), ("old", 20 * STRIPE)] {
        let mut site = encrypted("evenodd", 6);
        site.try_create("heir").unwrap();
        site.put("old", 20 * STRIPE);
        site.rest();
        let (old, extents) = (site.inode("old"), site.stored_extents("old"));
        let address = |site: &Site, name, at: usize| {
            site.pool.volume().address_of(site.inode(name), (at / BLOCK) as u64).unwrap()
        };
        let reused = address(&site, "old", 0);
        site.resize("old", 0);
        site.rest();
        site.remount();
        site.resize("old", 40 * STRIPE);
        site.write(heir, first, 20 * STRIPE);
        site.rest();
        assert_eq!(address(&site, heir, first), reused);
        extents.into_iter().for_each(|(key, stored)| site.forge(key, stored));
        assert_eq!(address(&site, "old", 0), reused);
        assert_eq!(errno(site.fs.read(old, 0, BLOCK)), libc::EIO);

        (0..20).for_each(|stripe| site.write(heir, first + stripe * STRIPE, BLOCK));
        site.sync();
        assert!(site.store().get(reused.key(Table::Deferred)).unwrap().is_some());
        assert_eq!(errno(site.fs.read(old, 0, BLOCK)), libc::EIO);
        site.settle();
        let read = site.fs.read(site.inode(heir), first as u64, 20 * STRIPE).unwrap();
        assert!(read == site.files[heir][first..]);
    }
}

#[test]
fn the_mover_does_not_give_a_file_what_has_taken_its_address() {
    let mut site = encrypted("evenodd", 6);
    site.put("old", STRIPE);
    site.rest();
    let (old, extents) = (site.inode("old"), site.stored_extents("old"));
    let owners = site.store().scan(Table::Owner.all(), usize::MAX).unwrap();
    site.resize("old", 0);
    site.rest();
    site.remount();
    site.resize("old", STRIPE);
    site.put("heir", STRIPE);
    site.rest();
    extents.into_iter().for_each(|(key, stored)| site.forge(key, stored));
    owners.into_iter().for_each(|(key, stored)| site.forge(key, stored.into()));
    let outcome = site.run(JobRequest::Restripe { code: Some("star".into()) });
    assert_eq!(outcome.lost_blocks, (STRIPE / BLOCK) as u64);
    assert_eq!(errno(site.fs.read(old, 0, BLOCK)), libc::EIO);
}

#[test]
fn a_forged_extent_fails_the_writes_that_meet_it_and_holds_up_no_other() {
    let mut site = encrypted("evenodd", 6);
    site.try_create("sparse").unwrap();
    (0..6).for_each(|piece| site.write("sparse", piece * STRIPE, BLOCK));
    site.rest();
    let (key, right) = site.stored_extents("sparse").swap_remove(3);
    site.forge(key, vec![0; right.len()]);
    let file = site.inode("sparse");
    for at in [3 * STRIPE - BLOCK, 3 * STRIPE, 3 * STRIPE + BLOCK] {
        assert_eq!(errno(site.fs.write(file, at as u64, &[1; BLOCK])), libc::EIO, "at {at}");
    }
    site.write("sparse", 0, STRIPE + BLOCK);
    site.write("sparse", 4 * STRIPE, 2 * STRIPE);
    site.work();
    site.rest();
    assert!(site.fs.read(file, 0, 2 * STRIPE).unwrap() == site.files["sparse"][..2 * STRIPE]);
    site.forge(key, right);
    site.assert_whole();
}

#[test]
fn a_scrub_with_the_key_finds_a_forged_record() {
    for table in [Table::Inode, Table::Entry, Table::Extent] {
        let mut site = encrypted("evenodd", 6);
        site.rest();
        let (key, _) = site.store().scan(table.all(), usize::MAX).unwrap().pop().unwrap();
        let right = site.stored(key);
        site.forge(key, [&[right[0] ^ 1], &right[1..]].concat());
        assert_eq!(site.scrub().lost_blocks, 1, "{table:?}");
        assert!(site.pool.volume().metadata_is_damaged());
        site.forge(key, right);
        assert_eq!(site.scrub().lost_blocks, 0);
        assert!(!site.pool.volume().metadata_is_damaged());
        assert_eq!(site.scrub_without_the_key(), 0);
    }
}

#[test]
fn without_the_key_a_scrub_takes_no_side_between_data_and_parity() {
    for (code, forges_parity) in [("xor", false), ("evenodd", false), ("evenodd", true)] {
        let mut site = encrypted(code, 6);
        let seat = site.seat("large", 20);
        let parity = seat.band.code.touched_parity(seat.cell);
        for &cell in if forges_parity { parity } else { std::slice::from_ref(&seat.cell) } {
            site.forge_cell(&Seat { cell, ..seat.clone() });
        }
        assert!(site.scrub_without_the_key() > 0);
        site.open();
        site.settle();
        site.assert_whole();
    }
}

#[test]
fn without_the_key_a_forged_block_stays_on_the_list() {
    let mut site = encrypted("evenodd", 6);
    site.forge_block("large", 20);
    assert_eq!(site.scrub().lost_blocks, 1);
    site.rot(&site.seat("large", 21));
    assert_eq!(site.scrub_without_the_key(), 1);
}

#[test]
fn a_forged_owner_does_not_misplace_a_write_to_a_ruined_stripe() {
    let mut site = encrypted("xor", 3);
    site.put("file", 4 * STRIPE);
    site.rest();
    let (file, seat) = (site.inode("file"), site.seat("file", 0));
    (0..seat.band.cell_count()).for_each(|cell| _ = site.rot(&Seat { cell, ..seat.clone() }));
    for (key, value) in site.store().scan(Table::Owner.all(), usize::MAX).unwrap() {
        let (blocks, owner, first): (u32, u64, u64) = codec::decode(&value).unwrap();
        if owner == file {
            site.forge(key, codec::encode(&(blocks, file, first + 9)).into());
        }
    }
    site.write("file", 0, BLOCK);
    site.sync();
    for block in [0, 9] {
        let read = site.fs.read(file, (block * BLOCK) as u64, BLOCK).unwrap();
        assert!(read == site.files["file"][block * BLOCK..][..BLOCK]);
    }
}
