//! Has the disks read what will be fetched soon, so that they all work while the fetcher computes.
//!
//! The bytes wait in the host's cache. A fetch verifies them like any others, so nothing here can be
//! wrong in a way that costs more than time.

use std::collections::BTreeMap;
use std::ops::Range;

use super::fetch::{BULK_STRIPES, Purpose};
use super::record::Stripe;
use super::sources::Sources;
use super::{Address, Load, Span, Stripes};
use crate::crypt::Origin;
use crate::disk::{BLOCK_BYTES, BandId, FileId};
use crate::error::Result;
use crate::runs::Runs;

/// A hard disk reads through a gap of this many blocks sooner than it seeks over it.
const BRIDGED_BLOCKS: u64 = 128;
/// What a district takes on each disk: about two seeks' worth.
const DISTRICT_BYTES: u64 = 2 << 20;

/// Neighbouring stripes, which hold files that were written at about the same time.
#[derive(Clone, Debug, PartialEq)]
pub struct District {
    pub band: BandId,
    pub stripes: Range<u32>,
}

impl Stripes {
    pub fn district(&self, address: Address) -> Result<District> {
        let band = self.band(address.band)?;
        let length = (DISTRICT_BYTES / band.strip_bytes()).max(1) as u32;
        let first = address.block / band.blocks_per_stripe() / length * length;
        Ok(District { band: band.id, stripes: first..band.stripes.min(first + length) })
    }

    pub fn read_district_ahead(&self, district: District) -> Result<()> {
        let band = self.band(district.band)?;
        let load = |stripe: Stripe| {
            let slots = band.code.data_cells().iter().enumerate();
            let wanted = slots.filter(|&(slot, _)| stripe.is_live(slot)).map(|(_, &cell)| cell);
            let wanted = wanted.collect();
            Load::new(stripe, wanted)
        };
        let stripes = Stripe::load_range(&*self.store, &band, district.stripes, usize::MAX)?;
        self.expect(&mut Vec::from_iter(stripes.into_iter().map(load)), Purpose::Answer);
        Ok(())
    }

    pub fn read_spans_ahead(&self, spans: impl Iterator<Item = Span>) -> Result<()> {
        let mut loads = Vec::new();
        for span in spans {
            self.plan_read(&*self.store, span, Origin::default(), &mut loads)?;
        }
        self.expect(&mut loads, Purpose::Answer);
        Ok(())
    }

    /// Whether any disk gains from it.
    pub fn reads_ahead(&self) -> bool {
        let links = self.disks.links();
        links.values().filter_map(|link| link.drive.as_ref()).any(|drive| drive.reads_ahead())
    }

    /// Starts on the reads that `fetch` would begin with, and waits for none.
    pub(super) fn expect(&self, loads: &mut [Load], purpose: Purpose) {
        let Some(Stripe { band, index, .. }) = loads.first().map(|load| &load.stripe) else {
            return;
        };
        let sources = Sources::new(&self.disks, purpose == Purpose::Answer, band, *index);
        let bulk = loads.len() >= BULK_STRIPES;
        let mut files: BTreeMap<_, Runs> = BTreeMap::new();
        for load in loads {
            let reads = load.plan(&sources, bulk);
            let Stripe { band, index, .. } = &load.stripe;
            let mut strips =
                Vec::from_iter(reads.iter().map(|&(cell, source)| (band.disk_of(cell), source)));
            strips.dedup();
            let first = band.file_block(*index, 0);
            let strip = first..first + band.strip_bytes() / BLOCK_BYTES as u64;
            for (disk, source) in strips {
                files.entry((band.id, disk, source)).or_default().insert(strip.clone());
            }
        }
        for ((band, disk, source), blocks) in files {
            let drive = &sources.get(disk, source).expect("the plan chose it").drive;
            bridged(&blocks).into_iter().for_each(|run| drive.read_ahead(FileId::Band(band), run));
        }
    }
}

fn bridged(blocks: &Runs) -> Vec<Range<u64>> {
    let mut runs: Vec<Range<u64>> = Vec::new();
    for run in blocks.iter() {
        match runs.last_mut() {
            Some(last) if run.start - last.end <= BRIDGED_BLOCKS => last.end = run.end,
            _ => runs.push(run),
        }
    }
    runs
}
