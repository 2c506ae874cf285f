//! What depends on the kind of filesystem.

use std::cell::Cell;
use std::fs::File;
use std::os::fd::AsFd;
use std::process::Command;
use std::sync::mpsc;
use std::time::Duration;

use rustix::fs::{FlockOperation, flock};
use rustix::io::Errno;

use super::*;
use crate::disk::directory::closing::Closing;
use crate::disk::directory::descriptors::OpenFile;
use crate::disk::directory::files::Files;
use crate::disk::directory::lock::Lock;
use crate::disk::directory::medium::Medium;
use crate::disk::directory::names::Folder;

const LABEL: FileId = FileId::Label(0);

/// A new filesystem on a loop device, which goes with the mount.
fn formatted(kind: &str) -> Option<Mounted> {
    formatted_with(kind, &[])
}

fn formatted_with(kind: &str, flags: &[&str]) -> Option<Mounted> {
    let (image, point) = (tempfile::NamedTempFile::new().unwrap(), tempdir().unwrap());
    image.as_file().set_len(300 << 20).unwrap();
    let works = |command: &mut Command| command.output().is_ok_and(|out| out.status.success());
    if works(Command::new(format!("mkfs.{kind}")).arg("-q").args(flags).arg(image.path()))
        && works(Command::new("mount").args(["-o", "loop"]).args([image.path(), point.path()]))
    {
        return Some(Mounted(point));
    }
    skip(&format!("root and mkfs.{kind}"))
}

/// A local directory that is taken for another medium.
fn files_as(medium: Medium, path: &Path) -> Files {
    Files::new(File::open(path).unwrap().into(), medium, Arc::new(DescriptorBudget { total: 8 }))
}

#[test]
fn local_filesystems_allocate_and_answer_from_their_cache() {
    for kind in ["ext4", "xfs", "btrfs"] {
        let Some(mounted) = formatted(kind) else { return };
        let disk = open(mounted.0.path());
        disk.allocate(BAND, 8 << 20).unwrap();
        disk.write(BAND, 0, &[vec![7; 1 << 20].into()]).unwrap();
        disk.flush().unwrap();
        let status = fs::metadata(mounted.0.path().join("bands/2/2050")).unwrap();
        assert!(status.blocks() * 512 >= 8 << 20, "{kind}");
        let mut block = [0; 4096];
        assert!(disk.read_cached(BAND, 0, &mut [IoSliceMut::new(&mut block)]), "{kind}");
        assert_eq!(block, [7; 4096]);
        disk.drop_cache(BAND, 0, u64::MAX);
        assert!(!disk.read_cached(BAND, 0, &mut [IoSliceMut::new(&mut block)]), "{kind}");
        assert_eq!((disk.latency(), disk.hazard()), (Latency::Device, None));
        assert!(disk.hardware().unwrap().device.starts_with("/dev/loop"), "{kind}");
        assert!(!disk.is_outage(&Errno::IO.into()));
    }
}

#[test]
fn ext4_is_unsafe_without_its_journal() {
    let Some(mounted) = formatted_with("ext4", &["-O", "^has_journal"]) else { return };
    assert!(open(mounted.0.path()).hazard().unwrap().to_string().contains("without a journal"));
}

#[test]
fn memory_is_always_cached() {
    let Some(mounted) = Mounted::new("tmpfs") else { return };
    let (disk, mut bytes) = (open(mounted.0.path()), [0; 5]);
    put(&*disk, BAND, "four");
    assert!(disk.read_cached(BAND, 0, &mut [IoSliceMut::new(&mut bytes[..4])]));
    assert_eq!(&bytes[..4], b"four");
    assert!(!disk.read_cached(BAND, 0, &mut [IoSliceMut::new(&mut bytes)]));
}

#[test]
fn an_unknown_filesystem_is_never_read_on_the_callers_thread() {
    let (Some(below), point) = (Mounted::new("tmpfs"), tempdir().unwrap()) else { return };
    let layer = |name| {
        fs::create_dir(below.0.path().join(name)).unwrap();
        format!("{name}={}/{name}", below.0.path().display())
    };
    let options = ["lowerdir", "upperdir", "workdir"].map(layer).join(",") + ",volatile";
    let options = std::ffi::CString::new(options).unwrap();
    mount("none", point.path(), "overlay", MountFlags::empty(), &*options).unwrap();
    let mounted = Mounted(point);
    let disk = open(mounted.0.path());
    put(&*disk, BAND, "four");
    disk.flush().unwrap();
    assert!(!disk.read_cached(BAND, 0, &mut [IoSliceMut::new(&mut [0; 4])]));
    assert_eq!(get(&*disk, BAND).unwrap(), b"four");
    assert!(disk.hazard().unwrap().to_string().contains("volatile"));
}

#[test]
fn only_a_local_filesystem_has_to_sync_its_folders() {
    // No folder in /proc can be synced.
    let sync = |medium| files_as(medium, Path::new("/proc")).sync_folder(Folder::Root).is_ok();
    assert!(sync(Medium::Share) && sync(Medium::Served) && sync(Medium::Other));
    assert!(!sync(Medium::Local) && !sync(Medium::Btrfs));
}

#[test]
fn a_file_that_its_server_forgot_is_opened_again_unless_changes_went_with_it() {
    let home = tempdir().unwrap();
    let calls = Cell::new(0);
    let stale_once = |_: &OpenFile| match calls.replace(calls.get() + 1) % 2 {
        0 => Err(Errno::STALE.into()),
        _ => Ok(()),
    };
    let files = files_as(Medium::Share, home.path());
    files.change(BAND, stale_once).unwrap();
    assert!(files.change(BAND, stale_once).is_err());
    calls.set(0);
    files.read(BAND, stale_once).unwrap();
    assert!(files_as(Medium::Local, home.path()).read(BAND, stale_once).is_err());
}

#[test]
fn a_disk_is_locked_as_its_clients_and_the_first_release_would_lock_it() {
    // Two directories with the same label stand for two machines' views of one.
    let [here, there] = [(); 2].map(|()| tempdir().unwrap());
    put(&*open(here.path()), LABEL, "label");
    fs::hard_link(here.path().join("twillfs.label.0"), there.path().join("twillfs.label.0"))
        .unwrap();
    let take = |home: &TempDir, medium, exclusive| {
        Lock::take(File::open(home.path()).unwrap().as_fd(), medium, exclusive).unwrap()
    };
    for medium in [Medium::Share, Medium::Served] {
        for ours in [Medium::Local, medium] {
            let writer = take(&here, ours, true).unwrap();
            assert!(take(&there, medium, false).is_none());
            let directory = File::open(here.path()).unwrap();
            assert!(flock(directory, FlockOperation::NonBlockingLockShared).is_err());
            drop(writer);
            let _reader = take(&here, ours, false).unwrap();
            assert!(take(&there, medium, true).is_none());
            assert!(take(&there, medium, false).is_some());
        }
    }
}

#[test]
fn a_label_is_locked_from_its_creation_and_again_once_it_is_restored() {
    let home = tempdir().unwrap();
    let (disk, path) = (open(home.path()), home.path().join("twillfs.label.0"));
    assert!(disk.try_lock(true).unwrap() && disk.is_empty().unwrap());
    for _ in 0..2 {
        put(&*disk, LABEL, "label");
        assert!(flock(File::open(&path).unwrap(), FlockOperation::NonBlockingLockShared).is_err());
        fs::remove_file(&path).unwrap();
        disk.drop_cache(LABEL, 0, 4096);
    }
    let rival = File::create(&path).unwrap();
    flock(&rival, FlockOperation::LockExclusive).unwrap();
    assert_eq!(disk.write(LABEL, 0, &["ours".into()]).unwrap_err().kind(), ErrorKind::ResourceBusy);
    assert_eq!(fs::read(path).unwrap(), b"");
}

#[test]
fn a_read_only_medium_still_keeps_writers_out() {
    let Some(mounted) = Mounted::new("tmpfs") else { return };
    let label = mounted.0.path().join("twillfs.label.0");
    fs::write(&label, "label").unwrap();
    mount_remount(mounted.0.path(), MountFlags::RDONLY, "").unwrap();
    let disk = open(mounted.0.path());
    assert!(disk.try_lock(true).unwrap());
    assert!(flock(File::open(label).unwrap(), FlockOperation::NonBlockingLockShared).is_err());
}

#[test]
fn a_close_that_hangs_is_left_behind() {
    struct Hangs(mpsc::Receiver<()>);
    impl Drop for Hangs {
        fn drop(&mut self) {
            let _ = self.0.recv_timeout(Duration::from_secs(60));
        }
    }
    let (server, answer) = mpsc::channel();
    drop(Closing::new(Hangs(answer), true));
    server.send(()).expect("the close is still waiting");
}

#[test]
fn a_file_grows_on_a_disk_with_less_room_than_it_has_already() {
    for kind in ["ext4", "xfs"] {
        let Some(mounted) = formatted(kind) else { return };
        let disk = open(mounted.0.path());
        let held_bytes =
            || fs::metadata(mounted.0.path().join("bands/2/2050")).unwrap().blocks() * 512;
        let most = disk.space().unwrap().available_bytes / 4 * 3;
        disk.allocate(BAND, most).unwrap();
        disk.allocate(BAND, most).unwrap();
        disk.allocate(BAND, most + (4 << 20)).unwrap();
        assert!(held_bytes() >= most + (4 << 20), "{kind}");
        disk.set_length(BAND, most + (8 << 20)).unwrap();
        disk.allocate(BAND, most + (9 << 20)).unwrap();
        assert!(held_bytes() >= most + (9 << 20), "{kind}");
        assert_eq!(disk.allocate(BAND, most * 2).unwrap_err().kind(), ErrorKind::StorageFull);
    }
}

#[test]
fn what_is_read_ahead_is_in_the_cache() {
    for kind in ["ext4", "xfs", "btrfs"] {
        let Some(mounted) = formatted(kind) else { return };
        let disk = open(mounted.0.path());
        disk.write(BAND, 0, &[vec![7; 2 << 20].into()]).unwrap();
        disk.flush().unwrap();
        disk.drop_cache(BAND, 0, u64::MAX);
        assert!(disk.read_ahead(BAND, 1 << 20, 4 << 20));
        let mut bytes = vec![0; 1 << 20];
        assert!(disk.read_cached(BAND, 1 << 20, &mut [IoSliceMut::new(&mut bytes)]), "{kind}");
    }
}

#[test]
fn a_direct_read_sees_unflushed_writes_and_the_end_of_the_file_with_or_without_o_direct() {
    let point = tempdir().unwrap();
    let mount = Command::new("mount").args(["-t", "ramfs", "ramfs"]).arg(point.path()).output();
    let has_mounted = mount.is_ok_and(|output| output.status.success());
    let without = if has_mounted { Some(Mounted(point)) } else { skip("root") };
    for mounted in [formatted("ext4"), without].iter().flatten() {
        let (disk, mut found) = (open(mounted.0.path()), vec![0; 3 << 12]);
        let missing = disk.read_direct(BAND, 0, &mut found).unwrap_err();
        assert_eq!(missing.kind(), std::io::ErrorKind::NotFound);
        let bytes = Vec::from_iter((0..9000).map(|index| (index % 251) as u8));
        disk.write(BAND, 0, &[bytes.clone().into()]).unwrap();
        let length = disk.read_direct(BAND, 4096, &mut found).unwrap();
        assert!(found[..length] == bytes[4096..]);
    }
}
