//! Finds the first copy of a file with several names.
//!
//! Each such file gets one more name, its inode number, in a private directory that goes at the
//! end. That takes no memory, and no path that could be too long or lead through a symlink.

use std::ffi::OsStr;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use rustix::fs::{AtFlags, Dir, Mode, linkat, mkdirat, statat, unlinkat};

use super::directory::open_directory;
use crate::cli::shared::output;
use crate::fs::InodeId;

/// What was made of a file: a whole copy, or what is left and the list of what is not.
#[derive(Clone, Copy)]
pub enum Part {
    Whole,
    Remains,
    List,
}

impl Part {
    fn name(self, inode: InodeId) -> String {
        format!("{inode}.{}", self as u8)
    }
}

pub struct Links<'a> {
    destination: BorrowedFd<'a>,
    name: String,
    directory: OwnedFd,
}

impl<'a> Links<'a> {
    pub fn new(destination: BorrowedFd<'a>) -> io::Result<Links<'a>> {
        let name = format!(".twillfs-links-{:016x}", fastrand::u64(..));
        mkdirat(destination, &name, Mode::RWXU)?;
        let directory = open_directory(destination, OsStr::new(&name))?;
        Ok(Links { destination, name, directory })
    }

    pub fn has(&self, inode: InodeId, part: Part) -> bool {
        statat(&self.directory, part.name(inode), AtFlags::SYMLINK_NOFOLLOW).is_ok()
    }

    /// Makes `name` another link to the earlier copy of `inode`. `NotFound` if there is none.
    pub fn link(
        &self,
        inode: InodeId,
        part: Part,
        parent: BorrowedFd<'_>,
        name: &OsStr,
    ) -> io::Result<()> {
        Ok(linkat(&self.directory, part.name(inode), parent, name, AtFlags::empty())?)
    }

    pub fn remember(
        &self,
        inode: InodeId,
        part: Part,
        parent: BorrowedFd<'_>,
        name: &OsStr,
    ) -> io::Result<()> {
        Ok(linkat(parent, name, &self.directory, part.name(inode), AtFlags::empty())?)
    }

    fn remove(&self) -> io::Result<()> {
        for entry in Dir::read_from(&self.directory)? {
            let entry = entry?;
            if !entry.file_name().to_bytes().starts_with(b".") {
                unlinkat(self.directory.as_fd(), entry.file_name(), AtFlags::empty())?;
            }
        }
        Ok(unlinkat(self.destination, &self.name, AtFlags::REMOVEDIR)?)
    }
}

impl Drop for Links<'_> {
    fn drop(&mut self) {
        if let Err(error) = self.remove() {
            output::warn(format!("cannot delete the scratch directory {}: {error}", self.name));
        }
    }
}
