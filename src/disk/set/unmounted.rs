//! Disks that were unmounted under the pool.
//!
//! Such a disk still works through the files that are open on it. A shutdown unmounts disks that
//! look idle while programs are still writing, so the pool lets go only of those that it can spare.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::{DiskSet, State};
use crate::disk::{self, DiskId, Drive, Lane, MetadataCopy, Standing, label};
use crate::text::plain;

pub const HELD: &str = "was unmounted, but the pool cannot do without it and still uses it; do not \
                        unplug it before you mount it again or unmount the pool";

impl DiskSet {
    /// Releases the unmounted disks, or holds them all if the pool needs any. `impaired` names the
    /// disks that are absent or behind.
    pub fn release_unmounted(&self, impaired: impl Fn() -> BTreeSet<DiskId>) {
        let _releasing = self.releasing.lock();
        let newly_held = self.sort_unmounted(&impaired);
        if newly_held.is_empty() {
            return;
        }
        self.check_held();
        self.sort_unmounted(&impaired);
        let held = newly_held.into_iter().filter(|&id| self.link(id).is_held());
        for member in held.filter_map(|id| self.member(id)) {
            log::warn!("disk {} {HELD}", plain(member.identity.path()));
        }
    }

    /// Releases the held disks that no longer work, such as one that was unmounted for being gone.
    pub fn check_held(&self) {
        let held = self.links().into_iter().filter(|(_, link)| link.is_held());
        let ask = |(id, drive): (DiskId, Arc<Drive>)| {
            (id, drive.submit(Lane::Read, |disk| Ok(label::is_readable(disk))), drive)
        };
        let asked = held.filter_map(|(id, link)| Some((id, link.drive?))).map(ask);
        for (id, ticket, drive) in asked.collect::<Vec<_>>() {
            if matches!(ticket.wait_if(false), Some(Ok(false) | Err(_))) {
                self.fail(id, &drive, Lane::Read, &disk::hung());
            }
        }
    }

    /// Returns the disks that were not held before.
    fn sort_unmounted(&self, impaired: impl Fn() -> BTreeSet<DiskId>) -> BTreeSet<DiskId> {
        // These outlive the lock, since the last close of a filesystem waits for its device.
        let mut unmounted = self.links();
        unmounted.retain(|_, link| link.drive.as_ref().is_some_and(|drive| !drive.is_attached()));
        let impaired = if unmounted.is_empty() { BTreeSet::new() } else { impaired() };
        let mut state = self.state.lock();
        let is_still_in_use = |id: &&DiskId| {
            let now = state.links.get(id).and_then(|link| link.drive.as_ref());
            now.map(Arc::as_ptr) == unmounted[id].drive.as_ref().map(Arc::as_ptr)
        };
        let mut leaving: BTreeSet<DiskId> =
            unmounted.keys().filter(is_still_in_use).copied().collect();
        if !state.needs(&leaving, &impaired) {
            for id in std::mem::take(&mut leaving) {
                state.detach(id, Standing::Missing, "it was unmounted");
            }
        }
        let mut newly_held = BTreeSet::new();
        for (&id, link) in &mut state.links {
            if !std::mem::replace(&mut link.held, leaving.contains(&id)) && link.held {
                newly_held.insert(id);
            }
        }
        newly_held
    }
}

impl State {
    /// A pool that has lost too much already gains nothing by holding on to the rest.
    fn needs(&self, leaving: &BTreeSet<DiskId>, impaired: &BTreeSet<DiskId>) -> bool {
        let lost =
            self.select(|m, online| !online || leaving.contains(&m.id) || impaired.contains(&m.id));
        let holders = self.select(|m, online| online && m.metadata == MetadataCopy::Current);
        let gone = self.select(|m, online| !online || leaving.contains(&m.id));
        self.available
            && (!self.redundancy.survives(&lost)
                || holders.is_subset(leaving)
                || !self.has_witnesses_without(&gone))
    }
}
