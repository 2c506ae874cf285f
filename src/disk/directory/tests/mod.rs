//! The directory disk against real filesystems.

mod leases;
mod media;
mod privilege;

use std::fs;
use std::io::{ErrorKind, IoSliceMut};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown, symlink};
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use rustix::mount::{MountFlags, UnmountFlags, mount, mount_remount, unmount};
use tempfile::{TempDir, tempdir};

use super::{DescriptorBudget, Directory, MountTable};
use crate::disk::{BandId, Disk, FileId, Host, Latency, RealHost};

const BAND: FileId = FileId::Band(BandId(2050));

fn open(path: &Path) -> Arc<dyn Disk> {
    RealHost::new().open(path).unwrap()
}

fn put(disk: &dyn Disk, file: FileId, text: &'static str) {
    disk.write(file, 0, &[text.into()]).unwrap();
}

fn get(disk: &dyn Disk, file: FileId) -> Result<Vec<u8>, ErrorKind> {
    let mut bytes = vec![0; 1 << 16];
    let read = disk.read(file, 0, &mut [IoSliceMut::new(&mut bytes)]);
    bytes.truncate(read.map_err(|error| error.kind())?);
    Ok(bytes)
}

fn skip<T>(lack: &str) -> Option<T> {
    let in_ci = std::env::var("CI").is_ok_and(|value| value == "true");
    assert!(!in_ci, "this test needs {lack}");
    eprintln!("skipped, because it needs {lack}");
    None
}

/// A filesystem that is unmounted even if the test fails.
struct Mounted(TempDir);

impl Mounted {
    fn new(kind: &str) -> Option<Self> {
        let point = tempdir().unwrap();
        if let Err(error) = mount("none", point.path(), kind, MountFlags::empty(), None) {
            return skip(&format!("root ({error})"));
        }
        Some(Self(point))
    }
}

impl Drop for Mounted {
    fn drop(&mut self) {
        let _ = unmount(self.0.path(), UnmountFlags::DETACH);
    }
}

#[test]
fn files_are_private_and_lie_where_the_format_says() {
    let home = tempdir().unwrap();
    fs::create_dir(home.path().join("lost+found")).unwrap();
    let disk = open(home.path());
    assert_eq!(get(&*disk, BAND), Err(ErrorKind::NotFound));
    assert_eq!(disk.bands(2).unwrap(), []);
    disk.remove(BAND).unwrap();
    assert!(disk.is_empty().unwrap());

    for file in [FileId::Label(1), FileId::Journal, FileId::Index, BAND] {
        put(&*disk, file, "content");
    }
    disk.flush().unwrap();
    assert!(!disk.is_empty().unwrap());
    let mode = |name| fs::metadata(home.path().join(name)).unwrap().permissions();
    for name in ["twillfs.label.1", "journal", "index", "bands/2/2050"] {
        assert_eq!(mode(name).mode() & 0o777, 0o600, "{name}");
    }
    for name in ["bands", "bands/2"] {
        assert_eq!(mode(name).mode() & 0o777, 0o700, "{name}");
    }
    for stranger in ["7", "02051", "notes"] {
        fs::write(home.path().join("bands/2").join(stranger), "").unwrap();
    }
    assert_eq!(disk.bands(2).unwrap(), [BandId(2050)]);

    put(&*disk, BAND, "changed");
    disk.remove(BAND).unwrap();
    disk.flush().unwrap();
    assert_eq!(disk.bands(2).unwrap(), []);
}

#[test]
fn more_buffers_than_one_call_takes_are_all_moved() {
    let home = tempdir().unwrap();
    let disk = open(home.path());
    let parts: Vec<Bytes> = (0..3000).map(|n| vec![n as u8; n % 7].into()).collect();
    let expected = parts.concat();
    disk.write(BAND, 5, &parts).unwrap();
    let mut found = vec![0; expected.len() + 10];
    let mut buffers: Vec<_> = found.chunks_mut(3).map(IoSliceMut::new).collect();
    assert!(!disk.read_cached(BAND, 5, &mut buffers));
    assert_eq!(disk.read(BAND, 5, &mut buffers).unwrap(), expected.len());
    assert_eq!(buffers[0].len(), 3);
    assert_eq!(found[..expected.len()], expected);
}

#[test]
fn a_file_is_cut_short_and_extended_with_zeros() {
    let home = tempdir().unwrap();
    let disk = open(home.path());
    disk.set_length(BAND, 1).unwrap();
    assert_eq!(get(&*disk, BAND).unwrap(), [0]);
    put(&*disk, BAND, "content");
    disk.set_length(BAND, 3).unwrap();
    disk.set_length(BAND, 5).unwrap();
    disk.flush().unwrap();
    assert_eq!(get(&*disk, BAND).unwrap(), b"con\0\0");
}

#[test]
fn links_and_pipes_in_a_files_place_are_refused() {
    let (home, outside) = (tempdir().unwrap(), tempdir().unwrap());
    symlink(outside.path(), home.path().join("bands")).unwrap();
    symlink(outside.path().join("file"), home.path().join("journal")).unwrap();
    let pipe = home.path().join("index");
    rustix::fs::mkfifoat(rustix::fs::CWD, pipe, rustix::fs::Mode::RWXU).unwrap();
    let disk = open(home.path());
    for file in [BAND, FileId::Journal, FileId::Index] {
        assert!(get(&*disk, file).is_err());
        assert!(disk.write(file, 0, &["content".into()]).is_err());
    }
    assert_eq!(fs::read_dir(outside.path()).unwrap().count(), 0);
}

#[test]
fn a_deleted_file_fails_the_flush_and_shows_after_dropping_the_cache() {
    let home = tempdir().unwrap();
    let disk = open(home.path());
    put(&*disk, FileId::Index, "flushed");
    disk.flush().unwrap();
    put(&*disk, FileId::Journal, "not flushed");
    fs::remove_file(home.path().join("index")).unwrap();
    fs::remove_file(home.path().join("journal")).unwrap();
    assert!(disk.flush().is_err());
    disk.drop_cache(FileId::Index, 0, 4096);
    assert_eq!(get(&*disk, FileId::Index), Err(ErrorKind::NotFound));
    put(&*disk, FileId::Journal, "again");
    disk.flush().unwrap();
    assert_eq!(fs::read(home.path().join("journal")).unwrap(), b"again");
}

#[test]
fn few_files_stay_open_and_eviction_hides_no_failure() {
    let home = tempdir().unwrap();
    let budget = Arc::new(DescriptorBudget { total: 4 });
    let disk = Directory::open(home.path(), &Arc::new(MountTable::new()), &budget).unwrap();
    put(&disk, FileId::Journal, "doomed");
    fs::remove_file(home.path().join("journal")).unwrap();
    for number in 0..20 {
        put(&disk, FileId::Band(BandId(number)), "band");
        let earlier = FileId::Band(BandId(number / 2));
        assert_eq!(get(&disk, earlier).unwrap(), b"band");
        let descriptors = fs::read_dir("/proc/self/fd").unwrap();
        let targets = descriptors.filter_map(|entry| fs::read_link(entry.ok()?.path()).ok());
        let root = format!("/proc/self/fd/{}", std::os::fd::AsRawFd::as_raw_fd(&disk.files.root()));
        let folder = fs::read_link(root).unwrap().join("bands/0");
        let open_bands = targets.filter(|path| path.starts_with(&folder)).count();
        assert!((1..=5).contains(&open_bands), "{open_bands} are open");
    }
    assert!(disk.flush().is_err());
    disk.flush().unwrap();
}

#[test]
fn locks_exclude_as_asked() {
    let home = tempdir().unwrap();
    let [first, second, third] = [(); 3].map(|()| open(home.path()));
    assert!(first.try_lock(false).unwrap() && second.try_lock(false).unwrap());
    assert!(!third.try_lock(true).unwrap());
    drop((first, second));
    assert!(third.try_lock(true).unwrap());
    assert!(!open(home.path()).try_lock(false).unwrap());
}

#[test]
fn allocating_keeps_contents_with_or_without_fallocate() {
    for kind in ["tmpfs", "ramfs"] {
        let Some(mounted) = Mounted::new(kind) else {
            return;
        };
        let disk = open(mounted.0.path());
        put(&*disk, BAND, "kept");
        for length_bytes in [10_000, 0, 2] {
            disk.allocate(BAND, length_bytes).unwrap();
        }
        let expected = [&b"kept"[..], &[0; 9996]].concat();
        assert_eq!(get(&*disk, BAND).unwrap(), expected, "{kind}");
        assert!(disk.latency() == Latency::Memory && disk.space().unwrap().total_bytes > 0);
    }
}

#[test]
fn unmounting_succeeds_is_noticed_and_leaves_the_mountpoint_bare() {
    let Some(mounted) = Mounted::new("tmpfs") else {
        return;
    };
    let point = mounted.0.path();
    fs::create_dir(point.join("below")).unwrap();
    let disks = [open(point), open(&point.join("below"))];
    for disk in &disks {
        put(&**disk, FileId::Journal, "open for writing");
        assert!(disk.is_attached());
    }
    let device = |disk: &dyn Disk| disk.space().unwrap().device;
    assert_eq!(device(&*disks[0]), device(&*disks[1]));

    unmount(point, UnmountFlags::empty()).unwrap();
    for disk in &disks {
        assert!(!disk.is_attached());
        put(&**disk, BAND, "late");
    }
    assert_eq!(fs::read_dir(point).unwrap().count(), 0);
    assert_ne!(device(&*disks[0]), device(&*open(point)));

    // The new mount usually gets the old one's id.
    mount("none", point, "tmpfs", MountFlags::empty(), None).unwrap();
    assert!(!disks[0].is_attached());
}

#[test]
fn a_read_only_medium_can_be_read() {
    let Some(mounted) = Mounted::new("tmpfs") else {
        return;
    };
    fs::write(mounted.0.path().join("index"), "content").unwrap();
    mount_remount(mounted.0.path(), MountFlags::RDONLY, "").unwrap();
    let disk = open(mounted.0.path());
    assert!(disk.try_lock(false).unwrap());
    assert_eq!(get(&*disk, FileId::Index).unwrap(), b"content");
    let refused = disk.write(FileId::Index, 0, &["more".into()]).unwrap_err();
    assert_eq!(refused.kind(), ErrorKind::ReadOnlyFilesystem);
    disk.flush().unwrap();
}

#[test]
fn what_root_adds_to_a_users_disk_belongs_to_that_user() {
    let Some(mounted) = Mounted::new("tmpfs") else { return };
    let home = mounted.0.path();
    put(&*open(home), FileId::Label(0), "label");
    chown(home.join("twillfs.label.0"), Some(1000), Some(100)).unwrap();
    put(&*open(home), BAND, "content");
    for name in ["bands", "bands/2", "bands/2/2050"] {
        let status = fs::metadata(home.join(name)).unwrap();
        assert_eq!((status.uid(), status.gid()), (1000, 100), "{name}");
    }
}

#[test]
fn a_disk_is_empty_again_once_its_files_are_removed() {
    let home = tempdir().unwrap();
    let disk = open(home.path());
    let files = [BAND, FileId::Label(0)];
    files.iter().for_each(|&file| put(&*disk, file, "content"));
    files.iter().for_each(|&file| disk.remove(file).unwrap());
    disk.flush().unwrap();
    assert!(disk.is_empty().unwrap());
}
