//! Data blocks, which decrypt only at their address, and tell which file they were written for.

use serde::{Deserialize, Serialize};

use super::{Cipher, Context, Decryptor, Encryptor, STAMP_BYTES};
use crate::disk::field;
use crate::error::Result;

pub const BLOCK_STAMP_BYTES: usize = STAMP_BYTES + 8;

/// A stamp, then the block's binding. With that at hand, repair can authenticate a block without
/// knowing whose it is.
pub type BlockStamp = [u8; BLOCK_STAMP_BYTES];

/// A band and a block in it.
pub type Seat = (u32, u32);

/// Which block of which file something was written as. It stays when the block changes its owner.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Origin {
    pub file: u64,
    pub block: u64,
}

impl Origin {
    pub fn plus(self, blocks: u64) -> Origin {
        Origin { block: self.block + blocks, ..self }
    }

    /// This one and all that follow it.
    pub fn onwards(self) -> impl Iterator<Item = Origin> {
        (0..).map(move |blocks| self.plus(blocks))
    }
}

/// Without a stamp for blocks that count as zeros, a changed checksum could turn any into zeros.
fn context((band, block): Seat, binding: u64, message: &[u8]) -> Context {
    if message.is_empty() {
        Context::Zeros { band, block, binding }
    } else {
        Context::Block { band, block, binding }
    }
}

fn binding_in(stamp: &BlockStamp) -> u64 {
    u64::from_le_bytes(field(stamp, STAMP_BYTES))
}

impl Cipher {
    /// Whether a block that has decrypted is the one that an extent means, and not a later or an
    /// earlier user of its address.
    pub fn is_bound(&self, seat: Seat, origin: Origin, stamp: &BlockStamp) -> bool {
        self.binding(seat, origin) == binding_in(stamp)
    }
}

impl Encryptor<'_> {
    /// An empty message stands for a block that counts as zeros.
    pub fn encrypt_block(&mut self, seat: Seat, origin: Origin, message: &mut [u8]) -> BlockStamp {
        let (binding, mut stamp) = (self.cipher().binding(seat, origin), [0; BLOCK_STAMP_BYTES]);
        let (head, tail) = stamp.split_at_mut(STAMP_BYTES);
        head.copy_from_slice(&self.encrypt(context(seat, binding, message), message));
        tail.copy_from_slice(&binding.to_le_bytes());
        stamp
    }
}

impl Decryptor<'_> {
    pub fn decrypt_block(
        &mut self,
        seat: Seat,
        message: &mut [u8],
        stamp: &BlockStamp,
    ) -> Result<()> {
        self.decrypt(context(seat, binding_in(stamp), message), message, &field(stamp, 0))
    }
}
