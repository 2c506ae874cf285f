//! What a drive remembers of the blocks that it could not read.
//!
//! A disk takes seconds to fail a sector, and answers nothing else meanwhile. So a block that has
//! failed is asked for again only if nothing else has it.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::{BandId, FileId};

/// Bad sectors come in clusters, so after one, this many blocks are read past the cache.
const WARY_BLOCKS: u64 = 16_384;
const MOST_REMEMBERED: usize = 1 << 16;

pub struct BadBlocks {
    /// How long even a reader with no other source believes a second failure.
    belief: Duration,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    marks: BTreeMap<(FileId, u64), Mark>,
    wary_blocks: u64,
    /// The blocks of bands that have failed for the first time, and have yet to be told of.
    untold: Vec<(BandId, u64)>,
}

#[derive(Clone, Copy)]
enum Mark {
    /// It was not tried, since too many before it had failed.
    Presumed,
    FailedOnce,
    FailedAgain(Instant),
}

/// What a read should do about one block.
#[derive(Clone, Copy, PartialEq)]
pub enum Advice {
    Read,
    /// By itself, as it will probably fail.
    Retry,
    Skip,
    GiveUp,
}

/// The bad blocks of bands that a drive has come upon since it was last asked.
pub struct Finds {
    pub count: u64,
    /// Those that have not been written since.
    pub blocks: Vec<(BandId, u64)>,
}

impl BadBlocks {
    pub fn new(belief: Duration) -> BadBlocks {
        BadBlocks { belief, state: Mutex::default() }
    }

    /// Whether the cache must be kept out of this file. It reads more than it is asked for.
    pub fn is_wary(&self, file: FileId) -> bool {
        let state = self.state.lock();
        state.wary_blocks > 0 || state.marks.range((file, 0)..=(file, u64::MAX)).next().is_some()
    }

    pub fn become_wary(&self) {
        self.state.lock().wary_blocks = WARY_BLOCKS;
    }

    pub fn advise(&self, file: FileId, blocks: Range<u64>, insists: bool) -> Vec<Advice> {
        let state = self.state.lock();
        let advise = |block| match state.marks.get(&(file, block)) {
            None => Advice::Read,
            Some(Mark::FailedAgain(then)) if then.elapsed() < self.belief => Advice::GiveUp,
            Some(_) if insists => Advice::Retry,
            Some(_) => Advice::Skip,
        };
        blocks.map(advise).collect()
    }

    pub fn note_failed(&self, file: FileId, block: u64) {
        let state = &mut *self.state.lock();
        let is_first = matches!(state.marks.get(&(file, block)), None | Some(Mark::Presumed));
        let mark = if is_first { Mark::FailedOnce } else { Mark::FailedAgain(Instant::now()) };
        state.mark(file, block, mark);
        if let FileId::Band(band) = file
            && is_first
            && state.untold.len() < MOST_REMEMBERED
        {
            state.untold.push((band, block));
        }
    }

    pub fn presume_bad(&self, file: FileId, block: u64) {
        self.state.lock().mark(file, block, Mark::Presumed);
    }

    pub fn note_read(&self, file: FileId, blocks: Range<u64>) {
        self.forget(file, blocks.clone());
        let mut state = self.state.lock();
        state.wary_blocks = state.wary_blocks.saturating_sub(blocks.end - blocks.start);
    }

    /// For blocks that are written, which makes a disk remap them, or are deleted.
    pub fn forget(&self, file: FileId, blocks: Range<u64>) {
        let keys = (file, blocks.start)..(file, blocks.end);
        self.state.lock().marks.extract_if(keys, |_, _| true).for_each(drop);
    }

    /// Gives every block another chance.
    pub fn forget_all(&self) {
        let mut state = self.state.lock();
        if !std::mem::take(&mut state.marks).is_empty() {
            state.wary_blocks = WARY_BLOCKS;
        }
    }

    pub fn take_finds(&self) -> Finds {
        let state = &mut *self.state.lock();
        let mut blocks = std::mem::take(&mut state.untold);
        let count = blocks.len() as u64;
        blocks.retain(|&(band, block)| state.marks.contains_key(&(FileId::Band(band), block)));
        Finds { count, blocks }
    }
}

impl State {
    fn mark(&mut self, file: FileId, block: u64, mark: Mark) {
        if self.marks.len() >= MOST_REMEMBERED {
            self.marks.pop_first();
        }
        self.marks.insert((file, block), mark);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_disk_that_fails_everywhere_takes_only_so_much_memory() {
        let (bad, most) = (BadBlocks::new(Duration::ZERO), MOST_REMEMBERED as u64);
        (0..most + 10).for_each(|block| bad.note_failed(FileId::Band(BandId(0)), block));
        assert_eq!(bad.state.lock().marks.len(), MOST_REMEMBERED);
        assert_eq!(bad.take_finds().count, most);
    }
}
