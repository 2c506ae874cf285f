//! What must hold after each prune. It goes by the true time, which no pool knows.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::time::Duration;

use super::machine::Entry;
use super::{DAY, RETENTION, Year};
use crate::text::utc;

/// Names the period that a time is in, so that later ones sort later.
type Period = fn(Duration) -> String;

const RULES: [(usize, Period); 5] = [
    (RETENTION.keep_hourly, |time| utc(time)[..13].into()),
    (RETENTION.keep_daily, |time| utc(time)[..10].into()),
    (RETENTION.keep_weekly, |time| format!("week {}", (time.as_secs() / 86_400 + 3) / 7)),
    (RETENTION.keep_monthly, |time| utc(time)[..7].into()),
    (RETENTION.keep_yearly, |time| utc(time)[..4].into()),
];
/// A jump of the clock hides the time since its last reading from a lock, and a set of disks can be
/// away for months.
const LOCK_SLACK: Duration = DAY.saturating_mul(200);

impl Year {
    pub(super) fn check(&self, index: usize) {
        let (machine, now) = (&self.machines[index], self.now());
        let context = format!("machine {index} at {}", utc(now));
        let all = machine.snapshots();
        let names = Vec::from_iter(all.iter().map(|snapshot| &snapshot.label.name));
        let living = HashSet::<_>::from_iter(all.iter().map(|snapshot| snapshot.label.guid));
        for (guid, _) in machine.promises.iter().filter(|(_, until)| now < **until) {
            assert!(living.contains(guid), "{context}: a promise is broken");
        }
        let dated = || machine.history.iter().filter(|entry| entry.date.is_some());
        for entry in dated().rev().take(RETENTION.keep_last) {
            assert!(living.contains(&entry.guid), "{context}: one of the last is gone");
        }

        let sound =
            Vec::from_iter(dated().rev().filter(|entry| !self.misdated.contains(&entry.guid)));
        for (count, period_of) in RULES {
            // The latest periods of the calendar. Those in which the clock was wrong count too.
            let steps = [3600, 86_400, 7 * 86_400].map(Duration::from_secs);
            let step = steps.into_iter().rfind(|&step| {
                period_of(now) == period_of(now - step) || period_of(now) == period_of(now + step)
            });
            let times = (0..).map(|back| now - step.unwrap_or(steps[0]) * back);
            let mut periods = BTreeMap::<String, Vec<&Entry>>::new();
            let mut since = now;
            for time in times {
                if periods.len() == count && !periods.contains_key(&period_of(time)) {
                    since = time;
                    break;
                }
                periods.entry(period_of(time)).or_default();
            }
            for entry in sound.iter().filter(|entry| entry.date > Some(since)) {
                periods.entry(period_of(entry.date.unwrap())).and_modify(|found| found.push(entry));
            }
            for (period, found) in periods.iter().filter(|(_, found)| !found.is_empty()) {
                let latest = found.iter().rev().max_by_key(|entry| entry.date).unwrap();
                let is_kept = [found[0], latest].iter().any(|entry| living.contains(&entry.guid));
                assert!(is_kept, "{context}: the snapshot of {period} is gone from {names:?}");
            }
        }

        let is_promised = |guid| {
            machine.promises.get(guid).is_some_and(|until| now.saturating_sub(LOCK_SLACK) < *until)
        };
        let thinned = all.iter().filter(|it| it.label.is_dated() && !is_promised(&it.label.guid));
        let (doubted, sound): (Vec<_>, Vec<_>) =
            thinned.partition(|it| self.misdated.contains(&it.label.guid));
        let slots = RETENTION.keep_last + RULES.iter().map(|(count, _)| count).sum::<usize>();
        // Both pools' timers fill each period, and each era of a fast clock has the rules to itself.
        assert!(sound.len() <= 3 * slots, "{context}: {} snapshots have piled up", sound.len());
        assert!(
            doubted.len() <= 3 * slots,
            "{context}: {} misdated ones have piled up",
            doubted.len()
        );
        let mut named = all.iter().filter(|it| !it.label.is_dated()).map(|it| &it.label.name);
        assert!(
            named.all(|name| name.starts_with("mine-") || name.starts_with("before-")),
            "{context}"
        );
    }

    /// Each snapshot still holds what it held when it came.
    pub(super) fn check_contents(&self, index: usize) {
        let machine = &self.machines[index];
        let editions =
            HashMap::<_, _>::from_iter(machine.history.iter().map(|it| (it.guid, it.edition)));
        for snapshot in machine.snapshots() {
            assert_eq!(machine.edition_in(&snapshot), editions[&snapshot.label.guid]);
        }
    }
}
