//! The gaps of used stripes: which are worth packing, and which a full pool can promise.
//!
//! A stripe that is damaged beyond repair cannot be given new parity, and a full pool has nowhere
//! else to put the blocks. That must be known while the write can still be refused.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::fetch::Purpose;
use super::record::{Stripe, record_bytes};
use super::{Address, Band, Load, Scope, Span, Stripes};
use crate::disk::BandId;
use crate::error::{Error, Result};
use crate::meta::{Key, Records, Table};

/// How many free blocks are vetted beyond the need, so that the next writes do not wait.
const AHEAD_BLOCKS: u64 = 8192;
/// Bounds the memory for what is read: that much, or else one stripe.
const BATCH_BLOCKS: u32 = 2048;
/// An estimate of the records that map a filled gap to its file.
const EXTENT_BYTES: u64 = 64;

const SPARSE_AT_ONCE: usize = 1024;

/// Stripes so empty that moving their blocks costs less than filling their gaps through the log.
pub struct Sparse {
    pub band: Arc<Band>,
    /// Each stripe, and how many of its blocks are in use.
    pub stripes: Vec<(u32, u32)>,
    /// Where to go on in the list of gaps.
    pub next: Key,
}

impl Stripes {
    /// Whether these blocks could be overwritten where they are.
    pub fn can_overwrite(&self, span: Span) -> Result<bool> {
        let band = self.band(span.start.band)?;
        let indexes: Vec<u32> = band.split(span).map(|(index, _)| index).collect();
        Ok(self.sound_stripes(band.id, &indexes)?.len() == indexes.len())
    }

    /// Lets `blocks`, and some more, be reserved in the gaps of stripes that can be updated.
    pub fn vet(&self, blocks: u64, scope: &Scope) -> Result<()> {
        if self.space.has_free(blocks) {
            let enough_blocks = self.space.promised_gaps() + blocks + AHEAD_BLOCKS;
            self.space.set_vetted(self.vet_gaps(enough_blocks, scope)?);
        }
        Ok(())
    }

    /// The free blocks of the stripes that have these addresses.
    pub fn count_gaps_around(&self, addresses: &[Address]) -> Result<u64> {
        let (mut seen, mut blocks) = (BTreeSet::new(), 0);
        for address in addresses {
            let band = self.band(address.band)?;
            let index = address.block / band.blocks_per_stripe();
            if seen.insert((band.id, index))
                && let Some(stripe) = Stripe::peek(&*self.store, &band, index)?
            {
                blocks += u64::from(band.blocks_per_stripe() - stripe.live_count());
            }
        }
        Ok(blocks)
    }

    /// Looks at the next stripes with gaps, in one band. None if there are no more.
    pub fn sparse_stripes(&self, from: Key, scope: &Scope) -> Result<Option<Sparse>> {
        let Some((first, _)) = scope.first(&*self.store, from)? else { return Ok(None) };
        let (band, mut stripes, mut next) =
            (self.band(BandId::from_key(first))?, Vec::new(), first);
        for (key, _) in self.store.scan(first.to_end_of_major(), SPARSE_AT_ONCE)? {
            let index = key.minor as u32;
            let stripe = Stripe::peek(&*self.store, &band, index)?
                .ok_or(Error::inconsistent("a stripe in use has no record"))?;
            if stripe.live_count() * 4 <= band.blocks_per_stripe() * 3 {
                stripes.push((index, stripe.live_count()));
            }
            next = band.id.key(Table::Gap, index + 1);
        }
        Ok(Some(Sparse { band, stripes, next }))
    }

    /// Counts usable gaps in the order in which commits fill them, until there are enough, or as
    /// many as one commit can record.
    fn vet_gaps(&self, enough_blocks: u64, scope: &Scope) -> Result<u64> {
        let (mut next, mut blocks) = (Some(scope.from.key(Table::Gap, 0)), 0);
        let mut journal_bytes = self.store.sizes().journal_bytes / 4;
        while let Some(from) = next.filter(|_| blocks < enough_blocks)
            && let Some((first, _)) = scope.first(&*self.store, from)?
        {
            let band = self.band(BandId::from_key(first))?;
            let limit = BATCH_BLOCKS.div_ceil(band.blocks_per_stripe()) as usize;
            let gaps = self.store.scan(first.to_end_of_major(), limit)?;
            let indexes: Vec<u32> = gaps.iter().map(|(key, _)| key.minor as u32).collect();
            for stripe in self.sound_stripes(band.id, &indexes)? {
                let bytes = record_bytes(&band) as u64 + EXTENT_BYTES;
                let Some(rest) = journal_bytes.checked_sub(bytes) else { return Ok(blocks) };
                journal_bytes = rest;
                blocks += u64::from(band.blocks_per_stripe() - stripe.live_count());
            }
            next = gaps.last().and_then(|(key, _)| key.next());
        }
        Ok(blocks)
    }

    /// Those of the stripes whose every data cell can be had, which is all that any update needs.
    fn sound_stripes(&self, band: BandId, indexes: &[u32]) -> Result<Vec<Stripe>> {
        let band = self.band(band)?;
        let load = |&index: &u32| {
            let stripe = Stripe::load(&*self.store, &band, index)?;
            Ok(Load::new(stripe, band.code.data_cells().to_vec()))
        };
        let mut sound = Vec::new();
        for batch in indexes.chunks(BATCH_BLOCKS.div_ceil(band.blocks_per_stripe()) as usize) {
            let mut loads = batch.iter().map(load).collect::<Result<Vec<Load>>>()?;
            self.fetch(&mut loads, Purpose::Answer);
            self.note_faults(&loads, self.store.version());
            sound.extend(loads.into_iter().filter(Load::is_complete).map(|load| load.stripe));
        }
        if !self.disks.is_available() {
            return Err(Error::Unavailable);
        }
        if sound.len() < indexes.len() {
            self.space.note_damage();
        }
        Ok(sound)
    }
}
