//! The clones into one file that wait for their commit.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::volume::Version;

/// Where cloned blocks come from: a file, live or in a snapshot, as it is committed.
#[derive(Clone, Copy, Debug)]
pub struct Source {
    pub file: u64,
    pub first: u64,
}

/// By where each ends, its start and its source.
#[derive(Default)]
pub struct Loans(BTreeMap<u64, (u64, Source)>);

impl Source {
    /// The live file whose blocks these may still be.
    pub fn live_file(self) -> u64 {
        Version::of(self.file).map_or(self.file, |version| version.file)
    }

    /// The source's blocks that become `blocks`.
    pub fn blocks_for(self, blocks: &Range<u64>) -> Range<u64> {
        self.first..self.first + (blocks.end - blocks.start)
    }
}

impl Loans {
    pub fn iter(&self) -> impl Iterator<Item = (Range<u64>, Source)> + '_ {
        self.0.iter().map(|(&end, &(start, source))| (start..end, source))
    }

    pub fn overlaps(&self, blocks: &Range<u64>) -> bool {
        self.first_in(blocks).is_some()
    }

    /// No other loan may overlap it.
    pub fn insert(&mut self, blocks: Range<u64>, source: Source) {
        self.0.insert(blocks.end, (blocks.start, source));
    }

    pub fn remove(&mut self, blocks: &Range<u64>) {
        while let Some((old, source)) = self.first_in(blocks) {
            self.0.remove(&old.end);
            if old.start < blocks.start {
                self.insert(old.start..blocks.start, source);
            }
            if blocks.end < old.end {
                let first = source.first + (blocks.end - old.start);
                self.insert(blocks.end..old.end, Source { first, ..source });
            }
        }
    }

    fn first_in(&self, blocks: &Range<u64>) -> Option<(Range<u64>, Source)> {
        let (&end, &(start, source)) = self.0.range(blocks.start.saturating_add(1)..).next()?;
        (start.max(blocks.start) < blocks.end).then_some((start..end, source))
    }
}
