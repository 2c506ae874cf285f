//! Rot, and how reads and scrubs find, blame and mend it.

use std::time::Duration;

use bytes::Bytes;
use xxhash_rust::xxh3::xxh3_64;

use super::harm::{Seat, is_band};
use super::site::*;
use crate::disk::Host;
use crate::events::EventKind;
use crate::meta::{Records, Table};
use crate::pool::PoolState;
use crate::repair::{JobKind, JobRequest};

fn with_one_stripe() -> (Site, Seat) {
    let mut site = Site::new("evenodd", 6);
    site.put("file", STRIPE);
    site.rest();
    let seat = site.seat("file", 0);
    (site, seat)
}

fn reopened(start: &Site) -> Site {
    let mut site = start.without(&[]);
    site.open();
    site
}

fn with_many_bands() -> Site {
    let mut site = Site::new("evenodd", 6);
    site.put("file", 4 * MIB);
    site.rest();
    site
}

#[test]
fn rot_beside_an_overwrite_is_not_folded_into_parity() {
    let (start, seat) = with_one_stripe();
    // Every cell in turn, the overwritten one and its parity among them.
    for cell in 0..24 {
        let mut site = reopened(&start);
        let rotten = site.rot(&Seat { cell, ..seat.clone() });
        site.write("file", 5 * BLOCK, BLOCK);
        site.pool.volume().checkpoint().unwrap();
        (0..6).filter(|&disk| disk != rotten).for_each(|disk| site.assert_survives(&[disk]));
    }
}

#[test]
fn a_scrub_blames_the_right_disk_and_rewrites_only_the_bad_block() {
    let (start, seat) = with_one_stripe();
    for cell in 0..24 {
        let (mut site, seat) = (reopened(&start), Seat { cell, ..seat.clone() });
        let good = site.block_at(site.spot(&seat));
        let rotten = site.rot(&seat);
        let cost = site.cost(|site| assert_eq!(site.scrub().repaired_blocks, 1));
        assert_eq!(cost.bands.written_bytes, BLOCK as u64);
        assert_eq!((site.blamed(), site.status_of(rotten).checksum_errors), (vec![rotten], 1));
        assert!(site.block_at(site.spot(&seat)) == good);
    }
}

#[test]
fn every_code_is_scrubbed_clean_of_a_rotten_disk() {
    for (code, disks) in CODES {
        let mut site = Site::new(code, disks).stocked();
        site.work();
        assert_eq!(site.scrub().repaired_blocks, 0, "{code}");
        site.rot_files(1, is_band);
        assert!(site.scrub().repaired_blocks > 0, "{code}");
        assert_eq!((site.scrub().repaired_blocks, site.blamed()), (0, vec![1]), "{code}");
        site.assert_survives(&[0]);
    }
}

#[test]
fn a_read_heals_what_it_finds_and_tells_of_it() {
    let (site, seat) = with_one_stripe();
    let (spot, rotten) = (site.spot(&seat), site.spot(&seat.at(1, 1)));
    site.drive(spot.disk, |drive| drive.ailments.bad_pages.insert((spot.file, spot.offset)));
    site.rot(&seat.at(1, 1));
    site.verify();
    site.settle();
    assert_eq!(site.status_of(spot.disk).read_errors, 1);
    assert_eq!(site.status_of(rotten.disk).checksum_errors, 1);
    assert!(site.pool.take_events().iter().any(|event| event.kind == EventKind::DamageFound));
    site.assert_whole();
}

#[test]
fn lost_and_misdirected_writes_are_caught() {
    for misdirected in [false, true] {
        let mut site = with_many_bands();
        site.write("file", 21 * BLOCK, BLOCK);
        site.sync();
        let spot = site.spot(&site.seat("file", 21));
        let disk = spot.disk;
        site.drive(disk, |drive| match misdirected {
            true => drive.ailments.misdirected_writes = 1,
            false => drive.ailments.lost_writes = 1,
        });
        site.pool.volume().checkpoint().unwrap();
        assert!(site.block_at(spot) != site.files["file"][21 * BLOCK..][..BLOCK]);
        site.verify();
        site.scrub();
        assert_eq!(site.blamed(), [disk]);
        site.assert_survives(&[(disk + 1) % 6, (disk + 2) % 6]);
    }
}

#[test]
fn a_column_that_is_wrong_under_right_checksums_is_located_from_parity() {
    let (start, seat) = with_one_stripe();
    for column in 0..6 {
        let (site, seat) = (reopened(&start), seat.at(column, 2));
        let wrong = site.rot(&seat);
        // As if bad memory had changed the block between its parity and its checksum.
        let mut edit = site.pool.volume().layers().2.begin().unwrap();
        let key = seat.band.id.key(Table::Stripe, seat.stripe);
        let mut record = edit.records.get(key).unwrap().unwrap().to_vec();
        let checksum = xxh3_64(&site.block_at(site.spot(&seat)));
        record[seat.cell * 8..][..8].copy_from_slice(&checksum.to_le_bytes());
        edit.records.put(key, Bytes::from(record));
        edit.commit(0).unwrap();
        assert_eq!(site.scrub().repaired_blocks, 1);
        assert_eq!(site.blamed(), [wrong]);
        site.assert_whole();
    }
}

#[test]
fn bad_blocks_on_every_disk_are_recovered_while_each_stripe_is_solvable() {
    let site = with_many_bands();
    let stripes = (4 * MIB / STRIPE) as u64;
    for stripe in 0..stripes {
        let (seat, turn) = (site.seat("file", stripe * 16), stripe as usize);
        // Four disks in each stripe, one block in each row.
        (0..4).for_each(|row| _ = site.rot(&seat.at((turn + row) % 5, row)));
    }
    reopened(&site).verify();
    assert_eq!(site.scrub().repaired_blocks, stripes * 4);
    assert_eq!(site.blamed().len(), 6);
    site.assert_survives(&[0, 1]);
}

#[test]
fn damage_beyond_repair_is_listed_and_costs_only_its_own_blocks() {
    let mut site = Site::usual();
    let seat = site.seat("large", 40);
    for column in [0, 4, 5] {
        (0..4).for_each(|row| _ = site.rot(&seat.at(column, row)));
    }
    assert_eq!(site.scrub().lost_blocks, 4);
    site.remount();
    let (inode, status) = (site.inode("large"), site.pool.status());
    assert_eq!((status.state, status.damaged_inodes), (PoolState::Failed, vec![inode]));
    let mut lost = Vec::new();
    for (block, expected) in site.files["large"].chunks(BLOCK).enumerate() {
        match site.fs.read(inode, (block * BLOCK) as u64, BLOCK) {
            Ok(found) => assert!(found == expected),
            Err(error) => lost.push((block, error.errno())),
        }
    }
    assert_eq!(Vec::from_iter(lost.iter().map(|&(_, errno)| errno)), [libc::EIO; 4]);
    for (block, _) in lost {
        site.write("large", block * BLOCK, BLOCK);
        site.sync();
    }
    assert_eq!(site.scrub().lost_blocks, 0);
    site.assert_whole();
}

#[test]
fn a_limit_caps_the_rate() {
    let site = with_many_bands();
    let started = site.host.uptime();
    let limit_bytes_per_second = Some(64 << 10);
    let outcome = site.run(JobRequest::Scrub { limit_bytes_per_second, oldest_percent: None });
    let (took, due) = ((site.host.uptime() - started).as_secs(), outcome.checked_bytes >> 16);
    assert!(outcome.checked_bytes >= 6 << 20);
    assert!((due..due * 5 / 4).contains(&took), "{took} s in place of {due} s");
}

#[test]
fn slices_take_turns_across_mounts_until_all_is_checked() {
    let mut site = with_many_bands();
    let rotten = site.rot_files(3, is_band) as u64;
    let (mut left, in_one_band) = (rotten, 16);
    for _ in 0..4 {
        let outcome =
            site.run(JobRequest::Scrub { limit_bytes_per_second: None, oldest_percent: Some(25) });
        let share = left.min(rotten / 4)..=rotten / 4 + in_one_band;
        assert!(share.contains(&outcome.repaired_blocks), "{outcome:?}");
        left -= outcome.repaired_blocks;
        site.remount();
    }
    assert_eq!(site.scrub().repaired_blocks, 0);
}

#[test]
fn a_scrub_resumes_after_a_crash_and_not_after_a_cancel() {
    let mut site = with_many_bands();
    site.rot(&site.seat("file", 1000));
    scrub_half(&site);
    let cancelled = reopened(&site);
    cancelled.repair.cancel(JobKind::Scrub).unwrap();
    assert!(reopened(&cancelled).repair.jobs().is_empty());

    site.cut_power();
    site.open();
    let read = site.cost(|site| site.settle()).bands.read_bytes as usize;
    assert!((2 * MIB..=3 * MIB + 2 * STRIPE).contains(&read), "{read}");
    assert_eq!(site.repair.outcome(JobKind::Scrub).unwrap().repaired_blocks, 1);
}

#[test]
fn the_neighbours_of_a_damaged_file_get_their_parity_back_when_it_goes() {
    let ways: [fn(&mut Site); 2] = [|site| site.delete("0"), |site| site.put("0", 4 * BLOCK)];
    for way in ways {
        let mut site = Site::new("evenodd", 6);
        (0..4).for_each(|index| site.put(&format!("{index}"), 4 * BLOCK));
        site.rest();
        let seat = site.seat("0", 0);
        for column in [seat.column(), 4, 5] {
            (0..4).for_each(|row| _ = site.rot(&seat.at(column, row)));
        }
        site.scrub();
        assert_eq!(site.pool.status().damaged_inodes, [site.inode("0")]);
        way(&mut site);
        site.sync();
        site.cut_power();
        site.open();
        let status = site.pool.status();
        assert_eq!((status.state, status.can_lose), (PoolState::Degraded, 0));
        site.settle();
        site.assert_whole();
    }
}

fn scrub_half(site: &Site) {
    site.repair
        .start(JobRequest::Scrub { limit_bytes_per_second: None, oldest_percent: None })
        .unwrap();
    while site.repair.jobs().iter().any(|job| job.done_bytes < job.total_bytes / 2) {
        site.host.advance(Duration::from_secs(5));
        site.repair.step();
    }
}

#[test]
fn a_scrub_names_a_disk_that_was_away_for_some_of_it_even_after_a_crash() {
    let mut site = with_many_bands();
    assert_eq!(site.scrub().unchecked_disks, [""; 0]);
    site.lose(&[3]);
    scrub_half(&site);
    site.cut_power();
    site.plug(&[3]);
    site.open();
    site.settle();
    site.assert_whole();
    let outcome = site.repair.outcome(JobKind::Scrub).unwrap();
    assert_eq!(outcome.unchecked_disks, [site.path(3).to_str().unwrap()]);
    assert_eq!(site.scrub().unchecked_disks, [""; 0]);
}

#[test]
fn a_scrub_names_a_disk_that_dies_under_it() {
    let site = with_many_bands();
    scrub_half(&site);
    site.drive(1, |drive| drive.ailments.dead = true);
    site.settle();
    let outcome = site.repair.outcome(JobKind::Scrub).unwrap();
    assert_eq!(outcome.unchecked_disks, [site.path(1).to_str().unwrap()]);
}

#[test]
fn whoever_joins_a_scrub_gets_all_that_was_asked_for_read_from_then_on() {
    for oldest_percent in [None, Some(25)] {
        let site = with_many_bands();
        let whole_bytes = site.scrub().checked_bytes;
        site.rot(&site.seat("file", 1));
        scrub_half(&site);
        site.rot(&site.seat("file", 0));
        let outcome = site.run(JobRequest::Scrub { limit_bytes_per_second: None, oldest_percent });
        assert_eq!(outcome.repaired_blocks, 2);
        let is_whole = outcome.checked_bytes >= whole_bytes;
        assert_eq!(is_whole, oldest_percent.is_none(), "{outcome:?} of {whole_bytes}");
    }
}
