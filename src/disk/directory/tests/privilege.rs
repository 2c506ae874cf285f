//! What depends on who runs, and on what they can see of the machine.

use std::time::Duration;

use rustix::fs::Uid;
use rustix::io::Errno;
use rustix::thread::{UnshareFlags, set_thread_uid, unshare_unsafe};

use super::*;
use crate::disk::directory::mount_id;

/// Users and roots belong to a thread, so the other tests keep theirs.
fn on_own_thread<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    std::thread::scope(|scope| scope.spawn(work).join().unwrap())
}

#[test]
fn a_user_reads_anothers_files_and_keeps_the_disk_busy() {
    let Some(mounted) = Mounted::new("tmpfs") else { return };
    let home = mounted.0.path();
    fs::write(home.join("index"), "root's").unwrap();
    fs::set_permissions(home.join("index"), PermissionsExt::from_mode(0o644)).unwrap();
    let disk = on_own_thread(|| {
        set_thread_uid(Uid::from_raw(1000)).unwrap();
        let disk = open(home);
        assert_eq!(get(&*disk, FileId::Index).unwrap(), b"root's");
        put(&*disk, BAND, "the user's");
        disk.flush().unwrap();
        disk
    });
    assert_eq!(unmount(home, UnmountFlags::empty()), Err(Errno::BUSY));
    assert!(disk.is_attached());
    unmount(home, UnmountFlags::DETACH).unwrap();
    assert!(!disk.is_attached());
}

#[test]
fn root_that_may_not_give_a_file_away_still_writes_it() {
    use rustix::thread::{CapabilitySet, capabilities, set_capabilities};
    let Some(mounted) = Mounted::new("tmpfs") else { return };
    let home = mounted.0.path();
    put(&*open(home), FileId::Label(0), "label");
    chown(home.join("twillfs.label.0"), Some(1000), None).unwrap();
    on_own_thread(|| {
        let mut sets = capabilities(None).unwrap();
        sets.effective.remove(CapabilitySet::CHOWN);
        set_capabilities(None, sets).unwrap();
        put(&*open(home), BAND, "content");
    });
    assert_eq!(fs::metadata(home.join("bands/2/2050")).unwrap().uid(), 0);
}

#[test]
fn without_a_mount_table_the_disk_works_and_is_kept_busy() {
    let Some(mounted) = Mounted::new("tmpfs") else { return };
    let home = mounted.0.path();
    let disk = on_own_thread(|| {
        // SAFETY: only the root and the working directory are unshared, no descriptor.
        unsafe { unshare_unsafe(UnshareFlags::FS) }.unwrap();
        rustix::process::chroot(home).unwrap();
        let host = RealHost::new();
        assert!(!host.wait_for_mounts(Duration::from_millis(1)));
        host.open(Path::new("/")).unwrap()
    });
    put(&*disk, BAND, "content");
    assert!(disk.is_attached());
    assert_eq!(disk.space().unwrap().device, fs::metadata(home).unwrap().dev());
    assert_eq!(unmount(home, UnmountFlags::empty()), Err(Errno::BUSY));
}

#[test]
fn an_unmount_is_noticed_though_proc_tells_nothing_of_a_descriptor() {
    let Some(mounted) = Mounted::new("tmpfs") else { return };
    let (home, host) = (mounted.0.path(), RealHost::new());
    let directory = fs::File::open(home).unwrap().into();
    assert_eq!(mount_id::from_handle(&directory), Some(mount_id::mount_id(&directory).unwrap()));
    drop(directory);
    let disk = on_own_thread(|| {
        // SAFETY: only the root and the working directory are unshared, no descriptor.
        unsafe { unshare_unsafe(UnshareFlags::FS) }.unwrap();
        rustix::process::chroot(home).unwrap();
        host.open(Path::new("/")).unwrap()
    });
    assert!(disk.is_attached());
    unmount(home, UnmountFlags::DETACH).unwrap();
    assert!(!disk.is_attached());
}

#[test]
fn an_unmount_ends_the_wait_for_one() {
    let Some(mounted) = Mounted::new("tmpfs") else { return };
    let host = RealHost::new();
    drop(mounted);
    assert!(host.wait_for_mounts(Duration::from_secs(60)));
}
