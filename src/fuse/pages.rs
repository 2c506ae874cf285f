//! Brings in the pages that programs have changed through shared maps, which are still the kernel's.
//!
//! `syncfs` only queues them, and `umount` throws the queue of a plain FUSE mount away. So a command
//! calls [`fetch_pages`], after which the daemon has read them all, and the daemon then waits in
//! [`Pages::settle`] for those that it has in hand.

use std::convert::Infallible;
use std::io;
use std::mem;
use std::os::fd::OwnedFd;
use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread;

use anyhow::{Context, Result};
use parking_lot::{Mutex, RwLock};
use rustix::fs::{self, Mode, OFlags};
use rustix::process::{Gid, Uid, getegid, geteuid};
use rustix::thread::{set_thread_res_gid, set_thread_res_uid};

use super::turns::Turns;
use super::{MountEntry, find_mount};
use crate::text::plain;

/// The kernel takes on only so many requests at a time. For a user other than root, that is one for
/// each 3 MiB of memory, while by default a mount may have a dirty page for each 2 MiB.
pub(super) const ROUNDS: usize = 4;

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
    /// Each request for pages keeps a copy, whichever thread has it.
    receipt: RwLock<Receipt>,
    /// Is hung up on when the last copy goes. A thread that a second waiter kept from `receipt`
    /// would pass for one with nothing in hand, so the lock admits one.
    outstanding: Mutex<Receiver<Infallible>>,
}

type Receipt = Sender<Infallible>;

impl Pages {
    pub(super) fn new(turns: Arc<Turns>) -> Pages {
        let (receipt, outstanding) = mpsc::channel();
        Pages { turns, receipt: RwLock::new(receipt), outstanding: Mutex::new(outstanding) }
    }

    /// Call before anything that can sleep, and keep the result until the reply is sent.
    pub(super) fn receive(&self) -> Receipt {
        self.receipt.read().clone()
    }

    /// Returns once every page that has been read from the kernel is answered.
    pub fn settle(&self) {
        let mut outstanding = self.outstanding.lock();
        self.turns.wait_until_begun();
        let (receipt, next) = mpsc::channel();
        *self.receipt.write() = receipt;
        let _ = mem::replace(&mut *outstanding, next).recv();
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
    use std::time::Duration;

    use super::*;

    #[test]
    fn settling_waits_for_a_page_that_another_thread_took_over() {
        let pages = Pages::new(Arc::new(Turns::new(1, Arc::default())));
        let (receipt, is_answered) = (pages.receive(), AtomicBool::new(false));
        thread::scope(|scope| {
            let answerer = scope.spawn(|| {
                thread::sleep(Duration::from_millis(200));
                is_answered.store(true, SeqCst);
                drop(receipt);
            });
            pages.settle();
            assert!(is_answered.load(SeqCst));
            answerer.join().unwrap();
        });
    }
}
