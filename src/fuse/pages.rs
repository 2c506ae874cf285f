//! Brings in the pages that programs have changed through shared maps, which are still the kernel's.
//!
//! `syncfs` only queues them, and `umount` throws the queue of a plain FUSE mount away. So a command
//! calls [`fetch_pages`], after which the daemon has read them all, and the daemon then waits in
//! [`Pages::settle`] for those that its threads have in hand.

use std::io;
use std::os::fd::OwnedFd;
use std::path::Path;
use std::sync::Arc;
use std::thread;

use anyhow::{Context, Result};
use parking_lot::{Mutex, RwLock, RwLockReadGuard};
use rustix::fs::{self, Mode, OFlags};
use rustix::process::{Gid, Uid, getegid, geteuid};
use rustix::thread::{set_thread_res_gid, set_thread_res_uid};

use super::turns::Turns;
use super::{MountEntry, find_mount};
use crate::text::plain;

/// The kernel takes on only so many requests at a time. For a user other than root, that is one for
/// each 3 MiB of memory, while by default a mount may have a dirty page for each 2 MiB.
const ROUNDS: usize = 4;

/// `settle` has the daemon call [`Pages::settle`]. The inner error is that of a refused page.
pub fn fetch_pages(
    mountpoint: &Path,
    mut settle: impl FnMut() -> Result<()>,
) -> Result<io::Result<()>> {
    let gone = || format!("{} was unmounted meanwhile", plain(mountpoint));
    let entry = find_mount(mountpoint).with_context(gone)?;
    let place =
        fs::open(mountpoint, OFlags::PATH | OFlags::CLOEXEC, Mode::empty()).with_context(gone)?;
    let open = || fs::openat(&place, ".", OFlags::RDONLY | OFlags::CLOEXEC, Mode::empty());
    let root: Option<OwnedFd> = open().or_else(|_| as_owner(&entry, open)).ok();
    let mut accepted = Ok(());
    for _ in 0..ROUNDS {
        match &root {
            Some(root) => accepted = accepted.and(fs::syncfs(root)),
            // Even its owner may not read the root directory.
            None => fs::sync(),
        }
        // The daemon reads requests in order, and this one is never answered from a cache.
        let _ = as_owner(&entry, || fs::fstatfs(&place));
        settle()?;
    }
    Ok(accepted.map_err(io::Error::from))
}

/// Without `allow_other` the kernel shuts out even root, unless it takes on the owner's ids.
fn as_owner<T: Send>(entry: &MountEntry, action: impl FnOnce() -> T + Send) -> T {
    let (uid, gid) = (Uid::from_raw(entry.owner_uid), Gid::from_raw(entry.owner_gid));
    if (geteuid(), getegid()) == (uid, gid) {
        return action();
    }
    let act = || {
        // Whoever may not is refused by `action`.
        let _ = set_thread_res_gid(gid, gid, gid);
        let _ = set_thread_res_uid(uid, uid, uid);
        action()
    };
    thread::scope(|scope| scope.spawn(act).join()).expect("a system call does not panic")
}

pub struct Pages {
    turns: Arc<Turns>,
    /// Shared by the threads that have pages in hand.
    in_hand: RwLock<()>,
    /// A thread that another waiter kept from `in_hand` would pass for one with nothing in hand.
    one_waiter: Mutex<()>,
}

impl Pages {
    pub(super) fn new(turns: Arc<Turns>) -> Pages {
        Pages { turns, in_hand: RwLock::new(()), one_waiter: Mutex::new(()) }
    }

    /// Call before anything that can sleep, and keep the guard until the reply is sent.
    pub(super) fn receive(&self) -> RwLockReadGuard<'_, ()> {
        self.in_hand.read()
    }

    /// Returns once every page that has been read from the kernel is answered.
    pub fn settle(&self) {
        let _alone = self.one_waiter.lock();
        self.turns.wait_until_begun();
        drop(self.in_hand.write());
    }
}
