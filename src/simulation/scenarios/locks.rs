//! Locks on snapshots under clocks that are wrong.

use std::time::Duration;

use super::site::*;
use crate::meta::{Key, Records, Table};
use crate::volume::SnapshotId;

const DAY: Duration = Duration::from_secs(86_400);
const YEAR_DAYS: i64 = 365;

impl Site {
    fn set_clock_off_by(&self, days: i64) {
        self.host.set_clock_error(days * 86_400);
    }

    fn take_locked(&self, name: &str, days: u32) -> SnapshotId {
        self.fs.take_snapshot(self.fs.new_label(name, Some(days * DAY))).unwrap().id
    }

    /// Tries to delete it each day. Returns after how many that worked.
    fn days_until_deleted(&self, id: SnapshotId) -> u32 {
        let is_deleted = |_: &u32| {
            let deleted = self.fs.delete_snapshot(id).is_ok();
            self.host.advance(DAY + Duration::from_secs(1));
            deleted
        };
        (0..100).find(is_deleted).expect("the lock runs out")
    }

    fn clock_records(&self) -> Vec<Key> {
        let found = self.pool.volume().scan(Key::new(Table::Filesystem, 1, 0).to_end_of_major(), 9);
        found.unwrap().into_iter().map(|(key, _)| key).collect()
    }

    /// Leaves the pool as an older release would have.
    fn forget_clock(&self) {
        let gone = self.clock_records().into_iter().map(|key| (key, None)).collect();
        self.pool.volume().lock().unwrap().save(gone).unwrap();
    }
}

#[test]
fn a_lock_lasts_as_long_as_was_asked_whichever_clock_is_wrong() {
    for error in [-50 * YEAR_DAYS, -90, 90, 20 * YEAR_DAYS] {
        for (when_taken, afterwards) in [(error, 0), (0, error)] {
            // Nothing tells this from three months that have passed.
            if afterwards == 90 {
                continue;
            }
            let mut site = Site::new("xor", 3);
            let history = site.take_locked("history", 1);
            site.host.advance(20 * DAY);
            site.set_clock_off_by(when_taken);
            let id = site.take_locked("locked", 30);
            site.set_clock_off_by(afterwards);
            site.remount();
            assert_eq!(site.days_until_deleted(id), 30, "off by {when_taken}, then {afterwards}");
            site.fs.delete_snapshot(history).unwrap();
            site.rest();
            assert_eq!(site.clock_records(), []);
        }
    }
}

#[test]
fn an_older_releases_lock_is_held_to_its_length_too() {
    for (when_taken, afterwards) in [(20, 0), (-50, 0), (0, -50), (0, 20)] {
        let mut site = Site::new("xor", 3);
        site.set_clock_off_by(when_taken * YEAR_DAYS);
        let id = site.take_locked("locked", 30);
        site.forget_clock();
        site.set_clock_off_by(afterwards * YEAR_DAYS);
        site.remount();
        assert_eq!(site.days_until_deleted(id), 30, "off by {when_taken}, then {afterwards}");
    }
}

#[test]
fn the_time_that_a_sender_claims_does_not_shorten_a_lock() {
    for is_of_older_release in [false, true] {
        let site = Site::new("xor", 3);
        let mut label = site.fs.new_label("received", Some(30 * DAY));
        label.taken += 29 * DAY;
        let id = site.fs.take_snapshot(label).unwrap().id;
        if is_of_older_release {
            site.forget_clock();
        }
        // With no record of the clock, that time is taken for its last reading.
        assert_eq!(site.days_until_deleted(id), 30);
    }
}

#[test]
fn years_with_no_new_snapshot_count_for_a_lock() {
    let mut site = Site::new("xor", 3);
    let id = site.take_locked("archive", 6 * YEAR_DAYS as u32 + 10);
    for _ in 0..6 {
        site.host.advance(YEAR_DAYS as u32 * DAY);
        site.remount();
    }
    assert_eq!(site.days_until_deleted(id), 10);
}

#[test]
fn locking_again_only_ever_lengthens() {
    for error in [0, -50 * YEAR_DAYS, 20 * YEAR_DAYS] {
        for (again, expected) in [(5, 30), (40, 40)] {
            let site = Site::new("xor", 3);
            let id = site.take_locked("locked", 30);
            site.set_clock_off_by(error);
            site.pool.volume().lock_snapshot(id, again * DAY).unwrap();
            site.set_clock_off_by(0);
            assert_eq!(site.days_until_deleted(id), expected, "{again} days, off by {error}");
        }
    }
}

#[test]
fn a_short_lock_under_a_fast_clock_does_not_end_a_long_one() {
    let site = Site::new("xor", 3);
    let id = site.take_locked("locked", 30);
    site.set_clock_off_by(YEAR_DAYS);
    (1..3).for_each(|days| site.pool.volume().lock_snapshot(id, days * DAY).unwrap());
    site.set_clock_off_by(0);
    assert_eq!(site.days_until_deleted(id), 30);
}

#[test]
fn a_label_from_before_a_jump_keeps_the_length_of_its_lock() {
    for (when_made, afterwards) in [(0, -50), (-50, 0)] {
        let site = Site::new("xor", 3);
        site.set_clock_off_by(when_made * YEAR_DAYS);
        site.take_locked("base", 0);
        let label = site.fs.new_label("landed", Some(30 * DAY));
        site.set_clock_off_by(afterwards * YEAR_DAYS);
        assert_eq!(site.days_until_deleted(site.fs.take_snapshot(label).unwrap().id), 30);
    }
}

#[test]
fn prune_spares_what_has_changed_since_it_chose() {
    let site = Site::new("xor", 3);
    let [a, b, c, d, e] = ["a", "b", "c", "d", "e"].map(|name| site.take_locked(name, 0));
    site.fs.rename_snapshot(a, "mine").unwrap();
    site.pool.volume().lock_snapshot(b, DAY).unwrap();
    site.pool.volume().anchor(crate::volume::Anchor::Sent(1), c).unwrap();
    let chosen = [(a, "a"), (b, "b"), (c, "c"), (d, "d"), (d, "d"), (e, "e")];
    let is_kept = chosen.map(|(id, name)| site.fs.prune_snapshot(id, name).unwrap().is_some());
    assert_eq!(is_kept, [true, true, true, false, false, true]);
    assert_eq!(site.pool.volume().snapshot_count(), 4);
}
