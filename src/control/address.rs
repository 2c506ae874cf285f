//! Where a daemon listens, and how a command finds it without touching the mount.
//!
//! The address is an abstract socket, `twillfs/OWNER/DEVICE/STARTED-RANDOM`, which vanishes with
//! its daemon. Nobody can take it first, since nobody can guess it. Anybody can make one that
//! looks like it, so a command trusts only those whose listener is the mount's owner.

use std::collections::BTreeSet;
use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};

use rustix::net::{self, AddressFamily, SocketAddrUnix, SocketFlags, SocketType};
use rustix::rand::{GetRandomFlags, getrandom};
use rustix::time::{ClockId, clock_gettime};

pub fn listen(owner_uid: u32, device: u64) -> io::Result<UnixListener> {
    let mut random = [0; 16];
    getrandom(&mut random, GetRandomFlags::empty())?;
    let started = clock_gettime(ClockId::Boottime);
    let name = format!(
        "{}{:012}.{:09}-{:032x}",
        prefix(owner_uid, Some(device)),
        started.tv_sec,
        started.tv_nsec,
        u128::from_ne_bytes(random)
    );
    UnixListener::bind_addr(&SocketAddr::from_abstract_name(name)?)
}

/// Connects to this user's daemons, or to those of one device. The newest comes first, because
/// the kernel reuses a device number while the daemon that had it is still shutting down.
pub fn connect(
    owner_uid: u32,
    device: Option<u64>,
) -> io::Result<impl Iterator<Item = UnixStream>> {
    let sockets = std::fs::read("/proc/net/unix")?;
    let prefix = prefix(owner_uid, device);
    let names: BTreeSet<String> = String::from_utf8_lossy(&sockets)
        .lines()
        .filter_map(|line| line.split_whitespace().nth(7)?.strip_prefix('@'))
        .filter(|name| name.starts_with(&prefix))
        .map(str::to_owned)
        .collect();
    let streams = names.into_iter().rev().filter_map(|name| dial(&name).ok());
    Ok(streams.filter(move |stream| peer_uid(stream) == Some(owner_uid)))
}

/// Whether a mount's daemon has ended but for some thread, which keeps all its descriptors open.
pub fn is_half_dead(owner_uid: u32, device: u64) -> bool {
    let is_zombie = || {
        let pid = peer(&connect(owner_uid, Some(device)).ok()?.next()?)?.pid;
        let stat = std::fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
        Some(stat.rsplit_once(") ")?.1.starts_with('Z'))
    };
    is_zombie() == Some(true)
}

fn peer_uid(stream: &UnixStream) -> Option<u32> {
    peer(stream).map(|peer| peer.uid)
}

pub fn peer(stream: &UnixStream) -> Option<libc::ucred> {
    // Not rustix's call, which cannot represent the pid 0 of a peer in another PID namespace.
    let mut peer = libc::ucred { pid: 0, uid: 0, gid: 0 };
    let mut length = size_of::<libc::ucred>() as libc::socklen_t;
    // SAFETY: the kernel writes at most `length` bytes, the size of `peer`.
    let result = unsafe {
        libc::getsockopt(
            std::os::fd::AsRawFd::as_raw_fd(stream),
            libc::SOL_SOCKET,
            libc::SO_PEERCRED,
            (&raw mut peer).cast(),
            &mut length,
        )
    };
    (result == 0).then_some(peer)
}

fn prefix(owner_uid: u32, device: Option<u64>) -> String {
    match device {
        Some(device) => format!("twillfs/{owner_uid}/{device}/"),
        None => format!("twillfs/{owner_uid}/"),
    }
}

/// Never waits, or a look-alike that accepts nobody could hold a command up.
fn dial(name: &str) -> io::Result<UnixStream> {
    let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
    let socket = net::socket_with(AddressFamily::UNIX, SocketType::STREAM, flags, None)?;
    net::connect(&socket, &SocketAddrUnix::new_abstract_name(name.as_bytes())?)?;
    let stream = UnixStream::from(socket);
    stream.set_nonblocking(false)?;
    Ok(stream)
}
