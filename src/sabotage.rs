//! Lets a test leave out one step of the commit protocol, to prove that the simulator notices.

use std::collections::BTreeSet;

use crate::disk::{DiskId, Writes};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Omit {
    /// Update stripes in place without logging first.
    Log,
    /// The flush of new stripes before the journal record that points to them.
    DataFlush,
    JournalFlush,
    /// The flush of in-place writes before the log forgets them.
    InPlaceFlush,
    /// The flush of index nodes before the labels point to them.
    IndexFlush,
    /// The flushes of a new copy of the metadata before the labels count it.
    CopyFlush,
    /// The flushes of the nodes and frames that were mended on a copy.
    MendFlush,
    /// The flush of room for the journal and the index before it is promised.
    GrowthFlush,
    /// The flush of one copy's journal, which has lent its end, before the next is cut.
    LendFlush,
}

/// Holds nothing outside tests, so no program can be made to omit anything.
#[derive(Clone, Copy, Default)]
pub struct Sabotage {
    #[cfg(test)]
    pub omit: Option<Omit>,
}

impl Sabotage {
    #[cfg(test)]
    pub fn omits(self, step: Omit) -> bool {
        self.omit == Some(step)
    }

    #[cfg(not(test))]
    pub fn omits(self, _step: Omit) -> bool {
        false
    }

    /// `Writes::flush`, as the named step.
    pub fn flush(self, step: Omit, writes: Writes<'_>) -> BTreeSet<DiskId> {
        if self.omits(step) { writes.finish_unflushed() } else { writes.flush() }
    }
}
