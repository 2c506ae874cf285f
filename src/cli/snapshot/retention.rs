//! Which snapshots the rules of `prune` keep. Periods go by the dates in their names.
//!
//! A wrong clock writes wrong dates, and nothing says which of two clocks was the wrong one. So the
//! rules are applied under each reading of the history, and what any of those keeps stays.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::volume::{SnapshotId, name_of_time};

const HOUR_SECONDS: u64 = 3600;
const DAY_SECONDS: u64 = 24 * HOUR_SECONDS;
/// 1970 began this long after a Monday did.
const FIRST_WEEK_SECONDS: u64 = 3 * DAY_SECONDS;
/// Names that were given by hand may be out of order by this much, and still count as they stand.
const DISORDER: Duration = Duration::from_secs(7 * DAY_SECONDS);
/// Dates in doubt that are further apart than this may come from different clocks.
const ERA_GAP: Duration = Duration::from_secs(366 * DAY_SECONDS);

#[derive(clap::Args, Clone, Copy, Default)]
pub struct Retention {
    /// Keep the last N snapshots
    #[arg(long, value_name = "N", default_value_t = 0)]
    pub keep_last: usize,
    /// Keep one for each of the last N hours that have any
    #[arg(long, value_name = "N", default_value_t = 0)]
    pub keep_hourly: usize,
    /// The same for days
    #[arg(long, value_name = "N", default_value_t = 0)]
    pub keep_daily: usize,
    /// The same for weeks, which begin on Monday
    #[arg(long, value_name = "N", default_value_t = 0)]
    pub keep_weekly: usize,
    /// The same for months
    #[arg(long, value_name = "N", default_value_t = 0)]
    pub keep_monthly: usize,
    /// The same for years
    #[arg(long, value_name = "N", default_value_t = 0)]
    pub keep_yearly: usize,
}

/// A snapshot with a default name. Times count from 1970.
#[derive(Clone, Copy)]
pub struct Dated {
    pub id: SnapshotId,
    pub date: Duration,
    pub taken: Duration,
}

/// Why the rules keep a snapshot, the plainest reason first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Ground {
    Rule,
    /// It is dated after now, and a rule keeps it among its like.
    Future,
    /// A rule keeps it if the clock is slow, or in the order in which the pool got the snapshots.
    Order,
    /// A rule keeps it if the clock's leap forward was a fault.
    Leap,
}

/// Whether two snapshots are in one period.
type Period = fn(&Dated, &Dated) -> bool;

impl Dated {
    fn period(&self, seconds: u64, lead_seconds: u64) -> u64 {
        (self.date.as_secs() + lead_seconds) / seconds
    }

    fn begins_like(&self, other: &Dated, pattern: &str) -> bool {
        name_of_time(self.date)[..pattern.len()] == name_of_time(other.date)[..pattern.len()]
    }
}

/// Whether some snapshot, of these in the pool's order, is dated far before the one ahead of it.
pub fn goes_far_back(all: &[Dated]) -> bool {
    all.windows(2).any(|pair| pair[1].date + DISORDER < pair[0].date)
}

fn eras(newest_first: &[Dated]) -> impl Iterator<Item = &[Dated]> {
    newest_first.chunk_by(|later, earlier| later.date - earlier.date <= ERA_GAP)
}

impl Retention {
    fn rules(&self) -> [(usize, Period); 6] {
        const WEEK: u64 = 7 * DAY_SECONDS;
        [
            (self.keep_last, |_, _| false),
            (self.keep_hourly, |a, b| a.period(HOUR_SECONDS, 0) == b.period(HOUR_SECONDS, 0)),
            (self.keep_daily, |a, b| a.period(DAY_SECONDS, 0) == b.period(DAY_SECONDS, 0)),
            (self.keep_weekly, |a, b| {
                a.period(WEEK, FIRST_WEEK_SECONDS) == b.period(WEEK, FIRST_WEEK_SECONDS)
            }),
            (self.keep_monthly, |a, b| a.begins_like(b, "YYYY-MM")),
            (self.keep_yearly, |a, b| a.begins_like(b, "YYYY")),
        ]
    }

    pub fn keeps_any(&self) -> bool {
        self.rules().iter().any(|&(count, _)| count > 0)
    }

    /// `all` is in the pool's order. `mid_leap` is a time that the clock has leapt over, if that is
    /// still in doubt.
    pub fn wanted(
        &self,
        all: &[Dated],
        now: Duration,
        mid_leap: Option<Duration>,
    ) -> BTreeMap<SnapshotId, Ground> {
        let mut by_date = all.to_vec();
        by_date.sort_unstable_by_key(|one| std::cmp::Reverse((one.date, one.id)));
        let up_to = |time| by_date.split_at(by_date.partition_point(|one| one.date > time));
        let (future, past) = up_to(now);
        let mut readings = vec![(past, Ground::Rule)];
        readings.extend(eras(future).map(|era| (era, Ground::Future)));

        let steps_back =
            |pair: &[Dated]| pair[1].date < pair[0].date && pair[1].taken < pair[0].taken;
        let by_order = Vec::from_iter(all.iter().rev().copied());
        if goes_far_back(all) || all.windows(2).any(steps_back) {
            readings.push((&by_order, Ground::Order));
        }
        // A slow clock cuts the true history in two.
        let with_future = eras(&by_date).filter(|era| era[0].date > now);
        readings.extend(with_future.map(|era| (era, Ground::Order)));
        let before_leap = mid_leap.map_or(&[][..], |time| up_to(time).1);
        readings.extend(eras(before_leap).map(|era| (era, Ground::Leap)));

        let mut wanted = BTreeMap::new();
        for (newest_first, ground) in readings {
            for id in self.pick(newest_first) {
                wanted.entry(id).or_insert(ground);
            }
        }
        wanted
    }

    /// Three of each period, which are as a rule the same one: the latest by date; the last that the
    /// pool got, since a replica's own snapshot can have a later date and older files; and the last
    /// that it got before any of a later period, since a slow clock can come back to a period.
    fn pick(&self, newest_first: &[Dated]) -> Vec<SnapshotId> {
        let mut picked = Vec::new();
        for (count, is_one_period) in self.rules() {
            let mut first_of_later = SnapshotId::MAX;
            for period in newest_first.chunk_by(is_one_period).take(count) {
                let ids = period.iter().map(|one| one.id);
                picked.push(period[0].id);
                picked.extend(ids.clone().max());
                picked.extend(ids.clone().filter(|&id| id < first_of_later).max());
                first_of_later = ids.fold(first_of_later, SnapshotId::min);
            }
        }
        picked
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::volume::time_in_name;

    /// The oldest first, with a gap of years. 2025-12-29 is a Monday.
    const NAMES: [&str; 8] = [
        "2023-12-31T12-00-00Z",
        "2025-12-28T01-00-00Z",
        "2025-12-28T23-59-59Z",
        "2025-12-29T00-00-00Z",
        "2025-12-31T23-59-59Z",
        "2026-01-01T09-59-59Z",
        "2026-01-01T10-00-00Z",
        "2026-01-01T10-30-00Z",
    ];

    fn history(dates: impl IntoIterator<Item = Duration>) -> Vec<Dated> {
        (0..).zip(dates).map(|(id, date)| Dated { id, date, taken: date }).collect()
    }

    /// The positions of those that stay.
    fn kept(counts: [usize; 6]) -> Vec<SnapshotId> {
        let [keep_last, keep_hourly, keep_daily, keep_weekly, keep_monthly, keep_yearly] = counts;
        let retention = Retention {
            keep_last,
            keep_hourly,
            keep_daily,
            keep_weekly,
            keep_monthly,
            keep_yearly,
        };
        let mut all = history(NAMES.map(|name| time_in_name(name).unwrap()));
        let wanted = retention.wanted(&all, all[7].date, None);
        all.retain(|one| wanted.contains_key(&one.id));
        assert_eq!(retention.wanted(&all, Duration::MAX, None), wanted, "a second prune differs");
        wanted.into_keys().collect()
    }

    fn day(number: u64) -> Duration {
        Duration::from_secs(number * DAY_SECONDS)
    }

    /// The days that `--keep-daily 2` keeps of these, in the pool's order.
    fn two_daily(days: &[u64], today: u64, mid_leap: Option<u64>) -> Vec<(u64, Ground)> {
        let all = history(days.iter().copied().map(day));
        let retention = Retention { keep_daily: 2, ..Retention::default() };
        let wanted = retention.wanted(&all, day(today), mid_leap.map(day));
        wanted.into_iter().map(|(id, ground)| (days[id as usize], ground)).collect()
    }

    #[test]
    fn each_rule_keeps_the_newest_of_the_periods_that_have_any() {
        assert_eq!(kept([3, 0, 0, 0, 0, 0]), [5, 6, 7]);
        assert_eq!(kept([0, 3, 0, 0, 0, 0]), [4, 5, 7]);
        assert_eq!(kept([0, 0, 4, 0, 0, 0]), [2, 3, 4, 7]);
        assert_eq!(kept([0, 0, 0, 2, 0, 0]), [2, 7]);
        assert_eq!(kept([0, 0, 0, 0, 3, 0]), [0, 4, 7]);
        assert_eq!(kept([0, 0, 0, 0, 0, 2]), [4, 7]);
        assert_eq!(kept([0, usize::MAX, 0, 0, 0, 0]), [0, 1, 2, 3, 4, 5, 7]);
    }

    #[test]
    fn one_snapshot_can_serve_several_rules() {
        assert_eq!(kept([1; 6]), [7]);
        assert_eq!(kept([0, 2, 1, 2, 2, 0]), [2, 4, 5, 7]);
        assert!(!Retention::default().keeps_any());
    }

    #[test]
    fn no_wrong_clock_uses_up_the_rules_of_another() {
        use Ground::*;
        let days = [9000, 9001, 9002, 5000, 5001, 5002];
        let after_a_leap = [(9001, Future), (9002, Future), (5001, Rule), (5002, Rule)];
        assert_eq!(two_daily(&days, 5002, None), after_a_leap);
        let in_1970 = two_daily(&[&days[..], &[0, 1, 2]].concat(), 2, None);
        assert_eq!(in_1970[2..], [(5001, Future), (5002, Future), (1, Rule), (2, Rule)]);
        let after_1970 = [(5001, Rule), (2, Order), (5005, Rule)];
        assert_eq!(two_daily(&[5000, 5001, 0, 1, 2, 5005], 5005, None), after_1970);
        let in_a_leap = [(5001, Leap), (5002, Leap), (9000, Rule), (9001, Rule)];
        assert_eq!(two_daily(&[5000, 5001, 5002, 9000, 9001], 9001, Some(7000)), in_a_leap);
        let in_another = two_daily(&[6000, 6001, 5000, 5001, 9000, 9001], 9001, Some(7000));
        assert_eq!(in_another[2..4], [(5000, Leap), (5001, Leap)]);
        // A clock that is a little slow shows in the times taken.
        assert_eq!(two_daily(&[11, 12, 13, 10], 13, None), [(12, Rule), (13, Rule), (10, Order)]);
    }

    #[test]
    fn a_slow_clock_does_not_replace_the_snapshot_of_a_past_period() {
        let all = history([10, 20, 40, 70, 25, 71].map(day));
        let wanted =
            Retention { keep_monthly: 3, ..Retention::default() }.wanted(&all, day(71), None);
        assert_eq!(Vec::from_iter(wanted.into_keys()), [1, 2, 3, 4, 5]);
    }

    #[test]
    fn a_replicas_own_snapshot_does_not_stand_in_for_one_that_came_later() {
        let seconds = [1, 0, 3601, 3600, 7201, 7200];
        let all = history(seconds.map(Duration::from_secs));
        let wanted =
            Retention { keep_hourly: 2, ..Retention::default() }.wanted(&all, day(1), None);
        assert_eq!(Vec::from_iter(wanted.into_keys()), [2, 3, 4, 5]);
    }
}
