//! Keeping the right number of metadata copies, on the right disks.

mod fast;

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::{Committer, Rest, Volume};
use crate::disk::{DiskId, Member, MetadataCopy, Standing};
use crate::error::{Error, Result};
use crate::meta::{Copying, Sweep};

/// A larger index is not copied afresh until its missing disk has had time to return.
const SMALL_INDEX_BYTES: u64 = 16 << 20;
const GRACE: Duration = Duration::from_secs(60);
/// How long a disk on which a copy failed is left alone. It doubles with each failure.
const FIRST_REST: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(super) struct Copies {
    /// The disk being filled, what it has yet to get, and the pool's count of arrivals at the start.
    /// An arrival interrupts a copy, which is then no reason to rest.
    filling: Option<(DiskId, Sweep, u64)>,
    short_since: Option<Duration>,
    failed: BTreeMap<DiskId, Rest>,
    /// The count of arrivals when each disk's files were last deleted. Any that stay are left alone
    /// until the next.
    cleared: BTreeMap<DiskId, u64>,
}

impl Volume {
    /// Does one step towards the right copies of the metadata. Returns whether there was work.
    pub fn tend_copies(&self) -> Result<bool> {
        let (store, copies) = (&self.store, &mut *self.copies.lock());
        if !self.dismissible().is_empty() {
            let _committer = self.lock()?;
            return self.disks.dismiss(&self.dismissible()).map(|()| true);
        }
        if let Some((id, mut sweep, arrivals)) = copies.filling.take() {
            let nodes = store.read_for_copy(&mut sweep)?;
            let committer = self.lock()?;
            match store.continue_copy(&mut sweep, nodes)? {
                Copying::GoesOn => copies.filling = Some((id, sweep, arrivals)),
                Copying::Complete if committer.finish_copy()? => {
                    copies.failed.remove(&id);
                }
                _ => copies.note_failure(self, id, arrivals),
            }
            return Ok(true);
        }
        let members = self.staying_online();
        if let Some(id) =
            copies.returned_outgoing(self).or_else(|| copies.next_to_fill(self, &members))
        {
            let _committer = self.lock()?;
            if let Some(sweep) = store.start_copy(id) {
                copies.filling = Some((id, sweep, self.arrivals()));
            } else {
                copies.note_failure(self, id, self.arrivals());
            }
            return Ok(true);
        }
        let Some(id) = copies.surplus(self, &members) else { return Ok(false) };
        let _committer = self.lock()?;
        copies.cleared.remove(&id);
        store.drop_copy(id)?;
        copies.cleared.insert(id, self.arrivals());
        Ok(true)
    }

    fn staying_online(&self) -> Vec<Member> {
        let (members, online) = (self.disks.staying_members(), self.disks.online());
        members.into_iter().filter(|member| online.contains(&member.id)).collect()
    }

    /// The outgoing disks that the pool can do without.
    fn dismissible(&self) -> BTreeSet<DiskId> {
        let outgoing = self.disks.outgoing();
        // With too many disks gone, an absent one may be what brings the pool back.
        if outgoing.is_empty() || !self.disks.is_available() {
            return BTreeSet::new();
        }
        let has_enough = staying_copies(self, &self.staying_online()) >= self.wanted_copies();
        if has_enough { outgoing } else { self.disks.succeeded() }
    }
}

impl Committer<'_> {
    fn finish_copy(&self) -> Result<bool> {
        match self.empty_journal() {
            // The copy may be what a checkpoint is waiting for, and then takes the journal along.
            Ok(()) | Err(Error::NoSpace) => self.volume.store.finish_copy(),
            Err(error) => Err(error),
        }
    }
}

impl Copies {
    fn note_failure(&mut self, volume: &Volume, id: DiskId, arrivals: u64) {
        self.failed.insert(id, Rest::after(self.failed.get(&id), FIRST_REST, volume, arrivals));
    }

    /// One that was away for a moment lacks only a few nodes, and so is the quickest way to a copy.
    fn returned_outgoing(&self, volume: &Volume) -> Option<DiskId> {
        let returned = volume.disks.select(|member, online| {
            online && member.is_outgoing() && matches!(member.metadata, MetadataCopy::Behind(1..))
        });
        returned.into_iter().find(|id| !self.failed.get(id).is_some_and(|rest| rest.lasts(volume)))
    }

    fn next_to_fill(&mut self, volume: &Volume, online: &[Member]) -> Option<DiskId> {
        let fixed = volume.disks.redundancy().fixed_copies();
        let (draining, now) = (volume.settings().draining, volume.host().uptime());
        let short = staying_copies(volume, online) < volume.wanted_copies();
        self.short_since = short.then(|| self.short_since.unwrap_or(now));
        let may_return = |member: &Member, online: bool| {
            !online
                && member.metadata != MetadataCopy::None
                && member.standing != Standing::Faulted
                && Some(member.id) != draining
        };
        let in_grace = volume.store.sizes().index_used_bytes > SMALL_INDEX_BYTES
            && self.short_since.is_some_and(|since| now < since + GRACE)
            && !volume.disks.select(may_return).is_empty();
        // A copy moves off a disk that something else has filled, before it runs out of room.
        let cramped = roomy_copies(volume, online) < volume.wanted_copies();
        // With no data to balance them, copies go back to the largest disks, where they cost least.
        let holders = (online.iter())
            .filter(|member| member.metadata == MetadataCopy::Current && member.takes_bands());
        let smallest_bytes = holders.map(|member| member.capacity_bytes).min().unwrap_or(u64::MAX);
        let is_better = |member: &Member| {
            member.capacity_bytes / 8 * 7 > smallest_bytes
                && member.takes_bands()
                && fixed.is_empty()
                && volume.ledger().capacity_blocks == 0
                && staying_copies(volume, online) == volume.wanted_copies()
        };
        let is_resting = |id| self.failed.get(&id).is_some_and(|rest: &Rest| rest.lasts(volume));
        let wanted = online.iter().filter(|member| match member.metadata {
            _ if Some(member.id) == draining || is_resting(member.id) => false,
            MetadataCopy::Current => false,
            _ if fixed.contains(&member.id) || fast::is_due(volume, member, online) => true,
            _ if !short => (cramped || is_better(member)) && volume.space.fits_metadata(member),
            MetadataCopy::Behind(_) => true,
            MetadataCopy::None => !in_grace && volume.space.has_room_for_copy(member),
        });
        let room_bytes =
            |member: &Member| member.capacity_bytes.saturating_sub(volume.space.held_bytes(member));
        let best = wanted.min_by_key(|member| {
            let is_slow = !fast::is_due(volume, member, online);
            (member.metadata == MetadataCopy::None, is_slow, Reverse(room_bytes(member)))
        });
        best.map(|member| member.id)
    }

    /// A copy that is not needed, once there are enough without it.
    fn surplus(&self, volume: &Volume, online: &[Member]) -> Option<DiskId> {
        let (fixed, draining) =
            (volume.disks.redundancy().fixed_copies(), volume.settings().draining);
        let spare = staying_copies(volume, online).checked_sub(volume.wanted_copies())?;
        let unneeded = online.iter().filter(|member| match member.metadata {
            // A crash or a fault may have come between giving a copy up and deleting its files.
            MetadataCopy::None => {
                volume.space.has_copy_files(member.id)
                    && self.cleared.get(&member.id) != Some(&volume.arrivals())
            }
            _ if fixed.contains(&member.id) => false,
            MetadataCopy::Behind(_) => true,
            _ if Some(member.id) == draining => true,
            _ if volume.space.fits_metadata(member) => {
                roomy_copies(volume, online) > volume.wanted_copies()
                    && !fast::is_kept(volume, member, online)
            }
            _ => spare > 0,
        });
        let worst = unneeded.min_by_key(|member| {
            (member.metadata == MetadataCopy::Current, !member.takes_bands(), member.capacity_bytes)
        });
        worst.map(|member| member.id)
    }
}

fn staying_copies<'a>(volume: &Volume, online: impl IntoIterator<Item = &'a Member>) -> usize {
    let draining = volume.settings().draining;
    let stays =
        |member: &&Member| member.metadata == MetadataCopy::Current && Some(member.id) != draining;
    online.into_iter().filter(stays).count()
}

fn roomy_copies<'a>(volume: &Volume, online: impl IntoIterator<Item = &'a Member>) -> usize {
    staying_copies(volume, online.into_iter().filter(|member| volume.space.fits_metadata(member)))
}
