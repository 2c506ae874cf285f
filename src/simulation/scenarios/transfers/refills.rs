//! Keeping a replica like its source: in its lost blocks, its live files and its size.

use std::collections::BTreeSet;

use bytes::Bytes;

use super::super::harm::is_band;
use super::super::site::*;
use super::PLAIN;
use crate::disk::sim::SimHost;
use crate::fs::{Allocation, Kind, ROOT};
use crate::pool::{CreateOptions, PoolState};
use crate::simulation::rig::encryption;
use crate::volume::{Change, Compression, DataChange, Version};

fn site(seed: u64, compression: Compression, is_encrypted: bool) -> Site {
    let options = CreateOptions { encryption: is_encrypted.then(encryption), ..creation("xor") };
    let site = Site::on(SimHost::new(seed), &options, &[SMALL_DISK; 3]);
    site.pool.volume().set_compression(compression).unwrap();
    site
}

fn text(bytes: usize) -> Vec<u8> {
    (0..).flat_map(|line| format!("line {line} of a log\n").into_bytes()).take(bytes).collect()
}

impl Site {
    fn add_file(&self, name: &str, bytes: &[u8]) -> u64 {
        let file = self.make(ROOT, name, Kind::File);
        self.fs.write(file, 0, bytes).unwrap();
        file
    }

    /// Spoils all data and parity, and has the pool find that out.
    fn lose_all_blocks(&mut self) {
        self.rest();
        self.close();
        (0..self.drives.len()).for_each(|disk| _ = self.rot_files(disk, is_band));
        self.open();
        self.scrub();
        assert_eq!(self.pool.status().state, PoolState::Failed);
    }

    /// What `replicate --rollback` does, with `tamper` in between. Returns the blocks taken.
    fn refill_from(&self, source: &Site, names: &[&str], tamper: fn(&mut [u8])) -> u64 {
        let shared = BTreeSet::from_iter(names.iter().map(|name| self.id_of(name)));
        let mut taken = 0;
        for (version, run) in self.pool.volume().lost_in(&shared, usize::MAX).unwrap() {
            let name = self.pool.volume().snapshot(version.snapshot).unwrap().label.name.clone();
            let there = Version { snapshot: source.id_of(&name), ..version };
            let mut bytes =
                source.fs.read_for_refill(there, run.start, run.end - run.start).unwrap();
            tamper(&mut bytes);
            taken += self.fs.refill(version, run.start, bytes.into()).unwrap();
        }
        self.fs.finish_refills(&()).unwrap();
        taken
    }
}

#[test]
fn a_refill_mends_every_snapshot_and_clone_that_reads_the_block() {
    for (compression, is_encrypted) in
        [(Compression::Off, false), (Compression::Zstd(3), false), (Compression::Off, true)]
    {
        let (source, mut replica) =
            (site(1, compression, false), site(2, compression, is_encrypted));
        let file = source.add_file("file", &text(300_000));
        source.add_file("small", &text(3000));
        source.take("one");
        source.pass(&replica, "one", None);
        source.fs.write(file, 8192, &text(50_000)).unwrap();
        source.take("two");
        source.pass(&replica, "two", Some("one"));
        // A rollback leaves clones.
        replica.fs.write(file, 100_000, &text(9)).unwrap();
        source.take("three");
        let kept = replica.receive(&source.stream("three", Some("two")), super::ROLLBACK).unwrap();
        replica.fs.delete_snapshot(replica.id_of(&kept.kept_in.unwrap())).unwrap();
        replica.lose_all_blocks();

        assert!(replica.refill_from(&source, &["three"], |_| {}) > 0);
        replica.assert_mirrors(&source, "three");
        assert_eq!(replica.at("two"), source.at("two"));
        assert_eq!(replica.pool.status().state, PoolState::Failed, "one has blocks of its own");
        replica.refill_from(&source, &["one", "three"], |_| {});
        assert_eq!(replica.pool.status().state, PoolState::Healthy);
        replica.cut_power();
        replica.open();
        assert_eq!(replica.at("one"), source.at("one"));
        assert_eq!(replica.scrub().lost_blocks, 0);
        replica.assert_no_leak();
    }
}

#[test]
fn a_refill_changes_no_block_that_can_be_read_and_takes_none_that_fails_its_checksum() {
    for compression in [Compression::Zstd(3), Compression::Off] {
        let (source, mut replica) = (site(1, compression, false), site(2, compression, false));
        let file = source.add_file("file", &text(100_000));
        source.take("one");
        source.pass(&replica, "one", None);
        let (version, forged) =
            (Version { file, snapshot: replica.id_of("one") }, Bytes::from(vec![1; BLOCK]));
        assert_eq!(replica.fs.refill(version, 0, forged.clone()).unwrap(), 0);
        for (file, first) in [(ROOT, 0), (u64::MAX, 0), (file, u64::MAX)] {
            assert!(replica.fs.refill(Version { file, ..version }, first, forged.clone()).is_err());
        }
        replica.assert_mirrors(&source, "one");
        replica.lose_all_blocks();
        if compression != Compression::Off {
            // With no checksum to go by, it waits for a disk that may have the block.
            replica.lose(&[0]);
        }
        assert_eq!(replica.refill_from(&source, &["one"], |bytes| bytes.fill(1)), 0);
    }
}

#[test]
fn a_last_block_is_not_refilled_from_a_pool_that_has_less_of_it() {
    let pools = [1, 2].map(|seed| site(seed, Compression::Zstd(3), false));
    let [mut first, second] = pools;
    first.files.insert("file".into(), text(40_000).into());
    first.add_file("file", &text(40_000));
    first.take("long");
    first.resize("file", 39_000);
    first.take("short");
    first.pass(&second, "short", None);
    first.lose_all_blocks();
    assert_eq!(first.refill_from(&second, &["short"], |_| {}), 9);
    let long = crate::fs::in_snapshot(first.inode("file"), first.id_of("long"));
    assert!(first.fs.read(long, 39_000, 1000).is_err());
}

#[test]
fn live_files_are_a_snapshots_only_if_their_bytes_are() {
    let site = site(1, Compression::Off, false);
    let file = site.add_file("file", &text(3 * BLOCK));
    let id = site.take("one");
    // Below the filesystem, so that no time in the inode gives it away.
    let is_same_after = |punch, bytes: Option<&[u8]>| {
        let writes = Vec::from_iter(bytes.map(|bytes| (0, Bytes::copy_from_slice(bytes))));
        let data =
            DataChange { file, size_bytes: 3 * BLOCK as u64, punch, writes, ..Default::default() };
        site.pool.volume().apply(Change { data: Some(data), ..Change::default() }).unwrap();
        site.fs.has_files_of(Some(id)).unwrap()
    };
    assert!(!is_same_after(None, Some(&[1; BLOCK])));
    assert!(is_same_after(None, Some(&text(BLOCK))));
    assert!(!is_same_after(Some(1..2), None));
}

#[test]
fn a_replica_with_the_same_settings_takes_at_most_a_tenth_more() {
    let patterns: [fn(&Site); 4] = [
        |site| {
            _ = site
                .add_file("table", &[text(256 * KIB - BLOCK), vec![0; BLOCK]].concat().repeat(8))
        },
        |site| _ = site.add_file("image", &vec![0; 4 * MIB]),
        |site| (0..100).for_each(|number| _ = site.add_file(&number.to_string(), &[0; 700])),
        |site| {
            let file = site.add_file("log", &text(MIB));
            site.sync();
            site.fs
                .allocate(file, MIB as u64, 8192, Allocation::Reserve { keep_size: true })
                .unwrap();
        },
    ];
    for compression in [Compression::Off, Compression::Zstd(3)] {
        for (index, write) in patterns.iter().enumerate() {
            let [source, replica] = [1, 2].map(|seed| site(seed, compression, false));
            write(&source);
            source.take("one");
            replica.receive(&source.stream("one", None), PLAIN).unwrap();
            replica.assert_mirrors(&source, "one");
            let [sent, received] = [&source, &replica].map(Site::blocks_at_rest);
            assert!(received * 10 <= sent * 11, "{index}, {compression}: {sent} became {received}");
        }
    }
}
