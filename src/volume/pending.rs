//! The changes that were accepted and wait in memory for their commit.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::{Condvar, Mutex};

use super::group::{DirtyFile, Group};
use crate::error::{Error, Result};
use crate::meta::{Key, Records, merged_scan, upper_part};

/// With the time that a commit takes, this keeps a change in memory for under two seconds.
const COMMIT_AFTER: Duration = Duration::from_secs(1);

pub(super) struct Pending {
    journal_bytes: u64,
    groups: Mutex<Groups>,
    /// Signalled when a group is frozen or due.
    changed: Condvar,
}

#[derive(Default)]
struct Groups {
    open: Group,
    /// Being committed, or waiting for another try. It is dropped only once it is durable.
    frozen: Option<Arc<Group>>,
    /// Why the frozen group's commit failed.
    failure: Option<Error>,
    /// Some thread is waiting to commit whatever is due.
    driven: bool,
    /// When the last change came, until the pool has tidied up after it.
    untidy_since: Option<Duration>,
}

/// What a writer has to do before it makes a change.
pub(super) enum Turn {
    Go,
    AskAgain,
    Commit,
}

/// What there is to do for the thread that commits.
pub(super) struct Due {
    pub commit: bool,
    /// The size of the open group, if it looks like part of a long write.
    pub stream_blocks: Option<u64>,
    pub untidy_since: Option<Duration>,
}

impl Pending {
    pub fn new(journal_bytes: u64) -> Pending {
        Pending { journal_bytes, groups: Mutex::default(), changed: Condvar::new() }
    }

    pub fn get(&self, key: Key, committed: &impl Records) -> Result<Option<Bytes>> {
        let groups = self.groups.lock();
        let frozen = || groups.frozen.as_ref()?.records.get(&key);
        if let Some(value) = groups.open.records.get(&key).or_else(frozen) {
            return Ok(value.clone());
        }
        drop(groups);
        committed.get(key)
    }

    /// What the open group does to a key, and what the frozen one does.
    pub fn peek(&self, key: Key) -> [Option<Option<Bytes>>; 2] {
        let groups = self.groups.lock();
        [Some(&groups.open), groups.frozen.as_deref()]
            .map(|group| group?.records.get(&key).cloned())
    }

    pub fn has_clones(&self) -> bool {
        let groups = self.groups.lock();
        let groups = [&groups.open].into_iter().chain(groups.frozen.as_deref());
        groups.flat_map(|group| group.files.values()).any(|dirty| !dirty.lent.is_empty())
    }

    pub fn scan(
        &self,
        range: RangeInclusive<Key>,
        limit: usize,
        committed: &impl Records,
    ) -> Result<Vec<(Key, Bytes)>> {
        let open = |range, limit| {
            let groups = self.groups.lock();
            (upper_part(&groups.open.records, range, limit), groups.frozen.clone())
        };
        let committed = |(), range, limit| committed.scan(range, limit);
        merged_scan(range, limit, open, |frozen: Option<Arc<Group>>, range, limit| match frozen {
            Some(group) => {
                let frozen = |range, limit| (upper_part(&group.records, range, limit), ());
                merged_scan(range, limit, frozen, committed)
            }
            None => committed((), range, limit),
        })
    }

    /// Visits the uncommitted states of a file, newest first.
    pub fn visit(&self, file: u64, visit: impl FnMut(&DirtyFile)) {
        let groups = self.groups.lock();
        let groups = [&groups.open].into_iter().chain(groups.frozen.as_deref());
        groups.filter_map(|group| group.files.get(&file)).for_each(visit);
    }

    /// Waits a while if the open group is full and another thread is there to commit it.
    pub fn turn(&self, full_data_bytes: u64, is_committing: impl Fn() -> bool) -> Turn {
        let mut groups = self.groups.lock();
        if groups.failure.is_some() {
            return Turn::Commit;
        }
        if !groups.open.is_full(self.journal_bytes, full_data_bytes) {
            return Turn::Go;
        }
        let is_served = groups.driven
            && (!self.changed.wait_for(&mut groups, Duration::from_secs(1)).timed_out()
                || is_committing());
        if is_served { Turn::AskAgain } else { Turn::Commit }
    }

    /// Changes the open group, which cannot be frozen meanwhile.
    pub fn change<T>(
        &self,
        now: Duration,
        change: impl FnOnce(&mut Group) -> Result<T>,
    ) -> Result<T> {
        let mut groups = self.groups.lock();
        let was_large = groups.open.is_large(self.journal_bytes);
        let result = change(&mut groups.open)?;
        groups.untidy_since = Some(now);
        if !was_large && groups.open.is_large(self.journal_bytes) {
            self.changed.notify_all();
        }
        Ok(result)
    }

    /// The number of the last group that has changes.
    pub fn newest(&self) -> Option<u64> {
        let groups = self.groups.lock();
        let open = groups.open.since.map(|_| groups.open.number);
        open.or(groups.frozen.as_ref().map(|group| group.number))
    }

    /// The next group to commit, of those up to `number`.
    pub fn freeze(&self, number: u64) -> Option<Arc<Group>> {
        let mut groups = self.groups.lock();
        if groups.frozen.is_none() && groups.open.number <= number {
            let next = Group::numbered(groups.open.number + 1);
            groups.frozen = Some(Arc::new(std::mem::replace(&mut groups.open, next)));
            self.changed.notify_all();
        }
        groups.frozen.clone().filter(|group| group.number <= number)
    }

    /// Records how the frozen group's commit ended.
    pub fn conclude(&self, result: &Result<()>) {
        let mut groups = self.groups.lock();
        groups.failure = result.clone().err();
        groups.frozen.take_if(|_| result.is_ok());
    }

    /// Says which reservations the next commits have no right to.
    #[cfg(test)]
    pub fn tell_audit(&self, is_group: bool) {
        crate::stripe::Audit::set_aside(|| {
            let groups = self.groups.lock();
            let frozen = groups.frozen.as_deref().filter(|_| !is_group);
            let waiting = || [&groups.open].into_iter().chain(frozen);
            crate::stripe::Others {
                blocks: waiting().map(|group| group.reserved_blocks).sum(),
                record_bytes: waiting().map(|group| group.record_bytes).sum(),
                is_group,
            }
        });
    }

    pub fn failure(&self) -> Option<Error> {
        self.groups.lock().failure.clone()
    }

    pub fn due(&self, now: Duration) -> Due {
        let groups = self.groups.lock();
        Due {
            commit: self.commit_is_due(&groups, now),
            stream_blocks: groups.open.has_much_data().then_some(groups.open.reserved_blocks),
            untidy_since: groups.untidy_since,
        }
    }

    /// Waits up to `longest`, unless there is work and it can be done.
    pub fn wait(&self, now: Duration, longest: Duration, has_other_work: bool, can_work: bool) {
        let mut groups = self.groups.lock();
        groups.driven = true;
        let stuck = groups.failure.is_some() || !can_work;
        if stuck || !(has_other_work || self.commit_is_due(&groups, now)) {
            self.changed.wait_for(&mut groups, longest);
        }
    }

    pub fn note_activity(&self, now: Duration) {
        self.groups.lock().untidy_since = Some(now);
    }

    /// Notes that whatever came until `until` is being tidied up after.
    pub fn note_tidy(&self, until: Duration) {
        self.groups.lock().untidy_since.take_if(|since| *since == until);
    }

    fn commit_is_due(&self, groups: &Groups, now: Duration) -> bool {
        groups.failure.is_some()
            || groups.open.is_large(self.journal_bytes)
            || groups.open.since.is_some_and(|since| now >= since + COMMIT_AFTER)
    }
}
