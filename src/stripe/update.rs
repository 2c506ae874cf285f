//! Changing blocks of a stripe that is in use: new parity = old parity ^ old data ^ new data.
//!
//! The new contents go into the journal, and `checkpoint` takes them from there, so a crash never finds
//! data and parity out of step. Only cells that count as zeros, whatever the disk holds, are written at once.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;

use super::encryption::Stored;
use super::fetch::{Purpose, compute};
use super::record::{Stripe, UNKNOWN, ZERO, checksum, is_zero_block, record_bytes};
use super::{Address, Band, Edit, Load, Span, Stripes};
use crate::code::{Cell, CellKind, xor_into};
use crate::crypt::Origin;
use crate::disk::BLOCK_BYTES;
use crate::error::{Error, Result};
use crate::meta::{Changes, Records, Table};
use crate::runs::Runs;
use crate::sabotage::Omit;

/// One batch has its reads under way together, so that a disk can take them in order.
const BATCH_BYTES: u64 = 8 << 20;
const BATCH_STRIPES: usize = 512;

/// New contents for blocks in use, each with the origin that its extent gives.
pub type Overwrites = BTreeMap<Address, (Origin, Bytes)>;

/// New contents for some data slots of one stripe, in ascending order.
pub struct Update {
    pub band: Arc<Band>,
    pub index: u32,
    pub blocks: Vec<(usize, Stored)>,
}

/// The cells that an update changes, and the two sets of old cells from which it can be computed.
struct Recipe {
    data: Vec<(Cell, Bytes)>,
    parity: Vec<Cell>,
    /// The changed cells themselves, data and parity.
    for_delta: Vec<Cell>,
    /// All other data cells.
    for_encoding: Vec<Cell>,
}

impl Edit<'_> {
    /// Overwrites blocks where they are. Returns those in stripes too damaged for that.
    pub fn overwrite(&mut self, blocks: Overwrites) -> Result<Vec<Address>> {
        let mut intake = self.stripes.intake()?;
        let take = |(at, (origin, block))| (at, intake.block(at, origin, block));
        self.overwrite_stored(blocks.into_iter().map(take))
    }

    /// The same for blocks, in ascending order, that are as their cells are to hold them.
    pub fn overwrite_stored(
        &mut self,
        blocks: impl IntoIterator<Item = (Address, Stored)>,
    ) -> Result<Vec<Address>> {
        let mut updates: Vec<Update> = Vec::new();
        for (address, block) in blocks {
            let band = self.stripes.band(address.band)?;
            let width = band.blocks_per_stripe();
            let (index, slot) = (address.block / width, (address.block % width) as usize);
            match updates.last_mut() {
                Some(last) if (last.band.id, last.index) == (band.id, index) => {
                    last.blocks.push((slot, block));
                }
                _ => updates.push(Update { band, index, blocks: vec![(slot, block)] }),
            }
        }
        let done = self.update(&updates)?;
        let failed = updates.iter().zip(done).filter(|(_, done)| !done).map(|(update, _)| update);
        let addresses = failed.flat_map(|Update { band, index, blocks }| {
            blocks.iter().map(|&(slot, _)| band.address(*index, slot))
        });
        Ok(addresses.collect())
    }

    /// Logs updates to different stripes, and tells which could be done.
    pub(super) fn update(&mut self, updates: &[Update]) -> Result<Vec<bool>> {
        let limit_bytes = self.stripes.store.sizes().journal_bytes / 8;
        let mut done = Vec::new();
        // These may have to read what earlier updates of this edit wrote at once.
        if self.has_filled && !updates.is_empty() {
            self.flush_cells()?;
        }
        while done.len() < updates.len() {
            let (mut recipes, mut loads, mut bytes) = (Vec::new(), Vec::new(), 0);
            for update in &updates[done.len()..] {
                if bytes >= limit_bytes.min(BATCH_BYTES) || loads.len() == BATCH_STRIPES {
                    break;
                }
                let stripe = Stripe::load(&self.records, &update.band, update.index)?;
                let recipe = self.recipe(update);
                let mut load = Load::new(stripe, Vec::new());
                let reads = |cells: &[Cell]| {
                    cells.iter().filter(|&&cell| load.cells[cell].is_none()).count()
                };
                let delta = !recipe.for_encoding.is_empty()
                    && reads(&recipe.for_delta) <= reads(&recipe.for_encoding);
                load.want(if delta { &recipe.for_delta } else { &recipe.for_encoding }.clone());
                let logged =
                    if self.fills(&recipe, &load.stripe)? { 0 } else { recipe.for_delta.len() };
                bytes += (logged * BLOCK_BYTES + record_bytes(&update.band)) as u64;
                recipes.push(recipe);
                loads.push(load);
            }
            self.make_log_room(bytes)?;
            self.stripes.fetch(&mut loads, Purpose::Answer);
            for (recipe, load) in
                recipes.iter().zip(&mut loads).filter(|(_, load)| !load.is_complete())
            {
                let was_delta = load.wanted == recipe.for_delta;
                load.want(if was_delta { &recipe.for_encoding } else { &recipe.for_delta }.clone());
                self.stripes.fetch(std::slice::from_mut(load), Purpose::Answer);
            }
            self.stripes.note_faults(&loads, self.stripes.store.version());
            for (recipe, load) in recipes.into_iter().zip(loads) {
                done.push(load.is_complete());
                if load.is_complete() {
                    let Update { band, index, blocks } = &updates[done.len() - 1];
                    for &(slot, _) in blocks {
                        self.forget_deferred(Span {
                            start: band.address(*index, slot),
                            blocks: 1,
                        })?;
                    }
                    let (fills, counters) =
                        (self.fills(&recipe, &load.stripe)?, &self.stripes.counters);
                    let (mut stripe, cells) = recipe.new_cells(load);
                    for (slot, block) in blocks {
                        block.stamp.iter().for_each(|stamp| stripe.set_stamp(*slot, stamp));
                    }
                    self.change_cells(stripe, cells, !fills)?;
                    self.has_filled |= fills;
                    if fills { &counters.full_stripe_writes } else { &counters.delta_updates }
                        .fetch_add(1, Relaxed);
                } else if !self.stripes.disks.is_available() {
                    return Err(Error::Unavailable);
                }
            }
        }
        Ok(done)
    }

    /// Whether an update is worth writing at once: it is large, and all its cells count as zeros, as
    /// in preallocated space. The record that says so must be the durable one.
    fn fills(&self, recipe: &Recipe, stripe: &Stripe) -> Result<bool> {
        let is_large = recipe.data.len() * 2 >= stripe.band.code.data_cells().len();
        Ok(is_large
            && recipe.for_delta.iter().all(|&cell| stripe.checksum(cell) == ZERO)
            && self.stripes.store.get(stripe.key(Table::Stripe))? == Some(stripe.encode()))
    }

    /// Commits what has been logged, if `bytes` more would make too long a frame.
    pub(super) fn make_log_room(&mut self, bytes: u64) -> Result<()> {
        if self.log_is_full() {
            self.commit_log()?;
        }
        // One stripe can be most of a small journal, which on a full disk cannot grow.
        if self.stripes.store.would_overrun(self.logged_bytes + bytes + self.closing_bytes) {
            self.commit_log()?;
            self.stripes.checkpoint()?;
        }
        Ok(())
    }

    /// Whether the edit has logged as much as one frame should hold.
    pub(super) fn log_is_full(&self) -> bool {
        self.logged_bytes >= self.stripes.store.sizes().journal_bytes / 8
    }

    fn recipe(&self, update: &Update) -> Recipe {
        let (band, dormant) = (&update.band, self.dormant);
        let all = band.code.data_cells();
        let data: Vec<_> =
            update.blocks.iter().map(|(slot, block)| (all[*slot], block.bytes.clone())).collect();
        let touched = data.iter().flat_map(|(cell, _)| band.code.touched_parity(*cell));
        let mut parity: Vec<Cell> =
            touched.copied().filter(|&cell| Some(band.disk_of(cell)) != dormant).collect();
        parity.sort_unstable();
        parity.dedup();
        let mut for_delta: Vec<Cell> = data.iter().map(|(cell, _)| *cell).collect();
        let for_encoding =
            all.iter().copied().filter(|cell| for_delta.binary_search(cell).is_err());
        let for_encoding = for_encoding.collect();
        for_delta.extend(&parity);
        for_delta.sort_unstable();
        Recipe { data, parity, for_delta, for_encoding }
    }

    /// Gives cells new contents that keep the stripe's equations true, dormant superparity aside.
    pub(super) fn log_cells(&mut self, stripe: Stripe, cells: Vec<(Cell, Bytes)>) -> Result<()> {
        self.change_cells(stripe, cells, true)
    }

    fn change_cells(
        &mut self,
        mut stripe: Stripe,
        mut cells: Vec<(Cell, Bytes)>,
        logs: bool,
    ) -> Result<()> {
        let band = stripe.band.clone();
        cells.sort_unstable_by_key(|(cell, _)| *cell);
        for (cell, block) in cells {
            stripe.set_checksum(cell, checksum(&block));
            if is_zero_block(&block) || Some(band.disk_of(cell)) == self.dormant {
                continue;
            }
            if !logs || self.stripes.store.sabotage.omits(Omit::Log) {
                self.scatter.put(&band, stripe.index, cell, block);
                continue;
            }
            self.logged_bytes += BLOCK_BYTES as u64;
            // The log must not keep a large write buffer alive.
            let is_data = band.code.kind(cell) == CellKind::Data;
            let block = if is_data { Bytes::copy_from_slice(&block) } else { block };
            self.records.put(stripe.logged_key(cell), block);
        }
        if let Some(disk) = self.dormant {
            let cells = (0..band.cell_count()).filter(|&cell| band.disk_of(cell) == disk);
            cells.for_each(|cell| stripe.set_checksum(cell, UNKNOWN));
            let index = u64::from(stripe.index);
            self.mark(&band, disk, &Runs::from(index..index + 1))?;
        }
        self.logged_bytes += record_bytes(&band) as u64;
        self.records.put(stripe.key(Table::Stripe), stripe.encode());
        Ok(())
    }

    /// Commits the updates so far by themselves, to keep within the journal. Each leaves its
    /// stripe whole, so they need not wait for the rest of the edit.
    fn commit_log(&mut self) -> Result<()> {
        self.flush_cells()?;
        let tables = [Table::Backlog, Table::Stale, Table::Logged, Table::Stripe, Table::Deferred];
        let mut updates = Changes::new();
        for table in tables {
            updates.extend(self.records.changes.extract_if(table.all(), |_, _| true));
        }
        self.stripes.commit_changes(updates)?;
        self.logged_bytes = 0;
        self.stripes.make_room()
    }
}

impl Stripes {
    /// Whether a span starts or ends in blocks that were allocated and never written.
    pub fn is_preallocated(&self, span: Span) -> Result<bool> {
        let band = self.band(span.start.band)?;
        for block in [span.start.block, span.end().block - 1] {
            let (index, slot) =
                (block / band.blocks_per_stripe(), block % band.blocks_per_stripe());
            let stripe = Stripe::peek(&*self.store, &band, index)?
                .ok_or(Error::inconsistent("a stripe in use has no record"))?;
            if stripe.checksum(band.code.data_cells()[slot as usize]) == ZERO {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

impl Recipe {
    /// The new data and parity. The old cells were verified, so no rot is folded in.
    fn new_cells(mut self, mut load: Load) -> (Stripe, Vec<(Cell, Bytes)>) {
        let code = &load.stripe.band.code;
        if load.wanted == self.for_delta {
            let old = |cell: Cell| load.cells[cell].as_deref().expect("the load is complete");
            let mut parity: Vec<Vec<u8>> =
                self.parity.iter().map(|&cell| old(cell).to_vec()).collect();
            for (cell, block) in &self.data {
                let mut delta = block.to_vec();
                xor_into(&mut delta, old(*cell));
                for touched in code.touched_parity(*cell) {
                    if let Ok(index) = self.parity.binary_search(touched) {
                        xor_into(&mut parity[index], &delta);
                    }
                }
            }
            self.data.extend(self.parity.into_iter().zip(parity.into_iter().map(Bytes::from)));
        } else {
            self.data.iter().for_each(|(cell, block)| load.cells[*cell] = Some(block.clone()));
            let parity = compute(code.encode(), &load.cells).into_iter();
            self.data.extend(parity.filter(|(cell, _)| self.parity.binary_search(cell).is_ok()));
        }
        (load.stripe, self.data)
    }
}
