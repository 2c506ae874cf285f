//! Directories that are not members: checking that one is fit, labelling it, and wiping it.

use std::io;
use std::path::Path;

use super::claim::require_unclaimed;
use crate::disk::label::{Found, Identity, LABEL_FILES, Label, Roster};
use crate::disk::{Candidate, Drive, FileId, Lane};
use crate::error::{Error, Result, refuse};
use crate::text::{plain, size};

/// Below this, the journal and the reserves would leave nothing for data.
pub const SMALLEST_DISK_BYTES: u64 = 2 << 20;

pub fn shared_device_warning(paths: &[String]) -> String {
    format!(
        "{} share a device, so one failure loses them all; give each a disk of its own",
        paths.join(", ")
    )
}

pub fn opened(path: &Path, probed: io::Result<Candidate>) -> Result<Candidate> {
    probed.map_err(|error| {
        Error::Refused(format!(
            "cannot use {}: {error}; check that the disk is mounted there",
            plain(path)
        ))
    })
}

pub fn require_empty(candidate: Candidate) -> Result<Candidate> {
    let path = plain(&candidate.path);
    if candidate.found != Found::Nothing {
        refuse!("{path} already belongs to a twillfs pool; give an empty directory");
    }
    if !candidate.is_empty {
        refuse!("{path} is not empty; give a directory that holds nothing but lost+found");
    }
    require_unclaimed(&candidate)?;
    if !candidate.locked {
        refuse!(
            "{path} is in use by another twillfs command, or given twice; give another directory"
        );
    }
    Ok(candidate)
}

pub fn require_room(path: &Path, available_bytes: u64, needed_bytes: u64) -> Result<()> {
    if available_bytes < needed_bytes {
        let (path, available, needed) = (plain(path), size(available_bytes), size(needed_bytes));
        refuse!(
            "{path} has {available} free and needs {needed}; free some space or use a larger disk"
        );
    }
    Ok(())
}

/// The one write that needs no label to be there already.
pub fn write_first_label(drive: &Drive, identity: &Identity, roster: &Roster) -> Result<()> {
    let label = Label { serial: identity.serial, roster: roster.clone() };
    drive.submit(Lane::Write, move |disk| label.write(disk)).wait().map_err(|error| {
        let path = plain(identity.path());
        Error::Refused(format!(
            "cannot write to {path}: {error}; check its permissions and its disk"
        ))
    })
}

/// Deletes the pool's last files from a disk that is not, or no longer, a member.
pub fn erase(drive: &Drive) {
    let erased = drive.submit(Lane::Write, |disk| {
        let mut files = [FileId::Journal, FileId::Index].into_iter().chain(LABEL_FILES);
        files.try_for_each(|file| disk.remove(file))?;
        disk.flush()
    });
    if let Err(error) = erased.wait() {
        log::warn!("could not delete the pool's files from a disk that is not a member: {error}");
    }
}
