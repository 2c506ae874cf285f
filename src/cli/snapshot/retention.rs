//! Which snapshots `prune` keeps. It goes by the times in their names, and never by the clock.

use std::collections::BTreeSet;

use crate::daemon::time_in_name;

const HOUR_SECONDS: u64 = 3600;
const DAY_SECONDS: u64 = 24 * HOUR_SECONDS;
/// 1970 began this long after a Monday did.
const FIRST_WEEK_SECONDS: u64 = 3 * DAY_SECONDS;

#[derive(clap::Args, Default)]
pub struct Retention {
    /// Keep one for each of the last N hours that have any
    #[arg(long, value_name = "N", default_value_t = 0)]
    keep_hourly: usize,
    /// The same for days
    #[arg(long, value_name = "N", default_value_t = 0)]
    keep_daily: usize,
    /// The same for weeks, which begin on Monday
    #[arg(long, value_name = "N", default_value_t = 0)]
    keep_weekly: usize,
    /// The same for months
    #[arg(long, value_name = "N", default_value_t = 0)]
    keep_monthly: usize,
}

/// Whether two default names, each with its time in seconds, are in one period.
type Period = fn((&str, u64), (&str, u64)) -> bool;

impl Retention {
    fn rules(&self) -> [(usize, Period); 4] {
        const fn week(seconds: u64) -> u64 {
            (seconds + FIRST_WEEK_SECONDS) / (7 * DAY_SECONDS)
        }
        [
            (self.keep_hourly, |a, b| a.1 / HOUR_SECONDS == b.1 / HOUR_SECONDS),
            (self.keep_daily, |a, b| a.1 / DAY_SECONDS == b.1 / DAY_SECONDS),
            (self.keep_weekly, |a, b| week(a.1) == week(b.1)),
            (self.keep_monthly, |a, b| a.0[.."YYYY-MM".len()] == b.0[.."YYYY-MM".len()]),
        ]
    }

    pub fn keeps_any(&self) -> bool {
        self.rules().iter().any(|&(count, _)| count > 0)
    }

    /// The default names that no rule keeps.
    pub fn unwanted<'a>(&self, names: impl Iterator<Item = &'a str>) -> BTreeSet<&'a str> {
        let mut dated: Vec<_> =
            names.filter_map(|name| Some((name, time_in_name(name)?.as_secs()))).collect();
        dated.sort_unstable_by_key(|&(_, seconds)| std::cmp::Reverse(seconds));
        let mut unwanted: BTreeSet<_> = dated.iter().map(|&(name, _)| name).collect();
        for (count, is_one_period) in self.rules() {
            for period in dated.chunk_by(|&a, &b| is_one_period(a, b)).take(count) {
                unwanted.remove(period[0].0);
            }
        }
        unwanted
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Out of order, with a gap of years. 2025-12-29 is a Monday.
    const NAMES: [&str; 10] = [
        "2026-01-01T10-30-00Z",
        "2026-01-01T10-00-00Z",
        "2026-01-01T09-59-59Z",
        "2023-12-31T12-00-00Z",
        "2025-12-31T23-59-59Z",
        "2025-12-29T00-00-00Z",
        "2025-12-28T23-59-59Z",
        "2025-12-28T01-00-00Z",
        "2020-01-01T00-00-00Z-keep",
        "before upgrade",
    ];

    /// The positions of the default names that stay.
    fn kept([keep_hourly, keep_daily, keep_weekly, keep_monthly]: [usize; 4]) -> Vec<usize> {
        let retention = Retention { keep_hourly, keep_daily, keep_weekly, keep_monthly };
        let unwanted = retention.unwanted(NAMES.into_iter());
        assert!(!unwanted.contains(NAMES[8]) && !unwanted.contains(NAMES[9]));
        let left = NAMES.into_iter().filter(|name| !unwanted.contains(name));
        assert!(retention.unwanted(left).is_empty(), "a second prune deletes more");
        (0..8).filter(|&index| !unwanted.contains(NAMES[index])).collect()
    }

    #[test]
    fn each_rule_keeps_the_newest_of_the_periods_that_have_any() {
        assert_eq!(kept([3, 0, 0, 0]), [0, 2, 4]);
        assert_eq!(kept([0, 4, 0, 0]), [0, 4, 5, 6]);
        assert_eq!(kept([0, 0, 2, 0]), [0, 6]);
        assert_eq!(kept([0, 0, 0, 3]), [0, 3, 4]);
        assert_eq!(kept([usize::MAX, 0, 0, 0]), [0, 2, 3, 4, 5, 6, 7]);
    }

    #[test]
    fn one_snapshot_can_serve_several_rules() {
        assert_eq!(kept([1, 1, 1, 1]), [0]);
        assert_eq!(kept([2, 1, 2, 2]), [0, 2, 4, 6]);
        assert!(!Retention::default().keeps_any());
    }
}
