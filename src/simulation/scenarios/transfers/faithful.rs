//! What arrives is what was sent, whatever the two pools have been through.

use std::time::Duration;

use fastrand::Rng;

use super::tree::{churn, empty_out};
use super::*;
use crate::disk::sim::SimHost;
use crate::fs::{Allocation, XattrMode};
use crate::simulation::chosen_seeds;

fn release(site: &Site, held: Vec<InodeId>) {
    held.into_iter().for_each(|id| site.fs.release(id).unwrap());
}

#[test]
fn random_histories_arrive_exactly_through_a_chain_and_come_back() {
    for seed in chosen_seeds().unwrap_or(0..12) {
        println!("seed {seed}");
        let (rng, first, second) = (&mut Rng::with_seed(seed), Site::new("evenodd", 6), replica());
        let third = Site::on(SimHost::new(3), &creation("star"), &[SMALL_DISK; 5]);
        let (mut base, mut held): (Option<String>, _) = (None, Vec::new());
        for round in 0..5 {
            // Files without a name go through snapshots, and some get one later.
            let older = std::mem::replace(&mut held, churn(&first.fs, rng, 70));
            if let Some(&id) = older.first() {
                let _ = first.fs.link(id, ROOT, format!("back{round}").as_ref());
            }
            release(&first, older);
            let name = format!("s{round}");
            first.take(&name);
            if rng.u8(..4) == 0 && round < 4 {
                first.fs.delete_snapshot(first.id_of(&name)).unwrap();
                continue;
            }
            first.pass(&second, &name, base.as_deref());
            second.pass(&third, &name, base.as_deref());
            second.take(&format!("own{round}"));
            base = Some(name);
        }

        // The replica takes over, while the source has gone on too.
        release(&first, [held, churn(&first.fs, rng, 60)].concat());
        release(&second, churn(&second.fs, rng, 60));
        let diverged = first.live();
        second.take("late");
        second.pass(&third, "late", Some("s4"));
        let receipt = first.receive(&second.stream("late", Some("s4")), ROLLBACK).unwrap();
        first.assert_mirrors(&second, "late");
        assert_eq!(first.at(&receipt.kept_in.unwrap()), diverged);
        release(&first, churn(&first.fs, rng, 40));
        first.take("last");
        first.pass(&second, "last", Some("late"));
        for name in third.names() {
            assert_eq!((second.at(&name), third.at(&name)), (first.at(&name), first.at(&name)));
        }
        [first, second, third].iter().for_each(Site::assert_no_leak);
    }
}

#[test]
fn a_full_stream_may_reuse_the_numbers_of_a_pools_earlier_files() {
    for seed in 0..6 {
        let (rng, source, target) = (&mut Rng::with_seed(seed), Site::new("evenodd", 6), replica());
        [&source, &target].into_iter().for_each(|site| release(site, churn(&site.fs, rng, 90)));
        source.take("new");
        target.take("old");
        let old = target.live();
        if seed % 2 == 0 {
            empty_out(&target.fs, ROOT);
            source.pass(&target, "new", None);
        } else {
            let receipt = target.receive(&source.stream("new", None), ROLLBACK).unwrap();
            assert_eq!(receipt.kept_in.as_deref(), Some("old"));
            target.assert_mirrors(&source, "new");
        }
        assert_eq!(target.at("old"), old);
        let next = Site::on(SimHost::new(3), &creation("xor"), &[SMALL_DISK; 2]);
        target.pass(&next, "old", None);
        target.pass(&next, "new", Some("old"));
        target.assert_no_leak();
    }
}

#[test]
fn what_was_truncated_is_neither_sent_nor_brought_back() {
    let (mut source, mut target) = (Site::new("evenodd", 6), replica());
    source.put("file", BLOCK);
    let secret = source.files["file"].slice(3000..3100);
    source.resize("file", 3000);
    source.take("short");
    assert!(!source.stream("short", None).windows(100).any(|window| window == secret));
    source.pass(&target, "short", None);
    target.files = source.files.clone();
    target.resize("file", 2 * BLOCK);
    target.take("long");
    target.pass(&source, "long", Some("short"));
}

#[test]
fn holes_and_reserved_space_arrive_as_such_and_take_no_room_in_the_stream() {
    let (source, target) = (Site::new("evenodd", 6), replica());
    let file = source.make(ROOT, "image", Kind::File);
    source.fs.allocate(file, 0, 3 * MIB as u64, Allocation::Reserve { keep_size: true }).unwrap();
    source.fs.write(file, i64::MAX as u64 - 3, b"end").unwrap();
    source.take("one");
    assert!(source.stream("one", None).len() < 2 * BLOCK);
    source.pass(&target, "one", None);
    assert!(target.blocks_at_rest() >= (3 * MIB / BLOCK) as u64);
}

#[test]
fn the_largest_attributes_and_a_fragmented_file_land_through_the_smallest_journal() {
    let target = Site::on(SimHost::new(2), &creation("xor"), &[8 << 20; 3]);
    let mut source = Site::new("evenodd", 6);
    source.put("file", 4 * MIB);
    for (round, base) in [(0u8, None), (1, Some("0")), (2, Some("1"))] {
        for name in ["user.a", "user.b"] {
            let file = source.inode("file");
            source.fs.set_xattr(file, name.as_ref(), &[round; 64 * KIB], XattrMode::Any).unwrap();
        }
        (0..400).for_each(|index| source.write("file", (2 * index + round as usize) * BLOCK, 9));
        source.take(&round.to_string());
        source.pass(&target, &round.to_string(), base);
    }
    assert_eq!(target.at("1"), source.at("1"));
}

#[test]
fn a_taken_name_gets_a_suffix_and_only_the_receiver_sets_locks() {
    let (source, target, hour) = (Site::usual(), replica(), Duration::from_secs(3600));
    let name = "é".repeat(127);
    let sent = source.fs.take_snapshot(source.fs.new_label(&name, Some(1000 * hour))).unwrap();
    target.take(&name);
    let first = target.receive(&source.stream(&name, None), PLAIN).unwrap().snapshot;
    assert!(first.label.name.starts_with("éé") && first.label.name != name);
    assert_eq!((first.label.taken, first.label.locked_until), (sent.label.taken, None));
    source.take("next");
    let terms = Terms { lock: Some(hour), ..PLAIN };
    let next = target.receive(&source.stream("next", Some(&name)), terms).unwrap().snapshot;
    assert!(target.fs.delete_snapshot(next.id).is_err());
    target.host.advance(hour);
    target.fs.delete_snapshot(next.id).unwrap();
}

#[test]
fn a_replica_gives_new_files_numbers_of_their_own() {
    let (source, mut target) = (Site::usual(), replica());
    target.put("early", 10);
    target.delete("early");
    (0..1100).for_each(|number| _ = source.make(ROOT, &number.to_string(), Kind::Fifo));
    source.take("one");
    source.pass(&target, "one", None);
    assert!(target.make(ROOT, "new", Kind::File) > source.inode("1099"));
    assert_eq!(target.at("one"), source.at("one"));
}
