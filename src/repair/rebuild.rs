//! Bringing disks up to date on the stripes that they lack, band by band in disk order.

use std::collections::BTreeSet;
use std::time::Duration;

use super::job::{Gauge, Job, JobKind, JobStatus, News, Outcome, Stride, Turn};
use crate::disk::{BLOCK_BYTES, BandId, DiskId, MetadataCopy};
use crate::error::{Result, refuse};
use crate::pool::Pool;
use crate::volume::{Mended, Position, Rest, Superparity};

/// A step ends with a flush, so it is long while nobody is waiting for the disks.
const QUIET_STEP_BYTES: u64 = 256 << 20;
const BUSY_STEP_BYTES: u64 = 4 << 20;
/// Commits wait for a step, and each bad sector may take seconds.
const LONGEST_STEP: Duration = Duration::from_secs(10);
/// A young pool's bands are too short to be worth a flush each. So a step takes one more band for
/// each time that the pass has written this much, and a failure undoes little beside what is done.
const BYTES_FOR_A_BAND: u64 = 512 << 10;
const MOST_BANDS_A_STEP: u64 = 64;
const FIRST_REST: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Rebuild {
    /// The disks being marked as lacking everything, the next band, and the count of arrivals.
    marking: Option<(BTreeSet<DiskId>, BandId, u64)>,
    pass: Option<Pass>,
    /// Set when a pass achieved nothing.
    stuck: Option<Rest>,
    /// The band after one on which a disk dropped out, and the count of arrivals then. Once the disk
    /// is back a pass starts there, so that a sector that hangs it each time holds up nothing else.
    past_trouble: Option<(BandId, u64)>,
    /// A step has failed. Bands then go one at a time, since those of a step fail together.
    is_wary: bool,
    outcome: Option<Outcome>,
    /// The pool's count of arrivals when there was last nothing more to do.
    settled_at: Option<u64>,
}

struct Pass {
    position: Position,
    written_bytes: u64,
    /// What there was to do at its start, and the pool's count of arrivals then.
    backlog: u64,
    arrivals: u64,
    is_whole: bool,
}

/// The disks in use that should catch up now.
fn eligible(pool: &Pool) -> BTreeSet<DiskId> {
    let unsealed = pool.volume().settings().superparity == Superparity::Unsealed;
    let dormant = pool.disks().redundancy().dormant.filter(|_| unsealed);
    pool.disks().select(|member, online| online && Some(member.id) != dormant)
}

/// A measure of the work left, which is zero only when there is none.
fn backlog(pool: &Pool) -> u64 {
    let eligible = eligible(pool);
    let backlog = pool.volume().backlog().into_iter().filter(|(id, _)| eligible.contains(id));
    backlog.map(|(_, backlog)| backlog.bytes + backlog.bands).sum()
}

/// The rebuild's progress, if any disk in use is behind or if `always`.
fn status(pool: &Pool, always: bool) -> Option<JobStatus> {
    let (behind, backlog) =
        (&pool.volume().impaired() & &pool.disks().online(), pool.volume().backlog());
    let copying = pool
        .disks()
        .select(|member, online| online && matches!(member.metadata, MetadataCopy::Behind(_)));
    let backlogs = || behind.iter().filter_map(|id| backlog.get(id));
    (always || !behind.is_empty() || !copying.is_empty()).then(|| JobStatus {
        kind: JobKind::Rebuild,
        done_bytes: backlogs().map(|backlog| backlog.peak_bytes - backlog.bytes).sum(),
        total_bytes: backlogs().map(|backlog| backlog.peak_bytes).sum(),
        waiting: None,
    })
}

impl Job for Rebuild {
    fn resume(_: &Pool) -> Rebuild {
        Rebuild::default()
    }

    fn step(&mut self, pool: &Pool, turn: Turn) -> Result<Stride> {
        if self.work(pool, turn)? {
            self.settled_at.take_if(|_| self.marking.is_some() || self.pass.is_some());
            return Ok(Stride::Worked);
        }
        if turn.is_lent {
            return Ok(Stride::Idle);
        }
        if self.settled_at.replace(turn.arrivals) == Some(turn.arrivals) && self.outcome.is_none() {
            return Ok(Stride::Idle);
        }
        pool.observe();
        Ok(Stride::Settled(JobKind::Rebuild, self.outcome.take().unwrap_or_default()))
    }

    fn status(&self) -> Gauge {
        let settled_at = self.settled_at.filter(|_| self.marking.is_none() && self.pass.is_none());
        Box::new(move |pool| {
            // After an arrival it stays listed until its outcome is known.
            let arrivals = pool.volume().arrivals();
            let always = pool.volume().may_write() && arrivals > 0;
            (settled_at != Some(arrivals)).then(|| status(pool, always)).flatten()
        })
    }

    fn cancel(&mut self, _: &Pool, kind: JobKind) -> Result<Option<Outcome>> {
        if kind == JobKind::Rebuild {
            refuse!("a rebuild cannot be cancelled; `twillfs offline` stops work on one disk");
        }
        Ok(None)
    }

    fn hear(&mut self, news: News) {
        // The superparity disk has all its catching up to do, whatever came of earlier passes.
        if news == News::Started(JobKind::Seal) {
            *self = Rebuild { settled_at: self.settled_at, ..Rebuild::default() };
        }
    }
}

impl Rebuild {
    /// Returns whether there was work.
    fn work(&mut self, pool: &Pool, turn: Turn) -> Result<bool> {
        if self.mark_unverified(pool)? {
            return Ok(true);
        }
        let (backlog, arrivals) = (backlog(pool), pool.volume().arrivals());
        // A copy of the index that is under way may need what only an old disk has.
        let release = || Ok(!turn.is_lent && pool.release_predecessors()?);
        if backlog == 0 {
            (self.pass, self.stuck, self.past_trouble) = (None, None, None);
            self.is_wary = false;
            return release();
        }
        if self.stuck.as_ref().is_some_and(|rest| rest.lasts(pool.volume())) {
            return release();
        }
        let pass = self.pass.get_or_insert_with(|| {
            let start = self.past_trouble.take_if(|(_, then)| *then != arrivals);
            let band = start.map_or(BandId(0), |(band, _)| band);
            Pass {
                position: (band, 0),
                written_bytes: 0,
                backlog,
                arrivals,
                is_whole: start.is_none(),
            }
        });
        let (outcome, online) = (self.outcome.get_or_insert_default(), pool.disks().online());
        let earned_bands = MOST_BANDS_A_STEP.min(1 + pass.written_bytes / BYTES_FOR_A_BAND);
        let (start, most_bands) =
            (pass.position, if self.is_wary { 1 } else { earned_bands as usize });
        if let Some(mended) = pass.advance(pool, turn.is_quiet, most_bands)? {
            let has_lost_disk = !pool.disks().online().is_superset(&online);
            let has_failed = has_lost_disk || self::backlog(pool) >= backlog;
            self.is_wary |= has_failed;
            if has_failed && most_bands > 1 {
                pass.position = start;
                return Ok(true);
            }
            pass.written_bytes += mended.bytes;
            if has_lost_disk {
                let (band, stripe) = pass.position;
                self.past_trouble = Some((BandId(band.0 + u32::from(stripe > 0)), arrivals));
            }
            outcome.checked_bytes += mended.bytes;
            outcome.repaired_blocks += mended.bytes / BLOCK_BYTES as u64;
            outcome.lost_blocks += mended.lost.len() as u64;
            return Ok(true);
        }
        if backlog >= pass.backlog && pass.arrivals == arrivals && pass.is_whole {
            outcome.failure = Some(
                "some blocks cannot be rebuilt until an absent disk returns or a full disk has \
                 room; `twillfs status` shows which"
                    .to_owned(),
            );
            self.stuck =
                Some(Rest::after(self.stuck.as_ref(), FIRST_REST, pool.volume(), arrivals));
        }
        self.pass = None;
        Ok(true)
    }

    /// Turns "nobody knows what this disk lacks" into marks on all of its bands.
    fn mark_unverified(&mut self, pool: &Pool) -> Result<bool> {
        let unverified = pool.disks().select(|member, _| member.unverified);
        let marking = self.marking.take();
        if unverified.is_empty() {
            return Ok(false);
        }
        let committer = pool.volume().lock()?;
        let arrivals = pool.volume().arrivals();
        // A disk that arrived meanwhile may be another one in the same place.
        let marking = marking.filter(|(.., then)| *then == arrivals);
        let (disks, from, _) = marking.unwrap_or((unverified, BandId(0), arrivals));
        let next = committer.mark_bands(&disks, from)?;
        (self.pass, self.stuck) = (None, None);
        self.marking = next.map(|next| (disks, next, arrivals));
        Ok(true)
    }
}

impl Pass {
    /// None at the end of the pass.
    fn advance(&mut self, pool: &Pool, quiet: bool, most_bands: usize) -> Result<Option<Mended>> {
        let volume = pool.volume();
        let committer = volume.lock()?;
        let (requests, deadline) = (volume.requests(), volume.host().uptime() + LONGEST_STEP);
        let go_on = |mended: &Mended| {
            let quiet = quiet && volume.requests() == requests;
            let most_bytes = if quiet { QUIET_STEP_BYTES } else { BUSY_STEP_BYTES };
            mended.bytes < most_bytes && volume.host().uptime() < deadline
        };
        committer.catch_up(&eligible(pool), &mut self.position, most_bands, go_on)
    }
}
