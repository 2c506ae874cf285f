//! The pool that a command works on: behind a running daemon, or opened by the command itself.

use std::ffi::{OsStr, OsString};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow, bail};

use super::health::warning;
use super::{output, paths};
use crate::control::{Client, Reply, Report, Request, Tell, is_half_dead};
use crate::daemon::{self, Service, Unreadable};
use crate::disk::Stopwatch;
use crate::fs::Filesystem;
use crate::fuse::{self, MountEntry};
use crate::pool::{LOSSY_PASSPHRASE, Options, Status, Unlock};
use crate::text::plain;

/// A mount is listed a moment before its daemon listens.
const LISTEN_WAIT: Duration = Duration::from_secs(2);

pub enum Target {
    Mounted { client: Client, mountpoint: PathBuf },
    Unmounted(Service),
}

/// What a command needs of a pool that it opens itself.
#[derive(Clone, Copy, PartialEq)]
pub enum Access {
    Look,
    Repair,
}

/// The pool's mount at this path, and its canonical path.
pub fn find_mount(typed: &Path) -> Result<(PathBuf, MountEntry)> {
    let mountpoint = paths::mountpoint(typed)?;
    let Some(entry) = fuse::find_mount(&mountpoint) else {
        if let Some(above) = fuse::mountpoint_above(&mountpoint) {
            bail!("{} is inside a pool; name its mountpoint, {}", plain(typed), plain(above));
        }
        bail!(
            "no pool is mounted at {}; `findmnt -t fuse.twillfs,fuseblk.twillfs` lists the \
             mountpoints",
            plain(typed)
        );
    };
    Ok((mountpoint, entry))
}

/// For a command that harms nothing: the mountpoint if `typed` is inside a pool, or else `typed`.
pub fn widen_to_pool(typed: &Path) -> Result<PathBuf> {
    let path = paths::mountpoint(typed)?;
    let Some(above) = fuse::mountpoint_above(&path).filter(|above| *above != path) else {
        return Ok(typed.to_owned());
    };
    // A slip, or a disk of another pool that is kept in this one.
    let means_something_else = |path: &Path| {
        path.symlink_metadata().is_err_and(|error| error.kind() == ErrorKind::NotFound)
            || daemon::label_path(path).exists()
    };
    let answer = paths::ask_briefly(std::slice::from_ref(&path), means_something_else)?;
    Ok(if answer == [Some(true)] { typed } else { above }.to_owned())
}

/// Ends a mount whose daemon or invalidator was killed while it waited in the kernel for that daemon
/// to answer. Until then it holds the mount, and a daemon holds the disks too.
pub fn end_half_dead_daemon(mountpoint: &Path, entry: &MountEntry) {
    let is_stuck = || {
        is_half_dead(entry.owner_uid, entry.device)
            || fuse::has_half_dead_invalidator(entry.device)
                && matches!(Client::connect(entry.owner_uid, entry.device), Ok(None))
    };
    // Not at once: it may be the last daemon that had this device number, and the next not listen yet.
    let stays_so = || {
        let started = Stopwatch::start();
        while is_stuck() {
            if started.elapsed() > LISTEN_WAIT {
                return true;
            }
            std::thread::sleep(Duration::from_millis(50));
        }
        false
    };
    if stays_so() {
        fuse::abort(mountpoint, entry);
        stays_so();
    }
}

/// The mount's daemon, or `None` if it has died.
pub fn connect(mountpoint: &Path, entry: &MountEntry) -> Result<Option<Client>> {
    let started = Stopwatch::start();
    loop {
        if let Some(client) = Client::connect(entry.owner_uid, entry.device)? {
            return Ok(Some(client));
        }
        if fuse::is_dead(mountpoint) {
            return Ok(None);
        }
        if started.elapsed() > LISTEN_WAIT {
            // The kernel tells other users nothing about a mount, not even that it is dead.
            if entry.owner_uid != rustix::process::geteuid().as_raw() {
                return Ok(None);
            }
            bail!(
                "the daemon of {} is out of reach; run this in the network namespace that the \
                 pool was mounted from",
                plain(mountpoint)
            );
        }
        std::thread::sleep(Duration::from_millis(50));
    }
}

impl Target {
    pub fn mounted(typed: &Path) -> Result<Target> {
        let (mountpoint, entry) = find_mount(typed)?;
        let Some(client) = connect(&mountpoint, &entry)? else {
            bail!(
                "the daemon of {} has died; what was synced is safe, so mount the pool again",
                plain(&mountpoint)
            );
        };
        Ok(Target::Mounted { client, mountpoint })
    }

    /// Takes a path in a mounted pool, or the directories of a pool whether it is mounted or not.
    pub fn find(typed: &[PathBuf], access: Access, unlock: Unlock) -> Result<Target> {
        if let [only] = typed
            && let mountpoint = widen_to_pool(only)?
            && find_mount(&mountpoint).is_ok()
        {
            return Target::mounted(&mountpoint);
        }
        let disks = paths::members(typed)?;
        let names: Vec<String> = disks.iter().map(plain).collect();
        if let Some(client) = Client::holding(&names).filter(|client| client.identity.mounted) {
            let mountpoint = PathBuf::from(&client.identity.mountpoint);
            return Ok(Target::Mounted { client, mountpoint });
        }
        let look = access == Access::Look;
        let options = Options { read_only: look, salvage: look, unlock, ..Options::default() };
        let pool = daemon::open_pool(&disks, &options).map_err(|error| match typed {
            // Most likely the mountpoint of a pool that is not mounted.
            [only]
                if !error.is::<Unreadable>()
                    && disks.len() == 1
                    && matches!(daemon::label_path(&disks[0]).try_exists(), Ok(false)) =>
            {
                let reason = find_mount(only).err().unwrap_or(error);
                anyhow!("{reason}. For a pool that is not mounted, give its directories")
            }
            _ => error,
        })?;
        let filesystem = Filesystem::open(pool.volume().clone()).ok().map(Arc::new);
        if look {
            if pool.has_lossy_passphrase() {
                output::warn(LOSSY_PASSPHRASE);
            }
            return Ok(Target::Unmounted(Service::still(pool, filesystem)));
        }
        pool.warnings().iter().for_each(output::warn);
        Ok(Target::Unmounted(Service::start(pool, filesystem)?))
    }

    pub fn call(&mut self, request: Request) -> Result<Reply> {
        match self {
            Target::Mounted { client, .. } => client.call(&request),
            Target::Unmounted(service) => service.handle(request, &mut |_| Ok(())),
        }
    }

    pub fn call_in_parts(&mut self, request: Request, hear: Tell<'_>) -> Result<Reply> {
        match self {
            Target::Mounted { client, .. } => client.call_in_parts(&request, hear),
            Target::Unmounted(service) => service.handle(request, hear),
        }
    }

    /// The pool's state, without a long wait for the names of damaged files.
    pub fn report(&mut self) -> Result<Report> {
        self.report_as(false)
    }

    pub fn full_report(&mut self) -> Result<Report> {
        self.report_as(true)
    }

    fn report_as(&mut self, patient: bool) -> Result<Report> {
        match self.call(Request::Status { patient })? {
            Reply::Status(report) => Ok(*report),
            _ => bail!("the daemon sent no status; is it another version of twillfs?"),
        }
    }

    /// The mountpoint as plain text.
    pub fn mountpoint(&self) -> Option<&str> {
        match self {
            Target::Mounted { client, .. } => Some(&client.identity.mountpoint),
            Target::Unmounted(_) => None,
        }
    }

    /// Resolves the id or path of a member or a spare.
    pub fn member(&mut self, typed: &OsStr) -> Result<OsString> {
        let (status, name) = (self.report()?.status, plain(typed));
        let members = status.disks.iter().map(|disk| disk.id.as_str());
        let ids = members.chain(status.spares.iter().map(|spare| spare.id.as_str()));
        if ids.chain(status.paths()).any(|known| known == name) {
            return Ok(typed.to_owned());
        }
        Ok(paths::member(typed.as_ref())?.into())
    }

    /// Resolves a directory that is about to hold a disk of this pool.
    pub fn place_for_disk(&self, typed: &Path) -> Result<OsString> {
        let directory = paths::directory(typed)?;
        if let Target::Mounted { mountpoint, .. } = self {
            paths::check_outside(&directory, mountpoint)?;
        }
        Ok(directory.into())
    }

    /// Puts a new disk at `directory` in use, and warns if that is a poor place for one.
    pub fn take_in(&mut self, directory: &Path, request: Request) -> Result<()> {
        if let Reply::Notes(notes) = self.call(request)? {
            notes.iter().for_each(output::warn);
        }
        paths::warn_if_on_root_filesystem(&[directory]);
        let path = plain(paths::resolve_existing_part(&paths::make_absolute(directory)?));
        let Status { disks, spares, .. } = self.report()?.status;
        disks.iter().filter(|disk| disk.path == path).filter_map(warning).for_each(output::warn);
        let warnings = spares.into_iter().filter(|it| it.path == path).filter_map(|it| it.warning);
        warnings.for_each(|warning| output::warn(format!("{path} {warning}")));
        Ok(())
    }

    /// Saves and releases a pool that the command opened itself.
    pub fn close(self) -> Result<()> {
        match self {
            Target::Mounted { .. } => Ok(()),
            Target::Unmounted(service) => service.close(),
        }
    }
}
