//! Reading everything back: labels, journal, index, data and parity.
//!
//! Scrubs go round the bands in a circle, each starting where the last one stopped, so the next
//! slice is always the one that has waited longest. Slices go round the index's pages likewise.

mod findings;
mod lap;

use std::time::Duration;

use serde::{Deserialize, Serialize};

use self::findings::{Findings, Readable};
use super::job::{Gauge, Job, JobKind, JobRequest, JobStatus, News, Outcome, Stride, Turn};
use crate::codec;
use crate::disk::{BANDS_PER_FOLDER, BandId};
use crate::error::{Result, refuse};
use crate::meta::{Changes, Key, Records, Sweep, Table};
use crate::pool::Pool;
use crate::volume::Position;

const SCRUB_KEY: Key = Key::new(Table::Job, 0, 0);
const SCRUB_POSITION_KEY: Key = Key::new(Table::Job, 0, 1);
const INDEX_SHARE_KEY: Key = Key::new(Table::Job, 0, 2);

/// A crash repeats at most this much work.
const SAVE_EVERY_BYTES: u64 = 1 << 30;
const SAVE_EVERY: Duration = Duration::from_secs(5);
const LONGEST_PAUSE: Duration = Duration::from_millis(200);
const MOST_COUNTED_LOSSES: usize = 1 << 20;

pub struct Scrub(Option<Round>);

#[derive(Clone, Serialize, Deserialize)]
struct Round {
    phase: Phase,
    position: Position,
    start: Position,
    /// Bands from here on were written after the start.
    end_band: BandId,
    wrapped: bool,
    /// Bytes of band files, in use or not.
    done_bytes: u64,
    total_bytes: u64,
    is_slice: bool,
    limit_bytes_per_second: Option<u64>,
    findings: Findings,
    /// The size of a slice that was asked for meanwhile.
    #[serde(skip)]
    next_percent: Option<u8>,
    #[serde(skip)]
    not_before: Duration,
    #[serde(skip)]
    saved: (Duration, u64),
    /// The band whose cached pages were dropped last.
    #[serde(skip)]
    uncached: Option<BandId>,
    /// It has a record of its own, which outlasts the round.
    #[serde(skip)]
    index: IndexShare,
    #[serde(skip)]
    sweep: Option<Sweep>,
}

/// The pages of the index that a scrub has yet to check. They go on from the start of the file.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct IndexShare {
    next_page: u32,
    left_pages: u32,
}

impl IndexShare {
    const ALL: IndexShare = IndexShare { next_page: 0, left_pages: u32::MAX };

    fn end_page(self) -> u32 {
        self.next_page.saturating_add(self.left_pages)
    }

    /// What is left once all is checked that the file has before `end_page`.
    fn rest(self, file_pages: u32) -> IndexShare {
        match self.end_page() {
            u32::MAX => IndexShare::default(),
            end if end < file_pages => IndexShare { next_page: end, left_pages: 0 },
            end => IndexShare { next_page: 0, left_pages: end - file_pages.max(self.next_page) },
        }
    }
}

#[derive(Clone, Copy, Serialize, Deserialize)]
enum Phase {
    Labels,
    /// Version 0.1.0 goes on from this key, so it is always the first.
    Index(Key),
    Data,
    /// Deleting stray files, folder by folder.
    Strays(u32),
}

impl Job for Scrub {
    fn resume(pool: &Pool) -> Scrub {
        let round: Option<Round> = pool.volume().load(SCRUB_KEY).unwrap_or_default();
        Scrub(round.map(|round| {
            let saved: Option<IndexShare> = pool.volume().load(INDEX_SHARE_KEY).unwrap_or_default();
            // Version 0.1.0 keeps no share, so one that does not fit is an earlier scrub's.
            let fits = |share: &IndexShare| match round.phase {
                Phase::Data | Phase::Strays(_) => true,
                _ => share.left_pages > 0 && (round.is_slice || share.end_page() == u32::MAX),
            };
            Round { index: saved.filter(fits).unwrap_or(IndexShare::ALL), ..round }
        }))
    }

    fn start(&mut self, pool: &Pool, request: &JobRequest) -> Result<()> {
        let &JobRequest::Scrub { limit_bytes_per_second, oldest_percent } = request else {
            return Ok(());
        };
        if limit_bytes_per_second == Some(0) {
            refuse!("a scrub's limit cannot be 0");
        }
        if !matches!(oldest_percent, None | Some(1..=100)) {
            refuse!("a slice is 1 to 100 percent");
        }
        if !pool.volume().may_write() {
            refuse!(
                "a scrub repairs what it finds, and the pool is read-only; mount it writable, or unmount it and scrub its directories"
            );
        }
        pool.volume().sync()?;
        let slice_percent = oldest_percent.filter(|&percent| percent < 100);
        let mut round = match (self.0.clone(), slice_percent) {
            // It follows the running scrub, which may be about to end.
            (Some(mut running), Some(_)) => {
                running.findings.checked_bytes = 0;
                let next_percent = running.next_percent.max(slice_percent);
                Round {
                    limit_bytes_per_second,
                    not_before: Duration::ZERO,
                    next_percent,
                    ..running
                }
            }
            // What was read earlier may have rotted since, so the circle closes here.
            (Some(running), None) => Round {
                findings: running.findings.only_repairs(),
                ..Round::new(pool, running.position, None, limit_bytes_per_second)?
            },
            (None, _) => {
                let position = pool.volume().load(SCRUB_POSITION_KEY)?.unwrap_or_default();
                Round::new(pool, position, slice_percent, limit_bytes_per_second)?
            }
        };
        round.save(pool, true)?;
        self.0 = Some(round);
        Ok(())
    }

    fn step(&mut self, pool: &Pool, _: Turn) -> Result<Stride> {
        let Some(round) = &mut self.0 else { return Ok(Stride::Idle) };
        if let Some(rest) = round.rest(pool) {
            return Ok(Stride::Pause(rest));
        }
        let readable = Readable::now(pool);
        let stepped = round.step(pool);
        round.findings.note_unchecked(pool, readable);
        let Some(damaged_blocks) = stepped? else { return Ok(Stride::Worked) };
        if let Err(error) = lap::conclude(pool, round, damaged_blocks) {
            log::warn!("this scrub may not count towards a whole one: {error}");
        }
        if let Some(next) = round.next(pool)? {
            self.0 = Some(next);
            return Ok(Stride::Worked);
        }
        let mut outcome = round.findings.outcome();
        outcome.lost_blocks += damaged_blocks;
        self.0 = None;
        Ok(Stride::Finished(JobKind::Scrub, outcome))
    }

    fn status(&self) -> Gauge {
        let status = self.0.as_ref().map(|round| JobStatus {
            kind: JobKind::Scrub,
            done_bytes: round.done_bytes.min(round.total_bytes),
            total_bytes: round.total_bytes,
            waiting: None,
        });
        Box::new(move |_| status.clone())
    }

    fn cancel(&mut self, pool: &Pool, kind: JobKind) -> Result<Option<Outcome>> {
        let Some(round) = self.0.as_mut().filter(|_| kind == JobKind::Scrub) else {
            return Ok(None);
        };
        round.save(pool, false)?;
        let outcome = round.findings.outcome();
        self.0 = None;
        Ok(Some(outcome))
    }

    fn hear(&mut self, news: News) {
        if let (Some(round), News::Repaired { blocks }) = (&mut self.0, news) {
            round.findings.repaired_blocks += blocks;
        }
    }
}

impl Round {
    fn new(
        pool: &Pool,
        position: Position,
        slice_percent: Option<u8>,
        limit_bytes_per_second: Option<u64>,
    ) -> Result<Round> {
        let (volume, percent) = (pool.volume(), u64::from(slice_percent.unwrap_or(100)));
        let ledger = volume.ledger();
        let all_bytes: u64 = ledger.band_bytes.values().sum();
        let last: IndexShare = volume.load(INDEX_SHARE_KEY)?.unwrap_or_default();
        let pages = (u64::from(volume.index_pages()) * percent).div_ceil(100);
        let slice = slice_percent.map(|_| IndexShare { left_pages: pages as u32, ..last });
        Ok(Round {
            phase: Phase::Labels,
            position,
            start: position,
            end_band: ledger.next_band,
            wrapped: false,
            done_bytes: 0,
            total_bytes: all_bytes.div_ceil(100) * percent,
            is_slice: slice.is_some(),
            limit_bytes_per_second,
            findings: Findings::default(),
            next_percent: None,
            not_before: Duration::ZERO,
            saved: Default::default(),
            uncached: None,
            index: slice.unwrap_or(IndexShare::ALL),
            sweep: None,
        })
    }

    /// The slice that waits for this round. Those who wait for either get one outcome.
    fn next(&self, pool: &Pool) -> Result<Option<Round>> {
        let Some(percent) = self.next_percent else { return Ok(None) };
        let next = Round::new(pool, self.position, Some(percent), self.limit_bytes_per_second)?;
        Ok(Some(Round { findings: self.findings.clone(), ..next }))
    }

    /// How long the rate limit wants it to wait.
    fn rest(&self, pool: &Pool) -> Option<Duration> {
        let rest = self.not_before.saturating_sub(pool.volume().host().uptime());
        (!rest.is_zero()).then(|| rest.min(LONGEST_PAUSE))
    }

    /// At the end, returns how many blocks of files are listed as damaged.
    fn step(&mut self, pool: &Pool) -> Result<Option<u64>> {
        let (started, checked_bytes) = (pool.volume().host().uptime(), self.findings.checked_bytes);
        match self.phase {
            Phase::Labels => self.check_labels_and_journal(pool)?,
            Phase::Index(_) => self.check_index(pool)?,
            Phase::Data => self.check_data(pool)?,
            Phase::Strays(folder) if folder <= self.end_band.0 / BANDS_PER_FOLDER => {
                pool.volume().lock()?.remove_stray_files(folder)?;
                self.phase = Phase::Strays(folder + 1);
            }
            Phase::Strays(_) => {
                let damaged = pool.volume().count_damaged_blocks(MOST_COUNTED_LOSSES)?;
                return self.save(pool, false).map(|()| Some(damaged));
            }
        }
        if let Some(limit) = self.limit_bytes_per_second {
            let seconds =
                (self.findings.checked_bytes - checked_bytes) as f64 / limit.max(1) as f64;
            self.not_before = started + Duration::from_secs_f64(seconds);
        }
        if started >= self.saved.0 + SAVE_EVERY
            || self.done_bytes >= self.saved.1 + SAVE_EVERY_BYTES
        {
            self.save(pool, true)?;
        }
        Ok(None)
    }

    fn save(&mut self, pool: &Pool, running: bool) -> Result<()> {
        let committer = pool.volume().lock()?;
        self.saved = (pool.volume().host().uptime(), self.done_bytes);
        let index = IndexShare {
            left_pages: if running { self.index.left_pages } else { 0 },
            ..self.index
        };
        committer.save(Changes::from([
            (INDEX_SHARE_KEY, Some(codec::encode(&index))),
            (SCRUB_POSITION_KEY, Some(codec::encode(&self.position))),
            (SCRUB_KEY, running.then(|| codec::encode(self))),
        ]))
    }

    fn check_labels_and_journal(&mut self, pool: &Pool) -> Result<()> {
        pool.check_spares();
        self.findings.repaired_blocks += pool.verify_labels(&pool.volume().lock()?)?;
        self.findings.repaired_blocks += pool.volume().verify_journal()?;
        if !self.is_slice {
            pool.volume().forget_unlisted_damage();
        }
        self.phase = Phase::Index(Key::FIRST);
        Ok(())
    }

    fn check_index(&mut self, pool: &Pool) -> Result<()> {
        let (volume, end_page) = (pool.volume(), self.index.end_page());
        // After an error, a new sweep starts from the last batch that was done.
        let mut sweep =
            self.sweep.take().unwrap_or_else(|| Sweep::over(self.index.next_page..end_page));
        let lost_before = sweep.lost();
        let (bytes, repaired) = volume.verify_index(&mut sweep)?;
        self.findings.checked_bytes += bytes * pool.disks().holders().len() as u64;
        self.findings.repaired_blocks += repaired;
        self.findings.lost_blocks += sweep.lost() - lost_before;
        if let Some(next_page) = sweep.next_page() {
            self.index = IndexShare { next_page, left_pages: end_page - next_page };
            self.sweep = Some(sweep);
            return Ok(());
        }
        self.index = self.index.rest(volume.index_pages());
        if self.index.left_pages == 0 {
            self.phase = Phase::Data;
            // A slice that finds nothing cannot speak for the rest.
            if !self.is_slice || self.findings.lost_blocks > 0 {
                volume.set_metadata_damaged(self.findings.lost_blocks > 0);
            }
        }
        Ok(())
    }

    fn check_data(&mut self, pool: &Pool) -> Result<()> {
        let band = pool.volume().next_band(self.position.0)?.filter(|band| band.id < self.end_band);
        if let Some(band) = band.as_ref().filter(|band| band.id != self.position.0) {
            self.position = (band.id, 0);
        }
        let came_round = self.wrapped && (band.is_none() || self.position >= self.start);
        if came_round || (self.is_slice && self.done_bytes >= self.total_bytes) {
            self.phase = Phase::Strays(0);
            return Ok(());
        }
        let Some(band) = band else {
            (self.position, self.wrapped) = (Position::default(), true);
            return Ok(());
        };
        if self.uncached.replace(band.id) != Some(band.id) {
            pool.volume().drop_cache(&band);
        }
        let (stripes, bytes, repaired) = pool.volume().verify_stripes(&band, self.position.1)?;
        self.findings.repaired_blocks += repaired;
        self.findings.checked_bytes += bytes;
        self.done_bytes += stripes.len() as u64 * band.strip_bytes() * band.disks.len() as u64;
        self.position = band.position(stripes.end);
        Ok(())
    }
}
