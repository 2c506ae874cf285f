//! One read of whole blocks, which gets all that the device can give, and meets each bad sector as
//! seldom as it can.
//!
//! The host's cache fails a whole folio, up to 2 MiB, for one sector. So after an error the blocks
//! are read from the device itself.

use std::io::{self, IoSliceMut};
use std::ops::Range;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::bad_blocks::{Advice, BadBlocks};
use super::{BLOCK_BYTES, Disk, FileId, label};

/// A longer request may be split for the device, and then meet several bad sectors before it returns.
const DIRECT_BLOCKS: usize = 64;
/// So many slow failures in one read are a scratch. The rest is sooner rebuilt than tried.
const SCRATCH_FAILURES: usize = 4;

/// How blocks are to be read.
#[derive(Clone, Copy)]
pub struct Manner {
    /// What the cache has of them is dropped first.
    pub is_uncached: bool,
    /// No other disk has them, so those that are thought to be bad are tried too.
    pub insists: bool,
}

/// What a read of whole blocks brought. Blocks that failed hold zeros.
#[derive(Default)]
pub struct Blocks {
    pub bytes: Bytes,
    /// Which blocks gave an error, were skipped, or lay past the end of the file.
    pub unreadable: Vec<usize>,
    /// Those that a read which insists would try.
    pub skipped: Vec<usize>,
    /// The file is missing or too short.
    pub truncated: bool,
}

pub struct Reading<'a> {
    pub disk: &'a dyn Disk,
    pub bad: &'a BadBlocks,
    pub file: FileId,
    pub first_block: u64,
    pub insists: bool,
    /// How long failures may take in all before they count as slow.
    pub patience: Duration,
    /// Called whenever the device has answered with an error, which shows that it is not hung.
    pub note_answer: &'a dyn Fn(),
}

/// What has become of the blocks so far.
#[derive(Default)]
struct Tally {
    /// The disk has given its label since it gave an error.
    is_alive: bool,
    failed: Vec<usize>,
    failing_time: Duration,
    presumed: Vec<usize>,
    past_end: Vec<usize>,
}

impl Reading<'_> {
    /// An error means that the whole disk has failed.
    pub fn run(&self, mut bytes: Vec<u8>) -> io::Result<Blocks> {
        let (count, mut tally) = (bytes.len() / BLOCK_BYTES, Tally::default());
        if !self.bad.is_wary(self.file) {
            let buffers = &mut [IoSliceMut::new(&mut bytes)];
            match whole_blocks(self.disk.read(self.file, self.offset(0), buffers)) {
                Ok(found) => {
                    let unreadable = Vec::from_iter(found..count);
                    return Ok(blocks(bytes, unreadable, Vec::new(), found < count));
                }
                Err(error) => self.note_error(error, &mut tally)?,
            }
        }
        let all = self.first_block..self.first_block + count as u64;
        let advice = self.bad.advise(self.file, all, self.insists);
        let (mut start, has_failed_whole) = (0, tally.is_alive);
        for piece in advice.chunk_by(|a, b| a == b).flat_map(|run| run.chunks(DIRECT_BLOCKS)) {
            let range = start..start + piece.len();
            start = range.end;
            match piece[0] {
                Advice::Read if !has_failed_whole => {
                    self.read_piece(range, &mut bytes, &mut tally)?
                }
                Advice::Read | Advice::Retry => self.read_each(range, &mut bytes, &mut tally)?,
                Advice::Skip | Advice::GiveUp => {}
            }
        }
        self.conclude(bytes, &advice, tally)
    }

    fn read_piece(
        &self,
        range: Range<usize>,
        bytes: &mut [u8],
        tally: &mut Tally,
    ) -> io::Result<()> {
        if range.len() > 1 && !self.is_scratch(tally) {
            match self.read_direct(range.clone(), bytes, tally) {
                Ok(()) => return Ok(()),
                Err(error) => self.note_error(error, tally)?,
            }
        }
        self.read_each(range, bytes, tally)
    }

    fn read_each(
        &self,
        range: Range<usize>,
        bytes: &mut [u8],
        tally: &mut Tally,
    ) -> io::Result<()> {
        for index in range {
            if self.is_scratch(tally) {
                tally.presumed.push(index);
                continue;
            }
            let started = Instant::now();
            if let Err(error) = self.read_direct(index..index + 1, bytes, tally) {
                tally.failing_time += started.elapsed();
                tally.failed.push(index);
                self.note_error(error, tally)?;
            }
        }
        Ok(())
    }

    fn read_direct(
        &self,
        range: Range<usize>,
        bytes: &mut [u8],
        tally: &mut Tally,
    ) -> io::Result<()> {
        let buffer = &mut bytes[range.start * BLOCK_BYTES..range.end * BLOCK_BYTES];
        let found =
            whole_blocks(self.disk.read_direct(self.file, self.offset(range.start), buffer))?;
        tally.past_end.extend(range.start + found..range.end);
        self.bad.note_read(self.file, self.block(range.start)..self.block(range.end));
        Ok(())
    }

    fn is_scratch(&self, tally: &Tally) -> bool {
        !self.insists
            && tally.failed.len() >= SCRATCH_FAILURES
            && tally.failing_time > self.patience
    }

    fn note_error(&self, error: io::Error, tally: &mut Tally) -> io::Result<()> {
        (self.note_answer)();
        self.bad.become_wary();
        if !tally.is_alive && !label::is_readable(self.disk) {
            return Err(error);
        }
        tally.is_alive = true;
        Ok(())
    }

    fn conclude(&self, bytes: Vec<u8>, advice: &[Advice], tally: Tally) -> io::Result<Blocks> {
        let Tally { failed, presumed, past_end, .. } = tally;
        // It may have died meanwhile. Taking that for bad blocks would declare lost what its return
        // brings back.
        if !failed.is_empty() && !label::is_readable(self.disk) {
            return Err(rustix::io::Errno::IO.into());
        }
        failed.iter().for_each(|&index| self.bad.note_failed(self.file, self.block(index)));
        presumed.iter().for_each(|&index| self.bad.presume_bad(self.file, self.block(index)));
        let advised = |kind| (0..advice.len()).filter(move |&index| advice[index] == kind);
        let mut skipped = Vec::from_iter(advised(Advice::Skip).chain(presumed));
        skipped.sort_unstable();
        let mut unreadable = Vec::from_iter(advised(Advice::GiveUp).chain(failed));
        unreadable.extend(&skipped);
        let truncated = unreadable.is_empty() && !past_end.is_empty();
        unreadable.extend(past_end);
        unreadable.sort_unstable();
        Ok(blocks(bytes, unreadable, skipped, truncated))
    }

    fn block(&self, index: usize) -> u64 {
        self.first_block + index as u64
    }

    fn offset(&self, index: usize) -> u64 {
        self.block(index) * BLOCK_BYTES as u64
    }
}

/// A missing file has none.
fn whole_blocks(read: io::Result<usize>) -> io::Result<usize> {
    match read {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(0),
        read => Ok(read? / BLOCK_BYTES),
    }
}

fn blocks(
    mut bytes: Vec<u8>,
    unreadable: Vec<usize>,
    skipped: Vec<usize>,
    truncated: bool,
) -> Blocks {
    for &index in &unreadable {
        bytes[index * BLOCK_BYTES..][..BLOCK_BYTES].fill(0);
    }
    Blocks { bytes: bytes.into(), unreadable, skipped, truncated }
}
