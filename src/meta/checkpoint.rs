//! Moving the journal's changes into the index, within whatever room there is.

use super::bound::{NODE_BYTES, index_floor_bytes, record_bytes, scratch_bytes};
use super::pages::PAGE_BYTES;
use super::records::Change;
use super::slice::{Slice, Slicer};
use super::{Changes, Store};
use crate::error::{Error, Result};

impl Store {
    /// Moves the journal's changes, and `more`, into the index, and starts a new journal.
    /// If only the labels fail, `more` is visible all the same, and durable before any next write.
    ///
    /// Old and new nodes coexist until the labels switch. Where they do not fit in `limit_bytes` of
    /// index file, the changes go in slices, each reusing the pages that the last one freed. The
    /// journal stays in force until the last slice: replaying it over a slice changes nothing.
    pub fn checkpoint(&self, more: Changes, limit_bytes: u64) -> Result<()> {
        let (more, sizes) = (self.encrypt(more)?, self.sizes());
        let content_bytes = sizes.index_used_bytes + sizes.recent_bytes;
        let mut slicer = Slicer::new(self, limit_bytes);
        let mut changes = self.recent();
        changes.extend(more.clone());
        let mut changes: Vec<Change> = changes.into_iter().collect();
        // Not if that would leave too few pages free to pack the index again.
        let roomy_bytes = limit_bytes.saturating_sub(scratch_bytes(content_bytes) / 2);
        let most_used_bytes = roomy_bytes.max(sizes.index_used_bytes);
        if slicer.write(&changes, Slice { most_used_bytes, ..Slice::LAST })?.is_some() {
            return Ok(());
        }

        changes.retain(|(key, _)| !more.contains_key(key));
        if index_floor_bytes(content_bytes) > slicer.limit_bytes() {
            // Only deletes are accepted beyond the floor, and they add less than they take away.
            let deletions: Vec<Change> = changes.extract_if(.., |(_, new)| new.is_none()).collect();
            write_in_slices(&mut slicer, &deletions)?;
        }
        write_in_slices(&mut slicer, &changes)?;
        let more: Vec<Change> = more.into_iter().collect();
        while slicer.write(&more, Slice::LAST)?.is_none() {
            find_room(&mut slicer)?;
        }
        Ok(())
    }
}

fn write_in_slices(slicer: &mut Slicer<'_>, mut changes: &[Change]) -> Result<()> {
    const USUAL_SHARE: u64 = 4;
    let mut share = USUAL_SHARE;
    while !changes.is_empty() {
        slicer.squeeze_until(scratch_bytes(slicer.used_bytes()).min(slicer.used_bytes()))?;
        let budget_bytes = slicer.spare_bytes() / share;
        let mut bytes = 0;
        let fitting = changes.iter().take_while(|(key, value)| {
            bytes += record_bytes(*key, value.as_ref());
            bytes <= budget_bytes
        });
        let (part, _) = changes.split_at(fitting.count().max(1));
        let budget_pages = (budget_bytes / PAGE_BYTES).max(1);
        let leaf_bytes = slicer.leaf_bytes();
        match slicer.write(part, Slice { budget_pages, leaf_bytes, ..Slice::PART })? {
            Some(count) => (changes, share) = (&changes[count..], USUAL_SHARE),
            None if part.len() > 1 => share *= 4,
            None => find_room(slicer)?,
        }
    }
    Ok(())
}

/// Gets some more free pages. If every change was accepted against the floor, squeezing does.
fn find_room(slicer: &mut Slicer<'_>) -> Result<()> {
    let spare_bytes = slicer.spare_bytes();
    slicer.squeeze_until(spare_bytes + NODE_BYTES)?;
    let store = slicer.store;
    if slicer.spare_bytes() > spare_bytes {
        return Ok(());
    }
    // A copy is given up last: a sound one can be short, if its disk had less room than the others.
    let has_lent = match store.lend_journal() {
        Err(Error::NoSpace) => false,
        lent => lent?,
    };
    if !has_lent && !store.leave_short_copies()? {
        return Err(Error::NoSpace);
    }
    *slicer = Slicer::new(store, 0);
    Ok(())
}
