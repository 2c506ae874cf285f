//! The filesystem as the kernel sees it: mounting, unmounting, and one `fs` call per request.

mod adapter;
mod cache;
mod caller;
mod connection;
mod convert;
mod entry;
mod helper;
mod ioctl;
mod kernel;
mod lanes;
mod listing;
mod lookout;
mod loop_device;
mod opens;
mod options;
mod pages;
mod requests;
mod room;
mod statfs;
mod syncs;
mod syscall;
mod table;
mod turns;
mod unmount;
mod writers;

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::path::Path;
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use anyhow::{Context, Result, anyhow, bail};
use fuser::{Config, Session, SessionACL};

use self::adapter::Adapter;
pub use self::cache::{has_half_dead_invalidator, run_as_invalidator};
pub use self::options::MountOptions;
pub use self::pages::{Pages, fetch_pages};
pub use self::table::{MountEntry, find_mount, mountpoint_above, mountpoints};
pub use self::unmount::{abort, clear_dead_mount, is_dead, remount, unmount};
use crate::fs::Filesystem;
use crate::text::plain;

const SUBTYPE: &str = "twillfs";
const DEVICE: &str = "/dev/fuse";

/// The most threads that change the pool, and that read files, at one time.
const CHANGING_THREADS: usize = 8;
const READING_THREADS: usize = 12;
const EVICTING_THREADS: usize = CHANGING_THREADS / 2;
/// One more waits for `fsync` and one for a landing, and the rest are for names and attributes.
const THREADS: usize = CHANGING_THREADS + READING_THREADS + 2 + 7;
/// The kernel's default of 128 KiB would reach only two stripes at a time.
const READ_AHEAD_KIB: usize = 4096;

pub struct Mount {
    filesystem: Arc<Filesystem>,
    session: JoinHandle<io::Result<()>>,
    device: u64,
    pages: Arc<Pages>,
}

/// Fails with the remedy if this user cannot mount here.
pub fn check_available() -> Result<()> {
    if let Err(error) = File::options().read(true).write(true).open(DEVICE) {
        bail!(
            "FUSE is not available ({DEVICE}: {error}); run `modprobe fuse` as root, or give the \
             container {DEVICE}. `twillfs extract` reads a pool without FUSE"
        );
    }
    if !is_root() && !syscall::is_allowed() {
        unmount::fusermount(&["--version".as_ref()])?;
    }
    Ok(())
}

/// Mounts and starts the threads that answer the kernel. `mountpoint` is canonical.
pub fn mount(
    filesystem: Arc<Filesystem>,
    mountpoint: &Path,
    options: &MountOptions,
) -> Result<Mount> {
    let mut options = options.clone();
    // A sealed pool refuses changes itself, so that it takes them again once unsealed.
    options.read_only |= !filesystem.volume().may_write();
    filesystem.keep_until_forgotten();
    let adapter = Adapter::new(filesystem.clone(), mountpoint, &options);
    let cache = adapter.cache.clone();
    let (shared, pages) = (adapter.connection.clone(), adapter.pages.clone());

    // A dying process drops its mount namespace before its descriptors. Were it the last one in
    // there, the unmount would wait for ever for an answer from that very process.
    let namespace = File::open("/proc/self/ns/mnt");
    let session = begin_session(adapter, mountpoint, &options)
        .map_err(|error| refusal(mountpoint, &error))?;

    let start = || -> Result<Mount> {
        shared.attach(session.as_fd().try_clone_to_owned()?);
        let entry =
            find_mount(mountpoint).context("the new mount is not in /proc/self/mountinfo")?;
        raise_read_ahead(&entry);
        cache.start(entry.device);
        filesystem.attach_cache(cache);
        let session = thread::Builder::new().name("fuse".into()).spawn(move || {
            let _namespace = namespace;
            session.run()
        })?;
        helper::enlist(mountpoint);
        Ok(Mount { filesystem, session, device: entry.device, pages })
    };
    start().inspect_err(|_| drop(unmount(mountpoint, true)))
}

fn begin_session(
    adapter: Adapter,
    mountpoint: &Path,
    options: &MountOptions,
) -> io::Result<Session<Adapter>> {
    let mut config = Config::default();
    config.n_threads = Some(THREADS);
    if syscall::is_allowed() {
        let connection = syscall::mount(mountpoint, options)?;
        // The kernel keeps other users out, yet their `sync` must get through.
        return Session::from_fd(adapter, connection, SessionACL::All, config)
            .inspect_err(|_| drop(unmount(mountpoint, true)));
    }
    // fuser is refused mount(2), and runs fusermount3.
    config.acl = if options.allow_other { SessionACL::All } else { SessionACL::Owner };
    config.mount_options = options.for_fusermount();
    Session::new(adapter, mountpoint, &config)
}

impl Mount {
    /// The `st_dev` of the mount's files.
    pub fn device(&self) -> u64 {
        self.device
    }

    pub fn pages(&self) -> Arc<Pages> {
        self.pages.clone()
    }

    /// Returns once the kernel has ended the session and all that it asked for is durable.
    pub fn wait(self) -> Result<()> {
        let ended = self.session.join().map_err(|_| anyhow!("a FUSE thread panicked"))?;
        self.filesystem.delete_orphans();
        self.filesystem.sync()?;
        ended.context("the connection to the kernel failed")
    }
}

fn is_root() -> bool {
    rustix::process::geteuid().is_root()
}

fn refusal(mountpoint: &Path, error: &io::Error) -> anyhow::Error {
    let cause = error.to_string().split_whitespace().collect::<Vec<_>>().join(" ");
    let remedy = match () {
        () if cause.contains("user_allow_other") => "add that line as root, or drop allow_other",
        () if is_root() => "in a container, mounting needs the SYS_ADMIN capability",
        () => "mount on a directory of your own, or as root",
    };
    anyhow!("cannot mount on {} ({cause}); {remedy}", plain(mountpoint))
}

/// Only root may, and only speed is lost without it.
fn raise_read_ahead(entry: &MountEntry) {
    let (major, minor) = (rustix::fs::major(entry.device), rustix::fs::minor(entry.device));
    let suffix = if entry.is_fuseblk { "-fuseblk" } else { "" };
    let setting = format!("/sys/class/bdi/{major}:{minor}{suffix}/read_ahead_kb");
    if let Err(error) = std::fs::write(&setting, READ_AHEAD_KIB.to_string()) {
        log::debug!("cannot raise {setting}: {error}");
    }
}
