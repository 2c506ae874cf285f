//! Why a pool refuses writes, and the command that lets it take them again.

use super::advice::Advice;
use super::quoting::quote;
use super::{View, room};
use crate::cli::shared::health::lacks_disks;
use crate::repair::JobKind;
use crate::volume::Lack;

/// All but `sealed`, which somebody always asked for.
pub const UNMEANT_CAUSES: [&str; 6] =
    ["full", "metadata-full", "stalled", "landing", "read-only", "unavailable"];

pub struct Refusal {
    /// One of the words in `docs/commands.md`.
    pub cause: &'static str,
    pub advice: Advice,
    /// Somebody asked for it, so it needs no mending.
    pub is_meant: bool,
}

pub fn find(view: &View) -> Option<Refusal> {
    let (status, obstacles) = (&view.report.status, &view.report.status.obstacles);
    let mountpoint = view.quoted_mountpoint();
    let refuse = |cause, reason: String, command: &str| {
        let command = format!("twillfs {}", command.replace("{}", &mountpoint));
        let is_meant =
            cause == "sealed" || (cause == "read-only" && obstacles.read_only_because.is_none());
        Some(Refusal { cause, advice: Advice { reason, command }, is_meant })
    };
    if !view.has_metadata && status.damaged_metadata {
        let reason = "The list of files is damaged. Bring back any other copy, and look again:";
        return refuse("unavailable", reason.into(), "status {}");
    }
    if obstacles.is_taken_over {
        let reason = "Another mount has written the pool, so this one has stopped. Unmount it:";
        return refuse("unavailable", reason.into(), "unmount {}");
    }
    if !view.has_metadata || lacks_disks(status) {
        let reason = "Too many disks are gone. Bring them back, and look again:";
        return refuse("unavailable", reason.into(), "status {}");
    }
    if status.sealed {
        return refuse("sealed", "The pool is sealed. To write to it:".into(), "unseal {}");
    }
    if view.daemon.is_some() && view.report.jobs.iter().any(|job| job.kind == JobKind::Seal) {
        return refuse("sealed", "The pool is being sealed. To write to it:".into(), "unseal {}");
    }
    if view.daemon.is_some() && status.read_only {
        let reason = match &obstacles.read_only_because {
            Some(cause) => format!("The pool is read-only, because {cause}. First unmount it:"),
            None => "The pool is mounted read-only. To mount it writable, first unmount it:".into(),
        };
        return refuse("read-only", reason, "unmount {}");
    }
    if view.daemon.is_some() && view.report.incoming.as_ref().is_some_and(|at| at.is_landing) {
        let reason = "A received snapshot is being put in place. If that has stopped, finish it:";
        return refuse("landing", reason.into(), "receive --abort {}");
    }
    if let Some(error) = obstacles.stall.as_ref().filter(|_| obstacles.stall_is_damage) {
        let reason = format!(
            "Changes wait, because the last ones cannot be saved ({error}). Bring back any absent \
             disk. If that is no help, unmounting gives them up, and keeps all that was synced:"
        );
        return refuse("stalled", reason, "unmount {}");
    }
    if let Some(error) = &obstacles.stall {
        let reason = format!(
            "Changes wait, because the last ones cannot be saved ({error}). Free some space on the \
             disks, bring back any that is absent, or add one:"
        );
        return refuse("stalled", reason, "add {} NEW");
    }
    match (obstacles.lack?, obstacles.cramped.first()) {
        (Lack::Records, Some(first)) => {
            let reason = format!(
                "The metadata has no room to grow on {}. {}, free some space on those disks, or \
                 move to a larger one:",
                obstacles.cramped.join(", "),
                room::deletion(view)
            );
            let mut refusal = refuse("metadata-full", reason, "replace {}")?;
            refusal.advice.command += &format!(" {} NEW", quote(first));
            Some(refusal)
        }
        _ => {
            let Advice { reason, command } = room::remedy(view);
            let advice = Advice { reason: format!("The pool is full. {reason}"), command };
            Some(Refusal { cause: "full", advice, is_meant: false })
        }
    }
}
