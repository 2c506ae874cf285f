//! What the pool remembers of its scrubs, and when it tells of room.

use std::time::Duration;

use super::site::*;
use crate::disk::Host;
use crate::events::EventKind::{self, *};
use crate::pool::{ScrubResult, is_nearly_full};
use crate::repair::{JobKind, JobRequest};

const DAY: Duration = Duration::from_secs(86_400);

fn slice(percent: u8) -> JobRequest {
    JobRequest::Scrub { limit_bytes_per_second: None, oldest_percent: Some(percent) }
}

/// Its result, and its age in days.
fn last_scrub(site: &Site) -> Option<(ScrubResult, u64)> {
    let (scrub, now) = (site.pool.status().last_scrub?, site.host.wall_clock());
    let age_seconds =
        now.duration_since(std::time::UNIX_EPOCH).unwrap().as_secs() - scrub.time_seconds;
    Some((scrub.result, age_seconds / DAY.as_secs()))
}

#[test]
fn only_a_scrub_of_everything_is_remembered() {
    let mut site = Site::usual();
    assert_eq!(last_scrub(&site), None);
    site.rot(&site.seat("large", 0));
    site.scrub();
    site.host.advance(DAY);
    site.cut_power();
    site.open();
    assert_eq!(last_scrub(&site), Some((ScrubResult::Repaired, 1)));

    site.repair.start(slice(100)).unwrap();
    site.repair.cancel(JobKind::Scrub).unwrap();
    site.lose(&[1]);
    site.scrub();
    assert_eq!(last_scrub(&site), Some((ScrubResult::Repaired, 1)));
    site.bring_back(&[1]);
    site.settle();
    site.scrub();
    assert_eq!(last_scrub(&site), Some((ScrubResult::Clean, 0)));

    let seat = site.seat("large", 0);
    (0..6).for_each(|column| _ = site.rot(&seat.at(column, 0)));
    (0..6).for_each(|column| _ = site.rot(&seat.at(column, 1)));
    site.scrub();
    assert_eq!(last_scrub(&site), Some((ScrubResult::Damaged, 0)));
}

#[test]
fn slices_count_once_they_have_gone_round_with_every_disk() {
    let mut site = Site::new("evenodd", 6);
    site.put("large", 6 * MIB);
    site.rest();
    let nights_until_whole = |site: &mut Site| {
        let before = site.pool.status().last_scrub;
        let is_whole = |_: &u64| {
            site.host.advance(DAY);
            site.run(slice(20));
            site.remount();
            site.pool.status().last_scrub != before
        };
        (1..12).find(is_whole).unwrap()
    };
    // Wherever it begins, a lap has found all the rot that was there then.
    for interruption in 0..3 {
        match interruption {
            1 => {
                site.run(slice(40));
                site.lose(&[1]);
                site.run(slice(20));
                site.bring_back(&[1]);
                site.settle();
            }
            2 => {
                site.run(slice(40));
                site.repair.start(slice(100)).unwrap();
                while site.repair.jobs().iter().all(|job| job.done_bytes == 0) {
                    site.repair.step();
                }
                site.repair.cancel(JobKind::Scrub).unwrap();
            }
            _ => {}
        }
        let errors =
            |site: &Site| site.pool.status().disks.iter().map(|it| it.checksum_errors).sum::<u64>();
        let (before, blocks) = (errors(&site), (0..6 * MIB / BLOCK).step_by(64));
        let rotten = blocks.len();
        blocks.for_each(|block| _ = site.rot(&site.seat("large", block as u64)));
        let nights = nights_until_whole(&mut site);
        assert!((4..=6).contains(&nights), "{nights} nights");
        assert_eq!(errors(&site) - before, rotten as u64);
        assert_eq!(last_scrub(&site), Some((ScrubResult::Repaired, nights - 1)));
    }
}

#[test]
fn a_pool_that_runs_full_again_and_again_tells_of_it_ever_more_seldom() {
    let mut site = Site::sized("evenodd", &[4 << 20; 4]);
    let told = |site: &Site| -> Vec<EventKind> {
        site.pool.take_events().into_iter().map(|event| event.kind).collect()
    };
    let mut rounds = Vec::new();
    for _ in 0..8 {
        let mut length = 0;
        while site.try_write("runaway", length, 256 * KIB).is_ok() {
            length += 256 * KIB;
        }
        // Nobody looks while it is full.
        site.delete("runaway");
        site.rest();
        rounds.push(told(&site));
    }
    assert_eq!(rounds[0], [WritesRefused, WritesResumed]);
    assert_eq!(rounds[7], []);
    site.host.advance(DAY);
    site.settle();
    assert_eq!(told(&site), [WritesResumed]);
}

#[test]
fn room_that_an_overwrite_only_reserves_is_no_news() {
    let mut site = Site::sized("evenodd", &[4 << 20; 4]);
    let length = site.pool.status().space.available_bytes as usize / 10 * 8;
    let mut looked_full = false;
    for _ in 0..2 {
        for offset in (0..length).step_by(16 * BLOCK) {
            site.write("large", offset, 16 * BLOCK);
            site.pool.observe();
            looked_full |= is_nearly_full(site.pool.status().space);
        }
        site.rest();
    }
    assert!(looked_full);
    assert!(site.pool.take_events().is_empty());
}
