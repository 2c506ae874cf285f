//! A simulated machine: drives, mountpoints, a clock and a power switch, all driven by one seed.

mod counts;
mod digest;
mod drive;
mod file;
mod handle;
mod secrets;
mod tests;

use std::collections::BTreeMap;
use std::io;
use std::mem;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use fastrand::Rng;
use parking_lot::{Condvar, Mutex};
use rustix::io::Errno;

pub use self::counts::Counts;
pub use self::digest::Digest;
use self::drive::HandleId;
pub use self::drive::{Ailments, Drive, Files};
pub use self::file::Loss;
use self::handle::Handle;
use self::secrets::Secrets;
use super::{Disk, Host, Space};

/// Drives are numbered in the order they were made.
pub type DriveId = usize;

/// The drive under the mountpoints, which shows wherever no other is mounted.
const ROOT_DRIVE: DriveId = 0;

pub struct SimHost {
    shared: Arc<Shared>,
}

struct Shared {
    machine: Mutex<Machine>,
    /// Wakes the calls that wait on a hung drive.
    recovered: Condvar,
    /// Set for a blocking host, whose clock also follows the real one.
    real_start: Option<Instant>,
}

struct Machine {
    rng: Rng,
    secrets: Secrets,
    drives: Vec<Drive>,
    mounts: BTreeMap<PathBuf, DriveId>,
    /// The handles that still work, and their drives.
    handles: BTreeMap<HandleId, DriveId>,
    last_handle: HandleId,
    clock: Duration,
    /// How far the wall clock is ahead of the truth.
    clock_error_seconds: i64,
    stop_after_calls: Option<u64>,
    stopped: bool,
    /// While recording, the machine as it was before each change and flush.
    moments: Option<Vec<Arc<SimHost>>>,
}

impl Machine {
    fn new(seed: u64, drives: Vec<Drive>) -> Machine {
        Machine {
            rng: Rng::with_seed(seed),
            secrets: Secrets::new(seed),
            drives,
            mounts: BTreeMap::new(),
            handles: BTreeMap::new(),
            last_handle: 0,
            clock: Duration::ZERO,
            clock_error_seconds: 0,
            stop_after_calls: None,
            stopped: false,
            moments: None,
        }
    }

    fn copy(&mut self) -> Arc<SimHost> {
        let mut copy = Machine::new(self.rng.u64(..), self.drives.clone());
        copy.drives.iter_mut().for_each(|drive| drive.locks.clear());
        (copy.mounts, copy.last_handle) = (self.mounts.clone(), self.last_handle);
        (copy.clock, copy.secrets) = (self.clock, self.secrets.fork());
        copy.clock_error_seconds = self.clock_error_seconds;
        SimHost::running(copy, None)
    }

    fn serves(&self, handle: HandleId) -> bool {
        !self.stopped && self.handles.contains_key(&handle)
    }

    fn count_down(&mut self) {
        if let Some(mut moments) = self.moments.take() {
            moments.push(self.copy());
            self.moments = Some(moments);
        }
        if let Some(calls) = self.stop_after_calls {
            self.stop_after_calls = calls.checked_sub(1);
            self.stopped = calls == 0;
        }
    }

    fn space(&self, id: DriveId) -> Space {
        let filesystem = self.drives[id].filesystem;
        let sharing = self.drives.iter().filter(|d| d.filesystem == filesystem);
        let total_bytes = self.drives[filesystem].capacity_bytes;
        Space {
            total_bytes,
            available_bytes: total_bytes.saturating_sub(sharing.map(Drive::used_bytes).sum()),
            device: filesystem as u64,
        }
    }

    fn revoke_handles(&mut self, id: DriveId) {
        self.handles.retain(|_, drive| *drive != id);
        self.drives[id].locks.clear();
    }

    fn lose_power(&mut self, id: DriveId, loss: Option<Loss>) {
        let loss = loss.unwrap_or_else(|| Loss::random(&mut self.rng));
        log::trace!("drive {id}: power lost, and with it {loss:?}");
        self.revoke_handles(id);
        self.drives[id].lose_power(loss, &mut self.rng);
    }
}

impl SimHost {
    /// A machine on which nothing waits, so that a run depends on its seed alone.
    pub fn new(seed: u64) -> Arc<Self> {
        Self::build(seed, None)
    }

    /// A machine whose drives can hang or be slow, in real time.
    pub fn blocking(seed: u64) -> Arc<Self> {
        Self::build(seed, Some(Instant::now()))
    }

    fn build(seed: u64, real_start: Option<Instant>) -> Arc<Self> {
        let mut root = Drive::default();
        root.capacity_bytes = 1 << 30;
        Self::running(Machine::new(seed, vec![root]), real_start)
    }

    fn running(machine: Machine, real_start: Option<Instant>) -> Arc<Self> {
        let machine = Mutex::new(machine);
        let shared = Arc::new(Shared { machine, recovered: Condvar::new(), real_start });
        Arc::new(Self { shared })
    }

    /// Makes an empty drive and mounts it at its `home`.
    pub fn add_drive(&self, capacity_bytes: u64) -> DriveId {
        let mut machine = self.shared.machine.lock();
        let id = machine.drives.len();
        let mut drive = Drive::default();
        (drive.capacity_bytes, drive.filesystem) = (capacity_bytes, id);
        machine.drives.push(drive);
        machine.mounts.insert(Self::home(id), id);
        id
    }

    /// As `add_drive`, but drawing on another drive's free space.
    pub fn add_directory_on(&self, other: DriveId) -> DriveId {
        let id = self.add_drive(0);
        self.with_drive(id, |drive| drive.filesystem = other);
        id
    }

    pub fn home(id: DriveId) -> PathBuf {
        format!("/disks/{id}").into()
    }

    /// Inspects a drive, or does it harm.
    pub fn with_drive<T>(&self, id: DriveId, action: impl FnOnce(&mut Drive) -> T) -> T {
        let result = action(&mut self.shared.machine.lock().drives[id]);
        self.shared.recovered.notify_all();
        result
    }

    pub fn mount(&self, id: DriveId, path: &Path) {
        self.shared.machine.lock().mounts.insert(path.into(), id);
    }

    /// Leaves a bare mountpoint. Open handles go on working, as through a cloned mount.
    pub fn unmount(&self, id: DriveId) {
        let mut machine = self.shared.machine.lock();
        machine.drives[id].mounted_times += 1;
        for mounted in machine.mounts.values_mut().filter(|other| **other == id) {
            *mounted = ROOT_DRIVE;
        }
    }

    /// Unplugs a drive without warning.
    pub fn pull(&self, id: DriveId) {
        self.unmount(id);
        self.shared.machine.lock().lose_power(id, None);
    }

    pub fn is_in_use(&self, id: DriveId) -> bool {
        let machine = self.shared.machine.lock();
        machine.handles.values().any(|drive| *drive == id)
    }

    pub fn mountpoints_are_bare(&self) -> bool {
        self.with_drive(ROOT_DRIVE, |root| root.files.is_empty())
    }

    /// Lets this many more changes and flushes through. Nothing after them reaches any drive.
    pub fn stop_after(&self, calls: u64) {
        self.shared.machine.lock().stop_after_calls = Some(calls);
    }

    pub fn has_stopped(&self) -> bool {
        self.shared.machine.lock().stopped
    }

    pub fn cancel_stop(&self) {
        self.shared.machine.lock().stop_after_calls = None;
    }

    /// Ends the program. What it left unflushed stays readable, and at the mercy of a power cut.
    pub fn kill(&self) {
        let mut machine = self.shared.machine.lock();
        log::trace!("the program is killed");
        (machine.stopped, machine.stop_after_calls) = (false, None);
        for id in 0..machine.drives.len() {
            machine.revoke_handles(id);
        }
    }

    /// Switches the machine off and on. Without a `loss`, each drive draws its own.
    pub fn cut_power(&self, loss: Option<Loss>) {
        self.kill();
        let mut machine = self.shared.machine.lock();
        for id in 0..machine.drives.len() {
            machine.lose_power(id, loss);
        }
    }

    /// A second machine, on which the program was killed just now. Nothing waits on it.
    pub fn copy(&self) -> Arc<SimHost> {
        self.shared.machine.lock().copy()
    }

    /// A `copy` from before each change and flush that `action` makes, and one from after the last.
    pub fn moments_of(&self, action: impl FnOnce()) -> Vec<Arc<SimHost>> {
        self.shared.machine.lock().moments = Some(Vec::new());
        action();
        let mut moments = self.shared.machine.lock().moments.take().unwrap_or_default();
        moments.push(self.copy());
        moments
    }

    /// The I/O of all drives together since the last call.
    pub fn take_counts(&self) -> Counts {
        let mut total = Counts::default();
        for drive in &mut self.shared.machine.lock().drives {
            total += mem::take(&mut drive.counts);
        }
        total
    }

    pub fn advance(&self, duration: Duration) {
        self.shared.machine.lock().clock += duration;
    }

    /// Makes the wall clock so far ahead of the truth, or behind it.
    pub fn set_clock_error(&self, seconds: i64) {
        self.shared.machine.lock().clock_error_seconds = seconds;
    }
}

impl Host for SimHost {
    fn open(&self, path: &Path) -> io::Result<Arc<dyn Disk>> {
        let mut machine = self.shared.machine.lock();
        let drive = *machine.mounts.get(path).ok_or(Errno::NOENT)?;
        let is_hung = |machine: &mut Machine| machine.drives[drive].ailments.hung;
        self.shared.recovered.wait_while(&mut machine, is_hung);
        machine.drives[drive].counts.calls += 1;
        machine.last_handle += 1;
        let id = machine.last_handle;
        machine.handles.insert(id, drive);
        Ok(Arc::new(Handle {
            shared: self.shared.clone(),
            id,
            drive,
            mounted_times: machine.drives[drive].mounted_times,
        }))
    }

    fn never_blocks(&self) -> bool {
        self.shared.real_start.is_none()
    }

    fn uptime(&self) -> Duration {
        let real = self.shared.real_start.map(|start| start.elapsed());
        self.shared.machine.lock().clock + real.unwrap_or_default()
    }

    fn wall_clock(&self) -> SystemTime {
        let start = 1_700_000_000 + self.shared.machine.lock().clock_error_seconds;
        SystemTime::UNIX_EPOCH + Duration::from_secs(start as u64) + self.uptime()
    }

    fn sleep(&self, duration: Duration) {
        match self.shared.real_start {
            Some(_) => std::thread::sleep(duration),
            None => self.advance(duration),
        }
    }

    fn random(&self) -> u64 {
        self.shared.machine.lock().rng.u64(..)
    }

    fn fill_secret(&self, bytes: &mut [u8]) -> io::Result<()> {
        self.shared.machine.lock().secrets.fill(bytes)
    }

    fn note_nonce(&self, nonce: u128) {
        self.shared.machine.lock().secrets.note_nonce(nonce);
    }
}
