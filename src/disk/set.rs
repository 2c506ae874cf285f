//! A pool's disks as they stand now, and the labels that record it.

mod outgoing;
mod tenure;
mod unmounted;
mod witnesses;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use self::tenure::{TakenOver, Tenure};
use self::witnesses::Witnesses;
use super::label::{Label, Member, MetadataCopy, Roster, Standing};
use super::{DiskId, Drive, Lane, Spare};
use crate::code::Code;
use crate::error::{Error, Result};
use crate::text;

/// A disk that has had this many bad blocks since it was attached is faulted, if the pool can spare
/// it. Fewer are better rewritten: one scratch makes hundreds, and a disk has thousands to remap to.
const READ_ERRORS_TO_FAULT: u64 = 1024;

/// Which losses of disks the pool's data survives.
#[derive(Clone, Default)]
pub struct Redundancy {
    pub tolerance: usize,
    /// A grid survives more than a count can tell. Its columns are the disk ids.
    pub grid: Option<Arc<Code>>,
    /// A superparity disk that is not being kept up to date.
    pub dormant: Option<DiskId>,
    /// The metadata disks, which have no band to lose.
    pub bandless: BTreeSet<DiskId>,
}

/// Where the blocks of one member can be read.
#[derive(Clone, Default)]
pub struct Link {
    /// The member itself, while it is in use.
    pub drive: Option<Arc<Drive>>,
    /// A faulted or replaced disk. It is never written, and may still hold good blocks.
    pub donor: Option<Arc<Drive>>,
    /// The donor is the member's own disk, and not the one that it replaces.
    donor_is_own: bool,
    /// Why the member is not in use.
    pub reason: Option<String>,
    read_errors: u64,
    /// The member was unmounted, and stays in use because the pool needs it.
    held: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// An I/O error.
    Unreadable,
    /// The backing file is missing or too short.
    Truncated,
    /// The wrong bytes.
    Mismatch,
}

pub struct DiskSet {
    pub timeout: Duration,
    pub(super) tenure: Tenure,
    /// Held until a disk that is newly held has been checked, so that nobody vouches for it before.
    releasing: Mutex<()>,
    state: Mutex<State>,
}

struct State {
    /// Its epoch is that of the last round that reached enough disks.
    roster: Roster,
    links: BTreeMap<DiskId, Link>,
    redundancy: Redundancy,
    /// Label rounds that must succeed before anything more is acknowledged.
    rounds_owed: u8,
    available: bool,
    /// Disks whose labels say that the pool is closed. The next round must reach half of them.
    unaware: BTreeSet<DiskId>,
    witnesses: Witnesses,
    is_taken_over: bool,
}

impl Link {
    /// The disk that this member replaces, if it can be read.
    pub fn predecessor(&self) -> Option<Arc<Drive>> {
        self.donor.clone().filter(|_| !self.donor_is_own)
    }

    /// The member's own disk, if it is faulted and can still be read.
    pub fn faulted(&self) -> Option<Arc<Drive>> {
        self.donor.clone().filter(|_| self.donor_is_own)
    }

    /// What the user should know of a member that is in use, to follow its path.
    pub fn warning(&self) -> Option<String> {
        let hazard = self.drive.as_ref()?.hazard().map(|hazard| hazard.to_string());
        self.is_held().then(|| unmounted::HELD.to_owned()).or(hazard)
    }

    fn is_held(&self) -> bool {
        self.held && self.drive.is_some()
    }
}

impl Redundancy {
    /// The disks of a grid that must hold the metadata, so that it is lost only with data.
    pub fn fixed_copies(&self) -> Vec<DiskId> {
        let columns = self.grid.as_ref().and_then(|code| code.metadata_columns());
        columns.into_iter().flatten().map(|column| DiskId(column as u16)).collect()
    }

    /// Whether the loss of this disk costs the data any of its tolerance.
    pub fn counts(&self, id: DiskId) -> bool {
        Some(id) != self.dormant && !self.bandless.contains(&id)
    }

    pub fn survives(&self, lost: &BTreeSet<DiskId>) -> bool {
        let counted = lost.iter().filter(|&&id| self.counts(id));
        counted.clone().count() <= self.tolerance
            || self.grid.as_ref().is_some_and(|code| {
                let mut columns: Vec<usize> =
                    counted.chain(&self.dormant).map(|id| id.0.into()).collect();
                columns.sort_unstable();
                columns.iter().all(|&column| column < code.columns()) && code.survives(&columns)
            })
    }
}

impl DiskSet {
    /// Takes over the newest roster found, with no disk attached yet.
    ///
    /// A crash may have left a round of the next epoch on disks that are absent now. Three rounds
    /// outrank it: one that brings all disks to this epoch, one that ties, one that wins.
    pub fn new(mut roster: Roster, timeout: Duration) -> DiskSet {
        let tenure = Tenure::new(roster.pool, roster.epoch);
        roster.epoch = roster.epoch.saturating_sub(1);
        let state = State {
            roster,
            links: BTreeMap::new(),
            redundancy: Redundancy::default(),
            rounds_owed: 3,
            available: false,
            unaware: BTreeSet::new(),
            witnesses: Witnesses::default(),
            is_taken_over: false,
        };
        DiskSet { timeout, tenure, releasing: Mutex::default(), state: Mutex::new(state) }
    }

    pub fn roster(&self) -> Roster {
        self.state.lock().roster.clone()
    }

    pub fn spares(&self) -> Vec<Spare> {
        self.state.lock().roster.spares.clone()
    }

    pub fn member(&self, id: DiskId) -> Option<Member> {
        self.state.lock().roster.member(id).cloned()
    }

    /// The members for which `test` holds, given whether each is in use.
    pub fn select(&self, test: impl Fn(&Member, bool) -> bool) -> BTreeSet<DiskId> {
        self.state.lock().select(test)
    }

    pub fn absent(&self) -> BTreeSet<DiskId> {
        self.select(|_, online| !online)
    }

    pub fn online(&self) -> BTreeSet<DiskId> {
        self.select(|_, online| online)
    }

    /// The disks in use that hold a current copy of the metadata.
    pub fn holders(&self) -> BTreeSet<DiskId> {
        self.select(|member, online| online && member.metadata == MetadataCopy::Current)
    }

    /// Where these members were last seen, for a message.
    pub fn paths(&self, ids: &BTreeSet<DiskId>) -> String {
        let members = ids.iter().filter_map(|&id| self.member(id));
        members.map(|member| text::plain(member.identity.path())).collect::<Vec<_>>().join(", ")
    }

    pub fn link(&self, id: DiskId) -> Link {
        self.state.lock().links.get(&id).cloned().unwrap_or_default()
    }

    pub fn links(&self) -> BTreeMap<DiskId, Link> {
        self.state.lock().links.clone()
    }

    pub fn drive(&self, id: DiskId) -> Option<Arc<Drive>> {
        self.state.lock().links.get(&id)?.drive.clone()
    }

    pub fn redundancy(&self) -> Redundancy {
        self.state.lock().redundancy.clone()
    }

    pub fn set_redundancy(&self, redundancy: Redundancy) {
        let mut state = self.state.lock();
        state.redundancy = redundancy;
        state.judge();
    }

    /// Whether enough disks are in use to read everything and to commit.
    pub fn is_available(&self) -> bool {
        self.state.lock().available
    }

    /// Changes the roster. The labels follow at the next `publish`.
    pub fn edit(&self, change: impl FnOnce(&mut Roster)) {
        let state = &mut *self.state.lock();
        change(&mut state.roster);
        state.links.retain(|&id, _| state.roster.member(id).is_some());
        state.changed();
    }

    pub fn edit_member(&self, id: DiskId, change: impl FnOnce(&mut Member)) {
        self.edit(|roster| {
            if let Some(member) = roster.member_mut(id) {
                change(member);
            }
        });
    }

    /// Notes a disk's size, which is not worth a label round of its own.
    pub fn note_capacity(&self, id: DiskId, capacity_bytes: u64) {
        if let Some(member) = self.state.lock().roster.member_mut(id) {
            member.capacity_bytes = capacity_bytes;
        }
    }

    /// Puts a member in use. Not during a commit, which would take it for written.
    pub fn attach(&self, id: DiskId, drive: Arc<Drive>) {
        let mut state = self.state.lock();
        if state.is_taken_over {
            return;
        }
        let link = state.links.entry(id).or_default();
        *link = Link { drive: Some(drive), donor: link.predecessor(), ..Link::default() };
        state.set_standing(id, Standing::Active);
    }

    /// Adds a member that is in use from the start, so that it never counts as absent.
    pub fn join(&self, member: Member, drive: Arc<Drive>) {
        let mut state = self.state.lock();
        state.links.insert(member.id, Link { drive: Some(drive), ..Link::default() });
        state.roster.next_disk = member.id.0 + 1;
        state.roster.members.push(member);
        state.changed();
    }

    /// Sets the disk that a member replaces, or lets go of any donor.
    pub fn set_donor(&self, id: DiskId, predecessor: Option<Arc<Drive>>) {
        let mut state = self.state.lock();
        let link = state.links.entry(id).or_default();
        (link.donor, link.donor_is_own) = (predecessor, false);
    }

    /// Lets go of a faulted disk, which is otherwise kept open for its good blocks.
    pub fn release_faulted(&self, id: DiskId) {
        if let Some(link) = self.state.lock().links.get_mut(&id) {
            link.donor = link.predecessor();
        }
    }

    /// The members whose old disk is not there to be read.
    pub fn without_predecessor(&self) -> BTreeSet<DiskId> {
        let state = self.state.lock();
        let is_there = |id| state.links.get(&id).and_then(Link::predecessor).is_some();
        state.select(|member, _| member.predecessor.is_some() && !is_there(member.id))
    }

    /// Takes a member out of use, and releases its disk.
    pub fn detach(&self, id: DiskId, standing: Standing, reason: &str) {
        self.state.lock().detach(id, standing, reason);
    }

    /// Releases every disk without recording anything.
    pub fn release_all(&self) {
        let mut state = self.state.lock();
        state.links.clear();
        state.judge();
    }

    /// Takes a member out of use because work on `drive` failed.
    pub fn fail(&self, id: DiskId, drive: &Arc<Drive>, lane: Lane, error: &io::Error) {
        let state = &mut *self.state.lock();
        if !state.is_taken_over && error.get_ref().is_some_and(|cause| cause.is::<TakenOver>()) {
            return state.give_way();
        }
        let in_use = state.links.get(&id).and_then(|link| link.drive.as_ref());
        if !in_use.is_some_and(|in_use| Arc::ptr_eq(in_use, drive)) {
            return;
        }
        if !drive.is_attached() {
            return state.detach(id, Standing::Missing, "it was unmounted");
        }
        if let Some(member) = state.roster.member_mut(id) {
            let count = match lane {
                Lane::Read | Lane::Ahead => &mut member.errors.read,
                Lane::Write => &mut member.errors.write,
            };
            *count = count.saturating_add(1);
        }
        if error.kind() == io::ErrorKind::NotFound {
            // Files were deleted under the pool, and nobody knows which. If the label is still
            // there, the disk rejoins and is rebuilt.
            state.roster.distrust(id);
            return state.detach(id, Standing::Missing, &error.to_string());
        }
        if drive.is_outage(error) {
            // Let go of, like a disk that hung, so that it is tried again.
            return state.detach(id, Standing::Faulted, &error.to_string());
        }
        state.fault(id, &error.to_string());
    }

    /// Counts blocks that a disk should have had right and did not.
    pub fn blame(&self, id: DiskId, fault: Fault, blocks: u64) {
        let state = &mut *self.state.lock();
        let Some(member) = state.roster.member_mut(id) else { return };
        let count = match fault {
            Fault::Mismatch => &mut member.errors.checksum,
            Fault::Unreadable | Fault::Truncated => &mut member.errors.read,
        };
        if *count == 0 {
            let path = text::plain(member.identity.path());
            log::warn!("disk {path} has a bad block ({fault:?}); `twillfs status` counts them");
        }
        *count = count.saturating_add(blocks);
        state.changed();
        if fault == Fault::Unreadable {
            let link = state.links.entry(id).or_default();
            link.read_errors += blocks;
            let failing = link.drive.is_some() && link.read_errors >= READ_ERRORS_TO_FAULT;
            let needs_it = |other: &Member, online: bool| !online || other.predecessor.is_some();
            if failing && state.select(needs_it).is_empty() {
                state.fault(id, "it gave too many read errors");
            }
        }
    }

    /// Forgets a member's errors, those that count towards faulting it too.
    pub fn clear_errors(&self, id: DiskId) {
        self.state.lock().links.entry(id).or_default().read_errors = 0;
        self.edit_member(id, |member| member.errors = Default::default());
    }

    pub fn owes_labels(&self) -> bool {
        self.state.lock().rounds_owed > 0
    }

    /// Brings the labels of all disks in use up to date. Only the committer calls this.
    pub fn publish(&self) -> Result<()> {
        loop {
            let (roster, drives) = {
                let mut state = self.state.lock();
                if !state.available {
                    return Err(Error::Unavailable);
                }
                if state.rounds_owed == 0 {
                    return Ok(());
                }
                state.rounds_owed -= 1;
                let drives: Vec<_> = (state.links.iter())
                    .filter_map(|(&id, link)| Some((id, link.drive.clone()?)))
                    .collect();
                let roster = Roster { epoch: state.roster.epoch + 1, ..state.roster.clone() };
                state.witnesses.add(&roster);
                (roster, drives)
            };
            let reached = self.write_round(&roster, &drives);
            let mut state = self.state.lock();
            if reached.len() < drives.len() {
                // A disk that failed may hold this round, and must never tie with a later one.
                state.rounds_owed = state.rounds_owed.max(2);
            }
            let missed = state.select(|member, _| !reached.contains(&member.id));
            if !state.redundancy.survives(&missed)
                || !state.has_witnesses_without(&missed)
                || (&state.unaware & &missed).len() * 2 > state.unaware.len()
            {
                state.rounds_owed = state.rounds_owed.max(2);
                state.judge();
                return Err(Error::Unavailable);
            }
            state.unaware.clear();
            state.witnesses.keep_only(&roster);
            state.judge();
            state.roster.epoch = roster.epoch;
            for member in &mut state.roster.members {
                if reached.contains(&member.id) {
                    member.label_epoch = roster.epoch;
                }
            }
        }
    }

    fn write_round(&self, roster: &Roster, drives: &[(DiskId, Arc<Drive>)]) -> BTreeSet<DiskId> {
        let submit = |(id, drive): &(DiskId, Arc<Drive>)| {
            let tenure = self.tenure.clone();
            let serial = roster.member(*id).expect("only members are linked").identity.serial;
            let label = Label { serial, roster: roster.clone() };
            drive.submit(Lane::Write, move |disk| {
                tenure.require(disk)?;
                label.write(disk)
            })
        };
        self.tenure.extend_to(roster.epoch);
        let tickets: Vec<_> = drives.iter().map(submit).collect();
        let mut reached = BTreeSet::new();
        for ((id, drive), ticket) in drives.iter().zip(tickets) {
            match ticket.wait() {
                Ok(()) => drop(reached.insert(*id)),
                Err(error) => self.fail(*id, drive, Lane::Write, &error),
            }
        }
        reached
    }
}

impl State {
    fn select(&self, test: impl Fn(&Member, bool) -> bool) -> BTreeSet<DiskId> {
        let online = |id| self.links.get(&id).is_some_and(|link: &Link| link.drive.is_some());
        let members = self.roster.members.iter();
        members.filter(|member| test(member, online(member.id))).map(|member| member.id).collect()
    }

    fn judge(&mut self) {
        self.redundancy.bandless = self.roster.metadata_disks();
        let holders = self.select(|member, on| on && member.metadata == MetadataCopy::Current);
        let absent = self.select(|_, on| !on);
        self.available = !holders.is_empty()
            && self.redundancy.survives(&absent)
            && self.has_witnesses_without(&absent);
    }

    fn changed(&mut self) {
        self.rounds_owed = self.rounds_owed.max(1);
        self.judge();
    }

    fn set_standing(&mut self, id: DiskId, standing: Standing) {
        if let Some(member) = self.roster.member_mut(id) {
            member.standing = standing;
        }
        self.changed();
    }

    fn detach(&mut self, id: DiskId, standing: Standing, reason: &str) {
        let link = self.links.entry(id).or_default();
        link.drive = None;
        link.reason = Some(reason.to_owned());
        self.set_standing(id, standing);
    }

    fn fault(&mut self, id: DiskId, reason: &str) {
        let link = self.links.entry(id).or_default();
        if link.donor.is_none() {
            link.donor = link.drive.take().filter(|drive| !drive.is_hung());
            link.donor_is_own = true;
        }
        self.detach(id, Standing::Faulted, reason);
    }
}
