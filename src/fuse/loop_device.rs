//! The source of a `fuseblk` mount: a tiny loop device that nothing reads.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

use linux_raw_sys::loop_device::{
    LO_FLAGS_AUTOCLEAR, LOOP_CONFIGURE, LOOP_CTL_GET_FREE, loop_config,
};
use rustix::fs::MemfdFlags;

use super::SUBTYPE;

const LOOP_BYTES: u64 = 4096;
/// Another program can take a free loop device between our asking for it and using it.
const LOOP_ATTEMPTS: usize = 64;

/// Returns the device's path and a descriptor. It lasts as long as that or a mount of it.
pub fn attach() -> io::Result<(String, File)> {
    let backing = File::from(rustix::fs::memfd_create(SUBTYPE, MemfdFlags::CLOEXEC)?);
    backing.set_len(LOOP_BYTES)?;
    // SAFETY: the structure holds only integers, for which zeros are valid.
    let mut config: loop_config = unsafe { std::mem::zeroed() };
    config.fd = backing.as_raw_fd() as u32;
    config.info.lo_flags = LO_FLAGS_AUTOCLEAR as u32;

    let control = open("/dev/loop-control")?;
    for _ in 0..LOOP_ATTEMPTS {
        // SAFETY: this request takes no argument and touches none of our memory.
        let number = checked(unsafe { libc::ioctl(control.as_raw_fd(), LOOP_CTL_GET_FREE as _) })?;
        let path = format!("/dev/loop{number}");
        let device = open(&path)?;
        // SAFETY: this request only reads a `loop_config`, which outlives the call.
        match checked(unsafe { libc::ioctl(device.as_raw_fd(), LOOP_CONFIGURE as _, &config) }) {
            Err(error) if error.kind() == io::ErrorKind::ResourceBusy => {}
            configured => return configured.map(|_| (path, device)),
        }
    }
    Err(io::ErrorKind::ResourceBusy.into())
}

fn open(path: &str) -> io::Result<File> {
    let opened = File::options().read(true).write(true).open(path);
    opened.map_err(|error| io::Error::new(error.kind(), format!("{path}: {error}")))
}

fn checked(result: libc::c_int) -> io::Result<libc::c_int> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result) }
}
