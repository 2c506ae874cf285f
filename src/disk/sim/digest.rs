//! A hash of all that a run does to its drives and of what it is told. A change that is meant to
//! alter no behaviour must leave it the same for every seed.

use std::cell::Cell;
use std::fmt::Debug;

use twox_hash::XxHash3_64;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Digest {
    pub hash: u64,
    /// Kept apart, since a change may well read less.
    pub reads: u64,
}

thread_local! {
    static RUNNING: Cell<Option<Digest>> = const { Cell::new(None) };
}

impl Digest {
    /// Covers every machine that `run` uses on this thread.
    pub fn of<T>(run: impl FnOnce() -> T) -> (T, Digest) {
        RUNNING.set(Some(Digest::default()));
        let value = run();
        (value, RUNNING.take().unwrap_or_default())
    }

    pub fn note(event: impl Debug) {
        if RUNNING.get().is_some() {
            Digest::note_bytes(format!("{event:?}").as_bytes());
        }
    }

    pub fn note_bytes(bytes: &[u8]) {
        let next =
            |old: Digest| Digest { hash: XxHash3_64::oneshot_with_seed(old.hash, bytes), ..old };
        RUNNING.set(RUNNING.get().map(next));
    }

    pub(super) fn note_read() {
        RUNNING.set(RUNNING.get().map(|old| Digest { reads: old.reads + 1, ..old }));
    }

    /// The same however the bytes are cut into parts.
    pub(super) fn note_parts(parts: &[bytes::Bytes]) {
        if RUNNING.get().is_some() {
            Digest::note_bytes(&parts.concat());
        }
    }
}
