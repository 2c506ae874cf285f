//! The two traits through which the filesystem meets the outside world.

use std::io::{self, IoSliceMut};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use rustix::io::retry_on_intr;
use rustix::rand::{GetRandomFlags, getrandom};
use serde::{Deserialize, Serialize};

use super::{Hardware, Hazard, Rival};

/// Band files are kept this many to a folder, so that no listing grows with the pool.
pub const BANDS_PER_FOLDER: u32 = 1024;

/// A band's number. Numbers are never used twice.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct BandId(pub u32);

/// One of the files that a pool keeps on a disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum FileId {
    /// Copy 0 or 1 of the label.
    Label(u8),
    Journal,
    Index,
    Band(BandId),
}

/// What the filesystem under a disk holds and has left.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Space {
    pub total_bytes: u64,
    pub available_bytes: u64,
    /// Equal for disks that draw on the same free space.
    pub device: u64,
}

/// How long a disk's calls may take, which decides what work is worth another thread.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Latency {
    /// A simulated disk, whose calls must come in a repeatable order.
    #[cfg(test)]
    None,
    /// No longer than it takes to copy the bytes.
    Memory,
    Device,
}

impl Latency {
    pub fn allows_workers(self) -> bool {
        matches!(self, Latency::Memory | Latency::Device)
    }
}

/// A place for one disk's files. A change may be lost, torn or reordered until `flush` returns.
pub trait Disk: Send + Sync {
    /// Fills `buffers` in order and returns the bytes read: fewer only at the end of the file.
    fn read(&self, file: FileId, offset: u64, buffers: &mut [IoSliceMut<'_>]) -> io::Result<usize>;

    /// As `read`, for whole blocks. It asks the device for these alone, so that it fails only if one
    /// of them is bad.
    fn read_direct(&self, file: FileId, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        self.read(file, offset, &mut [IoSliceMut::new(buffer)])
    }

    /// Fills all of `buffers` if that needs no waiting for a device, else returns false.
    fn read_cached(&self, file: FileId, offset: u64, buffers: &mut [IoSliceMut<'_>]) -> bool;

    /// Whether the host keeps a cache in front of the device, which `read_ahead` can fill.
    fn has_cache(&self) -> bool {
        false
    }

    /// Returns once that cache has this range, or as much of it as the file has. False if the
    /// device gave an error.
    fn read_ahead(&self, _file: FileId, _offset: u64, _length_bytes: u64) -> bool {
        true
    }

    /// Writes `parts` one after another, creating and extending the file as needed.
    fn write(&self, file: FileId, offset: u64, parts: &[Bytes]) -> io::Result<()>;

    /// Creates the file if needed and sets aside space for its first `length_bytes`.
    /// Never shortens a file or changes what it holds.
    fn allocate(&self, file: FileId, length_bytes: u64) -> io::Result<()>;

    /// Creates the file if needed, and cuts it short or extends it with a hole.
    fn set_length(&self, file: FileId, length_bytes: u64) -> io::Result<()>;

    /// Deletes a file, if it exists.
    fn remove(&self, file: FileId) -> io::Result<()>;

    /// Makes every earlier change durable, names included. After an error they may all be gone.
    /// Fails if a changed file was deleted behind the pool's back.
    fn flush(&self) -> io::Result<()>;

    /// Makes the next read of this range come from the device itself.
    fn drop_cache(&self, file: FileId, offset: u64, length_bytes: u64);

    /// The band files whose number divided by `BANDS_PER_FOLDER` is `folder`.
    fn bands(&self, folder: u32) -> io::Result<Vec<BandId>>;

    fn space(&self) -> io::Result<Space>;

    /// The length of the file that has this name now, if there is one.
    fn length(&self, file: FileId) -> io::Result<Option<u64>>;

    fn has(&self, file: FileId) -> io::Result<bool> {
        Ok(self.length(file)?.is_some())
    }

    /// Whether the disk holds nothing but `lost+found` and claims.
    fn is_empty(&self) -> io::Result<bool>;

    /// Tries to lock out other programs until this value is dropped.
    fn try_lock(&self, exclusive: bool) -> io::Result<bool>;

    /// Another program that has claimed the disk. Changes nothing.
    fn rival(&self) -> Option<Rival> {
        None
    }

    /// Does for a writer what `try_lock` cannot where locks are not passed on. That may create a
    /// file, and returns true if it just did. Fails with `ResourceBusy` if there is a rival.
    fn claim(&self) -> io::Result<bool> {
        Ok(false)
    }

    /// Whether the label may differ from what it was at the last call. Some filesystems pass on no
    /// locks, so another program may have written it.
    fn label_has_changed(&self) -> bool {
        false
    }

    /// Whether this error may mean only that the disk's server is away.
    fn is_outage(&self, _: &io::Error) -> bool {
        false
    }

    /// Why the disk is a poor place for data, if that is known. Never waits.
    fn hazard(&self) -> Option<Hazard> {
        None
    }

    /// What the disk is in the machine, if that is known. Never waits.
    fn hardware(&self) -> Option<&Hardware> {
        None
    }

    /// False while the disk is unmounted, though it may still work. Never waits and touches no device.
    fn is_attached(&self) -> bool;

    fn latency(&self) -> Latency;
}

/// Disks, time and chance: the real ones, or a test's.
pub trait Host: Send + Sync {
    /// Opens the disk at an absolute path. Creates and changes nothing.
    fn open(&self, path: &Path) -> io::Result<Arc<dyn Disk>>;

    /// True if `open` and the disks it gives cannot hang, so that no thread need watch them.
    fn never_blocks(&self) -> bool;

    /// Time since some fixed moment. Never goes back.
    fn uptime(&self) -> Duration;

    fn wall_clock(&self) -> SystemTime;

    fn sleep(&self, duration: Duration);

    /// Sleeps, but returns true at once if anything was mounted or unmounted since the last call.
    fn wait_for_mounts(&self, longest: Duration) -> bool {
        self.sleep(longest);
        false
    }

    fn random(&self) -> u64;

    /// How many threads may share a computation. With 1, none is started.
    fn cores(&self) -> usize {
        1
    }

    /// Fills `bytes` with what nobody can guess, for keys, salts and nonces.
    fn fill_secret(&self, mut bytes: &mut [u8]) -> io::Result<()> {
        while !bytes.is_empty() {
            let count = retry_on_intr(|| getrandom(&mut *bytes, GetRandomFlags::empty()))?;
            bytes = &mut bytes[count..];
        }
        Ok(())
    }

    /// Lets the simulator see every nonce that is used.
    #[cfg(test)]
    fn note_nonce(&self, _nonce: u128) {}
}
