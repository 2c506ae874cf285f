//! Whether new data is compressed, and what compression has come to.

use std::fmt;
use std::ops::RangeInclusive;
use std::str::FromStr;
use std::sync::atomic::Ordering::Relaxed;

use serde::{Deserialize, Serialize};

use super::chunk::Totals;
use super::{RECODING, SETTING, TOTALS, recode};
use crate::codec;
use crate::disk::Feature;
use crate::error::Result;
use crate::meta::{Changes, Records, Table};
use crate::volume::{BLOCK_BYTES, Volume};

const LEVELS: RangeInclusive<u8> = 1..=19;
const USUAL_LEVEL: u8 = 3;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Compression {
    #[default]
    Off,
    Zstd(u8),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Compressed {
    pub setting: Compression,
    /// What the blocks in chunks would take if they were plain, and what the chunks take.
    pub data_bytes: u64,
    pub stored_bytes: u64,
}

impl Compression {
    pub(super) fn level(self) -> Option<u8> {
        if let Compression::Zstd(level) = self { Some(level) } else { None }
    }
}

impl FromStr for Compression {
    type Err = String;

    fn from_str(text: &str) -> std::result::Result<Compression, String> {
        let level = |text: &str| text.parse().ok().filter(|level| LEVELS.contains(level));
        let parsed = match text.to_ascii_lowercase().as_str() {
            "off" | "none" => Some(Compression::Off),
            "zstd" | "on" => Some(Compression::Zstd(USUAL_LEVEL)),
            other => other.strip_prefix("zstd:").and_then(level).map(Compression::Zstd),
        };
        let (least, most) = LEVELS.into_inner();
        parsed.ok_or(format!("give off, zstd, or zstd:LEVEL with a level from {least} to {most}"))
    }
}

impl fmt::Display for Compression {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Compression::Off => write!(formatter, "off"),
            Compression::Zstd(level) => write!(formatter, "zstd:{level}"),
        }
    }
}

impl Compressed {
    /// None while nothing is compressed.
    pub fn ratio(&self) -> Option<f64> {
        (self.stored_bytes > 0).then(|| self.data_bytes as f64 / self.stored_bytes as f64)
    }
}

impl Volume {
    pub fn compression(&self) -> Compression {
        *self.chunks.setting.read()
    }

    pub fn compressed(&self) -> Result<Compressed> {
        let totals = if self.has_had_chunks() { self.store.load(TOTALS)? } else { None };
        let Totals { live_blocks, stored_blocks, .. } = totals.unwrap_or_default();
        let bytes = |blocks: u64| blocks.saturating_mul(BLOCK_BYTES as u64);
        Ok(Compressed {
            setting: self.compression(),
            data_bytes: bytes(live_blocks),
            stored_bytes: bytes(stored_blocks),
        })
    }

    /// For all that is written from now on, durably. A restripe that is running begins again.
    pub fn set_compression(&self, setting: Compression) -> Result<()> {
        self.between_groups(|committer| {
            if setting == Compression::Off && !self.has_had_chunks() {
                return Ok(());
            }
            self.chunks.were_used.store(true, Relaxed);
            self.note_activity();
            committer.enable(Feature::COMPRESSION)?;
            let value = setting.level().map(|_| codec::encode(&setting));
            let mut records = Changes::from([(SETTING, value)]);
            if self.store.get(RECODING)?.is_some() {
                records.extend(recode::from_the_start());
            }
            committer.save(records)?;
            *self.chunks.setting.write() = setting;
            Ok(())
        })
    }

    pub(in crate::volume) fn has_had_chunks(&self) -> bool {
        self.chunks.were_used.load(Relaxed)
    }

    /// Whether anything in the index still needs the feature flag.
    pub fn uses_compression(&self) -> Result<bool> {
        Ok(self.has_had_chunks() && self.store.first(Table::Chunk.all())?.is_some())
    }
}
