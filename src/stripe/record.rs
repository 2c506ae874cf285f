//! What the index knows of one stripe: which blocks are in use, and every cell's checksum.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use twox_hash::XxHash3_64;

use super::Band;
use crate::code::Cell;
use crate::crypt::{BLOCK_STAMP_BYTES, BlockStamp};
use crate::disk::{BLOCK_BYTES, field};
use crate::error::{Error, Result};
use crate::meta::{Key, Records, Table};

/// The checksum of a cell that counts as zeros. Nothing is stored for it.
pub const ZERO: u64 = 0;
/// The checksum of a superparity cell that has not been computed.
pub const UNKNOWN: u64 = 1;

static ZEROS: [u8; BLOCK_BYTES] = [0; BLOCK_BYTES];
/// Stands for a cell that is not stored. Zeros that a user writes are stored like any bytes.
pub static ZERO_BLOCK: Bytes = Bytes::from_static(&ZEROS);

pub fn is_zero_block(block: &[u8]) -> bool {
    block.as_ptr() == ZEROS.as_ptr()
}

pub fn checksum(block: &[u8]) -> u64 {
    if is_zero_block(block) { ZERO } else { XxHash3_64::oneshot(block).max(UNKNOWN + 1) }
}

/// One stripe as some state of the metadata has it. A free stripe has no record.
#[derive(Clone)]
pub struct Stripe {
    pub band: Arc<Band>,
    pub index: u32,
    /// Eight bytes of checksum for each cell, then one bit for each data cell that is in use,
    /// then in an encrypted pool a stamp for each.
    /// A freed block keeps its checksum, because the parity still depends on it.
    record: Vec<u8>,
    /// Newer contents than the disks may have. One that fails its checksum is out of date.
    pub logged: Vec<(Cell, Bytes)>,
}

impl Stripe {
    pub fn empty(band: &Arc<Band>, index: u32) -> Stripe {
        Stripe {
            band: band.clone(),
            index,
            record: vec![0; record_bytes(band)],
            logged: Vec::new(),
        }
    }

    /// Up to `limit` of the stripes of `range` that are in use.
    pub fn load_range(
        records: &impl Records,
        band: &Arc<Band>,
        range: Range<u32>,
        limit: usize,
    ) -> Result<Vec<Stripe>> {
        if range.is_empty() {
            return Ok(Vec::new());
        }
        let key = |index| band.id.key(Table::Stripe, index);
        let found = records.scan(key(range.start)..=key(range.end - 1), limit)?;
        let mut stripes = (found.iter())
            .map(|(key, bytes)| Stripe::decode(band, key.minor as u32, bytes))
            .collect::<Result<Vec<_>>>()?;
        let Some(last) = stripes.last() else { return Ok(stripes) };
        let logged = stripes[0].logged_key(0)..=last.logged_key(u16::MAX.into());
        for (key, block) in records.scan(logged, usize::MAX)? {
            let (index, cell) = logged_place(key);
            if let Ok(found) = stripes.binary_search_by_key(&index, |stripe| stripe.index) {
                stripes[found].logged.push((cell, block));
            }
        }
        Ok(stripes)
    }

    /// A stripe that must be in use.
    pub fn load(records: &impl Records, band: &Arc<Band>, index: u32) -> Result<Stripe> {
        Stripe::load_range(records, band, index..index + 1, 1)?
            .pop()
            .ok_or(Error::inconsistent("a stripe in use has no record"))
    }

    /// Like `load` without the logged blocks; None for a free stripe.
    pub fn peek(records: &impl Records, band: &Arc<Band>, index: u32) -> Result<Option<Stripe>> {
        let bytes = records.get(band.id.key(Table::Stripe, index))?;
        bytes.map(|bytes| Stripe::decode(band, index, &bytes)).transpose()
    }

    pub fn decode(band: &Arc<Band>, index: u32, bytes: &[u8]) -> Result<Stripe> {
        if bytes.len() != record_bytes(band) {
            return Err(Error::inconsistent("a stripe's record has the wrong length"));
        }
        Ok(Stripe { band: band.clone(), index, record: bytes.to_vec(), logged: Vec::new() })
    }

    pub fn encode(&self) -> Bytes {
        Bytes::copy_from_slice(&self.record)
    }

    pub fn key(&self, table: Table) -> Key {
        self.band.id.key(table, self.index)
    }

    pub fn logged_key(&self, cell: Cell) -> Key {
        Key::new(Table::Logged, self.band.id.0.into(), u64::from(self.index) << 16 | cell as u64)
    }

    pub fn checksum(&self, cell: Cell) -> u64 {
        u64::from_le_bytes(field(&self.record, cell * 8))
    }

    /// Whether these are the bytes that a cell should have.
    pub fn vouches_for(&self, cell: Cell, block: &[u8]) -> bool {
        checksum(block) == self.checksum(cell)
    }

    pub fn set_checksum(&mut self, cell: Cell, checksum: u64) {
        self.record[cell * 8..][..8].copy_from_slice(&checksum.to_le_bytes());
    }

    pub fn is_stored(&self, cell: Cell) -> bool {
        !matches!(self.checksum(cell), ZERO | UNKNOWN)
    }

    pub fn is_live(&self, slot: usize) -> bool {
        self.record[self.band.cell_count() * 8 + slot / 8] >> (slot % 8) & 1 == 1
    }

    pub fn set_live(&mut self, slot: usize, live: bool) {
        let byte = &mut self.record[self.band.cell_count() * 8 + slot / 8];
        *byte = *byte & !(1 << (slot % 8)) | u8::from(live) << (slot % 8);
    }

    pub fn live_count(&self) -> u32 {
        let bits = &self.record[self.band.cell_count() * 8..stamps_offset(&self.band)];
        bits.iter().map(|byte| byte.count_ones()).sum()
    }

    pub fn stamp(&self, slot: usize) -> BlockStamp {
        field(&self.record, stamps_offset(&self.band) + slot * BLOCK_STAMP_BYTES)
    }

    pub fn set_stamp(&mut self, slot: usize, stamp: &BlockStamp) {
        let offset = stamps_offset(&self.band) + slot * BLOCK_STAMP_BYTES;
        self.record[offset..][..BLOCK_STAMP_BYTES].copy_from_slice(stamp);
    }
}

/// The stripe and cell that a key of the `Logged` table names.
pub fn logged_place(key: Key) -> (u32, Cell) {
    ((key.minor >> 16) as u32, (key.minor & 0xffff) as Cell)
}

pub fn record_bytes(band: &Band) -> usize {
    stamps_offset(band) + band.stamp_bytes()
}

fn stamps_offset(band: &Band) -> usize {
    band.cell_count() * 8 + band.code.data_cells().len().div_ceil(8)
}
