//! Copies one entry that is not a directory.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;

use indicatif::ProgressBar;
use rustix::fs::{self as sys, AtFlags, FileType, Mode};
use rustix::io::Errno;

use super::attributes::{Node, Shortfalls};
use super::contents::{Contents, Piece};
use super::directory::{Place, create_new};
use super::links::{Links, Part};
use super::partial::{MarkedNames, Partial};
use crate::error::{Damage, Error};
use crate::fs::{self, Attributes, Filesystem, Kind};

#[derive(Default)]
pub struct Totals {
    pub files: u64,
    pub bytes: u64,
    pub partial: u64,
    pub lost: u64,
    pub shortfalls: Shortfalls,
}

#[derive(Debug, thiserror::Error)]
pub enum Failure {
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

pub enum Saved {
    Whole,
    InPart {
        names: MarkedNames,
        lost_bytes: u64,
    },
    /// As one more name of a file that was saved in part.
    LinkedToPart(MarkedNames),
}

pub struct FileCopier<'a> {
    pub filesystem: &'a Filesystem,
    pub links: Links<'a>,
    pub bar: ProgressBar,
    pub totals: Totals,
    pub saves_parts: bool,
}

impl FileCopier<'_> {
    pub fn copy(&mut self, original: &Attributes, place: Place<'_>) -> Result<Saved, Failure> {
        if original.links == 1 {
            return self.create(original, place);
        }
        let (inode, parent) = (original.inode, place.parent);
        if self.links.link(inode, Part::Whole, parent, place.name).is_ok() {
            return Ok(Saved::Whole);
        }
        if self.saves_parts && self.links.has(inode, Part::List) {
            let names = MarkedNames::choose(self.filesystem, place);
            self.links.link(inode, Part::List, parent, &names.list)?;
            self.links.link(inode, Part::Remains, parent, &names.copy)?;
            return Ok(Saved::LinkedToPart(names));
        }
        let saved = self.create(original, place)?;
        let remember = |part, name| self.links.remember(inode, part, parent, name);
        let remembered = match &saved {
            Saved::InPart { names, .. } => remember(Part::Remains, &names.copy)
                .and_then(|()| remember(Part::List, &names.list)),
            _ => remember(Part::Whole, place.name),
        };
        self.totals.shortfalls.links += u64::from(remembered.is_err());
        Ok(saved)
    }

    fn create(&mut self, original: &Attributes, place: Place<'_>) -> Result<Saved, Failure> {
        let Place { parent, name, .. } = place;
        let special = match original.kind {
            Kind::File | Kind::Directory => return self.create_regular(original, place),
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
        Ok(Saved::Whole)
    }

    fn create_regular(
        &mut self,
        original: &Attributes,
        place: Place<'_>,
    ) -> Result<Saved, Failure> {
        let (file, mut partial) = (create_new(place.parent, place.name)?, None);
        match self.copy_data(original, &file, place, &mut partial) {
            Ok(bytes) => self.totals.bytes += bytes,
            Err(failure) => {
                // A part of a file must not pass for the whole.
                match partial {
                    Some(partial) => partial.discard(place.parent)?,
                    None => sys::unlinkat(place.parent, place.name, AtFlags::empty())?,
                }
                return Err(failure);
            }
        }
        self.totals.shortfalls.restore(self.filesystem, original, Node::Open(file.as_fd()));
        Ok(partial.map_or(Saved::Whole, |Partial { names, lost_bytes, .. }| Saved::InPart {
            names,
            lost_bytes,
        }))
    }

    /// Leaves holes as holes, and returns the bytes written.
    fn copy_data(
        &self,
        original: &Attributes,
        file: &File,
        place: Place<'_>,
        partial: &mut Option<Partial>,
    ) -> Result<u64, Failure> {
        let (damaged, mut written) = (fs::Error::Pool(Error::Damaged(Damage::Blocks)), 0);
        for piece in Contents::new(self.filesystem, original) {
            match piece {
                Piece::Data { offset, bytes } => {
                    file.write_all_at(&bytes, offset)?;
                    written += bytes.len() as u64;
                    self.bar.inc(bytes.len() as u64);
                }
                Piece::Lost(_) if !self.saves_parts => return Err(damaged.into()),
                Piece::Lost(range) => {
                    self.bar.inc(range.end - range.start);
                    match partial {
                        Some(partial) => partial.note(range)?,
                        None => {
                            partial.insert(Partial::begin(self.filesystem, place)?).note(range)?
                        }
                    }
                }
            }
        }
        match partial {
            Some(_) if written == 0 => return Err(damaged.into()),
            Some(partial) => partial.finish()?,
            None => {}
        }
        file.set_len(original.size_bytes)?;
        Ok(written)
    }
}
