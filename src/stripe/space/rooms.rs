//! What each disk can give: to new bands, and to a copy of the metadata.

use std::collections::{BTreeMap, BTreeSet};

use super::account::Account;
use super::placement::{Room, longest_file_bytes};
use super::{Claim, Effect, Space};
use crate::disk::{BLOCK_BYTES, DiskId, FileId, Lane, Link, Member, MetadataCopy, label};
use crate::meta::index_floor_bytes;
use crate::stripe::Band;

/// How much to count for a disk's copy of the metadata.
#[derive(Clone, Copy)]
pub(super) enum Copies {
    AsTheyAre,
    /// As once the index has given back what it does not need.
    Trimmed,
    /// The same, once it has this many more bytes of records.
    Grown(u64),
    /// As if the index held no record.
    Emptied,
}

/// Kept free on every disk, so that a band can always be written anew before it is deleted.
fn moving_bytes(member: &Member) -> u64 {
    2 * longest_file_bytes(member.capacity_bytes)
}

/// Kept free for the backing filesystem's own records.
fn slack_bytes(member: &Member) -> u64 {
    member.capacity_bytes / 200
}

impl Account {
    /// The disks that must take on a copy for there to be enough, even if all others return. As a
    /// rule they do so at once, but an absent one cannot.
    fn next_holders(&self, members: &[Member], draining: Option<DiskId>) -> Vec<DiskId> {
        let staying = || members.iter().filter(|member| Some(member.id) != draining);
        let has_none = |member: &&Member| member.metadata == MetadataCopy::None;
        let copies = staying().filter(|member| !has_none(member)).count();
        let lacking = (self.strongest_tolerance as usize + 1).saturating_sub(copies);
        let mut others = Vec::from_iter(staying().filter(has_none).filter(|_| lacking > 0));
        others.sort_by_key(|it| it.capacity_bytes.saturating_sub(self.band_bytes(it.id)));
        others.iter().rev().take(lacking).map(|member| member.id).collect()
    }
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
                let [journal, index] =
                    [FileId::Journal, FileId::Index].map(|file| disk.length(file));
                Ok((disk.space()?, journal?.unwrap_or(0) + index?.unwrap_or(0)))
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
        let (members, mut has_grown) = (self.disks.roster().members, false);
        for member in &members {
            let Some((space, copy_bytes)) = spaces.get(&member.id) else { continue };
            let sharing = spaces.values().filter(|(other, _)| other.device == space.device).count();
            let band_bytes = self.account.lock().band_bytes(member.id);
            let most = space.available_bytes / sharing as u64 + copy_bytes + band_bytes;
            // A disk that is behind may lack band files, and their room is not free.
            let capacity =
                member.capacity_bytes.clamp(most.saturating_sub(self.owed_bytes(member)), most);
            self.disks.note_capacity(member.id, capacity.min(space.total_bytes));
            has_grown |= capacity.min(space.total_bytes) > member.capacity_bytes;
        }
        let placement = self.placement();
        let width = members.iter().filter(|member| member.takes_bands()).count();
        let widest = placement.code_for(width, width);
        let cells = widest.map_or(0, |code| code.rows() * code.columns());
        let mut account = self.account.lock();
        account.stripe_bytes = account.stripe_bytes.max((cells * BLOCK_BYTES) as u64);
        let of_bands = account.ledger.bands_by_tolerance.keys().last().copied().unwrap_or(0);
        account.strongest_tolerance = placement.tolerance.max(of_bands.into()) as u64;
        account.refused.take_if(|_| has_grown);
        spaces.retain(|_, (_, copy_bytes)| *copy_bytes > 0);
        account.with_copy_files = spaces.into_keys().collect();
        drop(account);
        let exhausted = placement.choose(&self.rooms(Claim::User, Copies::AsTheyAre)).is_none();
        self.account.lock().exhausted = exhausted;
    }

    /// Whether a disk had a journal or an index when last measured, whatever the labels say.
    pub fn has_copy_files(&self, id: DiskId) -> bool {
        self.account.lock().with_copy_files.contains(&id)
    }

    /// What the pool has allocated on a disk.
    pub fn held_bytes(&self, member: &Member) -> u64 {
        let copy_bytes = if member.metadata == MetadataCopy::None { 0 } else { self.copy_bytes() };
        self.account.lock().band_bytes(member.id) + copy_bytes
    }

    pub(super) fn copy_bytes(&self) -> u64 {
        let sizes = self.store.sizes();
        sizes.allocated.total_bytes().max(sizes.journal_bytes + sizes.index_file_bytes)
    }

    /// How much of its band files a rebuild may have yet to allocate on a disk.
    fn owed_bytes(&self, member: &Member) -> u64 {
        let behind_bytes = self.backlogs.of(member.id).bytes;
        let band_bytes = self.account.lock().band_bytes(member.id);
        if member.unverified { band_bytes } else { behind_bytes.min(band_bytes) }
    }

    /// What each data disk can give to new bands.
    pub(super) fn rooms(&self, claim: Claim, copies: Copies) -> Vec<Room> {
        let (roster, draining) = (self.disks.roster(), self.placement.read().draining);
        let (account, mut sizes) = (self.account.lock(), self.store.sizes());
        let next_holders = account.next_holders(&roster.members, draining);
        let mut spare_bytes = account.copy_room(&sizes).total_bytes();
        let copy_bytes = match copies {
            Copies::AsTheyAre => account.copy_room(&sizes).with(sizes.allocated).total_bytes(),
            Copies::Trimmed => spare_bytes,
            Copies::Grown(bytes) => {
                sizes.index_used_bytes += bytes;
                spare_bytes = account.copy_room(&sizes).total_bytes();
                spare_bytes
            }
            Copies::Emptied => {
                (sizes.index_used_bytes, sizes.recent_bytes) = (0, 0);
                account.copy_room(&sizes).total_bytes()
            }
        };
        let room = |member: &Member| {
            let capacity_bytes = member.capacity_bytes;
            // Any disk may have to take on a copy, but a small one is not kept empty for that.
            let metadata_bytes = match member.metadata {
                MetadataCopy::None if !next_holders.contains(&member.id) => {
                    spare_bytes.min(copy_bytes).min(capacity_bytes / 16)
                }
                _ => copy_bytes,
            };
            let moving_bytes = if claim == Claim::User { moving_bytes(member) } else { 0 };
            let kept_bytes = metadata_bytes + moving_bytes + slack_bytes(member);
            let free_bytes =
                capacity_bytes.saturating_sub(account.band_bytes(member.id) + kept_bytes);
            Room { disk: member.id, free_bytes, capacity_bytes }
        };
        roster.data_members().map(room).collect()
    }

    /// Whether some disk of a band has less than the room that is kept for moving bands.
    pub fn takes_moving_room(&self, band: &Band) -> bool {
        let mut rooms = self.rooms(Claim::Pool, Copies::Trimmed).into_iter();
        rooms.any(|room| {
            let member = self.disks.member(room.disk).filter(|_| band.disks.contains(&room.disk));
            member.is_some_and(|member| room.free_bytes < moving_bytes(&member))
        })
    }

    /// Whether a disk could take on a copy of the metadata as it is.
    pub fn has_room_for_copy(&self, member: &Member) -> bool {
        self.limit_bytes(member, Effect::Keeps) >= self.copy_bytes()
    }

    /// Whether a disk could hold a copy of the metadata as it grows.
    pub fn fits_metadata(&self, member: &Member) -> bool {
        // A metadata disk has no band to give up for a large change, so its copy must make way.
        let record_bytes = if member.takes_bands() { 0 } else { self.account.lock().unmet_bytes };
        self.fits_more(member, record_bytes)
    }

    /// What a copy needs to go on growing, and to take `record_bytes` more.
    pub(super) fn growing_copy_bytes(&self, record_bytes: u64) -> u64 {
        let (account, sizes) = (self.account.lock(), self.store.sizes());
        let wanted =
            account.comfort(&sizes, 1).with(account.need(&sizes, record_bytes, Effect::Adds));
        wanted.journal_bytes.max(sizes.allocated.journal_bytes) + wanted.index_bytes
    }

    fn fits_more(&self, member: &Member, record_bytes: u64) -> bool {
        self.limit_bytes(member, Effect::Adds) >= self.growing_copy_bytes(record_bytes)
            && self.has_room_for_copy(member)
            && !self.store.choked().contains(&member.id)
    }

    /// The disks with a current copy that has no room to grow, or none for `record_bytes` more.
    pub fn cramped_holders(&self, record_bytes: u64) -> BTreeSet<DiskId> {
        let cramped = self.holders().filter(|member| !self.fits_more(member, record_bytes));
        cramped.map(|member| member.id).collect()
    }

    /// Whether each cramped copy has a roomy disk to move to.
    pub(super) fn has_successors(&self) -> bool {
        if self.disks.redundancy().grid.is_some() {
            // A grid's own copies cannot move, and it needs no others.
            let cramped = self.cramped_holders(0);
            return !cramped.is_empty() && cramped.is_disjoint(&self.disks.data_disks());
        }
        let online = self.disks.online().into_iter().filter_map(|id| self.disks.member(id));
        let roomy = online.filter(|member| self.fits_metadata(member)).count();
        roomy >= self.disks.holders().len()
    }

    /// How much of a disk the metadata may take for changes of one effect.
    fn limit_bytes(&self, member: &Member, effect: Effect) -> u64 {
        let slack_bytes = slack_bytes(member).min(self.store.sizes().journal_bytes / 2);
        let kept_bytes =
            if effect == Effect::Adds { moving_bytes(member) + slack_bytes } else { 0 };
        member.capacity_bytes.saturating_sub(self.account.lock().band_bytes(member.id) + kept_bytes)
    }

    /// The same for the disk with a current copy that has least. While copies are lacking, the
    /// metadata must not outgrow the disks that could take them on either.
    pub(super) fn holders_limit_bytes(&self, effect: Effect) -> u64 {
        let limit_bytes = |member: &Member| self.limit_bytes(member, effect);
        let holders_bytes = self.holders().map(|member| limit_bytes(&member)).min().unwrap_or(0);
        if effect == Effect::Frees {
            return holders_bytes;
        }
        let mut all: Vec<u64> = self.disks.roster().members.iter().map(limit_bytes).collect();
        all.sort_unstable();
        let last_copy = all.iter().rev().nth(self.disks.redundancy().tolerance);
        // A grid's own copies can go nowhere else.
        let fixed = self.disks.redundancy().fixed_copies().into_iter();
        let fixed = fixed.filter_map(|id| self.disks.member(id)).map(|member| limit_bytes(&member));
        fixed.chain(last_copy.copied()).fold(holders_bytes, u64::min)
    }

    fn holders(&self) -> impl Iterator<Item = Member> {
        self.disks.holders().into_iter().filter_map(|id| self.disks.member(id))
    }

    /// How long a checkpoint could make the index file.
    pub fn index_limit_bytes(&self) -> u64 {
        self.measure();
        let sizes = self.store.sizes();
        let journal_bytes = sizes.allocated.journal_bytes.max(sizes.journal_bytes);
        let limit_bytes = |effect| self.holders_limit_bytes(effect).saturating_sub(journal_bytes);
        // Changes are accepted against the length that it leaves, so it too spares absent disks.
        let sparing_bytes = limit_bytes(Effect::Keeps);
        let floor_bytes = index_floor_bytes(sizes.index_used_bytes + sizes.recent_bytes);
        if floor_bytes <= sparing_bytes.max(sizes.allocated.index_bytes) {
            return sparing_bytes;
        }
        limit_bytes(Effect::Frees)
    }
}
