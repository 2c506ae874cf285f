//! Which blocks are free: whole stripes, gaps in used stripes, and garbage on its way back.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::record::Stripe;
use super::{Address, Band, Edit, Span};
use crate::codec;
use crate::disk::BandId;
use crate::error::{Error, Result};
use crate::meta::{Key, Records, Table};
use crate::runs::Runs;

/// The bands that new blocks may go to.
#[derive(Clone, Default)]
pub struct Scope {
    pub from: BandId,
    /// Bands that are being emptied.
    pub except: Vec<BandId>,
    /// The work is not worth the room that is kept for moving bands.
    pub makes_no_band: bool,
}

impl Scope {
    pub fn allows(&self, band: BandId) -> bool {
        band >= self.from && !self.except.contains(&band)
    }

    /// The first record at or after `from`, in a table keyed by band, whose band is allowed.
    pub(super) fn first(&self, records: &impl Records, from: Key) -> Result<Option<(Key, Bytes)>> {
        match records.first(from.to_end_of_table())? {
            Some((key, _)) if !self.allows(BandId::from_key(key)) => {
                self.first(records, Key::new(key.table, key.major + 1, 0))
            }
            found => Ok(found),
        }
    }
}

impl Edit<'_> {
    /// Records the bands that were made since the last commit.
    pub(super) fn adopt_fresh_bands(&mut self) {
        for band in self.stripes.space.fresh_bands() {
            if self.adopted.contains(&band.id) {
                continue;
            }
            self.adopted.push(band.id);
            self.save_free_stripes(&band, 0..band.stripes);
            self.records.put(band.id.key(Table::Band, 0), band.encode());
            self.records.put(band.id.key(Table::EmptyBand, 0), Bytes::new());
            let ledger = &mut self.ledger;
            ledger.next_band = BandId(band.id.0 + 1);
            ledger.capacity_blocks += band.capacity_blocks();
            ledger.whole_free_blocks += band.capacity_blocks();
            *ledger.bands_by_tolerance.entry(band.code.tolerance() as u8).or_default() += 1;
            for &disk in &band.disks {
                *ledger.band_bytes.entry(disk).or_default() += band.file_bytes();
                self.scatter.writes.include(disk);
            }
        }
    }

    /// Forgets an empty band. Its files go once that is durable; see `remove_doomed_files`.
    pub fn release_band(&mut self, band: &Band) -> Result<()> {
        let empty = band.id.key(Table::EmptyBand, 0);
        self.records
            .get(empty)?
            .ok_or(Error::inconsistent("a band to be released is not listed as empty"))?;
        self.records.delete(empty);
        self.records.delete(band.id.key(Table::Band, 0));
        self.records.delete(band.id.key(Table::FreeStripes, band.stripes));
        let ledger = &mut self.ledger;
        ledger.capacity_blocks -= band.capacity_blocks();
        ledger.whole_free_blocks -= band.capacity_blocks();
        *ledger.bands_by_tolerance.entry(band.code.tolerance() as u8).or_default() -= 1;
        ledger.bands_by_tolerance.retain(|_, count| *count > 0);
        for &disk in &band.disks {
            *ledger.band_bytes.entry(disk).or_default() -= band.file_bytes();
            self.records
                .put(Key::new(Table::Doomed, disk.0.into(), band.id.0.into()), Bytes::new());
        }
        ledger.band_bytes.retain(|_, bytes| *bytes > 0);
        band.disks.iter().try_for_each(|&disk| self.unmark(band, disk, &Runs::from(0..u64::MAX)))
    }

    /// Where to start looking for free stripes.
    pub(super) fn first_free(&mut self, scope: &Scope) -> Result<Key> {
        let first = self.records.first(self.free_from.to_end_of_table())?;
        let past_bands = self.ledger.next_band.key(Table::FreeStripes, 0);
        self.free_from = first.map_or(past_bands, |(key, _)| key);
        Ok(self.free_from.max(scope.from.key(Table::FreeStripes, 0)))
    }

    /// Takes the first run of free stripes at or after `from`, or as much of it as `blocks` need.
    pub(super) fn take_stripes(
        &mut self,
        blocks: usize,
        scope: &Scope,
        from: &mut Key,
    ) -> Result<Option<(Arc<Band>, Range<u32>)>> {
        let Some((band, free)) = self.next_free(scope, from)? else { return Ok(None) };
        let taken = free.start
            ..free.end.min(free.start + (blocks as u32).div_ceil(band.blocks_per_stripe()));
        self.take_if_free(&band, taken.clone())?;
        Ok(Some((band, taken)))
    }

    /// The first free stripes that are not avoided, in the run at `from` or after, which it moves there.
    pub(super) fn next_free(
        &self,
        scope: &Scope,
        from: &mut Key,
    ) -> Result<Option<(Arc<Band>, Range<u32>)>> {
        while let Some((key, start)) = scope.first(&self.records, *from)? {
            let (id, start): (_, u32) = (BandId::from_key(key), codec::decode(&start)?);
            let mut free = Runs::from(start.into()..key.minor);
            let avoided = self.avoided.get(&id).into_iter().flat_map(Runs::iter);
            avoided.for_each(|run| free.remove(run));
            if let Some(run) = free.iter().next() {
                *from = key;
                return Ok(Some((self.stripes.band(id)?, run.start as u32..run.end as u32)));
            }
            *from = Key { minor: key.minor + 1, ..key };
        }
        Ok(None)
    }

    /// Takes these stripes if all of them are free.
    pub(super) fn take_if_free(&mut self, band: &Band, taken: Range<u32>) -> Result<bool> {
        let around =
            self.records.first(band.id.key(Table::FreeStripes, taken.end).to_end_of_major())?;
        let Some((key, start)) = around else { return Ok(false) };
        let (start, end): (u32, u32) = (codec::decode(&start)?, key.minor as u32);
        if start > taken.start {
            return Ok(false);
        }
        self.records.changes.insert(key, (taken.end < end).then(|| codec::encode(&taken.end)));
        if start < taken.start {
            self.save_free_stripes(band, start..taken.start);
        }
        self.ledger.whole_free_blocks -= taken.len() as u64 * u64::from(band.blocks_per_stripe());
        Ok(true)
    }

    /// Stores a stripe whose live bits have changed, and keeps the list of gaps true.
    pub(super) fn save_stripe(&mut self, stripe: &Stripe, live_before: u32) {
        let has_gap = |live| (1..stripe.band.blocks_per_stripe()).contains(&live);
        let live = stripe.live_count();
        if has_gap(live) != has_gap(live_before) {
            self.records.changes.insert(stripe.key(Table::Gap), has_gap(live).then(Bytes::new));
        }
        self.records.changes.insert(stripe.key(Table::Stripe), (live > 0).then(|| stripe.encode()));
    }

    pub(super) fn count_live(&mut self, band: BandId, blocks: i64) -> Result<()> {
        let (key, empty) = (band.key(Table::BandUse, 0), band.key(Table::EmptyBand, 0));
        let before: u64 = self.records.load(key)?.unwrap_or(0);
        let after = before
            .checked_add_signed(blocks)
            .ok_or(Error::inconsistent("a band has fewer blocks than are freed"))?;
        self.records.changes.insert(key, (after > 0).then(|| codec::encode(&after)));
        if (before == 0) != (after == 0) {
            self.records.changes.insert(empty, (after == 0).then(Bytes::new));
        }
        self.ledger.live_blocks = self.ledger.live_blocks + after - before;
        #[cfg(test)]
        {
            self.placed_blocks += after.saturating_sub(before);
        }
        Ok(())
    }

    /// Gives blocks up. Freeing them takes a record for each stripe, so it is done bit by bit.
    pub fn discard(&mut self, span: Span) {
        self.records.save(span.start.key(Table::Garbage), &span.blocks);
        self.ledger.garbage_blocks += u64::from(span.blocks);
    }

    /// Frees discarded blocks in about `budget` stripes, or fewer if their records are long.
    pub fn collect_garbage(&mut self, mut budget: usize) -> Result<()> {
        if self.ledger.garbage_blocks == 0 {
            return Ok(());
        }
        for (key, blocks) in self.records.scan(Table::Garbage.all(), budget)? {
            let (start, blocks): (Address, u32) = (Address::from_key(key), codec::decode(&blocks)?);
            let band = self.stripes.band(start.band)?;
            let span = Span { start, blocks: blocks.min(budget as u32 * band.blocks_per_stripe()) };
            self.records.delete(key);
            self.ledger.garbage_blocks -= u64::from(blocks);
            if span.blocks < blocks {
                self.discard(Span { start: span.end(), blocks: blocks - span.blocks });
            }
            budget = budget.saturating_sub(self.free(&band, span)?);
            if budget == 0 {
                break;
            }
        }
        Ok(())
    }

    /// Returns how much of the budget it took.
    fn free(&mut self, band: &Arc<Band>, span: Span) -> Result<usize> {
        self.forget_deferred(span)?;
        let (mut changed, mut emptied) = (0, Runs::default());
        for (index, slots) in band.split(span) {
            let mut stripe = Stripe::peek(&self.records, band, index)?
                .ok_or(Error::inconsistent("a stripe in use has no record"))?;
            let live_before = stripe.live_count();
            for slot in slots {
                assert!(stripe.is_live(slot), "a block is freed only once");
                stripe.set_live(slot, false);
            }
            self.save_stripe(&stripe, live_before);
            if stripe.live_count() == 0 {
                emptied.insert(index.into()..u64::from(index) + 1);
            } else {
                changed += band.record_weight();
            }
            changed += 1;
        }
        for run in emptied.iter() {
            self.add_free_stripes(band, run.start as u32..run.end as u32)?;
        }
        self.count_live(band.id, -i64::from(span.blocks))?;
        Ok(changed)
    }

    fn add_free_stripes(&mut self, band: &Band, mut run: Range<u32>) -> Result<()> {
        self.ledger.whole_free_blocks += run.len() as u64 * u64::from(band.blocks_per_stripe());
        let key = |end| band.id.key(Table::FreeStripes, end);
        if let Some(start) = self.records.load(key(run.start))? {
            self.records.delete(key(run.start));
            run.start = start;
        }
        if let Some((next, start)) = self.records.first(key(run.end).to_end_of_major())?
            && codec::decode::<u32>(&start)? == run.end
        {
            run.end = next.minor as u32;
        }
        self.save_free_stripes(band, run);
        Ok(())
    }

    fn save_free_stripes(&mut self, band: &Band, run: Range<u32>) {
        let key = band.id.key(Table::FreeStripes, run.end);
        self.records.save(key, &run.start);
        self.free_from = self.free_from.min(key);
    }
}
