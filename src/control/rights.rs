//! What a caller may ask for, by who the kernel says that it is.

use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;

use super::address;
use super::message::Request;

/// Linux's `NGROUPS_MAX`.
const MOST_GROUPS: usize = 65_536;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Right {
    Command,
    /// For the members of `status-group`.
    Watch,
}

impl Right {
    pub fn of(caller: &UnixStream, owner_uid: u32, status_gid: Option<u32>) -> Option<Right> {
        let peer = address::peer(caller)?;
        if peer.uid == 0 || peer.uid == owner_uid {
            return Some(Right::Command);
        }
        let gid = status_gid?;
        (peer.gid == gid || other_groups(caller).contains(&gid)).then_some(Right::Watch)
    }

    pub fn allows(self, request: &Request) -> bool {
        self == Right::Command || matches!(request, Request::Status { patient: false })
    }
}

/// Those that the caller had when it connected. Linux before 4.13 tells of none.
fn other_groups(caller: &UnixStream) -> Vec<libc::gid_t> {
    let mut groups: Vec<libc::gid_t> = vec![0; MOST_GROUPS];
    let mut length = size_of_val(&groups[..]) as libc::socklen_t;
    // SAFETY: the kernel writes at most `length` bytes, the size of `groups`.
    let result = unsafe {
        libc::getsockopt(
            caller.as_raw_fd(),
            libc::SOL_SOCKET,
            libc::SO_PEERGROUPS,
            groups.as_mut_ptr().cast(),
            &mut length,
        )
    };
    groups.truncate(if result == 0 { length as usize / size_of::<libc::gid_t>() } else { 0 });
    groups
}
