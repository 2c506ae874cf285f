//! Reading the members' labels back, for a scrub.

use super::Pool;
use crate::disk::label::{self, Found};
use crate::disk::{Fault, Lane};
use crate::error::Result;
use crate::volume::Committer;

impl Pool {
    /// Checks both labels of every disk in use. Returns how many it had to write again.
    pub fn verify_labels(&self, _: &Committer<'_>) -> Result<u64> {
        let mut repaired = 0;
        for id in self.disks.online() {
            let (Some(drive), Some(member)) = (self.disks.drive(id), self.disks.member(id)) else {
                continue;
            };
            let copies = drive.submit(Lane::Read, |disk| {
                label::LABEL_FILES.iter().for_each(|&file| disk.drop_cache(file, 0, u64::MAX));
                Ok(label::read_copies(disk))
            });
            let is_right = |found: &Found| {
                matches!(found, Found::Label(label)
                    if label.serial == member.identity.serial && label.roster.epoch >= member.label_epoch)
            };
            let wrong =
                copies.wait().into_iter().flatten().filter(|found| !is_right(found)).count() as u64;
            if wrong > 0 {
                // A changed count is itself a reason to write the labels again.
                self.disks.blame(id, Fault::Mismatch, wrong);
                repaired += wrong;
            }
        }
        self.disks.publish().map(|()| repaired)
    }
}
