//! Why a snapshot was not sent or received.

use std::io;

use crate::error::Error as PoolError;
use crate::fs;

/// Names in these are plain text.
#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error(transparent)]
    Pool(#[from] fs::Error),
    #[error("the connection failed: {0}")]
    Connection(io::Error),
    #[error("{path} cannot be read ({cause}), and no snapshot is sent with a part missing")]
    Unreadable { path: String, file: fs::InodeId, cause: fs::Error },
    #[error("the input is not a stream from `twillfs send`")]
    Foreign,
    #[error("the stream has version {0}, which needs a newer twillfs on this side")]
    Newer(u32),
    #[error("the stream ends too soon; send it again")]
    Cut,
    #[error("the stream is damaged; send it again")]
    Damaged,
    #[error("the stream has {0}, which no sound pool sends; distrust its source")]
    Unsound(&'static str),
    #[error(
        "this pool lacks the snapshot {0}, on which the stream builds; receive that first, or use \
         `twillfs replicate`"
    )]
    LacksBase(String),
    #[error("this pool has that snapshot already, as {0}")]
    Known(String),
    #[error(
        "this pool's files have changed since the snapshot {0}, on which the stream builds; \
         --rollback keeps them in a snapshot and then receives it"
    )]
    Written(String),
    #[error(
        "this pool has files, and the stream builds on none of its snapshots; use an empty pool, \
         or --rollback, which keeps the files in a snapshot and then receives it"
    )]
    NotEmpty,
    #[error("the stream continues a transfer that this pool does not hold; replicate again")]
    NotResumable,
    #[error("a file of this pool is open for reading and writing; close it, and try again")]
    OpenForWriting,
    #[error(
        "a file of this pool is still open, and the snapshot has another with its inode number; \
         close it, or mount the pool again"
    )]
    NumberInUse,
    #[error("part of what had come was lost on this pool's disks; send it again")]
    Spoiled,
    #[error("{0}")]
    Refused(String),
    #[error(
        "the snapshot is whole, but not yet in place ({0}); the pool takes no changes until the \
         next mount, receive or replicate has finished that"
    )]
    Unfinished(fs::Error),
}

pub type Result<T> = std::result::Result<T, Failure>;

impl From<PoolError> for Failure {
    fn from(error: PoolError) -> Failure {
        Failure::Pool(error.into())
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Failure {
        match error.kind() {
            io::ErrorKind::UnexpectedEof => Failure::Cut,
            _ => Failure::Connection(error),
        }
    }
}

pub fn require(is_sound: bool, otherwise: &'static str) -> Result<()> {
    if is_sound { Ok(()) } else { Err(Failure::Unsound(otherwise)) }
}
