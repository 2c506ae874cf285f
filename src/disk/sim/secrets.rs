//! The simulated source of keys and nonces, and the check that no nonce is used twice.

use std::collections::HashSet;
use std::io;
use std::sync::Arc;

use fastrand::Rng;
use parking_lot::Mutex;
use rustix::io::Errno;

use super::SimHost;

pub(super) struct Secrets {
    /// Apart from the machine's other chance. None once it has broken.
    rng: Option<Rng>,
    /// Of every pool on this machine and on its copies. A nonce also chooses its subkey.
    nonces: Arc<Mutex<HashSet<u128>>>,
}

impl Secrets {
    pub fn new(seed: u64) -> Secrets {
        Secrets { rng: Some(Rng::with_seed(seed).fork()), nonces: Arc::default() }
    }

    pub fn fork(&mut self) -> Secrets {
        Secrets { rng: self.rng.as_mut().map(Rng::fork), nonces: self.nonces.clone() }
    }

    pub fn fill(&mut self, bytes: &mut [u8]) -> io::Result<()> {
        self.rng.as_mut().ok_or(Errno::NOSYS)?.fill(bytes);
        Ok(())
    }

    pub fn note_nonce(&self, nonce: u128) {
        assert!(self.nonces.lock().insert(nonce), "the nonce {nonce:032x} is used twice");
    }
}

impl SimHost {
    pub fn nonce_count(&self) -> u64 {
        self.shared.machine.lock().secrets.nonces.lock().len() as u64
    }

    /// Makes the source start over from a seed, or with None fail.
    pub fn reseed_secrets(&self, seed: Option<u64>) {
        self.shared.machine.lock().secrets.rng = seed.map(Rng::with_seed);
    }
}
