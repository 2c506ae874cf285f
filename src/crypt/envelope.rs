//! The master key, and the envelope in which a passphrase keeps it in the labels.

use argon2::{Algorithm, Argon2, Block, Params, Version};
use bytes::Bytes;
use ring::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, Tag, UnboundKey};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::Passphrase;
use crate::codec;
use crate::disk::{Host, field};
use crate::error::{Error, Result, refuse};

/// How a salt begins if no part of the passphrase was lost at a prompt. Version 0.2.0 dropped tabs
/// and replaced what was not UTF-8, so only its envelopes may be opened by a passphrase read that way.
const EXACT_MARK: &[u8] = b"verbatim";

pub struct MasterKey(Zeroizing<[u8; 32]>);

/// What each guess at a passphrase takes.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Cost {
    pub(super) memory_kib: u32,
    pub(super) passes: u32,
    pub(super) lanes: u32,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Envelope {
    pub cost: Cost,
    salt: [u8; 32],
    key: [u8; 32],
    tag: [u8; 16],
}

impl Cost {
    /// The choice of RFC 9106 for machines with little memory.
    pub const USUAL: Cost = Cost { memory_kib: 64 << 10, passes: 3, lanes: 4 };
    #[cfg(test)]
    pub const LEAST: Cost = Cost { memory_kib: 8, passes: 1, lanes: 1 };
    /// A label is read before anything can vouch for it.
    const MOST: Cost = Cost { memory_kib: 1 << 20, passes: 32, lanes: 16 };

    /// The key that wraps the master key. Each salt is used once, so its nonce can be zeros.
    fn stretch(self, passphrase: &str, salt: &[u8]) -> Result<(LessSafeKey, Nonce)> {
        let Cost { memory_kib, passes, lanes } = self;
        let most = Cost::MOST;
        if memory_kib > most.memory_kib || passes > most.passes || lanes > most.lanes {
            return Err(malformed());
        }
        let params = Params::new(memory_kib, passes, lanes, None).map_err(|_| malformed())?;
        let (mut memory, mut key) = (Zeroizing::new(Vec::new()), Zeroizing::new([0; 32]));
        if memory.try_reserve_exact(params.block_count()).is_err() {
            refuse!("checking a passphrase takes {} MiB of memory; free some", memory_kib >> 10);
        }
        memory.resize(params.block_count(), Block::default());
        Argon2::new(Algorithm::Argon2id, Version::V0x13, params)
            .hash_password_into_with_memory(passphrase.as_bytes(), salt, &mut *key, &mut memory[..])
            .map_err(|_| malformed())?;
        let key = UnboundKey::new(&AES_256_GCM, &*key).expect("the key has the cipher's length");
        Ok((LessSafeKey::new(key), Nonce::assume_unique_for_key([0; 12])))
    }
}

fn malformed() -> Error {
    let message = "the key in the pool's newest label is malformed, so the label was tampered \
                   with; try without one disk at a time";
    Error::Refused(message.to_owned())
}

pub(super) fn fill_secret(host: &dyn Host, bytes: &mut [u8]) -> Result<()> {
    host.fill_secret(bytes).map_err(|error| {
        Error::Refused(format!("the kernel gives no random numbers to encrypt with: {error}"))
    })
}

impl MasterKey {
    pub fn generate(host: &dyn Host) -> Result<MasterKey> {
        let mut key = Zeroizing::new([0; 32]);
        fill_secret(host, &mut *key).map(|()| MasterKey(key))
    }

    pub(super) fn bytes(&self) -> &[u8] {
        &*self.0
    }

    /// Makes an envelope for the labels of `pool`.
    pub fn wrap(
        &self,
        host: &dyn Host,
        pool: u64,
        passphrase: &Passphrase,
        cost: Cost,
    ) -> Result<Bytes> {
        let Some(passphrase) = passphrase.exact() else { refuse!("the passphrase is not UTF-8") };
        let mut salt = [0; 32];
        fill_secret(host, &mut salt)?;
        if !is_mangled(passphrase) {
            salt[..EXACT_MARK.len()].copy_from_slice(EXACT_MARK);
        }
        let ((wrapping, nonce), mut key) = (cost.stretch(passphrase, &salt)?, *self.0);
        let tag = wrapping
            .seal_in_place_separate_tag(nonce, Aad::from(pool.to_le_bytes()), &mut key)
            .expect("a key is not too long");
        Ok(codec::encode(&Envelope { cost, salt, key, tag: field(tag.as_ref(), 0) }))
    }

    pub fn from_envelope(envelope: &[u8], pool: u64, passphrase: &Passphrase) -> Result<MasterKey> {
        Ok(MasterKey::open(envelope, pool, passphrase)?.0)
    }

    /// Also tells whether part of the passphrase was lost when it was chosen, so that others fit too.
    pub fn open(envelope: &[u8], pool: u64, passphrase: &Passphrase) -> Result<(MasterKey, bool)> {
        let Envelope { cost, salt, key, tag } = codec::decode(envelope).map_err(|_| malformed())?;
        let lossy = passphrase.lossy().filter(|_| !salt.starts_with(EXACT_MARK));
        for text in passphrase.exact().into_iter().chain(lossy) {
            let ((wrapping, nonce), mut key) = (cost.stretch(text, &salt)?, Zeroizing::new(key));
            let (context, tag) = (Aad::from(pool.to_le_bytes()), Tag::from(tag));
            if wrapping.open_in_place_separate_tag(nonce, context, tag, &mut *key, 0..).is_ok() {
                return Ok((MasterKey(key), Some(text) == lossy || is_mangled(text)));
            }
        }
        if passphrase.exact().is_none() {
            refuse!("wrong passphrase, and what was typed is not UTF-8; nothing was changed");
        }
        refuse!("wrong passphrase; nothing was changed")
    }
}

fn is_mangled(passphrase: &str) -> bool {
    passphrase.contains(char::REPLACEMENT_CHARACTER)
}
