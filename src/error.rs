//! Why a pool could not do what was asked.

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("the pool is full; delete files or add a disk")]
    NoSpace,
    #[error("the pool is read-only; `twillfs status` says why")]
    ReadOnly,
    #[error("too many disks are gone; nothing is harmed, and the pool goes on when they return")]
    Unavailable,
    #[error("stored data is damaged beyond repair; `twillfs scrub` lists the files")]
    Damaged,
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

pub type Result<T> = std::result::Result<T, Error>;

/// Returns `Error::Refused` with a formatted message.
macro_rules! refuse {
    ($($message:tt)*) => {
        return Err($crate::error::Error::Refused(format!($($message)*)))
    };
}
pub(crate) use refuse;
