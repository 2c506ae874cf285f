//! Room for a landing, which cannot be refused half way. It needs no blocks, and each staged record
//! makes way for the live one. What grows is the index, by the keys of what a snapshot keeps.

use std::sync::atomic::Ordering::SeqCst;

use super::{NOTE_BYTES, contents, decode_run, live_key};
use crate::error::{Error, Result};
use crate::meta::{Records, Table};
use crate::volume::extents::EXTENT_BYTES;
use crate::volume::{Change, Volume};

const RECORDS_AT_ONCE: usize = 256;
/// The most for a shadow's key and for listing its file as changed, or for a hole in a shadow.
const KEPT_BYTES: u64 = 48;

impl Volume {
    /// Commits what is staged, reads it all, and sets room aside until `release_landing_room`. The
    /// index file keeps that length through a crash. No snapshot may be taken until it has landed.
    pub fn reserve_landing_room(&self) -> Result<()> {
        self.landing.is_weighed.store(true, SeqCst);
        self.find_landing_room().inspect_err(|_| self.release_landing_room())
    }

    fn find_landing_room(&self) -> Result<()> {
        self.sync()?;
        let (bytes, largest_bytes) = self.weigh_landing()?;
        // This makes the journal long enough for any step.
        let frame_bytes = self.landing_step_bytes() + largest_bytes;
        let admission = self.reserve_for(&Change::default(), frame_bytes)?;
        self.space.unreserve_records(admission.record_bytes);
        let reserve =
            || self.lock().and_then(|_committer| self.space.reserve_logged_records(bytes));
        if !reserve()? {
            while self.free_shared()? {}
            self.lock()?.reclaim()?;
            self.lock()?.empty_journal()?;
            reserve()?.then_some(()).ok_or(Error::NoSpace)?;
        }
        self.landing.room_bytes.fetch_add(bytes, SeqCst);
        Ok(())
    }

    pub fn release_landing_room(&self) {
        self.space.unreserve_logged_records(self.landing.room_bytes.swap(0, SeqCst));
        self.landing.is_weighed.store(false, SeqCst);
    }

    /// The most that the index grows by, and that one record and its predecessor take.
    fn weigh_landing(&self) -> Result<(u64, u64)> {
        let watermark = self.newest_snapshot().map_or(0, |newest| newest.watermark);
        let (mut bytes, mut largest_bytes) = (2 * NOTE_BYTES, 0);
        let mut next = Some(*contents().start());
        while let Some(from) = next {
            let found = self.store.scan(from.to_end_of_table(), RECORDS_AT_ONCE)?;
            next = found.get(RECORDS_AT_ONCE - 1).and_then(|(key, _)| key.next());
            for (key, value) in found {
                let (live, mut frame_bytes) = (live_key(key)?, value.len() as u64);
                if live.major < watermark && live.table == Table::Extent {
                    let mut left = decode_run(key, &value)?;
                    // An extent may be cut at each end.
                    bytes += 2 * EXTENT_BYTES;
                    while !left.is_empty() {
                        let piece = self.first_piece(live.major, left.clone())?;
                        bytes += (piece.count + 1) * KEPT_BYTES;
                        left.start = piece.blocks.end;
                    }
                } else if live.major < watermark {
                    bytes += KEPT_BYTES;
                    frame_bytes += self.store.get(live)?.map_or(0, |old| old.len() as u64);
                }
                largest_bytes = largest_bytes.max(frame_bytes);
            }
        }
        Ok((bytes, largest_bytes))
    }
}
