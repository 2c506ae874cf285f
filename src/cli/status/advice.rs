//! What a pool's state means for its data, and the command to run next.

use std::collections::BTreeSet;

use super::quoting::quote;
use super::{View, spares};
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

/// The most urgent step, if any is needed.
pub fn next(view: &View) -> Option<Advice> {
    let status = &view.report.status;
    let advise = |reason: &str, command| Some(Advice { reason: reason.into(), command });
    let present = status.disks.iter().filter(|disk| is_present(disk)).map(|disk| quote(&disk.path));
    let present = present.collect::<Vec<_>>().join(" ");
    let absent: Vec<_> = status.disks.iter().filter(|disk| !is_present(disk)).collect();
    let offline = absent.iter().find(|disk| matches!(disk.state, DiskState::Offline));
    let mountpoint = view.daemon.as_ref().map(|daemon| quote(&daemon.mountpoint));

    if !view.has_metadata {
        return fetch_metadata(status);
    }
    if let (Some(disk), Some(mountpoint)) = (offline, &mountpoint) {
        let command = format!("twillfs online {mountpoint} {}", quote(&disk.path));
        return advise("Take the offline disk back when it is ready:", command);
    }
    if status.metadata_copies == 0 && status.data_disks().all(is_present) {
        return fetch_metadata(status);
    }
    if lacks_disks(status) {
        return advise(
            "Bring the disks back, and the pool goes on unharmed. If they are gone for good, \
             unmount it and save what is left:",
            format!("twillfs extract {present} --to DEST"),
        );
    }
    let needs_work = !absent.is_empty() || !matches!(status.state, PoolState::Healthy);
    let Some(mountpoint) = mountpoint else {
        let command = format!("twillfs mount {present} MNT");
        return advise("Mount the pool, so that it can be repaired:", command)
            .filter(|_| needs_work);
    };
    if needs_work && status.read_only && !status.sealed {
        let voting = status.data_disks().filter(|disk| is_present(disk)).count();
        let reason = if voting * 2 > status.data_disks().count() {
            "A read-only pool cannot be repaired. Unmount it, and mount it writable:"
        } else {
            "A read-only pool cannot be repaired. Unmount it, and mount it with the absent disks, \
             or with `-o force` if they are gone for good:"
        };
        return advise(reason, format!("twillfs unmount {mountpoint}"));
    }
    if let Some(disk) = absent.first() {
        let reason = match disk.state {
            DiskState::Missing => {
                "A disk that returns rejoins by itself. If it is dead, replace it:"
            }
            _ => {
                "If the fault is mended, `twillfs online` takes the disk back. If not, replace it:"
            }
        };
        let is_shared = status.disks.iter().filter(|other| other.path == disk.path).count() > 1;
        let old = quote(if is_shared { &disk.id } else { &disk.path });
        return spares::advice(status, &disk.id, &mountpoint, &old)
            .or_else(|| advise(reason, format!("twillfs replace {mountpoint} {old} NEW")));
    }
    if needs_work && !view.report.jobs.is_empty() {
        return advise(
            "Let the pool work, and look again:",
            format!("twillfs status {mountpoint}"),
        );
    }
    let scrub = format!("twillfs scrub {mountpoint}");
    if status.damaged_metadata {
        return advise(
            "Unmount the pool, and copy its files to a new one:",
            format!("twillfs extract {present} --to DEST"),
        );
    }
    if has_damage(status) && view.report.retained.snapshots > Some(0) {
        return advise(
            "Delete the damaged files or restore them from elsewhere. Snapshots that are listed \
             keep the damage until they are deleted. Then check:",
            scrub,
        );
    }
    if has_damage(status) {
        return advise(
            "Delete the damaged files or restore them from elsewhere, then check:",
            scrub,
        );
    }
    advise("Check and repair the pool:", scrub).filter(|_| needs_work)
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
