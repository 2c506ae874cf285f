//! A directory as a disk. After opening, its path is never used again.

mod allocation;
mod btrfs;
mod claim;
mod closing;
mod descriptors;
mod files;
mod hardware;
mod hazard;
mod lock;
mod medium;
mod mount_id;
mod mounts;
mod names;
#[cfg(test)]
mod tests;
mod transfer;

use std::io::{self, IoSliceMut};
use std::os::fd::AsFd;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use rustix::fs::{self, OFlags, StatVfsMountFlags};
use rustix::io::{Errno, retry_on_intr};

pub use self::claim::Rival;
use self::closing::Closing;
pub use self::descriptors::DescriptorBudget;
use self::files::Files;
pub use self::hardware::Hardware;
pub use self::hazard::Hazard;
use self::medium::Medium;
use self::mounts::Mount;
pub use self::mounts::MountTable;
use self::names::Folder;
use super::{BandId, Disk, FileId, Latency, Space};

/// Smaller writes wait for the flush, where the kernel can merge them.
const EARLY_WRITEBACK_BYTES: u64 = 256 << 10;

pub struct Directory {
    files: Closing<Files>,
    medium: Medium,
    device: u64,
    /// None if the mount table does not list it, as in a chroot.
    mount: Option<Mount>,
    mounts: Arc<MountTable>,
    hazard: Option<Hazard>,
    hardware: Option<Hardware>,
    /// How the first label began, its checksum included, when it was last looked at.
    label_start: Mutex<Option<[u8; 16]>>,
}

impl Directory {
    pub fn open(
        path: &Path,
        mounts: &Arc<MountTable>,
        budget: &Arc<DescriptorBudget>,
    ) -> io::Result<Self> {
        let (directory, mount) = mounts.open(path)?;
        let device = match &mount {
            Some(mount) => mount.free_space,
            None => fs::fstat(&directory)?.st_dev,
        };
        let medium = Medium::of(&directory)?;
        let copies = medium == Medium::Btrfs && btrfs::has_copied_files(directory.as_fd());
        let (hazard, hardware) = mount.as_ref().map(Mount::examine).unwrap_or_default();
        Ok(Self {
            files: Closing::new(Files::new(directory, medium, budget.clone()), medium.is_remote()),
            medium,
            device,
            mount,
            mounts: mounts.clone(),
            hazard: hazard.or(copies.then_some(Hazard::CopiesOnWrite)),
            hardware,
            label_start: Mutex::default(),
        })
    }
}

impl Disk for Directory {
    fn read(&self, file: FileId, offset: u64, buffers: &mut [IoSliceMut<'_>]) -> io::Result<usize> {
        // A label may grow while it is read, and has no second way to be read.
        let is_local = matches!(self.medium, Medium::Local | Medium::Btrfs);
        let read = match is_local && !matches!(file, FileId::Label(_)) {
            true => transfer::read_once,
            false => transfer::read,
        };
        self.files.read(file, |file| read(file.descriptor.as_fd(), offset, buffers))
    }

    fn read_direct(&self, file: FileId, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        let open = |flags| names::open_file(self.files.root(), file, OFlags::RDONLY | flags);
        let read = open(OFlags::DIRECT)
            .and_then(|file| transfer::read_aligned(file.as_fd(), offset, buffer));
        match read {
            // The filesystem has no direct reads, or none so small.
            Err(error) if Errno::from_io_error(&error) == Some(Errno::INVAL) => {
                transfer::read_page_by_page(open(OFlags::empty())?.as_fd(), offset, buffer)
            }
            read => read,
        }
    }

    fn read_cached(&self, file: FileId, offset: u64, buffers: &mut [IoSliceMut<'_>]) -> bool {
        match self.medium {
            Medium::Memory => {
                self.read(file, offset, buffers).ok() == Some(transfer::total_bytes(buffers))
            }
            Medium::Local | Medium::Btrfs => {
                let file = self.files.if_open(file);
                file.is_some_and(|f| transfer::read_cached(f.descriptor.as_fd(), offset, buffers))
            }
            Medium::Share | Medium::Served | Medium::Other => false,
        }
    }

    fn has_cache(&self) -> bool {
        self.medium != Medium::Memory
    }

    fn read_ahead(&self, file: FileId, offset: u64, length_bytes: u64) -> bool {
        let Ok(file) = self.files.readable(file) else { return true };
        transfer::read_ahead(file.descriptor.as_fd(), offset, length_bytes)
    }

    fn write(&self, file: FileId, offset: u64, parts: &[Bytes]) -> io::Result<()> {
        self.files.change(file, |file| {
            let length_bytes = transfer::write(file.descriptor.as_fd(), offset, parts)?;
            if length_bytes >= EARLY_WRITEBACK_BYTES && self.medium != Medium::Memory {
                transfer::start_writeback(file.descriptor.as_fd(), offset, length_bytes);
            }
            Ok(())
        })
    }

    fn allocate(&self, file: FileId, length_bytes: u64) -> io::Result<()> {
        self.files.change(file, |file| {
            match allocation::allocate(file.descriptor.as_fd(), length_bytes) {
                Err(Errno::OPNOTSUPP | Errno::NOSYS) => {
                    let flags = OFlags::WRONLY | OFlags::APPEND;
                    let appending = names::open_file(self.files.root(), file.id, flags)?;
                    transfer::append_zeros(appending.into(), length_bytes)
                }
                result => Ok(result?),
            }
        })
    }

    fn set_length(&self, file: FileId, length_bytes: u64) -> io::Result<()> {
        self.files.change(file, |file| {
            Ok(retry_on_intr(|| fs::ftruncate(&file.descriptor, length_bytes))?)
        })
    }

    fn remove(&self, file: FileId) -> io::Result<()> {
        self.files.remove(file)
    }

    fn flush(&self) -> io::Result<()> {
        self.files.flush()
    }

    fn drop_cache(&self, id: FileId, offset: u64, length_bytes: u64) {
        if let Ok(file) = self.files.readable(id) {
            transfer::drop_cache(file.descriptor.as_fd(), offset, length_bytes);
        }
        // An open descriptor would go on reading a file that was deleted or replaced.
        self.files.close(id);
    }

    fn bands(&self, folder: u32) -> io::Result<Vec<BandId>> {
        names::bands(self.files.root(), folder)
    }

    fn space(&self) -> io::Result<Space> {
        self.medium.space(self.files.root(), self.device)
    }

    fn length(&self, file: FileId) -> io::Result<Option<u64>> {
        names::length(self.files.root(), file)
    }

    fn is_empty(&self) -> io::Result<bool> {
        for name in Folder::Root.list(self.files.root())? {
            let name = name?;
            if name != "lost+found" && !claim::is_claim(&name) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn try_lock(&self, exclusive: bool) -> io::Result<bool> {
        self.files.try_lock(exclusive)
    }

    fn rival(&self) -> Option<Rival> {
        // Nobody could delete a claim from a read-only copy, and we cannot harm its maker.
        let is_writable = |_: &Rival| {
            !fs::fstatvfs(self.files.root())
                .is_ok_and(|figures| figures.f_flag.contains(StatVfsMountFlags::RDONLY))
        };
        claim::rival(self.files.root()).ok()?.filter(is_writable)
    }

    fn claim(&self) -> io::Result<bool> {
        let is_needed =
            self.mount.as_ref().map_or(self.medium == Medium::Served, |it| it.needs_claim);
        self.files.claim(is_needed)
    }

    fn label_has_changed(&self) -> bool {
        let (label, mut start) = (FileId::Label(0), [0; 16]);
        if self.medium.is_remote() {
            self.drop_cache(label, 0, u64::MAX);
        }
        let start = self.read(label, 0, &mut [IoSliceMut::new(&mut start)]).ok().map(|_| start);
        std::mem::replace(&mut *self.label_start.lock(), start) != start || start.is_none()
    }

    fn is_outage(&self, error: &io::Error) -> bool {
        self.medium.is_outage(error)
    }

    fn hazard(&self) -> Option<Hazard> {
        self.hazard
    }

    fn hardware(&self) -> Option<&Hardware> {
        self.hardware.as_ref()
    }

    fn is_attached(&self) -> bool {
        self.mount.as_ref().is_none_or(|mount| self.mounts.contains(mount))
    }

    fn latency(&self) -> Latency {
        if self.medium == Medium::Memory { Latency::Memory } else { Latency::Device }
    }
}
