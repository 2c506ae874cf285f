//! Claiming the members of a pool that is being opened, where locks do not reach other machines.

use std::collections::BTreeMap;
use std::io::ErrorKind;

use crate::disk::label::{self, Found, Label};
use crate::disk::{Candidate, DiskId, DiskSet, Lane};
use crate::error::{Error, Result, refuse};
use crate::text::plain;

pub fn require_unclaimed(candidate: &Candidate) -> Result<()> {
    match &candidate.rival {
        Some(rival) => refuse!("{} {rival}", plain(&candidate.path)),
        None => Ok(()),
    }
}

/// Claims every disk before any is written, or two mounts could each win a part of the pool.
/// `Busy` if another mount has come since `labels` were read. A disk that fails is left to its
/// first write, which claims it too.
pub fn claim_all(disks: &DiskSet, labels: BTreeMap<DiskId, Label>) -> Result<()> {
    let ask = |(id, seen): (DiskId, Label)| {
        Some(disks.drive(id)?.submit(Lane::Write, move |disk| {
            label::require(disk)?;
            match disk.claim() {
                Ok(true) => {
                    label::LABEL_FILES.iter().for_each(|&file| disk.drop_cache(file, 0, u64::MAX));
                    Ok(matches!(label::read(disk), Found::Label(now) if now != seen))
                }
                Ok(false) => Ok(false),
                Err(error) => Ok(error.kind() == ErrorKind::ResourceBusy),
            }
        }))
    };
    let tickets: Vec<_> = labels.into_iter().filter_map(ask).collect();
    let contested = tickets.into_iter().flat_map(|ticket| ticket.wait()).filter(|&it| it).count();
    if contested > 0 { Err(Error::Busy) } else { Ok(()) }
}
