//! Bands: runs of stripes with one code and one list of disks.

use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::Stripes;
use crate::code::{Cell, Code, CodeName};
use crate::codec;
use crate::crypt::BLOCK_STAMP_BYTES;
use crate::disk::{BLOCK_BYTES, BandId, DiskId};
use crate::error::{Error, Result};
use crate::meta::{Key, Records, Table};

const MOST_CACHED_BANDS: usize = 4096;

/// A data block. A band numbers them stripe by stripe, in the order of the code's data cells.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Address {
    pub band: BandId,
    pub block: u32,
}

/// Consecutive data blocks of one band.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Span {
    pub start: Address,
    pub blocks: u32,
}

/// Never changes once made. Each of its disks keeps one column of every stripe, in one file.
#[derive(Debug)]
pub struct Band {
    pub id: BandId,
    pub code: Arc<Code>,
    /// In column order.
    pub disks: Vec<DiskId>,
    pub stripes: u32,
    /// Its stripes' records have a stamp for each data cell.
    pub is_encrypted: bool,
}

#[derive(Serialize, Deserialize)]
struct BandRecord {
    code: String,
    disks: Vec<DiskId>,
    stripes: u32,
}

impl Address {
    pub fn plus(self, blocks: u32) -> Address {
        Address { block: self.block + blocks, ..self }
    }

    pub fn key(self, table: Table) -> Key {
        self.band.key(table, self.block)
    }

    pub fn from_key(key: Key) -> Address {
        Address { band: BandId::from_key(key), block: key.minor as u32 }
    }
}

impl Span {
    pub fn end(self) -> Address {
        self.start.plus(self.blocks)
    }
}

impl BandId {
    pub fn key(self, table: Table, minor: u32) -> Key {
        Key::new(table, self.0.into(), minor.into())
    }

    pub fn from_key(key: Key) -> BandId {
        BandId(key.major as u32)
    }
}

impl Band {
    pub fn blocks_per_stripe(&self) -> u32 {
        self.code.data_cells().len() as u32
    }

    pub fn capacity_blocks(&self) -> u64 {
        u64::from(self.stripes) * u64::from(self.blocks_per_stripe())
    }

    pub fn cell_count(&self) -> usize {
        self.code.rows() * self.code.columns()
    }

    /// What the stamps take in one stripe's record.
    pub(super) fn stamp_bytes(&self) -> usize {
        if self.is_encrypted { self.code.data_cells().len() * BLOCK_STAMP_BYTES } else { 0 }
    }

    /// How many times 256 bytes a stripe's record is long.
    pub fn record_weight(&self) -> usize {
        (self.cell_count() * 8 + self.stamp_bytes()) / 256
    }

    /// What one stripe takes on one disk.
    pub fn strip_bytes(&self) -> u64 {
        (self.code.rows() * BLOCK_BYTES) as u64
    }

    pub fn file_bytes(&self) -> u64 {
        u64::from(self.stripes) * self.strip_bytes()
    }

    pub fn disk_of(&self, cell: Cell) -> DiskId {
        self.disks[cell / self.code.rows()]
    }

    /// Which block of its disk's band file holds a cell.
    pub fn file_block(&self, stripe: u32, cell: Cell) -> u64 {
        let rows = self.code.rows();
        u64::from(stripe) * rows as u64 + (cell % rows) as u64
    }

    pub fn address(&self, stripe: u32, slot: usize) -> Address {
        Address { band: self.id, block: stripe * self.blocks_per_stripe() + slot as u32 }
    }

    /// The band and stripe to go on from, given the next stripe of this band or its end.
    pub fn position(&self, stripe: u32) -> (BandId, u32) {
        if stripe < self.stripes { (self.id, stripe) } else { (BandId(self.id.0 + 1), 0) }
    }

    /// Splits a span into stripes, each with the slots (indexes into the data cells) it covers.
    pub fn split(&self, span: Span) -> impl Iterator<Item = (u32, Range<usize>)> + use<> {
        let (width, start, end) = (self.blocks_per_stripe(), span.start.block, span.end().block);
        (start / width..end.div_ceil(width)).map(move |stripe| {
            let base = stripe * width;
            (stripe, start.saturating_sub(base) as usize..(end - base).min(width) as usize)
        })
    }

    pub(super) fn encode(&self) -> bytes::Bytes {
        let code = self.code.name().to_string();
        codec::encode(&BandRecord { code, disks: self.disks.clone(), stripes: self.stripes })
    }

    fn decode(id: BandId, bytes: &[u8], is_encrypted: bool) -> Result<Band> {
        let BandRecord { code, disks, stripes } = codec::decode(bytes)?;
        let code = code.parse::<CodeName>().and_then(|name| Code::get(&name, disks.len()));
        Ok(Band {
            id,
            code: code.map_err(|_| Error::inconsistent("a band has no known code"))?,
            disks,
            stripes,
            is_encrypted,
        })
    }
}

impl Stripes {
    /// A band that is committed, or made and waiting for the next commit.
    pub fn band(&self, id: BandId) -> Result<Arc<Band>> {
        if let Some(band) = self.bands.lock().get(&id) {
            return Ok(band.clone());
        }
        if let Some(band) = self.space.fresh_bands().into_iter().find(|band| band.id == id) {
            return Ok(band);
        }
        let bytes = self
            .store
            .get(id.key(Table::Band, 0))?
            .ok_or(Error::inconsistent("a band in use has no record"))?;
        let band = Arc::new(Band::decode(id, &bytes, self.is_encrypted())?);
        let mut bands = self.bands.lock();
        if bands.len() >= MOST_CACHED_BANDS {
            bands.clear();
        }
        bands.insert(id, band.clone());
        Ok(band)
    }

    /// The first committed band numbered `from` or higher.
    pub fn next_band(&self, from: BandId) -> Result<Option<Arc<Band>>> {
        let found = self.store.first(from.key(Table::Band, 0).to_end_of_table())?;
        found.map(|(key, _)| self.band(BandId::from_key(key))).transpose()
    }

    /// How many of a band's blocks are in use.
    pub fn live_blocks(&self, band: BandId) -> Result<u64> {
        Ok(self.store.load(band.key(Table::BandUse, 0))?.unwrap_or(0))
    }
}
