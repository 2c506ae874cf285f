//! What a pool's state means for its data, and the command to run next.

use std::collections::BTreeSet;

use super::quoting::quote;
use super::{View, refusal, room, spares};
use crate::cli::shared::health::{has_damage, is_present, lacks_disks};
use crate::cli::shared::output::count;
use crate::pool::{DiskState, PoolState, Status};

pub struct Advice {
    pub reason: String,
    /// Ready for a shell, but for the words in capitals.
    pub command: String,
}

pub fn meaning(view: &View) -> String {
    let status = &view.report.status;
    match (&status.state, status.can_lose) {
        _ if !view.has_metadata && status.damaged_metadata => {
            "The list of files is damaged on every disk present, so no file can be read.".into()
        }
        (PoolState::Failed, _) if lacks_disks(status) => {
            "Too many disks are gone, so data cannot be read until some return.".into()
        }
        (PoolState::Failed, _) if status.damaged_metadata => "Some data cannot be read.".into(),
        (PoolState::Failed, _) => {
            "The files listed below are damaged; all else is readable.".into()
        }
        (_, 0) => "All data is readable. Losing one more disk could lose data.".into(),
        (PoolState::Healthy, spare) => {
            format!("All data is readable. Any {} may be lost.", count(spare, "disk"))
        }
        (_, spare) => format!("All data is readable. {} may be lost.", count(spare, "more disk")),
    }
}

fn advise(reason: &str, command: String) -> Option<Advice> {
    Some(Advice { reason: reason.into(), command })
}

/// The most urgent step, if any is needed. That for a refusal of writes comes after these.
pub fn next(view: &View) -> Option<Advice> {
    let (status, mountpoint) = (&view.report.status, view.quoted_mountpoint());
    let offline = status.disks.iter().find(|disk| matches!(disk.state, DiskState::Offline));
    let refusal = refusal::find(view).filter(|refusal| !refusal.is_meant);
    if !view.has_metadata {
        return fetch_metadata(status);
    }
    if status.obstacles.is_taken_over {
        return refusal.map(|refusal| refusal.advice);
    }
    if let Some(disk) = offline.filter(|_| view.daemon.is_some()) {
        let command = format!("twillfs online {mountpoint} {}", quote(&disk.path));
        return advise("Take the offline disk back when it is ready:", command);
    }
    if status.metadata_copies == 0 && status.data_disks().all(is_present) {
        return fetch_metadata(status);
    }
    if lacks_disks(status) {
        return advise(
            "Bring the disks back, and the pool goes on unharmed. If they are gone for good, save \
             what is left:",
            extraction(view),
        );
    }
    let is_healthy = status.state == PoolState::Healthy;
    if view.daemon.is_none() {
        let needs_work = !is_healthy || refusal.is_some() || status.obstacles.doubt.is_some();
        return mount(status).filter(|_| needs_work);
    }
    if is_healthy {
        let for_data = || room::at_hand(view).filter(|_| view.is_nearly_full() == Some(true));
        let ahead = room::for_metadata(view).or_else(for_data);
        return ahead.filter(|_| refusal.is_none() && !status.read_only);
    }
    if status.read_only && !status.sealed {
        return advise(
            "A read-only pool cannot be repaired. Unmount it, and run `twillfs status` on its \
             directories:",
            format!("twillfs unmount {mountpoint}"),
        );
    }
    replace_absent(view).or_else(|| mend(view))
}

fn present_paths(status: &Status) -> String {
    let present = status.disks.iter().filter(|disk| is_present(disk));
    Vec::from_iter(present.map(|disk| quote(&disk.path))).join(" ")
}

fn extraction(view: &View) -> String {
    let extract = format!("twillfs extract {} --to DEST", present_paths(&view.report.status));
    match view.daemon {
        // Not `&&`: an unmount that could not save the last changes has still released the disks.
        Some(_) => format!("twillfs unmount {}; {extract}", view.quoted_mountpoint()),
        None => extract,
    }
}

fn mount(status: &Status) -> Option<Advice> {
    let present = present_paths(status);
    let Some(doubt) = &status.obstacles.doubt else {
        let command = format!("twillfs mount {present} MNT");
        return advise("Mount the pool, so that it can be put right:", command);
    };
    let reason = format!(
        "The pool would mount read-only, because {doubt}. Bring back any absent disks. Only if \
         they are gone for good, go on without what they hold:"
    );
    advise(&reason, format!("twillfs mount -o force {present} MNT"))
}

fn replace_absent(view: &View) -> Option<Advice> {
    let (status, mountpoint) = (&view.report.status, view.quoted_mountpoint());
    let disk = status.disks.iter().find(|disk| !is_present(disk))?;
    let reason = match disk.state {
        DiskState::Missing => "A disk that returns rejoins by itself. If it is dead, replace it:",
        _ => "If the fault is mended, `twillfs online` takes the disk back. If not, replace it:",
    };
    let old = view.quoted_name(disk);
    spares::advice(status, &disk.id, &mountpoint, &old)
        .or_else(|| advise(reason, format!("twillfs replace {mountpoint} {old} NEW")))
}

/// For a writable pool that has all its disks, and is not healthy.
fn mend(view: &View) -> Option<Advice> {
    let (status, mountpoint) = (&view.report.status, view.quoted_mountpoint());
    let scrub = format!("twillfs scrub {mountpoint}");
    if view.report.jobs.iter().any(|job| job.waiting.is_none()) {
        return advise(
            "Let the pool work, and look again:",
            format!("twillfs status {mountpoint}"),
        );
    }
    if status.damaged_metadata {
        return advise("Copy the pool's files out, and make a new one:", extraction(view));
    }
    if has_damage(status) {
        let snapshots = match (
            view.report.retained.snapshots,
            view.report.retained.times.locked_count,
        ) {
            (None | Some(0), _) => "",
            (_, 0) => " Snapshots that are listed keep the damage until they are deleted.",
            _ => {
                " Snapshots that are listed keep the damage until they are deleted, which a locked \
                 one cannot be before its time."
            }
        };
        let reason = "Delete the damaged files or restore them from elsewhere.";
        return advise(&format!("{reason}{snapshots} Then check:"), scrub);
    }
    if let Some(disk) = status.disks.iter().find(|disk| disk.state == DiskState::Rebuilding) {
        let reason = format!(
            "{} is not catching up. If it is full, free some space on it. Or replace it:",
            disk.path
        );
        return advise(
            &reason,
            format!("twillfs replace {mountpoint} {} NEW", view.quoted_name(disk)),
        );
    }
    if status.metadata_copies <= status.tolerance {
        return advise(
            "The metadata lacks a copy, and no other disk has room for one. Free some space on \
             one, or add a disk:",
            format!("twillfs add {mountpoint} NEW"),
        );
    }
    advise("Check and repair the pool:", scrub)
}

/// Without the list of files, not even `extract` can save anything.
fn fetch_metadata(status: &Status) -> Option<Advice> {
    let holders = status.disks.iter().filter(|disk| disk.holds_metadata && !is_present(disk));
    let holders: Vec<&str> = holders.map(|disk| disk.path.as_str()).collect();
    let all: BTreeSet<String> = status.disks.iter().map(|disk| quote(&disk.path)).collect();
    (!holders.is_empty()).then(|| Advice {
        reason: format!(
            "Nothing can be saved without the list of files. Bring back a disk that has it ({}), \
             and look again:",
            holders.join(", ")
        ),
        command: format!("twillfs status {}", Vec::from_iter(all).join(" ")),
    })
}
