//! Moving about the destination and making names in it, never through a symlink.

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use rustix::fs::{self as sys, Mode, OFlags};

use crate::fs::InodeId;

/// Where a copy goes.
#[derive(Clone, Copy)]
pub struct Place<'a> {
    pub parent: BorrowedFd<'a>,
    pub name: &'a OsStr,
    /// The pool's directory of which `parent` is the copy.
    pub original_parent: InodeId,
}

pub fn create_new(parent: BorrowedFd<'_>, name: &OsStr) -> io::Result<File> {
    let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
    Ok(sys::openat(parent, name, flags, Mode::RUSR | Mode::WUSR)?.into())
}

pub fn open_directory(parent: BorrowedFd<'_>, name: &OsStr) -> io::Result<OwnedFd> {
    let flags = OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    Ok(sys::openat(parent, name, flags, Mode::empty())?)
}

/// Recognises a directory that is not held open, since a deep tree has more than a process may hold.
#[derive(PartialEq)]
pub struct Landmark(u64, u64);

impl Landmark {
    pub fn of(directory: BorrowedFd<'_>) -> io::Result<Landmark> {
        let status = sys::fstat(directory)?;
        Ok(Landmark(status.st_dev, status.st_ino))
    }

    /// Opens it again from its child. Had that been moved, `..` could be anywhere.
    pub fn climb_from(&self, child: BorrowedFd<'_>) -> io::Result<OwnedFd> {
        let parent = open_directory(child, OsStr::new(".."))?;
        if Landmark::of(parent.as_fd())? != *self {
            return Err(io::Error::other("something has moved it"));
        }
        Ok(parent)
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    #[test]
    fn a_directory_that_was_moved_does_not_lead_out() {
        let scratch = tempfile::tempdir().unwrap();
        let (parent, child) = (scratch.path().join("parent"), scratch.path().join("parent/child"));
        fs::create_dir_all(&child).unwrap();
        let landmark = Landmark::of(File::open(parent).unwrap().as_fd()).unwrap();
        let opened = File::open(&child).unwrap();
        assert!(landmark.climb_from(opened.as_fd()).is_ok());
        fs::rename(child, scratch.path().join("moved")).unwrap();
        assert!(landmark.climb_from(opened.as_fd()).is_err());
    }
}
