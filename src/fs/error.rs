//! Why a filesystem operation failed, and the one mapping from that to errno.

use crate::error::Error as PoolError;

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Pool(#[from] PoolError),
    #[error("no such file or directory")]
    NotFound,
    #[error("the name is taken")]
    Exists,
    #[error("not a directory")]
    NotDirectory,
    #[error("is a directory")]
    IsDirectory,
    #[error("the directory is not empty")]
    NotEmpty,
    #[error("the name is too long")]
    NameTooLong,
    #[error("a snapshot's file cannot have a name outside it")]
    CrossDevice,
    #[error("too many links")]
    TooManyLinks,
    #[error("the file would be too large")]
    FileTooLarge,
    #[error("invalid argument")]
    Invalid,
    #[error("operation not permitted")]
    NotPermitted,
    #[error("no such extended attribute")]
    NoAttribute,
    #[error("the extended attribute is too large")]
    ValueTooLarge,
    #[error("operation not supported")]
    Unsupported,
    #[error("the offset is past the end of the file")]
    PastEnd,
    #[error("the file no longer exists")]
    Stale,
}

pub type Result<T> = std::result::Result<T, Error>;

impl Error {
    pub fn errno(&self) -> i32 {
        match self {
            Error::Pool(PoolError::NoSpace) => libc::ENOSPC,
            Error::Pool(PoolError::ReadOnly) => libc::EROFS,
            Error::Pool(PoolError::SnapshotGone) => libc::ESTALE,
            Error::Pool(_) => libc::EIO,
            Error::NotFound => libc::ENOENT,
            Error::Exists => libc::EEXIST,
            Error::NotDirectory => libc::ENOTDIR,
            Error::IsDirectory => libc::EISDIR,
            Error::NotEmpty => libc::ENOTEMPTY,
            Error::NameTooLong => libc::ENAMETOOLONG,
            Error::CrossDevice => libc::EXDEV,
            Error::TooManyLinks => libc::EMLINK,
            Error::FileTooLarge => libc::EFBIG,
            Error::Invalid => libc::EINVAL,
            Error::NotPermitted => libc::EPERM,
            Error::NoAttribute => libc::ENODATA,
            Error::ValueTooLarge => libc::E2BIG,
            Error::Unsupported => libc::EOPNOTSUPP,
            Error::PastEnd => libc::ENXIO,
            Error::Stale => libc::ESTALE,
        }
    }
}
