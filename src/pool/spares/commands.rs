//! Adding a spare, and taking one back.

use std::ffi::OsStr;
use std::path::Path;

use super::seats::Seat;
use crate::code::MAX_DISKS;
use crate::disk::label::Found;
use crate::disk::{Candidate, Role, Spare};
use crate::error::{Result, refuse};
use crate::pool::Pool;
use crate::pool::blank::{self, SMALLEST_DISK_BYTES};
use crate::text::plain;

impl Pool {
    /// Keeps an empty directory for the place of a member with this role. Returns what the user
    /// should know.
    pub fn add_spare(&self, path: &Path, role: Role) -> Result<Vec<String>> {
        let _searching = self.claim_path(path);
        let _committer = self.volume.lock()?;
        let roster = self.disks.roster();
        if roster.spares.len() >= MAX_DISKS {
            refuse!("a pool has at most {MAX_DISKS} spares");
        }
        if !roster.members.iter().any(|member| member.role == role) {
            refuse!("the pool has no metadata disk for this spare to stand in for");
        }
        let candidate = self.probe_empty(path)?;
        let capacity_bytes = candidate.space.available_bytes;
        blank::require_room(path, capacity_bytes, SMALLEST_DISK_BYTES)?;
        let sharing = self.online_on(candidate.space.device);
        let (identity, drive) = self.label_new_disk(candidate)?;
        self.set_seat(&identity, Seat::Ready { drive, free_bytes: capacity_bytes });
        self.spares.lock().rests.clear();
        self.disks.edit(|roster| roster.spares.push(Spare { identity, role, capacity_bytes }));
        self.record_members()?;
        let paths = [self.disks.paths(&sharing), plain(path)];
        Ok(Vec::from_iter((!sharing.is_empty()).then(|| blank::shared_device_warning(&paths))))
    }

    /// Forgets a spare, and empties it if it is there.
    pub fn remove_spare(&self, name: &OsStr) -> Result<()> {
        let _searching = self.searching.lock();
        let committer = self.volume.lock()?;
        let Some(spare) = self.find_spare(name) else {
            refuse!("{} is not a spare of this pool; `twillfs status` lists them", plain(name));
        };
        if self.find_member(name).is_ok() {
            refuse!("a member and a spare were last seen at {}; give the id of one", plain(name));
        }
        // With too many disks gone, this fails before anything has changed.
        self.disks.publish()?;
        let seat = self.forget_spare(&spare);
        self.disks.publish()?;
        drop(committer);
        if let Some(Seat::Ready { drive, .. }) = seat {
            blank::erase(&drive);
        }
        Ok(())
    }

    pub(super) fn forget_spare(&self, spare: &Spare) -> Option<Seat> {
        let serial = spare.identity.serial;
        self.disks.edit(|roster| roster.spares.retain(|other| other.identity.serial != serial));
        self.spares.lock().seats.remove(&serial)
    }

    /// The spare that a user means by a path or an id. Of two at one path, that which is there.
    pub(in crate::pool) fn find_spare(&self, name: &OsStr) -> Option<Spare> {
        let named = self.seats().into_iter().filter(|(spare, _)| spare.identity.goes_by(name));
        named.min_by_key(|(_, seat)| seat.reason().is_some()).map(|(spare, _)| spare)
    }

    pub(in crate::pool) fn ready_spare_at(&self, path: &Path) -> Option<Spare> {
        self.release_unmounted_spares();
        let (_, ready) = self.sought_and_ready_spares();
        self.find_spare(path.as_os_str()).filter(|_| ready.iter().any(|other| other == path))
    }

    /// A spare's label looks like the leftover of an `add` that was cut short.
    pub(in crate::pool) fn require_no_spare(&self, candidate: &Candidate) -> Result<()> {
        let bears_its_label = matches!(&candidate.found, Found::Label(label)
            if self.disks.roster().spare(label.serial).is_some());
        if bears_its_label || self.find_spare(candidate.path.as_os_str()).is_some() {
            refuse!(
                "the pool has a spare at {}; take that back first, with `twillfs remove`",
                plain(&candidate.path)
            );
        }
        Ok(())
    }
}
