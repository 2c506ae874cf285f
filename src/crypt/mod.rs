//! Keys and ciphers, with no I/O. `docs/internals/ciphers.md` has the design, and `docs/internals/format.md` the bytes.

mod block;
mod cipher;
mod envelope;
mod keystrokes;
mod passphrase;
#[cfg(test)]
mod tests;

pub use self::block::{BLOCK_STAMP_BYTES, BlockStamp, Origin, Seat};
pub use self::cipher::{Cipher, Context, Decryptor, Encryptor, STAMP_BYTES};
pub use self::envelope::{Cost, MasterKey};
pub use self::passphrase::{LONGEST_KEY_FILE_BYTES, Passphrase};
use crate::error::{Error, Result};

/// Whether a pool is encrypted, and whether it was opened with its key.
pub enum Secrecy {
    Plain,
    /// Good for repair, which sees only ciphertext.
    Keyless,
    Keyed(Box<Cipher>),
}

impl Secrecy {
    pub fn is_encrypted(&self) -> bool {
        !matches!(self, Secrecy::Plain)
    }

    /// None for a pool that is not encrypted.
    pub fn cipher(&self) -> Result<Option<&Cipher>> {
        match self {
            Secrecy::Plain => Ok(None),
            Secrecy::Keyless => Err(Error::NoKey),
            Secrecy::Keyed(cipher) => Ok(Some(cipher)),
        }
    }
}
