//! How a pool that is short of room gets more.

use super::View;
use super::advice::Advice;
use crate::code::{CodeName, MAX_DISKS};
use crate::repair::JobKind;
use crate::text::{size, utc};

/// What the pool can do without a new disk or a deletion, if anything.
pub fn at_hand(view: &View) -> Option<Advice> {
    let mountpoint = view.quoted_mountpoint();
    if view.is_running(JobKind::Restripe) || view.is_running(JobKind::Delete) {
        let reason = "A job is making room. Let it work, and look again:".into();
        return Some(Advice { reason, command: format!("twillfs status {mountpoint}") });
    }
    // A removal leaves no turn for a restripe.
    let gain_bytes = view.report.status.restripe_gain_bytes?;
    (!view.is_running(JobKind::Remove)).then(|| Advice {
        reason: format!(
            "About {} more would fit if the old data were spread over all disks:",
            size(gain_bytes)
        ),
        command: format!("twillfs restripe {mountpoint}"),
    })
}

/// For metadata that has filled its disks, however much room the others have.
pub fn for_metadata(view: &View) -> Option<Advice> {
    let status = &view.report.status;
    let disk = status.disks.iter().find(|disk| status.obstacles.outgrown.contains(&disk.id))?;
    Some(Advice {
        reason: format!(
            "The metadata has almost no room to grow on {}. {}, or move to a larger disk:",
            disk.path,
            deletion(view)
        ),
        command: format!(
            "twillfs replace {} {} NEW",
            view.quoted_mountpoint(),
            view.quoted_name(disk)
        ),
    })
}

pub fn remedy(view: &View) -> Advice {
    if let Some(advice) = for_metadata(view).or_else(|| at_hand(view)) {
        return advice;
    }
    let (status, mountpoint) = (&view.report.status, view.quoted_mountpoint());
    let is_grid = status.code.parse().is_ok_and(|code: CodeName| code.is_grid());
    let smallest = status.data_disks().min_by_key(|disk| disk.total_bytes);
    match smallest.filter(|_| is_grid || status.disks.len() >= MAX_DISKS) {
        Some(disk) => Advice {
            reason: format!("{}, or move to larger disks, one after the other:", deletion(view)),
            command: format!("twillfs replace {mountpoint} {} NEW", view.quoted_name(disk)),
        },
        None => Advice {
            reason: format!("{}, or add disks and then restripe:", deletion(view)),
            command: format!("twillfs add {mountpoint} NEW"),
        },
    }
}

/// The start of a sentence on what is worth deleting. A file that a snapshot holds frees nothing.
pub fn deletion(view: &View) -> String {
    let times = view.report.retained.times;
    let locked = times.locked_count;
    match (view.report.retained.snapshots.unwrap_or(0), times.first_unlocked) {
        (0, _) => "Delete files".into(),
        (_, None) => "Delete snapshots, or files that none of them holds".into(),
        (all, Some(_)) if locked < all => {
            format!("Delete snapshots ({locked} of {all} are locked), or files that none holds")
        }
        (_, Some(first_end)) => format!(
            "Every snapshot is locked, and what they hold cannot be freed before {}. Delete files \
             that are newer than the snapshots",
            utc(first_end)
        ),
    }
}
