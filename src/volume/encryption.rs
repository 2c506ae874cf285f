//! What an encrypted pool changes above the store and the stripes, which do the encrypting.

use twox_hash::XxHash3_64;

use super::extents::{self, Owned};
use super::{Committer, DataChange, Version, Volume};
use crate::crypt::Origin;
use crate::error::{Damage, Error, Result};
use crate::stripe::Load;

impl Volume {
    /// Whether the pool is encrypted and was opened without its key. It can then only be repaired.
    pub fn lacks_key(&self) -> bool {
        self.require_key().is_err()
    }

    pub fn require_key(&self) -> Result<()> {
        self.store.secrecy().cipher().map(drop)
    }

    /// For one of a file's entries or attributes. It is the same in every snapshot.
    pub fn hash_name(&self, file: u64, name: &[u8]) -> u64 {
        match self.store.secrecy().cipher() {
            Ok(Some(cipher)) => {
                cipher.hash_name(Version::of(file).map_or(file, |version| version.file), name)
            }
            // Without the key, no record can be read or written under this hash.
            Ok(None) | Err(_) => XxHash3_64::oneshot_with_seed(self.salt, name),
        }
    }

    /// Asks the extent. Anybody can write an Owner record, so one that the extent belies is damage.
    pub(super) fn origin_of(&self, &Owned { span, file, first }: &Owned) -> Result<Origin> {
        if !self.is_encrypted() {
            return Ok(Origin::default());
        }
        let blocks = first..first.saturating_add(span.blocks.into());
        match &extents::find(&*self.store, file, blocks)?[..] {
            [extent] if extent.span() == Some(span) => Ok(extent.origin()),
            _ => Err(Error::Damaged(Damage::Forgery)),
        }
    }

    /// Fails if the change's commit would meet a forged extent, and so hold up all other files.
    pub(super) fn require_true_extents(&self, data: &DataChange) -> Result<()> {
        let runs = data.written().chain(data.cloned()).chain(data.punch.clone());
        for run in runs.filter(|_| self.is_encrypted()) {
            // New blocks may join the extent before them.
            let near = run.start.saturating_sub(1)..run.end.saturating_add(1);
            extents::overlapping(&*self.store, data.file, near, usize::MAX)?;
        }
        Ok(())
    }

    pub(super) fn is_encrypted(&self) -> bool {
        self.store.secrecy().is_encrypted()
    }
}

impl Committer<'_> {
    /// Returns whether parity has given back the forged blocks of any stripe that was read.
    pub(super) fn heal_forged(&self, loads: &[Load]) -> Result<bool> {
        let mut has_healed = false;
        for Load { stripe, .. } in loads.iter().filter(|load| load.is_forged) {
            has_healed |= self.heal(stripe.band.id, &[(stripe.index, true)])?.lost.is_empty();
        }
        Ok(has_healed)
    }
}
