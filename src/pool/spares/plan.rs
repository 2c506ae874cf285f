//! Whose place each spare is to take, and when. Touches no disk.

use std::time::Duration;

use super::seats::Seat;
use crate::disk::{Member, Spare, Standing};
use crate::pool::Pool;
use crate::volume::Superparity;

/// Disks that fail together tend to return together. So once enough are back, even the faulted
/// ones among the rest get this long.
const AFTER_OUTAGE: Duration = Duration::from_secs(60);

/// The place of an absent member.
pub(super) struct Vacancy {
    pub member: Member,
    /// The uptime from which a spare may take it.
    pub due: Duration,
}

impl Pool {
    /// Keeps the time for which each member has been away. An outage starts it afresh.
    pub(in crate::pool) fn time_absences(&self) {
        let (now, is_available) = (self.volume.host().uptime(), self.disks.is_available());
        let absent = self.disks.absent().into_iter().filter_map(|id| self.disks.member(id));
        let away: Vec<u64> = (absent.filter(|member| member.standing != Standing::Offline))
            .filter_map(|member| is_available.then_some(member.identity.serial))
            .collect();
        let spares = &mut *self.spares.lock();
        spares.absent_since.retain(|serial, _| away.contains(serial));
        spares.rests.retain(|serial, _| away.contains(serial));
        spares.told.retain(|(serial, _)| away.contains(serial));
        away.iter().for_each(|&serial| _ = spares.absent_since.entry(serial).or_insert(now));
        if !is_available {
            spares.last_outage = Some(now);
        }
    }

    /// The places that spares may take, the most pressing first.
    pub(super) fn vacancies(&self) -> Vec<Vacancy> {
        let absent = self.disks.absent();
        if absent.is_empty() || !self.volume.may_write() || !self.disks.is_available() {
            return Vec::new();
        }
        // With more absent or behind than the code survives, a rebuild could not end.
        let (redundancy, settings) = (self.disks.redundancy(), self.volume.settings());
        if !redundancy.survives(&self.volume.impaired()) {
            return Vec::new();
        }
        // A superparity disk protects nothing until the next seal.
        let idle = redundancy.dormant.filter(|_| settings.superparity == Superparity::Unsealed);
        let mut members = self.disks.staying_members();
        members.retain(|member| ![settings.draining, idle].contains(&Some(member.id)));

        let spares = self.spares.lock();
        let Some(patience) = spares.patience else { return Vec::new() };
        let calm = spares.last_outage.map(|last| last + AFTER_OUTAGE.min(patience));
        let vacancy = |member: Member| {
            let since = *spares.absent_since.get(&member.identity.serial)?;
            let due = match member.standing {
                Standing::Faulted => since.max(calm.unwrap_or_default()),
                Standing::Missing => since + patience,
                Standing::Active | Standing::Offline => return None,
            };
            let rest = spares.rests.get(&member.identity.serial).copied();
            Some(Vacancy { due: due.max(rest.unwrap_or_default()), member })
        };
        let mut vacancies: Vec<Vacancy> = members.into_iter().filter_map(vacancy).collect();
        vacancies.sort_by_key(|vacancy| vacancy.due);
        vacancies
    }

    /// Each vacancy with the spare for it, if one is left that fits.
    pub(super) fn plan(&self) -> Vec<(Vacancy, Option<Spare>)> {
        let ready = |(spare, seat): (Spare, Seat)| Some((spare, seat.free_bytes()?));
        let mut left: Vec<(Spare, u64)> = self.seats().into_iter().filter_map(ready).collect();
        let assign = |vacancy: Vacancy| {
            let (member, needed_bytes) = (&vacancy.member, self.bytes_to_replace(&vacancy.member));
            // The smallest that does not shrink the pool, or else the largest.
            let misfit = |bytes: u64| {
                (bytes < member.capacity_bytes / 16 * 15, bytes.abs_diff(member.capacity_bytes))
            };
            let best = (0..left.len())
                .filter(|&at| left[at].0.role == member.role && left[at].1 >= needed_bytes)
                .min_by_key(|&at| misfit(left[at].1));
            (vacancy, best.map(|at| left.remove(at).0))
        };
        self.vacancies().into_iter().map(assign).collect()
    }
}
