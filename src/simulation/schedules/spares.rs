//! Spares in a schedule. They are harmed like any drive, and step in when the pool sees fit.

use std::time::Duration;

use super::world::{Check, Violation, World, require};
use crate::disk::sim::{DriveId, SimHost};
use crate::disk::{FileId, Role};
use crate::error::Error;
use crate::events::EventKind;
use crate::pool::Status;

const MOST_SPARES: usize = 3;

/// How long the spares of a seed's pool wait. Most seeds have none.
pub fn patience(seed: u64) -> Option<Duration> {
    (seed % 5 == 1).then(|| Duration::from_secs([0, 2, 1800][seed as usize / 15 % 3]))
}

impl World {
    /// Adds a spare or removes one, in a schedule that has any.
    pub fn tend_spares(&mut self) -> Check {
        if self.spare_after.is_none() {
            return Ok(());
        }
        let pool = self.rig.pool.clone();
        let spares = pool.status().spares;
        let (event, result) = if spares.len() == MOST_SPARES || !spares.is_empty() && self.one_in(4)
        {
            let spare = &spares[self.rng.usize(..spares.len())];
            ("remove a spare", pool.remove_spare(spare.id.as_ref()))
        } else {
            let role =
                if self.uses_fast_disks && self.one_in(3) { Role::Metadata } else { Role::Data };
            ("add a spare", pool.add_spare(&SimHost::home(self.new_drive(None)), role).map(drop))
        };
        match result {
            Ok(()) => self.note(event, ()),
            Err(Error::Refused(reason)) => log::debug!("{event} was refused: {reason}"),
            Err(error) => require!(Conduct, self.is_excused(), "{event} failed: {error:?}"),
        }
        Ok(())
    }

    pub fn count_spares_used(&mut self) {
        let events = self.rig.pool.take_events().into_iter();
        let used = events.filter(|event| event.kind == EventKind::SpareUsed).count();
        self.tally.add_to("spare steps in", used as u64);
    }

    /// Returns the drives that are spares. One that stepped in just before a crash may be again.
    pub fn check_spares(&mut self, status: &Status) -> Check<Vec<DriveId>> {
        let is_flagged = status.features.iter().any(|name| name == "spares");
        require!(Conduct, is_flagged != status.spares.is_empty(), "the flag is wrong: {status:?}");
        let mut drives = self.drives();
        drives.retain(|&drive| status.spares.iter().any(|it| SimHost::home(drive) == *it.path));
        for &drive in &drives {
            let is_label = |file: &FileId| matches!(file, FileId::Label(_));
            let is_bare = self.host.with_drive(drive, |drive| drive.files.keys().all(is_label));
            require!(Conduct, is_bare, "spare {drive} holds more than a label");
        }
        Ok(drives)
    }
}
