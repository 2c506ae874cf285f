//! A restripe's first part: bringing old data to the present setting.
//!
//! It walks all extents, whichever file, shadow or container has them, and gives each its new
//! blocks under the same owner. So nothing is unshared, and no snapshot sees a change.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::batch::{Draft, Piece, cut};
use super::chunk::Chunk;
use super::room::Room;
use super::{CHUNK_BLOCKS, HEAP, RECODING, SLOW_LEVEL, TOTALS};
use crate::codec;
use crate::error::{Error, Result};
use crate::meta::{Changes, Key, Records, Table};
use crate::stripe::{Edit, Span};
use crate::volume::extents::{self, EXTENT_BYTES, Extent};
use crate::volume::read::Output;
use crate::volume::{BLOCK_BYTES, Committer, Effect, Volume, handover};

/// The most extents, and parts of them, that a step looks at.
const MOST_SEEN: usize = 1024;
/// Writers wait for a step, so it is shorter at a slow level.
const SLOW_STEP_BLOCKS: u64 = 256;

#[derive(Clone, Copy, Serialize, Deserialize)]
struct Recoding {
    stage: Stage,
    /// Whether this pass has changed anything, and why it left something as it was.
    advanced: bool,
    setback: Option<Setback>,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
enum Stage {
    At { file: u64, block: u64 },
    Ending,
    Done,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
enum Setback {
    NoRoom,
    Unreadable,
    Missed,
}

/// Part of an extent, with its owner and its contents.
struct Part {
    file: u64,
    extent: Extent,
    bytes: Bytes,
}

impl Recoding {
    fn record(self) -> Changes {
        Changes::from([(RECODING, Some(codec::encode(&self)))])
    }
}

pub(super) fn from_the_start() -> Changes {
    Recoding { stage: Stage::At { file: 0, block: 0 }, advanced: false, setback: None }.record()
}

impl Volume {
    fn recoding(&self) -> Result<Option<Recoding>> {
        if self.has_had_chunks() { self.store.load(RECODING) } else { Ok(None) }
    }

    /// The records that begin it, if the pool has any use for that and it has not begun.
    pub fn begin_recoding(&self) -> Result<Changes> {
        let is_due = self.uses_compression()? && self.recoding()?.is_none();
        Ok(if is_due { from_the_start() } else { Changes::new() })
    }

    /// The records that end it wherever it is, and what it could not do.
    pub fn end_recoding(&self) -> Result<(Changes, Option<&'static str>)> {
        let Some(recoding) = self.recoding()? else { return Ok((Changes::new(), None)) };
        let explain = |setback| match setback {
            Setback::NoRoom => {
                "the pool has no room to bring all data to the compression that is set; free some space or add a disk, and try again"
            }
            Setback::Unreadable => {
                "some compressed data cannot be read; delete the files that `twillfs scrub` lists, and try again"
            }
            Setback::Missed => "some compressed data changed its owner meanwhile; try again",
        };
        Ok((Changes::from([(RECODING, None)]), recoding.setback.map(explain)))
    }

    /// Does a step, and returns how many bytes it read. None if there is nothing to do.
    pub fn recode_some(&self) -> Result<Option<u64>> {
        if self.recoding()?.is_none_or(|recoding| recoding.stage == Stage::Done) {
            return Ok(None);
        }
        // A write that is on its way in may count on overwriting a plain block where it is.
        self.between_groups(|committer| {
            let Some(recoding) = self.recoding()? else { return Ok(None) };
            match recoding.stage {
                Stage::At { file, block } => committer.recode(recoding, file, block).map(Some),
                Stage::Ending => committer.end_pass(recoding).map(|()| Some(0)),
                Stage::Done => Ok(None),
            }
        })
    }

    /// About `most` blocks that are not as the setting has them, and where to go on.
    fn next_to_recode(&self, from: Key, mut most: u64) -> Result<(Vec<(u64, Extent)>, Stage)> {
        let (store, level) = (&*self.store, self.compression().level());
        let (mut chosen, mut seen) = (Vec::new(), 0);
        let after = Key { minor: from.minor + 1, ..from };
        for (key, value) in store.scan(after.to_end_of_table(), MOST_SEEN)? {
            let (file, extent) = (key.major, Extent::decode(key, &value)?);
            if file == HEAP {
                return Ok((chosen, Stage::At { file: HEAP + 1, block: 0 }));
            }
            let start = extent.first.max(if file == from.major { from.minor } else { 0 });
            let may_differ = extent.packed().is_some() || extent.span().and(level).is_some();
            let whole = start..key.minor;
            let runs = cut(whole.clone()).take_while(|_| may_differ);
            for run in runs.chain((!may_differ).then_some(whole)) {
                let part = extent
                    .clip(run.clone())
                    .ok_or(Error::inconsistent("an extent lacks a part of itself"))?;
                let differs = match part.packed() {
                    Some(at) => Chunk::list(store, at)?.iter().any(|at| Some(at.level) != level),
                    None => may_differ,
                };
                if differs {
                    most = most.saturating_sub(part.blocks.into());
                    chosen.push((file, part));
                }
                seen += 1;
                if most == 0 || seen == MOST_SEEN {
                    return Ok((chosen, Stage::At { file, block: run.end }));
                }
            }
        }
        Ok((chosen, Stage::Ending))
    }

    /// Leaves out those that cannot be read. For the committer.
    fn read_parts(&self, chosen: &[(u64, Extent)]) -> Result<Vec<Part>> {
        let (mut lined_up, mut first) = (Vec::new(), 0);
        for (_, extent) in chosen {
            lined_up.push(Extent { first, ..extent.clone() });
            first += u64::from(extent.blocks);
        }
        let mut bytes = vec![0; first as usize * BLOCK_BYTES];
        let mut out = Output { first_block: 0, bytes: &mut bytes };
        match self.read_extents(&lined_up, &mut out, self.store.version()) {
            Err(Error::Damaged(_)) if chosen.len() == 1 => return Ok(Vec::new()),
            Err(Error::Damaged(_)) => {
                let each = chosen.chunks(1).map(|one| self.read_parts(one));
                return Ok(each.collect::<Result<Vec<_>>>()?.into_iter().flatten().collect());
            }
            read => read?,
        }
        let mut bytes = Bytes::from(bytes);
        let part = |(file, extent): (u64, Extent)| Part {
            file,
            bytes: bytes.split_to(extent.blocks as usize * BLOCK_BYTES),
            extent,
        };
        Ok(chosen.iter().cloned().map(part).collect())
    }

    /// Whether some of it came from `fallocate`, and has yet to be written.
    fn is_reserved(&self, part: &Part) -> Result<bool> {
        let Some(span) = part.extent.span() else { return Ok(false) };
        for (index, block) in (0..).zip(part.bytes.chunks(BLOCK_BYTES)) {
            let one = Span { start: span.start.plus(index), blocks: 1 };
            if block.iter().all(|&byte| byte == 0) && self.stripes.is_preallocated(one)? {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

impl Committer<'_> {
    fn recode(&mut self, before: Recoding, file: u64, block: u64) -> Result<u64> {
        let (volume, level) = (self.volume, self.volume.compression().level());
        let is_slow = level.is_some_and(|level| level >= SLOW_LEVEL);
        let step_blocks =
            volume.step_blocks().min(if is_slow { SLOW_STEP_BLOCKS } else { u64::MAX });
        for (most, may_borrow) in [(step_blocks, false), (CHUNK_BLOCKS, true)] {
            let (chosen, stage) =
                volume.next_to_recode(Key::new(Table::Extent, file, block), most)?;
            let parts = volume.read_parts(&chosen)?;
            let is_stuck = level.is_none() && parts.len() < chosen.len();
            let after = Recoding {
                stage,
                advanced: before.advanced || !parts.is_empty(),
                setback: before.setback.or(is_stuck.then_some(Setback::Unreadable)),
            };
            let is_done = match level {
                _ if parts.is_empty() => self.save(after.record()).map(|()| true)?,
                Some(level) => {
                    let compress =
                        |with: &Self, room| with.compress_parts(&parts, level, room, after);
                    // Only plain blocks are sure to take less room afterwards.
                    let shrinks = parts.iter().all(|part| part.extent.span().is_some());
                    compress(self, Room::Spare)?
                        || (may_borrow
                            && shrinks
                            && self.with_loan(|with| compress(with, Room::Lent))?)
                }
                None => self.expand_parts(&parts, after)?,
            };
            if is_done {
                return Ok(parts.iter().map(|part| part.bytes.len() as u64).sum());
            }
            while self.drop_some()? {}
            self.reclaim()?;
            self.empty_journal()?;
        }
        let given_up = Recoding { stage: Stage::Done, setback: Some(Setback::NoRoom), ..before };
        self.save(given_up.record()).map(|()| 0)
    }

    /// False if there is no room.
    fn compress_parts(
        &self,
        parts: &[Part],
        level: u8,
        room: Room,
        after: Recoding,
    ) -> Result<bool> {
        let mut draft = Draft::new(level);
        for part in parts {
            if !self.volume.is_reserved(part)? {
                let blocks = Vec::from_iter(part.bytes.chunks(BLOCK_BYTES));
                draft.add((part.file, part.extent.range()), &blocks);
            }
        }
        let batch = draft.compress(self.volume.host.cores());
        let records = (batch.record_bytes() + cutting_bytes(parts), Effect::Alters);
        self.commit_if_room((batch.stored_blocks(), room), records, |edit| {
            let (mut runs, mut blocks) = (Vec::new(), Vec::new());
            batch.clear(edit, &mut BTreeMap::new())?;
            self.map_chunks(edit, &batch, &mut runs, &mut blocks)?;
            self.store_recoded(edit, &runs, &blocks, after)
        })
    }

    /// The same. It needs more room for good, so it gets only what a writer would.
    fn expand_parts(&self, parts: &[Part], after: Recoding) -> Result<bool> {
        let runs = Vec::from_iter(parts.iter().map(|part| (part.file, part.extent.range())));
        let blocks = Vec::from_iter(parts.iter().flat_map(|Part { bytes, .. }| {
            bytes.chunks(BLOCK_BYTES).map(|block| bytes.slice_ref(block))
        }));
        let records = (cutting_bytes(parts), Effect::Adds);
        self.commit_if_room((blocks.len() as u64, Room::Spare), records, |edit| {
            runs.iter().try_for_each(|(file, run)| handover::give_up(edit, *file, run.clone()))?;
            self.store_recoded(edit, &runs, &Vec::from_iter(&blocks), after)
        })
    }

    fn store_recoded(
        &self,
        edit: &mut Edit<'_>,
        runs: &[Piece],
        blocks: &[&Bytes],
        after: Recoding,
    ) -> Result<()> {
        let spans = edit.store(runs, blocks, &self.desk.scope)?;
        edit.records.changes.extend(after.record());
        extents::insert_stored(edit, runs, spans)
    }

    /// A snapshot or a clone can take an extent to where the walk has been. So with compression off
    /// it goes round again until no chunk is left.
    fn end_pass(&self, before: Recoding) -> Result<()> {
        let volume = self.volume;
        if !volume.compresses() && self.drop_some()? {
            return Ok(());
        }
        let is_unfinished = !volume.compresses() && volume.store.get(TOTALS)?.is_some();
        if is_unfinished && before.advanced {
            return self.save(from_the_start());
        }
        let otherwise = if volume.has_dropped() { Setback::NoRoom } else { Setback::Missed };
        let setback = is_unfinished.then(|| before.setback.unwrap_or(otherwise));
        self.save(Recoding { stage: Stage::Done, setback, ..before }.record())
    }
}

/// The most for taking these out of their extents.
fn cutting_bytes(parts: &[Part]) -> u64 {
    (2 * parts.len() as u64 + 1) * EXTENT_BYTES
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_recoding_has_the_documented_bytes() {
        let cases = [
            (Stage::At { file: 7, block: 300 }, false, None, &[0, 7, 251, 44, 1, 0, 0][..]),
            (Stage::Ending, true, Some(Setback::NoRoom), &[1, 1, 1, 0]),
            (Stage::Done, false, Some(Setback::Unreadable), &[2, 0, 1, 1]),
            (Stage::Done, true, Some(Setback::Missed), &[2, 1, 1, 2]),
        ];
        for (stage, advanced, setback, bytes) in cases {
            let golden = Changes::from([(Key::new(Table::Chunk, 0, 2), Some(bytes.into()))]);
            assert_eq!(Recoding { stage, advanced, setback }.record(), golden);
            assert_eq!(codec::decode::<Recoding>(bytes).unwrap().record(), golden);
        }
    }
}
