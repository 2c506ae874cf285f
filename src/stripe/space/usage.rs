//! What `df` and `status` say of the pool's room.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::placement::{possible_stripes, usable_bytes};
use super::rooms::Copies;
use super::{Claim, Effect, Ledger, Placement, Space};
use crate::code::Code;
use crate::disk::BLOCK_BYTES;

/// For the key and the length of a stripe's record.
const STRIPE_KEY_BYTES: u64 = 12;

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Usage {
    pub total_bytes: u64,
    pub used_bytes: u64,
    pub available_bytes: u64,
}

/// What there is no room for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Lack {
    Blocks,
    Records,
}

impl Space {
    /// The pool's space, as last measured.
    pub fn usage(&self) -> Usage {
        let (unallocated_bytes, is_stuck) = (self.unallocated_bytes(), self.index_is_stuck());
        let index_bytes = self.store.sizes().index_used_bytes;
        let account = self.account.lock();
        let Ledger { live_blocks, garbage_blocks, .. } = account.ledger;
        let taken_blocks = account.reserved_blocks + account.ruined_blocks;
        let free_blocks = (account.free_blocks() + garbage_blocks).saturating_sub(taken_blocks);
        let used_blocks = live_blocks - garbage_blocks + taken_blocks;
        let used_bytes = used_blocks * BLOCK_BYTES as u64 + index_bytes;
        let free_bytes = free_blocks * BLOCK_BYTES as u64 + unallocated_bytes;
        let refuses_a_block = is_stuck || matches!(account.refused, Some((_, true)));
        let available_bytes = if refuses_a_block { 0 } else { free_bytes };
        Usage { total_bytes: used_bytes + free_bytes, used_bytes, available_bytes }
    }

    /// What new bands are sure to hold, once the records of their stripes have had their share.
    fn unallocated_bytes(&self) -> u64 {
        let (placement, stamp_bytes) = (self.placement(), self.account.lock().stamp_bytes());
        let stripes = possible_stripes(&placement, &self.rooms(Claim::User, Copies::Trimmed));
        let record_bytes = |(code, count): &(Arc<Code>, u64)| {
            let (cells, blocks) = (code.rows() * code.columns(), code.data_cells().len() as u64);
            count * (STRIPE_KEY_BYTES + 8 * cells as u64 + blocks / 8 + blocks * stamp_bytes)
        };
        // Leaves are not quite full, and bands and extents have records too.
        let index_bytes = stripes.iter().map(record_bytes).sum::<u64>() / 4 * 5;
        let mut rooms = self.rooms(Claim::User, Copies::Grown(index_bytes));
        for room in &mut rooms {
            // The backing filesystem takes a little for its own records as the files grow.
            let lost_bytes = room.shortest_file_bytes() + room.free_bytes / 512;
            room.free_bytes = room.free_bytes.saturating_sub(lost_bytes);
        }
        usable_bytes(&placement, &rooms)
    }

    /// Why changes are being refused for lack of room, if they are.
    pub fn lack(&self) -> Option<Lack> {
        if self.index_is_stuck() {
            return Some(Lack::Records);
        }
        let refused = self.account.lock().refused.map(|(lack, _)| lack);
        refused
            .or_else(|| (self.usage().available_bytes < BLOCK_BYTES as u64).then_some(Lack::Blocks))
    }

    /// Notes that a change of this many blocks was refused when all remedies had been tried.
    pub fn note_refusal(&self, lack: Lack, blocks: u64, record_bytes: u64) {
        let is_small =
            blocks <= 1 && record_bytes <= 1024 && (blocks == 1 || lack == Lack::Records);
        let mut account = self.account.lock();
        (account.refused, account.refusals) = (Some((lack, is_small)), account.refusals + 1);
    }

    pub fn refusals(&self) -> u64 {
        self.account.lock().refusals
    }

    pub fn forget_refusal(&self) {
        self.account.lock().refused = None;
    }

    /// Whether the index can take no new record, and neither moving it nor packing a band would help.
    fn index_is_stuck(&self) -> bool {
        let (need, allocated) = (self.need_at_rest(), self.store.sizes().allocated);
        if allocated.covers(need)
            || need.with(allocated).total_bytes() <= self.holders_limit_bytes(Effect::Adds)
        {
            return false;
        }
        let account = self.account.lock();
        let usual_band_blocks = account.ledger.capacity_blocks / account.band_count().max(1);
        let can_pack =
            account.has_free(usual_band_blocks.max(1)) || account.ledger.garbage_blocks > 0;
        drop(account);
        !can_pack && !self.has_successors()
    }

    /// What the pool would hold if all its bands were made anew under `placement`.
    pub fn usable_bytes_under(&self, placement: &Placement) -> u64 {
        let mut rooms = self.rooms(Claim::User, Copies::Trimmed);
        let account = self.account.lock();
        for room in &mut rooms {
            room.free_bytes =
                (room.free_bytes + account.band_bytes(room.disk)).min(room.capacity_bytes);
        }
        usable_bytes(placement, &rooms)
    }
}
