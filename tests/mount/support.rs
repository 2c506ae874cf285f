//! What the topics share: other users, damage to backing files, and filling a pool.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::process::{Pid, Signal};

use crate::common::*;

pub const BLOCK: usize = 4096;
pub const DISK: Backing = Backing::Memory(256);

/// `twillfs WORDS` as a user with no privileges, who may be unable to reach the build directory.
pub fn twillfs_as(uid: u32, words: &str) -> Command {
    let program = std::env::current_dir().unwrap().join("twillfs");
    if !program.exists() {
        File::create(&program).unwrap();
        command("mount").args(["--bind", env!("CARGO_BIN_EXE_twillfs")]).arg(&program).succeeds();
    }
    let mut command = command(program);
    command.args(words.split_whitespace()).uid(uid).gid(uid);
    command
}

pub fn twillfs_on_terminal(words: &str) -> Command {
    let line = format!("stty cols 100 rows 24; exec \"$TWILLFS\" {words}");
    let mut script = command("script");
    script.args(["--quiet", "--return", "--command", &line, "/dev/null"]);
    script.env("TWILLFS", env!("CARGO_BIN_EXE_twillfs")).env("TERM", "xterm");
    script
}

/// Leaves this sandbox a `/dev` like a container's, with a FUSE device that all may open.
pub fn keep_few_devices() {
    let script = "mkdir dev; mount -t tmpfs dev dev; cp -a /dev/null /dev/fuse dev
        chmod 666 dev/fuse; mount --bind dev /dev";
    command("sh").args(["-ec", script]).succeeds();
}

pub fn signal(process: Pid, signal: Signal) {
    rustix::process::kill_process(process, signal).unwrap();
}

/// Returns once no thread of the process can run any more of its code.
pub fn stop(process: Pid) {
    signal(process, Signal::STOP);
    eventually("the process has stopped", || {
        fs::read_dir(format!("/proc/{process}/task")).unwrap().all(|task| {
            let status = fs::read_to_string(task.unwrap().path().join("status"));
            status.map_or(true, |status| status.contains("State:\tT"))
        })
    });
}

/// Stops an ext4 disk dead, with its log unflushed.
pub fn cut_power(disk: &Path) {
    const EXT4_IOC_SHUTDOWN: u32 = 0x8004_587d;
    const NO_LOG_FLUSH: u32 = 2;
    let root = File::open(disk).unwrap();
    // SAFETY: the request reads one `u32`, which outlives the call.
    let result = unsafe { libc::ioctl(root.as_raw_fd(), EXT4_IOC_SHUTDOWN as _, &NO_LOG_FLUSH) };
    assert_eq!(result, 0, "{}", io::Error::last_os_error());
}

/// What is left of an ext4 disk whose cable was pulled. Unlike `unplug`, the pool cannot hold on.
pub fn pull(pool: &Pool, disk: usize) {
    cut_power(&pool.disks[disk]);
    pool.unplug(disk);
}

/// The directories that hold the disks' files, plugged in or not.
pub fn media(pool: &Pool) -> Vec<PathBuf> {
    (0..pool.disks.len()).map(|disk| pool.medium(disk)).collect()
}

pub fn is_empty(directory: &Path) -> bool {
    fs::read_dir(directory).unwrap().next().is_none()
}

pub fn band_files(pool: &Pool, disk: usize) -> Vec<PathBuf> {
    let paths = snapshot(&[pool.medium(disk).join("bands")]).into_keys();
    paths.filter(|path| path.is_file()).collect()
}

/// Changes one byte in every block of a range of a file.
pub fn rot_range(path: &Path, start: u64, length: u64) {
    let file = File::options().read(true).write(true).open(path).unwrap();
    let end = file.metadata().unwrap().len().min(start.saturating_add(length));
    for offset in (start + 17..end).step_by(BLOCK) {
        let mut byte = [0];
        file.read_exact_at(&mut byte, offset).unwrap();
        file.write_all_at(&[byte[0] ^ 0x5a], offset).unwrap();
    }
}

/// Spoils every block of data and parity on a disk.
pub fn rot_disk(pool: &Pool, disk: usize) {
    band_files(pool, disk).iter().for_each(|path| rot_range(path, 0, u64::MAX));
}

/// The disk, band file and offset at which a block of a file is stored.
pub fn locate(pool: &Pool, block: &[u8]) -> (usize, PathBuf, u64) {
    for disk in 0..pool.disks.len() {
        for path in band_files(pool, disk) {
            let bytes = fs::read(&path).unwrap();
            if let Some(index) = bytes.chunks(BLOCK).position(|stored| stored == &block[..BLOCK]) {
                return (disk, path, (index * BLOCK) as u64);
            }
        }
    }
    panic!("no disk holds the block");
}

pub fn ruined_contents() -> Vec<u8> {
    noise(666, 6 * MIB)
}

/// Writes a large file, and spoils its middle on every disk. Leaves the pool unmounted.
pub fn write_and_ruin(pool: &Pool, path: &Path) {
    const WINDOW: u64 = 128 << 10;
    let contents = ruined_contents();
    write_synced(path, &contents);
    pool.unmount();
    let (holder, band, offset) = locate(pool, &contents[3 * MIB..]);
    let band = band.strip_prefix(pool.medium(holder)).unwrap();
    for medium in media(pool) {
        rot_range(&medium.join(band), offset / WINDOW * WINDOW, WINDOW);
    }
}

pub fn empty_out(directory: &Path) {
    command("find").arg(directory).args(["-mindepth", "1", "-delete"]).succeeds();
}

pub fn copy_tree(from: &Path, to: &Path) {
    command("cp").arg("-aT").arg(from).arg(to).succeeds();
}

/// The errors of every kind that `status` counts against each disk.
pub fn error_counts(pool: &Pool) -> Vec<u64> {
    let status = pool.status();
    let sum = |disk: &serde_json::Value| {
        let kinds = ["read_errors", "write_errors", "checksum_errors"];
        kinds.iter().map(|kind| disk[kind].as_u64().unwrap()).sum()
    };
    status["disks"].as_array().unwrap().iter().map(sum).collect()
}

/// Shows that the other disks hold everything, by mounting without these and running `check`.
#[track_caller]
pub fn check_without(pool: &Pool, disks: &[usize], check: impl FnOnce()) {
    pool.unmount();
    disks.iter().for_each(|&disk| pool.unplug(disk));
    pool.mount("-o ro").says("degraded");
    check();
    pool.unmount();
    disks.iter().for_each(|&disk| pool.plug(disk));
    pool.mount("");
}

/// A file too large to keep in memory: each MiB is the same noise, stamped with its number.
pub struct Large {
    path: PathBuf,
    pub bytes: u64,
}

impl Large {
    /// Writes until ENOSPC, which has to come from `write` and not from `fsync`.
    pub fn fill(path: PathBuf) -> Large {
        Large::write(path, u64::MAX)
    }

    pub fn write(path: PathBuf, most_mib: u64) -> Large {
        let (mut file, mut chunk) = (File::create(&path).unwrap(), noise(7, MIB));
        for number in 0..most_mib {
            stamp(&mut chunk, number);
            match file.write_all(&chunk) {
                Err(error) if error.kind() == ErrorKind::StorageFull && most_mib == u64::MAX => {
                    break;
                }
                result => result.unwrap(),
            }
        }
        file.sync_all().unwrap();
        Large { bytes: file.metadata().unwrap().len(), path }
    }

    #[track_caller]
    pub fn verify(&self) {
        let file = File::open(&self.path).unwrap();
        assert_eq!(file.metadata().unwrap().len(), self.bytes);
        rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
        let (mut expected, mut found) = (noise(7, MIB), vec![0; MIB]);
        for (number, offset) in (0..self.bytes).step_by(MIB).enumerate() {
            let length = MIB.min((self.bytes - offset) as usize);
            stamp(&mut expected, number as u64);
            file.read_exact_at(&mut found[..length], offset).unwrap();
            assert!(found[..length] == expected[..length], "MiB {number} of {:?}", self.path);
        }
    }
}

fn stamp(chunk: &mut [u8], number: u64) {
    chunk.chunks_mut(BLOCK).for_each(|block| block[..8].copy_from_slice(&number.to_le_bytes()));
}
