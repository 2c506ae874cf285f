//! Lets a disk be unmounted while it is open, and learns of that without touching it.

use std::collections::HashMap;
use std::fs::{File, Metadata};
use std::io::{self, ErrorKind, Read, Seek};
use std::os::fd::OwnedFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;
use std::time::Duration;

use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::{self, Mode, OFlags};
use rustix::io::{Errno, retry_on_intr};
use rustix::mount::{OpenTreeFlags, open_tree};
use twox_hash::XxHash3_64;

use super::hardware::BlockDevice;
use super::mount_id::mount_id;
use super::{Hardware, Hazard, claim};

const DIRECTORY_FLAGS: OFlags = OFlags::DIRECTORY.union(OFlags::CLOEXEC);

/// One line of the mount table.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mount {
    id: u64,
    /// The kernel reuses mount ids at once, but not the number of a filesystem that we hold open.
    device: u64,
    /// Equal for mounts that show the same directory of their filesystem at the same path.
    place: u64,
    /// Equal for mounts that draw on the same free space.
    pub free_space: u64,
    kind: String,
    /// As the table spells it.
    source: String,
    /// What the line alone shows.
    hazard: Option<Hazard>,
    /// Whether its locks may not reach other machines.
    pub needs_claim: bool,
}

pub struct MountTable {
    /// None without `/proc`.
    watch: Option<Mutex<Watch>>,
    /// Each open file tells of a change once, so whoever waits for one has a file to itself.
    alarm: Option<File>,
}

struct Watch {
    mountinfo: File,
    mounts: HashMap<u64, Mount>,
    stale: bool,
}

impl Mount {
    /// Looks at what was mounted, which can wait for the filesystem that an image lies on.
    pub fn examine(&self) -> (Option<Hazard>, Option<Hardware>) {
        // btrfs and FUSE have device numbers of their own, and name the real one as their source.
        let path = self.source.replace(r"\040", " ");
        let source = path.starts_with('/').then(|| std::fs::metadata(path).ok()).flatten();
        let is_disk = |it: &&Metadata| it.file_type().is_block_device();
        let device = BlockDevice::numbered(self.device)
            .or_else(|| BlockDevice::numbered(source.as_ref().filter(is_disk)?.rdev()));
        let is_disk_or_image = source.is_some_and(|it| is_disk(&&it) || it.is_file());
        let hazard = (self.hazard)
            .or(Hazard::of_disk_driver(&self.kind).filter(|_| is_disk_or_image))
            .or_else(|| Hazard::of_ext4(&device.as_ref()?.ext4_options()?));
        (hazard, device.map(|device| device.hardware()))
    }
}

impl MountTable {
    pub fn new() -> Self {
        let open = || File::open("/proc/self/mountinfo").ok();
        let watch = open()
            .map(|mountinfo| Mutex::new(Watch { mountinfo, mounts: HashMap::new(), stale: true }));
        Self { watch, alarm: open() }
    }

    /// Returns true as soon as anything was mounted or unmounted since the last call.
    pub fn wait_for_change(&self, longest: Duration) -> bool {
        let alarm = self.alarm.iter().map(|alarm| PollFd::new(alarm, PollFlags::PRI));
        poll(&mut Vec::from_iter(alarm), longest.try_into().ok().as_ref()) == Ok(1)
    }

    /// Opens a directory, and finds its mount unless the table lacks it, as in a chroot.
    pub fn open(&self, path: &Path) -> io::Result<(OwnedFd, Option<Mount>)> {
        let open = || retry_on_intr(|| fs::open(path, DIRECTORY_FLAGS, Mode::empty()));
        let directory = open()?;
        let id = mount_id(&directory);
        let mount = id.and_then(|id| self.find(id));
        match mount {
            Some(_) => Ok((through_private_mount(&directory).unwrap_or(directory), mount)),
            // Its unmount would go unnoticed, so it had better be busy.
            None if mount_id(&open()?) == id => Ok((directory, None)),
            None => Err(io::Error::new(ErrorKind::NotFound, "it was unmounted")),
        }
    }

    fn find(&self, id: u64) -> Option<Mount> {
        let mut watch = self.watch.as_ref()?.lock();
        watch.refresh();
        watch.mounts.get(&id).cloned()
    }

    /// Whether the mount is there, or was moved, or the same filesystem was mounted in its place.
    pub fn contains(&self, mount: &Mount) -> bool {
        let is_back = |now: &Mount| (now.device, now.place) == (mount.device, mount.place);
        self.find(mount.id).is_some_and(|now| now.device == mount.device)
            || self.watch.iter().any(|watch| watch.lock().mounts.values().any(is_back))
    }
}

impl Watch {
    /// How often the table is read again when it changes while being read.
    const ATTEMPTS: usize = 8;

    fn refresh(&mut self) {
        // Older kernels can skip a line of a changing table, which would pass for an unmount.
        self.stale |= self.has_changed();
        for _ in 0..Self::ATTEMPTS {
            if !self.stale {
                return;
            }
            let Ok(mounts) = self.read() else { return };
            self.stale = self.has_changed();
            if self.stale {
                self.mounts.extend(mounts);
            } else {
                self.mounts = mounts;
            }
        }
    }

    /// True once after each change.
    fn has_changed(&self) -> bool {
        let mut watched = [PollFd::new(&self.mountinfo, PollFlags::PRI)];
        poll(&mut watched, Some(&Timespec::default())) != Ok(0)
    }

    fn read(&mut self) -> io::Result<HashMap<u64, Mount>> {
        let mut text = Vec::new();
        self.mountinfo.rewind()?;
        self.mountinfo.read_to_end(&mut text)?;
        Ok(String::from_utf8_lossy(&text)
            .lines()
            .filter_map(parse_line)
            .map(|mount| (mount.id, mount))
            .collect())
    }
}

/// Reopens a directory in a mount of its own, so that `umount` does not find the disk busy.
/// Only root can. The mount lasts as long as any descriptor opened through it.
fn through_private_mount(directory: &OwnedFd) -> Result<OwnedFd, Errno> {
    let flags = OpenTreeFlags::OPEN_TREE_CLONE
        | OpenTreeFlags::OPEN_TREE_CLOEXEC
        | OpenTreeFlags::AT_EMPTY_PATH;
    let clone = open_tree(directory, "", flags)?;
    fs::openat(&clone, ".", DIRECTORY_FLAGS, Mode::empty())
}

fn parse_line(line: &str) -> Option<Mount> {
    let mut fields = line.split(' ');
    let id = fields.next()?.parse().ok()?;
    let (major, minor) = fields.nth(1)?.split_once(':')?;
    let device = rustix::fs::makedev(major.parse().ok()?, minor.parse().ok()?);
    let place = XxHash3_64::oneshot([fields.next()?, fields.next()?].join(" ").as_bytes());
    let mut fields = fields.skip_while(|field| *field != "-").skip(1);
    let (kind, source, options) = (fields.next()?, fields.next()?, fields.next()?);
    // Unlike `st_dev`, this device is the same for all subvolumes of one btrfs.
    // The datasets of one ZFS pool have only the start of their names in common.
    let free_space = match (kind, source) {
        ("zfs", dataset) => XxHash3_64::oneshot(dataset.split('/').next()?.as_bytes()),
        _ => device,
    };
    let (hazard, needs_claim) =
        (Hazard::of_mount(kind, source, options), claim::is_needed_on(kind, options));
    let (kind, source) = (kind.to_owned(), source.to_owned());
    Some(Mount { id, device, place, free_space, kind, source, hazard, needs_claim })
}

#[cfg(test)]
mod tests {
    use super::parse_line;

    #[test]
    fn mounts_that_share_free_space_are_recognised() {
        let free_space = |line| parse_line(line).unwrap().free_space;
        let first = free_space("40 1 0:31 /a /mnt/a\\040b rw shared:1 - btrfs /dev/sdb rw");
        assert_eq!(first, free_space("41 1 0:31 /b /b rw - btrfs /dev/sdb rw"));
        assert_ne!(first, free_space("42 1 0:32 / /c rw - btrfs /dev/sdc rw"));
        let dataset = free_space("43 1 0:33 / /d rw - zfs tank/d rw");
        assert_eq!(dataset, free_space("44 1 0:34 / /e rw - zfs tank/e rw"));
        assert_ne!(dataset, free_space("45 1 0:35 / /f rw - zfs pond/e rw"));
    }
}
