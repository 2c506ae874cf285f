//! AES-256-GCM under subkeys of the master key, with nonces that depend on nothing stored.

use std::hash::Hasher;
use std::sync::Arc;

use ring::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, Tag, UnboundKey};
use ring::hkdf::{HKDF_SHA256, Prk, Salt};
use siphasher::sip::SipHasher24;
use zeroize::Zeroizing;

use super::envelope::fill_secret;
use super::{MasterKey, Origin, Seat};
use crate::disk::{Host, field};
use crate::error::{Damage, Error, Result};

pub const STAMP_BYTES: usize = 32;
/// The rest of a nonce chooses the subkey, which keeps each far below GCM's limits.
const BITS_UNDER_A_SUBKEY: u32 = 24;

/// What is kept beside a ciphertext: its nonce, then its tag.
pub type Stamp = [u8; STAMP_BYTES];

/// What a message is and where it belongs. It decrypts nowhere else.
#[derive(Clone, Copy)]
pub enum Context {
    Record {
        table: u32,
        major: u64,
        minor: u64,
    },
    Block {
        band: u32,
        block: u32,
        binding: u64,
    },
    /// A block that counts as zeros. Its message is empty.
    Zeros {
        band: u32,
        block: u32,
        binding: u64,
    },
}

pub struct Cipher {
    host: Arc<dyn Host>,
    root: Prk,
    name_key: Zeroizing<[u8; 16]>,
    binding_key: Zeroizing<[u8; 16]>,
}

/// Encrypts one batch. It is not `Clone`, since a copy would repeat its nonces.
pub struct Encryptor<'a> {
    subkeys: Subkeys<'a>,
    pub(super) next_nonce: u128,
}

pub struct Decryptor<'a>(Subkeys<'a>);

/// Keeps the last subkey, since neighbours were mostly written together.
struct Subkeys<'a> {
    cipher: &'a Cipher,
    last: Option<(u128, LessSafeKey)>,
}

impl Context {
    fn encode(self) -> Aad<[u8; 21]> {
        let (kind, table, major, minor): (u8, u32, u64, u64) = match self {
            Context::Record { table, major, minor } => (0, table, major, minor),
            Context::Block { band, block, binding } => (1, band, block.into(), binding),
            Context::Zeros { band, block, binding } => (2, band, block.into(), binding),
        };
        let mut bytes = [kind; 21];
        bytes[1..5].copy_from_slice(&table.to_le_bytes());
        bytes[5..13].copy_from_slice(&major.to_le_bytes());
        bytes[13..].copy_from_slice(&minor.to_le_bytes());
        Aad::from(bytes)
    }
}

impl Cipher {
    pub fn new(master: &MasterKey, host: Arc<dyn Host>) -> Cipher {
        let root = Salt::new(HKDF_SHA256, b"twillfs 1").extract(master.bytes());
        let hash_key = |info: &[u8]| {
            let mut derived = Zeroizing::new([0; 32]);
            (root.expand(&[info], HKDF_SHA256).and_then(|key| key.fill(&mut *derived)))
                .expect("one hash is not too long");
            Zeroizing::new(field(&*derived, 0))
        };
        let (name_key, binding_key) = (hash_key(b"names"), hash_key(b"bindings"));
        Cipher { host, root, name_key, binding_key }
    }

    /// Each batch counts up from a random nonce. So no crash, retry, fork or restored disk can bring
    /// a nonce back.
    pub fn encryptor(&self) -> Result<Encryptor<'_>> {
        let mut first = [0; 16];
        fill_secret(&*self.host, &mut first)?;
        Ok(Encryptor { subkeys: self.decryptor().0, next_nonce: u128::from_be_bytes(first) })
    }

    pub fn decryptor(&self) -> Decryptor<'_> {
        Decryptor(Subkeys { cipher: self, last: None })
    }

    pub fn hash_name(&self, inode: u64, name: &[u8]) -> u64 {
        let mut hasher = SipHasher24::new_with_key(&self.name_key);
        hasher.write(&inode.to_le_bytes());
        hasher.write(name);
        hasher.finish()
    }

    /// The address is in it, so that two origins that collide at one address do so at no other.
    pub(super) fn binding(&self, (band, block): Seat, origin: Origin) -> u64 {
        let mut hasher = SipHasher24::new_with_key(&self.binding_key);
        for number in [band.into(), block.into(), origin.file, origin.block] {
            hasher.write(&u64::to_le_bytes(number));
        }
        hasher.finish()
    }
}

impl Subkeys<'_> {
    fn for_nonce(&mut self, nonce: u128) -> (&LessSafeKey, Nonce) {
        let (number, bytes) = (nonce >> BITS_UNDER_A_SUBKEY, nonce.to_be_bytes());
        self.last.take_if(|(last, _)| *last != number);
        let (_, key) = self.last.get_or_insert_with(|| {
            let info = [b"subkey", &bytes[..16 - BITS_UNDER_A_SUBKEY as usize / 8]];
            let key = self.cipher.root.expand(&info, &AES_256_GCM).expect("a key is not too long");
            (number, LessSafeKey::new(UnboundKey::from(key)))
        });
        (key, Nonce::assume_unique_for_key(field(&bytes, 4)))
    }
}

impl Encryptor<'_> {
    pub(super) fn cipher(&self) -> &Cipher {
        self.subkeys.cipher
    }

    pub fn encrypt(&mut self, context: Context, message: &mut [u8]) -> Stamp {
        let nonce = self.next_nonce;
        self.next_nonce = nonce.wrapping_add(1);
        #[cfg(test)]
        self.subkeys.cipher.host.note_nonce(nonce);
        let (key, short_nonce) = self.subkeys.for_nonce(nonce);
        let tag = key.seal_in_place_separate_tag(short_nonce, context.encode(), message);
        let mut stamp = [0; STAMP_BYTES];
        stamp[..16].copy_from_slice(&nonce.to_be_bytes());
        stamp[16..].copy_from_slice(tag.expect("no message comes near 64 GiB").as_ref());
        stamp
    }
}

impl Decryptor<'_> {
    pub fn decrypt(&mut self, context: Context, message: &mut [u8], stamp: &Stamp) -> Result<()> {
        let (key, nonce) = self.0.for_nonce(u128::from_be_bytes(field(stamp, 0)));
        let tag = Tag::from(field::<16>(stamp, 16));
        let opened = key.open_in_place_separate_tag(nonce, context.encode(), tag, message, 0..);
        opened.map(drop).map_err(|_| Error::Damaged(Damage::Forgery))
    }
}
