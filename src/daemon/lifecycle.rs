//! A mount from start to end: open, mount, serve, and close however the end comes.

use std::ffi::OsString;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, OnceLock};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use super::hook::Hook;
use super::logger::{self, Sink};
use super::opening::require_unmounted;
use super::standing::Standing;
use super::{Parent, Service, open_pool, scope, snapshots, transfer};
use crate::control::transfer::TransferRequest;
use crate::control::{Handler, Identity, Reply, Request, Server, Tell};
use crate::disk::Stopwatch;
use crate::fs::Filesystem;
use crate::fuse::{self, Mount, MountOptions, Pages};
use crate::pool::{self, DiskState, Pool, SpareState, Status};
use crate::text::plain;

/// How long the kernel gets to end the session after an unmount. It never does while files are
/// open in a detached mount, or while another mount namespace has a copy.
const SESSION_WAIT: Duration = Duration::from_secs(2);
/// The kernel can take this long to empty its caches, and only then does `unmount` ask its question.
const CALLER_WAIT: Duration = Duration::from_secs(60);
const HOOK_WAIT: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(crate) struct Settings {
    pub pool: pool::Options,
    pub kernel: MountOptions,
    pub on_event: Option<OsString>,
    pub status_gid: Option<u32>,
    pub snapshot_directory: Option<OsString>,
}

enum Stop {
    SessionEnded,
    Unmounted,
    Signal,
}

struct Daemon {
    service: Arc<Service>,
    mountpoint: PathBuf,
    device: u64,
    status_gid: Option<u32>,
    pages: Arc<Pages>,
    stop: Sender<Stop>,
    closed: OnceLock<Result<(), String>>,
}

/// Returns when the pool is unmounted and closed. With a `parent`, runs in the background.
pub(crate) fn serve(
    disks: &[PathBuf],
    mountpoint: &Path,
    settings: &mut Settings,
    parent: Option<Parent>,
) -> Result<()> {
    // The working directory would keep its disk busy.
    std::env::set_current_dir("/")?;
    let standing = Standing::raise();
    let pool = open_pool(disks, &settings.pool)?;
    // The passphrase has done its work, and is wiped.
    settings.pool.unlock = pool::Unlock::Never;
    if settings.pool.read_only {
        require_unmounted(&pool)?;
    }
    check_members(&pool, mountpoint).inspect_err(|_| drop(pool.close()))?;
    let mut filesystem = Filesystem::open(pool.volume().clone())?;
    if let Some(name) = &settings.snapshot_directory {
        filesystem.name_snapshot_directory(name.clone());
    }
    let filesystem = Arc::new(filesystem);
    let signals = Signals::new([SIGTERM, SIGINT, SIGHUP])?;

    let in_background = parent.is_some();
    logger::start(if in_background { Sink::Syslog } else { Sink::Stderr });
    let service = Arc::new(Service::start(pool, Some(filesystem.clone()))?);
    let served = fuse::mount(filesystem, mountpoint, &settings.kernel)
        .and_then(|mount| run(&service, mount, mountpoint, settings, standing, signals, parent));
    served.and(service.close()).inspect_err(|error| {
        if in_background {
            log::error!("{error:#}");
        }
    })
}

/// The members that were not listed are known only now.
fn check_members(pool: &Pool, mountpoint: &Path) -> Result<()> {
    let mountpoint = plain(mountpoint);
    for disk in pool.status().paths() {
        ensure!(
            !Path::new(disk).starts_with(&mountpoint) && !Path::new(&mountpoint).starts_with(disk),
            "the mountpoint {mountpoint} and the member {disk} are one inside the other; mount the \
             pool elsewhere"
        );
    }
    Ok(())
}

fn run(
    service: &Arc<Service>,
    mount: Mount,
    mountpoint: &Path,
    settings: &Settings,
    standing: Standing,
    signals: Signals,
    parent: Option<Parent>,
) -> Result<()> {
    let (stop, stops) = mpsc::channel();
    let daemon = Arc::new(Daemon {
        service: service.clone(),
        mountpoint: mountpoint.to_owned(),
        device: mount.device(),
        status_gid: settings.status_gid,
        pages: mount.pages(),
        stop,
        closed: OnceLock::new(),
    });
    let start = || -> Result<_> {
        daemon.listen_for_stops(mount, signals)?;
        let server = Server::start(daemon.device, daemon.clone())
            .context("cannot open the control socket")?;
        daemon.announce(daemon.leave_session(), parent)?;
        let hook = settings.on_event.clone().map(|program| Hook {
            program,
            mountpoint: mountpoint.to_owned(),
            pool: service.pool().clone(),
            standing,
        });
        Ok((server, hook.map(Hook::start).transpose()?))
    };
    let (server, hook) = start().inspect_err(|_| daemon.unmount())?;

    daemon.wait_for_end(&stops);
    let closed = daemon.close();
    server.wait_for_callers(CALLER_WAIT);
    if let Some(hook) = hook {
        hook.finish(HOOK_WAIT);
    }
    closed
}

impl Daemon {
    fn listen_for_stops(&self, mount: Mount, mut signals: Signals) -> Result<()> {
        let stop = self.stop.clone();
        thread::Builder::new().name("session".into()).spawn(move || {
            if let Err(error) = mount.wait() {
                log::warn!("{error:#}");
            }
            stop.send(Stop::SessionEnded).ok()
        })?;
        let stop = self.stop.clone();
        thread::Builder::new()
            .name("signals".into())
            .spawn(move || signals.forever().try_for_each(|_| stop.send(Stop::Signal)).ok())?;
        Ok(())
    }

    /// Returns a warning if that fails and it matters.
    fn leave_session(&self) -> Option<String> {
        let error = scope::leave_session(&self.service.pool().status().pool).err()?;
        fuse::find_mount(&self.mountpoint)?.is_fuseblk.then(|| error.to_string())
    }

    fn announce(&self, own_warning: Option<String>, parent: Option<Parent>) -> Result<()> {
        let pool = self.service.pool();
        let status = pool.status();
        // These failed the first write, after the pool had given its own warnings.
        let faulted = status.disks.iter().filter(|disk| disk.state == DiskState::Faulted);
        let faults = faulted.map(|disk| {
            let (path, reason) = (&disk.path, disk.reason.as_deref().unwrap_or("it failed"));
            format!(
                "the pool is degraded, without {path} ({reason}); `twillfs status` says what to do"
            )
        });
        let hidden = snapshots::hiding(self.service.filesystem()?)
            .filter(|_| pool.volume().snapshot_count() > 0);
        let others = faults
            .chain(own_warning)
            .chain(hidden)
            .chain(self.service.filesystem()?.landing_warning());
        for warning in pool.warnings().iter().cloned().chain(others) {
            log::warn!("{warning}");
            if parent.is_some() {
                eprintln!("twillfs: warning: {warning}");
            }
        }
        let (state, mountpoint) = (status.state.name(), plain(&self.mountpoint));
        log::info!("mounted pool {} at {mountpoint}; it is {state}", status.pool);
        Ok(parent.map_or(Ok(()), Parent::release)?)
    }

    fn wait_for_end(&self, stops: &Receiver<Stop>) {
        match stops.recv() {
            // An aborted connection ends the session and leaves the mount.
            Ok(Stop::SessionEnded) | Err(_) => {
                return drop(fuse::clear_dead_mount(&self.mountpoint));
            }
            Ok(Stop::Signal) => self.unmount(),
            Ok(Stop::Unmounted) => {}
        }
        while let Ok(stop) = Stopwatch::start().receive(stops, SESSION_WAIT) {
            if matches!(stop, Stop::SessionEnded) {
                return;
            }
        }
        log::warn!(
            "closing the pool while the kernel still holds it; its last users will get errors"
        );
        // No write may be accepted after the last commit. `close` reports what fails here.
        let _ = self.service.pool().volume().set_read_only(true);
    }

    fn is_mounted(&self) -> bool {
        fuse::find_mount(&self.mountpoint).is_some_and(|mount| mount.device == self.device)
    }

    /// Unmounts even a busy mount, since a signal cannot be refused.
    fn unmount(&self) {
        if !self.is_mounted() {
            return;
        }
        let settle = || {
            self.pages.settle();
            Ok(())
        };
        if let Ok(Err(error)) = fuse::fetch_pages(&self.mountpoint, settle) {
            log::warn!("some pages written through mmap were not saved: {error}");
        }
        let detach = |_| fuse::unmount(&self.mountpoint, true);
        if let Err(error) = fuse::unmount(&self.mountpoint, false).or_else(detach) {
            log::warn!("{error:#}");
        }
    }

    fn close(&self) -> Result<()> {
        let mountpoint = plain(&self.mountpoint);
        let closed = self.service.close().map_err(|error| {
            format!(
                "{mountpoint} is unmounted, but changes since the last sync may be lost: {error:#}"
            )
        });
        if closed.is_ok() {
            log::info!("unmounted {mountpoint}; everything is durable");
        }
        self.closed.get_or_init(|| closed).clone().map_err(|reason| anyhow!(reason))
    }
}

impl Handler for Daemon {
    fn identity(&self) -> Identity {
        let Status { disks, spares, .. } = self.service.pool().status();
        // An absent member's path may be another pool's by now.
        let disks = disks.into_iter().filter(|disk| disk.state != DiskState::Missing);
        let spares = spares.into_iter().filter(|spare| spare.state == SpareState::Ready);
        Identity {
            pid: std::process::id(),
            mountpoint: plain(&self.mountpoint),
            mounted: self.is_mounted(),
            disks: disks.map(|disk| disk.path).chain(spares.map(|spare| spare.path)).collect(),
        }
    }

    fn status_gid(&self) -> Option<u32> {
        self.status_gid
    }

    fn transfer(&self, request: TransferRequest, socket: &UnixStream) {
        transfer::serve(&self.service, request, socket);
    }

    fn handle(&self, request: Request, tell: Tell<'_>) -> Result<Reply> {
        if let Request::Sync = request {
            self.pages.settle();
        }
        let Request::Close = request else {
            return self.service.handle(request, tell);
        };
        // Nobody listens once closing has begun.
        let _ = self.stop.send(Stop::Unmounted);
        self.closed.wait().clone().map_err(|reason| anyhow!(reason))?;
        Ok(Reply::Done)
    }
}
