//! Keeps other machines off a disk whose filesystem passes on no locks.
//!
//! A writer makes an empty file whose name says who it is, and then looks for any other. Of two
//! that start together, at least one sees the other. No name is used twice, so clearing away a dead
//! claim can never remove a live one.

mod holder;

use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixDatagram;

use rustix::fs::{AtFlags, OFlags, unlinkat};
use rustix::io::Errno;

use self::holder::Holder;
pub use self::holder::Rival;
use super::names::{Folder, open_in};

/// Our claim on one disk, which is withdrawn when it is dropped.
#[derive(Default)]
pub struct Claim {
    is_settled: bool,
    has_warned: bool,
    file: Option<ClaimFile>,
}

struct ClaimFile {
    root: OwnedFd,
    name: String,
    sign_of_life: Option<UnixDatagram>,
}

impl Claim {
    /// Fails with `ResourceBusy` if there is a rival. Returns whether this call made the file.
    ///
    /// Where locks are passed on, none `is_needed`, but that of a rival still counts.
    pub fn stake(&mut self, root: BorrowedFd<'_>, is_needed: bool) -> io::Result<bool> {
        if self.is_settled {
            return Ok(false);
        }
        let made = is_needed.then(|| ClaimFile::create(root)).transpose();
        let own = made.as_ref().ok().and_then(|file| Some(file.as_ref()?.name.as_str()));
        for (name, holder) in others(root, own)? {
            match holder.rival() {
                Some(rival) => return Err(io::Error::new(ErrorKind::ResourceBusy, rival)),
                None => drop(unlinkat(root, name, AtFlags::empty())),
            }
        }
        match made {
            Ok(file) => (self.file, self.is_settled) = (file, true),
            // A full disk must still mount. The next write tries again.
            Err(error) if !std::mem::replace(&mut self.has_warned, true) => {
                log::warn!("cannot claim a disk, so another machine could mount it: {error}");
            }
            Err(_) => {}
        }
        Ok(self.file.is_some())
    }
}

/// Whoever else may be writing the disk. Changes nothing.
pub fn rival(root: BorrowedFd<'_>) -> io::Result<Option<Rival>> {
    Ok(others(root, None)?.iter().find_map(|(_, holder)| holder.rival()))
}

pub fn is_claim(name: &str) -> bool {
    Holder::parse(name).is_some()
}

/// Takes the type and the options from a line of the mount table.
pub fn is_needed_on(kind: &str, options: &str) -> bool {
    const LOCAL_LOCKS: [&str; 4] = ["nolock", "local_lock=all", "local_lock=posix", "nobrl"];
    match kind {
        "nfs" | "nfs4" | "cifs" | "smb3" => options.split(',').any(|it| LOCAL_LOCKS.contains(&it)),
        // Nothing tells whether these pass locks on. `fuseblk` is on a device of this machine.
        "fuse" | "9p" | "virtiofs" | "vboxsf" => true,
        _ => kind.starts_with("fuse."),
    }
}

fn others(root: BorrowedFd<'_>, own: Option<&str>) -> io::Result<Vec<(String, Holder)>> {
    let mut claims = Vec::new();
    for name in Folder::Root.list(root)? {
        let name = name?;
        // A listing may come from a cache, but an open goes to the server.
        if let Some(holder) = Holder::parse(&name).filter(|_| Some(&*name) != own)
            && open_in(root, &name, OFlags::NONBLOCK).err() != Some(Errno::NOENT)
        {
            claims.push((name, holder));
        }
    }
    Ok(claims)
}

impl ClaimFile {
    fn create(root: BorrowedFd<'_>) -> io::Result<ClaimFile> {
        let (holder, sign_of_life) = Holder::new()?;
        let (root, name) = (root.try_clone_to_owned()?, holder.file_name());
        let file = ClaimFile { root, name, sign_of_life: Some(sign_of_life) };
        open_in(file.root.as_fd(), &file.name, OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL)?;
        Ok(file)
    }
}

impl Drop for ClaimFile {
    fn drop(&mut self) {
        // First, so that this machine knows the claim for dead even if its server hangs.
        self.sign_of_life = None;
        let _ = unlinkat(&self.root, &self.name, AtFlags::empty());
    }
}

#[cfg(test)]
mod tests {
    use super::is_needed_on;

    #[test]
    fn only_mounts_that_may_keep_locks_to_themselves_need_a_claim() {
        for (kind, options, is_needed) in [
            ("fuse.sshfs", "rw", true),
            ("fuse", "rw", true),
            ("nfs", "rw,nolock,local_lock=all", true),
            ("nfs4", "rw,local_lock=posix", true),
            ("cifs", "rw,nobrl", true),
            ("nfs4", "rw,local_lock=none", false),
            ("cifs", "rw", false),
            ("fuseblk", "rw", false),
            ("ext4", "rw", false),
        ] {
            assert_eq!(is_needed_on(kind, options), is_needed, "{kind} {options}");
        }
    }
}
