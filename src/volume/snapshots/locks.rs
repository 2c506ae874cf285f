//! Locks that last as long as was asked, whatever the clock showed then or shows now.
//!
//! A snapshot's label has the end by the wall clock. Its *term* has the end by the pool's own
//! [`Clock`], and the lock holds while either says so. Releases that know only labels ignore terms.

use std::time::{Duration, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

use super::clock::{CLOCK_TOLERANCE, Clock, Jump, LEAP};
use super::{Label, Snapshot, SnapshotId};
use crate::codec;
use crate::error::Result;
use crate::meta::{Changes, Key, Records, Table};
use crate::volume::{Change, Effect, Volume};

/// The terms follow it, each under its snapshot's number.
pub(super) const CLOCK_KEY: Key = Key::new(Table::Filesystem, 1, 0);
/// The most for the clock's record, and for a term's.
pub(super) const CLOCK_BYTES: u64 = 192;
pub(super) const TERM_BYTES: u64 = 96;
const LANDING_TIME: Duration = Duration::from_secs(86_400);

/// Part of the disk format.
#[derive(Serialize, Deserialize)]
struct Term {
    /// An older release leaves the record behind, and may give the number to another snapshot.
    guid: [u8; 16],
    /// What the wall clock showed when the label got its end.
    since: Duration,
    steady_end: Duration,
    /// The start and the end of the lock that this one has replaced. If a fast clock made that look
    /// over, it holds again once the clock is right.
    earlier: Option<(Duration, Duration)>,
}

/// One look at the wall clock.
pub struct Reading {
    /// From 1970.
    pub now: Duration,
    saved: Clock,
    clock: Clock,
}

pub(super) fn term_key(id: SnapshotId) -> Key {
    Key { minor: id.into(), ..CLOCK_KEY }
}

impl Reading {
    /// The last time that the clock disagreed with the pool's history, this reading included.
    pub fn last_jump(&self) -> Option<Jump> {
        self.clock.last_jump
    }

    /// What to commit with a new snapshot.
    pub(super) fn records_for(&self, snapshot: &Snapshot) -> Changes {
        let term = snapshot.label.locked_until.map(|until| {
            let since = self.start_of_lock(until);
            let steady_end = self.clock.steady + until.saturating_sub(since);
            Term { guid: snapshot.label.guid, since, steady_end, earlier: None }
        });
        let term = term.map(|term| (term_key(snapshot.id), Some(codec::encode(&term))));
        term.into_iter().chain([(CLOCK_KEY, Some(codec::encode(&self.clock)))]).collect()
    }

    /// Now, unless the end makes sense only by the clock from before a jump: a received snapshot
    /// gets its label before it lands, and a crash can come between the two.
    fn start_of_lock(&self, until: Duration) -> Duration {
        let is_within = |start: Duration, most: Duration| start < until && until <= start + most;
        let recent = self.last_jump().filter(|jump| self.now < jump.to + LANDING_TIME);
        let before = recent.map(|jump| jump.from).filter(|&from| is_within(from, LEAP / 5));
        before.filter(|_| !is_within(self.now, LEAP)).unwrap_or(self.now)
    }

    /// For a lock that an older release set. Only one that began far in the future is doubted,
    /// since a sender chooses `taken`, and could otherwise cut a receiver's lock short.
    fn implied_term(&self, label: &Label, until: Duration) -> Term {
        let is_wrong = (self.now.min(self.saved.read) + LEAP..until).contains(&label.taken);
        let (since, start) =
            if is_wrong { (label.taken, label.taken) } else { (Duration::ZERO, self.saved.read) };
        let steady_end = self.saved.steady + until.saturating_sub(start);
        Term { guid: label.guid, since, steady_end, earlier: None }
    }

    /// When the lock will end by today's clock. None if it has.
    fn end_of(&self, term: &Term, until: Duration) -> Option<Duration> {
        let windows = term.earlier.into_iter().chain([(term.since, until)]);
        let by_wall = windows.filter(|&window| self.is_within(window)).map(|(_, end)| end).max();
        let left = term.steady_end.saturating_sub(self.clock.steady);
        by_wall.max((!left.is_zero()).then(|| self.clock.read + left))
    }

    fn is_within(&self, (since, until): (Duration, Duration)) -> bool {
        since <= self.now + CLOCK_TOLERANCE && self.now < until
    }
}

impl Volume {
    pub fn read_clock(&self) -> Result<Reading> {
        let now = self.host.wall_clock().duration_since(UNIX_EPOCH).unwrap_or_default();
        let saved = self.store.load(CLOCK_KEY)?.unwrap_or_else(|| {
            Clock::starting_at(self.newest_snapshot().map_or(now, |newest| newest.label.taken))
        });
        Ok(Reading { now, clock: saved.advanced_to(now), saved })
    }

    /// None unless it is locked now.
    pub fn locked_until(&self, snapshot: &Snapshot, reading: &Reading) -> Result<Option<Duration>> {
        let Some(until) = snapshot.label.locked_until else { return Ok(None) };
        let term = self.saved_term(snapshot)?;
        let term = term.unwrap_or_else(|| reading.implied_term(&snapshot.label, until));
        Ok(reading.end_of(&term, until))
    }

    /// Locks a snapshot for at least so long from now, durably. No lock gets shorter.
    pub fn lock_snapshot(&self, id: SnapshotId, length: Duration) -> Result<()> {
        self.amend_snapshot(|committer| {
            let (mut snapshot, reading) =
                (Snapshot::clone(&*self.snapshot(id)?), self.read_clock()?);
            let (guid, until) = (snapshot.label.guid, reading.now + length);
            let mut term = Term {
                guid,
                since: reading.now,
                steady_end: reading.clock.steady + length,
                earlier: None,
            };
            if let Some(old_until) = snapshot.label.locked_until {
                let old = self.saved_term(&snapshot)?;
                let old = old.unwrap_or_else(|| reading.implied_term(&snapshot.label, old_until));
                term.steady_end = term.steady_end.max(old.steady_end);
                let window = (old.since, old_until);
                (term.since, term.earlier) = match until > old_until {
                    // The new lock covers one that is in force, by whichever clock.
                    true if reading.is_within(window) => (term.since, old.earlier.or(Some(window))),
                    true => (term.since, Some(window)),
                    false => (old.since, old.earlier),
                };
            }
            snapshot.label.locked_until = snapshot.label.locked_until.max(Some(until));
            let records =
                [(term_key(id), codec::encode(&term)), (CLOCK_KEY, codec::encode(&reading.clock))];
            committer
                .commit_snapshot(snapshot, records.map(|(key, value)| (key, Some(value))).into())
        })
    }

    /// If the clock has jumped or gone far, saves that, so that locks count on from here. A pool that cannot
    /// save it finds the same jump the next time, which only keeps them longer.
    pub fn note_clock(&self) {
        let note = || -> Result<()> {
            let count = self.clock_news()?.len() as u64;
            if count == 0 {
                return Ok(());
            }
            let change = Change { effect: Effect::Keeps, ..Change::default() };
            let admission = self.reserve_for(&change, CLOCK_BYTES + count * TERM_BYTES)?;
            // Read again under the lock, or a lock that was set meanwhile would lose its term.
            let saved = self.lock().and_then(|committer| committer.save(self.clock_news()?));
            self.space.unreserve_records(admission.record_bytes);
            self.note_activity();
            saved
        };
        if !self.is_read_only()
            && self.snapshot_count() > 0
            && let Err(error) = note()
        {
            log::debug!("a jump of the clock may be unrecorded: {error}");
        }
    }

    /// The clock, and the terms that locks lack. Empty while what is saved will do.
    fn clock_news(&self) -> Result<Changes> {
        let (reading, mut records) = (self.read_clock()?, Changes::new());
        let has_jumped = reading.clock.last_jump != reading.saved.last_jump;
        let mut is_needed = reading.clock.has_outrun(&reading.saved);
        for snapshot in self.snapshots() {
            let Some(until) = snapshot.label.locked_until else { continue };
            let term = reading.implied_term(&snapshot.label, until);
            let is_doubted = !term.since.is_zero();
            let matters = is_doubted || (has_jumped && term.steady_end > reading.saved.steady);
            if matters && self.saved_term(&snapshot)?.is_none() {
                records.insert(term_key(snapshot.id), Some(codec::encode(&term)));
            }
        }
        is_needed |= !records.is_empty();
        records.extend(is_needed.then(|| (CLOCK_KEY, Some(codec::encode(&reading.clock)))));
        Ok(records)
    }

    fn saved_term(&self, snapshot: &Snapshot) -> Result<Option<Term>> {
        let term = self.store.load::<Term>(term_key(snapshot.id))?;
        Ok(term.filter(|term| term.guid == snapshot.label.guid))
    }
}
