//! Steps that these tests share: other users, errnos, shell lines and memory maps.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::Path;

use rustix::process::{Gid, Uid};
use rustix::thread::{set_thread_groups, set_thread_res_gid, set_thread_res_uid};

use crate::common::{Backing, Pool, Run, command, sandboxed};

pub const ALICE: u32 = 1001;
pub const BOB: u32 = 1002;

/// Runs `body` in a sandbox, on a new pool that is open to all users.
pub fn on_pool(body: impl FnOnce(&Pool)) {
    sandboxed(|| body(&shared_pool(Backing::Memory(256))));
}

pub fn shared_pool(backing: Backing) -> Pool {
    let pool = Pool::blank("pool", &[backing; 6]);
    pool.create("");
    pool.mount("-o allow_other");
    chmod(&pool.mountpoint, 0o777);
    pool
}

pub fn remount(pool: &Pool) {
    pool.unmount();
    pool.mount("-o allow_other");
}

/// Runs `body` with no privileges, as the user and the group with this number.
pub fn as_user<T: Send>(id: u32, body: impl FnOnce() -> T + Send) -> T {
    as_member(id, &[], body)
}

/// Like `as_user`, with supplementary groups.
pub fn as_member<T: Send>(id: u32, groups: &[u32], body: impl FnOnce() -> T + Send) -> T {
    let groups: Vec<Gid> = groups.iter().copied().map(Gid::from_raw).collect();
    let (uid, gid) = (Uid::from_raw(id), Gid::from_raw(id));
    let run = || {
        set_thread_groups(&groups).unwrap();
        set_thread_res_gid(gid, gid, gid).unwrap();
        set_thread_res_uid(uid, uid, uid).unwrap();
        body()
    };
    std::thread::scope(|scope| scope.spawn(run).join().unwrap())
}

/// Zero for success.
pub fn errno<T>(result: Result<T, impl Into<io::Error>>) -> i32 {
    result.map_or_else(|error| error.into().raw_os_error().unwrap(), |_| 0)
}

/// What `script` prints when run in the mountpoint. Every command in it must succeed.
#[track_caller]
pub fn shell(pool: &Pool, script: &str) -> String {
    let mut bash = command("bash");
    bash.args(["-euo", "pipefail", "-c", script]).current_dir(&pool.mountpoint).succeeds().stdout
}

#[track_caller]
pub fn chmod(path: &Path, mode: u32) {
    fs::set_permissions(path, PermissionsExt::from_mode(mode)).unwrap();
}

#[track_caller]
pub fn stat(path: impl AsRef<Path>) -> fs::Metadata {
    fs::symlink_metadata(path).unwrap()
}

#[track_caller]
pub fn mode(path: impl AsRef<Path>) -> u32 {
    stat(path).mode() & 0o7777
}

/// Opens a file to read and write, creating it if need be.
#[track_caller]
pub fn open(path: impl AsRef<Path>) -> File {
    File::options().read(true).write(true).create(true).truncate(false).open(path).unwrap()
}

/// Makes the next read come from the daemon.
pub fn uncache(file: &File) {
    rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
}

/// A shared, writable map of the start of a file.
pub struct Map {
    start: *mut u8,
    length: usize,
}

// SAFETY: a map belongs to the process, not to a thread.
unsafe impl Send for Map {}

impl Map {
    pub fn new(file: &File, length: usize) -> Map {
        Map::try_new(file, length).unwrap()
    }

    pub fn try_new(file: &File, length: usize) -> io::Result<Map> {
        let (rights, fd) = (libc::PROT_READ | libc::PROT_WRITE, file.as_raw_fd());
        // SAFETY: the kernel picks an address that is not in use.
        let start =
            unsafe { libc::mmap(std::ptr::null_mut(), length, rights, libc::MAP_SHARED, fd, 0) };
        if start == libc::MAP_FAILED {
            return Err(io::Error::last_os_error());
        }
        Ok(Map { start: start.cast(), length })
    }

    pub fn bytes(&mut self) -> &mut [u8] {
        // SAFETY: the range is mapped, and the tests change the file only between two borrows.
        unsafe { std::slice::from_raw_parts_mut(self.start, self.length) }
    }

    pub fn sync(&self) -> io::Result<()> {
        // SAFETY: the range is mapped.
        let result = unsafe { libc::msync(self.start.cast(), self.length, libc::MS_SYNC) };
        if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
    }
}

impl Drop for Map {
    fn drop(&mut self) {
        // SAFETY: the range is mapped, and no borrow of it is left.
        unsafe { libc::munmap(self.start.cast(), self.length) };
    }
}
