//! Writing the stripes that disks have missed, with reading, decoding and writing all going on at once.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use super::fetch::Purpose;
use super::record::{Stripe, UNKNOWN, ZERO, checksum};
use super::scatter::Scatter;
use super::{Band, Edit, Load, Mended};
use crate::code::Cell;
use crate::disk::{BLOCK_BYTES, DiskId, FileId};
use crate::error::{Error, Result};
use crate::meta::Table;
use crate::runs::Runs;
use crate::sabotage::Omit;

/// How many batches the disks read ahead of the decoding. Enough to cover a few seeks.
const BATCHES_AHEAD: usize = 16;

/// A band, and the stripes from `from` on that each of some disks lacks.
pub struct Arrears {
    pub band: Arc<Band>,
    pub marks: BTreeMap<DiskId, Runs>,
    pub from: u32,
}

struct Batch {
    /// Which of the arrears it is from, and the stripe after it.
    which: usize,
    end: u32,
    loads: Vec<Load>,
}

/// What was done about one band.
#[derive(Default)]
struct Progress {
    end: u32,
    unsolved: Vec<(u32, bool)>,
    /// Superparity cells, with their new checksums.
    sealed: Vec<(u32, Cell, u64)>,
}

impl Arrears {
    fn load(&self, stripe: Stripe) -> Load {
        let behind = self.marks.iter().filter(|(_, runs)| runs.contains(stripe.index.into()));
        let behind: Vec<DiskId> = behind.map(|(&disk, _)| disk).collect();
        let lacks = |&cell: &Cell| {
            stripe.checksum(cell) != ZERO && behind.contains(&self.band.disk_of(cell))
        };
        let wanted = (0..self.band.cell_count()).filter(lacks).collect();
        let mut load = Load::new(stripe, wanted);
        load.distrusted = behind;
        load
    }
}

impl Edit<'_> {
    /// Rebuilds the marked stripes of some disks in one pass and with one flush, for as long as
    /// `go_on` allows. Returns the band and stripe at which it stopped. `arrears` is not empty.
    pub fn catch_up(
        &mut self,
        arrears: &[Arrears],
        go_on: impl Fn(&Mended) -> bool,
    ) -> Result<((Arc<Band>, u32), Mended)> {
        let mut scatter = Scatter::new(&self.stripes.disks);
        let (mut mended, mut progress) = (Mended::default(), Vec::<Progress>::new());
        let (mut batches, mut stamp_bytes) = (VecDeque::new(), 0);
        let mut unplanned = (0, arrears[0].from);
        loop {
            while batches.len() < BATCHES_AHEAD && unplanned.0 < arrears.len() {
                let mut batch = self.next_batch(arrears, &mut unplanned)?;
                self.stripes.expect(&mut batch.loads, Purpose::Repair);
                batches.push_back(batch);
            }
            let Some(batch) = batches.pop_front() else { break };
            let Arrears { band, marks, .. } = &arrears[batch.which];
            if batch.which == progress.len() {
                // Healing is slow, so a step takes on no more than one band's.
                if progress.last().is_some_and(|last| !last.unsolved.is_empty()) {
                    break;
                }
                for &disk in marks.keys() {
                    scatter.writes.allocate(disk, FileId::Band(band.id), band.file_bytes());
                }
                progress.push(Progress::default());
            }
            let progress = &mut progress[batch.which];
            let sealed_before = progress.sealed.len();
            mended.bytes += self.rebuild(batch, &mut scatter, progress);
            // Sealing rewrites each stripe's record, stamps and all, in one frame.
            stamp_bytes += (progress.sealed.len() - sealed_before) * band.stamp_bytes();
            if !go_on(&mended) || stamp_bytes as u64 > self.stripes.store.sizes().journal_bytes / 4
            {
                break;
            }
        }
        let missed = scatter.finish(self.stripes.store.sabotage, Omit::InPlaceFlush);
        let last = progress.len() - 1;
        let stopped = (arrears[last].band.clone(), progress[last].end);
        for (arrears, progress) in arrears.iter().zip(progress) {
            let healed = self.settle(arrears, progress, &missed.disks)?;
            mended.repaired_blocks += healed.repaired_blocks;
            mended.lost.extend(healed.lost);
            mended.checked.extend(healed.checked);
        }
        Ok((stopped, mended))
    }

    /// The marked stripes in use from `position` on, which it moves past them. Every band gives at
    /// least one batch.
    fn next_batch(&self, arrears: &[Arrears], position: &mut (usize, u32)) -> Result<Batch> {
        let (which, from) = *position;
        let Arrears { band, marks, .. } = &arrears[which];
        let rest = || u64::from(from)..band.stripes.into();
        let marked: Runs = marks.values().flat_map(|runs| runs.within(rest())).collect();
        let (mut stripes, mut end) = (Vec::new(), band.stripes);
        for run in marked.iter() {
            let (run, limit) =
                (run.start as u32..run.end as u32, band.batch_stripes() - stripes.len());
            stripes.extend(Stripe::load_range(&self.records, band, run, limit)?);
            if let Some(last) = stripes.get(band.batch_stripes() - 1) {
                end = last.index + 1;
                break;
            }
        }
        *position = match arrears.get(which + 1) {
            _ if end < band.stripes => (which, end),
            next => (which + 1, next.map_or(0, |next| next.from)),
        };
        let loads = stripes.into_iter().map(|stripe| arrears[which].load(stripe)).collect();
        Ok(Batch { which, end, loads })
    }

    /// Returns how many bytes it wrote.
    fn rebuild(&self, mut batch: Batch, scatter: &mut Scatter<'_>, progress: &mut Progress) -> u64 {
        self.stripes.fetch(&mut batch.loads, Purpose::Repair);
        let solved = batch.loads.iter().filter(|load| load.is_complete());
        self.stripes.note_faults(solved, self.stripes.store.version());
        let mut written_bytes = 0;
        for load in batch.loads {
            let Stripe { band, index, .. } = &load.stripe;
            for (&cell, block) in load.wanted.iter().zip(load.blocks()) {
                let Some(block) = block else { continue };
                scatter.put(band, *index, cell, block.clone());
                written_bytes += BLOCK_BYTES as u64;
                if load.stripe.checksum(cell) == UNKNOWN {
                    progress.sealed.push((*index, cell, checksum(block)));
                }
            }
            if !load.is_complete() {
                progress.unsolved.push((*index, false));
            }
        }
        progress.end = batch.end;
        written_bytes
    }

    /// Records what the flush made durable on all disks but the `missed`, and heals the rest.
    fn settle(
        &mut self,
        Arrears { band, marks, from }: &Arrears,
        Progress { end, mut unsolved, sealed }: Progress,
        missed: &BTreeSet<DiskId>,
    ) -> Result<Mended> {
        // Superparity gets a checksum, and so is trusted, only now that it is durable.
        for (index, cell, checksum) in sealed {
            if !missed.contains(&band.disk_of(cell)) {
                let mut stripe = Stripe::peek(&self.records, band, index)?
                    .ok_or(Error::inconsistent("a stripe in use has no record"))?;
                stripe.set_checksum(cell, checksum);
                self.records.put(stripe.key(Table::Stripe), stripe.encode());
            }
        }
        let mut done = Runs::from(u64::from(*from)..end.into());
        if band.disks.iter().any(|&disk| self.stripes.disks.drive(disk).is_none()) {
            // The absent disk may bring what is needed, so these are neither done nor damaged.
            unsolved
                .drain(..)
                .for_each(|(index, _)| done.remove(index.into()..u64::from(index) + 1));
        }
        for &disk in marks.keys().filter(|disk| !missed.contains(disk)) {
            self.unmark(band, disk, &done)?;
        }
        self.heal(band.id, &unsolved)
    }
}
