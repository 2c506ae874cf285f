//! Which spares are there. One that is ready is held open and locked, and otherwise left alone.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use crate::disk::label::{self, Found, Identity};
use crate::disk::{Disk, Drive, Lane, Spare};
use crate::error::{Error, Result, refuse};
use crate::events::EventKind;
use crate::pool::Pool;
use crate::pool::assemble::{Labelled, diverged};
use crate::pool::claim::require_unclaimed;
use crate::text::plain;

/// How long a spare that has failed is left alone, even while a member needs one.
const FAULT_REST: Duration = Duration::from_secs(600);

#[derive(Clone)]
pub(super) enum Seat {
    Ready { drive: Arc<Drive>, free_bytes: u64 },
    Missing(&'static str),
    Faulted { reason: String, since: Duration },
}

pub(super) const NOT_FOUND: Seat = Seat::Missing("it was not found");

impl Seat {
    pub fn free_bytes(&self) -> Option<u64> {
        match self {
            Seat::Ready { free_bytes, .. } => Some(*free_bytes),
            _ => None,
        }
    }

    pub fn reason(&self) -> Option<&str> {
        match self {
            Seat::Ready { .. } => None,
            Seat::Missing(reason) => Some(reason),
            Seat::Faulted { reason, .. } => Some(reason),
        }
    }
}

impl Pool {
    /// Every spare, in the order they were added.
    pub(super) fn seats(&self) -> Vec<(Spare, Seat)> {
        let (listed, spares) = (self.disks.spares(), self.spares.lock());
        let seat = |spare: &Spare| spares.seats.get(&spare.identity.serial).cloned();
        listed.iter().map(|spare| (spare.clone(), seat(spare).unwrap_or(NOT_FOUND))).collect()
    }

    /// The serial of every spare, and the drive of each that is ready.
    pub(in crate::pool) fn spare_drives(&self) -> impl Iterator<Item = (u64, Option<Arc<Drive>>)> {
        self.seats().into_iter().map(|(spare, seat)| match seat {
            Seat::Ready { drive, .. } => (spare.identity.serial, Some(drive)),
            _ => (spare.identity.serial, None),
        })
    }

    /// Tells of a spare that can no longer be used, or can again.
    pub(super) fn set_seat(&self, spare: &Identity, seat: Seat) {
        let old = self.spares.lock().seats.insert(spare.serial, seat.clone());
        let (path, was_ready) = (spare.path(), old.as_ref().map(|old| old.reason().is_none()));
        let (kind, news) = match (was_ready, seat.reason()) {
            (Some(true) | None, Some(reason)) => {
                (EventKind::SpareUnusable, format!("cannot be used: {reason}"))
            }
            (Some(false), None) => {
                self.spares.lock().rests.clear();
                (EventKind::DiskChanged, "is ready again".to_owned())
            }
            _ => return,
        };
        self.events.announce(kind, Some(path.to_owned()), format!("spare {} {news}", plain(path)));
    }

    /// Takes the spares that opening the pool has found. Returns a warning for each of the others.
    pub(in crate::pool) fn seat_spares(&self, found: Vec<Labelled>) -> Vec<String> {
        // One that is refused counts as not found, and the watch then logs why.
        found.into_iter().for_each(|disk| drop(self.welcome_spare(disk)));
        let absent = self.seats().into_iter().filter(|(_, seat)| seat.reason().is_some());
        let warn = |(spare, _): (Spare, Seat)| {
            self.set_seat(&spare.identity, NOT_FOUND);
            format!("the spare {} was not found", plain(spare.identity.path()))
        };
        absent.map(warn).collect()
    }

    pub(in crate::pool) fn is_spare(&self, disk: &Labelled) -> bool {
        let roster = self.disks.roster();
        disk.label.roster.pool == roster.pool && roster.spare(disk.label.serial).is_some()
    }

    pub(in crate::pool) fn welcome_spare(&self, disk: Labelled) -> Result<()> {
        let Labelled { candidate, label } = disk;
        let (roster, path) = (self.disks.roster(), plain(&candidate.path));
        // It has stepped in on the other side of a forced mount, and may hold that side's data.
        if roster.diverged_from(&label.roster) {
            refuse!("{}", diverged(&path));
        }
        let is_seated = self.spares.lock().seats.get(&label.serial).and_then(Seat::free_bytes);
        if is_seated.is_some() {
            refuse!("{path} is a clone of a spare that is ready; leave it out");
        }
        require_unclaimed(&candidate)?;
        if !candidate.locked {
            refuse!("{path} is still busy with an earlier request or another program");
        }
        let identity = Identity::new(label.serial, &candidate.path);
        if roster.spare(label.serial).is_some_and(|spare| spare.identity != identity) {
            self.disks.edit(|roster| {
                let moved =
                    roster.spares.iter_mut().filter(|it| it.identity.serial == label.serial);
                moved.for_each(|spare| spare.identity = identity.clone());
            });
        }
        let drive = Drive::new(candidate.disk, self.disks.timeout);
        self.set_seat(
            &identity,
            Seat::Ready { drive, free_bytes: candidate.space.available_bytes },
        );
        if label.roster.envelope != roster.envelope && self.volume.may_write() {
            // The passphrase was changed while it was away. A failure is told as an event.
            roster.spare(label.serial).into_iter().for_each(|spare| drop(self.try_out(spare)));
        }
        Ok(())
    }

    /// Touches no disk.
    pub(in crate::pool) fn release_unmounted_spares(&self) {
        for (spare, seat) in self.seats() {
            if matches!(seat, Seat::Ready { drive, .. } if !drive.is_attached()) {
                self.set_seat(&spare.identity, Seat::Missing("it was unmounted"));
            }
        }
    }

    pub(in crate::pool) fn release_spares(&self) {
        let seats = std::mem::take(&mut self.spares.lock().seats);
        drop(seats);
    }

    /// Whether the watch must leave a spare alone, though it comes upon it in search of other disks.
    pub(in crate::pool) fn spare_rests(&self, disk: &Labelled) -> bool {
        let seat = self.spares.lock().seats.get(&disk.label.serial).cloned();
        seat.is_some_and(|seat| self.rests(&seat))
    }

    fn rests(&self, seat: &Seat) -> bool {
        matches!(*seat, Seat::Faulted { since, .. }
            if self.volume.host().uptime() < since + FAULT_REST || self.vacancies().is_empty())
    }

    /// Where the watch should look for a spare, and where it must not.
    pub(in crate::pool) fn sought_and_ready_spares(&self) -> (Vec<PathBuf>, Vec<PathBuf>) {
        let (mut sought, mut ready) = (Vec::new(), Vec::new());
        for (spare, seat) in self.seats() {
            let path = spare.identity.path().to_owned();
            match seat {
                Seat::Ready { .. } => ready.push(path),
                seat if self.rests(&seat) => {}
                _ => sought.push(path),
            }
        }
        (sought, ready)
    }

    /// Proves that every spare can still be read and written, for a scrub. Returns those that cannot.
    pub fn check_spares(&self) -> Vec<Identity> {
        let _searching = self.searching.lock();
        // Each failure is told as an event.
        let failed = self.disks.spares().into_iter().filter(|spare| self.try_out(spare).is_err());
        failed.map(|spare| spare.identity).collect()
    }

    /// Reads a spare's label from the device and writes it back, which mends a bad copy and
    /// replaces an old wrapped key. That may wait for it to spin up, so the committer should not be held.
    pub(super) fn try_out(&self, spare: &Spare) -> Result<(Arc<Drive>, u64)> {
        let (serial, envelope) = (spare.identity.serial, self.disks.roster().envelope);
        self.measure_after(spare, move |disk| {
            label::LABEL_FILES.iter().for_each(|&file| disk.drop_cache(file, 0, u64::MAX));
            match label::read(disk) {
                Found::Label(mut label) if label.serial == serial => {
                    label.roster.envelope = envelope;
                    label.write(disk)
                }
                _ => Err(io::Error::other("its label is gone or cannot be read")),
            }
        })
    }

    /// Returns a ready spare and its free bytes, unless it fails at `work`.
    pub(super) fn measure_after(
        &self,
        spare: &Spare,
        work: impl FnOnce(&dyn Disk) -> io::Result<()> + Send + 'static,
    ) -> Result<(Arc<Drive>, u64)> {
        let unusable = |reason: &str| {
            let path = plain(spare.identity.path());
            Error::Refused(format!("the spare {path} cannot be used: {reason}"))
        };
        self.release_unmounted_spares();
        let seat = self.spares.lock().seats.get(&spare.identity.serial).cloned();
        let drive = match seat.unwrap_or(NOT_FOUND) {
            Seat::Ready { drive, .. } => drive,
            seat => return Err(unusable(seat.reason().unwrap_or_default())),
        };
        match drive.submit(Lane::Write, |disk| work(disk).and_then(|()| disk.space())).wait() {
            Ok(space) => {
                let free_bytes = space.available_bytes;
                self.set_seat(&spare.identity, Seat::Ready { drive: drive.clone(), free_bytes });
                Ok((drive, free_bytes))
            }
            Err(error) => {
                let (reason, since) = (error.to_string(), self.volume.host().uptime());
                self.set_seat(&spare.identity, Seat::Faulted { reason: reason.clone(), since });
                Err(unusable(&reason))
            }
        }
    }
}
