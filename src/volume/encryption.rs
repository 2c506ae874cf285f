//! What an encrypted pool changes above the store and the stripes, which do the encrypting.

use twox_hash::XxHash3_64;

use super::extents::{self, Owned};
use super::{Committer, Version, Volume};
use crate::error::{Error, Result};
use crate::meta::Records;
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

    /// Anybody can write an Owner record, and a file would then be given another's blocks.
    pub(super) fn require_true_owners(
        &self,
        records: &impl Records,
        owned: &[Owned],
    ) -> Result<()> {
        for Owned { span, file, first } in owned.iter().filter(|_| self.is_encrypted()) {
            let blocks = *first..first.saturating_add(span.blocks.into());
            if !matches!(&extents::find(records, *file, blocks)?[..],
                [extent] if extent.span() == Some(*span))
            {
                return Err(Error::Damaged);
            }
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
