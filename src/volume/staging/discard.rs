//! Throwing away what is staged, in steps that work on a full pool too.

use super::{Note, contents, decode_run, hidden_file, live_key};
use crate::error::{Error, Result};
use crate::meta::{Records, Table};
use crate::stripe::Edit;
use crate::volume::extents::{self, EXTENT_BYTES};
use crate::volume::freeing::Budget;
use crate::volume::{Volume, handover};

const RECORDS_AT_ONCE: usize = 256;

impl Volume {
    /// The notes go with the first step, so what a crash leaves is known for waste.
    pub fn discard_staging(&self) -> Result<()> {
        if !self.has_staging()? {
            return Ok(());
        }
        self.refuse_while_landing()?;
        self.sync()?;
        loop {
            if self.is_read_only() {
                return Err(Error::ReadOnly);
            }
            let is_done = self.lock()?.commit_freeing(discard)?.ok_or(Error::NoSpace)?;
            self.space.forget_refusal();
            self.note_activity();
            if is_done {
                return Ok(());
            }
        }
    }
}

/// Returns whether the budget lasted for all.
fn discard(edit: &mut Edit<'_>, budget: &mut Budget) -> Result<bool> {
    edit.records.changes.extend(Note::all_deleted());
    let mut next = Some(*contents().start());
    while let Some(from) = next {
        let found = edit.records.scan(from.to_end_of_table(), RECORDS_AT_ONCE)?;
        next = found.get(RECORDS_AT_ONCE - 1).and_then(|(key, _)| key.next());
        for (key, value) in found {
            let live = live_key(key)?;
            if live.table == Table::Extent {
                let (file, mut left) = (hidden_file(live.major), decode_run(key, &value)?);
                while let Some(extent) =
                    extents::overlapping(&edit.records, file, left.clone(), 1)?.pop()
                {
                    if !budget.spend(EXTENT_BYTES) {
                        return Ok(false);
                    }
                    left.start = budget.spend_on_damage(&edit.records, file, extent.range())?;
                    handover::give_up(edit, file, extent.first..left.start)?;
                }
            }
            edit.records.delete(key);
            if !budget.spend(EXTENT_BYTES / 2) {
                return Ok(false);
            }
        }
    }
    Ok(true)
}
