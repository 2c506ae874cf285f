//! Putting a spare in a member's place.

use std::ffi::OsStr;
use std::sync::Arc;
use std::time::Duration;

use crate::disk::{Drive, Member, Spare};
use crate::error::{Error, Result};
use crate::events::EventKind;
use crate::pool::Pool;
use crate::pool::blank;
use crate::text::{plain, size};
use crate::volume::Committer;

const RETRY_AFTER: Duration = Duration::from_secs(60);

impl Pool {
    /// Sees to one member whose time is up. Returns whether there was any.
    pub fn use_spares(&self) -> bool {
        let now = self.volume.host().uptime();
        let (_, ready) = self.sought_and_ready_spares();
        if ready.is_empty() || !self.vacancies().iter().any(|vacancy| vacancy.due <= now) {
            return false;
        }
        let _searching = self.searching.lock();
        // Something else may have taken room there, or given some back.
        self.disks.spares().iter().for_each(|spare| drop(self.measure_after(spare, |_| Ok(()))));
        let Some((vacancy, spare)) = self.plan().into_iter().find(|(it, _)| it.due <= now) else {
            return false;
        };
        let member = vacancy.member;
        let Some(spare) = spare else {
            self.pass_over_spares(&member);
            return true;
        };
        // After a failure here, the next step goes on to another spare.
        if let Ok(tried) = self.try_out(&spare)
            && let Err(error) = self.step_in_if_vacant(&member, &spare, tried)
        {
            self.give_up_for_now(&member, &spare, error.to_string());
        }
        true
    }

    fn step_in_if_vacant(&self, member: &Member, spare: &Spare, tried: Tried) -> Result<()> {
        let committer = self.volume.lock()?;
        // Finds the disks that are gone and have yet to be missed.
        self.volume.measure();
        // The spare may have taken a while to spin up.
        match self.vacancies().into_iter().find(|it| it.member.identity == member.identity) {
            Some(vacancy) => self.step_in(&committer, &vacancy.member, spare, tried),
            None => Ok(()),
        }
    }

    /// `replace` onto a spare, which does not wait for anything.
    pub(in crate::pool) fn replace_with_spare(&self, old: &OsStr, spare: &Spare) -> Result<()> {
        self.volume.may_write().then_some(()).ok_or(Error::ReadOnly)?;
        let tried = self.try_out(spare)?;
        self.step_in(&self.volume.lock()?, &self.find_member(old)?, spare, tried)
    }

    fn step_in(
        &self,
        committer: &Committer<'_>,
        member: &Member,
        spare: &Spare,
        (drive, free_bytes): Tried,
    ) -> Result<()> {
        let (old, new) = (member.identity.path(), spare.identity.path());
        let succession = self.allow_succession(member)?;
        blank::require_room(new, free_bytes, self.bytes_to_replace(member))?;
        committer.empty_journal()?;
        self.disks.publish()?;
        let reason = self.disks.link(member.id).reason.map(|reason| format!(" ({reason})"));
        let (place, reason) = (plain(old), reason.unwrap_or_default());
        let message = format!("spare {} takes the place of {place}{reason}", plain(new));
        self.forget_spare(spare);
        self.events.announce(EventKind::SpareUsed, Some(new.to_owned()), message);
        self.succeed(committer, succession, spare.identity.clone(), drive, free_bytes)
    }

    fn pass_over_spares(&self, member: &Member) {
        let needed_bytes = self.bytes_to_replace(member);
        self.rest(member);
        for (spare, seat) in self.seats().iter().filter(|(spare, _)| spare.role == member.role) {
            if seat.free_bytes().is_some_and(|bytes| bytes < needed_bytes) {
                let reason = format!("it is too small for the {} there", size(needed_bytes));
                self.give_up_for_now(member, spare, reason);
            }
        }
    }

    fn rest(&self, member: &Member) {
        let until = self.volume.host().uptime() + RETRY_AFTER;
        self.spares.lock().rests.insert(member.identity.serial, until);
    }

    fn give_up_for_now(&self, member: &Member, spare: &Spare, reason: String) {
        self.rest(member);
        let (old, new) = (plain(member.identity.path()), spare.identity.path());
        if self.spares.lock().told.insert((member.identity.serial, spare.identity.serial)) {
            let message = format!("spare {} cannot take the place of {old}: {reason}", plain(new));
            self.events.announce(EventKind::SpareUnusable, Some(new.to_owned()), message);
        }
    }
}

/// A spare that has just worked, and its free bytes.
type Tried = (Arc<Drive>, u64);
