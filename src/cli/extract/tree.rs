//! Copies a tree out of the pool.
//!
//! Every name is made anew in a directory that is held open, and no symlink is ever followed, so
//! nothing can land outside the destination.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use indicatif::ProgressBar;
use rustix::fs::{self as sys, AtFlags, FileType, Mode, OFlags};
use rustix::io::Errno;

use super::attributes::{Node, Shortfalls};
use super::directory::open_directory;
use super::links::Links;
use super::listing::{Listing, measure};
use crate::cli::shared::output::{self, say};
use crate::fs::{self, Attributes, Entry, Filesystem, InodeId, Kind, ROOT};
use crate::text::plain;

const CHUNK_BYTES: u64 = 1 << 20;

#[derive(Default)]
pub struct Totals {
    pub files: u64,
    pub bytes: u64,
    pub lost: u64,
    pub shortfalls: Shortfalls,
}

#[derive(Debug, thiserror::Error)]
enum Failure {
    #[error("too many of its disks are gone or damaged")]
    Source(#[from] fs::Error),
    #[error("its name is not a valid one")]
    BadName,
    #[error("{0}")]
    Destination(#[from] io::Error),
}

impl From<Errno> for Failure {
    fn from(errno: Errno) -> Failure {
        Failure::Destination(errno.into())
    }
}

/// A directory that is being copied.
struct Level {
    original: Attributes,
    copy: OwnedFd,
    path: PathBuf,
    listing: Listing,
}

struct Copier<'a> {
    filesystem: &'a Filesystem,
    links: Links<'a>,
    bar: ProgressBar,
    totals: Totals,
}

/// Copies `top`, which the pool has at `names`, to the same place under `destination`.
pub fn copy(
    filesystem: &Filesystem,
    destination: &OwnedFd,
    names: &[OsString],
    top: Attributes,
) -> Result<Totals> {
    let bar = output::progress_bar("extract");
    if !bar.is_hidden() {
        bar.set_length(measure(filesystem, &top));
    }
    let links = Links::new(destination.as_fd()).context("cannot write to the destination")?;
    let mut copier = Copier { filesystem, links, bar, totals: Totals::default() };

    let (mut parent, mut path) = (destination.try_clone()?, PathBuf::from("/"));
    let Some((last, ancestors)) = names.split_last() else {
        let listing = Listing::new(ROOT);
        let root = copier.walk(Level { original: top, copy: parent, path, listing })?;
        // Removing the scratch directory would change the root's times again.
        let Copier { links, mut totals, .. } = copier;
        drop(links);
        totals.shortfalls.restore(filesystem, &root.original, Node::Open(root.copy.as_fd()));
        return Ok(totals);
    };
    for name in ancestors {
        path.push(name);
        // If this fails for any reason but that the directory exists, so does opening it.
        let _ = sys::mkdirat(&parent, name, Mode::RWXU);
        parent = open_directory(parent.as_fd(), name).with_context(|| {
            format!("cannot make a directory {} in the destination", plain(&path))
        })?;
    }
    path.push(last);
    if let Some(level) = copier.visit(top.inode, parent.as_fd(), last, path)? {
        let level = copier.walk(level)?;
        copier.finish(&level);
    }
    Ok(copier.totals)
}

impl Copier<'_> {
    /// Copies all that is under `top`, and hands it back unfinished.
    fn walk(&mut self, top: Level) -> Result<Level> {
        let (mut level, mut above) = (top, Vec::new());
        loop {
            if let Some(Entry { name, inode, .. }) = level.listing.next(self.filesystem) {
                let path = level.path.join(&name);
                if let Some(below) = self.visit(inode, level.copy.as_fd(), &name, path)? {
                    above.push(std::mem::replace(&mut level, below));
                }
                continue;
            }
            if level.listing.has_gaps {
                self.lose(&level.path, "some of its entries cannot be listed")?;
            }
            let Some(parent) = above.pop() else {
                return Ok(level);
            };
            self.finish(&std::mem::replace(&mut level, parent));
        }
    }

    fn finish(&mut self, directory: &Level) {
        let node = Node::Open(directory.copy.as_fd());
        self.totals.shortfalls.restore(self.filesystem, &directory.original, node);
    }

    fn lose(&mut self, path: &Path, reason: impl std::fmt::Display) -> Result<()> {
        self.totals.lost += 1;
        self.bar.suspend(|| say(format!("Not saved: {} ({reason})", plain(path))))
    }

    /// Copies one entry. A directory comes back, to be filled.
    fn visit(
        &mut self,
        inode: InodeId,
        parent: BorrowedFd<'_>,
        name: &OsStr,
        path: PathBuf,
    ) -> Result<Option<Level>> {
        match self.create(inode, parent, name, &path) {
            Ok(level) => Ok(level),
            Err(Failure::Destination(error))
                if error.kind() == ErrorKind::AlreadyExists && self.totals.files == 0 =>
            {
                anyhow::bail!(
                    "the destination already has {}, and extract overwrites nothing; choose another",
                    plain(&path)
                )
            }
            // No later file would fare better.
            Err(Failure::Destination(error)) if is_lasting(&error) => {
                Err(error).context(format!("cannot write {} to the destination", plain(&path)))
            }
            Err(failure) => self.lose(&path, failure).map(|()| None),
        }
    }

    fn create(
        &mut self,
        inode: InodeId,
        parent: BorrowedFd<'_>,
        name: &OsStr,
        path: &Path,
    ) -> Result<Option<Level>, Failure> {
        if Path::new(name).file_name() != Some(name) || name.as_bytes().contains(&b'/') {
            return Err(Failure::BadName);
        }
        let original = self.filesystem.attributes(inode)?;
        if original.kind == Kind::Directory {
            match sys::mkdirat(parent, name, Mode::RWXU) {
                Err(Errno::EXIST) if path == Path::new("/lost+found") => {}
                result => result?,
            }
            let (copy, listing) = (open_directory(parent, name)?, Listing::new(inode));
            return Ok(Some(Level { original, copy, path: path.to_owned(), listing }));
        }
        if original.links == 1 {
            self.create_file(&original, parent, name)?;
        } else if self.links.link(inode, parent, name).is_err() {
            self.create_file(&original, parent, name)?;
            self.totals.shortfalls.links +=
                u64::from(self.links.remember(inode, parent, name).is_err());
        }
        self.totals.files += 1;
        Ok(None)
    }

    /// Anything but a directory.
    fn create_file(
        &mut self,
        original: &Attributes,
        parent: BorrowedFd<'_>,
        name: &OsStr,
    ) -> Result<(), Failure> {
        let special = match original.kind {
            Kind::File | Kind::Directory => return self.create_regular(original, parent, name),
            Kind::Symlink => None,
            Kind::Fifo => Some(FileType::Fifo),
            Kind::Socket => Some(FileType::Socket),
            Kind::CharacterDevice => Some(FileType::CharacterDevice),
            Kind::BlockDevice => Some(FileType::BlockDevice),
        };
        match special {
            None => sys::symlinkat(self.filesystem.read_link(original.inode)?, parent, name)?,
            Some(kind) => {
                let mode = Mode::from_raw_mode(original.permissions.into());
                let umask = rustix::process::umask(Mode::empty());
                let made = sys::mknodat(parent, name, kind, mode, original.device.into());
                rustix::process::umask(umask);
                made?;
            }
        }
        self.totals.shortfalls.restore(self.filesystem, original, Node::Named(parent, name));
        Ok(())
    }

    fn create_regular(
        &mut self,
        original: &Attributes,
        parent: BorrowedFd<'_>,
        name: &OsStr,
    ) -> Result<(), Failure> {
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let file = File::from(sys::openat(parent, name, flags, Mode::RUSR | Mode::WUSR)?);
        match self.copy_data(original, &file) {
            Ok(bytes) => self.totals.bytes += bytes,
            Err(failure) => {
                // A part of a file must not pass for the whole.
                sys::unlinkat(parent, name, AtFlags::empty())?;
                return Err(failure);
            }
        }
        self.totals.shortfalls.restore(self.filesystem, original, Node::Open(file.as_fd()));
        Ok(())
    }

    /// Leaves holes as holes, and returns the bytes written.
    fn copy_data(&self, original: &Attributes, file: &File) -> Result<u64, Failure> {
        let (inode, mut offset, mut written) = (original.inode, 0, 0);
        while offset < original.size_bytes {
            offset = match self.filesystem.seek_data(inode, offset) {
                Err(fs::Error::PastEnd) => break,
                result => result?,
            };
            let end = self.filesystem.seek_hole(inode, offset)?;
            for start in (offset..end).step_by(CHUNK_BYTES as usize) {
                let data =
                    self.filesystem.read(inode, start, CHUNK_BYTES.min(end - start) as usize)?;
                file.write_all_at(&data, start)?;
                self.bar.inc(data.len() as u64);
            }
            written += end - offset;
            offset = end;
        }
        file.set_len(original.size_bytes)?;
        Ok(written)
    }
}

fn is_lasting(error: &io::Error) -> bool {
    matches!(
        Errno::from_io_error(error),
        Some(Errno::NOSPC | Errno::DQUOT | Errno::ROFS | Errno::IO)
    )
}
