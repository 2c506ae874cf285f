//! Directories in memory that pass for large disks, and a running pool on them.

use std::collections::BTreeMap;
use std::io::{self, IoSliceMut};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant, SystemTime};

use anyhow::Result;
use bytes::Bytes;
use parking_lot::Mutex;
use tempfile::TempDir;

use crate::disk::{BandId, Disk, FileId, Host, Latency, RealHost, Space};
use crate::drivers::Drivers;
use crate::fs::{Filesystem, InodeId, Kind, NewInode, Owner, ROOT};
use crate::pool::{CreateOptions, Options, Pool};
use crate::repair::Repair;
use crate::spindle::{Spindle, Tally};

pub const MEMBERS: usize = 6;

pub struct Machine {
    real: RealHost,
    /// The members, then two spares.
    pub paths: Vec<PathBuf>,
    devices: BTreeMap<PathBuf, Arc<Device>>,
    _scratch: TempDir,
}

struct Device {
    number: u64,
    capacity_bytes: u64,
    /// Of band files, which get no real space until they are written.
    allocated_bytes: AtomicU64,
    spindle: Option<Mutex<Spindle>>,
}

struct Simulated {
    directory: Arc<dyn Disk>,
    device: Arc<Device>,
}

/// Dropping it is like killing the daemon.
pub struct Running {
    _drivers: Drivers,
    pub fs: Filesystem,
    pub pool: Arc<Pool>,
    pub repair: Arc<Repair>,
}

impl Machine {
    /// Makes a pool of the default code.
    pub fn new(capacity_bytes: u64, spins: bool) -> Result<Arc<Machine>> {
        let scratch = tempfile::tempdir_in("/dev/shm")?;
        let (mut paths, mut devices) = (Vec::new(), BTreeMap::new());
        for number in 0..MEMBERS as u64 + 2 {
            let path = scratch.path().join(number.to_string());
            std::fs::create_dir(&path)?;
            let spindle = spins.then(|| Mutex::new(Spindle::new()));
            let device = Device { number, capacity_bytes, allocated_bytes: 0.into(), spindle };
            devices.insert(path.clone(), Arc::new(device));
            paths.push(path);
        }
        let real = RealHost::new();
        let machine = Arc::new(Machine { real, paths, devices, _scratch: scratch });
        let options = CreateOptions::new("evenodd".parse()?);
        Pool::create(machine.clone(), &machine.paths[..MEMBERS], &options)?;
        Ok(machine)
    }

    pub fn mount(self: &Arc<Machine>) -> Result<Running> {
        let pool = Pool::open(self.clone(), &self.paths[..MEMBERS], Options::default())?;
        let (fs, repair) =
            (Filesystem::open(pool.volume().clone())?, Arc::new(Repair::new(pool.clone())));
        Ok(Running { _drivers: Drivers::start(&pool, &repair)?, fs, pool, repair })
    }

    /// Empties the caches.
    pub fn remount(self: &Arc<Machine>, running: Running) -> Result<Running> {
        let pool = running.pool.clone();
        drop(running);
        pool.close()?;
        drop(pool);
        self.mount()
    }

    pub fn slow_down(&self, disk: usize, factor: u32) {
        self.spindle(disk).lock().slowdown = factor;
    }

    /// Does `work` on disks that take no time.
    pub fn untimed<T>(&self, work: impl FnOnce() -> T) -> T {
        (0..self.paths.len()).for_each(|disk| self.slow_down(disk, 0));
        let result = work();
        (0..self.paths.len()).for_each(|disk| self.slow_down(disk, 1));
        result
    }

    pub fn tally(&self, disk: usize) -> Tally {
        self.spindle(disk).lock().tally
    }

    fn spindle(&self, disk: usize) -> &Mutex<Spindle> {
        self.devices[&self.paths[disk]].spindle.as_ref().expect("the machine's disks spin")
    }
}

impl Running {
    pub fn create(&self, name: &str) -> Result<InodeId> {
        let new = NewInode::new(Kind::File, 0o644, Owner::default());
        Ok(self.fs.create(ROOT, name.as_ref(), new)?.inode)
    }
}

impl Host for Machine {
    fn open(&self, path: &Path) -> io::Result<Arc<dyn Disk>> {
        let device = self.devices[path].clone();
        Ok(Arc::new(Simulated { directory: self.real.open(path)?, device }))
    }

    fn never_blocks(&self) -> bool {
        false
    }

    fn uptime(&self) -> Duration {
        self.real.uptime()
    }

    fn wall_clock(&self) -> SystemTime {
        self.real.wall_clock()
    }

    fn sleep(&self, duration: Duration) {
        self.real.sleep(duration);
    }

    fn random(&self) -> u64 {
        self.real.random()
    }
}

impl Simulated {
    /// Does `work`, and returns when the spindle would.
    fn timed<T>(&self, end: impl FnOnce(&mut Spindle) -> Instant, work: impl FnOnce() -> T) -> T {
        let end = self.device.spindle.as_ref().map(|spindle| end(&mut spindle.lock()));
        let result = work();
        if let Some(end) = end {
            std::thread::sleep(end.saturating_duration_since(Instant::now()));
        }
        result
    }
}

impl Disk for Simulated {
    fn read(&self, file: FileId, offset: u64, buffers: &mut [IoSliceMut<'_>]) -> io::Result<usize> {
        let bytes = buffers.iter().map(|buffer| buffer.len() as u64).sum();
        let read = || self.directory.read(file, offset, buffers);
        self.timed(|spindle| spindle.read(file, offset, bytes), read)
    }

    fn read_cached(&self, _: FileId, _: u64, _: &mut [IoSliceMut<'_>]) -> bool {
        false
    }

    fn write(&self, file: FileId, offset: u64, parts: &[Bytes]) -> io::Result<()> {
        let bytes = parts.iter().map(|part| part.len() as u64).sum();
        let write = || self.directory.write(file, offset, parts);
        self.timed(|spindle| spindle.write(file, offset, bytes), write)
    }

    fn allocate(&self, file: FileId, length_bytes: u64) -> io::Result<()> {
        if let FileId::Band(_) = file {
            self.device.allocated_bytes.fetch_add(length_bytes, Relaxed);
            return Ok(());
        }
        self.directory.allocate(file, length_bytes)
    }

    fn set_length(&self, file: FileId, length_bytes: u64) -> io::Result<()> {
        self.directory.set_length(file, length_bytes)
    }

    fn remove(&self, file: FileId) -> io::Result<()> {
        self.directory.remove(file)
    }

    fn flush(&self) -> io::Result<()> {
        self.timed(|spindle| spindle.flush(), || self.directory.flush())
    }

    fn drop_cache(&self, _: FileId, _: u64, _: u64) {}

    fn bands(&self, folder: u32) -> io::Result<Vec<BandId>> {
        self.directory.bands(folder)
    }

    fn space(&self) -> io::Result<Space> {
        let Device { number, capacity_bytes, allocated_bytes, .. } = &*self.device;
        let available_bytes = capacity_bytes.saturating_sub(allocated_bytes.load(Relaxed));
        Ok(Space { total_bytes: *capacity_bytes, available_bytes, device: *number })
    }

    fn length(&self, file: FileId) -> io::Result<Option<u64>> {
        self.directory.length(file)
    }

    fn is_empty(&self) -> io::Result<bool> {
        self.directory.is_empty()
    }

    fn try_lock(&self, exclusive: bool) -> io::Result<bool> {
        self.directory.try_lock(exclusive)
    }

    fn is_attached(&self) -> bool {
        true
    }

    fn latency(&self) -> Latency {
        if self.device.spindle.is_some() { Latency::Device } else { Latency::Memory }
    }
}
