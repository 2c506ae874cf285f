//! Deciding when the pool counts as scrubbed whole: by one scrub, or by slices that have gone round.

use std::time::UNIX_EPOCH;

use serde::{Deserialize, Serialize};

use super::Round;
use crate::codec;
use crate::error::Result;
use crate::meta::{Key, Records, Table};
use crate::pool::{LastScrub, Pool, ScrubResult};
use crate::volume::Position;

const LAP_KEY: Key = Key::new(Table::Job, 0, 4);

/// What an unbroken run of slices has checked.
#[derive(Default, Serialize, Deserialize)]
struct Lap {
    /// When its first slice ended, which is how old its oldest check is, and its worst result.
    so_far: Option<LastScrub>,
    start: Position,
    position: Position,
    /// How often it has passed the last band.
    wraps: u32,
    /// None if a scrub that it knows nothing of has moved that.
    next_page: Option<u32>,
    checked_pages: u32,
}

impl Lap {
    fn at(position: Position, next_page: Option<u32>) -> Lap {
        Lap { start: position, position, next_page, ..Lap::default() }
    }

    /// Returns the lap's time and result once it is whole.
    fn add(&mut self, pool: &Pool, slice: &Round, ended: LastScrub) -> Result<Option<LastScrub>> {
        if self.position != slice.start {
            *self = Lap::at(slice.start, None);
        }
        let so_far = self.so_far.get_or_insert(ended);
        so_far.result = so_far.result.max(ended.result);
        (self.position, self.wraps) =
            (slice.position, self.wraps.saturating_add(slice.wrapped.into()));
        let (pages, next_page) = (pool.volume().index_pages(), slice.index.next_page);
        // A slice checks at least one page, so one that ends where it began has gone round.
        let advance = |from: u32| match next_page.checked_sub(from) {
            Some(ahead @ 1..) => ahead,
            _ => pages.saturating_sub(from).saturating_add(next_page),
        };
        let checked_pages = self.next_page.replace(next_page).map_or(0, advance);
        self.checked_pages = self.checked_pages.saturating_add(checked_pages);

        let reached = match pool.volume().next_band(self.position.0)? {
            Some(_) => (self.wraps, self.position),
            None => (self.wraps.saturating_add(1), Position::default()),
        };
        Ok(self.so_far.filter(|_| reached >= (1, self.start) && self.checked_pages >= pages))
    }
}

/// Takes note of a round that has ended. `damaged_blocks` are those that are listed as such.
pub(super) fn conclude(pool: &Pool, round: &Round, damaged_blocks: u64) -> Result<()> {
    let (volume, outcome) = (pool.volume(), round.findings.outcome());
    let is_damaged = outcome.lost_blocks + damaged_blocks > 0
        || volume.metadata_is_damaged()
        || volume.has_unlisted_damage();
    let result = match (is_damaged, outcome.repaired_blocks) {
        (true, _) => ScrubResult::Damaged,
        (false, 0) => ScrubResult::Clean,
        (false, _) => ScrubResult::Repaired,
    };
    let now = volume.host().wall_clock().duration_since(UNIX_EPOCH).unwrap_or_default();
    let ended = LastScrub { time_seconds: now.as_secs(), result };

    let mut lap = Lap::at(round.position, Some(round.index.next_page));
    if outcome.unchecked_disks.is_empty() {
        let mut earlier = volume.load(LAP_KEY)?.unwrap_or(Lap::at(Position::default(), Some(0)));
        match if round.is_slice { earlier.add(pool, round, ended)? } else { Some(ended) } {
            Some(whole) => pool.note_scrub(whole),
            None => lap = earlier,
        }
    }
    volume.lock()?.save_note(LAP_KEY, codec::encode(&lap))
}
