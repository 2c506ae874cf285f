//! Encrypting records as they enter the store, and decrypting them as they leave it.

use bytes::Bytes;

use super::node::Node;
use super::{Changes, Key, Store, Table};
use crate::crypt::{Cipher, Context, Decryptor, STAMP_BYTES, Secrecy};
use crate::error::{Damage, Error, Result};

impl Table {
    /// What repair needs without the key, and tells nothing of a file. So a new table is encrypted.
    /// The blocks in Logged and Deferred are ciphertext already.
    fn stays_plain(self) -> bool {
        use Table::*;
        self <= Owner || matches!(self, Recheck | Deferred | Changed)
    }
}

fn context(key: Key) -> Context {
    Context::Record { table: key.table as u32, major: key.major, minor: key.minor }
}

fn decrypt(decryptor: &mut Decryptor<'_>, key: Key, stored: &[u8]) -> Result<Bytes> {
    let (ciphertext, stamp) = stored.split_last_chunk().ok_or(Error::Damaged(Damage::Forgery))?;
    let mut value = ciphertext.to_vec();
    decryptor.decrypt(context(key), &mut value, stamp).inspect_err(|_| {
        log::error!("the record {key:?} was tampered with: it fails its authentication");
    })?;
    Ok(value.into())
}

impl Store {
    pub fn unlock(&mut self, cipher: Cipher) {
        self.secrecy = Secrecy::Keyed(cipher.into());
    }

    pub fn secrecy(&self) -> &Secrecy {
        &self.secrecy
    }

    /// How much longer a table's values are in the store than its callers see them.
    pub fn stamp_bytes(&self, table: Table) -> u64 {
        if self.secrecy.is_encrypted() && !table.stays_plain() { STAMP_BYTES as u64 } else { 0 }
    }

    fn cipher_for(&self, table: Table) -> Result<Option<&Cipher>> {
        if table.stays_plain() { Ok(None) } else { self.secrecy.cipher() }
    }

    pub(super) fn encrypt(&self, mut changes: Changes) -> Result<Changes> {
        if !self.secrecy.is_encrypted() {
            return Ok(changes);
        }
        let mut batch = None;
        for (&key, value) in &mut changes {
            let (Some(cipher), Some(value)) = (self.cipher_for(key.table)?, value) else {
                continue;
            };
            let encryptor = match &mut batch {
                Some(encryptor) => encryptor,
                None => batch.insert(cipher.encryptor()?),
            };
            let mut stored = Vec::with_capacity(value.len() + STAMP_BYTES);
            stored.extend_from_slice(value);
            let stamp = encryptor.encrypt(context(key), &mut stored);
            stored.extend(stamp);
            *value = stored.into();
        }
        Ok(changes)
    }

    pub(super) fn decrypt_one(&self, key: Key, stored: Bytes) -> Result<Bytes> {
        match self.cipher_for(key.table)? {
            Some(cipher) => decrypt(&mut cipher.decryptor(), key, &stored),
            None => Ok(stored),
        }
    }

    /// Whether these are the bytes of a leaf with a record that fails. Without the key, none does.
    pub(super) fn has_forged_record(&self, bytes: &Bytes) -> bool {
        let Ok(Some(cipher)) = self.secrecy.cipher() else { return false };
        let Ok(leaf @ Node { height: 0, .. }) = Node::decode(bytes) else { return false };
        let (mut decryptor, records) =
            (cipher.decryptor(), (0..leaf.len()).map(|at| leaf.entry(at)));
        let mut sealed = records.filter(|(key, _)| !key.table.stays_plain());
        sealed.any(|(key, stored)| decrypt(&mut decryptor, key, &stored).is_err())
    }

    /// For records of one table.
    pub(super) fn decrypt_all(&self, mut found: Vec<(Key, Bytes)>) -> Result<Vec<(Key, Bytes)>> {
        if let Some((first, _)) = found.first()
            && let Some(cipher) = self.cipher_for(first.table)?
        {
            let mut decryptor = cipher.decryptor();
            for (key, value) in &mut found {
                *value = decrypt(&mut decryptor, *key, value)?;
            }
        }
        Ok(found)
    }
}
