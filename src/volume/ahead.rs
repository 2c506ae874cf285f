//! Guesses what will be read next: more of a file that is read in order, or its neighbours.
//!
//! The kernel's own read-ahead ends with each file, ours and the disks' alike.

use std::collections::VecDeque;
use std::ops::Range;

use super::{BLOCK_BYTES, Volume};
use crate::error::Result;
use crate::stripe::District;

const MIB: u64 = (1 << 20) / BLOCK_BYTES as u64;

const MOST_READERS: usize = 16;
/// The kernel sends several of one reader's requests at once, so they arrive out of order.
const DISORDER_BLOCKS: u64 = 8 * MIB;
/// A reader is given this many times what it has read, which bounds the waste if it stops.
const LEAD_FACTOR: u64 = 4;
/// Shared by all readers. Where it spans bands, whose parity lies on different disks, all disks work.
const MOST_LEAD_BLOCKS: u64 = 128 * MIB;
/// Below the first, a seek costs more than the reading. The second bounds a request's delay.
const STEP_BLOCKS: Range<u64> = 2 * MIB..16 * MIB;
/// A reader that none of this many long reads came from has stopped.
const IDLE_READS: u64 = 256;
/// Shorter reads are left alone. A reader in order makes longer ones, through the kernel's read-ahead.
const LONG_READ_BLOCKS: u64 = 16;

const MOST_DISTRICTS: usize = 128;
/// A district is read on the first visit if this many files lately came from ones already read.
const TRUST_COST: u32 = 4;
const MOST_TRUST: u32 = 4 * TRUST_COST;

#[derive(Default)]
pub struct Ahead {
    /// The latest first, as are the districts.
    readers: VecDeque<Reader>,
    long_reads: u64,
    /// Each with whether it has been read.
    districts: VecDeque<(District, bool)>,
    trust: u32,
}

struct Reader {
    file: u64,
    /// The furthest that it has read, and that has been read for it.
    position: u64,
    covered: u64,
    read_blocks: u64,
    last_read: u64,
}

impl Ahead {
    /// Notes a read, and returns the blocks of that file to read ahead now.
    fn follow(&mut self, file: u64, blocks: Range<u64>) -> Option<Range<u64>> {
        self.long_reads += 1;
        self.readers.retain(|reader| self.long_reads - reader.last_read < IDLE_READS);
        let is_same = |reader: &Reader| {
            reader.file == file && reader.position.abs_diff(blocks.start) <= DISORDER_BLOCKS
        };
        let known = self.readers.iter().position(is_same).and_then(|at| self.readers.remove(at));
        let is_in_order = known.is_some() || blocks.start == 0;
        let mut reader =
            known.unwrap_or(Reader { file, position: 0, covered: 0, read_blocks: 0, last_read: 0 });
        reader.position = reader.position.max(blocks.end);
        reader.covered = reader.covered.max(blocks.end);
        reader.read_blocks += blocks.end - blocks.start;
        reader.last_read = self.long_reads;

        let others = self.readers.iter().filter(|other| other.covered > other.position).count();
        let lead = (reader.read_blocks * LEAD_FACTOR).min(MOST_LEAD_BLOCKS / (others as u64 + 1));
        let step = (reader.position + lead).saturating_sub(reader.covered).min(STEP_BLOCKS.end);
        let is_due = is_in_order && step >= (lead / 4).clamp(STEP_BLOCKS.start, STEP_BLOCKS.end);
        let next = is_due.then_some(reader.covered..reader.covered + step);
        reader.covered += if is_due { step } else { 0 };
        self.readers.push_front(reader);
        self.readers.truncate(MOST_READERS);
        next
    }

    /// Notes that a file that starts in `district` is being read. Returns whether to read it all.
    fn visit(&mut self, district: District) -> bool {
        let known = self.districts.iter().position(|(other, _)| *other == district);
        let was_read = known.and_then(|at| self.districts.remove(at)).map(|(_, was_read)| was_read);
        let is_due = was_read.map_or(self.trust >= TRUST_COST, |was_read| !was_read);
        match was_read {
            Some(true) => self.trust = MOST_TRUST.min(self.trust + 1),
            None if is_due => self.trust -= TRUST_COST,
            _ => {}
        }
        self.districts.push_front((district, is_due || was_read.is_some()));
        self.districts.truncate(MOST_DISTRICTS);
        is_due
    }
}

impl Volume {
    /// Called with each read. A failure here is met again by the read that needs those blocks.
    pub(super) fn read_ahead(&self, file: u64, blocks: Range<u64>) {
        if blocks.start == 0 {
            let _ = self.read_neighbours_ahead(file);
        }
        if blocks.end - blocks.start >= LONG_READ_BLOCKS {
            let _ = self.read_on_ahead(file, blocks);
        }
    }

    fn read_on_ahead(&self, file: u64, blocks: Range<u64>) -> Result<()> {
        let next = self.ahead.lock().follow(file, blocks);
        let Some(next) = next.filter(|_| self.stripes.reads_ahead()) else { return Ok(()) };
        self.stripes.read_spans_ahead(self.spans_behind(&self.locate(file, next)?)?.into_iter())
    }

    fn read_neighbours_ahead(&self, file: u64) -> Result<()> {
        let Some(&span) = self.spans_behind(&self.locate(file, 0..1)?)?.first() else {
            return Ok(());
        };
        let district = self.stripes.district(span.start)?;
        let is_due = self.ahead.lock().visit(district.clone());
        if is_due && self.stripes.reads_ahead() {
            self.stripes.read_district_ahead(district)?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::disk::BandId;

    fn mib(number: u64) -> Range<u64> {
        number * MIB..(number + 1) * MIB
    }

    #[test]
    fn readers_in_order_share_a_bounded_lead_with_no_block_read_twice() {
        for files in [1, 4] {
            let (mut ahead, mut covered) = (Ahead::default(), vec![0; files]);
            // Pairs of requests change places.
            for (count, number) in (0..400).map(|number| (number + 1, number ^ 1)) {
                for (file, covered) in covered.iter_mut().enumerate() {
                    if let Some(next) = ahead.follow(file as u64, mib(number)) {
                        assert!(*covered == 0 || next.start == *covered);
                        *covered = next.end;
                    }
                    assert!(*covered <= (count * (LEAD_FACTOR + 1) + 1) * MIB);
                }
            }
            let share = MOST_LEAD_BLOCKS / files as u64;
            assert!(covered.iter().all(|end| (share / 2..=share).contains(&(end - 400 * MIB))));
        }
    }

    #[test]
    fn scattered_reads_bring_nothing_more() {
        let mut ahead = Ahead::default();
        assert!((1..200).all(|number| ahead.follow(1, mib(number * 7919 % 1000 * 20)).is_none()));
    }

    #[test]
    fn a_district_is_read_on_the_second_visit_or_the_first_while_that_pays() {
        let mut ahead = Ahead::default();
        let mut visit = |band| ahead.visit(District { band: BandId(band), stripes: 0..1 });
        assert!((0..50).all(|band| !visit(band)));
        assert!(visit(49));
        assert!((0..100).all(|_| !visit(49)));
        let read = (100..150).filter(|&band| visit(band)).count();
        assert_eq!(read as u32, MOST_TRUST / TRUST_COST);
    }
}
