//! Storing new blocks: as whole stripes with no reads, or into gaps when there are no free stripes.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;

use super::fetch::compute;
use super::record::{Stripe, UNKNOWN, ZERO_BLOCK, checksum, is_zero_block};
use super::update::Update;
use super::{Address, Band, Claim, Edit, Scope, Span};
use crate::code::CellKind;
use crate::crypt::Origin;
use crate::disk::BandId;
use crate::error::{Error, Result};
use crate::meta::{Key, Records, Table};
use crate::runs::Runs;

const GAP_STRIPES_AT_ONCE: usize = 256;

/// A new block, and what it is written as.
pub(super) type Incoming<'a> = (Origin, &'a Bytes);

pub(super) fn incoming<'a>(runs: &[(u64, Range<u64>)], blocks: &[&'a Bytes]) -> Vec<Incoming<'a>> {
    let origins = |(file, run): &(u64, Range<u64>)| {
        let file = *file;
        run.clone().map(move |block| Origin { file, block })
    };
    let count: u64 = runs.iter().map(|(_, run)| run.end - run.start).sum();
    assert_eq!(count, blocks.len() as u64, "each block belongs to a run");
    runs.iter().flat_map(origins).zip(blocks.iter().copied()).collect()
}

/// Where the blocks of one `store` go.
#[derive(Default)]
struct Plan {
    spans: Vec<Span>,
    placed: usize,
    /// Free stripes, and the blocks that fill them.
    whole: Vec<(Arc<Band>, Range<u32>, Range<usize>)>,
    /// Used stripes, and the slots in them that now hold new blocks.
    gaps: Vec<(Arc<Band>, u32, Vec<usize>)>,
}

impl Plan {
    fn place(&mut self, start: Address, blocks: usize) {
        self.placed += blocks;
        match self.spans.last_mut() {
            Some(last) if last.end() == start => last.blocks += blocks as u32,
            _ => self.spans.push(Span { start, blocks: blocks as u32 }),
        }
    }
}

impl Edit<'_> {
    /// Stores blocks for which space was reserved, and returns their places in the same order.
    /// They are to be these `runs` of files.
    pub fn store(
        &mut self,
        runs: &[(u64, Range<u64>)],
        blocks: &[&Bytes],
        scope: &Scope,
    ) -> Result<Vec<Span>> {
        let blocks = &incoming(runs, blocks)[..];
        let mut plan = Plan::default();
        // Without this, every small commit would leave a nearly empty stripe behind.
        let open_stripe = *self.stripes.open_stripe.lock();
        if let Some((band, index)) = open_stripe.filter(|&(band, _)| scope.allows(band))
            && !blocks.is_empty()
            && self.records.get(band.key(Table::Gap, index))?.is_some()
            && blocks.len() < self.stripes.band(band)?.blocks_per_stripe() as usize
        {
            self.fill_gaps(&[band.key(Table::Gap, index)], blocks, &mut plan)?;
        }
        let mut next_gap = Some(scope.from.key(Table::Gap, 0));
        let mut next_free =
            if blocks.is_empty() { self.free_from } else { self.first_free(scope)? };
        while plan.placed < blocks.len() {
            let left = blocks.len() - plan.placed;
            if let Some((band, stripes)) = self.take_stripes(left, scope, &mut next_free)? {
                let count = left.min(stripes.len() * band.blocks_per_stripe() as usize);
                let filling = plan.placed..plan.placed + count;
                plan.place(band.address(stripes.start, 0), count);
                plan.whole.push((band, stripes, filling));
            } else if !self.avoided.is_empty() {
                self.avoided.clear();
                next_free = self.first_free(scope)?;
            } else if let Some(from) = next_gap {
                next_gap = self.fill_next_gaps(from, scope, blocks, &mut plan)?;
            } else if !scope.makes_no_band && self.stripes.space.grow(Claim::Pool)? {
                // The reservation counted on gaps that are damaged, or outside the scope.
                self.adopt_fresh_bands();
            } else {
                return Err(Error::NoSpace);
            }
        }

        // Only now, with all updates logged: these changes must wait for the final record.
        for (band, index, slots) in plan.gaps {
            let mut stripe = Stripe::peek(&self.records, &band, index)?
                .ok_or(Error::inconsistent("a stripe in use has no record"))?;
            let live_before = stripe.live_count();
            slots.iter().for_each(|&slot| stripe.set_live(slot, true));
            self.save_stripe(&stripe, live_before);
            self.count_live(band.id, slots.len() as i64)?;
        }
        for (band, stripes, filling) in plan.whole {
            self.write_stripes(&band, stripes, &blocks[filling])?;
        }
        Ok(plan.spans)
    }

    /// Fills some gaps from `from` on, and returns where to go on.
    fn fill_next_gaps(
        &mut self,
        from: Key,
        scope: &Scope,
        blocks: &[Incoming<'_>],
        plan: &mut Plan,
    ) -> Result<Option<Key>> {
        let Some((first, _)) = scope.first(&self.records, from)? else { return Ok(None) };
        let limit = GAP_STRIPES_AT_ONCE.min(blocks.len() - plan.placed);
        let found = self.records.scan(first.to_end_of_major(), limit)?;
        let mut gaps: Vec<Key> = found.into_iter().map(|(key, _)| key).collect();
        let mut next = gaps[gaps.len() - 1].next();
        // The open stripe is listed still, though this plan may have filled it.
        if let Some((band, index, _)) = plan.gaps.first() {
            gaps.retain(|&key| key != band.id.key(Table::Gap, *index));
        }
        if let Some(&unused) = gaps.get(self.fill_gaps(&gaps, blocks, plan)?) {
            next = Some(unused);
        }
        Ok(next)
    }

    /// Writes the next blocks into the free slots of used stripes. Returns how many stripes it tried.
    fn fill_gaps(
        &mut self,
        gaps: &[Key],
        blocks: &[Incoming<'_>],
        plan: &mut Plan,
    ) -> Result<usize> {
        let (mut tried, mut intake) = (0, self.stripes.intake()?);
        while tried < gaps.len() && plan.placed < blocks.len() {
            let mut rest = blocks[plan.placed..].iter().peekable();
            let mut updates = Vec::new();
            for &key in &gaps[tried..] {
                if rest.peek().is_none() {
                    break;
                }
                let (band, index) = (self.stripes.band(BandId::from_key(key))?, key.minor as u32);
                let stripe = Stripe::peek(&self.records, &band, index)?
                    .ok_or(Error::inconsistent("a stripe in use has no record"))?;
                let free =
                    (0..band.blocks_per_stripe() as usize).filter(|&slot| !stripe.is_live(slot));
                let take = |(slot, &(origin, block)): (usize, &Incoming<'_>)| {
                    (slot, intake.block(band.address(index, slot), origin, block.clone()))
                };
                let blocks = free.zip(&mut rest).map(take).collect();
                updates.push(Update { blocks, band, index });
            }
            // A damaged stripe is passed over, and the blocks after it are placed again.
            let done = self.update(&updates)?.iter().take_while(|&&done| done).count();
            tried += updates.len().min(done + 1);
            for Update { band, index, blocks } in updates.into_iter().take(done) {
                let slots: Vec<usize> = blocks.into_iter().map(|(slot, _)| slot).collect();
                slots.iter().for_each(|&slot| plan.place(band.address(index, slot), 1));
                plan.gaps.push((band, index, slots));
            }
        }
        Ok(tried)
    }

    pub(super) fn write_stripes(
        &mut self,
        band: &Arc<Band>,
        stripes: Range<u32>,
        blocks: &[Incoming<'_>],
    ) -> Result<()> {
        let code = &band.code;
        let (dormant, mut intake) = (self.dormant, self.stripes.intake()?);
        let mut cells = vec![None; band.cell_count()];
        for (index, data) in stripes.clone().zip(blocks.chunks(code.data_cells().len())) {
            let mut stripe = Stripe::empty(band, index);
            for (slot, &cell) in code.data_cells().iter().enumerate() {
                stripe.set_live(slot, slot < data.len());
                cells[cell] = Some(data.get(slot).map_or(&ZERO_BLOCK, |(_, block)| block).clone());
            }
            intake.stripe(&mut stripe, data, &mut cells);
            let stored: Vec<_> = (code.data_cells().iter().zip(data))
                .filter_map(|(&cell, (_, block))| (!is_zero_block(block)).then_some(cell))
                .collect();
            let full = stored.len() == code.data_cells().len();
            // Parity over nothing but unstored zeros need not be stored either.
            let mut needed = vec![full; cells.len()];
            if !full {
                let touched = stored.iter().flat_map(|&cell| code.touched_parity(cell));
                touched.for_each(|&cell| needed[cell] = true);
            }
            code.parity_cells().iter().for_each(|&cell| cells[cell] = None);
            if !stored.is_empty() {
                for (cell, block) in compute(code.encode(), &cells) {
                    cells[cell] = needed[cell].then_some(block);
                }
            }
            for (cell, block) in cells.iter().enumerate() {
                match block {
                    Some(_) if Some(band.disk_of(cell)) == dormant => {
                        stripe.set_checksum(cell, UNKNOWN)
                    }
                    Some(block) if !is_zero_block(block) => {
                        stripe.set_checksum(cell, checksum(block));
                        self.scatter.put(band, index, cell, block.clone());
                    }
                    // Skipping it would cut a long write into short ones.
                    _ if full && code.kind(cell) == CellKind::Unused => {
                        self.scatter.put(band, index, cell, ZERO_BLOCK.clone());
                    }
                    _ => {}
                }
            }
            self.save_stripe(&stripe, 0);
            if data.len() < code.data_cells().len() {
                *self.stripes.open_stripe.lock() = Some((band.id, index));
            }
        }
        if let Some(disk) = dormant {
            let written = Runs::from(stripes.start.into()..stripes.end.into());
            self.mark(band, disk, &written)?;
        }
        self.stripes.counters.full_stripe_writes.fetch_add(stripes.len() as u64, Relaxed);
        self.count_live(band.id, blocks.len() as i64)
    }
}
