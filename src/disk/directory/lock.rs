//! Keeps other programs off a disk.
//!
//! The first release knows only the lock on the directory, which no network or FUSE filesystem
//! passes on. So the labels are locked too: every member has them, and nothing has to be created.

use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use rustix::fs::{self, FlockOperation, OFlags};
use rustix::io::{Errno, retry_on_intr};

use super::medium::Medium;
use super::names;
use crate::disk::FileId;

/// Past the end of any label, because SMB refuses reads and writes of a locked range.
const LOCKED_BYTE: libc::off_t = 1 << 30;

pub struct Lock {
    medium: Medium,
    exclusive: bool,
    directory: Locked,
    labels: [Option<Locked>; 2],
}

struct Locked(OwnedFd);

impl Lock {
    /// None if another program is in the way.
    pub fn take(root: BorrowedFd<'_>, medium: Medium, exclusive: bool) -> io::Result<Option<Lock>> {
        let directory = Locked(root.try_clone_to_owned()?);
        match flock(root, exclusive) {
            Err(Errno::WOULDBLOCK) => return Ok(None),
            result => result?,
        }
        let mut lock = Lock { medium, exclusive, directory, labels: [None, None] };
        Ok((0..2).all(|copy| lock.cover(copy).is_ok()).then_some(lock))
    }

    /// Extends the lock to a label, which may be new. Fails only if another program has that.
    pub fn cover(&mut self, copy: u8) -> io::Result<()> {
        let held = &mut self.labels[usize::from(copy)];
        if held.as_ref().is_some_and(|held| fs::fstat(&held.0).is_ok_and(|now| now.st_nlink > 0)) {
            return Ok(());
        }
        *held = None;
        let open = |flags| names::open_file(self.directory.0.as_fd(), FileId::Label(copy), flags);
        // A range is locked exclusively only through a descriptor that could write.
        let writable = self.exclusive.then(|| open(OFlags::RDWR).ok()).flatten();
        let range_is_exclusive = writable.is_some();
        let Some(file) = writable.or_else(|| open(OFlags::RDONLY).ok()).map(Locked) else {
            return Ok(());
        };
        // Where the disk is local, each kind of lock meets only its own kind. Elsewhere, one may be
        // turned into the other, and we would stand in our own way.
        let outcomes = [
            (self.medium != Medium::Share).then(|| flock(file.0.as_fd(), self.exclusive)),
            (self.medium != Medium::Served).then(|| lock_byte(file.0.as_fd(), range_is_exclusive)),
        ];
        // Any other error means that the filesystem has no such locks.
        if outcomes.iter().any(|outcome| matches!(outcome, Some(Err(Errno::AGAIN | Errno::ACCESS))))
        {
            return Err(io::Error::new(ErrorKind::ResourceBusy, "another program has locked it"));
        }
        *held = Some(file);
        Ok(())
    }

    /// A network filesystem keeps a deleted file, under another name, while it is open.
    pub fn uncover(&mut self, copy: u8) {
        self.labels[usize::from(copy)] = None;
    }
}

impl Drop for Locked {
    fn drop(&mut self) {
        // FUSE tells its server of a close only after the close has returned.
        let _ = fs::flock(&self.0, FlockOperation::Unlock);
    }
}

fn flock(file: BorrowedFd<'_>, exclusive: bool) -> Result<(), Errno> {
    let operation = match exclusive {
        true => FlockOperation::NonBlockingLockExclusive,
        false => FlockOperation::NonBlockingLockShared,
    };
    retry_on_intr(|| fs::flock(file, operation))
}

/// The lock belongs to this descriptor, so closing another on the same file leaves it alone.
fn lock_byte(file: BorrowedFd<'_>, exclusive: bool) -> Result<(), Errno> {
    // SAFETY: the structure holds only integers, for which zeros are valid.
    let mut range: libc::flock = unsafe { std::mem::zeroed() };
    range.l_type = if exclusive { libc::F_WRLCK } else { libc::F_RDLCK } as _;
    (range.l_start, range.l_len) = (LOCKED_BYTE, 1);
    // SAFETY: the call only reads `range`, and the borrow keeps the descriptor open.
    retry_on_intr(|| match unsafe { libc::fcntl(file.as_raw_fd(), libc::F_OFD_SETLK, &range) } {
        0 => Ok(()),
        _ => Err(Errno::from_io_error(&io::Error::last_os_error()).unwrap_or(Errno::IO)),
    })
}
