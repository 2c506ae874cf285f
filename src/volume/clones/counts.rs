//! How many extents point at each run of the container. A count falls only some time after its
//! extent went, so it is never too low.

use std::collections::BTreeMap;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::codec;
use crate::error::{Error, Result};
use crate::meta::{Key, Records, Table};
use crate::runs::Runs;
use crate::stripe::Edit;
use crate::volume::{BLOCK_BYTES, Volume};

/// Exists for as long as the container has a block.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Totals {
    /// The container's blocks from here on were never used.
    end: u64,
    blocks: u64,
    /// The sum of every block's count.
    references: u64,
}

/// What clones amount to.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Sharing {
    /// Stored once, for files that were cloned.
    pub shared_bytes: u64,
    /// What plain copies would take beyond that.
    pub saved_bytes: u64,
}

/// Runs of the container, each as often as it was added.
#[derive(Default)]
pub struct References {
    /// By how much that number changes at each block.
    steps: BTreeMap<u64, i64>,
}

impl Totals {
    pub const KEY: Key = Key::new(Table::Share, 1, 0);

    fn change(edit: &mut Edit<'_>, change: impl FnOnce(&mut Totals)) -> Result<()> {
        let mut totals: Totals = edit.records.load(Totals::KEY)?.unwrap_or_default();
        change(&mut totals);
        edit.records
            .changes
            .insert(Totals::KEY, (totals.blocks > 0).then(|| codec::encode(&totals)));
        Ok(())
    }
}

fn key(end: u64) -> Key {
    Key::new(Table::Share, 0, end)
}

/// The first `limit` runs that overlap `blocks`, each with its count.
pub(super) fn list(
    records: &impl Records,
    blocks: Range<u64>,
    limit: usize,
) -> Result<Vec<(Range<u64>, u64)>> {
    let (mut found, mut from) = (Vec::new(), blocks.start);
    while from < blocks.end && found.len() < limit {
        let (key, value) = records
            .first(key(from + 1).to_end_of_major())?
            .ok_or(Error::inconsistent("a shared block has no count"))?;
        let (length, count): (u64, u64) = codec::decode(&value)?;
        let start = key.minor.checked_sub(length).filter(|&start| start <= from);
        found.push((
            start.ok_or(Error::inconsistent("a shared block has no count"))?..key.minor,
            count,
        ));
        from = key.minor;
    }
    Ok(found)
}

/// Counts a new run at the container's end, and returns where it starts.
pub(super) fn open(edit: &mut Edit<'_>, length: u64, count: u64) -> Result<u64> {
    let mut start = 0;
    Totals::change(edit, |totals| {
        start = totals.end;
        totals.end += length;
        totals.blocks += length;
        totals.references += length * count;
    })?;
    save(edit, start..start + length, count);
    Ok(start)
}

/// Changes the counts of `blocks`. Returns the runs that nothing points at any more.
pub(super) fn add(edit: &mut Edit<'_>, blocks: Range<u64>, change: i64) -> Result<Vec<Range<u64>>> {
    let mut unused = Vec::new();
    for (run, count) in list(&edit.records, blocks.clone(), usize::MAX)? {
        let inside = run.start.max(blocks.start)..run.end.min(blocks.end);
        let new_count = count
            .checked_add_signed(change)
            .ok_or(Error::inconsistent("a count of clones falls below zero"))?;
        edit.records.delete(key(run.end));
        save(edit, run.start..inside.start, count);
        save(edit, inside.clone(), new_count);
        save(edit, inside.end..run.end, count);
        unused.extend((new_count == 0).then_some(inside));
    }
    Totals::change(edit, |totals| {
        let length = (blocks.end - blocks.start) as i64;
        totals.references = totals.references.saturating_add_signed(length * change);
        let unused_blocks = unused.iter().map(|run| run.end - run.start).sum();
        totals.blocks = totals.blocks.saturating_sub(unused_blocks);
    })?;
    Ok(unused)
}

fn save(edit: &mut Edit<'_>, run: Range<u64>, count: u64) {
    if !run.is_empty() && count > 0 {
        edit.records.save(key(run.end), &(run.end - run.start, count));
    }
}

impl Extend<Range<u64>> for References {
    fn extend<I: IntoIterator<Item = Range<u64>>>(&mut self, runs: I) {
        for run in runs {
            *self.steps.entry(run.start).or_default() += 1;
            *self.steps.entry(run.end).or_default() -= 1;
        }
    }
}

impl References {
    /// The blocks that have no reference but these.
    pub fn blocks_of_no_other(&self, records: &impl Records) -> Result<Runs> {
        let (mut blocks, mut start, mut own) = (Runs::default(), 0, 0);
        for (&end, step) in &self.steps {
            let runs = if own > 0 { list(records, start..end, usize::MAX)? } else { Vec::new() };
            for (run, _) in runs.into_iter().filter(|&(_, count)| count <= own as u64) {
                blocks.insert(run.start.max(start)..run.end.min(end));
            }
            (start, own) = (end, own + step);
        }
        Ok(blocks)
    }
}

impl Volume {
    pub fn sharing(&self) -> Result<Sharing> {
        let totals = if self.has_had_clones() { self.store.load(Totals::KEY)? } else { None };
        let Totals { blocks, references, .. } = totals.unwrap_or_default();
        let bytes = |blocks: u64| blocks.saturating_mul(BLOCK_BYTES as u64);
        Ok(Sharing {
            shared_bytes: bytes(blocks),
            saved_bytes: bytes(references.saturating_sub(blocks)),
        })
    }

    /// Whether anything in the index still needs the feature flag.
    pub(in crate::volume) fn has_shares(&self) -> Result<bool> {
        Ok(self.store.get(Totals::KEY)?.is_some())
    }
}
