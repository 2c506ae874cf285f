//! What is left of a damaged file: a copy under a marked name, and beside it the ranges it lacks.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::ops::Range;
use std::os::fd::BorrowedFd;
use std::os::unix::ffi::OsStrExt;

use rustix::fs::{self as sys, AtFlags};

use super::directory::{Place, create_new};
use crate::fs::Filesystem;

const COPY_SUFFIX: &str = ".twillfs-partial";
const LIST_SUFFIX: &str = ".twillfs-lost";
const LONGEST_NAME_BYTES: usize = 255;
const HEADING: &str = "# The ranges that are lost, and read as zeros: offset and length, in bytes";

pub struct MarkedNames {
    pub copy: OsString,
    pub list: OsString,
}

impl MarkedNames {
    /// Names that neither the destination has, nor the pool, whose own files may be yet to come.
    pub fn choose(filesystem: &Filesystem, place: Place<'_>) -> MarkedNames {
        let is_free = |name: &OsStr| {
            filesystem.lookup(place.original_parent, name).is_err()
                && sys::statat(place.parent, name, AtFlags::SYMLINK_NOFOLLOW).is_err()
        };
        let mut choices = (1..).map(|number| MarkedNames::numbered(place.name, number));
        choices.find(|names| is_free(&names.copy) && is_free(&names.list)).expect("they never end")
    }

    fn numbered(name: &OsStr, number: u64) -> MarkedNames {
        let number = if number == 1 { String::new() } else { format!(".{number}") };
        let most_bytes = LONGEST_NAME_BYTES - COPY_SUFFIX.len() - number.len();
        // Some filesystems refuse half a character.
        let cut = name.to_str().map_or(most_bytes, |text| text.floor_char_boundary(most_bytes));
        let stem = OsStr::from_bytes(&name.as_bytes()[..cut.min(name.len())]);
        let marked = |suffix: &str| OsString::from_iter([stem, number.as_ref(), suffix.as_ref()]);
        MarkedNames { copy: marked(COPY_SUFFIX), list: marked(LIST_SUFFIX) }
    }
}

/// A copy that has been marked. A large file can lack millions of ranges, so none is kept in memory.
pub struct Partial {
    pub names: MarkedNames,
    pub lost_bytes: u64,
    list: BufWriter<File>,
    /// The last range, which may yet grow.
    open: Range<u64>,
}

impl Partial {
    /// Marks the copy at `place`. That comes before its first gap, which must never pass for data.
    pub fn begin(filesystem: &Filesystem, place: Place<'_>) -> io::Result<Partial> {
        let (names, parent) = (MarkedNames::choose(filesystem, place), place.parent);
        let mut list = BufWriter::new(create_new(parent, &names.list)?);
        writeln!(list, "{HEADING}")?;
        // Not every filesystem can rename without replacing, so it replaces a file of our own.
        drop(create_new(parent, &names.copy)?);
        sys::renameat(parent, place.name, parent, &names.copy)?;
        Ok(Partial { names, lost_bytes: 0, list, open: 0..0 })
    }

    /// Ranges come in ascending order.
    pub fn note(&mut self, lost: Range<u64>) -> io::Result<()> {
        self.lost_bytes += lost.end - lost.start;
        if lost.start != self.open.end {
            self.write_open()?;
            self.open.start = lost.start;
        }
        self.open.end = lost.end;
        Ok(())
    }

    pub fn finish(&mut self) -> io::Result<()> {
        self.write_open()?;
        self.list.flush()
    }

    fn write_open(&mut self) -> io::Result<()> {
        if self.open.is_empty() {
            return Ok(());
        }
        writeln!(self.list, "{} {}", self.open.start, self.open.end - self.open.start)
    }

    pub fn discard(self, parent: BorrowedFd<'_>) -> io::Result<()> {
        drop(self.list);
        sys::unlinkat(parent, &self.names.copy, AtFlags::empty())?;
        Ok(sys::unlinkat(parent, &self.names.list, AtFlags::empty())?)
    }
}
