//! Restripe and remove: choosing the bands to empty, and seeing the job through.

use std::ffi::OsStr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::job::{Gauge, Job, JobKind, JobRequest, JobStatus, Outcome, Stride, Turn};
use crate::code::{Code, CodeName};
use crate::codec;
use crate::disk::{BLOCK_BYTES, BandId, DiskId};
use crate::error::{Error, Result, refuse};
use crate::meta::{Changes, Key, Records, Table};
use crate::pool::Pool;
use crate::text::{plain, size};
use crate::volume::{Band, Committer, Moved, Settings};

const MOVER_KEY: Key = Key::new(Table::Job, 1, 0);
const BANDS_SKIPPED_AT_ONCE: usize = 256;

pub struct Mover(Option<Move>);

#[derive(Clone, Serialize, Deserialize)]
struct Move {
    /// None for a restripe.
    removing: Option<DiskId>,
    /// Bands from here on were made for this job's settings, and receive what is moved.
    first_new_band: BandId,
    next_band: BandId,
    done_bytes: u64,
    total_bytes: u64,
    /// Why this pass left a band as it was, and whether it emptied any.
    setback: Option<String>,
    advanced: bool,
    #[serde(with = "super::job::stored_outcome")]
    outcome: Outcome,
    /// The band being emptied.
    #[serde(skip)]
    current: Option<Arc<Band>>,
}

impl Job for Mover {
    fn resume(pool: &Pool) -> Mover {
        Mover(pool.volume().load(MOVER_KEY).unwrap_or_default())
    }

    fn start(&mut self, pool: &Pool, request: &JobRequest) -> Result<()> {
        match request {
            JobRequest::Restripe { code } => {
                let code = code.as_deref().map(str::parse::<CodeName>).transpose();
                let code = code.map_err(|error| Error::Refused(error.to_string()))?;
                Move::start_restripe(&mut self.0, pool, code)
            }
            JobRequest::Remove { disk } => Move::start_remove(&mut self.0, pool, disk),
            _ => Ok(()),
        }
    }

    fn step(&mut self, pool: &Pool, _: Turn) -> Result<Stride> {
        let Some(running) = self.0.as_mut().filter(|running| running.obstacle(pool).is_none())
        else {
            return Ok(Stride::Idle);
        };
        let Some(outcome) = running.step(pool)? else { return Ok(Stride::Worked) };
        let kind = running.kind();
        self.0 = None;
        Ok(Stride::Finished(kind, outcome))
    }

    fn status(&self) -> Gauge {
        let running = self.0.clone();
        Box::new(move |pool| running.as_ref().map(|running| running.status(pool)))
    }

    fn cancel(&mut self, pool: &Pool, kind: JobKind) -> Result<Option<Outcome>> {
        let Some(running) = self.0.as_mut().filter(|running| running.kind() == kind) else {
            return Ok(None);
        };
        let outcome = running.end(pool, &mut pool.volume().lock()?)?;
        self.0 = None;
        Ok(Some(outcome))
    }
}

impl Move {
    fn kind(&self) -> JobKind {
        if self.removing.is_some() { JobKind::Remove } else { JobKind::Restripe }
    }

    fn start_restripe(
        running: &mut Option<Move>,
        pool: &Pool,
        code: Option<CodeName>,
    ) -> Result<()> {
        // A grid's bands stay as they are, so there is only its data's compression to change.
        if code.is_some() || !pool.volume().uses_compression()? {
            pool.volume().require_no_grid("restripe")?;
        }
        if is_sealed(pool) {
            refuse!("{SEALED}");
        }
        let mut settings = pool.volume().settings();
        let same_code = code.as_ref().is_none_or(|code| code.to_string() == settings.code);
        match running {
            Some(mover) if mover.removing.is_none() && same_code => {
                // Compression may have been set since it began.
                let records = pool.volume().begin_recoding()?;
                return if records.is_empty() {
                    Ok(())
                } else {
                    pool.volume().lock()?.save(records)
                };
            }
            Some(mover) => return mover.refuse_another(),
            None => {}
        }
        if let Some(name) = code {
            if name.is_grid() {
                refuse!(
                    "a pool cannot become a grid, whose disks have fixed roles; create a grid pool and copy the files"
                );
            }
            let data_disks = pool.disks().data_disks();
            let code = Code::get(&name, data_disks.len())
                .map_err(|error| Error::Refused(error.to_string()))?;
            (settings.code, settings.tolerance) = (name.to_string(), code.tolerance() as u8);
            if (&pool.volume().impaired() & &data_disks).len() > code.tolerance() {
                refuse!(
                    "{name} would not survive the disks that are absent or behind now; mend the pool first"
                );
            }
        }
        *running = Some(Move::start(pool, settings)?);
        Ok(())
    }

    fn start_remove(running: &mut Option<Move>, pool: &Pool, disk: &OsStr) -> Result<()> {
        let member = pool.find_member(disk)?;
        if member.takes_bands() {
            pool.volume().require_no_grid("remove a disk from")?;
        }
        match running {
            Some(mover) if mover.removing == Some(member.id) => return Ok(()),
            Some(mover) => return mover.refuse_another(),
            None => {}
        }
        let left = pool.disks().data_disks().into_iter().filter(|&id| id != member.id).count();
        let needed = pool.volume().wanted_copies();
        if left < needed {
            refuse!(
                "without {} the pool would have {left} disks, and it needs {needed} to survive the \
                 loss of {}; add a disk, or lower the parity with `twillfs restripe`",
                plain(member.identity.path()),
                needed - 1
            );
        }
        *running = Some(Move::start(
            pool,
            Settings { draining: Some(member.id), ..pool.volume().settings() },
        )?);
        Ok(())
    }

    fn refuse_another(&self) -> Result<()> {
        refuse!("a {} is running; wait for it to end, or cancel it", self.kind().name())
    }

    fn start(pool: &Pool, settings: Settings) -> Result<Move> {
        pool.volume().sync()?;
        let committer = pool.volume().lock()?;
        committer.reclaim()?;
        let data_bytes = pool.volume().ledger().live_blocks * BLOCK_BYTES as u64;
        let usable_bytes = pool.volume().usable_bytes_under(&settings)?;
        // Compacting never needs more room than the data has now, and a metadata disk has none of it.
        let draining = settings.draining.filter(|id| pool.disks().data_disks().contains(id));
        let reshapes = Settings { draining, ..settings.clone() } != pool.volume().settings();
        if data_bytes > usable_bytes && reshapes {
            refuse!(
                "the pool holds {} and would have room for only {}; delete {} of files or add a disk first",
                size(data_bytes),
                size(usable_bytes),
                size(data_bytes - usable_bytes)
            );
        }
        let mut mover = Move {
            removing: settings.draining,
            first_new_band: BandId(0),
            next_band: BandId(0),
            done_bytes: 0,
            total_bytes: data_bytes,
            setback: None,
            advanced: false,
            outcome: Outcome::default(),
            current: None,
        };
        let mut records =
            if mover.removing.is_none() { pool.volume().begin_recoding()? } else { Changes::new() };
        committer.change_settings(settings, |first_new_band| {
            mover.first_new_band = first_new_band;
            records.insert(MOVER_KEY, Some(codec::encode(&mover)));
            records
        })?;
        Ok(mover)
    }

    /// Why the job must wait. New bands span all disks, so a restripe without one would leave
    /// data with less protection than it had.
    fn obstacle(&self, pool: &Pool) -> Option<String> {
        if pool.volume().lacks_key() {
            return Some("it needs the passphrase; mount the pool".to_owned());
        }
        if self.removing.is_none() && is_sealed(pool) {
            return Some(SEALED.to_owned());
        }
        match pool.disks().absent_data().into_iter().find_map(|id| pool.disks().member(id)) {
            // A removal may be what gives the data its protection back.
            Some(_) if self.removing.is_some() => None,
            Some(absent) => {
                let path = plain(absent.identity.path());
                Some(format!("{path} is absent; bring it back, or replace it"))
            }
            None => pool.volume().expects_landing().then(|| LANDING.to_owned()),
        }
    }

    fn status(&self, pool: &Pool) -> JobStatus {
        let (done_bytes, total_bytes) = (self.done_bytes.min(self.total_bytes), self.total_bytes);
        JobStatus { kind: self.kind(), done_bytes, total_bytes, waiting: self.obstacle(pool) }
    }

    /// Returns the outcome at the end.
    fn step(&mut self, pool: &Pool) -> Result<Option<Outcome>> {
        if let Some(bytes) = pool.volume().recode_some()? {
            // How much there is to recode is not known beforehand.
            self.total_bytes += bytes;
            self.done_bytes += bytes;
            self.outcome.checked_bytes += bytes;
            return Ok(None);
        }
        let mut committer = pool.volume().lock()?;
        if let Some(band) = self.current.clone() {
            return self.empty(&mut committer, &band).map(|()| None);
        }
        for _ in 0..BANDS_SKIPPED_AT_ONCE {
            let band = pool.volume().next_band(self.next_band)?;
            let Some(band) = band.filter(|band| band.id < self.first_new_band) else {
                return self.end_pass(pool, &mut committer);
            };
            let live_blocks = pool.volume().live_blocks(band.id)?;
            if self.must_move(pool, &band, live_blocks) {
                match committer.start_emptying(&band) {
                    Ok(()) => self.current = Some(band),
                    Err(Error::NoSpace) => self.pass_over(&band, NO_ROOM),
                    Err(error) => return Err(error),
                }
                break;
            }
            self.done_bytes += live_blocks * BLOCK_BYTES as u64;
            self.next_band = BandId(band.id.0 + 1);
        }
        Ok(None)
    }

    fn must_move(&self, pool: &Pool, band: &Band, live_blocks: u64) -> bool {
        if let Some(disk) = self.removing {
            return band.disks.contains(&disk);
        }
        if band.code.name().is_grid() {
            return false;
        }
        let width = band.disks.len();
        let right_code =
            pool.volume().code_for(width).is_some_and(|code| code.name() == band.code.name());
        let could_be_wider = pool.volume().next_code().is_some_and(|code| code.columns() > width);
        !right_code || could_be_wider || live_blocks < band.capacity_blocks() / 10 * 9
    }

    fn empty(&mut self, committer: &mut Committer<'_>, band: &Arc<Band>) -> Result<()> {
        let setback = match committer.move_blocks(band, self.first_new_band) {
            Ok(Moved::Blocks { moved, lost }) => {
                self.done_bytes += moved * BLOCK_BYTES as u64;
                self.outcome.checked_bytes += moved * BLOCK_BYTES as u64;
                self.outcome.lost_blocks += lost;
                return Ok(());
            }
            Ok(Moved::All) => return self.release(committer, band),
            Ok(Moved::Unreadable) => {
                "some blocks can be read only with a disk that is absent, or were tampered with; bring the disk back, or delete the files that `twillfs scrub` lists, and try again"
            }
            Err(Error::NoSpace) => NO_ROOM,
            Err(error) => return Err(error),
        };
        self.let_go(committer);
        self.pass_over(band, setback);
        Ok(())
    }

    fn release(&mut self, committer: &mut Committer<'_>, band: &Band) -> Result<()> {
        let after = Move {
            next_band: BandId(band.id.0 + 1),
            advanced: true,
            current: None,
            ..self.clone()
        };
        committer
            .finish_emptying(band, Changes::from([(MOVER_KEY, Some(codec::encode(&after)))]))?;
        *self = after;
        committer.remove_doomed_files()
    }

    fn pass_over(&mut self, band: &Band, reason: &str) {
        self.setback = Some(reason.to_owned());
        self.next_band = BandId(band.id.0 + 1);
    }

    fn let_go(&mut self, committer: &mut Committer<'_>) {
        if let Some(band) = self.current.take() {
            committer.stop_emptying(&band);
        }
    }

    fn end_pass(&mut self, pool: &Pool, committer: &mut Committer<'_>) -> Result<Option<Outcome>> {
        if self.setback.is_some() && self.advanced {
            // The bands emptied since may have made the room that was lacking.
            (self.setback, self.advanced, self.next_band) = (None, false, BandId(0));
            return Ok(None);
        }
        if let Some(disk) = self
            .removing
            .filter(|&disk| self.setback.is_none() && pool.disks().member(disk).is_some())
        {
            let holders = pool.disks().holders();
            let staying = holders.len() - usize::from(holders.contains(&disk));
            let others = pool.disks().online().into_iter().filter(|&id| id != disk).count();
            if holders.contains(&disk)
                && (staying == 0 || staying < pool.volume().wanted_copies().min(others))
            {
                self.setback = Some("no other disk has room for its copy of the metadata; free some space and try again".to_owned());
            } else if committer.has_bands_on(disk)? {
                self.setback = Some("new data went to the disk meanwhile; try again".to_owned());
            } else {
                committer.remove_doomed_files()?;
                pool.drop_member(committer, disk)?;
            }
        }
        let failure = self.setback.clone().or(pool.volume().end_recoding()?.1.map(String::from));
        Ok(Some(Outcome { failure, ..self.end(pool, committer)? }))
    }

    /// Ends the job wherever it is. What has been moved stays moved.
    fn end(&mut self, pool: &Pool, committer: &mut Committer<'_>) -> Result<Outcome> {
        self.let_go(committer);
        let mut changes = pool.volume().end_recoding()?.0;
        changes.insert(MOVER_KEY, None);
        if let Some(disk) = self.removing.filter(|&disk| pool.disks().member(disk).is_none()) {
            changes.extend(committer.forget_doomed_files(disk)?);
        }
        committer
            .change_settings(Settings { draining: None, ..pool.volume().settings() }, |_| {
                changes
            })?;
        // The job is over whatever comes of this, for new bands may use the disk again.
        if let Err(error) = committer.reclaim() {
            log::warn!("the space that the {} freed comes back later: {error}", self.kind().name());
        }
        Ok(self.outcome.clone())
    }
}

fn is_sealed(pool: &Pool) -> bool {
    pool.volume().settings().superparity.locks_files()
}

const SEALED: &str = "the pool is sealed; `twillfs unseal` lets its data be rewritten";
const LANDING: &str = "a received snapshot is being put in place";
const NO_ROOM: &str = "the disks have no room for the bands that remain; free some space or add a disk, and try again";

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_move_is_stored_as_documented() {
        let stored = [1, 2, 3, 4, 5, 6, 0, 1, 7, 8, 9, 0];
        let running: Move = codec::decode(&stored).unwrap();
        assert_eq!((running.next_band, running.outcome.lost_blocks), (BandId(4), 9));
        assert_eq!(codec::encode(&running), stored[..]);
    }
}
