//! Why a pool could not do what was asked.

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("the pool is full; delete files or add a disk")]
    NoSpace,
    #[error("the pool is read-only; `twillfs status` says why")]
    ReadOnly,
    #[error("too many disks are gone; nothing is harmed, and the pool goes on when they return")]
    Unavailable,
    #[error("{0}")]
    Damaged(Damage),
    #[error("the pool is already mounted or in use by another twillfs command; unmount it first")]
    Busy,
    #[error("the snapshot was deleted; `twillfs snapshot list` shows those that are left")]
    SnapshotGone,
    #[error("the pool is encrypted, and this needs its passphrase")]
    NoKey,
    /// Too few disks were found to open the pool. It says which are missing, and the remedy.
    #[error("too many disks are missing: {0}")]
    LacksDisks(String),
    /// A message for the user, with the cause and the remedy.
    #[error("{0}")]
    Refused(String),
}

/// What is known to be wrong with what the pool has stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Damage {
    #[error("stored data is damaged beyond repair; `twillfs scrub` lists the files")]
    Blocks,
    #[error("part of the index has no good copy on the disks present; bring back any absent disk")]
    Index,
    #[error("a block or a record fails its authentication, so the disks were tampered with")]
    Forgery,
    /// Every checksum was right, so nothing is known against any disk.
    #[error(
        "the pool's records are inconsistent: {0}; no checksum failed, so please report this as a \
         fault in twillfs"
    )]
    Inconsistent(&'static str),
}

impl Error {
    pub const fn inconsistent(what: &'static str) -> Error {
        Error::Damaged(Damage::Inconsistent(what))
    }

    /// For an error from reading records: whether some of them are gone.
    pub fn is_lost_metadata(&self) -> bool {
        matches!(self, Error::Damaged(Damage::Index | Damage::Forgery))
    }
}

pub type Result<T> = std::result::Result<T, Error>;

/// Returns `Error::Refused` with a formatted message.
macro_rules! refuse {
    ($($message:tt)*) => {
        return Err($crate::error::Error::Refused(format!($($message)*)))
    };
}
pub(crate) use refuse;
