//! What backup tools go by to tell that a file is the same: numbers, times and handles.

use std::collections::HashSet;
use std::ffi::CString;
use std::fs::{self, File};
use std::io::{self, Read};
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirEntryExt, MetadataExt};
use std::path::Path;

use crate::common::{Backing, Files, Pool, Run, eventually, sandboxed};
use crate::support::*;

#[repr(C)]
struct Handle {
    length: u32,
    kind: i32,
    bytes: [u8; 128],
}

impl Handle {
    fn of(path: &Path) -> Handle {
        let path = CString::new(path.as_os_str().as_bytes()).unwrap();
        let (mut handle, mut mount) = (Handle { length: 128, kind: 0, bytes: [0; 128] }, 0i32);
        let (call, at) = (libc::SYS_name_to_handle_at, libc::AT_FDCWD);
        // SAFETY: `handle` has the room that it declares, and all pointers outlive the call.
        let result =
            unsafe { libc::syscall(call, at, path.as_ptr(), &raw mut handle, &raw mut mount, 0) };
        assert_eq!(result, 0, "{}", io::Error::last_os_error());
        handle
    }

    fn open(&self, pool: &Pool) -> io::Result<File> {
        let (call, mount) = (libc::SYS_open_by_handle_at, File::open(&pool.mountpoint)?);
        // SAFETY: the call only reads the handle.
        match unsafe { libc::syscall(call, mount.as_raw_fd(), self, libc::O_RDONLY) } {
            ..0 => Err(io::Error::last_os_error()),
            // SAFETY: the descriptor is new, and nothing else owns it.
            descriptor => Ok(unsafe { File::from_raw_fd(descriptor as i32) }),
        }
    }
}

#[test]
fn inode_numbers_and_times_outlive_remounts_reordering_and_a_rebuild() {
    sandboxed(|| {
        let mut pool = Pool::mounted();
        let files = Files::write(pool.path("files"), 1);
        shell(&pool, "ln files/1-bytes link; ln -s link symlink; mkfifo fifo");
        shell(&pool, "touch -d '1901-02-03 04:05:06.123456789' link; touch -d 2500-01-01 fifo");
        let survey = |pool: &Pool| shell(pool, "find . -printf '%p %i %n %A@ %T@ %C@\\n'");
        let before = survey(&pool);

        pool.unmount();
        pool.disks.reverse();
        pool.mount("");
        assert_eq!(survey(&pool), before);
        pool.unplug(5);
        let new = pool.new_disk(Backing::Memory(256));
        pool.command("replace").arg(pool.disks.remove(5)).arg(new).succeeds();
        files.verify();
        pool.remount();
        assert_eq!(survey(&pool), before);
        assert_eq!(stat(pool.path("link")).mtime_nsec(), 123_456_789);
    });
}

#[test]
fn every_change_moves_ctime() {
    on_pool(|pool| {
        let changed = || shell(pool, "stat -c %.9Z file");
        shell(pool, "echo >file");
        for change in [
            "echo >>file",
            "echo 1<>file",
            "truncate -s 9000 file",
            "fallocate -p -l 4096 file",
            "chmod 600 file",
            "chown 5 file",
            "touch -d 2001-01-01 file",
            "setfattr -n user.a file",
            "setfattr -x user.a file",
            "setfacl -m u:5:r file",
            "ln file link",
            "mv link other",
            "rm other",
        ] {
            let before = changed();
            shell(pool, change);
            assert!(changed() > before, "{change}");
        }
        let cached = changed();
        remount(pool);
        assert_eq!(changed(), cached);
    });
}

#[test]
fn handles_outlive_the_cache_and_go_stale_with_their_file() {
    on_pool(|pool| {
        shell(pool, "mkdir -p a/b/c; echo kept >a/b/c/file; touch doomed");
        let [file, directory, doomed] =
            ["a/b/c/file", "a/b/c", "doomed"].map(|name| Handle::of(&pool.path(name)));
        shell(pool, "mv a/b moved; rm doomed; touch doomed");
        eventually("the handle is stale", || errno(doomed.open(pool)) == libc::ESTALE);
        // A remount evicts this mount's names and inodes alone, as memory pressure would.
        let evict = || {
            rustix::mount::mount_remount(&pool.mountpoint, rustix::mount::MountFlags::empty(), "")
        };
        let evictions: [&dyn Fn(); 2] = [&|| evict().unwrap(), &|| remount(pool)];
        for evict in evictions {
            evict();
            let mut text = String::new();
            file.open(pool).unwrap().read_to_string(&mut text).unwrap();
            assert_eq!(text, "kept\n");
            let opened = directory.open(pool).unwrap();
            let path = fs::read_link(format!("/proc/self/fd/{}", opened.as_raw_fd())).unwrap();
            assert_eq!(path, pool.path("moved/c"));
            assert_eq!(errno(doomed.open(pool)), libc::ESTALE);
        }
    });
}

#[test]
fn handles_in_a_snapshot_outlive_the_cache_and_a_remount() {
    on_pool(|pool| {
        shell(pool, "mkdir -p home/papers; echo text >home/papers/thesis");
        pool.command("snapshot create").arg("s").succeeds();
        for name in ["", "s", "s/home/papers", "s/home/papers/thesis"] {
            let path = pool.path(".snapshots").join(name);
            let (handle, number) = (Handle::of(&path), stat(&path).ino());
            remount(pool);
            assert_eq!(handle.open(pool).unwrap().metadata().unwrap().ino(), number, "{name}");
            // This drops the names that are not in use, as a shortage of memory does.
            shell(pool, "cd /; mount --internal-only -o remount \"$OLDPWD\"");
            assert_eq!(handle.open(pool).unwrap().metadata().unwrap().ino(), number, "{name}");
            assert_eq!(shell(pool, "ls -A"), "home\n");
        }
    });
}

#[test]
fn the_numbers_of_versions_differ_in_the_bits_that_old_archives_keep() {
    on_pool(|pool| {
        shell(pool, "touch {1..1500}");
        for name in ["a", "b", "c"] {
            pool.command("snapshot create").arg(name).succeeds();
        }
        let numbers = |top: &&str| {
            let number = |entry: io::Result<fs::DirEntry>| {
                let entry = entry.unwrap();
                assert_eq!(entry.ino(), stat(entry.path()).ino());
                entry.ino()
            };
            fs::read_dir(pool.path(top)).unwrap().map(number).collect::<Vec<_>>()
        };
        let all: Vec<u64> =
            ["", ".snapshots/a", ".snapshots/b", ".snapshots/c"].iter().flat_map(numbers).collect();
        for mask in [u64::MAX, 0xffff_ffff, 0xffff] {
            assert_eq!(HashSet::<u64>::from_iter(all.iter().map(|one| one & mask)).len(), 6000);
        }
    });
}
