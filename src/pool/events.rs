//! Telling people when the pool's state changes.

use std::collections::{BTreeMap, BTreeSet};

use super::fullness::Fullness;
use super::{DiskState, Pool};
use crate::disk::{DiskId, Member};
use crate::events::{Event, EventKind};
use crate::text::plain;

/// What was last told.
#[derive(Default)]
pub(super) struct Observer {
    disks: BTreeMap<DiskId, (DiskState, u64)>,
    /// How many fewer losses the pool survives than it should.
    shortfall: usize,
    fullness: Fullness,
}

impl Pool {
    pub fn take_events(&self) -> Vec<Event> {
        self.events.take()
    }

    /// Announces what has changed since the last call.
    pub fn observe(&self) {
        let mut observer = self.observer.lock();
        self.take_inventory();
        let (members, impaired, shortfall) = self.steady_view();
        let (mut departed, mut returned) = (None, None);
        for member in members {
            let state = self.disk_state(&member, &impaired);
            let errors = member.errors.read.saturating_add(member.errors.checksum);
            let (old_state, old_errors) =
                (observer.disks.get(&member.id).copied()).unwrap_or((DiskState::Online, errors));
            let path = member.identity.path();
            if state != old_state {
                let reason = self.disks.link(member.id).reason.map(|reason| format!(": {reason}"));
                let drive =
                    self.hardware(&member.identity).map(|hardware| format!(" ({hardware})"));
                let message = format!(
                    "disk {} is {}{}{}",
                    plain(path),
                    state.name(),
                    reason.unwrap_or_default(),
                    drive.unwrap_or_default()
                );
                self.events.announce(EventKind::DiskChanged, Some(path.to_owned()), message);
                match state {
                    // It is sound, and may only be taking on the copy that another disk took along.
                    DiskState::Rebuilding => {}
                    DiskState::Online => returned = Some(path.to_owned()),
                    _ => departed = Some(path.to_owned()),
                }
            }
            // Told each time the count doubles, so that a dying disk does not flood anybody.
            let doubled = errors > 0
                && errors >= old_errors.saturating_mul(2)
                && state == old_state
                && state != DiskState::Faulted;
            if doubled {
                let message = format!(
                    "disk {} has bad blocks (errors so far: {errors}); they are rewritten where the other disks allow",
                    plain(path)
                );
                self.events.announce(EventKind::DamageFound, Some(path.to_owned()), message);
            }
            // The error that takes a disk out of use, such as a lost server, is no bad block.
            let is_told = doubled || state == DiskState::Faulted;
            let told_errors = if is_told { errors } else { old_errors.min(errors) };
            observer.disks.insert(member.id, (state, told_errors));
        }
        let tolerance = self.disks.redundancy().tolerance;
        if shortfall > observer.shortfall {
            let message = if self.disks.is_available() {
                let left = tolerance.saturating_sub(shortfall);
                format!(
                    "the pool is degraded; further disks that may be lost: {left}; see `twillfs status`"
                )
            } else {
                "too many disks are gone: the pool is unavailable, and unharmed, until they return"
                    .to_owned()
            };
            self.events.announce(EventKind::RedundancyLost, departed, message);
        } else if shortfall == 0 && observer.shortfall > 0 {
            let message = format!(
                "the pool has its full redundancy again; disks that may be lost: {tolerance}"
            );
            self.events.announce(EventKind::RedundancyRegained, returned, message);
        }
        observer.shortfall = shortfall;
        self.observe_fullness(&mut observer.fullness);
    }

    /// The members, the impaired ones and the shortfall, with no disk coming or going in between.
    fn steady_view(&self) -> (Vec<Member>, BTreeSet<DiskId>, usize) {
        loop {
            let absent = self.disks.absent();
            let (members, impaired) = (self.disks.staying_members(), self.volume.impaired());
            let shortfall = self.shortfall(&impaired);
            if absent == self.disks.absent() {
                return (members, impaired, shortfall);
            }
        }
    }
}
