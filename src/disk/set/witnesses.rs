//! Keeps a pool from going on behind the back of the disks that were last in use.
//!
//! A mount believes a label if all the data disks that it names as in use are there, and none has
//! a newer one. So every round must reach one of them. That only ever holds up a pool whose code
//! survives the loss of all those disks.

use std::collections::BTreeSet;

use super::{DiskSet, State};
use crate::disk::DiskId;
use crate::disk::label::Roster;

/// For the last round that succeeded and each that was tried since, the serials of its voters.
#[derive(Default)]
pub(super) struct Witnesses(BTreeSet<BTreeSet<u64>>);

impl Witnesses {
    /// Call before any disk may have this round.
    pub fn add(&mut self, round: &Roster) {
        let voters = round.voters().into_iter().filter_map(|id| round.member(id));
        self.0.insert(voters.map(|member| member.identity.serial).collect());
    }

    /// Call once this round has superseded all earlier ones.
    pub fn keep_only(&mut self, round: &Roster) {
        self.0.clear();
        self.add(round);
    }
}

impl State {
    /// Whether the members that are not `lost` include a voter of each of those rounds.
    pub(super) fn has_witnesses_without(&self, lost: &BTreeSet<DiskId>) -> bool {
        let is_left = |&serial: &u64| {
            self.roster.by_serial(serial).is_some_and(|member| !lost.contains(&member.id))
        };
        self.witnesses.0.iter().all(|voters| voters.iter().any(is_left))
    }
}

impl DiskSet {
    /// For a mount that is about to write, on the strength of this label.
    pub fn continue_from(&self, found: &Roster) {
        let mut state = self.state.lock();
        state.witnesses.keep_only(found);
        // A clean label lets a majority mount without asking what the rest have done.
        if found.clean {
            state.unaware = found.voters();
        }
    }

    /// For a mount that will write no more.
    pub fn forget_witnesses(&self) {
        let mut state = self.state.lock();
        state.witnesses = Witnesses::default();
        state.judge();
    }

    /// Whether the pool could not go on without this disk, whatever its code survives.
    pub fn is_last_witness(&self, id: DiskId) -> bool {
        let state = self.state.lock();
        let lost = state.select(|member, online| !online || member.id == id);
        state.available && !state.has_witnesses_without(&lost)
    }
}
