//! Noticing disks that leave, hang and return.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::time::Duration;

use parking_lot::MutexGuard;

use super::Pool;
use super::assemble::Labelled;
use super::claim::require_unclaimed;
use crate::disk::{self, Candidate, DiskId, Lane, Member, Probe, Standing};
use crate::error::Error;

const PROBE_EVERY: Duration = Duration::from_secs(1);
/// A disk that keeps failing is tried ever less often, down to this.
const LONGEST_REST: Duration = Duration::from_secs(600);

pub(super) struct Watch {
    /// Whether this pool locks its disks against other readers too.
    pub exclusive: bool,
    stopped: bool,
    bare_paths: Vec<PathBuf>,
    /// At most one for each path, so that a path that hangs costs one thread.
    probes: BTreeMap<PathBuf, Probe>,
    next_probe: Duration,
    /// For each disk taken back after a fault: its last rest, and when the next may end.
    rests: BTreeMap<DiskId, (Duration, Duration)>,
    /// Refusals that have been logged.
    complaints: BTreeSet<String>,
}

impl Watch {
    pub fn new(bare_paths: Vec<PathBuf>, exclusive: bool) -> Watch {
        Watch {
            exclusive,
            stopped: false,
            bare_paths,
            probes: BTreeMap::new(),
            next_probe: Duration::ZERO,
            rests: BTreeMap::new(),
            complaints: BTreeSet::new(),
        }
    }

    fn lengthen_rest(&mut self, id: DiskId, now: Duration) {
        let last = self.rests.get(&id).map_or(PROBE_EVERY, |&(rest, _)| rest);
        let rest = (last * 2).min(LONGEST_REST);
        self.rests.insert(id, (rest, now + rest));
    }

    fn complain(&mut self, refusal: &Error) {
        if self.complaints.insert(refusal.to_string()) {
            log::warn!("{refusal}");
        }
    }

    pub fn stop(&mut self) {
        self.stopped = true;
        self.probes.clear();
    }
}

impl Pool {
    /// Releases disks that were unmounted or hang, and takes back those that have returned.
    /// Touches no disk that is in use.
    pub fn watch_disks(&self) {
        self.release_departed();
        if let Some(_searching) = self.searching.try_lock() {
            self.release_unmounted_spares();
            self.look_for_absent().into_iter().for_each(|candidate| self.take_back(candidate));
        }
        if !self.watch.lock().stopped {
            self.time_absences();
            self.observe();
        }
    }

    /// Keeps the watch away from a path, since a probe locks the disk that it looks at.
    pub(super) fn claim_path(&self, path: &Path) -> MutexGuard<'_, ()> {
        let searching = self.searching.lock();
        let probe = self.watch.lock().probes.remove(path);
        drop(probe.map(|probe| probe.wait(self.disks.timeout)));
        searching
    }

    /// Returns when `watch_disks` may have an unmounted disk to release, or after `longest`.
    pub fn wait_for_mounts(&self, longest: Duration) {
        if self.volume.host().wait_for_mounts(longest) {
            self.disks.check_held();
        }
    }

    pub(super) fn release_departed(&self) {
        for (id, link) in self.disks.links() {
            if let Some(drive) = link.drive.as_ref().filter(|drive| drive.is_hung()) {
                self.disks.fail(id, drive, Lane::Read, &disk::hung());
            }
            let Some(donor) = link.donor.filter(|donor| !donor.is_attached() || donor.is_hung())
            else {
                continue;
            };
            self.disks.set_donor(id, None);
            // Whoever unmounts a faulted disk and mounts it again wants it tried again.
            if !donor.is_attached()
                && self.disks.member(id).is_some_and(|member| member.standing == Standing::Faulted)
            {
                self.disks.detach(id, Standing::Missing, "it was unmounted");
            }
        }
        self.disks.release_unmounted(|| self.volume.impaired());
    }

    /// A disk faulted for errors waits for `online`, unless the pool cannot do without it.
    fn awaited(&self) -> Vec<Member> {
        let now = self.volume.host().uptime();
        let rests = self.watch.lock().rests.clone();
        let is_awaited = |member: &Member| match member.standing {
            Standing::Missing => true,
            Standing::Faulted => {
                let hung = self.disks.link(member.id).donor.is_none();
                (hung || !self.disks.is_available())
                    && rests.get(&member.id).is_none_or(|&(_, end)| now >= end)
            }
            Standing::Active | Standing::Offline => false,
        };
        self.disks
            .absent()
            .into_iter()
            .filter_map(|id| self.disks.member(id))
            .filter(is_awaited)
            .collect()
    }

    fn look_for_absent(&self) -> Vec<Candidate> {
        let (awaited, now) = (self.awaited(), self.volume.host().uptime());
        let mut successors = self.needed_predecessors();
        let (sought_spares, ready_spares) = self.sought_and_ready_spares();
        let watch = &mut *self.watch.lock();
        successors.retain(|id| watch.rests.get(id).is_none_or(|&(_, end)| now >= end));
        let seeks = !awaited.is_empty() || !successors.is_empty() || !sought_spares.is_empty();
        if seeks && now >= watch.next_probe && !watch.stopped {
            watch.next_probe = now + PROBE_EVERY;
            awaited.iter().for_each(|member| self.disks.release_faulted(member.id));
            let members = self.disks.roster().members;
            let predecessors = (members.iter().filter(|member| successors.contains(&member.id)))
                .filter_map(|member| member.predecessor.as_ref());
            let in_use = |path: &PathBuf| {
                ready_spares.contains(path)
                    || members.iter().any(|member| {
                        member.standing == Standing::Active && member.identity.path() == path
                    })
            };
            let sought = awaited.iter().map(|member| &member.identity).chain(predecessors);
            let last_paths = sought.map(|identity| identity.path().to_owned()).chain(sought_spares);
            for path in
                last_paths.chain(watch.bare_paths.iter().cloned()).filter(|path| !in_use(path))
            {
                watch.probes.entry(path).or_insert_with_key(|path| {
                    Probe::start(self.volume.host(), path, watch.exclusive)
                });
            }
        }
        let mut found = Vec::new();
        watch.probes.retain(|_, probe| probe.poll().map(|result| found.extend(result)).is_none());
        found
    }

    fn take_back(&self, candidate: Candidate) {
        if let Err(refusal) = require_unclaimed(&candidate) {
            return self.watch.lock().complain(&refusal);
        }
        let Some(disk) = Labelled::new(candidate).ok().filter(|disk| disk.candidate.locked) else {
            return;
        };
        if self.is_spare(&disk) {
            if !self.spare_rests(&disk)
                && !self.watch.lock().stopped
                && let Err(refusal) = self.welcome_spare(disk)
            {
                self.watch.lock().complain(&refusal);
            }
            return;
        }
        let committer = self.volume.lock_even_if_read_only();
        let awaited = self.awaited();
        let mut watch = self.watch.lock();
        if let Some(id) = self.successor_of(&disk).filter(|_| !watch.stopped) {
            watch.lengthen_rest(id, self.volume.host().uptime());
            drop(watch);
            return self.welcome_predecessor(&committer, id, disk);
        }
        match self.recognise(&disk) {
            Ok(member) if !watch.stopped && awaited.iter().any(|other| other.id == member.id) => {
                if member.standing == Standing::Faulted {
                    watch.lengthen_rest(member.id, self.volume.host().uptime());
                }
                drop(watch);
                self.welcome(&committer, member.id, disk);
            }
            Ok(_) => {}
            Err(refusal) => watch.complain(&refusal),
        }
    }
}
