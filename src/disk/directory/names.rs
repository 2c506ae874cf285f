//! Where a pool's files lie in a directory, and how they are reached without following links.

use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::time::{Duration, Instant};

use rustix::fs::{AtFlags, Dir, FileType, Gid, Mode, OFlags, Uid};
use rustix::fs::{fchown, fstat, mkdirat, openat, statat, unlinkat};
use rustix::io::{Errno, retry_on_intr};

use crate::disk::{BANDS_PER_FOLDER, BandId, FileId};

/// The kernel takes a lease away 45 seconds after it has asked for it, unless set otherwise.
const LONGEST_LEASE_BREAK: Duration = Duration::from_secs(60);
const LEASE_POLL: Duration = Duration::from_millis(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Folder {
    /// `bands/<number>`
    Numbered(u32),
    Bands,
    Root,
}

impl Folder {
    pub fn of(file: FileId) -> Self {
        match file {
            FileId::Band(band) => Self::Numbered(band.0 / BANDS_PER_FOLDER),
            FileId::Label(_) | FileId::Journal | FileId::Index => Self::Root,
        }
    }

    pub fn parent(&self) -> Option<Self> {
        match self {
            Self::Numbered(_) => Some(Self::Bands),
            Self::Bands => Some(Self::Root),
            Self::Root => None,
        }
    }

    fn name(self) -> String {
        match self {
            Self::Numbered(number) => number.to_string(),
            Self::Bands => "bands".into(),
            Self::Root => ".".into(),
        }
    }

    pub fn open(self, root: BorrowedFd<'_>, create: bool) -> io::Result<OwnedFd> {
        let above = match self {
            Self::Numbered(_) => Some(Self::Bands.open(root, create)?),
            Self::Bands | Self::Root => None,
        };
        let above = above.as_ref().map_or(root, AsFd::as_fd);
        let name = self.name();
        match open_in(above, &name, OFlags::DIRECTORY) {
            Err(Errno::NOENT) if create => match mkdirat(above, &name, Mode::RWXU) {
                Ok(()) | Err(Errno::EXIST) => Ok(open_in(above, &name, OFlags::DIRECTORY)?),
                Err(error) => Err(error.into()),
            },
            opened => Ok(opened?),
        }
    }

    /// The names in this folder, read as they are asked for.
    pub fn list(
        self,
        root: BorrowedFd<'_>,
    ) -> io::Result<impl Iterator<Item = io::Result<String>> + use<>> {
        let names = Dir::new(self.open(root, false)?)?
            .map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned()));
        Ok(names.filter(|name| !matches!(name.as_deref(), Ok("." | ".."))))
    }
}

pub fn file_name(file: FileId) -> String {
    match file {
        FileId::Label(copy) => format!("twillfs.label.{copy}"),
        FileId::Journal => "journal".into(),
        FileId::Index => "index".into(),
        FileId::Band(band) => band.0.to_string(),
    }
}

/// Opens a regular file. `OFlags::CREATE` also creates the folders above it.
pub fn open_file(root: BorrowedFd<'_>, file: FileId, flags: OFlags) -> io::Result<OwnedFd> {
    let folder = Folder::of(file).open(root, flags.contains(OFlags::CREATE))?;
    // Without NONBLOCK a pipe left in the file's place would hang the open.
    let flags = flags | OFlags::NONBLOCK | OFlags::NOCTTY;
    let name = file_name(file);
    let started = Instant::now();
    let opened = loop {
        match open_in(folder.as_fd(), &name, flags) {
            // A file server has lent the file to a client, and is now asking for it back.
            Err(Errno::WOULDBLOCK) if started.elapsed() < LONGEST_LEASE_BREAK => {
                std::thread::sleep(LEASE_POLL);
            }
            opened => break opened?,
        }
    };
    if FileType::from_raw_mode(fstat(&opened)?.st_mode) != FileType::RegularFile {
        return Err(io::Error::other(format!("{name} is not a regular file")));
    }
    Ok(opened)
}

pub fn open_in(folder: BorrowedFd<'_>, name: &str, flags: OFlags) -> Result<OwnedFd, Errno> {
    let flags = flags | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    let open = |flags| retry_on_intr(|| openat(folder, name, flags, Mode::RUSR | Mode::WUSR));
    match open(flags | OFlags::NOATIME) {
        // Only a file's owner may leave its access time alone.
        Err(Errno::PERM) => open(flags),
        opened => opened,
    }
}

/// The label's owner, if this is root and that is somebody else.
pub fn other_owner(root: BorrowedFd<'_>) -> Option<(Uid, Gid)> {
    let label = |copy| statat(root, file_name(FileId::Label(copy)), AtFlags::SYMLINK_NOFOLLOW);
    let label = label(0).or_else(|_| label(1)).ok()?;
    let owner = (Uid::from_raw(label.st_uid), Gid::from_raw(label.st_gid));
    (rustix::process::geteuid().is_root() && !owner.0.is_root()).then_some(owner)
}

/// Gives away a file that was just made, and the folders made for it.
pub fn hand_over(
    root: BorrowedFd<'_>,
    id: FileId,
    file: BorrowedFd<'_>,
    (user, group): (Uid, Gid),
) -> io::Result<()> {
    let status = fstat(file)?;
    if (status.st_size, status.st_nlink, status.st_uid) != (0, 1, 0) {
        return Ok(());
    }
    let folders = std::iter::successors(Some(Folder::of(id)), Folder::parent);
    for folder in folders.filter(|folder| *folder != Folder::Root) {
        fchown(folder.open(root, false)?, Some(user), Some(group))?;
    }
    Ok(fchown(file, Some(user), Some(group))?)
}

/// Leaves a disk fit for another pool. A folder that holds anything stays.
pub fn remove_empty_folders(root: BorrowedFd<'_>) {
    if let (Ok(bands), Ok(names)) = (Folder::Bands.open(root, false), Folder::Bands.list(root)) {
        for name in names.flatten() {
            let _ = unlinkat(&bands, name, AtFlags::REMOVEDIR);
        }
        let _ = unlinkat(root, Folder::Bands.name(), AtFlags::REMOVEDIR);
    }
}

pub fn bands(root: BorrowedFd<'_>, folder: u32) -> io::Result<Vec<BandId>> {
    let names = match Folder::Numbered(folder).list(root) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
        names => names?,
    };
    let mut bands = Vec::new();
    for name in names {
        let name = name?;
        let number = name.parse::<u32>().ok();
        let ours = number.filter(|n| n / BANDS_PER_FOLDER == folder && n.to_string() == name);
        bands.extend(ours.map(BandId));
    }
    bands.sort_unstable();
    Ok(bands)
}

pub fn length(root: BorrowedFd<'_>, file: FileId) -> io::Result<Option<u64>> {
    let (name, flags) = (file_name(file), AtFlags::SYMLINK_NOFOLLOW);
    let look = |folder: BorrowedFd<'_>| Ok(statat(folder, name, flags)?.st_size as u64);
    let found: io::Result<u64> = match Folder::of(file) {
        Folder::Root => look(root),
        folder => (folder.open(root, false)).and_then(|at| look(at.as_fd())),
    };
    match found {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}
