//! When the pool was last scrubbed whole, so that a timer that stopped is noticed.

use serde::{Deserialize, Serialize};

use super::Pool;
use crate::codec;
use crate::meta::{Key, Records, Table};
use crate::volume::Volume;

/// Every release passes over the records of jobs that it does not know.
const LAST_SCRUB_KEY: Key = Key::new(Table::Job, 0, 3);

/// The last time that everything on every disk was checked.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct LastScrub {
    /// From 1970.
    pub time_seconds: u64,
    pub result: ScrubResult,
}

/// The best first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum ScrubResult {
    Clean,
    Repaired,
    Damaged,
}

impl LastScrub {
    pub(super) fn load(volume: &Volume) -> Option<LastScrub> {
        volume.load(LAST_SCRUB_KEY).ok().flatten()
    }
}

impl ScrubResult {
    pub const ALL: [ScrubResult; 3] = [Self::Clean, Self::Repaired, Self::Damaged];

    pub fn name(self) -> &'static str {
        match self {
            ScrubResult::Clean => "clean",
            ScrubResult::Repaired => "repaired",
            ScrubResult::Damaged => "damaged",
        }
    }
}

impl Pool {
    /// If it cannot be saved, the next mount shows the scrub before.
    pub fn note_scrub(&self, scrub: LastScrub) {
        *self.last_scrub.lock() = Some(scrub);
        let save = || self.volume.lock()?.save_note(LAST_SCRUB_KEY, codec::encode(&scrub));
        if let Err(error) = save() {
            log::warn!("the time of this scrub cannot be saved: {error}");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_last_scrub_is_stored_as_documented() {
        let stored =
            ScrubResult::ALL.map(|result| codec::encode(&LastScrub { time_seconds: 9, result }));
        assert_eq!(stored.concat(), [9, 0, 9, 1, 9, 2]);
    }
}
