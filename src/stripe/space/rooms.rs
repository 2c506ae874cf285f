//! What each disk can give: to new bands, and to a copy of the metadata.

use std::collections::BTreeMap;

use super::placement::{Room, longest_file_bytes};
use super::{Claim, Space};
use crate::disk::{DiskId, FileId, Lane, Link, Member, MetadataCopy, label};

/// What a change does to the size of the index.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Effect {
    Frees,
    /// It may take a little more, as a longer name or a split extent does.
    Alters,
    Adds,
}

impl Space {
    /// Asks the disks how much they have free, unless a band is being made, which does the same.
    pub fn measure(&self) {
        if let Some(_growth) = self.growth.try_lock() {
            self.measure_now();
        }
    }

    pub(super) fn measure_now(&self) {
        let ask = |(id, link): (DiskId, Link)| {
            let drive = link.drive.filter(|drive| !drive.is_stalled())?;
            let ticket = drive.submit(Lane::Read, |disk| {
                label::require(disk)?;
                Ok((disk.space()?, disk.length(FileId::Index)?))
            });
            Some((id, drive, ticket))
        };
        let asked: Vec<_> = self.disks.links().into_iter().filter_map(ask).collect();
        let mut spaces = BTreeMap::new();
        for (id, drive, ticket) in asked {
            match ticket.wait_if(false) {
                Some(Ok(space)) => drop(spaces.insert(id, space)),
                Some(Err(error)) => self.disks.fail(id, &drive, Lane::Read, &error),
                None => {}
            }
        }
        let (members, journal_bytes) =
            (self.disks.roster().members, self.store.sizes().journal_bytes);
        for member in &members {
            let Some((space, index_bytes)) = spaces.get(&member.id) else { continue };
            let sharing = spaces.values().filter(|(other, _)| other.device == space.device).count();
            // The index as it is: on a disk that something else has filled, it cannot keep its reserve.
            let copy_bytes = index_bytes.map_or(0, |bytes| bytes + journal_bytes);
            let band_bytes = self.account.lock().band_bytes(member.id);
            let most = space.available_bytes / sharing as u64 + copy_bytes + band_bytes;
            // A disk that is behind may lack band files, and their room is not free.
            let capacity =
                member.capacity_bytes.clamp(most.saturating_sub(self.owed_bytes(member)), most);
            self.disks.note_capacity(member.id, capacity.min(space.total_bytes));
        }
        let exhausted = self.placement().choose(&self.rooms(Claim::User)).is_none();
        let allowed = self.count_metadata_room();
        let mut account = self.account.lock();
        (account.exhausted, account.allowed) = (exhausted, allowed);
    }

    /// What the pool has allocated on a disk.
    pub fn held_bytes(&self, member: &Member) -> u64 {
        let holds_copy = member.metadata != MetadataCopy::None;
        let copy_bytes = if holds_copy { self.store.sizes().copy_bytes() } else { 0 };
        self.account.lock().band_bytes(member.id) + copy_bytes
    }

    /// How much of its band files a rebuild may have yet to allocate on a disk.
    fn owed_bytes(&self, member: &Member) -> u64 {
        let behind_bytes = self.backlogs.of(member.id).bytes;
        let band_bytes = self.account.lock().band_bytes(member.id);
        if member.unverified { band_bytes } else { behind_bytes.min(band_bytes) }
    }

    /// What a copy of the metadata needs for changes of one effect to be accepted. Up to one and a
    /// quarter journals of them may be on their way to the index: half a journal and three groups.
    fn metadata_need_bytes(&self, effect: Effect) -> u64 {
        let sizes = self.store.sizes();
        let spare_bytes = sizes.journal_bytes / 4 * if effect == Effect::Adds { 8 } else { 5 };
        sizes.journal_bytes + sizes.index_file_bytes.max(sizes.index_used_bytes + spare_bytes)
    }

    /// What each member can give to new bands.
    pub(super) fn rooms(&self, claim: Claim) -> Vec<Room> {
        let (members, need_bytes) =
            (self.disks.roster().members, self.metadata_need_bytes(Effect::Adds));
        let account = self.account.lock();
        let room = |member: &Member| {
            let capacity_bytes = member.capacity_bytes;
            // Any disk may have to take on a copy, but a small one is not kept empty for that.
            let metadata_bytes = match member.metadata {
                MetadataCopy::None => need_bytes.min(capacity_bytes / 16),
                _ => need_bytes,
            };
            let moving_bytes =
                if claim == Claim::User { 2 * longest_file_bytes(capacity_bytes) } else { 0 };
            let kept_bytes = metadata_bytes + moving_bytes + capacity_bytes / 200;
            let free_bytes =
                capacity_bytes.saturating_sub(account.band_bytes(member.id) + kept_bytes);
            Room { disk: member.id, free_bytes, capacity_bytes }
        };
        members.iter().map(room).collect()
    }

    /// Whether a disk could take on a copy of the metadata as it is.
    pub fn has_room_for_copy(&self, member: &Member) -> bool {
        member.capacity_bytes >= self.held_bytes(member) + self.store.sizes().copy_bytes()
    }

    /// Whether a disk could hold a copy of the metadata as it grows.
    pub fn fits_metadata(&self, member: &Member) -> bool {
        self.metadata_limit_bytes(member) >= self.metadata_need_bytes(Effect::Adds)
    }

    fn metadata_limit_bytes(&self, member: &Member) -> u64 {
        member.capacity_bytes.saturating_sub(self.account.lock().band_bytes(member.id))
    }

    /// The room for metadata on the holder that has least, and on the one that has most.
    fn holder_limits_bytes(&self) -> (u64, u64) {
        let holders = self.disks.holders().into_iter().filter_map(|id| self.disks.member(id));
        let limits: Vec<u64> = holders.map(|member| self.metadata_limit_bytes(&member)).collect();
        (limits.iter().copied().min().unwrap_or(0), limits.into_iter().max().unwrap_or(0))
    }

    fn count_metadata_room(&self) -> Effect {
        let (members, online) = (self.disks.roster().members, self.disks.online());
        let fitting = members.iter().filter(|member| self.fits_metadata(member));
        let fitting = &fitting.map(|member| member.id).collect() & &online;
        let holders = self.disks.holders();
        if fitting.len() >= holders.len() && !fitting.is_disjoint(&holders) {
            Effect::Adds
        } else if self.holder_limits_bytes().0 >= self.metadata_need_bytes(Effect::Alters) {
            Effect::Alters
        } else {
            Effect::Frees
        }
    }

    /// Whether the index has room for such a change, as last measured.
    pub fn metadata_allows(&self, effect: Effect) -> bool {
        effect <= self.account.lock().allowed
    }

    /// How long the index file can get. A holder with next to no room is left behind if another has
    /// some, for it would make a checkpoint crawl.
    pub fn index_limit_bytes(&self) -> u64 {
        self.measure();
        let (sizes, (least_bytes, most_bytes)) = (self.store.sizes(), self.holder_limits_bytes());
        let brisk_bytes = sizes.journal_bytes + sizes.index_used_bytes + sizes.journal_bytes / 4;
        let limit_bytes = least_bytes.max(most_bytes.min(brisk_bytes));
        limit_bytes.saturating_sub(sizes.journal_bytes).max(sizes.index_file_bytes)
    }
}
