//! Copies a tree out of the pool.
//!
//! Every name is made anew in a directory that is held open, and no symlink is ever followed, so
//! nothing can land outside the destination. Only that one directory is open, at any depth.

use std::ffi::OsString;
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use rustix::fs::{self as sys, Mode};
use rustix::io::Errno;

use super::attributes::Node;
use super::directory::{Landmark, Place, open_directory};
use super::file::{Failure, FileCopier, Saved, Totals};
use super::links::Links;
use super::listing::{Listing, measure};
use crate::cli::shared::output::{self, say};
use crate::fs::{Attributes, Entry, Filesystem, InodeId, Kind};
use crate::text::{plain, size};

/// A directory that is being copied.
struct Level {
    original: Attributes,
    listing: Listing,
    copy: Landmark,
}

impl Level {
    fn new(original: Attributes, copy: &OwnedFd) -> io::Result<Level> {
        let listing = Listing::new(original.inode);
        Ok(Level { original, listing, copy: Landmark::of(copy.as_fd())? })
    }
}

enum Made {
    File(Saved),
    Directory(Level, OwnedFd),
}

struct Copier<'a> {
    filesystem: &'a Filesystem,
    files: FileCopier<'a>,
    /// Of the entry at hand, from the pool's root.
    path: PathBuf,
    /// Where a mount shows that root.
    origin: PathBuf,
}

/// Copies `top`, which the pool has at `names` from `root`, to the same place under `destination`.
pub fn copy(
    filesystem: &Filesystem,
    destination: &OwnedFd,
    root: InodeId,
    names: &[OsString],
    top: Attributes,
    saves_parts: bool,
) -> Result<Totals> {
    let bar = output::progress_bar("extract");
    if !bar.is_hidden() {
        bar.set_length(measure(filesystem, &top));
    }
    let links = Links::new(destination.as_fd()).context("cannot write to the destination")?;
    let files = FileCopier { filesystem, links, bar, totals: Totals::default(), saves_parts };
    let origin = filesystem.path_of_root(root);
    let mut copier = Copier { filesystem, files, path: PathBuf::from("/"), origin };

    let mut parent = destination.try_clone()?;
    let Some((name, ancestors)) = names.split_last() else {
        let (root, copy) = copier.walk(Level::new(top, &parent)?, parent)?;
        // Removing the scratch directory would change the root's times again.
        let FileCopier { links, mut totals, .. } = copier.files;
        drop(links);
        totals.shortfalls.restore(filesystem, &root.original, Node::Open(copy.as_fd()));
        return Ok(totals);
    };
    for name in ancestors {
        copier.path.push(name);
        // If this fails for any reason but that the directory exists, so does opening it.
        let _ = sys::mkdirat(&parent, name, Mode::RWXU);
        parent = open_directory(parent.as_fd(), name).with_context(|| {
            format!("cannot make a directory {} in the destination", plain(&copier.path))
        })?;
    }
    let original_parent = filesystem.resolve_from(root, &copier.path)?.inode;
    let place = Place { parent: parent.as_fd(), name, original_parent };
    if let Some((level, copy)) = copier.visit(top.inode, place)? {
        let (level, copy) = copier.walk(level, copy)?;
        copier.finish(&level, &copy);
    }
    Ok(copier.files.totals)
}

impl Copier<'_> {
    /// Copies all that is under `level` into `copy`, and hands both back unfinished.
    fn walk(&mut self, mut level: Level, mut copy: OwnedFd) -> Result<(Level, OwnedFd)> {
        let mut above = Vec::new();
        loop {
            if let Some(Entry { name, inode, .. }) = level.listing.next(self.filesystem) {
                let original_parent = level.original.inode;
                let place = Place { parent: copy.as_fd(), name: &name, original_parent };
                if let Some((below, its_copy)) = self.visit(inode, place)? {
                    above.push(std::mem::replace(&mut level, below));
                    copy = its_copy;
                }
                continue;
            }
            if level.listing.has_gaps {
                self.lose(&self.path.clone(), "some of its entries cannot be listed")?;
            }
            let Some(parent) = above.pop() else {
                return Ok((level, copy));
            };
            // Before it gets its mode, which may let nobody through.
            let parents_copy = parent.copy.climb_from(copy.as_fd()).with_context(|| {
                format!("cannot go back up from {} in the destination", plain(&self.path))
            })?;
            self.finish(&level, &copy);
            self.path.pop();
            (level, copy) = (parent, parents_copy);
        }
    }

    fn finish(&mut self, directory: &Level, copy: &OwnedFd) {
        let node = Node::Open(copy.as_fd());
        self.files.totals.shortfalls.restore(self.filesystem, &directory.original, node);
    }

    fn lose(&mut self, path: &Path, reason: impl std::fmt::Display) -> Result<()> {
        self.files.totals.lost += 1;
        self.files.bar.suspend(|| say(format!("Not saved: {} ({reason})", self.shown(path))))
    }

    fn shown(&self, path: &Path) -> String {
        plain(self.origin.iter().chain(path.iter().skip(1)).collect::<PathBuf>())
    }

    /// Copies one entry. A directory comes back, to be filled, and `path` is then its own.
    fn visit(&mut self, inode: InodeId, place: Place<'_>) -> Result<Option<(Level, OwnedFd)>> {
        let path = self.path.join(place.name);
        match self.create(inode, place, &path) {
            Ok(Made::Directory(level, copy)) => {
                self.path = path;
                return Ok(Some((level, copy)));
            }
            Ok(Made::File(saved)) => self.count(&path, saved)?,
            Err(Failure::Destination(error))
                if error.kind() == ErrorKind::AlreadyExists && self.files.totals.files == 0 =>
            {
                anyhow::bail!(
                    "the destination already has {}, and extract overwrites nothing; choose another",
                    plain(&path)
                )
            }
            // No later file would fare better.
            Err(Failure::Destination(error)) if is_lasting(&error) => {
                return Err(error)
                    .context(format!("cannot write {} to the destination", plain(&path)));
            }
            Err(failure) => self.lose(&path, failure)?,
        }
        Ok(None)
    }

    fn count(&mut self, path: &Path, saved: Saved) -> Result<()> {
        let (names, note) = match saved {
            Saved::Whole => {
                self.files.totals.files += 1;
                return Ok(());
            }
            Saved::InPart { names, lost_bytes } => (names, format!("{} lost", size(lost_bytes))),
            Saved::LinkedToPart(names) => (names, "another name of a file above".to_owned()),
        };
        self.files.totals.partial += 1;
        let line =
            format!("Saved in part: {} ({note}), as {}", self.shown(path), plain(names.copy));
        self.files.bar.suspend(|| say(line))
    }

    fn create(&mut self, inode: InodeId, place: Place<'_>, path: &Path) -> Result<Made, Failure> {
        let Place { parent, name, .. } = place;
        if Path::new(name).file_name() != Some(name) || name.as_bytes().contains(&b'/') {
            return Err(Failure::BadName);
        }
        let original = self.filesystem.attributes(inode)?;
        if original.kind != Kind::Directory {
            return self.files.copy(&original, place).map(Made::File);
        }
        match sys::mkdirat(parent, name, Mode::RWXU) {
            Err(Errno::EXIST) if path == Path::new("/lost+found") => {}
            result => result?,
        }
        let copy = open_directory(parent, name)?;
        Ok(Made::Directory(Level::new(original, &copy)?, copy))
    }
}

fn is_lasting(error: &io::Error) -> bool {
    matches!(
        Errno::from_io_error(error),
        Some(Errno::NOSPC | Errno::DQUOT | Errno::ROFS | Errno::IO)
    )
}
