//! Who made a request.

use fuser::Request;
use rustix::thread::CapabilitySet;

use crate::fs::{Attributes, SET_GROUP_ID};

#[derive(Clone, Copy)]
pub struct Caller {
    uid: Option<u32>,
    gid: Option<u32>,
    pid: u32,
}

impl Caller {
    pub fn of(request: &Request) -> Caller {
        Caller { uid: request.uid(), gid: request.gid(), pid: request.pid() }
    }

    /// Stands in for the caller's capabilities, which a request does not carry.
    pub fn is_root(self) -> bool {
        self.uid == Some(0)
    }

    /// Root and the daemon's own user need no permission to see what the pool holds.
    pub fn reads_the_disks(self) -> bool {
        self.is_root() || self.uid == Some(rustix::process::geteuid().as_raw())
    }

    pub fn owns(self, file: &Attributes) -> bool {
        self.uid == Some(file.uid)
    }

    /// Whether the file is setgid, to a group that the caller has no right to.
    pub fn may_not_keep_setgid(self, file: &Attributes) -> bool {
        file.permissions & SET_GROUP_ID != 0 && !self.is_root() && !self.is_in_group(file.gid)
    }

    /// The kernel's rule, for where it does not apply it. False if `/proc` hides the caller.
    pub fn may_change_flags(self, file: &Attributes) -> bool {
        let bits = self.status("CapEff:").and_then(|hex| u64::from_str_radix(hex.trim(), 16).ok());
        let held = CapabilitySet::from_bits_retain(bits.unwrap_or(0));
        // Only the machine's root can give another user namespace this map.
        let maps_all = |map: String| map.split_whitespace().eq(["0", "0", "4294967295"]);
        held.contains(CapabilitySet::LINUX_IMMUTABLE)
            && (self.owns(file) || held.contains(CapabilitySet::FOWNER))
            && self.read("uid_map").is_some_and(maps_all)
    }

    fn is_in_group(self, gid: u32) -> bool {
        let has_it = |groups: String| groups.split_whitespace().any(|one| one.parse() == Ok(gid));
        self.gid == Some(gid) || self.status("Groups:").is_some_and(has_it)
    }

    fn status(self, field: &str) -> Option<String> {
        self.read("status")?.lines().find_map(|line| line.strip_prefix(field)).map(str::to_owned)
    }

    fn read(self, name: &str) -> Option<String> {
        std::fs::read_to_string(format!("/proc/{}/{name}", self.pid)).ok()
    }
}
