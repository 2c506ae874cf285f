//! What a pool's status says of its disks and its data.

use super::output::count;
use crate::control::Report;
use crate::pool::{DiskState, DiskStatus, PoolState, Status};

/// Whether the pool reads and writes this disk.
pub fn is_present(disk: &DiskStatus) -> bool {
    matches!(disk.state, DiskState::Online | DiskState::Rebuilding)
}

pub fn has_damage(status: &Status) -> bool {
    status.damaged_metadata || status.has_unlisted_damage || !status.damaged_inodes.is_empty()
}

/// Whether the pool has failed for want of disks, rather than through damage alone.
pub fn lacks_disks(status: &Status) -> bool {
    let absent = status.data_disks().filter(|disk| !is_present(disk)).count();
    let is_too_many = absent > status.tolerance || status.metadata_copies == 0;
    status.state == PoolState::Failed && (!has_damage(status) || is_too_many)
}

/// What is beyond repair, as lines of text.
pub fn describe_damage(report: &Report) -> String {
    let status = &report.status;
    // Until they are traced, all clones count as one file, and so do all compressed files.
    let is_partial = status.lacks_key || report.damaged_files.partial || status.has_unlisted_damage;
    let at_least = if is_partial { "at least " } else { "" };
    let files = format!("{at_least}{}", count(status.damaged_inodes.len(), "file"));
    let mut lines = vec![if status.damaged_metadata {
        format!("Damaged beyond repair: some metadata, and {files}.")
    } else if lacks_disks(status) || is_partial {
        format!("Damaged beyond repair: {files}.")
    } else {
        format!("Damaged beyond repair: {files}. Everything else is readable.")
    }];
    lines.extend(report.damaged_files.paths.iter().map(|path| format!("  {path}")));
    if status.lacks_key {
        lines.push("  (to see their names, give --key-file or mount the pool)".into());
    } else if is_partial {
        lines.push("  (this list is not complete)".into());
    }
    lines.join("\n")
}

/// What the user should know of where a disk lies.
pub fn warning(disk: &DiskStatus) -> Option<String> {
    disk.warning.as_ref().map(|warning| format!("{} {warning}", disk.path))
}
